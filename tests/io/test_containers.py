from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, NDData, StdDevUncertainty, VarianceUncertainty
from numpy.testing import assert_allclose

from dkomatch.image.image import Pixels
from dkomatch.io.containers import as_cube, as_image, as_type_of, is_cube

DATA = np.arange(12.0).reshape(3, 4)


@pytest.mark.parametrize(
    'image', [DATA, DATA << u.Jy, np.ma.masked_array(DATA), NDData(DATA), fits.ImageHDU(DATA)]
)
def test_unwrapping_does_not_copy(image):
    data = as_image(image, 'image').arrays.data
    assert type(data) is np.ndarray
    assert np.shares_memory(data, DATA)


def test_variance_is_in_the_unit_of_the_data():
    image = CCDData(DATA, unit='Jy', uncertainty=StdDevUncertainty(DATA, unit='mJy'))
    assert_allclose(as_image(image, 'image').arrays.variance, (DATA / 1000) ** 2)


def test_a_scalar_mask_and_uncertainty_fill_the_image():
    pixels = as_image(NDData(DATA, mask=False, uncertainty=StdDevUncertainty(2)), 'image').arrays
    assert pixels.mask.shape == pixels.variance.shape == DATA.shape
    assert_allclose(pixels.variance, 4)


@pytest.mark.parametrize(('text', 'unit'), [('MJy/sr', 'MJy / sr'), ('ELECTRONS/S', 'ELECTRONS/S')])
def test_the_unit_of_an_hdu(text, unit):
    assert as_image(fits.ImageHDU(DATA, fits.Header({'BUNIT': text})), 'image').unit == unit


def test_a_new_variance_needs_no_old_one():
    image = as_type_of(CCDData(DATA, unit='adu'), Pixels(DATA, None, DATA))
    assert isinstance(image.uncertainty, VarianceUncertainty)
    assert image.uncertainty.unit == u.adu**2


@pytest.mark.parametrize(
    ('image', 'error', 'message'),
    [
        (np.ones((2, 3, 4)), ValueError, r'2-D, but has shape \(2, 3, 4\).*frame\[0\]'),
        (np.ones(4), ValueError, '2-D'),
        (np.ones((0, 4)), ValueError, 'must have pixels'),
        ([[1, 2], [3]], ValueError, 'rows of one length'),
        (DATA * 1j, TypeError, 'real numbers'),
        (None, TypeError, 'NoneType'),
        ('image.fits', TypeError, 'fits.open'),
        (Path('image.fits'), TypeError, 'fits.open'),
        (fits.HDUList([fits.PrimaryHDU(DATA)]), TypeError, 'one HDU'),
        (fits.PrimaryHDU(), ValueError, 'without data'),
        (fits.BinTableHDU(), TypeError, 'BinTableHDU'),
        (NDData(DATA, mask=np.ones((2, 2), bool)), ValueError, 'shape of the data'),
        (NDData(DATA, uncertainty=DATA), TypeError, 'StdDevUncertainty'),
    ],
)
def test_what_is_no_image_is_refused_by_name(image, error, message):
    with pytest.raises(error, match=f'^frame.*{message}'):
        as_image(image, 'frame')


def test_a_dict_may_state_the_gain_and_the_saturation():
    meta = {'gain': 2 * u.electron / u.adu, 'SATURATE': 9, 'history': ['raw'], 3: None}
    image = as_image(CCDData(DATA, unit='adu', meta=meta), 'image')
    assert (image.gain, image.saturation) == (2, 9)


CUBE = np.stack([DATA, 2 * DATA])


@pytest.mark.parametrize(
    'cube', [CUBE, CUBE << u.Jy, np.ma.masked_array(CUBE), NDData(CUBE), fits.ImageHDU(CUBE)]
)
def test_a_cube_comes_back_in_its_type(cube):
    assert is_cube(cube)
    found = as_type_of(cube, as_cube(cube, 'cube').load())
    assert type(found) is type(cube)
    assert_allclose(as_cube(found, 'cube').plane(1).load().data, 2 * DATA)


def test_a_flat_mask_holds_for_every_plane_and_zero_noise_is_missing():
    cube = NDData(CUBE, mask=DATA == 5, uncertainty=StdDevUncertainty(CUBE))
    assert_allclose(as_cube(cube, 'cube').load().mask, [np.isin(DATA, (0, 5))] * 2)


def test_wfpc2_groups_are_no_cube():
    with pytest.raises(ValueError, match='separate chips'):
        as_cube(fits.ImageHDU(CUBE, fits.Header({'CTYPE3': 'GROUP_NUMBER'})), 'cube')
