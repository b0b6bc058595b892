"""What `match_files` reads and writes. The reference is `transform` on arrays in memory."""

import bz2
import gzip

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, NDData, StdDevUncertainty, VarianceUncertainty
from astropy.wcs import WCS, Sip
from numpy.testing import assert_allclose, assert_array_equal

from dkomatch import ImageWarning, match_files
from tests.workflows.scenes import SHAPE, make_pair, make_wcs, write

pytestmark = pytest.mark.usefixtures('blank_report')

IMAGE, OTHER = make_pair()
VARIANCE = np.random.default_rng(2).uniform(5, 15, SHAPE).astype('f4')
MASK = np.zeros(SHAPE, bool)
MASK[70:73, 40:50] = MASK[5, 5] = True


@pytest.fixture
def run(tmp_path, matcher):
    """Match a file, and return the HDUs of the result."""
    other = write(tmp_path / 'other.fits', OTHER)

    def run(path, **options):
        result = match_files([path, other], tmp_path / 'out', kernels=matcher, **options)
        with fits.open(result.paths[0], checksum=True, memmap=False) as hdus:
            return fits.HDUList([hdu.copy() for hdu in hdus])

    return run


@pytest.fixture
def expect(matcher):
    def expect(data, mask=None, variance=VARIANCE, **options):
        image = NDData(data, mask=mask, uncertainty=VarianceUncertainty(variance))
        return matcher.transform(image, OTHER, **options)[0]

    return expect


def extension(data, name, ver=1, **cards):
    return fits.ImageHDU(data, fits.Header(cards), name=name, ver=ver)


@pytest.mark.parametrize('strip_pixels', [7 * SHAPE[1], 10**6])
def test_strips_give_the_result_in_memory(tmp_path, run, expect, monkeypatch, strip_pixels):
    monkeypatch.setattr('dkomatch.image.box.STRIP_PIXELS', strip_pixels)
    image = np.where(MASK, np.float32(1e9), IMAGE)
    image[20, 100], image[90:95, 10:20] = np.inf, np.nan
    dq = MASK.astype('u2') * 40_000
    parts = extension(image, 'SCI'), extension(VARIANCE**0.5, 'ERR'), extension(dq, 'DQ')
    hdus = run(write(tmp_path / 'a.fits', None, None, *parts), max_lost_weight=0.1)
    expected = expect(image, MASK, max_lost_weight=0.1)
    assert [hdu.name for hdu in hdus] == ['PRIMARY', 'SCI', 'ERR', 'DQ']
    assert hdus['SCI'].header['BITPIX'] == -32
    assert_allclose(hdus['SCI'].data, expected.data, rtol=2e-5)
    assert_allclose(hdus['ERR'].data ** 2, expected.uncertainty.array, rtol=1e-4)
    assert_array_equal(hdus['DQ'].data, np.where(MASK, dq, expected.mask))
    assert expected.mask.sum() > MASK.sum() + 51


@pytest.mark.parametrize(('name', 'power'), [('VAR', 1), ('IVAR', -1), ('WHT', -1), ('RMS', 0.5)])
def test_noise_extensions_are_propagated(tmp_path, run, expect, name, power):
    hdus = run(write(tmp_path / 'a.fits', IMAGE, None, extension(VARIANCE**power, name)))
    assert_allclose(hdus[name].data, expect(IMAGE).uncertainty.array ** power, rtol=1e-4)


def test_errors_in_cgs_units_do_not_underflow(tmp_path, run, expect):
    errors = extension(VARIANCE**0.5 * np.float32(1e-28), 'ERR')
    hdus = run(write(tmp_path / 'a.fits', IMAGE * np.float32(1e-28), None, errors))
    assert_allclose(hdus['ERR'].data * 1e28, expect(IMAGE).uncertainty.array ** 0.5, rtol=1e-4)


def test_a_weight_file_masks_its_zeros_and_is_written_anew(tmp_path, run, expect):
    weights = write(tmp_path / 'a.weight.fits', np.where(MASK, 0, 1 / VARIANCE))
    image = np.where(MASK, np.float32(1e9), IMAGE)
    hdus = run(write(tmp_path / 'a.fits', image), weights=[weights, None])
    expected = expect(image, MASK)
    assert_allclose(hdus[0].data, expected.data, rtol=2e-5)
    new_weights = fits.getdata(tmp_path / 'out' / 'a_matched.weight.fits')
    assert_allclose(new_weights, np.where(MASK, 0, 1 / expected.uncertainty.array), rtol=1e-4)


def test_a_weight_file_of_another_shape_is_refused(tmp_path, run):
    with pytest.raises(ValueError, match=r'w\.fits must have the shape of .*a\.fits'):
        run(write(tmp_path / 'a.fits', IMAGE), weights=[write(tmp_path / 'w.fits', IMAGE.T), None])


