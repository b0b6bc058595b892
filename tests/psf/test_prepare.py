import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

from dkomatch import PSF, PSFWarning, conf, read_psf
from dkomatch.psf.prepare import prepare_stamps, psf_for_image
from tests.psf.helpers import centroid, gaussian, lopsided, sky_cards, width, write


def test_an_odd_array_is_only_normalized():
    array = 7 * lopsided()[3:-3]
    (stamp,), scale = prepare_stamps([array], ['a'])
    assert_array_equal(stamp.array, array / array.sum())
    assert (stamp.name, scale) == ('a', None)


def test_the_common_scale_is_the_coarsest_detectors_unless_given():
    psfs = [
        PSF(gaussian(101, 8), pixel_scale=0.05, oversampling=4),
        PSF(gaussian(61, 5), pixel_scale=0.1),
        gaussian(31, 3),
        PSF.gaussian(9.41928 * u.arcsec),
    ]
    stamps, scale = prepare_stamps(psfs, 'abcd')
    assert u.isclose(scale, 0.2 * u.arcsec)
    assert_allclose([width(stamp.array) for stamp in stamps], [2, 2.5, 3, 20], rtol=1e-3)
    stamps, scale = prepare_stamps(psfs, 'abcd', 0.1 * u.arcsec)
    assert_allclose([width(stamp.array) for stamp in stamps], [4, 5, 3, 40], rtol=1e-3)


def test_a_file_without_a_scale_beside_one_with_it_is_named(tmp_path):
    silent = read_psf(write(tmp_path / 'silent.fits', gaussian(31, 2)))
    with pytest.warns(PSFWarning, match=r'No pixel scale is stated for .*silent.*0.2 arcsec'):
        prepare_stamps([silent, PSF(gaussian(31, 2), pixel_scale=0.2)], 'ab')


def test_a_stamp_past_the_limit_is_refused():
    with conf.set_temp('max_stamp_size', 29), pytest.raises(ValueError, match=r'big has 31 px'):
        prepare_stamps([gaussian(31, 2)], ['big'])


@pytest.mark.parametrize(
    'options', [{}, {'oversampling': 3}, {'oversampling': 3, 'kind': 'optical'}]
)
def test_noise_is_followed_onto_the_new_pixels(options):
    star = gaussian(123, 9)
    noisy = star + np.random.default_rng(1).normal(0, 0.002 * star.max(), star.shape)
    (stamp,), _ = prepare_stamps([PSF(noisy, **options)], ['a'])
    true = np.linalg.norm(stamp.array - PSF(star, **options).on_grid())
    assert stamp.noise == pytest.approx(true, rel=0.15)
    (stamp,), _ = prepare_stamps([PSF(noisy, noise=0.01, **options)], ['a'])
    assert stamp.noise == pytest.approx(0.01)


@pytest.mark.parametrize(('degrees', 'parity'), [(10, -1), (47, -1), (190, -1), (-70, 1)])
def test_a_tail_keeps_its_direction_on_the_sky(tmp_path, degrees, parity):
    psf_cards, header = sky_cards(0.1, 10), fits.Header(sky_cards(0.13, degrees, parity))
    psf = psf_for_image(read_psf(write(tmp_path / 'psf.fits', lopsided(), **psf_cards)), header)
    tail = WCS(psf_cards).pixel_to_world(0.6, 0.2)
    star = WCS(psf_cards).pixel_to_world(0, 0)
    expected = np.subtract(*(WCS(header).world_to_pixel(place) for place in (tail, star)))
    assert_allclose(centroid(psf.on_grid()), expected, atol=0.002)
    assert u.isclose(psf.pixel_scale, 0.13 * u.arcsec)
    assert any('rotated' in note for note in psf.notes) == (degrees != 10)
    assert any('mirrored' in note for note in psf.notes) == (parity == 1)


def test_a_matrix_that_only_states_a_scale_rotates_nothing(tmp_path):
    path = write(tmp_path / 'psf.fits', lopsided(), CD1_1=0.1 / 3600, CD2_2=0.1 / 3600)
    psf = psf_for_image(read_psf(path), fits.Header(sky_cards(0.1, 40)))
    assert_allclose(psf.data, lopsided())


def test_an_image_without_a_scale_gets_the_detectors_and_a_note():
    psf = psf_for_image(PSF(gaussian(61, 6), pixel_scale=0.1, oversampling=3), fits.Header())
    assert width(psf.data) == pytest.approx(2, rel=1e-3)
    assert '0.3 arcsec is taken' in psf.notes[-1]


def test_cut_wings_are_not_hidden_by_rotation(tmp_path):
    psf = read_psf(write(tmp_path / 'cut.fits', gaussian(13, 3), **sky_cards(0.1)))
    rotated = psf_for_image(psf, fits.Header(sky_cards(0.1, 45)))
    with pytest.warns(PSFWarning, match='cuts off'):
        prepare_stamps([rotated], ['cut'])


def test_noise_is_followed_onto_pixels_coarser_than_the_detectors():
    star, options = gaussian(183, 14), {'pixel_scale': 1, 'oversampling': 3}
    noisy = star + np.random.default_rng(1).normal(0, 0.002 * star.max(), star.shape)
    (stamp,), _ = prepare_stamps([PSF(noisy, **options)], ['a'], 9)
    true = np.linalg.norm(stamp.array - PSF(star, **options).on_grid(9))
    assert stamp.noise == pytest.approx(true, rel=0.15)
