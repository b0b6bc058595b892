"""What the mixture and the free-form fit both weigh, and by how much."""

import math
from collections.abc import Sequence

import numpy as np

from dkomatch.core.quality import reachable_tolerance
from dkomatch.core.types import FloatArray

#: A mismatch of 1% is as bad as a PSF that is 8.5% broader.
MISMATCH_WEIGHT = 8.5


def wing_weight(
    k2: FloatArray, variance: FloatArray | float, strength: float, reach: float = 0
) -> FloatArray:
    """
    Return ``1 + strength / (k² s² + s² / R²)``, the weight of a frequency in a squared residual.

    A plain L2 norm hardly sees the wings, which set aperture fluxes. The curve of growth is an
    integral of the PSF, so its errors go with 1 / k. The weight levels off at the scale R.

    Parameters
    ----------
    k2 : ndarray
        The squared frequency, in radians a pixel.
    variance : float or ndarray
        The squared width ``s²`` of the broadest PSF, in pixels: its noise-equivalent area / 4π.
    strength : float
        How much the wings count.
    reach : float, optional
        R, in pixels. It is at least 7 s.
    """
    scale2 = np.maximum(50 * variance, reach**2)
    return 1 + strength / (variance * (k2 + 1 / scale2))


def largest_growth_gap(tolerance: float, noise: Sequence[float]) -> float:
    """
    Return the gap between curves of growth that a tolerance allows, given the stamps' noise norms.

    The noise of a curve of growth is a Brownian bridge, whose extreme is under 1.63 times the
    noise of the sum in 99% of cases (Kolmogorov's distribution).
    """
    return math.hypot(tolerance, 1.63 * reachable_tolerance(0, noise))
