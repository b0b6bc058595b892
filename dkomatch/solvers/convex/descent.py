"""A convex fit at falling regularization, until it meets the tolerance or gains no more."""

from typing import NamedTuple

import numpy as np

from dkomatch.core.stamps import identity
from dkomatch.core.types import BoolArray, FloatArray
from dkomatch.solvers.convex.admm import Admm
from dkomatch.solvers.convex.criterion import Criterion
from dkomatch.solvers.convex.objective import Objective
from dkomatch.solvers.convex.projection import enforce_constraints
from dkomatch.solvers.convex.spectra import MAX_UNDERSHOOT
from dkomatch.solvers.weights import MISMATCH_WEIGHT

_MAX_SWEEPS = 30
# The rate of convergence is the fraction of the mismatch that a sweep leaves. Above the first of
# these the regularization is lowered; if that leaves more than the second, nothing will help.
_SLOW_RATE, _STALLED_RATE = 0.7, 0.97


class Strategy(NamedTuple):
    """Which PSFs get a kernel, and with how much negative weight."""

    objective: Objective
    free: BoolArray
    max_negative_weight: float
    #: Whether another strategy follows, so that this one can be given up early.
    has_fallback: bool


class ConvexFit(NamedTuple):
    """Kernels, and what they give on the denoised PSFs."""

    #: Of shape ``(n, height, width)``.
    kernels: FloatArray
    mismatch: float
    broadening: float
    #: Whether they meet the tolerance, as far as the noise of the PSFs lets one tell.
    converged: bool
    has_lobes: bool = False


class Descent:
    """Sweeps of one strategy, from a guess or from where the fit of similar PSFs ended."""

    def __init__(self, strategy: Strategy, criterion: Criterion, start: 'Descent | None') -> None:
        self._strategy, self._criterion = strategy, criterion
        self._has_fixed_target = strategy.objective.has_fixed_target
        self.admm: Admm = Admm(
            strategy.objective, strategy.max_negative_weight, None if start is None else start.admm
        )
        self._is_warm = start is not None
        #: The λ of `~dkomatch.ConvexMatcher`'s equations.
        self.regularization: float = float(np.clip(2 * criterion.tolerance, 0.01, 1))
        if start is not None:
            # Go back a step, so that one hard fit does not bind all that follow.
            self.regularization = min(self.regularization, 2 * start.regularization)
        self._was_lowered, self._sweeps, self._lifts = False, 0, 0

    def run(self) -> ConvexFit:
        """Return the kernels that meet the tolerance, or else the best that were seen."""
        best = last = self._sweep()
        if best.converged:
            goes_on = best.has_lobes or self._refines(best, rate=0)
        else:
            goes_on = self._recovers(best.mismatch, _SLOW_RATE if self._is_warm else 0)
        while goes_on and self._sweeps <= _MAX_SWEEPS:
            fit = self._sweep()
            goes_on = self._goes_on(fit, last, best)
            best, last = min(best, fit, key=self._rank), fit
        return best

    def _goes_on(self, fit: ConvexFit, last: ConvexFit, best: ConvexFit) -> bool:
        """Tell whether another sweep is worth its time."""
        rate = fit.mismatch / (last.mismatch or 1)
        is_done = best.converged and not best.has_lobes
        if not fit.converged:
            return not is_done and self._recovers(fit.mismatch, rate)
        if self._has_fixed_target:
            return self._refines(fit, rate)
        gain = (best if is_done else last).broadening - fit.broadening
        return fit.has_lobes or rate < _SLOW_RATE or (gain if is_done else abs(gain)) > 0.001

    def _sweep(self) -> ConvexFit:
        strategy, criterion = self._strategy, self._criterion
        fitted = self.admm.sweep(self.regularization)
        kernels = np.array([identity(fitted.shape[1:])] * criterion.count)
        kernels[strategy.free[: criterion.count]] = [
            enforce_constraints(kernel, strategy.max_negative_weight) for kernel in fitted
        ]
        mismatch, broadening = strategy.objective.measure(self.admm.spectra)
        # One sweep from a guess is too rough to keep, even if it matches.
        converged = (self._is_warm or self._sweeps > 0) and criterion.accepts(
            kernels, mismatch, strict=strategy.has_fallback
        )
        may_lift = not self._has_fixed_target and self._lifts < _MAX_SWEEPS / 5
        has_lobes = may_lift and self.admm.lift_lobes(criterion.undershoot + MAX_UNDERSHOOT)
        self._lifts += has_lobes
        self._sweeps += 1
        return ConvexFit(kernels, mismatch, broadening, converged, has_lobes)

    def _rank(self, fit: ConvexFit) -> tuple[bool, bool, float]:
        """Sort the best fit first."""
        width = 0 if self._has_fixed_target else fit.broadening
        return not fit.converged, fit.has_lobes, width + MISMATCH_WEIGHT * fit.mismatch

    def _refines(self, fit: ConvexFit, rate: float) -> bool:
        """Within the tolerance, go on towards the goal while that is quick and costs no width."""
        goal = self._criterion.goal
        is_slow = self._was_lowered and rate > _SLOW_RATE
        if not self._has_fixed_target or fit.mismatch <= goal or is_slow:
            return False
        self._lower(goal / fit.mismatch)
        return True

    def _recovers(self, mismatch: float, rate: float) -> bool:
        """After a miss, lower the regularization if it is time, and tell whether to go on."""
        has_fallback, allowed = self._strategy.has_fallback, self._criterion.allowed
        # No sweep is likely to gain more than this.
        best_rate = 1 / 3
        if has_fallback and mismatch * max(rate, best_rate) > allowed:
            return False
        # The last strategy gets a few sweeps in any case, since some of its kernels may succeed.
        if self._was_lowered and rate > _STALLED_RATE and (has_fallback or self._sweeps >= 4):
            return False
        self._was_lowered = False
        # With a fixed target a lower regularization costs no resolution, so do not wait for it.
        if rate > _SLOW_RATE or (
            self._has_fixed_target and best_rate * mismatch < allowed < mismatch
        ):
            self._lower(allowed / max(mismatch, allowed))
        return self.regularization > 1e-8

    def _lower(self, fraction: float) -> None:
        """Lower the regularization, whose root the mismatch follows, for a fraction of it."""
        self.regularization *= float(np.clip(fraction**2, 0.1, 0.5))
        self._was_lowered = True
