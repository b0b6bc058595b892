import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.signal import fftconvolve

from dkomatch.io.containers import as_image
from dkomatch.sources.background import without_padding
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
    notes,
    observe,
    pair,
    points,
    run,
    with_cards,
)

PADDING = (X < 2) | (Y > 0.8 * X + 20)


@pytest.mark.parametrize('sky', ['high', 'subtracted', 'subtracted integers', 'three counts'])
def test_padding_is_told_from_zeros_of_the_sky(sky):
    data = {
        'high': observe(light(0), 0),
        'subtracted': observe(light(0), 0) - 200.3,
        'subtracted integers': observe(light(0), 0) - 200,
        'three counts': observe(np.full(SHAPE, 3), 0),
    }[sky]
    bad = without_padding(as_image(np.where(PADDING, 0, data), 'image')).load().bad
    assert bad[PADDING].all()
    assert bad[~PADDING].mean() < 1e-3


def test_the_zeros_of_a_model_are_data():
    model = np.exp(-0.2 * np.hypot(X - 100, Y - 90) ** 2).round(6)
    assert not without_padding(as_image(model, 'image')).load().bad.any()


def test_padding_over_most_of_the_frame_stays_out_of_the_sky_and_the_score():
    first, second = pair()
    second[:, 75:] = 0
    result = run(first, second, gain=1, score=True)
    assert_array_equal(result.mask, X >= 75)
    assert_array_equal(np.isnan(result.score), result.mask)
    assert result.sky == pytest.approx(SKIES[0] - SCALE * SKIES[1], abs=2)
    assert np.nanmax(np.abs(result.score)) < 4.5


@pytest.mark.parametrize('source', ['keyword', 'integer type', 'plateau', 'option'])
def test_saturated_pixels_are_masked_and_leave_no_false_source(source):
    first, second = pair(points(STARS, FLUXES * np.where(np.arange(48) % 16, 1, 60)))
    second = second.clip(max=65535)
    given, options = {
        'keyword': (with_cards(second, SATURATE=65535), {}),
        'integer type': (second.astype('u2'), {}),
        'plateau': (second, {}),
        'option': (second, {'saturation': [np.inf, 65535]}),
    }[source]
    result = run(first, given, gain=1, score=True, **options)
    assert_array_equal(result.mask, second == 65535)
    assert result.scale == pytest.approx(SCALE, rel=0.004)
    assert np.nanmax(np.abs([chi(result), result.score])) < 5.5
    assert ('saturates at 65535' in notes(result)) == (source == 'plateau')


def test_one_bad_pixel_does_not_hide_a_transient():
    first, second = observe(light(0, points() + points([(40, 40)], 5000)), 0), pair()[1]
    clean = run(first, second, gain=1, score=True).score[40, 40]
    first[40, 41] = np.nan
    assert run(first, second, gain=1, score=True).score[40, 40] > 0.8 * clean


@pytest.mark.parametrize('whiten', [False, True])
def test_masked_cores_and_stars_on_the_edge_leave_no_false_source(whiten):
    sky = np.pad(points(), 20)
    sky[[21, 17, 110, 212, 60], [60, 150, 20, 200, 279]] = 2e5
    images = [
        observe(fftconvolve(sky, PSFS[n], 'same')[20:-20, 20:-20] / SCALE**n + SKIES[n], n)
        for n in (0, 1)
    ]
    for half, (x, y) in enumerate(STARS[np.argsort(-FLUXES)[:3]]):
        images[1][y - half : y + half + 1, x - half : x + half + 1] = np.nan
    result = run(*images, gain=1, whiten=whiten, score=True)
    assert np.nanmax(np.abs([chi(result), result.score])) < 5.5
    # Few pixels have much more than the sky's error.
    assert np.mean(result.flux_error > 3 * np.nanmedian(result.flux_error)) < 0.08
