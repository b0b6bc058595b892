"""One form for a single kernel and for a grid of them."""

from dataclasses import replace
from typing import TypeAlias

import numpy as np

from dkomatch.core.grid import KernelGrid
from dkomatch.core.stamps import convolve_full, middle
from dkomatch.core.types import FloatArray, Shape

#: One kernel for a whole image, or kernels that vary over it.
Kernel: TypeAlias = FloatArray | KernelGrid


def as_grid(kernel: Kernel) -> KernelGrid:
    """Return a grid, of one node for a single kernel, without the kernels' border of zeros."""
    if not isinstance(kernel, KernelGrid):
        stack = np.asarray(kernel)[np.newaxis, np.newaxis]
        kernel = KernelGrid(stack, np.zeros(1), np.zeros(1), frame_shape=())
    kernels = np.asarray(kernel.kernels, float)
    shape = kernels.shape[2:]
    if len(shape) != 2 or not all(size % 2 for size in shape):
        raise ValueError(f'A kernel must be 2-D with odd sides, but has shape {shape}.')
    if not (np.isfinite(kernels).all() and kernels.any()):
        raise ValueError('A kernel must be finite and not all zero. Fit the matcher again.')
    used = np.nonzero(kernels.any(axis=(0, 1)))
    trimmed = [2 * np.abs(at - size // 2).max() + 1 for at, size in zip(used, shape, strict=True)]
    return replace(kernel, kernels=middle(kernels, tuple(trimmed)))


def half_shape(grid: KernelGrid) -> Shape:
    """Return how many rows and columns the kernels reach from their middle."""
    return tuple(size // 2 for size in grid.kernels.shape[2:])


def changes_nothing(grid: KernelGrid) -> bool:
    """Tell whether every kernel of a grid from `as_grid` is the identity."""
    return grid.kernels.shape[2:] == (1, 1) and bool((grid.kernels == 1).all())


def check_frame(kernel: Kernel, shape: Shape, name: str) -> None:
    """Refuse an image that is not the frame for which a grid's positions hold."""
    if isinstance(kernel, KernelGrid) and tuple(kernel.frame_shape) != tuple(shape):
        raise ValueError(
            f'{name} has shape {shape}, but the kernels vary over a frame of shape '
            f'{tuple(kernel.frame_shape)}. Give the whole frame, or fit the PSFs of this one.'
        )


def kernels_of(kernel: Kernel) -> FloatArray:
    """Return one kernel, or those of a grid on two leading axes."""
    return kernel.kernels if isinstance(kernel, KernelGrid) else kernel


def compose(kernel: Kernel, then: FloatArray) -> Kernel:
    """Return a kernel followed by one more, or by one for each node of its grid."""
    composed = convolve_full(kernels_of(kernel), then)
    return replace(kernel, kernels=composed) if isinstance(kernel, KernelGrid) else composed
