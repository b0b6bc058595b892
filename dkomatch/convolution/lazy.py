"""Convolution of dask arrays, chunk by chunk."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dkomatch.convolution.convolve import convolve, halo
from dkomatch.convolution.kernels import Kernel
from dkomatch.core.types import Shape
from dkomatch.image.box import Box
from dkomatch.image.image import Pixels, float_type


def convolve_lazily(
    data: Any,
    kernel: Kernel,
    *,
    mask: Any = None,
    variance: Any = None,
    max_lost_weight: float | None = None,
) -> Pixels:
    """Return what `convolve` does as dask arrays in the chunks of ``data``, computing nothing."""
    import dask.array as da

    margin = halo(kernel)
    # An overlap comes from the adjoining chunks alone, so smaller ones are merged for the while.
    chunks = tuple(map(_merge_chunks, data.chunks, margin))
    depth = {axis: margin[axis] if len(sizes) > 1 else 0 for axis, sizes in enumerate(chunks)}
    blocks = [
        None
        if part is None
        else da.overlap.overlap(da.asarray(part).rechunk(chunks), depth, 'none')
        for part in (data, mask, variance)
    ]
    results = da.map_blocks(
        _ChunkJob(kernel, chunks, margin, max_lost_weight).convolve,
        *blocks,
        chunks=chunks,
        meta=np.empty((0, 0), object),
    )

    def select(index: int, dtype: Any) -> Any:
        part = results.map_blocks(_item, index, meta=np.empty((0, 0), dtype))
        return part.rechunk(data.chunks)

    return Pixels(
        select(0, float_type(data.dtype)),
        None if mask is None and max_lost_weight is None else select(1, bool),
        None if variance is None else select(2, float_type(variance.dtype)),
    )


def _item(parts: list[Any], index: int) -> Any:
    """Return one of a chunk's results."""
    return parts[index]


def _merge_chunks(sizes: Shape, least: int) -> Shape:
    """Join adjoining chunks until none is shorter than ``least``, or only one is left."""
    merged = [0]
    for size in sizes:
        if merged[-1] >= least:
            merged.append(0)
        merged[-1] += size
    if len(merged) > 1 and merged[-1] < least:
        merged[-2:] = [sum(merged[-2:])]
    return tuple(merged)


@dataclass(frozen=True)
class _ChunkJob:
    """What every chunk of one convolution needs to know."""

    kernel: Kernel
    chunks: tuple[Shape, ...]
    margin: Shape
    max_lost_weight: float | None

    def convolve(self, data: Any, mask: Any, variance: Any, block_id: Shape = ()) -> list[Any]:
        """Convolve a chunk that comes with its margin, and return the results without it."""
        sides = zip(self.chunks, block_id, strict=True)
        chunk = Box(*(slice(sum(sizes[:n]), sum(sizes[: n + 1])) for sizes, n in sides))
        given = chunk.grown(self.margin).clipped(tuple(map(sum, self.chunks)))
        convolved = convolve(
            data,
            self.kernel,
            mask=mask,
            variance=variance,
            max_lost_weight=self.max_lost_weight,
            origin=given.origin,
            region=chunk.within(given),
            threads=1,
        )
        return list(convolved)
