import numpy as np
import pytest
from astropy.io import fits

from dkomatch import (
    PSF,
    ConvexMatcher,
    DualKernelMatcher,
    FourierRatioMatcher,
    MatchWarning,
    PSFField,
    SpatiallyVaryingMatcher,
    read_matcher,
)
from dkomatch.core.moments import adaptive_moments
from dkomatch.datasets import make_gaussian_psf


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


def test_results_are_those_of_the_centre_and_the_worst_cell(matcher):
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
