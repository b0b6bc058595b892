import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dkomatch.image.cube import Cube
from dkomatch.io.containers import as_cube, as_image

DATA = np.arange(5 * 6 * 7, dtype='f4').reshape(5, 6, 7)


@pytest.mark.parametrize(('block', 'strip'), [(10**6, 10**6), (2 * 42, 10**6), (1, 2 * 7)])
def test_regions_cover_a_cube_once(monkeypatch, block, strip):
    monkeypatch.setattr('dkomatch.image.cube.BLOCK_PIXELS', block)
    monkeypatch.setattr('dkomatch.image.box.STRIP_PIXELS', strip)
    cube, visits = as_cube(DATA, 'cube'), np.zeros(DATA.shape)
    for planes, box in cube.regions():
        visits[planes, *box] += 1
    assert_array_equal(visits, 1)
    assert_array_equal(cube.load().data, DATA)


def test_planes_and_stacks_are_inverse():
    cube = Cube.of([as_image(plane, 'plane') for plane in DATA])
    assert cube.shape == DATA.shape
    assert_array_equal(cube.plane(-2).load().data, DATA[3])
    assert_array_equal(cube.load().data, DATA)
