"""Find the least invasive kernels that meet a tolerance."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dkomatch.core.quality import measure_quality, reachable_tolerance
from dkomatch.core.stamps import identity
from dkomatch.core.types import BoolArray, FloatArray, Shape
from dkomatch.solvers.convex.admm import Admm
from dkomatch.solvers.convex.denoise import denoise
from dkomatch.solvers.convex.objective import Objective, Stamps
from dkomatch.solvers.convex.projection import polish

# λ starts at this many times the tolerance, within these bounds.
_RESTRAINT_PER_TOLERANCE = 2.0
_FIRST_RESTRAINT = (0.01, 1.0)
# Each further sweep multiplies it by the square of the share that the mismatch must fall to.
_RESTRAINT_STEP = (0.1, 0.5)
_LEAST_RESTRAINT = 1e-7
# A sweep that leaves more of the mismatch than this has stalled.
_STALLED = 0.97
# A shortcut is dropped if it misses by this factor at first, or would miss after so many more
# sweeps at its present pace.
_HOPELESS = 3.0
_SWEEPS_OF_GRACE = 2
# Of fits that all miss the tolerance, the best has the least broadening plus this many mismatches.
_MISMATCH_COST = 8.0
# Noise is known to a tenth or so, and a mismatch of half the floor adds just that to it.
_FLOOR_DOUBT = 0.5
_RESIDUAL_NOISE_MARGIN = 1.2
# Areas that differ by less than this share are equal: neither PSF is the broadest.
_TIE = 1e-6


class ConvexFit(NamedTuple):
    """The result of `fit_convex`."""

    #: Of shape ``(n, height, width)``.
    kernels: FloatArray
    #: Whether they meet the tolerance, as far as the noise of the PSFs lets one tell.
    met: bool


def fit_convex(
    psfs: FloatArray,
    noise: Sequence[float],
    target: FloatArray | None = None,
    *,
    budget: float,
    tolerance: float,
    kernel_shape: Shape | None = None,
) -> ConvexFit:
    """
    Match a stack of unit-sum PSFs to each other, or to a ``target`` of their shape.

    ``noise`` holds the norm of each PSF's noise, and ``budget`` is the negative weight that a
    kernel may have. The kernels have the shape of the PSFs unless another is given.
    """
    # A fixed order makes even the rounding independent of the order given.
    order = sorted(range(len(psfs)), key=lambda i: (psfs[i].tobytes(), noise[i]))
    search = _Search(
        psfs[order], [noise[i] for i in order], target, tolerance, kernel_shape or psfs.shape[1:]
    )
    kernels, met = search.run(budget)
    return ConvexFit(kernels[np.argsort(order)], met)


class _Attempt(NamedTuple):
    """One way to match: which PSFs get a kernel, and with how much negative weight."""

    objective: Objective
    free: BoolArray
    budget: float
    #: A shortcut is given up early, since another attempt follows.
    is_shortcut: bool


class _Search:
    """Attempts on one set of PSFs, and the test that ends them."""

    def __init__(
        self,
        psfs: FloatArray,
        noise: Sequence[float],
        target: FloatArray | None,
        tolerance: float,
        kernel_shape: Shape,
    ) -> None:
        self._psfs, self._noise, self._target = psfs, noise, target
        self._tolerance = reachable_tolerance(tolerance, psfs, noise)
        smooth, left = zip(*map(denoise, psfs, noise), strict=True)
        pixel_noise = np.linalg.norm(np.sort(noise)[-2:]) / np.sqrt(psfs[0].size)
        stamps = np.array(smooth if target is None else [*smooth, target])
        self._stamps = Stamps(stamps, float(pixel_noise), kernel_shape)
        floor = np.linalg.norm(np.sort(left)[-2:]) * np.sqrt(self._stamps.areas.max())
        #: The mismatch that the denoised PSFs may keep.
        self._allowed = float(np.hypot(self._tolerance, _RESIDUAL_NOISE_MARGIN * floor))
        self._identities = np.array([identity(kernel_shape)] * len(psfs))

    def run(self, budget: float) -> ConvexFit:
        """Return the first fit that meets the tolerance, or else the best of the last attempt."""
        apart = self._stamps.distances_from(-1)
        if apart.max() <= self._allowed and self._meets(self._identities):
            return ConvexFit(self._identities, True)
        fit = ConvexFit(self._identities, False)
        for attempt in self._attempts(budget):
            if attempt.is_shortcut and attempt.objective.least_mismatch(attempt.budget) > (
                self._allowed
            ):
                continue
            fit = self._descend(attempt)
            if fit.met:
                break
        return fit

    def _attempts(self, budget: float) -> Iterator[_Attempt]:
        """Yield the ways to match, the least invasive first."""
        stamps, has_target = self._stamps, self._target is not None
        goal = len(self._psfs) if has_target else int(stamps.areas.argmax())
        free = stamps.distances_from(goal) > self._tolerance / 2
        is_tied = (stamps.areas[free] > (1 - _TIE) * stamps.areas[goal]).any()
        if free.any() and (has_target or not is_tied):
            objective = stamps.towards(goal, free)
            for allowance in sorted({0.0, budget}):
                yield _Attempt(objective, free, allowance, allowance < budget or not has_target)
        if not has_target:
            objective = stamps.together(remove_lobes=budget > 0)
            yield _Attempt(objective, np.full_like(free, True), budget, False)

    def _descend(self, attempt: _Attempt) -> ConvexFit:
        """Lower the restraint until the tolerance is met, or the fit gains no more."""
        objective = attempt.objective
        solver = Admm(objective, attempt.budget)
        restraint = float(np.clip(_RESTRAINT_PER_TOLERANCE * self._tolerance, *_FIRST_RESTRAINT))
        solver.sweep(restraint)
        previous, _ = objective.measure(solver.spectra)
        best, least_cost = self._identities, np.inf
        if attempt.is_shortcut and previous > _HOPELESS * self._allowed:
            return ConvexFit(best, False)
        while restraint > _LEAST_RESTRAINT:
            kernels = self._complete(solver.sweep(restraint), attempt)
            mismatch, broadening = objective.measure(solver.spectra)
            if mismatch <= self._allowed and self._meets(kernels):
                return ConvexFit(kernels, True)
            # The first two sweeps share a restraint, so their pace tells nothing.
            pace = mismatch / previous if np.isfinite(least_cost) else 0
            cost = _MISMATCH_COST * mismatch + (0 if len(objective.fixed) else broadening)
            if pace > _STALLED:
                break
            if cost < least_cost:
                best, least_cost = kernels, cost
            if attempt.is_shortcut and mismatch * pace**_SWEEPS_OF_GRACE > self._allowed:
                break
            previous = mismatch
            restraint *= float(
                np.clip((self._allowed / max(mismatch, 1e-30)) ** 2, *_RESTRAINT_STEP)
            )
        return ConvexFit(best, False)

    def _complete(self, fitted: FloatArray, attempt: _Attempt) -> FloatArray:
        """Return a kernel for every PSF."""
        kernels = self._identities.copy()
        kernels[attempt.free[: len(kernels)]] = [polish(k, attempt.budget) for k in fitted]
        return kernels

    def _meets(self, kernels: FloatArray) -> bool:
        """Judge kernels on the PSFs as they were given."""
        quality = measure_quality(self._psfs, kernels, self._noise, self._target)
        return quality.excess_mismatch <= max(self._tolerance, _FLOOR_DOUBT * quality.noise_floor)
