"""Completing what is known of a frame's noise from its sky."""

from dataclasses import replace

import numpy as np

from dkomatch.core.errors import ImageWarning, warn
from dkomatch.core.stamps import identity, kernel_of_spectrum, resize
from dkomatch.core.types import FloatArray
from dkomatch.image.box import Box
from dkomatch.image.image import Image, Pixels
from dkomatch.sources.background import SkyNoise, sky_noise

# A weight map that misses the sky's variance by more than this factor is not an inverse variance.
_WEIGHT_FACTOR = 2
# Noise that is less correlated than this is taken as white.
_WHITE_ENOUGH = 0.03
_KERNEL_SHAPE = (11, 11)
# A measured spectrum is too rough to be believed below this share of its mean.
_LEAST_POWER = 0.03


def with_noise_model(frame: Image) -> tuple[Image, list[str]]:
    """Give a frame an absolute variance and a noise kernel, and say what was assumed."""
    patches, notes = frame.sample(), []
    sky = sky_noise(patches)
    factor, kernel = 1.0, identity()
    if frame.corner.variance is None:
        factor = sky.variance
        notes.append(f'{frame.name} has no noise map; that of its sky, {factor**0.5:.4g}, is used.')
    elif frame.relative_variance:
        factor = _weight_factor(sky, frame.median_variance(), frame.name)
    if sky.neighbour_correlation > _WHITE_ENOUGH:
        kernel = _noise_kernel(sky.correlation)
        notes.append(
            f'The noise of neighbours in {frame.name} is correlated by '
            f'{sky.neighbour_correlation:.2f}, which the variance allows for.'
        )
    # A frame states the variance of the white noise, before the kernel.
    factor /= float(np.square(kernel).sum())

    def read(region: Box) -> Pixels:
        data, mask, variance = frame.read(region)
        return Pixels(
            data, mask, np.full(data.shape, factor) if variance is None else variance * factor
        )

    return replace(frame, read=read, noise_kernel=kernel), notes


def _weight_factor(sky: SkyNoise, stated: float, name: str) -> float:
    """Return the factor that turns the inverse of a weight map into a variance."""
    factor = sky.variance / (stated or np.inf)
    if factor == 0 or 1 / _WEIGHT_FACTOR < factor < _WEIGHT_FACTOR:
        return 1.0
    warn(
        f'The weights of {name} are not inverse variances: the variance of its sky is '
        f'{factor:.3g} times what they say. They are scaled to agree with the sky.',
        ImageWarning,
    )
    return factor


def _noise_kernel(correlation: FloatArray) -> FloatArray:
    power = np.fft.fft2(np.fft.ifftshift(resize(correlation, _KERNEL_SHAPE))).real
    return kernel_of_spectrum(power.clip(_LEAST_POWER))
