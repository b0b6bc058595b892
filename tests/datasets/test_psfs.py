import numpy as np
import pytest
from astropy.modeling.models import Gaussian2D, Moffat2D
from scipy import ndimage

from dkomatch.core.moments import FWHM_PER_SIGMA, adaptive_moments, covariance_to_shape
from dkomatch.datasets import make_gaussian_psf, make_moffat_psf, make_telescope_psf

MAKERS = [make_gaussian_psf, make_moffat_psf, make_telescope_psf]
Y, X = np.mgrid[-15:16, -15:16]


def test_gaussian_equals_astropys():
    expected = Gaussian2D(1, 0, 0, 2 / 0.5**0.5, 2 * 0.5**0.5, np.radians(30))(X, Y)
    np.testing.assert_allclose(make_gaussian_psf(2, 0.5, 30, size=31), expected / expected.sum())


def test_moffat_has_the_fwhm_of_the_gaussian():
    model = Moffat2D(alpha=2.5)
    model.gamma = 2 * FWHM_PER_SIGMA / model.fwhm
    np.testing.assert_allclose(
        make_moffat_psf(2, beta=2.5, size=31), model(X, Y) / model(X, Y).sum()
    )


def test_moffat_has_the_shape_asked_for():
    _, q, theta = covariance_to_shape(adaptive_moments(make_moffat_psf(2, 0.6, 70)).covariance)
    assert (q, theta) == pytest.approx((0.6, 70), rel=0.01)


def test_telescope_has_the_ring_of_an_obscured_aperture():
    cut = make_telescope_psf(10, size=61)[30, 30:]
    # With 30% obscuration the first dark ring lies at 1.11 λ/D.
    assert np.argmin(cut[:16]) == 11
    assert cut[16] > 3 * cut[11]


def test_telescope_spikes_rotate_with_theta():
    psf, radii = make_telescope_psf(2, theta=20, size=81), np.arange(20, 38)

    def along(degrees):
        angle = np.radians(degrees)
        return ndimage.map_coordinates(
            psf, 40 + np.outer([np.sin(angle), np.cos(angle)], radii)
        ).sum()

    assert min(along(20), along(110)) > 3 * along(-20)


@pytest.mark.parametrize('make', MAKERS)
@pytest.mark.parametrize('width', [0.3, 1.7, 4])
def test_default_stamp_is_odd_centered_and_of_unit_sum(make, width):
    psf = make(width)
    assert len(psf) % 2 == 1
    assert psf.sum() == pytest.approx(1)
    np.testing.assert_allclose(psf, psf[::-1, ::-1], atol=1e-12)


@pytest.mark.parametrize('make', MAKERS)
@pytest.mark.parametrize(
    ('width', 'options', 'message'),
    [
        (0, {}, 'above zero'),
        (1, {'size': 10}, 'size must be odd'),
        (1e4, {}, 'max_stamp_size'),
        (1, {'theta': np.nan}, 'theta must be'),
    ],
)
def test_bad_arguments(make, width, options, message):
    with pytest.raises(ValueError, match=message):
        make(width, **options)
