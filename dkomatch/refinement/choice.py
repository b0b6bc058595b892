"""Fit a pair of PSFs in several ways, and let reserved stars choose among them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dkomatch.core.moments import FWHM_PER_SIGMA, adaptive_moments
from dkomatch.core.stamps import odd_above
from dkomatch.core.types import FloatArray
from dkomatch.image.image import Image
from dkomatch.refinement.basis import MAX_DEGREE, TERMS, Basis, position_terms
from dkomatch.refinement.fields import ratio_change
from dkomatch.refinement.patches import Patches, read_patches
from dkomatch.refinement.pixel_fit import (
    Linearization,
    PairModel,
    PixelFit,
    StampField,
    constant_field,
    parameter_groups,
)
from dkomatch.refinement.regression import Equations, Solution
from dkomatch.refinement.weights import Weights, estimate_weights

#: Sources whose flux ratios scatter by more than this were seen through different filters.
COLOR_SCATTER = 0.05


class Start(NamedTuple):
    """PSFs from which a fit may start."""

    #: One for each image.
    psfs: Sequence[StampField]
    #: The weight of each star in those PSFs, if they are a mean of the stars' pixels.
    star_weights: FloatArray | None = None


@dataclass(frozen=True, eq=False)
class PairFit:
    """A fitted model, and what is known of its errors."""

    model: PairModel
    pixels: PixelFit
    #: Which of the starts it has.
    start: int = 0
    #: The degree of the correction in position, or None if the start was left as it is.
    degree: int | None = 0
    solution: Solution | None = None
    weights: Weights | None = None
    #: The equations with the sources' fluxes tied, and the same with each flux free.
    equations: tuple[Equations, Equations] | None = None
    #: Whether the model's start is an earlier correction of the start that was given.
    restarted: bool = False

    @cached_property
    def mismatch(self) -> float:
        """The standard error of the PSFs' ratio in the middle of the frame, as a mismatch."""
        model, fitted = self.model, self.solution.fitted
        term, column = np.nonzero(fitted)
        at_center = position_terms(*model.center, model.frame_shape)[term]
        derivative = (column == np.arange(fitted.shape[1])[:, np.newaxis]) * at_center
        variances, axes = np.linalg.eigh(derivative @ self.solution.covariance @ derivative.T)
        # Short steps along the principal axes, so that the response is linear.
        steps = 0.1 * (axes * np.sqrt(variances.clip(min=0))).T
        side = self.pixels.patches.side | 1
        pair, *others = model.stamps(*model.center, side, np.vstack([0 * steps[0], steps]))
        return float(np.linalg.norm(ratio_change(pair, np.array(others))) / 0.1)


def fit_pair(
    images: Sequence[Image],
    starts: Sequence[Start],
    stars: FloatArray,
    sources: FloatArray,
    *,
    may_vary: bool,
    restarts: int = 2,
) -> PairFit | None:
    """
    Return the best of the starts and their refinements; None if the images share no source.

    The stars are fitted first. All other sources join in only if they show the same scene in both
    images, and if stars that were left out of the fit agree with the result.

    Parameters
    ----------
    images : sequence of Image
        Two images on one pixel grid.
    starts : sequence of Start
        The candidates, the smoothest first.
    stars, sources : ndarray
        The 0-based ``(x, y)`` of point sources and of sources of any kind, brightest first.
    may_vary : bool
        Whether the correction may vary over the frame.
    restarts : int, optional
        How often a start that proves far off is replaced by its correction.
    """
    center = images[0].center
    moments = [adaptive_moments(psf(*center)) for psf in starts[0].psfs]
    broadest = max(np.linalg.eigvalsh(one.covariance)[1] for one in moments) ** 0.5
    patches = read_patches(images, stars, sources, FWHM_PER_SIGMA * broadest)
    if patches is None:
        return None
    is_star = patches.star >= 0
    judges = patches.select(is_star) if is_star.any() else patches
    basis = Basis.between(min(one.fwhm for one in moments) / FWHM_PER_SIGMA, broadest)
    coefficients = np.zeros((len(TERMS), 1 + len(basis.labels)))
    model = PairModel(starts[0].psfs, basis, 1.0, coefficients, patches.frame_shape)
    model = replace(model, ratio=PixelFit(judges, model).flux_ratio(model))
    if not np.isfinite(model.ratio):
        return None

    pixels = PixelFit(judges, model)
    unrefined = pixels.linearize(model)
    fit = _step(PairFit(model, pixels), unrefined)
    if restarts and _change(model, fit.model) > 0.1:
        fit = _converge(fit, 0, rounds=2)
        side = max(*starts[0].psfs[0](*center).shape, odd_above(8 * FWHM_PER_SIGMA * broadest))
        better = Start([constant_field(one / one.sum()) for one in fit.model.stamps(*center, side)])
        starts = [better, *starts[1:]]
        again = fit_pair(images, starts, stars, sources, may_vary=may_vary, restarts=restarts - 1)
        return again and replace(again, restarted=again.start == 0)

    max_degree = MAX_DEGREE if may_vary else 0
    fit = _converge(fit, max_degree)
    candidates = [*_judged(fit, unrefined, 0)]
    for index, start in enumerate(starts[1:], 1):
        other = replace(fit, model=replace(model, starts=start.psfs), start=index, solution=None)
        unrefined = pixels.linearize(other.model)
        other = _step(other, unrefined, fit.weights)
        # A mean of the stars holds part of each one's noise, and so flatters itself (Mallows' Cp).
        own = 0 if start.star_weights is None else start.star_weights[judges.star]
        candidates += _judged(other, unrefined, 2 * own * candidates[1][0])
    scores = [one.sum() for one, _ in candidates]
    best = int(np.argmin(scores))
    chosen, refined = candidates[best][1], candidates[best | 1][1]
    if not is_star.any() and fit.weights.scatter > COLOR_SCATTER:
        return None
    if len(judges) < len(patches) and (scene := _with_whole_scene(refined, patches, max_degree)):
        return scene
    # The other starts have had only one step.
    return _converge(chosen, max_degree) if chosen.start and chosen is refined else chosen


