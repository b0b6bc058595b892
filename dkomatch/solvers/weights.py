"""What the mixture and the free-form fit both weigh, and by how much."""

from dkomatch.core.types import FloatArray

#: A mismatch of 1% is as bad as a PSF that is 8% broader.
MISMATCH_WEIGHT = 8.0


def wing_weight(k2: FloatArray, variance: FloatArray | float, strength: float) -> FloatArray:
    """
    Return ``1 + strength / (k² s² + 0.02)``, the weight of each frequency in a squared residual.

    A plain L2 norm hardly sees the wings, which set aperture fluxes. The curve of growth is an
    integral of the PSF, so its errors go with 1 / k. The weight levels off at a scale of 7 s.

    Parameters
    ----------
    k2 : ndarray
        The squared frequency, in radians a pixel.
    variance : float or ndarray
        The squared width ``s²`` of the broadest PSF, in pixels: its noise-equivalent area / 4π.
    strength : float
        How much the wings count.
    """
    return 1 + strength / (k2 * variance + 0.02)
