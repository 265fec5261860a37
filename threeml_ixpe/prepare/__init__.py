"""What is done before a fit: tagging particles, and making templates."""
