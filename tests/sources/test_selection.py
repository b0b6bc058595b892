import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from dkomatch.core.errors import PSFWarning
from dkomatch.io.containers import as_image
from dkomatch.psf.epsf import build_epsf, build_epsfs
from dkomatch.psf.epsf.sample import NoStarError
from dkomatch.sources.detection import detect
from dkomatch.sources.selection import is_point_source, point_sources, saturation_level
from tests.psf.epsf.scenes import (
    SEEING,
    error,
    expose,
    is_used,
    lattice,
    light,
    moffat,
    observe,
    trail,
)

STARS, SHAPE = lattice(5, 4, step=50)
LIGHT = light(STARS, SHAPE)
# Places half-way between the stars.
GAPS = np.array([(75.2, 75.4), (125.7, 125.1), (175.3, 75.9), (225.5, 175.5)])


def extra(flux, profile=SEEING, positions=GAPS):
    return light(np.column_stack([positions, np.full(len(positions), flux)]), SHAPE, profile)


def check(image, reason, count, **options):
    epsf = build_epsf(image, **options)
    assert epsf.rejected[reason] == count
    assert not is_used(epsf, GAPS).any()
    assert is_used(epsf, STARS).all()
    assert error(epsf) < 0.012


@pytest.mark.parametrize('flat_field_error', [0, 0.02])
def test_flat_tops_are_saturated_without_a_keyword(flat_field_error):
    flat = np.random.default_rng(0).normal(1, flat_field_error, SHAPE)
    image = expose(LIGHT + extra(5e6))
    check(np.where(image > 3e4, 3e4 * flat, image), 'saturated', 4)


def test_one_clipped_pixel_in_each_star_is_saturation():
    check(expose(LIGHT + extra(1e6, positions=GAPS.round())).clip(max=4.6e4), 'saturated', 4)


def test_the_saturation_level_comes_from_the_header_the_type_or_the_caller():
    image = expose(LIGHT + extra(1.3e6, positions=GAPS.round()))
    assert 0.9 * 65535 < image.max() < 65535
    check(fits.PrimaryHDU(image, fits.Header({'SATURATE': 5e4})), 'saturated', 4)
    check(image.astype(np.uint16), 'saturated', 4)
    check(image, 'saturated', 4, saturation=5e4)
    assert is_used(build_epsf(image.astype(np.uint16), saturation=np.inf), GAPS).all()


def test_the_flat_tops_of_trails_are_not_saturation():
    for seed in range(6):
        image = as_image(observe(*lattice(2, 2, step=60, seed=seed), trail(14)), 'image')
        assert saturation_level(image) == np.inf


def test_a_field_of_saturated_stars_is_refused():
    with pytest.raises(ValueError, match=r'20 saturated.*saturation='):
        build_epsf(expose(100 * LIGHT).clip(max=2e4))


def test_galaxies():
    shapes = [moffat(2, 0.8, 30), moffat(3, 0.5, 100), moffat(2.2), moffat(4, 0.7, 10)]
    check(expose(LIGHT + extra(5e5, shapes)), 'galaxy or blend', 4)


def test_close_blends():
    check(expose(LIGHT + extra(2e5) + extra(1e5, positions=GAPS + 2)), 'galaxy or blend', 4)


def test_resolved_blends():
    check(
        expose(LIGHT + extra(2e5) + extra(2e5, positions=GAPS + np.array([-4.3, 7.5]))), 'blend', 8
    )


