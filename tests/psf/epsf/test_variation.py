import warnings

import numpy as np
import pytest

from dkomatch.core.errors import PSFWarning
from dkomatch.core.grid import cell_centers
from dkomatch.psf.epsf import build_epsf, build_epsf_fields, build_epsfs
from tests.psf.epsf.scenes import SEEING, error, lattice, moffat, observe

STARS, SHAPE = lattice(12, 9)
GRID = (3, 2)


def profile_at(x, y):
    return moffat(1.3 + 0.5 * x / SHAPE[1], 0.95 - 0.25 * y / SHAPE[0], 30)


def varying(stars):
    return observe(stars, SHAPE, [profile_at(x, y) for x, y, _ in stars])


def errors(field):
    xs, ys = cell_centers(SHAPE, GRID)
    return np.array([[error(field.at(x, y), profile_at(x, y)) for x in xs] for y in ys])


def test_each_image_has_its_own_field():
    changing, constant = build_epsf_fields(varying(STARS), observe(STARS, SHAPE, seed=1), grid=GRID)
    assert changing.shape == SHAPE
    assert len(changing.fluxes) == len(STARS)
    np.testing.assert_array_equal(changing.positions, constant.positions)
    assert errors(changing).max() < 0.013
    psf = constant.at(100, 300)
    assert psf.noise / np.linalg.norm(psf.data) == pytest.approx(error(psf), rel=0.35)
    assert f'3 x 2 cells, from {len(STARS)} stars' in changing.summary()

    np.testing.assert_array_equal(changing.at(-1e6, 0).data, changing.at(0, 0).data)
    with pytest.raises(ValueError, match='must be finite'):
        changing.at(np.nan, 0)


def test_a_cell_has_the_psf_of_its_center_and_not_of_its_bright_stars():
    stars = STARS.copy()
    stars[:, 2] = np.where(stars[:, 0] < 70, 1e6, 3e4)
    (field,) = build_epsf_fields(varying(stars), grid=GRID)
    assert errors(field)[:, 0].max() < 0.015


def test_a_cell_without_stars_is_named_and_borrows():
    stars = STARS[(STARS[:, 0] < 345) | (STARS[:, 1] > 210)]
    with pytest.warns(PSFWarning, match=r'1 of the 6 cells .* \(2, 0\) at x=433, y=100 has 0'):
        (field,) = build_epsf_fields(varying(stars), grid=GRID)
    assert errors(field).max() < 0.03


@pytest.mark.filterwarnings('ignore:The ePSF of image1 rests on')
@pytest.mark.parametrize('count', [1, 6])
def test_a_grid_finer_than_the_stars_stays_sane(count):
    stars, shape = lattice(count, 1, fluxes=(2e5, 4e5))
    with pytest.warns(PSFWarning, match='borrow'):
        (field,) = build_epsf_fields(observe(stars, shape), grid=(5, 5))
    assert max(error(field.at(x, y)) for x in (0, shape[1]) for y in (0, shape[0])) < 0.03


def test_an_offset_that_changes_over_the_field_is_followed():
    moved = STARS.copy()
    moved[:, 0] += 2 * STARS[:, 1] / SHAPE[0] - 1
    images = observe(STARS, SHAPE), observe(moved, SHAPE, seed=1)
    _, field = build_epsf_fields(*images, grid=GRID)
    assert error(field.at(260, 100), SEEING, (-0.25, 0)) < 0.02
    assert error(field.at(260, 300), SEEING, (0.25, 0)) < 0.02
    with pytest.warns(PSFWarning, match='One PSF does not fit'):
        build_epsfs(*images)


@pytest.mark.parametrize('every', [1, 7])
def test_a_changing_psf_is_reported_by_name(every):
    stars = STARS[::every]
    with pytest.warns(PSFWarning, match=r'mean by \d+% in b, .*--grid .*build_epsf_fields'):
        epsf, _ = build_epsfs(observe(stars, SHAPE, seed=1), varying(stars), names=['a', 'b'])
    assert len(epsf.fluxes) == len(stars)


@pytest.mark.parametrize('fluxes', [(2e3, 6e3), (3e3, 1e6)])
@pytest.mark.parametrize('seed', range(4))
def test_a_constant_psf_is_not_reported(seed, fluxes):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter('always')
        build_epsf(observe(*lattice(3 + seed, 2, fluxes=fluxes, seed=seed), seed=seed))
    assert not [one for one in caught if 'One PSF' in str(one.message)]
