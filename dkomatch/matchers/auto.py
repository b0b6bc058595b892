"""The choice of a method, so that the user need not make it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self

import numpy as np

from dkomatch.core.settings import check_number
from dkomatch.core.stamps import identity
from dkomatch.matchers.base import BasePSFMatcher
from dkomatch.matchers.convex import ConvexMatcher
from dkomatch.matchers.dual_kernel import DualKernelMatcher
from dkomatch.matchers.problem import Problem

#: One per cent of a star is worth eight per cent in width.
_MISMATCH_PRICE = 8
# Free-form kernels copy part of the PSFs' noise into the images. In simulations, true stars then
# show this many times the error of the PSFs' flux, or this share of the noise that was copied.
_OVERFITTING, _COPIED_SHARE = 1.3, 0.7
# Costs this close are level, and then kernels without negative weight are the safer choice.
_LEVEL = 0.01


class _Choice(NamedTuple):
    #: Fitted, or `None` to leave the images alone.
    matcher: BasePSFMatcher | None
    reason: str


@dataclass(kw_only=True, eq=False)
class AutoMatcher(BasePSFMatcher, name='auto'):
    """
    Match PSFs with the method that suits them, and say which and why.

    PSFs that differ only by their noise are not blurred at all. Clean PSFs, more than two, or a
    fixed target go to `ConvexMatcher`. Two noisy PSFs are fitted with `DualKernelMatcher` as well,
    which wins unless free-form kernels are clearly better once the noise is allowed for.

    Parameters
    ----------
    tolerance : float, optional
        The mismatch that is good enough. PSFs whose relative noise is below it count as clean.
    max_negative_weight : float, optional
        The most ringing that free-form kernels may have.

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
    max_negative_weight: float = 0.3

    method_: str = field(init=False, repr=False)
    reason_: str = field(init=False, repr=False)

    _takes_target: ClassVar[bool] = True
    _saved_results: ClassVar[tuple[str, ...]] = ('method_', 'reason_')

    def _fit(self, problem: Problem) -> Self:
        self._result = None
        return self._adopt(problem, self._choose(problem))

    def _fit_many(self, problems: Sequence[Problem]) -> list[Self]:
        """Choose once, on a cell of typical noise, so that one kind of kernel covers the field."""
        choices = [self._leave_alone(problem) for problem in problems]
        unequal = [problem for problem, choice in zip(problems, choices, strict=True) if not choice]
        if unequal:
            typical = sorted(unequal, key=_relative_noise)[len(unequal) // 2]
            method, reason = self._choose(typical)
            assert method is not None
            fitted = iter(method._fit_many(unequal))
            choices = [choice or _Choice(next(fitted), reason) for choice in choices]
        return [
            self._clone()._adopt(problem, choice)
            for problem, choice in zip(problems, choices, strict=True)
            if choice
        ]

    def _adopt(self, problem: Problem, choice: _Choice) -> Self:
        self.reason_ = choice.reason
        if choice.matcher is None:
            self.method_ = 'none'
            return self._accept(problem, [identity(psf.shape) for psf in problem.psfs])
        self.method_ = str(choice.matcher._name)
        self._result, self._converged = choice.matcher._result, choice.matcher._converged
        return self

    def _leave_alone(self, problem: Problem) -> _Choice | None:
        check_number('max_negative_weight', self.max_negative_weight, allow_zero=True)
        if not problem.differs_only_by_noise:
            return None
        reason = 'The PSFs differ by no more than their noise, so a blur would gain nothing.'
        return _Choice(None, reason)

    def _choose(self, problem: Problem) -> _Choice:
        if choice := self._leave_alone(problem):
            return choice
        convex = ConvexMatcher(
            tolerance=self.tolerance, max_negative_weight=self.max_negative_weight
        )._fit(problem)
        if problem.target is not None:
            return _Choice(convex, 'Free-form kernels can reach a fixed target.')
        if len(problem.psfs) > 2:
            return _Choice(convex, 'Free-form kernels can match more than two PSFs.')
        noise, flux_error = _relative_noise(problem), problem.tolerance(0)
        if noise <= self.tolerance:
            return _Choice(
                convex, 'The PSFs are clean, so free-form kernels can follow their detail.'
            )

        mixture = DualKernelMatcher(tolerance=self.tolerance)._fit(problem)
        start = f'The PSFs have {noise:.1%} of noise'
        if _cost(convex, _OVERFITTING * flux_error) < _cost(mixture, flux_error) - _LEVEL:
            return _Choice(convex, f'{start}, but free-form kernels still beat Gaussian mixtures.')
        return _Choice(mixture, f'{start}, which free-form kernels would copy and mixtures do not.')

    def _remarks(self) -> list[str]:
        return [f'Method: {self.method_}. {self.reason_}']

    def _advice(self) -> str:
        has_target = self._result is not None and self._result.problem.target is not None
        return (
            f'Use {"a broader target" if has_target else "cleaner or larger PSF stamps"}, allow '
            'more ringing (max_negative_weight), or raise the tolerance if this is good enough.'
        )


def _relative_noise(problem: Problem) -> float:
    """Return the mismatch that noise alone gives the unmatched PSFs."""
    return float(np.linalg.norm(problem.noise / np.linalg.norm(problem.psfs, axis=(1, 2))))


def _cost(matcher: BasePSFMatcher, flux_error: float) -> float:
    """Weigh the width of the result against the mismatch that real stars are likely to show."""
    quality = matcher.quality_
    # A mismatch below the noise floor is noise that the kernels have copied.
    copied = _COPIED_SHARE * np.sqrt(max(quality.noise_floor**2 - quality.mismatch**2, 0))
    expected = np.hypot(quality.excess_mismatch, max(copied, flux_error))
    return quality.broadening + _MISMATCH_PRICE * expected
