import subprocess
import sys
import tempfile
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.wcs import WCS
from hypothesis import given, settings
from hypothesis import strategies as st

from dkomatch import PSF, ConvexMatcher, SpatiallyVaryingMatcher, TikhonovMatcher, read_matcher
from dkomatch.datasets import make_gaussian_psf
from dkomatch.matchers.results import psf_grids
from dkomatch.matchers.storage import read_chip_matchers, write_chip_matchers
from dkomatch.psf.model import MeasuredPSF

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
        (lambda hdus: setattr(hdus['KERNEL1'], 'data', hdus['KERNEL2'].data), 'was edited'),
        (lambda hdus: setattr(hdus['PSF1'], 'data', hdus['PSF2'].data), 'was edited'),
        (lambda hdus: hdus['KERNEL1'].header.set('PIXSCALE', 0.2), 'differ in PIXSCALE'),
        (lambda hdus: hdus[0].header.set('NKERNELS', 2), '3 PSFs for 2 kernels'),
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


@pytest.fixture(scope='module')
def grid_file(tmp_path_factory):
    path = tmp_path_factory.mktemp('grid') / 'grid.fits'
    psfs = [make_gaussian_psf(sigma, size=13) for sigma in (1, 1.3)]
    SpatiallyVaryingMatcher(TikhonovMatcher(), (2, 1)).fit(*psfs, shape=(20, 30)).write(path)
    return path


def test_an_edit_of_any_hdu_is_refused(grid_file, tmp_path):
    with fits.open(grid_file) as hdus:
        names = [hdu.name for hdu in hdus]
    for name in names:
        with fits.open(grid_file) as hdus:
            hdus[name].header['EDITED'] = True
            hdus.writeto(tmp_path / 'changed.fits', overwrite=True)
        with pytest.raises(ValueError, match=f'changed.fits.* {name} does not match its checksum'):
            read_matcher(tmp_path / 'changed.fits')


@pytest.mark.parametrize(
    ('name', 'change', 'message'),
    [
        ('GRID_KERNELS', lambda x: x * np.reshape([0.5, 1.5], (2, 1, 1)), 'must sum to 1'),
        ('GRID_KERNELS', lambda x: x[:1], 'for each of 2 images'),
        ('GRID_KERNELS', lambda x: x[::-1], 'was edited'),
        ('GRID_PSFS', lambda x: x[0], 'must be 5-D'),
        ('CELL_QUALITY', lambda x: x[:1], 'must hold 1 x 1 cells'),
    ],
)
def test_a_grid_is_checked_like_single_kernels(grid_file, tmp_path, name, change, message):
    with fits.open(grid_file) as hdus:
        hdus[name].data = change(hdus[name].data).copy()
        hdus.writeto(tmp_path / 'changed.fits', checksum=True)
    with pytest.raises(ValueError, match=rf'changed\.fits.*{message}'):
        read_matcher(tmp_path / 'changed.fits')


@pytest.mark.filterwarnings('ignore:.*goes on after its last HDU')
@settings(max_examples=60)
@given(st.data())
def test_a_cut_or_corrupt_file_is_read_right_or_refused_by_name(grid_file, data):
    raw = grid_file.read_bytes()
    # Most of a FITS file is padding, so the damage goes where something is written.
    used = np.flatnonzero(np.frombuffer(raw, 'u1') & ~np.uint8(ord(' ')))
    start = int(used[data.draw(st.randoms(use_true_random=False)).randrange(len(used))])
    insert = data.draw(st.binary(max_size=3) | st.sampled_from([b'9', b'-', b"'", b' ', b'T']))
    length = data.draw(st.sampled_from([len(insert)] * 5 + [0, 2880, len(raw)]))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / 'changed.fits'
        path.write_bytes(raw[:start] + insert + raw[start + length :])
        try:
            found = read_matcher(path)
        except (OSError, ValueError) as error:
            found = str(error)
    if isinstance(found, str):
        assert 'changed.fits' in found
    else:
        whole, images = read_matcher(grid_file), np.random.default_rng(0).random((2, 20, 30))
        assert (repr(found), found.summary()) == (repr(whole), whole.summary())
        np.testing.assert_array_equal(found.transform(*images), whole.transform(*images))
        assert psf_grids(found) is not None


