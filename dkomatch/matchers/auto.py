"""The choice of a method, so that the user need not make it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self

import numpy as np

from dkomatch.core.moments import adaptive_moments, noise_area
from dkomatch.core.quality import differ_only_by_noise
from dkomatch.core.settings import check_number
from dkomatch.core.stamps import gaussian, identity
from dkomatch.core.types import FloatArray
from dkomatch.matchers.base import BasePSFMatcher, fit_problem, fit_problems
from dkomatch.matchers.convex import ConvexMatcher
from dkomatch.matchers.dual_kernel import DualKernelMatcher
from dkomatch.matchers.estimator import clone
from dkomatch.matchers.problem import Problem
from dkomatch.matchers.registry import method_name
from dkomatch.matchers.results import adopt, solution_of
from dkomatch.matchers.round_target import BETAS, RoundSearch, convex_solver
from dkomatch.solvers.convex import SAFE_NEGATIVE_WEIGHT
from dkomatch.solvers.round_psf import RoundPSF
from dkomatch.solvers.weights import MISMATCH_WEIGHT

# Up to this broadening, the common PSF keeps the shape of the broadest input.
_SLIGHT_BROADENING = 1.03
# In simulations a mixture matches Gaussian PSFs better by a twentieth of their relative noise,
# and other PSFs worse. Under this noise the gain is not worth importing torch.
_HIGH_NOISE = 0.05


class _Choice(NamedTuple):
    #: Fitted, or `None` to leave the images alone.
    matcher: BasePSFMatcher | None
    reason: str


@dataclass(kw_only=True, eq=False)
class AutoMatcher(BasePSFMatcher, name='auto'):
    """
    Match PSFs with the method that suits them, and say which and why.

    - PSFs that differ only by their noise are not blurred at all.
    - Others get the free-form kernels of `ConvexMatcher`.
    - Where those broaden the stars by over 3%, as for crossed trails, their common PSF has
      four-pointed wings. A round PSF takes its place if one is no broader, and matched as well.
    - Two PSFs that are Gaussians within a noise of over 5% are fitted with `DualKernelMatcher`
      too, which wins unless free-form kernels are clearly better once the noise is allowed for.

    Parameters
    ----------
    tolerance : float, optional
        The mismatch that is good enough.
    max_negative_weight : float, optional
        The largest sum of a free-form kernel's negative values, without the sign.

    Attributes
    ----------
    method_ : {'convex', 'dko', 'none'}
        What was chosen.
    reason_ : str
        Why, as a sentence.

    Examples
    --------
    >>> from dkomatch import AutoMatcher
    >>> from dkomatch.datasets import make_toy_psfs
    >>> AutoMatcher().fit(*make_toy_psfs(2)).reason_
    'The PSFs differ by no more than their noise, so a blur would gain nothing.'
    """

    tolerance: float = 0.005
    max_negative_weight: float = SAFE_NEGATIVE_WEIGHT

    method_: str = field(init=False, repr=False)
    reason_: str = field(init=False, repr=False)

    _takes_target: ClassVar[bool] = True
    _saved_results: ClassVar[tuple[str, ...]] = ('method_', 'reason_')

    def _fit(self, problem: Problem) -> Self:
        self._result = None
        return self._adopt(problem, self._leave_alone(problem) or self._choose([problem])[0])

    def _fit_many(self, problems: Sequence[Problem]) -> list[Self]:
        choices = [self._leave_alone(problem) for problem in problems]
        unequal = [problem for problem, choice in zip(problems, choices, strict=True) if not choice]
        chosen = iter(self._choose(unequal) if unequal else [])
        return [
            clone(self)._adopt(problem, choice or next(chosen))
            for problem, choice in zip(problems, choices, strict=True)
        ]

    def _adopt(self, problem: Problem, choice: _Choice) -> Self:
        self.reason_ = choice.reason
        if choice.matcher is None:
            self.method_ = 'none'
            return self._accept(problem, [identity(psf.shape) for psf in problem.psfs])
        self.method_ = str(method_name(type(choice.matcher)))
        adopt(self, solution_of(choice.matcher), choice.matcher.converged_)
        return self

    def _leave_alone(self, problem: Problem) -> _Choice | None:
        check_number('max_negative_weight', self.max_negative_weight, allow_zero=True)
        if not problem.differs_only_by_noise:
            return None
        reason = 'The PSFs differ by no more than their noise, so a blur would gain nothing.'
        return _Choice(None, reason)

    def _choose(self, problems: Sequence[Problem]) -> list[_Choice]:
        """Fit one problem, or the cells of a field with the method that a typical one needs."""
        convex = fit_problems(self._convex(), problems)
        if problems[0].target is not None:
            kind = 'fixed' if problems[0].round_psf is None else 'round'
            return [_Choice(one, f'Free-form kernels can reach a {kind} target.') for one in convex]

        index = int(np.argsort([_relative_noise(one) for one in problems])[len(problems) // 2])
        typical = problems[index]
        noise = _relative_noise(typical)
        if len(typical.psfs) > 2:
            reason = 'Free-form kernels can match more than two PSFs.'
        elif noise <= self.tolerance:
            reason = 'The PSFs are clean, so free-form kernels can follow their detail.'
        else:
            start = f'The PSFs have {noise:.1%} of noise'
            reason = f'{start}, so free-form kernels were fitted to them after denoising.'
            if noise > _HIGH_NOISE and all(map(_is_gaussian, typical.psfs, typical.noise)):
                method = DualKernelMatcher(tolerance=self.tolerance)
                if _mixture_wins(fit_problem(method, typical), convex[index], typical.tolerance(0)):
                    reason = f'{start}, which free-form kernels would copy and mixtures do not.'
                    mixtures = [method] if len(problems) == 1 else fit_problems(method, problems)
                    return [_Choice(one, reason) for one in mixtures]

        choices = [_Choice(one, reason) for one in convex]
        # The most broadened cell chooses the slope of the wings for all, or finds that none fits.
        betas: Sequence[float] = BETAS
        for n in np.argsort([-one.quality_.broadening for one in convex]):
            if choice := self._round(problems[n], convex[n], betas):
                choices[n], betas = choice[0], [choice[1].beta]
            elif betas is BETAS:
                break
        return choices

    def _convex(self) -> ConvexMatcher:
        return ConvexMatcher(tolerance=self.tolerance, max_negative_weight=self.max_negative_weight)

    def _round(
        self, problem: Problem, free: BasePSFMatcher, betas: Sequence[float]
    ) -> tuple[_Choice, RoundPSF] | None:
        """Return the fit to a round PSF if the free one is broadened, and that is no worse."""
        broadening = free.quality_.broadening
        if broadening <= _SLIGHT_BROADENING or min(map(np.count_nonzero, free.kernel_arrays_)) == 1:
            return None
        search = RoundSearch([problem], convex_solver(self), keeps_position=True)
        profile = search.well_matched(noise_area(free.matched_psf_), betas)
        if profile is None:
            return None
        fitted = fit_problem(self._convex(), search.aim(problem, profile))
        allowed = math.hypot(free.quality_.excess_mismatch, problem.tolerance(self.tolerance / 2))
        if fitted.quality_.excess_mismatch > allowed or fitted.quality_.broadening > broadening:
            return None
        reason = (
            f'The free common PSF is {broadening - 1:.0%} broader than the broadest input, '
            'and a round one is no broader, so the stars are made round.'
        )
        return _Choice(fitted, reason), profile

    def _remarks(self) -> list[str]:
        return [f'Method: {self.method_}. {self.reason_}']

    def _advice(self) -> str:
        has_target = self._result is not None and self._result.problem.target is not None
        return (
            f'Use {"a broader target" if has_target else "cleaner or larger PSF stamps"}, raise '
            'max_negative_weight, or raise the tolerance if this is good enough.'
        )


def _relative_noise(problem: Problem) -> float:
    """Return the mismatch that noise alone gives the unmatched PSFs."""
    return float(np.linalg.norm(problem.noise / np.linalg.norm(problem.psfs, axis=(1, 2))))


def _is_gaussian(psf: FloatArray, noise: float) -> bool:
    center, covariance = adaptive_moments(psf)
    return differ_only_by_noise(psf, gaussian(covariance, psf.shape, tuple(center)), (noise, 0))


def _mixture_wins(mixture: BasePSFMatcher, convex: BasePSFMatcher, flux_error: float) -> bool:
    """Compare width and the mismatch that real stars are likely to show, given the PSFs' noise."""

    def cost(matcher: BasePSFMatcher, least_error: float) -> float:
        quality = matcher.quality_
        # A mismatch under the noise floor is noise that the kernels have copied into the images.
        copied = 0.7 * math.sqrt(max(quality.noise_floor**2 - quality.mismatch**2, 0))
        expected = math.hypot(quality.excess_mismatch, max(copied, least_error))
        return quality.broadening + MISMATCH_WEIGHT * expected

    # The factors are from simulations. In a near tie, non-negative kernels are the safer choice.
    return cost(mixture, flux_error) <= cost(convex, 1.3 * flux_error) + 0.01
