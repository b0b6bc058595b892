"""The manifest of a batch: a table with one match in each row."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any
from unicodedata import normalize

from dkomatch.io.fits_files import split_hdu
from dkomatch.io.spreadsheet import read_sheet
from dkomatch.workflows.batch.columns import (
    COMMENT,
    OPTIONS,
    PER_IMAGE,
    Column,
    is_header,
    parse_header,
    parse_option,
)
from dkomatch.workflows.match import output_paths
from dkomatch.workflows.recipe import Recipe

_EMPTY = ('', '-')
_FITS_ENDING = re.compile(r'\.(fits?|fts)(\.(fz|gz|bz2))?$', re.IGNORECASE)
_NOT_IN_RECIPE = ('weights', 'bad_bits')


@dataclass(frozen=True, eq=False)
class Job:
    """One row of a manifest. Its paths are absolute, since workers may run in any folder."""

    manifest: Path
    #: As a spreadsheet numbers it.
    row: int
    images: list[Path]
    folder: Path
    #: Keyword arguments of `match_files`.
    options: dict[str, Any]
    comment: str = ''

    @property
    def recipe(self) -> Recipe:
        """The options that say how the images are matched."""
        return Recipe(**{k: v for k, v in self.options.items() if k not in _NOT_IN_RECIPE})

    def inputs(self) -> list[Path]:
        """Return every file that the job reads."""
        specs = filter(None, [*self.images, *self.options.get('weights', ())])
        return [*(split_hdu(spec)[0] for spec in specs), *self.recipe.input_paths()]

    def outputs(self) -> list[Path]:
        """Return every file that the job writes, the report last."""
        weights, kernels = self.options.get('weights'), self.options.get('kernels')
        return output_paths(self.images, self.folder, weights, kernels)


def read_manifest(path: Path, **defaults: Any) -> list[Job]:
    """Return the jobs of a manifest. ``defaults`` are the options that a row does not set."""
    rows = read_sheet(path, is_header, lambda cell: _names_file(cell, path))
    start = next((index for index, cells in enumerate(rows) if is_header(cells)), None)
    if start is None:
        raise ValueError(
            f'{path} has no column called image1. It needs a row that names the columns, divided '
            'by commas, semicolons or tabs, such as: image1,image2,output_dir'
        )
    for row, cells in enumerate(rows[:start], 1):
        with _blaming(path, row):
            _check_title(cells, path)
    with _blaming(path, start + 1):
        columns = parse_header(rows[start])
    jobs = []
    for row, cells in enumerate(rows[start + 1 :], start + 2):
        if any(cells) and cells != rows[start] and not re.match(r'#(\s|$)', cells[0]):
            with _blaming(path, row):
                jobs.append(_make_job(path.absolute(), row, columns, cells, defaults))
    if not jobs:
        raise ValueError(f'{path} has no jobs. Add a row for each match below row {start + 1}.')
    return jobs


@contextmanager
def _blaming(path: Path, row: int) -> Iterator[None]:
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


def _make_job(
    manifest: Path,
    row: int,
    columns: list[Column | None],
    cells: list[str],
    defaults: dict[str, Any],
) -> Job:
    filled = _filled_cells(columns, cells)
    comment = filled.pop((COMMENT, 0), '')
    options = {name: value for name, value in defaults.items() if value is not None}
    options |= {
        name: parse_option(name, text) for (name, _), text in filled.items() if name in OPTIONS
    }
    # A cell that says no is the same job as an empty one.
    options = {name: value for name, value in options.items() if value is not False}
    paths = {key: _locate(text, manifest) for key, text in filled.items() if key[0] not in OPTIONS}
    numbers = _image_numbers(paths)
    for kind in ('psf', 'weight'):
        if any(files := [paths.get((kind, number)) for number in numbers]):
            options[f'{kind}s'] = files
    if ('kernels', 0) in paths:
        options['kernels'] = paths['kernels', 0]
    images = [paths['image', number] for number in numbers]
    folder = paths.get(('output_dir', 0)) or _default_folder(manifest, images)
    job = Job(manifest, row, images, folder, options, comment)
    job.recipe.check(len(images))
    return job


def _filled_cells(columns: list[Column | None], cells: list[str]) -> dict[Column, str]:
    """Return the cells that hold something, with all comments in one."""
    filled: dict[Column, str] = {}
    for column, cell in zip_longest(columns, cells):
        if cell is None or cell in _EMPTY:
            continue
        is_cut = re.search(r'\[[^\]]*$', cell) and column != (COMMENT, 0)
        if column is None or is_cut:
            raise ValueError(
                f'{cell!r} {"is cut short" if column else "is in a column without a name"}. '
                'A cell with a comma needs double quotes, as in "a.fits[SCI,2]" or "0,01".'
            )
        filled[column] = f'{filled[column]} | {cell}' if column in filled else cell
    return filled


def _image_numbers(paths: dict[Column, Path]) -> list[int]:
    """Return the numbers of a row's images, if its other files go with them."""
    numbers = sorted(number for kind, number in paths if kind == 'image')
    for kind, number in paths:
        if kind in PER_IMAGE and number not in numbers:
            raise ValueError(f'{kind}{number} is given, but image{number} is not. Fill it in.')
    if not numbers:
        raise ValueError('there is no image. Fill in image1, or start the row with "# ".')
    missing = [number for number in numbers if ('psf', number) not in paths]
    if 0 < len(missing) < len(numbers):
        raise ValueError(
            f'psf{missing[0]} is missing. Give a PSF for every image, or for none to have them '
            'built from the stars.'
        )
    return numbers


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
