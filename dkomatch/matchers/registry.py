"""Matcher classes by name, for the command line, `compare` and saved files."""

from typing import Any

_CLASSES: dict[str, Any] = {}
_WRAPPERS: list[type] = []


def register(name: str, cls: type) -> None:
    """Enter a class. Only a new definition of the same class, as in a notebook, may replace it."""
    known = _CLASSES.get(name, cls)
    if not _is_same(known, cls):
        raise ValueError(f'The name {name!r} belongs to {known.__name__}. Choose another.')
    _CLASSES[name] = cls


def register_wrapper(cls: type) -> None:
    """Mark a class that runs another matcher, which ``--method`` and `compare` do not offer."""
    _WRAPPERS.append(cls)


def is_method(cls: type) -> bool:
    """Tell whether a class of matchers fits PSFs by itself."""
    return not issubclass(cls, tuple(_WRAPPERS))


def method_name(cls: type) -> str | None:
    """Return the name that a class was declared with, if any."""
    return next((name for name, known in _CLASSES.items() if _is_same(known, cls)), None)


def matcher_names() -> list[str]:
    """Return the names of the methods, without the matchers that wrap another."""
    return [name for name, cls in _CLASSES.items() if is_method(cls)]


def matcher_class(name: str) -> Any:
    """Return the class that is registered as ``name``."""
    if name not in _CLASSES:
        raise ValueError(
            f'There is no method called {name!r}. Choose from {", ".join(matcher_names())}, or '
            'import the module that defines it.'
        )
    return _CLASSES[name]


def _is_same(first: type, second: type) -> bool:
    return (first.__module__, first.__qualname__) == (second.__module__, second.__qualname__)
