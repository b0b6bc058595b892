import numpy as np
import pytest
from astropy.nddata import NDData
from numpy.testing import assert_allclose
from photutils.psf import GriddedPSFModel, ImagePSF

from dkomatch import read_psf, read_psf_field
from dkomatch.psf.prepare import as_psf
from tests.psf.helpers import crop, gaussian, width, write


def cards(columns, rows):
    keys = {'NXPSFS': len(columns), 'NYPSFS': len(rows)}
    keys |= {f'IPSFX{n:02d}': x for n, x in enumerate(columns, 1)}
    return keys | {f'JPSFY{n:02d}': y for n, y in enumerate(rows, 1)}


def cube(count):
    return np.array([16 * gaussian(101, 4 + n / 2, 5) for n in range(count)])


@pytest.mark.parametrize('listed', [False, True])
def test_a_grid_equals_photutils(tmp_path, listed):
    keys = cards([0, 507, 1014], [0, 800])
    path = write(tmp_path / 'grid.fits', cube(6), **keys)
    y, x = np.indices((21, 21)) - 10
    expected = GriddedPSFModel.read(str(path), format='stdpsf').evaluate(
        x + 700, y + 90, 1, 700, 90
    )
    if listed:
        write(path, cube(6), NXPSFS=3, NYPSFS=2, IPSFXA5='0000 0507 1014 9999', JPSFYA5='0 800')
    field = read_psf_field(path)
    assert field.shape == (800, 1014)
    assert_allclose(crop(field.at(700, 90).on_grid(), 21), expected / expected.sum(), atol=1e-9)


def test_chips_are_not_blended_across_their_gap_and_flags_are_cleared(tmp_path):
    planes = cube(4)
    planes[1, -1] = planes[2, 0] = -0.1
    path = write(tmp_path / 'grid.fits', planes, **cards([50], [0, 100, 100, 200]))
    for y, plane in [(99, 1), (100, 2)]:
        psf = read_psf(path, position=(0, y))
        assert_allclose(psf.data, cube(4)[plane] / 16, atol=1e-12)
        assert 'several chips' in psf.notes[1]
    assert width(read_psf(path, plane=2).on_grid()) == pytest.approx(5 / 4)


def test_a_grid_that_does_not_match_its_cube_is_refused(tmp_path):
    with pytest.raises(ValueError, match='The 3 PSFs of'):
        read_psf(write(tmp_path / 'grid.fits', cube(3), **cards([0, 9], [0, 9])))
    with pytest.raises(ValueError, match='IPSFX01 must be a number, but it is missing'):
        read_psf(write(tmp_path / 'grid.fits', cube(4), NXPSFS=2, NYPSFS=2))


@pytest.mark.parametrize(
    ('columns', 'last_of_first_chip'),
    [([50, 425, 800, 850, 1225, 1600], 799), ([1, 1024, 2048, 2049, 3072, 4096], 2047)],
    ids=['WFPC2', 'NIRCam'],
)
def test_chips_whose_nodes_differ_are_not_blended(tmp_path, columns, last_of_first_chip):
    planes = cube(6)
    field = read_psf_field(write(tmp_path / 'grid.fits', planes, **cards(columns, [1])))
    assert_allclose(field.at(last_of_first_chip + 0.4, 0).data, planes[2] / 16, atol=1e-12)
    assert_allclose(field.at(last_of_first_chip + 0.6, 0).data, planes[3] / 16, atol=1e-12)
    between = (columns[3] + columns[4]) / 2 - 1
    assert_allclose(field.at(between, 0).data, planes[3:5].mean(axis=0) / 16, atol=1e-12)


def test_flags_are_cleared_in_the_models_of_photutils():
    planes = cube(4)
    planes[[1, 3], :, -1] = planes[[2, 3], -1] = -0.1
    meta = {'grid_xypos': [(0, 0), (99, 0), (0, 99), (99, 99)], 'oversampling': 4}
    blend = as_psf(GriddedPSFModel(NDData(planes, meta=meta)), 'grid')
    assert_allclose(blend.data, cube(4).mean(axis=0) / 16, atol=1e-12)
    single = as_psf(ImagePSF(planes[3], oversampling=4), 'plane')
    assert_allclose(single.data, cube(4)[3] / 16, atol=1e-12)
