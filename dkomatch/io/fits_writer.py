"""
Writing a FITS file strip by strip.

astropy holds an image whole to take its checksum, and repairs or refuses illegal cards.
"""

import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dkomatch.core.types import Shape
from dkomatch.io.cards import BLOCK, STRUCTURE_KEYWORDS, Cards
from dkomatch.io.disk import DiskArray, OpenFile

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
    """
    Lay a file out, give the arrays of its new HDUs to be filled, and then add checksums.

    Several threads may fill them at once. Whole rows, each written once, are the quickest.
    """
    with closing(OpenFile.open(path, 'w+b')) as file:
        arrays, headers, size = {}, {}, 0
        for hdu in hdus:
            if isinstance(hdu, CopiedHDU):
                _copy(hdu, file, size)
                size += hdu.stop - hdu.start
                continue
            cards, dtype = _complete_header(hdu, is_primary=size == 0), np.dtype(hdu.dtype)
            headers[hdu] = size, cards
            size += len(cards.encode())
            rows = (math.prod(hdu.shape[:-1]), hdu.shape[-1]) if hdu.shape else (0, 0)
            arrays[hdu] = _SummedArray(file, size, rows, dtype.newbyteorder('>'))
            size += math.prod(rows) * dtype.itemsize
            size += -size % BLOCK
        file.resize(size)
        yield dict(arrays)
        for hdu, (start, cards) in headers.items():
            file.write(start, _with_checksums(cards, arrays[hdu].data_sum()).encode())


class _SummedArray(DiskArray):
    """A data unit that takes its checksum while the bytes are in the processor's cache."""

    def __init__(self, file: OpenFile, offset: int, shape: Shape, dtype: DTypeLike) -> None:
        super().__init__(file, offset, shape, dtype)
        self._is_written, self._lock = np.zeros(shape[0], bool), threading.Lock()
        # None once a pixel may have been written twice.
        self._total: int | None = 0

    def data_sum(self) -> int:
        """Return the value of DATASUM."""
        if self._total is not None:
            return _fold(self._total)
        chunks = self._file.chunks(self._offset, self._address(self.shape[0], 0))
        return _fold(sum(map(_word_sum, chunks)))

    def _store(self, row: int, column: int, lines: NDArray[Any]) -> None:
        super()._store(row, column, lines)
        # In ones' complement arithmetic, a start within a word rotates the sum.
        total = _word_sum(lines) * 256 ** (-self._address(row, column) % 4)
        is_written = self._is_written[row : row + len(lines)]
        with self._lock:
            is_new = lines.shape[1] == self.shape[1] and not is_written.any()
            self._total = self._total + total if is_new and self._total is not None else None
            is_written[:] = True


def _copy(hdu: CopiedHDU, file: OpenFile, position: int) -> None:
    for chunk in hdu.file.chunks(hdu.start, hdu.stop):
        file.write(position, chunk)
        position += len(chunk)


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


def _word_sum(content: Any) -> int:
    """Return the sum of a buffer's big-endian 32-bit words; zeros fill the last."""
    octets = np.frombuffer(content, np.uint8)
    words, rest = np.split(octets, [len(octets) // 4 * 4])
    return int(words.view('>u4').sum(dtype=np.uint64)) + int.from_bytes(bytes(rest).ljust(4, b'\0'))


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
