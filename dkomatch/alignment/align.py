"""Putting images on common pixels, or making sure that they are."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import NDData

from dkomatch.alignment.pixel_map import PixelMap, inside
from dkomatch.alignment.resampling import Resampling
from dkomatch.alignment.star_pairs import find_star_map
from dkomatch.convolution.apply import convolved
from dkomatch.core.errors import ImageWarning, warn
from dkomatch.core.stamps import identity
from dkomatch.core.types import FloatArray
from dkomatch.image.image import Image
from dkomatch.io.cards import WCS_KEYWORDS, Cards
from dkomatch.io.containers import as_image, as_type_of
from dkomatch.sources.crossmatch import MAX_OFFSET, catalog_offset
from dkomatch.sources.detection import Sources, detect

# The stars correct a WCS that they show to be off by more than this many pixels.
_WCS_ERROR = 0.25
# Grids that agree to this many pixels are the same, and nothing is resampled.
_SAME_GRID = 0.01
# An offset of this many pixels leaves a fifth of a star of 4 px FWHM in a difference.
_HARMFUL_OFFSET = 0.5


def align_images(reference: Any, *images: Any) -> tuple[Any, ...]:
    """
    Put images on the pixels of a reference.

    The WCS guides the resampling, and the stars correct it if it is off by more than a quarter of a
    pixel. Without a WCS the stars alone do. This needs the ``align`` extra.

    Parameters
    ----------
    reference : array-like
        The image whose pixels all get: an array, masked array, `~astropy.units.Quantity`,
        `~astropy.nddata.NDData`, `~astropy.nddata.CCDData` or HDU.
    *images : array-like
        The images to resample. A unit per solid angle or beam, or kelvin, marks a surface
        brightness, which keeps its values. Any other is flux per pixel, which keeps its sum.

    Returns
    -------
    tuple
        Each of ``images`` in the type that came in, with the shape and WCS of ``reference``.
        Pixels that are bad or not covered are NaN, and masked if the type has a mask. An image that
        lies on the reference's pixels already is returned as it is.

    Examples
    --------
    >>> import numpy as np
    >>> from dkomatch import align_images
    >>> from dkomatch.datasets import make_demo_pair
    >>> image = make_demo_pair()[0]
    >>> (aligned,) = align_images(image, image[20:, 30:])
    >>> aligned.shape == image.shape, bool(aligned.mask[:20].all())
    (True, True)
    """
    if not images:
        raise ValueError(
            'align_images needs a reference and at least one image, but got one alone.'
        )
    first = as_image(reference, 'reference')
    others = [as_image(one, f'image{n}') for n, one in enumerate(images, 1)]
    (sources,) = detect([first])
    plans = [plan_alignment(one, first, *detect([one]), sources) for one in others]
    return tuple(
        image if plan is None else _resampled(image, plan)
        for image, plan in zip(images, plans, strict=True)
    )


def plan_alignment(
    frame: Image, reference: Image, sources: Sources, reference_sources: Sources
) -> Resampling | None:
    """Find the way of a frame onto a reference; None if it is there already."""
    plan = _plan(frame, reference, sources, reference_sources)
    if not len(plan.overlap):
        raise ValueError(
            f'{frame.name} and {reference.name} do not overlap by their WCS, and share no pattern '
            'of stars. Check that they show the same field.'
        )
    is_there = plan.pixel_map.largest_offset(reference.box) <= _SAME_GRID
    return None if is_there and frame.shape == reference.shape else plan


def check_registered(
    first: Image, frame: Image, first_sources: Sources, sources: Sources
) -> float | None:
    """Refuse frames whose pixels show other places; return the offset of their stars, if known."""
    pair = f'{first.name} and {frame.name}'
    has_wcs = first.wcs is not None and frame.wcs is not None
    if has_wcs:
        _check_offset(PixelMap(frame.wcs, first.wcs).largest_offset(first.box), 'WCS', pair)
    offset = catalog_offset(first_sources, sources)
    if offset is not None:
        _check_offset(offset, 'stars', pair)
    elif not has_wcs and frame.shape != first.shape:
        warn(
            f'{pair} differ in shape, {first.shape} and {frame.shape}, and have neither a WCS nor '
            'enough stars to show whether their pixels correspond.',
            ImageWarning,
        )
    return offset


def warn_of_offsets(
    frames: Sequence[Image], offsets: Sequence[float | None], shifts: FloatArray
) -> None:
    """Warn if kernels do not move each frame's stars as far as they lie from the first's."""
    moves = np.linalg.norm(shifts[1:] - shifts[0], axis=1)
    for frame, offset, move in zip(frames[1:], offsets, moves, strict=True):
        if offset is not None and abs(offset - move) > _HARMFUL_OFFSET:
            warn(
                f'The stars of {frames[0].name} and {frame.name} lie {offset:.1f} px apart, but '
                f'the kernels move them by {move:.1f} px against each other. Let the PSFs come '
                'from the stars, or give centred PSFs and --align (align=True in Python).',
                ImageWarning,
            )


def _check_offset(offset: float, evidence: str, pair: str) -> None:
    if offset > MAX_OFFSET:
        found = f'are {offset:.1f} px apart' if np.isfinite(offset) else 'are unrelated'
        raise ValueError(
            f'The {evidence} of {pair} {found}; kernels take up {MAX_OFFSET:g} px at most. '
            'Put them on the same pixels with --align (align=True in Python).'
        )


def _plan(
    frame: Image, reference: Image, sources: Sources, reference_sources: Sources
) -> Resampling:
    """Go by the WCS where the stars bear it out or cannot tell, and else by the stars."""
    ours, theirs = (one['position'][~one['spike']] for one in (reference_sources, sources))
    by_wcs = None
    if frame.wcs is not None and reference.wcs is not None:
        by_wcs = Resampling(frame, reference, PixelMap(frame.wcs, reference.wcs), 'WCS')
        expected = inside(by_wcs.pixel_map.to_target(theirs), reference.box)
        covered = by_wcs.pixel_map.to_target(inside(by_wcs.pixel_map.to_source(ours), frame.box))
        if found := find_star_map(inside(covered, reference.box), expected):
            if found.largest_move <= _WCS_ERROR:
                return by_wcs
            basis = f'WCS, corrected by {found.largest_move:.1f} px from {len(found.stars)} stars'
            return Resampling(frame, reference, by_wcs.pixel_map.after(*found[:2]), basis)
    if found := find_star_map(ours, theirs):
        pixel_map = PixelMap.identity()
        if found.largest_move > _WCS_ERROR:
            pixel_map = pixel_map.after(found.matrix, found.shift)
        return Resampling(frame, reference, pixel_map, f'{len(found.stars)} stars')
    counts = f'{len(ours)} and {len(theirs)} sources'
    if by_wcs is None:
        raise ValueError(
            f'Cannot align {frame.name} with {reference.name}: they do not both have a WCS, and no '
            f'common pattern of three stars or more is found among their {counts}. Check that they '
            'show the same field, or give both a WCS.'
        )
    return Resampling(frame, reference, by_wcs.pixel_map, f'WCS (unconfirmed by their {counts})')


def _resampled(image: Any, plan: Resampling) -> Any:
    """Return a resampled image in the type of the original."""
    frame = plan.run()
    result = as_type_of(image, convolved(frame, identity()).load())
    if isinstance(result, NDData):
        # The WCS of a plain NDData can only be given to its constructor.
        has_header = isinstance(result.meta, fits.Header)
        cards = Cards.of(frame.header).without(WCS_KEYWORDS)
        return type(result)(
            result.data,
            mask=result.mask,
            uncertainty=result.uncertainty,
            unit=result.unit,
            wcs=None if frame.wcs is None else frame.wcs.deepcopy(),
            meta=cards.to_header() if has_header else result.meta,
        )
    if hasattr(result, 'header'):
        result.header = plan.new_cards(Cards.of(result.header)).to_header()
    return result
