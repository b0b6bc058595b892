"""The true error of an aperture sum on a matched image."""

from typing import Any

import numpy as np
from astropy import units as u
from astropy.nddata import NDData, NDUncertainty

from dkomatch.core.containers import unwrap
from dkomatch.core.grid import KernelGrid, blend_weights
from dkomatch.core.settings import check_number
from dkomatch.core.stamps import convolve_full
from dkomatch.core.types import FloatArray
from dkomatch.imaging.fill import fill_bad, fill_reach
from dkomatch.imaging.kernels import as_grid, check_frame, half_shape
from dkomatch.imaging.tiles import Box, mirror_out


def aperture_error(aperture: Any, variance: Any, kernel: FloatArray | KernelGrid) -> Any:
    """
    Return the standard deviation of aperture sums on an image that was convolved with ``kernel``.

    A sum with weights ``A`` on the matched image is one with weights ``A ⋆ K`` on the unmatched
    image, whose pixels are independent. Its variance is therefore ``Σ V (A ⋆ K)²``.

    Parameters
    ----------
    aperture : `~photutils.aperture.PixelAperture` or list of them
        At one position or many.
    variance : float, array-like or `~astropy.nddata.NDData`
        Of the unmatched image: a number, a map, or the image itself with its uncertainty.
        Masked pixels are left out of the sum.
    kernel : ndarray or KernelGrid
        What the image was convolved with.

    Returns
    -------
    float, ndarray or `~astropy.units.Quantity`
        A value for each position, and a row for each aperture of a list. It is NaN for an aperture
        that lies off the image, or holds an unmasked pixel without a valid variance.
    """
    apertures = _check_apertures(aperture)
    values, mask, unit = _split_variance(variance)
    if np.ndim(values):
        check_frame(kernel, values.shape, 'variance')
    elif isinstance(kernel, KernelGrid):
        values = np.broadcast_to(values, kernel.frame_shape)
    grid = as_grid(kernel)
    errors = []
    for one in apertures:
        stamps = [one.to_mask()] if one.isscalar else one.to_mask()
        sums = [_sum_variance(stamp, values, mask, grid) for stamp in stamps]
        errors.append(np.sqrt(sums[0] if one.isscalar else sums))
    result = np.array(errors) if isinstance(aperture, list | tuple) else errors[0]
    return result if unit is None else result * unit


def _check_apertures(aperture: Any) -> list[Any]:
    """Return one pixel aperture or several as a list."""
    from photutils.aperture import PixelAperture

    apertures = list(aperture) if isinstance(aperture, list | tuple) else [aperture]
    for one in apertures:
        if not isinstance(one, PixelAperture):
            raise TypeError(
                f'aperture must be a photutils pixel aperture, but is a {type(one).__name__}. Give '
                "for example CircularAperture((x, y), r), or a sky aperture's to_pixel(wcs)."
            )
    if len({one.shape for one in apertures}) != 1:
        raise ValueError(
            'A list of apertures must have as many positions in each, but has shapes '
            f'{[one.shape for one in apertures]}. Give them one at a time.'
        )
    return apertures


def _split_variance(variance: Any) -> tuple[Any, Any, u.UnitBase | None]:
    """Return the variance as a number or a map, its mask, and the unit of its root."""
    if isinstance(variance, NDUncertainty):
        raise TypeError(
            f'variance must be a number, a map or an image, but is a {type(variance).__name__}. '
            'Give the image that it belongs to.'
        )
    if isinstance(variance, u.Quantity | np.ndarray) and variance.ndim == 0:
        unit = variance.unit**0.5 if isinstance(variance, u.Quantity) else None
        return check_number('variance', np.asarray(variance).item(), allow_zero=True), None, unit
    if variance is None or np.isscalar(variance):
        return check_number('variance', variance, allow_zero=True), None, None
    pixels = unwrap(variance, 'variance')
    if not isinstance(variance, NDData):
        return pixels.data, pixels.mask, None if pixels.unit is None else pixels.unit**0.5
    if pixels.variance is None:
        raise ValueError(
            f'variance is a {type(variance).__name__} without an uncertainty. Give it one, or give '
            'the variance itself as a number or an array.'
        )
    return pixels.variance, pixels.mask, pixels.unit


def _sum_variance(stamp: Any, variance: Any, mask: Any, grid: KernelGrid) -> float:
    """Return the variance of the sum in one `~photutils.aperture.ApertureMask`."""
    bounds = stamp.bbox
    box = Box(slice(bounds.iymin, bounds.iymax), slice(bounds.ixmin, bounds.ixmax))
    if not np.ndim(variance):
        return variance * np.square(_input_weights(stamp.data, box, grid)).sum()
    inside = box.clipped(variance.shape)
    if min(inside.shape) <= 0:
        return np.nan
    half = half_shape(grid)
    reached = inside.grown(half)
    present = reached.clipped(variance.shape)
    region = present.grown((fill_reach(max(half)),) * 2).clipped(variance.shape)

    values = np.array(np.asarray(variance[region]), float, order='C')
    masked = np.zeros(region.shape, bool) if mask is None else np.asarray(mask[region])
    unknown = masked | ~(np.isfinite(values) & (values >= 0))
    weights = stamp.data[inside.within(box)] * ~masked[inside.within(region)]
    if not weights.any() or weights[unknown[inside.within(region)]].any():
        return np.nan
    fill_bad(values, unknown, present.within(region), max(half), sloped=False)

    # Beyond an edge the image is mirrored, so the weights there fall on pixels inside it.
    values = values[present.within(region)]
    sources = mirror_out(np.arange(values.size).reshape(values.shape), present, reached)
    folded = np.bincount(sources.ravel(), _input_weights(weights, inside, grid).ravel())
    return float(values.ravel() @ folded**2)


def _input_weights(weights: FloatArray, box: Box, grid: KernelGrid) -> FloatArray:
    """Turn weights on a rectangle of the matched image into those on the unmatched one."""
    along_y = blend_weights(grid.y, np.r_[box.rows])
    along_x = blend_weights(grid.x, np.r_[box.columns])
    return np.sum(
        [
            convolve_full(
                weights * np.outer(along_y[j], along_x[i]), grid.kernels[j, i, ::-1, ::-1]
            )
            for j in np.flatnonzero(along_y.any(axis=1))
            for i in np.flatnonzero(along_x.any(axis=1))
        ],
        axis=0,
    )
