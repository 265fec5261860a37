"""Responses, PSF, leakage and the calibration pack."""
