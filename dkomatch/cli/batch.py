"""``dkomatch batch``: the matches of a manifest, in parallel."""

import argparse
import signal
import sys
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from dkomatch.cli import options

_FAILED = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument(
        'manifest',
        type=Path,
        metavar='MANIFEST',
        help='a CSV file with a row for each match, and the columns image1, image2, ...; optional '
        'are psf1, ..., weight1, ..., output_dir, comment, and the options of "dkomatch match" '
        'such as method, target, grid, refine, kernels, align and mask',
    )
    parser.add_argument(
        '--overwrite',
        action='store_true',
        help='run finished jobs again, and replace outputs that the batch did not write',
    )
    options.add_method_options(parser)
    options.add_target_option(parser)
    parser.add_argument(
        '--workers',
        type=options.positive_integer,
        metavar='N',
        help='jobs to run at a time on this machine (default: one for each thread)',
    )
    parser.add_argument(
        '--scheduler',
        metavar='ADDRESS',
        help='join this dask scheduler, as in tcp://HOST:PORT (default: start one on loopback)',
    )


def run(arguments: argparse.Namespace) -> int:
    """Run the batch, and print what failed and where the summary is."""
    from dkomatch.workflows.batch.run import match_batch
    from dkomatch.workflows.batch.summary import summary_path

    names = ('method', 'tolerance', 'scheduler', 'workers', 'overwrite')
    with _termination_as_interrupt():
        table = match_batch(
            arguments.manifest,
            target=arguments.target,
            **{name: getattr(arguments, name) for name in names},
        )
    for job in table[table['status'] == 'failed']:
        print(f'dkomatch: error: row {job["row"]}: {job["error"]}', file=sys.stderr)
    for job in table[table['check'] == 'failed']:
        print(f'dkomatch: warning: row {job["row"]}: the matched stars disagree.', file=sys.stderr)
    counts = Counter(table['status'])
    print(
        f'{counts["done"]} done, {counts["skipped"]} skipped as finished, {counts["failed"]} '
        f'failed; {sum(table["warnings"] != "")} with warnings. '
        f'The summary is in {summary_path(arguments.manifest)}.'
    )
    return _FAILED if counts['failed'] else 0


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """Treat SIGTERM like Ctrl-C, so that a batch whose time in a queue is up leaves a summary."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            before = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, before)
        yield
