import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import convolve2d

from dkomatch.core.grid import KernelGrid, blend_weights, cell_centers
from dkomatch.core.moments import (
    adaptive_moments,
    border_noise,
    covariance_to_shape,
    noise_area,
    shape_to_covariance,
)
from dkomatch.core.stamps import convolve_full, gaussian, identity, is_identity, resize

odd = st.integers(0, 6).map(lambda n: 2 * n + 1)
shapes = st.tuples(st.floats(1, 3), st.floats(0.5, 0.95), st.floats(1, 179))


@given(odd, odd, odd, odd)
def test_resizing_keeps_the_center(a, b, c, d):
    assert is_identity(resize(identity((a, b)), (c, d)))


@given(odd, odd, odd, odd)
def test_full_convolution_is_scipys(a, b, c, d):
    rng = np.random.default_rng(0)
    stamp, kernel = rng.random((a, b)), rng.random((c, d))
    np.testing.assert_allclose(convolve_full(stamp, kernel), convolve2d(stamp, kernel), atol=1e-12)


@given(shapes, st.tuples(st.floats(-3, 3), st.floats(-3, 3)))
def test_moments_give_back_a_gaussian(shape, center):
    psf = gaussian(shape_to_covariance(*shape), (45, 51), center)
    moments = adaptive_moments(psf)
    np.testing.assert_allclose(moments.center, center, atol=0.02)
    np.testing.assert_allclose(moments.covariance, shape_to_covariance(*shape), atol=0.05)
    assert noise_area(psf) == pytest.approx(4 * np.pi * shape[0] ** 2, rel=0.03)


@given(shapes)
def test_a_shape_survives_the_trip_through_its_covariance(shape):
    assert covariance_to_shape(shape_to_covariance(*shape)) == pytest.approx(shape)


def test_an_angle_of_zero_stretches_along_x():
    np.testing.assert_allclose(shape_to_covariance(2, 0.5, 0), [[8, 0], [0, 2]])


def test_border_noise_sees_noise_and_not_wings():
    psf = gaussian(np.eye(2) * 16, (41, 41))
    assert border_noise(psf) < 1e-6 * psf.max()
    noise = np.random.default_rng(0).normal(0, 1e-4, psf.shape)
    assert border_noise(psf + noise) == pytest.approx(1e-4, rel=0.07)


def test_a_grid_blends_linearly_and_is_constant_outside():
    x, y = cell_centers((10, 40), (2, 1))
    assert (list(x), list(y)) == ([9.5, 29.5], [4.5])
    np.testing.assert_allclose(blend_weights(x, [0, 14.5, 39]), [[1, 0.75, 0], [0, 0.25, 1]])
    grid = KernelGrid(np.array([2.0, 6.0]).reshape(1, 2, 1, 1), x, y, (10, 40))
    assert grid.at(14.5, 0).item() == 3
