"""Searching frames for stars, without reading them whole."""

from typing import Any

import numpy as np
from astropy.nddata import NDData

from dkomatch.core.types import FloatArray
from dkomatch.psf.epsf import find_sources, source_offset
from dkomatch.workflows.frames import Frame


class _SlicedFrame(np.memmap[Any, Any]):
    """
    A stand-in for an array, whose slices are read from a frame, with NaN for bad pixels.

    It is a memory map in name only, since `unwrap` passes those on as they are.
    """

    frame: Frame

    def __getitem__(self, region: Any) -> Any:
        spans = (slice(*span.indices(n)[:2]) for span, n in zip(region, self.shape, strict=True))
        rows, columns = spans
        return self.frame.read((rows, columns)).blanked


def searchable(frame: Frame) -> NDData:
    """Return a frame as an image for the ePSF builders, which only take slices of it."""
    data = np.broadcast_to(np.nan, frame.shape).view(_SlicedFrame)
    data.frame = frame
    return NDData(data, meta=frame.header, wcs=frame.wcs)


def star_positions(frame: Frame) -> FloatArray:
    """Return the ``(x, y)`` of compact sources, brightest first."""
    return find_sources(searchable(frame))[0]


def offset_of_stars(first: Frame, second: Frame) -> float | None:
    """Return the pixels between the sources of two frames, or None if they are too few to tell."""
    return source_offset(searchable(first), searchable(second))