def test_each_chip_has_its_own_matcher(matcher, grid_file, path):
    chips, both = {'SCI,1': matcher, 'SCI,2': read_matcher(grid_file)}, path.with_name('chips.fits')
    write_chip_matchers(chips, both)
    assert {k: v.summary() for k, v in read_chip_matchers(both).items()} == {
        k: v.summary() for k, v in chips.items()
    }
    assert len(read_matcher(both, chip='SCI,2').cell_quality_) == 2
    assert read_chip_matchers(path) is None
    with pytest.raises(ValueError, match="chips 'SCI,1', 'SCI,2'"):
        read_matcher(both)
    with fits.open(both) as hdus:
        fits.HDUList([hdu for hdu in hdus if hdu.ver == 1]).writeto(path, overwrite=True)
    with pytest.raises(ValueError, match='1 of 2 chips'):
        read_matcher(path, chip='SCI,1')


@pytest.mark.parametrize('card', [{'PIXSCALE': 0.2}, {'SECPIX': '0.2'}, {'CDELT1': 0.2 / 3600}])
def test_another_pixel_scale_is_refused_by_whichever_keyword(path, card):
    header = fits.Header(card | ({'CDELT2': card['CDELT1']} if 'CDELT1' in card else {}))
    with pytest.raises(ValueError, match=r'image1 has 0\.2 arcsec pixels.* 0\.3 arcsec'):
        read_matcher(path).transform(*[fits.PrimaryHDU(np.ones((9, 9)), header)] * 3)


@pytest.mark.parametrize('is_saved', [False, True])
@pytest.mark.parametrize('kinds', [(MeasuredPSF, MeasuredPSF), (MeasuredPSF, PSF), (PSF, PSF)])
def test_the_wcs_follows_the_stars_only_if_the_psfs_were_measured(tmp_path, kinds, is_saved):
    y, x = np.mgrid[-12:13, -12:13]
    stamps = [
        np.exp(-((x - dx) ** 2 + (y + dx / 2) ** 2) / (2 * s**2)) for dx, s in [(0.4, 1.2), (0, 2)]
    ]
    matcher = ConvexMatcher().fit(
        *(kind(stamp, center=(12, 12)) for kind, stamp in zip(kinds, stamps, strict=True))
    )
    if is_saved:
        matcher.write(tmp_path / 'kernels.fits')
        matcher = read_matcher(tmp_path / 'kernels.fits')
    wcs = WCS({'CTYPE1': 'RA---TAN', 'CTYPE2': 'DEC--TAN', 'CDELT1': -1e-4, 'CDELT2': 1e-4})
    moved, same = matcher.transform(*(CCDData(stamp, wcs=wcs, unit='adu') for stamp in stamps))
    centroid = [np.average(axis, weights=moved.data) for axis in (x, y)]
    np.testing.assert_allclose(centroid, 0, atol=0.01)
    expected = (0, 0) if PSF in kinds else (-0.4, 0.2)
    np.testing.assert_allclose(moved.wcs.wcs.crpix, expected, atol=0.01)
    np.testing.assert_array_equal([same.wcs.wcs.crpix, wcs.wcs.crpix], 0)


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


def test_a_released_file_of_chips_opens():
    chips = read_chip_matchers(Path(__file__).parent / 'data' / 'chips_format2.fits.gz')
    assert [type(one).__name__ for one in chips.values()] == ['ConvexMatcher', 'AutoMatcher']
    assert chips['SCI,2'].kernels_at(0, 0)[0].array.max() < chips['SCI,2'].kernel1_.array.max()
