from itertools import permutations

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from dkomatch import PSF, ConvexMatcher, MatchWarning, PSFWarning, read_matcher
from dkomatch.core.moments import shape_to_covariance
from dkomatch.core.quality import measure_quality
from dkomatch.core.stamps import convolve_full, gaussian, is_identity, middle, offsets
from dkomatch.datasets import make_gaussian_psf, make_moffat_psf, make_telescope_psf
from dkomatch.matchers.base import fit_problem, fit_problems
from dkomatch.matchers.problem import Problem

CROSSED = make_moffat_psf(1.6, 0.55, -45, size=31), make_moffat_psf(1.7, 0.75, 20, size=31)
NESTED = make_gaussian_psf(1.2, size=25), make_gaussian_psf(2.0, size=25)


def ellipse(sigma, q=1.0, theta=0.0, shape=(31, 31), center=(0, 0)):
    return gaussian(shape_to_covariance(sigma, q, theta), shape, center)


def with_noise(psfs, fraction_of_peak, seed=0):
    rng = np.random.default_rng(seed)
    return [psf + rng.normal(0, fraction_of_peak * psf.max(), psf.shape) for psf in psfs]


def true_quality(matcher, psfs):
    return measure_quality(np.array(psfs), np.array(matcher.kernel_arrays_))


@pytest.mark.parametrize(('narrow', 'broad', 'size'), [(1.2, 2, 25), (1, 10, 101), (8, 11, 121)])
def test_a_blur_is_found_again_and_the_broad_image_left_alone(narrow, broad, size):
    matcher = ConvexMatcher().fit(*(make_gaussian_psf(s, size=size) for s in (narrow, broad)))
    kernel, alone = matcher.kernel_arrays_
    expected = make_gaussian_psf(np.sqrt(broad**2 - narrow**2), size=size)
    np.testing.assert_allclose(kernel, expected, atol=0.02 * expected.max())
    assert kernel.min() == 0
    assert is_identity(alone)
    assert '(psf2) was left alone' in matcher.summary()
    assert 'no negative weight' in matcher.summary()


def test_negative_weight_is_spent_to_leave_an_image_alone():
    winged = make_moffat_psf(1.5, beta=2.5, size=41)
    matcher = ConvexMatcher().fit(winged, make_gaussian_psf(2.2, size=41))
    assert is_identity(matcher.kernel_arrays_[1])
    assert 0.05 < matcher.quality_.negative_weight < 0.3
    assert 'Negative weight was needed' in matcher.summary()


def test_non_negative_kernels_reach_the_limit_for_gaussians():
    matcher = ConvexMatcher(max_negative_weight=0).fit(ellipse(1.7, 0.6), ellipse(1.7, 0.6, 90))
    assert np.min(matcher.kernel_arrays_) == 0
    # The common PSF is round, and as wide as the major axis.
    assert matcher.quality_.broadening == pytest.approx(0.6**-0.5, rel=0.015)
    assert matcher.quality_.mismatch < 0.005
    assert 'each image has a kernel' in matcher.summary()


def test_more_negative_weight_buys_resolution():
    limits = (0, 0.05, 0.3)
    qualities = [ConvexMatcher(max_negative_weight=b).fit(*CROSSED).quality_ for b in limits]
    assert all(q.negative_weight <= b for q, b in zip(qualities, limits, strict=True))
    assert np.diff([quality.broadening for quality in qualities]).max() < -0.02


def test_crossed_trails_get_neither_dark_lobes_nor_a_halo():
    trails = ellipse(2, 0.3, 0, (41, 41)), ellipse(2, 0.3, 90, (41, 41))
    matcher = ConvexMatcher().fit(*trails)
    star = matcher.matched_psf_
    assert matcher.quality_.undershoot < 0.003
    assert matcher.quality_.broadening < 0.3**-0.5
    assert np.abs(star[np.hypot(*offsets(star.shape)) > 18]).sum() < 0.01


def test_spikes_are_matched_by_kernels_that_fade_out():
    rolls = [make_telescope_psf(2.5, theta=theta, size=61) for theta in (0, 25)]
    matcher = ConvexMatcher().fit(*rolls)
    assert matcher.quality_.mismatch < 0.005
    assert matcher.quality_.delta_ee < 0.004
    for kernel in matcher.kernel_arrays_:
        rim = np.concatenate([kernel[0], kernel[-1], kernel[:, 0], kernel[:, -1]])
        assert np.abs(rim).max() < 1e-3 * kernel.max()


