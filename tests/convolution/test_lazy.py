import astropy.units as u
import numpy as np
import pytest
from astropy.nddata import NDData, VarianceUncertainty
from numpy.testing import assert_allclose, assert_array_equal

from dkomatch.convolution.convolve import convolve
from dkomatch.convolution.lazy import convolve_lazily
from dkomatch.core.config import conf
from tests.convolution.helpers import apply_kernel

from .helpers import assert_same_results, blur, damaged, noise, random_grid, ringing

dask = pytest.importorskip('dask')
da = pytest.importorskip('dask.array')

SHAPE = (64, 75)


def refuse_to_compute(*args, **kwargs):
    raise AssertionError('computed too early')


@pytest.mark.parametrize('kernel', [ringing(), random_grid(SHAPE), blur(9, 81), np.ones((1, 1))])
@pytest.mark.parametrize('chunks', [-1, 32, (5, 40), (64, 3), ((1, 0, 60, 3), (30, 44, 1))])
def test_any_chunks_equal_the_result_in_memory(chunks, kernel):
    data, mask, variance = damaged(SHAPE)
    lazy = da.from_array(data, chunks)
    with dask.config.set(scheduler=refuse_to_compute):
        results = convolve_lazily(
            lazy, kernel, mask=mask, variance=da.from_array(variance, 50), max_lost_weight=0.2
        )
    assert results.data.chunks == lazy.chunks
    expected = convolve(data, kernel, mask=mask, variance=variance, max_lost_weight=0.2)
    assert_same_results(dask.compute(*results), expected)


@pytest.mark.parametrize('dtype', ['f4', '>f4', 'u2'])
def test_a_dask_array_stays_lazy_and_single_precision(dtype):
    image = (100 + 9 * noise(SHAPE)).astype(dtype)
    with dask.config.set(scheduler=refuse_to_compute):
        result = apply_kernel(da.from_array(image, 30), blur(), name='image')
    assert result.dtype == result.compute().dtype == 'float32'
    assert_allclose(result.compute(), apply_kernel(image, blur(), name='image'), rtol=1e-5)


def test_lost_pixels_become_nan():
    image = np.where(noise(SHAPE) > 2, np.nan, 1)
    options = {'name': 'image', 'max_lost_weight': 0.05}
    result = apply_kernel(da.from_array(image, 30), blur(), **options)
    assert_allclose(result.compute(), apply_kernel(image, blur(), **options))


def test_masked_chunks():
    image = np.ma.masked_array(*damaged(SHAPE)[:2])
    result = apply_kernel(da.from_array(image, 30), blur(), name='image').compute()
    expected = apply_kernel(image, blur(), name='image')
    assert_array_equal(result.mask, expected.mask)
    assert_allclose(result.data, expected.data)


def test_chunks_with_a_unit():
    image = noise(SHAPE) * u.Jy
    result = apply_kernel(da.from_array(image, 30, asarray=False), blur(), name='image')
    assert u.allclose(result.compute(), apply_kernel(image, blur(), name='image'))


def test_nddata_around_dask_arrays():
    data, mask, variance = damaged(SHAPE)
    image = NDData(
        da.from_array(data, 30),
        mask=da.from_array(mask, 30),
        uncertainty=VarianceUncertainty(variance),
    )
    result = apply_kernel(image, blur(), name='image')
    assert isinstance(result.data, da.Array)
    expected = convolve(data, blur(), mask=mask, variance=variance)
    assert_same_results([result.data, result.mask, result.uncertainty.array], expected)


def test_results_of_different_kernels_are_not_confused():
    image = da.from_array(noise(SHAPE), 40)
    results = [apply_kernel(image, blur(sigma), name='image') for sigma in (1, 2)]
    first, second = dask.compute(*results)
    assert first.std() > 1.5 * second.std()


def test_part_of_a_huge_mosaic():
    mosaic = da.ones((60_000, 60_000), chunks=1000, dtype='float32')
    assert mosaic.size > conf.max_image_pixels
    corner = apply_kernel(mosaic, blur(), name='image')[:50, :50]
    assert_allclose(corner.compute(), 1, rtol=1e-5)


def test_a_chunk_is_held_to_the_limit():
    with conf.set_temp('max_image_pixels', 99), pytest.raises(ValueError, match='chunk of image'):
        apply_kernel(da.ones((20, 20), chunks=10), blur(), name='image')


def test_unknown_chunk_sizes_are_refused():
    image = da.ones((20, 20), chunks=10)
    with pytest.raises(ValueError, match='compute_chunk_sizes'):
        apply_kernel(image[image[:, 0] > 0], blur(), name='image')
