"""Warnings, and the errors that several layers raise."""

import importlib
import inspect
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from astropy.utils.exceptions import AstropyUserWarning

# catch_warnings swaps the filters of the whole process, so two threads in it would mix them up.
_FILTERS_LOCK = threading.RLock()


class PSFWarning(AstropyUserWarning):
    """A PSF is doubtful, or was changed before use."""


class MatchWarning(AstropyUserWarning):
    """The matched stars disagree, a match missed its tolerance, or its kernels ring strongly."""


class ImageWarning(AstropyUserWarning):
    """An image, or its header, may not give the result that is expected."""


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get('__name__', '').startswith('dkomatch.'):
        frame, level = frame.f_back, level + 1
    # Another thread may be ignoring a class of warnings that includes this one.
    with _FILTERS_LOCK:
        warnings.warn(message, category, stacklevel=level)


@contextmanager
def locking_filters() -> Iterator[None]:
    """Guard a library call that swaps the warning filters itself, as astropy's Table and WCS do."""
    with _FILTERS_LOCK:
        yield


@contextmanager
def ignoring_warnings(*categories: type[Warning]) -> Iterator[None]:
    """Ignore a library's warnings, by default all, and leave the filters as they were."""
    with _FILTERS_LOCK, warnings.catch_warnings():
        for category in categories or (Warning,):
            warnings.simplefilter('ignore', category)
        yield


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'{purpose} needs {module}, which could not be imported ({error}). Install dkomatch '
            f"with its '{extra}' extra: pip install '.[{extra}]' in its source folder."
        ) from error