@settings(max_examples=15)
@given(
    shapes=st.lists(
        st.tuples(st.floats(1, 2), st.floats(0.6, 1), st.floats(0, 180)), min_size=2, max_size=4
    ),
    limit=st.sampled_from([0, 0.1, 0.3]),
)
def test_any_set_is_matched_within_the_constraints(shapes, limit):
    psfs = [ellipse(*shape, shape=(29, 35)) for shape in shapes]
    matcher = ConvexMatcher(max_negative_weight=limit).fit(*psfs)
    kernels = np.array(matcher.kernel_arrays_)
    assert kernels.shape == (len(psfs), 29, 35)
    np.testing.assert_allclose(kernels.sum(axis=(1, 2)), 1, rtol=0, atol=1e-12)
    assert matcher.quality_.negative_weight <= limit
    assert matcher.quality_.mismatch <= 0.005


def test_the_order_of_the_psfs_changes_nothing():
    psfs = [*CROSSED, CROSSED[0].T.copy()]
    kernels = np.array(ConvexMatcher().fit(*psfs).kernel_arrays_)
    for order in permutations(range(3)):
        shuffled = ConvexMatcher().fit(*(psfs[index] for index in order))
        np.testing.assert_array_equal(shuffled.kernel_arrays_, kernels[list(order)])


def test_every_copy_of_the_broadest_psf_is_left_alone():
    kernels = ConvexMatcher().fit(NESTED[1], NESTED[0], 7 * NESTED[1]).kernel_arrays_
    assert [is_identity(kernel) for kernel in kernels] == [True, False, True]


@pytest.mark.parametrize('q', [1, 0.6])
@pytest.mark.parametrize('offset', [(0.6, -0.2), (4, 2)])
def test_an_offset_is_shared_out(q, offset):
    half = np.array(offset) / 2
    psfs = ellipse(1.5, q, center=half), ellipse(1.5, q, 90, center=-half)
    matcher = ConvexMatcher().fit(*psfs)
    np.testing.assert_allclose(matcher.shifts_, [-half, half], atol=0.01)
    centerd = ellipse(1.5, q), ellipse(1.5, q, 90)
    assert matcher.quality_.broadening < ConvexMatcher().fit(*centerd).quality_.broadening + 0.02


def test_kernels_add_no_drift():
    psfs = [ellipse(1.5, 0.6, theta, center=(1.3, -0.7)) for theta in (10, 75, 130)]
    np.testing.assert_allclose(ConvexMatcher().fit(*psfs).shifts_, 0, atol=0.01)


@pytest.mark.parametrize(('sigma', 'shape'), [(0.5, (5, 5)), (1.2, (15, 41)), (1.2, (325, 325))])
def test_stamps_of_any_size(sigma, shape):
    psfs = [PSF(ellipse(sigma, 0.7, theta, shape), noise=0) for theta in (10, 80)]
    matcher = ConvexMatcher().fit(*psfs)
    assert matcher.kernel_arrays_[0].shape == shape
    assert matcher.quality_.mismatch < 0.005


@pytest.mark.parametrize('tolerance', [0.001, 0.05])
def test_another_tolerance_is_met(tolerance):
    assert ConvexMatcher(tolerance=tolerance).fit(*CROSSED).quality_.mismatch < tolerance


@pytest.mark.parametrize('fraction_of_peak', [1e-4, 1e-3, 1e-2])
def test_noise_is_neither_chased_nor_blurred_away(fraction_of_peak):
    clean = ConvexMatcher().fit(*CROSSED).quality_
    quality = true_quality(ConvexMatcher().fit(*with_noise(CROSSED, fraction_of_peak)), CROSSED)
    assert quality.mismatch < 0.002 + 5 * fraction_of_peak
    assert quality.broadening < clean.broadening + 0.003 + 3 * fraction_of_peak
    assert quality.negative_weight < clean.negative_weight + 0.03


def test_noise_brings_no_ringing_and_no_second_kernel():
    matcher = ConvexMatcher().fit(*with_noise(NESTED, 0.002))
    assert matcher.quality_.negative_weight == 0
    assert is_identity(matcher.kernel_arrays_[1])
    assert true_quality(matcher, NESTED).mismatch < 0.015


def test_psfs_that_differ_by_noise_alone_are_left_alone():
    matcher = ConvexMatcher().fit(*with_noise([CROSSED[0]] * 3, 0.01))
    assert all(map(is_identity, matcher.kernel_arrays_))
    assert 'No image was changed' in matcher.summary()


@pytest.mark.parametrize(
    'other', [ellipse(1.504), ellipse(1.502, 0.996), ellipse(1.5, 1, 0, (31, 31), (0.006, 0))]
)
def test_a_difference_under_the_tolerance_is_matched_too(other):
    psfs = ellipse(1.5), other
    assert 0.002 < np.linalg.norm(np.subtract(*psfs)) / np.linalg.norm(other) < 0.005
    quality = ConvexMatcher().fit(*psfs).quality_
    assert quality.mismatch < 0.0006
    assert quality.broadening < 1.001


