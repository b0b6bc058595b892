"""Linear least squares over patches, for parameters that are polynomials in position."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dkomatch.core.types import BoolArray, FloatArray
from dkomatch.refinement.basis import TERMS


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

    def select(self, chosen: BoolArray) -> 'Equations':
        """Return the equations of some patches."""
        return Equations(self.matrices[chosen], self.terms[chosen])

    def chi2(self, parameters: FloatArray) -> FloatArray:
        """Return the χ² of each patch, for parameters of shape ``(patches, columns)``."""
        vectors = np.column_stack([parameters, -np.ones(len(parameters))])
        return (vectors[:, np.newaxis] @ self.matrices @ vectors[..., np.newaxis])[:, 0, 0]

    def solve(self, groups: np.ndarray, *, rounds: int = 10, largest: float = 0.3) -> Solution:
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
            How often the variances are updated.
        largest : float, optional
            The largest standard deviation of a prior.
        """
        fitted = groups >= 0
        labels = np.unique(groups[fitted], return_inverse=True)[1]
        normal, right = self._assemble(fitted)
        precision = np.where(labels == 0, 1, 100 / largest**2)
        for _ in range(rounds):
            covariance = np.linalg.inv(normal + np.diag(precision))
            values = covariance @ right
            determined = np.bincount(labels, 1 - precision * covariance.diagonal())
            update = determined / (np.bincount(labels, values**2) + 1e-30)
            precision = np.where(labels == 0, 1, update.clip(largest**-2, 1e9)[labels])
        covariance = np.linalg.inv(normal + np.diag(precision))
        solution = Solution(np.zeros(groups.shape), np.full(groups.shape, np.inf), covariance)
        solution.coefficients[fitted], solution.precision[fitted] = covariance @ right, precision
        return solution

    def reserved_parameters(
        self, solution: Solution, training: BoolArray | None = None, *, folds: int = 6
    ) -> FloatArray:
        """
        Return the parameters that a fit to the other patches predicts for each patch.

        Parameters
        ----------
        solution : Solution
            It sets which parameters are fitted, and their priors.
        training : ndarray of bool, optional
            The patches that may be fitted; by default all.
        folds : int, optional
            The number of parts that are reserved in turn.
        """
        fitted, fold = solution.fitted, np.arange(len(self.terms)) % folds
        training = np.ones(len(fold), bool) if training is None else training
        parts = [self.select(training & (fold == n))._assemble(fitted) for n in range(folds)]
        normal, right = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
        normal += np.diag(solution.precision[fitted])
        parameters = np.zeros((len(fold), fitted.shape[1]))
        for n, (own_normal, own_right) in enumerate(parts):
            coefficients = np.zeros(fitted.shape)
            coefficients[fitted] = np.linalg.solve(normal - own_normal, right - own_right)
            parameters[fold == n] = self.terms[fold == n] @ coefficients
        return parameters

    def dispersion(self, solution: Solution) -> float:
        """
        Return the scatter among the patches over that which their noise explains, at least 1.

        Errors that are correlated over a source, as those of the model or of resampled pixels
        are, would otherwise pass for signal. The factor is that of the sandwich estimator.
        """
        normal = self.matrices[:, :-1, :-1]
        parameters = self.terms @ solution.coefficients
        gradients = self.matrices[:, :-1, -1] - (normal @ parameters[..., np.newaxis])[..., 0]
        total = normal.sum(axis=0)
        inverse = np.linalg.inv(total + np.diag(solution.precision[0].clip(max=1e9)))
        factor = np.vdot(gradients @ inverse, gradients) / max(np.vdot(inverse, total), 1)
        return max(float(factor), 1.0)

    def _assemble(self, fitted: BoolArray) -> tuple[FloatArray, FloatArray]:
        """Return the normal matrix and the right-hand side for some of the coefficients."""
        columns = [np.flatnonzero(row) for row in fitted]
        edges = np.cumsum([0, *map(len, columns)])
        normal = np.empty((edges[-1], edges[-1]))
        degrees = TERMS.sum(axis=1)
        blocks = [np.flatnonzero(degrees == n) for n in np.unique(degrees[fitted.any(axis=1)])]
        # The terms of one degree have the same columns.
        for first in blocks:
            rows = slice(edges[first[0]], edges[first[-1] + 1])
            some = self.matrices[:, columns[first[0]]]
            for second in blocks[: degrees[first[0]] + 1]:
                across = slice(edges[second[0]], edges[second[-1] + 1])
                products = self.terms[:, first, np.newaxis] * self.terms[:, np.newaxis, second]
                block = np.tensordot(products, some[:, :, columns[second[0]]], (0, 0))
                normal[rows, across] = block.swapaxes(1, 2).reshape(normal[rows, across].shape)
                normal[across, rows] = normal[rows, across].T
        return normal, (self.terms.T @ self.matrices[:, :-1, -1])[fitted]
