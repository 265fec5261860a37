"""Files on disk to plain event arrays, good times, exposure and the region."""
