"""Which HDUs of a file are its chips, and which hold the noise and the flags of each."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from dkomatch.core.errors import ImageWarning, warn
from dkomatch.core.types import Shape
from dkomatch.io.conventions import NOISE_ROLES, Role, name_of, readings, stated_role
from dkomatch.io.fits_files import HDUKey
from dkomatch.io.headers import header_value

#: In place of an HDU, this says that a file has no noise map or no flags.
NO_HDU = 'none'


@dataclass(frozen=True)
class Entry:
    """An image HDU, as its header describes it."""

    index: int
    #: What selects it when it stands in brackets after the name of its file.
    label: str
    name: str
    version: int
    shape: Shape
    role: Role | None
    #: The part of the name that tells one chip from another: ``CHIP1`` of ``CHIP1.ERR``.
    chip: str

    @property
    def grid(self) -> Shape:
        """The shape without leading axes of length one."""
        return (*(length for length in self.shape[:-2] if length != 1), *self.shape[-2:])

    def answers_to(self, key: HDUKey) -> bool:
        """Tell whether a number, a name, or a name and a version selects this HDU."""
        if isinstance(key, int):
            return self.index == key
        name, version = (key, self.version) if isinstance(key, str) else key
        names = (self.name, 'PRIMARY') if self.index == 0 else (self.name,)
        return name.upper() in names and version == self.version


class Layout(NamedTuple):
    """The HDUs that make one chip."""

    science: Entry
    #: Equal for the same chip of two files: its name, its version, and its place among equals.
    key: tuple[str, int, int]
    #: All noise maps, which are all propagated.
    noises: list[Entry]
    #: The one among them that gives the variance.
    noise: Entry | None
    flags: list[Entry]
    #: Those among them that mark bad pixels.
    masks: list[Entry]
    #: The chip's other images.
    others: list[Entry]


def is_image(hdu: Any) -> bool:
    """Tell whether an HDU holds pixels on two axes or more."""
    shape = getattr(hdu, 'shape', ()) if hdu.is_image else ()
    return len(shape) >= 2 and all(shape)


def find_chips(
    hdus: Any,
    path: Path,
    data: HDUKey | None = None,
    noise: HDUKey | None = None,
    mask: HDUKey | None = None,
    *,
    prefers: Sequence[Role] = (),
) -> list[Layout]:
    """
    Find the chips of a file, and the HDUs that go with each.

    Parameters
    ----------
    hdus : `~astropy.io.fits.HDUList`
        The open file.
    path : Path
        Its name, for messages.
    data, noise, mask : int, str or (str, int), optional
        The HDUs that the user chose. The last two can be `NO_HDU`.
    prefers : sequence of Role
        If the file is to serve as a weight map or a mask, the roles to look for first.
    """
    entries = describe_images(hdus)
    if not entries:
        raise ValueError(f'{path} holds no 2-D image in any of its {len(hdus)} HDUs.')
    usual = _usual_images(entries)
    entries = _assign(entries, usual, noise, NOISE_ROLES, path)
    entries = _assign(entries, usual, mask, (Role.FLAGS,), path)
    preferred = [one for one in entries if one.role in prefers]
    usual = preferred or _usual_images(entries)
    chosen = _choose(entries, usual, data, path)
    parts: dict[Entry, list[Entry]] = {}
    for entry in [one for one in entries if one not in usual and one not in chosen]:
        if named := [one for one in chosen if one not in usual and one.name == entry.chip != '']:
            parts.setdefault(named[0], []).append(entry)
        else:
            owner = _owner(entry, usual)
            # Such as MODEL_MASK, which belongs to an image that is not matched.
            is_foreign = entry.chip not in ('', owner.chip)
            parts.setdefault(owner, []).append(replace(entry, role=None) if is_foreign else entry)
    layouts = []
    for science in chosen:
        if len(science.grid) > 3:
            raise ValueError(
                f'{path}[{science.label}] must be an image or a cube, but has shape '
                f'{science.shape}. Save the part that you want in a file of its own.'
            )
        identity = science.chip, science.version
        place = sum((x.chip, x.version) == identity and x.index < science.index for x in usual)
        key = (*identity, place)
        layouts.append(_layout(science, key, parts.get(science, []), noise, mask, path))
    return layouts


def describe_images(hdus: Any) -> list[Entry]:
    """Read the role and the chip of each image from its name and keywords."""
    keys = [(hdu.name, hdu.ver) for hdu in hdus]
    namesakes, twins = Counter(name for name, _ in keys), Counter(keys)
    entries = []
    for index, (hdu, (name, version)) in enumerate(zip(hdus, keys, strict=True)):
        if is_image(hdu):
            label = name if namesakes[name] == 1 else f'{name},{version}'
            label = label if name and twins[name, version] == 1 else str(index)
            name = name_of(hdu.header)
            chip = next((chip for role, chip in readings(name) if role is Role.DATA), None)
            role = None if chip is None else Role.DATA
            chip = name if chip is None else chip
            entries.append(Entry(index, label, name, version, hdu.shape, role, chip))
    # SOURCE_MASK ends as CHIP1_MASK does, but no image is called SOURCE.
    chips = {one.name: one.chip for one in entries} | {one.chip: one.chip for one in entries}
    chips[''] = ''
    if all(one.role is None and any(readings(one.name)) for one in entries):
        # A file of weights or masks alone.
        chips |= {chip: chip for one in entries for _, chip in readings(one.name)}
    return [_with_role(one, hdus[one.index].header, chips) for one in entries]


def _with_role(entry: Entry, header: Any, chips: dict[str, str]) -> Entry:
    """Return an entry with its role and chip, given the chip that each name stands for."""
    possible = [(role, chip) for role, chip in readings(entry.name) if role is not Role.DATA]
    known = [(role, chips[chip]) for role, chip in possible if chip in chips]
    role, chip = entry.role, entry.chip
    if known:
        role, chip = max(known, key=lambda reading: len(reading[1]))
    elif possible and role is None:
        role = Role.OTHER
    if stated := stated_role(header):
        pointer = str(header_value(header, 'SCIDATA')).strip().upper()
        role, chip = stated, chips.get(pointer, chip if known else '')
    return replace(entry, role=role, chip=chip)


def _usual_images(entries: Sequence[Entry]) -> list[Entry]:
    """Return the images that are matched unless the user chooses."""
    others = [one for one in entries if one.role is Role.OTHER]
    found = [x for x in entries if x.role in (None, Role.DATA) or (x in others and x.index == 0)]
    found = found or others or list(entries)
    if science := [one for one in found if 'SCI' in re.split('[^A-Z]', one.name)]:
        return science
    if found[0].index == 0:
        return [one for one in found if _family(one) == _family(found[0])]
    found = [one for one in found if one.role is Role.DATA] or found
    # Beside a cube, an image is one that was made from it, such as the white-light image.
    found = [one for one in found if len(one.grid) > 2 and one.role is Role.DATA] or found
    return [one for one in found if _family(one) != one.name] or found


def _family(entry: Entry) -> str:
    """Return a name without the numbers of the chip."""
    return re.sub(r'\d', '', entry.name)


def _choose(
    entries: Sequence[Entry], usual: Sequence[Entry], key: HDUKey | None, path: Path
) -> list[Entry]:
    if key is not None:
        if found := [one for one in entries if one.answers_to(key)]:
            return found
        raise ValueError(f'{path} has no image in HDU {key}. {_listing(entries, path)}')
    # An image in the primary HDU and unnamed ones after it may be chips, or its noise and mask.
    is_unclear = len(usual) > 1 and usual[0].index == 0 and not usual[0].name
    kinds = {(len(one.grid), None if one.role is Role.DATA else one.role) for one in usual}
    is_unclear |= len(kinds) > 1 or len({_family(x) for x in usual if x.role is Role.OTHER}) > 1
    if is_unclear:
        raise ValueError(f'{path} holds several images. {_listing(usual, path)}')
    return list(usual)


def _listing(entries: Sequence[Entry], path: Path) -> str:
    listing = ', '.join(f'[{one.label}] {one.shape}' for one in entries)
    return f"Choose one of {listing}, as in '{path}[{entries[0].label}]'."


def _is_named(entry: Entry, key: HDUKey | None) -> bool:
    """Tell whether the user named an HDU, in full or by the end that all chips share."""
    if key is None or key == NO_HDU:
        return False
    is_end = isinstance(key, str) and re.search(f'[._ -]{re.escape(key)}$', entry.name, re.I)
    return entry.answers_to(key) or (bool(is_end) and entry.role is not Role.OTHER)


def _assign(
    entries: list[Entry], usual: list[Entry], key: HDUKey | None, roles: Sequence[Role], path: Path
) -> list[Entry]:
    """Give the HDUs that the user named one of ``roles``; without one yet, they get the last."""
    if key is None:
        return entries
    if key == NO_HDU and Role.FLAGS not in roles:
        return [replace(one, role=Role.OTHER) if one.role in roles else one for one in entries]
    if key != NO_HDU and not any(_is_named(one, key) for one in entries):
        option = '--mask-hdu' if Role.FLAGS in roles else '--noise-hdu'
        raise ValueError(
            f'{path} has no image in HDU {key}, which {option} names. Choose among '
            f'{", ".join(one.label for one in entries)}, or {NO_HDU}.'
        )

    def assigned(entry: Entry) -> Entry:
        if entry.role in roles or not _is_named(entry, key):
            return entry
        chips = [one.chip for one in usual if one != entry and entry.name.startswith(one.chip)]
        return replace(entry, role=roles[-1], chip=max(chips, key=len, default=''))

    return list(map(assigned, entries))


def _owner(entry: Entry, sciences: Sequence[Entry]) -> Entry:
    """Return the image of its chip and version, or of several the last one before it."""
    found = [one for one in sciences if one.chip == entry.chip] or sciences
    found = [one for one in found if one.version == entry.version] or found
    return next((one for one in reversed(found) if one.index < entry.index), found[0])


def _layout(
    science: Entry,
    key: tuple[str, int, int],
    parts: Sequence[Entry],
    noise: HDUKey | None,
    mask: HDUKey | None,
    path: Path,
) -> Layout:
    """Sort the HDUs that belong to an image, given those that the user chose."""
    noises, flags, others = [], [], []
    for part in parts:
        if part.role in NOISE_ROLES and part.grid == science.grid:
            noises.append(part)
        elif part.role is Role.FLAGS and part.grid in (science.grid, science.grid[-2:]):
            flags.append(part)
        elif part.role in (*NOISE_ROLES, Role.FLAGS):
            warn(
                f'{path}[{part.label}] has shape {part.shape}, and its image {science.shape}. It '
                'is not used, and stays as it is.',
                ImageWarning,
            )
        else:
            others.append(part)
    noises.sort(key=lambda one: NOISE_ROLES.index(one.role))
    if noise is None:
        usable = [one for one in noises if one.role is not Role.VARIANCE_TERM]
    else:
        usable = [one for one in noises if _is_named(one, noise)]
    masks = [one for one in flags if mask is None or _is_named(one, mask)]
    return Layout(science, key, noises, next(iter(usable), None), flags, masks, others)
