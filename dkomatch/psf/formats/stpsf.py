"""The models of STPSF, formerly WebbPSF: single ones, and grids over a detector."""

import re
from typing import Any

from dkomatch.core.types import FloatArray, Shape
from dkomatch.psf.field import PlaneGrid
from dkomatch.psf.formats.base import Reader, Variation, is_image_with

_NUMBER = r'\s*(?:np\.float64\()?([-+]?\d+(?:\.\d*)?)\)?\s*'
_POSITION = re.compile(rf'\({_NUMBER},{_NUMBER}\)')
# From this version on psf_grid saves its planes sorted by y and then x, but not their DET_YX cards.
_SORTS_PLANES_SINCE = (1, 3)


class STPSFReader(Reader):
    """One HDU of what ``calc_psf`` writes: oversampled, or binned to the detector."""

    description = 'an STPSF model'
    # The first has the detector's effects too, if they were computed.
    preferred_hdus = ('OVERDIST', 'OVERSAMP', 'DET_DIST')

    @staticmethod
    def recognizes(hdu: Any) -> bool:
        """Look for the scale together with the oversampling."""
        return any(is_image_with(hdu, 'PIXELSCL', key) for key in ('OVERSAMP', 'DET_SAMP'))

    def oversampling(self) -> float:
        """Read DET_SAMP. A binned HDU keeps that card, and sets OVERSAMP to 1."""
        name = str(self.value('EXTNAME'))
        if name.startswith('DET_') or (self.value('OVERSAMP') == 1 and not name.startswith('OVER')):
            return 1
        return self.positive('DET_SAMP' if 'DET_SAMP' in self.header else 'OVERSAMP')

    def kind(self) -> str:
        """Return 'optical': each sample holds the light of its own area."""
        return 'optical'

    def center(self, shape: Shape) -> tuple[float, float]:
        """Return the middle, which for an even size is the corner of four samples."""
        return (shape[1] - 1) / 2, (shape[0] - 1) / 2


class STPSFGridReader(STPSFReader):
    """What ``psf_grid`` writes: a cube with the 0-based (y, x) of each plane in DET_YX cards."""

    description = 'an STPSF grid'

    @staticmethod
    def recognizes(hdu: Any) -> bool:
        """Look for the position of the first plane."""
        return is_image_with(hdu, 'DET_YX0')

    def samples(self) -> FloatArray | Variation:
        """Read the grid, or the plane that was asked for."""
        if self.plane is not None:
            return super().samples()
        planes = self.planes()
        positions = [self._position(f'DET_YX{index}') for index in range(len(planes))]
        in_order = sorted(positions, key=lambda position: position[::-1])
        version = tuple(map(int, re.findall(r'\d+', str(self.value('VERSION')))[:2]))
        if version >= _SORTS_PLANES_SINCE and positions != in_order:
            positions = in_order
            self.notes.append(
                f'Its planes are taken to run along x first, as version {self.value("VERSION")} '
                'saves them, and not in the order of its DET_YX cards.'
            )
        grid = PlaneGrid(planes.astype(float), positions, self.name)
        return Variation(grid, grid.middle, grid.frame_shape)

    def kind(self) -> str:
        """Return 'effective' if psf_grid smoothed the samples with a pixel wider than they are."""
        return 'effective' if self.oversampling() > 1 else 'optical'

    def _position(self, key: str) -> tuple[float, float]:
        """Read one card as ``(x, y)``."""
        match = _POSITION.fullmatch(str(self.value(key)))
        if match is None:
            raise self.bad_keyword(key, "a position such as '(0.0, 2047.0)'")
        return float(match[2]), float(match[1])