@pytest.mark.parametrize('kind', [StdDevUncertainty, VarianceUncertainty, InverseVariance])
def test_ccddata_comes_back_as_transform_gives_it(tmp_path, run, matcher, kind):
    ccd = CCDData(IMAGE, unit='adu', mask=MASK, uncertainty=kind(VARIANCE))
    ccd.write(tmp_path / 'a.fits')
    run(tmp_path / 'a.fits')
    found, expected = (
        CCDData.read(tmp_path / 'out/a_matched.fits'),
        matcher.transform(ccd, OTHER)[0],
    )
    assert isinstance(found.uncertainty, kind)
    assert_allclose(found.uncertainty.array, expected.uncertainty.array, rtol=1e-4)
    assert_allclose(found.data, expected.data, rtol=2e-5)
    assert_array_equal(found.mask, MASK)


def test_lost_weight_gets_a_mask_extension(tmp_path, run, expect):
    image = np.where(MASK, np.nan, IMAGE)
    hdus = run(write(tmp_path / 'a.fits', image), max_lost_weight=0.1)
    assert_array_equal(hdus['MASK'].data, expect(image, max_lost_weight=0.1).mask)


@pytest.mark.parametrize(
    ('cards', 'options', 'bad'),
    [
        ({}, {}, (1, 32)),
        ({'TELESCOP': 'JWST'}, {}, (1,)),
        ({'MP_DETECTED': 5}, {}, (1,)),
        ({}, {'bad_bits': 32}, (32,)),
    ],
)
def test_only_bad_bits_mask(tmp_path, run, expect, cards, options, bad):
    dq = np.zeros(SHAPE, 'u4')
    dq[40, 40], dq[80, 80] = 1, 32
    header = fits.Header({f'HIERARCH {k}' if len(k) > 8 else k: v for k, v in cards.items()})
    parts = extension(IMAGE, 'SCI'), extension(dq, 'DQ')
    hdus = run(write(tmp_path / 'a.fits', None, header, *parts), **options)
    assert_allclose(hdus['SCI'].data, expect(IMAGE, np.isin(dq, bad)).data, rtol=2e-5)
    assert_array_equal(hdus['DQ'].data, dq)


@pytest.mark.parametrize(('suffix', 'pack'), [('gz', gzip.compress), ('bz2', bz2.compress)])
def test_files_compressed_as_a_whole(tmp_path, run, expect, suffix, pack):
    plain = write(tmp_path / 'plain.fits', IMAGE, None, extension(np.eye(3), 'MORE'))
    (path := tmp_path / f'a.fits.{suffix}').write_bytes(pack(plain.read_bytes()))
    hdus = run(f'{path}[0]')
    assert_allclose(hdus[0].data, expect(IMAGE).data, rtol=2e-5)
    assert_array_equal(hdus['MORE'].data, np.eye(3))


@pytest.mark.parametrize('dtype', ['f4', 'u2'])
def test_tile_compressed_images_are_not_quantised_again(tmp_path, run, expect, dtype):
    parts = (
        fits.CompImageHDU(IMAGE.astype(dtype), name='SCI'),
        fits.CompImageHDU(VARIANCE, name='T'),
    )
    parts[0].header['OBJECT'] = 'M31'
    path = write(tmp_path / 'a.fits.fz', None, None, *parts)
    with pytest.warns(ImageWarning, match=r'a\.fits\.fz: copied unchanged.*\[T\]'):
        hdus = run(path)
    assert_allclose(hdus['SCI'].data, expect(fits.getdata(path)).data, rtol=2e-5)
    assert_array_equal(hdus['T'].data, fits.getdata(path, 'T'))
    assert hdus['SCI'].header['OBJECT'] == 'M31'


@pytest.mark.parametrize('compressed', [False, True])
def test_unsigned_integers_with_blank(tmp_path, run, expect, compressed):
    counts = np.where(MASK, 0, IMAGE + 40_000).astype('u2')
    hdu = (fits.CompImageHDU if compressed else fits.ImageHDU)(counts)
    hdu.header['BLANK'] = -32768
    written = run(write(tmp_path / 'a.fits', None, None, hdu))[1]
    assert_allclose(written.data, expect(np.where(MASK, np.nan, counts)).data, rtol=2e-5)
    assert not {'BZERO', 'BSCALE', 'BLANK'} & set(written.header)


def test_axes_of_length_one_are_kept(tmp_path, run, expect):
    written = run(write(tmp_path / 'a.fits', IMAGE[None, None]))[0].data
    assert_allclose(written, expect(IMAGE).data[None, None], rtol=2e-5)


def test_a_cube_beside_an_image_is_refused(tmp_path, run):
    with pytest.raises(ValueError, match=r'is a cube.*must be the only input'):
        run(write(tmp_path / 'a.fits', np.stack([IMAGE, IMAGE])))


