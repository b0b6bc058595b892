"""Take the noise out of PSFs, so that a fit neither chases it nor blurs to hide it."""

from functools import cache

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
    kept, share_removed = np.zeros_like(psf), 0.0
    for width, (in_detail, share) in zip(_WIDTHS, _noise_by_band(), strict=True):
        smooth = ndimage.gaussian_filter(psf, width)
        detail, limit = psf - smooth, _THRESHOLD * variance * in_detail
        gain = 1 - limit / np.maximum(ndimage.gaussian_filter(detail**2, width), limit)
        # Faint detail in the wings is not all noise: its local mean is flux, and is put back.
        kept += gain * detail + ndimage.gaussian_filter((1 - gain) * detail, 2 * width)
        share_removed += (1 - gain.mean()) * share
        psf = smooth
    kept += psf
    return kept / kept.sum(), noise * float(np.sqrt(1 - share_removed))


@cache
def _noise_by_band() -> list[tuple[float, float]]:
    """For white noise of unit variance: that of each band, and how much is lost with the band."""
    point = np.zeros(8 * int(sum(_WIDTHS)) + 1)
    point[len(point) // 2] = 1
    bands = []
    for width in _WIDTHS:
        spread = ndimage.gaussian_filter(point, width)
        # The filters are separable, so a sum over two axes is the square of that over one.
        before, after, shared = (point @ point) ** 2, (spread @ spread) ** 2, (point @ spread) ** 2
        bands.append((float(before + after - 2 * shared), float(before - after)))
        point = spread
    return bands
