"""Applying a kernel to an image of any type."""

import re
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import NDData

from dkomatch.core.config import check_limit
from dkomatch.core.containers import is_lazy, rewrap, unwrap
from dkomatch.core.grid import KernelGrid
from dkomatch.core.headers import header_value
from dkomatch.core.stamps import convolve_full
from dkomatch.core.types import FloatArray, Shape
from dkomatch.imaging.convolve import check_lost_weight, convolve
from dkomatch.imaging.kernels import as_grid, changes_nothing, check_frame
from dkomatch.imaging.lazy import convolve_lazily

# As in 'JY/BEAM', 'Jy beam-1' and 'mJy/beam.km/s', whether or not astropy can parse them.
_PER_BEAM = re.compile(r'(?<![a-z])(beam|bm)(?![a-z])', re.IGNORECASE)


def apply_kernel(
    image: Any,
    kernel: FloatArray | KernelGrid,
    *,
    name: str,
    max_lost_weight: float | None = None,
    area_ratio: float = 1.0,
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
    area_ratio : float
        Unused: images in units per beam are refused.

    Returns
    -------
    array-like
        With the image's unit, WCS and meta, its mask, and its uncertainty propagated.
    """
    check_lost_weight(max_lost_weight)
    pixels = unwrap(image, name)
    check_frame(kernel, pixels.data.shape, name)
    check_unit(kernel, name, unit=pixels.unit, header=pixels.header)
    lazy = is_lazy(pixels.data)
    if not lazy:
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


def check_unit(
    kernel: FloatArray | KernelGrid,
    name: str,
    *,
    unit: Any = None,
    header: fits.Header | None = None,
) -> None:
    """Refuse to change the PSF of an image whose unit, or else ``BUNIT``, is per beam."""
    if unit is None and header is not None:
        unit = header_value(header, 'BUNIT')
    if _PER_BEAM.search(str(unit)) and not changes_nothing(as_grid(kernel)):
        raise ValueError(
            f'{name} must not be in a unit per beam, but is in {unit}: matching changes the beam, '
            'so every flux would be wrong. Divide it by the area of its beam first, to Jy/sr or '
            'Jy/pixel (see astropy.units.beam_angular_area), and set its unit or BUNIT to that.'
        )


def _matched_psf(psf: Any, grid: KernelGrid, shape: Shape) -> FloatArray:
    """Return an NDData's own PSF after matching, at the middle of the image."""
    if changes_nothing(grid):
        return np.array(psf)
    return convolve_full(np.asarray(psf, float), grid.at((shape[1] - 1) / 2, (shape[0] - 1) / 2))
