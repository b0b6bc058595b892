"""Give astronomical images one PSF, at the least cost in resolution."""
