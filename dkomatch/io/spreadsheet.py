"""Tables as text, in the ways that spreadsheets save and open them."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from astropy.utils.exceptions import AstropyUserWarning

from dkomatch.core.errors import warn
from dkomatch.io.failures import explaining

Rows = list[list[str]]

_ADVICE = 'Save it as "CSV UTF-8".'
_DELIMITERS = ',;\t|'
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*(?:\r\n?|\n)', re.IGNORECASE)
# The mark of UTF-32 begins with that of UTF-16, so it comes first.
_MARKS = (
    (codecs.BOM_UTF8, 'utf-8-sig'),
    (codecs.BOM_UTF32_LE, 'utf-32'),
    (codecs.BOM_UTF32_BE, 'utf-32'),
    (codecs.BOM_UTF16_LE, 'utf-16'),
    (codecs.BOM_UTF16_BE, 'utf-16'),
)
#: Those of Windows, old Macs and DOS, the most likely first.
_CODE_PAGES = (
    *('cp1252', 'cp1250', 'cp1251', 'cp1253', 'cp1254', 'cp1255', 'cp1256', 'cp1257'),
    *('cp932', 'cp936', 'cp949', 'cp950', 'cp874', 'mac_roman', 'cp850'),
)
#: As after text in another encoding was pasted in.
_MIXED = 'UTF-8 with stray bytes'
_BINARY_STARTS = {b'PK\x03\x04': 'a workbook', b'\xd0\xcf\x11': 'a workbook', b'SIMPLE  =': 'FITS'}
_BLANKS = '\0 \t\r\n\xa0\u202f\u3000\u200b\ufeff'
# A spreadsheet that expects semicolons starts a new cell after each, within quotes too.
_FORMULA_START = re.compile(r'(^|[;\t\r\n])(?=[\s"]*[=+\-@])')


def read_sheet(
    path: Path, is_header: Callable[[list[str]], bool], names_file: Callable[[str], bool]
) -> Rows:
    """
    Return the trimmed cells of every row, or no rows if none passes ``is_header``.

    Text does not say which code page it is in, so the one is taken in which most cells pass
    ``names_file``.
    """
    readings = {name: _split(text, is_header, path) for name, text in _decodings(path)}

    def count_files(encoding: str) -> int:
        return sum(
            names_file(cell) for row in readings[encoding] for cell in row if not cell.isascii()
        )

    encoding = max(readings, key=count_files)
    if encoding in (*_CODE_PAGES, _MIXED) and readings[encoding]:
        cells = (cell for row in readings[encoding] for cell in row if not cell.isascii())
        if example := next(cells, None):
            warn(
                f'{path} is not in UTF-8 and was read as {encoding}, which gives {example!r}. '
                'If that is wrong, save it as "CSV UTF-8".',
                AstropyUserWarning,
            )
    return readings[encoding]


def has_row(path: Path, is_wanted: Callable[[list[str]], bool]) -> bool:
    """Tell whether a file is a table with a row of ASCII cells that passes ``is_wanted``."""
    try:
        return any(_split(text, is_wanted, path) for _, text in _decodings(path))
    except ValueError:
        return False


def as_text(cell: str) -> str:
    """Put an apostrophe before whatever a spreadsheet would take for a formula."""
    return _FORMULA_START.sub(r"\1'", cell)


def _decodings(path: Path) -> Iterator[tuple[str, str]]:
    """Yield each encoding that the file may be in, with the text that results."""
    if not path.is_file():
        raise FileNotFoundError(f'The manifest {path} is not a file that exists. Check its name.')
    with explaining(f'read {path}'), path.open('rb') as file:
        raw = file.read(16)
        for start, kind in _BINARY_STARTS.items():
            if raw.startswith(start):
                raise ValueError(f'The manifest {path} must be text, but is {kind}. {_ADVICE}')
        raw += file.read()
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    # In UTF-16 every other byte of a Latin word is zero.
    if marked is None and re.search(rb'(\w\0){3}', raw):
        marked = 'utf-16-be' if raw[::2].count(0) > raw[1::2].count(0) else 'utf-16-le'
    try:
        yield marked or 'utf-8', raw.decode(marked or 'utf-8')
    except UnicodeDecodeError:
        if marked:
            raise ValueError(f'The manifest {path} is damaged, or not text. {_ADVICE}') from None
        for name in _CODE_PAGES:
            with suppress(UnicodeDecodeError):
                yield name, raw.decode(name)
        yield _MIXED, raw.decode('utf-8', 'replace')


def _split(text: str, is_header: Callable[[list[str]], bool], path: Path) -> Rows:
    """Split text at the delimiter that it declares, or else at one that reveals a header."""
    text, delimiters = text.lstrip('\ufeff').rstrip('\x1a'), _DELIMITERS
    if declared := _SEPARATOR_LINE.match(text):
        text, delimiters = text[declared.end() :], declared[1]
    for delimiter in delimiters:
        lines = (_parse(line, delimiter, strict=False) for line in text.splitlines())
        with suppress(csv.Error):
            if any(is_header(row) for rows in lines for row in rows):
                return _parse_whole(text, delimiter, path)
    return []


def _parse_whole(text: str, delimiter: str, path: Path) -> Rows:
    """Parse strictly, since a quote that is never closed would swallow the rows after it."""
    rows: Rows = []
    text = re.sub(rf'(?<=") +(?={re.escape(delimiter)}|\r|$)', '', text, flags=re.MULTILINE)
    try:
        rows.extend(_parse(text, delimiter, strict=True))
    except csv.Error as error:
        raise ValueError(
            f'{path}, row {len(rows) + 1}: a cell that starts with " must end with one ({error}). '
            'Close the quote, or remove it.'
        ) from None
    return rows


def _parse(text: str, delimiter: str, *, strict: bool) -> Iterator[list[str]]:
    lines = io.StringIO(text, newline='')
    for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict):
        yield [cell.strip(_BLANKS) for cell in row]
