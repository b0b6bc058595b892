import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

from dkomatch import PSFWarning, conf, read_psf, read_psf_field
from dkomatch.psf.prepare import prepare_stamps
from tests.psf.helpers import crop, gaussian, lopsided, width, write

TAILED = lopsided()


def write_hdus(path, *hdus, **primary_cards):
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(primary_cards)), *hdus]).writeto(path)
    return path


@pytest.mark.parametrize('name', ['psf.fits', 'psf.fits.gz', 'psf.fits.bz2', '=é $HOME [1].fits'])
def test_a_plain_file(tmp_path, name):
    psf = read_psf(write(tmp_path / name, 25 * TAILED))
    assert_allclose(psf.on_grid(), TAILED)
    assert (psf.pixel_scale, psf.kind, psf.name) == (None, 'effective', str(tmp_path / name))
    assert 'assumed effective' in psf.notes[0]
    assert 'no pixel scale' in psf.notes[1]


def test_tiles_behind_an_empty_primary_hdu_that_has_the_scale(tmp_path):
    tiles = fits.CompImageHDU(TAILED, compression_type='GZIP_1', quantize_level=0)
    psf = read_psf(write_hdus(tmp_path / 'psf.fits', tiles, PIXSCALE=0.2))
    assert_allclose(psf.on_grid(), TAILED)
    assert psf.pixel_scale == 0.2 * u.arcsec


def test_an_open_choice_of_hdu_is_listed(tmp_path):
    hdus = [fits.ImageHDU(gaussian(41, n + 1), name='SCI', ver=n) for n in (1, 2)]
    path = write_hdus(tmp_path / 'psf.fits', *hdus)
    with pytest.raises(ValueError, match=r'HDUs 1 \(SCI\), 2 \(SCI\). Choose one with hdu='):
        read_psf(path)
    for psf in (read_psf(path, hdu=2), read_psf(f'{path}[SCI,2]'), read_psf(path, hdu=('sci', 2))):
        assert width(psf.data) == pytest.approx(3)
    for hdu, message in [(7, 'has no HDU 7'), ('X', "no HDU 'X'"), (0, 'neither an image')]:
        with pytest.raises(ValueError, match=message):
            read_psf(path, hdu=hdu)
    with pytest.raises(ValueError, match='Give only one'):
        read_psf(f'{path}[1]', hdu=2)


@pytest.mark.parametrize('names', [('ERR', 'SCI'), ('SCI', 'PSF')])
def test_errors_and_science_frames_leave_no_choice(tmp_path, names):
    hdus = map(fits.ImageHDU, (np.ones((9, 9)), TAILED), (None, None), names)
    assert_allclose(read_psf(write_hdus(tmp_path / 'psf.fits', *hdus)).data, TAILED)


def test_a_cube_needs_a_plane_unless_it_has_only_one(tmp_path):
    path = write(tmp_path / 'cube.fits', np.array([gaussian(41, 2), TAILED]))
    assert_allclose(read_psf(path, plane=1).data, TAILED)
    for plane in (None, 2):
        with pytest.raises(ValueError, match=r'has 2 planes.*from 0 to 1'):
            read_psf(path, plane=plane)
    assert_allclose(read_psf(write(path, TAILED[None, None])).data, TAILED)
    with pytest.raises(ValueError, match='an image or a cube'):
        read_psf(write(path, np.ones((2, 2, 5, 5))))


def test_arguments_override_the_header(tmp_path):
    path = write(tmp_path / 'psf.fits', gaussian(81, 6), PIXSCALE=9.0, OVERSAMP='wrong')
    with pytest.raises(ValueError, match="OVERSAMP must be a number, but it is 'wrong'"):
        read_psf(path)
    psf = read_psf(path, pixel_scale=50 * u.mas, oversampling=3, kind='optical')
    assert psf.pixel_scale == 0.05 * u.arcsec
    assert width(psf.on_grid()) == pytest.approx(np.sqrt(4 + (1 - 1 / 9) / 12), rel=1e-4)


@pytest.mark.parametrize('position', [(1, 2, 3), 5, (np.nan, 0), ('a', 'b')])
def test_a_bad_position_is_refused(tmp_path, position):
    with pytest.raises(ValueError, match='position must be two finite numbers'):
        read_psf(write(tmp_path / 'psf.fits', TAILED), position=position)


def test_a_plain_file_is_a_constant_field(tmp_path):
    field = read_psf_field(write(tmp_path / 'psf.fits', TAILED))
    assert field.shape is None
    assert_allclose(field.at(5, 900).data, TAILED)


def test_the_limit_is_that_of_the_file_and_then_that_of_the_fit(tmp_path):
    path = write(tmp_path / 'psf.fits', gaussian(81, 8), OVERSAMP=4)
    with conf.set_temp('max_psf_file_size', 80), pytest.raises(ValueError, match='limit of 80'):
        read_psf(path)
    with conf.set_temp('max_stamp_size', 21):
        assert read_psf(path).on_grid().shape == (21, 21)


def test_every_real_file_gives_a_centered_psf_without_a_warning(real_data):
    special = {'hsc_grizy_cube.fits', 'sdss_psf_uint16_softbias.fits'}
    paths = [*real_data.glob('psfs/*'), *real_data.glob('formats/*')]
    assert paths
    for path in (path for path in paths if path.name not in special):
        (stamp,), _ = prepare_stamps([read_psf(path)], [path.name])
        assert crop(stamp.array, 11).max() == crop(stamp.array, 11)[4:7, 4:7].max(), path.name


def test_a_real_pedestal(real_data):
    with pytest.warns(PSFWarning, match='pedestal of 1000'):
        read_psf(real_data / 'formats/sdss_psf_uint16_softbias.fits')


def test_a_real_prf_and_a_real_psf_that_does_not_state_its_oversampling(real_data):
    tess = real_data / 'psfs/tess_cam1_ccd1_r2048_c1069.fits'
    assert_allclose(read_psf(tess).on_grid(), crop(fits.getdata(tess)[4::9, 4::9], 13))
    irac = real_data / 'psfs/irac_ch1_flight.fits'
    expected = crop(fits.getdata(irac)[::4, ::4], 21)
    assert_allclose(read_psf(irac).on_grid(1.221), expected, atol=1e-7)


def test_a_real_grid_whose_oversampling_is_wrong(real_data):
    path = real_data / 'formats/webbpsf_grid_wfi_f129.fits'
    by_scale = read_psf(path).on_grid(0.11)
    assert by_scale.shape == (45, 45)
    assert_allclose(by_scale, read_psf(path, oversampling=4).on_grid())
