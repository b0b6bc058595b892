"""A FITS file as a list of chips, each an image or a cube with its noise and its flags."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from dkomatch.core.loops import cached_property
from dkomatch.core.types import BoolArray, FloatArray, PathLike, Shape
from dkomatch.image.box import Box
from dkomatch.image.cube import Cube, without_empty_noise
from dkomatch.image.image import Image, Pixels
from dkomatch.io.cards import STORAGE_KEYWORDS, STRUCTURE_KEYWORDS, WCS_KEYWORDS, Cards
from dkomatch.io.conventions import (
    NOISE_ROLES,
    Role,
    role_of_noise_file,
    true_role,
    usual_bad_bits,
)
from dkomatch.io.fits_files import HDUKey, open_fits, reading, split_hdu
from dkomatch.io.fits_writer import CopiedHDU
from dkomatch.io.headers import (
    check_not_mosaic,
    check_sky_axes_first,
    header_value,
    image_metadata,
    spectral_coordinates,
)
from dkomatch.io.layout import Entry, Layout, describe_images, find_chips, is_image
from dkomatch.io.stored import NoiseMap, Storage, StoredHDU, lowest_bits

_DISTORTION_TABLES = ('WCSDVARR', 'D2IMARR')


class Choices(NamedTuple):
    """What the user says of one file, in place of its conventions."""

    weights: PathLike | None = None
    bad_bits: int | None = None
    data_hdu: HDUKey | None = None
    noise_hdu: HDUKey | None = None
    noise_role: Role | None = None
    mask_hdu: HDUKey | None = None


class FlagMap(NamedTuple):
    """An HDU of flags, and those among them that mark bad pixels."""

    hdu: StoredHDU
    bad_bits: int
    #: The product whose rule ``bad_bits`` is, if any.
    rule: str

    def bad(self, planes: slice, box: Box) -> BoolArray:
        """Read a block as a mask."""
        bits = self.hdu.bits(planes, box)
        return bits & lowest_bits(self.bad_bits, bits.dtype) != 0


@dataclass(frozen=True, eq=False)
class Chip:
    """The HDUs of a file that make one image or one cube."""

    #: What messages call it.
    name: str
    #: What tells it from the other chips of its file, such as ``SCI,2``.
    label: str
    #: Equal for the same chip of two files.
    key: tuple[Any, ...]
    #: That of its HDU, and what it inherits from an empty primary HDU.
    header: fits.Header
    science: StoredHDU
    #: What the name of that HDU says that it holds.
    role: Role | None
    #: Which planes of its HDUs it has: all, unless they are chips themselves, as WFPC2's are.
    planes: range
    #: What gives the variance: one of ``noises``, or a map in another file.
    noise: NoiseMap | None
    #: All noise maps in its own file.
    noises: tuple[NoiseMap, ...]
    flags: tuple[FlagMap, ...]
    #: Its other images, such as a PSF or a map of the exposure time.
    others: tuple[Entry, ...]
    wavelengths: FloatArray | None

    @property
    def is_cube(self) -> bool:
        """Whether it has several planes of one field."""
        return len(self.planes) > 1

    @property
    def hdus(self) -> list[StoredHDU]:
        """Those of its data, its noise maps and its flags."""
        return [self.science, *(x.hdu for x in self.noises), *(x.hdu for x in self.flags)]

    def image(self) -> Image:
        """Return the image, whose pixels are read from the file as they are needed."""
        if self.is_cube:
            raise ValueError(
                f'{self.name} must be a 2-D image, but has shape {self.science.shape}. Save the '
                'plane that you want in a file of its own.'
            )
        check_not_mosaic(self.header, self.name)
        return self._first_plane

    def cube(self) -> Cube:
        """Return the planes, whose pixels are read from the file as they are needed."""
        check_sky_axes_first(self.header, self.name)
        return Cube(self._first_plane, len(self.planes), self.read, self.wavelengths)

    def with_noise_of(self, noise: NoiseMap) -> Image | Cube:
        """Return the image or cube, with the variance of another of its noise maps."""

        def read(planes: slice, box: Box) -> Pixels:
            data, mask, _ = self.read(planes, box)
            variance = noise.variance(self.in_hdu(planes), box)
            return Pixels(data, _union([mask, np.isinf(variance)], data.shape), variance)

        plane = replace(self._first_plane, read=partial(_read_plane, read))
        return Cube(plane, len(self.planes), read, self.wavelengths) if self.is_cube else plane

    def read(self, planes: slice, box: Box) -> Pixels:
        """Return a block as 3-D arrays."""
        planes = self.in_hdu(planes)
        data = self.science.values(planes, box)
        masks = [flags.bad(planes, box) for flags in self.flags if flags.bad_bits]
        variance = None if self.noise is None else self.noise.variance(planes, box)
        if variance is not None:
            masks.append(np.isinf(variance))
        block = Pixels(data, _union(masks, data.shape), variance)
        return without_empty_noise(block) if self.is_cube else block

    def in_hdu(self, planes: slice) -> slice:
        """Return some of the chip's planes as planes of its HDUs."""
        chosen = self.planes[planes]
        return slice(chosen.start, chosen.stop)

    @cached_property
    def _first_plane(self) -> Image:
        known = image_metadata(self.header)
        known['saturation'] = min(known['saturation'], self.science.largest_value)
        return Image(
            self.name,
            self.science.shape[-2:],
            partial(_read_plane, self.read),
            on_disk=True,
            relative_variance=self.noise is not None and self.noise.role is Role.WEIGHT,
            **known,
        )


