"""photutils' own photometry on matched images gives the true colors."""

import numpy as np
import pytest
from astropy.convolution import convolve, convolve_fft
from astropy.modeling.models import Sersic2D
from astropy.table import Table
from photutils.aperture import CircularAperture, aperture_photometry
from photutils.psf import PSFPhotometry
from scipy.signal import fftconvolve

from dkomatch import ConvexMatcher, make_kernel
from dkomatch.datasets import make_moffat_psf, make_star_field

SHAPE = (150, 150)
STARS = Table(
    {
        'x': [35.0, 114.3, 36.6, 115.5],
        'y': [35.0, 34.8, 115.4, 114.5],
        'flux': [2e6, 1e6, 3e6, 4e6],
    }
)
#: The flux in the red image over that in the blue one.
STAR_COLORS, GALAXY_COLOR = np.array([0.5, 1.0, 1.7, 3.0]), 2.2
GALAXY_POSITION = (75, 75)
POSITIONS = [*zip(STARS['x'], STARS['y'], strict=True), GALAXY_POSITION]
COLORS = np.r_[STAR_COLORS, GALAXY_COLOR]

CROSSED = (
    make_moffat_psf(1.4, 0.6, -40, beta=2.8, size=35),
    make_moffat_psf(1.8, 0.7, 30, beta=4, size=35),
)
NESTED = make_moffat_psf(1.3, 0.9, size=35), make_moffat_psf(2.1, size=35)


def observe(psfs):
    """Return a blue and a red image of four stars and a galaxy, with noise and no sky."""
    y, x = np.indices(SHAPE)
    galaxy = Sersic2D(1e4, 4, 1.5, *GALAXY_POSITION, ellip=0.4, theta=0.5)(x, y)
    rng, images = np.random.default_rng(0), []
    for psf, factors in zip(psfs, (np.ones(5), COLORS), strict=True):
        stars = {'x': STARS['x'], 'y': STARS['y'], 'flux': STARS['flux'] * factors[:-1]}
        image, _ = make_star_field(psf, shape=SHAPE, stars=stars, sky=0, noise=False)
        image += factors[-1] * fftconvolve(galaxy, psf, mode='same')
        images.append(rng.poisson(image.clip(0) + 100) - 100.0)
    return images


def aperture_colors(images, radius):
    apertures = CircularAperture(POSITIONS, radius)
    blue, red = (aperture_photometry(image, apertures)['aperture_sum'] for image in images)
    return np.array(red / blue)


@pytest.fixture(scope='module')
def images():
    return observe(CROSSED)


@pytest.fixture(scope='module')
def matcher():
    return ConvexMatcher().fit(*CROSSED)


@pytest.mark.parametrize('radius', [2, 4, 8])
def test_aperture_colors(matcher, images, radius):
    matched = matcher.transform(*images)
    np.testing.assert_allclose(aperture_colors(matched, radius), COLORS, rtol=0.01)


def test_unmatched_images_give_wrong_colors(images):
    assert np.abs(aperture_colors(images, 2) / COLORS - 1).min() > 0.03


def test_psf_photometry(matcher, images):
    photometry = PSFPhotometry(matcher.to_image_psf(), fit_shape=9, aperture_radius=5)
    guesses = Table(np.round(POSITIONS), names=['x', 'y'])
    blue, red = (photometry(image, init_params=guesses) for image in matcher.transform(*images))
    np.testing.assert_allclose(red['flux_fit'] / blue['flux_fit'], COLORS, rtol=0.01)
    np.testing.assert_allclose(blue['flux_fit'][:-1], STARS['flux'], rtol=0.01)
    for table in (blue, red):
        np.testing.assert_allclose(np.c_[table['x_fit'], table['y_fit']], POSITIONS, atol=0.02)


@pytest.mark.parametrize('function', [convolve, convolve_fft])
def test_astropy_convolves_with_the_kernels_as_transform_does(matcher, images, function):
    inside = np.s_[20:-20, 20:-20]
    matched = matcher.transform(*images)
    for image, kernel, ours in zip(images, matcher.kernels_, matched, strict=True):
        theirs = function(image, kernel)
        np.testing.assert_allclose(theirs[inside], ours[inside], atol=1e-9 * ours.max())


def test_make_kernel_in_a_photutils_workflow():
    blue, red = observe(NESTED)
    matched = convolve_fft(blue, make_kernel(*NESTED))
    np.testing.assert_allclose(aperture_colors([matched, red], 3), COLORS, rtol=0.01)
