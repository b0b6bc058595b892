"""The manifest of a batch: a table with one match in each row."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple
from unicodedata import normalize

from astropy.utils.exceptions import AstropyUserWarning

from dkomatch.core.errors import warn
from dkomatch.io.fits_files import open_fits, split_hdu
from dkomatch.io.manifest_columns import (
    COMMENT,
    FILES,
    FOR_EACH,
    IGNORED,
    Column,
    is_empty,
    is_header,
    parse_header,
    parse_value,
)
from dkomatch.io.spreadsheet import read_sheet

_FITS_ENDING = re.compile(r'\.(fits?|fts)(\.(fz|gz|bz2))?$', re.IGNORECASE)


class Row(NamedTuple):
    """One match, with absolute paths."""

    #: As a spreadsheet counts.
    number: int
    images: list[Path]
    folder: Path
    #: The cells that are filled in, as keyword arguments of `match_files`.
    options: dict[str, Any]
    comment: str
    #: Whether a single image is meant as a cube, and not for lack of a second.
    may_be_cube: bool


def read_rows(path: Path, methods: Sequence[str]) -> list[Row]:
    """Return the matches that a manifest lists. ``methods`` are the names that a row may choose."""
    rows = read_sheet(path, is_header, lambda cell: _names_file(cell, path))
    start = next((index for index, cells in enumerate(rows) if is_header(cells)), None)
    if start is None:
        raise ValueError(
            f'{path} has no column called image1. It needs a row that names the columns, divided '
            'by commas, semicolons or tabs, such as: image1,image2,output_dir'
        )
    for row, cells in enumerate(rows[:start], 1):
        with blaming(path, row):
            _check_title(cells, path)
    with blaming(path, start + 1):
        columns = parse_header(rows[start])
    matches = []
    for row, cells in enumerate(rows[start + 1 :], start + 2):
        if any(cells) and cells != rows[start] and not re.match(r'#(\s|$)', cells[0]):
            with blaming(path, row):
                matches.append(_parse_row(path.absolute(), row, columns, cells, methods))
    if not matches:
        raise ValueError(f'{path} has no jobs. Add a row for each match below row {start + 1}.')
    if own := [cell for cell, one in zip(rows[start], columns, strict=True) if one == IGNORED]:
        warn(
            f'These columns of {path} are ignored: {", ".join(map(repr, own))}. Start a name with '
            f'"{COMMENT[0]}" to have its cells copied to the summary.',
            AstropyUserWarning,
        )
    return matches


@contextmanager
def blaming(path: Path, row: int) -> Iterator[None]:
    """Name a row of a manifest in the errors of a block."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f'{path}, row {row}: {error}') from None


def _check_title(cells: list[str], manifest: Path) -> None:
    """Refuse a job above the header, where sorting a sheet may have put it."""
    for cell in cells:
        if _FITS_ENDING.search(cell.partition('[')[0]) and _names_file(cell, manifest):
            raise ValueError(
                f'{cell} stands above the names of the columns. Move its row below them.'
            )


def _parse_row(
    manifest: Path, row: int, columns: list[Column | None], cells: list[str], methods: Sequence[str]
) -> Row:
    filled = _filled_cells(columns, cells)
    comment = filled.pop(COMMENT, '')
    values: dict[Column, Any] = {
        (name, number): _parse_file(name, cell, manifest)
        if name in FILES
        else parse_value(name, cell, methods)
        for (name, number), cell in filled.items()
    }
    numbers = _image_numbers(list(values))
    options = {name: value for (name, number), value in values.items() if not number}
    for name in {name for name, number in values if number}:
        each = [values.get((name, number), options.get(name)) for number in numbers]
        options[name if name in FOR_EACH else f'{name}s'] = each
    # A cell that states the default is the same job as an empty one.
    if options.get('align') is False:
        del options['align']
    images = options.pop('images')
    folder = options.pop('output_dir', None) or _default_folder(manifest, images)
    may_be_cube = len(images) == 1 and (('image', 2) not in columns or _holds_cube(images[0]))
    return Row(row, images, folder, options, comment, may_be_cube)


