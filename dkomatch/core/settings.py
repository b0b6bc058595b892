"""Checks on the values of arguments and settings."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from dkomatch.core.config import check_limit
from dkomatch.core.types import is_path


def check_number(name: str, value: Any, *, allow_zero: bool = False) -> float:
    """Return a finite, positive number as a float."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f'{name} must be a number, but is {value!r}.')
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not allow_zero):
        rule = 'zero or more' if allow_zero else 'above zero'
        raise ValueError(f'{name} must be finite and {rule}, but is {value}.')
    return number


def check_integer(name: str, value: Any, *, minimum: int = 1) -> int:
    """Return a whole number of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f'{name} must be a whole number, but is {value!r}.')
    if int(value) < minimum:
        raise ValueError(f'{name} must be at least {minimum}, but is {value}.')
    return int(value)


def check_odd_size(name: str, value: Any, *, limit: str = 'max_stamp_size') -> int:
    """Return the side of a stamp or kernel, which must be odd and within ``limit``."""
    size = check_integer(name, value)
    if size % 2 == 0:
        raise ValueError(
            f'{name} must be odd, but is {size}: an even size has no central pixel and would '
            f'shift every star by half a pixel. Use {size + 1}.'
        )
    check_limit(limit, size, name)
    return size


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse a value that is not among ``choices``."""
    if value not in list(choices):
        raise ValueError(f'{name} must be one of {", ".join(map(repr, choices))}, not {value!r}.')


def check_one_each(name: str, values: Any, count: int) -> None:
    """Refuse a list that does not have one item for each image."""
    if is_path(values) or not hasattr(values, '__len__'):
        raise TypeError(f'{name} must be a list with one item for each image, but is {values!r}.')
    if len(values) != count:
        raise ValueError(
            f'{name} must have one item for each of the {count} images, in their order, but has '
            f'{len(values)}.'
        )
