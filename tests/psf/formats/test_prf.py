import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

from dkomatch import read_psf
from tests.psf.helpers import crop, gaussian, write


@pytest.mark.parametrize('keys', [{'NSAMP': 9.0, 'PRF_RES': 2.35}, {'CDELT1P': 1 / 9}])
def test_a_prf_is_sampled_about_its_reference_pixel(tmp_path, keys):
    header = fits.Header(keys | {'CRPIX1P': 60.0, 'CRPIX2P': 59.0})
    errors = fits.ImageHDU(gaussian(117, 20), header)
    errors.header['DATATYPE'] = 'Uncertainties'
    prf = fits.PrimaryHDU(gaussian(117, 9, centre=(59, 58)), header)
    fits.HDUList([prf, errors]).writeto(tmp_path / 'prf.fits')
    assert_allclose(crop(read_psf(tmp_path / 'prf.fits').on_grid(), 11), gaussian(11, 1))


def test_nsamp_alone_counts_reads(tmp_path):
    assert read_psf(write(tmp_path / 'star.fits', gaussian(21, 2), NSAMP=16)).oversampling == 1