def _with_whole_scene(fit: PairFit, patches: Patches, max_degree: int) -> PairFit | None:
    """Fit all the patches, or return None if the images do not show the same scene."""
    is_star = patches.star >= 0
    if fit.weights.scatter > COLOR_SCATTER and is_star.sum() >= 10:
        return None
    scene = _converge(replace(fit, pixels=PixelFit(patches, fit.model)), max_degree)
    tied, free = scene.equations
    with_all = tied.reserved_parameters(scene.solution)
    stars = tied.only(is_star)
    with_stars = stars.reserved_parameters(
        stars.solve(parameter_groups(fit.model.basis, fit.degree))
    )
    excess = (free.chi2(with_all) - free.chi2(with_stars))[is_star].sum()
    # Noise moves that by twice the root of the χ² between the two predictions.
    change = (with_all - with_stars)[is_star]
    distance = np.einsum('pi,pij,pj', change, free.matrices[is_star, :-1, :-1], change)
    is_same = excess <= 4 * np.sqrt(abs(distance)) and scene.weights.scatter <= COLOR_SCATTER
    return scene if is_same else None


def _judged(
    fit: PairFit, unrefined: Linearization, penalty: FloatArray | float
) -> list[tuple[FloatArray, PairFit]]:
    """Return the start of a fit and the fit, each with the χ² of every patch when it is reserved."""
    tied, free = fit.equations
    refined = free.chi2(tied.reserved_parameters(fit.solution))
    tied, free = unrefined.equations(fit.weights)
    solution = tied.solve(parameter_groups(fit.model.basis, None))
    model = replace(fit.model, coefficients=solution.coefficients)
    start = replace(fit, model=model, degree=None, solution=solution)
    return [
        (free.chi2(tied.terms @ solution.coefficients) + penalty, start),
        (refined + penalty, fit),
    ]


def _converge(
    fit: PairFit, max_degree: int, *, rounds: int = 4, precision: float = 0.01
) -> PairFit:
    """Take Gauss–Newton steps until one changes the PSFs by less than ``precision``."""
    for _ in range(rounds):
        last, fit = fit, _step(fit, fit.pixels.linearize(fit.model), max_degree=max_degree)
        if _change(last.model, fit.model) < precision:
            break
    return fit


def _step(
    fit: PairFit, linear: Linearization, weights: Weights | None = None, max_degree: int = 0
) -> PairFit:
    """Solve a linearization, and raise the degree while reserved patches clearly gain by it."""
    basis, pixels = fit.model.basis, fit.pixels
    if weights is None:
        used = pixels.patches.used
        weights = estimate_weights(
            linear.local, linear.variance, linear.signal, used, pixels.bandwidth, len(used[0]) / 6
        )
    tied, free = linear.equations(weights)
    degree = fit.degree or 0
    factor = tied.dispersion(fit.solution or tied.solve(parameter_groups(basis, 0)))
    shared = linear.large_scale(basis) if (pixels.patches.star < 0).any() else None
    scaled = Equations(tied.matrices / factor, tied.terms, shared)
    solution = scaled.solve(parameter_groups(basis, degree))
    if degree < max_degree:
        chi2 = free.chi2(scaled.reserved_parameters(solution))
        while degree < max_degree:
            finer = scaled.solve(parameter_groups(basis, degree + 1))
            gain = chi2 - free.chi2(scaled.reserved_parameters(finer))
            if not _is_clear(gain):
                break
            degree, solution, chi2 = degree + 1, finer, chi2 - gain
    model = replace(fit.model, coefficients=solution.coefficients)
    return replace(
        fit,
        model=model,
        degree=degree,
        solution=solution,
        weights=weights,
        equations=(scaled, free),
    )


def _is_clear(gain: FloatArray, sigmas: float = 2.5) -> bool:
    """Tell whether the patches gain in χ², in sum and not by the luck of a few."""
    roots = np.sign(gain) * np.sqrt(np.abs(gain))
    return bool(gain.sum() > 0 and roots.sum() > sigmas * np.linalg.norm(roots))


def _change(old: PairModel, new: PairModel) -> float:
    """Return the largest `ratio_change` between two models, at the center or near a corner."""
    height, width = old.frame_shape
    side, places = odd_above(4 * old.basis.widths[-1]), [(0.5, 0.5)]
    if new.coefficients[1:, 1:].any():
        places += [(0.2, 0.2), (0.2, 0.8), (0.8, 0.2), (0.8, 0.8)]
    stamps = ([one.stamps(x * width, y * height, side) for one in (old, new)] for x, y in places)
    return max(float(np.linalg.norm(ratio_change(*pairs))) for pairs in stamps)
