"""The alternating direction method of multipliers, on the spectra of the kernels."""

from collections.abc import Callable

import numpy as np
from scipy import fft

from dkomatch.core.types import ComplexArray, FloatArray
from dkomatch.solvers.convex.objective import Objective
from dkomatch.solvers.convex.projection import Projection

# The power in a PSF's spectrum spans many decades, and a penalty settles only the frequencies of
# about its own power. So a sweep climbs through several, and ends on the wings and the flux.
# These are the number of penalties and of steps at each; a first sweep from a like fit is shorter.
_SWEEP = (4, 4)
_WARM_SWEEP = (4, 2)
_HIGHEST_PENALTY = 12.0
# The lowest penalty of the first sweep, of the second, and so on. Where the budget binds hard,
# sweeps that stayed wide would circle the minimum for ever.
_LOWEST_PENALTIES = (0.015, 0.04, 0.1, 0.25, 0.6, 1.5)
_OVER_RELAXATION = 1.8
# The cost of negative weight, against half the squared relative distance from the target.
_NEGATIVE_WEIGHT_COST = 0.005
# The target is raised by this many times the depth of a dark lobe.
_LIFT = 3.0
# Two matched PSFs lie twice as far from each other as from their mean.
_PAIR_WEIGHT = 4


class Admm:
    """Kernels on their way to a minimum, from a guess or from where a like fit ended."""

    def __init__(self, objective: Objective, budget: float, start: 'Admm | None' = None) -> None:
        self.objective = objective
        self._projection = Projection(len(objective.psfs), budget)
        self._power = np.abs(objective.psfs) ** 2
        norms = np.linalg.norm(objective.grid.vectors(objective.psfs), axis=1)
        self._total_power = norms[:, np.newaxis, np.newaxis] ** 2
        self._conjugate = objective.psfs.conj()
        #: The spectra of the latest kernels.
        self.spectra: ComplexArray = objective.grid.forward(objective.guess)
        # The multipliers go with the restraint, and are kept divided by it.
        self._multipliers: ComplexArray = np.zeros_like(self.spectra)
        self._lift: ComplexArray = np.zeros_like(objective.target)
        self._sweeps, self._is_warm = 0, start is not None
        if start is not None:
            self.spectra, self._multipliers = start.spectra, start._multipliers
            self._lift = start._lift

    def sweep(self, restraint: float) -> FloatArray:
        """Go once through the penalties, with ``restraint`` as λ, and return the kernels."""
        objective, grid = self.objective, self.objective.grid
        ridge = restraint * objective.outskirt_cost + objective.noise_cost
        guess = objective.guess.reshape(ridge.shape)
        price = restraint * _NEGATIVE_WEIGHT_COST / objective.area
        levels, steps = self._schedule()
        for level in levels:
            penalty = level * restraint**0.5 * self._total_power
            improve = self._quadratic_step(restraint, penalty)
            shrink = penalty[:, 0] / (penalty[:, 0] + ridge)
            pull, prices = ridge * guess / penalty[:, 0], price / penalty[:, 0]
            spectra, duals = self.spectra, self._multipliers * (restraint / penalty)
            for _ in range(steps):
                duals += spectra + _OVER_RELAXATION * (improve(spectra - duals) - spectra)
                rows = grid.to_kernels(duals).reshape(guess.shape) + pull
                kernels = self._projection(rows, shrink, prices).reshape(-1, *grid.kernel_shape)
                spectra = grid.forward(kernels)
                duals -= spectra
            self.spectra, self._multipliers = spectra, duals * (penalty / restraint)
        return kernels

    def lift_lobes(self, deepest: float) -> bool:
        """If matched stars have lobes below ``-deepest`` of the peak, aim higher there."""
        objective = self.objective
        star = fft.irfft2((objective.psfs * self.spectra).mean(axis=0), objective.grid.shape)
        if star.min() >= -deepest * star.max():
            return False
        self._lift = self._lift - _LIFT * fft.rfft2(star.clip(max=0))
        return True

    def _schedule(self) -> tuple[list[float], int]:
        """Return the penalties of the next sweep, and the number of steps at each."""
        lowest = _LOWEST_PENALTIES[min(self._sweeps + self._is_warm, len(_LOWEST_PENALTIES) - 1)]
        count, steps = _WARM_SWEEP if self._is_warm and not self._sweeps else _SWEEP
        self._sweeps += 1
        return np.geomspace(lowest, _HIGHEST_PENALTY, count).tolist(), steps

    def _quadratic_step(
        self, restraint: float, penalty: FloatArray
    ) -> Callable[[ComplexArray], ComplexArray]:
        """Return the map from spectra to those near them that fit best, frequency by frequency."""
        objective, power = self.objective, self._power
        if objective.has_fixed_target:
            inverse = 1 / (objective.weight * power + penalty)
            pull = (objective.weight * inverse) * self._conjugate * objective.target
            keep = penalty * inverse
            return lambda near: pull + keep * near

        # The mean of the matched PSFs couples the kernels by a term of rank one.
        weight = _PAIR_WEIGHT * objective.weight
        inverse = 1 / ((weight + restraint) * power + penalty)
        pull = (restraint * inverse) * self._conjugate * (objective.target + self._lift)
        keep = penalty * inverse
        slack = ((restraint * power + penalty) * inverse).sum(axis=0)
        coupling = (weight * inverse / slack) * self._conjugate

        def step(near: ComplexArray) -> ComplexArray:
            apart: ComplexArray = pull + keep * near
            apart += coupling * (objective.psfs * apart).sum(axis=0)
            return apart

        return step
