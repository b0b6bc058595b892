"""The class that every matcher derives from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from dkomatch.core.errors import MatchWarning, warn
from dkomatch.core.settings import check_number
from dkomatch.core.stamps import identity, stack
from dkomatch.core.types import FloatArray, PathLike
from dkomatch.matchers.estimator import Estimator, clone
from dkomatch.matchers.problem import Problem, Solution, is_round, warn_of_doubts
from dkomatch.matchers.registry import register
from dkomatch.matchers.results import FittedResults
from dkomatch.matchers.round_target import with_round_target
from dkomatch.matchers.storage import write_matcher
from dkomatch.psf.planes import as_psf_cube

# The negative weight that jwst_kernels rates as aggressive.
_AGGRESSIVE_WEIGHT = 1

_Matcher = TypeVar('_Matcher', bound='BasePSFMatcher')


@dataclass(kw_only=True, eq=False)
class BasePSFMatcher(Estimator, FittedResults):
    """
    The base of all matchers: it checks PSFs, scores kernels, and applies and saves them.

    A new method is a subclass with one hook, ``_solve_kernels``. Its ``name`` enters it in
    `compare` and lets `read_matcher` find it.

    Parameters
    ----------
    tolerance : float, optional
        The largest mismatch, beyond what the noise of the PSFs explains, that counts as converged.

    Examples
    --------
    Blur each PSF with the other, which is exact and as broad as a match can be:

    >>> from dkomatch import BasePSFMatcher
    >>> from dkomatch.datasets import make_toy_psfs
    >>> class SwapMatcher(BasePSFMatcher):
    ...     def _solve_kernels(self, problem):
    ...         return problem.psfs[::-1]
    >>> quality = SwapMatcher().fit(*make_toy_psfs(1)).quality_
    >>> print(f'{quality.mismatch:.3f} {quality.broadening:.2f}')
    0.000 1.22
    """

    tolerance: float = 0.01

    _name: ClassVar[str | None] = None
    _takes_many_psfs: ClassVar[bool] = True
    _takes_target: ClassVar[bool] = False

    def __init_subclass__(cls, name: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._name = name
        if name is not None:
            register(name, cls)

    def fit(
        self,
        psf1: Any,
        psf2: Any = None,
        *more: Any,
        target: Any = None,
        pixel_scale: Any = None,
        names: Sequence[str] | None = None,
    ) -> Self:
        """
        Find a kernel for each PSF.

        Parameters
        ----------
        psf1, psf2, *more : array-like or PSF
            One PSF for each image: an array, `~astropy.convolution.Kernel2D`,
            `~astropy.nddata.NDData`, HDU, `PSF` or photutils model. Their shapes and sums may
            differ. For a cube, ``psf1`` alone may be 3-D, with the PSF of each plane; kernels are
            then fitted at `planes_`.
        target : array-like, PSF or 'round', optional
            The PSF that all must reach, such as `PSF.gaussian`. One PSF is then enough.
            ``'round'`` is the sharpest Moffat profile or Gaussian that all can reach without being
            sharpened; `round_psf_` then describes it.
        pixel_scale : `~astropy.units.Quantity`, optional
            The pixel scale of the images. By default, the coarsest that a PSF states.
        names : sequence of str, optional
            What messages and figures call the PSFs.

        Returns
        -------
        self

        Warns
        -----
        MatchWarning
            If the tolerance was missed, or met only by a kernel that rings strongly.
        PSFWarning
            If a PSF is doubtful, or broader than ``target``.
        """
        psfs = list_psfs(psf1, psf2, more)
        if len(psfs) == 1 and (cube := as_psf_cube(psf1, 'psf1')):
            psfs = cube.at_nodes()
        check_fit_arguments(self, len(psfs), target)
        problem = Problem.prepare(psfs, target, pixel_scale, names)
        if is_round(target):
            (problem,) = with_round_target([problem], self)
        self._fit(problem)
        warn_of_doubts([self._solved_problem()])
        self._warn_if_missed()
        warn_of_ringing(self)
        return self

    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """
        Save the fit as one FITS file, which `read_matcher` and ``match --kernels`` read.

        Parameters
        ----------
        path : path-like
            Where to write.
        overwrite : bool, optional
            Whether to replace a file that exists.
        """
        write_matcher(self, path, overwrite=overwrite)

    def _solve_kernels(self, problem: Problem) -> Sequence[FloatArray] | FloatArray:
        """Return an odd-sized kernel for each of ``problem.psfs``."""
        raise NotImplementedError(f'{type(self).__name__} must define _solve_kernels.')

    def _fit_many(self, problems: Sequence[Problem]) -> list[Self]:
        """Return a fitted copy for each of many like problems. A method may do this faster."""
        return [clone(self)._fit(problem) for problem in problems]

    def _solved_problem(self) -> Problem:
        """Return the problem of the fit, with any target that the settings have fixed."""
        return self._solution.problem

    def _advice(self) -> str:
        """Say what to try when the tolerance was missed."""
        return 'Try AutoMatcher (--method auto), or raise the tolerance if this is good enough.'

    def _fit(self, problem: Problem) -> Self:
        """Fit clean PSFs, without a warning."""
        self._result = None
        return self._accept(problem, self._solve_kernels(problem))

    def _accept(self, problem: Problem, kernels: Sequence[FloatArray] | FloatArray) -> Self:
        """Check a method's kernels, and make them the result."""
        stacked = _check_kernels(type(self).__name__, kernels, len(problem.psfs))
        if problem.is_trivial:
            stacked[:] = identity(stacked.shape[1:])
        self._result = Solution(problem, stacked)
        self._converged = self._result.meets(self.tolerance)
        return self

    def _warn_if_missed(self) -> None:
        if not self.converged_:
            warn(
                f'The match leaves a relative residual of {self.quality_.excess_mismatch:.2%} '
                'beyond what the noise of the PSFs explains; the tolerance is '
                f'{self.tolerance:.2%}. {self._advice()}',
                MatchWarning,
            )