def test_a_compact_kernel_has_a_border_of_zeros():
    kernel = ConvexMatcher().fit(*(make_moffat_psf(s, size=61) for s in (1.5, 1.6))).kernel1_.array
    assert kernel.shape == (61, 61)
    assert np.count_nonzero(kernel) == np.count_nonzero(middle(kernel, (45, 45)))


def test_every_psf_reaches_a_fixed_target():
    target = make_moffat_psf(2.6, size=31)
    matcher = ConvexMatcher().fit(*CROSSED, target, target=target)
    matched = convolve_full(np.array(matcher.psfs_), np.array(matcher.kernel_arrays_))
    errors = np.linalg.norm(middle(matched, target.shape) - target, axis=(1, 2))
    assert errors.max() < 0.005 * np.linalg.norm(target)
    assert is_identity(matcher.kernel_arrays_[2])
    assert 'fixed target' in matcher.summary()


def test_a_sharp_target_is_reported_by_name_and_spoils_no_other_kernel():
    target = make_gaussian_psf(1.6, size=25)
    with (
        pytest.warns(MatchWarning, match='a broader target'),
        pytest.warns(PSFWarning, match='sharper than the PSF of red,'),
    ):
        matcher = ConvexMatcher().fit(*NESTED, target=target, names=['blue', 'red'])
    assert not matcher.converged_
    assert matcher.quality_.negative_weight <= 0.3
    blue = np.array(matcher.kernel_arrays_[:1])
    assert measure_quality(NESTED[0][np.newaxis], blue, target=target).mismatch < 0.005


@pytest.mark.parametrize('size', [1, 5])
def test_too_small_a_kernel_is_reported(size):
    with pytest.warns(MatchWarning, match='a larger kernel_size'):
        matcher = ConvexMatcher(kernel_size=size).fit(*CROSSED)
    assert matcher.kernel_arrays_[0].shape == (size, size)
    assert not matcher.converged_


@pytest.mark.parametrize(
    ('setting', 'value', 'error'),
    [
        ('max_negative_weight', -0.1, ValueError),
        ('max_negative_weight', np.nan, ValueError),
        ('max_negative_weight', None, TypeError),
        ('tolerance', 0, ValueError),
        ('kernel_size', 10, ValueError),
        ('kernel_size', 9.0, TypeError),
        ('kernel_size', 99999, ValueError),
    ],
)
def test_a_bad_setting_is_named_even_if_the_psfs_are_equal(setting, value, error):
    with pytest.raises(error, match=setting):
        ConvexMatcher(**{setting: value}).fit(CROSSED[0], CROSSED[0])


def test_the_summary_survives_a_file(tmp_path):
    matcher = ConvexMatcher().fit(*CROSSED)
    matcher.write(tmp_path / 'kernels.fits')
    assert read_matcher(tmp_path / 'kernels.fits').summary() == matcher.summary()


@pytest.mark.parametrize('sizes', [[31] * 6, [31, 31, 33, 31, 35, 35]])
def test_many_fits_are_as_good_as_single_ones(sizes):
    """The PSFs are nested in some fits, equal in one, and crossed in the others."""
    shapes = [(1.9, 1), (1.5, 0.6), (1.5, 1), (1.5, 0.63), (1.95, 1), (1.5, 0.66)]
    problems = [
        Problem.prepare(
            [ellipse(1.5, q, 0, (n, n)), ellipse(sigma, q, 70, (n, n))], None, None, None
        )
        for (sigma, q), n in zip(shapes, sizes, strict=True)
    ]
    for problem, fitted in zip(problems, fit_problems(ConvexMatcher(), problems), strict=True):
        single = fit_problem(ConvexMatcher(), problem)
        np.testing.assert_array_equal(fitted.psfs_, problem.psfs)
        assert fitted.converged_
        assert fitted.quality_.broadening == pytest.approx(single.quality_.broadening, abs=0.01)


@pytest.mark.parametrize(
    ('names', 'size'),
    [
        (('irac_ch1_flight', 'irac_ch4_flight'), 81),
        (('wise_w2_unwise', 'wise_w3_unwise'), 201),
        (('jwst_f200w_epoch1_webbpsf', 'jwst_f200w_epoch2_webbpsf'), 61),
        (('hst_f814w_ceers_grizli', 'hst_wfc3ir_f160w_grizli', 'jwst_nircam_f444w_grizli'), 101),
    ],
)
def test_real_psfs(real_data, names, size):
    psfs = [middle(fits.getdata(real_data / 'psfs' / f'{n}.fits'), (size, size)) for n in names]
    quality = ConvexMatcher().fit(*psfs).quality_
    assert quality.mismatch < 0.0051
    assert quality.delta_ee < 0.004
    assert quality.broadening < 1.06
    assert quality.undershoot < 0.002
