"""From Stokes parameters to degree, angle, intervals and significance."""
