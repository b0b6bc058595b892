"""
Checking that the headers of a FITS file tell the truth about its size.

astropy trusts them: a negative axis makes it loop, and a huge one makes it allocate.
"""

import bz2
import gzip
import lzma
import math
import re
import zlib
from io import BufferedIOBase
from pathlib import Path
from typing import Any

from astropy.io import fits

from dkomatch.core.config import check_limit
from dkomatch.core.errors import ImageWarning, warn
from dkomatch.io.failures import explained, explaining, system_error

_BLOCK = 2880
_CARD = 80
_MOST_HEADER_BLOCKS = 10_000
# The FITS standard's bound on both axes and table columns.
_MOST_AXES = 999
_BITS = (8, 16, 32, 64, -32, -64)
_OPENERS: dict[bytes, Any] = {b'\x1f\x8b': gzip.open, b'BZh': bz2.open, b'\xfd7zXZ': lzma.open}
_STRUCTURAL = re.compile(
    rb'(Z?BITPIX|Z?NAXIS\d*|ZTILE\d+|ZIMAGE|[PG]COUNT|GROUPS|TFIELDS|BSCALE|BZERO) *=', re.I
)
_END = re.compile(rb'END[ \0]*')


class _DamageError(Exception):
    """What is wrong with one HDU."""


def count_hdus(path: Path) -> int:
    """Return the number of HDUs, each of which is whole. Padding after the last is ignored."""
    with explaining(f'read {path}'), path.open('rb') as file:
        start = file.read(6)
    opener = next((each for magic, each in _OPENERS.items() if start.startswith(magic)), None)
    count = 0
    try:
        with opener(path) if opener else path.open('rb') as file:
            while (block := file.read(_BLOCK)).startswith(b'XTENSION' if count else b'SIMPLE'):
                count_of_values, size = _data_size(_read_header(file, block))
                if opener:  # Only unpacking shows whether the data are there, and that takes time.
                    check_limit('max_image_pixels', count_of_values, f'HDU {count} of {path}')
                _skip_data(file, size, math.inf if opener else path.stat().st_size)
                count += 1
            if count:
                _check_tail(block, file, path)
    except (_DamageError, EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        if cause := system_error(error):
            raise explained(cause, f'read {path}') from error
        raise OSError(
            f'{path} is truncated or damaged in HDU {count}: {error}. Copy or make it again.'
        ) from None
    if count == 0:
        raise OSError(
            f'{path} is not a FITS file: it does not begin with the keyword SIMPLE. Give a FITS '
            'file, plain or packed with gzip, bzip2 or xz.'
        )
    return count


def _check_tail(block: bytes, file: BufferedIOBase, path: Path) -> None:
    """Tell padding after the last HDU from a header or data that would be lost."""
    if block.startswith(b'BITPIX', _CARD) or (block and b'XTENSION'.startswith(block)):
        raise _DamageError('its header does not begin with XTENSION')
    # Some Fortran writers add one block of whatever was in their buffer.
    if len(set(block) - set(b'\0 \n')) > 1 and file.read(1):
        warn(
            f'{path} goes on after its last HDU with more than padding, which is ignored. If a '
            'header understates the size of its data, they are misread: check NAXISn and BITPIX.',
            ImageWarning,
        )


def _read_header(file: BufferedIOBase, block: bytes) -> dict[str, Any]:
    """Return the cards that lay out the HDU which begins with ``block``."""
    cards: dict[str, Any] = {}
    for _ in range(_MOST_HEADER_BLOCKS):
        if len(block) < _BLOCK:
            break
        for start in range(0, _BLOCK, _CARD):
            image = block[start : start + _CARD]
            if _END.fullmatch(image[:8]):
                return cards
            if match := _STRUCTURAL.match(image):
                key, value = match[1].decode().upper(), _value(image)
                if cards.setdefault(key, value) != value:
                    raise _DamageError(f'{key} is given twice, as {cards[key]!r} and {value!r}')
        block = file.read(_BLOCK)
    raise _DamageError('its header has no end')


def _value(image: bytes) -> Any:
    """Return a card's value, or its text if that is no legal value."""
    text = image.decode('ascii', 'replace').partition('=')[2].partition('/')[0].strip()
    try:
        return fits.Card.fromstring(f'VALUE   = {text}').value
    except (fits.VerifyError, ValueError):
        return text


def _whole(
    cards: dict[str, Any], key: str, default: int | None = None, most: float = math.inf
) -> int:
    """Return a card that must hold a count."""
    value = cards.get(key, default)
    if type(value) is not int or not 0 <= value <= most:
        rule = 'of zero or more' if most == math.inf else f'from 0 to {most}'
        raise _DamageError(f'{key} must be a whole number {rule}, but is {value!r}')
    return value


def _axes(cards: dict[str, Any], prefix: str = '') -> list[int]:
    """Return the lengths of the axes, having checked the type of the values."""
    bits = cards.get(f'{prefix}BITPIX')
    if type(bits) is not int or bits not in _BITS:
        raise _DamageError(f'{prefix}BITPIX must be one of {_BITS}, but is {bits!r}')
    count = _whole(cards, f'{prefix}NAXIS', most=_MOST_AXES)
    return [_whole(cards, f'{prefix}NAXIS{axis + 1}') for axis in range(count)]


def _data_size(cards: dict[str, Any]) -> tuple[int, int]:
    """Return the number of values that a header promises, and their bytes."""
    axes = _axes(cards)
    _whole(cards, 'TFIELDS', 0, most=_MOST_AXES)
    for key in ('BSCALE', 'BZERO'):
        if type(cards.get(key, 0)) not in (int, float):
            raise _DamageError(f'{key} must be a number, but is {cards[key]!r}')
    if cards.get('ZIMAGE') is True and 'TFIELDS' in cards and axes:
        _check_tiles(cards)
    if cards.get('GROUPS') is True:
        axes = axes[1:]
    groups, heap = _whole(cards, 'GCOUNT', 1), _whole(cards, 'PCOUNT', 0)
    if groups == 0:
        raise _DamageError('GCOUNT must be at least 1, but is 0')
    count = groups * (heap + math.prod(axes)) if axes else 0
    return count, count * abs(cards['BITPIX']) // 8


def _check_tiles(cards: dict[str, Any]) -> None:
    """Check that a tile-compressed image has one row for each of its tiles."""
    axes = _axes(cards, 'Z')
    tiles = 1 if axes else 0
    for number, length in enumerate(axes, 1):
        tile = _whole(cards, f'ZTILE{number}', length if number == 1 else 1)
        tiles *= -(-length // max(tile, 1))
    if tiles != cards.get('NAXIS2'):
        raise _DamageError(
            f'an image of shape {tuple(axes[::-1])} needs {tiles} compressed tiles, but there '
            f'are {cards.get("NAXIS2")}'
        )


def _skip_data(file: BufferedIOBase, size: int, file_size: float) -> None:
    """Move past an HDU's data, which must be there. The padding after them need not be."""
    if size == 0:
        return
    end = file.tell() + size
    if end <= file_size:
        file.seek(end - 1)
    if end > file_size or not file.read(1):
        raise _DamageError(f'its header promises {size} bytes of data, but the file ends sooner')
    file.read(-size % _BLOCK)
