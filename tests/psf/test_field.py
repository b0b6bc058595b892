import numpy as np
import pytest
from numpy.testing import assert_allclose

from dkomatch import PSF, PSFField, PSFWarning
from dkomatch.psf.convert import as_field
from dkomatch.psf.field import FunctionField, PlaneGrid
from dkomatch.psf.prepare import as_psf
from tests.psf.helpers import gaussian, width


class Widening(PSFField):
    def __init__(self, shape):
        self.shape = shape

    def at(self, x, y):
        return PSF(gaussian(41, 2 + x / 100))


def test_a_single_psf_is_a_constant_field():
    field = as_field(gaussian(21, 2), 'psf1', (50, 60))
    assert (field.shape, field.name) == ((50, 60), 'psf1')
    assert_allclose(field.at(3, 40).data, gaussian(21, 2))


def test_a_field_stands_for_the_psf_in_its_middle():
    assert width(as_psf(Widening((11, 201)), 'psf').data) == pytest.approx(3)
    with pytest.raises(ValueError, match='no middle'):
        as_psf(Widening(None), 'psf')


def test_a_shape_fills_a_gap_and_replaces_an_estimate():
    assert as_field(Widening(None), 'psf', (5, 6)).shape == (5, 6)
    assert as_field(Widening((7, 8)), 'psf', (5, 6)).shape == (7, 8)
    estimated = FunctionField(Widening(None).at, name='mosaic', shape=(4096, 4096))
    assert as_field(estimated, 'psf', (4088, 4088)).shape == (4088, 4088)
    with pytest.warns(PSFWarning, match='mosaic describes a frame of about'):
        as_field(estimated, 'psf', (2051, 4096))


def test_a_grid_is_linear_within_and_constant_beyond():
    positions = [(10, 0), (0, 0), (0, 20), (10, 20)]
    grid = PlaneGrid(np.array([[[x + 100.0 * y]] for x, y in positions]), positions, 'grid')
    assert grid(3, 5).item() == pytest.approx(503)
    assert grid(-4, 99).item() == 2000
    assert grid.frame_shape == (21, 11)


def test_positions_that_are_no_grid_are_refused():
    with pytest.raises(ValueError, match='must fill a rectangular grid'):
        PlaneGrid(np.ones((3, 1, 1)), [(0, 0), (1, 0), (0, 1)], 'grid')
