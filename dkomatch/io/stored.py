"""The HDUs of an input file as they are stored, and the meaning of their values."""

import math
from dataclasses import dataclass, replace
from itertools import chain, product
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from dkomatch.core.loops import cached_property
from dkomatch.core.types import FloatArray, Shape
from dkomatch.image.box import Box
from dkomatch.image.image import as_float, float_type
from dkomatch.io.cards import Cards
from dkomatch.io.conventions import Role
from dkomatch.io.disk import CHUNK_BYTES, DiskArray, OpenFile
from dkomatch.io.fits_writer import CopiedHDU
from dkomatch.io.headers import Softening, softening
from dkomatch.io.layout import Entry

_DTYPES = {8: 'u1', 16: '>i2', 32: '>i4', 64: '>i8', -32: '>f4', -64: '>f8'}


@dataclass(frozen=True, eq=False)
class StoredHDU:
    """An image HDU in a file. Its methods take a slice of planes and a box, and return 3-D."""

    index: int
    label: str
    cards: Cards
    #: With any leading axes of length one.
    shape: Shape
    #: The rows of all planes, one plane after another.
    raw: DiskArray
    scale: float
    zero: float
    blank: int | None
    softening: Softening | None = None

    @property
    def n_planes(self) -> int:
        """One for an image."""
        return math.prod(self.shape[:-2])

    @property
    def largest_value(self) -> float:
        """The highest value that an integer type can hold; infinite for floats."""
        if self.raw.dtype.kind == 'f' or self.scale <= 0 or self.softening:
            return math.inf
        # Rounded as the pixels are, so that the highest of them reaches it.
        level = np.iinfo(self.raw.dtype.str).max * self.scale + self.zero
        return float(float_type(self.raw.dtype).type(level))

    def values(self, planes: slice, box: Box) -> FloatArray:
        """Return physical values, with NaN for BLANK."""
        raw = self._stored(planes, box)
        values = as_float(raw)
        if (self.scale, self.zero) != (1, 0):
            values = (values * np.float64(self.scale) + self.zero).astype(values.dtype)
        if self.blank is not None and raw.dtype.kind != 'f':
            values[raw == self.blank] = np.nan
        return self.softening.to_flux(values) if self.softening else values

    def bits(self, planes: slice, box: Box) -> NDArray[Any]:
        """Return the values as sets of flags, in an unsigned type."""
        if self.raw.dtype.kind == 'f':
            values = np.ceil(np.abs(self.values(planes, box)))
            return np.where(values < 2**64, values, 1).astype(np.uint64)
        bits = self._stored(planes, box).view(f'u{self.raw.dtype.itemsize}')
        return bits + lowest_bits(self.zero, bits.dtype) if self.zero else bits

    def sample(self, count: int = 128) -> list[tuple[slice, Box]]:
        """Return single rows from all over the HDU, as arguments of `values` and `bits`."""
        total, width = self.raw.shape
        # Steps of the golden ratio do not fall on the same row of every plane.
        rows = np.unique((np.arange(count) * (5**0.5 - 1) / 2 % 1 * total).astype(int))
        places = (divmod(int(row), self.shape[-2]) for row in rows)
        return [(slice(n, n + 1), Box(slice(y, y + 1), slice(0, width))) for n, y in places]

    def sample_values(self) -> FloatArray:
        """Return the values in the rows of `sample`."""
        return np.concatenate([self.values(*row) for row in self.sample()], axis=None)

    def _stored(self, planes: slice, box: Box) -> NDArray[Any]:
        """Read a block. An HDU of one plane holds for all that are asked for."""
        if self.n_planes == 1:
            return self.raw[box][np.newaxis]
        runs = [self.raw[run] for run in row_runs(planes, box, self.shape[-2])]
        return (runs[0] if len(runs) == 1 else np.stack(runs)).reshape(-1, *box.shape)


