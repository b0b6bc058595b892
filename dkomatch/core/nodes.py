"""The planes of a cube at which kernels are fitted, and the interpolation between them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dkomatch.core.types import FloatArray

#: Up to this many planes are too few to show a trend, and are taken for separate images.
FEW_PLANES = 8
# Interpolating the kernels of PSFs that differ by a relative L2 norm d leaves a mismatch of about
# d² / 2 midway. These keep that, and the curvature of the PSFs, within half the default tolerance.
_MAX_STEP = 0.07
_MAX_CURVATURE = 0.002


class Nodes(NamedTuple):
    """The planes of a cube that have a kernel of their own."""

    #: The 0-based plane of each kernel, in ascending order.
    planes: tuple[int, ...]
    #: The number of planes in the cube.
    n_planes: int

    def interpolate(self, values: Any, plane: float) -> FloatArray:
        """Interpolate linearly in ``values``, one for each node; constant beyond the ends."""
        index, fraction = divmod(np.interp(plane, self.planes, range(len(self.planes))), 1)
        lower = values[int(index)]
        return lower + fraction * (values[int(index) + 1] - lower) if fraction else lower

    def shift(self, shifts: FloatArray) -> FloatArray:
        """
        Return the ``(dx, dy)`` by which the stars of a whole cube move, given that of each node.

        A few planes follow the first, as separate images do. More follow their white light.
        """
        span = self.planes[-1] - self.planes[0]
        if self.n_planes <= FEW_PLANES or not span:
            return shifts[0]
        return np.asarray(np.trapezoid(shifts, self.planes, axis=0) / span)


def choose_nodes(psfs: FloatArray, planes: NDArray[Any], noise: float = 0.0) -> list[int]:
    """
    Return the indices of the PSFs between which all others can be interpolated.

    Parameters
    ----------
    psfs : ndarray
        Of shape ``(n, ny, nx)``, each of unit sum.
    planes : ndarray
        The plane of each, in ascending order.
    noise : float
        The L2 norm of the noise of one PSF, which calls for no node.
    """
    vectors = psfs.reshape(len(psfs), -1)
    nodes, pending = {0, len(psfs) - 1}, [(0, len(psfs) - 1)]
    while pending:
        first, last = pending.pop()
        if last - first < 2:
            continue
        step, norm = vectors[last] - vectors[first], np.linalg.norm(vectors[first])
        fractions = (planes[first:last] - planes[first]) / (planes[last] - planes[first])
        residuals = vectors[first:last] - vectors[first] - np.outer(fractions, step)
        if (
            np.linalg.norm(step) > _MAX_STEP * norm + 2 * noise
            or np.linalg.norm(residuals, axis=1).max() > _MAX_CURVATURE * norm + 2 * noise
        ):
            nodes.add(middle := (first + last) // 2)
            pending += [(first, middle), (middle, last)]
    return sorted(nodes)


def nodes_in_cube(nodes: Nodes | None, count: int, n_planes: int, name: str) -> Nodes:
    """
    Return the planes of a cube that ``count`` PSFs or kernels are for.

    Without ``nodes``, a single one serves all ``n_planes``, and more have a plane each.
    """
    nodes = nodes or Nodes(tuple(range(count)), n_planes if count == 1 else count)
    if n_planes != nodes.n_planes:
        raise ValueError(
            f'{name} has {n_planes} planes, but the PSFs and their kernels are for '
            f'{nodes.n_planes}. Give a PSF for each plane, or a single one for all.'
        )
    return nodes
