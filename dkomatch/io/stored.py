"""The HDUs of an input file as they are stored, and the meaning of their values."""

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from dkomatch.core.types import FloatArray, Shape
from dkomatch.image.box import Box
from dkomatch.image.image import as_float
from dkomatch.io.cards import Cards
from dkomatch.io.disk import DiskArray, OpenFile
from dkomatch.io.fits_writer import CopiedHDU
from dkomatch.io.layout import label

_DTYPES = {8: 'u1', 16: '>i2', 32: '>i4', 64: '>i8', -32: '>f4', -64: '>f8'}


@dataclass(frozen=True, eq=False)
class StoredImage:
    """One image HDU, read by regions."""

    index: int
    label: str
    cards: Cards
    #: With any leading axes of length one.
    shape: Shape
    raw: DiskArray
    scale: float
    zero: float
    blank: int | None

    def values(self, region: Box) -> FloatArray:
        """Return physical values, with NaN for BLANK."""
        raw = self.raw[region]
        values = as_float(raw)
        if (self.scale, self.zero) != (1, 0):
            values = (values * np.float64(self.scale) + self.zero).astype(values.dtype)
        if self.blank is not None and raw.dtype.kind != 'f':
            values[raw == self.blank] = np.nan
        return values

    def bits(self, region: Box) -> NDArray[np.int64]:
        """Return the values as sets of flags."""
        if self.raw.dtype.kind == 'f':
            return np.nan_to_num(np.ceil(np.abs(self.values(region))), nan=1, posinf=1).astype(int)
        return self.raw[region].astype(np.int64) + wrap_to_int64(self.zero)


def wrap_to_int64(value: float) -> np.int64:
    """Return the signed integer that has the same lowest 64 bits."""
    return np.int64((int(value) + 2**63) % 2**64 - 2**63)


def plain_file(hdus: Any, path: Path) -> OpenFile:
    """Open a file for random access; one compressed as a whole is unpacked to a temporary file."""
    source = hdus[0].fileinfo()['file']
    if not source.compression:
        return OpenFile(path.open('rb'))
    file = OpenFile.scratch()
    source.seek(0)
    shutil.copyfileobj(source, file.stream)
    file.stream.flush()
    return file


def locate(hdu: Any, file: OpenFile) -> CopiedHDU:
    """Return the bytes of an HDU."""
    place = hdu.fileinfo()
    return CopiedHDU(file, place['hdrLoc'], place['datLoc'] + place['datSpan'])


def stored_cards(hdu: Any, file: OpenFile) -> Cards:
    """Return the header of an HDU; for a tile-compressed one, that of its image."""
    if isinstance(hdu, fits.CompImageHDU):
        return Cards.of(hdu.header)
    place = hdu.fileinfo()
    file.stream.seek(place['hdrLoc'])
    return Cards.parse(file.stream.read(place['datLoc'] - place['hdrLoc']).decode('latin-1'))


def store_image(hdus: Any, index: int, file: OpenFile) -> StoredImage:
    """Make an HDU readable after its `~astropy.io.fits.HDUList`, opened unscaled, has closed."""
    hdu = hdus[index]
    header, shape = hdu.header, hdu.shape[-2:]
    dtype = _DTYPES[header['BITPIX']]
    if isinstance(hdu, fits.CompImageHDU):
        raw = DiskArray.scratch(shape, dtype)
        for strip in Box.of(shape).strips():
            raw[strip] = hdu.section[(0,) * (len(hdu.shape) - 2) + strip]
    else:
        raw = DiskArray(file, hdu.fileinfo()['datLoc'], shape, dtype)
    scaling = header.get('BSCALE', 1), header.get('BZERO', 0), header.get('BLANK')
    return StoredImage(index, label(hdus, index), stored_cards(hdu, file), hdu.shape, raw, *scaling)
