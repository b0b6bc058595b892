"""Every type of image comes back as it went in."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import (
    CCDData,
    InverseVariance,
    NDData,
    NDDataArray,
    NDDataRef,
    StdDevUncertainty,
    VarianceUncertainty,
)
from astropy.utils.masked import Masked
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, signal

from dkomatch.core.config import conf
from dkomatch.core.errors import ImageWarning
from dkomatch.core.stamps import identity
from tests.convolution.helpers import apply_kernel

from .helpers import blur, noise, ringing

KERNEL = ringing()
GAIN = np.linalg.norm(KERNEL)
IMAGE = np.round(100 + 10 * noise((24, 31)))
EXPECTED = ndimage.convolve(IMAGE, KERNEL)
MASK = noise(IMAGE.shape, 1) > 2
WILD = np.where(MASK, 1e20, 5)


def apply(image, kernel=KERNEL, **options):
    return apply_kernel(image, kernel, name='image1', **options)


def sky_wcs():
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.cdelt = ['RA---TAN', 'DEC--TAN'], [10, 20], [-1e-4, 1e-4]
    wcs.wcs.set()
    return wcs


@pytest.mark.parametrize(
    ('given', 'returned'),
    [('f4', 'f4'), ('>f4', 'f4'), ('f2', 'f4'), ('u2', 'f4'), ('>i4', 'f8'), ('>f8', 'f8')],
)
def test_number_types(given, returned):
    image = IMAGE.astype(given, order='F')
    image.flags.writeable = False
    result = apply(image)
    assert type(result) is np.ndarray
    assert result.dtype == returned
    assert_allclose(result, EXPECTED, rtol=1e-5)


def test_a_memory_map(tmp_path):
    image = np.where(MASK, np.nan, 5)
    np.save(tmp_path / 'image.npy', image)
    result = apply(np.load(tmp_path / 'image.npy', mmap_mode='r'))
    assert type(result) is np.ndarray
    assert_allclose(result, image)


def test_a_list():
    assert_allclose(apply(IMAGE.tolist()), EXPECTED)


def test_a_quantity():
    assert u.allclose(apply(IMAGE * u.Jy), EXPECTED * u.Jy)


@pytest.mark.parametrize('unit', [u.mag, u.ABmag, u.dex(u.Jy), u.dB])
def test_logarithmic_units_get_a_warning(unit):
    with pytest.warns(ImageWarning, match='image1 should be in a linear unit'):
        assert apply(IMAGE * unit).unit == unit


def test_a_masked_array():
    image = np.ma.masked_array(WILD, MASK, fill_value=-9)
    result = apply(image)
    assert_array_equal(result.mask, MASK)
    assert_allclose(result.data, WILD)
    assert result.fill_value == -9
    assert not np.shares_memory(result.mask, image.mask)
    assert_allclose(apply(np.ma.masked_array(IMAGE)).filled(), EXPECTED)


def test_a_masked_quantity():
    image = Masked(WILD * u.Jy, mask=MASK)
    result = apply(image)
    assert type(result) is type(image)
    assert_array_equal(result.mask, MASK)
    assert u.allclose(result.unmasked, WILD * u.Jy)


@pytest.mark.parametrize('container', [NDData, NDDataArray, NDDataRef, CCDData])
@pytest.mark.parametrize(
    ('kind', 'power'), [(StdDevUncertainty, 1), (VarianceUncertainty, 2), (InverseVariance, -2)]
)
def test_nddata(container, kind, power):
    uncertainty = kind(np.full(IMAGE.shape, 3.0**power, 'float32'))
    image = container(
        WILD, mask=MASK, uncertainty=uncertainty, unit='adu', wcs=sky_wcs(), meta={'FILTER': 'r'}
    )
    result = apply(image)
    assert type(result) is container
    assert (result.unit, result.meta) == (u.adu, {'FILTER': 'r'})
    assert result.meta is not image.meta
    assert result.wcs.wcs.compare(image.wcs.wcs)
    assert_allclose(result.data, WILD)
    assert_array_equal(result.mask, MASK)
    assert type(result.uncertainty) is kind
    assert result.uncertainty.unit == u.adu**power
    assert result.uncertainty.array.dtype == 'float32'
    assert_allclose(result.uncertainty.array[~MASK], (3 * GAIN) ** power, rtol=1e-5)
    assert_allclose(image.uncertainty.array, 3.0**power)


def test_errors_too_small_to_square_in_single_precision():
    errors = StdDevUncertainty(np.full(IMAGE.shape, 1e-29, 'float32'))
    result = apply(NDData(IMAGE, uncertainty=errors))
    assert_allclose(result.uncertainty.array, 1e-29 * GAIN, rtol=1e-5)


def test_an_uncertainty_in_another_unit():
    errors = StdDevUncertainty(np.full(IMAGE.shape, 2.0), unit='mJy')
    result = apply(CCDData(IMAGE, unit='Jy', uncertainty=errors))
    assert u.allclose(result.uncertainty.quantity, 2 * GAIN * u.mJy)


def test_zero_weight_stays_zero_and_does_not_spread():
    result = apply(NDData(WILD, uncertainty=InverseVariance(1.0 * ~MASK)))
    assert_allclose(result.data, WILD)
    assert_allclose(result.uncertainty.array, ~MASK / GAIN**2)


def test_quality_bits_are_kept():
    bits = np.where(MASK, 1024, 0).astype('uint16')
    result = apply(NDData(WILD, mask=bits))
    assert result.mask.dtype == 'uint16'
    assert_array_equal(result.mask, bits)
    assert_allclose(result.data, WILD)


def test_an_attached_psf_is_matched_too():
    result = apply(CCDData(IMAGE, unit='adu', psf=blur()))
    assert_allclose(result.psf, signal.convolve2d(blur(), KERNEL), atol=1e-15)


def test_lost_pixels_are_masked_or_else_nan():
    image = np.where(MASK, np.nan, 5)
    mask = apply(CCDData(image, unit='adu'), max_lost_weight=0.02).mask
    assert MASK.sum() < mask.sum() < mask.size
    assert_array_equal(np.isnan(apply(image, max_lost_weight=0.02)), mask)
    assert apply(CCDData(image, unit='adu')).mask is None


@pytest.mark.parametrize('kind', [fits.PrimaryHDU, fits.ImageHDU, fits.CompImageHDU])
def test_an_unsigned_hdu_through_files(kind, tmp_path):
    def write(hdu, name):
        hdus = [hdu] if kind is fits.PrimaryHDU else [fits.PrimaryHDU(), hdu]
        fits.HDUList(hdus).writeto(tmp_path / name, checksum=True)
        return tmp_path / name

    header = sky_wcs().to_header()
    header.update(BUNIT='DN per whatever', EXTNAME='SCI')
    with fits.open(write(kind(IMAGE.astype('uint16'), header), 'in.fits')) as hdus:
        result = apply(hdus['SCI'])
        assert hdus['SCI'].header['BZERO'] == 32768
    assert type(result) is kind
    with fits.open(write(result, 'out.fits'), checksum=True) as hdus:
        assert_array_equal(hdus['SCI'].data, result.data)
        assert_allclose(hdus['SCI'].data, EXPECTED, rtol=1e-5)
        assert all(hdus['SCI'].header[key] == header[key] for key in header)


@pytest.mark.parametrize('options', [{}, {'do_not_scale_image_data': True}])
@pytest.mark.parametrize(('scale', 'zero'), [(1, 0), (1, 32768), (0.5, 10)])
def test_blank_and_scaled_integers(scale, zero, options, tmp_path):
    hdu = fits.PrimaryHDU(np.where(MASK, -99, 6).astype('int16'))
    hdu.header.update(BLANK=-99, BSCALE=scale, BZERO=zero)
    hdu.writeto(tmp_path / 'image.fits')
    with fits.open(tmp_path / 'image.fits', **options) as hdus:
        result = apply(hdus[0])
    assert_allclose(result.data, np.where(MASK, np.nan, 6 * scale + zero), rtol=1e-5)
    assert not {'BLANK', 'BSCALE', 'BZERO'} & set(result.header)


@pytest.mark.parametrize(
    'image',
    [
        IMAGE * u.mJy / u.beam,
        CCDData(IMAGE, unit='Jy/beam'),
        NDData(IMAGE, meta={'BUNIT': 'Jy/beam'}),
        fits.PrimaryHDU(IMAGE, fits.Header({'BUNIT': 'JY/BEAM'})),
        fits.PrimaryHDU(IMAGE, fits.Header({'BUNIT': 'Jy beam-1 km s-1'})),
    ],
)
def test_units_per_beam_are_refused_unless_the_beam_stays(image):
    with pytest.raises(ValueError, match=r'image1 must not be in a unit per beam.*Jy/sr'):
        apply(image)
    assert type(apply(image, identity())) is type(image)


@pytest.mark.parametrize('wrap', [np.asarray, NDData, fits.PrimaryHDU])
def test_the_size_limit_comes_before_any_allocation(wrap):
    huge = np.broadcast_to(np.float32(1), (10**6, 10**6))
    with pytest.raises(ValueError, match=r'image1 has 10+ pixels.*max_image_pixels'):
        apply(wrap(huge))


def test_the_size_limit_can_be_set():
    with conf.set_temp('max_image_pixels', 100), pytest.raises(ValueError, match='limit of 100'):
        apply(IMAGE)


def test_a_real_frame_with_holes(real_data):
    image = fits.getdata(real_data / 'images' / 'jwst_f200w_epoch1.fits')
    result = apply(image)
    assert_array_equal(np.isnan(result), np.isnan(image))
    expected = ndimage.convolve(image.astype(float), KERNEL)
    clean = np.isfinite(expected)
    assert_allclose(result[clean], expected[clean], rtol=1e-6, atol=1e-3 * np.nanmedian(abs(image)))
