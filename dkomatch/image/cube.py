"""A stack of images of one field, read by blocks of planes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dkomatch.core.types import FloatArray, Shape
from dkomatch.image.box import Box
from dkomatch.image.image import Image, Pixels

#: The pixels of one block of planes, which bound the memory that a cube needs.
BLOCK_PIXELS = 2**22


@dataclass(frozen=True, eq=False)
class Cube:
    """Planes that share their pixel grid, unit and header. Each is an `Image`."""

    #: What is known of every plane. Its pixels are not used.
    template: Image
    n_planes: int
    #: Takes a slice of planes with a start and a stop, and a `Box`; returns 3-D arrays.
    read: Callable[[slice, Box], Pixels]
    #: The spectral coordinate of each plane in the header's own unit, if there is one.
    wavelengths: FloatArray | None = None

    @classmethod
    def of(cls, images: Sequence[Image]) -> 'Cube':
        """Stack images of one shape, which all have a mask or a variance if the first does."""

        def read(planes: slice, box: Box) -> Pixels:
            parts = zip(*(image.read(box) for image in images[planes]), strict=True)
            return Pixels(*(None if part[0] is None else _stacked(part) for part in parts))

        return cls(images[0], len(images), read)

    @property
    def name(self) -> str:
        """What messages call it."""
        return self.template.name

    @property
    def shape(self) -> Shape:
        """``(nz, ny, nx)``."""
        return self.n_planes, *self.template.shape

    def plane(self, index: int) -> Image:
        """Return the plane with a 0-based index."""
        index = range(self.n_planes)[index]

        def read(box: Box) -> Pixels:
            block = self.read(slice(index, index + 1), box)
            return Pixels(*(None if array is None else array[0] for array in block))

        return replace(self.template, name=f'{self.name}, plane {index}', read=read)

    def regions(self) -> Iterator[tuple[slice, Box]]:
        """Cover the cube in the order of a file: by blocks of planes, or strips of large ones."""
        _, height, width = self.shape
        step = max(BLOCK_PIXELS // (height * width), 1)
        for start in range(0, self.n_planes, step):
            for strip in self.template.box.strips():
                yield slice(start, min(start + step, self.n_planes)), strip

    def load(self) -> Pixels:
        """Return all pixels in memory."""
        whole = None
        for planes, box in self.regions():
            block = self.read(planes, box)
            whole = whole or [None if x is None else np.empty(self.shape, x.dtype) for x in block]
            for array, part in zip(whole, block, strict=True):
                if array is not None:
                    array[planes, *box] = part
        return Pixels(*whole or ())


def without_empty_noise(block: Pixels) -> Pixels:
    """Mask the pixels whose variance is zero or NaN, which is how cubes mark missing data."""
    if block.variance is None:
        return block
    missing = ~(block.variance > 0)
    return block.with_mask(missing)


def _stacked(planes: Sequence[FloatArray]) -> FloatArray:
    """Stack arrays; a single one is not copied."""
    return planes[0][np.newaxis] if len(planes) == 1 else np.stack(planes)
