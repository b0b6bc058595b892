"""Progress bars for long work."""

from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar('Item')

_QUIET_SECONDS = 2


def progress(items: Iterable[Item], description: str, total: int | None = None) -> Iterable[Item]:
    """Iterate, with a bar if standard error is a terminal and the work turns out to be long."""
    return tqdm(items, description, total, leave=False, disable=None, delay=_QUIET_SECONDS)
