"""From two frames to their difference: the order of the measurements."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dkomatch.convolution.kernels import as_grid
from dkomatch.core.grid import KernelGrid
from dkomatch.core.loops import in_threads
from dkomatch.core.moments import adaptive_moments
from dkomatch.core.settings import check_number
from dkomatch.core.types import FloatArray
from dkomatch.image.box import Box
from dkomatch.image.displacement import Displacement, displacement_by
from dkomatch.image.image import Image
from dkomatch.io.cards import Cards
from dkomatch.matchers.results import has_measured_psfs, psf_grids, solution_of
from dkomatch.sources.background import without_padding, without_saturated
from dkomatch.sources.selection import point_sources, saturation_level
from dkomatch.subtraction import calibration
from dkomatch.subtraction.difference import Difference
from dkomatch.subtraction.filters import OptimalFilters, matching_filter
from dkomatch.subtraction.flux_scale import (
    FluxScale,
    best_scale,
    choose_scale,
    fit_scale,
    measure_sources,
)
from dkomatch.subtraction.noise_model import measure_noise
from dkomatch.subtraction.sky import check_sky, fit_sky
from dkomatch.subtraction.statistics import sample_boxes
from dkomatch.subtraction.surfaces import Surface
from dkomatch.workflows.matching import Match, match_frames
from dkomatch.workflows.recipe import Recipe


@dataclass(frozen=True)
class Settings:
    """The options of a subtraction beyond those of the match, as `subtract` describes them."""

    scale: float | None = None
    sky: float | str | None = None
    whiten: bool = False
    score: bool = False

    def __post_init__(self) -> None:
        if self.scale is not None:
            check_number('scale', self.scale)
        check_sky(self.sky)


class Subtraction(NamedTuple):
    """A difference that is ready to be computed, and what was found on the way."""

    difference: Difference
    match: Match
    #: The regions that it was calibrated on.
    sample: list[Box]
    #: The median relative residual of a bright source; NaN without sources.
    residual: float
    #: How far the stars of the difference lie from those of the first image: ``(dx, dy)``.
    shift: FloatArray
    notes: list[str]

    @property
    def psf(self) -> FloatArray:
        """The PSF in the middle of the frame."""
        return self.difference.filter.psf.at(*self.match.frames[0].center)

    @property
    def sky(self) -> float:
        """The sky in the middle of the frame."""
        return float(self.difference.sky.at(*self.match.frames[0].center))

    @property
    def wcs_shift(self) -> Displacement:
        """What the WCS must follow. A given PSF defines where a star lies, so its WCS stays."""
        if not has_measured_psfs(self.match.matcher):
            return Displacement()
        kernels = as_grid(self.difference.filter.kernels[0])
        return displacement_by(kernels, _psfs_at_nodes(self.match)[0], self.shift)

    def record(self) -> Cards:
        """Return the header cards that say what was done."""
        scale, cards = self.difference.scale, self.match.record(0, self.shift).without('DKOKERN')
        cards = cards.set('DKOSCALE', scale.value, 'factor on the subtracted image')
        if np.isfinite(scale.error):
            cards = cards.set('DKOSCERR', scale.error, 'standard error of DKOSCALE')
        cards = cards.set('DKOSKY', self.sky, 'level taken from the difference')
        aligned = [plan.describe() for plan in self.match.plans if plan]
        return cards.with_history([*aligned, *self.notes])


def subtract_frames(originals: Sequence[Image], recipe: Recipe, settings: Settings) -> Subtraction:
    """Match two frames, and measure what was not given."""
    stated = recipe.apply_to(originals)
    masked = in_threads(_masked, stated)
    notes = [
        f'{new.name} saturates at {new.saturation:.6g}; those pixels are masked.'
        for old, new in zip(stated, masked, strict=True)
        if new.saturation < old.saturation
    ]
    match = match_frames(masked, recipe, same_shape=True)
    match.warn_of_check()
    images, names = match.frames, ' and '.join(image.name for image in match.frames)
    kernels, psfs = [as_grid(kernel) for kernel in match.kernels], _psfs_at_nodes(match)
    matching = matching_filter(kernels, psfs)
    central = [one.at(*images[0].center) for one in (*psfs, matching.psf)]

    sample = sample_boxes(images)
    noise = in_threads(measure_noise, images, central[:2], [sample] * 2)
    pairs = measure_sources(images, noise, kernels, central[2], *_sources(match))
    measured = None if pairs is None else fit_scale(pairs, images[0].center)
    measured = best_scale(measured, _fitted_scale(match), match.matcher.quality_.noise_floor)
    scale = choose_scale(settings.scale, measured, images)
    origin = scale.describe(images[0].box)
    notes.append(f'Flux scale: {scale.value:.5g} times {images[1].name} is subtracted ({origin}).')

    # The first pass has a rough sky, and the noise that each image shows alone.
    rough_sky = noise[0].level - scale.value * noise[1].level
    fwhms = [adaptive_moments(psf).fwhm for psf in central[:2]]
    difference = Difference(images, noise, fwhms, scale, Surface.constant(rough_sky), matching)
    first_pass = difference.read_all(sample)
    difference, noise_notes = calibration.with_measured_noise(
        difference, sample, first_pass, central
    )
    if settings.sky is None or isinstance(settings.sky, str):
        tiles, sigma = [one.data + rough_sky for one in first_pass], difference.white_noise
        sky, origin = fit_sky(tiles, sample, sigma, settings.sky, names)
    else:
        sky, origin = Surface.constant(settings.sky), 'as given'
    level = sky.at(*images[0].center)
    notes += [f'Sky: {level:.5g} is subtracted from the difference ({origin}).', *noise_notes]
    difference = replace(difference, sky=sky)

    residual = np.nan
    if pairs is not None:
        residual, explained = calibration.residual_of_sources(difference, pairs.positions)
        notes.append(
            f'Residual of bright sources: {residual:.1%} (sky noise explains {explained:.1%}).'
        )
        difference = replace(difference, astrometric_scatter=pairs.astrometric_scatter())
    if settings.whiten or settings.score:
        difference, more = _filtered(difference, match, settings, sample)
        notes += more

    shift = match.matcher.shifts_[0]
    if difference.filter is not matching:
        after = difference.filter.psf.at(*images[0].center)
        shift = adaptive_moments(after).center - adaptive_moments(central[0]).center
    difference = replace(difference, max_lost_weight=recipe.max_lost_weight)
    return Subtraction(difference, match, sample, residual, shift, notes)


def _masked(image: Image) -> Image:
    """Mask padding and saturated pixels, before they can enter a PSF or be resampled."""
    return without_saturated(without_padding(image), saturation_level(image))


def _psfs_at_nodes(match: Match) -> list[KernelGrid]:
    """Return each image's PSFs on the nodes of its kernels, or the central one at all of them."""
    grids = [as_grid(kernel) for kernel in match.kernels]
    if grids[0].frame_shape and (stored := psf_grids(match.matcher)):
        return stored
    return [
        replace(grid, kernels=np.broadcast_to(psf, (len(grid.y), len(grid.x), *psf.shape)))
        for grid, psf in zip(grids, match.matcher.psfs_, strict=True)
    ]


