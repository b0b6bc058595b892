"""A cube convolved plane by plane, computed for the planes that are read."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from dkomatch.convolution.apply import convolved
from dkomatch.convolution.kernels import Kernel
from dkomatch.core.config import thread_count
from dkomatch.core.grid import KernelGrid
from dkomatch.core.nodes import Nodes
from dkomatch.image.box import Box
from dkomatch.image.cube import Cube
from dkomatch.image.image import ArrayReader, Image, Pixels
from dkomatch.image.missing import with_zeros_masked

# Smaller planes spend their time in Python, where threads only get in each other's way.
_PIXELS_FOR_THREADS = 128**2


def kernel_of_plane(kernels: Sequence[Kernel], nodes: Nodes, plane: float) -> Kernel:
    """Interpolate linearly between the kernels of the nodes, or between their grids."""
    if not isinstance(first := kernels[0], KernelGrid):
        return nodes.interpolate(kernels, plane)
    grids = [one.kernels for one in kernels if isinstance(one, KernelGrid)]
    return replace(first, kernels=nodes.interpolate(grids, plane))


def convolved_cube(
    cube: Cube, kernels: Sequence[Kernel], nodes: Nodes, max_lost_weight: float | None = None
) -> Cube:
    """
    Return a cube after convolution. Missing data keep their values, and zeros gain no flag.

    Parameters
    ----------
    cube : Cube
        It is convolved when, and where, the result is read.
    kernels : sequence of ndarray or KernelGrid
        The kernel of each node, all of one shape.
    nodes : Nodes
        The planes that they are for.
    max_lost_weight : float, optional
        Also flag the pixels with more than this fraction of ``|kernel|`` on bad pixels.
    """
    masked = with_zeros_masked(cube)
    threads = thread_count() if np.prod(cube.shape[1:]) > _PIXELS_FOR_THREADS else 1

    def read(planes: slice, box: Box) -> Pixels:
        def convolve_plane(index: int, image: Image) -> Pixels:
            kernel = kernel_of_plane(kernels, nodes, index)
            return convolved(image, kernel, max_lost_weight).read(box)

        indices = range(cube.n_planes)[planes]
        with ThreadPoolExecutor(threads) as pool:
            results = list(pool.map(convolve_plane, indices, _planes(masked, planes, box)))
        data, mask, variance = (
            None if parts[0] is None else np.stack(parts) for parts in zip(*results, strict=True)
        )
        if masked is cube:
            return Pixels(data, mask, variance)
        original = cube.read(planes, box)
        if mask is None or (original.mask is None and max_lost_weight is None):
            return Pixels(data, None, variance)
        return Pixels(data, np.where(original.data == 0, original.bad, mask), variance)

    return replace(cube, read=read)


def load_lazily(cube: Cube) -> Pixels:
    """Return all pixels as dask arrays, in chunks of whole planes."""
    import dask.array as da
    from dask.delayed import delayed

    spans = [planes for planes, box in cube.regions() if box.origin == (0, 0)]
    blocks = [delayed(cube.read)(planes, cube.template.box) for planes in spans]
    shapes = [(planes.stop - planes.start, *cube.shape[1:]) for planes in spans]

    def joined(part: int, dtype: Any) -> Any:
        pairs = zip(blocks, shapes, strict=True)
        return da.concatenate([da.from_delayed(one[part], shape, dtype) for one, shape in pairs])

    corner = cube.plane(0).corner
    return Pixels(*(x if x is None else joined(n, x.dtype) for n, x in enumerate(corner)))


def _planes(cube: Cube, planes: slice, box: Box) -> list[Image]:
    """Return some planes: read at once if ``box`` is all of each, and else as they are needed."""
    indices = range(cube.n_planes)[planes]
    if box != cube.template.box:
        return [cube.plane(index) for index in indices]
    block = cube.read(planes, box)
    arrays = (Pixels(*(x if x is None else x[n] for x in block)) for n in range(len(indices)))
    return [replace(cube.template, read=ArrayReader(one)) for one in arrays]
