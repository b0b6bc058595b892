import pickle

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

from dkomatch import PSFWarning, read_psf, read_psf_field
from tests.psf.helpers import centroid, gaussian, lopsided, psfex_hdu, width

TERMS = np.array([lopsided(25), *(0.1 * gaussian(25, 1 + n / 4, 2) for n in range(9))], dtype='f4')
X, Y = (101 - 500.5) / 980, (1801 - 1000.5) / 1980


@pytest.fixture
def model(tmp_path):
    def make(*cubes, **options):
        psfex_hdu(cubes, **options).writeto(tmp_path / 'model.psf', overwrite=True)
        return tmp_path / 'model.psf'

    return make


@pytest.mark.parametrize('as_columns', [False, True])
@pytest.mark.parametrize(
    ('keys', 'weights'),
    [
        ({}, [1, X, X * X, Y, X * Y, Y * Y]),
        ({'POLDEG1': 3}, [1, X, X**2, X**3, Y, X * Y, X * X * Y, Y * Y, X * Y * Y, Y**3]),
        ({'POLGRP2': 2, 'POLDEG2': 1}, [1, X, X * X, Y, X * Y, X * X * Y]),
        ({'POLNAME1': 'XWIN_IMAGE', 'POLNAME2': 'MAG_AUTO', 'POLDEG1': 1}, [1, X, 0]),
        ({'POLNAXIS': 0}, [1]),
        ({'POLDEG1': 0}, [1]),
    ],
)
def test_the_polynomial(model, keys, weights, as_columns):
    terms = TERMS[: len(weights)]
    psf = read_psf(model(terms, as_columns=as_columns, **keys), position=(100, 1800))
    expected = np.tensordot(weights, terms, 1)
    assert_allclose(psf.on_grid(), expected / expected.sum(), atol=1e-8)


def test_the_field_knows_its_frame_and_middle(model):
    field = pickle.loads(pickle.dumps(read_psf_field(model(TERMS[:6]))))
    assert field.shape == (2000, 1000)
    assert_allclose(read_psf(model(TERMS[:6])).data, TERMS[0], atol=1e-8)
    assert read_psf_field(model(TERMS[:6], POLZERO1=20.0)).shape is None
    with pytest.warns(PSFWarning, match='far outside the stars'):
        field.at(1800, 100)


@pytest.mark.parametrize('step', [0.6, 1.4])
@pytest.mark.parametrize('size', [35, 36])
def test_the_sampling_step_and_the_center(model, step, size):
    samples = gaussian(size, 3, center=(size // 2, size // 2))
    psf = read_psf(model([samples], POLNAXIS=0, PSF_SAMP=step)).on_grid()
    assert width(psf) == pytest.approx(3 * step, rel=1e-3)
    assert_allclose(centroid(psf), 0, atol=1e-3)


def test_a_row_or_an_hdu_for_each_chip_must_be_chosen(model, tmp_path):
    cubes = [[gaussian(31, 2)], [gaussian(31, 2.5)]]
    path = model(*cubes, as_columns=True, POLDEG1=0)
    with pytest.raises(ValueError, match='has 2 rows'):
        read_psf(path)
    assert width(read_psf(path, plane=1).data) == pytest.approx(2.5)
    hdus = [fits.PrimaryHDU(), *(psfex_hdu([cube], POLDEG1=0) for cube in cubes)]
    fits.HDUList(hdus).writeto(path, overwrite=True)
    with pytest.raises(ValueError, match=r'1 \(PSF_DATA\), 2 \(PSF_DATA\)'):
        read_psf(path)


@pytest.mark.parametrize(
    ('keys', 'message'),
    [
        ({'POLDEG1': 3}, 'must hold 10 images'),
        ({'POLDEG1': 10**9}, 'POLDEG1 must be a whole number from 0 to 10'),
        ({'POLSCAL2': 0.0}, 'POLSCAL2 must be above zero'),
        ({'PSF_SAMP': 0.0}, 'PSF_SAMP must be above zero'),
        ({'POLNAXIS': 3}, 'POLNAME3 must be a name'),
    ],
)
def test_keywords_that_do_not_fit_are_named(model, keys, message):
    with pytest.raises(ValueError, match=message):
        read_psf(model(TERMS[:6], **keys))


@pytest.mark.parametrize(
    ('keys', 'weights'),
    [({'POLDEG1': 1}, [1, X, Y]), ({'POLDEG1': 0, 'POLNAME1': '', 'POLGRP1': 0}, [1])],
)
def test_a_padded_row_of_a_merged_table_is_cropped(model, keys, weights):
    terms = TERMS[: len(weights), 1:-1]
    padded = np.zeros((6, 31, 31))
    padded[: len(terms), :23, :25] = terms
    path = model(padded, as_columns=True, PSFAXIS1=25, PSFAXIS2=23, **keys)
    expected = np.tensordot(weights, terms, 1)
    psf = read_psf(path, position=(100, 1800))
    assert_allclose(psf.on_grid(), expected / expected.sum(), atol=1e-8)
