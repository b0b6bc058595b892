"""What surrounds the stars enters an ePSF only where they agree on it."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage, special

from dkomatch.core.errors import PSFWarning
from dkomatch.core.stamps import offsets
from dkomatch.io.containers import as_image
from dkomatch.psf.epsf import build_epsf
from dkomatch.psf.epsf.moffat import Moffat, fit_moffat
from dkomatch.psf.epsf.sample import collect_stars
from dkomatch.sources.detection import detect
from tests.psf.epsf import scenes
from tests.psf.epsf.scenes import SEEING, error, expose, lattice, light, moffat, observe, stamp_of

STARS, SHAPE = lattice(4, 3, step=50, fluxes=(1e5, 4e5))
few_stars = pytest.mark.filterwarnings('ignore:The ePSF of image rests on')


def flux_beyond(stamp, radius):
    return stamp[np.hypot(*offsets(stamp.shape)) > radius].sum()


def with_halo(x, y):
    return SEEING(x, y) + 0.01 * moffat(8, beta=50)(x, y)


def test_the_fit_recovers_a_moffat_profile_on_a_pedestal():
    points = np.mgrid[-12:13, -12:13].reshape(2, -1).astype(float)
    truth = Moffat(0.05, 0.3, -0.2, 0.6, 0.1, 0.8, 0.3)
    start = Moffat.like_gaussian(2 * np.eye(2))
    profile, _, sky = fit_moffat(start, points, truth(*points) + 0.002, np.zeros(625), False)
    np.testing.assert_allclose(profile, truth, atol=1e-5)
    np.testing.assert_allclose(sky, 0.002, atol=1e-7)


def test_the_derivatives_are_those_of_the_profile():
    profile, points = Moffat(2, 0.3, -0.2, 0.6, 0.1, 0.8, 0.4), np.array([[1, -3.0], [2, 0.5]])
    moved = [Moffat(*(profile + step))(*points) for step in 1e-7 * np.eye(7)]
    np.testing.assert_allclose(
        profile.derivatives(*points), (moved - profile(*points)) / 1e-7, 1e-4
    )


def test_unresolved_stars_make_no_floor():
    rng, profile = np.random.default_rng(0), moffat(0.7, beta=50)
    faint = rng.poisson(0.4, SHAPE) * (40 + 40 * rng.pareto(1.3, SHAPE)).clip(max=1e4)
    faint = ndimage.convolve(faint, stamp_of(profile, (7, 7)))
    epsf = build_epsf(expose(light(STARS * (1, 1, 0.3), SHAPE, profile) + faint))
    assert abs(flux_beyond(epsf.data, 3.5)) < 0.005
    assert error(epsf, profile) < 0.015


def test_dark_patches_near_the_stars_stay_out():
    image = observe(STARS, SHAPE)
    for x, y in STARS[np.argsort(-STARS[:, 2])[:4], :2].round().astype(int):
        image[y - 1 : y + 2, x + 8 : x + 11] = -2000
    assert error(build_epsf(image)) < 0.008


def test_a_ghost_is_kept_if_all_stars_have_it_and_not_if_the_brightest_alone_does():
    def haunted(x, y):
        return SEEING(x, y) + 0.004 * moffat(2)(x - 11, y + 9)

    def ghost(psf):
        half = len(psf) // 2
        return psf[half - 12 : half - 5, half + 8 : half + 15].sum()

    epsf = build_epsf(observe(STARS, SHAPE), size=35)
    plain, expected = ghost(epsf.data), ghost(stamp_of(haunted, (35, 35)))
    epsf = build_epsf(observe(STARS * (1, 1, 5), SHAPE, haunted), size=35)
    assert ghost(epsf.data) == pytest.approx(expected, rel=0.2)
    stars = STARS * (1, 1, 0.1)
    stars[0, 2] = 1e6
    epsf = build_epsf(observe(stars, SHAPE, [haunted] + [SEEING] * 11), size=35)
    assert ghost(epsf.data) < plain + 0.2 * expected


def test_a_halo_widens_the_stamp_or_is_reported():
    image = observe(*lattice(3, 2, step=80, fluxes=(3e5, 9e5)), with_halo)
    epsf = build_epsf(image)
    truth = stamp_of(with_halo, (61, 61))
    assert flux_beyond(epsf.data, 8) == pytest.approx(flux_beyond(truth, 8), abs=0.01)
    with pytest.warns(PSFWarning, match='halo that is wider than the stamp of 25 px.*--stamp-size'):
        build_epsf(image, size=25)


@few_stars
def test_one_star_on_a_disk():
    y, x = np.indices((160, 160))
    disk = 1e4 * np.exp(-np.hypot(x - 60, 1.3 * (y - 60)) / 25)
    assert error(build_epsf(observe([(95.3, 85.6, 5e5)], disk.shape, sky=100 + disk))) < 0.01


@few_stars
@pytest.mark.parametrize('distance', [9, 14])
def test_the_companion_of_a_lone_star_leaves_no_ghost(distance):
    stars = [(40.2, 40.4, 3e5), (40 + 0.6 * distance, 40 - 0.8 * distance, 1e5)]
    epsf = build_epsf(observe(stars, (81, 81)), stars=[(40, 40)])
    np.testing.assert_allclose(epsf.data, epsf.data[::-1, ::-1], atol=0.005 * epsf.data.max())
    assert error(epsf) < 0.015


@few_stars
@pytest.mark.parametrize('profile', [scenes.trail(14), scenes.ring(5)], ids=['trail', 'ring'])
def test_a_lone_star_that_is_no_moffat_profile_keeps_its_shape(profile):
    assert error(build_epsf(observe([(50.3, 49.6, 2e6)], (101, 101), profile)), profile) < 0.04


def adaptive_optics(x, y):
    return moffat(0.93, beta=8)(x, y) + 0.2 * moffat(2.5, beta=3)(x, y)


def airy(x, y):
    radius = 1.2 * np.hypot(x, y) + 1e-9
    return (special.j1(radius) / radius) ** 2


def spiked(x, y):
    spikes = (np.exp(-x * x / 2) + np.exp(-y * y / 2)) / (1 + (x * x + y * y) / 25)
    return moffat(1.1)(x, y) + 0.02 * spikes


def comatic(x, y):
    return moffat(1.3)(x, y) + 0.15 * moffat(2.1)(x - 3, y - 1)


@few_stars
@pytest.mark.parametrize('count', [1, 2])
@pytest.mark.parametrize('profile', [adaptive_optics, airy, spiked, comatic])
def test_one_or_two_stars_keep_what_is_their_own(profile, count):
    epsf = build_epsf(observe(*lattice(count, 1, step=60, fluxes=(1e6, 2e6)), profile))
    limit = 0.04 if profile is airy else 0.025  # its outer rings pass for sky
    assert error(epsf, profile, scenes.center_of(epsf, profile)) < limit


@few_stars
def test_a_halo_is_kept_and_a_companion_on_it_is_not():
    stars = [(50.2, 50.4, 2e6), (59, 56, 3e5)]
    epsf = build_epsf(observe(stars, (101, 101), adaptive_optics), stars=[(50, 50)])
    np.testing.assert_allclose(epsf.data, np.flip(epsf.data), atol=0.005 * epsf.data.max())
    assert error(epsf, adaptive_optics) < 0.04


@few_stars
def test_close_stars_with_a_core_and_a_halo_have_the_right_encircled_energy():
    stars = [(x, y, 2e7) for x in (21.2, 58.9) for y in (20.6, 59.3)]
    psf = build_epsf(observe(stars, (80, 80), adaptive_optics)).data
    truth = stamp_of(adaptive_optics, psf.shape)
    assert flux_beyond(psf, 3) == pytest.approx(flux_beyond(truth, 3), abs=0.005)


@few_stars
@pytest.mark.parametrize('stars', [None, [(70, 70)]])
def test_a_lone_defocused_star_is_no_nebula(stars):
    profile = scenes.ring(12)
    epsf = build_epsf(observe([(70.3, 69.6, 2e6)], (141, 141), profile), stars=stars)
    assert error(epsf, profile) < 0.03


@few_stars
@pytest.mark.parametrize('count', [1, 2])
def test_a_hot_pixel_on_one_or_two_stars_is_not_coma(count):
    stars, shape = lattice(count, 1, step=60, fluxes=(1e5, 2e5))
    image, (x, y, _) = observe(stars, shape, moffat(2.5)), stars[0].round().astype(int)
    image[y + 2, x + 3] += 8000
    assert error(build_epsf(image), moffat(2.5)) < 0.03


def test_what_the_other_stars_cannot_see_is_no_ghost(real_data):
    """The brightest has a neighbor at an offset that lies beyond the edge for two others."""
    stars = [(114, 227), (238, 118), (162, 143), (188, 108), (243, 217), (225, 85)]
    psf = build_epsf(fits.getdata(real_data / 'images' / 'sn2010h_wise_W1.fits'), stars=stars).data
    assert psf[:, -1].max() < 1e-3 * psf.max()


@pytest.mark.parametrize('size', [None, 141])
def test_the_outskirts_of_a_real_galaxy_are_neither_halo_nor_ghost(real_data, size):
    cube = fits.getdata(real_data / 'images' / 'decals_cube_a.fits')
    images = [as_image(plane, 'plane') for plane in cube]
    sample = collect_stars(images, detect(images), size=size)
    assert [doubt.kind for doubt in sample.doubts()] == ['stars']
    for psf in sample.psfs():
        assert psf.data[np.hypot(*offsets(psf.data.shape)) > 40].max() < 3e-3 * psf.data.max()


def test_the_smooth_model_has_less_noise_and_the_doubts_are_data():
    images = [as_image(observe(*lattice(2, 2, fluxes=(2e4, 4e4))), 'image')]
    sample = collect_stars(images, detect(images))
    (raw,), (smooth,) = sample.psfs(), sample.psfs(smooth=True)
    assert error(smooth) < error(raw)
    assert smooth.noise < 0.6 * raw.noise
    assert [doubt.kind for doubt in sample.doubts()] == ['stars']
