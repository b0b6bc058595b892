"""The cards that matching and resampling outdate."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

from dkomatch import ImageWarning, match_files
from dkomatch.image.displacement import Displacement
from dkomatch.image.image import Pixels
from dkomatch.io.cards import Cards, resampled_cards, shift_wcs, with_fwhm
from dkomatch.io.containers import as_image, as_type_of
from dkomatch.io.headers import celestial_wcs, is_surface_brightness
from tests.io.files import IMAGE, SKY, blurred_copy, hdu, header, read, save
from tests.workflows.scenes import fit_crossed, make_pair, make_wcs, psf_of

SIP_TERMS = {'A_ORDER': 2, 'B_ORDER': 2, 'A_2_0': 1e-3, 'B_0_2': 2e-3}
SIP = SKY | SIP_TERMS | {'CTYPE1': 'RA---TAN-SIP', 'CTYPE2': 'DEC--TAN-SIP'}
SHIFT = np.array([0.4, -0.7])
POINTS = np.array([[0.0, 0.0], [15.0, 3.0]])
#: A Gaussian with a FWHM of 5 px.
PSF = psf_of(np.eye(2) * 25 / (8 * np.log(2)))


def assert_follows(new, old):
    assert_allclose(new.all_pix2world(POINTS + SHIFT, 0), old.all_pix2world(POINTS, 0), atol=1e-10)


def test_every_wcs_follows_the_stars():
    old = header(SIP | {'CTYPE1A': 'LINEAR', 'CRPIX1A': 1.0, 'CRPIX2A': 1.0})
    new = shift_wcs(Cards.of(old), Displacement(SHIFT)).to_header()
    assert_follows(WCS(new), WCS(old))
    assert_allclose([new['CRPIX1A'], new['CRPIX2A']], 1 + SHIFT)


def test_the_wcs_and_the_fwhm_in_memory():
    ccd = CCDData(IMAGE, unit='adu', wcs=WCS(header(SIP)), meta={'seeing': 0.8, 'log': [1]})
    new = as_type_of(ccd, Pixels(IMAGE), shift=Displacement(SHIFT), psf=PSF)
    assert_follows(new.wcs, ccd.wcs)
    assert new.meta == {'seeing': pytest.approx(1, rel=0.01), 'log': [1]}
    new = as_type_of(hdu(IMAGE, **SIP), Pixels(IMAGE), shift=Displacement(SHIFT))
    assert_follows(WCS(new.header), ccd.wcs)


@pytest.mark.parametrize('count', [1, 2])
def test_cards_of_the_primary_header_do_not_stay_stale(tmp_path, count):
    chips = [hdu(IMAGE, 'SCI', n) for n in range(count)]
    file = read(save(tmp_path / 'a.fits', *chips, L1FWHM=0.8, PSF_ID=6, **SKY))
    primary, first, *_ = (
        x.header for x in blurred_copy(file, tmp_path, shift=Displacement(SHIFT), psf=PSF)
    )
    assert_follows(WCS(first), WCS(header(SKY)))
    assert first['L1FWHM'] == pytest.approx(1, rel=0.01)
    assert all(primary.get(key, first[key]) == first[key] for key in ('L1FWHM', 'CRPIX1'))
    assert 'PSF_ID' not in primary


@pytest.mark.parametrize(
    ('key', 'old', 'others', 'new'),
    [
        ('FWHM', 3.5, SKY, 5),
        ('FWHM', 0.7, SKY, 1),
        ('FWHM', (0.9, 'in pixels'), SKY, 5),
        ('SEEING', (3.5, '[arcsec]'), SKY, 1),
        ('SEEING', 0.9, SKY | {'INSTRUME': 'ZTF/MOSAIC'}, 5),
        ('CHIP.SEEING', 4.0, SKY, 5),
        ('FWHM', -1, SKY, -1),
        ('L1FWHM', 0.7, {}, None),
    ],
)
def test_a_fwhm_card_keeps_its_unit(key, old, others, new):
    cards = header({key: old} | others)
    assert with_fwhm(Cards.of(cards), 5, cards).to_header().get(key) == pytest.approx(new)


@pytest.mark.parametrize(('factor', 'gain'), [(4, 2), (1, 8)], ids=['flux', 'surface brightness'])
def test_cards_after_resampling(factor, gain):
    levels = dict.fromkeys(('SATURATE', 'MAXLIN', 'SATLEVEL', 'SATURATA', 'SKYLEVEL'), 100.0)
    gone = {'PXSCAL1': 0.1, 'PIXAR_SR': 1e-13, 'DATASEC': '[1:5,1:5]', 'XPIXSZ': 9}
    old = Cards.of(header(SIP | levels | gone | {'GAIN': 2.0, 'PIXSCALE': 0.1}))
    reference = header(SKY | SIP_TERMS | {'PIXSCALE': 0.2})
    new = dict(resampled_cards(old, reference, value_factor=factor, area_ratio=4).to_header())
    expected = SKY | dict.fromkeys(levels, 100 * factor) | {'GAIN': gain, 'PIXSCALE': 0.2}
    assert new == pytest.approx(expected)


def test_a_spectral_axis_survives_a_reference_without_cd():
    old = Cards.of(header(SKY | {'CTYPE3': 'WAVE', 'CUNIT3': 'm', 'CRVAL3': 1.0, 'CD3_3': 0.5}))
    new = resampled_cards(old, make_wcs().to_header(), value_factor=1, area_ratio=1)
    assert_allclose(WCS(new.to_header()).spectral.pixel_to_world_values([0, 1]), [1.5, 2])


def test_sip_terms_need_their_suffix():
    assert celestial_wcs(header(SIP)).sip is not None
    assert celestial_wcs(header(SKY | SIP_TERMS)).sip is None
    ccd = CCDData(IMAGE, unit='adu', wcs=WCS(header(SKY | SIP_TERMS)), meta=fits.Header())
    assert as_image(ccd, 'image').wcs.sip is None
    assert ccd.wcs.sip is not None


def test_surface_brightness_units():
    assert all(map(is_surface_brightness, ['K', 'Kelvin', 'mK', 'K_CMB', 'MJy/sr', 'Jy/arcsec2']))
    assert not any(map(is_surface_brightness, ['', 'Jy/pixel', 'ELECTRONS/S', 'kJy', 'DN']))


def test_alignment_keeps_flags_and_drops_the_asdf_wcs(tmp_path, monkeypatch):
    monkeypatch.setattr('dkomatch.workflows.match._draw_report', lambda *given: given[-1].touch())
    first, second = make_pair()
    flags = np.zeros(second.shape, 'u4')
    flags[75, 75], flags[45, 105] = 2**31 + 4, 1025
    cards = dict(make_wcs(offset=(-5, -3)).to_header())
    parts = hdu(second[3:, 5:], 'SCI', **cards), hdu(flags[3:, 5:], 'DQ')
    asdf = fits.BinTableHDU.from_columns([fits.Column('ASDF_METADATA', 'B')], name='ASDF')
    paths = [
        save(tmp_path / 'a.fits', data=first, **dict(make_wcs().to_header())),
        save(tmp_path / 'b.fits', *parts, asdf, TELESCOP='JWST'),
    ]
    with pytest.warns(ImageWarning, match='ASDF extension of b.fits'):
        result = match_files(paths, tmp_path / 'out', kernels=fit_crossed(), align=True)
    flags[:3] = flags[:, :5] = 1
    with fits.open(result.paths[1]) as hdus:
        assert [one.name for one in hdus] == ['PRIMARY', 'SCI', 'DQ']
        assert_array_equal(hdus['DQ'].data, flags)
