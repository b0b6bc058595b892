from copy import copy

import numpy as np
import pytest
from astropy.io import fits
from photutils.aperture import CircularAperture

from dkomatch import (
    PSF,
    AutoMatcher,
    BasePSFMatcher,
    ConvexMatcher,
    DualKernelMatcher,
    FourierRatioMatcher,
    MatchWarning,
    PSFField,
    PSFWarning,
    SpatiallyVaryingMatcher,
    TikhonovMatcher,
    read_matcher,
)
from dkomatch.core.moments import adaptive_moments
from dkomatch.datasets import make_gaussian_psf
from dkomatch.matchers.results import psf_grids
from dkomatch.matchers.varying import on_chosen_grid


class Gradient(PSFField):
    """A Gaussian whose width goes from ``left`` to ``right`` over the middle half of the frame."""

    shape = (60, 200)

    def __init__(self, left, right):
        self.widths = left, right

    def at(self, x, y):
        return PSF(make_gaussian_psf(np.interp(x, (49.5, 149.5), self.widths), size=25))

    def draw(self, x):
        image = np.zeros(self.shape)
        image[18:43, x - 12 : x + 13] = self.at(x, 30).on_grid()
        return image


FIELDS = Gradient(1.3, 2), Gradient(2, 1.3)


@pytest.fixture(scope='module', params=[ConvexMatcher, DualKernelMatcher])
def matcher(request):
    if request.param is DualKernelMatcher:
        pytest.importorskip('torch')
    return SpatiallyVaryingMatcher(request.param(), (10, 2)).fit(*FIELDS)


def test_each_image_is_blurred_where_it_is_the_sharper(matcher):
    for x, sharper in ((10, 0), (190, 1)):
        kernels = [kernel.array for kernel in matcher.kernels_at(x, 5)]
        assert kernels[1 - sharper].max() > 0.95
        variance = np.trace(adaptive_moments(kernels[sharper]).covariance) / 2
        assert variance == pytest.approx(2**2 - 1.3**2, rel=0.05)


@pytest.mark.parametrize('x', [20, 60, 70, 130, 180])
def test_stars_agree_across_the_field(matcher, x):
    first, second = matcher.transform(*(field.draw(x) for field in FIELDS))
    assert np.linalg.norm(first - second) < 0.025 * np.linalg.norm(first)


@pytest.mark.parametrize('x', [60, 80, 120])
def test_a_star_on_a_cell_border_keeps_its_flux(matcher, x):
    for image in matcher.transform(*(field.draw(x) for field in FIELDS)):
        assert image.sum() == pytest.approx(1, abs=0.003)


def test_a_flat_sky_stays_flat(matcher):
    np.testing.assert_allclose(
        matcher.transform(*np.full((2, *Gradient.shape), 7.0)), 7, rtol=1e-10
    )


def test_results_are_those_of_the_center_and_the_worst_cell(matcher):
    np.testing.assert_array_equal(matcher.kernel1_.array, matcher.kernels_at(99.5, 29.5)[0].array)
    assert len(matcher.cell_quality_) == 20
    assert list(matcher.cell_quality_['x'][:2]) == [9.5, 29.5]
    assert matcher.quality_.mismatch == matcher.cell_quality_['mismatch'].max()
    assert not hasattr(matcher.matcher, 'kernels_')


def test_the_file_holds_the_grid(matcher, tmp_path):
    matcher.write(tmp_path / 'kernels.fits')
    assert fits.getdata(tmp_path / 'kernels.fits', 'GRID_KERNELS').shape[:3] == (2, 2, 10)
    twin = read_matcher(tmp_path / 'kernels.fits')
    np.testing.assert_array_equal(
        twin.kernels_at(63, 7)[0].array, matcher.kernels_at(63, 7)[0].array
    )


def test_a_frame_of_another_shape_is_refused(matcher):
    with pytest.raises(ValueError, match='shape'):
        matcher.transform(*np.ones((2, 200, 60)))


def test_one_warning_names_the_worst_cell():
    with pytest.warns(MatchWarning, match=r'of 4 cells .* \(x, y\) = \(174, 30\)') as caught:
        SpatiallyVaryingMatcher(FourierRatioMatcher(tolerance=1e-9), (4, 1)).fit(
            Gradient(2, 0.7), Gradient(2.2, 0.9)
        )
    assert len(caught) == 1


