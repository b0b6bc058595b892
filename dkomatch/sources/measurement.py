"""Outline and measure one source, whatever its size and shape."""

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import ndimage

from dkomatch.core.types import BoolArray, FloatArray, Shape

_Window: TypeAlias = tuple[slice, slice]

# A source is the connected patch above this share of its peak, which keeps a ring in one piece.
_ISLAND_LEVEL = 1 / 3
_ISLAND_RADII = (8, 24, 96)
# The variance of a Gaussian over that of its patch above _ISLAND_LEVEL, less that level.
_ISLAND_VARIANCE_RATIO = 3.2
_MOMENT_ROUNDS = 4
_LEAST_VARIANCE = 0.1
_FLAT_TOP = 0.95
# A star of 0.8 px FWHM, centred on a pixel, puts 0.16 of its peak in two opposite neighbours.
_LEAST_SPILL = 0.15


class Island(NamedTuple):
    """The pixels of a source."""

    window: _Window
    inside: BoolArray


def claim_island(smooth: FloatArray, taken: BoolArray, y: int, x: int) -> Island | None:
    """Return a peak's patch and mark it as taken, unless it is part of a brighter source."""
    if taken[y, x]:
        return None
    for radius in _ISLAND_RADII:
        window = _window(y, x, radius, smooth.shape)
        labels, _ = ndimage.label(smooth[window] > _ISLAND_LEVEL * smooth[y, x])
        inside = labels == labels[y - window[0].start, x - window[1].start]
        if smooth[window][inside].max() > smooth[y, x] or taken[window][inside].any():
            return None
        if not (inside[[0, -1]].any() or inside[:, [0, -1]].any()):
            break
    taken[window] |= inside
    return Island(window, inside)


def fit_gaussian(smooth: FloatArray, island: Island) -> tuple[FloatArray, FloatArray, float] | None:
    """
    Return the centre, covariance and flux of a Gaussian weight that adapts to a source.

    It starts from the whole patch and not from the peak, which on a ring lies far off centre.
    """
    values = smooth[island.window]
    weighted = island.inside * (values - _ISLAND_LEVEL * values[island.inside].max())
    _, centre, covariance = _moments(weighted, *_powers(island.window))
    covariance = _ISLAND_VARIANCE_RATIO * covariance + _LEAST_VARIANCE * np.eye(2)
    radius = int(4 * np.sqrt(covariance.diagonal().max())) + 2
    window = _window(round(centre[1]), round(centre[0]), radius, smooth.shape)
    rows, columns = _powers(window)
    for _ in range(_MOMENT_ROUNDS):
        (xx, xy), (_, yy) = covariance.tolist()
        dx, dy = columns[:, 1] - centre[0], rows[:, 1:2] - centre[1]
        exponent = (xy * dx * dy - 0.5 * (yy * dx**2 + xx * dy**2)) / (xx * yy - xy * xy)
        weighted = smooth[window] * np.exp(exponent)
        if weighted.sum() <= 0:
            return None
        total, centre, half = _moments(weighted, rows, columns)
        # A matched weight halves both the flux and the covariance of a Gaussian.
        covariance = 2 * half
        if half[0, 0] <= 0 or half[0, 0] * half[1, 1] - half[0, 1] ** 2 < _LEAST_VARIANCE**2:
            return None
    return centre, covariance, 2 * total


def describe_top(image: FloatArray, island: Island, sky: float) -> tuple[float, float, int, bool]:
    """Return a source's peak, its flatness, the pixels that tie with it, and if it is a spike."""
    raw = image[island.window]
    light = np.where(island.inside & np.isfinite(raw), raw, -np.inf) - sky
    y, x = np.unravel_index(np.argmax(light), raw.shape)
    height = light[y, x]
    if height <= 0:
        return sky, 0.0, 0, False
    # Any star that is centred on a corner has four level pixels.
    level = max(int(np.count_nonzero(light >= _FLAT_TOP * height)) - 4, 0)
    flatness = level / np.count_nonzero(light >= height / 2)
    # A neighbour that is bad is NaN, and proves nothing.
    lines = (raw[y, max(x - 1, 0) : x + 2], raw[max(y - 1, 0) : y + 2, x])
    spills = [line[0] + line[2] - 2 * sky for line in lines if len(line) == 3]
    is_spike = any(spill < _LEAST_SPILL * height for spill in spills)
    return raw[y, x], float(flatness), int(np.count_nonzero(light == height)), is_spike


def _window(y: int, x: int, radius: int, shape: Shape) -> _Window:
    """Return the square about a pixel, cut to the array."""
    return (
        slice(max(y - radius, 0), min(y + radius + 1, shape[0])),
        slice(max(x - radius, 0), min(x + radius + 1, shape[1])),
    )


def _powers(window: _Window) -> list[FloatArray]:
    """Return the powers 0 to 2 of a window's rows, and of its columns."""
    return [np.arange(span.start, span.stop)[:, np.newaxis] ** np.arange(3.0) for span in window]


def _moments(
    weighted: FloatArray, rows: FloatArray, columns: FloatArray
) -> tuple[float, FloatArray, FloatArray]:
    """Return the sum, centre and covariance of a window's values, given its `_powers`."""
    sums = rows.T @ weighted @ columns
    (_, x, xx), (y, xy, _), (yy, _, _) = (sums / sums[0, 0]).tolist()
    covariance = np.array([[xx - x * x, xy - x * y], [xy - x * y, yy - y * y]])
    return float(sums[0, 0]), np.array([x, y]), covariance
