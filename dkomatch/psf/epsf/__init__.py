"""Effective PSFs from the stars of an image."""

from dkomatch.psf.epsf.build import build_epsf, build_epsf_fields, build_epsfs
from dkomatch.psf.epsf.sample import EPSF, Doubt, EPSFField, NoStarError, StarSample, collect_stars

__all__ = [
    'EPSF',
    'Doubt',
    'EPSFField',
    'NoStarError',
    'StarSample',
    'build_epsf',
    'build_epsf_fields',
    'build_epsfs',
    'collect_stars',
]
