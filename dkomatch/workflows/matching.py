"""From frames to matched frames: the part that matching and subtraction share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from dkomatch.alignment.align import (
    Registration,
    check_registration,
    plan_alignment,
    warn_of_offsets,
)
from dkomatch.alignment.pixel_map import displacement_to
from dkomatch.alignment.resampling import Resampling
from dkomatch.convolution.apply import convolved
from dkomatch.convolution.kernels import Kernel
from dkomatch.core.errors import MatchWarning, warn
from dkomatch.core.grid import KernelGrid, check_grid
from dkomatch.core.loops import cached_property
from dkomatch.core.types import FloatArray, is_path
from dkomatch.image.displacement import Displacement
from dkomatch.image.image import Image
from dkomatch.io.cards import Cards
from dkomatch.io.record import record_cards
from dkomatch.io.star_list import star_positions
from dkomatch.matchers.base import BasePSFMatcher
from dkomatch.matchers.results import has_measured_psfs, kernels_for, wcs_displacement
from dkomatch.matchers.storage import read_matcher
from dkomatch.matchers.varying import ChosenGrid, SpatiallyVaryingMatcher, on_chosen_grid
from dkomatch.sources.check import StarCheck, check_stars, complaint, verdict
from dkomatch.sources.detection import Sources, detect
from dkomatch.sources.selection import is_point_source
from dkomatch.workflows.psfs import ImagePSFs, estimate_psfs, load_psfs, place_target
from dkomatch.workflows.recipe import Recipe


@dataclass(frozen=True, eq=False)
class Match:
    """A fitted matcher, and the frames that it is for."""

    matcher: BasePSFMatcher
    #: What each of ``frames`` is convolved with.
    kernels: list[Kernel]
    #: On common pixels, but not yet convolved.
    frames: list[Image]
    plans: list[Resampling | None]
    #: The same after convolution, which is done when they are read.
    matched: list[Image]
    #: What was done and assumed, a sentence or two each.
    notes: list[str]
    #: The sources of each of ``frames``.
    catalogs: list[Sources]
    #: What the kernels were fitted to; None for saved kernels.
    psfs: ImagePSFs | None
    recipe: Recipe
    #: The ``(x, y)`` of the stars that the user chose, if any.
    chosen_stars: FloatArray | None

    @cached_property
    def check(self) -> StarCheck:
        """What the stars of the matched images show."""
        stars = [
            (_point_sources(frame, sources) if self.chosen_stars is None else self.chosen_stars)
            + shift
            for frame, sources, shift in zip(
                self.frames, self.catalogs, self.matcher.shifts_, strict=True
            )
        ]
        matched = [
            convolved(frame.without_variance(), kernel)
            for frame, kernel in zip(self.frames, self.kernels, strict=True)
        ]
        return check_stars(matched, stars, self.matcher.matched_psf_, self.matcher.tolerance)

    def warn_of_check(self) -> None:
        """Warn, with a remedy, if the matched stars disagree."""
        if self.check.passed is False:
            warn(f'{complaint(self.check)} {_remedy(self)}', MatchWarning)

    def apply(self, index: int, image: Image) -> Image:
        """Resample and convolve another image, such as a noise map, as input ``index`` was."""
        if plan := self.plans[index]:
            image = replace(plan, frame=image).run()
        return convolved(image, self.kernels[index], self.recipe.max_lost_weight)

    def wcs_shift(self, index: int) -> Displacement:
        """
        Return what the WCS of an output must follow, so that it is true.

        A given PSF defines where a star lies, so its WCS stays. PSFs that were measured together
        put the stars of all outputs on the same pixels, where they get the first input's WCS.
        """
        first, frame = self.frames[0], self.frames[index]
        is_together = self.psfs is not None and has_measured_psfs(self.matcher)
        if not (is_together and index) or first.wcs is None or frame.wcs is None:
            return wcs_displacement(self.matcher, index, self.kernels[index])
        return displacement_to(frame, first, self.wcs_shift(0))

    def stars(self) -> FloatArray:
        """Return the ``(x, y)`` of the PSF stars, or else of any sources, brightest first."""
        if self.psfs is not None and self.psfs.stars is not None:
            return self.psfs.stars
        return self.catalogs[0]['position'][~self.catalogs[0]['spike']]

    def record(self, index: int, shift: FloatArray | None = None) -> Cards:
        """Return the cards that say what was done to a frame, by default by its own kernel."""
        plan, names = self.plans[index], [frame.name for frame in self.frames]
        shift = self.matcher.shifts_[index] if shift is None else shift
        history = [plan.describe()] if plan else []
        return match_cards(self.matcher, self.check, f'KERNEL{index + 1}', shift, names, history)


def match_cards(
    matcher: BasePSFMatcher,
    check: StarCheck,
    kernel: str,
    shift: FloatArray,
    names: Sequence[str],
    history: Sequence[str] = (),
) -> Cards:
    """Return the cards of an output, given the HDU of its kernel and its stars' ``(dx, dy)``."""
    values = {
        'DKOCHECK': verdict(check),
        'DKONSTAR': check.n_stars,
        'DKORESID': check.residual,
        'DKONOISE': check.noise,
        'DKOSYST': check.systematic,
        'DKODEE': check.delta_ee,
        'DKOMETH': type(matcher).__name__,
        'DKOKERN': kernel,
        'DKOSHFTX': shift[0],
        'DKOSHFTY': shift[1],
        'DKOMISM': matcher.quality_.mismatch,
    }
    if round_psf := getattr(matcher, 'round_psf_', None):
        values |= {'DKOFWHM': round_psf.fwhm, 'DKOBETA': round_psf.beta}
    return record_cards(values, names, history)


