"""
Options that several commands share.

So that ``--help`` comes at once, the modules of this folder import only the standard library until
their command runs. The tests hold the names below to those of the package.
"""

import argparse
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

METHODS = ('dko', 'convex', 'auto', 'photutils', 'pypher', 'tikhonov', 'delta', 'cross')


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
        choices=METHODS,
        help='how kernels are found (default: auto)',
    )
    parser.add_argument(
        '--tolerance',
        type=float,
        metavar='FRACTION',
        help="the mismatch to aim for, such as 0.01 for 1%% (default: the method's own)",
    )


def add_target_option(parser: argparse.ArgumentParser) -> None:
    """Add ``--target``."""
    parser.add_argument(
        '--target',
        metavar='PSF',
        help='match to the sharpest round PSF (round), or to a fixed one: gaussian:FWHM, '
        'moffat:FWHM[:BETA] or a file; a FWHM is in pixels, or an angle such as 1.2arcsec',
    )


def add_negative_weight_option(parser: argparse.ArgumentParser) -> None:
    """Add ``--max-negative-weight``."""
    parser.add_argument(
        '--max-negative-weight',
        type=float,
        metavar='SUM',
        help="the largest sum of a kernel's negative values; 0 forbids ringing (default: 0.3)",
    )


def parse_target(text: str | None) -> Any:
    """Return the analytic PSF that ``--target`` describes, or else its keyword or its file."""
    from dkomatch.psf.specification import ROUND, parse_psf

    return parse_psf(text, '--target', ROUND)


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
        help='raise a limit on size, such as max_stamp_size; the error that it causes names it',
    )


def _parse_limit(text: str) -> tuple[str, int]:
    """Parse ``NAME=VALUE``."""
    from dkomatch.core.config import conf

    limits = [name for name in conf if name.startswith('max_')]
    name, _, value = text.partition('=')
    if name not in limits:
        raise argparse.ArgumentTypeError(f'NAME must be one of {", ".join(limits)}, not {name!r}')
    return name, positive_integer(value)


@contextmanager
def resources(arguments: argparse.Namespace) -> Iterator[None]:
    """Apply ``--threads`` and ``--limit`` within the block."""
    from dkomatch.core.config import conf

    threads = [('n_threads', arguments.threads)] if arguments.threads else []
    with ExitStack() as stack:
        for name, value in [*arguments.limit, *threads]:
            stack.enter_context(conf.set_temp(name, value))
        yield
