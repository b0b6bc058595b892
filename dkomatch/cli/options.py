"""Options that several commands share."""

import argparse
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import astropy.units as u

from dkomatch.core.config import conf
from dkomatch.io.fits_files import split_hdu
from dkomatch.matchers.registry import matcher_names
from dkomatch.psf.model import PSF
from dkomatch.workflows.methods import DEFAULT_METHOD

_LIMITS = tuple(name for name in conf if name.startswith('max_'))


def positive_integer(text: str) -> int:
    """Parse a whole number above zero."""
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f'must be a whole number above zero, not {text!r}')
    return int(text)


def add_overwrite_option(parser: argparse.ArgumentParser) -> None:
    """Add ``--overwrite``."""
    parser.add_argument(
        '--overwrite', action='store_true', help='replace outputs that exist; never an input'
    )


def add_method_options(parser: argparse.ArgumentParser) -> None:
    """Add ``--method`` and ``--tolerance``, for `dkomatch.workflows.methods.make_matcher`."""
    parser.add_argument(
        '--method',
        choices=matcher_names(),
        help=f'how kernels are found (default: {DEFAULT_METHOD})',
    )
    parser.add_argument(
        '--tolerance',
        type=float,
        metavar='SHARE',
        help="the mismatch to aim for, such as 0.01 for 1%% (default: the method's own)",
    )


def add_target_option(parser: argparse.ArgumentParser) -> None:
    """Add ``--target``, for `parse_target`."""
    parser.add_argument(
        '--target',
        metavar='PSF',
        help='match to a fixed PSF: gaussian:FWHM, moffat:FWHM, moffat:FWHM:BETA or a file; '
        'a FWHM is in pixels, or an angle such as 1.2arcsec',
    )


def parse_target(text: str | None) -> PSF | str | None:
    """Return the analytic PSF that ``--target`` describes, or else the name of its file."""
    if text is None or Path(split_hdu(text)[0]).exists():
        return text
    profile, *values = text.lower().split(':')
    if profile == 'gaussian' and len(values) == 1:
        return PSF.gaussian(_parse_width(values[0]))
    if profile == 'moffat' and len(values) == 1:
        return PSF.moffat(_parse_width(values[0]))
    if profile == 'moffat' and len(values) == 2 and values[1].replace('.', '', 1).isdecimal():
        return PSF.moffat(_parse_width(values[0]), beta=float(values[1]))
    raise ValueError(
        f'--target must be gaussian:FWHM, moffat:FWHM, moffat:FWHM:BETA or a file that exists, '
        f'but is {text!r}. Try, for example, gaussian:4.5 or moffat:1.2arcsec:3.'
    )


def _parse_width(text: str) -> float | u.Quantity:
    """Parse a number of pixels, or an angle."""
    try:
        width = u.Quantity(text.removesuffix('px'))
        if width.unit in (u.dimensionless_unscaled, u.pixel):
            return float(width.value)
        return width.to(u.arcsec)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f'The FWHM of --target must be a number of pixels or an angle, such as 4.5 or '
            f'1.2arcsec, but is {text!r}.'
        ) from error


def add_resource_options(parser: argparse.ArgumentParser) -> None:
    """Add ``--threads`` and ``--limit``, which every command gets from `main`."""
    group = parser.add_argument_group('resources')
    group.add_argument(
        '--threads', type=positive_integer, metavar='N', help='threads to use (default: every core)'
    )
    group.add_argument(
        '--limit',
        type=_parse_limit,
        action='append',
        default=[],
        metavar='NAME=VALUE',
        help=f'change a limit on size: {", ".join(_LIMITS)}',
    )


def _parse_limit(text: str) -> tuple[str, int]:
    """Parse ``NAME=VALUE``."""
    name, _, value = text.partition('=')
    if name not in _LIMITS:
        raise argparse.ArgumentTypeError(f'NAME must be one of {", ".join(_LIMITS)}, not {name!r}')
    return name, positive_integer(value)


@contextmanager
def resources(arguments: argparse.Namespace) -> Iterator[None]:
    """Apply ``--threads`` and ``--limit`` within the block."""
    threads = [('n_threads', arguments.threads)] if arguments.threads else []
    with ExitStack() as stack:
        for name, value in [*arguments.limit, *threads]:
            stack.enter_context(conf.set_temp(name, value))
        yield
