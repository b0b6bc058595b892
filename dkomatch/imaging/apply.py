"""Applying a kernel to an image of any type."""

import math
import re
from typing import Any

import numpy as np
from astropy.nddata import NDData

from dkomatch.core.config import check_limit
from dkomatch.core.containers import Pixels, is_lazy, rewrap, unwrap
from dkomatch.core.errors import ImageWarning, warn
from dkomatch.core.grid import KernelGrid
from dkomatch.core.headers import header_value
from dkomatch.core.stamps import convolve_full
from dkomatch.core.types import FloatArray, Shape
from dkomatch.imaging.convolve import check_lost_weight, convolve
from dkomatch.imaging.kernels import as_grid, changes_nothing, check_frame
from dkomatch.imaging.lazy import convolve_lazily

# As in 'JY/BEAM', 'Jy beam-1' and 'mJy/beam.km/s', whether or not astropy can parse them.
_PER_BEAM = re.compile(r'(?<![a-z])(beam|bm)(?![a-z])', re.IGNORECASE)
_LOGARITHMIC = re.compile(r'\s*((AB|ST)?mag|dex|dB)\s*($|[(/])', re.IGNORECASE)


def apply_kernel(
    image: Any,
    kernel: FloatArray | KernelGrid,
    *,
    name: str,
    max_lost_weight: float | None = None,
) -> Any:
    """
    Convolve an image, and return a new one of the same type.

    Parameters
    ----------
    image : array-like
        Anything that `~dkomatch.core.containers.unwrap` takes. A dask array stays lazy.
    kernel : ndarray or KernelGrid
        Odd-sized, of unit sum.
    name : str
        What messages call the image.
    max_lost_weight : float, optional
        Also flag the pixels with more than this share of ``|kernel|`` on bad pixels.

    Returns
    -------
    array-like
        With the image's unit, WCS and meta, its mask, and its uncertainty propagated.
    """
    check_lost_weight(max_lost_weight)
    pixels = unwrap(image, name)
    check_frame(kernel, pixels.data.shape, name)
    check_unit(_stated_unit(image, pixels), kernel, name)
    lazy = is_lazy(pixels.data)
    if lazy:
        check_limit('max_image_pixels', math.prod(pixels.data.chunksize), f'A chunk of {name}')
    else:
        check_limit('max_image_pixels', pixels.data.size, name)
    parts = pixels.data, pixels.mask, pixels.variance
    data, mask, variance = (part if lazy or part is None else np.asarray(part) for part in parts)
    convolved = (convolve_lazily if lazy else convolve)(
        data, kernel, mask=mask, variance=variance, max_lost_weight=max_lost_weight
    )
    matched = rewrap(image, *convolved)
    if isinstance(image, NDData) and np.ndim(image.psf) == 2:
        matched.psf = _matched_psf(image.psf, as_grid(kernel), data.shape)
    return matched


def check_unit(unit: Any, kernel: FloatArray | KernelGrid, name: str) -> None:
    """Refuse a unit, or the text of a ``BUNIT``, that is per beam; warn of a logarithmic one."""
    if changes_nothing(as_grid(kernel)):
        return
    if _PER_BEAM.search(str(unit)):
        raise ValueError(
            f'{name} must not be in a unit per beam, but is in {unit}: matching changes the beam, '
            'so every flux would be wrong. Divide it by the area of its beam first, to Jy/sr or '
            'Jy/pixel (see astropy.units.beam_angular_area), and set its unit or BUNIT to that.'
        )
    if _LOGARITHMIC.match(str(unit)):
        warn(
            f'{name} should be in a linear unit, but is in {unit}, in which light does not add up. '
            'If it is a map of brightness, convert it to a flux first.',
            ImageWarning,
        )


def _stated_unit(image: Any, pixels: Pixels) -> Any:
    """Return an image's unit, or else the ``BUNIT`` of its header or meta."""
    if pixels.unit is not None:
        return pixels.unit
    if pixels.header is not None:
        return header_value(pixels.header, 'BUNIT')
    return image.meta.get('BUNIT') if isinstance(image, NDData) else None


def _matched_psf(psf: Any, grid: KernelGrid, shape: Shape) -> FloatArray:
    """Return an NDData's own PSF after matching, at the middle of the image."""
    if changes_nothing(grid):
        return np.array(psf)
    return convolve_full(np.asarray(psf, float), grid.at((shape[1] - 1) / 2, (shape[0] - 1) / 2))
