import numpy as np
import pytest

from dkomatch.core.quality import (
    curve_of_growth,
    differ_only_by_noise,
    measure_quality,
    reachable_tolerance,
)
from dkomatch.core.stamps import identity, stack
from dkomatch.datasets import make_gaussian_psf


def gaussians(*sigmas):
    return stack([make_gaussian_psf(sigma, size=61) if sigma else identity() for sigma in sigmas])


def overlap(a, b):
    return 1 / (2 * np.pi * (a**2 + b**2))


def test_unmatched_gaussians_have_the_closed_form_figures():
    quality = measure_quality(gaussians(2, 3), gaussians(0, 0))
    difference2 = overlap(2, 2) + overlap(3, 3) - 2 * overlap(2, 3)
    mean2 = (overlap(2, 2) + overlap(3, 3) + 2 * overlap(2, 3)) / 4
    assert quality.mismatch == pytest.approx(np.sqrt(difference2 / mean2))
    assert quality.rms == pytest.approx(np.sqrt(difference2) / 61)
    radius2 = 2 * np.log(9 / 4) / (1 / 4 - 1 / 9)
    gap = np.exp(-radius2 / 18) - np.exp(-radius2 / 8)
    assert quality.delta_ee == pytest.approx(gap, rel=0.04)
    assert quality.mae == pytest.approx(2 * gap / 61**2, rel=0.01)
    assert (quality.noise_gain, quality.negative_weight) == (1, 0)


def test_the_trivial_answer_matches_and_broadens():
    quality = measure_quality(gaussians(3, 4), gaussians(4, 3))
    assert quality.mismatch < 1e-9
    assert quality.broadening == pytest.approx(5 / 4)
    assert quality.noise_gain == pytest.approx(np.sqrt(overlap(3, 3)))


def test_ringing_is_measured():
    kernel = np.array([[-0.1, 1.3, -0.2]])
    quality = measure_quality(gaussians(0, 0), np.array([kernel, kernel]))
    assert quality.negative_weight == pytest.approx(0.3)
    assert quality.undershoot == pytest.approx(0.2 / 1.3)


def test_the_worst_pair_and_the_target_count():
    worst = measure_quality(gaussians(2, 3), gaussians(0, 0)).rms
    assert measure_quality(gaussians(2, 2.5, 3), gaussians(0, 0, 0)).rms == pytest.approx(worst)
    to_target = measure_quality(gaussians(2), gaussians(0), target=gaussians(3)[0])
    assert to_target.rms == pytest.approx(worst)


def test_the_noise_floor_is_the_mismatch_of_pure_noise():
    noisy = gaussians(3, 3) + np.random.default_rng(0).normal(0, 1e-4, (2, 61, 61))
    quality = measure_quality(noisy, gaussians(0.7, 0.7), noise=[61e-4, 61e-4])
    assert quality.noise_floor == pytest.approx(quality.mismatch, rel=0.05)
    assert 'PSF noise explains' in str(quality)


def test_noise_raises_the_tolerance():
    assert reachable_tolerance(0.01, [0.001, 0.002]) == 0.01
    assert reachable_tolerance(0.01, [0.03, 0.01, 0.04]) == pytest.approx(0.05)


def test_a_curve_of_growth_counts_whole_rings():
    np.testing.assert_array_equal(curve_of_growth(np.ones((3, 3))), [1, 5, 9])


@pytest.mark.parametrize(('sigma', 'fraction_equal'), [(3, 1), (3.06, 0)])
def test_a_change_of_width_below_the_noise_floor_is_told_from_noise(sigma, fraction_equal):
    draws = gaussians(3, sigma) + np.random.default_rng(1).normal(0, 1e-4, (50, 2, 61, 61))
    verdicts = [differ_only_by_noise(*pair, (61e-4, 61e-4)) for pair in draws]
    assert np.mean(verdicts) == pytest.approx(fraction_equal, abs=0.05)
