"""The STDPSF library of HST and JWST: grids of effective PSFs, four samples to a pixel."""

from itertools import product
from typing import Any

import numpy as np

from dkomatch.core.types import FloatArray, Shape
from dkomatch.psf.field import PlaneGrid
from dkomatch.psf.formats.base import Reader, Variation, is_image_with


class STDPSFReader(Reader):
    """A cube of PSFs, x fastest, at 1-based positions in the mosaic of the camera's chips."""

    description = 'an STDPSF grid'

    @staticmethod
    def recognizes(hdu: Any) -> bool:
        """Look for the size of the grid."""
        return is_image_with(hdu, 'NXPSFS') or is_image_with(hdu, 'NYPSFS')

    def planes(self) -> FloatArray:
        """Read the cube, with its flags cleared."""
        return without_edge_flags(super().planes())

    def samples(self) -> FloatArray | Variation:
        """Read the grid, or the plane that was asked for."""
        if self.plane is not None:
            return super().samples()
        columns, rows = self._nodes('NXPSFS', 'IPSFX'), self._nodes('NYPSFS', 'JPSFY')
        chips = _count_chips(columns), _count_chips(rows)
        if chips != (1, 1):
            self.notes.append(
                f'It covers several chips, {chips[0]} along x and {chips[1]} along y, and '
                'positions count from the corner of their mosaic.'
            )
        positions = [(x, y) for y, x in product(_from_zero(rows), _from_zero(columns))]
        grid = PlaneGrid(self.planes(), positions, self.name, chips)
        return Variation(grid, grid.middle, grid.frame_shape)

    def oversampling(self) -> float:
        """Return 4, which is the format's convention."""
        return 4

    def kind(self) -> str:
        """Return 'effective'."""
        return 'effective'

    def center(self, shape: Shape) -> tuple[float, float]:
        """Return the middle."""
        return (shape[1] - 1) / 2, (shape[0] - 1) / 2

    def _nodes(self, count_key: str, prefix: str) -> FloatArray:
        """Read positions from a keyword each, or from keywords that list five."""
        count = self.count(count_key, 1, 99)  # The keywords have two digits.
        if f'{prefix}A5' not in self.header:
            return np.array([self.number(f'{prefix}{n + 1:02d}') for n in range(count)])
        lists = (str(self.value(f'{prefix}{letter}5') or '') for letter in 'ABCD')
        words = ' '.join(lists).split()[:count]
        if len(words) < count or not all(word.isdecimal() for word in words):
            raise self.bad_keyword(f'{prefix}A5', f'the start of a list of {count} whole numbers')
        return np.array(words, dtype=float)


def without_edge_flags(planes: Any) -> FloatArray:
    """Return a copy without the -0.1 that fills the outer row or column at the edge of a chip."""
    cleared = np.array(planes, dtype=float)
    for edge in (0, -1):
        for border in (cleared[..., edge, :], cleared[..., edge]):
            border[np.isclose(border, -0.1)] = 0
    return cleared


def _count_chips(nodes: FloatArray) -> int:
    """
    Return the number of chips along an axis, each of which has nodes on both of its edges.

    So the step from one chip to the next is far shorter than any within a chip: 0 or 1 px for
    ACS/WFC, WFC3/UVIS and NIRCam, and 50 px against 375 for WFPC2.
    """
    steps = np.diff(nodes)
    starts = np.flatnonzero(steps < steps.max(initial=0) / 5) + 1
    chips = np.split(nodes, starts)
    return len(chips) if len({len(chip) for chip in chips}) == 1 else 1


def _from_zero(nodes: FloatArray) -> FloatArray:
    """Count from 0. A position that is listed twice ends one chip and begins the next."""
    return nodes - 1 + (np.diff(nodes, prepend=np.nan) == 0)
