"""
Standing in for bad pixels, so that their neighbors come out right under any kernel.

Each gets the value of a plane fitted to the good pixels of a small lattice around it. The lattice
widens until the plane is well determined there. The value depends on nothing but the pixels within
`fill_reach`, so it is the same in every tile, strip and chunk.
"""

from typing import Any

import numpy as np
from scipy import ndimage

from dkomatch.core.types import BoolArray, FloatArray

_NEIGHBORS = np.arange(-1, 2)
_LATTICE = np.arange(-3, 4)
# The variance that a fitted value may have, in units of one pixel's. Two rows at the far side of
# the lattice pass the first limit; four points in its corner pass the second, for the widest.
_MAX_VARIANCE = 2.0
_MAX_VARIANCE_WIDEST = 16.0
# Lets points on a line determine the values along that line.
_RIDGE = 1e-9
_PIXELS_AT_ONCE = 2048


def fill_reach(depth: int) -> int:
    """Return how far `fill_bad` looks from a bad pixel."""
    return int(_LATTICE[-1]) * _strides(depth)[-1]


# A lattice without a good pixel divides by zero, and is then passed over.
@np.errstate(divide='ignore', invalid='ignore', over='ignore')
def fill_bad(
    values: FloatArray, bad: BoolArray, part: tuple[slice, slice], depth: int, *, sloped: bool
) -> None:
    """
    Replace the bad pixels of ``values[part]`` in place; ``values`` is contiguous.

    Those further than ``depth`` from any good pixel are only made finite. Without ``sloped`` a
    mean is taken in place of the plane, which keeps positive values positive.
    """
    y, x = np.divmod(np.flatnonzero(bad[part]), part[1].stop - part[1].start)
    pending = (y + part[0].start) * values.shape[1] + x + part[1].start
    # Deep in a hole the narrow lattices have no good pixel, and need not be tried.
    is_deep = np.zeros(len(pending), bool)
    if len(pending) > _PIXELS_AT_ONCE:
        is_deep = _eroded(_eroded(_eroded(bad))).flat[pending]
    deep, pending = pending[is_deep], pending[~is_deep]
    for offsets in (_NEIGHBORS, _LATTICE):
        pending = _fill_from_lattice(values, bad, pending, offsets, _MAX_VARIANCE, sloped)
    pending = np.concatenate([pending, deep])
    if not pending.size:
        return
    # Only wide holes are left. The nearest good pixel serves where no plane can be fitted.
    distances, nearest = ndimage.distance_transform_cdt(bad, return_indices=True)
    values.flat[pending] = values[tuple(nearest.reshape(2, -1)[:, pending])]
    pending = pending[distances.flat[pending] <= depth]
    strides = _strides(depth)
    for stride in strides:
        limit = _MAX_VARIANCE_WIDEST if stride == strides[-1] else _MAX_VARIANCE
        near = distances.flat[pending] <= 2 * stride
        left = _fill_from_lattice(values, bad, pending[near], stride * _LATTICE, limit, sloped)
        pending = np.concatenate([left, pending[~near]])


def _eroded(bad: BoolArray) -> BoolArray:
    """Tell where a pixel and its eight neighbors are all bad."""
    padded = np.pad(bad, 1, constant_values=True)
    rows = padded[:-2] & padded[1:-1] & padded[2:]
    return rows[:, :-2] & rows[:, 1:-1] & rows[:, 2:]


def _strides(depth: int) -> list[int]:
    """Return the lattice's spacings, which double until two of its rows reach past ``depth``."""
    widest = max((depth + 1) // 2, 1)
    return [2**n for n in range(1, (widest - 1).bit_length())] + [widest]


def _fill_from_lattice(
    values: FloatArray, bad: BoolArray, pending: Any, offsets: Any, limit: float, sloped: bool
) -> Any:
    """Fill those of the flat indices ``pending`` that this lattice can; return the others."""
    ny, nx = values.shape
    filled = np.zeros(len(pending), bool)
    for start in range(0, len(pending), _PIXELS_AT_ONCE):
        batch = np.s_[start : start + _PIXELS_AT_ONCE]
        y, x = np.divmod(pending[batch, np.newaxis, np.newaxis], nx)
        y, x = y + offsets[:, np.newaxis], x + offsets
        indices = y * nx + x
        good = ((y >= 0) & (y < ny)) & ((x >= 0) & (x < nx)) & ~bad.take(indices, mode='clip')
        samples = np.where(good, values.take(indices, mode='clip'), 0)
        estimates, variances = _fit_planes(samples, good, sloped)
        filled[batch] = done = (variances <= limit) & np.isfinite(estimates.astype(values.dtype))
        values.put(pending[batch][done], estimates[done])
    return pending[~filled]


def _fit_planes(samples: FloatArray, good: BoolArray, sloped: bool) -> tuple[Any, Any]:
    """Fit a stack of lattices; return the value at the middle of each, and its variance."""
    side = good.shape[-1]
    y, x = np.indices((side, side), float).reshape(2, -1) - side // 2
    basis = np.array([np.ones_like(x), x, y, x * x, y * y, x * y])
    count, *sums = basis @ good.reshape(len(good), -1).T.astype(float)
    mean, value_x, value_y = basis[:3] @ samples.reshape(len(good), -1).T.astype(float) / count
    if not sloped:
        return mean, 1 / count
    mean_x, mean_y, xx, yy, xy = np.array(sums) / count
    xx, yy, xy = xx - mean_x**2 + _RIDGE, yy - mean_y**2 + _RIDGE, xy - mean_x * mean_y
    # The offset of the good points' centroid, through the inverse of their covariance.
    determinant = xx * yy - xy**2
    lever_x = (yy * mean_x - xy * mean_y) / determinant
    lever_y = (xx * mean_y - xy * mean_x) / determinant
    estimates = mean - lever_x * (value_x - mean * mean_x) - lever_y * (value_y - mean * mean_y)
    return estimates, (1 + lever_x * mean_x + lever_y * mean_y) / count
