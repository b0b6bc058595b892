from dataclasses import replace

import numpy as np
import pytest

from dkomatch.core.quality import curve_of_growth
from dkomatch.core.stamps import gaussian
from dkomatch.io.containers import as_image
from dkomatch.sources.check import StarCheck, check_stars, complaint, worst_check

SIDE, SIGMA = 200, 1.6
PSF = gaussian(SIGMA**2 * np.eye(2), (31, 31))
STARS = 20 + 32 * np.indices((6, 6)).reshape(2, -1).T + np.random.default_rng(0).random((36, 2))


def observe(sigma=SIGMA, *, fluxes=1e5, stars=STARS, shift=(0, 0), sky=100.0, seed=0):
    y, x = np.ogrid[:SIDE, :SIDE]
    light = np.zeros((SIDE, SIDE)) + sky
    each = np.broadcast_arrays(*(stars + shift).T, sigma, fluxes)
    for x0, y0, width, flux in zip(*each, strict=True):
        profile = np.exp(-((x - x0) ** 2) / 2 / width**2) * np.exp(-((y - y0) ** 2) / 2 / width**2)
        light += flux * profile / (2 * np.pi * width**2)
    return as_image(np.random.default_rng(seed).poisson(light).astype(float), f'image{seed}')


def check(*images, stars=STARS):
    return check_stars(images, [stars] * len(images), PSF, 0.005)


@pytest.mark.parametrize('flux', [1e4, 1e5, 1e7])
def test_equal_psfs_pass_whatever_the_noise_the_colors_and_the_sky(flux):
    colors = np.exp(np.random.default_rng(1).normal(0, 0.5, len(STARS)))
    sloped = 500.0 + 3 * np.arange(SIDE)
    result = check(observe(fluxes=flux), observe(fluxes=flux * colors, sky=sloped, seed=1))
    assert result.passed
    assert result.systematic < 0.25 * result.residual


def test_the_noise_is_that_of_the_photons():
    result = check(observe(sky=0), observe(sky=0, seed=1))
    assert result.noise == pytest.approx(np.sqrt(2 * 4 * np.pi * SIGMA**2 / 1e5), rel=0.1)


def test_a_wider_psf_is_measured():
    wider = gaussian((1.06 * SIGMA) ** 2 * np.eye(2), PSF.shape)
    result = check(observe(), observe(1.06 * SIGMA, seed=1))
    assert result.passed is False
    # To first order, a change of width by a fraction leaves that fraction of a Gaussian.
    assert result.systematic == pytest.approx(np.log(1.06), rel=0.1)
    gap = np.abs(curve_of_growth(PSF - wider)).max()
    assert result.delta_ee == pytest.approx(gap, rel=0.1)
    assert 'image0 and image1' in complaint(result)


def test_an_offset_is_measured():
    result = check(observe(), observe(shift=(0, 0.2), seed=1))
    assert result.passed is False
    assert result.systematic == pytest.approx(0.2 / np.sqrt(2) / SIGMA, rel=0.1)


def test_errors_of_opposite_sign_across_the_field_do_not_cancel():
    widths = SIGMA * (1 + 0.2 * (STARS[:, 0] / SIDE - 0.5))
    assert check(observe(), observe(widths, seed=1)).passed is False


def test_neighbors_in_one_band_are_not_an_error():
    neighbors = STARS + np.random.default_rng(2).uniform(-8, 8, STARS.shape)
    fluxes = np.repeat([1e5, 3e3], len(STARS))
    crowded = observe(stars=np.r_[STARS, neighbors], fluxes=fluxes, seed=1)
    assert check(observe(), crowded).passed


def test_the_worst_of_three_images_counts():
    result = check(observe(), observe(seed=1), observe(1.2 * SIGMA, seed=2))
    assert (result.passed, result.compared) == (False, 'image0 and image2')


@pytest.mark.parametrize(('factor', 'passed'), [(1, True), (1.1, False)])
def test_images_that_share_no_star_are_compared_with_the_psf(factor, passed):
    halves = [STARS[::2], STARS[1::2]]
    images = [observe(stars=halves[0]), observe(factor * SIGMA, stars=halves[1], seed=1)]
    result = check_stars(images, halves, PSF, 0.005)
    assert result.passed is passed
    assert 'the common PSF' in result.compared


@pytest.mark.parametrize(('factor', 'passed'), [(1, None), (1.5, False)])
def test_one_star_tells_only_of_a_gross_error(factor, passed):
    result = check(observe(), observe(factor * SIGMA, seed=1), stars=STARS[:1])
    assert (result.passed, result.n_stars) == (passed, 1)


def test_without_stars_the_result_is_unchecked():
    blank = [observe(fluxes=0, seed=seed) for seed in (0, 1)]
    for result in (check(*blank), check(*blank, stars=np.empty((0, 2)))):
        assert (result.passed, result.n_stars) == (None, 0)
        assert 'unchecked' in str(result)


def test_stars_with_bad_cores_or_beyond_the_edge_are_left_out():
    image = observe()
    x, y = STARS[0].round().astype(int)
    image.arrays.data[y, x] = image.arrays.data[y + 32, x + 6] = np.nan
    result = check(image, observe(seed=1), stars=np.r_[STARS, [(-50, 3), (0, 0)]])
    assert (result.passed, result.n_stars) == (True, len(STARS) - 1)


def test_a_failed_check_is_the_worst():
    passed = StarCheck(True, 50, systematic=0.03)
    failed = replace(passed, passed=False, systematic=0.02)
    assert worst_check([StarCheck(), passed, failed]) is failed
    assert worst_check([StarCheck(), passed]) is passed


def test_one_image_without_stars_leaves_the_match_unchecked():
    images = [observe(), observe(seed=1), observe(fluxes=0, seed=2)]
    assert check_stars(images, [STARS, STARS, STARS[:0]], PSF, 0.005).passed is None


def test_what_is_aliased_in_undersampled_stars_is_allowed():
    sharp = gaussian(0.7**2 * np.eye(2), PSF.shape)
    images = [observe(0.7, fluxes=1e7, shift=(dx, 0)) for dx in (0, 0.04, 0.3)]
    assert check_stars(images[:2], [STARS] * 2, sharp, 0.005).passed
    assert check_stars(images[::2], [STARS] * 2, sharp, 0.005).passed is False


def test_stars_that_cannot_rule_out_a_gross_error_do_not_pass_a_match():
    result = check(observe(fluxes=900), observe(fluxes=900, seed=1), stars=STARS[:4])
    assert result.passed is None
    assert 'too noisy' in str(result)
