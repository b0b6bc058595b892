import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose

from dkomatch import ImageWarning, subtract
from dkomatch.convolution.kernels import as_grid
from dkomatch.datasets import make_moffat_psf, make_supernova_pair
from dkomatch.image.box import Box
from dkomatch.io.containers import as_image
from dkomatch.subtraction.flux_scale import FluxScale, best_scale, measure_sources
from dkomatch.subtraction.noise_model import NoiseModel
from dkomatch.subtraction.surfaces import Surface, fit_surfaces
from tests.subtraction.scenes import (
    FLUXES,
    PSFS,
    SCALE,
    SHAPE,
    SKIES,
    STARS,
    X,
    Y,
    chi,
    light,
    matcher,
    notes,
    observe,
    pair,
    pixels,
    points,
    run,
    true_variance,
)

SKY = SKIES[0] - SCALE * SKIES[1]
GLOW = 300 * np.exp(-np.hypot(X - 128, Y - 96) / 50)


def with_extra(extra, **options):
    return run(observe(light(0) + extra, 0), pair()[1], gain=1, **options)


def test_a_surface_is_recovered_among_outliers():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, [[400], [100]], (2, 300))
    values = 3 + x / 100 - (y / 50) ** 2 + rng.normal(0, 0.05, 300) + 5 * (rng.random(300) < 0.15)
    fits = fit_surfaces(np.c_[x, y], values, np.full(300, 0.03))
    assert [fit.is_needed for fit in fits] == [True, True, True, False]
    assert fits[2].scatter == pytest.approx(0.04, rel=0.5)
    assert fits[2].surface.at(300, 25) == pytest.approx(5.75, abs=0.02)
    assert fits[2].surface.on(Box.around(300, 25, 1))[1, 2] == pytest.approx(5.76, abs=0.02)


def test_a_smooth_function_becomes_a_surface():
    surface = Surface.through(lambda x, y: (x / 100) ** 4 - x * y / 1e4, SHAPE)
    assert_allclose(surface.on(Box.of(SHAPE)), (X / 100) ** 4 - X * Y / 1e4, atol=1e-9)


def test_by_default_a_galaxy_that_both_images_show_sharpens_the_scale():
    result = subtract(*make_supernova_pair(), gain=1, method='convex')
    assert 'from the fit of the PSFs' in notes(result)
    assert abs(result.scale - 0.25) < 3 * result.scale_error < 0.003


def test_the_errors_of_the_flux_ratios_hold_the_photons_of_the_stars():
    images = [as_image(one, 'image') for one in pair(points(STARS, 1e5))]
    noise = [NoiseModel(sky, inverse_gain=1) for sky in SKIES]
    kernels, psf = list(map(as_grid, matcher().kernel_arrays_)), matcher().matched_psf_
    ratios, errors = measure_sources(images, noise, kernels, psf, STARS, STARS[:0]).log_ratios()
    assert np.sqrt(np.mean((ratios - np.log(SCALE)) ** 2 / errors**2)) == pytest.approx(1, abs=0.25)


def test_the_fitted_scale_is_taken_unless_the_stars_contradict_it():
    stars = FluxScale(2.0, 'stars', 0.01)
    best = best_scale(stars, FluxScale(2.02, 'fit', 0.003), psf_error=0.004 / 2.02)
    assert (best.origin, best.error) == ('fit', pytest.approx(0.005))
    assert best_scale(stars, FluxScale(2.2, 'fit', 0.003), psf_error=0).origin == 'stars'
    assert best_scale(stars, FluxScale(2.0, 'fit', 0.02), psf_error=0).origin == 'stars'


def test_an_even_scale_and_sky_are_single_numbers_with_a_true_error():
    result = run(*pair(), gain=1)
    assert abs(result.scale - SCALE) < 3 * result.scale_error < 0.006 * SCALE
    assert result.sky == pytest.approx(SKY, abs=1)
    assert 'varies' not in notes(result)


def test_clouds_are_followed_in_the_difference_and_its_variance():
    cloud = 1 + 0.6 * (X / SHAPE[1] - 0.5)
    truth = [light(0), light(1, points() / cloud) + 9 * SKIES[1]]
    result = run(observe(truth[0], 0), observe(truth[1], 1), gain=1, score=True)
    x, y = STARS.T
    assert result.scale == pytest.approx(SCALE, rel=0.005)
    assert np.abs(result.score[y, x]).max() < 4
    assert abs(np.median(pixels(result)[:, :20])) < 1
    ratio = (result.variance / true_variance(truth, SCALE * cloud))[20:-20, 20:-20]
    assert_allclose([ratio[:, :30].mean(), ratio[:, -30:].mean()], 1, atol=0.02)


