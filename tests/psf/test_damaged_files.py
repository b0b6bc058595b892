"""Whatever is wrong with a file, the result is a PSF or one line that names the file."""

import bz2
import gzip
import io
import tracemalloc
import warnings

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from dkomatch import ImageWarning, PSFWarning, read_psf
from dkomatch.psf.prepare import psf_for_image
from tests.psf.helpers import gaussian, psfex_hdu, sky_cards

STAR = gaussian(21, 2).astype('f4')
VALUES = ['0', '-1', '1', '3', '999', '100000', '2147483648', '9' * 30, '-2880', '1.5', '1E-300']
VALUES += ['1E300', 'NaN', 'T', 'F', "'text'", "''", "'open", '', '(1, 2)', "'(9999,9999,9999)'"]
MOST_BYTES = 200e6


def content(*hdus):
    file = io.BytesIO()
    fits.HDUList(list(hdus)).writeto(file)
    return file.getvalue()


def image(data, **cards):
    return content(fits.PrimaryHDU(data, fits.Header(cards)))


FILES = {
    'plain': image(STAR, **sky_cards(0.2, 20), CRPIX1=11.0, CUNIT1='deg'),
    'integers': image((STAR * 1e6).astype('u2'), PIXSCALE=0.2, OVERSAMP=2),
    'extension': content(fits.PrimaryHDU(), fits.ImageHDU(STAR, name='PSF', ver=1)),
    'tiles': content(fits.PrimaryHDU(), fits.CompImageHDU(STAR, dither_seed=1)),
    'psfex': content(fits.PrimaryHDU(), psfex_hdu([[STAR] * 6])),
    'psfex_columns': content(fits.PrimaryHDU(), psfex_hdu([[STAR] * 6], as_columns=True)),
    'stdpsf': image([STAR] * 2, NXPSFS=2, NYPSFS=1, IPSFX01=0, IPSFX02=9, JPSFY01=0),
    'stpsf': image(STAR, PIXELSCL=0.1, OVERSAMP=2, DET_SAMP=2),
    'stpsf_grid': image([STAR] * 2, DET_YX0='(0, 0)', DET_YX1='(0, 9)', OVERSAMP=1, VERSION='2.0'),
    'spitzer': image(STAR, PRFXRSMP=2, PRFYRSMP=3),
    'psfex_padded': content(
        fits.PrimaryHDU(),
        psfex_hdu([np.pad([STAR], (0, 2))], as_columns=True, POLDEG1=0, PSFAXIS1=21, PSFAXIS2=21),
    ),
    'prf': image(STAR, PRF_RES=0.1, NSAMP=2, CRPIX1P=11, CRPIX2P=11),
}


def card_starts(file):
    return [n for n in range(0, len(file), 80) if file[n + 8 : n + 10] == b'= ' and file[n] > 64]


def with_value(file, start, value):
    return file[: start + 10] + f'{value:>20}'.ljust(70).encode() + file[start + 80 :]


@st.composite
def damaged(draw, file):
    start = draw(st.sampled_from(card_starts(file)))
    place = draw(st.integers(0, len(file) - 1))
    byte = draw(st.binary(min_size=1, max_size=1))
    in_card = start + place % 30
    harms = [
        with_value(file, start, draw(st.sampled_from(VALUES))),
        file[:start] + b' ' * 80 + file[start + 80 :],
        file[:in_card] + byte + file[in_card + 1 :],
        file[:place] + byte + file[place + 1 :],
        file[:place],
    ]
    pack = draw(st.sampled_from([bytes, gzip.compress, bz2.compress]))
    return pack(draw(st.sampled_from(harms)))


def check(path):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter('ignore', PSFWarning)
            warnings.simplefilter('ignore', ImageWarning)
            psf = psf_for_image(read_psf(path), fits.Header(sky_cards(0.2))).on_grid()
    except (OSError, ValueError) as error:
        message = str(error)
    else:
        assert np.isfinite(psf).all()
        assert psf.sum() == pytest.approx(1)
        return
    assert path.name in message
    assert '\n' not in message


@pytest.mark.parametrize('name', FILES)
@settings(max_examples=20)
@given(data=st.data())
def test_a_damaged_file(tmp_path_factory, name, data):
    path = tmp_path_factory.mktemp('damaged') / 'damaged.fits'
    path.write_bytes(data.draw(damaged(FILES[name])))
    check(path)


@settings(max_examples=60)
@given(data=st.data())
def test_a_cut_file_is_read_right_or_refused(tmp_path_factory, data):
    path = tmp_path_factory.mktemp('cut') / 'cut.fits'
    pack = data.draw(st.sampled_from([bytes, gzip.compress, bz2.compress]))
    file = pack(FILES[data.draw(st.sampled_from(sorted(FILES)))])
    path.write_bytes(file)
    whole = read_psf(path).data
    path.write_bytes(file[: -data.draw(st.integers(1, len(file)))])
    with warnings.catch_warnings():
        warnings.simplefilter('ignore', ImageWarning)
        try:
            np.testing.assert_array_equal(read_psf(path).data, whole)
        except (OSError, ValueError) as error:
            assert path.name in str(error)  # noqa: PT017


@settings(max_examples=20)
@given(pixel=st.integers(0, STAR.size - 1), bit=st.integers(0, 7))
def test_a_flipped_bit_is_found_by_the_datasum(tmp_path_factory, pixel, bit):
    path = tmp_path_factory.mktemp('flipped') / 'flipped.fits'
    fits.writeto(path, STAR, checksum=True)
    assert read_psf(path).data == pytest.approx(STAR)
    file = bytearray(path.read_bytes())
    file[2880 + 4 * pixel + 2] ^= 1 << bit
    path.write_bytes(file)
    with pytest.warns(PSFWarning, match=r'flipped\.fits do not agree with their DATASUM'):
        read_psf(path)


@pytest.mark.parametrize('name', ['plain', 'tiles', 'psfex'])
def test_a_size_that_lies_is_not_allocated(tmp_path, name):
    file, path = FILES[name], tmp_path / 'lying.fits'
    sizes = [n for n in card_starts(file) if any(k in file[n : n + 8] for k in (b'NAXIS', b'TILE'))]
    tracemalloc.start()
    try:
        for start in sizes:
            for pack in (bytes, gzip.compress):
                path.write_bytes(pack(with_value(file, start, '20000000')))
                check(path)
        assert tracemalloc.get_traced_memory()[1] < MOST_BYTES
    finally:
        tracemalloc.stop()
