"""What matching does to the noise: errors of aperture sums, and whitening."""

from dkomatch.imaging.apertures import aperture_error
from dkomatch.imaging.whitening import whitening_kernel

__all__ = ['aperture_error', 'whitening_kernel']
