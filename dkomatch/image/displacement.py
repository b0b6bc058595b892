"""How far the stars of an image have moved, which its WCS must follow."""

from typing import Any, NamedTuple

import numpy as np

from dkomatch.core.grid import KernelGrid
from dkomatch.core.moments import adaptive_moments
from dkomatch.core.stamps import convolve_full
from dkomatch.core.types import FloatArray

# Over a whole frame, a rotation or a change of scale of fewer pixels is within a centroid's error.
_LEAST_VARIATION = 0.05


class Displacement(NamedTuple):
    """A star at the 0-based ``p = (x, y)`` moves by ``shift + gradient @ (p - center)`` pixels."""

    shift: Any = (0.0, 0.0)
    #: Of shape ``(2, 2)``, or None for a plain shift.
    gradient: FloatArray | None = None
    center: Any = (0.0, 0.0)

    def __bool__(self) -> bool:
        return bool(np.any(self.shift)) or self.gradient is not None

    def at(self, points: Any) -> FloatArray:
        """Return the ``(dx, dy)`` of the stars at points, given as rows."""
        gradient = np.zeros((2, 2)) if self.gradient is None else self.gradient
        return self.shift + np.subtract(points, self.center) @ gradient.T

    def reversed(self) -> 'Displacement':
        """Return the way back, to first order in the gradient."""
        gradient = None if self.gradient is None else -self.gradient
        return Displacement(np.negative(self.shift), gradient, self.center)

    def with_variation(self, points: FloatArray, moves: FloatArray) -> 'Displacement':
        """Return the same shift at the center, with the gradient of ``moves`` at ``points``."""
        arms = points - points.mean(axis=0)
        gradient = np.linalg.lstsq(arms, moves - moves.mean(axis=0))[0].T
        is_small = np.abs(arms @ gradient.T).max() < _LEAST_VARIATION
        return self._replace(gradient=None if is_small else gradient)


def displacement_by(kernels: KernelGrid, psfs: KernelGrid, shift: FloatArray) -> Displacement:
    """Return what a grid of kernels does to stars of those PSFs, given ``shift`` at the center."""
    if kernels.kernels.shape[:2] == (1, 1):
        return Displacement(shift)
    # The outermost nodes and those in the middle are enough for a gradient.
    rows, columns = (
        np.unique([0, len(axis) // 2, len(axis) - 1]) for axis in (kernels.y, kernels.x)
    )
    points = np.array([(kernels.x[i], kernels.y[j]) for j in rows for i in columns])
    moves = [
        adaptive_moments(convolve_full(psfs.at(*point), kernels.at(*point))).center
        - adaptive_moments(psfs.at(*point)).center
        for point in points
    ]
    center = (np.array(kernels.frame_shape[::-1]) - 1) / 2
    return Displacement(shift, None, center).with_variation(points, np.array(moves))
