"""The parts of the pixel fit, against direct computations."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import fft, ndimage

from dkomatch import PSF
from dkomatch.io.containers import as_image
from dkomatch.psf.field import FunctionField
from dkomatch.refinement.basis import TERMS, Basis, position_terms
from dkomatch.refinement.fields import choose_grid, ratio_change
from dkomatch.refinement.patches import read_patches
from dkomatch.refinement.pixel_fit import PairModel, PixelFit, constant_field
from dkomatch.refinement.regression import Equations
from tests.refinement.scenes import BROAD, SHARP, blur, moffat, pair, stars

BASIS = Basis.between(1.4, 1.9)
NO_STARS = np.empty((0, 2))


def make_model(ratio=1.0):
    zeros = np.zeros((len(TERMS), 1 + len(BASIS.labels)))
    return PairModel(
        [constant_field(BROAD), constant_field(SHARP)], BASIS, ratio, zeros, (200, 200)
    )


def places(sky):
    return np.argwhere(sky)[np.argsort(-sky[sky > 0]), ::-1].astype(float)


def test_the_separable_convolution_equals_that_of_the_spectra():
    patches = np.random.default_rng(0).normal(size=(2, 40, 40)).astype('f4')
    out = np.empty((2, len(BASIS.labels), 21, 21), 'f4')
    BASIS.convolve(patches, slice(10, 31), out)
    expected = fft.irfft2(fft.rfft2(patches)[:, np.newaxis] * BASIS.spectra(40))
    np.testing.assert_allclose(out, expected[..., 10:31, 10:31], atol=1e-5)
    np.testing.assert_allclose(BASIS.spectra(40)[:, 0, 0], BASIS.is_gaussian, atol=1e-6)


def test_only_the_first_parameter_changes_the_flux_ratio():
    changes = 0.02 * np.random.default_rng(0).normal(size=(3, 1 + len(BASIS.labels)))
    sums = make_model(0.4).stamps(0, 0, 91, changes).sum(axis=(2, 3))
    np.testing.assert_allclose(sums[:, 0] / sums[:, 1], 0.4 * np.exp(changes[:, 0]), rtol=1e-4)


def test_the_derivatives_predict_the_difference():
    sky = stars(30)
    images = [as_image(blur(sky, psf), 'image') for psf in (BROAD, SHARP)]
    patches = read_patches(images, places(sky), NO_STARS, 4)
    true = make_model(patches.noise[1] / patches.noise[0])
    wrong = replace(true, coefficients=true.coefficients.copy())
    wrong.coefficients[0] = 0.005 * np.random.default_rng(0).normal(size=len(true.coefficients[0]))
    pixels = PixelFit(patches, true)
    before, after = pixels.linearize(true), pixels.linearize(wrong)
    slopes = before.columns[:, -1 - len(wrong.coefficients[0]) : -1]
    change = before.columns[:, -1] - after.columns[:, -1]
    assert np.linalg.norm(change - wrong.coefficients[0] @ slopes) < 0.1 * np.linalg.norm(change)


def test_the_sample_is_bounded_and_no_pixel_counts_twice():
    sky = stars(3000)
    images = [as_image(one, 'image') for one in pair(sky)]
    patches = read_patches(images, places(sky)[::2], places(sky)[1::2], 3, max_patches=60)
    assert 40 < len(patches) <= 60
    assert 0 < np.count_nonzero(patches.star < 0) <= 20
    counts, half = np.zeros((300, 300), int), len(patches.used[0]) // 2
    for (x, y), used in zip(patches.positions.astype(int) + 50, patches.used, strict=True):
        counts[y - half : y + half + 1, x - half : x + half + 1] += used
    assert counts.max() == 1
    assert counts.sum() == counts[50:250, 50:250].sum()


def test_the_noise_is_that_of_the_sky():
    sky = stars(15, brightest=3e4)
    images = [as_image(one, 'image') for one in pair(sky)]
    patches = read_patches(images, places(sky), NO_STARS, 4)
    np.testing.assert_allclose(patches.noise, np.sqrt([200, 400]), rtol=0.1)


@pytest.fixture
def regression():
    """A constant and a slope in x for the first of three columns, with unit noise."""
    rng = np.random.default_rng(0)
    terms = position_terms(*rng.uniform(0, 100, (2, 20)), (100, 100))
    design = 100 * rng.normal(size=(20, 30, 3))
    data = design[..., 0] * (0.5 + 0.1 * terms[:, 1:2]) + rng.normal(size=(20, 30))
    rows = np.dstack([design, data])
    groups = np.full((len(TERMS), 3), -1)
    groups[0], groups[1:3] = [0, 1, 1], [2, 3, 3]
    full = np.einsum('pt,pnc->pntc', terms, design)[..., groups >= 0]
    return Equations(rows.swapaxes(1, 2) @ rows, terms), groups, full, data


def test_the_solution_is_a_ridge_regression_that_drops_what_is_not_needed(regression):
    equations, groups, full, data = regression
    solution = equations.solve(groups)
    design, prior = full.reshape(data.size, -1), np.diag(solution.precision[solution.fitted])
    expected = np.linalg.solve(design.T @ design + prior, design.T @ data.ravel())
    np.testing.assert_allclose(solution.coefficients[solution.fitted], expected, atol=1e-10)
    np.testing.assert_allclose(solution.coefficients[:2, 0], [0.5, 0.1], atol=0.003)
    assert solution.precision[:3, 1].min() > 1e4 * solution.precision[1, 0]


def test_a_reserved_patch_does_not_enter_its_own_prediction(regression):
    equations, groups, _, _ = regression
    solution, spoiled = equations.solve(groups), equations.matrices.copy()
    spoiled[7, :-1, -1] *= 5
    before = equations.reserved_parameters(solution)
    after = Equations(spoiled, equations.terms).reserved_parameters(solution)
    np.testing.assert_allclose(after[7], before[7], atol=1e-10)
    assert abs(after[8] - before[8]).max() > 0.01


def test_the_ratio_of_psfs_ignores_a_common_blur():
    old = np.array([BROAD, SHARP])
    assert np.linalg.norm(ratio_change(old, ndimage.gaussian_filter(old, (0, 1, 1)))) < 1e-3
    wider = moffat(4.2, stretch=1.1)
    expected = np.linalg.norm(wider - BROAD) / np.linalg.norm(BROAD)
    change = ratio_change(old, np.array([wider, SHARP]))
    assert np.linalg.norm(change) == pytest.approx(expected, rel=0.02)


def make_field(fwhm):
    return FunctionField(lambda x, y: PSF(moffat(fwhm(x / 500, y / 300))), name='a field')


@pytest.mark.parametrize(
    ('fwhm', 'grid'),
    [
        (lambda u, v: 4 + 0.01 * u, None),
        (lambda u, v: 4 + 0.1 * u, (2, 1)),
        (lambda u, v: 4 + 0.2 * (v - 0.5) ** 2, (1, 4)),
    ],
)
def test_the_grid_is_as_fine_as_the_ratio_needs(fwhm, grid):
    assert choose_grid([make_field(fwhm), make_field(lambda u, v: 3)], (300, 500)) == grid


def test_a_small_common_variation_needs_a_grid_only_for_a_fixed_target():
    fields = [make_field(lambda u, v: 4 + 0.1 * u)] * 2
    assert choose_grid(fields, (300, 500)) is None
    assert choose_grid(fields, (300, 500), has_target=True) == (2, 1)
