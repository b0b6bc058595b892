"""The full width at half maximum of a PSF, as it is printed and written to headers."""

import numpy as np
from scipy import ndimage

from dkomatch.core.types import FloatArray


def measure_fwhm(psf: FloatArray, samples: int = 129) -> float:
    """
    Return the diameter of the circle with the area over which a PSF exceeds half its peak.

    That is the FWHM of a round profile of any shape, and the geometric mean of the two axes' for
    an elliptical one. A Gaussian fit gives more for a PSF with wings.

    Parameters
    ----------
    psf : ndarray
        The 2-D stamp, with no sky.
    samples : int
        Along each axis of the grid on which the core is interpolated.

    Returns
    -------
    float
        In pixels.
    """
    core = np.argwhere(psf >= psf.max() / 2)
    low, high = core.min(axis=0) - 1, core.max(axis=0) + 1
    grid = np.meshgrid(*np.linspace(low, high, samples).T, indexing='ij')
    fine = ndimage.map_coordinates(np.asarray(psf, float), grid, order=5, mode='grid-constant')
    area = np.count_nonzero(fine >= fine.max() / 2) * np.prod((high - low) / (samples - 1))
    return float(2 * np.sqrt(area / np.pi))