@dataclass(frozen=True, eq=False)
class ImageFile:
    """An input file: the chips that are to be matched, and all that it holds beside them."""

    name: str
    chips: tuple[Chip, ...]
    hdus: tuple[CopiedHDU, ...]
    #: The EXTNAME of each HDU.
    hdu_names: tuple[str, ...]
    #: All HDUs that are images.
    images: tuple[Entry, ...]
    #: Those of a primary HDU without an image.
    primary_cards: Cards
    #: A file of its own that gives the noise of the chips.
    weights: 'ImageFile | None' = None

    @property
    def image_shapes(self) -> dict[int, Shape]:
        """The shape of each HDU that is an image, by its number."""
        return {one.index: one.shape for one in self.images}

    @property
    def distortion_tables(self) -> tuple[int, ...]:
        """The numbers of the images that belong to a WCS."""
        return tuple(n for n, name in enumerate(self.hdu_names) if name in _DISTORTION_TABLES)

    def image(self) -> Image:
        """Return the image of a file that must have just one."""
        if len(self.chips) > 1:
            listing = ', '.join(f'[{chip.label}]' for chip in self.chips)
            raise ValueError(
                f'{self.name} holds several images. Choose one of {listing}, in brackets after '
                'its name.'
            )
        return self.chips[0].image()

    def notes(self) -> list[str]:
        """Say in one line what was taken for the data, the noise and the mask."""
        chips, first = self.chips, self.chips[0]
        data = _some(chip.science.label for chip in chips)
        if len(chips) > 1:
            data += f' ({len(chips)} chips)'
        elif first.is_cube:
            data += f' ({len(first.planes)} planes)'
        if first.science.softening:
            data += ' (asinh pixels, made linear)'
        parts = [f'data from {data}', 'no noise map', 'no mask']
        if noises := [chip.noise for chip in chips if chip.noise]:
            source = self.weights.name if self.weights else _some(x.hdu.label for x in noises)
            parts[1] = f'noise from {source} ({noises[0].role})'
        if masks := [flags for chip in chips for flags in chip.flags if flags.bad_bits]:
            parts[2] = f'mask from {_some(x.hdu.label for x in masks)} ({_describe(masks[0])})'
        used = {hdu.index for chip in chips for hdu in chip.hdus}
        unused = [one.label for one in self.images if one.index not in used]
        rest = f'; not used: {_some(unused, most=8)}' if unused else ''
        return [f'{self.name}: {", ".join(parts)}{rest}.']


