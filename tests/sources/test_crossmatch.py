import numpy as np
import pytest
from astropy.io import fits

from dkomatch.io.containers import as_image
from dkomatch.sources.crossmatch import catalog_offset, cross_match
from dkomatch.sources.detection import SOURCE, detect
from tests.psf.epsf.scenes import expose, lattice, moffat, observe

STARS, SHAPE = lattice(10, 8)
IMAGE = observe(STARS, SHAPE)


def source_offset(*images):
    return catalog_offset(*detect([as_image(image, 'image') for image in images]))


def scatter(count, side, seed=0):
    """Positions as x + iy, and fluxes."""
    rng = np.random.default_rng(seed)
    return rng.uniform(0, side, (count, 2)) @ [1, 1j], 1e3 * (1 + rng.pareto(1.2, count))


def catalog(points, fluxes, side=np.inf, error=0.03, seed=0):
    """Those that lie in a square frame, with errors in position and flux."""
    rng, sources = np.random.default_rng(seed), np.zeros(len(points), SOURCE)
    sources['position'] = np.c_[points.real, points.imag] + rng.normal(0, error, (len(points), 2))
    sources['flux'] = fluxes * rng.lognormal(0, 0.2, len(points))
    sources['snr'], sources['covariance'] = 50, np.eye(2) * 3
    sources = sources[((sources['position'] > 0) & (sources['position'] < side)).all(axis=1)]
    return sources[np.argsort(-sources['flux'])]


def seen_at(positions, stars=STARS, shape=SHAPE):
    """Observe the stars in other places, in other seeing and with less light."""
    inside = np.all((positions > 0) & (positions < np.subtract(shape[::-1], 1)), axis=1)
    rows = np.column_stack([positions, 0.3 * stars[:, 2]])[inside]
    return observe(rows, shape, moffat(2.6, 0.6, 100), seed=1)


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


def test_unrelated_and_rotated_fields_are_far_apart():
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


@pytest.mark.parametrize('mirrored', [False, True])
@pytest.mark.parametrize('factor', [1, 3 * np.exp(2j), 0.4j])
def test_a_small_frame_is_found_in_a_wide_one(factor, mirrored):
    points, fluxes = scatter(1500, 2000)
    moved = (points - (700 + 1100j)) * factor
    moved = moved.conj() if mirrored else moved
    wide, small = catalog(points, fluxes), catalog(moved, fluxes, 200 * abs(factor), seed=1)
    seen = np.abs(moved - (100 + 100j) * abs(factor)) < 100 * abs(factor)
    assert np.abs(cross_match(small, wide).transform(moved) - points)[seen].max() < 0.2
    transform = cross_match(wide, small).transform
    assert np.abs(transform(points) - moved)[seen].max() < 0.2 * abs(factor)
    np.testing.assert_allclose(transform.inverse(transform(points)), points, atol=1e-3)


@pytest.mark.parametrize(
    ('bend', 'terms'),
    [
        (lambda u: 0, 1),
        (lambda u: 1j * u, 2),
        (lambda u: u.real, 3),
        (lambda u: 1.5 * u.imag**2, 6),
        (lambda u: 2 * u * abs(u) ** 2, 10),
    ],
)
def test_the_model_is_as_rich_as_the_distortion_despite_moving_stars(bend, terms):
    points, fluxes = scatter(120, 600)
    moved = points + (6 + 4j) + bend(points / 300 - (1 + 1j))
    strays = np.where(np.arange(120) < 6, 1.0, 0)
    transform = cross_match(catalog(points, fluxes), catalog(moved + strays, fluxes, seed=1))[0]
    assert len(transform.coefficients) == terms
    assert np.abs(transform(points) - moved).max() < 0.15
    np.testing.assert_allclose(transform.inverse(transform(points)), points, atol=1e-4)


@pytest.mark.parametrize('factor', [1, np.exp(0.5j)])
def test_defects_that_stay_in_place_do_not_outvote_the_stars(factor):
    (stars, fluxes), (defects, heights) = scatter(30, 500), scatter(200, 500, seed=1)
    moved = (stars - 250) * factor + 262
    first, second = (
        catalog(np.append(points, defects), np.append(fluxes, heights), seed=seed)
        for seed, points in enumerate((stars, moved))
    )
    assert np.abs(cross_match(first, second, thorough=True).transform(stars) - moved).max() < 0.1


@pytest.mark.parametrize(('count', 'side'), [(3, 100), (8, 300), (40, 300), (1000, 500)])
def test_unrelated_catalogs_do_not_match(count, side):
    for seed in range(3):
        first, second = (catalog(*scatter(count, side, seed + n)) for n in (0, 10))
        assert cross_match(first, second) is None


def test_three_stars_fix_a_rotation():
    points, fluxes = scatter(3, 200)
    found = cross_match(catalog(points, fluxes), catalog(points * 1j + 300, fluxes, seed=1))
    np.testing.assert_allclose(found.transform(points), points * 1j + 300, atol=0.2)
