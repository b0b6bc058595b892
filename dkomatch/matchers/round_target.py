"""The sharpest round PSF that every image can reach."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dkomatch.core.errors import MatchWarning, warn
from dkomatch.core.moments import adaptive_moments
from dkomatch.core.quality import Quality, measure_quality
from dkomatch.core.settings import check_number, check_odd_size
from dkomatch.core.stamps import resize
from dkomatch.core.types import FloatArray, Shape
from dkomatch.matchers.problem import Problem
from dkomatch.solvers.convex import SAFE_NEGATIVE_WEIGHT, ConvexSolver
from dkomatch.solvers.round_psf import RoundPSF
from dkomatch.solvers.weights import largest_growth_gap

#: From the wings of poor seeing to a Gaussian.
BETAS = (2.5, 3.5, 5.0, 8.0, 15.0, math.inf)
# The widths that are tried are those of the broadest PSF times the powers of this.
_WIDTH_STEP = 1.005


def convex_solver(matcher: Any) -> ConvexSolver:
    """Return a solver with a matcher's settings; for those that it lacks, with the defaults."""
    limit = getattr(matcher, 'max_negative_weight', SAFE_NEGATIVE_WEIGHT)
    size = getattr(matcher, 'kernel_size', None)
    return ConvexSolver(
        max_negative_weight=check_number('max_negative_weight', limit, allow_zero=True),
        tolerance=check_number('tolerance', matcher.tolerance),
        kernel_shape=None if size is None else (check_odd_size('kernel_size', size),) * 2,
    )


def with_round_target(problems: Sequence[Problem], matcher: Any) -> list[Problem]:
    """
    Give problems one target: the sharpest round PSF that all their PSFs can reach.

    Parameters
    ----------
    problems : sequence of Problem
        One set of PSFs, or one for each cell of a field, all on the same pixel scale.
    matcher : BasePSFMatcher
        Its ``tolerance`` holds, and its ``max_negative_weight`` and ``kernel_size`` if it has any.

    Warns
    -----
    MatchWarning
        If no round PSF can be reached. The target is then the one that came closest.
    """
    search = RoundSearch(problems, convex_solver(matcher))
    profile = search.sharpest()
    if profile is None:
        profile, quality = search.closest()
        warn(
            f'No round PSF can be reached by every image. The closest is {profile}, with a '
            f'mismatch of {quality.excess_mismatch:.2%} (tolerance {matcher.tolerance:.2%}), '
            f'aperture fluxes off by up to {quality.delta_ee:.2%} and a noise gain of '
            f'{quality.noise_gain:.2f}. Use larger PSF stamps, raise the tolerance or '
            'max_negative_weight, or leave the target out.',
            MatchWarning,
        )
    return [search.aim(problem, profile) for problem in problems]


def aim_at(
    problem: Problem, profile: RoundPSF, shape: Shape, center: tuple[float, float] = (0, 0)
) -> Problem:
    """Return a problem on ``(ny, nx)`` pixels, whose target is a profile at ``(x, y)``."""
    psfs, target = resize(problem.psfs, shape), profile.draw(shape, center)
    return replace(problem, psfs=psfs, target=target, target_noise=0.0, round_psf=profile)


