"""Find the kernels that meet a tolerance and change the images least."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from dkomatch.core.stamps import identity, offsets
from dkomatch.core.types import FloatArray, Shape
from dkomatch.solvers.convex.criterion import Criterion
from dkomatch.solvers.convex.descent import ConvexFit, Descent, Strategy
from dkomatch.solvers.convex.objective import Stamps
from dkomatch.solvers.convex.projection import enforce_constraints

#: The negative weight (W₋ of Aniano et al. 2011) up to which a kernel is very safe.
SAFE_NEGATIVE_WEIGHT = 0.3


@dataclass
class ConvexSolver:
    """A solver for one set of PSFs, or for similar sets: each starts where the last ended."""

    max_negative_weight: float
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
    ) -> FloatArray:
        """
        Match PSFs to each other or to a target, and return a kernel for each.

        Parameters
        ----------
        psfs : ndarray
            Unit-sum stamps, of shape ``(n, ny, nx)``.
        noise : sequence of float
            The L2 norm of each stamp's noise.
        target, target_noise : ndarray or None, float
            The same for a fixed target, of shape ``(ny, nx)``.
        """
        # An order of their own makes even the rounding independent of the order given.
        if len(self._order) != len(psfs):
            self._order = sorted(range(len(psfs)), key=lambda i: (psfs[i].tobytes(), noise[i]))
        criterion = Criterion(
            psfs[self._order], [noise[i] for i in self._order], target, target_noise, self.tolerance
        )
        fit = self._search(criterion, self.kernel_shape or psfs.shape[1:])
        # Truncation adds about the flux that it drops to the mismatch.
        flux = min(self.tolerance / 40, criterion.allowed - fit.mismatch)
        truncated = np.array([self._truncate(kernel, flux) for kernel in fit.kernels])
        is_safe = criterion.accepts(truncated, fit.mismatch + flux, strict=True)
        return (truncated if is_safe else fit.kernels)[np.argsort(self._order)]

    def _search(self, criterion: Criterion, kernel_shape: Shape) -> ConvexFit:
        """Return the first fit that meets the tolerance, or else that of the last strategy."""
        stamps = Stamps(criterion.denoised, criterion.pixel_noise, kernel_shape)
        kernels, mismatch = np.array([identity(kernel_shape)] * criterion.count), stamps.mismatch()
        converged = criterion.accepts(kernels, mismatch, strict=True)
        best = unmatched = ConvexFit(kernels, mismatch, 1, converged)
        for strategy in self._strategies(stamps, criterion):
            objective, limit = strategy.objective, strategy.max_negative_weight
            # Within the tolerance, a closer match is worth negative weight, but no resolution and
            # no kernel for an image that the others were matched to.
            is_invasive = best is not unmatched and not objective.has_fixed_target
            if best.converged and (best.mismatch <= criterion.goal or is_invasive):
                break
            if strategy.has_fallback and objective.least_mismatch(limit) > criterion.allowed:
                continue
            key = (limit, tuple(strategy.free), criterion.denoised.shape)
            self._descents[key] = Descent(strategy, criterion, self._descents.get(key))
            fit = self._descents[key].run()
            is_sharp = objective.has_fixed_target or fit.broadening < 1 + best.mismatch
            if not best.converged or (
                fit.converged and is_sharp and fit.mismatch < best.mismatch / 2
            ):
                best = fit
        return best

    def _strategies(self, stamps: Stamps, criterion: Criterion) -> Iterator[Strategy]:
        """Yield the ways to match, first those that change the images least."""
        has_target, limit = criterion.has_target, self.max_negative_weight
        reference = criterion.count if has_target else int(stamps.areas.argmax())
        # Two that are left alone can lie on opposite sides of the reference.
        free = stamps.distances_from(reference) > criterion.precision / 2
        is_tied = np.isclose(stamps.areas[free], stamps.areas[reference], rtol=1e-6).any()
        if free.any() and (has_target or not is_tied):
            objective = stamps.towards(reference, free)
            for weight in sorted({0.0, limit}):
                yield Strategy(objective, free, weight, weight < limit or not has_target)
        if not has_target:
            # Non-negative kernels cannot draw negative lobes, and are sharper for aiming at them.
            objective = stamps.together(remove_lobes=limit > 0)
            yield Strategy(objective, np.full_like(free, True), limit, False)

    def _truncate(self, kernel: FloatArray, flux: float) -> FloatArray:
        """Zero the outer square rings that hold under ``flux``, which speeds up convolution."""
        ring = np.maximum(*map(np.abs, offsets(kernel.shape))).astype(int)
        beyond = np.bincount(ring.ravel(), np.abs(kernel).ravel())[::-1].cumsum()[::-1]
        return enforce_constraints(kernel * (beyond[ring] >= flux), self.max_negative_weight)
