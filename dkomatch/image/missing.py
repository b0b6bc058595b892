"""The missing data of a cube: pipelines fill its borders and its unexposed planes with zeros."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dkomatch.core.loops import progress
from dkomatch.core.types import BoolArray
from dkomatch.image.box import Box
from dkomatch.image.cube import Cube
from dkomatch.image.image import Image, Pixels

# Where one value in this many is the smallest step away from zero, zero is a measurement too.
_QUANTIZED_ONE_IN = 1000


def with_zeros_masked(cube: Cube) -> Cube:
    """Return a cube whose exact zeros are masked, unless they are data, as in photon counts."""
    if _is_quantized(cube):
        return cube

    def read(planes: slice, box: Box) -> Pixels:
        pixels = cube.read(planes, box)
        zeros = pixels.data == 0
        return pixels.with_mask(zeros)

    return replace(cube, read=read)


def with_mask_of(cube: Cube, change: Callable[[Image], Image]) -> Cube:
    """Return a cube whose every plane has the mask and the metadata that ``change`` gives one."""
    blank = replace(cube.template, read=lambda box: Pixels(np.zeros(box.shape, np.float32)))
    changed = change(blank)

    def read(planes: slice, box: Box) -> Pixels:
        pixels, mask = cube.read(planes, box), changed.read(box).mask
        mask = np.broadcast_to(mask, pixels.data.shape)
        return pixels.with_mask(mask)

    template = replace(changed, read=cube.template.read)
    return replace(cube, template=template, read=cube.read if changed.corner.mask is None else read)


def planes_with_data(cube: Cube) -> list[int]:
    """Return the planes that have a good pixel other than zero; refuse a cube without any."""
    check_has_data(cube)
    found = np.zeros(cube.n_planes, bool)
    for planes, box in progress(list(cube.regions()), f'Reading {cube.name}'):
        if not found[planes].all():
            found[planes] |= _has_data(cube.read(planes, box))
    return np.flatnonzero(found).tolist()


def check_has_data(cube: Cube) -> None:
    """Refuse a cube of which every pixel is missing, as with a noise extension of zeros."""
    if not any(_has_data(cube.read(*region)).any() for region in cube.regions()):
        raise ValueError(
            f'{cube.name} has no data: every pixel is zero, NaN or masked, or has a noise of zero '
            'or NaN. Check its mask and its noise map.'
        )


def _has_data(block: Pixels) -> BoolArray:
    return ((block.data != 0) & ~block.bad).any(axis=(1, 2))


def _is_quantized(cube: Cube, count: int = 7) -> bool:
    """Tell from ``count`` planes whether the values come in steps that noise takes to zero."""
    planes = np.unique(((np.arange(count) + 0.5) * cube.shape[0] / count).astype(int))
    parts = [part for index in planes for part in cube.plane(int(index)).sample(count=4)]
    values = np.abs(np.concatenate([part.data[np.isfinite(part.data)] for part in parts]))
    values = values[values > 0]
    if not values.size:
        return True
    # Among a few values the smallest is a large fraction, whatever they are.
    ties = np.count_nonzero(values == values.min())
    return bool(ties > min(values.size - 1, max(values.size / _QUANTIZED_ONE_IN, 2)))
