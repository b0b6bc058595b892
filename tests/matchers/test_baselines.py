"""The paper's five comparison methods."""

import numpy as np
import pytest
from astropy.io import fits
from photutils.psf_matching import SplitCosineBellWindow, make_kernel, make_wiener_kernel

from dkomatch import (
    CrossConvolutionMatcher,
    DeltaBasisMatcher,
    FourierRatioMatcher,
    PypherMatcher,
    TikhonovMatcher,
)
from dkomatch.core.stamps import convolve_full, is_identity, resize
from dkomatch.datasets import make_gaussian_psf, make_moffat_psf, make_toy_psfs

# A tail to one side, so that a flipped kernel shows.
BLUR = 0.7 * make_gaussian_psf(1.2, size=13) + 0.3 * np.roll(
    make_gaussian_psf(1, size=13), (1, 2), (0, 1)
)
SOURCE = make_moffat_psf(1.1, 0.8, 20, beta=5, size=41)
TARGET = resize(convolve_full(SOURCE, BLUR), SOURCE.shape)
TARGET /= TARGET.sum()


def photutils_kernel(source, target, alpha=0.3, beta=0.4, **options):
    return make_kernel(source, target, window=SplitCosineBellWindow(alpha, beta), **options)


def pypher_kernel(source, target, regularization=1e-3):
    pypher = pytest.importorskip('pypher.pypher')
    kernel, _ = pypher.homogenization_kernel(target, source, reg_fact=regularization)
    return kernel / kernel.sum()


against_oracles = pytest.mark.parametrize(
    ('cls', 'oracle', 'settings'),
    [
        (FourierRatioMatcher, photutils_kernel, {}),
        (
            FourierRatioMatcher,
            photutils_kernel,
            {'alpha': 0.2, 'beta': 0.7, 'regularization': 0.02},
        ),
        (PypherMatcher, pypher_kernel, {}),
        (PypherMatcher, pypher_kernel, {'regularization': 1e-5}),
        (TikhonovMatcher, make_wiener_kernel, {}),
        (TikhonovMatcher, make_wiener_kernel, {'regularization': 1e-2}),
    ],
)


def assert_same_kernel(matcher, expected, source, target):
    for order in (1, -1):
        kernel, other = matcher.fit(*(source, target)[::order]).kernel_arrays_[::order]
        np.testing.assert_allclose(kernel, expected, rtol=0, atol=1e-10)
        assert is_identity(other)


@against_oracles
def test_same_kernel_as_the_original_tool(cls, oracle, settings):
    expected = oracle(SOURCE, TARGET, **settings)
    assert_same_kernel(cls(tolerance=1, **settings), expected, SOURCE, TARGET)


@against_oracles
@pytest.mark.filterwarnings('ignore:A kernel has a negative weight')
def test_same_kernel_on_real_psfs(cls, oracle, settings, real_data):
    psfs = [
        fits.getdata(real_data / 'psfs' / f'irac_ch{n}_flight.fits').astype(float) for n in (1, 4)
    ]
    psfs = [psf / psf.sum() for psf in psfs]
    assert_same_kernel(cls(tolerance=1, **settings), oracle(*psfs, **settings), *psfs)


def test_delta_basis_recovers_a_lopsided_blur():
    kernel = DeltaBasisMatcher(kernel_size=13).fit(SOURCE, TARGET).kernel1_.array
    np.testing.assert_allclose(kernel, BLUR, atol=0.01 * BLUR.max())


def test_cross_convolution_matches_what_one_kernel_cannot_without_ringing():
    psfs = make_gaussian_psf(1.8, 0.55, 30, size=25), make_gaussian_psf(1.7, 0.6, -50, size=25)
    quality = CrossConvolutionMatcher().fit(*psfs).quality_
    assert quality.mismatch < 0.003
    assert quality.negative_weight < 0.1
    assert quality.broadening < 1.42


@pytest.mark.parametrize(('cls', 'side'), [(DeltaBasisMatcher, 51), (CrossConvolutionMatcher, 31)])
def test_default_kernel_is_capped_on_large_stamps(cls, side):
    matcher = cls().fit(make_gaussian_psf(2, size=325), make_gaussian_psf(3, size=325))
    assert matcher.kernel1_.shape == (side, side)
    assert matcher.quality_.mismatch < 1e-3


@pytest.mark.parametrize('cls', [DeltaBasisMatcher, CrossConvolutionMatcher])
@pytest.mark.parametrize(('size', 'message'), [(1001, 'limit of 65'), (18, 'must be odd')])
def test_bad_kernel_size(cls, size, message):
    with pytest.raises(ValueError, match=message):
        cls(kernel_size=size).fit(*make_toy_psfs(1))


@pytest.mark.parametrize(
    'cls',
    [
        FourierRatioMatcher,
        PypherMatcher,
        TikhonovMatcher,
        DeltaBasisMatcher,
        CrossConvolutionMatcher,
    ],
)
@pytest.mark.parametrize('value', [-1, np.nan])
def test_bad_regularization(cls, value):
    with pytest.raises(ValueError, match='regularization must be finite'):
        cls(regularization=value).fit(*make_toy_psfs(1))


def test_singular_equations_say_what_to_change():
    psfs = make_gaussian_psf(3), make_gaussian_psf(4)
    with pytest.raises(ValueError, match='Raise regularization'):
        DeltaBasisMatcher(regularization=1e-30, kernel_size=21).fit(*psfs)


def test_cross_convolution_takes_two_psfs():
    with pytest.raises(ValueError, match='matches two PSFs'):
        CrossConvolutionMatcher().fit(SOURCE, TARGET, BLUR)
