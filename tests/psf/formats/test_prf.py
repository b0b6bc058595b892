import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

from dkomatch import read_psf
from tests.psf.helpers import crop, gaussian, width, write


@pytest.mark.parametrize('keys', [{'NSAMP': 9.0, 'PRF_RES': 2.35}, {'CDELT1P': 1 / 9}])
def test_a_prf_is_sampled_about_its_reference_pixel(tmp_path, keys):
    header = fits.Header(keys | {'CRPIX1P': 60.0, 'CRPIX2P': 59.0})
    errors = fits.ImageHDU(gaussian(117, 20), header)
    errors.header['DATATYPE'] = 'Uncertainties'
    prf = fits.PrimaryHDU(gaussian(117, 9, center=(59, 58)), header)
    fits.HDUList([prf, errors]).writeto(tmp_path / 'prf.fits')
    assert_allclose(crop(read_psf(tmp_path / 'prf.fits').on_grid(), 11), gaussian(11, 1))


def test_nsamp_alone_counts_reads(tmp_path):
    assert read_psf(write(tmp_path / 'star.fits', gaussian(21, 2), NSAMP=16)).oversampling == 1


@pytest.mark.parametrize(
    ('arcsec', 'sigma'), [(19.6, 1.5), (20.34, 1.5), (21.15, 1.5), (10.575, 3)]
)
def test_prf_res_is_nominal(tmp_path, arcsec, sigma):
    path = write(tmp_path / 'prf.fits', gaussian(171, 13.5), NSAMP=9, PRF_RES=2.35)
    assert width(read_psf(path).on_grid(arcsec)) == pytest.approx(sigma, rel=1e-4)
    stated = read_psf(path, pixel_scale=2.35).on_grid(19.6)
    assert width(stated) == pytest.approx(1.5 * 21.15 / 19.6, rel=1e-4)


@pytest.mark.parametrize(('size', 'along_y'), [(125, 5), (128, 5), (125, 4)])
def test_a_spitzer_prf_is_sampled(tmp_path, size, along_y):
    samples = gaussian(size, 5 * 1.2, along_y * 1.2, center=(size // 2, size // 2))
    psf = read_psf(write(tmp_path / 'irac.fits', samples, PRFXRSMP=5, PRFYRSMP=along_y))
    assert_allclose(crop(psf.on_grid(), 15), gaussian(15, 1.2), atol=1e-6)
