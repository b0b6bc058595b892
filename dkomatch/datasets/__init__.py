"""Synthetic PSFs and star fields, the paper's toy problems among them."""

from dkomatch.datasets.bands import make_galaxy_bands
from dkomatch.datasets.cubes import make_spectral_cube
from dkomatch.datasets.demo import make_demo_pair
from dkomatch.datasets.fields import make_star_field
from dkomatch.datasets.psfs import make_gaussian_psf, make_moffat_psf, make_telescope_psf
from dkomatch.datasets.supernova import make_supernova_pair
from dkomatch.datasets.toys import make_toy_field, make_toy_psfs

__all__ = [
    'make_demo_pair',
    'make_galaxy_bands',
    'make_gaussian_psf',
    'make_moffat_psf',
    'make_spectral_cube',
    'make_star_field',
    'make_supernova_pair',
    'make_telescope_psf',
    'make_toy_field',
    'make_toy_psfs',
]
