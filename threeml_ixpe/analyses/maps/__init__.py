"""A map of polarization in many cells, with the intensity taken from the events."""
