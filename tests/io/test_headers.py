import astropy.units as u
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from dkomatch.io.headers import celestial_wcs, header_text, pixel_scale
from tests.psf.helpers import sky_cards

SKY = {'CTYPE1': 'RA---TAN', 'CTYPE2': 'DEC--TAN'}
DEGREES = 0.2 / 3600
ROTATION = {'PC1_1': 0.6, 'PC1_2': -0.8, 'PC2_1': 0.8, 'PC2_2': 0.6}


def header(cards):
    made = fits.Header()
    made.update(cards)
    return made


@pytest.mark.parametrize(
    'cards',
    [
        sky_cards(0.2, 37),
        sky_cards(0.2, 90) | {'PIXSCALE': 0.5},
        SKY | ROTATION | {'CDELT1': -DEGREES, 'CDELT2': DEGREES},
        SKY | {key: value * DEGREES for key, value in ROTATION.items()},
        SKY | {'CDELT1': -DEGREES, 'CDELT2': DEGREES, 'CROTA2': 30},
        {'CD1_1': DEGREES},
        {'CD1_1': str(DEGREES), 'CD2_2': str(DEGREES), 'CDELT1': 1},
        {'CDELT1': 0.2, 'CUNIT1': 'arcsec'},
        *({key: 0.2} for key in ('PIXELSCL', 'PIXSCALE', 'PIXSCL', 'SECPIX', 'PIXSCALX')),
        {'PRF_RES': 0.2, 'NSAMP': 9},
        {'FOV': 5.0, 'FOVPIXEL': 25},
        {'FOV': 20.0, 'FOVPIXEL': 25, 'NAXIS1': 100},
        {'PIXSCALE': '0.2'},
        {'PIXSCALE': '200 mas/px'},
        {'PIXSCALE': (DEGREES, '[deg/pixel] at the center')},
        {'PIXSCALE': (0.2, 'arcsec, at a roll of 5 deg')},
        {'PIXSCALE': (0.2, 'of the degraded mask, at any radius')},
        SKY | {'CD1_1': 1.0, 'CD2_2': 1.0, 'PIXSCALE': 0.2},
    ],
)
def test_every_spelling_gives_the_same_scale(cards):
    assert u.isclose(pixel_scale(header(cards)), 0.2 * u.arcsec)


@pytest.mark.parametrize(
    'cards',
    [
        {},
        SKY,
        {'CD1_1': 1.0, 'CD2_2': 1.0},
        SKY | {'CDELT1': -1, 'CDELT2': 1, 'CUNIT1': 'deg'},
        {'CD1_1': 2.0, 'CD2_2': 2.0, 'CTYPE1': 'LINEAR'},
        {'CDELT1': 0.001, 'CUNIT1': 'mm'},
        {'PIXSCALE': 0},
        {'PIXSCALE': 'unknown'},
        {'PIXSCALE': True},
        {'PIXSCALE': '1e999'},
    ],
)
def test_a_placeholder_is_no_scale_and_no_wcs(cards):
    assert pixel_scale(header(cards)) is None
    assert celestial_wcs(header(cards)) is None


def test_a_wcs_is_read_past_illegal_cards_and_tables_in_other_hdus():
    made = header(sky_cards(0.2) | {'CPDIS1': 'Lookup', 'DP1': 'EXTVER: 1', 'D2IMDIS1': 'Lookup'})
    made.append(fits.Card.fromstring('PIXSCALE= 0.2.3 ?'))
    assert celestial_wcs(made).pixel_to_world(-1, -1).dec.deg == pytest.approx(60)
    assert u.isclose(pixel_scale(made), 0.2 * u.arcsec)
    assert 'CPDIS1' in made


def test_a_wcs_that_wcslib_refuses_is_none():
    assert celestial_wcs(header(sky_cards(0.2) | {'CTYPE2': 'DEC--XYZ'})) is None


@given(st.text())
def test_any_text_fits_in_a_header(text):
    assert fits.Card('HISTORY', header_text(text)).value.isascii()
    assert header_text('=a $b é\n') == '=a $b \\xe9\\n'
