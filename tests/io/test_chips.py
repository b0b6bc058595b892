"""Files of several chips, and cubes."""

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import uniform_filter

from dkomatch.io.inputs import open_images, pair_chips
from tests.io.files import IMAGE, INSIDE, ONES, SHAPE, SKY, blurred_copy, hdu, read, save

CUBE = IMAGE * np.arange(1, 5, dtype='f4')[:, None, None]


def smooth(data):
    return uniform_filter(data, 3, axes=(-2, -1))[INSIDE]


@pytest.mark.parametrize(
    'names',
    [
        [('SCI', 1), ('VAR', 1), ('SCI', 2), ('VAR', 2)],
        [('SCI', 0), ('VAR', 0), ('SCI', 1), ('VAR', 1)],
        [('ccd00', None), ('VAR', None), ('ccd01', None), ('VAR', None)],
        [('S1', None), ('S1.VAR', None), ('N1', None), ('N1.VAR', None)],
        [('EAST', None), ('VAR_EAST', None), ('WEST', None), ('VAR_WEST', None)],
        [(None, None), ('VAR', None), (None, None), ('VAR', None)],
    ],
)
def test_each_chip_has_its_own_values(tmp_path, names):
    planes = [IMAGE, 9 * ONES, 2 * IMAGE, 18 * ONES]
    parts = [hdu(x, *key, GAIN=n + 1) for n, (x, key) in enumerate(zip(planes, names, strict=True))]
    file = read(save(tmp_path / 'a.fits', *parts, GAIN=7, SATURATE=500))
    images = [chip.image() for chip in file.chips]
    assert [(one.gain, one.saturation) for one in images] == [(1, 500), (3, 500)]
    out = blurred_copy(file, tmp_path)
    assert_allclose(out[3].data[INSIDE], smooth(2 * IMAGE), rtol=1e-5)
    assert_allclose([out[n].data[5, 5] for n in (2, 4)], [1, 2], rtol=1e-5)


def test_chips_pair_by_name_and_version_in_any_order(tmp_path):
    first = save(tmp_path / 'a.fits', hdu(IMAGE, 'SCI', 1), hdu(IMAGE, 'SCI', 2))
    second = save(tmp_path / 'b.fits', hdu(IMAGE, 'SCI', 2), hdu(IMAGE, 'SCI', 1))
    third = save(tmp_path / 'c.fits', hdu(IMAGE, 'SCI', 1), hdu(IMAGE, 'SCI', 3))
    names = [[chip.name for chip in pair] for pair in pair_chips(open_images([first, second]))]
    assert names == [[f'{name}.fits[SCI,{n}]' for name in 'ab'] for n in (1, 2)]
    with pytest.raises(ValueError, match=r'a\.fits has \[SCI,1\], \[SCI,2\].*c\.fits has.*,3\]'):
        pair_chips(open_images([first, third]))
    assert len(pair_chips(open_images([f'{first}[SCI,2]', f'{third}[SCI,3]']))) == 1


def test_unnamed_images_after_the_primary_one_need_a_choice(tmp_path):
    path = save(tmp_path / 'a.fits', hdu(ONES), data=IMAGE)
    with pytest.raises(ValueError, match=r'several images. Choose one of \[PRIMARY\].*\[1\]'):
        read(path)
    assert_array_equal(read(path, noise_hdu=1, noise_type='stddev').image().load().variance, 1)


def test_a_weight_file_of_several_chips(tmp_path):
    path = save(tmp_path / 'a.fits', hdu(IMAGE, 'S1'), hdu(IMAGE, 'S2'))
    weights = save(tmp_path / 'w.fits', hdu(2 * ONES, 'S2'), hdu(ONES, 'S1'))
    blurred_copy(read(path, weights=[weights]), tmp_path)
    found = [fits.getdata(tmp_path / 'out.weight.fits', name)[5, 5] for name in ('S1', 'S2')]
    assert_allclose(found, [9, 18], rtol=1e-5)
    assert read(f'{path}[S2]', weights=[weights]).image().corner.variance == 0.5
    with pytest.raises(ValueError, match=r'no chip like a\.fits\[S2\]'):
        read(path, weights=[f'{weights}[S1]'])


