"""Read an image piece by piece, so that memory does not grow with its size."""

from collections.abc import Iterator
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
from astropy.units import Quantity

from dkomatch.core.containers import is_lazy, unwrap
from dkomatch.core.headers import header_number, pixel_scale
from dkomatch.core.types import FloatArray, Shape

_BLOCK_SIDE = 600
# Noise does not reach zero from a sky that is this many median deviations above it.
_PADDING_DEVIATIONS = 8
_SATURATION_KEYWORDS = ('SATURATE', 'SATLEVEL', 'MAXLIN')


class Block(NamedTuple):
    """A rectangle of pixels, without its upper bounds."""

    y0: int
    y1: int
    x0: int
    x1: int

    def inside(self, shape: Shape) -> tuple[slice, slice]:
        """Return the part that lies in a frame."""
        rows = slice(max(self.y0, 0), min(self.y1, shape[0]))
        return rows, slice(max(self.x0, 0), min(self.x1, shape[1]))


class Frame:
    """An image that is only ever sliced."""

    def __init__(self, image: Any, name: str, saturation: float | None = None) -> None:
        self._pixels = unwrap(image, name)
        self.name = name
        self.shape: Shape = tuple(self._pixels.data.shape)
        self.saturation = self._stated_saturation() if saturation is None else saturation

    def pixel_scale(self) -> Quantity | None:
        """Return the side of a pixel, from the header or the WCS, if either gives it."""
        scale, wcs = pixel_scale(self._pixels.header), self._pixels.wcs
        if scale is None and getattr(wcs, 'has_celestial', False):
            return pixel_scale(wcs.to_header(relax=True))
        return scale

    def read(self, block: Block) -> FloatArray:
        """Return a copy of a block, with NaN for bad pixels and for those beyond the edge."""
        return self._read_all([block])[0]

    def cutouts(self, centres: FloatArray, half: int) -> FloatArray:
        """Return the squares about whole-pixel ``(x, y)`` centres."""
        corners = centres.astype(int) - half
        side = 2 * half + 1
        return np.stack(self._read_all([Block(y, y + side, x, x + side) for x, y in corners]))

    def _read_all(self, blocks: list[Block]) -> list[FloatArray]:
        data, mask = self._pixels.data, self._pixels.mask
        regions = [block.inside(self.shape) for block in blocks]
        parts: Any = ((data[region], None if mask is None else mask[region]) for region in regions)
        if is_lazy(data):
            from dask.base import compute

            # In one go, so that a chunk with many stars is computed once.
            parts = compute(*parts)
        return [
            _fill(block, region, *part)
            for block, region, part in zip(blocks, regions, parts, strict=True)
        ]

    def _stated_saturation(self) -> float:
        """Return the lowest level that the header or the data type gives."""
        header = self._pixels.header
        stated = [header_number(header, key) for key in _SATURATION_KEYWORDS] if header else []
        # Zero and one are placeholders, or flags.
        levels = [level for level in stated if level is not None and level > 1]
        if np.issubdtype(self._pixels.data.dtype, np.integer):
            levels.append(float(np.iinfo(self._pixels.data.dtype).max))
        return min(levels, default=np.inf)


def _fill(block: Block, region: tuple[slice, slice], data: Any, mask: Any) -> FloatArray:
    """Put the pixels of a region into their block, with NaN elsewhere and where they are bad."""
    values = np.full((block.y1 - block.y0, block.x1 - block.x0), np.nan)
    inside = values[region[0].start - block.y0 :, region[1].start - block.x0 :]
    inside = inside[: data.shape[0], : data.shape[1]]
    inside[...] = data
    if mask is not None:
        inside[np.asarray(mask, dtype=bool)] = np.nan
    inside[np.isinf(inside)] = np.nan
    _blank_padding(inside)
    return values


def _blank_padding(values: FloatArray) -> None:
    """Set zeros to NaN where the sky is far above zero: they pad a frame that was resampled."""
    zero = values == 0
    if zero.any() and (rest := values[np.isfinite(values) & ~zero]).size:
        sky = np.median(rest)
        if 0 < _PADDING_DEVIATIONS * np.median(np.abs(rest - sky)) < sky:
            values[zero] = np.nan


def block_rounds(shape: Shape, least: tuple[int, int]) -> Iterator[list[Block]]:
    """
    Tile a frame in rounds, each of them spread over all of it.

    A round has at least ``least`` blocks along ``(x, y)``, where the frame holds that many.
    """
    rows, columns = (_spans(size, count) for size, count in zip(shape, least[::-1], strict=True))
    for y_spans, x_spans in product(rows, columns):
        yield [Block(*y, *x) for y, x in product(y_spans, x_spans)]


def _spans(size: int, least: int) -> list[list[tuple[int, int]]]:
    """Cut one axis into spans, and deal them into evenly spaced sets, the central set first."""
    count = -(-size // _BLOCK_SIDE)
    spans = list(pairwise(size * n // count for n in range(count + 1)))
    stride = max(count // least, 1)
    starts = sorted(range(stride), key=lambda start: abs(start - (stride - 1) / 2))
    return [spans[start::stride] for start in starts]
