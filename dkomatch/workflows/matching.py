"""From frames to matched frames: the part that matching and subtraction share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dkomatch.alignment.align import check_registered, plan_alignment, warn_of_offsets
from dkomatch.alignment.resampling import Resampling
from dkomatch.convolution.apply import check_kernel_applies, convolved
from dkomatch.core.grid import check_grid
from dkomatch.core.types import FloatArray, is_path
from dkomatch.image.image import Image
from dkomatch.io.cards import Cards
from dkomatch.io.matched_file import record_cards
from dkomatch.matchers.base import BasePSFMatcher
from dkomatch.matchers.storage import read_matcher
from dkomatch.matchers.varying import SpatiallyVaryingMatcher
from dkomatch.sources.crossmatch import find_sources
from dkomatch.workflows.methods import make_matcher
from dkomatch.workflows.psfs import (
    FramePSFs,
    load_psfs,
    place_psfs,
    place_target,
    psfs_from_stars,
)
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
    psf_stars: FloatArray | None

    def stars(self) -> FloatArray:
        """Return the ``(x, y)`` of the PSF stars, or else of any sources, brightest first."""
        return find_sources(self.frames[0])[0] if self.psf_stars is None else self.psf_stars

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
    """Align the frames or check that they are aligned, and fit or read their kernels."""
    # Files that cannot be read are found out before the long work.
    matcher = _saved_matcher(recipe, len(originals))
    target = None if recipe.target is None else place_target(recipe.target, originals[0])
    given = None
    if recipe.psfs is not None:
        given = load_psfs(recipe.psfs, originals, as_fields=recipe.grid is not None)

    frames, plans, offsets = _on_common_pixels(
        originals, recipe, same_shape or recipe.grid is not None
    )
    notes, stars = [plan.describe() for plan in plans if plan], None
    if matcher is None:
        psfs = (
            psfs_from_stars(frames, recipe.grid)
            if given is None
            else place_psfs(given, originals, plans)
        )
        matcher = _fit(recipe, frames, psfs, None if target is None else target[0])
        notes, stars = [*notes, *psfs.notes, *(target or ())[1:]], psfs.stars
    if stars is None:
        warn_of_offsets(frames, offsets, matcher.shifts_)

    matched = []
    for frame, operator in zip(frames, matcher._operators(), strict=True):
        matcher._check_pixel_scale(frame.wcs, frame.name)
        check_kernel_applies(operator, frame)
        matched.append(convolved(frame, operator, recipe.max_lost_weight))
    if recipe.kernels is not None:
        pairs = zip(frames, matcher.psf_names_, strict=True)
        notes += [f'{frame.name}: given the kernel fitted for {name}.' for frame, name in pairs]
    return Match(matcher, frames, plans, matched, notes, stars)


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


def _on_common_pixels(
    frames: Sequence[Image], recipe: Recipe, same_shape: bool
) -> tuple[list[Image], list[Resampling | None], list[float | None]]:
    """Return the frames, how they were resampled, and how far the others lie from the first."""
    first, *others = frames
    if recipe.align:
        plans = [None, *(plan_alignment(frame, first) for frame in others)]
        aligned = [plan.run() if plan else one for one, plan in zip(frames, plans, strict=True)]
        return aligned, plans, [0.0] * len(others)
    for frame in others:
        if same_shape and frame.shape != first.shape:
            raise ValueError(
                f'{frame.name} must have the shape of {first.name}, {first.shape}, but has '
                f'{frame.shape}. Put them on the same pixels with --align (align=True in Python).'
            )
    return list(frames), [None] * len(frames), [check_registered(first, one) for one in others]


def _fit(recipe: Recipe, frames: list[Image], psfs: FramePSFs, target: Any) -> BasePSFMatcher:
    matcher = make_matcher(recipe.method, recipe.tolerance)
    if recipe.grid is not None:
        matcher = SpatiallyVaryingMatcher(matcher, check_grid(recipe.grid))
    scales = [frame.pixel_scale for frame in frames]
    scale = next((scale for scale in scales if scale is not None), None)
    names = [frame.name for frame in frames]
    return matcher.fit(*psfs.psfs, target=target, pixel_scale=scale, names=names)
