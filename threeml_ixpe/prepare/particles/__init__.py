"""Level-1 tracks to particle character."""
