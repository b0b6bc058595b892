"""The result of a fit on a grid of positions in the frame."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dkomatch.core.grid import KernelGrid
from dkomatch.core.loops import cached_property
from dkomatch.core.quality import Quality
from dkomatch.core.tables import readable_table
from dkomatch.core.types import FloatArray, Shape

if TYPE_CHECKING:
    from astropy.table import Table


class Cell(NamedTuple):
    """How well the fit went at one node, whose 0-based position is ``(x, y)``."""

    x: float
    y: float
    quality: Quality
    converged: bool

    def __str__(self) -> str:
        return f'(x, y) = ({self.x:.0f}, {self.y:.0f})'


@dataclass(frozen=True, eq=False)
class CellGrid:
    """The kernels of all images at the nodes of a grid."""

    #: With x varying fastest.
    cells: Sequence[Cell]
    #: Of shape ``(images, ny, nx, height, width)``.
    kernels: FloatArray
    #: On the same axes. Release 0.1.0 did not store them.
    psfs: FloatArray | None
    #: The ``(ny, nx)`` of each image's frame.
    frame_shapes: Sequence[Shape]
    #: What the method said of its fit in the `worst` cell.
    remarks: Sequence[str]
    #: Whether the data called for the grid, and not the user.
    is_chosen: bool

    @property
    def worst(self) -> Cell:
        """The cell of largest mismatch; if any missed the tolerance, among those."""
        return worst_cell(self.cells)

    @cached_property
    def table(self) -> 'Table':
        """A row for each cell."""
        return readable_table(
            [
                {'x': x, 'y': y, **asdict(quality), 'converged': converged}
                for x, y, quality, converged in self.cells
            ]
        )

    def per_image(self, stamps: FloatArray) -> list[KernelGrid]:
        """Return `kernels` or `psfs` as a grid for each image."""
        nx = self.kernels.shape[2]
        x = np.array([cell.x for cell in self.cells[:nx]])
        y = np.array([cell.y for cell in self.cells[::nx]])
        pairs = zip(stamps, self.frame_shapes, strict=True)
        return [KernelGrid(planes, x, y, shape) for planes, shape in pairs]

    def central(self) -> FloatArray:
        """Return each image's kernel at the center of the frames' overlap."""
        ny, nx = np.min(self.frame_shapes, axis=0)
        return np.array(
            [one.at((nx - 1) / 2, (ny - 1) / 2) for one in self.per_image(self.kernels)]
        )

    def describe(self, method: str) -> list[str]:
        """Return sentences on the fit, which the class called ``method`` made."""
        ny, nx = self.kernels.shape[1:3]
        mismatch = np.median([cell.quality.mismatch for cell in self.cells])
        broadening = [cell.quality.broadening for cell in self.cells]
        return [
            f'{method} fitted {nx} x {ny} cells, with a median mismatch of {mismatch:.2%} and '
            f'broadening of {min(broadening):.3f} to {max(broadening):.3f}.',
            f'The metrics below are those of the worst cell, at {self.worst}.',
            *(f'In that cell: {remark}' for remark in self.remarks),
        ]


def worst_cell(cells: Sequence[Cell]) -> Cell:
    """Return the cell of largest mismatch; if any missed the tolerance, among those."""
    return max(cells, key=lambda cell: (not cell.converged, cell.quality.mismatch))
