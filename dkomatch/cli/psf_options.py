"""The options that say how PSF files are read, for every command that takes them."""

import argparse
from collections.abc import Callable, Sequence
from typing import Any

import astropy.units as u

from dkomatch.core.types import PathLike, is_path
from dkomatch.io.fits_files import parse_hdu
from dkomatch.psf.checks import check_angle
from dkomatch.psf.model import KINDS
from dkomatch.psf.reading import read_psf, read_psf_field
from dkomatch.psf.specification import STARS, parse_psf

_LEFT_OUT = '-'


def parse_scale(text: str) -> u.Quantity:
    """Parse a number of arcseconds, or an angle with its unit."""
    try:
        return check_angle('a scale', text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f'must be an angle above zero, such as 0.26 (arcsec) or 31mas, not {text!r}'
        ) from None


def _parse_position(text: str) -> tuple[float, float]:
    x, y = text.split(',')
    return float(x), float(y)


def _parse_kind(text: str) -> str:
    return KINDS[KINDS.index(text)]


#: For each argument of `read_psf`: its parser, the form of its value, and its help.
_OPTIONS: dict[str, tuple[Callable[[str], Any], str, str]] = {
    'hdu': (parse_hdu, 'HDU', 'the HDU, such as 1, SCI or SCI,2; FILE[HDU] does the same'),
    'position': (_parse_position, 'X,Y', 'where a varying PSF is taken (default: the middle)'),
    'plane': (int, 'N', 'the plane of a cube, or the row of a table of PSFEx models'),
    'pixel_scale': (parse_scale, 'ARCSEC', "the distance between the file's samples"),
    'oversampling': (float, 'FACTOR', 'samples along one detector pixel'),
    'kind': (_parse_kind, '|'.join(KINDS), 'whether it is integrated over a pixel already'),
}


def add_psf_options(parser: argparse.ArgumentParser) -> None:
    """Add a ``--psf-…`` option for each argument of `read_psf`."""
    group = parser.add_argument_group(
        'reading PSF files',
        f'Give one value for all files, or one for each, with {_LEFT_OUT} to leave a file as it '
        'is. Positions, planes and HDUs count from 0.',
    )
    for name, (parse, form, text) in _OPTIONS.items():
        group.add_argument(
            _flag(name), nargs='+', type=_or_left_out(parse, form), metavar=form, help=text
        )


def read_psfs(paths: Sequence[PathLike] | None, arguments: argparse.Namespace) -> list[Any]:
    """Read one PSF from each file. Without files, refuse options that would be ignored."""
    files = _pair_up(paths or (), arguments)
    return [_read(read_psf, path, options) for path, options in files]


def read_psf_fields(paths: Sequence[PathLike] | None, arguments: argparse.Namespace) -> list[Any]:
    """Read a field of PSFs from each file."""
    files = _pair_up(paths or (), arguments)
    if any(options.pop('position', None) for _, options in files):
        raise ValueError(
            '--psf-position takes the PSF at one place, and --grid takes it at many. '
            'Give only one of them.'
        )
    return [_read(read_psf_field, path, options) for path, options in files]


def _read(reader: Callable[..., Any], path: PathLike, options: dict[str, Any]) -> Any:
    """Read a file; a profile or the keyword for stars needs no reading."""
    parsed = parse_psf(path, '--psf', STARS)
    return reader(path, **options) if is_path(parsed) and parsed != STARS else parsed


def _pair_up(
    paths: Sequence[PathLike], arguments: argparse.Namespace
) -> list[tuple[PathLike, dict[str, Any]]]:
    """Return each file with the options that were given for it."""
    files: list[tuple[PathLike, dict[str, Any]]] = [(path, {}) for path in paths]
    for name in _OPTIONS:
        values = getattr(arguments, f'psf_{name}')
        if values is None:
            continue
        if not files:
            raise ValueError(f'{_flag(name)} describes PSF files, but there are none. Add --psf.')
        if len(values) not in (1, len(files)):
            raise ValueError(
                f'{_flag(name)} takes one value, or one for each of the {len(files)} PSF files, '
                f'but got {len(values)}. Write {_LEFT_OUT} for a file that needs none.'
            )
        for index, (_, options) in enumerate(files):
            if (value := values[index % len(values)]) is not None:
                options[name] = value
    return files


def _flag(name: str) -> str:
    return f'--psf-{name.replace("_", "-")}'


def _or_left_out(parse: Callable[[str], Any], form: str) -> Callable[[str], Any]:
    """Extend a parser to the mark for no value, and to an error that shows the form."""

    def parse_value(text: str) -> Any:
        try:
            return None if text == _LEFT_OUT else parse(text)
        except ValueError:
            raise argparse.ArgumentTypeError(f'must have the form {form}, not {text!r}') from None

    return parse_value