@pytest.mark.parametrize(
    ('grid', 'message'),
    [(3, 'two whole numbers'), ((0, 2), 'at least 1'), ((2, 61), 'cannot hold')],
)
def test_a_bad_grid_is_refused(grid, message):
    with pytest.raises(ValueError, match=message):
        SpatiallyVaryingMatcher(ConvexMatcher(), grid).fit(*FIELDS)


def test_the_frame_and_the_method_must_be_known():
    psfs = make_gaussian_psf(1), make_gaussian_psf(2)
    with pytest.raises(ValueError, match=r'shape=image\.shape'):
        SpatiallyVaryingMatcher(ConvexMatcher(), (2, 2)).fit(*psfs)
    with pytest.raises(TypeError, match='matcher must be a matcher'):
        SpatiallyVaryingMatcher('convex', (2, 2)).fit(*FIELDS)


def test_the_advice_of_a_method_that_reads_its_own_result():
    matcher = SpatiallyVaryingMatcher(ConvexMatcher(kernel_size=3, tolerance=1e-6), (2, 1))
    with pytest.warns(MatchWarning, match='2 of 2 cells .* a larger kernel_size'):
        matcher.fit(*FIELDS)


def test_a_grid_of_ringing_kernels_warns_as_one_does():
    class Ringing(BasePSFMatcher):
        def _solve_kernels(self, problem):
            return [np.array([[-1, 3, -1]]), np.ones((1, 1))]

    with pytest.warns(MatchWarning, match='negative weight of 2.0') as caught:
        SpatiallyVaryingMatcher(Ringing(tolerance=10), (2, 1)).fit(*FIELDS)
    assert len(caught) == 1


@pytest.fixture(scope='module', params=['fitted', 'saved'])
def chosen(request, tmp_path_factory):
    fit = on_chosen_grid(AutoMatcher(tolerance=0.01), (5, 1), [(60, 200), (70, 210)]).fit(*FIELDS)
    path = tmp_path_factory.mktemp('chosen') / 'kernels.fits'
    fit.write(path)
    assert fits.getval(path, 'DKOFMT') == 2
    return fit if request.param == 'fitted' else read_matcher(path)


def test_a_chosen_grid_is_a_matcher_of_its_method(chosen):
    assert type(chosen) is AutoMatcher
    assert chosen.get_params() == AutoMatcher(tolerance=0.01).get_params()
    # The PSFs are equal at the center, but the images are convolved all the same.
    assert chosen.method_ == 'convex'
    assert 'Method: convex' in chosen.summary()
    np.testing.assert_allclose(chosen.cell_quality_['x'], np.linspace(0, 199, 5))
    assert not hasattr(
        copy(chosen).fit(make_gaussian_psf(1), make_gaussian_psf(2)), 'cell_quality_'
    )


def test_a_chosen_grid_matches_frames_of_different_shapes(chosen):
    first, second = chosen.transform(FIELDS[0].draw(20), np.pad(FIELDS[1].draw(20), (0, 10)))
    assert np.linalg.norm(first - second[:60, :200]) < 0.025 * np.linalg.norm(first)


def test_a_chosen_grid_keeps_its_psfs(chosen):
    for grid, field in zip(psf_grids(chosen), FIELDS, strict=True):
        np.testing.assert_allclose(grid.at(0, 0), field.at(0, 0).on_grid(), atol=1e-9)


def test_a_chosen_grid_gives_a_cutout_its_central_kernels():
    matcher = on_chosen_grid(ConvexMatcher(), (2, 1)).fit(Gradient(1.2, 1.5), Gradient(2, 2))
    point = np.pad([[1.0]], 12)
    with pytest.warns(MatchWarning, match=r'image1 has shape \(25, 25\).*--no-grid') as caught:
        blurred, same = matcher.transform(point, point)
    assert len(caught) == 1
    np.testing.assert_allclose(blurred.max(), matcher.kernel_arrays_[0].max())
    np.testing.assert_array_equal(same, point)
    with pytest.warns(MatchWarning, match='variance1 has shape'):
        errors = matcher.aperture_error(CircularAperture((12, 12), 3), *np.ones((2, 25, 25)))
    assert errors[0] < errors[1]


@pytest.mark.filterwarnings('ignore:A kernel has a negative weight')
def test_a_grid_warns_of_a_target_index_that_is_a_deconvolution():
    method = TikhonovMatcher(target_index=0, tolerance=0.5, regularization=0.01)
    with pytest.warns(PSFWarning, match='target is sharper than the PSF of psf2'):
        on_chosen_grid(method, (2, 1)).fit(*FIELDS)
