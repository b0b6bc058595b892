"""One reader for each format of PSF file. Importing a module here registers its reader."""

from dkomatch.psf.formats import prf, psfex, stdpsf, stpsf, tiny_tim

__all__ = ['prf', 'psfex', 'stdpsf', 'stpsf', 'tiny_tim']
