"""Unbinned, fully weighted IXPE spectro-polarimetry for 3ML."""
