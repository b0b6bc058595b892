import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dkomatch.core.errors import PSFWarning
from dkomatch.io.containers import as_image
from dkomatch.psf.epsf import build_epsf
from dkomatch.sources.detection import SMOOTHING, detect, row_medians, tiles
from tests.psf.epsf.scenes import error, expose, lattice, light, moffat, observe

STARS, SHAPE = lattice(5, 4, fluxes=(3e4, 1e5))


def sources_of(image, **options):
    return detect([as_image(image, 'image')], **options)[0]


def distances(sources, stars):
    return np.linalg.norm(sources['position'] - stars[:, np.newaxis, :2], axis=2).min(axis=1)


@settings(max_examples=30)
@given(ny=st.integers(1, 30000), nx=st.integers(1, 30000), cells=st.integers(1, 9))
def test_tiles_cover_a_frame_or_reach_every_cell(ny, nx, cells):
    boxes = tiles((ny, nx), (8, 8), 4000)
    assert len({box.origin for box in boxes}) == len(boxes)
    assert sum(np.prod(box.shape) for box in boxes) == ny * nx
    columns = [box.columns for box in tiles((ny, nx), (cells, 1), 400)]
    assert len(columns) <= cells
    for cell in range(cells):
        assert any(
            c.start < nx * (cell + 1) / cells and c.stop > nx * cell / cells for c in columns
        )


def test_row_medians_are_those_of_numpy():
    values = np.random.default_rng(0).normal(size=(20, 9))
    values[values > 0.5] = np.nan
    np.testing.assert_allclose(row_medians(values), np.nanmedian(values, axis=1))


def test_gaussian_stars_have_their_own_moments():
    sources = sources_of(light(STARS, SHAPE, moffat(1.6, 0.5, 0, beta=1e4)))
    assert distances(sources, STARS).max() < 0.005
    np.testing.assert_allclose(sources['flux'], np.sort(STARS[:, 2])[::-1], rtol=0.01)
    expected = np.diag([1.6**2 * 2, 1.6**2 / 2]) + SMOOTHING**2 * np.eye(2)
    assert np.abs(sources['covariance'] - expected).max() < 0.1


@pytest.mark.parametrize('background', ['slope', 'disk'])
def test_smooth_structure_is_neither_noise_nor_a_source(background):
    y, x = np.indices(SHAPE)
    sky = {'slope': 200 + 40.0 * x, 'disk': 200 + 1e4 * np.exp(-np.hypot(x + 5, y - 100) / 40)}
    sky = sky[background]
    sources = sources_of(observe(STARS, SHAPE, sky=sky))
    sources = sources[(sources['snr'] > 10) & (sources['covariance'][:, 1, 1] < 99)]  # not the disk
    assert len(sources) == len(STARS)
    assert distances(sources, STARS).max() < 0.15
    # The binomial filter leaves 70 / 256 of white noise.
    x, y = sources['position'].round().astype(int).T
    ratio = sources['height'] / sources['snr'] / (70 / 256 * np.sqrt(sky[y, x]))
    assert np.median(ratio) == pytest.approx(1, abs=0.2)


def test_the_zeros_of_a_photon_counting_image_are_sky():
    stars = STARS * (1, 1, 0.01)
    sources = sources_of(expose(light(stars, SHAPE), sky=0.05) / 1500)
    assert np.count_nonzero(sources['snr'] > 10) == len(stars)
    assert not sources['holed'].any()


def test_a_source_on_the_border_of_two_tiles_is_found_once():
    stars = np.column_stack([np.linspace(248, 251, 7), np.arange(30, 240, 30), np.full(7, 1e5)])
    sources = sources_of(observe(stars, (240, 500)))
    assert len(sources) == len(stars)
    assert distances(sources, stars).max() < 0.05


def test_the_whole_of_a_wide_frame_can_be_searched():
    stars, shape = lattice(100, 2, fluxes=(3e4, 1e5))
    image = observe(stars, shape)
    assert distances(sources_of(image, whole=True), stars).max() < 0.1
    assert len(sources_of(image)) < 0.7 * len(stars)


def test_a_starless_frame_is_searched_to_its_end_only_for_a_psf():
    values = np.tile(expose(np.zeros((400, 400))).astype(np.float32), (1, 11))
    values[:80, 400:480] += light([(40.2, 40.3, 3e5)], (80, 80))  # in a tile that samples skip
    image, boxes = as_image(values, 'image'), []
    counted = replace(image, read=lambda box: boxes.append(box) or image.read(box))
    assert not (detect([counted])[0]['snr'] > 10).any()
    assert len({box[1].start for box in boxes}) < 11
    with pytest.warns(PSFWarning, match='rests on 1 star'):
        assert error(build_epsf(values)) < 0.02


def test_a_huge_frame_is_sampled_in_little_memory():
    # Each row starts 400 values after the last, so that a few megabytes pass for 1.6 GB.
    stars, shape = lattice(3, 3, step=100, jitter=20)
    values = np.tile(observe(stars, shape).astype(np.float32).ravel(), 51)
    image = np.lib.stride_tricks.as_strided(values, (20000, 20000), (1600, 4), writeable=False)
    build_epsf(image[:400, :400])  # the imports are not what is measured
    tracemalloc.start()
    try:
        epsf = build_epsf(image)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 100e6
    assert np.ptp(epsf.positions, axis=0).min() > 8000
    assert error(epsf) < 0.02
