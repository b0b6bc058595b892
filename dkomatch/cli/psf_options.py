"""The options that say how PSF files are read, for every command that takes them."""

import argparse
from collections.abc import Callable, Sequence
from typing import Any

#: Stands for no value, in an option that takes one for each file.
LEFT_OUT = '-'


def parse_scale(text: str) -> Any:
    """Parse a number of arcseconds, or an angle with its unit, as a Quantity."""
    from dkomatch.psf.checks import check_angle

    try:
        return check_angle('a scale', text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f'must be an angle above zero, such as 0.26 (arcsec) or 31mas, not {text!r}'
        ) from None


def _parse_position(text: str) -> tuple[float, float]:
    x, y = text.split(',')
    return float(x), float(y)


def _parse_hdu(text: str) -> Any:
    from dkomatch.io.fits_files import parse_hdu

    return parse_hdu(text)


def _parse_kind(text: str) -> str:
    from dkomatch.psf.model import KINDS

    return KINDS[KINDS.index(text)]


#: For each argument of `read_psf`: its parser, the form of its value, and its help.
_OPTIONS: dict[str, tuple[Callable[[str], Any], str, str]] = {
    'hdu': (_parse_hdu, 'HDU', 'the HDU, such as 1, SCI or SCI,2; FILE[HDU] does the same'),
    'position': (_parse_position, 'X,Y', 'where a varying PSF is taken (default: the middle)'),
    'plane': (int, 'N', 'the plane of a cube, or the row of a table of PSFEx models'),
    'pixel_scale': (parse_scale, 'ARCSEC', "the distance between the file's samples"),
    'oversampling': (float, 'FACTOR', 'samples along one detector pixel'),
    'kind': (_parse_kind, 'effective|optical', 'whether it is integrated over a pixel already'),
}


def add_psf_options(parser: argparse.ArgumentParser) -> None:
    """Add a ``--psf-…`` option for each argument of `read_psf`."""
    group = parser.add_argument_group(
        'reading PSF files',
        f'Give one value for all files, or one for each PSF, with {LEFT_OUT} to leave it as it '
        'is. Positions, planes and HDUs count from 0.',
    )
    for name, (parse, form, text) in _OPTIONS.items():
        group.add_argument(
            _flag(name), nargs='+', type=_or_left_out(parse, form), metavar=form, help=text
        )


def read_psfs(
    entries: Sequence[str] | None, arguments: argparse.Namespace, option: str = '--psf'
) -> list[Any]:
    """Read one PSF from each file; profiles and the keyword for stars need no reading."""
    from dkomatch.psf.reading import read_psf

    files = _pair_up(entries or (), arguments, option)
    return [entry if options is None else read_psf(entry, **options) for entry, options in files]


def psfs_of_images(entries: Sequence[str] | None, arguments: argparse.Namespace) -> list[Any]:
    """Do as `read_psfs`, but keep cubes whole, and leave a file without options to each chip."""
    from dkomatch.psf.planes import read_psf_cube
    from dkomatch.psf.reading import read_psf

    return [
        (read_psf_cube(entry, **options) or read_psf(entry, **options)) if options else entry
        for entry, options in _pair_up(entries or (), arguments, '--psf')
    ]


def read_psf_fields(entries: Sequence[str] | None, arguments: argparse.Namespace) -> list[Any]:
    """Read a field of PSFs from each file, and else do as `read_psfs`."""
    from dkomatch.psf.reading import read_psf_field

    files = _pair_up(entries or (), arguments, '--psf')
    if any(options and 'position' in options for _, options in files):
        raise ValueError(
            '--psf-position takes the PSF at one place, and --grid takes it at many. '
            'Give only one of them.'
        )
    return [one if options is None else read_psf_field(one, **options) for one, options in files]


def _pair_up(
    entries: Sequence[str], arguments: argparse.Namespace, option: str
) -> list[tuple[Any, dict[str, Any] | None]]:
    """Return each entry, parsed, with its options if it is a file. Refuse those of no effect."""
    from dkomatch.core.types import is_path
    from dkomatch.psf.specification import STARS, parse_psf

    parsed = [parse_psf(entry, option, STARS if option == '--psf' else None) for entry in entries]
    files: list[tuple[Any, dict[str, Any] | None]] = [
        (entry, {} if is_path(entry) and entry != STARS else None) for entry in parsed
    ]
    for name in _OPTIONS:
        values = getattr(arguments, f'psf_{name}')
        if values is None:
            continue
        if all(options is None for _, options in files):
            raise ValueError(
                f'{_flag(name)} describes PSF files, but there are none. Add --psf FILE.'
            )
        if len(values) not in (1, len(files)):
            raise ValueError(
                f'{_flag(name)} takes one value, or one for each of the {len(files)} PSFs, '
                f'but got {len(values)}. Write {LEFT_OUT} for one that needs none.'
            )
        for index, (_, options) in enumerate(files):
            value = values[index % len(values)]
            if value is not None and options is not None:
                options[name] = value
            elif value is not None and len(values) > 1:
                raise ValueError(
                    f'{_flag(name)} describes PSF files, and {entries[index]} is none. Write '
                    f'{LEFT_OUT} in its place.'
                )
    return files


def _flag(name: str) -> str:
    return f'--psf-{name.replace("_", "-")}'


def _or_left_out(parse: Callable[[str], Any], form: str) -> Callable[[str], Any]:
    """Extend a parser to the mark for no value, and to an error that shows the form."""

    def parse_value(text: str) -> Any:
        try:
            return None if text == LEFT_OUT else parse(text)
        except ValueError:
            raise argparse.ArgumentTypeError(f'must have the form {form}, not {text!r}') from None

    return parse_value
