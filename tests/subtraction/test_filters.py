import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

from dkomatch import ImageWarning, SpatiallyVaryingMatcher, subtract
from dkomatch.convolution.kernels import as_grid
from dkomatch.core.grid import KernelGrid
from dkomatch.core.moments import shape_to_covariance
from dkomatch.core.stamps import convolve_full, gaussian, identity, resize
from dkomatch.datasets import make_moffat_psf, make_star_field
from dkomatch.image.box import Box
from dkomatch.psf.field import FunctionField
from dkomatch.psf.model import PSF
from dkomatch.subtraction.filters import OptimalFilters, VarianceKernel
from dkomatch.workflows.methods import make_matcher
from tests.convolution.helpers import blur, ringing
from tests.subtraction.scenes import (
    FLUXES,
    PSFS,
    SCALE,
    SHAPE,
    STARS,
    chi,
    light,
    notes,
    observe,
    pair,
    points,
    run,
)

VARIANCES = (1.0, 3.0)


def trail(theta):
    return gaussian(shape_to_covariance(0.8, 0.25, theta), (21, 21))


KERNELS = {
    'none': (identity(), identity()),
    'one blur': (blur(2, 17), identity()),
    'ringing': (identity(), ringing()),
    'crossed on the axes': (trail(0), trail(90)),
    'crossed on the diagonals': (trail(45), trail(-45)),
    'two blurs': (blur(1, 15), blur(1.4, 21, (0.3, -0.2))),
    'all detail erased': (blur(3, 25), blur(3.2, 25)),
}


def spectrum(stamp):
    return np.fft.fft2(np.fft.ifftshift(resize(stamp.reshape(stamp.shape[-2:]), (255, 255))))


def filters_of(name):
    """Return the filters, and PSFs that the kernels match exactly."""
    psfs = [convolve_full(make_moffat_psf(1.3, size=25), one) for one in KERNELS[name][::-1]]
    grids = [[as_grid(one) for one in stamps] for stamps in (KERNELS[name], psfs)]
    return OptimalFilters(*grids, 0, VARIANCES, [identity()] * 2), psfs


@pytest.mark.parametrize('name', KERNELS)
def test_whitening_keeps_the_match_and_the_flux_and_leaves_white_noise(name):
    filters, psfs = filters_of(name)
    white = filters.whitening()
    first, second = (spectrum(one.kernels) for one in white.kernels)
    assert_allclose([first[0, 0], second[0, 0], white.psf.kernels.sum()], 1, atol=1e-4)
    star = first * spectrum(psfs[0])
    assert np.linalg.norm(star - second * spectrum(psfs[1])) < 2e-3 * np.linalg.norm(star)
    assert np.linalg.norm(star - spectrum(white.psf.kernels)) < 2e-3 * np.linalg.norm(star)
    covariance = np.fft.ifft2(VARIANCES[0] * abs(first) ** 2 + VARIANCES[1] * abs(second) ** 2).real
    assert covariance[0, 0] == pytest.approx(sum(VARIANCES), rel=0.1)
    assert np.abs(covariance.ravel()[1:]).max() < 0.03 * covariance[0, 0]


@pytest.mark.parametrize('name', KERNELS)
def test_the_flux_is_unbiased_and_at_the_cramer_rao_bound(name):
    filters, psfs = filters_of(name)
    first, second = (spectrum(one.kernels) for one in filters.flux(on_centroid=False).kernels)
    new, old = (abs(spectrum(psf)) ** 2 for psf in psfs)
    bound = 1 / np.mean(new * old / (VARIANCES[0] * old + VARIANCES[1] * new + 1e-30))
    assert np.mean(first * spectrum(psfs[0])) == pytest.approx(1, abs=1e-3)
    variance = np.mean(VARIANCES[0] * abs(first) ** 2 + VARIANCES[1] * abs(second) ** 2)
    assert variance == pytest.approx(bound, rel=0.01)


def test_the_gain_of_blended_kernels_includes_their_cross_terms():
    kernels = np.random.default_rng(0).normal(size=(2, 3, 5, 5))
    grid = KernelGrid(kernels, np.array([5.0, 20, 40]), np.array([3.0, 15]), (20, 50))
    gain = VarianceKernel(grid).gain(Box(slice(2, 20), slice(10, 50)), float)
    for x, y in [(10, 2), (17, 9), (33, 5), (49, 19)]:
        assert gain[y - 2, x - 10] == pytest.approx(np.square(grid.at(x, y)).sum())


def test_the_score_finds_transients_with_true_errors():
    x, y = (STARS[:-6] + 14)[np.arange(42) % 6 < 5].T
    fluxes = 2500 * (-1) ** np.arange(len(x))
    first = observe(light(0, points() + points(np.c_[x, y], fluxes)), 0)
    result = run(first, pair()[1], gain=1, score=True)
    pulls = (result.flux[y, x] - fluxes) / result.flux_error[y, x]
    assert np.mean(result.flux[y, x] / fluxes) == pytest.approx(1, abs=0.03)
    assert pulls.std() == pytest.approx(1, abs=0.3)
    assert_allclose(result.score, result.flux / result.flux_error, rtol=1e-5)
    assert 'multiplied' not in notes(result)


def test_stars_that_lie_a_little_apart_are_no_candidates():
    jitter = np.random.default_rng(0).normal(0, 0.05, (2, len(STARS)))
    stars = {'x': STARS[:, 0] + jitter[0], 'y': STARS[:, 1] + jitter[1], 'flux': 5 * FLUXES}
    first, _ = make_star_field(PSFS[0], shape=SHAPE, stars=stars, sky=200)
    result = run(first, pair(5 * points())[1], gain=1, score=True)
    assert np.abs(result.score).max() < 5


def test_the_score_and_the_psf_follow_a_varying_psf():
    def psf_at(x, _):
        return make_moffat_psf(1.6 + x / 400, size=31)

    fields = FunctionField(lambda x, y: PSF(psf_at(x, y)), name=None, shape=SHAPE), PSFS[1]
    matcher = SpatiallyVaryingMatcher(make_matcher('convex'), (3, 1)).fit(*fields, shape=SHAPE)
    new = {'x': [43, 213], 'y': [60, 130], 'flux': [1e5, 1e5]}
    first, _ = make_star_field(psf_at, shape=SHAPE, stars=new, sky=200)
    second = observe(light(1, 0 * points()), 1)
    result = subtract(first, second, kernels=matcher, scale=SCALE, whiten=True, score=True)
    assert_allclose(result.flux[new['y'], new['x']], 1e5, rtol=0.015)
    assert_allclose(result.psf_at(127.5, 95.5), result.psf)
    for x, y in zip(new['x'], new['y'], strict=True):
        found, psf = result.difference[Box.around(x, y, 7)], resize(result.psf_at(x, y), (15, 15))
        assert np.linalg.norm(found / 1e5 - psf) < 0.05 * np.linalg.norm(psf)
    with pytest.raises(ValueError, match='must be finite'):
        result.psf_at(np.nan, 3)


def test_noise_that_cannot_be_whitened_is_named_and_not_made_worse():
    rng = np.random.default_rng(0)
    first, second = (gaussian_filter(rng.normal(0, 50, SHAPE), 2) for _ in range(2))
    with pytest.warns(ImageWarning, match='enlarged or smoothed'):
        result = run(first, second, scale=1, sky=0, whiten=True)
    assert_allclose(result.difference, run(first, second, scale=1, sky=0).difference, atol=1e-9)
    assert chi(result).std() == pytest.approx(1, abs=0.1)
