"""Speed, scaling and quality beside other tools: ``python -m tests.benchmarks [PART ...]``."""

import argparse
import importlib
import platform
import warnings

from dkomatch import MatchWarning
from dkomatch.core.config import thread_count

USUAL = ['colors', 'jobs', 'batch', 'speed', 'scaling', 'quality', 'subtraction']
PARTS = [*USUAL, 'streaming']


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        'parts',
        nargs='*',
        metavar='PART',
        help=f'any of {", ".join(PARTS)}; by default all but the last, which needs 7 GB of disk',
    )
    parts = parser.parse_args().parts or USUAL
    if unknown := set(parts) - set(PARTS):
        parser.error(f'there is no part called {", ".join(unknown)}')
    warnings.simplefilter('ignore', MatchWarning)
    print(f'{platform.machine()}, {thread_count()} cores, Python {platform.python_version()}')
    for part in parts:
        print(f'\n{part.upper()}')
        importlib.import_module(f'tests.benchmarks.{part}').run()


if __name__ == '__main__':
    main()
