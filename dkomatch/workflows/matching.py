"""From frames to matched frames: the part that matching and subtraction share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dkomatch.alignment.align import check_registered, plan_alignment, warn_of_offsets
from dkomatch.alignment.resampling import Resampling
from dkomatch.convolution.apply import check_kernel_applies, convolved
from dkomatch.core.types import FloatArray, is_path
from dkomatch.image.image import Image
from dkomatch.io.cards import Cards
from dkomatch.io.matched_file import record_cards
from dkomatch.io.star_list import star_positions
from dkomatch.matchers.base import BasePSFMatcher
from dkomatch.matchers.storage import read_matcher
from dkomatch.matchers.varying import SpatiallyVaryingMatcher
from dkomatch.sources.detection import Sources, detect
from dkomatch.workflows.psfs import ImagePSFs, estimate_psfs, load_psfs, place_target
from dkomatch.workflows.recipe import Recipe


@dataclass(frozen=True, eq=False)
class Match:
    """A fitted matcher, and the frames that it is for."""

    matcher: BasePSFMatcher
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

    def stars(self) -> FloatArray:
        """Return the ``(x, y)`` of the PSF stars, or else of any sources, brightest first."""
        if self.psfs is not None and self.psfs.stars is not None:
            return self.psfs.stars
        return self.catalogs[0]['position'][~self.catalogs[0]['spike']]

    def record(self, index: int) -> Cards:
        """Return the cards that say what was done to a frame."""
        plan = self.plans[index]
        return record_cards(
            method=type(self.matcher).__name__,
            index=index,
            shift=self.matcher.shifts_[index],
            mismatch=self.matcher.quality_.mismatch,
            names=[frame.name for frame in self.frames],
            history=[plan.describe()] if plan else [],
        )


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
    # Files that cannot be read are found out before the long work.
    matcher = _saved_matcher(recipe, len(originals))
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
    offsets = [
        0.0 if recipe.align else check_registered(frames[0], frame, catalogs[0], sources)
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
    if psfs is None or psfs.stars is None:
        warn_of_offsets(frames, offsets, matcher.shifts_)

    matched = []
    for frame, operator in zip(frames, matcher._operators(), strict=True):
        matcher._check_pixel_scale(frame.wcs, frame.name)
        check_kernel_applies(operator, frame)
        matched.append(convolved(frame, operator, recipe.max_lost_weight))
    return Match(matcher, frames, plans, matched, notes, catalogs, psfs)


def _saved_matcher(recipe: Recipe, count: int) -> BasePSFMatcher | None:
    if recipe.kernels is None:
        return None
    given = recipe.kernels
    matcher = read_matcher(given) if is_path(given) else given
    if not isinstance(matcher, BasePSFMatcher):
        raise TypeError(
            f'kernels must be a file or a fitted matcher, not a {type(given).__name__}.'
        )
    if len(matcher.psf_names_) != count:
        raise ValueError(
            f'{given if is_path(given) else "The matcher"} holds kernels for '
            f'{", ".join(matcher.psf_names_)}. Give {len(matcher.psf_names_)} images in that '
            f'order, not {count}.'
        )
    return matcher


def _align(images: Sequence[Image]) -> tuple[list[Image], list[Resampling | None]]:
    """Return the images on the pixels of the first, and how each was resampled."""
    first, *others = images
    (sources,) = detect([first])
    plans = [None, *(plan_alignment(one, first, *detect([one]), sources) for one in others)]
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
    matcher = recipe.new_matcher()
    if psfs.grid is not None:
        matcher = SpatiallyVaryingMatcher(matcher, psfs.grid)
    scale = next((one.pixel_scale for one in frames if one.pixel_scale is not None), None)
    names = [frame.name for frame in frames]
    return matcher.fit(*psfs.psfs, target=target, pixel_scale=scale, names=names)