def test_wfpc2_groups_are_chips_with_their_own_scale(tmp_path):
    scales = np.array([0.046, 0.1, 0.1, 0.1])
    columns = {'CRVAL1': [10.0] * 4, 'CD1_1': -scales / 3600, 'CD2_2': scales / 3600}
    table = fits.TableHDU.from_columns(
        [fits.Column(k, 'D25.17', array=v) for k, v in columns.items()]
    )
    file = read(save(tmp_path / 'a.fits', table, data=CUBE, CTYPE3='GROUP_NUMBER', **SKY))
    assert not any(chip.is_cube for chip in file.chips)
    assert_allclose([chip.image().pixel_scale.value for chip in file.chips], scales)
    assert_allclose(blurred_copy(file, tmp_path)[0].data[INSIDE], smooth(CUBE), rtol=1e-5)


@pytest.mark.parametrize('kind', [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize('strip', [5 * SHAPE[1], 10**6])
def test_a_cube_with_its_variance_and_a_flat_mask(tmp_path, monkeypatch, kind, strip):
    monkeypatch.setattr('dkomatch.image.box.STRIP_PIXELS', strip)
    mask, counts = np.zeros(SHAPE, 'u1'), CUBE.astype('i4')[np.newaxis]
    mask[0, 0] = 1
    parts = kind(counts, name='DATA'), hdu(9 + 0 * CUBE, 'STAT'), hdu(mask, 'DQ')
    file = read(save(tmp_path / 'a.fits', *parts, hdu(ONES, 'FIELDMAP')))
    assert_array_equal(file.chips[0].cube().load().mask, [mask] * 4)
    out = blurred_copy(file, tmp_path)
    assert_allclose(out['DATA'].data[INSIDE], smooth(counts.astype(float)), rtol=1e-5)
    assert_allclose(out['STAT'].data[INSIDE], 1, rtol=1e-5)
    assert_array_equal(out['DQ'].data, mask)
    assert_array_equal(blurred_copy(file, tmp_path, adds_flags=True)['DQ'].data, [[mask] * 4])


@pytest.mark.parametrize('error', [1e-20, 0])
def test_noise_of_zero_or_nan_marks_missing_data_unless_all_is(tmp_path, error):
    noise = np.full(CUBE.shape, error, 'f4')
    noise[0], noise[1, 2, 3] = 0, np.nan
    path = save(tmp_path / 'a.fits', hdu(CUBE, '018.DATA'), hdu(noise, '018.NOISE'))
    assert read(path).chips[0].cube().load().bad.sum() == (IMAGE.size + 1 if error else 0)


@pytest.mark.parametrize(
    ('cards', 'expected'),
    [
        ({'CTYPE3': 'AWAV', 'CRVAL3': 500, 'CRPIX3': 2, 'CD3_3': 10}, [490, 500, 510, 520]),
        ({'CRVAL3': 500, 'CRPIX3': 1, 'CDELT3': 5, 'PC3_3': 2}, [500, 510, 520, 530]),
        ({'CTYPE3': 'WAVE-LOG', 'CRVAL3': 2, 'CRPIX3': 1, 'CD3_3': 2}, 2 * np.exp(range(4))),
        ({'CTYPE3': 'WAVE-TAB', 'PS3_0': 'WCS-TABLE', 'PS3_1': 'wavelength'}, [1, 2, 4, 7]),
    ],
)
def test_wavelengths(tmp_path, cards, expected):
    column = fits.Column('wavelength', '4E', array=[[1, 2, 4, 7]])
    table = fits.BinTableHDU.from_columns([column], name='WCS-TABLE')
    file = read(save(tmp_path / 'a.fits', hdu(CUBE, 'SCI', **cards), table))
    assert_allclose(file.chips[0].cube().wavelengths, expected)
    assert_array_equal(blurred_copy(file, tmp_path)['WCS-TABLE'].data, table.data)


def test_cubes_that_are_no_stack_of_images_are_refused(tmp_path):
    path = save(tmp_path / 'a.fits', data=CUBE, CTYPE1='WAVE', CTYPE2='RA---TAN', CTYPE3='DEC--TAN')
    with pytest.raises(ValueError, match='sky must be on the first two axes'):
        read(path).chips[0].cube()
    with pytest.raises(ValueError, match=r'an image or a cube, but has shape \(2, 4, 12, 16\)'):
        read(save(tmp_path / 'b.fits', data=np.stack([CUBE, CUBE])))
