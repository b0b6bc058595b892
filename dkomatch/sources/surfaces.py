"""Polynomials over the field, and the shapes of sources as numbers that they can fit."""

import numpy as np

from dkomatch.core.types import FloatArray, Shape

# The stars that a plane, and a quadratic surface, need.
_STARS_FOR_ORDER = (6, 36)


def polynomial_terms(positions: FloatArray, shape: Shape, count: float) -> FloatArray:
    """Return, for each position, the terms of a polynomial that ``count`` stars can fix."""
    x, y = (2 * positions / shape[::-1] - 1).T
    terms = np.column_stack([np.ones_like(x), x, y, x * x, x * y, y * y])
    return terms[:, : (1, 3, 6)[sum(count >= needed for needed in _STARS_FOR_ORDER)]]


def smoother(terms: FloatArray, weights: FloatArray, ridge: float) -> FloatArray:
    """Return the matrix from values to coefficients; ``ridge`` holds back all but the constant."""
    weighted = terms.T * weights / weights.sum()
    return np.linalg.solve(weighted @ terms + penalty(terms.shape[1], ridge), weighted)


def penalty(size: int, ridge: float) -> FloatArray:
    """Return the ridge of a fit whose first term is a constant."""
    return ridge * np.diag(np.arange(size) > 0)


def effective_count(weights: FloatArray) -> float:
    """Return the number of equal weights that are worth as much as these."""
    return float(weights.sum() ** 2 / np.square(weights).sum())


def shape_vectors(covariances: FloatArray) -> FloatArray:
    """
    Return each covariance as the logarithm of its size, and two ellipticities.

    The distance between two such vectors is close to the mismatch of their two Gaussians.
    """
    variances, axes = np.linalg.eigh(covariances)
    log = axes * np.log(variances)[:, np.newaxis] @ axes.transpose(0, 2, 1)
    xx, yy, xy = log[:, 0, 0], log[:, 1, 1], log[:, 0, 1]
    return np.column_stack([xx + yy, xx - yy, 2 * xy]) / 4
