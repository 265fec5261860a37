"""XSPEC's models as astromodels functions, through xspectrampoline."""