def _filled_cells(columns: list[Column | None], cells: list[str]) -> dict[Column, str]:
    """Return the cells that hold something, with all comments in one."""
    filled: dict[Column, str] = {}
    for column, cell in zip_longest(columns, cells):
        if not cell or column == IGNORED:
            continue
        if is_empty(column[0] if column else '', cell) and (column != COMMENT or cell == '-'):
            continue
        is_cut = re.search(r'\[[^\]]*$', cell) and column != COMMENT
        if column is None or is_cut:
            raise ValueError(
                f'{cell!r} {"is cut short" if column else "is in a column without a name"}. '
                'A cell with a comma needs double quotes, as in "a.fits[SCI,2]" or "0,01".'
            )
        filled[column] = f'{filled[column]} | {cell}' if column in filled else cell
    return filled


def _image_numbers(filled: list[Column]) -> list[int]:
    """Return the numbers of a row's images, if its other cells go with them."""
    numbers = sorted(number for name, number in filled if name == 'image')
    for name, number in filled:
        if number and number not in numbers:
            raise ValueError(f'{name}{number} is given, but image{number} is not. Fill it in.')
    if not numbers:
        raise ValueError('there is no image. Fill in image1, or start the row with "# ".')
    missing = [number for number in numbers if ('psf', number) not in filled]
    if 0 < len(missing) < len(numbers):
        raise ValueError(
            f'psf{missing[0]} is missing. Give a PSF for every image or for none; write stars for '
            'one that is to be built from the stars.'
        )
    return numbers


def _parse_file(name: str, cell: str, manifest: Path) -> Path | str:
    """Return the path in a cell, or for a PSF a description such as ``gaussian:4`` or ``stars``."""
    path = _locate(cell, manifest)
    if name not in ('psf', 'target') or _names_file(cell, manifest):
        return path
    # One letter before a colon is a drive.
    if re.match(r'[a-z]{2,}\s*:[^/]*$|[^./\\]*$', cell, re.IGNORECASE):
        return normalize('NFKC', cell).replace(',', '.')
    return path


def _holds_cube(image: Path) -> bool:
    try:
        with open_fits(split_hdu(image)[0]) as hdus:
            return any(sum(n > 1 for n in getattr(hdu, 'shape', ())) > 2 for hdu in hdus)
    except (OSError, ValueError):
        return False


def _locate(cell: str, manifest: Path) -> Path:
    """Return the path in a cell, with the slashes and the form of accents that its file has."""
    if re.search(r'[\x00-\x1f]', cell):
        raise ValueError(f'{cell!r} has a tab or a line break. Give one name in each cell.')
    # Unlike Path.expanduser, this leaves a name such as ~a.fits alone.
    text = os.path.expanduser(cell)  # noqa: PTH111
    slashed = text.replace('\\', '/')
    for spelling in (text, slashed, normalize('NFC', slashed), normalize('NFD', slashed)):
        if os.path.lexists(split_hdu(manifest.parent / spelling)[0]):
            return manifest.parent / spelling
    return manifest.parent / slashed


def _names_file(cell: str, manifest: Path) -> bool:
    try:
        return split_hdu(_locate(cell, manifest))[0].is_file()
    except (OSError, ValueError):
        return False


def _default_folder(manifest: Path, images: list[Path]) -> Path:
    """Name a folder after the first two images: unlike a row's number, that survives sorting."""
    names = []
    for path, hdu in map(split_hdu, images[:2]):
        parts = [] if hdu is None else re.findall(r'\w+', str(hdu))
        names.append('-'.join([_FITS_ENDING.sub('', path.name), *parts]))
    return manifest.with_name(f'{manifest.stem}_matched') / '_'.join(names)
