"""Kernels, and convolution the slow and obvious way."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dkomatch.convolution import apertures
from dkomatch.convolution.apply import check_kernel_applies
from dkomatch.core.grid import KernelGrid, cell_centers
from dkomatch.core.stamps import gaussian
from dkomatch.io.containers import as_image, as_variance
from dkomatch.matchers.results import transform_image


def blur(sigma=1.5, size=13, center=(0, 0)):
    return gaussian(np.eye(2) * sigma**2, (size, size), center)


def ringing(size=13):
    """A kernel with a negative ring that holds more than a third of its flux."""
    return 2.5 * blur(size / 13, size) - 1.5 * blur(size / 6, size)


def random_kernel(shape, seed=0):
    """A lopsided unit-sum kernel with values of both signs."""
    kernel = np.random.default_rng(seed).normal(size=shape) / np.prod(shape)
    return kernel + (1 - kernel.sum()) / kernel.size


def random_grid(frame_shape, grid=(3, 2), shape=(5, 7)):
    kernels = [[random_kernel(shape, 10 * j + i) for i in range(grid[0])] for j in range(grid[1])]
    return KernelGrid(np.array(kernels), *cell_centers(frame_shape, grid), frame_shape)


def noise(shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def plane(shape):
    y, x = np.indices(shape)
    return 100 + 0.7 * x - 0.4 * y


def pixel_by_pixel(image, grid, of_kernel=lambda kernel: kernel):
    """Give each pixel a function of its own blended kernel, with the image mirrored."""
    shape = grid.kernels.shape[2:]
    padded = np.pad(image, [(size // 2,) * 2 for size in shape], mode='symmetric')
    windows = sliding_window_view(padded, shape)
    result = np.empty(image.shape)
    for y, x in np.ndindex(image.shape):
        result[y, x] = (windows[y, x] * of_kernel(grid.at(x, y))[::-1, ::-1]).sum()
    return result


def damaged(shape, seed=0):
    """Return data, mask and variance with every kind of bad pixel, and a wide hole."""
    rng = np.random.default_rng(seed)
    data, variance = plane(shape) + rng.normal(size=shape), rng.uniform(1, 2, shape)
    mask = rng.random(shape) < 0.03
    data[mask] = 1e30
    data[rng.random(shape) < 0.02] = np.nan
    data[shape[0] // 4 : shape[0] // 2, shape[1] // 3 : -shape[1] // 4] = np.nan
    variance[rng.random(shape) < 0.02] = np.inf
    variance[rng.random(shape) < 0.02] = np.nan
    return data, mask, variance


def assert_same_results(results, expected):
    np.testing.assert_allclose(results[0], expected[0], rtol=1e-9)
    np.testing.assert_array_equal(results[1], expected[1])
    np.testing.assert_allclose(results[2], expected[2], rtol=1e-9)


def apply_kernel(image, kernel, *, name, max_lost_weight=None):
    frame = as_image(image, name)
    check_kernel_applies(kernel, frame)
    return transform_image(image, frame, kernel, max_lost_weight)


def aperture_error(aperture, variance, kernel):
    pixels, unit = as_variance(variance)
    error = apertures.aperture_error(aperture, pixels, kernel)
    return error if unit is None else error * unit
