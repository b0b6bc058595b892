"""Take the noise out of the faint wings of a stack of stars."""

import numpy as np
from scipy import ndimage

from dkomatch.core.types import FloatArray
from dkomatch.psf.epsf.interpolation import squared_radius

# Each ring is this much wider than the last, in units of σ.
_RING_GROWTH = 0.12
# Rings and pixels are kept where they stand out of the noise by about this many σ.
_SIGNIFICANCE = 2.0
# Structure is kept where the local power passes this multiple of the noise's.
_POWER_RATIO = 2.0
_COARSE_SIGMA = 1.5
# Wings fall as this power of the radius in a Moffat profile of β = 3.
_WING_SLOPE = 6
# The relative weight of a pixel that no star shows, which keeps a ring of them finite.
_LEAST_TRUST = 1e-9


def quieten_wings(
    stack: FloatArray,
    variance: FloatArray,
    centre: FloatArray,
    covariance: FloatArray,
    correlation: float,
) -> tuple[FloatArray, float]:
    """
    Return a stack with ring means in place of the pixels that are mostly noise, and its noise.

    The core, and spikes or ghosts that stand out of the noise, stay as they are. The variance of a
    pixel that no star shows is infinite.
    """
    radius = np.sqrt(squared_radius(covariance, centre[np.newaxis], len(stack))[0], dtype=float)
    profile, profile_variance = _ring_profile(stack, correlation * variance, radius)
    bright = profile**2 / (profile**2 + _SIGNIFICANCE**2 * variance)

    rest = np.where(np.isfinite(variance), stack - profile, 0)
    coarse = ndimage.gaussian_filter(rest, _COARSE_SIGMA)
    coarse_share = correlation / (4 * np.pi * _COARSE_SIGMA**2 + correlation - 1)
    keep_fine = np.maximum(bright, _signal_share(rest, variance, _COARSE_SIGMA))
    keep_coarse = np.maximum(
        keep_fine, _signal_share(coarse, coarse_share * variance, 2 * _COARSE_SIGMA)
    )
    quiet = profile + keep_fine * (rest - coarse) + keep_coarse * coarse
    left = np.nan_to_num(variance, posinf=0) * (
        keep_fine**2 + coarse_share * (keep_coarse**2 - keep_fine**2)
    )
    return quiet, float(np.sqrt(np.sum(left + (1 - keep_coarse**2) * profile_variance)))


def _ring_profile(
    stack: FloatArray, variance: FloatArray, radius: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return a stamp drawn from the means of elliptical rings, and its variance."""
    _, ring = np.unique((np.log1p(radius) / _RING_GROWTH).astype(int), return_inverse=True)
    trust = np.maximum(1 / variance, _LEAST_TRUST / variance.min())
    weight = np.bincount(ring.ravel(), trust.ravel())
    middle, mean = (
        np.bincount(ring.ravel(), (v * trust).ravel()) / weight for v in (radius, stack)
    )
    profile, keep = mean.copy(), np.ones(len(mean))
    for n in range(1, len(mean)):
        # A ring that is lost in the noise continues the one within it.
        expected = max(profile[n - 1], 0) * (middle[n - 1] / middle[n]) ** _WING_SLOPE
        surprise = (mean[n] - expected) ** 2 * weight[n] / _SIGNIFICANCE**2
        keep[n] = 1 - 1 / max(surprise, 1) ** 2
        profile[n] = max(expected + keep[n] * (mean[n] - expected), 0)
    return np.interp(radius, middle, profile), (keep**2 / weight)[ring]


def _signal_share(values: FloatArray, variance: FloatArray, reach: float) -> FloatArray:
    """Return the share of the local power that noise does not explain."""
    power = ndimage.gaussian_filter(values**2 / variance, reach)
    return 1 - _POWER_RATIO / np.maximum(power, _POWER_RATIO)
