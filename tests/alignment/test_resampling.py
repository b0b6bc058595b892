"""What a known map does to values, flags, noise and PSFs."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.nddata import NDData, VarianceUncertainty
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, signal

from dkomatch.alignment.interpolation import resample_psf
from dkomatch.alignment.pixel_map import PixelMap
from dkomatch.alignment.resampling import Resampling
from dkomatch.core.moments import adaptive_moments
from dkomatch.io.containers import as_image
from dkomatch.sources.transform import Transform
from tests.alignment.test_align import with_sip
from tests.workflows.scenes import make_wcs, psf_of


def plan_of(frame, shape, factor=1, shift=0):
    """The new pixel z = x + iy lies at factor * z + shift in the frame."""
    pixel_map = PixelMap(None, Transform(np.array([shift, factor - 1], complex)))
    return Resampling(as_image(frame, 'frame'), as_image(np.zeros(shape), 'new'), pixel_map, '')


def test_values_equal_those_of_reproject():
    reproject = pytest.importorskip('reproject')
    data = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(150, 180)), 2)
    old, new = with_sip(make_wcs(0.4, 25)), make_wcs(shape=(70, 90))
    plan = replace(plan_of(data, (70, 90)), pixel_map=PixelMap((old, new)))
    expected = reproject.reproject_interp((data, old), new, (70, 90), order=5)[0]
    assert plan.area_ratio == pytest.approx((0.3 / 0.4) ** 2, rel=1e-3)
    assert_allclose(plan.run().load().data / plan.area_ratio, expected, atol=1e-5)


def test_flags_keep_their_bits():
    old = np.zeros((20, 30), np.int64)
    old[5, 10], old[5, 11], old[12, 20] = 4, 1 << 40, -(1 << 63) + 3
    plan = plan_of(old * 0.0, (20, 30), shift=2.5 - 1j)
    expected = np.zeros_like(old)
    expected[6, 7:10], expected[13, 17:19] = [4, 4 + (1 << 40), 1 << 40], old[12, 20]
    assert_array_equal(plan.flags(old.__getitem__, plan.reference.box), expected)
    part = plan.reference.box.grown((-4, -6))
    assert_array_equal(plan.flags(old.__getitem__, part), expected[part])


@pytest.mark.parametrize(('unit', 'factor'), [('adu', 4), ('Jy/sr', 1)])
def test_binning_adds_counts_and_their_variances(unit, factor):
    y, x = np.indices((40, 60))
    variance = VarianceUncertainty(1.0 + x + 3 * y)
    plan = plan_of(NDData(x * 1.0, uncertainty=variance, unit=unit), (20, 30), 2, 0.5 + 0.5j)
    binned = replace(plan, frame=replace(plan.frame, gain=3, saturation=100)).run()
    data, _, white = binned.load()
    y, x = 2 * np.indices((20, 30))[:, 6:-6, 6:-6] + 0.5
    assert_allclose(data[6:-6, 6:-6], factor * x, rtol=1e-5)
    assert_allclose(white[6:-6, 6:-6], factor**2 / 4 * (1 + x + 3 * y))
    assert (binned.gain, binned.saturation) == pytest.approx((3 * 4 / factor, 100 * factor))


@pytest.mark.parametrize(('factor', 'shift'), [(1, 0.5), (0.5 * np.exp(0.3j), 70), (1.6, 0.2j)])
def test_the_noise_kernel_gives_the_covariance_of_the_new_pixels(factor, shift):
    kernel = np.array([[0, 0, 0.2], [0, 0.6, 0], [0.2, 0, 0]])
    noise = ndimage.convolve(np.random.default_rng(0).normal(size=(330, 330)), kernel)
    plan = plan_of(NDData(noise, uncertainty=VarianceUncertainty(1)), (200, 200), factor, shift)
    new = replace(plan, frame=replace(plan.frame, noise_kernel=kernel)).run()
    data, _, white = new.load()
    model = white.mean() * signal.correlate(new.noise_kernel, new.noise_kernel)
    middle = len(model) // 2
    for dy, dx in [(0, 0), (0, 1), (1, 0), (1, 1), (1, -1)]:
        measured = np.mean(data * np.roll(data, (dy, dx), (0, 1)))
        assert model[middle + dy, middle + dx] == pytest.approx(measured, abs=0.03 * data.var())


def test_a_psf_is_rotated_scaled_and_blurred_by_the_new_pixel():
    covariance, jacobian = np.diag([20.0, 9.0]), 2.5 * np.array([[0.8, -0.6], [0.6, 0.8]])
    moments = adaptive_moments(resample_psf(psf_of(covariance, 51), jacobian))
    inverse = np.linalg.inv(jacobian)
    assert_allclose(moments[1], inverse @ covariance @ inverse.T + np.eye(2) / 12, atol=0.02)
    assert_allclose(moments[0], 0, atol=1e-3)


def test_an_oblong_stamp_is_blurred_along_the_side_of_the_pixel_that_grows():
    stamp = psf_of(np.diag([30.0, 4.0]), 61)[18:-18]
    moments = adaptive_moments(resample_psf(stamp, np.diag([3.0, 1.0])))
    # The mean of three pixels adds a variance of 2/3.
    assert_allclose(moments[1], np.diag([(30 + 2 / 3) / 9, 4]), atol=0.01)
    assert_allclose(moments[0], 0, atol=1e-3)
