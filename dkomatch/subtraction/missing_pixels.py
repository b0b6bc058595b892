"""
How wrong the values may be that a convolution assumes for bad pixels and beyond the frame.

On blank sky they are right. In the core of a star they are not, and the kernel spreads that error
over good pixels, where it would pass for a source unless their variance allows for it.
"""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from dkomatch.core.stamps import convolve_full
from dkomatch.core.types import BoolArray, FloatArray, Shape
from dkomatch.image.box import Box

# The window in which the good pixels show how much structure there is, and the side of a patch.
_WINDOW, _PATCH = 5, 64
# The pixels of a window of noise span 4σ, and over 6σ in one of 200.
_NOISE_RANGE = 6
# Mirrored or extrapolated noise adds up coherently. This much, in σ, has the same effect.
_COHERENT_NOISE = 0.3

#: Regions of the frame, which may lie beyond its edges, and the error of each of their pixels.
Uncertainty = list[tuple[Box, FloatArray]]


def uncertain_pixels(
    light: FloatArray, box: Box, shape: Shape, sigma: float, fwhm: float
) -> Uncertainty:
    """
    Estimate the error of the missing pixels in and around a region.

    At ``d`` pixels from the nearest good one it is ``2·C·(2d / FWHM)²``: the growth of a Lorentzian
    core, with a margin, from the range ``C`` of the good pixels there.

    Parameters
    ----------
    light : ndarray
        The region, with NaN at bad pixels.
    box : Box
        Where it lies in the frame, whose ``(ny, nx)`` is ``shape``.
    sigma, fwhm : float
        The sky's noise, and the width of the image's PSF in pixels.
    """
    depth = int(np.ceil(2 * fwhm))
    margin = (depth + _WINDOW // 2,) * 2
    found = []
    for patch in (*_beyond_edges(box, shape, depth), *_with_holes(light, box, sigma)):
        outer = patch.grown(margin)
        present = outer.within(box).clipped(light.shape)
        window = np.full(outer.shape, np.nan, light.dtype)
        window[present.within(outer.within(box))] = light[present]
        bad = np.isnan(window)
        if bad.all():
            continue
        highest = ndimage.maximum_filter(np.where(bad, -np.inf, window), _WINDOW)
        lowest = ndimage.minimum_filter(np.where(bad, np.inf, window), _WINDOW)
        distance, nearest = ndimage.distance_transform_edt(bad, return_indices=True)
        inner = patch.within(outer)
        distance, nearest = distance[inner], tuple(nearest[:, *inner])
        contrast = (highest[nearest] - lowest[nearest] - _NOISE_RANGE * sigma).clip(0)
        error = 2 * contrast * (2 * distance / fwhm) ** 2
        is_wide = patch.clipped(shape).is_empty or distance.max() > 2
        error += _COHERENT_NOISE * sigma * is_wide
        found.append((patch, error * ((distance > 0) & (distance <= depth))))
    return found


def spread(uncertainty: Uncertainty, reach: FloatArray, box: Box, dtype: np.dtype) -> FloatArray:
    """Return the error in a region after a convolution, given the kernel's absolute values."""
    total = np.zeros(box.shape, dtype)
    for patch, error in uncertainty:
        reached = patch.grown(tuple(side // 2 for side in reach.shape)).within(box)
        if not (part := reached.clipped(box.shape)).is_empty:
            total[part] += convolve_full(error, reach)[part.within(reached)]
    return total


def _beyond_edges(box: Box, shape: Shape, depth: int) -> Iterator[Box]:
    """Yield a band outside each edge of the frame that the region touches."""
    rows, columns = box
    if rows.start == 0:
        yield Box(slice(-depth, 0), columns)
    if rows.stop == shape[0]:
        yield Box(slice(shape[0], shape[0] + depth), columns)
    if columns.start == 0:
        yield Box(rows, slice(-depth, 0))
    if columns.stop == shape[1]:
        yield Box(rows, slice(shape[1], shape[1] + depth))


def _with_holes(light: FloatArray, box: Box, sigma: float) -> Iterator[Box]:
    """Yield the patches, of one lattice over the frame, with a wide hole or one in a source."""
    bad = np.isnan(light)
    if not bad.any():
        return
    y, x = np.nonzero(bad & _next_to(~bad))
    half = _WINDOW // 2
    padded = np.pad(light, half, 'edge')
    windows = sliding_window_view(padded, (_WINDOW,) * 2)[y, x].reshape(len(y), _WINDOW**2)
    contrast = np.fmax.reduce(windows, axis=1) - np.fmin.reduce(windows, axis=1)
    matters = (contrast > _NOISE_RANGE * sigma) | (np.isnan(windows).mean(axis=1) > 0.5)
    cells = (np.column_stack([y, x])[matters] + box.origin[::-1]) // _PATCH
    for corner in np.unique(cells, axis=0) * _PATCH:
        patch = Box(*(slice(int(start), int(start) + _PATCH) for start in corner))
        yield Box(
            *(
                slice(max(p.start, b.start), min(p.stop, b.stop))
                for p, b in zip(patch, box, strict=True)
            )
        )


def _next_to(pixels: BoolArray) -> BoolArray:
    """Return the pixels that share a side with one of these."""
    near = pixels.copy()
    near[1:] |= pixels[:-1]
    near[:-1] |= pixels[1:]
    near[:, 1:] |= pixels[:, :-1]
    near[:, :-1] |= pixels[:, 1:]
    return near
