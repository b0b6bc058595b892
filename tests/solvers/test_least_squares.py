"""The solvers against the same problems, written out with explicit convolution matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.linalg import null_space
from scipy.signal import convolve2d

from dkomatch import conf
from dkomatch.solvers.least_squares import kernel_shape, solve_cross_convolution, solve_delta_basis

odd_shapes = st.tuples(*[st.sampled_from([1, 3, 5, 7])] * 2)
weights = st.floats(1e-5, 1)


def lopsided_psfs(shape):
    psfs = np.random.default_rng(0).random((2, *shape)) ** 3
    return psfs / psfs.sum(axis=(1, 2), keepdims=True)


def matrix_of(operator, shape):
    return np.array([operator(one).ravel() for one in np.eye(np.prod(shape)).reshape(-1, *shape)]).T


def least_squares_with_unit_sums(design, wanted, count):
    size = design.shape[1] // count
    start, free = (
        np.full(count * size, 1 / size),
        null_space(np.repeat(np.eye(count), size, axis=1)),
    )
    return start + free @ np.linalg.lstsq(design @ free, wanted - design @ start)[0]


@given(odd_shapes, odd_shapes, weights)
def test_delta_basis(stamp_shape, shape, weight):
    source, target = lopsided_psfs(stamp_shape)
    blur = matrix_of(lambda kernel: convolve2d(source, kernel), shape)
    laplacian = matrix_of(lambda kernel: ndimage.laplace(kernel, mode='constant'), shape)
    scale = np.sqrt(weight) * np.linalg.norm(blur) / np.linalg.norm(laplacian)
    wanted = np.r_[np.pad(target, [(n // 2,) for n in shape]).ravel(), np.zeros(len(laplacian))]
    expected = least_squares_with_unit_sums(np.vstack([blur, scale * laplacian]), wanted, 1)
    kernel = solve_delta_basis(source, target, shape, weight)
    np.testing.assert_allclose(kernel, expected.reshape(shape), atol=1e-9)


@given(odd_shapes, odd_shapes, weights)
def test_cross_convolution(stamp_shape, shape, weight):
    psfs = lopsided_psfs(stamp_shape)
    first, second = (matrix_of(lambda k, psf=psf: convolve2d(psf, k), shape) for psf in psfs)
    area = 1 / np.square(psfs).sum(axis=(1, 2)).min()
    radius2 = sum((axis - n // 2) ** 2 for axis, n in zip(np.indices(shape), shape, strict=True))
    penalty = np.sqrt(weight / (area * (area / (4 * np.pi)) ** 2)) * np.tile(radius2.ravel(), 2)
    design = np.vstack([np.hstack([first, -second]), np.diag(penalty)])
    expected = least_squares_with_unit_sums(design, np.zeros(len(design)), 2)
    kernels = solve_cross_convolution(psfs, shape, weight)
    np.testing.assert_allclose(kernels, expected.reshape(2, *shape), atol=1e-8)


def test_kernel_shape_follows_the_stamp_up_to_a_size():
    assert kernel_shape(None, (21, 325), 51) == (21, 51)
    assert kernel_shape(61, (21, 325), 51) == (61, 61)


def test_limit_can_be_raised():
    with pytest.raises(ValueError, match='max_least_squares_size'):
        kernel_shape(67, (21, 21), 51)
    with conf.set_temp('max_least_squares_size', 67):
        assert kernel_shape(67, (21, 21), 51) == (67, 67)
