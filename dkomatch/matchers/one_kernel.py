"""The base of the methods that match one PSF to another with a single kernel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dkomatch.core.moments import noise_area
from dkomatch.core.settings import check_integer
from dkomatch.core.stamps import identity
from dkomatch.core.types import FloatArray
from dkomatch.matchers.base import BasePSFMatcher
from dkomatch.matchers.problem import Problem


@dataclass(kw_only=True, eq=False)
class OneKernelMatcher(BasePSFMatcher):
    """
    The base of the methods that leave one image as it is, and match the others to its PSF.

    A new method is a subclass with one hook, ``_solve_kernel(source, target)``. It gets two
    arrays of one odd shape and of unit sum, and returns the kernel that turns the first into the
    second. With a ``target`` in `~BasePSFMatcher.fit`, every PSF is matched to that.

    Parameters
    ----------
    target_index : int, optional
        Which PSF the others are matched to, counted from 0. By default the broadest, by
        noise-equivalent area.
    tolerance : float, optional
        The largest mismatch, beyond what the noise of the PSFs explains, that counts as converged.

    Examples
    --------
    Take the target itself as the kernel, which is right if the source is a point:

    >>> from dkomatch import OneKernelMatcher
    >>> from dkomatch.datasets import make_gaussian_psf
    >>> class PointMatcher(OneKernelMatcher):
    ...     def _solve_kernel(self, source, target):
    ...         return target
    >>> PointMatcher().fit(make_gaussian_psf(3), make_gaussian_psf(0.2)).converged_
    True
    """

    target_index: int | None = None

    _takes_target = True

    def _solve_kernel(self, source: FloatArray, target: FloatArray) -> FloatArray:
        """Return the odd-sized kernel that turns ``source`` into ``target``."""
        raise NotImplementedError(f'{type(self).__name__} must define _solve_kernel.')

    def _solve_kernels(self, problem: Problem) -> Sequence[FloatArray]:
        target = self._choose_target(problem)
        return [
            identity()
            if replace(problem, psfs=psf[None], target=target).is_trivial
            else self._solve_kernel(psf, target)
            for psf in problem.psfs
        ]

    def _choose_target(self, problem: Problem) -> FloatArray:
        if self.target_index is None:
            if problem.target is not None:
                return problem.target
            # The bytes settle a tie, as between mirror images, whatever the order of the PSFs.
            return max(problem.psfs, key=lambda psf: (noise_area(psf), psf.tobytes()))
        index = check_integer('target_index', self.target_index, minimum=0)
        if problem.target is not None:
            raise ValueError(f'Give either target_index, which is {index}, or a target, not both.')
        if index >= len(problem.psfs):
            raise ValueError(
                f'target_index counts the {len(problem.psfs)} PSFs from 0, so it must be at most '
                f'{len(problem.psfs) - 1}, but is {index}.'
            )
        return problem.psfs[index]

    def _remarks(self) -> Sequence[str]:
        problem, remarks = self._solution.problem, []
        if problem.target is None:
            target = self._choose_target(problem)
            index = self.target_index
            if index is None:
                index = [np.array_equal(psf, target) for psf in problem.psfs].index(True)
            reason = 'the broadest PSF' if self.target_index is None else 'as target_index says'
            remarks.append(f'The target is {problem.names[index]}, {reason}.')
        if (regularization := getattr(self, 'regularization', None)) is not None:
            remarks.append(f'Regularization {regularization}.')
        return remarks

    def _solved_problem(self) -> Problem:
        problem = self._solution.problem
        if self.target_index is None:
            return problem
        return replace(problem, target=self._choose_target(problem))

    def _advice(self) -> str:
        return (
            'One kernel is enough only where one PSF is broader in every direction. If so, try '
            'other settings; if not, try AutoMatcher (--method auto).'
        )
