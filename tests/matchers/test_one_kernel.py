import numpy as np
import pytest

from dkomatch import MatchWarning, OneKernelMatcher, PSFWarning, PypherMatcher, TikhonovMatcher
from dkomatch.core.stamps import is_identity
from dkomatch.datasets import make_gaussian_psf

SHARP, MEDIUM, BROAD = (make_gaussian_psf(sigma, size=35) for sigma in (1.2, 2, 2.8))


def untouched(matcher):
    return [is_identity(kernel) for kernel in matcher.kernel_arrays_]


def test_all_go_to_the_broadest():
    matcher = TikhonovMatcher().fit(MEDIUM, BROAD, SHARP, 3 * BROAD)
    assert untouched(matcher) == [False, True, False, True]
    expected = make_gaussian_psf(np.sqrt(2.8**2 - 1.2**2), size=35)
    np.testing.assert_allclose(matcher.kernel_arrays_[2], expected, atol=1e-4)


@pytest.mark.filterwarnings('ignore:A kernel has a negative weight')
def test_mirror_images_give_one_answer_in_either_order():
    psf = make_gaussian_psf(2, 0.8, 45)
    mirrored, matcher = psf[::-1], TikhonovMatcher(tolerance=1)
    assert untouched(matcher.fit(psf, mirrored)) == untouched(matcher.fit(mirrored, psf))[::-1]


@pytest.mark.filterwarnings('ignore:A kernel has a negative weight')
def test_told_direction_is_followed_and_a_deconvolution_is_named():
    assert untouched(TikhonovMatcher(target_index=1).fit(SHARP, MEDIUM)) == [False, True]
    with pytest.warns(PSFWarning, match='sharper than the PSF of psf2'):
        matcher = TikhonovMatcher(target_index=0, tolerance=1).fit(SHARP, MEDIUM)
    assert untouched(matcher) == [True, False]


@pytest.mark.parametrize('psfs', [[SHARP], [SHARP, MEDIUM]])
def test_fixed_target(psfs):
    matcher = TikhonovMatcher().fit(*psfs, target=BROAD)
    assert not any(untouched(matcher))
    np.testing.assert_allclose(matcher.matched_psf_[17:-17, 17:-17], BROAD, atol=1e-4)


def test_crossed_psfs_miss_and_point_to_another_method():
    with pytest.warns(MatchWarning, match='broader in every direction.*AutoMatcher'):
        matcher = TikhonovMatcher().fit(make_gaussian_psf(2, 0.4, 0), make_gaussian_psf(2, 0.4, 90))
    assert not matcher.converged_


@pytest.mark.parametrize(
    ('index', 'target', 'message'),
    [(2, None, 'at most 1'), (-1, None, 'at least 0'), (0, BROAD, 'not both')],
)
def test_bad_direction(index, target, message):
    with pytest.raises(ValueError, match=message):
        TikhonovMatcher(target_index=index).fit(SHARP, MEDIUM, target=target)


def test_subclass_must_fill_the_hook():
    with pytest.raises(NotImplementedError, match='must define _solve_kernel'):
        OneKernelMatcher().fit(SHARP, MEDIUM)


def test_the_summary_names_the_target_and_the_regularization():
    psfs = make_gaussian_psf(2), make_gaussian_psf(1.2)
    summary = PypherMatcher().fit(*psfs).summary()
    assert 'The target is psf1, the broadest PSF.\nRegularization 0.001.' in summary
    summary = PypherMatcher(target_index=1).fit(*psfs[::-1]).summary()
    assert 'The target is psf2, as target_index says.' in summary
