import numpy as np
import pytest
from scipy import ndimage
from scipy.signal import convolve

from dkomatch.core.moments import adaptive_moments, covariance_to_shape
from dkomatch.datasets import make_gaussian_psf, make_toy_field, make_toy_psfs


def blurred(*shape):
    return convolve(make_gaussian_psf(1, size=15), make_gaussian_psf(*shape), 'same')


def test_toy_1_is_a_gaussian_and_its_blur():
    psf1, psf2 = make_toy_psfs(1)
    np.testing.assert_allclose(psf1, make_gaussian_psf(1, size=15))
    np.testing.assert_allclose(psf2, blurred(1, 0.6, 40), atol=1e-4)


@pytest.mark.parametrize(
    ('number', 'blurs', 'noise'),
    [(2, [(0.01,), (0.01,)], 0.01), (3, [(1.2, 0.8, -45), (1, 0.3, 30)], 0.02)],
)
def test_noisy_toys(number, blurs, noise):
    psfs = make_toy_psfs(number)
    assert not np.array_equal(*psfs)
    for psf, blur in zip(psfs, blurs, strict=True):
        assert psf.sum() == pytest.approx(1)
        assert np.std(psf - blurred(*blur)) / psf.max() == pytest.approx(noise, rel=0.2)


def test_there_are_three_toys():
    with pytest.raises(ValueError, match='one of 1, 2, 3'):
        make_toy_psfs(4)


def test_toy_field_has_the_papers_sources():
    image = make_toy_field()
    smooth = ndimage.gaussian_filter(image, 1.5)
    peaks = np.argwhere((smooth == ndimage.maximum_filter(smooth, 11)) & (smooth > 0.1))
    stamps = [image[y - 7 : y + 8, x - 7 : x + 8] for y, x in peaks]
    shapes = np.array([covariance_to_shape(adaptive_moments(s).covariance) for s in stamps])
    stars = shapes[shapes[:, 0] < 2.3]
    assert (image.shape, len(peaks), len(stars)) == ((200, 200), 47, 40)
    assert np.median(stars, axis=0) == pytest.approx([2, 0.9, 30], rel=0.03)
