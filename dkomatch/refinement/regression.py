"""Linear least squares over patches, for parameters that are polynomials in position."""

import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from dkomatch.core.types import BoolArray, FloatArray
from dkomatch.refinement.basis import TERMS

#: The number of cross-validation folds.
_FOLDS = 6


class Solution(NamedTuple):
    """The posterior of the parameters."""

    #: Of shape ``(terms, columns)``, and zero where a parameter is not fitted.
    coefficients: FloatArray
    #: Of that shape: the inverse variance of each one's prior, and infinite if it is not fitted.
    precision: FloatArray
    #: Of the fitted parameters, in the order of ``coefficients[fitted]``.
    covariance: FloatArray

    @property
    def fitted(self) -> BoolArray:
        """Which of the coefficients were fitted."""
        return np.isfinite(self.precision)


@dataclass(frozen=True, eq=False)
class Equations:
    """The ``χ² = (θ, -1)ᵀ M (θ, -1)`` of each patch, for the parameters ``θ`` at its position."""

    #: ``M``, of shape ``(patches, columns + 1, columns + 1)``.
    matrices: FloatArray
    #: The polynomials at each patch, of shape ``(patches, terms)``.
    terms: FloatArray
    #: Further equations, which belong to no one patch.
    shared: 'Equations | None' = None
    _assembled: dict[bytes, tuple[FloatArray, FloatArray]] = field(default_factory=dict, init=False)

    def only(self, chosen: BoolArray) -> 'Equations':
        """Return the equations with no weight on the other patches, and without the shared ones."""
        return Equations(self.matrices * chosen[:, np.newaxis, np.newaxis], self.terms)

    def chi2(self, parameters: FloatArray) -> FloatArray:
        """Return the χ² of each patch, for parameters of shape ``(patches, columns)``."""
        vectors = np.column_stack([parameters, -np.ones(len(parameters))])
        return (vectors[:, np.newaxis] @ self.matrices @ vectors[..., np.newaxis])[:, 0, 0]

    def solve(self, groups: np.ndarray, *, rounds: int = 8, largest: float = 0.03) -> Solution:
        """
        Fit the parameters, with a normal prior whose variance the data choose for each group.

        A group that the data do not call for shrinks to zero (automatic relevance determination;
        MacKay 1992, Neural Computation 4, 415).

        Parameters
        ----------
        groups : ndarray of int
            Of shape ``(terms, columns)``. Group 0 has a fixed prior of unit variance, and a
            parameter of group -1 is left at zero.
        rounds : int, optional
            The number of fits, between which the variances are updated.
        largest : float, optional
            The largest standard deviation of a prior.
        """
        fitted = groups >= 0
        labels = np.unique(groups[fitted], return_inverse=True)[1]
        normal, right = self._total(fitted)
        update = np.full(labels.max() + 1, largest**-2)
        for _ in range(rounds):
            precision = np.where(labels == 0, 1, update.clip(largest**-2, 1e9)[labels])
            root = _inverse_root(normal, precision)
            values = root.T @ (root @ right)
            determined = 1 - precision * np.einsum('ij,ij->j', root, root)
            update = np.bincount(labels, determined) / (np.bincount(labels, values**2) + 1e-30)
        solution = Solution(np.zeros(groups.shape), np.full(groups.shape, np.inf), root.T @ root)
        solution.coefficients[fitted], solution.precision[fitted] = values, precision
        return solution

    def reserved_parameters(self, solution: Solution) -> FloatArray:
        """Return the parameters at each patch from a fit without it, under a solution's priors."""
        fitted, fold = solution.fitted, np.arange(len(self.terms)) % _FOLDS
        normal, right = self._total(fitted)
        parameters = np.zeros((len(fold), fitted.shape[1]))
        for n, (own_normal, own_right) in enumerate(zip(*self.by_fold(fitted), strict=True)):
            root = _inverse_root(normal - own_normal, solution.precision[fitted])
            coefficients = np.zeros(fitted.shape)
            coefficients[fitted] = root.T @ (root @ (right - own_right))
            parameters[fold == n] = self.terms[fold == n] @ coefficients
        return parameters

    def dispersion(self, parameters: FloatArray, *, prior: float = 0.02) -> float:
        """
        Return the scatter among the patches over that which their noise explains, at least 1.

        Errors that are correlated over a source, as those of the model or of resampled pixels
        are, would otherwise pass for signal. The factor is that of the sandwich estimator.

        Parameters
        ----------
        parameters : ndarray
            The present ones of each patch. What all patches ask of them alike is no scatter.
        prior : float, optional
            The size of a parameter, which tells the directions that the data determine.
        """
        normal = self.matrices[:, :-1, :-1]
        gradients = self.matrices[:, :-1, -1] - (normal @ parameters[..., np.newaxis])[..., 0]
        total = normal.sum(axis=0)
        inverse = np.linalg.inv(total + np.eye(len(total)) / prior**2)
        gradients -= normal @ (inverse @ gradients.sum(axis=0))
        factor = np.vdot(gradients @ inverse, gradients) / max(np.vdot(inverse, total), 1)
        return max(float(factor), 1.0)

    def _total(self, fitted: BoolArray) -> tuple[FloatArray, FloatArray]:
        """Return the normal matrix and the right-hand side for some of the coefficients."""
        parts = [one.by_fold(fitted) for one in (self, self.shared) if one is not None]
        normal, right = (np.concatenate(part).sum(axis=0) for part in zip(*parts, strict=True))
        return normal, right

    def by_fold(self, fitted: BoolArray) -> tuple[FloatArray, FloatArray]:
        """Return the normal matrix and the right-hand side of each cross-validation fold."""
        if fitted.tobytes() in self._assembled:
            return self._assembled[fitted.tobytes()]
        rows = np.arange(-(-len(self.terms) // _FOLDS) * _FOLDS).reshape(-1, _FOLDS).T
        terms = self.terms.take(rows, 0, mode='clip') * (rows < len(self.terms))[..., np.newaxis]
        rows, edges = rows.clip(max=len(self.terms) - 1), np.r_[0, fitted.sum(axis=1).cumsum()]
        degrees = TERMS.sum(axis=1)
        # The terms of one degree have the same columns.
        blocks = [np.flatnonzero(degrees == n) for n in np.unique(degrees[fitted.any(axis=1)])]
        normal = np.empty((_FOLDS, edges[-1], edges[-1]))
        for first, second in itertools.combinations_with_replacement(blocks, 2):
            down, across = (slice(edges[one[0]], edges[one[-1] + 1]) for one in (first, second))
            some = self.matrices[:, np.flatnonzero(fitted[first[0]])]
            some = some.take(np.flatnonzero(fitted[second[0]]), axis=2)[rows]
            products = terms[..., first, np.newaxis] * terms[..., np.newaxis, second]
            block = products.reshape(*rows.shape, -1).swapaxes(1, 2) @ some.reshape(*rows.shape, -1)
            block = block.reshape(_FOLDS, len(first), len(second), *some.shape[2:]).swapaxes(2, 3)
            normal[:, down, across] = block.reshape(normal[:, down, across].shape)
            normal[:, across, down] = normal[:, down, across].swapaxes(1, 2)
        right = (terms.swapaxes(1, 2) @ self.matrices[rows, :-1, -1])[:, fitted]
        self._assembled[fitted.tobytes()] = normal, right
        return normal, right


def _inverse_root(normal: FloatArray, precision: FloatArray) -> FloatArray:
    """Return ``R`` such that ``RᵀR`` is the inverse of the normal matrix with its prior."""
    # The products were summed in single precision, so they may be a little short of definite.
    for ridge in (0, 1e-7, 1e-4):
        damped = normal + np.diag(precision + ridge * np.abs(normal.diagonal()).max())
        factor, failed = lapack.dpotrf(damped.T, lower=True, overwrite_a=True)
        if not failed:
            return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    raise np.linalg.LinAlgError('The normal equations of the pixel fit are not positive definite.')
