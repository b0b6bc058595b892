"""Free-form kernels for any number of PSFs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial.distance import pdist, squareform

from dkomatch.core.stamps import identity, is_identity
from dkomatch.core.types import FloatArray
from dkomatch.matchers.base import BasePSFMatcher
from dkomatch.matchers.estimator import clone
from dkomatch.matchers.problem import Problem
from dkomatch.matchers.round_target import convex_solver
from dkomatch.solvers.convex import SAFE_NEGATIVE_WEIGHT, ConvexSolver


@dataclass(kw_only=True, eq=False)
class ConvexMatcher(BasePSFMatcher, name='convex'):
    r"""
    Match any number of PSFs with free-form kernels, which can draw spikes, rings and coma.

    It changes as little as meets the tolerance. It tries, in this order: no kernels; leaving the
    broadest image alone, with non-negative kernels for the others; the same with negative weight;
    and a kernel for every image. With ``fit(..., target=...)`` every PSF is taken to that target.
    Where it costs no resolution, the fit goes on to a tenth of the tolerance, so smaller
    differences than the tolerance are matched too.
    No random numbers are used, and the order of the PSFs does not matter.

    Parameters
    ----------
    max_negative_weight : float, optional
        The largest sum of a kernel's negative values, without the sign. Negative weight saves
        resolution, and rings around sharp defects. Up to 0.3 is safe; 0 gives non-negative
        kernels.
    tolerance : float, optional
        The largest mismatch, beyond what the noise of the PSFs explains, that counts as converged.
    kernel_size : int, optional
        The odd side of the kernels, in pixels. By default they have the shape of the PSFs, which
        lets them match the wings.

    See Also
    --------
    make_kernel : The fit to a fixed target, with the interface of photutils.

    Notes
    -----
    Let :math:`P_i` be the PSFs after a local Wiener filter has taken out their noise,
    :math:`M_i = P_i * K_i`, and :math:`M` their mean. With a kernel for every image the fit is

    .. math::

        \min_K \sum_i \left[ 4 \|M_i - M\|_w^2 + \lambda \|M_i - T\|^2 + R(K_i) \right]

        \text{with} \quad \sum K_i = 1, \quad W_-(K_i) \le \mathtt{max\_negative\_weight}.

    With a fixed target :math:`T`, which may be the broadest PSF, the first two terms become
    :math:`\|M_i - T\|_w^2`. The norm :math:`\|\cdot\|_w` makes the wings count, by the weight
    :math:`w = 1 + 1 / (k^2 s^2 + 0.02)` on each frequency :math:`k`, in radians a pixel. Here
    :math:`4 \pi s^2 = A` is the largest noise-equivalent area. The regularizer is

    .. math::

        R(K) = \frac{0.01 \lambda}{A} W_-(K)
        + \sum \left[ 0.01 \lambda \max(u^2 - 4, 0)^{3/2} + \eta^2 u^6 \right] (K - G)^2.

    :math:`W_-` is the negative weight, and :math:`G` the round Gaussian kernel that has the missing
    area and the needed shift. :math:`u` is a pixel's distance from the center of :math:`G`, in
    units of :math:`s`, or of the PSFs' extent if they are trails or rings; it stops at 8.
    :math:`\eta` is :math:`A / 2` times the noise of one pixel of the PSFs' difference, so that
    noisy PSFs get compact kernels.

    A free :math:`T` is the sharpest PSF that needs no frequency amplified: the mean of the
    spectra :math:`\hat P_i`, moved to their mean center and weighted by :math:`|\hat P_i|^{-8}`.
    If negative weight is allowed, the negative lobes of :math:`T` are removed by projecting it, in
    turn, onto the amplitudes that it first had and onto the non-negative arrays of unit sum.

    For given :math:`\lambda` and :math:`T` the problem is convex, and the alternating direction
    method of multipliers solves it. :math:`\lambda` starts at twice the tolerance, but between
    0.01 and 1, and falls until the tolerance is met; with a fixed target, for as long as that
    quickly lowers the mismatch. The outer pixels of a kernel that together hold under a fortieth of
    the tolerance are set to zero, which speeds up convolution.
    Where the matched stars still have negative
    lobes of over 0.2% of their peak, :math:`T` is raised and the fit goes on.

    Examples
    --------
    One PSF of the first toy problem is a blur of the other, so one kernel is enough:

    >>> from dkomatch import ConvexMatcher
    >>> from dkomatch.datasets import make_toy_psfs
    >>> matcher = ConvexMatcher().fit(*make_toy_psfs(1))
    >>> quality = matcher.quality_
    >>> print(f'{quality.mismatch:.2f} {quality.broadening:.2f} {quality.negative_weight:.2f}')
    0.00 1.00 0.00
    >>> print(matcher.kernel2_.array.max())
    1.0
    """

    max_negative_weight: float = SAFE_NEGATIVE_WEIGHT
    tolerance: float = 0.005
    kernel_size: int | None = None

    _takes_target = True

    def _solve_kernels(self, problem: Problem) -> FloatArray:
        return _solve(convex_solver(self), problem)

    def _fit_many(self, problems: Sequence[Problem]) -> list[Self]:
        # A subclass's own hook must not be passed over.
        if type(self)._solve_kernels is not ConvexMatcher._solve_kernels:
            return super()._fit_many(problems)
        solver = convex_solver(self)
        kernels = {index: _solve(solver, problems[index]) for index in _short_path(problems)}
        return [clone(self)._accept(one, kernels[index]) for index, one in enumerate(problems)]

    def _remarks(self) -> Sequence[str]:
        problem = self._solution.problem
        is_alone = [is_identity(kernel) for kernel in self._solution.kernels]
        if all(is_alone):
            return ['No image was changed.']
        if problem.target is not None:
            action = (
                f'The PSFs were taken to the {"round" if problem.round_psf else "fixed"} target.'
            )
        elif any(is_alone):
            alone = ', '.join(name for name, x in zip(problem.names, is_alone, strict=True) if x)
            action = f'The broadest PSF ({alone}) was left alone, and is the common one.'
        else:
            action = 'No PSF could be left alone, so each image has a kernel.'
        weight = self.quality_.negative_weight
        if weight == 0:
            return [action, 'The kernels have no negative weight.']
        return [
            action,
            f'Negative weight was needed: {weight:.2g} of {self.max_negative_weight:g}.',
        ]

    def _advice(self) -> str:
        ways = []
        if self._solution.problem.target is not None:
            ways.append('a broader target, or none')
        if self.kernel_size is not None:
            ways.append('a larger kernel_size')
        if self.quality_.negative_weight >= 0.99 * self.max_negative_weight:
            ways.append('a higher max_negative_weight')
        ways.append('PSFs with less noise, on stamps that hold their wings')
        return f'Try {"; ".join(ways)}; or raise the tolerance if this is good enough.'


def _solve(solver: ConvexSolver, problem: Problem) -> FloatArray:
    if problem.differs_only_by_noise:
        shape = solver.kernel_shape or problem.psfs.shape[1:]
        return np.array([identity(shape)] * len(problem.psfs))
    if problem.round_psf is not None:
        # Start afresh, to repeat the very fit that found this target within reach.
        solver = replace(solver)
    return solver.fit(problem.psfs, problem.noise, problem.target, problem.target_noise)


def _short_path(problems: Sequence[Problem]) -> list[int]:
    """Order problems so that each is the most similar to the last, whose kernels it starts from."""
    if len({problem.psfs.shape for problem in problems}) != 1:
        return list(range(len(problems)))
    distances = squareform(pdist([problem.psfs.ravel() for problem in problems]))
    path = [0]
    while len(path) < len(problems):
        distances[:, path[-1]] = np.inf
        path.append(int(distances[path[-1]].argmin()))
    return path