def check_fit_arguments(matcher: BasePSFMatcher, count: int, target: Any) -> None:
    """Refuse, before any work, a number of PSFs or a target that a method does not take."""
    check_number('tolerance', matcher.tolerance)
    method = type(matcher).__name__
    if count == 1 and target is None:
        raise ValueError('fit needs two PSFs or more, or one and a target, but got psf1 alone.')
    if target is not None and not matcher._takes_target:
        raise ValueError(
            f'{method} chooses the common PSF itself and takes no fixed target. '
            'Use ConvexMatcher (--method convex).'
        )
    if count > 2 and not matcher._takes_many_psfs:
        raise ValueError(
            f'{method} matches two PSFs, but got {count}. '
            'ConvexMatcher (--method convex) takes any number.'
        )


def list_psfs(psf1: Any, psf2: Any, more: Sequence[Any]) -> list[Any]:
    """Return the PSFs that `~BasePSFMatcher.fit` was given."""
    return [psf1] if psf2 is None and not more else [psf1, psf2, *more]


def fit_problem(matcher: _Matcher, problem: Problem) -> _Matcher:
    """Fit a matcher to clean PSFs, without a warning, and return it."""
    return matcher._fit(problem)


def fit_problems(matcher: _Matcher, problems: Sequence[Problem]) -> list[_Matcher]:
    """Return a fitted copy of a matcher for each of many like problems, without a warning."""
    return matcher._fit_many(problems)


def solved_problem(matcher: BasePSFMatcher) -> Problem:
    """Return the problem of a fit, with any target that the settings have fixed."""
    return matcher._solved_problem()


def advice_of(matcher: BasePSFMatcher) -> str:
    """Return what to try after a fit has missed its tolerance."""
    return matcher._advice()


def warn_of_ringing(matcher: BasePSFMatcher) -> None:
    """Warn of a kernel that meets the tolerance only by ringing more than was asked for."""
    weight = matcher.quality_.negative_weight
    allowed = max(_AGGRESSIVE_WEIGHT, getattr(matcher, 'max_negative_weight', 0))
    if matcher.converged_ and round(weight, 3) > allowed:
        warn(
            f'A kernel has a negative weight of {weight:.1f} (safe up to 0.3). It will ring around '
            'cosmic rays and saturated stars. Regularize more, or try AutoMatcher (--method auto).',
            MatchWarning,
        )


def _check_kernels(method: str, kernels: Sequence[Any] | FloatArray, count: int) -> FloatArray:
    arrays = [np.asarray(kernel, dtype=float) for kernel in kernels]
    shapes = [array.shape for array in arrays]
    if len(arrays) != count or any(
        len(shape) != 2 or not all(np.mod(shape, 2)) for shape in shapes
    ):
        raise ValueError(
            f'{method} must give {count} kernels, 2-D and odd-sized, but gave shapes {shapes}.'
        )
    stacked = stack(arrays)
    sums = stacked.sum(axis=(1, 2), keepdims=True)
    if not (np.isfinite(sums) & (sums > 0)).all():
        raise ValueError(
            f'{method} found no usable kernels: their sums are {sums.ravel().tolist()}. '
            'Try stronger regularization, or another method.'
        )
    return stacked / sums
