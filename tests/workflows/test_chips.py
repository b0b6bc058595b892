"""Files of several chips."""

import numpy as np
import pytest
from astropy.io import fits

from dkomatch import conf, match_files, read_matcher
from tests.workflows.scenes import draw, make_wcs, psf_of, residual, write

pytestmark = pytest.mark.usefixtures('blank_report')

#: The variance of the PSF of each chip, in each file. Each file has one chip that is the broader.
VARIANCES = {'a': (1.6, 3.0), 'b': (2.6, 1.8)}
KEYS = {'versions': [('SCI', 0), ('SCI', 1)], 'names': [('ccd00', 1), ('ccd01', 1)]}


def chip_files(folder, keys, picture=draw, suffix=''):
    paths = []
    for seed, (stem, variances) in enumerate(VARIANCES.items()):
        hdus = []
        for (name, version), variance, scale in zip(keys, variances, (0.3, 0.5), strict=True):
            header = None if suffix else make_wcs(scale).to_header()
            data = picture(variance * np.eye(2), **({} if suffix else {'seed': seed}))
            hdus.append(fits.ImageHDU(data.astype('f4'), header, name=name))
            hdus[-1].header['EXTVER'] = version
        paths.append(write(folder / f'{stem}{suffix}.fits', None, None, *hdus[:: 1 - 2 * seed]))
    return paths


@pytest.fixture(scope='module')
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp('chips')
    paths = chip_files(folder, KEYS['versions'])
    return paths, match_files(paths, folder, refine=False), folder / 'kernels.fits'


def test_each_chip_is_matched_with_its_like(job):
    _, result, _ = job
    assert list(result.chips) == ['SCI,0', 'SCI,1']
    for key, scale, chip in zip(KEYS['versions'], (0.3, 0.5), result.chips.values(), strict=True):
        assert residual(*(fits.getdata(path, key) for path in result.paths)) < 0.01
        assert chip.check.passed
        assert chip.matcher.pixel_scale_.value == pytest.approx(scale)
    assert result.check in [chip.check for chip in result.chips.values()]
    assert 'Chip SCI,1' in result.summary()


def test_saved_kernels_apply_to_all_chips_or_to_one(job, tmp_path):
    paths, result, kernels = job
    again = match_files(paths, tmp_path / 'all', kernels=kernels)
    one = match_files([f'{path}[SCI,1]' for path in paths], tmp_path / 'one', kernels=kernels)
    for new, keys in (again, KEYS['versions']), (one, KEYS['versions'][1:]):
        for key in keys:
            for pair in zip(new.paths, result.paths, strict=True):
                np.testing.assert_array_equal(*(fits.getdata(path, key) for path in pair))
    np.testing.assert_array_equal(
        read_matcher(kernels, chip='SCI,1').kernel_arrays_,
        result.chips['SCI,1'].matcher.kernel_arrays_,
    )
    with pytest.raises(ValueError, match=r'one chip.*\[SCI,0\], \[SCI,1\]'):
        match_files(paths, tmp_path, kernels=tmp_path / 'one/kernels.fits')
    with pytest.raises(ValueError, match=r'none for \[CCD00\]'):
        match_files(chip_files(tmp_path, KEYS['names']), tmp_path / 'other', kernels=kernels)


@pytest.mark.parametrize('keys', KEYS.values(), ids=KEYS)
def test_a_psf_file_gives_each_chip_its_own_hdu(tmp_path, keys):
    psf_keys = [('PSF' if name == 'SCI' else name, version) for name, version in keys]
    psfs = chip_files(tmp_path, psf_keys, psf_of, '_psf')
    result = match_files(chip_files(tmp_path, keys), tmp_path, psfs=psfs)
    for key in keys:
        assert residual(*(fits.getdata(path, key) for path in result.paths)) < 0.01


def test_planes_that_are_chips_are_not_taken_for_a_cube(tmp_path):
    header = fits.Header({'CTYPE3': 'GROUP_NUMBER'})
    paths = [
        write(tmp_path / f'{stem}.fits', np.array([draw(v * np.eye(2)) for v in each]), header)
        for stem, each in VARIANCES.items()
    ]
    with pytest.raises(ValueError, match='two images'):
        match_files(paths[:1], tmp_path)
    first, second = map(fits.getdata, match_files(paths, tmp_path, refine=False).paths)
    assert max(map(residual, first, second)) < 0.01 < residual(*first) / 5


def test_the_limit_on_chips(job, tmp_path):
    with conf.set_temp('max_chips', 1), pytest.raises(ValueError, match='max_chips'):
        match_files(job[0], tmp_path)
