"""Putting images on common pixels, or making sure that they are."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dkomatch.alignment.correlation import Shift, find_shift
from dkomatch.alignment.pixel_map import SAME_POSITION, PixelMap, is_inside
from dkomatch.alignment.resampling import Resampling
from dkomatch.convolution.apply import convolved
from dkomatch.core.errors import ImageWarning, warn
from dkomatch.core.moments import FWHM_PER_SIGMA
from dkomatch.core.stamps import identity
from dkomatch.core.types import FloatArray
from dkomatch.image.image import Image
from dkomatch.io.containers import as_image
from dkomatch.io.resampled import as_resampled_type
from dkomatch.sources.crossmatch import MAX_OFFSET, CrossMatch, catalog_offset, cross_match
from dkomatch.sources.detection import BRIGHT_SNR, SMOOTHING, Sources, detect
from dkomatch.sources.transform import MODELS, Transform

# Kernels take up a smaller error of the WCS at less cost than a resampling has.
_WCS_ERROR = 0.25
# Fewer sources may be galaxies whose centers differ between bands, and hardly overrule a WCS.
_MIN_STARS = 3
_REMEDY = 'Put them on the same pixels with --align (align=True in Python).'


class Registration(NamedTuple):
    """What shows that two images lie on the same pixels."""

    #: How far their stars lie apart, in pixels; None if no star can tell.
    offset: float | None = None
    #: What was assumed.
    notes: tuple[str, ...] = ()


def align_images(reference: Any, *images: Any) -> tuple[Any, ...]:
    """
    Put images on the pixels of a reference.

    The WCS guides the resampling, and the stars correct it if it is off by more than a quarter of a
    pixel. Without a WCS the stars alone do, or else a cross-correlation of the frames.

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
    sources, *catalogs = detect([first, *others], whole=True)
    plans = [
        plan_alignment(one, first, own, sources) for one, own in zip(others, catalogs, strict=True)
    ]
    return tuple(
        image if plan is None else _resampled(image, plan)
        for image, plan in zip(images, plans, strict=True)
    )


def plan_alignment(
    frame: Image, reference: Image, sources: Sources, reference_sources: Sources
) -> Resampling | None:
    """Find how a frame is put on a reference, given their sources; None if it is there already."""
    plan = _plan(frame, reference, sources, reference_sources)
    if not len(plan.overlap):
        raise ValueError(
            f'{frame.name} and {reference.name} do not overlap by their WCS, and share no pattern '
            'of stars. Check that they show the same field.'
        )
    is_there = plan.pixel_map.largest_offset(reference.box) <= SAME_POSITION
    if is_there and frame.shape == reference.shape:
        return None
    return replace(plan, well_sampled=_is_well_sampled(sources))


def check_registration(
    first: Image, frame: Image, first_sources: Sources, sources: Sources
) -> Registration:
    """
    Refuse frames whose WCS, stars or cross-correlation show that they lie apart.

    ``first_sources`` and ``sources`` are the catalogs of ``first`` and ``frame``.
    """
    pair = f'{first.name} and {frame.name}'
    has_wcs = first.wcs is not None and frame.wcs is not None
    if has_wcs:
        _check_offset(PixelMap((frame.wcs, first.wcs)).largest_offset(first.box), 'WCS', pair)
    offset = catalog_offset(first_sources, sources)
    if offset is not None and np.isfinite(offset):
        _check_offset(offset, 'stars', pair)
        return Registration(offset)
    # Bands may each have their own bright sources, which must not overrule a WCS.
    if (offset is None or not has_wcs) and (shift := find_shift(first, frame)):
        if _is_apart(shift):
            _check_offset(float(np.hypot(*shift.offset)), 'faint sources', pair)
        return Registration()
    if has_wcs:
        return Registration(notes=(f'{pair} share no star: their registration rests on the WCS.',))
    if offset is not None:
        _check_offset(offset, 'stars', pair)
    if frame.shape != first.shape:
        warn(
            f'{pair} differ in shape, {first.shape} and {frame.shape}, and have neither a WCS nor '
            'enough stars to show whether their pixels correspond.',
            ImageWarning,
        )
    return Registration(notes=(f'{pair} share no star and no WCS, and are taken to be aligned.',))


def warn_of_offsets(
    frames: Sequence[Image],
    offsets: Sequence[float | None],
    shifts: FloatArray,
    tolerance: float = 0.5,
) -> None:
    """
    Warn if kernels do not move each frame's stars as far as they lie from the first's.

    Parameters
    ----------
    frames : sequence of Image
    offsets : sequence of float or None
        The `Registration.offset` of each frame but the first.
    shifts : ndarray
        The ``(dx, dy)`` by which each frame's kernel moves its stars, in pixels.
    tolerance : float
        In pixels. The default leaves a fifth of a star of 4 px FWHM in a difference.
    """
    moves = np.linalg.norm(shifts[1:] - shifts[0], axis=1)
    for frame, offset, move in zip(frames[1:], offsets, moves, strict=True):
        if offset is not None and abs(offset - move) > tolerance:
            warn(
                f'The stars of {frames[0].name} and {frame.name} lie {offset:.1f} px apart, but '
                f'the kernels move them by {move:.1f} px against each other. Let the PSFs come '
                'from the stars, or give centered PSFs and --align (align=True in Python).',
                ImageWarning,
            )


