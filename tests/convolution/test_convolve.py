import tracemalloc
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from dkomatch.convolution import tiles
from dkomatch.convolution.convolve import convolve, halo
from dkomatch.core.config import conf
from dkomatch.core.stamps import identity, resize

from .helpers import (
    assert_same_results,
    blur,
    damaged,
    noise,
    random_grid,
    random_kernel,
    ringing,
)

seeds = st.integers(0, 2**32 - 1)
image_shapes = st.tuples(st.integers(1, 70), st.integers(1, 70))
odd_sizes = st.integers(0, 6).map(lambda half: 2 * half + 1)
kernels = st.builds(random_kernel, st.tuples(odd_sizes, odd_sizes), seeds)


def centroid(image):
    return np.array(ndimage.center_of_mass(image))


@given(kernels, seeds)
def test_equals_direct_convolution(kernel, seed):
    image = noise((31, 44), seed)
    assert_allclose(convolve(image, kernel).data, ndimage.convolve(image, kernel), atol=1e-12)


@given(kernels, seeds)
def test_flux_holds_and_centroids_add(kernel, seed):
    image = np.pad(np.random.default_rng(seed).random((9, 12)), 8)
    result = convolve(image, kernel).data
    assert_allclose(result.sum(), image.sum())
    shift = centroid(kernel) - np.array(kernel.shape) // 2
    assert_allclose(centroid(result), centroid(image) + shift)


@given(kernels, image_shapes, st.floats(-100, 100), seeds)
def test_linear_also_with_bad_pixels(kernel, shape, factor, seed):
    first, second = noise((2, *shape), seed)
    mask = noise(shape, seed + 1) > 1
    results = [
        convolve(i, kernel, mask=mask).data for i in (first, second, first + factor * second)
    ]
    assert_allclose(results[2], results[0] + factor * results[1], atol=1e-6)


@given(kernels, image_shapes, st.booleans(), seeds)
def test_tiled_equals_untiled(kernel, shape, varying, seed):
    data, mask, variance = damaged(shape, seed)
    kernel = random_grid(shape, shape=kernel.shape) if varying else kernel
    options = {'mask': mask, 'variance': variance, 'max_lost_weight': 0.21}
    whole = convolve(data, kernel, **options)
    with mock.patch.multiple(tiles, TILE_SHAPE=(20, 24), _SIDES_PER_KERNEL=2):
        assert_same_results(convolve(data, kernel, **options), whole)


@pytest.mark.parametrize('kernel', [ringing(), random_grid((120, 50))])
def test_a_strip_with_its_halo_equals_the_whole(kernel):
    data, mask, variance = damaged((120, 50))
    whole = convolve(data, kernel, mask=mask, variance=variance, max_lost_weight=0.1)
    margin = halo(kernel)[0]
    rows = np.s_[57 - margin : 80 + margin]
    strip = convolve(
        data[rows],
        kernel,
        mask=mask[rows],
        variance=variance[rows],
        max_lost_weight=0.1,
        origin=(0, rows.start),
    )
    assert_same_results([part[margin:-margin] for part in strip], [part[57:80] for part in whole])


def test_threads_do_not_change_the_result():
    image = noise((600, 900)).astype('float32')
    with conf.set_temp('n_threads', 1):
        expected = convolve(image, blur()).data
    with conf.set_temp('n_threads', 4):
        assert_array_equal(convolve(image, blur()).data, expected)


@given(kernels, image_shapes)
def test_a_flat_sky_is_flat_to_the_corners_of_any_image(kernel, shape):
    assert_allclose(convolve(np.full(shape, 7.0), kernel).data, 7)


def test_nothing_wraps_around():
    image = np.zeros((40, 40))
    image[0, 0] = 1e6
    result = convolve(image, blur(4)).data
    assert_allclose(result.sum(), 1e6)
    assert not result[7:].any()
    assert not result[:, 7:].any()


def test_an_identity_gives_an_unchanged_copy():
    data, mask, variance = damaged((30, 30))
    result = convolve(data, identity((9, 9)), mask=mask, variance=variance)
    assert_array_equal(result.data, data)
    assert_array_equal(result.variance, variance)
    assert_array_equal(result.mask, mask | np.isnan(data) | np.isinf(variance))
    assert not np.shares_memory(result.data, data)


def test_a_border_of_zeros_costs_nothing_and_moves_nothing():
    kernel = np.zeros((3, 5))
    kernel[1, 4] = 1
    padded = resize(kernel, (101, 101))
    image = noise((20, 20))
    assert halo(padded) == halo(kernel)
    assert_allclose(convolve(image, padded).data[:, 2:], image[:, :-2], atol=1e-12)


@pytest.mark.parametrize(
    ('kernel', 'message'),
    [(np.ones((4, 3)), 'odd'), (np.ones(3), '2-D'), (np.full((3, 3), np.nan), 'finite')],
)
def test_bad_kernels_are_refused(kernel, message):
    with pytest.raises(ValueError, match=message):
        convolve(np.ones((9, 9)), kernel)


def test_memory_is_little_more_than_the_output():
    image = np.ones((4096, 4096), 'float32')
    with conf.set_temp('n_threads', 32):
        tracemalloc.start()
        convolve(image, blur(3, 25))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 1.5 * image.nbytes
