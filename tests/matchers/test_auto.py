import numpy as np
import pytest

from dkomatch import PSF, AutoMatcher, ConvexMatcher, SpatiallyVaryingMatcher
from dkomatch.core.quality import measure_quality
from dkomatch.core.stamps import is_identity
from dkomatch.datasets import make_gaussian_psf, make_moffat_psf, make_toy_psfs
from tests.matchers.test_varying import Gradient

CROSSED = make_moffat_psf(1.6, 0.55, -45, size=31), make_moffat_psf(1.7, 0.75, 20, size=31)


def add_noise(psfs, share_of_peak):
    rng = np.random.default_rng(3)
    return [psf + rng.normal(0, share_of_peak * psf.max(), psf.shape) for psf in psfs]


def test_clean_psfs_get_free_form_kernels():
    matcher = AutoMatcher().fit(*CROSSED)
    assert matcher.method_ == 'convex'
    assert 'clean' in matcher.reason_
    assert matcher.reason_ in matcher.summary()
    np.testing.assert_array_equal(
        matcher.kernel_arrays_, ConvexMatcher().fit(*CROSSED).kernel_arrays_
    )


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
    noisy = add_noise([*CROSSED, make_moffat_psf(1.2, size=31)], 0.004)
    assert 'more than two' in AutoMatcher().fit(*noisy).reason_
    assert 'target' in AutoMatcher().fit(CROSSED[0], target=PSF.moffat(7)).reason_


def test_cells_with_equal_psfs_are_left_alone():
    fields = Gradient(1.5, 1.5), Gradient(1.5, 2)
    matcher = SpatiallyVaryingMatcher(AutoMatcher(), (2, 1)).fit(*fields)
    assert all(is_identity(kernel.array) for kernel in matcher.kernels_at(0, 0))
    assert not is_identity(matcher.kernels_at(199, 0)[0].array)