def open_image(
    spec: PathLike, name: str, choices: Choices | None = None, prefers: Sequence[Role] = ()
) -> ImageFile:
    """
    Open ``file.fits`` or ``file.fits[SCI,2]``. Its pixels stay on disk.

    Parameters
    ----------
    spec : path-like
        The file, with or without an HDU.
    name : str
        What messages call it.
    choices : Choices, optional
        What the user says of its HDUs.
    prefers : sequence of Role
        If the file is to serve as a weight map or a mask, the roles of the HDUs to look for first.
    """
    choices = choices or Choices()
    path, key = split_hdu(spec)
    path = path.expanduser()
    keys = choices.data_hdu if key is None else key, choices.noise_hdu, choices.mask_hdu
    with open_fits(path, do_not_scale_image_data=True) as hdus:
        layouts = find_chips(hdus, path, *keys, prefers=prefers)
        for layout in layouts:
            _check_noise_is_known(layout, choices, path)
        with reading(path):
            storage = Storage(hdus, path)
            chips = [chip for one in layouts for chip in _chips(hdus, one, storage, choices)]
            stem = name if key is None else name.rpartition('[')[0]
            file = ImageFile(
                name,
                tuple(
                    replace(chip, name=f'{stem}[{chip.label}]' if len(chips) > 1 else name)
                    for chip in chips
                ),
                hdus=tuple(map(storage.locate, range(len(hdus)))),
                hdu_names=tuple(hdu.name for hdu in hdus),
                images=tuple(describe_images(hdus)),
                primary_cards=Cards() if is_image(hdus[0]) else storage.cards(0),
            )
    return file if choices.weights is None else _with_weights(file, choices)


def _check_noise_is_known(layout: Layout, choices: Choices, path: Path) -> None:
    if layout.noise and layout.noise.role is Role.VARIANCE_TERM and not choices.noise_role:
        raise ValueError(
            f'The name of {path}[{layout.noise.label}] does not say what kind of noise map it is. '
            'State that with --noise-type (noise_type in Python).'
        )


def _chips(hdus: Any, layout: Layout, storage: Storage, choices: Choices) -> list[Chip]:
    """Return the chip of a layout, or one for each plane of an HDU that holds WFPC2's groups."""
    science = storage.image(layout.science)
    header = _inherited_header(hdus, science.index)
    noises, flags = {}, []
    for entry in layout.noises:
        stated = choices.noise_role if entry == layout.noise and not choices.weights else None
        role = stated or true_role(entry.role or Role.WEIGHT, hdus[entry.index].header)
        noises[entry] = NoiseMap(storage.image(entry), role)
    for entry in layout.flags:
        bits, rule = usual_bad_bits(hdus[entry.index].header, header)
        if entry not in layout.masks:
            bits, rule = 0, ''
        elif choices.bad_bits is not None:
            bits, rule = choices.bad_bits, ''
        flags.append(FlagMap(storage.image(entry), bits, rule))
    chip = Chip(
        name='',
        label=science.label,
        key=layout.key,
        header=header,
        science=science,
        role=layout.science.role,
        planes=range(science.n_planes),
        noise=None if layout.noise is None else noises[layout.noise],
        noises=tuple(noises.values()),
        flags=tuple(flags),
        others=tuple(layout.others),
        wavelengths=spectral_coordinates(header, science.shape, hdus),
    )
    if not chip.is_cube:
        return [chip]
    if header_value(header, 'CTYPE3') != 'GROUP_NUMBER':
        # A noise of zero marks missing data, but not in all of a cube.
        return [replace(chip, noise=None) if chip.noise and chip.noise.is_empty else chip]
    return [
        replace(
            chip,
            label=f'{chip.label} group {plane + 1}',
            key=(*chip.key, plane),
            header=_group_header(hdus, header, plane),
            planes=range(plane, plane + 1),
        )
        for plane in chip.planes
    ]


