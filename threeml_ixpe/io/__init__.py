"""Files: FITS, regions, event files, and other tools' cuts."""
