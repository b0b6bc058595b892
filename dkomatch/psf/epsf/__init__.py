"""Effective PSFs from the stars of an image."""

from dkomatch.psf.epsf.build import build_epsf, build_epsf_fields, build_epsfs
from dkomatch.psf.epsf.sample import EPSF

__all__ = ['EPSF', 'build_epsf', 'build_epsf_fields', 'build_epsfs']
