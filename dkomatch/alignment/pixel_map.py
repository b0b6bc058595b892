"""Where the pixels of one frame lie in another."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dkomatch.core.errors import ignoring_warnings
from dkomatch.core.types import BoolArray, FloatArray
from dkomatch.image.box import Box
from dkomatch.image.displacement import Displacement
from dkomatch.image.image import Image
from dkomatch.sources.transform import Transform, to_complex, to_xy

#: Positions that agree to this many pixels are the same: it leaves under 1% of a star.
SAME_POSITION = 0.01


@dataclass(frozen=True, eq=False)
class PixelMap:
    """
    A point of the target goes through ``correction``, and then through the sky to the source.

    Points are rows of 0-based ``(x, y)``, and NaN where they have no image.
    """

    #: The WCS of the source and of the target, or None to leave out the step through the sky.
    wcs: tuple[Any, Any] | None = None
    correction: Transform = field(default_factory=Transform)

    def to_source(self, points: FloatArray) -> FloatArray:
        """Return where points of the target lie in the source."""
        points = to_xy(self.correction(to_complex(points)))
        return points if self.wcs is None else _through_sky(*self.wcs[::-1], points)

    def to_target(self, points: FloatArray) -> FloatArray:
        """Return where points of the source lie in the target."""
        points = points if self.wcs is None else _through_sky(*self.wcs, points)
        return to_xy(self.correction.inverse(to_complex(points)))

    def jacobian(self, point: FloatArray) -> FloatArray:
        """Return the steps in the source (columns) for one in x and one in y of the target."""
        ends = self.to_source(point + np.array([[0.5, 0], [0, 0.5], [-0.5, 0], [0, -0.5]]))
        return (ends[:2] - ends[2:]).T

    def largest_offset(self, region: Box) -> float:
        """Return the longest distance by which a point of a region of the target moves."""
        points = lattice(region, 3)
        offsets = np.linalg.norm(self.to_source(points) - points, axis=1)
        return float(np.nan_to_num(offsets, nan=np.inf).max())

    def coordinates(self, region: Box, step: int = 32) -> FloatArray:
        """
        Return the source's ``(x, y)`` for each pixel of a region, with shape ``(2, ny, nx)``.

        A WCS is slow, so the map is interpolated between points about ``step`` pixels apart,
        unless the points half-way between those show that it is not smooth enough.
        """
        from scipy.interpolate import make_interp_spline

        y, x = (np.arange(span.start, span.stop, dtype=float) for span in region)
        rows, columns = (np.linspace(a[0] - 1, a[-1] + 1, 2 * (len(a) // step) + 7) for a in (y, x))
        exact = self._on_grid(rows, columns)

        def interpolate(at_y: FloatArray, at_x: FloatArray) -> FloatArray:
            along_x = make_interp_spline(columns[::2], exact[:, ::2, ::2], axis=2)(at_x)
            return make_interp_spline(rows[::2], along_x, axis=1)(at_y)

        is_finite = np.isfinite(exact).all()
        if is_finite and np.abs(interpolate(rows, columns) - exact).max() < SAME_POSITION / 10:
            return interpolate(y, x)
        return self._on_grid(y, x)

    def _on_grid(self, y: FloatArray, x: FloatArray) -> FloatArray:
        points = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
        return self.to_source(points).T.reshape(2, len(y), len(x))


def displacement_to(image: Image, reference: Image, then: Displacement) -> Displacement:
    """Return what takes an image's stars to the pixels of a reference by their WCS, and onward."""
    points = np.vstack([reference.center, lattice(reference.box, 3)])
    own = PixelMap((image.wcs, reference.wcs)).to_source(points)
    moves, is_known = points + then.at(points) - own, np.isfinite(own).all(axis=1)
    return Displacement(moves[0], None, own[0]).with_variation(own[is_known], moves[is_known])


def lattice(region: Box, count: int = 17) -> FloatArray:
    """Return ``count`` by ``count`` points that span a region from corner to corner."""
    y, x = (np.linspace(span.start, span.stop - 1, count) for span in region)
    return np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)


def is_inside(points: FloatArray, region: Box) -> BoolArray:
    """Tell which points, with ``(x, y)`` on the last axis, lie on the pixels of a region."""
    x, y = points[..., 0] + 0.5, points[..., 1] + 0.5
    rows, columns = region
    return (x >= columns.start) & (x <= columns.stop) & (y >= rows.start) & (y <= rows.stop)


def _through_sky(start: Any, end: Any, points: FloatArray) -> FloatArray:
    from astropy.wcs.utils import pixel_to_pixel

    if not len(points):
        return points
    with ignoring_warnings():
        there = np.column_stack(pixel_to_pixel(start, end, *points.T))
        back = np.column_stack(pixel_to_pixel(end, start, *there.T))
    # The inverse of a distortion diverges far from its frame, which a round trip shows.
    there[~(np.linalg.norm(back - points, axis=1) < 10 * SAME_POSITION)] = np.nan
    return there
