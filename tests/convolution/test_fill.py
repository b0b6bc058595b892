"""Bad pixels, and their neighbors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from dkomatch.convolution.convolve import convolve

from .helpers import blur, noise, plane, random_kernel, ringing

SHAPE = (90, 100)
Y, X = np.indices(SHAPE)
HOLES = {
    'single': (X == 40) & (Y == 50),
    'corner pixel': (X == 0) & (Y == 0),
    'column': X == 33,
    'band': abs(Y - 40) < 3,
    'wider than the kernel': np.hypot(X - 50, Y - 45) < 25,
    'slanted border': X + 2 * Y < 110,
    'a third at random': noise(SHAPE) > 0.43,
}


@pytest.mark.parametrize('kernel', [blur(), ringing(), ringing(31), random_kernel((3, 9))])
@pytest.mark.parametrize('hole', HOLES)
def test_neighbors_stay_right_on_a_slope(hole, kernel):
    bad, image = HOLES[hole], plane(SHAPE)
    result = convolve(np.where(bad, np.nan, image), kernel).data
    assert_array_equal(np.isnan(result), bad)
    assert_allclose(result[~bad], ndimage.convolve(image, kernel)[~bad], atol=1e-3)


@pytest.mark.parametrize('hole', HOLES)
def test_neighbors_do_not_get_noisy(hole):
    bad = HOLES[hole]
    result = convolve(np.where(bad, np.nan, noise(SHAPE, 1)), ringing()).data
    assert np.nanmax(np.abs(result)) < 5.5 * np.linalg.norm(ringing())


def test_a_lone_good_pixel_keeps_its_level():
    image = np.full(SHAPE, np.nan)
    image[40, 40] = 5
    assert_allclose(convolve(image, ringing()).data, image)


def test_a_bad_pixel_on_a_star_costs_little_flux():
    star = blur(2, 41)
    result = convolve(star, blur(), mask=star == star.max()).data
    result[20, 20] = ndimage.convolve(star, blur())[20, 20]
    assert_allclose(result.sum(), 1, atol=0.01)


def test_bad_pixels_keep_their_values_and_are_flagged():
    image, mask = np.full((30, 30), 3.0), np.zeros((30, 30), bool)
    image[[5, 6, 20, 25], [5, 5, 9, 25]] = np.nan, np.inf, -np.inf, -1e35
    mask[25, 25] = True
    result = convolve(image, ringing(), mask=mask)
    assert_allclose(result.data, image)
    assert_array_equal(result.mask, image != 3)
    assert mask.sum() == 1


def test_an_image_that_is_all_nan():
    result = convolve(np.full((20, 20), np.nan), blur(), max_lost_weight=0.5)
    assert np.isnan(result.data).all()
    assert result.mask.all()


@pytest.mark.parametrize('fraction', [0, 0.01, 0.2, 1])
def test_pixels_that_lost_too_much_are_flagged(fraction):
    bad, kernel = HOLES['wider than the kernel'] | HOLES['single'], random_kernel((7, 9))
    lost = ndimage.convolve(bad * 1.0, np.abs(kernel) / np.abs(kernel).sum())
    result = convolve(np.where(bad, np.nan, 1), kernel, max_lost_weight=fraction)
    assert_array_equal(result.mask, bad | (lost > fraction))


@pytest.mark.parametrize('fraction', [-0.1, 10, np.nan, 'half', True])
def test_a_lost_weight_must_be_a_fraction(fraction):
    with pytest.raises((TypeError, ValueError), match='max_lost_weight must be'):
        convolve(np.ones((5, 5)), blur(), max_lost_weight=fraction)


def test_variance_goes_with_the_squared_kernel():
    variance, kernel = np.exp(noise(SHAPE)), random_kernel((7, 5))
    result = convolve(noise(SHAPE), kernel, variance=variance)
    assert_allclose(result.variance, ndimage.convolve(variance, kernel**2))
    assert result.mask is None


def test_a_pixel_of_no_weight_is_bad():
    hole = HOLES['band']
    image, variance = np.where(hole, 1e9, 1), np.where(hole, np.inf, 4)
    result = convolve(image, ringing(), variance=variance)
    assert_allclose(result.data, image)
    assert_allclose(result.variance, variance * np.square(ringing()).sum())


@pytest.mark.parametrize('value', [np.nan, -1, -np.inf])
@pytest.mark.parametrize('hole', ['single', 'wider than the kernel'])
def test_an_unknown_variance_neither_spreads_nor_stops_the_match(hole, value):
    image = noise(SHAPE)
    result = convolve(image, blur(), variance=np.where(HOLES[hole], value, 4))
    assert_allclose(result.data, ndimage.convolve(image, blur()), atol=1e-12)
    assert_allclose(result.variance, np.where(HOLES[hole], np.nan, 4 * np.square(blur()).sum()))
