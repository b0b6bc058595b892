"""The STDPSF library of HST and JWST: grids of effective PSFs, four samples to a pixel."""

from itertools import product
from typing import Any

import numpy as np

from dkomatch.core.types import FloatArray, Shape
from dkomatch.psf.field import PlaneGrid
from dkomatch.psf.formats.base import Reader, Variation, is_image_with

# Stands in the outermost row or column of the planes that lie at the edge of a chip.
_EDGE_FLAG = -0.1
_MOST_NODES = 99


class STDPSFReader(Reader):
    """A cube of PSFs, x fastest, at 1-based positions in the mosaic of the camera's chips."""

    description = 'an STDPSF grid'

    @staticmethod
    def recognises(hdu: Any) -> bool:
        """Look for the size of the grid."""
        return is_image_with(hdu, 'NXPSFS') or is_image_with(hdu, 'NYPSFS')

    def planes(self) -> FloatArray:
        """Read the cube, with its flags cleared."""
        planes = np.array(super().planes(), dtype=float)
        for border in (planes[:, 0], planes[:, -1], planes[:, :, 0], planes[:, :, -1]):
            border[np.isclose(border, _EDGE_FLAG)] = 0
        return planes

    def samples(self) -> FloatArray | Variation:
        """Read the grid, or the plane that was asked for."""
        if self.plane is not None:
            return super().samples()
        columns, rows = self._nodes('NXPSFS', 'IPSFX'), self._nodes('NYPSFS', 'JPSFY')
        if any(0 in np.diff(nodes) for nodes in (columns, rows)):
            self.notes.append(
                'It covers several chips, and positions count from the corner of their mosaic.'
            )
        positions = [(x, y) for y, x in product(_from_zero(rows), _from_zero(columns))]
        grid = PlaneGrid(self.planes(), positions, self.name)
        return Variation(grid, grid.middle, grid.frame_shape)

    def oversampling(self) -> float:
        """Return 4, which is the format's convention."""
        return 4

    def kind(self) -> str:
        """Return 'effective'."""
        return 'effective'

    def centre(self, shape: Shape) -> tuple[float, float]:
        """Return the middle."""
        return (shape[1] - 1) / 2, (shape[0] - 1) / 2

    def _nodes(self, count_key: str, prefix: str) -> FloatArray:
        """Read positions from a keyword each, or from keywords that list five."""
        count = self.count(count_key, 1, _MOST_NODES)
        if f'{prefix}A5' not in self.header:
            return np.array([self.number(f'{prefix}{n + 1:02d}') for n in range(count)])
        lists = (str(self.value(f'{prefix}{letter}5') or '') for letter in 'ABCD')
        words = ' '.join(lists).split()[:count]
        if len(words) < count or not all(word.isdecimal() for word in words):
            raise self.bad_keyword(f'{prefix}A5', f'the start of a list of {count} whole numbers')
        return np.array(words, dtype=float)


def _from_zero(nodes: FloatArray) -> FloatArray:
    """Count from 0. A position that is listed twice ends one chip and begins the next."""
    return nodes - 1 + (np.diff(nodes, prepend=np.nan) == 0)