@dataclass
class RoundSearch:
    """
    A bisection on the width of each profile, with a convex fit to every PSF as its test.

    A profile is reached if the fit meets its tolerance and its limit on negative weight, the
    curves of growth agree, and no kernel raises the noise. Without the last two conditions the
    search would spend the negative weight on a deconvolution.
    """

    problems: Sequence[Problem]
    solver: ConvexSolver
    #: Whether to put the profile where the stars are, and not on the middle of the stamp.
    keeps_position: bool = False
    _qualities: dict[tuple[Problem, RoundPSF], Quality] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        stamps = [pair for one in self.problems for pair in zip(one.psfs, one.noise, strict=True)]
        # The noise of a stamp adds its squared norm to ΣP².
        powers = [max(np.square(psf).sum() - noise**2, 1 / psf.size) for psf, noise in stamps]
        self._area = 1 / min(powers)
        self._shape = tuple(np.max([psf.shape for psf, _ in stamps], axis=0))
        self._broadest = resize(stamps[np.argmin(powers)][0], self._shape)
        self._center = (0.0, 0.0)
        if self.keeps_position:
            self._center = tuple(np.mean([adaptive_moments(psf)[0] for psf, _ in stamps], 0))
        # Most PSFs of a cube or a field are easy. Those that are not join the search one by one.
        parts = [part for problem in self.problems for part in _parts(problem)]
        self._parts = sorted(parts, key=lambda p: (len(p.psfs) > 2, _power(p.psfs).min()))
        self._hardest = self._parts[:1]

    def aim(self, problem: Problem, profile: RoundPSF) -> Problem:
        """Return a problem with the profile as its target."""
        return aim_at(problem, profile, self._shape, self._center)

    def sharpest(self) -> RoundPSF | None:
        """Return the sharpest profile that is reached, if there is one."""
        # A profile that fills over a quarter of its stamp is cut to a square.
        largest = max(math.sqrt(math.prod(self._shape) / 4 / self._area), 1)
        betas, n_widths = self._betas(), math.floor(math.log(largest, _WIDTH_STEP)) + 1
        while profile := self._sharpest_for_hardest(betas, n_widths):
            missed = next((part for part in self._parts if self._excess(part, profile) > 1), None)
            if missed is None:
                return profile
            self._hardest.insert(0, missed)
        return None

    def well_matched(self, area: float, betas: Sequence[float]) -> RoundPSF | None:
        """
        Return a profile within a noise-equivalent area, if one is reached.

        It is the best matched of that area, made sharper as far as that hardly raises the mismatch.
        The sharpest that is reached would use up the tolerance, which bright stars would show.
        """

        def mismatch(profile: RoundPSF) -> float:
            return self._quality(self._hardest[0], profile).mismatch

        def is_reached(profile: RoundPSF) -> bool:
            return all(self._excess(problem, profile) <= 1 for problem in self.problems)

        sharp, wide = -1, max(math.floor(math.log(area / self._area, _WIDTH_STEP**2)), 0)
        best = min((self._profile(beta, wide) for beta in betas), key=mismatch)
        if not is_reached(best):
            return None
        allowed = math.hypot(mismatch(best), self.solver.tolerance / 5)
        # To 2% in width is close enough.
        while _WIDTH_STEP ** (wide - sharp) > 1.02:
            middle = (sharp + wide) // 2
            profile = self._profile(best.beta, middle)
            if mismatch(profile) <= allowed and is_reached(profile):
                wide, best = middle, profile
            else:
                sharp = middle
        return best

    def closest(self) -> tuple[RoundPSF, Quality]:
        """After a search that failed, return the profile that missed by least, and its metrics."""
        tried = dict.fromkeys(profile for part, profile in self._qualities if part in self._hardest)
        best = min(tried, key=self._worst)
        return best, self._quality(max(self._hardest, key=lambda p: self._excess(p, best)), best)

    def _betas(self) -> list[float]:
        """Return the slopes to try, among them the broadest PSF's own."""
        center = tuple(adaptive_moments(self._broadest)[0])

        def distance(beta: float) -> float:
            return float(_power(self._profile(beta, 0).draw(self._shape, center) - self._broadest))

        return [min([2.0, 3.0, 4.0, 6.0, *BETAS], key=distance), *BETAS]

    def _profile(self, beta: float, step: int) -> RoundPSF:
        return RoundPSF.of_area(self._area * _WIDTH_STEP ** (2 * step), beta, self._shape)

    def _sharpest_for_hardest(self, betas: Sequence[float], n_widths: int) -> RoundPSF | None:
        """Return the profile of least width; among equals, that with the least negative weight."""
        steps: dict[float, int] = {}
        # The slope that comes closest at the least width is likely to win, and to rule out others.
        for beta in sorted(set(betas), key=lambda beta: self._worst(self._profile(beta, 0))):
            step = self._least_step(beta, min(steps.values(), default=n_widths - 1), bool(steps))
            if step is not None:
                steps[beta] = step
        least = min(steps.values(), default=None)
        return min(
            (self._profile(beta, step) for beta, step in steps.items() if step == least),
            key=lambda one: max(self._quality(part, one).negative_weight for part in self._hardest),
            default=None,
        )

    def _least_step(self, beta: float, last: int, has_rival: bool) -> int | None:
        """Return the least step in width, up to ``last``, at which a profile is reached."""

        def is_reached(step: int) -> bool:
            return self._worst(self._profile(beta, step)) <= 1

        # The stamp cuts off the widest profiles, so an open search grows from the sharp end.
        missed, step = -1, last if has_rival else 0
        while not is_reached(step):
            if step == last:
                return None
            missed, step = step, min(3 * step + 2, last)
        while step - missed > 1:
            middle = (missed + step) // 2
            missed, step = (missed, middle) if is_reached(middle) else (middle, step)
        return step

    def _quality(self, part: Problem, profile: RoundPSF) -> Quality:
        if (part, profile) not in self._qualities:
            aimed = self.aim(part, profile)
            kernels = replace(self.solver).fit(aimed.psfs, aimed.noise, aimed.target)
            quality = measure_quality(aimed.psfs, kernels, aimed.noise, aimed.target)
            self._qualities[part, profile] = quality
        return self._qualities[part, profile]

    def _worst(self, profile: RoundPSF) -> float:
        return max(self._excess(part, profile) for part in self._hardest)

    def _excess(self, part: Problem, profile: RoundPSF) -> float:
        """Return the largest ratio of a metric to its limit."""
        quality, tolerance = self._quality(part, profile), self.solver.tolerance
        return max(
            quality.excess_mismatch / part.tolerance(tolerance),
            quality.delta_ee / largest_growth_gap(tolerance, part.noise),
            quality.noise_gain if quality.noise_gain > 1 else 0,
        )


def _power(stamps: FloatArray) -> FloatArray:
    return np.square(stamps).sum(axis=(-2, -1))


def _parts(problem: Problem) -> list[Problem]:
    """Return a problem, and if it has more than two PSFs, each of them alone."""
    if len(problem.psfs) <= 2:
        return [problem]
    alone = zip(problem.psfs, problem.noise, problem.names, strict=True)
    return [problem, *(Problem(psf[np.newaxis], (noise,), (name,)) for psf, noise, name in alone)]
