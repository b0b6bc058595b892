"""The true error of an aperture sum on a matched image."""

from typing import Any

import numpy as np

from dkomatch.convolution.fill import fill_bad, fill_reach
from dkomatch.convolution.kernels import Kernel, as_grid, check_frame, half_shape
from dkomatch.convolution.tiles import mirror_out
from dkomatch.core.grid import KernelGrid, blend_weights
from dkomatch.core.stamps import convolve_full
from dkomatch.core.types import FloatArray
from dkomatch.image.box import Box
from dkomatch.image.image import Pixels


def aperture_error(aperture: Any, pixels: Pixels, kernel: Kernel) -> Any:
    """
    Return the standard deviation of aperture sums on an image that was convolved with ``kernel``.

    A sum with weights ``A`` on the matched image is one with weights ``A ⋆ K`` on the unmatched
    image, whose pixels are independent. Its variance is therefore ``Σ V (A ⋆ K)²``.

    Parameters
    ----------
    aperture : `~photutils.aperture.PixelAperture` or list of them
        At one position or many.
    pixels : Pixels
        Of the unmatched image. Its variance is a number or a map, and its masked pixels are left
        out of the sum.
    kernel : ndarray or KernelGrid
        What the image was convolved with.

    Returns
    -------
    float or ndarray
        A value for each position, and a row for each aperture of a list. It is NaN for an aperture
        that lies off the image, or holds an unmasked pixel without a valid variance.
    """
    apertures = _check_apertures(aperture)
    _, mask, values = pixels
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
    return np.array(errors) if isinstance(aperture, list | tuple) else errors[0]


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


def _sum_variance(stamp: Any, variance: Any, mask: Any, grid: KernelGrid) -> float:
    """Return the variance of the sum in one `~photutils.aperture.ApertureMask`."""
    bounds = stamp.bbox
    box = Box(slice(bounds.iymin, bounds.iymax), slice(bounds.ixmin, bounds.ixmax))
    if not np.ndim(variance):
        return variance * np.square(_input_weights(stamp.data, box, grid)).sum()
    inside = box.clipped(variance.shape)
    if inside.is_empty:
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
