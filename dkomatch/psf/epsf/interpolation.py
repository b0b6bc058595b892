"""Move stars by fractions of a pixel, undersampled ones too."""

from dataclasses import dataclass

import numpy as np

from dkomatch.core.types import BoolArray, FloatArray

_LANCZOS_ORDER = 5
# The variances of the profile's Gaussians, over that of the stars.
_VARIANCE_RATIOS = np.array([0.5, 0.85, 1.6, 4.0])
_PROFILE_STARS = 40


def shift(stamps: FloatArray, offsets: FloatArray) -> FloatArray:
    """Move each square stamp by its ``(x, y)`` offset, by Lanczos interpolation."""
    side = stamps.shape[-1]
    distance = np.arange(1 - side, side) - offsets[..., np.newaxis]
    taps = np.sinc(distance) * np.sinc(distance / _LANCZOS_ORDER)
    taps[np.abs(distance) >= _LANCZOS_ORDER] = 0
    taps = (taps / taps.sum(axis=-1, keepdims=True)).astype(stamps.dtype)
    lag = np.subtract.outer(np.arange(side), np.arange(side)) + side - 1
    return np.take(taps[:, 1], lag, axis=1) @ stamps @ np.take(taps[:, 0], lag.T, axis=1)


def squared_radius(covariance: FloatArray, offsets: FloatArray, side: int) -> FloatArray:
    """Return, for each ``(x, y)`` offset, a stamp of squared distances from it, in units of σ."""
    axis = np.arange(side) - side // 2
    x, y = (axis - offsets.T[..., np.newaxis]).astype(np.float32)
    x, y = x[:, np.newaxis], y[..., np.newaxis]
    (xx, xy), (_, yy) = np.linalg.inv(covariance).tolist()
    return xx * x * x + yy * y * y + 2 * xy * x * y


@dataclass(frozen=True)
class Profile:
    """
    Concentric Gaussians that resemble the stars.

    They can be drawn exactly at any offset, so only the small rest needs interpolating. That
    keeps undersampled stars from ringing.
    """

    covariance: FloatArray
    amplitudes: FloatArray

    @classmethod
    def fit(
        cls, stars: FloatArray, good: BoolArray, offsets: FloatArray, covariance: FloatArray
    ) -> 'Profile':
        """Fit the cores of the first stars, which have unit flux."""
        first = slice(_PROFILE_STARS)
        radius2 = squared_radius(covariance, offsets[first], stars.shape[-1])
        core = good[first] & (radius2 < 25)
        terms = np.exp(-0.5 * radius2[core, np.newaxis] / _VARIANCE_RATIOS)
        return cls(covariance, np.linalg.lstsq(terms, stars[first][core], rcond=1e-3)[0])

    def draw(self, offsets: FloatArray, side: int) -> FloatArray:
        """Return a stamp for each ``(x, y)`` offset."""
        radius2 = squared_radius(self.covariance, offsets, side)
        stamps = np.zeros_like(radius2)
        for amplitude, ratio in zip(
            self.amplitudes.tolist(), _VARIANCE_RATIOS.tolist(), strict=True
        ):
            # The cap keeps single precision clear of its slow, tiny numbers.
            stamps += amplitude * np.exp(-np.minimum(radius2 / (2 * ratio), 30))
        return stamps
