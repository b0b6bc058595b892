import tracemalloc

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dkomatch.io.containers import as_image
from dkomatch.psf.epsf import build_epsf
from dkomatch.sources import blocks, detection
from dkomatch.sources.blocks import block_rounds
from dkomatch.sources.crossmatch import find_sources
from tests.psf.epsf.scenes import error, lattice, observe


@given(ny=st.integers(1, 30000), nx=st.integers(1, 30000), least=st.integers(4, 9))
def test_the_rounds_tile_a_frame_and_the_first_reaches_every_cell(ny, nx, least):
    rounds = list(block_rounds((ny, nx), (least, least)))
    boxes = [box for boxes in rounds for box in boxes]
    assert len({box.origin for box in boxes}) == len(boxes)
    assert sum(np.prod(box.shape) for box in boxes) == ny * nx
    for cell in range(least):
        assert any(
            b.columns.start < nx * (cell + 1) / least and b.columns.stop > nx * cell / least
            for b in rounds[0]
        )


def test_a_source_on_the_border_of_two_blocks_is_found_once(monkeypatch):
    monkeypatch.setattr(blocks, '_BLOCK_SIDE', 80)
    stars, shape = lattice(5, 5, jitter=1)
    assert len(find_sources(as_image(observe(stars, shape), 'image'))[0]) == len(stars)


def test_a_huge_frame_is_sampled_in_little_memory(monkeypatch):
    monkeypatch.setattr(detection, '_LEAST_BLOCKS', 2)
    monkeypatch.setattr(detection, '_ENOUGH_SOURCES', 100)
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
