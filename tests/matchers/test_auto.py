import numpy as np
import pytest

from dkomatch import PSF, AutoMatcher, ConvexMatcher, SpatiallyVaryingMatcher
from dkomatch.core.quality import measure_quality
from dkomatch.core.stamps import is_identity
from dkomatch.datasets import make_gaussian_psf, make_moffat_psf, make_toy_psfs
from dkomatch.matchers.base import fit_problems
from dkomatch.matchers.problem import Problem
from tests.matchers.test_varying import Gradient

CROSSED = make_moffat_psf(1.6, 0.55, -45, size=31), make_moffat_psf(1.7, 0.75, 20, size=31)
SEEING = make_moffat_psf(1.3, size=31), make_moffat_psf(1.8, size=31)


def add_noise(psfs, fraction_of_peak):
    rng = np.random.default_rng(3)
    return [psf + rng.normal(0, fraction_of_peak * psf.max(), psf.shape) for psf in psfs]


def test_clean_psfs_get_free_form_kernels():
    matcher = AutoMatcher().fit(*SEEING)
    assert (matcher.method_, matcher.round_psf_) == ('convex', None)
    assert is_identity(matcher.kernel2_.array)
    assert 'clean' in matcher.reason_
    assert matcher.reason_ in matcher.summary()
    np.testing.assert_array_equal(
        matcher.kernel_arrays_, ConvexMatcher().fit(*SEEING).kernel_arrays_
    )


def test_crossed_trails_are_made_round_at_no_cost():
    matcher, free = AutoMatcher().fit(*CROSSED), ConvexMatcher().fit(*CROSSED)
    assert 'round' in matcher.reason_
    star = matcher.matched_psf_
    assert np.linalg.norm(star - matcher.round_psf_.draw(star.shape)) < 0.003 * np.linalg.norm(star)
    assert 1 <= matcher.quality_.broadening <= free.quality_.broadening
    assert matcher.quality_.mismatch < 0.002


def test_the_round_psf_lies_where_the_stars_are():
    psfs = [np.roll(psf, 2, axis=1) for psf in CROSSED]
    matcher = AutoMatcher().fit(*(PSF(psf, noise=0) for psf in psfs))
    assert matcher.round_psf_ is not None
    np.testing.assert_allclose(matcher.shifts_, 0, atol=0.01)


def test_a_round_psf_that_would_be_broader_is_not_taken():
    trails = [make_gaussian_psf(1.8, 0.4, theta, size=31) for theta in (0, 35)]
    matcher = AutoMatcher().fit(*trails)
    assert matcher.quality_.broadening > 1.03
    assert matcher.round_psf_ is None


def test_crossed_trails_are_round_in_every_cell():
    problems = [
        Problem.prepare([CROSSED[0], make_moffat_psf(1.7, 0.75, theta, size=31)], None, None, None)
        for theta in (15, 25)
    ]
    cells = fit_problems(AutoMatcher(), problems)
    assert len({cell.round_psf_.beta for cell in cells}) == 1


def test_noisy_psfs_with_wings_do_not_need_the_mixture(monkeypatch):
    monkeypatch.delattr('dkomatch.matchers.auto.DualKernelMatcher')
    matcher = AutoMatcher().fit(*add_noise(SEEING, 0.004))
    assert matcher.method_ == 'convex'
    assert measure_quality(np.array(SEEING), np.array(matcher.kernel_arrays_)).mismatch < 0.025


@pytest.mark.needs_torch
def test_noisy_smooth_psfs_get_mixtures_that_do_not_copy_the_noise():
    truth = np.array(make_toy_psfs(1))
    matcher = AutoMatcher().fit(*add_noise(truth, 0.01))
    assert matcher.method_ == 'dko'
    true_quality = measure_quality(truth, np.array(matcher.kernel_arrays_))
    assert true_quality.mismatch < 0.05
    assert true_quality.broadening < 1.03


def test_psfs_that_differ_only_by_noise_are_left_alone():
    matcher = AutoMatcher().fit(*add_noise([CROSSED[0]] * 3, 0.005))
    assert (matcher.method_, matcher.converged_) == ('none', True)
    assert all(map(is_identity, matcher.kernel_arrays_))


@pytest.mark.needs_torch
def test_a_faint_but_real_difference_is_matched():
    psfs = make_gaussian_psf(2, size=25), make_gaussian_psf(2.03, size=25)
    matcher = AutoMatcher().fit(*add_noise(psfs, 0.001))
    assert measure_quality(np.array(psfs), np.array(matcher.kernel_arrays_)).mismatch < 0.01
    assert not is_identity(matcher.kernel1_.array)


def test_many_psfs_and_targets_get_free_form_kernels():
    noisy = add_noise([*CROSSED, make_moffat_psf(2.6, size=31)], 0.004)
    assert 'more than two' in AutoMatcher().fit(*noisy).reason_
    assert 'target' in AutoMatcher().fit(CROSSED[0], target=PSF.moffat(7)).reason_


def test_cells_with_equal_psfs_are_left_alone():
    fields = Gradient(1.5, 1.5), Gradient(1.5, 2)
    matcher = SpatiallyVaryingMatcher(AutoMatcher(), (2, 1)).fit(*fields)
    assert all(is_identity(kernel.array) for kernel in matcher.kernels_at(0, 0))
    assert not is_identity(matcher.kernels_at(199, 0)[0].array)
