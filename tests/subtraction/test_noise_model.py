import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

from dkomatch import ImageWarning
from dkomatch.io.containers import as_image
from dkomatch.subtraction.noise_model import measure_noise
from dkomatch.subtraction.statistics import sample_boxes
from tests.subtraction.scenes import (
    PSFS,
    SHAPE,
    SKIES,
    X,
    Y,
    chi,
    light,
    notes,
    observe,
    pair,
    points,
    run,
    true_variance,
    with_cards,
    with_variance,
)

INNER = np.s_[20:-20, 20:-20]
TRUTH = [light(0), light(1)]
ON_STARS = TRUTH[0][INNER] > 5 * SKIES[0]


def variance_ratio(result, truth=TRUTH):
    """Return the stated variance over the true one, on the sky and on the stars."""
    ratio = (result.variance / true_variance(truth))[INNER]
    return np.mean(ratio[~ON_STARS]), np.mean(ratio[ON_STARS])


@pytest.mark.parametrize(
    'scene', ['stars', 'gradient', 'hole', 'stripes', 'whole counts', 'sparse counts']
)
def test_the_noise_of_the_sky_is_found(scene):
    white = np.random.default_rng(0).normal(50, 3, SHAPE)
    data, variance = {
        'stars': (white + light(0), 9),
        'gradient': (white + 2 * X, 9),
        'hole': (np.where(X > 100, np.nan, white), 9),
        'stripes': (np.where(X % 4, white, np.nan), 9),
        'whole counts': (observe(np.ones(SHAPE), 0), 1),
        'sparse counts': (observe(np.full(SHAPE, 0.03), 0), 0.03),
    }[scene]
    image = as_image(data, 'image')
    model = measure_noise(image, PSFS[0], sample_boxes([image]))
    assert np.ndim(model.sky) == 0
    assert model.typical == pytest.approx(variance, rel=0.06)


def test_the_variance_holds_the_photons_of_each_image_by_its_own_gain():
    first, second = pair()
    result = run(with_cards(first, GAIN=1.0), with_cards(second / 5, GAIN=5.0))
    assert_allclose(variance_ratio(result), 1, atol=0.03)
    assert 'gain' not in notes(result)


def test_a_shallow_reference_is_weighted_by_the_square_of_the_scale():
    truth = [TRUTH[0], TRUTH[1] / 16]
    result = run(observe(truth[0], 0), observe(truth[1], 1), gain=1, score=True)
    assert np.mean((result.variance / true_variance(truth, 4))[INNER]) == pytest.approx(1, abs=0.03)
    new, old = (abs(np.fft.fft2(psf, (64, 64))) ** 2 for psf in PSFS)
    bound = np.mean(new * old / (SKIES[0] * old + SKIES[1] * new)) ** -0.5
    assert np.quantile(result.flux_error, 0.2) == pytest.approx(bound, rel=0.02)
    white = chi(run(observe(truth[0], 0), observe(truth[1], 1), gain=1, whiten=True))
    assert abs(np.mean(white[1:] * white[:-1])) < 0.02


def test_a_gain_that_is_not_stated_is_measured():
    result = run(*pair())
    assert_allclose(variance_ratio(result), 1, atol=0.15)
    assert 'sources of image1 show a gain of' in notes(result)


@pytest.mark.parametrize('gain', [180.0, 0.2])
def test_a_gain_that_the_data_contradict_is_not_believed(gain):
    first, second = pair()
    with pytest.warns(ImageWarning, match=f'gain of image1 is stated as {gain:g}.*--gain'):
        result = run(first, second, gain=[gain, 1])
    assert_allclose(variance_ratio(result), 1, atol=0.15)


