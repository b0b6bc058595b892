import inspect

import numpy as np
import pytest
from astropy.convolution import Gaussian2DKernel
from photutils import psf_matching
from scipy.signal import fftconvolve

from dkomatch import PSF, MatchWarning, PSFWarning, make_kernel
from dkomatch.core.stamps import is_identity
from dkomatch.datasets import make_gaussian_psf, make_moffat_psf

SOURCE, TARGET = make_gaussian_psf(1.5, size=31), make_gaussian_psf(2.5, size=31)
BLUR = make_gaussian_psf(2.0, size=31)
WINDOW = psf_matching.TopHatWindow(0.4)


def test_the_arguments_are_those_of_photutils():
    ours, theirs = (
        inspect.signature(f).parameters for f in (make_kernel, psf_matching.make_kernel)
    )
    assert list(ours)[:2] == list(theirs)[:2]
    assert {p.name: p.kind for p in ours.values()} == {p.name: p.kind for p in theirs.values()}


@pytest.mark.parametrize(
    'options',
    [{'window': WINDOW}, {'regularization': 0.01}, {'window': WINDOW, 'regularization': 0}],
)
def test_an_option_gives_the_result_of_photutils(options):
    expected = psf_matching.make_kernel(3 * SOURCE, TARGET, **options)
    np.testing.assert_array_equal(make_kernel(3 * SOURCE, TARGET, **options), expected)


def test_the_default_finds_the_blur():
    kernel = make_kernel(source_psf=SOURCE, target_psf=TARGET)
    assert type(kernel) is np.ndarray
    assert kernel.min() == 0
    assert kernel.sum() == pytest.approx(1, abs=1e-12)
    np.testing.assert_allclose(kernel, BLUR, atol=0.01 * BLUR.max())


@pytest.mark.parametrize('options', [{}, {'regularization': 1e-4}])
@pytest.mark.parametrize('source', [Gaussian2DKernel(1.5), PSF(SOURCE), SOURCE[5:-5, 3:-3]])
def test_other_types_and_shapes(source, options):
    kernel = make_kernel(source, TARGET, **options)
    np.testing.assert_allclose(kernel, BLUR, atol=0.03 * BLUR.max())


def test_equal_psfs_give_an_exact_identity():
    assert is_identity(make_kernel(SOURCE, 25 * SOURCE))


def test_the_kernel_moves_stars_onto_the_target():
    target = np.roll(TARGET, (1, -2), axis=(0, 1))
    matched = fftconvolve(SOURCE, make_kernel(SOURCE, target), mode='same')
    np.testing.assert_allclose(matched, target, atol=0.002 * target.max())


@pytest.mark.parametrize('seed', range(3))
def test_a_noisy_target_is_not_chased(seed):
    source, target = make_moffat_psf(1.4, size=35), make_moffat_psf(2.2, size=35)
    noise = np.random.default_rng(seed).normal(0, 0.002 * target.max(), target.shape)
    kernel = make_kernel(source, target + noise)
    error = fftconvolve(source, kernel, mode='same') - target
    assert np.linalg.norm(error) < 0.6 * np.linalg.norm(noise)
    assert kernel.min() == 0


@pytest.mark.parametrize('options', [{}, {'window': WINDOW}])
def test_a_slightly_sharper_target_is_never_silent(options):
    with pytest.warns(PSFWarning, match='sharper than the PSF of source_psf'):
        make_kernel(TARGET, make_gaussian_psf(2.4, size=31), **options)


@pytest.mark.parametrize('target', [SOURCE, make_gaussian_psf(2.6, 0.5, size=31)])
def test_a_target_out_of_reach_gets_the_residual_and_a_remedy(target):
    with (
        pytest.warns(PSFWarning, match='deconvolution'),
        pytest.warns(MatchWarning, match=r'residual of [\d.]+%.*ConvexMatcher'),
    ):
        kernel = make_kernel(TARGET, target)
    assert -kernel[kernel < 0].sum() <= 0.3


@pytest.mark.parametrize('options', [{}, {'window': WINDOW}])
@pytest.mark.parametrize('bad', [np.zeros((31, 31)), -TARGET, TARGET * np.nan, TARGET[None, None]])
def test_a_bad_psf_is_named(bad, options):
    with pytest.raises(ValueError, match='target_psf'):
        make_kernel(SOURCE, bad, **options)
