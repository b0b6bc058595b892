"""The alternating direction method of multipliers, on the spectra of the kernels."""

from collections.abc import Callable

import numpy as np
from scipy import fft

from dkomatch.core.types import ComplexArray, FloatArray
from dkomatch.solvers.convex.objective import Objective
from dkomatch.solvers.convex.projection import Projection

# The power in a PSF's spectrum spans many decades, and a penalty parameter converges only the
# frequencies of about its own power. So a sweep climbs through several, and ends on the wings and
# the flux. These are the lowest of the first sweep, of the second, and so on: where the limit on
# negative weight binds hard, sweeps that stayed wide would circle the minimum forever.
_LOWEST_PENALTIES = (0.015, 0.04, 0.1, 0.25, 0.6, 1.5)
_HIGHEST_PENALTY = 12.0
# ADMM converges for values under 2, and fastest near that.
_OVER_RELAXATION = 1.8
# The L1 weight on negative values, against half the squared relative distance from the target.
_NEGATIVE_WEIGHT_COST = 0.005


class Admm:
    """Kernels on their way to a minimum, from a guess or from where a similar fit ended."""

    def __init__(
        self, objective: Objective, max_negative_weight: float, start: 'Admm | None' = None
    ) -> None:
        self.objective = objective
        self._projection = Projection(len(objective.psfs), max_negative_weight)
        self._power = np.abs(objective.psfs) ** 2
        norms = np.linalg.norm(objective.grid.vectors(objective.psfs), axis=1)
        self._total_power = norms[:, np.newaxis, np.newaxis] ** 2
        self._conjugate = objective.psfs.conj()
        #: The spectra of the latest kernels.
        self.spectra: ComplexArray = objective.grid.forward(objective.guess)
        # The multipliers scale with the regularization, and are kept divided by it.
        self.multipliers: ComplexArray = np.zeros_like(self.spectra)
        self.lift: ComplexArray = np.zeros_like(objective.target)
        self._penalty_scale = 1.0
        self._sweeps, self._is_warm = 0, start is not None
        if start is not None:
            self.spectra, self.multipliers = start.spectra, start.multipliers
            self.lift = start.lift

    def sweep(self, regularization: float) -> FloatArray:
        """Go once through the penalties, with ``regularization`` as λ, and return the kernels."""
        objective, grid = self.objective, self.objective.grid
        ridge = regularization * objective.extent_cost + objective.noise_cost
        guess = objective.guess.reshape(ridge.shape)
        l1_weight = regularization * _NEGATIVE_WEIGHT_COST / objective.area
        levels, steps = self._schedule()
        # The best penalty goes with the root of λ, until the limit on negative weight takes over.
        if not self._projection.is_at_limit:
            self._penalty_scale = regularization**0.5
        for level in levels:
            penalty = level * self._penalty_scale * self._total_power
            quadratic_step = self._quadratic_step(regularization, penalty)
            shrink = penalty[:, 0] / (penalty[:, 0] + ridge)
            bias, l1_weights = ridge * guess / penalty[:, 0], l1_weight / penalty[:, 0]
            spectra, duals = self.spectra, self.multipliers * (regularization / penalty)
            for _ in range(steps):
                duals += spectra + _OVER_RELAXATION * (quadratic_step(spectra - duals) - spectra)
                rows = grid.to_kernels(duals).reshape(guess.shape) + bias
                kernels = self._projection(rows, shrink, l1_weights).reshape(-1, *grid.kernel_shape)
                spectra = grid.forward(kernels)
                duals -= spectra
            self.spectra, self.multipliers = spectra, duals * (penalty / regularization)
        return kernels

    def lift_lobes(self, deepest: float) -> bool:
        """If matched stars have lobes below ``-deepest`` of the peak, aim higher there."""
        objective = self.objective
        star = fft.irfft2((objective.psfs * self.spectra).mean(axis=0), objective.grid.shape)
        if star.min() >= -deepest * star.max():
            return False
        # The target is only a weak guide, so it must rise by several times the lobe's depth.
        self.lift = self.lift - 3 * fft.rfft2(star.clip(max=0))
        return True

    def _schedule(self) -> tuple[list[float], int]:
        """Return the penalties of the next sweep, and the number of steps at each."""
        lowest = _LOWEST_PENALTIES[min(self._sweeps + self._is_warm, len(_LOWEST_PENALTIES) - 1)]
        steps = 2 if self._is_warm and not self._sweeps else 4
        self._sweeps += 1
        return np.geomspace(lowest, _HIGHEST_PENALTY, 4).tolist(), steps

    def _quadratic_step(
        self, regularization: float, penalty: FloatArray
    ) -> Callable[[ComplexArray], ComplexArray]:
        """Return the map from spectra to those near them that fit best, frequency by frequency."""
        objective, power = self.objective, self._power
        if objective.has_fixed_target:
            inverse = 1 / (objective.weight * power + penalty)
            bias = (objective.weight * inverse) * self._conjugate * objective.target
            keep = penalty * inverse
            return lambda near: bias + keep * near

        # The mean of the matched PSFs couples the kernels by a term of rank one.
        # Two matched PSFs lie twice as far from each other as from their mean.
        weight = 4 * objective.weight
        inverse = 1 / ((weight + regularization) * power + penalty)
        bias = (regularization * inverse) * self._conjugate * (objective.target + self.lift)
        keep = penalty * inverse
        denominator = ((regularization * power + penalty) * inverse).sum(axis=0)
        coupling = (weight * inverse / denominator) * self._conjugate

        def step(near: ComplexArray) -> ComplexArray:
            spectra: ComplexArray = bias + keep * near
            spectra += coupling * (objective.psfs * spectra).sum(axis=0)
            return spectra

        return step
