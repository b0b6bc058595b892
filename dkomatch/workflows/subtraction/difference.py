"""The difference of two frames: matched, scaled, free of the sky, and on request whitened."""

import math
from dataclasses import replace
from numbers import Real
from typing import NamedTuple

import astropy.units as u
import numpy as np

from dkomatch.core.errors import ImageWarning, warn
from dkomatch.core.settings import check_number
from dkomatch.core.stamps import convolve_full, stack
from dkomatch.core.types import FloatArray
from dkomatch.imaging.kernels import as_grid
from dkomatch.imaging.whitening import whitening_kernel
from dkomatch.workflows.frames.convolved import compose, convolved, kernels_of
from dkomatch.workflows.frames.disk import Region
from dkomatch.workflows.frames.frame import Frame, Patch
from dkomatch.workflows.frames.sky import sample, sky_level, sky_noise, stated_variance
from dkomatch.workflows.matching import Match, match_frames
from dkomatch.workflows.recipe import Recipe
from dkomatch.workflows.subtraction.flux_scale import StarPairs, measure_pairs
from dkomatch.workflows.subtraction.noise_model import with_noise_model

# A flux scale that is less sure than this share leaves stars that an observer would notice.
_UNSURE_SCALE = 0.03


class Difference(NamedTuple):
    """``first - scale * second - sky``, computed when it is read, and what went into it."""

    frame: Frame
    match: Match
    psf: FloatArray
    scale: float
    sky: float
    #: The median share of a bright source that is left; NaN without sources.
    residual: float
    notes: list[str]


def check_settings(scale: float | None, sky: float | None) -> None:
    """Refuse a flux scale or a sky difference that is no usable number."""
    if scale is not None:
        check_number('scale', scale)
    if sky is not None and not (isinstance(sky, Real) and math.isfinite(sky)):
        raise ValueError(f'sky must be a finite number, in the unit of image 1, but is {sky!r}.')


def subtract_frames(
    frames: list[Frame], recipe: Recipe, scale: float | None, sky: float | None, whiten: bool
) -> Difference:
    """Match two frames, and measure what was not given."""
    # The sky's noise is measured first, before anything smooths it.
    noisy, noise_notes = zip(*map(with_noise_model, frames), strict=True)
    match = match_frames(noisy, recipe, same_shape=True)
    notes = [*noise_notes[0], *noise_notes[1]]
    psf, matched = match.matcher.matched_psf_, match.matched
    bare = list(map(convolved, map(_without_variance, match.frames), match.matcher._operators()))
    pairs = measure_pairs(bare, match.stars(), psf)
    scale, origin = (scale, 'as given') if scale is not None else _find_scale(pairs, frames)
    notes.append(f'Flux scale: {scale:.5g} times {frames[1].name} is subtracted ({origin}).')
    if sky is None:
        sky = _find_sky(bare, scale)
    notes.append(f'Sky: {sky:.5g} is subtracted from the difference.')
    residual = np.nan
    if pairs is not None:
        residual, noise = pairs.residual(scale)
        notes.append(
            f'Left of the bright sources: {residual:.1%} (sky noise explains {noise:.1%}).'
        )
    if whiten:
        matched, psf = _whitened(match, scale, recipe.max_lost_weight)
    frame = _combined(matched, scale, sky)
    if whiten:
        notes.append(_describe_whitening(frame))
    return Difference(frame, match, psf, scale, sky, residual, notes)


def _find_scale(pairs: StarPairs | None, frames: list[Frame]) -> tuple[float, str]:
    """Return the flux scale, and where it comes from."""
    names = f'{frames[0].name} and {frames[1].name}'
    if pairs is None:
        scale = _unit_ratio(frames[1].unit, frames[0].unit)
        warn(
            f'{names} share no source that is bright enough for a flux scale, so {scale:g} is '
            'taken. If they are not calibrated alike, give one with --scale (scale= in Python).',
            ImageWarning,
        )
        return scale, 'assumed'
    (scale, error), count = pairs.scale(), len(pairs.fluxes)
    if count == 1:
        warn(
            f'The flux scale of {names} rests on one source, which is wrong if that one has '
            'changed. If you know the scale, give it with --scale (scale= in Python).',
            ImageWarning,
        )
        return scale, 'from one source'
    if error > _UNSURE_SCALE * scale:
        warn(
            f'The {count} sources of {names} give the flux scale only to {error / scale:.0%}. If '
            'you know it, give it with --scale (scale= in Python).',
            ImageWarning,
        )
    return scale, f'to {error / scale:.2%}, from {count} sources'


def _unit_ratio(old: str, new: str) -> float:
    """Return the factor from one unit to another, or 1 if there is none."""
    try:
        return float(u.Unit(old).to(u.Unit(new)))
    except (TypeError, ValueError):
        return 1.0


def _find_sky(matched: list[Frame], scale: float) -> float:
    sky = sky_level(sample(_combined(matched, scale, 0)))
    if np.isnan(sky):
        raise ValueError(
            f'{matched[0].name} and {matched[1].name} have too few good pixels in common to '
            'measure the sky. Check their masks and their overlap, or give --sky (sky= in Python).'
        )
    return sky


def _whitened(
    match: Match, scale: float, max_lost_weight: float | None
) -> tuple[list[Frame], FloatArray]:
    """Fold the whitening into each frame's kernels, so that it does not amplify their edges."""
    operators, frames = match.matcher._operators(), match.frames
    variances = [stated_variance(sample(frame)) for frame in frames]
    variances[1] *= scale**2
    first, second = (
        convolve_full(kernels_of(operator), frame.noise_kernel)
        for operator, frame in zip(operators, frames, strict=True)
    )
    nodes = first.shape[:-2]
    filters = stack([whitening_kernel([first[n], second[n]], variances) for n in np.ndindex(nodes)])
    composed = [compose(one, filters.reshape(nodes + filters.shape[1:])) for one in operators]
    whitened = [
        convolved(frame, operator, max_lost_weight)
        for frame, operator in zip(frames, composed, strict=True)
    ]
    # Each node's filter suits only that node's kernels, so they are composed before the blend.
    height, width = frames[0].shape
    central = [as_grid(one).at((width - 1) / 2, (height - 1) / 2) for one in composed]
    return whitened, convolve_full(np.array(match.matcher.psfs_), stack(central)).mean(axis=0)


def _describe_whitening(difference: Frame) -> str:
    """Measure how white the sky of the difference is."""
    correlation = sky_noise(sample(difference)).neighbour_correlation
    left = f'a correlation of {correlation:.2f}' if correlation else 'no measurable correlation'
    return f'Whitening changed the PSF, and leaves {left} between neighbours.'


def _without_variance(frame: Frame) -> Frame:
    return replace(frame, read=lambda region: frame.read(region)._replace(variance=None))


def _combined(frames: list[Frame], scale: float, sky: float) -> Frame:
    """Return the difference; a pixel that is bad in either frame is NaN and masked."""

    def read(region: Region) -> Patch:
        first, second = (frame.read(region) for frame in frames)
        data = first.blanked - scale * second.blanked - sky
        bad = ~np.isfinite(data)
        if first.variance is None or second.variance is None:
            return Patch(data, bad)
        return Patch(data, bad, np.where(bad, np.nan, first.variance + scale**2 * second.variance))

    return replace(frames[0], read=read)
