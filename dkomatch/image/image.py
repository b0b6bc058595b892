"""An image that is read by region, so that one path serves memory, files and dask arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from dkomatch.core.stamps import identity
from dkomatch.core.types import BoolArray, FloatArray, Shape
from dkomatch.image.box import Box


def is_lazy(array: Any) -> bool:
    """Tell whether an array is dask's, without importing dask."""
    return hasattr(array, 'dask') and hasattr(array, 'map_blocks')


def float_type(dtype: Any) -> np.dtype[Any]:
    """Return float32 if it holds every value of ``dtype``, and else float64."""
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)


def as_float(values: Any) -> FloatArray:
    """Return an array in memory of native `float_type`, without a copy if it is one already."""
    return np.asarray(values, dtype=float_type(values.dtype))


class Pixels(NamedTuple):
    """What `Image.read` returns. The arrays may be the caller's own, and must not be changed."""

    data: Any
    #: True where a pixel is masked. Pixels that are NaN or infinite need not be in it.
    mask: Any = None
    #: In the square of the data's unit.
    variance: Any = None

    @property
    def bad(self) -> BoolArray:
        """The pixels that are masked or not finite."""
        bad = ~np.isfinite(self.data)
        return bad if self.mask is None else bad | self.mask

    @property
    def blanked(self) -> FloatArray:
        """A copy of the data, with NaN at every bad pixel."""
        return np.where(self.bad, np.nan, self.data)

    def with_mask(self, more: BoolArray) -> 'Pixels':
        """Return the pixels with further ones masked."""
        return self._replace(mask=more if self.mask is None else more | self.mask)

    def cut(self, box: Box) -> 'Pixels':
        """Return views of a region."""
        return Pixels(*(None if array is None else array[box] for array in self))


@dataclass(frozen=True, eq=False)
class ArrayReader:
    """The `Image.read` of whole arrays of any real type: numpy's, memory-mapped or dask's."""

    arrays: Pixels

    def __call__(self, box: Box) -> Pixels:
        """Return a region in memory, as floats."""
        data, mask, variance = self.arrays.cut(box)
        return Pixels(
            as_float(data),
            None if mask is None else np.asarray(mask, bool),
            None if variance is None else as_float(variance),
        )


@dataclass(frozen=True, eq=False)
class Image:
    """
    A 2-D image: a function from a region to its pixels, and what is known about them.

    An operation returns ``dataclasses.replace(image, read=...)``, and so does its work only for
    the regions that are read.
    """

    #: What messages call it.
    name: str
    #: ``(ny, nx)``.
    shape: Shape
    #: Takes a `Box` inside the image, and returns numpy arrays of floats.
    read: Callable[[Box], Pixels]
    header: fits.Header = field(default_factory=fits.Header)
    #: Celestial, or None.
    wcs: Any = None
    #: The unit of the data as text, which astropy may not know.
    unit: str = ''
    #: The side of a pixel as a `~astropy.units.Quantity`, or None.
    pixel_scale: Any = None
    #: Electrons per unit of the data, as the header or the user states it.
    gain: float | None = None
    #: The pixel value at which the detector saturates.
    saturation: float = np.inf
    #: Whether results as large as the image belong in temporary files rather than in memory.
    on_disk: bool = False
    #: Whether the variance is right only up to a factor, as that of a weight map may be.
    relative_variance: bool = False
    #: The noise is white noise of the image's variance, convolved with this kernel of unit sum.
    noise_kernel: FloatArray = field(default_factory=identity)

    @property
    def box(self) -> Box:
        """The region of all pixels."""
        return Box.of(self.shape)

    @property
    def center(self) -> tuple[float, float]:
        """The 0-based ``(x, y)`` of the middle."""
        return (self.shape[1] - 1) / 2, (self.shape[0] - 1) / 2

    @property
    def corner(self) -> Pixels:
        """One pixel, which shows the data type and whether there is a mask or a variance."""
        return self.read(Box.of((1, 1)))

    @property
    def arrays(self) -> Pixels | None:
        """The whole arrays as they were given, if the image is no more than those."""
        return self.read.arrays if isinstance(self.read, ArrayReader) else None

    @property
    def is_lazy(self) -> bool:
        """Whether the image is a dask array."""
        return self.arrays is not None and is_lazy(self.arrays.data)

    def load(self) -> Pixels:
        """Return all pixels: as dask arrays if the image is one, and else in memory."""
        return self.arrays if self.arrays is not None and self.is_lazy else self.read(self.box)

    def cutouts(self, boxes: Sequence[Box]) -> list[FloatArray]:
        """Return float64 copies of regions, with NaN at bad pixels and beyond the edges."""
        regions = [box.clipped(self.shape) for box in boxes]
        parts = iter(self._read_all([region for region in regions if not region.is_empty]))
        cutouts = [np.full(box.shape, np.nan) for box in boxes]
        for cutout, box, region in zip(cutouts, boxes, regions, strict=True):
            if not region.is_empty:
                cutout[region.within(box)] = next(parts).blanked
        return cutouts

    def sample(self, size: int = 128, count: int = 8) -> list[Pixels]:
        """Read the regions of `sample_boxes`."""
        return [self.read(box) for box in self.sample_boxes(size, count)]

    def sample_boxes(self, size: int = 128, count: int = 8) -> list[Box]:
        """
        Return evenly spread tiles, which cover all of a small image.

        Parameters
        ----------
        size : int
            The largest side of a tile, in pixels.
        count : int
            The most tiles along each axis.
        """
        spans = []
        for length in self.shape:
            tiles = min(-(-length // size), count)
            side = min(length // tiles, size)
            starts = ((np.arange(tiles) + 0.5) * length / tiles - side / 2).astype(int).tolist()
            spans.append([slice(start, start + side) for start in starts])
        return [Box(rows, columns) for rows in spans[0] for columns in spans[1]]

    def without_variance(self) -> 'Image':
        """Return the image with its data and mask alone, which are quicker to convolve."""
        return replace(self, read=lambda box: self.read(box)._replace(variance=None))

    def _read_all(self, boxes: Sequence[Box]) -> Any:
        if self.arrays is None or not self.is_lazy:
            return map(self.read, boxes)
        from dask.base import compute

        # In one go, so that a chunk with many of the regions is computed once.
        parts = compute(*(tuple(self.arrays.cut(box)[:2]) for box in boxes))
        return [Pixels(*part) for part in parts]
