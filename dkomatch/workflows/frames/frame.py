"""Images that are read piece by piece, so that one path serves memory and files of any size."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from dkomatch.core.containers import float_type, unwrap
from dkomatch.core.headers import celestial_wcs, header_value
from dkomatch.core.stamps import identity
from dkomatch.core.types import BoolArray, FloatArray, Shape
from dkomatch.imaging.tiles import Box
from dkomatch.workflows.frames.cards import WCS_KEYWORDS, Cards
from dkomatch.workflows.frames.disk import Region

#: The pixels of one strip, which bound the memory that a job needs.
STRIP_PIXELS = 2**23


class Patch(NamedTuple):
    """The pixels of one region of a frame."""

    data: FloatArray
    mask: BoolArray | None = None
    variance: FloatArray | None = None

    @property
    def bad(self) -> BoolArray:
        """The pixels that are masked or not finite."""
        bad = ~np.isfinite(self.data)
        return bad if self.mask is None else bad | self.mask

    @property
    def blanked(self) -> FloatArray:
        """The data, with NaN at every bad pixel."""
        return np.where(self.bad, np.nan, self.data)

    def cut(self, region: Region) -> 'Patch':
        """Return a view of a region of the patch."""
        planes: list[Any] = [None if plane is None else plane[region] for plane in self]
        return Patch(*planes)


@dataclass(frozen=True, eq=False)
class Frame:
    """An image, as a function from a region to its pixels."""

    name: str
    shape: Shape
    read: Callable[[Region], Patch]
    header: fits.Header = field(default_factory=fits.Header)
    wcs: Any = None
    #: The unit of the data as text, which astropy may not know.
    unit: str = ''
    #: Whether results as large as the frame belong in temporary files rather than in memory.
    on_disk: bool = False
    #: Whether the variance is right only up to a factor, as that of a weight map may be.
    relative_variance: bool = False
    #: The noise is white noise of the frame's variance, convolved with this kernel of unit sum.
    noise_kernel: FloatArray = field(default_factory=identity)

    @property
    def whole(self) -> Region:
        """The region of all pixels."""
        return slice(0, self.shape[0]), slice(0, self.shape[1])

    @property
    def corner(self) -> Patch:
        """One pixel, which shows the data type and whether there is a mask or a variance."""
        return self.read((slice(0, 1), slice(0, 1)))


def frame_of(image: Any, name: str) -> Frame:
    """Return the frame of an image in memory: an array, NDData, HDU and so on."""
    pixels = unwrap(image, name)
    header = fits.Header() if pixels.header is None else pixels.header
    planes = Patch(pixels.data, pixels.mask, pixels.variance)

    def read(region: Region) -> Patch:
        data, mask, variance = planes.cut(region)
        return Patch(
            as_float(data),
            None if mask is None else np.asarray(mask),
            None if variance is None else as_float(variance),
        )

    if getattr(pixels.wcs, 'has_celestial', False):
        wcs = pixels.wcs.celestial
        cards = Cards.of(header).without(WCS_KEYWORDS)
        header = (cards + Cards.of(wcs.to_header(relax=True)).missing_from(cards)).to_header()
    else:
        wcs = celestial_wcs(header)
    unit = (header_value(header, 'BUNIT') or '') if pixels.unit is None else pixels.unit
    return Frame(name, pixels.data.shape, read, header, wcs, str(unit))


def as_float(values: Any) -> FloatArray:
    """Return native float32 if that holds every value of the type, else float64."""
    return np.asarray(values, dtype=float_type(values.dtype))


def strips(shape: Shape) -> list[Region]:
    """Cover a frame with strips of whole rows."""
    return list(tiles(shape, (max(STRIP_PIXELS // shape[1], 1), shape[1])))


def tiles(shape: Shape, size: Shape) -> Iterator[Region]:
    """Cover a frame with tiles of at most ``size``."""
    for y in range(0, shape[0], size[0]):
        for x in range(0, shape[1], size[1]):
            yield slice(y, min(y + size[0], shape[0])), slice(x, min(x + size[1], shape[1]))


def widen(region: Region, margins: Shape, shape: Shape) -> tuple[Region, Region]:
    """Return a region with margins as far as the frame allows, and the region's place in that."""
    box = Box(*region)
    outer = box.grown(margins).clipped(shape)
    return outer, box.within(outer)


def around(x: float, y: float, half: int, shape: Shape) -> Region:
    """Return the region within ``half`` pixels of a position, as far as the frame allows."""
    row, column = (int(np.clip(round(v), 0, n - 1)) for v, n in zip((y, x), shape, strict=True))
    return widen((slice(row, row + 1), slice(column, column + 1)), (half, half), shape)[0]
