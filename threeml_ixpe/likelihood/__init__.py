"""Components, their terms, and the sum over events."""
