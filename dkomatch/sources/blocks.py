"""Read an image piece by piece, so that memory does not grow with its size."""

from collections.abc import Iterator, Sequence
from itertools import pairwise, product

import numpy as np

from dkomatch.core.types import FloatArray, Shape
from dkomatch.image.box import Box
from dkomatch.image.image import Image

_BLOCK_SIDE = 600
# Noise does not reach zero from a sky that is this many median deviations above it.
_PADDING_DEVIATIONS = 8


def read_boxes(image: Image, boxes: Sequence[Box]) -> list[FloatArray]:
    """Return `Image.cutouts`, with NaN on zero padding too."""
    cutouts = image.cutouts(boxes)
    for cutout in cutouts:
        _blank_padding(cutout)
    return cutouts


def _blank_padding(values: FloatArray) -> None:
    """Set zeros to NaN where the sky is far above zero: they pad a frame that was resampled."""
    zero = values == 0
    if zero.any() and (rest := values[np.isfinite(values) & ~zero]).size:
        sky = np.median(rest)
        if 0 < _PADDING_DEVIATIONS * np.median(np.abs(rest - sky)) < sky:
            values[zero] = np.nan


def block_rounds(shape: Shape, least: tuple[int, int]) -> Iterator[list[Box]]:
    """
    Tile a frame in rounds, each of them spread over all of it.

    A round has at least ``least`` blocks along ``(x, y)``, where the frame holds that many.
    """
    rows, columns = (_spans(size, count) for size, count in zip(shape, least[::-1], strict=True))
    for y_spans, x_spans in product(rows, columns):
        yield [Box(slice(*y), slice(*x)) for y, x in product(y_spans, x_spans)]


def _spans(size: int, least: int) -> list[list[tuple[int, int]]]:
    """Cut one axis into spans, and deal them into evenly spaced sets, the central set first."""
    count = -(-size // _BLOCK_SIDE)
    spans = list(pairwise(size * n // count for n in range(count + 1)))
    stride = max(count // least, 1)
    starts = sorted(range(stride), key=lambda start: abs(start - (stride - 1) / 2))
    return [spans[start::stride] for start in starts]
