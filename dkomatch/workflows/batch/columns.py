"""The columns of a manifest: their names, and the values of their cells."""

import difflib
import re
from collections.abc import Callable
from typing import Any
from unicodedata import normalize

from dkomatch.matchers.registry import matcher_names

#: A name, and the number of the image that it is for, or 0.
Column = tuple[str, int]

PER_IMAGE = ('image', 'psf', 'weight')
COMMENT = 'comment'

# Spreadsheets save TRUE and FALSE in the language of their menus.
_YES = ('yes', 'y', 'true', '1', 'wahr', 'vrai', 'verdadero', 'verdadeiro', 'vero', 'waar')
_NO = ('no', 'n', 'false', '0', 'falsch', 'faux', 'falso', 'onwaar')
_NUMBER = re.compile(r'\+?((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?)\s*(%?)')


def _parse_method(text: str) -> str:
    for known in matcher_names():
        if _squeeze(text) == _squeeze(known):
            return known
    raise ValueError(f'one of {", ".join(matcher_names())}')


def _parse_share(text: str) -> float:
    if match := _NUMBER.fullmatch(text.casefold().replace(',', '.')):
        # Rounded, so that 0.7% and 0.007 are the same option when a batch is run again.
        share = round(float(match[1]) / (100 if match[2] else 1), 15)
        if share <= 1:
            return share
    raise ValueError('a share from 0 to 1, such as 0.01 or 1%')


def _parse_grid(text: str) -> tuple[int, int]:
    # A comma is left out: to a spreadsheet 2,10 may be the number 2.1.
    if match := re.fullmatch(r'(\d+)\s*[x×\s]\s*(\d+)', text.casefold()):
        return int(match[1]), int(match[2])
    raise ValueError('the number of cells along x and y, such as 3x2')


def _parse_switch(text: str) -> bool:
    if text.casefold() in _YES + _NO:
        return text.casefold() in _YES
    raise ValueError('yes or no')


def _parse_whole(text: str) -> int:
    # Three zeros are left out: 1.000 may be a thousand.
    if match := re.fullmatch(r'(\d+)(?:[.,]00?)?', text):
        return int(match[1])
    raise ValueError('a whole number without separators, such as 1025')


#: Arguments of `match_files`. The parser of each raises the rule that a cell has broken.
OPTIONS: dict[str, Callable[[str], Any]] = {
    'method': _parse_method,
    'tolerance': _parse_share,
    'grid': _parse_grid,
    'align': _parse_switch,
    'max_lost_weight': _parse_share,
    'bad_bits': _parse_whole,
}
_PER_JOB = ('output_dir', 'kernels', *OPTIONS, COMMENT)


def parse_option(name: str, text: str) -> Any:
    """Return the value of a cell in one of the columns of `OPTIONS`."""
    try:
        return OPTIONS[name](normalize('NFKC', text))
    except ValueError as rule:
        raise ValueError(f'{name} must be {rule}, but is {text!r}.') from None


def is_header(cells: list[str]) -> bool:
    """Tell whether a row names the columns."""
    return any(_squeeze(cell) == 'image1' and not re.search('[,;\t|]', cell) for cell in cells)


def parse_header(cells: list[str]) -> list[Column | None]:
    """Return the column that each cell names, or None for an empty cell."""
    columns = [_parse_name(cell) if cell else None for cell in cells]
    for cell, column in zip(cells, columns, strict=True):
        if column and column[0] != COMMENT and columns.count(column) > 1:
            raise ValueError(f'the column {cell!r} is there twice. Remove one.')
    return columns


def _parse_name(cell: str) -> Column:
    name = _squeeze(cell)
    if name.startswith(COMMENT):
        return COMMENT, 0
    if match := re.fullmatch(rf'({"|".join(PER_IMAGE)})0*([1-9]\d*)', name):
        return match[1], int(match[2])
    for known in _PER_JOB:
        if name == _squeeze(known):
            return known, 0
    names = [*(f'{kind}{number}' for kind in PER_IMAGE for number in (1, 2)), *_PER_JOB]
    hints = [f' Is {near} meant?' for near in difflib.get_close_matches(name, names, 1)]
    if name == 'target':
        hints = [' A target is given for all rows, with --target.']
    raise ValueError(
        f'there is no column called {cell!r}.{"".join(hints)} The columns are {", ".join(names)}; '
        f'start the name of a column of your own with "{COMMENT}".'
    )


def _squeeze(name: str) -> str:
    """Drop letter case, spaces and punctuation."""
    return re.sub(r'[\W_]', '', name.casefold())
