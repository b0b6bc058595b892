import astropy.units as u
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import erf

from dkomatch import PSF, PSFWarning, conf
from tests.psf.helpers import centroid, covariance, crop, gaussian, lopsided, width


def integrated_gaussian(size, sigma, step=1):
    """Sample, every ``step`` pixels, a Gaussian that is integrated over whole pixels."""
    x = (np.arange(size) - size // 2) * step
    profile = erf((x + 0.5) / sigma / 2**0.5) - erf((x - 0.5) / sigma / 2**0.5)
    return np.outer(profile, profile) / profile.sum() ** 2


@given(ratio=st.floats(0.4, 3), degrees=st.floats(-360, 360), size=st.sampled_from([91, 92]))
def test_flux_width_and_center_are_kept(ratio, degrees, size):
    stored = lopsided(size, scale=2.5)
    psf = PSF(stored, pixel_scale=1, center=((size - 1) / 2,) * 2).on_grid(ratio, degrees)
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    matrix = np.array([[cos, -sin], [sin, cos]]) / ratio
    assert psf.shape[0] % 2 == psf.shape[1] % 2 == 1
    assert psf.sum() == pytest.approx(1)
    assert_allclose(centroid(psf), matrix @ centroid(stored), atol=0.003)
    expected = matrix @ covariance(stored) @ matrix.T
    assert_allclose(covariance(psf), expected, atol=0.003 * expected.trace())


@given(ratio=st.floats(2, 7), degrees=st.sampled_from([0, 33]))
def test_an_optical_model_gains_the_blur_of_the_pixel(ratio, degrees):
    model = PSF(integrated_gaussian(81, 5), pixel_scale=1, kind='optical')
    expected = integrated_gaussian(9, 5 / ratio)
    assert_allclose(crop(model.on_grid(ratio, degrees), 9), expected, atol=5e-4 * expected.max())


@pytest.mark.parametrize(('factor', 'size'), [(3, 45), (4, 44), (2, 46)])
def test_a_whole_factor_adds_up_blocks(factor, size):
    samples = np.random.default_rng(0).random((size, size)) * gaussian(size, 5)
    psf = PSF(samples, oversampling=factor, kind='optical', center=((size - 1) / 2,) * 2)
    blocks = samples.reshape(size // factor, factor, -1, factor).sum(axis=(1, 3))
    assert_allclose(psf.on_grid(), blocks / blocks.sum(), atol=1e-13)


def test_an_effective_psf_is_sampled_and_not_integrated_again():
    samples = integrated_gaussian(61, 0.7, step=0.25)
    expected = integrated_gaussian(15, 0.7)
    assert_allclose(PSF(samples, oversampling=4).on_grid(), expected, atol=1e-14)
    assert_allclose(PSF(samples, pixel_scale=0.1).on_grid(0.4), expected, atol=1e-14)


@pytest.mark.parametrize('ratio', [1.3, 2, 3, 4.7])
@pytest.mark.parametrize('oversampling', [1, 4])
def test_pixels_coarser_than_the_detectors_gather_its_light(ratio, oversampling):
    samples = integrated_gaussian(40 * oversampling + 1, 2.2, step=1 / oversampling)
    psf = PSF(samples, pixel_scale=1 / oversampling, oversampling=oversampling)
    expected = integrated_gaussian(7, 2.2 / ratio)
    assert_allclose(crop(psf.on_grid(ratio), 7), expected, atol=5e-4 * expected.max())


@pytest.mark.parametrize('kind', ['optical', 'effective'])
def test_pixels_finer_than_the_detectors_keep_its_blur(kind):
    samples = (
        integrated_gaussian(81, 6) if kind == 'optical' else integrated_gaussian(81, 1.5, 0.25)
    )
    psf = PSF(samples, pixel_scale=0.25, oversampling=4, kind=kind).on_grid(0.6)
    assert_allclose(crop(psf, 21), integrated_gaussian(21, 1.5, step=0.6), atol=1e-6)


def test_a_psf_narrower_than_the_new_pixel_is_integrated_over_it():
    psf = PSF(integrated_gaussian(81, 2), pixel_scale=1).on_grid(7.6)
    assert_allclose(crop(psf, 5), integrated_gaussian(5, 2 / 7.6), atol=1e-4)


def test_a_psf_too_sharp_to_hold_the_new_pixel_is_integrated_over_it():
    trail = np.outer(integrated_gaussian(81, 0.6).sum(0), integrated_gaussian(81, 5).sum(0))
    psf = PSF(trail, pixel_scale=1).on_grid(3)
    assert_allclose(psf, trail.reshape(27, 3, 27, 3).sum(axis=(1, 3)), atol=1e-13)


@pytest.mark.parametrize('sigma', [0.8, 1.2])
def test_a_barely_sampled_psf_keeps_its_width(sigma):
    psf = PSF(gaussian(21, sigma), pixel_scale=1).on_grid(0.73, 25)
    assert width(psf) == pytest.approx(sigma / 0.73, rel=0.005)


def test_a_right_angle_is_exact():
    samples = lopsided()[5:-5]
    rotated = PSF(samples).on_grid(rotation=90 * u.deg)
    assert_allclose(rotated, np.rot90(samples, -1) / samples.sum(), atol=1e-16)
    assert centroid(rotated)[1] > 0.5


def test_one_scale_rounded_in_two_ways_is_not_interpolated():
    psf = PSF(lopsided(), pixel_scale=0.30525)
    assert_array_equal(psf.on_grid(0.305), psf.data)


@pytest.mark.parametrize('kind', ['optical', 'effective'])
def test_a_result_past_the_limit_is_refused_before_it_is_made(kind):
    psf = PSF(gaussian(41, 3), pixel_scale=1, oversampling=2, kind=kind, name='wide')
    with pytest.raises(ValueError, match=r'wide.*limit of 2049'):
        psf.on_grid(1e-7)
    with conf.set_temp('max_stamp_size', 51), pytest.raises(ValueError, match='limit of 51'):
        psf.on_grid(0.5)


def test_a_scale_that_leaves_one_pixel_is_doubted():
    with pytest.warns(PSFWarning, match='Check its pixel scale'):
        assert PSF(gaussian(41, 3), pixel_scale=0.04).on_grid(144).shape == (1, 1)
