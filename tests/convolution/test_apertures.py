import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.nddata import CCDData, StdDevUncertainty
from numpy.testing import assert_allclose
from photutils.aperture import (
    CircularAnnulus,
    CircularAperture,
    EllipticalAperture,
    SkyCircularAperture,
)
from scipy.special import i0e, i1e

from dkomatch.convolution.convolve import convolve
from dkomatch.core.stamps import identity
from tests.convolution.helpers import aperture_error

from .helpers import blur, noise, random_grid, random_kernel

SHAPE = (14, 17)
VARIANCE = np.exp(noise(SHAPE))
CIRCLE = CircularAperture((20.3, 19.6), 5)


def sums(aperture, image):
    return np.array([mask.get_values(image).sum() for mask in aperture.to_mask()])


def test_against_simulation():
    image = convolve(noise((1500, 1500)), blur(2, 17)).data
    positions = np.mgrid[20:1480:25, 20:1480:25].reshape(2, -1).T
    error = aperture_error(CircularAperture((0, 0), 5), 1, blur(2, 17))
    assert_allclose(error, sums(CircularAperture(positions, 5), image).std(), rtol=0.04)


def test_against_the_closed_form_for_a_gaussian():
    radius, sigma = 15, 4
    ratio = radius**2 / (2 * sigma**2)
    expected = radius * np.sqrt(np.pi * (1 - i0e(ratio) - i1e(ratio)))
    error = aperture_error(CircularAperture((0, 0), radius), 1, blur(sigma, 41))
    assert_allclose(error, expected, rtol=1e-3)


@pytest.mark.parametrize('kernel', [random_kernel((5, 7)), random_grid(SHAPE), blur(6, 41)])
def test_against_the_response_to_each_pixel(kernel):
    aperture = EllipticalAperture([(8.2, 6.5), (1, 2), (16, 13)], 4, 2, theta=0.5)
    impulses = np.eye(VARIANCE.size).reshape(-1, *SHAPE)
    responses = np.array([sums(aperture, convolve(one, kernel).data) for one in impulses])
    expected = np.sqrt(VARIANCE.ravel() @ responses**2)
    assert_allclose(aperture_error(aperture, VARIANCE, kernel), expected)


def test_without_a_blur_it_is_the_usual_error():
    expected = 2 * np.linalg.norm(CIRCLE.to_mask().data)
    assert_allclose(aperture_error(CIRCLE, 4, identity()), expected)


@pytest.mark.parametrize('kernel', [blur(), random_grid((40, 40))])
def test_a_number_a_map_and_an_image_agree(kernel):
    expected = aperture_error(CIRCLE, 4, kernel)
    flat = np.full((40, 40), 4.0)
    image = CCDData(flat, unit='Jy', uncertainty=StdDevUncertainty(flat / 2))
    assert np.ndim(expected) == 0
    assert_allclose(aperture_error(CIRCLE, flat, kernel), expected)
    for variance in (4 * u.Jy**2, flat * u.Jy**2, image):
        assert u.allclose(aperture_error(CIRCLE, variance, kernel), expected * u.Jy)


def test_a_list_of_apertures():
    positions = [(5, 5), (9, 6), (7, 7)]
    apertures = [CircularAperture(positions, 2), CircularAnnulus(positions, 3, 4)]
    errors = aperture_error(apertures, VARIANCE, blur())
    assert_allclose(errors, [aperture_error(one, VARIANCE, blur()) for one in apertures])


def test_bad_variances():
    variance = np.ones((40, 40))
    clean = aperture_error(CIRCLE, variance, blur())
    variance[20, 27] = np.inf
    assert_allclose(aperture_error(CIRCLE, variance, blur()), clean)
    variance[20, 20] = np.nan
    assert np.isnan(aperture_error(CIRCLE, variance, blur()))
    assert 0.95 * clean < aperture_error(CIRCLE, np.ma.masked_invalid(variance), blur()) < clean


@pytest.mark.parametrize('position', [(-20, 5), (5, 90)])
def test_off_the_image(position):
    assert np.isnan(aperture_error(CircularAperture(position, 3), VARIANCE, blur()))


@pytest.mark.parametrize(
    ('aperture', 'variance', 'message'),
    [
        (SkyCircularAperture(SkyCoord(1, 2, unit='deg'), 1 * u.arcsec), 1, 'to_pixel'),
        (5, 1, 'pixel aperture'),
        ([CIRCLE, CircularAperture([(1, 2), (3, 4)], 1)], 1, 'as many positions'),
        (CIRCLE, -1, 'variance must be finite'),
        (CIRCLE, None, 'variance must be a number'),
        (CIRCLE, np.ones(3), 'variance must be 2-D'),
        (CIRCLE, StdDevUncertainty(VARIANCE), 'the image that it belongs to'),
        (CIRCLE, CCDData(VARIANCE, unit='adu'), 'without an uncertainty'),
    ],
)
def test_bad_input(aperture, variance, message):
    with pytest.raises((TypeError, ValueError), match=message):
        aperture_error(aperture, variance, blur())
