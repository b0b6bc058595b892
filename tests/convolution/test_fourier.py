"""Images with a range of values that would drown in the rounding of a plain FFT."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from dkomatch.convolution.convolve import convolve

from .helpers import blur, noise

KERNEL = blur(2, 9)


def direct(image, kernel=KERNEL):
    return ndimage.convolve(image.astype(float), kernel)


@pytest.mark.parametrize(
    ('dtype', 'wild'),
    [('f4', 3e3), ('f4', 1e8), ('f4', 1e30), ('f4', -3e38), ('f8', 1e30), ('f8', 1.7e308)],
)
@pytest.mark.parametrize('where', [np.s_[40, 50], np.s_[:, 15:], np.s_[-1, -1]])
def test_wild_values_harm_only_what_the_kernel_reaches(dtype, wild, where):
    image = (3 + noise((83, 90))).astype(dtype)
    image[where] = wild
    result = convolve(image, KERNEL).data
    assert result.dtype == dtype
    assert_allclose(result, direct(image), rtol=1e-3)


def test_wild_values_of_several_sizes():
    image = 3 + noise((80, 80))
    image[[10, 40, 70], [10, 40, 70]] = 1e15, 1e40, 1e200
    assert_allclose(convolve(image, KERNEL).data, direct(image), rtol=1e-5)


@pytest.mark.parametrize('scale', [1e-36, 1e-20, 1e37])
def test_single_precision_at_any_scale(scale):
    image = (scale * (9 + noise((60, 60)))).astype('float32')
    assert_allclose(convolve(image, KERNEL).data, direct(image), rtol=1e-5)


def test_zeros_stay_zero_beside_a_wild_value():
    image = np.zeros((60, 60), 'float32')
    image[30, 30] = 1e30
    assert_allclose(convolve(image, KERNEL).data, direct(image), rtol=1e-6)


def test_variance_is_never_negative_or_ruined():
    variance = np.ones((70, 70), 'float32')
    variance[:20], variance[50, 50] = 0, 1e30
    result = convolve(noise((70, 70)), KERNEL, variance=variance).variance
    assert_allclose(result, direct(variance, KERNEL**2), rtol=1e-5)
    assert convolve(variance, blur(0.5, 21), variance=variance).variance.min() >= 0


@pytest.mark.parametrize('wild', [1e12, 1e30])
def test_a_wild_value_does_no_harm_under_the_faint_wings_of_a_kernel(wild):
    image, kernel = np.ones((90, 90)), blur(1, 61)
    image[45, 45] = wild
    expected = 1 + np.pad(kernel, [(15, 14), (15, 14)]) * (wild - 1)
    assert_allclose(convolve(image, kernel).data, expected, rtol=1e-5)
