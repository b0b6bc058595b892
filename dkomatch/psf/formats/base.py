"""The reader of plain images, from which those of the other formats derive."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from astropy.io import fits

from dkomatch.core.config import check_limit
from dkomatch.core.settings import check_integer
from dkomatch.core.types import FloatArray, Shape
from dkomatch.io.fits_files import reading
from dkomatch.io.headers import header_number, header_value
from dkomatch.psf.model import SAME_SCALE_WITHIN


@dataclass(frozen=True)
class Variation:
    """The samples of a PSF as a function of the 0-based position in a frame."""

    samples: Callable[[float, float], FloatArray]
    middle: tuple[float, float]
    #: The frame's shape, as far as the file shows it.
    shape: Shape | None


class Reader:
    """
    One HDU that holds a plain image or cube of a PSF.

    A format is a subclass that defines `recognizes`, and overrides whatever else differs.
    """

    description = 'a plain image'
    #: The names of the HDUs to take, best first, from a file that holds several PSFs.
    preferred_hdus: tuple[str, ...] = ('PSF',)

    _formats: ClassVar[list[type['Reader']]] = []

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        Reader._formats.append(cls)

    def __init__(self, hdu: Any, name: str, plane: int | None = None) -> None:
        self.hdu, self.header, self.name = hdu, hdu.header, name
        self.plane = None if plane is None else check_integer('plane', plane, minimum=0)
        #: What the reader assumed, in sentences.
        self.notes: list[str] = []

    @staticmethod
    def class_for(hdu: Any) -> type['Reader'] | None:
        """Return the reader of an HDU, or None if it cannot hold a PSF."""
        # The latest first, so that a subclass comes before the format that it refines.
        readers: list[type[Reader]] = [*reversed(Reader._formats), Reader]
        return next((reader for reader in readers if reader.recognizes(hdu)), None)

    @staticmethod
    def recognizes(hdu: Any) -> bool:
        """Tell from its header whether an HDU is in this format."""
        is_image = isinstance(hdu, fits.PrimaryHDU | fits.ImageHDU | fits.CompImageHDU)
        return is_image and not isinstance(hdu, fits.GroupsHDU) and len(hdu.shape) >= 2

    def samples(self) -> FloatArray | Variation:
        """Read the PSF, or how it varies over the frame."""
        return self.chosen_plane()

    def oversampling(self) -> float | None:
        """Return the samples along one detector pixel, if the file says."""
        return self.positive('OVERSAMP') if 'OVERSAMP' in self.header else None

    def scale_tolerance(self) -> float:
        """Return the fraction by which the header's pixel scale may differ from the true one."""
        return SAME_SCALE_WITHIN

    def kind(self) -> str | None:
        """Return whether the PSF is optical or effective, if the file says."""
        return None

    def center(self, shape: Shape) -> tuple[float, float] | None:
        """Return the 0-based ``(x, y)`` of the star, if the format defines it."""
        return None

    def planes(self) -> Any:
        """Read the image as a cube, once its size is known to be within the limits."""
        *others, ny, nx = self.hdu.shape
        check_limit('max_psf_file_size', max(nx, ny), self.name)
        check_limit('max_image_pixels', int(np.prod(self.hdu.shape, dtype=object)), self.name)
        if 0 in self.hdu.shape or sum(length > 1 for length in others) > 1:
            raise ValueError(
                f'{self.name} must hold an image or a cube, but has shape {self.hdu.shape}. '
                'Save the plane that is meant as a file of its own.'
            )
        with reading(self.name):
            return self.hdu.data.reshape(-1, ny, nx)

    def chosen_plane(self) -> FloatArray:
        """Read the plane that was asked for, or the only one."""
        planes = self.planes()
        return np.array(planes[self.choose_plane(len(planes), 'planes')], dtype=float)

    def choose_plane(self, count: int, things: str) -> int:
        """Return the index of the plane that was asked for, or of the only one."""
        if self.plane is None and count == 1:
            return 0
        if self.plane is None or self.plane >= count:
            asked = '' if self.plane is None else f', not {self.plane}'
            raise ValueError(
                f'{self.name} has {count} {things}, each with a PSF. Choose one with plane= '
                f'(--psf-plane), from 0 to {count - 1}{asked}.'
            )
        return self.plane

    def value(self, key: str) -> Any:
        """Return the value of one of the format's keywords, or None."""
        return header_value(self.header, key)

    def number(self, key: str) -> float:
        """Return a keyword that must be a number."""
        number = header_number({key: self.value(key)}, key)
        if number is None:
            raise self.bad_keyword(key, 'a number')
        return number

    def positive(self, key: str) -> float:
        """Return a keyword that must be a number above zero."""
        if self.number(key) <= 0:
            raise self.bad_keyword(key, 'above zero')
        return self.number(key)

    def count(self, key: str, least: int, most: int) -> int:
        """Return a keyword that must be a whole number within bounds."""
        number = self.number(key)
        if number % 1 or not least <= number <= most:
            raise self.bad_keyword(key, f'a whole number from {least} to {most}')
        return int(number)

    def bad_keyword(self, key: str, rule: str) -> ValueError:
        """Return the error for a keyword that breaks a rule."""
        value = self.value(key)
        found = 'is missing or unreadable' if value is None else f'is {value!r}'
        return ValueError(
            f'{self.name} looks like {self.description}, whose {key} must be {rule}, but it '
            f'{found}. Correct the header.'
        )


def is_image_with(hdu: Any, *keys: str) -> bool:
    """Tell whether an HDU is an image whose header has all these keywords."""
    return Reader.recognizes(hdu) and all(key in hdu.header for key in keys)
