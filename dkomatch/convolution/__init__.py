"""Applying kernels to images. Private."""
