"""A user's mask of bad pixels, laid over an image."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from dkomatch.core.types import is_path
from dkomatch.image.box import Box
from dkomatch.image.image import Image, Pixels
from dkomatch.io.containers import as_image
from dkomatch.io.conventions import Role
from dkomatch.io.image_file import open_image


def with_mask(image: Image, mask: Any) -> Image:
    """Return an image whose pixels are also bad where a FITS file or an array is not zero."""
    name = 'mask (--mask)'
    flags = (
        open_image(mask, Path(mask).name, prefers=[Role.FLAGS]).image()
        if is_path(mask)
        else as_image(mask, name)
    )
    if flags.shape != image.shape:
        raise ValueError(
            f'The {name} of {image.name} must have its shape, {image.shape}, but has {flags.shape}.'
        )
    if not any((flags.read(strip).data == 0).any() for strip in flags.box.strips()):
        raise ValueError(
            f'The {name} of {image.name} marks every pixel as bad. A good pixel must be 0 or False.'
        )

    def read(box: Box) -> Pixels:
        return image.read(box).with_mask(flags.read(box).data != 0)

    return replace(image, read=read)
