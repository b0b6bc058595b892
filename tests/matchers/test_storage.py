import subprocess
import sys
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits

from dkomatch import PSF, ConvexMatcher, read_matcher
from dkomatch.datasets import make_gaussian_psf

RELEASED = sorted((Path(__file__).parent / 'data').glob('format*.fits.gz'))


@pytest.fixture(scope='module')
def matcher():
    psfs = [make_gaussian_psf(sigma, size=21) for sigma in (1, 1.3, 1.5)]
    return ConvexMatcher(tolerance=np.float32(0.25)).fit(
        *psfs, target=PSF.gaussian(4), pixel_scale=0.3 * u.arcsec, names=['é $x$', '=1+1', 'z' * 90]
    )


@pytest.fixture
def path(matcher, tmp_path):
    matcher.write(tmp_path / 'kernels.fits')
    return tmp_path / 'kernels.fits'


def test_other_tools_can_read_the_file(matcher, path):
    with fits.open(path, checksum=True) as hdus:
        hdus.verify('exception')
        assert (hdus[0].header['DKOFMT'], hdus[0].header['NKERNELS']) == (1, 3)
        assert hdus[0].header['MISMATCH'] == pytest.approx(matcher.quality_.mismatch)
        assert hdus['KERNEL3'].header['PIXSCALE'] == pytest.approx(0.3)
        np.testing.assert_array_equal(hdus['KERNEL3'].data, matcher.kernel_arrays_[2])
        np.testing.assert_array_equal(hdus['PSF2'].data, matcher.psfs_[1])


def test_names_scale_and_target_come_back(matcher, path):
    twin = read_matcher(path)
    assert twin.psf_names_ == matcher.psf_names_
    assert twin.pixel_scale_ == 0.3 * u.arcsec
    assert twin.quality_.mismatch == pytest.approx(matcher.quality_.mismatch)


def test_nothing_is_overwritten_unasked(matcher, path):
    with pytest.raises(FileExistsError, match='overwrite'):
        matcher.write(path)
    matcher.write(path, overwrite=True)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ('damage', 'message'),
    [
        (lambda hdus: hdus[0].header.remove('DKOFMT'), 'no saved matcher'),
        (lambda hdus: hdus[0].header.set('DKOFMT', 99), 'version 99.* Upgrade'),
        (lambda hdus: hdus.pop('KERNEL2'), 'KERNEL2'),
        (lambda hdus: setattr(hdus['KERNEL1'], 'data', np.ones((3, 3))), 'must sum to 1'),
        (lambda hdus: setattr(hdus['KERNEL1'], 'data', np.ones((2, 2)) / 4), 'odd-sized'),
    ],
)
def test_a_changed_file_is_refused_by_name(path, damage, message):
    with fits.open(path) as hdus:
        damage(hdus)
        hdus.writeto(path.with_name('changed.fits'), checksum=True)
    with pytest.raises(ValueError, match=rf'changed\.fits.*{message}'):
        read_matcher(path.with_name('changed.fits'))


def test_a_flipped_bit_is_noticed(path):
    with fits.open(path) as hdus:
        start = hdus['KERNEL1'].fileinfo()['datLoc']
    content = bytearray(path.read_bytes())
    content[start + 6] ^= 1
    path.write_bytes(content)
    with pytest.raises(ValueError, match='KERNEL1 does not match its checksum'):
        read_matcher(path)


def test_a_matcher_without_a_name_says_how_to_get_one(tmp_path):
    unnamed = type('Mine', (ConvexMatcher,), {})().fit(make_gaussian_psf(1), make_gaussian_psf(2))
    with pytest.raises(TypeError, match='name='):
        unnamed.write(tmp_path / 'kernels.fits')
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize('released', RELEASED, ids=lambda path: path.name)
def test_files_of_every_release_open_whole(released):
    """These files were written by released code, and must never be written again."""
    matcher, header = read_matcher(released), fits.getheader(released)
    assert matcher.quality_.mismatch == pytest.approx(header['MISMATCH'])
    assert f'{header["BROADEN"]:.3f}' in matcher.summary()
    np.testing.assert_array_equal(matcher.kernel1_.array, fits.getdata(released, 'KERNEL1'))
    np.testing.assert_allclose(matcher.transform(*np.ones((2, 20, 30))), 1)


@pytest.mark.parametrize('released', [path for path in RELEASED if 'dko' in path.name])
def test_saved_mixtures_are_applied_without_torch(released):
    script = (
        'import sys, numpy, dkomatch\n'
        'dkomatch.read_matcher(sys.argv[1]).transform(*numpy.ones((2, 20, 30)))\n'
        "print('torch' in sys.modules)"
    )
    result = subprocess.run(
        [sys.executable, '-c', script, released], capture_output=True, text=True
    )
    assert result.stdout.strip() == 'False', result.stderr
