"""Searching frames for stars, without reading them whole."""

from dataclasses import dataclass

import numpy as np

from dkomatch.core.containers import Pixels
from dkomatch.core.types import FloatArray, Shape
from dkomatch.psf.epsf import find_sources, source_offset
from dkomatch.workflows.frames.disk import Region
from dkomatch.workflows.frames.frame import Frame


@dataclass(frozen=True)
class _SlicedFrame:
    """A stand-in for an array, whose slices are read from a frame, with NaN for bad pixels."""

    frame: Frame
    dtype = np.dtype(float)

    @property
    def shape(self) -> Shape:
        return self.frame.shape

    def __getitem__(self, region: Region) -> FloatArray:
        spans = (slice(*span.indices(n)[:2]) for span, n in zip(region, self.shape, strict=True))
        rows, columns = spans
        return self.frame.read((rows, columns)).blanked


def searchable(frame: Frame) -> Pixels:
    """Return a frame as an image for the ePSF builders, which only take slices of it."""
    return Pixels(_SlicedFrame(frame), header=frame.header, wcs=frame.wcs)


def star_positions(frame: Frame) -> FloatArray:
    """Return the ``(x, y)`` of compact sources, brightest first."""
    return find_sources(searchable(frame))[0]


def offset_of_stars(first: Frame, second: Frame) -> float | None:
    """Return the pixels between the sources of two frames, or None if they are too few to tell."""
    return source_offset(searchable(first), searchable(second))