def test_a_transient_on_a_bright_host_keeps_its_flux():
    host = points() + 4000 * np.exp(-np.hypot(X - 120, 1.4 * (Y - 90)) / 20)
    first = observe(light(0, host + points([(131, 98)], 3e4)), 0)
    result = run(first, pair(host)[1], gain=1, score=True)
    assert result.flux[98, 131] == pytest.approx(3e4, abs=3 * float(result.flux_error[98, 131]))
    assert pixels(result)[np.hypot(X - 131, Y - 98) < 10].sum() == pytest.approx(3e4, rel=0.08)


@pytest.mark.filterwarnings('ignore::dkomatch.MatchWarning')
def test_the_error_of_the_scale_includes_that_of_the_psfs():
    haloed = 0.96 * PSFS[0] + 0.04 * make_moffat_psf(4, size=31)
    result = subtract(*pair(), psfs=[haloed, PSFS[1]], method='convex', gain=1)
    assert 0.005 < abs(result.scale / SCALE - 1) < 3 * result.scale_error / SCALE


def test_galaxies_of_another_color_do_not_outvote_the_stars():
    colors = np.exp(np.random.default_rng(0).normal(0, 0.06, 16))
    blobs = sum(
        300 * np.exp(-np.hypot(X - x, Y - y) / 2.5) for x, y in STARS[np.arange(48) % 3 > 0]
    )
    first = light(0, points(STARS[::3], 1e5 * colors / np.exp(np.log(colors).mean())) + 12 * blobs)
    second = light(1, points(STARS[::3], 1e5) + 10 * blobs)
    result = run(observe(first, 0), observe(second, 1), gain=1)
    assert result.scale == pytest.approx(SCALE, rel=0.015)


@pytest.mark.parametrize('scale', [SCALE, SCALE / 1000])
def test_a_given_scale_may_leave_out_the_ratio_of_the_units(scale):
    first, second = pair()
    result = run(first * u.Jy, 1000 * second * u.mJy, scale=scale)
    assert result.scale == pytest.approx(SCALE / 1000)
    assert result.residual < 0.05


@pytest.mark.parametrize('gradient', [X / 5, -Y / 4])
def test_a_gradient_is_removed_and_named(gradient):
    result = with_extra(gradient - gradient.min())
    assert result.sky == pytest.approx(SKY + np.ptp(gradient) / 2, abs=1)
    assert chi(result).std() == pytest.approx(1, abs=0.03)
    assert 'a plane that varies' in notes(result)


def test_the_user_chooses_the_model_of_the_sky():
    bowl = 60 * ((X - 128) / 128) ** 2 + Y / 5
    spread = {sky: chi(with_extra(bowl, sky=sky)).std() for sky in ('level', 'plane', 'surface')}
    assert spread['level'] > 1.1 * spread['plane'] > 1.5 * spread['surface']
    assert spread['surface'] == pytest.approx(1, abs=0.03)
    with pytest.warns(ImageWarning, match='is curved.*emission.*--sky'):
        assert chi(with_extra(bowl)).std() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize('extra', [GLOW, 40.0 * (X > 100)], ids=['emission', 'amplifiers'])
def test_what_fills_the_frame_is_left_in_and_named(extra):
    with pytest.warns(ImageWarning, match='wide emission or a step.*--sky'):
        result = with_extra(extra)
    assert 'surface' not in notes(result)


def test_a_given_sky_keeps_all_emission():
    result = with_extra(GLOW, sky=SKY, scale=SCALE)
    assert pixels(result).sum() == pytest.approx(GLOW.sum(), rel=0.01)


def test_the_sky_of_sparse_counts_is_their_mean():
    first, second = (
        observe((light(n, points(STARS, FLUXES / 50)) - SKIES[n]).clip(0) + sky, n)
        for n, sky in enumerate([0.05, 0.04])
    )
    result = run(first, second, scale=SCALE)
    assert result.sky == pytest.approx(0.04, abs=0.005)
    assert not result.mask.any()
