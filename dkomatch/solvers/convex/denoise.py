"""Take the noise out of PSFs, so that a fit neither chases it nor blurs to hide it."""

import numpy as np
from scipy import ndimage

from dkomatch.core.types import FloatArray

# The Gaussians that split a stamp into bands of detail, each applied to the result of the last.
_WIDTHS = (1.0, 2.0, 4.0, 8.0)
# Detail is dropped where its power is under this many times that of the noise.
_THRESHOLD = 2.5
# Noise under this share of a PSF's norm changes no fit.
_NEGLIGIBLE = 1e-3


def denoise(psf: FloatArray, noise: float) -> tuple[FloatArray, float]:
    """
    Apply a local Wiener filter to each band of detail, which smooths wings and keeps the core.

    ``noise`` is the norm of the stamp's white noise. Returns the PSF and the norm that is left.
    """
    if noise <= _NEGLIGIBLE * np.linalg.norm(psf):
        return psf, noise
    variance = noise**2 / psf.size
    # What the filters do to a point tells how much white noise each band holds.
    point = np.zeros(8 * int(sum(_WIDTHS)) + 1)
    point[len(point) // 2] = 1
    kept, share_left = np.zeros_like(psf), 0.0
    for width in _WIDTHS:
        smooth, spread = ndimage.gaussian_filter(psf, width), ndimage.gaussian_filter(point, width)
        before, after, shared = (point @ point) ** 2, (spread @ spread) ** 2, (point @ spread) ** 2
        limit = _THRESHOLD * variance * (before + after - 2 * shared)
        detail = psf - smooth
        gain = 1 - limit / np.maximum(ndimage.gaussian_filter(detail**2, width), limit)
        kept += gain * detail
        share_left += gain.mean() * (before - after)
        psf, point = smooth, spread
    kept += psf
    return kept / kept.sum(), noise * float(np.sqrt(share_left + after))
