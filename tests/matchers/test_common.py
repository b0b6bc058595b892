"""What holds for every matcher. A class that is registered under a name is tested here."""

import copy
import pickle

import numpy as np
import pytest
from astropy.convolution import Kernel2D
from scipy.signal import fftconvolve

import dkomatch
from dkomatch.core.stamps import is_identity, offsets, stack
from dkomatch.datasets import make_gaussian_psf, make_moffat_psf
from dkomatch.matchers.registry import matcher_class, matcher_names

pytestmark = pytest.mark.filterwarnings('ignore::dkomatch.MatchWarning')

SHARP = make_moffat_psf(1.1, 0.8, 20, beta=4.5, size=21)
BROAD = make_moffat_psf(1.6, 0.7, -40, beta=4.5, size=21)
FRAME = (40, 50)


def each_matcher():
    ours = [n for n in matcher_names() if matcher_class(n).__module__.startswith('dkomatch.')]
    for name in [*ours, 'varying']:
        yield pytest.param(name, marks=[pytest.mark.needs_torch] if name == 'dko' else [])


def make(name):
    if name == 'varying':
        return dkomatch.SpatiallyVaryingMatcher(dkomatch.TikhonovMatcher(), (2, 1))
    return matcher_class(name)()


def fit(matcher, *psfs):
    is_grid = isinstance(matcher, dkomatch.SpatiallyVaryingMatcher)
    return matcher.fit(*psfs, **({'shape': FRAME} if is_grid else {}))


def assert_same_kernels(found, expected, atol=0):
    np.testing.assert_allclose(*stack([np.array(found), np.array(expected)]), rtol=0, atol=atol)


@pytest.fixture(scope='module', params=list(each_matcher()))
def name(request):
    return request.param


@pytest.fixture(scope='module')
def fitted(name):
    if name == 'dko':
        pytest.importorskip('torch')
    return fit(make(name), SHARP, BROAD)


@pytest.fixture
def images():
    return np.random.default_rng(0).normal(10, 1, (2, *FRAME))


def test_kernels_are_odd_and_keep_the_flux(fitted):
    assert len(fitted.kernels_) == 2
    for kernel in (*fitted.kernels_, fitted.kernel1_, fitted.kernel2_):
        assert isinstance(kernel, Kernel2D)
        assert all(n % 2 == 1 for n in kernel.shape)
        assert kernel.array.sum() == pytest.approx(1, abs=1e-12)
    assert fitted.matched_psf_.sum() == pytest.approx(1)


def test_the_match_is_better_than_none_and_is_reported_truly(fitted):
    first, second = map(fftconvolve, (SHARP, BROAD), fitted.kernel_arrays_)
    mean = (first + second) / 2
    mismatch = np.linalg.norm(first - second) / np.linalg.norm(mean)
    assert fitted.quality_.mismatch == pytest.approx(mismatch, rel=1e-6)
    assert mismatch < 0.2 * np.linalg.norm(SHARP - BROAD) / np.linalg.norm(BROAD)
    np.testing.assert_allclose(fitted.matched_psf_, mean, atol=1e-12)
    assert f'{mismatch:.2%}' in fitted.summary()


def test_swapping_the_psfs_swaps_the_kernels(name, fitted):
    swapped = fit(make(name), BROAD, SHARP)
    assert_same_kernels(swapped.kernel_arrays_[::-1], fitted.kernel_arrays_, atol=1e-5)


def test_equal_psfs_get_exact_identities(name, images):
    matcher = fit(make(name), BROAD, 25 * BROAD)
    assert all(map(is_identity, matcher.kernel_arrays_))
    assert matcher.converged_
    np.testing.assert_array_equal(matcher.transform(*images), images)
    np.testing.assert_array_equal(matcher.shifts_, 0)


def test_a_second_fit_repeats_the_first_and_leaves_its_inputs(name, fitted):
    psfs = SHARP.copy(), BROAD.copy()
    assert_same_kernels(fit(make(name), *psfs).kernel_arrays_, fitted.kernel_arrays_)
    np.testing.assert_array_equal(psfs, (SHARP, BROAD))


def test_the_sums_of_the_psfs_do_not_matter(name, fitted):
    scaled = fit(make(name), 25 * SHARP, 1e7 * BROAD)
    assert_same_kernels(scaled.kernel_arrays_, fitted.kernel_arrays_, atol=1e-4)


def test_stamps_may_differ_in_shape(name):
    matcher = fit(make(name), make_gaussian_psf(1, size=15)[2:-2], make_gaussian_psf(1.6, size=19))
    assert matcher.quality_.mismatch < 0.04


def test_matched_stars_lie_between_the_inputs(name):
    matcher = fit(make(name), SHARP, np.roll(BROAD, 1, axis=1))
    x, _ = offsets(matcher.matched_psf_.shape)
    assert -0.05 < (matcher.matched_psf_ * x).sum() < 1.05
    np.testing.assert_allclose(matcher.shifts_[0] - matcher.shifts_[1], (1, 0), atol=0.05)


def test_transform_is_a_true_convolution_and_leaves_its_inputs(fitted, images):
    before = images.copy()
    stars = np.zeros_like(images)
    stars[:, 20, 25] = 1
    for image, kernel in zip(fitted.transform(*stars), fitted.kernel_arrays_, strict=True):
        np.testing.assert_allclose(image, fftconvolve(stars[0], kernel, 'same'), atol=1e-10)
    fitted.transform(*images)
    np.testing.assert_array_equal(images, before)


def test_changing_a_result_does_not_change_the_matcher(fitted):
    fitted.kernel1_.array[...] = 0
    fitted.kernel_arrays_[0][...] = 0
    assert fitted.kernel1_.array.sum() == pytest.approx(1)


def test_the_constructor_stores_settings_unchanged(fitted):
    """This is the contract that ``sklearn.base.clone`` relies on."""
    settings = copy.deepcopy(fitted.get_params(deep=False))
    clone = type(fitted)(**settings)
    assert all(clone.get_params(deep=False)[key] is value for key, value in settings.items())
    assert not hasattr(clone, 'kernels_')
    assert repr(clone) == repr(fitted)


def test_sklearn_can_clone(fitted):
    clone = pytest.importorskip('sklearn.base').clone(fitted)
    assert repr(clone) == repr(fitted)
    assert not hasattr(clone, 'kernels_')


@pytest.mark.parametrize('route', ['pickle', 'fits'])
def test_a_copy_does_the_same(fitted, images, route, tmp_path):
    if route == 'pickle':
        twin = pickle.loads(pickle.dumps(fitted))
    else:
        fitted.write(tmp_path / 'kernels.fits')
        twin = dkomatch.read_matcher(tmp_path / 'kernels.fits')
    assert (type(twin), repr(twin)) == (type(fitted), repr(fitted))
    assert vars(twin.quality_) == pytest.approx(vars(fitted.quality_))
    assert twin.summary() == fitted.summary()
    np.testing.assert_array_equal(twin.transform(*images), fitted.transform(*images))


@pytest.mark.parametrize(
    'bad', [np.zeros((9, 9)), -SHARP, np.full((9, 9), np.nan), np.ones((3, 9, 9))]
)
def test_a_bad_psf_is_named(name, bad):
    with pytest.raises(ValueError, match='psf2'):
        fit(make(name), SHARP, bad)


def test_transform_needs_a_fit_and_one_image_a_psf(name, fitted, images):
    with pytest.raises(AttributeError, match='not fitted'):
        make(name).transform(*images)
    with pytest.raises(ValueError, match='each of the 2 fitted PSFs'):
        fitted.transform(images[0])