def _sources(match: Match) -> tuple[FloatArray, FloatArray]:
    """Return where the stars lie in the matched images, and where all compact sources do."""
    catalog, shift = match.catalogs[0], match.matcher.shifts_[0]
    if match.chosen_stars is not None:
        return match.chosen_stars + shift, np.empty((0, 2))
    if match.psfs is None or (stars := match.psfs.stars) is None:
        stars = point_sources(match.frames, match.catalogs)[0]['position']
    return stars + shift, catalog['position'][~catalog['spike']] + shift


def _fitted_scale(match: Match) -> FluxScale | None:
    """Return the flux scale of the refinement, if the images show the same scene."""
    found = (
        None if match.psfs is None or match.psfs.photometry is None else match.psfs.photometry[1]
    )
    if found is None or not found.is_same_scene or match.chosen_stars is not None:
        return None
    logarithm = Surface.through(lambda x, y: np.log(found.scale_at(x, y)), match.frames[0].shape)
    origin = 'from the fit of the PSFs'
    return FluxScale(found.scale, origin, found.scale_error, logarithm if found.varies else None)


def _filtered(
    difference: Difference,
    match: Match,
    settings: Settings,
    sample: Sequence[Box],
) -> tuple[Difference, list[str]]:
    """Add the whitening and the score that were asked for, and check them on the sample."""
    matcher, notes = match.matcher, []
    # A grid that version 0.1 saved has only the central PSFs.
    lacks_psfs = isinstance(match.kernels[0], KernelGrid) and psf_grids(matcher) is None
    filters = OptimalFilters(
        difference.filter.kernels,
        _psfs_at_nodes(match),
        np.inf if lacks_psfs else max(solution_of(matcher).problem.noise),
        difference.sky_variances,
        [model.kernel for model in difference.noise],
    )
    if settings.whiten:
        white = replace(difference, filter=filters.whitening())
        difference, note = calibration.checked_whitening(difference, white, sample)
        notes.append(note)
    if settings.score:
        flux = filters.flux(on_centroid=has_measured_psfs(matcher))
        difference, more = calibration.checked_score(replace(difference, flux_filter=flux), sample)
        notes += more
    return difference, notes
