"""Temporary folders that another process can tell from those that a killed one has left."""

import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path


@contextmanager
def work_folder(path: Path) -> Iterator[None]:
    """Make a folder that is marked as in use, and is removed after the block."""
    path.mkdir(parents=True)
    with _lock(path):
        try:
            yield
        finally:
            shutil.rmtree(path, ignore_errors=True)


def remove_if_abandoned(path: Path) -> None:
    """Remove a `work_folder`, unless the system knows that it is in use."""
    with suppress(BlockingIOError), _lock(path):
        shutil.rmtree(path, ignore_errors=True)


@contextmanager
def _lock(folder: Path) -> Iterator[None]:
    """Hold a lock that ends with its process, or raise `BlockingIOError` if another has it."""
    with ExitStack() as stack:
        try:
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise
        except (ImportError, OSError):
            pass  # Windows and some network file systems cannot lock a folder.
        yield
