"""Reading an image from a FITS file, with its noise and its flags."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from dkomatch.core.types import FloatArray, PathLike, Shape
from dkomatch.image.box import Box
from dkomatch.image.image import Image, Pixels
from dkomatch.io.cards import STRUCTURE_KEYWORDS, WCS_KEYWORDS, Cards
from dkomatch.io.fits_files import open_fits, reading, split_hdu
from dkomatch.io.fits_writer import CopiedHDU
from dkomatch.io.headers import header_number, header_value, image_metadata
from dkomatch.io.layout import (
    DISTORTION_TABLES,
    Layout,
    find_layout,
    is_image,
    noise_kind,
)
from dkomatch.io.stored import (
    StoredImage,
    locate,
    plain_file,
    store_image,
    stored_cards,
    wrap_to_int64,
)

_ALL_BITS = -1
_JWST_DO_NOT_USE = 1
_DETECTION_PLANES = ('MP_DETECTED', 'MP_DETECTED_NEGATIVE')


@dataclass(frozen=True, eq=False)
class ImageFile:
    """An image in a file, and all that the file holds beside it."""

    name: str
    hdus: tuple[CopiedHDU, ...]
    #: The shape of each HDU that is an image, by its number.
    image_shapes: dict[int, Shape]
    #: The numbers of the images among those that belong to a WCS.
    distortion_tables: tuple[int, ...]
    #: Those of a primary HDU without an image.
    primary_cards: Cards
    #: That of the image, and what it inherits from an empty primary HDU.
    header: fits.Header
    science: StoredImage
    flags: tuple[StoredImage, ...]
    bad_bits: np.int64
    noise: StoredImage | None
    #: What ``noise`` holds; or, if the file is itself a noise map, what ``science`` holds.
    noise_kind: str
    #: A file of its own that gives the noise in place of ``noise``.
    weights: 'ImageFile | None'

    def image(self) -> Image:
        """Return the image, whose pixels are read from the file as they are needed."""
        noise_file = self.weights or (self if self.noise else None)
        return Image(
            self.name,
            self.science.raw.shape,
            self._read,
            on_disk=True,
            relative_variance=noise_file is not None and noise_file.noise_kind == 'weight',
            **image_metadata(self.header),
        )

    def notes(self) -> list[str]:
        """Say where the noise and the flags come from, if there are any."""
        parts = []
        if self.weights:
            parts.append(f'noise from {self.weights.name} ({self.weights.noise_kind})')
        elif self.noise:
            parts.append(f'noise from {self.noise.label} ({self.noise_kind})')
        if self.flags:
            share = np.mean([patch.bad.mean() for patch in self.image().sample()])
            labels = ' and '.join(flags.label for flags in self.flags)
            parts.append(f'flags from {labels} (about {share:.1%} of the pixels are bad)')
        return [f'{self.name}: {", ".join(parts)}.'] if parts else []

    def _read(self, region: Box) -> Pixels:
        masks = [flags.bits(region) & self.bad_bits != 0 for flags in self.flags]
        variance = None
        if self.weights:
            variance = to_variance(self.weights.science.values(region), self.weights.noise_kind)
        elif self.noise:
            variance = to_variance(self.noise.values(region), self.noise_kind)
        if variance is not None:
            masks.append(np.isinf(variance))
        mask = np.logical_or.reduce(masks) if masks else None
        return Pixels(self.science.values(region), mask, variance)


def open_image(
    spec: PathLike, name: str, *, weights: PathLike | None = None, bad_bits: int | None = None
) -> ImageFile:
    """Open ``file.fits`` or ``file.fits[SCI,2]``. Its pixels stay on disk."""
    path, choice = split_hdu(spec)
    weight_file = None if weights is None else open_image(weights, Path(weights).name)
    path = path.expanduser()
    with open_fits(path, do_not_scale_image_data=True) as hdus:
        layout = find_layout(hdus, choice, path)
        with reading(path):
            image = _load(hdus, layout, path, name, weight_file, bad_bits)
    if weight_file and weight_file.science.raw.shape != image.science.raw.shape:
        raise ValueError(
            f'The weight map {weights} must have the shape of {spec}, {image.science.raw.shape}, '
            f'but has {weight_file.science.raw.shape}. Give the maps in the order of the images.'
        )
    return image


def to_variance(values: FloatArray, kind: str) -> FloatArray:
    """Convert a noise map to variances; a pixel without weight has an infinite one."""
    if kind == 'variance':
        return values
    # The square of an error in cgs units is below the range of float32.
    values = values.astype(float)
    with np.errstate(divide='ignore', over='ignore'):
        return (
            np.square(values)
            if kind == 'standard deviation'
            else 1 / np.where(values > 0, values, 0)
        )


def from_variance(variance: FloatArray, kind: str) -> FloatArray:
    """Invert `to_variance`."""
    if kind == 'variance':
        return variance
    if kind == 'standard deviation':
        return np.sqrt(variance, out=np.full_like(variance, np.nan), where=variance >= 0)
    return np.divide(1, variance, out=np.zeros_like(variance), where=variance > 0)


def _load(
    hdus: Any,
    layout: Layout,
    path: Path,
    name: str,
    weight_file: ImageFile | None,
    bad_bits: int | None,
) -> ImageFile:
    file, header = plain_file(hdus, path), _inherited_header(hdus, layout.science)
    noise = None if weight_file else layout.noise
    if bad_bits is None:
        bad_bits = _usual_bad_bits([header, *(hdus[index].header for index in layout.flags)])
    return ImageFile(
        name=name,
        hdus=tuple(locate(hdu, file) for hdu in hdus),
        image_shapes={n: hdu.shape for n, hdu in enumerate(hdus) if is_image(hdu)},
        distortion_tables=tuple(n for n, hdu in enumerate(hdus) if hdu.name in DISTORTION_TABLES),
        primary_cards=Cards() if is_image(hdus[0]) else stored_cards(hdus[0], file),
        header=header,
        science=store_image(hdus, layout.science, file),
        flags=tuple(store_image(hdus, index, file) for index in layout.flags),
        bad_bits=wrap_to_int64(bad_bits),
        noise=None if noise is None else store_image(hdus, noise, file),
        noise_kind=noise_kind(hdus[layout.science if noise is None else noise]),
        weights=weight_file,
    )


def _inherited_header(hdus: Any, index: int) -> fits.Header:
    """Return a header with the gain, telescope and so on that only an empty primary HDU states."""
    cards = Cards.of(hdus[index].header)
    if not is_image(hdus[0]):
        shared = Cards.of(hdus[0].header).without(STRUCTURE_KEYWORDS).missing_from(cards)
        cards += shared.without(WCS_KEYWORDS) if cards.only('CTYPE1').images else shared
    return cards.without('BSCALE|BZERO|BLANK').to_header()


def _usual_bad_bits(headers: list[fits.Header]) -> int:
    """Return every bit, but for those that a pipeline is known to set on good pixels."""
    if header_value(headers[0], 'TELESCOP') == 'JWST':
        return _JWST_DO_NOT_USE
    planes = {header_number(header, key) for header in headers for key in _DETECTION_PLANES}
    return _ALL_BITS & ~sum(1 << int(plane) for plane in planes if plane is not None)