@pytest.fixture
def mosaic(tmp_path):
    chips = [(OTHER, 'SCI', 1), (4 * VARIANCE, 'VAR', 1), (IMAGE, 'SCI', 2), (VARIANCE, 'VAR', 2)]
    table = fits.BinTableHDU.from_columns([fits.Column('N', 'J', array=[1, 2])], name='CATALOG')
    return write(tmp_path / 'a.fits', None, None, *(extension(*chip) for chip in chips), table)


@pytest.mark.parametrize('choice', ['[SCI,2]', '[sci, 2]', '[3]'])
def test_one_chip_changes_and_the_rest_is_kept(mosaic, run, expect, choice):
    hdus, expected = run(f'{mosaic}{choice}'), expect(IMAGE)
    assert_allclose(hdus['SCI', 2].data, expected.data, rtol=2e-5)
    assert_allclose(hdus['VAR', 2].data, expected.uncertainty.array, rtol=1e-4)
    assert_array_equal(hdus['SCI', 1].data, OTHER)
    assert_array_equal(hdus['VAR', 1].data, 4 * VARIANCE)
    assert list(hdus['CATALOG'].data['N']) == [1, 2]


@pytest.mark.parametrize('choice', ['', '[SCI]', '[SCI,3]', '[CATALOG]', '[0]'])
def test_an_open_or_wrong_choice_lists_the_hdus(mosaic, run, choice):
    with pytest.raises(ValueError, match=r'(Choose one of|a\.fits\S* has) \[SCI,1\].*\[SCI,2\]'):
        run(f'{mosaic}{choice}')


def test_chips_with_names_of_their_own(tmp_path, run, expect):
    chips = {'A.SCI': OTHER, 'B.SCI': IMAGE, 'A.VAR': 4 * VARIANCE, 'B.VAR': VARIANCE}
    path = write(tmp_path / 'a.fits', None, None, *(extension(v, k) for k, v in chips.items()))
    hdus = run(f'{path}[B.SCI]')
    assert_allclose(hdus['B.VAR'].data, expect(IMAGE).uncertainty.array, rtol=1e-4)
    assert_array_equal(hdus['A.VAR'].data, 4 * VARIANCE)


def test_a_noise_map_of_another_shape_is_reported(tmp_path, run):
    with pytest.warns(ImageWarning, match=r'a\.fits\[ERR\] has shape \(2, 2\)'):
        run(write(tmp_path / 'a.fits', IMAGE, None, extension(np.ones((2, 2)), 'ERR')))


def test_the_header_is_kept_to_the_byte(tmp_path, pair, matcher):
    wcs = make_wcs()
    wcs.wcs.ctype = ['RA---TAN-SIP', 'DEC--TAN-SIP']
    wcs.sip = Sip(np.diag([0, 1e-6, 0]), np.diag([0, 2e-6, 0]), None, None, wcs.wcs.crpix)
    header = wcs.to_header(relax=True)
    header.update(BUNIT='DN/sec-ish', SPARE1=1, SPARE2=2, SPARE3=3, SPARE4=4, LONG='x' * 150)
    path = write(tmp_path / 'odd.fits', IMAGE, header, checksum=True)
    content = path.read_bytes()
    illegal = [b'airmass = 1.2.3', b"BAD KEY = 'open", b"OBSERVER= 'Jos\xe9'", b'EXPTIME = NAN']
    for number, card in enumerate(illegal, 1):
        start = content.index(b'SPARE%d' % number)
        content = content[:start] + card.ljust(80) + content[start + 80 :]
    path.write_bytes(content)

    output = match_files([path, pair[1]], tmp_path / 'out', kernels=matcher).paths[0].read_bytes()
    cards = [content[n : n + 80] for n in range(400, content.index(b'CHECKSUM'), 80)]
    assert b''.join(cards) in output
    assert np.frombuffer(output, '>u4').sum(dtype='u8') % (2**32 - 1) == 0
    assert output.count(b'CHECKSUM=') == 1


def test_the_header_says_what_was_done(tmp_path, run, matcher):
    hdus = run(write(tmp_path / '=é $x$.fits', IMAGE, make_wcs().to_header()))
    header = hdus[0].header
    assert_allclose([header['DKOSHFTX'], header['DKOSHFTY']], matcher.shifts_[0], atol=1e-4)
    assert r'=\xe9 $x$.fits' in ' '.join(header['HISTORY'])
    assert_allclose(WCS(header).wcs.crpix, make_wcs().wcs.crpix)


def test_a_unit_per_beam_is_refused(tmp_path, run):
    with pytest.raises(ValueError, match=r'a\.fits must not be in a unit per beam'):
        run(write(tmp_path / 'a.fits', IMAGE, fits.Header({'BUNIT': 'JY/BEAM'})))
