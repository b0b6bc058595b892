"""Kernels that vary over the frame."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dkomatch.convolution.convolve import convolve
from dkomatch.core.grid import KernelGrid, cell_centers
from dkomatch.core.stamps import identity
from tests.convolution.helpers import apply_kernel

from .helpers import blur, noise, pixel_by_pixel, random_grid

SHAPE = (30, 37)


@pytest.mark.parametrize('nodes', [(3, 2), (1, 4), (2, 1), (1, 1), (40, 2)])
def test_each_pixel_gets_its_blended_kernel(nodes):
    grid, image, variance = random_grid(SHAPE, nodes), noise(SHAPE), np.exp(noise(SHAPE, 1))
    result = convolve(image, grid, variance=variance)
    assert_allclose(result.data, pixel_by_pixel(image, grid), atol=1e-12)
    assert_allclose(result.variance, pixel_by_pixel(variance, grid, np.square))


@pytest.mark.parametrize('fraction', [0, 0.05, 0.3])
def test_the_lost_weight_is_that_of_the_blended_kernel(fraction):
    grid, bad = random_grid(SHAPE), noise(SHAPE) > (0.5 if fraction > 0.1 else 1.7)
    lost = pixel_by_pixel(bad, grid, lambda kernel: np.abs(kernel) / np.abs(kernel).sum())
    mask = convolve(np.ones(SHAPE), grid, mask=bad, max_lost_weight=fraction).mask
    assert_array_equal(mask, bad | (lost > fraction))
    assert bad.sum() < mask.sum() < mask.size


def test_a_flat_sky_has_no_seams():
    sky = np.full((300, 400), 1000, 'float32')
    sky[100:110, 130:140] = np.nan
    result = convolve(sky, random_grid(sky.shape, (4, 3))).data
    assert result.dtype == 'float32'
    assert_allclose(result, sky, rtol=2e-6)


@pytest.mark.parametrize(('x', 'y'), [(100, 100), (100, 50), (150, 150), (200, 149), (50, 50)])
def test_a_star_keeps_its_flux_on_borders_and_nodes(x, y):
    sigmas = [[0.3, 0.8, 1.2], [0.7, 1.1, 1.4], [1.2, 1.4, 1.7]]
    kernels = np.array([[blur(sigma, 17) for sigma in row] for row in sigmas])
    grid = KernelGrid(kernels, *cell_centers((300, 300), (3, 3)), (300, 300))
    image = np.zeros((300, 300))
    image[y - 10 : y + 11, x - 10 : x + 11] = blur(1.5, 21)
    assert_allclose(convolve(image, grid).data.sum(), 1, atol=0.003)


def test_a_grid_of_identities_changes_nothing():
    grid = KernelGrid(np.tile(identity((5, 5)), (2, 2, 1, 1)), *cell_centers(SHAPE, (2, 2)), SHAPE)
    assert_array_equal(convolve(noise(SHAPE), grid).data, noise(SHAPE))


def test_another_frame_is_refused():
    with pytest.raises(ValueError, match=r'image2 has shape \(37, 30\).*\(30, 37\)'):
        apply_kernel(np.ones(SHAPE[::-1]), random_grid(SHAPE), name='image2')
