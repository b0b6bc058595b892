"""Low-order polynomials over the frame, fitted robustly: the form of the flux scale and the sky."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from dkomatch.core.moments import SIGMA_PER_MAD
from dkomatch.core.types import BoolArray, FloatArray, Shape
from dkomatch.image.box import Box
from dkomatch.subtraction.statistics import SIGNIFICANCE, is_significant

#: The highest total order. A cubic follows clouds and flat fields, but no single source.
MAX_ORDER = 3
# With fewer points for each coefficient, outliers cannot be told from curvature.
_POINTS_PER_TERM = 4


@dataclass(frozen=True, eq=False)
class Surface:
    """A Legendre series in x and y, which stays constant beyond the region that it is fitted in."""

    #: Indexed by the order in y, and that in x.
    coefficients: FloatArray
    #: The ``(x, y)`` of the lower and of the upper corner of that region.
    bounds: FloatArray

    @classmethod
    def constant(cls, value: float) -> 'Surface':
        """Return the same value everywhere."""
        return cls(np.full((1, 1), float(value)), np.array([[0.0, 0.0], [1.0, 1.0]]))

    @classmethod
    def through(cls, function: Callable[[Any, Any], Any], shape: Shape) -> 'Surface':
        """Interpolate a smooth ``function(x, y)`` over a frame of shape ``(ny, nx)``."""
        nodes = np.polynomial.chebyshev.chebpts1(2 * MAX_ORDER)
        x, y = ((nodes + 1) / 2 * side for side in shape[::-1])
        inverse = np.linalg.inv(legendre.legvander(nodes, len(nodes) - 1))
        values = function(*np.meshgrid(x, y))
        return cls(inverse @ values @ inverse.T, np.array([[0, 0], shape[::-1]], float))

    @property
    def order(self) -> int:
        """0 for a level, 1 for a plane, and so on."""
        return len(self.coefficients) - 1

    def at(self, x: Any, y: Any) -> Any:
        """Return the values at 0-based positions."""
        return np.sum(self.basis(y, 1) @ self.coefficients * self.basis(x, 0), axis=-1)

    def on(self, box: Box, dtype: Any = float) -> Any:
        """Return the values at the pixels of a region, or one number for a level."""
        if not self.order:
            return self.coefficients.item()
        y, x = (np.arange(side.start, side.stop) for side in box)
        rows = self.basis(y, 1) @ self.coefficients
        return rows.astype(dtype) @ self.basis(x, 0).T.astype(dtype)

    def basis(self, positions: Any, axis: int) -> FloatArray:
        """Return the polynomials at positions along x (``axis`` 0) or y (1), on a last axis."""
        low, high = self.bounds[:, axis]
        scaled = np.clip(2 * (np.asarray(positions) - low) / (high - low) - 1, -1, 1)
        return legendre.legvander(scaled, self.order).reshape(*np.shape(positions), -1)


class SurfaceFit(NamedTuple):
    """A surface, and how well it describes the points."""

    surface: Surface
    residuals: FloatArray
    #: The points that are no outliers.
    kept: BoolArray
    #: The standard deviation of the points beyond their errors.
    scatter: float
    #: The standard error of the surface in the middle of its region.
    error: float
    #: Whether the terms of the highest order differ from zero.
    is_needed: bool


def fit_surfaces(
    positions: FloatArray, values: FloatArray, errors: FloatArray, max_order: int = MAX_ORDER
) -> list[SurfaceFit]:
    """
    Fit a level, a plane and so on, as far as there are points for it.

    Each point is weighted by ``1 / (error² + scatter²)``, as in a random-effects model, with the
    scatter that makes the median residual that of a normal distribution.

    Parameters
    ----------
    positions : ndarray
        The 0-based ``(x, y)`` of each point, of shape ``(n, 2)``.
    values, errors : ndarray
        The value of each, and its standard error, which is above zero.
    max_order : int
        The highest total order to try.
    """
    low, high = positions.min(axis=0), positions.max(axis=0)
    # A sample of a frame stops short of its edges.
    margin = 0.2 * (high - low) + 1
    bounds = np.array([low - margin, high + margin])
    fits = []
    residuals: FloatArray = values - np.median(values)
    for order in range(max_order + 1):
        if order and len(values) < _POINTS_PER_TERM * (order + 1) * (order + 2) // 2:
            break
        blank = Surface(np.zeros((order + 1,) * 2), bounds)
        fits.append(_fit(blank, positions, values, errors, residuals))
        residuals = fits[-1].residuals
    return fits


def _fit(
    blank: Surface,
    positions: FloatArray,
    values: FloatArray,
    errors: FloatArray,
    residuals: FloatArray,
) -> SurfaceFit:
    """Fit by iteratively reweighted least squares, from the residuals of a simpler surface."""
    degree = np.add.outer(*[np.arange(blank.order + 1)] * 2)
    used = degree <= blank.order

    def terms_at(points: FloatArray) -> FloatArray:
        along_x, along_y = (blank.basis(points[:, axis], axis) for axis in (0, 1))
        return (along_y[:, :, np.newaxis] * along_x[:, np.newaxis])[:, used]

    terms = terms_at(positions)
    shrinkage = np.sqrt(max(len(values) - terms.shape[1], 1) / len(values))
    for _ in range(8):
        scatter = excess_scatter(residuals / shrinkage, errors)
        total = np.hypot(errors, scatter)
        # Tukey's biweight, which ignores an outlier and is 96% efficient without any.
        weights = (1 - (residuals / (SIGNIFICANCE * total)) ** 2).clip(0) ** 2
        weighted = terms.T * (weights / total**2)
        covariance = np.linalg.pinv(weighted @ terms, hermitian=True)
        solution = covariance @ weighted @ values
        residuals = values - terms @ solution
    coefficients = np.zeros(used.shape)
    coefficients[used] = solution
    top = degree[used] == blank.order
    chi2 = solution[top] @ np.linalg.pinv(covariance[np.ix_(top, top)]) @ solution[top]
    (middle,) = terms_at(blank.bounds.mean(axis=0, keepdims=True))
    return SurfaceFit(
        replace(blank, coefficients=coefficients),
        residuals,
        weights > 0,
        scatter,
        float(np.sqrt(middle @ covariance @ middle)),
        not blank.order or is_significant(chi2, int(top.sum())),
    )


def excess_scatter(residuals: FloatArray, errors: FloatArray) -> float:
    """Return the τ for which ``residuals / √(errors² + τ²)`` has the median size of unit noise."""
    # Each point passes that size at one τ², so half of them have passed it at the median.
    return float(np.sqrt(np.median((SIGMA_PER_MAD * residuals) ** 2 - errors**2).clip(0)))