def _check_offset(offset: float, evidence: str, pair: str) -> None:
    if np.isinf(offset):
        raise ValueError(
            f'The {evidence} of {pair} are unrelated. If they show one field, give both a true '
            f'WCS. {_REMEDY}'
        )
    if offset > MAX_OFFSET:
        raise ValueError(
            f'The {evidence} of {pair} are {offset:.1f} px apart; kernels take up {MAX_OFFSET:g} '
            f'px at most. {_REMEDY}'
        )


def _is_apart(shift: Shift) -> bool:
    """Tell whether a peak is surely over `MAX_OFFSET` from zero, and resolved from it."""
    return bool(np.hypot(*shift.offset) > MAX_OFFSET + 3 * shift.error and shift.in_place < 0.7)


def _is_well_sampled(sources: Sources, min_fwhm: float = 2.0) -> bool:
    stars = sources[(sources['snr'] > BRIGHT_SNR) & ~sources['spike']]
    variances = np.linalg.eigvalsh(stars['covariance'])[:, 0] - SMOOTHING**2
    return bool(len(stars) and np.median(variances) > (min_fwhm / FWHM_PER_SIGMA) ** 2)


def _plan(frame: Image, reference: Image, theirs: Sources, ours: Sources) -> Resampling:
    """Go by the WCS where the stars bear it out or cannot tell, and else by the stars."""
    by_wcs = None
    if frame.wcs is not None and reference.wcs is not None:
        by_wcs = Resampling(frame, reference, PixelMap((frame.wcs, reference.wcs)), 'WCS')
        if len(by_wcs.overlap) and (checked := _check_wcs_on_stars(by_wcs, theirs, ours)):
            return checked
    found = cross_match(ours, theirs, thorough=True)
    if found and (by_wcs is None or len(found.moves) >= _MIN_STARS):
        transform = found.transform if found.moves.max() > _WCS_ERROR else Transform()
        return Resampling(frame, reference, PixelMap(None, transform), _describe(found))
    if by_wcs is not None:
        return _check_wcs_on_pixels(by_wcs) if len(by_wcs.overlap) else by_wcs
    if shift := find_shift(reference, frame):
        is_significant = np.hypot(*shift.offset) > 2 * shift.error
        transform = _as_transform(shift) if is_significant else Transform()
        basis = f'cross-correlation, to about {shift.error:.1f} px'
        return Resampling(frame, reference, PixelMap(None, transform), basis)
    raise ValueError(
        f'Cannot align {frame.name} with {reference.name}: they do not both have a WCS, their '
        f'{len(theirs)} and {len(ours)} sources form no common pattern, and their '
        'cross-correlation has no peak. Check that they show the same field, or give both a WCS.'
    )


def _check_wcs_on_stars(plan: Resampling, theirs: Sources, ours: Sources) -> Resampling | None:
    """Return a plan by WCS, corrected if need be; None if the frames share no source."""
    expected = theirs.copy()
    expected['position'] = plan.pixel_map.to_target(theirs['position'])
    found = cross_match(
        ours[is_inside(plan.pixel_map.to_source(ours['position']), plan.frame.box)],
        expected[is_inside(expected['position'], plan.reference.box)],
        pixel_size=max(plan.area_ratio**-0.5, 1),
    )
    if found is None:
        return None
    least = _WCS_ERROR if len(found.moves) >= _MIN_STARS else MAX_OFFSET
    if found.moves.max() <= max(least, 3 * found.error):
        return plan
    basis = f'WCS, corrected by {found.moves.max():.1f} px from {_describe(found)}'
    return replace(plan, pixel_map=PixelMap(plan.pixel_map.wcs, found.transform), basis=basis)


def _check_wcs_on_pixels(plan: Resampling) -> Resampling:
    """Return a plan by WCS, corrected if the faint sources show that it is far off."""
    preview = Image(plan.frame.name, plan.reference.shape, plan.read)
    shift = find_shift(plan.reference, preview)
    if shift is None:
        return replace(plan, basis='WCS alone, since they share no star')
    if not _is_apart(shift):
        return plan
    basis = f'WCS, corrected by {np.hypot(*shift.offset):.1f} px from their cross-correlation'
    return replace(plan, pixel_map=PixelMap(plan.pixel_map.wcs, _as_transform(shift)), basis=basis)


def _as_transform(shift: Shift) -> Transform:
    return Transform(np.array([complex(*shift.offset)]))


def _describe(found: CrossMatch) -> str:
    model = MODELS[len(found.transform.coefficients)]
    return f'{len(found.moves)} stars ({model}{", mirrored" * found.transform.mirrored})'


def _resampled(image: Any, plan: Resampling) -> Any:
    """Return a resampled image in the type of the original."""
    # The identity gives each pixel the variance of the resampled noise.
    frame = convolved(plan.run(), identity())
    return as_resampled_type(
        image, frame, plan.new_cards, lambda bits: plan.flags(bits.__getitem__, frame.box)
    )
