"""Convolution of plain arrays with bad pixels and variances, tile by tile."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from dkomatch.convolution.cells import Cell, cells
from dkomatch.convolution.fill import fill_bad, fill_reach
from dkomatch.convolution.kernels import Kernel, as_grid, changes_nothing, half_shape
from dkomatch.convolution.tiles import TILE_SHAPE, mirror_out, split
from dkomatch.core.config import thread_count
from dkomatch.core.settings import check_number
from dkomatch.core.types import BoolArray, Shape
from dkomatch.image.box import Box
from dkomatch.image.image import Pixels, float_type

# Each thread has its own work arrays. This keeps all of them together well below the image's size.
_PIXELS_PER_THREAD = 2**21


def halo(kernel: Kernel) -> Shape:
    """
    Return how many rows and columns of its surroundings a part of an image needs.

    It is more than half a kernel, since a bad pixel at that distance is filled from beyond it.
    """
    return _halo(half_shape(as_grid(kernel)))


def check_lost_weight(max_lost_weight: Any) -> None:
    """Refuse a ``max_lost_weight`` that is neither None nor a fraction."""
    if max_lost_weight is None:
        return
    if check_number('max_lost_weight', max_lost_weight, allow_zero=True) > 1:
        raise ValueError(
            f'max_lost_weight must be a fraction from 0 to 1, but is {max_lost_weight}. '
            'For 10%, give 0.1.'
        )


def convolve(
    data: Any,
    kernel: Kernel,
    *,
    mask: Any = None,
    variance: Any = None,
    max_lost_weight: float | None = None,
    origin: tuple[int, int] = (0, 0),
    region: Box | None = None,
    threads: int | None = None,
) -> Pixels:
    """
    Convolve an image, mirrored at its edges, and propagate its variance.

    A pixel is bad if it is masked, is not finite, or has an infinite variance. It keeps its value
    and its variance, and its neighbors see a value interpolated from around it.

    Parameters
    ----------
    data : ndarray
        The image, which is not changed.
    kernel : ndarray or KernelGrid
        Odd-sized. With a grid, each output pixel has the kernel blended at its own position.
    mask : ndarray, optional
        True where a pixel is bad.
    variance : ndarray, optional
        Of independent pixels. Where it is NaN or negative it is unknown, and comes out as NaN.
    max_lost_weight : float, optional
        Also flag the pixels with more than this fraction of ``|kernel|`` on bad pixels.
    origin : tuple of int
        The ``(x, y)`` of ``data[0, 0]`` in the grid's frame. A part of an image, given with
        the margin of `halo`, comes out as it does in the whole.
    region : Box, optional
        The part of ``data`` to return, by default all.
    threads : int, optional
        For callers that have threads of their own. By default it follows ``conf.n_threads``.

    Returns
    -------
    Pixels
        New arrays, in single precision where that holds the input. The mask holds all flagged
        pixels, and is None if there was neither a mask nor a ``max_lost_weight``.
    """
    grid = as_grid(kernel)
    check_lost_weight(max_lost_weight)
    region = region or Box.of(data.shape)
    job = _Job.start(Pixels(data, mask, variance), region, half_shape(grid), max_lost_weight)
    if changes_nothing(grid):
        for tile in split(region, (1, 1)):
            job.copy(tile)
        return job.output
    # A generator, so that a cell's spectra are freed with its last tile.
    tasks = (
        (cell, tile)
        for cell in cells(grid, region, origin)
        for tile in split(cell.box, grid.kernels.shape[2:])
    )
    pixels = math.prod(region.shape)
    threads = threads or min(thread_count(), max(pixels // _PIXELS_PER_THREAD, 2))
    if threads == 1 or pixels < math.prod(TILE_SHAPE):
        for task in tasks:
            job.convolve(*task)
        return job.output
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda task: job.convolve(*task), tasks))
    return job.output


def find_bad(data: Any, mask: Any, variance: Any) -> BoolArray:
    """Return where pixels are masked, not finite, or of no weight."""
    bad = ~np.isfinite(data)
    if mask is not None:
        bad |= mask.astype(bool, copy=False)
    if variance is not None:
        bad |= variance == np.inf
    return bad


def _halo(half: Shape) -> Shape:
    """Return `halo` for kernels that reach ``half`` from their middle."""
    return tuple(size + fill_reach(max(half)) for size in half)


@dataclass(frozen=True)
class _Job:
    """The arrays of one convolution. Threads write to separate tiles of the output."""

    source: Pixels
    output: Pixels
    #: The part of the source that the output covers.
    region: Box
    half: Shape
    max_lost_weight: float | None

    @classmethod
    def start(
        cls, source: Pixels, region: Box, half: Shape, max_lost_weight: float | None
    ) -> '_Job':
        """Allocate the output."""
        data, mask, variance = source
        for name, part in (('mask', mask), ('variance', variance)):
            if part is not None and part.shape != data.shape:
                raise ValueError(f'{name} must have shape {data.shape}, but has {part.shape}.')
        output = Pixels(
            np.empty(region.shape, float_type(data.dtype)),
            None if mask is None and max_lost_weight is None else np.empty(region.shape, bool),
            None if variance is None else np.empty(region.shape, float_type(variance.dtype)),
        )
        return cls(source, output, region, half, max_lost_weight)

    def copy(self, tile: Box) -> None:
        """Pass one tile on as it is."""
        output = self.output.cut(tile.within(self.region))
        output.data[...] = self.source.data[tile]
        if output.mask is not None:
            output.mask[...] = self._bad(tile)
        if output.variance is not None:
            output.variance[...] = self.source.variance[tile]

    # Values near the largest float may overflow, and are then flagged by being infinite.
    @np.errstate(invalid='ignore', over='ignore')
    def convolve(self, cell: Cell, tile: Box) -> None:
        """Work out one tile of each output."""
        output = self.output.cut(tile.within(self.region))
        region = tile.grown(_halo(self.half)).clipped(self.source.data.shape)
        bad = self._bad(region)
        self._filter(cell.convolve, self.source.data, output.data, tile, region, bad, True)
        if output.mask is not None:
            output.mask[...] = bad[tile.within(region)]
            if self.max_lost_weight is not None and bad.any():
                window = self._window(bad, tile, region)
                output.mask[...] |= cell.loses_more(tile, window, self.max_lost_weight)
        if output.variance is not None:
            source = self.source.variance
            unknown = bad | ~(source[region] >= 0)
            self._filter(cell.propagate, source, output.variance, tile, region, unknown, False)
            np.copyto(output.variance, np.nan, where=output.variance < 0)

    def _bad(self, box: Box) -> BoolArray:
        """Return the bad pixels of a rectangle."""
        return find_bad(*(None if part is None else part[box] for part in self.source))

    def _filter(
        self,
        method: Any,
        source: Any,
        output: Any,
        tile: Box,
        region: Box,
        bad: BoolArray,
        sloped: bool,
    ) -> None:
        """Fill the bad pixels around a tile, apply a method of its cell, and put them back."""
        values, bad_in_tile = source[region], bad[tile.within(region)]
        if not bad.any():
            window = self._window(values, tile, region).astype(output.dtype, copy=False)
            output[...] = method(tile, window)
            return
        if not bad_in_tile.all():
            values = np.array(values, output.dtype, order='C')
            needed = tile.grown(self.half).clipped(source.shape).within(region)
            fill_bad(values, bad, needed, max(self.half), sloped=sloped)
            output[...] = method(tile, self._window(values, tile, region))
        np.copyto(output, source[tile], where=bad_in_tile)

    def _window(self, values: Any, tile: Box, region: Box) -> Any:
        """Cut a tile with a margin of half a kernel from the pixels of ``region``."""
        wanted = tile.grown(self.half)
        present = wanted.clipped(self.source.data.shape)
        return mirror_out(values[present.within(region)], present, wanted)
