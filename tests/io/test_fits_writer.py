from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from dkomatch.image.box import Box
from dkomatch.io.cards import Cards
from dkomatch.io.disk import DiskArray, OpenFile
from dkomatch.io.fits_writer import NewHDU, write_fits


@given(
    st.tuples(st.integers(1, 40), st.integers(1, 40)),
    st.sampled_from(['u1', 'i2', 'i4', 'i8', 'f4', 'f8']),
    st.text(max_size=200),
    st.integers(0, 1000),
)
def test_astropy_reads_the_pixels_and_accepts_the_checksums(
    tmp_path_factory, shape, dtype, text, seed
):
    path = tmp_path_factory.mktemp('writer') / 'new.fits'
    values = np.random.default_rng(seed).uniform(0, 250, shape).astype(dtype)
    hdus = [NewHDU(Cards().with_history([text]), shape, dtype) for _ in range(2)]
    with write_fits(path, hdus) as arrays:
        for hdu in hdus:
            arrays[hdu][slice(0, shape[0]), slice(0, shape[1])] = values
    with fits.open(path, memmap=False) as written:
        written.verify('exception')
        assert [(hdu.verify_checksum(), hdu.verify_datasum()) for hdu in written] == [(1, 1)] * 2
        np.testing.assert_array_equal(written[1].data, values)


@pytest.mark.parametrize('dtype', ['u1', 'i2', 'f4'])
@pytest.mark.parametrize(('tile', 'times'), [((1, 33), 1), ((5, 33), 2), ((4, 7), 1)])
def test_threads_write_and_read_regions_in_any_order(tmp_path, dtype, tile, times):
    rng, hdu = np.random.default_rng(0), NewHDU(Cards(), (301, 33), dtype)
    values = rng.uniform(0, 250, hdu.shape).astype(dtype)
    boxes = list(Box.of(hdu.shape).tiles(tile))[::-1] * times
    with write_fits(tmp_path / 'new.fits', [hdu]) as arrays, ThreadPoolExecutor(4) as pool:

        def copy(box):
            arrays[hdu][box] = values[box]
            return np.array_equal(arrays[hdu][box], values[box])

        assert all(pool.map(copy, boxes))
    with fits.open(tmp_path / 'new.fits', memmap=False) as (written,):
        assert (written.verify_checksum(), written.verify_datasum()) == (1, 1)
        np.testing.assert_array_equal(written.data, values)


def test_a_file_that_is_cut_short_while_in_use_is_named(tmp_path):
    (tmp_path / 'a.fits').write_bytes(bytes(400))
    array = DiskArray(OpenFile.open(tmp_path / 'a.fits'), 0, (10, 10), 'f4')
    (tmp_path / 'a.fits').write_bytes(bytes(100))
    with pytest.raises(OSError, match=r'a\.fits: It was cut short'):
        array[Box.of((10, 10))]


def test_a_disk_array_is_written_and_read_by_regions():
    array, expected = DiskArray.scratch((9, 7), 'f4'), np.zeros((9, 7), 'f4')
    array[2:5, 3:7] = expected[2:5, 3:7] = np.arange(12).reshape(3, 4)
    np.testing.assert_array_equal(array[1:9, 2:6], expected[1:9, 2:6])


@pytest.mark.parametrize('keyword', ['LONG', 'SHORT'])
def test_a_card_goes_with_its_continuation(keyword):
    header = fits.Header({'LONG': 'x' * 200, 'SHORT': 1})
    kept = Cards.of(header).without(keyword).to_header()
    del header[keyword]
    assert dict(kept) == dict(header)