def _inherited_header(hdus: Any, index: int) -> fits.Header:
    """Return a header with the gain, telescope and so on that only an empty primary HDU states."""
    cards = Cards.of(hdus[index].header)
    if not is_image(hdus[0]):
        shared = Cards.of(hdus[0].header).without(f'{STRUCTURE_KEYWORDS}|EXT(NAME|VER)')
        shared = shared.missing_from(cards)
        cards += shared.without(WCS_KEYWORDS) if cards.only('CTYPE1').images else shared
    return cards.without(STORAGE_KEYWORDS).to_header()


def _group_header(hdus: Any, header: fits.Header, plane: int) -> fits.Header:
    """Return the header of one group: the file's is the first's, and a table has a row for each."""
    cards = Cards.of(header).without(r'C[A-Z]+3|CD3_\d|CD\d_3')
    tables = (hdu for hdu in hdus if isinstance(hdu, fits.TableHDU | fits.BinTableHDU))
    table: Any = next((hdu.data for hdu in tables if 'CRVAL1' in hdu.columns.names), ())
    if plane >= len(table):
        return (cards.without(WCS_KEYWORDS) if plane else cards).to_header()
    for keyword in table.names:
        if re.fullmatch(WCS_KEYWORDS, keyword):
            cards = cards.set(keyword, np.asarray(table[keyword][plane]).item())
    return cards.to_header()


def _with_weights(file: ImageFile, choices: Choices) -> ImageFile:
    """Return a file whose chips take their noise from the same chips of another."""
    assert choices.weights is not None
    path = split_hdu(choices.weights)[0]
    weights = open_image(choices.weights, Path(choices.weights).name, prefers=NOISE_ROLES[:-1])
    maps = {chip.key: chip for chip in weights.chips}
    chips = []
    for chip in file.chips:
        is_only = len(file.chips) == len(weights.chips) == 1
        weight = weights.chips[0] if is_only else maps.get(chip.key)
        if weight is None:
            raise ValueError(
                f'The weight map {weights.name} has no chip like {chip.name}. Its chips are '
                f'{"; ".join(one.label for one in weights.chips)}.'
            )
        shapes = [(hdu.n_planes, *hdu.shape[-2:]) for hdu in (chip.science, weight.science)]
        if shapes[0] != shapes[1]:
            raise ValueError(
                f'The weight map {choices.weights} must have the shape of {chip.name}, '
                f'{chip.science.shape}, but has {weight.science.shape}. Give the maps in the '
                'order of the images.'
            )
        named = role_of_noise_file(path.name, Path(file.name).name, [chip.header, weight.header])
        role = weight.role if weight.role in NOISE_ROLES else named
        role = true_role(role or Role.WEIGHT, weight.header)
        chips.append(replace(chip, noise=NoiseMap(weight.science, choices.noise_role or role)))
    return replace(file, chips=tuple(chips), weights=weights)


def _read_plane(read: Any, box: Box) -> Pixels:
    return Pixels(*(None if array is None else array[0] for array in read(slice(0, 1), box)))


def _union(masks: Iterable[BoolArray | None], shape: Shape) -> BoolArray | None:
    """Join masks, of which those of one plane hold for all."""
    given = [mask for mask in masks if mask is not None]
    if not given:
        return None
    mask = reduce(np.logical_or, given)
    return mask if mask.shape == shape else np.broadcast_to(mask, shape).copy()


def _some(labels: Iterable[str], most: int = 2) -> str:
    """List HDUs; of more than ``most``, the first and the last."""
    names = [f'HDU {one}' if one.isdecimal() else one for one in dict.fromkeys(labels)]
    return ' and '.join(names) if len(names) <= most else f'{names[0]} to {names[-1]}'


def _describe(flags: FlagMap) -> str:
    """Say which flags count as bad, and how many pixels have them."""
    bad = [flags.bad(*row) for row in flags.hdu.sample()]
    rule = f'the bad flags of {flags.rule}, on ' if flags.rule else ''
    return f'{rule}about {np.mean(bad):.1%} of the pixels'
