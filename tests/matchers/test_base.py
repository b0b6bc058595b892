import subprocess
import sys
from dataclasses import dataclass

import astropy.units as u
import numpy as np
import pytest
from astropy.nddata import NDData
from astropy.wcs import WCS
from photutils.aperture import CircularAperture

import dkomatch
from dkomatch import PSF, BasePSFMatcher, ConvexMatcher, MatchWarning, PSFWarning
from dkomatch.datasets import make_gaussian_psf
from dkomatch.matchers.registry import matcher_class

NARROW, WIDE = make_gaussian_psf(1.2, size=25), make_gaussian_psf(2, size=25)


@dataclass(kw_only=True, eq=False)
class GivenKernels(BasePSFMatcher):
    kernels: object

    def _solve_kernels(self, problem):
        return self.kernels


def test_a_missed_tolerance_warns_with_the_value_at_the_callers_line():
    with pytest.warns(
        MatchWarning, match=r'residual of 70\.\d+% .* tolerance is 1\.00%. Try'
    ) as caught:
        matcher = GivenKernels(kernels=[[[1]], [[1]]]).fit(NARROW, WIDE)
    assert not matcher.converged_
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ('kernels', 'message'),
    [
        ([np.ones((2, 2))] * 2, 'odd-sized'),
        ([np.ones((3, 3))], 'must give 2 kernels'),
        ([np.full((3, 3), np.nan)] * 2, 'no usable kernels'),
    ],
)
def test_a_methods_bad_kernels_are_refused(kernels, message):
    with pytest.raises(ValueError, match=message):
        GivenKernels(kernels=kernels).fit(NARROW, WIDE)


def test_a_kernel_that_matches_by_ringing_is_reported():
    stripes = np.array([[1, -4, 7, -4, 1]])
    with pytest.warns(MatchWarning, match=r'negative weight of 8\.0'):
        GivenKernels(kernels=[stripes, stripes], tolerance=2).fit(NARROW, WIDE)


def test_what_a_method_cannot_do_is_said():
    with pytest.raises(ValueError, match='two PSFs or more'):
        ConvexMatcher().fit(NARROW)
    with pytest.raises(ValueError, match='matches two PSFs, but got 3'):
        dkomatch.DualKernelMatcher().fit(NARROW, WIDE, WIDE)
    with pytest.raises(ValueError, match='no fixed target'):
        dkomatch.DualKernelMatcher().fit(NARROW, WIDE, target=WIDE)
    with pytest.raises(ValueError, match='tolerance must be finite and above zero'):
        ConvexMatcher(tolerance=-1).fit(NARROW, WIDE)
    with pytest.raises(ValueError, match='one name for each'):
        ConvexMatcher().fit(NARROW, WIDE, names=['g'])


@pytest.mark.filterwarnings('ignore::dkomatch.MatchWarning')
def test_a_sharp_target_is_reported_by_name():
    trailed = make_gaussian_psf(1.3, 0.4, size=25)
    with pytest.warns(PSFWarning, match='sharper than the PSF of r, i,'):
        ConvexMatcher().fit(
            NARROW, WIDE, trailed, target=make_gaussian_psf(1.6), names=['g', 'r', 'i']
        )


def test_a_very_noisy_psf_is_reported_by_name():
    noisy = PSF(WIDE, noise=0.2, name='faint')
    with pytest.warns(PSFWarning, match='noise of faint makes its flux uncertain by 20%'):
        ConvexMatcher().fit(PSF(NARROW, name='bright'), noisy)


def test_the_noise_of_a_measured_target_is_no_miss():
    noisy = WIDE + np.random.default_rng(0).normal(0, 0.005 * WIDE.max(), WIDE.shape)
    quality = ConvexMatcher().fit(NARROW, target=noisy).quality_
    assert quality.noise_floor == pytest.approx(quality.mismatch, rel=0.15)
    assert quality.mismatch > 0.02


@pytest.mark.filterwarnings('ignore::astropy.utils.exceptions.AstropyUserWarning')
@pytest.mark.parametrize('size', [5, 7, 9, 11])
def test_shapes_on_tiny_stamps_are_not_taken_for_noise(size):
    crossed = [make_gaussian_psf(1.2, 0.4, angle, size=size) for angle in (45, -45)]
    quality = ConvexMatcher().fit(*crossed).quality_
    assert quality.noise_floor < 0.002
    assert quality.mismatch < 0.05


def test_an_image_on_other_pixels_is_refused():
    scale = 0.2 * u.arcsec
    matcher = ConvexMatcher().fit(PSF(NARROW, pixel_scale=scale), PSF(WIDE, pixel_scale=scale))
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = 'RA---TAN', 'DEC--TAN'
    wcs.wcs.cdelt = -0.4 / 3600, 0.4 / 3600
    with pytest.raises(ValueError, match=r'image2 has 0\.4 arcsec pixels'):
        matcher.transform(np.ones((9, 9)), NDData(np.ones((9, 9)), wcs=wcs))


def test_aperture_error_of_an_image_left_alone_is_that_of_white_noise():
    aperture = CircularAperture([(30, 30)], 5)
    blurred, alone = ConvexMatcher().fit(NARROW, WIDE).aperture_error(aperture, 4.0, 4.0)
    assert alone == pytest.approx(2 * np.linalg.norm(aperture.to_mask()[0].data))
    assert 0.7 * alone < blurred < alone


def test_set_params_reaches_a_wrapped_matcher_and_refuses_strangers():
    matcher = dkomatch.SpatiallyVaryingMatcher(ConvexMatcher(), (2, 2))
    matcher.set_params(matcher__tolerance=0.02, grid=(3, 1))
    assert (matcher.get_params()['matcher__tolerance'], matcher.grid) == (0.02, (3, 1))
    with pytest.raises(ValueError, match="no setting 'gird'"):
        matcher.set_params(gird=(1, 1))


def test_a_name_cannot_be_taken_twice():
    with pytest.raises(ValueError, match="'convex' belongs to ConvexMatcher"):
        type('Impostor', (BasePSFMatcher,), {}, name='convex')
    with pytest.raises(ValueError, match=r"no method called 'convx'.* convex"):
        matcher_class('convx')


def test_importing_and_a_free_form_fit_load_nothing_heavy():
    script = (
        'import sys, dkomatch; from dkomatch.datasets import make_toy_psfs\n'
        'dkomatch.AutoMatcher().fit(*make_toy_psfs(1))\n'
        "print({'torch', 'matplotlib', 'dask', 'photutils'} & set(sys.modules))"
    )
    result = subprocess.run([sys.executable, '-c', script], capture_output=True, text=True)
    assert result.stdout.strip() == 'set()', result.stderr
