"""The rectangles between the nodes of a kernel grid, in each of which four kernels are blended."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dkomatch.convolution.fourier import Blend, FilterBank
from dkomatch.core.grid import KernelGrid, blend_weights
from dkomatch.core.types import BoolArray, FloatArray, Shape
from dkomatch.image.box import Box

# A lost fraction within this of the limit is rounding error, and does not pass it.
_ROUNDING = 1e-10
# This bounds the memory for the kernels of single pixels.
_VALUES_AT_ONCE = 2**18


class Cell:
    """
    A rectangle of the image, and the one, two or four kernels that act in it.

    The methods take a tile of the rectangle, and its pixels with a margin of half a kernel.

    Parameters
    ----------
    box : Box
        The rectangle.
    kernels : ndarray
        Of shape ``(j, i, height, width)``, with one or two nodes along y (j) and along x (i).
    blend : Blend
        Their weights over the rectangle.
    """

    def __init__(self, box: Box, kernels: FloatArray, blend: Blend) -> None:
        self.box = box
        self._kernels, self._blend = kernels, blend
        self._banks: dict[str, FilterBank] = {}

    def convolve(self, tile: Box, window: FloatArray) -> FloatArray:
        """Return the convolution with the blended kernel."""
        if 'data' not in self._banks:
            self._banks['data'] = FilterBank(self._kernels)
        return self._banks['data'].convolve(window, self._blend_in(tile))

    def propagate(self, tile: Box, variance: FloatArray) -> FloatArray:
        """
        Return the convolution with the square of the blended kernel, cross terms included.

        Along each axis, ``(w₀ K₀ + w₁ K₁)² = w₀² K₀² + w₀ w₁ 2 K₀ K₁ + w₁² K₁²``.
        """
        if 'variance' not in self._banks:
            ny, nx, *shape = self._kernels.shape
            products = np.zeros((2 * ny - 1, 2 * nx - 1, *shape))
            for j, i in np.ndindex(ny, nx):
                products[j : j + ny, i : i + nx] += self._kernels[j, i] * self._kernels
            self._banks['variance'] = FilterBank(products)
        squared = Blend(*(np.vstack([w[0] * w, w[1:] ** 2]) for w in self._blend_in(tile)))
        result = self._banks['variance'].convolve(variance, squared)
        return np.maximum(result, 0, out=result)

    def loses_more(self, tile: Box, bad: BoolArray, fraction: float) -> BoolArray:
        """Tell where bad pixels hold more than a fraction of the blended kernel's absolute sum."""
        fraction += _ROUNDING
        # |K| blends linearly where the kernels agree in sign. Elsewhere that is an upper bound.
        mixed: Any = (self._kernels > 0).any(axis=(0, 1)) & (self._kernels < 0).any(axis=(0, 1))
        lost, total = self._lost_weight(tile, bad, 'agreed', ~mixed)
        if not mixed.any():
            return lost > fraction * total
        mixed_lost, mixed_total = self._lost_weight(tile, bad, 'mixed', mixed)
        flagged = lost > fraction * (total + mixed_total - mixed_lost)
        undecided = ~flagged & (lost + mixed_lost > fraction * (total + mixed_lost))
        flagged[undecided] = self._lost_fraction(tile, bad, undecided) > fraction
        return flagged

    def _lost_weight(
        self, tile: Box, bad: BoolArray, name: str, part: BoolArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the blended absolute weight of a part of the kernels on bad pixels, and in all."""
        if name not in self._banks:
            self._banks[name] = FilterBank(np.abs(self._kernels) * part)
        bank, blend = self._banks[name], self._blend_in(tile)
        return bank.convolve(bad.astype(float), blend), blend.of(bank.kernels.sum(axis=(2, 3)))

    def _lost_fraction(self, tile: Box, bad: BoolArray, where: BoolArray) -> FloatArray:
        """Return the lost fraction at some pixels, from each one's own kernel."""
        (y, x), blend = np.nonzero(where), self._blend_in(tile)
        count = len(blend.rows) * len(blend.columns)
        weights = (blend.rows[:, np.newaxis, y] * blend.columns[:, x]).reshape(count, len(y)).T
        flipped = self._kernels[..., ::-1, ::-1].reshape(count, -1)
        footprints = sliding_window_view(bad, self._kernels.shape[2:])
        fractions = np.empty(len(y))
        step = max(_VALUES_AT_ONCE // flipped.shape[1], 1)
        for start in range(0, len(y), step):
            batch = np.s_[start : start + step]
            blended = np.abs(weights[batch] @ flipped)
            under = footprints[y[batch], x[batch]].reshape(blended.shape)
            fractions[batch] = np.einsum('ij,ij->i', blended, under) / blended.sum(axis=1)
        return fractions

    def _blend_in(self, tile: Box) -> Blend:
        rows, columns = tile.within(self.box)
        return Blend(self._blend.rows[:, rows], self._blend.columns[:, columns])


def cells(grid: KernelGrid, box: Box, origin: Shape) -> Iterator[Cell]:
    """Cut a rectangle of an array along the grid's nodes; ``origin`` is the array's (x, y)."""
    for (rows, j, along_y), (columns, i, along_x) in itertools.product(
        _intervals(grid.y - origin[1], box.rows), _intervals(grid.x - origin[0], box.columns)
    ):
        yield Cell(Box(rows, columns), grid.kernels[j, i], Blend(along_y, along_x))


def _intervals(nodes: FloatArray, side: slice) -> Iterator[tuple[slice, slice, FloatArray]]:
    """Yield each run of pixels between two nodes, the nodes that act on it, and their weights."""
    if len(nodes) == 1:
        yield side, slice(0, 1), np.ones((1, side.stop - side.start))
        return
    cuts = np.ceil(nodes).clip(side.start, side.stop).astype(int).tolist()
    for n, (start, stop) in enumerate(itertools.pairwise([side.start, *cuts, side.stop])):
        if start < stop:
            acting = slice(max(n - 1, 0), n + 1)
            yield slice(start, stop), acting, blend_weights(nodes[acting], np.arange(start, stop))
