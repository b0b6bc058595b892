import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dkomatch.convolution.convolve import convolve
from dkomatch.core.errors import ImageWarning
from dkomatch.core.moments import shape_to_covariance
from dkomatch.core.stamps import convolve_full, gaussian, identity
from dkomatch.subtraction.whitening import whitening_kernel
from tests.convolution.helpers import blur, noise, ringing


def trail(theta):
    return gaussian(shape_to_covariance(0.8, 0.25, theta), (21, 21))


PAIRS = {
    'one blur': (blur(2, 17), identity()),
    'ringing': (identity(), ringing()),
    'crossed on the axes': (trail(0), trail(90)),
    'crossed on the diagonals': (trail(45), trail(-45)),
    'two blurs': (blur(1, 15), blur(1.4, 21, (0.3, -0.2))),
}


@pytest.mark.parametrize('pair', PAIRS)
def test_simulated_noise_is_white_and_its_variance_true(pair):
    variances = (1.0, 3.0)
    whitening = whitening_kernel(PAIRS[pair], variances)
    assert_allclose(whitening.sum(), 1, atol=1e-6)
    assert_allclose(whitening, whitening[::-1, ::-1], atol=1e-12 * whitening.max())
    first, second = (
        convolve(
            (1000 + np.sqrt(variance) * noise((400, 400), seed)).astype('float32'),
            convolve_full(kernel, whitening),
            variance=np.full((400, 400), variance),
        )
        for seed, (kernel, variance) in enumerate(zip(PAIRS[pair], variances, strict=True))
    )
    difference = first.data - second.data
    for shift in [(0, 1), (1, 0), (1, 1), (1, -1)]:
        assert abs(np.mean(difference * np.roll(difference, shift, (0, 1)))) < 0.02 * 4
    assert_allclose(first.variance + second.variance, difference.var(), rtol=0.03)
    assert_allclose(difference.var(), sum(variances), rtol=0.03)


def test_white_noise_needs_no_whitening():
    assert_array_equal(whitening_kernel([identity(), identity((5, 5))], [1, 2]), [[1]])


def test_a_warning_when_the_detail_is_gone():
    with pytest.warns(ImageWarning, match='correlated by 0'):
        kernel = whitening_kernel([blur(3, 25), blur(3.2, 25)], [1, 1])
    assert np.linalg.norm(convolve_full(blur(3, 25), kernel)) < 1.5


@pytest.mark.parametrize('variances', [[1], [0, 0], [1, -1], [1, np.nan]])
def test_bad_variances(variances):
    with pytest.raises(ValueError, match='variance'):
        whitening_kernel([blur(), identity()], variances)
