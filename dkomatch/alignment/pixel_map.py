"""Where the pixels of one frame lie in another."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.wcs import WCS
from astropy.wcs.utils import pixel_to_pixel

from dkomatch.core.errors import ignoring_warnings
from dkomatch.core.types import FloatArray
from dkomatch.image.box import Box

# The inverse of a distortion diverges far from its frame; a round trip then misses by more px.
_ROUND_TRIP_ERROR = 0.1


@dataclass(frozen=True, eq=False)
class PixelMap:
    """Two WCS of one world. Points are rows of ``(x, y)``, and NaN where they have no image."""

    source: Any
    target: Any

    @classmethod
    def identity(cls) -> 'PixelMap':
        """Return the map that moves nothing, for frames without a WCS."""
        return cls(WCS(naxis=2), WCS(naxis=2))

    def to_source(self, points: FloatArray) -> FloatArray:
        """Return where points of the target lie in the source."""
        return _convert(self.target, self.source, points)

    def to_target(self, points: FloatArray) -> FloatArray:
        """Return where points of the source lie in the target."""
        return _convert(self.source, self.target, points)

    def jacobian(self, point: FloatArray) -> FloatArray:
        """Return the steps in the source (columns) for one in x and one in y of the target."""
        ends = self.to_source(point + np.array([[0.5, 0], [0, 0.5], [-0.5, 0], [0, -0.5]]))
        return (ends[:2] - ends[2:]).T

    def largest_offset(self, region: Box) -> float:
        """Return the longest way that a point of a region of the target moves."""
        points = lattice(region, 3)
        offsets = np.linalg.norm(self.to_source(points) - points, axis=1)
        return float(np.nan_to_num(offsets, nan=np.inf).max())

    def after(self, matrix: FloatArray, shift: FloatArray) -> 'PixelMap':
        """Return the map that first moves a point of the target to ``matrix @ point + shift``."""
        target = self.target.deepcopy()
        old, origin = target.wcs, target.wcs.crpix - 1
        old.crpix = np.linalg.solve(matrix, origin - shift) + 1
        if old.has_cd() and not old.has_pc():
            old.cd = old.cd @ matrix
        else:
            old.pc = old.get_pc() @ matrix
        if (sip := target.sip) is not None:
            target.sip = type(sip)(sip.a, sip.b, sip.ap, sip.bp, old.crpix)
        return PixelMap(self.source, target)


def lattice(region: Box, count: int) -> FloatArray:
    """Return ``count`` by ``count`` points that span a region from corner to corner."""
    y, x = (np.linspace(span.start, span.stop - 1, count) for span in region)
    return np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)


def inside(points: FloatArray, region: Box) -> FloatArray:
    """Return those of the points that lie in a region."""
    low, high = np.array([(span.start, span.stop) for span in region[::-1]]).T - 0.5
    return points[((points >= low) & (points <= high)).all(axis=1)]


def _convert(start: Any, end: Any, points: FloatArray) -> FloatArray:
    if not len(points):
        return points
    with ignoring_warnings():
        there = np.column_stack(pixel_to_pixel(start, end, *points.T))
        back = np.column_stack(pixel_to_pixel(end, start, *there.T))
    there[~(np.linalg.norm(back - points, axis=1) < _ROUND_TRIP_ERROR)] = np.nan
    return there
