"""Telling a real difference between two PSFs from their noise."""

import numpy as np
from scipy import fft

from dkomatch.core.types import FloatArray

_SIGMAS = 3
# The relative error of an estimate of the noise variance, over that of the variance itself.
_ESTIMATE_SCATTER = 1.5


def differ_only_by_noise(first: FloatArray, second: FloatArray, noise: tuple[float, float]) -> bool:
    """
    Tell whether two stamps of one shape could be the same PSF, given the norms of their noise.

    The difference is tested twice: whole, and smoothed by the PSF, which finds a change of shape
    that is too faint for the first test.
    """
    variance = (noise[0] ** 2 + noise[1] ** 2) / first.size
    mean, difference = (first + second) / 2, first - second
    # Noise in a stamp's sum rescales the whole stamp, which is no change of shape.
    difference = difference - mean * np.vdot(difference, mean) / np.vdot(mean, mean)
    power = np.abs(fft.fft2(difference, norm='ortho')) ** 2
    for weight in (np.ones(first.shape), np.abs(fft.fft2(mean))):
        modes = weight.sum() ** 2 / np.square(weight).sum()
        scatter = np.sqrt(2 / modes + 2 * _ESTIMATE_SCATTER**2 / first.size)
        if np.average(power, weights=weight) > variance * (1 + _SIGMAS * scatter):
            return False
    return True
