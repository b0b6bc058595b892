"""Files that are made to the rules of each observatory."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty
from numpy.testing import assert_allclose, assert_array_equal

from dkomatch import ImageWarning
from dkomatch.io.containers import as_image, as_type_of
from tests.io.files import IMAGE, INSIDE, ONES, SHAPE, blurred_copy, hdu, header, read, save

LSST = 'BAD SAT INTRP CR EDGE DETECTED SUSPECT NO_DATA BRIGHT_OBJECT CLIPPED INEXACT_PSF'
LSST = {f'MP_{name}': bit for bit, name in enumerate(LSST.split())}
SPHEREX = {'MP_TRANSIENT': 0, 'MP_NONFUNC': 6, 'MP_FULLSAMPLE': 12, 'MP_SOURCE': 21}


@pytest.mark.parametrize(
    ('primary', 'name', 'cards', 'bad', 'good'),
    [
        ({}, 'DQ', {}, [1, 16, 2**30], []),
        ({'INSTRUME': 'ACS'}, 'DQ', {}, [4, 32, 256, 16 + 4096], [16, 64, 80]),
        ({'INSTRUME': 'WFC3', 'DETECTOR': 'UVIS'}, 'DQ', {}, [4, 256, 512], [16, 64]),
        ({'INSTRUME': 'WFC3', 'DETECTOR': 'IR'}, 'DQ', {}, [4, 32, 256], [16, 512]),
        ({'INSTRUME': 'WFPC2'}, 'DQ', {}, [2, 8, 16], [1024]),
        ({'INSTRUME': 'NIRCAM'}, 'DQ', {}, [1, 3], [2, 4]),
        ({'TELESCOP': 'ROMAN'}, 'DQ', {}, [1], [4]),
        ({'TELESCOP': 'Euclid'}, 'FLG', {}, [1], [2**11, 2**18]),
        ({'INSTRUME': 'MaNGA'}, 'MASK', {}, [1, 1024], [8]),
        ({}, 'MSK', {'DES_EXT': 'MASK'}, [1, 2, 16], [32, 8192]),
        ({}, 'MASKBITS', {}, [4, 32], [1, 2, 4096]),
        ({'INSTRUME': 'DECam'}, 'MASK', LSST, [1, 2, 8, 128, 2**20], [16, 32, 256, 512, 1024]),
        ({}, 'FLAGS', SPHEREX, [1, 64], [2**12, 2**21]),
    ],
)
def test_which_flags_are_bad(tmp_path, primary, name, cards, bad, good):
    flags = np.zeros(SHAPE, 'i4')
    flags[0, : len(bad)], flags[1, : len(good)] = bad, good
    path = save(tmp_path / 'a.fits', hdu(IMAGE, 'SCI'), hdu(flags, name, **cards), **primary)
    assert_array_equal(read(path).image().load().mask, np.isin(flags, bad))


@pytest.mark.parametrize(
    ('data', 'noise', 'cards', 'power'),
    [
        ('DATA', 'STAT', {}, 1),
        ('SCI', 'WGT', {}, -1),
        ('FLUX', 'IVAR', {}, -1),
        ('018.DATA', '018.NOISE', {}, 0.5),
        ('1-1.E.SCI', '1-1.E.RMS', {}, 0.5),
        ('CAMERA.CCD 2.3 cal', 'CAMERA.CCD 2.3 uncert', {}, 0.5),
        ('ccd00', 'ccd00_err', {}, 0.5),
        ('SCI_1', 'VAR_1', {}, 1),
        ('M31', 'WEIGHT_MAP', {}, -1),
        ('DATA', 'ERROR', {'HDUCLAS3': 'MSE'}, 1),
        (None, None, {'EXTTYPE': 'VARIANCE'}, 1),
        (None, None, {'IMAGETYP': 'invvar'}, -1),
    ],
)
def test_noise_is_found_and_propagated(tmp_path, data, noise, cards, power):
    parts = hdu(IMAGE, data), hdu((4 * ONES) ** power, noise, **cards)
    file = read(save(tmp_path / 'a.fits', *parts))
    assert_allclose(file.image().load().variance, 4)
    assert_allclose(blurred_copy(file, tmp_path)[2].data[INSIDE], (4 / 9) ** power, rtol=1e-5)


def test_every_noise_map_is_propagated_by_itself(tmp_path):
    poisson = np.zeros(SHAPE, 'f4')
    poisson[6, 8] = 81
    planes = {'SCI': IMAGE, 'WHT': ONES, 'ERR': np.sqrt(9 + poisson), 'VAR_POISSON': poisson}
    planes |= {'VAR_RNOISE': 9 * ONES, 'CON': ONES.astype('i4'), 'AREA': IMAGE}
    file = read(save(tmp_path / 'a.fits', *(hdu(v, k) for k, v in planes.items())))
    assert file.notes() == [
        'a.fits: data from SCI, noise from ERR (standard deviation), no mask; not used: CON and '
        'AREA.'
    ]
    out = {one.name: one.data[INSIDE] for one in blurred_copy(file, tmp_path)[1:]}
    assert_allclose(out['VAR_RNOISE'], 1, rtol=1e-5)
    assert_allclose(out['VAR_POISSON'] + out['VAR_RNOISE'], out['ERR'] ** 2, rtol=1e-5)
    assert_allclose(out['WHT'], 9, rtol=1e-5)
    assert_array_equal(out['AREA'], IMAGE[INSIDE])


@pytest.mark.parametrize('names', [['SOURCE_MASK'], ['MODEL', 'MODEL_MASK'], ['SKY_ERR'], ['X']])
def test_other_images_are_unused_and_named(tmp_path, names):
    file = read(save(tmp_path / 'a.fits', *(hdu(ONES, name) for name in names), data=IMAGE))
    assert file.image().load()[1:] == (None, None)
    with pytest.warns(ImageWarning, match=f'a.fits: copied unchanged.*{".*".join(names)}'):
        assert_array_equal(blurred_copy(file, tmp_path)[-1].data, ONES)


def test_options_overrule_the_names(tmp_path):
    planes = {'SCI': ONES, 'OBJ': IMAGE, 'ERR': 3 * ONES, 'Q': 4 * ONES, 'DQ': ONES, 'Z': 0 * ONES}
    path = save(tmp_path / 'a.fits', *(hdu(v, k) for k, v in planes.items()))
    pixels = read(path, noise_hdu='q', noise_type='ivar', mask_hdu=6).image().load()
    assert_array_equal(pixels.variance, 0.25)
    assert not pixels.mask.any()
    assert_array_equal(read(path, noise_type='variance').image().load().variance, 3)
    assert read(path, noise_hdu='none', mask_hdu='NONE').image().load()[1:] == (None, None)
    assert_array_equal(read(path, data_hdu='OBJ').image().load().data, IMAGE)


@pytest.mark.parametrize(
    ('options', 'message'),
    [
        ({'noise_hdu': 'Q'}, r'a\.fits\[Q\] does not say.*--noise-type'),
        ({'mask_hdu': 'DQ'}, 'no image in HDU DQ, which --mask-hdu names. Choose among SCI, Q'),
        ({'noise_type': 'sigma'}, "must be one of 'stddev'"),
        ({'data_hdu': ['SCI', 'Q']}, 'one for each of the 1 images'),
    ],
)
def test_wrong_options_are_refused(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        read(save(tmp_path / 'a.fits', hdu(IMAGE, 'SCI'), hdu(ONES, 'Q')), **options)


@pytest.mark.parametrize(
    ('name', 'image_cards', 'cards', 'variance'),
    [
        ('a.weight.fits', {}, {}, 1 / 4),
        ('sigma_ori.wt.fits', {}, {}, 1 / 4),
        ('std_star.weight.fits', {}, {}, 1 / 4),
        ('a.wt.fits', {'FPA.TELESCOPE': 'PS1'}, {}, 4),
        ('w.fits', {}, {'FPA.TELESCOPE': 'PS1'}, 4),
        ('a-w1-unc-3.fits', {}, {}, 16),
        ('a_cbunc.fits', {}, {}, 16),
        ('a-invvar-g.fits', {}, {}, 1 / 4),
        ('w.fits', {}, {'EXTNAME': 'CCD1.RMS'}, 16),
    ],
)
def test_noise_maps_in_files_of_their_own(tmp_path, name, image_cards, cards, variance):
    path = save(tmp_path / 'sigma_ori.fits', data=IMAGE, **image_cards)
    file = read(path, weights=[save(tmp_path / name, data=4 * ONES, **cards)])
    assert_allclose(file.image().load().variance, variance)
    blurred_copy(file, tmp_path)
    again = read(tmp_path / 'out.fits', weights=[tmp_path / 'out.weight.fits'])
    assert_allclose(again.image().load().variance[INSIDE], variance / 9, rtol=1e-5)


@pytest.mark.parametrize('is_linear', [False, True], ids=['asinh', 'stale cards'])
def test_panstarrs_pixels_become_linear(tmp_path, is_linear):
    stored = IMAGE if is_linear else 2.5 * np.log10(np.e) * np.arcsinh((IMAGE - 3) / 40)
    given = hdu(stored, BSOFTEN=20.0, BOFFSET=3.0)
    pixels = as_image(given, 'image').load()
    assert_allclose(pixels.data, IMAGE, rtol=1e-5)
    assert 'BSOFTEN' not in as_type_of(given, pixels).header
    file = read(save(tmp_path / 'a.fits', given))
    assert_allclose(file.image().load().data, IMAGE, rtol=1e-5)
    assert not {'BSOFTEN', 'BOFFSET'} & set(blurred_copy(file, tmp_path)[1].header)


def test_a_skycell_of_compressed_and_scaled_integers(tmp_path):
    values = 2.5 * np.log10(np.e) * np.arcsinh((IMAGE - 3) / 40)
    codes = np.round((values - 3) / 2e-4).astype('i2')
    codes[2, 3] = 32767
    cell = fits.CompImageHDU(codes, header({'BSOFTEN': 20.0, 'BOFFSET': 3.0, 'BLANK': 32767}))
    path = save(tmp_path / 'a.fits', cell)
    with fits.open(path, 'update', disable_image_compression=True) as hdus:
        hdus[1].header.update(BZERO=3.0, BSCALE=2e-4)
    image = read(path).image()
    assert_allclose(image.load().data, np.where(codes == 32767, np.nan, IMAGE), rtol=2e-4)
    assert image.saturation == np.inf


def test_ccddata_gets_the_new_psf(tmp_path):
    errors = StdDevUncertainty(3 * ONES)
    CCDData(IMAGE, unit='Jy', uncertainty=errors, psf=np.eye(3)).write(tmp_path / 'a.fits')
    file, psf = read(tmp_path / 'a.fits'), np.outer(*[np.hanning(7)] * 2)
    assert_allclose(file.image().load().variance, 9)
    blurred_copy(file, tmp_path, psf=psf)
    found = CCDData.read(tmp_path / 'out.fits')
    assert_allclose(found.uncertainty.array[INSIDE], 1, rtol=1e-5)
    assert_array_equal(found.psf, psf)


def test_leftover_compression_cards_in_the_primary_hdu(tmp_path):
    path = save(tmp_path / 'a.fits', hdu(IMAGE), XIMAGE=True, XBITPIX=16, XNAXIS=2)
    content = path.read_bytes()
    for key in (b'IMAGE ', b'BITPIX', b'NAXIS'):
        content = content.replace(b'X' + key, b'Z' + key)
    path.write_bytes(content)
    assert_array_equal(read(path).image().load().data, IMAGE)


@pytest.mark.parametrize('cards', [{'BAYERPAT': 'RGGB'}, {'COLORTYP': 'GBRG'}])
def test_a_bayer_mosaic_is_refused_but_not_its_colors(tmp_path, cards):
    with pytest.raises(ValueError, match=r'a\.fits is a Bayer mosaic.*Debayer'):
        read(save(tmp_path / 'a.fits', data=IMAGE, **cards)).image()
    with pytest.raises(ValueError, match='Bayer'):
        as_image(hdu(IMAGE, **cards), 'image')
    colors = read(save(tmp_path / 'b.fits', data=np.stack([IMAGE] * 3), **cards))
    assert colors.chips[0].cube().shape == (3, *SHAPE)


@pytest.mark.parametrize(('dtype', 'level'), [('u2', 65535), ('i2', 32767), ('f4', np.inf)])
def test_an_integer_type_saturates(tmp_path, dtype, level):
    assert read(save(tmp_path / 'a.fits', data=IMAGE.astype(dtype))).image().saturation == level


def test_scaled_integers_reach_their_saturation_level(tmp_path):
    path = save(tmp_path / 'a.fits', data=np.full(SHAPE, 32767, 'i2'))
    fits.setval(path, 'BSCALE', value=0.1, do_not_scale_image_data=True)
    image = read(path).image()
    assert float(image.corner.data[0, 0]) == image.saturation == pytest.approx(3276.7)


def test_the_gain_in_electrons_goes_before_a_setting():
    assert as_image(fits.ImageHDU(IMAGE, header({'GAIN': 180, 'EGAIN': 0.5})), 'a').gain == 0.5


def test_every_real_image_is_read(real_data):
    noisy = {'daraexus': 'variance', 'hdfs': 'variance', 'kmos': 'standard deviation'}
    noisy |= {'muse': 'variance', 'sn2006bh': 'weight'}
    for path in (real_data / 'images').glob('*.fits*'):
        (chip,) = read(path).chips
        assert (chip.noise and chip.noise.role) == noisy.get(path.name.split('_')[0])
        pixels = chip.cube().load()
        expected = fits.getdata(path, chip.science.index)
        assert_allclose(pixels.data.reshape(expected.shape), expected, rtol=1e-5, atol=1e-3)
        assert pixels.bad.mean() < 0.5
