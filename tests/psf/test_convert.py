from types import SimpleNamespace

import astropy.units as u
import numpy as np
import pytest
from astropy.convolution import CustomKernel
from astropy.io import fits
from astropy.modeling import models
from astropy.nddata import CCDData, NDData
from astropy.wcs import WCS
from numpy.testing import assert_allclose
from photutils.psf import CircularGaussianPRF, GriddedPSFModel, ImagePSF, MoffatPSF, make_psf_model

from dkomatch import PSF
from dkomatch.psf.convert import as_field
from dkomatch.psf.prepare import as_psf
from tests.psf.helpers import centroid, covariance, crop, gaussian, lopsided, moffat, sky_cards

TAILED, FINE = lopsided(), lopsided(123, scale=3)


def gridded(planes, positions, oversampling=3):
    meta = {'grid_xypos': positions, 'oversampling': oversampling}
    return GriddedPSFModel(NDData(np.array(planes), meta=meta))


@pytest.mark.parametrize(
    'psf',
    [
        TAILED.tolist(),
        TAILED.astype('>f4'),
        np.asfortranarray(TAILED),
        (TAILED * 1e9).round().astype('u4'),
        np.ma.masked_array(TAILED, False),
        TAILED * u.Jy,
        CustomKernel(TAILED),
        NDData(TAILED),
        CCDData(TAILED, unit='adu', mask=np.zeros(TAILED.shape, bool)),
        fits.PrimaryHDU(TAILED),
        fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(TAILED)]),
        PSF(TAILED),
        ImagePSF(TAILED, flux=7, x_0=30, y_0=-2),
        ImagePSF(FINE, oversampling=3),
        ImagePSF(FINE[1::3], oversampling=(1, 3)),
        ImagePSF(np.pad(FINE, ((0, 4), (7, 0))), oversampling=3, origin=(68, 61)),
        SimpleNamespace(epsf=ImagePSF(FINE, oversampling=3)),
        gridded([FINE] * 4, [(0, 0), (9, 0), (0, 9), (9, 9)]),
    ],
    ids=lambda psf: type(psf).__name__,
)
def test_a_tail_points_the_same_way_by_every_route(psf):
    assert_allclose(crop(as_psf(psf, 'psf').on_grid(), 31), crop(TAILED, 31), atol=1e-7)


def test_an_even_image_psf_has_its_origin_in_the_middle():
    psf = as_psf(ImagePSF(lopsided(82, scale=2), oversampling=2), 'psf').on_grid()
    assert_allclose(centroid(psf), (0.6, 0.2), atol=1e-3)


def test_a_gridded_model_is_blended_as_photutils_does():
    positions = [(x, y) for x in (0, 40, 100) for y in (10, 70)]
    model = gridded([gaussian(75, 3 + x / 50, 3 + y / 50) for x, y in positions], positions)
    y, x = np.indices((21, 21)) - 10
    expected = model.evaluate(x + 55, y + 20, 1, 55, 20)
    psf = as_field(model, 'grid', (80, 101)).at(55, 20).on_grid()
    assert_allclose(crop(psf, 21), expected / expected.sum(), atol=1e-9)


def test_analytic_models_are_drawn_about_their_center():
    prf = as_psf(CircularGaussianPRF(x_0=10.3, y_0=-4, fwhm=2.35482 * 2), 'psf').on_grid()
    assert_allclose(covariance(prf), np.eye(2) * (4 + 1 / 12), atol=0.02)
    wings = as_psf(MoffatPSF(alpha=2 / (2**0.4 - 1) ** 0.5, beta=2.5), 'psf').on_grid()
    assert_allclose(crop(wings, 31), moffat(31, 4, 2.5))
    assert wings.max() == pytest.approx(moffat(401, 4, 2.5).max(), rel=0.005)


@pytest.mark.filterwarnings('ignore:make_psf_model was deprecated')
def test_astropy_models_plain_summed_and_wrapped():
    model = models.Gaussian2D(1, 5, 7, 3, 1.5)
    wrapped = make_psf_model(model, x_name='x_mean', y_name='y_mean', normalize=False)
    for each in (model, model + model, wrapped):
        assert_allclose(crop(as_psf(each, 'psf').on_grid(), 15), gaussian(15, 3, 1.5), atol=1e-12)


@pytest.mark.parametrize('model', [models.Gaussian1D(), models.Polynomial2D(1)])
def test_a_model_without_a_center_is_refused(model):
    with pytest.raises(TypeError, match='psf1 must be a model of'):
        as_psf(model, 'psf1')


def test_containers_bring_their_scale():
    header = fits.Header(sky_cards(0.2, 30))
    for psf in (
        fits.ImageHDU(TAILED, header),
        NDData(TAILED, wcs=WCS(header)),
        NDData(TAILED, meta=fits.Header({'PIXSCALE': 0.2})),
    ):
        assert u.isclose(as_psf(psf, 'psf').pixel_scale, 0.2 * u.arcsec)
    assert as_psf(NDData(TAILED, wcs=WCS(naxis=2)), 'psf').pixel_scale is None
