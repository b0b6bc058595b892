import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft
from scipy.signal import convolve2d

from dkomatch.core.stamps import offsets
from dkomatch.datasets import make_gaussian_psf
from dkomatch.solvers.convex.spectra import FourierGrid, sharpest_common

odd = st.integers(0, 7).map(lambda half: 2 * half + 1)


@given(stamp_shape=st.tuples(odd, odd), kernel_shape=st.tuples(odd, odd))
def test_the_grid_keeps_kernels_and_the_norm_of_a_full_convolution(stamp_shape, kernel_shape):
    rng = np.random.default_rng(0)
    stamp, kernel = rng.random((1, *stamp_shape)), rng.random((1, *kernel_shape))
    grid = FourierGrid(stamp_shape, kernel_shape)
    np.testing.assert_allclose(grid.to_kernels(grid.forward(kernel)), kernel, atol=1e-5)
    norm = np.linalg.norm(grid.vectors(grid.forward(stamp) * grid.forward(kernel)))
    assert norm == pytest.approx(np.linalg.norm(convolve2d(stamp[0], kernel[0])), rel=1e-5)


def test_the_common_psf_of_crossed_trails_has_neither_lobes_nor_a_pedestal():
    psfs = np.array([make_gaussian_psf(2, 0.3, theta, size=41) for theta in (0, 90)])
    grid = FourierGrid((41, 41), (41, 41))
    common = sharpest_common(grid.forward(psfs), grid.shape, remove_lobes=True)
    star = fft.irfft2(common, grid.shape)[:41, :41]
    assert star.min() > -1e-3 * star.max()
    assert star[np.hypot(*offsets(star.shape)) < 20].sum() == pytest.approx(1, abs=0.01)
