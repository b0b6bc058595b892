import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

from dkomatch import read_psf, read_psf_field
from tests.psf.helpers import covariance, gaussian, lopsided, write


def binned(samples):
    return samples.reshape(len(samples) // 4, 4, -1, 4).sum(axis=(1, 3))


def test_every_hdu_of_a_single_model_gives_its_detector_image(tmp_path):
    ideal, real = lopsided(100, scale=2), lopsided(100, scale=3)
    fine = fits.Header({'PIXELSCL': 0.01, 'OVERSAMP': 2, 'DET_SAMP': 4, 'EXTNAME': 'OVERSAMP'})
    coarse = fits.Header({'PIXELSCL': 0.04, 'OVERSAMP': 1, 'DET_SAMP': 4})
    hdus = [
        fits.PrimaryHDU(ideal, fine),
        fits.ImageHDU(binned(ideal), coarse, 'DET_SAMP'),
        fits.ImageHDU(real, fine, 'OVERDIST'),
        fits.ImageHDU(binned(real), coarse, 'DET_DIST'),
    ]
    fits.HDUList(hdus).writeto(tmp_path / 'model.fits')
    for hdu, samples in [(0, ideal), (1, ideal), (2, real), (3, real), (None, real)]:
        psf = read_psf(tmp_path / 'model.fits', hdu=hdu)
        assert_allclose(psf.on_grid(), binned(samples), atol=1e-13)
    assert 'HDU 2 (OVERDIST) is taken' in psf.notes[1]


@pytest.mark.parametrize('version', ['1.0.0', '2.1.0'])
def test_a_grid_has_its_positions_as_y_and_x_and_is_effective(tmp_path, version):
    positions = [(x, y) for x in (0.0, 999.0) for y in (0.0, 499.0)]
    keys = {f'DET_YX{n}': str((y, x)) for n, (x, y) in enumerate(positions)}
    if version == '2.1.0':
        positions.sort(key=lambda position: position[::-1])
    planes = np.array([gaussian(100, 8 if x else 6, 7 if y else 5) for x, y in positions])
    keys |= {'OVERSAMP': 4, 'DET_SAMP': 4, 'FOV': 2.5, 'FOVPIXEL': 25, 'VERSION': version}
    field = read_psf_field(write(tmp_path / 'grid.fits', planes, **keys))
    psf = field.at(999, 0)
    assert field.shape == (500, 1000)
    assert u.isclose(psf.pixel_scale, 0.025 * u.arcsec)
    assert_allclose(covariance(psf.on_grid()), np.diag([2, 1.25]) ** 2, atol=1e-4)


def test_a_grid_with_a_bad_position_is_refused(tmp_path):
    path = write(tmp_path / 'grid.fits', np.ones((2, 5, 5)), DET_YX0='(0, 0)', DET_YX1='?')
    with pytest.raises(ValueError, match='DET_YX1 must be a position'):
        read_psf(path)
