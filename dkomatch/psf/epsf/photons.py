"""Measure the photon noise of stars, without knowing the detector's gain."""

import numpy as np

from dkomatch.core.types import BoolArray, FloatArray

# Resampling an image leaves at least this share of white noise's finest structure.
_LEAST_WHITENESS = 0.015
# No star's variance counts as more than this multiple of what is expected.
_OUTLIER_RATIO = 3.0
_ROUNDS = 4


def photon_variance(
    residuals: FloatArray,
    light: FloatArray,
    sky_zone: BoolArray,
    sky: FloatArray,
    photons: FloatArray,
) -> float:
    """Return ``g``, where each star's residuals have the variance ``sky + g * photons * light``."""
    # Second differences on both axes remove what a changing PSF leaves, and keep the noise.
    fine = np.diff(np.diff(residuals, 2, 1), 2, 2) ** 2 / 36
    light = light[:, 1:-1, 1:-1].clip(0)
    weights = light / light.sum(axis=(1, 2), keepdims=True)
    # Resampling smooths noise, by the same factor in the sky as in the stars.
    whiteness = np.median(fine[:, sky_zone[1:-1, 1:-1]].mean(axis=1) / sky)
    measured = (fine * weights).sum(axis=(1, 2)) / np.clip(whiteness, _LEAST_WHITENESS, 1)
    lever = photons * (light * weights).sum(axis=(1, 2))
    estimate = max(float(np.median((measured - sky) / lever)), 0)
    for _ in range(_ROUNDS):
        expected = sky + estimate * lever
        trust = lever / expected**2
        excess = np.minimum(measured, _OUTLIER_RATIO * expected) - sky
        estimate = max(float(trust @ excess / (trust @ lever)), 0)
    return estimate
