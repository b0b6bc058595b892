"""Long work: with a progress bar, or on several threads."""

import functools
import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from typing import Any, TypeVar

from dkomatch.core.config import thread_count

Item = TypeVar('Item')


class cached_property(functools.cached_property[Item]):  # noqa: N801
    """
    That of Python 3.12, which takes no lock.

    In 3.11 all instances share one, which deadlocks with the lock on the warning filters.
    """

    lock: Any = property(lambda self: nullcontext(), lambda self, value: None)


def progress(items: Iterable[Item], description: str) -> Iterable[Item]:
    """Iterate, with a bar if standard error is a terminal and the work takes over two seconds."""
    if not getattr(sys.stderr, 'isatty', bool)():
        return items
    from tqdm import tqdm

    return tqdm(items, description, leave=False, delay=2)


def in_threads(function: Callable[..., Item], *arguments: Sequence[Any]) -> list[Item]:
    """Map a function over tasks, on up to four of the job's cores, which bounds the memory."""
    threads = min(thread_count(), len(arguments[0]), 4)
    if threads <= 1:
        return list(map(function, *arguments))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, *arguments))
