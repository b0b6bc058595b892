"""The columns of a manifest: their names, and the values of their cells."""

import math
import re
from collections.abc import Callable, Sequence
from difflib import SequenceMatcher
from typing import Any
from unicodedata import normalize

#: A name, and the number of the image that it is for, or 0 for the whole row.
Column = tuple[str, int]

COMMENT, IGNORED = ('comment', 0), ('ignored', 0)
#: These need the number of an image, as in ``image2``.
NUMBERED = ('image', 'psf', 'weight')
#: These are for one image if they have its number, and else for all.
FOR_EACH = ('mask', 'saturation', 'gain', 'data_hdu', 'noise_hdu', 'noise_type', 'mask_hdu')

# Spreadsheets save TRUE and FALSE in the language of their menus.
_YES = ('yes', 'y', 'on', 'true', '1', 'wahr', 'vrai', 'verdadero', 'verdadeiro', 'vero', 'waar')
_NO = ('no', 'n', 'off', 'false', '0', 'falsch', 'faux', 'falso', 'onwaar')
_NUMBER = re.compile(r'\+?((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?)\s*(%?)')


def _parse_fraction(text: str) -> float:
    if match := _NUMBER.fullmatch(text.replace(',', '.')):
        # Rounded, so that 0.7% and 0.007 are the same option when a batch is run again.
        fraction = round(float(match[1]) / (100 if match[2] else 1), 15)
        if fraction <= 1:
            return fraction
    raise ValueError('a fraction from 0 to 1, such as 0.01 or 1%')


def _parse_number(text: str) -> float:
    # Between thousands, only a space or an apostrophe cannot be a decimal mark.
    match = _NUMBER.fullmatch(re.sub(r"(?<=\d)[ '’](?=\d{3}\b)", '', text).replace(',', '.'))
    if match is None or match[2] or re.fullmatch(r'[1-9]\d{0,2},\d{3}', text):
        raise ValueError('a number such as 1.5 or 60000, without a separator of thousands')
    return float(match[1])


def _parse_level(text: str) -> float:
    # No detector saturates at 60.000 written so, but a spreadsheet may mean 60000.
    if re.fullmatch(r'[1-9]\d{0,2}\.\d{3}', text):
        raise ValueError('a number without a separator of thousands, such as 60000 or 12.5')
    return math.inf if text in ('inf', 'infinity', '∞') else _parse_number(text)


def _parse_whole(text: str) -> int:
    # Three zeros are left out: 1.000 may be a thousand.
    if match := re.fullmatch(r'(\d{1,20})(?:[.,]00?)?', text):
        return int(match[1])
    raise ValueError('a whole number without separators, such as 1025')


def _parse_grid(text: str) -> tuple[int, int] | bool:
    # A comma is left out: to a spreadsheet 2,10 may be the number 2.1.
    if match := re.fullmatch(r'(\d{1,20})\s*[x×\s]\s*(\d{1,20})', text):
        return int(match[1]), int(match[2])
    if text in (*_NO, 'none'):
        return False
    raise ValueError('the number of cells along x and y, such as 3x2, or off')


def _parse_switch(text: str) -> bool:
    if text in _YES + _NO:
        return text in _YES
    raise ValueError('yes or no')


#: The parser of each raises the rule that a cell has broken. Other columns hold files or words.
_PARSERS: dict[str, Callable[[str], Any]] = {
    'tolerance': _parse_fraction,
    'max_negative_weight': _parse_number,
    'grid': _parse_grid,
    'refine': _parse_switch,
    'stamp_size': _parse_whole,
    'align': _parse_switch,
    'max_lost_weight': _parse_fraction,
    'bad_bits': _parse_whole,
    'saturation': _parse_level,
    'gain': _parse_number,
}
FILES = ('image', 'psf', 'weight', 'mask', 'output_dir', 'kernels', 'stars', 'target')
_NAMES = tuple(dict.fromkeys([*FILES, 'method', *_PARSERS, *FOR_EACH]))


def is_empty(name: str, cell: str) -> bool:
    """Tell whether a cell of a column asks for the default."""
    word = normalize('NFKC', cell).casefold()
    if word in ('', '-', '--', '–', '—', 'n/a', '#n/a', 'n.a.'):
        return True
    # A folder may well be called Na, and where an option can be turned off, 'none' does that.
    if name == 'output_dir' or (word == 'none' and name in ('grid', 'noise_hdu', 'mask_hdu')):
        return False
    return word in ('na', 'nan', 'null', 'none') or (word == 'auto' and name in ('grid', 'refine'))


def parse_value(name: str, cell: str, methods: Sequence[str]) -> Any:
    """Return the value of a cell in a column that holds no file."""
    text = normalize('NFKC', cell).casefold()
    if name == 'method':
        for known in methods:
            if squeeze(text) == squeeze(known):
                return known
        raise ValueError(f'method must be one of {", ".join(methods)}, but is {cell!r}.')
    try:
        return _PARSERS.get(name, str)(text)
    except ValueError as rule:
        raise ValueError(f'{name} must be {rule}, but is {cell!r}.') from None


def is_header(cells: list[str]) -> bool:
    """Tell whether a row names the columns."""
    return any(squeeze(cell) == 'image1' and not re.search('[,;\t|]', cell) for cell in cells)


def parse_header(cells: list[str]) -> list[Column | None]:
    """Return the column that each cell names, or None for an empty cell."""
    columns = [_parse_name(cell) if cell else None for cell in cells]
    for cell, column in zip(cells, columns, strict=True):
        if column not in (None, COMMENT, IGNORED) and columns.count(column) > 1:
            raise ValueError(f'the column {cell!r} is there twice. Remove one.')
    return columns


def squeeze(name: str) -> str:
    """Drop letter case, spaces and punctuation."""
    return re.sub(r'[\W_]', '', normalize('NFKC', name).casefold())


def _parse_name(cell: str) -> Column:
    word = squeeze(cell)
    if word.startswith(COMMENT[0]):
        return COMMENT
    for name in _NAMES:
        if word == squeeze(name) and name not in NUMBERED:
            return name, 0
        match = re.fullmatch(rf'{squeeze(name)}0*([1-9]\d{{0,8}})', word)
        if match and name in NUMBERED + FOR_EACH:
            return name, int(match[1])
    letters, digits = re.sub(r'\d', '', word), re.sub(r'\D', '', word)
    near = [name for name in _NAMES if _is_near_miss(letters, name, is_numbered=bool(digits))]
    if not near:
        return IGNORED
    name = max(near, key=lambda name: SequenceMatcher(None, letters, squeeze(name)).ratio())
    number = (digits.lstrip('0') or '1') * (name in NUMBERED or (name in FOR_EACH and digits != ''))
    raise ValueError(
        f'there is no column called {cell!r}. Is {name}{number} meant? If it is a column of your '
        f'own, start its name with "{COMMENT[0]}".'
    )


def _is_near_miss(letters: str, name: str, *, is_numbered: bool) -> bool:
    """Tell whether the letters of a column's name are a slip or an abbreviation of a known one."""
    known = squeeze(name)
    common = max(n for n in range(len(known) + 1) if letters.startswith(known[:n]))
    if sorted(letters) == sorted(known) or SequenceMatcher(None, letters, known).ratio() >= 0.8:
        return True
    # As in tol and output_folder, but not target_name.
    if common < len(known) and common >= (3 if common == len(letters) else len('output')):
        return True
    # As in img2 and psf_file2.
    is_contraction = len(letters) > 1 and re.match('.*'.join(letters[:9]), known) is not None
    return is_numbered and name in NUMBERED + FOR_EACH and (is_contraction or common == len(known))
