"""Cutting an image into tiles, and reading each with its surroundings."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import fft

from dkomatch.core.types import Shape
from dkomatch.image.box import Box

# Tiles of this shape, with their spectra, stay in a core's own cache. Rows are contiguous in
# memory, so wide tiles are read and written faster than square ones.
TILE_SHAPE = (256, 768)
# With large kernels it matters more that the overlap is a small part of the tile.
_SIDES_PER_KERNEL = 4


def split(box: Box, kernel_shape: Shape) -> Iterator[Box]:
    """Cut a rectangle into tiles that, with the kernel's overlap, are quick to transform."""
    sides = map(_split_side, box, kernel_shape, TILE_SHAPE)
    return itertools.starmap(Box, itertools.product(*sides))


def _split_side(side: slice, kernel_size: int, cached: int) -> list[slice]:
    """Cut one side into the fewest pieces, all but the last of one fast length."""
    length, overlap = side.stop - side.start, kernel_size - 1
    count = math.ceil(length / (max(cached, _SIDES_PER_KERNEL * kernel_size) - overlap))
    step = fft.next_fast_len(math.ceil(length / count) + overlap, real=True) - overlap
    return [slice(at, min(at + step, side.stop)) for at in range(side.start, side.stop, step)]


def mirror_out(array: Any, have: Box, want: Box) -> Any:
    """Extend the pixels of ``have`` to ``want`` by mirroring them at the image's edges."""
    if have == want:
        return array
    widths = [(h.start - w.start, w.stop - h.stop) for h, w in zip(have, want, strict=True)]
    return np.pad(array, widths, mode='symmetric')