@dataclass(frozen=True, eq=False)
class NoiseMap:
    """An HDU that gives the variance of an image, or a part of it."""

    hdu: StoredHDU
    role: Role

    def variance(self, planes: slice, box: Box) -> FloatArray:
        """Read a block as variances; a pixel without weight has an infinite one."""
        values = self.hdu.values(planes, box)
        with np.errstate(divide='ignore', over='ignore', under='ignore'):
            if self.role is Role.STDDEV:
                values = np.square(values, dtype=self._precision)
            elif self.role in (Role.IVAR, Role.WEIGHT):
                values = np.reciprocal(np.where(values > 0, values, 0), dtype=self._precision)
        return values

    def from_variance(self, variance: FloatArray) -> FloatArray:
        """Invert `variance`."""
        if self.role is Role.STDDEV:
            return np.sqrt(variance, out=np.full_like(variance, np.nan), where=variance >= 0)
        if self.role in (Role.IVAR, Role.WEIGHT):
            return np.divide(1, variance, out=np.zeros_like(variance), where=variance > 0)
        return variance

    @cached_property
    def is_empty(self) -> bool:
        """Whether no value is positive, as in a map that a pipeline left unfilled."""
        planes = (slice(n, n + 1) for n in range(self.hdu.n_planes))
        strips = Box.of(self.hdu.shape[-2:]).strips()
        regions = chain(self.hdu.sample(), product(planes, strips))
        return not any((self.hdu.values(*region) > 0).any() for region in regions)

    @cached_property
    def _precision(self) -> Any:
        """Double precision where a square may leave float32's range, as in cgs units."""
        values = self.hdu.sample_values()
        values = values[values > 0]
        bound = np.finfo(np.float32).max ** 0.25
        return values.dtype if len(values) and 1 / bound < np.median(values) < bound else float


def row_runs(planes: slice, box: Box, height: int) -> list[Box]:
    """Return where a block lies among the rows of all planes: in one piece, if it can."""
    if box.shape[0] == height:
        return [Box(slice(planes.start * height, planes.stop * height), box.columns)]
    starts = range(planes.start * height, planes.stop * height, height)
    return [Box(slice(n + box.rows.start, n + box.rows.stop), box.columns) for n in starts]


def lowest_bits(value: float, dtype: np.dtype[Any]) -> Any:
    """Return the number of an unsigned type that ends in the same bits as ``value``."""
    return dtype.type(int(value) % 2 ** (8 * dtype.itemsize))


class Storage:
    """Keeps HDUs readable after their `~astropy.io.fits.HDUList`, opened unscaled, has closed."""

    def __init__(self, hdus: Any, path: Path) -> None:
        self._hdus, self._unpacked_bytes = hdus, 0
        source = hdus[0].fileinfo()['file']
        if source.compression:
            self._file = OpenFile.scratch()
            source.seek(0)
            size = 0
            while chunk := source.read(CHUNK_BYTES):
                self._file.write(size, chunk)
                size += len(chunk)
        else:
            self._file = OpenFile.open(path)

    def locate(self, index: int) -> CopiedHDU:
        """Return the bytes of an HDU."""
        place = self._hdus[index].fileinfo()
        return CopiedHDU(self._file, place['hdrLoc'], place['datLoc'] + place['datSpan'])

    def cards(self, index: int) -> Cards:
        """Return the header of an HDU; for a tile-compressed one, that of its image."""
        hdu = self._hdus[index]
        if isinstance(hdu, fits.CompImageHDU):
            return Cards.of(hdu.header)
        place = hdu.fileinfo()
        return Cards.parse(self._file.read(place['hdrLoc'], place['datLoc']).decode('latin-1'))

    def image(self, entry: Entry) -> StoredHDU:
        """Return an image HDU; a tile-compressed one is unpacked to a temporary file."""
        hdu = self._hdus[entry.index]
        header, shape = hdu.header, (math.prod(hdu.shape[:-1]), hdu.shape[-1])
        dtype = np.dtype(_DTYPES[header['BITPIX']])
        if isinstance(hdu, fits.CompImageHDU):
            raw = DiskArray(self._unpacked, self._unpacked_bytes, shape, dtype)
            self._unpacked_bytes += math.prod(shape) * dtype.itemsize
            for number, plane in enumerate(np.ndindex(hdu.shape[:-2])):
                for strip in Box.of(hdu.shape[-2:]).strips():
                    (run,) = row_runs(slice(number, number + 1), strip, hdu.shape[-2])
                    raw[run] = hdu.section[plane + strip]
        else:
            raw = DiskArray(self._file, hdu.fileinfo()['datLoc'], shape, dtype)
        scaling = header.get('BSCALE', 1), header.get('BZERO', 0), header.get('BLANK')
        cards = self.cards(entry.index)
        stored = StoredHDU(entry.index, entry.label, cards, hdu.shape, raw, *scaling)
        asinh = softening(header)
        is_asinh = asinh and asinh.is_plausible(stored.sample_values())
        return replace(stored, softening=asinh) if is_asinh else stored

    @cached_property
    def _unpacked(self) -> OpenFile:
        """One file for all chips, of which there may be more than a process may open files."""
        return OpenFile.scratch()
