import bz2
import gzip
import lzma
import os
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_array_equal

from dkomatch import ImageWarning
from dkomatch.io.fits_files import open_fits, split_hdu

DATA = np.arange(1200.0).reshape(30, 40)


@pytest.fixture
def path(tmp_path):
    fits.HDUList([fits.PrimaryHDU(DATA), fits.ImageHDU(-DATA)]).writeto(tmp_path / 'a.fits')
    return tmp_path / 'a.fits'


def refusal(path):
    with pytest.raises((OSError, ValueError)) as caught, open_fits(path):
        pass
    assert '\n' not in str(caught.value)
    assert Path(path).name in str(caught.value)
    return str(caught.value)


def with_card(content, key, value):
    start = content.index(f'{key:8}='.encode())
    return content[:start] + f'{key:8}= {value:>20}'.ljust(80).encode() + content[start + 80 :]


@pytest.mark.parametrize(
    ('suffix', 'hdu'), [('', None), ('[2]', 2), ('[SCI]', 'SCI'), ('[ SCI, 2 ]', ('SCI', 2))]
)
def test_split_hdu(suffix, hdu):
    assert split_hdu(f'dir[1]/a.fits{suffix}') == (Path('dir[1]/a.fits'), hdu)


def test_a_literal_name_wins_and_a_section_is_refused(tmp_path):
    (tmp_path / 'a[1]').touch()
    assert split_hdu(tmp_path / 'a[1]') == (tmp_path / 'a[1]', None)
    with pytest.raises(ValueError, match='An HDU is a number'):
        split_hdu('a.fits[1:9,1:9]')


@pytest.mark.parametrize('pack', [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize(
    'padding', [b'', b'\0' * 2880, b' ' * 100, b'\xff' * 6000, bytes(range(240)) * 12, None]
)
def test_packing_and_padding_change_nothing(path, pack, padding):
    content = path.read_bytes()
    path.write_bytes(
        pack(content[: -(-DATA.nbytes % 2880)] if padding is None else content + padding)
    )
    with open_fits(path) as hdus:
        assert len(hdus) == 2
        assert_array_equal(hdus[1].data, -DATA)
        assert_array_equal(hdus[0].data, DATA)


def test_what_is_no_fits_file(tmp_path):
    assert 'does not exist' in refusal(tmp_path / 'missing.fits')
    assert 'is a folder' in refusal(tmp_path)
    assert 'Only local files' in refusal((tmp_path / 'missing.fits').as_uri())
    for content in (b'', b'x,y\n1,2\n', gzip.compress(b'text')):
        (tmp_path / 'a.fits').write_bytes(content)
        assert 'not a FITS file' in refusal(tmp_path / 'a.fits')


@pytest.mark.skipif(not hasattr(os, 'mkfifo'), reason='needs named pipes')
def test_a_pipe_is_not_waited_on(tmp_path):
    os.mkfifo(tmp_path / 'pipe')
    assert 'not a regular file' in refusal(tmp_path / 'pipe')


@pytest.mark.parametrize('length', [100, 2880, 5000, 14404, 14500, 20000])
def test_a_truncated_file(path, length):
    content = path.read_bytes()
    for cut in (content[:length], gzip.compress(content[:length]), gzip.compress(content)[:900]):
        path.write_bytes(cut)
        assert 'truncated' in refusal(path)


@pytest.mark.parametrize('pack', [bytes, gzip.compress])
@pytest.mark.parametrize(
    ('key', 'value', 'reason'),
    [
        ('NAXIS1', '100000', 'promises 24000000 bytes'),
        ('NAXIS1', '9' * 20, ' has |promises'),
        ('NAXIS1', '-12', 'NAXIS1 must be'),
        ('NAXIS2', "'30'", 'NAXIS2 must be'),
        ('NAXIS', '999999999', 'NAXIS must be'),
        ('NAXIS', '3', 'NAXIS3 must be'),
        ('BITPIX', '7', 'BITPIX must be'),
        ('PCOUNT', '-9999', 'PCOUNT must be'),
    ],
)
def test_a_header_that_lies(path, pack, key, value, reason):
    path.write_bytes(pack(with_card(path.read_bytes(), key, value)))
    assert any(part in refusal(path) for part in reason.split('|'))


def test_a_header_that_understates_its_size(path):
    path.write_bytes(with_card(path.read_bytes(), 'NAXIS2', '3'))
    with pytest.warns(ImageWarning, match='understates'), open_fits(path) as hdus:
        assert len(hdus) == 1


def test_tiles_that_are_too_few_for_their_image(path):
    fits.CompImageHDU(DATA).writeto(path, overwrite=True)
    path.write_bytes(with_card(path.read_bytes(), 'ZNAXIS2', '80000'))
    assert 'needs 80000 compressed tiles' in refusal(path)
