"""Take the noise out of PSFs, so that kernels neither fit it nor blur to hide it."""

from functools import cache

import numpy as np
from scipy import ndimage

from dkomatch.core.types import FloatArray

# The Gaussians that split a stamp into bands of detail, each applied to the result of the last.
_WIDTHS = (1.0, 2.0, 4.0, 8.0)


def denoise(psf: FloatArray, noise: float, threshold: float = 2.5) -> tuple[FloatArray, float]:
    """
    Apply a local Wiener filter to each band of detail, which smooths wings and keeps the core.

    Parameters
    ----------
    psf : ndarray
        A unit-sum stamp.
    noise : float
        The L2 norm of its white noise.
    threshold : float, optional
        Detail is dropped where its local power is under this many times that of the noise.

    Returns
    -------
    psf : ndarray
    noise : float
        The norm of the noise that is left.
    """
    # So little noise changes no fit.
    if noise <= 1e-3 * np.linalg.norm(psf):
        return psf, noise
    variance = noise**2 / psf.size
    kept, removed = np.zeros_like(psf), 0.0
    for width, (in_detail, fraction) in zip(_WIDTHS, _noise_by_band(), strict=True):
        smooth = ndimage.gaussian_filter(psf, width)
        detail, limit = psf - smooth, threshold * variance * in_detail
        gain = 1 - limit / np.maximum(ndimage.gaussian_filter(detail**2, width), limit)
        # Faint detail in the wings is not all noise: its local mean is flux, and is put back.
        kept += gain * detail + ndimage.gaussian_filter((1 - gain) * detail, 2 * width)
        removed += (1 - gain.mean()) * fraction
        psf = smooth
    kept += psf
    return kept / kept.sum(), noise * float(np.sqrt(1 - removed))


@cache
def _noise_by_band() -> list[tuple[float, float]]:
    """For white noise of unit variance: that of each band, and how much is lost with the band."""
    point = np.zeros(8 * int(sum(_WIDTHS)) + 1)
    point[len(point) // 2] = 1
    bands = []
    for width in _WIDTHS:
        spread = ndimage.gaussian_filter(point, width)
        # The filters are separable, so a sum over two axes is the square of that over one.
        before, after, overlap = (point @ point) ** 2, (spread @ spread) ** 2, (point @ spread) ** 2
        bands.append((float(before + after - 2 * overlap), float(before - after)))
        point = spread
    return bands