def test_a_true_map_is_kept_and_one_of_the_sky_alone_gets_the_photons():
    first, second = pair()
    true = run(*map(with_variance, (first, second), TRUTH), gain=1, scale=0.25)
    assert_allclose(true.variance[INNER], true_variance(TRUTH)[INNER], rtol=0.005)
    flat = [np.full(SHAPE, float(sky)) for sky in SKIES]
    result = run(*map(with_variance, (first, second), flat), gain=1)
    assert_allclose(variance_ratio(result), 1, atol=0.05)


def test_a_map_that_the_data_contradict_is_rescaled():
    with pytest.warns(ImageWarning, match=r'noise map of image2 does not fit.* 2[45](\.\d)? times'):
        result = run(*map(with_variance, pair(), [TRUTH[0], TRUTH[1] / 25]))
    assert_allclose(variance_ratio(result), 1, atol=0.04)


@pytest.mark.parametrize('shallow', [0, 1])
def test_uneven_depth_is_followed_in_the_image_that_has_it(shallow):
    images = pair()
    extra = np.sqrt(8 * SKIES[shallow]) * (X >= 150)
    images[shallow] += extra * np.random.default_rng(5).normal(size=SHAPE)
    result = run(*images, gain=1, score=True)
    for side in (np.s_[10:-10, 10:110], np.s_[10:-10, 185:-10]):
        assert chi(result)[side].std() == pytest.approx(1, abs=0.05)
        assert result.score[side].std() == pytest.approx(1, abs=0.13)
    assert f'depth of image{shallow + 1} is uneven' in notes(result)
    assert f'depth of image{2 - shallow}' not in notes(result)


@pytest.mark.parametrize('scene', ['crowded', 'galaxy', 'nebula in one image'])
def test_structure_is_not_taken_for_correlated_noise(scene):
    rng = np.random.default_rng(2)
    clumps = np.exp(1.5 * gaussian_filter(rng.normal(size=SHAPE), 1))
    disk = np.exp(-np.hypot(X - 120, Y - 90) / 40) * clumps
    static = {
        'crowded': 300 * rng.pareto(1.2, SHAPE).clip(0, 500) * (rng.random(SHAPE) < 0.1),
        'galaxy': 2000 * disk,
    }
    first, second = pair(points() + static.get(scene, 0))
    if scene == 'nebula in one image':
        first = observe(light(0, points() + 150 * disk), 0)
    result = run(first, second, gain=1, whiten=True, sky='level')
    assert 'correlated by' not in notes(result)
    assert np.diff(chi(result)[INNER]).std() == pytest.approx(np.sqrt(2), rel=0.03)


def test_the_correlation_of_one_image_is_found_among_its_stars():
    smooth = gaussian_filter(np.random.default_rng(3).normal(0, 60, SHAPE), (0.6, 0.45))
    result = run(observe(light(0), 0), light(1) + smooth, gain=[1, None])
    assert 'in image2 is correlated by 0.4' in notes(result)
    assert 'in image1 is correlated' not in notes(result)
    assert chi(result).std() == pytest.approx(1, abs=0.03)


def test_a_map_of_zeros_is_no_measure_of_noisy_data():
    first, second = pair()
    with pytest.warns(ImageWarning, match='noise map of image1 does not fit'):
        result = run(with_variance(first, 0 * first), second, gain=1)
    assert_allclose(variance_ratio(result), 1, atol=0.05)


def test_models_without_noise_keep_their_maps():
    result = run(*map(with_variance, TRUTH, TRUTH))
    assert_allclose(variance_ratio(result), 1, atol=0.01)
    with pytest.raises(ValueError, match='Neither image has any noise'):
        run(*TRUTH, whiten=True)


def test_fluxes_in_cgs_units_keep_their_variance():
    first, second = pair()
    tiny = run(first * np.float32(1e-22), second * np.float32(1e-22), gain=1e22, score=True)
    usual = run(first, second, gain=1, score=True)
    assert tiny.difference.dtype == usual.variance.dtype == np.float32
    assert_allclose(tiny.variance * 1e44, usual.variance, rtol=0.01)
    assert_allclose(tiny.score, usual.score, atol=0.05)
