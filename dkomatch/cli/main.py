"""The ``dkomatch`` command: choose a subcommand, and turn errors and warnings into single lines."""

import argparse
import atexit
import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from dkomatch._version import __version__
from dkomatch.cli.options import add_resource_options, resources

#: Each has a module of its name, with ``add_arguments(parser)`` and ``run(arguments)``.
COMMANDS = {
    'demo': 'Match a synthetic pair of images, with no download.',
    'match': 'Give two or more FITS images one PSF.',
    'kernels': 'Make matching kernels from PSF files.',
    'compare': 'Compare every method on one pair of PSFs.',
    'subtract': 'Match two FITS images, scale the second and subtract it from the first.',
    'batch': 'Run the matches of a manifest in parallel.',
}

# Anything else is a fault of the program, for which a traceback is the most useful report.
_USER_ERRORS = (OSError, ValueError, TypeError, ImportError, MemoryError)
_FAILED = 1
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    _escape_what_cannot_be_printed()
    if 'numpy' not in sys.modules:
        _tune_process()
    try:
        return _run(words)
    except _USER_ERRORS as error:
        _complain('error', str(error) or type(error).__name__)
        return _FAILED
    except KeyboardInterrupt:
        _complain('error', 'Interrupted.')
        return _INTERRUPTED


def _escape_what_cannot_be_printed() -> None:
    """Let a name in any script pass through a terminal of any code page."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors='backslashreplace')


def _tune_process() -> None:
    """Save the time that a process of the command's own would lose."""
    # The matrices are small, and threads of BLAS that wait for work take the cores from ours.
    os.environ.setdefault('OPENBLAS_NUM_THREADS', '1')
    # Imports make a million objects that last, which the collector would search again and again.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def _run(words: list[str]) -> int:
    """Parse the words, importing no command but the one that they name, and run it."""
    parser = argparse.ArgumentParser(
        prog='dkomatch',
        description='Give astronomical images one PSF, at the least cost in resolution.',
        epilog='"dkomatch COMMAND --help" lists the options of a command.',
    )
    parser.add_argument('--version', action='version', version=f'dkomatch {__version__}')
    choice = parser.add_subparsers(dest='command', metavar='COMMAND', required=True)
    # An abbreviation that works today would break when an option is added.
    parsers = {
        name: choice.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        for name, summary in COMMANDS.items()
    }
    if not words or words[0] not in COMMANDS:
        parser.parse_args(words or ['--help'])
        parser.error('the command must come first')
    command = importlib.import_module(f'dkomatch.cli.{words[0]}')
    return _run_command(command, parsers[words[0]], words[1:])


def _run_command(command: ModuleType, parser: argparse.ArgumentParser, words: list[str]) -> int:
    """Run one command under the limits that its options set."""
    command.add_arguments(parser)
    add_resource_options(parser)
    arguments = parser.parse_args(words)
    with _warnings_as_lines(), resources(arguments):
        return command.run(arguments) or 0


@contextmanager
def _warnings_as_lines() -> Iterator[None]:
    """Print each distinct warning once, without a source line."""
    from astropy.utils.exceptions import AstropyUserWarning

    seen = set()

    def show(message: Warning | str, *details: Any, **more_details: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            _complain('warning', str(message))

    with warnings.catch_warnings():
        warnings.simplefilter('always', AstropyUserWarning)
        warnings.showwarning = show
        yield


def _complain(kind: str, message: str) -> None:
    """Print a message as one line on standard error."""
    line = ' '.join(part.strip() for part in message.splitlines())
    print(f'dkomatch: {kind}: {line}', file=sys.stderr)
