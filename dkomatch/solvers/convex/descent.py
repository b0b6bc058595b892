"""One way to match PSFs, followed until it meets the tolerance or gains no more."""

from typing import NamedTuple

import numpy as np

from dkomatch.core.stamps import identity
from dkomatch.core.types import BoolArray, FloatArray
from dkomatch.solvers.convex.admm import Admm
from dkomatch.solvers.convex.judge import Judge
from dkomatch.solvers.convex.objective import Objective
from dkomatch.solvers.convex.projection import polish

# The restraint λ starts at this many times the tolerance, within these bounds.
_RESTRAINT_PER_TOLERANCE = 2.0
_FIRST_RESTRAINT = (0.01, 1.0)
# It falls by the square of the share that the mismatch must fall to, within these bounds.
_RESTRAINT_STEP = (0.1, 0.5)
_LEAST_RESTRAINT = 1e-8
# A last attempt that fails still gets so many sweeps, since some of its kernels may succeed.
_FEWEST_SWEEPS = 4
_MOST_SWEEPS = 30
# So many sweeps may go into filling dark lobes.
_MOST_LIFTS = 6
# Dark lobes may be deeper than the PSFs' own by this share of the peak.
_DEEPEST_LOBE = 0.002
# The pace is the share of the mismatch that a sweep leaves. Above the first of these it is time
# to lower the restraint; if that leaves more than the second, nothing will help.
_SLOW_PACE = 0.7
_STALLED_PACE = 0.97
# A fit that meets the tolerance goes on while it is quick, or gains more than this in broadening.
_SETTLED = 0.001
# A shortcut is dropped if it misses by this factor, or would miss after one more sweep.
_HOPELESS = 3.0
# Of two fits that both meet the tolerance, or both miss it, the better has the least broadening
# plus this many mismatches.
_MISMATCH_COST = 8.0


class ConvexFit(NamedTuple):
    """Kernels, and whether they are good enough."""

    #: Of shape ``(n, height, width)``.
    kernels: FloatArray
    #: Whether they meet the tolerance, as far as the noise of the PSFs lets one tell.
    met: bool


class Attempt(NamedTuple):
    """Which PSFs get a kernel, and with how much negative weight."""

    objective: Objective
    free: BoolArray
    budget: float
    #: A shortcut is given up early, since another attempt follows.
    is_shortcut: bool


class _Trial(NamedTuple):
    """The result of one sweep."""

    kernels: FloatArray
    mismatch: float
    broadening: float
    met: bool
    has_lobes: bool


class Descent:
    """Sweeps at a falling restraint, from nothing or from where the descent of like PSFs ended."""

    def __init__(self, attempt: Attempt, judge: Judge, start: 'Descent | None' = None) -> None:
        self._attempt, self._judge = attempt, judge
        earlier = None if start is None else start._solver
        self._solver: Admm = Admm(attempt.objective, attempt.budget, earlier)
        self._is_warm = start is not None
        first = _RESTRAINT_PER_TOLERANCE * judge.tolerance
        self._restraint: float = float(np.clip(first, *_FIRST_RESTRAINT))
        if start is not None:
            # Go back a step, so that one hard fit does not bind all that follow.
            self._restraint = min(self._restraint, start._restraint / max(_RESTRAINT_STEP))
        self._was_lowered, self._sweeps, self._lifts = False, 0, 0

    def run(self) -> ConvexFit:
        """Return the kernels that meet the tolerance, or else the best that were seen."""
        # One sweep from nothing is too rough to keep, even if it matches.
        best = last = self._sweep(is_ripe=self._is_warm)
        pace = _SLOW_PACE if self._is_warm else 0
        goes_on = best.has_lobes if best.met else self._steer(best.mismatch, pace)
        for _ in range(_MOST_SWEEPS):
            if not goes_on:
                break
            trial = self._sweep(is_ripe=True)
            goes_on = self._goes_on(trial, last, best)
            best, last = min(best, trial, key=self._rank), trial
        return ConvexFit(best.kernels, best.met)

    def _goes_on(self, trial: _Trial, last: _Trial, best: _Trial) -> bool:
        """Tell whether another sweep is worth its time."""
        pace = trial.mismatch / (last.mismatch or 1)
        is_done = best.met and not best.has_lobes
        if not trial.met:
            return not is_done and self._steer(trial.mismatch, pace)
        if self._attempt.objective.has_fixed_target:
            return False
        gain = (best if is_done else last).broadening - trial.broadening
        return trial.has_lobes or pace < _SLOW_PACE or (gain if is_done else abs(gain)) > _SETTLED

    def _sweep(self, *, is_ripe: bool) -> _Trial:
        attempt, judge = self._attempt, self._judge
        fitted = self._solver.sweep(self._restraint)
        kernels = np.array([identity(fitted.shape[1:])] * judge.count)
        kernels[attempt.free[: judge.count]] = [polish(kernel, attempt.budget) for kernel in fitted]
        mismatch, broadening = attempt.objective.measure(self._solver.spectra)
        met = is_ripe and judge.accepts(kernels, mismatch, strict=attempt.is_shortcut)
        may_lift = not attempt.objective.has_fixed_target and self._lifts < _MOST_LIFTS
        has_lobes = may_lift and self._solver.lift_lobes(judge.undershoot + _DEEPEST_LOBE)
        self._lifts += has_lobes
        self._sweeps += 1
        return _Trial(kernels, mismatch, broadening, met, has_lobes)

    def _rank(self, trial: _Trial) -> tuple[bool, bool, float]:
        """Sort the best trial first."""
        if self._attempt.objective.has_fixed_target:
            return not trial.met, trial.has_lobes, trial.mismatch
        return not trial.met, trial.has_lobes, trial.broadening + _MISMATCH_COST * trial.mismatch

    def _steer(self, mismatch: float, pace: float) -> bool:
        """After a miss, lower the restraint if it is time. Tell whether to go on."""
        attempt, allowed = self._attempt, self._judge.allowed
        hoped = mismatch * max(pace, 1 / _HOPELESS)
        may_stall = attempt.is_shortcut or self._sweeps >= _FEWEST_SWEEPS
        has_stalled = may_stall and self._was_lowered and pace > _STALLED_PACE
        if has_stalled or (attempt.is_shortcut and hoped > allowed):
            return False
        # With a fixed target a lower restraint costs no resolution, so there is no need to wait.
        is_due = attempt.objective.has_fixed_target and 1 < mismatch / allowed < _HOPELESS
        self._was_lowered = is_due or pace > _SLOW_PACE
        if self._was_lowered:
            share = allowed / max(mismatch, allowed)
            self._restraint *= float(np.clip(share**2, *_RESTRAINT_STEP))
        return self._restraint > _LEAST_RESTRAINT