def match_frames(originals: Sequence[Image], recipe: Recipe, *, same_shape: bool = False) -> Match:
    """
    Align the images or check that they are aligned, and fit or read their kernels.

    Parameters
    ----------
    originals : sequence of Image
        The inputs, after `Recipe.apply_to`.
    recipe : Recipe
        The options.
    same_shape : bool
        Whether to refuse images whose shapes differ, unless they are to be aligned.
    """
    if recipe.given_grid:
        check_grid(recipe.grid, originals[0].shape)
    # Files that cannot be read are found out before the long work.
    matcher = None if recipe.kernels is None else saved_matcher(recipe, len(originals))
    target, target_notes = place_target(recipe, originals[0])
    given = load_psfs(recipe, originals)
    stars = None if recipe.stars is None else star_positions(recipe.stars, originals[0])

    if recipe.align:
        frames, plans = _align(originals)
    else:
        frames, plans = list(originals), [None] * len(originals)
        if same_shape or recipe.given_grid:
            _check_shapes(frames)
    catalogs = detect(frames, recipe.given_grid or (1, 1))
    registrations = [
        Registration(0.0)
        if recipe.align
        else check_registration(frames[0], frame, catalogs[0], sources)
        for frame, sources in zip(frames[1:], catalogs[1:], strict=True)
    ]
    notes, psfs = [plan.describe() for plan in plans if plan], None
    if matcher is None:
        psfs = estimate_psfs(recipe, given, originals, plans, frames, catalogs, stars)
        matcher = _fit(recipe, frames, psfs, target)
        notes += [*psfs.notes, *target_notes]
    else:
        pairs = zip(frames, matcher.psf_names_, strict=True)
        notes += [f'{frame.name}: given the kernel fitted for {name}.' for frame, name in pairs]
    notes += [note for one in registrations for note in one.notes]
    kernels = kernels_for(matcher, frames)
    # A grid may take out a rotation, of which one shift says nothing. The verdict checks that.
    if (psfs is None or psfs.stars is None) and not isinstance(kernels[0], KernelGrid):
        warn_of_offsets(frames, [one.offset for one in registrations], matcher.shifts_)
    matched = [
        convolved(*pair, recipe.max_lost_weight) for pair in zip(frames, kernels, strict=True)
    ]
    return Match(matcher, kernels, frames, plans, matched, notes, catalogs, psfs, recipe, stars)


def saved_matcher(recipe: Recipe, count: int | None = None) -> BasePSFMatcher:
    """Return the fitted matcher of a recipe, if it has kernels for ``count`` images."""
    given = recipe.kernels
    matcher = read_matcher(given) if is_path(given) else given
    if not isinstance(matcher, BasePSFMatcher):
        raise TypeError(
            f'kernels must be a file or a fitted matcher, not a {type(given).__name__}.'
        )
    if count not in (None, len(matcher.psf_names_)):
        raise ValueError(
            f'{given if is_path(given) else "The matcher"} holds kernels for '
            f'{", ".join(matcher.psf_names_)}. Give {len(matcher.psf_names_)} images in that '
            f'order, not {count}.'
        )
    return matcher


def _align(images: Sequence[Image]) -> tuple[list[Image], list[Resampling | None]]:
    """Return the images on the pixels of the first, and how each was resampled."""
    first, *others = images
    (sources,) = detect([first], whole=True)
    plans = [
        None,
        *(plan_alignment(one, first, detect([one], whole=True)[0], sources) for one in others),
    ]
    return [plan.run() if plan else one for one, plan in zip(images, plans, strict=True)], plans


def _check_shapes(images: Sequence[Image]) -> None:
    first, *others = images
    for image in others:
        if image.shape != first.shape:
            raise ValueError(
                f'{image.name} must have the shape of {first.name}, {first.shape}, but has '
                f'{image.shape}. Put them on the same pixels with --align (align=True in Python).'
            )


def _fit(recipe: Recipe, frames: list[Image], psfs: ImagePSFs, target: Any) -> BasePSFMatcher:
    matcher: BasePSFMatcher | ChosenGrid = (method := recipe.new_matcher())
    if recipe.given_grid is not None:
        matcher = SpatiallyVaryingMatcher(method, recipe.given_grid)
    elif psfs.grid is not None:
        matcher = on_chosen_grid(method, psfs.grid, [frame.shape for frame in frames])
    scale = next((one.pixel_scale for one in frames if one.pixel_scale is not None), None)
    names = [frame.name for frame in frames]
    return matcher.fit(*psfs.psfs, target=target, pixel_scale=scale, names=names)


def _point_sources(image: Image, sources: Sources) -> FloatArray:
    return sources['position'][is_point_source(image, sources)]


def _remedy(match: Match) -> str:
    """Say what to try when the matched stars disagree."""
    recipe = match.recipe
    if recipe.kernels is not None:
        return (
            'Check that the kernels were fitted for these images, in this order, or fit new ones '
            'by leaving out --kernels (kernels= in Python).'
        )
    ways = []
    if not match.matcher.converged_:
        ways.append('allow more ringing (--max-negative-weight), or another --method or --target')
    if recipe.psfs is not None:
        ways.append('check that the PSFs belong to these images, in this order')
    if recipe.refine is False or (recipe.psfs is not None and not recipe.refine):
        ways.append('fit the PSFs to the pixels (--refine)')
    if match.psfs is not None and match.psfs.grid is None:
        ways.append('let the kernels vary (--grid 3 3)')
    if not recipe.align:
        ways.append('register the images (--align)')
    ways.append('keep out stars that are not linear (--saturation) or choose them (--stars)')
    return f'Try to {"; or ".join(ways)}. In Python, each option is a keyword of that name.'
