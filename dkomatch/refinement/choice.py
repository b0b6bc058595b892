"""Fit a pair of PSFs in several ways, and let reserved stars choose among them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dkomatch.core.moments import FWHM_PER_SIGMA, adaptive_moments
from dkomatch.core.types import FloatArray
from dkomatch.image.image import Image
from dkomatch.refinement.basis import MAX_DEGREE, TERMS, Basis
from dkomatch.refinement.gauss_newton import PairFit, converge, model_change, step
from dkomatch.refinement.patches import Patches, read_patches
from dkomatch.refinement.pixel_fit import (
    Linearization,
    PairModel,
    PixelFit,
    StampField,
    constant_field,
    parameter_groups,
)
from dkomatch.refinement.rough import fit_moffat_pair

#: Sources whose flux ratios scatter by more than this were seen through different filters.
COLOR_SCATTER = 0.05


class Start(NamedTuple):
    """PSFs from which a fit may start."""

    #: One for each image.
    psfs: Sequence[StampField]
    varies: bool = False
    #: The weight of each star in those PSFs, if they are a mean of the stars' pixels.
    star_weights: FloatArray | None = None


class Choice(NamedTuple):
    """What `fit_pair` returns."""

    fit: PairFit
    #: The index of the start that it grew from.
    start: int
    #: Whether the PSFs are those of that start, as they were given.
    is_unchanged: bool = False


def fit_pair(
    images: Sequence[Image],
    starts: Sequence[Start],
    stars: FloatArray,
    sources: FloatArray,
    *,
    may_vary: bool,
    restarts: int = 5,
) -> Choice | None:
    """
    Return the best of the starts and their refinements; None if the images show no common scene.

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
        How often a start that is over 10% off is replaced by a better one.
    """
    if (prepared := _prepare(images, starts[0], stars, sources)) is None:
        return None
    patches, pixels, model = prepared
    linear = pixels.linearize(model)
    fit = step(pixels, model, linear, range(1))
    if restarts and model_change(model, fit.model) > 0.1:
        starts = [_better_start(starts[0], model, fit), *starts[1:]]
        again = fit_pair(images, starts, stars, sources, may_vary=may_vary, restarts=restarts - 1)
        return again._replace(is_unchanged=False) if again and again.start == 0 else again

    # A start that varies has errors that vary.
    degrees = range(2 * starts[0].varies, MAX_DEGREE + 1) if may_vary else range(1)
    n_stars = np.count_nonzero(patches.star >= 0)
    fit = converge(pixels, fit.model, degrees)
    if not n_stars and fit.weights.scatter > COLOR_SCATTER:
        return None
    # One or two stars are too few to reserve any, and what lies around them would enter the PSFs.
    choice, refined = _best_start(starts, fit, linear, may_refine=n_stars not in (1, 2))
    if len(pixels.patches) < len(patches) and (scene := _whole_scene(refined, patches, degrees)):
        return Choice(scene, choice.start)
    return choice


def _prepare(
    images: Sequence[Image], start: Start, stars: FloatArray, sources: FloatArray
) -> tuple[Patches, PixelFit, PairModel] | None:
    """Return all patches, the fit of those of the stars (if any), and the uncorrected model."""
    moments = [adaptive_moments(psf(*images[0].center)) for psf in start.psfs]
    broadest = max(np.linalg.eigvalsh(one.covariance)[1] for one in moments) ** 0.5
    patches = read_patches(images, stars, sources, FWHM_PER_SIGMA * broadest)
    if patches is None:
        return None
    is_star = patches.star >= 0
    judges = patches.select(is_star) if is_star.any() else patches
    basis = Basis.between(min(one.fwhm for one in moments) / FWHM_PER_SIGMA, broadest)
    coefficients = np.zeros((len(TERMS), 1 + len(basis.labels)))
    model = PairModel(start.psfs, basis, 1.0, coefficients, patches.frame_shape)
    model = replace(model, ratio=PixelFit(judges, model).flux_ratio(model))
    return (patches, PixelFit(judges, model), model) if np.isfinite(model.ratio) else None


def _better_start(start: Start, old: PairModel, fit: PairFit) -> Start:
    """Return a start that is nearer to the images than one which needed a large correction."""
    stamps = [psf(*old.center) for psf in start.psfs]
    profiles = fit_moffat_pair(fit.pixels.patches, stamps, old.ratio)
    widths = np.array([adaptive_moments(one).fwhm for one in (*stamps, *profiles)])
    before, after = widths[::2] / widths[1::2]
    if abs(after / before - 1) > 0.05:
        return Start([constant_field(profile) for profile in profiles])

    # PSFs of the right size are more than a guess, so they keep their detail, and move in steps.
    fraction = min(0.3 / model_change(old, fit.model), 1)
    new = replace(old, coefficients=fraction * fit.model.coefficients)
    side = max(*stamps[0].shape, *stamps[1].shape, *profiles[0].shape)

    def corrected(index: int) -> StampField:
        def at(x: float, y: float) -> FloatArray:
            stamp = new.stamps(x, y, side)[index]
            return stamp / stamp.sum()

        return at if start.varies else constant_field(at(*old.center))

    return Start([corrected(0), corrected(1)], start.varies)


def _best_start(
    starts: Sequence[Start], first: PairFit, linear: Linearization, *, may_refine: bool
) -> tuple[Choice, PairFit]:
    """
    Return the candidate under which reserved patches are likeliest, and its start's refinement.

    Parameters
    ----------
    starts : sequence of Start
        The starts.
    first, linear
        The refinement of the first start, and its linearization before that.
    may_refine : bool
        Whether a refinement may be chosen.
    """
    pixels, noise, degree = first.pixels, first.reserved_chi2(), first.degree or 0
    smoothest = _unrefined(first, first.model, linear)
    pairs = [(0, 0.0, smoothest, first)]
    for index, start in enumerate(starts[1:], 1):
        # A mean of the stars holds part of each one's noise, which biases its χ² low (Mallows' Cp).
        own = 0 if start.star_weights is None else start.star_weights[pixels.patches.star]
        penalty = 2 * float(np.sum(own * noise))
        zeros = np.zeros_like(first.model.coefficients)
        model = replace(first.model, starts=start.psfs, coefficients=zeros)
        linear = pixels.linearize(model)
        unrefined = _unrefined(first, model, linear)
        # A start that adds only noise to the smoothest is not worth a fit.
        if unrefined.reserved_deviance() + penalty < smoothest.reserved_deviance():
            same = range(degree, degree + 1)
            fit = converge(pixels, step(pixels, model, linear, same, first.weights).model, same)
            pairs.append((index, penalty, unrefined, fit))
    scored = [
        (one.reserved_deviance() + penalty, Choice(one, index, one is unrefined), fit)
        for index, penalty, unrefined, fit in pairs
        for one in (unrefined, fit)[: 1 + may_refine]
    ]
    return min(scored, key=lambda row: row[0])[1:]


def _unrefined(fit: PairFit, model: PairModel, linear: Linearization) -> PairFit:
    """Fit only the flux ratio of a model's start, with the weights of another fit."""
    tied, free = linear.equations(fit.weights)
    solution = tied.solve(parameter_groups(model.basis, None))
    model = replace(model, coefficients=solution.coefficients)
    return PairFit(model, fit.pixels, None, solution, fit.weights, tied, free)


