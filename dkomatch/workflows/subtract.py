"""Image subtraction, in memory and on files."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.nddata import NDData

from dkomatch.convolution.apply import convolved
from dkomatch.core.config import check_limit
from dkomatch.core.types import BoolArray, FloatArray, PathLike
from dkomatch.image.image import Image
from dkomatch.io.cards import Cards
from dkomatch.io.containers import as_image, as_type_of
from dkomatch.io.difference_file import write_difference
from dkomatch.io.inputs import check_inputs, open_images
from dkomatch.io.outputs import atomic_output, check_outputs
from dkomatch.matchers.base import BasePSFMatcher
from dkomatch.subtraction.difference import (
    check_settings,
    combined,
    describe_whitening,
    find_scale,
    find_sky,
    whitened,
    without_variance,
)
from dkomatch.subtraction.flux_scale import measure_pairs
from dkomatch.subtraction.noise_model import with_noise_model
from dkomatch.workflows.matching import Match, match_frames
from dkomatch.workflows.recipe import Recipe

_COMPRESSED_SUFFIXES = ('.gz', '.bz2', '.xz', '.zip', '.fz')


@dataclass(frozen=True, eq=False)
class SubtractionResult:
    """What `subtract` or `subtract_files` found. The second leaves the images in its file."""

    #: The fitted matcher.
    matcher: BasePSFMatcher
    #: The PSF of the difference, of unit sum; with a grid, that in the middle of the frame.
    psf: FloatArray
    #: The factor on the second image.
    scale: float
    #: The level that was taken from the difference.
    sky: float
    #: The median share of a bright source that is left in the images, their noise included and
    #: before any whitening; NaN without sources. `Quality` has the same figure for the PSFs.
    residual: float
    #: What was done and assumed.
    notes: tuple[str, ...]
    #: ``image1 - scale * image2 - sky`` after matching, in the type and unit of ``image1``.
    difference: Any = None
    #: The variance of each of its pixels.
    variance: FloatArray | None = None
    #: True where a pixel is bad in either image, and NaN in the difference.
    mask: BoolArray | None = None

    def summary(self) -> str:
        """
        Describe the subtraction in words.

        Returns
        -------
        str
        """
        return '\n'.join([*self.notes, self.matcher.summary()])


def subtract(
    image1: Any,
    image2: Any,
    *,
    scale: float | None = None,
    sky: float | None = None,
    whiten: bool = False,
    **options: Any,
) -> SubtractionResult:
    """
    Match two images, scale the flux of the second, and subtract it from the first.

    Parameters
    ----------
    image1, image2 : array-like
        Arrays, masked arrays, `~astropy.units.Quantity`, `~astropy.nddata.NDData`,
        `~astropy.nddata.CCDData` or HDUs. One without an uncertainty gets that of its sky.
    scale : float, optional
        The factor on ``image2``. By default, the clipped mean flux ratio of the stars.
    sky : float, optional
        The level to take from the difference. By default, its clipped median.
    whiten : bool, optional
        Whether to filter the difference so that the noise of its pixels is independent.
    **options
        ``method``, ``tolerance``, ``psfs``, ``target``, ``grid``, ``kernels``, ``align`` and
        ``max_lost_weight``, as in `match_files`.

    Returns
    -------
    SubtractionResult

    Examples
    --------
    >>> from dkomatch import subtract
    >>> from dkomatch.datasets import make_demo_pair
    >>> result = subtract(*make_demo_pair(), method='convex')
    >>> round(result.scale, 2), type(result.difference).__name__
    (0.4, 'CCDData')
    """
    recipe = _recipe(options, scale, sky)
    frames = [as_image(image1, 'image1'), as_image(image2, 'image2')]
    check_limit('max_image_pixels', int(np.prod(frames[0].shape)), 'image1')
    difference = subtract_frames(frames, recipe, scale, sky, whiten)
    pixels = difference.frame.load()
    image = as_type_of(image1, pixels)
    if isinstance(image, NDData):
        image.psf = difference.psf
    return _result(difference, [], difference=image, variance=pixels.variance, mask=pixels.mask)


def subtract_files(
    image1: PathLike,
    image2: PathLike,
    output: PathLike,
    *,
    scale: float | None = None,
    sky: float | None = None,
    whiten: bool = False,
    weights: Sequence[PathLike | None] | None = None,
    bad_bits: int | None = None,
    overwrite: bool = False,
    **options: Any,
) -> SubtractionResult:
    """
    Do as `subtract` does to two FITS images, reading and writing them in strips.

    Parameters
    ----------
    image1, image2 : path-like
        The files, with an HDU where there is a choice: ``'file.fits[SCI,2]'``.
    output : path-like
        The file to write: the difference under the header of ``image1``, then its variance in
        ``UNCERT``, its ``MASK``, and its PSF in ``PSFIMAGE``.
    scale, sky, whiten, **options
        As in `subtract`.
    weights, bad_bits, overwrite
        As in `match_files`.

    Returns
    -------
    SubtractionResult
    """
    recipe, images = _recipe(options, scale, sky), [image1, image2]
    inputs, path = check_inputs(images, weights, bad_bits), Path(output).expanduser()
    if path.suffix.lower() in _COMPRESSED_SUFFIXES:
        raise ValueError(
            f'The output is written uncompressed, so its name must not end in {path.suffix}, as '
            f'{path} does. Write {path.with_suffix("")}, and compress that afterwards.'
        )
    check_outputs([path], [*inputs, *recipe.input_paths()], overwrite=overwrite)
    files = open_images(images, weights, bad_bits)
    difference = subtract_frames([file.image() for file in files], recipe, scale, sky, whiten)
    with atomic_output(path) as temporary:
        write_difference(difference.frame, difference.psf, _record(difference), files[0], temporary)
    return _result(difference, [note for file in files for note in file.notes()])


class Difference(NamedTuple):
    """``first - scale * second - sky``, computed when it is read, and what went into it."""

    frame: Image
    match: Match
    psf: FloatArray
    scale: float
    sky: float
    #: The median share of a bright source that is left; NaN without sources.
    residual: float
    notes: list[str]


def subtract_frames(
    frames: list[Image], recipe: Recipe, scale: float | None, sky: float | None, whiten: bool
) -> Difference:
    """Match two frames, and measure what was not given."""
    # The sky's noise is measured first, before anything smooths it.
    noisy, noise_notes = zip(*map(with_noise_model, recipe.apply_to(frames)), strict=True)
    match = match_frames(noisy, recipe, same_shape=True)
    notes = [*noise_notes[0], *noise_notes[1]]
    psf, matched = match.matcher.matched_psf_, match.matched
    bare = list(map(convolved, map(without_variance, match.frames), match.matcher._operators()))
    pairs = measure_pairs(bare, match.stars(), psf)
    scale, origin = (scale, 'as given') if scale is not None else find_scale(pairs, frames)
    notes.append(f'Flux scale: {scale:.5g} times {frames[1].name} is subtracted ({origin}).')
    if sky is None:
        sky = find_sky(bare, scale)
    notes.append(f'Sky: {sky:.5g} is subtracted from the difference.')
    residual = np.nan
    if pairs is not None:
        residual, noise = pairs.residual(scale)
        notes.append(
            f'Left of the bright sources: {residual:.1%} (sky noise explains {noise:.1%}).'
        )
    if whiten:
        matched, psf = whitened(
            match.frames,
            match.matcher._operators(),
            np.array(match.matcher.psfs_),
            scale,
            recipe.max_lost_weight,
        )
    frame = combined(matched, scale, sky)
    if whiten:
        notes.append(describe_whitening(frame))
    return Difference(frame, match, psf, scale, sky, residual, notes)


def _record(difference: Difference) -> Cards:
    """Return the cards that say what was done."""
    cards = difference.match.record(0).without('DKOKERN')
    cards = cards.set('DKOSCALE', difference.scale, 'factor on the subtracted image')
    cards = cards.set('DKOSKY', difference.sky, 'level taken from the difference')
    aligned = [plan.describe() for plan in difference.match.plans if plan]
    return cards.with_history([*aligned, *difference.notes])


def _recipe(options: dict[str, Any], scale: float | None, sky: float | None) -> Recipe:
    """Check the settings of a subtraction."""
    known = Recipe.__dataclass_fields__
    if unknown := sorted(options.keys() - known):
        raise TypeError(f'There is no option {unknown[0]!r}. Those of matching are {list(known)}.')
    check_settings(scale, sky)
    recipe = Recipe(**options)
    recipe.check(2)
    return recipe


def _result(found: Difference, notes: list[str], **images: Any) -> SubtractionResult:
    figures = found.psf, found.scale, found.sky, found.residual
    all_notes = (*notes, *found.match.notes, *found.notes)
    return SubtractionResult(found.match.matcher, *figures, all_notes, **images)
