"""The sample of a frame that a subtraction is calibrated on, and robust statistics for it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dkomatch.core.moments import SIGMA_PER_MAD
from dkomatch.core.types import FloatArray
from dkomatch.image.box import Box
from dkomatch.image.image import Image

#: Clipping here lowers the variance of normal noise by only 0.1%.
OUTLIER_SIGMA = 4
#: A model gains a term, or stated noise is overruled, at this significance: never by chance.
SIGNIFICANCE = 5
#: The side of a cell in which the sky and its noise are measured: wide beside a star, and with
#: pixels enough for the variance to 10%.
CELL = 32


def sample_boxes(images: Sequence[Image]) -> list[Box]:
    """Return up to 16 tiles, spread over the part of the frame that is good in all images."""

    def good_fraction(box: Box) -> float:
        return 1 - np.logical_or.reduce([image.read(box).bad for image in images]).mean()

    boxes = images[0].sample_boxes(4 * CELL, 4)
    fractions = np.array([good_fraction(box) for box in boxes])
    if fractions.mean() > 0.5:
        return boxes
    boxes = images[0].sample_boxes(4 * CELL, 32)
    fractions = np.array([good_fraction(box) for box in boxes])
    boxes = [box for box, one in zip(boxes, fractions, strict=True) if one >= fractions.max() / 4]
    return [boxes[n] for n in np.unique(np.linspace(0, len(boxes) - 1, 16).round().astype(int))]


def as_cells(tile: FloatArray) -> FloatArray:
    """Return a tile as ``(rows, columns, pixels)`` of cells; the last are filled up with NaN."""
    if (lacking := -np.array(tile.shape) % CELL).any():
        tile = np.pad(tile, [(0, count) for count in lacking], constant_values=np.nan)
    ny, nx = (side // CELL for side in tile.shape)
    return tile.reshape(ny, CELL, nx, CELL).swapaxes(1, 2).reshape(ny, nx, -1)


def from_cells(values: FloatArray, shape: tuple[int, ...]) -> FloatArray:
    """Give each pixel of a tile the value of its cell."""
    return values.repeat(CELL, axis=0).repeat(CELL, axis=1)[: shape[0], : shape[1]]


def quantile(values: FloatArray, fraction: float = 0.5) -> Any:
    """Return a quantile of the last axis, without its NaNs; quicker than `numpy.nanquantile`."""
    index = (fraction * (np.sum(~np.isnan(values), axis=-1, keepdims=True) - 1)).round()
    return np.take_along_axis(np.sort(values), index.astype(int), axis=-1)[..., 0]


def mean(values: FloatArray) -> Any:
    """Return the mean of the last axis without its NaNs, and NaN where there is nothing else."""
    count = np.sum(~np.isnan(values), axis=-1)
    return np.nansum(values, axis=-1) / np.where(count, count, np.nan)


def semivariance(tiles: Sequence[FloatArray], lag: int) -> float:
    """Return half the robust variance of the difference of pixels that lie ``lag`` apart, or 0."""
    steps = [(one[::4, lag:] - one[::4, :-lag]).ravel() for tile in tiles for one in (tile, tile.T)]
    sizes = np.concatenate([[np.nan], *(np.abs(one - quantile(one)) for one in steps if one.size)])
    return float(np.nan_to_num(SIGMA_PER_MAD * quantile(sizes))) ** 2 / 2


def is_significant(chi2: float, freedom: int) -> bool:
    """Tell whether a χ² is `SIGNIFICANCE` σ high, by Wilson & Hilferty's (1931) approximation."""
    variance = 2 / (9 * freedom)
    return bool(np.cbrt(chi2 / freedom) - 1 + variance > SIGNIFICANCE * np.sqrt(variance))
