"""
Writing a FITS file strip by strip.

astropy holds an image whole to take its checksum, and mends or refuses illegal cards.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import DTypeLike

from dkomatch.core.types import Shape
from dkomatch.io.cards import BLOCK, STRUCTURE_KEYWORDS, Cards
from dkomatch.io.disk import DiskArray, OpenFile

_CHUNK_BYTES = 2**24
_ALL_ONES = 2**32 - 1
_STALE_KEYWORDS = 'CHECKSUM|DATASUM|ZHECKSUM|ZDATASUM'


@dataclass(frozen=True)
class CopiedHDU:
    """An HDU that passes from one file to another byte for byte."""

    file: OpenFile
    start: int
    stop: int


@dataclass(frozen=True, eq=False)
class NewHDU:
    """An image HDU whose pixels are yet to come. Its array has the rows of all its planes."""

    cards: Cards
    shape: Shape
    dtype: DTypeLike


@contextmanager
def write_fits(path: Path, hdus: Sequence[CopiedHDU | NewHDU]) -> Iterator[dict[NewHDU, DiskArray]]:
    """Lay a file out, give the arrays of its new HDUs to be filled, and then add checksums."""
    with path.open('w+b') as stream:
        file, arrays, places = OpenFile(stream), {}, []
        for hdu in hdus:
            start = stream.tell()
            if isinstance(hdu, CopiedHDU):
                _copy(hdu, stream)
                continue
            cards, dtype = _complete_header(hdu, is_primary=start == 0), np.dtype(hdu.dtype)
            data_start = start + len(cards.encode())
            rows = (math.prod(hdu.shape[:-1]), hdu.shape[-1]) if hdu.shape else (0, 0)
            size = math.prod(rows) * dtype.itemsize
            stop = stream.seek(data_start + size + -size % BLOCK)
            arrays[hdu] = DiskArray(file, data_start, rows, dtype.newbyteorder('>'))
            places.append((cards, start, data_start, stop))
        stream.truncate(stream.tell())
        yield arrays
        for cards, start, data_start, stop in places:
            data_sum = sum(map(_word_sum, _chunks(stream, data_start, stop)))
            stream.seek(start)
            stream.write(_with_checksums(cards, _fold(data_sum)).encode())


def _copy(hdu: CopiedHDU, stream: IO[bytes]) -> None:
    """Append an HDU, with the padding that a file's last one may lack."""
    stop = stream.tell() + hdu.stop - hdu.start
    stream.writelines(_chunks(hdu.file.stream, hdu.start, hdu.stop))
    stream.write(bytes(stop - stream.tell()))


def _chunks(stream: IO[bytes], start: int, stop: int) -> Iterator[bytes]:
    for position in range(start, stop, _CHUNK_BYTES):
        stream.seek(position)
        yield stream.read(min(_CHUNK_BYTES, stop - position))


def _complete_header(hdu: NewHDU, *, is_primary: bool) -> Cards:
    """Describe the new data, and keep room for the checksums."""
    dtype = np.dtype(hdu.dtype)
    cards = Cards().set('SIMPLE', True) if is_primary else Cards().set('XTENSION', 'IMAGE')
    cards = cards.set('BITPIX', dtype.itemsize * (-8 if dtype.kind == 'f' else 8))
    cards = cards.set('NAXIS', len(hdu.shape))
    for axis, length in enumerate(reversed(hdu.shape), 1):
        cards = cards.set(f'NAXIS{axis}', length)
    cards = cards.set('EXTEND', True) if is_primary else cards.set('PCOUNT', 0).set('GCOUNT', 1)
    cards += hdu.cards.without(f'{STRUCTURE_KEYWORDS}|{_STALE_KEYWORDS}')
    return _with_checksums(cards, 0)


def _with_checksums(cards: Cards, data_sum: int) -> Cards:
    """Set DATASUM, and the CHECKSUM that makes the whole HDU sum to all ones."""
    cards = cards.set('CHECKSUM', '0' * 16, 'HDU checksum')
    cards = cards.set('DATASUM', str(data_sum), 'data unit checksum')
    missing = _ALL_ONES - _fold(data_sum + _word_sum(cards.encode()))
    return cards.set('CHECKSUM', _encode_checksum(missing), 'HDU checksum')


def _word_sum(chunk: bytes) -> int:
    return int(np.frombuffer(chunk, '>u4').sum(dtype=np.uint64))


def _fold(total: int) -> int:
    """Reduce a sum to 32 bits in ones' complement arithmetic."""
    return total and (total - 1) % _ALL_ONES + 1


def _encode_checksum(value: int) -> str:
    """Return 16 letters and digits that add ``value`` to a header in place of 16 zeros."""
    columns = []
    for byte in value.to_bytes(4):
        codes = [ord('0') + byte // 4] * 4
        codes[0] += byte % 4
        for first in (0, 2):
            while not bytes(codes[first : first + 2]).isalnum():
                codes[first] += 1
                codes[first + 1] -= 1
        columns.append(codes)
    text = ''.join(chr(code) for word in zip(*columns, strict=True) for code in word)
    # The value starts in column 12 of its card, which is the last byte of a word.
    return text[-1] + text[:-1]
