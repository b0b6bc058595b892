"""Values on a grid of positions in a frame, blended linearly between them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dkomatch.core.config import check_limit
from dkomatch.core.settings import check_integer
from dkomatch.core.types import FloatArray, Shape


def check_grid(grid: Any, shape: Shape | None = None) -> tuple[int, int]:
    """Return ``grid`` as ``(nx, ny)``, if it is within the limit and fits an ``(ny, nx)`` frame."""
    if np.shape(grid) != (2,):
        raise ValueError(f'grid must be two whole numbers, (nx, ny), but is {grid!r}.')
    nx, ny = check_integer('grid[0]', grid[0]), check_integer('grid[1]', grid[1])
    if shape is not None and (nx > shape[1] or ny > shape[0]):
        raise ValueError(
            f'A frame of {shape[1]} x {shape[0]} pixels cannot hold a grid of {nx} x {ny} cells, '
            'which is finer than the pixels. Use a coarser grid.'
        )
    check_limit('max_grid_cells', nx * ny, f'A grid of {nx} x {ny}')
    return nx, ny


def cell_centers(shape: Shape, grid: tuple[int, int]) -> tuple[FloatArray, FloatArray]:
    """Return the 0-based x and y of the centers of ``(nx, ny)`` equal cells of a frame."""
    x, y = (
        (np.arange(n) + 0.5) * size / n - 0.5 for n, size in zip(grid, shape[::-1], strict=True)
    )
    return x, y


def edge_nodes(shape: Shape, grid: tuple[int, int]) -> tuple[FloatArray, FloatArray]:
    """Return the 0-based x and y of ``(nx, ny)`` nodes from edge to edge, or of the center."""
    x, y = (
        np.linspace(0, size - 1, n) if n > 1 else np.array([(size - 1) / 2])
        for n, size in zip(grid, shape[::-1], strict=True)
    )
    return x, y


def blend_weights(nodes: FloatArray, positions: Any) -> FloatArray:
    """
    Return the weight of each node (rows) at each position (columns).

    The weights are linear between nodes, constant beyond the outer ones, and sum to one.
    """
    return np.array([np.interp(np.atleast_1d(positions), nodes, one) for one in np.eye(len(nodes))])


@dataclass(frozen=True, eq=False)
class KernelGrid:
    """The kernels of one image, at the nodes of a grid."""

    #: Of shape ``(len(y), len(x), height, width)``.
    kernels: FloatArray
    x: FloatArray
    y: FloatArray
    #: The shape of the frame that the positions refer to.
    frame_shape: Shape

    def at(self, x: float, y: float) -> FloatArray:
        """Return the kernel that gives the output pixel at ``(x, y)``."""
        weights = np.outer(blend_weights(self.y, y), blend_weights(self.x, x))
        return np.tensordot(weights, self.kernels, 2)
