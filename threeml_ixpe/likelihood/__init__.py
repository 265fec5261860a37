"""Event weights, tables and the sum."""
