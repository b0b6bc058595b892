import pickle

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dkomatch import PSF
from tests.psf.helpers import centroid, crop, gaussian, moffat, width

FWHM_PER_SIGMA = 2.35482


@pytest.mark.parametrize('scale', [0.2, 200 * u.mas, 0.2 * u.arcsec / u.pix, (0.2 / 3600) * u.deg])
def test_a_scale_may_have_any_unit_of_angle(scale):
    assert u.isclose(PSF(gaussian(21, 2), pixel_scale=scale).pixel_scale, 0.2 * u.arcsec)


@pytest.mark.parametrize(
    'options',
    [
        {'pixel_scale': 3 * u.m},
        {'pixel_scale': -1},
        {'pixel_scale': [1, 2]},
        {'oversampling': 0},
        {'kind': 'prf'},
        {'noise': -1},
        {'center': (40, 3)},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        PSF(gaussian(21, 2), **options)


def test_a_bad_rotation_is_named():
    with pytest.raises(ValueError, match='rotation must be one finite angle'):
        PSF(gaussian(21, 2)).on_grid(rotation=np.nan)


def test_the_input_is_neither_changed_nor_shared():
    samples = 25 * gaussian(21, 2)
    psf = PSF(samples)
    psf.on_grid()[:] = 0
    samples[:] = 0
    assert_allclose(psf.on_grid(), gaussian(21, 2))


def test_a_psf_can_be_pickled_and_printed():
    psf = pickle.loads(pickle.dumps(PSF(gaussian((21, 23), 2), pixel_scale=0.2, name='g')))
    assert repr(psf) == '<PSF g: 23 x 21 samples, 0.2 arcsec, oversampling 1, effective>'


@pytest.mark.parametrize('peak', [(16, 16), (15, 15), (15.5, 15.5), (16, 15.5), (14, 17)])
@pytest.mark.parametrize('sigma', [0.8, 3])
def test_an_even_stamp_is_centered_on_its_peak(peak, sigma):
    psf = PSF(gaussian(32, sigma, center=peak))
    assert psf.center == peak
    assert 'even' in psf.notes[0]
    assert_allclose(centroid(psf.on_grid()), 0, atol=0.01)
    assert width(psf.on_grid()) == pytest.approx(sigma, rel=0.005)


def test_an_even_stamp_keeps_a_small_offset_and_is_not_interpolated():
    samples = gaussian((32, 31), 2, center=(15.4, 16.1))
    assert_allclose(PSF(samples).on_grid()[:-1], samples, atol=1e-16)


def test_noise_does_not_move_the_center_of_an_even_stamp():
    star = gaussian(40, 4, center=(20, 20))
    for seed in range(10):
        noise = np.random.default_rng(seed).normal(0, 0.02 * star.max(), star.shape)
        assert PSF(star + noise).center == (20, 20)


def test_profiles_have_the_width_that_is_asked():
    assert width(PSF.gaussian(4).on_grid()) == pytest.approx(4 / FWHM_PER_SIGMA, rel=1e-4)
    assert_array_equal(PSF.gaussian(4 * u.pix).on_grid(0.3), PSF.gaussian(4).on_grid())
    assert_allclose(crop(PSF.moffat(4, beta=2.5).on_grid(), 31), moffat(31, 4, 2.5))


@pytest.mark.parametrize('scale', [0.03, 0.27, 0.5])
def test_a_width_in_angle_follows_the_pixel_scale(scale):
    psf = PSF.moffat(1.1 * u.arcsec).on_grid(scale)
    expected = moffat(21, 1.1 / scale, 3)
    assert_allclose(crop(psf, 21), expected, atol=1e-5 * expected.max())


def test_bad_profiles_are_refused():
    with pytest.raises(ValueError, match='no pixel scale is known'):
        PSF.gaussian(1 * u.arcsec).on_grid()
    with pytest.raises(ValueError, match='beta must be above 1'):
        PSF.moffat(3, beta=1)
    with pytest.raises(ValueError, match='limit of 2049'):
        PSF.gaussian(1e6)


def test_both_spellings_of_the_center():
    star = gaussian(21, 2)
    assert PSF(star, centre=(9, 11)).center == PSF(star, center=(9, 11)).centre == (9, 11)
    with pytest.raises(ValueError, match='Give only one'):
        PSF(star, centre=(9, 11), center=(9, 11))
