"""Type aliases, and the test for a path."""

import os
from typing import Any, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.floating[Any]]
ComplexArray: TypeAlias = NDArray[np.complexfloating[Any, Any]]
BoolArray: TypeAlias = NDArray[np.bool_]
Shape: TypeAlias = tuple[int, ...]
PathLike: TypeAlias = str | os.PathLike[str]


def is_path(value: Any) -> TypeGuard[PathLike]:
    """Tell whether a value names a file."""
    return isinstance(value, str | os.PathLike)
