"""The sky under each star."""

import numpy as np

from dkomatch.core.stamps import offsets
from dkomatch.core.types import BoolArray, FloatArray

_CLIP_SIGMA = 3.0
_ROUNDS = 4
# Resampling ties a pixel to the next two. What reaches the last lag is the light of neighbours.
_LAGS = (1, 2, 3)
# Clipping a normal distribution at 3 σ, again and again, leaves this share of its width.
_CLIPPED_WIDTH = 0.985


def fit_sky(cutouts: FloatArray, zone: BoolArray) -> tuple[FloatArray, FloatArray]:
    """Fit a plane to the ``zone`` of each cutout, with clipping; also return the noise about it."""
    x, y = offsets(zone.shape)
    planes = np.stack(np.broadcast_arrays(1.0, x, y))
    terms, values = planes[:, zone], cutouts[:, zone]
    products = (terms[:, np.newaxis] * terms).reshape(9, -1).T
    valid = np.isfinite(values)
    level = _row_medians(values, valid)
    values = np.nan_to_num(values - level)
    # The lower half of the values is the one that neighbours leave alone.
    used = valid & (
        np.abs(values) <= 2 * _CLIP_SIGMA * _row_medians(-values, valid & (values <= 0))
    )
    for _ in range(_ROUNDS):
        normal = (used @ products).reshape(-1, 3, 3)
        sky = (np.linalg.pinv(normal) @ ((used * values) @ terms.T)[..., np.newaxis])[..., 0]
        residual = values - sky @ terms
        noise = np.sqrt((used * residual**2).sum(axis=1) / used.sum(axis=1).clip(1))
        used = valid & (np.abs(residual) <= _CLIP_SIGMA * noise[:, np.newaxis])
    sky[:, :1] += level
    return np.tensordot(sky, planes, 1), noise / _CLIPPED_WIDTH


def noise_correlation(deviates: FloatArray, usable: BoolArray) -> float:
    """
    Return the variance of a sum over many pixels, over what it would be for independent ones.

    ``deviates`` are cutouts in units of their noise. Resampled images give more than one.
    """
    factor = 1.0
    for values, good in ((deviates, usable), (deviates.mT, usable.mT)):
        values = np.where(good, values, 0)
        *near, far = [
            np.sum(values[..., lag:] * values[..., :-lag])
            / max(int(np.sum(good[..., lag:] & good[..., :-lag])), 1)
            for lag in _LAGS
        ]
        factor *= max(1 + 2 * float(np.sum(np.subtract(near, far))), 1)
    return factor


def _row_medians(values: FloatArray, valid: BoolArray) -> FloatArray:
    """Return, as a column, the median of each row's valid values, or 0 if it has none."""
    ordered = np.sort(np.where(valid, values, np.nan), axis=1)
    return np.nan_to_num(np.take_along_axis(ordered, valid.sum(axis=1, keepdims=True) // 2, 1))
