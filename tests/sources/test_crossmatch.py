import numpy as np
import pytest
from astropy.io import fits

from dkomatch.io.containers import as_image
from dkomatch.sources import crossmatch
from tests.psf.epsf.scenes import expose, lattice, moffat, observe

STARS, SHAPE = lattice(10, 8)
IMAGE = observe(STARS, SHAPE)


def find_sources(image):
    return crossmatch.find_sources(as_image(image, 'image'))


def source_offset(*images):
    return crossmatch.source_offset(*(as_image(image, 'image') for image in images))


def seen_at(positions, stars=STARS, shape=SHAPE):
    """Observe the stars in other places, in other seeing and with less light."""
    inside = np.all((positions > 0) & (positions < np.subtract(shape[::-1], 1)), axis=1)
    rows = np.column_stack([positions, 0.3 * stars[:, 2]])[inside]
    return observe(rows, shape, moffat(2.6, 0.6, 100), seed=1)


def test_sources_come_brightest_first_and_without_hot_pixels():
    image = IMAGE.copy()
    image[20, 20] = 1e6
    positions, fluxes = find_sources(image)
    assert len(positions) == len(STARS)
    assert np.all(np.diff(fluxes) <= 0)
    np.testing.assert_allclose(positions[0], STARS[STARS[:, 2].argmax(), :2], atol=0.05)


@pytest.mark.parametrize('shift', [(0, 0), (1.2, -1.4), (0, 3), (40, 0), (-240, 180)])
def test_shifts(shift):
    offset = source_offset(IMAGE, seen_at(STARS[:, :2] + shift))
    assert offset == pytest.approx(np.hypot(*shift), abs=0.1)


@pytest.mark.parametrize('shift', [0, 40])
def test_an_exact_lattice_is_told_by_its_fluxes(shift):
    stars, shape = lattice(8, 8, jitter=0)
    offset = source_offset(observe(stars, shape), seen_at(stars[:, :2] + (shift, 0), stars, shape))
    assert offset == pytest.approx(shift, abs=0.1)


@pytest.mark.parametrize('factor', [np.exp(0.004j), np.exp(0.02j), 1.015])
def test_a_rotation_or_scale_about_the_middle(factor):
    arms = (STARS[:, :2] - (220, 180)) @ [1, 1j]
    moves = arms * (factor - 1)
    offset = source_offset(IMAGE, seen_at(STARS[:, :2] + np.c_[moves.real, moves.imag]))
    assert offset == pytest.approx(np.percentile(abs(moves), 90), rel=0.1)


def test_unrelated_and_turned_fields_are_far_apart():
    scattered = np.random.default_rng(0).uniform(0, 360, (len(STARS), 2))
    assert source_offset(IMAGE, seen_at(scattered)) == np.inf
    assert source_offset(IMAGE, IMAGE[::-1, ::-1]) > 2


def test_shared_hot_pixels_do_not_hide_a_shift():
    images = [IMAGE.copy(), seen_at(STARS[:, :2] + (6, 8))]
    for image in images:
        image[20::40, 5::15] += 3e4
    assert source_offset(*images) == pytest.approx(10, abs=0.3)


def test_too_few_sources_give_no_verdict():
    assert source_offset(IMAGE, expose(np.zeros(SHAPE))) is None
    assert source_offset(observe(STARS[:2], SHAPE), observe(STARS[-2:], SHAPE)) is None


@pytest.mark.parametrize(
    ('names', 'expected'),
    [
        (('decam_i_04c', 'decam_i_18e'), 0.46),
        (('toros_eso085_a', 'toros_eso085_b'), 0.1),
        (('jwst_f200w_epoch1', 'jwst_f200w_epoch2'), 0.1),
    ],
)
def test_real_pairs(real_data, names, expected):
    first, second = (fits.getdata(real_data / 'images' / f'{name}.fits') for name in names)
    assert source_offset(first, second) == pytest.approx(expected, abs=0.2)
    assert source_offset(first, second[30:, 40:]) == pytest.approx(50, abs=0.7)
