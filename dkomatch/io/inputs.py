"""The input files of a job: their names, and opening them."""

import re
from collections.abc import Sequence
from pathlib import Path

from dkomatch.core.settings import check_integer, check_one_each
from dkomatch.core.types import PathLike, is_path
from dkomatch.io.fits_files import split_hdu
from dkomatch.io.image_file import ImageFile, open_image

Weights = Sequence[PathLike | None] | None


def check_inputs(images: Sequence[PathLike], weights: Weights, bad_bits: int | None) -> list[Path]:
    """Check the arguments that name input files, and return those files."""
    if is_path(images) or not all(map(is_path, images)):
        raise TypeError(
            'The images must be a list of file names. For images in memory, use a matcher or '
            'subtract.'
        )
    if weights is not None:
        check_one_each('weights (--weights)', weights, len(images))
    if bad_bits is not None:
        check_integer('bad_bits', bad_bits, minimum=0)
    return [split_hdu(spec)[0].expanduser() for spec in (*images, *(weights or ())) if spec]


def open_images(
    images: Sequence[PathLike], weights: Weights, bad_bits: int | None
) -> list[ImageFile]:
    """Open each image, named without its folder unless two would then have one name."""
    names = [Path(spec).name for spec in images]
    if len(set(names)) < len(names):
        names = [str(spec) for spec in images]
    return [
        open_image(spec, name, weights=weight, bad_bits=bad_bits)
        for spec, name, weight in zip(images, names, weights or [None] * len(names), strict=True)
    ]


def distinct_stems(images: Sequence[PathLike]) -> list[str]:
    """Return each file's name up to its first dot; equal ones get their place in the list."""
    stems = [re.split(r'(?<=[^.])\.', split_hdu(spec)[0].name)[0] for spec in images]
    # Some file systems do not tell upper case from lower.
    while len(set(folded := [stem.casefold() for stem in stems])) < len(stems):
        stems = [
            f'{stem}_{number}' if folded.count(stem.casefold()) > 1 else stem
            for number, stem in enumerate(stems, 1)
        ]
    return stems