def test_cosmic_rays():
    image = expose(LIGHT)
    for length, (x, y) in zip((1, 2, 5, 9), GAPS.astype(int), strict=True):
        image[y + np.arange(length) // 2, x + np.arange(length)] += 2e4
    check(image, 'cosmic ray', 4)


def test_hot_pixels_that_outnumber_the_stars():
    image = expose(LIGHT)
    image[25::50, 5::8] += 5e4
    epsf = build_epsf(image)
    assert is_used(epsf, STARS).all()
    assert error(epsf) < 0.012


def test_stars_at_the_edge():
    edge = [(1.5, 125), (125, 3), (297, 75), (75, 248)]
    check(expose(LIGHT + extra(2e5, positions=edge)), 'edge', 4)


def test_stars_without_their_core():
    image = expose(LIGHT + extra(2e5))
    for x, y in GAPS.round().astype(int):
        image[y - 1 : y + 1, x - 1 : x + 2] = np.nan
    epsf = build_epsf(image)
    assert epsf.rejected['bad pixels'] == 4
    assert not is_used(epsf, GAPS).any()


def test_a_source_must_be_in_every_image():
    first, second = build_epsfs(expose(LIGHT), expose(LIGHT + extra(2e5), seed=1))
    assert first.rejected == second.rejected
    assert first.rejected['not in every image'] == 4
    assert len(first.fluxes) == len(STARS)


def test_a_star_that_is_saturated_in_one_image_is_used_in_none():
    image = LIGHT + extra(5e6)
    for epsf in build_epsfs(expose(image), expose(image, seed=1).clip(max=3e4)):
        assert not is_used(epsf, GAPS).any()


@pytest.mark.filterwarnings('ignore:The ePSF of image rests on')
@pytest.mark.parametrize('count', [1, 2, 5])
def test_a_neighbor_of_the_brightest_star_stays_out_of_the_wings(count):
    stars, shape = lattice(count, 1, step=60, fluxes=(5e4, 1e5))
    stars[0, 2] = 1e6
    neighbor = (stars[0, 0] + 11, stars[0, 1] - 7, 4e4)
    epsf = build_epsf(observe([*stars, neighbor], shape))
    assert error(epsf) < 0.02


def galaxies(seed, count):
    rng = np.random.default_rng(seed)
    return [moffat(*rng.uniform((2, 0.4, 0), (4, 1, 180))) for _ in range(count)]


@pytest.mark.parametrize('seed', range(3))
def test_a_few_stars_are_found_among_many_galaxies(seed):
    with pytest.warns(PSFWarning, match='rests on 3 stars'):
        epsf = build_epsf(observe(STARS, SHAPE, [SEEING] * 3 + galaxies(seed, 17)))
    assert is_used(epsf, STARS[:3]).all()


@pytest.mark.parametrize('seed', range(3))
def test_galaxies_never_pass_in_silence(seed):
    stars, shape = lattice(7, 7, seed=seed)
    with pytest.warns(PSFWarning, match='galaxies'):
        build_epsf(observe(stars, shape, galaxies(seed, len(stars))))


@pytest.mark.filterwarnings('ignore:The ePSF of image rests on')
def test_a_star_in_a_dark_hollow_is_refused():
    y, x = np.mgrid[-40:41, -40:41]
    hollow = 900 * (abs(np.hypot(x, y) - 11) < 4)
    with pytest.raises(ValueError, match='must stand above their sky'):
        build_epsf(observe([(40, 40, 1e5)], (81, 81), sky=1000) - hollow)


@pytest.mark.parametrize('count', [10, 30])
def test_smeared_hot_pixels_that_stay_in_place_are_not_the_stars(count):
    places = np.mgrid[25:275:50, 25:325:50].reshape(2, -1).T[:count, ::-1] + 0.3
    blobs = extra(3e4, moffat(0.75, beta=50), places)
    images = [expose(LIGHT) + blobs, expose(LIGHT / 2, seed=1) + blobs]
    for epsf in build_epsfs(*images):
        assert is_used(epsf, STARS).all()
        assert epsf.rejected['cosmic ray'] == count


def test_hot_pixels_on_broad_stars():
    stars, shape = lattice(3, 2, step=70, fluxes=(2e5, 6e5))
    image = observe(stars, shape, moffat(3.5))
    for (x, y, _), (dx, dy) in zip(
        stars.astype(int), np.mgrid[-7:8:7, -8:9:16].T.reshape(-1, 2), strict=True
    ):
        image[y + dy, x + dx] += 1e5
    epsf = build_epsf(image)
    assert is_used(epsf, stars).all()
    assert error(epsf, moffat(3.5)) < 0.025


def test_a_star_that_has_moved_is_left_out():
    first = expose(LIGHT + extra(2e6, positions=GAPS[:1]))
    second = expose(LIGHT + extra(2e6, positions=GAPS[:1] + 0.5), seed=1)
    for epsf in build_epsfs(first, second):
        assert epsf.rejected == {'moved': 1}
        assert error(epsf) < 0.01


@pytest.mark.parametrize('shape', ['gaussian', 'disk', 'clouds'])
def test_a_nebula_is_no_star(shape):
    radius = np.hypot(*np.mgrid[-100:100, -90:110])
    clouds = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=radius.shape), 8)
    nebula = {'gaussian': -((radius / 30) ** 2), 'disk': -radius / 25, 'clouds': 15 * clouds}[shape]
    with pytest.raises(NoStarError, match='--psf'):
        build_epsf(expose(3000 * np.exp(nebula)))


def test_the_error_names_the_image_that_has_no_star():
    with pytest.raises(NoStarError, match=r'found in empty \('):
        build_epsfs(expose(LIGHT), expose(0 * LIGHT), names=['full', 'empty'])


def test_given_stars_are_used_and_no_others():
    epsf = build_epsf(expose(LIGHT), stars=[*STARS[:6, :2] + 1, GAPS[0]])
    np.testing.assert_array_equal(is_used(epsf, STARS), np.arange(len(STARS)) < 6)
    assert epsf.rejected == {'not found': 1}
    assert error(epsf) < 0.012
    with pytest.raises(NoStarError, match=r'4 not found.*--stars'):
        build_epsf(expose(LIGHT), stars=GAPS)


def test_point_sources_are_neither_galaxies_nor_saturated():
    others = extra(5e5, moffat(3), GAPS[:2]) + extra(5e6, positions=GAPS[2:])
    image = as_image(expose(LIGHT + others).clip(max=3e4), 'image')
    (sources,) = detect([image])
    (stars,) = point_sources([image], [sources])
    np.testing.assert_array_equal(stars, sources[is_point_source(image, sources)])
    assert len(stars) == len(STARS)
    assert np.linalg.norm(stars['position'][:, np.newaxis] - GAPS, axis=2).min() > 10


def test_the_saturation_level_is_that_of_a_plateau():
    image = expose(LIGHT + extra(5e6))
    clipped = image.clip(max=3e4)
    clipped[10, 10] = 9e4  # a cosmic ray
    assert saturation_level(as_image(clipped, 'image')) == 3e4
    assert saturation_level(as_image(image, 'image')) == np.inf
    # Pixels that were merely repeated tie in every source.
    assert saturation_level(as_image(image.repeat(2, 0).repeat(2, 1), 'image')) == np.inf
