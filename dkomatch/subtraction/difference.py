"""The difference of two frames: matched, scaled, free of the sky, and on request whitened."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real

import astropy.units as u
import numpy as np

from dkomatch.convolution.apply import convolved
from dkomatch.convolution.kernels import Kernel, as_grid, compose, kernels_of
from dkomatch.core.errors import ImageWarning, warn
from dkomatch.core.settings import check_number
from dkomatch.core.stamps import convolve_full, stack
from dkomatch.core.types import FloatArray
from dkomatch.image.box import Box
from dkomatch.image.image import Image, Pixels
from dkomatch.sources.background import sky_level, sky_noise
from dkomatch.subtraction.flux_scale import StarPairs
from dkomatch.subtraction.whitening import whitening_kernel

# A flux scale that is less sure than this share leaves stars that an observer would notice.
_UNSURE_SCALE = 0.03


def check_settings(scale: float | None, sky: float | None) -> None:
    """Refuse a flux scale or a sky difference that is no usable number."""
    if scale is not None:
        check_number('scale', scale)
    if sky is not None and not (isinstance(sky, Real) and math.isfinite(sky)):
        raise ValueError(f'sky must be a finite number, in the unit of image 1, but is {sky!r}.')


def find_scale(pairs: StarPairs | None, frames: list[Image]) -> tuple[float, str]:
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


def find_sky(matched: list[Image], scale: float) -> float:
    """Return the level of the difference's sky."""
    sky = sky_level(combined(matched, scale, 0).sample())
    if np.isnan(sky):
        raise ValueError(
            f'{matched[0].name} and {matched[1].name} have too few good pixels in common to '
            'measure the sky. Check their masks and their overlap, or give --sky (sky= in Python).'
        )
    return sky


def whitened(
    frames: list[Image],
    operators: Sequence[Kernel],
    psfs: FloatArray,
    scale: float,
    max_lost_weight: float | None,
) -> tuple[list[Image], FloatArray]:
    """Fold the whitening into each frame's kernels, so that it does not amplify their edges."""
    variances = [frame.median_variance() for frame in frames]
    variances[1] *= scale**2
    first, second = (
        convolve_full(kernels_of(operator), frame.noise_kernel)
        for operator, frame in zip(operators, frames, strict=True)
    )
    nodes = first.shape[:-2]
    filters = stack([whitening_kernel([first[n], second[n]], variances) for n in np.ndindex(nodes)])
    composed = [compose(one, filters.reshape(nodes + filters.shape[1:])) for one in operators]
    images = [
        convolved(frame, operator, max_lost_weight)
        for frame, operator in zip(frames, composed, strict=True)
    ]
    # Each node's filter suits only that node's kernels, so they are composed before the blend.
    height, width = frames[0].shape
    central = [as_grid(one).at((width - 1) / 2, (height - 1) / 2) for one in composed]
    return images, convolve_full(psfs, stack(central)).mean(axis=0)


def describe_whitening(difference: Image) -> str:
    """Measure how white the sky of the difference is."""
    correlation = sky_noise(difference.sample()).neighbour_correlation
    left = f'a correlation of {correlation:.2f}' if correlation else 'no measurable correlation'
    return f'Whitening changed the PSF, and leaves {left} between neighbours.'


def without_variance(frame: Image) -> Image:
    """Return an image whose convolution spends no time on a variance."""
    return replace(frame, read=lambda region: frame.read(region)._replace(variance=None))


def combined(frames: list[Image], scale: float, sky: float) -> Image:
    """Return the difference; a pixel that is bad in either frame is NaN and masked."""

    def read(region: Box) -> Pixels:
        first, second = (frame.read(region) for frame in frames)
        data = first.blanked - scale * second.blanked - sky
        bad = ~np.isfinite(data)
        if first.variance is None or second.variance is None:
            return Pixels(data, bad)
        return Pixels(data, bad, np.where(bad, np.nan, first.variance + scale**2 * second.variance))

    return replace(frames[0], read=read)
