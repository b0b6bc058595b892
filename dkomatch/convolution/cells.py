"""The rectangles between the nodes of a kernel grid, in each of which four kernels are blended."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dkomatch.convolution.fourier import FilterBank
from dkomatch.core.grid import KernelGrid, blend_weights
from dkomatch.core.types import BoolArray, FloatArray, Shape
from dkomatch.image.box import Box

# A lost share within this of the limit is rounding error, and does not pass it.
_SHARE_PRECISION = 1e-10
_VALUES_AT_ONCE = 2**18


class Cell:
    """
    A rectangle of the image, and the one, two or four kernels that act in it.

    The methods take a tile of the rectangle, and its pixels with a margin of half a kernel.
    """

    def __init__(
        self, box: Box, kernels: FloatArray, along_y: FloatArray, along_x: FloatArray
    ) -> None:
        self.box = box
        self._along_y, self._along_x = along_y, along_x
        self._kernels = kernels
        self._pairs = list(itertools.combinations_with_replacement(range(len(kernels)), 2))
        self._banks: dict[str, FilterBank] = {}

    def convolve(self, tile: Box, window: FloatArray) -> FloatArray:
        """Return the convolution with the blended kernel."""
        if 'data' not in self._banks:
            self._banks['data'] = FilterBank(self._kernels)
        return self._blend(tile, self._banks['data'].convolve(window))

    def propagate(self, tile: Box, variance: FloatArray) -> FloatArray:
        """Return the convolution with the square of the blended kernel, cross terms included."""
        if 'variance' not in self._banks:
            products = [
                self._kernels[i] * self._kernels[j] * (2 - (i == j)) for i, j in self._pairs
            ]
            self._banks['variance'] = FilterBank(np.array(products))
        terms = self._banks['variance'].convolve(variance)
        if len(terms) == 1:
            return np.maximum(terms[0], 0)
        weights = self._weights(tile, terms[0].dtype)
        total = sum(
            weights[i] * weights[j] * term for (i, j), term in zip(self._pairs, terms, strict=True)
        )
        return np.maximum(total, 0)

    def loses_more(self, tile: Box, bad: BoolArray, share: float) -> BoolArray:
        """Tell where bad pixels hold more than ``share`` of the blended kernel's absolute sum."""
        share += _SHARE_PRECISION
        # |K| blends linearly where the kernels agree in sign. Elsewhere that is an upper bound.
        mixed: Any = (self._kernels > 0).any(axis=0) & (self._kernels < 0).any(axis=0)
        lost, total = self._lost_weight(tile, bad, 'agreed', ~mixed)
        if not mixed.any():
            return lost > share * total
        mixed_lost, mixed_total = self._lost_weight(tile, bad, 'mixed', mixed)
        flagged = lost > share * (total + mixed_total - mixed_lost)
        undecided = ~flagged & (lost + mixed_lost > share * (total + mixed_lost))
        flagged[undecided] = self._lost_share(tile, bad, undecided) > share
        return flagged

    def _lost_weight(
        self, tile: Box, bad: BoolArray, name: str, part: BoolArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the blended absolute weight of a part of the kernels on bad pixels, and in all."""
        if name not in self._banks:
            self._banks[name] = FilterBank(np.abs(self._kernels) * part)
        bank = self._banks[name]
        totals = list(bank.kernels.sum(axis=(1, 2)))
        return self._blend(tile, bank.convolve(bad.astype(float))), self._blend(tile, totals)

    def _lost_share(self, tile: Box, bad: BoolArray, where: BoolArray) -> FloatArray:
        """Return the lost share at some pixels, from each one's own kernel."""
        weights = self._weights(tile, float)[:, where].T
        flipped = self._kernels[:, ::-1, ::-1].reshape(len(self._kernels), -1)
        footprints = sliding_window_view(bad, self._kernels.shape[1:])
        y, x = np.nonzero(where)
        shares = np.empty(len(y))
        step = max(_VALUES_AT_ONCE // flipped.shape[1], 1)
        for start in range(0, len(y), step):
            batch = np.s_[start : start + step]
            blended = np.abs(weights[batch] @ flipped)
            under = footprints[y[batch], x[batch]].reshape(blended.shape)
            shares[batch] = np.einsum('ij,ij->i', blended, under) / blended.sum(axis=1)
        return shares

    def _weights(self, tile: Box, dtype: Any) -> FloatArray:
        """Return each kernel's weight at each pixel of a tile."""
        rows, columns = tile.within(self.box)
        along_y = self._along_y[:, np.newaxis, rows, np.newaxis].astype(dtype)
        along_x = self._along_x[:, np.newaxis, columns].astype(dtype)
        return (along_y * along_x).reshape(-1, *tile.shape)

    def _blend(self, tile: Box, results: list[Any]) -> Any:
        """Return the weighted sum of one result for each kernel."""
        if len(results) == 1:
            return results[0]
        weights = self._weights(tile, results[0].dtype)
        return sum(weight * result for weight, result in zip(weights, results, strict=True))


def cells(grid: KernelGrid, box: Box, origin: Shape) -> Iterator[Cell]:
    """Cut a rectangle of an array along the grid's nodes; ``origin`` is the array's (x, y)."""
    for (rows, j, along_y), (columns, i, along_x) in itertools.product(
        _intervals(grid.y - origin[1], box.rows), _intervals(grid.x - origin[0], box.columns)
    ):
        kernels = grid.kernels[j, i].reshape(-1, *grid.kernels.shape[2:])
        yield Cell(Box(rows, columns), kernels, along_y, along_x)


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
