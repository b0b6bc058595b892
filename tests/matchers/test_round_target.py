import math

import numpy as np
import pytest

from dkomatch import (
    PSF,
    ConvexMatcher,
    DualKernelMatcher,
    MatchWarning,
    PSFWarning,
    SpatiallyVaryingMatcher,
    read_matcher,
)
from dkomatch.core.moments import noise_area
from dkomatch.core.stamps import convolve_full, is_identity, resize
from dkomatch.datasets import make_gaussian_psf, make_moffat_psf
from dkomatch.solvers.round_psf import RoundPSF
from tests.matchers.test_varying import Gradient

CROSSED = make_moffat_psf(1.6, 0.55, -45, size=25), make_moffat_psf(1.7, 0.75, 20, size=25)


def distance(star, profile):
    wanted = profile.draw(star.shape)
    return np.linalg.norm(star - wanted) / np.linalg.norm(wanted)


@pytest.fixture(scope='module')
def crossed():
    return ConvexMatcher().fit(*CROSSED, target='round')


@pytest.mark.parametrize('beta', [2.5, math.inf])
def test_the_profile_is_that_of_the_public_constructors(beta):
    public = (PSF.gaussian(4) if math.isinf(beta) else PSF.moffat(4, beta=beta)).data
    np.testing.assert_allclose(RoundPSF(4, beta).draw(public.shape), public, atol=1e-12)
    assert RoundPSF.of_area(noise_area(public), beta, public.shape).fwhm == pytest.approx(4, 1e-3)


def test_a_single_pixel_has_a_finite_width():
    assert RoundPSF.of_area(1, 3, (5, 5)).draw((5, 5))[2, 2] == pytest.approx(1, abs=1e-4)


def test_the_profile_is_drawn_at_x_and_y():
    assert (
        RoundPSF(3, 4).draw((9, 13), (2, -1))[3, 8] == RoundPSF(3, 4).draw((9, 13), (2, -1)).max()
    )


def test_crossed_trails_become_the_stated_profile_within_every_limit(crossed):
    quality = crossed.quality_
    assert distance(crossed.matched_psf_, crossed.round_psf_) < 0.006
    assert 1 <= quality.broadening < ConvexMatcher().fit(*CROSSED).quality_.broadening
    assert max(quality.mismatch, quality.delta_ee) <= 0.005
    assert quality.negative_weight <= 0.3
    assert quality.noise_gain <= 1


def test_a_slightly_sharper_profile_is_out_of_reach(crossed):
    sharper = crossed.round_psf_._replace(fwhm=0.98 * crossed.round_psf_.fwhm).draw((25, 25))
    with pytest.warns(MatchWarning), pytest.warns(PSFWarning, match='sharper'):
        assert not ConvexMatcher().fit(*CROSSED, target=sharper).converged_


def test_without_negative_weight_gaussians_reach_their_longest_axis():
    psfs = [make_gaussian_psf(1.5, 0.64, theta, size=21) for theta in (0, 90)]
    profile = ConvexMatcher(max_negative_weight=0).fit(*psfs, target='round').round_psf_
    assert profile.beta == math.inf
    assert profile.fwhm == pytest.approx(2.3548 * 1.5 / 0.8, rel=0.01)


def test_of_many_round_psfs_the_broadest_is_the_target_and_is_left_alone():
    psfs = [RoundPSF(fwhm, 3).draw((25, 25)) for fwhm in (3, 4, 3.3, 2.5)]
    matcher = ConvexMatcher().fit(*psfs, target='round')
    assert matcher.round_psf_ == pytest.approx((4, 3), rel=1e-3)
    assert [is_identity(kernel) for kernel in matcher.kernel_arrays_] == [0, 1, 0, 0]


def test_a_trail_among_many_sets_the_target_though_it_is_not_the_broadest():
    psfs = [make_gaussian_psf(*shape, size=21) for shape in [(1.6,), (1.5, 0.45), (1.2,)]]
    matcher = ConvexMatcher().fit(*psfs, target='round')
    assert matcher.converged_
    assert matcher.quality_.broadening > 1.05


def test_a_grid_gets_one_psf_over_the_whole_field():
    fields = Gradient(1.5, 1.2), Gradient(1.3, 2)
    matcher = SpatiallyVaryingMatcher(ConvexMatcher(), (3, 1)).fit(*fields, target='round')
    assert f'FWHM {matcher.round_psf_.fwhm:.2f} px' in matcher.summary()
    for x, y in matcher.cell_quality_['x', 'y']:
        for field, kernel in zip(fields, matcher.kernels_at(x, y), strict=True):
            star = convolve_full(field.at(x, y).data, kernel.array)
            assert distance(star, matcher.round_psf_) < 0.005


@pytest.mark.parametrize('psfs', [CROSSED, [make_gaussian_psf(s, size=15) for s in (1, 1.5)]])
def test_the_profile_is_in_the_summary_and_survives_a_file(psfs, tmp_path):
    matcher = ConvexMatcher().fit(*psfs, target='round')
    matcher.write(tmp_path / 'kernels.fits')
    stored = read_matcher(tmp_path / 'kernels.fits')
    assert stored.round_psf_ == pytest.approx(matcher.round_psf_)
    assert str(matcher.round_psf_) in stored.summary()


def test_a_target_out_of_reach_is_reported_with_the_closest():
    with pytest.warns(MatchWarning) as caught:
        matcher = ConvexMatcher(kernel_size=1).fit(
            *(resize(psf, (21, 21)) for psf in CROSSED), target='round'
        )
    assert f'can be reached by every image. The closest is {matcher.round_psf_}' in str(
        caught[0].message
    )
    assert not matcher.converged_


def test_a_method_without_targets_names_one_that_has():
    with pytest.raises(ValueError, match='ConvexMatcher'):
        DualKernelMatcher().fit(*CROSSED, target='round')
