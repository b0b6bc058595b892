"""Find the least invasive kernels that meet a tolerance."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from dkomatch.core.stamps import identity
from dkomatch.core.types import FloatArray, Shape
from dkomatch.solvers.convex.descent import Attempt, ConvexFit, Descent
from dkomatch.solvers.convex.judge import Judge
from dkomatch.solvers.convex.objective import Stamps

# Areas that differ by less than this share are equal: neither PSF is the broadest.
_TIE = 1e-6


@dataclass
class ConvexSearch:
    """A solver for one set of PSFs, or a series of like sets: each starts where the last ended."""

    #: The negative weight that a kernel may have.
    budget: float
    tolerance: float
    #: By default, that of the PSFs.
    kernel_shape: Shape | None = None
    _order: list[int] = field(default_factory=list, init=False)
    _descents: dict[object, Descent] = field(default_factory=dict, init=False)

    def fit(
        self,
        psfs: FloatArray,
        noise: Sequence[float],
        target: FloatArray | None = None,
        target_noise: float = 0.0,
    ) -> ConvexFit:
        """
        Match a stack of unit-sum PSFs to each other, or to a ``target`` of their shape.

        ``noise`` holds the norm of each PSF's noise.
        """
        # An order of their own makes even the rounding independent of the order given.
        if len(self._order) != len(psfs):
            self._order = sorted(range(len(psfs)), key=lambda i: (psfs[i].tobytes(), noise[i]))
        judge = Judge(
            psfs[self._order], [noise[i] for i in self._order], target, target_noise, self.tolerance
        )
        kernels, met = self._search(judge, self.kernel_shape or psfs.shape[1:])
        return ConvexFit(kernels[np.argsort(self._order)], met)

    def _search(self, judge: Judge, kernel_shape: Shape) -> ConvexFit:
        """Return the first fit that meets the tolerance, or else that of the last attempt."""
        stamps = Stamps(judge.denoised, judge.pixel_noise, kernel_shape)
        fit = ConvexFit(np.array([identity(kernel_shape)] * judge.count), False)
        if judge.accepts(fit.kernels, stamps.mismatch(), strict=True):
            return fit._replace(met=True)
        for attempt in self._attempts(stamps, judge):
            objective = attempt.objective
            if attempt.is_shortcut and objective.least_mismatch(attempt.budget) > judge.allowed:
                continue
            key = (attempt.budget, tuple(attempt.free), judge.denoised.shape)
            self._descents[key] = Descent(attempt, judge, self._descents.get(key))
            fit = self._descents[key].run()
            if fit.met:
                break
        return fit

    def _attempts(self, stamps: Stamps, judge: Judge) -> Iterator[Attempt]:
        """Yield the ways to match, the least invasive first."""
        goal = judge.count if judge.has_target else int(stamps.areas.argmax())
        # Two that are left alone can lie on opposite sides of the goal.
        free = stamps.distances_from(goal) > judge.tolerance / 2
        is_tied = (stamps.areas[free] > (1 - _TIE) * stamps.areas[goal]).any()
        if free.any() and (judge.has_target or not is_tied):
            objective = stamps.towards(goal, free)
            for budget in sorted({0.0, self.budget}):
                yield Attempt(objective, free, budget, budget < self.budget or not judge.has_target)
        if not judge.has_target:
            # Non-negative kernels cannot draw dark lobes, and are the sharper for aiming at them.
            objective = stamps.together(remove_lobes=self.budget > 0)
            yield Attempt(objective, np.full_like(free, True), self.budget, False)
