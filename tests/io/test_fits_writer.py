import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from dkomatch.io.cards import Cards
from dkomatch.io.disk import DiskArray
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
