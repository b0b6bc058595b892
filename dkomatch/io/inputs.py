"""The input files of a job: their names, opening them, and pairing their chips."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dkomatch.core.settings import check_choice, check_integer, check_one_each
from dkomatch.core.types import PathLike, is_path
from dkomatch.io.conventions import Role
from dkomatch.io.fits_files import HDUKey, parse_hdu, split_hdu
from dkomatch.io.image_file import Chip, Choices, ImageFile, open_image
from dkomatch.io.layout import NO_HDU

Weights = Sequence[PathLike | None] | None

NOISE_TYPES = {
    'stddev': Role.STDDEV,
    'variance': Role.VARIANCE,
    'ivar': Role.IVAR,
    'weight': Role.WEIGHT,
}
#: In a list with one choice for each file, this leaves a file to its conventions.
_AUTOMATIC = 'auto'


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What overrules the conventions of the input files, as `match_files` describes it."""

    weights: Weights = None
    bad_bits: int | None = None
    #: Each of these is one value for all files, or a list with one for each.
    data_hdu: Any = None
    noise_hdu: Any = None
    noise_type: Any = None
    mask_hdu: Any = None

    def check(self, images: Sequence[PathLike]) -> list[Path]:
        """Check the options and the names of the images, and return all files that are read."""
        if is_path(images) or not all(map(is_path, images)):
            raise TypeError(
                'The images must be a list of file names. For images in memory, use a matcher or '
                'subtract.'
            )
        self.choices(len(images))
        specs = *images, *(self.weights or ())
        return [split_hdu(spec)[0].expanduser() for spec in specs if spec]

    def choices(self, count: int) -> list[Choices]:
        """Return what holds for each of ``count`` files."""
        if self.weights is not None:
            check_one_each('weights (--weights)', self.weights, count)
        if self.bad_bits is not None:
            check_integer('bad_bits', self.bad_bits, minimum=0)
        names = 'data_hdu', 'noise_hdu', 'noise_type', 'mask_hdu'
        rows = zip(*(self._for_each(name, count) for name in names), strict=True)
        return [
            Choices(weight or None, self.bad_bits, _hdu(data), _hdu(noise), _role(kind), _hdu(mask))
            for weight, (data, noise, kind, mask) in zip(
                self.weights or [None] * count, rows, strict=True
            )
        ]

    def _for_each(self, name: str, count: int) -> list[Any]:
        value = getattr(self, name)
        values = list(value) if isinstance(value, list | tuple) else [value]
        if len(values) not in (1, count):
            raise ValueError(
                f'{name} (--{name.replace("_", "-")}) takes one value, or one for each of the '
                f'{count} images, but has {len(values)}.'
            )
        return [None if one == _AUTOMATIC else one for one in values] * (count // len(values))


def open_images(images: Sequence[PathLike], options: ReadOptions | None = None) -> list[ImageFile]:
    """Open each image, named without its folder unless two would then have one name."""
    options = options or ReadOptions()
    names = [Path(spec).name for spec in images]
    if len(set(names)) < len(names):
        names = [str(spec) for spec in images]
    return list(map(open_image, images, names, options.choices(len(images))))


def pair_chips(files: Sequence[ImageFile]) -> list[tuple[Chip, ...]]:
    """Return each chip of the first file with those of its name and version in the others."""
    if all(len(file.chips) == 1 for file in files):
        return [tuple(file.chips[0] for file in files)]
    first, by_key = files[0], [{chip.key: chip for chip in file.chips} for file in files]
    for file, chips in zip(files, by_key, strict=True):
        if chips.keys() != by_key[0].keys() or len(chips) < len(file.chips):
            ours, theirs = (', '.join(f'[{x.label}]' for x in one.chips) for one in (first, file))
            raise ValueError(
                f'The chips of {first.name} and {file.name} do not pair by name and version: '
                f'{first.name} has {ours}, and {file.name} has {theirs}. Choose one of each, in '
                'brackets after the name of its file.'
            )
    return [tuple(chips[chip.key] for chips in by_key) for chip in first.chips]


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


def _hdu(value: Any) -> HDUKey | None:
    if value is None:
        return None
    return NO_HDU if str(value).lower() == NO_HDU else parse_hdu(str(value))


def _role(noise_type: Any) -> Role | None:
    if noise_type is None:
        return None
    check_choice('noise_type (--noise-type)', noise_type, NOISE_TYPES)
    return NOISE_TYPES[noise_type]
