"""How the PSF changes over the field."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from dkomatch.core.types import FloatArray, Shape
from dkomatch.psf.epsf.stacks import Stack
from dkomatch.sources.detection import SMOOTHING
from dkomatch.sources.surfaces import effective_count, polynomial_terms, shape_vectors, smoother

# The σ, in cells, of the Gaussian that weighs the stars about a position.
_REACH = 0.5
# The reach grows until the stars within it are worth this many equal ones.
_LOCAL_STARS = 8
# A slope is fitted in full only where the stars spread over much more than √_RIDGE reaches.
_RIDGE = 0.02
_FALSE_ALARM = 1e-4


def cell_numbers(positions: FloatArray, shape: Shape, grid: tuple[int, int]) -> NDArray[np.intp]:
    """Return the cell of each position, counted along x first."""
    cells = ((positions + 0.5) * grid / shape[::-1]).astype(int).clip(0, np.subtract(grid, 1))
    return cells[:, 1] * grid[0] + cells[:, 0]


def local_shares(stack: Stack, grid: tuple[int, int], x: float, y: float) -> FloatArray:
    """
    Return each star's share in the ePSF at a position.

    A plane is fitted through the stars nearby. Their mean would be the PSF of the place where the
    bright ones happen to lie.
    """
    cells = (stack.positions - (x, y)) * grid / stack.frame_shape[::-1]
    distance2 = np.square(cells).sum(axis=1)
    total = effective_count(stack.weights)
    if total < _LOCAL_STARS / 2:
        return stack.weights
    reach = _REACH
    while True:
        weights = stack.weights * np.exp((distance2.min() - distance2) / (2 * reach**2))
        if effective_count(weights) >= min(_LOCAL_STARS, 0.8 * total):
            break
        reach *= 1.05
    terms = np.column_stack([np.ones(len(cells)), cells / reach])
    return smoother(terms, weights, _RIDGE)[0]


def field_variation(stack: Stack) -> float:
    """
    Return the typical mismatch between the local PSF and the mean one.

    It is zero unless a smooth trend explains the stars' shapes far better than chance would.
    """
    # Undo the dilution by the smoothing under which the shapes were measured.
    variance = np.sqrt(np.linalg.det(stack.covariance))
    shapes = shape_vectors(stack.covariances) * (1 + SMOOTHING**2 / variance)
    values = np.column_stack([shapes, stack.offsets / np.sqrt(2 * variance)])
    terms = polynomial_terms(stack.positions, stack.frame_shape, len(values))
    count, size = terms.shape
    if size == 1:
        return 0.0
    trend = terms @ smoother(terms, stack.weights, 1e-9) @ values
    explained = stack.weights @ (trend - stack.weights @ values) ** 2
    scatter = stack.weights @ (values - trend) ** 2 / (count - size) + 1e-12
    chance = special.fdtrc(size - 1, count - size, explained / (size - 1) / scatter)
    if chance.min() > _FALSE_ALARM:
        return 0.0
    return float(np.sqrt(np.sum(explained - (size - 1) * scatter).clip(0)))
