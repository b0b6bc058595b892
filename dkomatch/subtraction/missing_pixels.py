"""
How wrong the values may be that a convolution assumes for bad pixels and beyond the frame.

On blank sky they are right. In the core of a star they are not, and the kernel spreads that error
over good pixels, where it would pass for a source unless their variance allows for it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from dkomatch.core.stamps import convolve_full, odd_above
from dkomatch.core.types import BoolArray, FloatArray, Shape
from dkomatch.image.box import Box

# The window in which the good pixels show how much structure there is, and the side of a patch.
_WINDOW, _PATCH = 5, 64
# The pixels of a window of noise span 4σ, and over 6σ in one of 200.
_NOISE_RANGE = 6
# Mirrored or extrapolated noise adds up coherently. This much, in σ, has the same effect.
_COHERENT_NOISE = 0.3
# Beyond an edge a source may as well fade as grow, and its mirror image stands in for it.
_OPEN_GROWTH = 1

#: Regions of the frame, which may lie beyond its edges, and the error of each of their pixels.
Uncertainty = list[tuple[Box, FloatArray]]


class Surroundings(NamedTuple):
    """A region of one image, in the units of the difference."""

    #: With NaN at bad pixels.
    light: FloatArray
    #: The noise of the sky.
    sigma: float
    #: The width of the PSF, in pixels.
    fwhm: float

    def contrast(self, window: Box) -> tuple[FloatArray, BoolArray]:
        """Return the range of the good pixels near each one, beyond noise, and the bad pixels."""
        present = window.clipped(self.light.shape)
        values = np.full(window.shape, np.nan, self.light.dtype)
        values[present.within(window)] = self.light[present]
        bad, side = np.isnan(values), max(odd_above(self.fwhm), _WINDOW)
        highest = ndimage.maximum_filter(np.where(bad, -np.inf, values), side)
        lowest = ndimage.minimum_filter(np.where(bad, np.inf, values), side)
        return (highest - lowest - _NOISE_RANGE * self.sigma).clip(0), bad


def uncertain_pixels(own: Surroundings, other: Surroundings, box: Box, shape: Shape) -> Uncertainty:
    """
    Estimate the error of an image's missing pixels in and around a region.

    At ``d`` pixels from the nearest good one, in a hole ``t`` pixels across, it is taken as
    ``C·t·(2d / FWHM)²``. That is about how a Moffat core grows from the range ``C`` of the good
    pixels around it. Beyond an edge it levels off.

    Parameters
    ----------
    own, other : Surroundings
        The region in both images. The other one may show what is missing, or its wings.
    box : Box
        Where it lies in the frame, whose ``(ny, nx)`` is ``shape``.
    """
    reach = int(np.ceil(1.5 * max(own.fwhm, other.fwhm)))
    found = []
    for patch in (
        *_beyond_edges(box, shape, reach),
        *_with_holes(own.light, box, own.sigma, reach),
    ):
        window = patch.grown((reach + _WINDOW,) * 2).clipped(shape)
        window = Box(
            *(
                slice(min(w.start, p.start), max(w.stop, p.stop))
                for w, p in zip(window, patch, strict=True)
            )
        )
        contrast, bad = own.contrast(window.within(box))
        if bad.all():
            continue
        inner, seen = patch.within(window), np.zeros_like(contrast)
        if other.fwhm > own.fwhm or not patch.clipped(shape).is_empty:
            seen = other.contrast(window.within(box))[0]
            contrast = np.maximum(contrast, seen)
        distance, nearest = ndimage.distance_transform_edt(bad, return_indices=True)
        thickness = 2 * ndimage.maximum_filter(distance, _WINDOW)[inner] - 1
        distance, contrast = distance[inner], contrast[tuple(nearest[:, *inner])]
        labels = ndimage.label(bad)[0]
        is_open = np.isin(labels[inner], np.r_[labels[[0, -1]].flat, labels[:, [0, -1]].flat])
        growth = thickness * (2 * distance / own.fwhm) ** 2
        error = contrast * np.where(is_open, growth.clip(max=_OPEN_GROWTH), growth)
        error += _COHERENT_NOISE * own.sigma * (is_open & (distance > 0) & (thickness > 3))
        error *= (distance <= reach) | ~is_open
        found.append((patch, np.maximum(error, seen[inner] * (distance > 2))))
    return found


def add_variance(
    variance: FloatArray, box: Box, uncertainty: Uncertainty, kernel: FloatArray
) -> None:
    """
    Add ``(K * U)² + K² * U²`` to a variance map: the errors may be correlated, or independent.

    Parameters
    ----------
    variance : ndarray
        The variance in ``box``, which is changed in place.
    box : Box
        A region of the frame.
    uncertainty : Uncertainty
        The standard deviations ``U`` of the estimated pixels, in patches of the frame.
    kernel : ndarray
        ``K``, odd-sized.
    """
    kernels = np.array([kernel, kernel**2], variance.dtype)
    for patch, error in uncertainty:
        reached = patch.grown(tuple(side // 2 for side in kernel.shape)).within(box)
        if not (part := reached.clipped(box.shape)).is_empty:
            errors = np.array([error, error**2], variance.dtype)
            alike, independent = convolve_full(errors, kernels)[:, *part.within(reached)]
            variance[part] += alike**2 + independent.clip(0)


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


def _with_holes(light: FloatArray, box: Box, sigma: float, reach: int) -> Iterator[Box]:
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
    rim = np.column_stack([y, x])[matters] + box.origin[::-1]
    # A wide hole continues beyond its rim, perhaps in the next patch.
    steps = reach * np.array([[0, 0], [0, 1], [0, -1], [1, 0], [-1, 0]])
    near = (rim[:, np.newaxis] + steps).reshape(-1, 2)
    near = near[bad[*(near - box.origin[::-1]).clip(0, np.array(bad.shape) - 1).T]]
    first, last = np.array([(side.start, side.stop - 1) for side in box]).T
    for corner in np.unique(near.clip(first, last) // _PATCH, axis=0) * _PATCH:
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
