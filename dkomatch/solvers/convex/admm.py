"""The alternating direction method of multipliers, on the spectra of the kernels."""

from collections.abc import Callable

import numpy as np

from dkomatch.core.types import ComplexArray, FloatArray
from dkomatch.solvers.convex.objective import Objective
from dkomatch.solvers.convex.projection import Projection

# The power in a PSF's spectrum spans many decades, and a penalty settles only the frequencies of
# about its own power. So a sweep goes through several, and ends on the wings and the flux.
_PENALTIES = (0.015, 0.15, 1.5, 15.0)
_STEPS_A_PENALTY = 4
_OVER_RELAXATION = 1.8
# The cost of negative weight, against the squared relative distance from the target.
_NEGATIVE_WEIGHT_COST = 0.005
# Two matched PSFs lie twice as far from each other as from their mean.
_PAIR_WEIGHT = 4


class Admm:
    """Kernels on their way to the minimum of an objective, starting from identities."""

    def __init__(self, objective: Objective, budget: float) -> None:
        self.objective = objective
        self._projection = Projection(len(objective.psfs), budget)
        self._power = np.abs(objective.psfs) ** 2
        self._conjugate = objective.psfs.conj()
        #: The spectra of the latest kernels.
        self.spectra = np.array([objective.grid.identity] * len(objective.psfs))
        self._multipliers = np.zeros_like(self.spectra)

    def sweep(self, restraint: float, steps: int = _STEPS_A_PENALTY) -> FloatArray:
        """Go once through the penalties, with ``restraint`` as λ, and return the kernels."""
        objective, grid = self.objective, self.objective.grid
        ridge = restraint * objective.outskirt_cost + objective.noise_cost
        price = restraint * _NEGATIVE_WEIGHT_COST / objective.area
        for level in _PENALTIES:
            penalty = level * restraint**0.5 / objective.area
            improve = self._quadratic_step(restraint, penalty)
            shrink = penalty / (penalty + ridge)
            spectra, duals = self.spectra, self._multipliers * (1 / penalty)
            for _ in range(steps):
                duals += spectra + _OVER_RELAXATION * (improve(spectra - duals) - spectra)
                rows = grid.to_kernels(duals).reshape(len(duals), -1)
                kernels = self._projection(rows, shrink, price / penalty)
                kernels = kernels.reshape(-1, *grid.kernel_shape)
                spectra = grid.forward(kernels)
                duals -= spectra
            self.spectra, self._multipliers = spectra, duals * penalty
        return kernels

    def _quadratic_step(
        self, restraint: float, penalty: float
    ) -> Callable[[ComplexArray], ComplexArray]:
        """Return the map from spectra to those near them that fit best, frequency by frequency."""
        objective, power = self.objective, self._power
        if len(objective.fixed):
            inverse = 1 / (objective.weight * power + penalty)
            pull = (objective.weight * inverse) * self._conjugate * objective.target
            keep = penalty * inverse
            return lambda near: pull + keep * near

        # The mean of the matched PSFs couples the kernels by a term of rank one.
        weight = _PAIR_WEIGHT * objective.weight
        inverse = 1 / ((weight + restraint) * power + penalty)
        pull = (restraint * inverse) * self._conjugate * objective.target
        keep = penalty * inverse
        slack = ((restraint * power + penalty) * inverse).sum(axis=0)
        coupling = (weight * inverse / slack) * self._conjugate

        def step(near: ComplexArray) -> ComplexArray:
            apart: ComplexArray = pull + keep * near
            apart += coupling * (objective.psfs * apart).sum(axis=0)
            return apart

        return step
