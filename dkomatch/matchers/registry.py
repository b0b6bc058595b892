"""Matcher classes by name, for the command line, `compare` and saved files."""

from typing import Any

_CLASSES: dict[str, Any] = {}


def register(name: str, cls: type) -> None:
    """Enter a class. Only a new definition of the same class, as in a notebook, may replace it."""
    known = _CLASSES.get(name, cls)
    if (known.__module__, known.__qualname__) != (cls.__module__, cls.__qualname__):
        raise ValueError(f'The name {name!r} belongs to {known.__name__}. Choose another.')
    _CLASSES[name] = cls


def matcher_names() -> list[str]:
    """Return the names of the methods, without the matchers that wrap another."""
    return [name for name, cls in _CLASSES.items() if cls._is_method]


def matcher_class(name: str) -> Any:
    """Return the class that is registered as ``name``."""
    if name not in _CLASSES:
        raise ValueError(
            f'There is no method called {name!r}. Choose from {", ".join(matcher_names())}, or '
            'import the module that defines it.'
        )
    return _CLASSES[name]
