"""The interpolation of images, and what it does to a PSF and to the noise."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import fft, ndimage

from dkomatch.core.config import thread_count
from dkomatch.core.moments import SIGMA_PER_MAD
from dkomatch.core.stamps import (
    SPLINE_ORDER,
    convolve_full,
    identity,
    kernel_of_spectrum,
    odd_above,
    offsets,
)
from dkomatch.core.types import FloatArray, Shape


def spline_reach(weight: float) -> int:
    """Return the distance, in pixels, beyond which the spline gives a pixel less than a weight."""
    # The weights fall by the largest pole of the quintic filter (Unser 1999).
    return int(np.ceil(np.log(weight) / np.log(0.4306)))


def interpolate(values: FloatArray, coordinates: FloatArray, order: int) -> FloatArray:
    """Sample a spline at finite ``(x, y)`` of shape ``(2, ny, nx)``, mirroring it at the edges."""
    if order > 1:
        values = ndimage.spline_filter(values, order, mode='reflect')

    def sample(part: FloatArray) -> FloatArray:
        return ndimage.map_coordinates(values, part, order=order, mode='reflect', prefilter=False)

    with ThreadPoolExecutor(thread_count()) as pool:
        parts = np.array_split(coordinates[::-1], thread_count(), axis=1)
        return np.concatenate(list(pool.map(sample, parts)))


def split_hot_pixels(
    values: FloatArray, threshold: float = 5.0, sharpness: float = 6.0
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """
    Take out the single pixels that stand above their surroundings.

    Parameters
    ----------
    values : ndarray
        A finite image.
    threshold : float
        Along both axes, a pixel must exceed the mean of its two neighbors by this many σ.
    sharpness : float
        And by this many times as much as those differ from the next two. A Gaussian star passes
        only if its FWHM is under 1.2 px.

    Returns
    -------
    rest : ndarray
        The image without them.
    positions, excess : ndarray
        The ``(x, y)`` of each, and what was subtracted there.
    """
    if min(values.shape) < 5:
        return values, np.empty((0, 2)), np.empty(0)
    steps = values[2:-2, 2:-2] - (values[2:-2, 1:-3] + values[2:-2, 3:-1]) / 2
    least = threshold * SIGMA_PER_MAD * np.median(np.abs(steps[::3, ::3]))
    y, x = np.add(np.nonzero(steps > least), 2)
    near, far = (
        np.array([values[y, x - n] + values[y, x + n], values[y - n, x] + values[y + n, x]]) / 2
        for n in (1, 2)
    )
    excess = values[y, x] - near
    is_hot = (excess > np.maximum(least, sharpness * np.abs(near - far))).all(axis=0)
    y, x, excess = y[is_hot], x[is_hot], excess[:, is_hot].mean(axis=0)
    rest = values.copy()
    rest[y, x] -= excess
    return rest, np.column_stack([x, y]).astype(float), excess


def footprint(jacobian: FloatArray, min_ratio: float = 1.05, samples: int = 16) -> FloatArray:
    """
    Return the kernel that averages the old pixels over one new pixel, if that is wider.

    Parameters
    ----------
    jacobian : ndarray
        The steps in the old ``(x, y)``, as columns, for one in the new x and one in the new y.
    min_ratio : float
        New pixels that are wider by this factor would skip flux if they were sampled at a point.
    samples : int
        The points along an old pixel by which the areas are counted.
    """
    reach = np.linalg.norm(jacobian, 2)
    if reach < min_ratio:
        return identity()
    count = int(samples * reach)
    x, y = _source_offsets(jacobian / count, (count, count))
    size = odd_above(np.abs(jacobian).sum(axis=1).max())
    edges = np.arange(size + 1) - size / 2
    counts = np.histogram2d(y.ravel(), x.ravel(), [edges, edges])[0]
    # Points on the border of a pixel must not favor one side.
    return (counts + counts[::-1, ::-1]) / (2 * count**2)


def resample_psf(psf: FloatArray, jacobian: FloatArray) -> FloatArray:
    """Return the PSF of a resampled image, from the original's; ``jacobian`` is `footprint`'s."""
    smooth = convolve_full(psf, footprint(jacobian))
    width, height = np.abs(np.linalg.inv(jacobian)) @ (np.array(smooth.shape[::-1]) - 1)
    new = _resample_stamp(smooth, jacobian, (odd_above(height), odd_above(width)), np.zeros(2))
    return new / new.sum()


def resample_noise(kernel: FloatArray, jacobian: FloatArray, positions: FloatArray) -> FloatArray:
    """
    Return the `Image.noise_kernel` of a resampled frame.

    Parameters
    ----------
    kernel : ndarray
        That of the original.
    jacobian : ndarray
        As for `footprint`.
    positions : ndarray
        The new ``(x, y)`` of some old pixels, since the spline smooths most half-way between two.
    """
    impulse = convolve_full(kernel, footprint(jacobian))
    stretch = np.linalg.norm(np.linalg.inv(jacobian), 2)
    shape = (odd_above((2 * spline_reach(0.01) + 1 + len(impulse)) * stretch),) * 2
    centers = (positions.round() - positions) @ jacobian.T
    responses = [_resample_stamp(impulse, jacobian, shape, center) for center in centers]
    return kernel_of_spectrum(np.mean(np.abs(fft.fft2(responses)) ** 2, axis=0))


def _resample_stamp(
    stamp: FloatArray, jacobian: FloatArray, shape: Shape, center: FloatArray
) -> FloatArray:
    """Sample a stamp on new pixels, whose middle one lies at ``center`` from the stamp's."""
    x, y = _source_offsets(jacobian, shape)
    rows, columns = y + center[1] + stamp.shape[0] // 2, x + center[0] + stamp.shape[1] // 2
    return ndimage.map_coordinates(stamp, [rows, columns], order=SPLINE_ORDER, mode='grid-constant')


def _source_offsets(jacobian: FloatArray, shape: Shape) -> FloatArray:
    return np.tensordot(jacobian, np.broadcast_arrays(*offsets(shape)), 1)
