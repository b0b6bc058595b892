"""A transaction that gets a signal at a chosen line. As a script, it tries SIGTERM at each."""

import itertools
import os
import signal
import sys
from pathlib import Path

from dkomatch.io import outputs

OLD = {'a': 'old', 'report': 'old'}
NEW = {'a': 'new', 'b': 'new', 'report': 'new'}


def contents(folder):
    return {path.name: path.is_file() and path.read_text() for path in folder.iterdir()}


def prepare(folder):
    for path in folder.iterdir():
        path.unlink()
    for name, text in OLD.items():
        (folder / name).write_text(text)
    return outputs.check_outputs([folder / name for name in NEW], overwrite=True)


def write_all(paths):
    with outputs.write_together(paths) as temporary:
        for path in paths[1:]:
            temporary[path].write_text('new')
        with outputs.atomic_output(temporary[paths[0]]) as nested:
            nested.write_text('new')


def run_with_signal(paths, number, step):
    """Send the signal at that line of the transaction, or of the context managers around it."""
    lines = itertools.count()

    def trace(frame, event, argument):
        if Path(frame.f_code.co_filename).name not in ('outputs.py', 'contextlib.py'):
            return None
        if event == 'line' and next(lines) == step:
            signal.raise_signal(number)
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        write_all(paths)
    finally:
        sys.settrace(before)


if __name__ == '__main__':
    folder = Path(sys.argv[1])
    os.fsync = lambda file: None
    for step in itertools.count(0, int(sys.argv[2])):
        paths = prepare(folder)
        if os.fork() == 0:
            run_with_signal(paths, signal.SIGTERM, step)
            os._exit(0)
        code = os.waitstatus_to_exitcode(os.wait()[1])
        assert contents(folder) in (OLD, NEW), (step, contents(folder))
        if code != -signal.SIGTERM:
            break
    print(step, code, contents(folder) == NEW)
