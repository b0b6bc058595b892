import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from dkomatch.image.box import Box
from dkomatch.io.containers import as_image

DATA = np.ma.masked_equal(np.arange(35, dtype='>i2').reshape(5, 7), 8)
sides = st.integers(1, 40)


@given(shape=st.tuples(sides, sides), size=st.tuples(sides, sides))
def test_tiles_cover_each_pixel_once(shape, size):
    counts = np.zeros(shape)
    for tile in Box.of(shape).tiles(size):
        counts[tile] += 1
    assert (counts == 1).all()


@pytest.mark.parametrize('data', [DATA, da.from_array(DATA, 3, asarray=False)])
def test_cutouts_are_nan_at_bad_pixels_and_beyond_the_edge(data):
    boxes = [Box.around(0.2, 0.9, 1), Box.around(30, -30, 1)]
    near, far = as_image(data, 'image').cutouts(boxes)
    assert_array_equal(near, [[np.nan, 0, 1], [np.nan, 7, np.nan], [np.nan, 14, 15]])
    assert np.isnan(far).all()


def test_a_region_is_read_as_native_floats():
    pixels = as_image(DATA, 'image').read(Box(slice(1, 2), slice(0, 3)))
    assert pixels.data.dtype == np.float32
    assert_array_equal(pixels.blanked, [[7, np.nan, 9]])
