"""An image convolved with its kernel, computed for the region that is read."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from dkomatch.convolution.convolve import convolve, halo
from dkomatch.convolution.kernels import Kernel, as_grid, changes_nothing, check_frame, compose
from dkomatch.convolution.lazy import convolve_lazily
from dkomatch.core.config import check_limit
from dkomatch.core.errors import ImageWarning, warn
from dkomatch.core.stamps import identity, is_identity
from dkomatch.image.box import Box
from dkomatch.image.image import ArrayReader, Image, Pixels

# As in 'JY/BEAM', 'Jy beam-1' and 'mJy/beam.km/s', whether or not astropy can parse them.
_PER_BEAM = re.compile(r'(?<![a-z])(beam|bm)(?![a-z])', re.IGNORECASE)
_LOGARITHMIC = re.compile(r'\s*((AB|ST)?mag|dex|dB)\s*($|[(/])', re.IGNORECASE)


def convolved(image: Image, kernel: Kernel, max_lost_weight: float | None = None) -> Image:
    """
    Return an image after convolution; its variance is that of single pixels.

    Parameters
    ----------
    image : Image
        A dask array stays lazy. Any other is convolved when, and where, the result is read.
    kernel : ndarray or KernelGrid
        Odd-sized.
    max_lost_weight : float, optional
        Also flag the pixels with more than this fraction of ``|kernel|`` on bad pixels.
    """
    is_white, arrays = is_identity(image.noise_kernel), image.arrays
    if arrays is not None and image.is_lazy and is_white:
        data, mask, variance = arrays
        check_limit('max_image_pixels', math.prod(data.chunksize), f'A chunk of {image.name}')
        lazy = convolve_lazily(
            data, kernel, mask=mask, variance=variance, max_lost_weight=max_lost_weight
        )
        return replace(image, read=ArrayReader(lazy))
    kernel = as_grid(kernel)
    noise_kernel = kernel if is_white else compose(kernel, image.noise_kernel)
    margins = tuple(map(max, halo(kernel), halo(noise_kernel)))
    # Arrays are converted to floats tile by tile, which saves a copy of the region.
    source = image.read if arrays is None else arrays.cut

    def read(box: Box) -> Pixels:
        outer = box.grown(margins).clipped(image.shape)
        data, mask, variance = (None if one is None else np.asarray(one) for one in source(outer))
        place: dict[str, Any] = {'origin': outer.origin, 'region': box.within(outer)}
        result = convolve(
            data,
            kernel,
            mask=mask,
            variance=variance,
            max_lost_weight=max_lost_weight,
            **place,
        )
        if variance is not None and not is_white:
            noise = convolve(data, noise_kernel, mask=mask, variance=variance, **place)
            result = result._replace(variance=noise.variance)
        return result

    return replace(image, read=read, noise_kernel=identity())


def check_kernel_applies(kernel: Kernel, image: Image) -> None:
    """Refuse a frame that is not the grid's, or a unit per beam; warn of a logarithmic unit."""
    check_frame(kernel, image.shape, image.name)
    if changes_nothing(as_grid(kernel)):
        return
    if _PER_BEAM.search(image.unit):
        raise ValueError(
            f'{image.name} must not be in a unit per beam, but is in {image.unit}: matching '
            'changes the beam, so every flux would be wrong. Divide it by the area of its beam '
            'first, to Jy/sr or Jy/pixel (see astropy.units.beam_angular_area), and set its unit '
            'or BUNIT to that.'
        )
    if _LOGARITHMIC.match(image.unit):
        warn(
            f'{image.name} should be in a linear unit, but is in {image.unit}, in which fluxes do '
            'not add. If it is a map of brightness, convert it to a flux first.',
            ImageWarning,
        )