def _whole_scene(fit: PairFit, patches: Patches, degrees: range) -> PairFit | None:
    """Fit all the patches, or return None if the images do not show the same scene."""
    is_star = patches.star >= 0
    if fit.weights.scatter > COLOR_SCATTER and is_star.sum() >= 10:
        return None
    scene = converge(PixelFit(patches, fit.model), fit.model, degrees)
    stars = scene.tied.only(is_star)
    by_stars = stars.reserved_parameters(stars.solve(parameter_groups(fit.model.basis, fit.degree)))
    by_all = scene.tied.reserved_parameters(scene.solution)
    excess = (scene.free.chi2(by_all) - scene.free.chi2(by_stars))[is_star].sum()
    # Its standard error is twice the root of the χ² between the two predictions.
    change = (by_all - by_stars)[is_star]
    distance = np.einsum('pi,pij,pj', change, scene.free.matrices[is_star, :-1, :-1], change)
    # A galaxy may have one color throughout, but not that of the stars.
    color = np.median(fit.tied.terms @ (scene.model.coefficients - fit.model.coefficients)[:, 0])
    color = abs(color) - 2 * np.sqrt(fit.solution.covariance[0, 0])
    is_same = max(scene.weights.scatter, color) <= COLOR_SCATTER
    return scene if is_same and excess <= 4 * np.sqrt(abs(distance)) else None
