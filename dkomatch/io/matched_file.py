"""Writing matched images as a copy of their file, with new pixels, noise and flags."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from astropy.io import fits
from numpy.typing import DTypeLike, NDArray

from dkomatch.core.errors import ImageWarning, warn
from dkomatch.core.loops import cached_property, progress
from dkomatch.core.moments import measure_fwhm
from dkomatch.core.types import BoolArray, FloatArray
from dkomatch.image.box import Box
from dkomatch.image.cube import Cube
from dkomatch.image.displacement import Displacement
from dkomatch.image.image import Image, float_type
from dkomatch.io.cards import STORAGE_KEYWORDS, WCS_KEYWORDS, Cards, shift_wcs, with_fwhm
from dkomatch.io.conventions import UNCERTAINTY_TYPES, Role
from dkomatch.io.disk import DiskArray
from dkomatch.io.fits_writer import CopiedHDU, NewHDU, write_fits
from dkomatch.io.image_file import Chip, FlagMap, ImageFile
from dkomatch.io.record import RECORD_KEYWORDS
from dkomatch.io.stored import NoiseMap, StoredHDU, lowest_bits, row_runs


class Resampler(Protocol):
    """What put a chip on other pixels."""

    def new_cards(self, cards: Cards) -> Cards:
        """Return a header for the new pixels."""

    def flags(self, read: Callable[[Box], NDArray[np.int64]], box: Box) -> NDArray[np.int64]:
        """Return the flags of a box of new pixels, given what reads those of the old."""


@dataclass(frozen=True, eq=False)
class MatchedChip:
    """A chip after matching, and what was done to it."""

    chip: Chip
    matched: Image | Cube
    #: These are set in the header of the image.
    cards: Cards = field(default_factory=Cards)
    #: Does the same to another image or cube on the chip's pixels, for further noise maps.
    repeat: Callable[[Any], Any] | None = None
    #: The common PSF.
    psf: FloatArray | None = None
    #: How the WCS follows the stars.
    shift: Displacement = field(default_factory=Displacement)
    resampling: Resampler | None = None
    #: Whether pixels may be bad that the file does not flag.
    adds_flags: bool = False

    def edit(self, cards: Cards) -> Cards:
        """Return a header of the chip with the cards that matching outdates set right."""
        if self.resampling:
            new = self.resampling.new_cards(cards)
            has_wcs = cards.only('CTYPE1').images
            cards = new if has_wcs else new.without(WCS_KEYWORDS)
        # This points the LSST pipelines to a model of the old PSF.
        cards = shift_wcs(cards, self.shift).without('PSF_ID')
        if self.psf is None:
            return cards
        return with_fwhm(cards, self._fwhm, self._header)

    def science_cards(self) -> Cards:
        """Return the header of the matched image."""
        cards = self.chip.science.cards.without(f'{STORAGE_KEYWORDS}|{RECORD_KEYWORDS}')
        if (self.resampling or self.shift) and not cards.only('CTYPE1').images:
            # A WCS that stood in the primary header, or only in the reference's.
            cards += Cards.of(self._header).only(WCS_KEYWORDS).missing_from(cards)
        inherited = Cards.of(self.chip.header).missing_from(cards)
        cards = self.edit(cards)
        cards += (self.edit(inherited) - inherited).missing_from(cards)
        return cards.missing_from(self.cards) + self.cards

    @cached_property
    def _fwhm(self) -> float:
        assert self.psf is not None
        return measure_fwhm(self.psf)

    @property
    def _header(self) -> fits.Header:
        return _as_cube(self.matched).template.header


def write_matched(file: ImageFile, chips: Sequence[MatchedChip], paths: Sequence[Path]) -> None:
    """
    Write a copy of a file with matched chips in place of its own.

    Parameters
    ----------
    file : ImageFile
        The input.
    chips : sequence of MatchedChip
        One for each of its chips.
    paths : sequence of Path
        The output, and then that of the weight map if the input has one in a file of its own.
    """
    outputs = [_Output(one) for one in (file, file.weights) if one]
    for chip in chips:
        _lay_out(chip, outputs[0], outputs[-1])
    outputs[0].update_shared_hdus(chips)
    with ExitStack() as stack:
        for output, path in zip(outputs, paths, strict=True):
            output.arrays = stack.enter_context(write_fits(path, list(output.hdus.values())))
        for chip in chips:
            _write_chip(chip, outputs[0], outputs[-1])
    _warn_of_unchanged_images(outputs[0], chips)


class _Output:
    """The HDUs of a file that is written, by the number of each in the input."""

    def __init__(self, file: ImageFile) -> None:
        self.file = file
        self.hdus: dict[int, CopiedHDU | NewHDU] = dict(enumerate(file.hdus))
        self.arrays: dict[NewHDU, DiskArray] = {}

    def is_new(self, index: int) -> bool:
        """Tell whether an HDU is written anew."""
        return isinstance(self.hdus.get(index), NewHDU)

    def mask_index(self, chip: Chip) -> int:
        """Return the key of the mask that is appended for a chip without flags."""
        return len(self.file.hdus) + chip.science.index

    def renew(self, index: int, cards: Cards, shape: Any, dtype: DTypeLike) -> None:
        """Replace or append an HDU. One that several chips share gets the HISTORY of each."""
        if isinstance(old := self.hdus.get(index), NewHDU):
            cards = old.cards + (cards.only('HISTORY') - old.cards)
        self.hdus[index] = NewHDU(cards, shape, dtype)

    def write(self, index: int, planes: slice, box: Box, block: NDArray[Any]) -> None:
        """Store a 3-D block of an HDU."""
        hdu = self.hdus[index]
        assert isinstance(hdu, NewHDU)
        runs = row_runs(planes, box, hdu.shape[-2])
        for run, rows in zip(runs, block.reshape(len(runs), -1, box.shape[1]), strict=True):
            self.arrays[hdu][run] = rows

    def update_shared_hdus(self, chips: Sequence[MatchedChip]) -> None:
        """Bring the primary header up to date, and deal with a second WCS that is stale."""
        old = self.file.primary_cards
        new = chips[0].edit(old) if old.images else old
        if len(chips) > 1:
            # Each chip now states its own value.
            new = old - (old - new)
        if new != old:
            self.renew(0, new, (), np.uint8)
        if 'ASDF' not in self.file.hdu_names:
            return
        if any(chip.resampling for chip in chips):
            del self.hdus[self.file.hdu_names.index('ASDF')]
            warn(
                f'The ASDF extension of {self.file.name} holds the WCS of the old pixels, and is '
                'left out. Use the WCS in the header.',
                ImageWarning,
            )
        elif (shift := max(float(np.hypot(*chip.shift.shift)) for chip in chips)) and round(
            shift, 1
        ):
            warn(
                f'The ASDF extension of {self.file.name} holds a WCS that does not follow the '
                f'stars, which moved by {shift:.1f} px. Use the WCS in the header.',
                ImageWarning,
            )


def _as_cube(matched: Image | Cube) -> Cube:
    return matched if isinstance(matched, Cube) else Cube.of([matched])


def _further_noises(one: MatchedChip) -> list[NoiseMap]:
    return [x for x in one.chip.noises if x is not one.chip.noise] if one.repeat else []


def _lay_out(one: MatchedChip, output: _Output, noise_output: _Output) -> None:
    """Replace the HDUs of a chip by empty ones with the new headers."""
    chip, science = one.chip, one.chip.science
    shape = (*science.shape[:-2], *one.matched.shape[-2:])
    if one.resampling and len(chip.planes) < science.n_planes:
        raise ValueError(
            f'{chip.name} shares its HDU and its header with other chips, so it cannot be aligned. '
            "Use a file with an extension for each chip, such as the archive's _c0m.fits."
        )

    def renew(target: _Output, hdu: StoredHDU, cards: Cards, dtype: DTypeLike) -> None:
        leading = hdu.shape[:-2] if hdu.n_planes == science.n_planes else shape[:-2]
        target.renew(hdu.index, cards, (*leading, *shape[-2:]), dtype)

    output.renew(science.index, one.science_cards(), shape, float_type(science.raw.dtype))
    for noise in filter(None, (chip.noise, *_further_noises(one))):
        target = noise_output if noise is chip.noise else output
        cards = one.edit(noise.hdu.cards.without(STORAGE_KEYWORDS))
        if target is not output and noise.role in UNCERTAINTY_TYPES:
            # The new file's name no longer says so.
            cards = cards.set('UTYPE', UNCERTAINTY_TYPES[noise.role])
        renew(target, noise.hdu, cards, float_type(noise.hdu.raw.dtype))
    for flags in chip.flags:
        cards = one.edit(flags.hdu.cards)
        if one.resampling or one.adds_flags or cards != flags.hdu.cards:
            renew(output, flags.hdu, cards, flags.hdu.raw.dtype)
    if one.adds_flags and not any(flags.bad_bits for flags in chip.flags):
        name = 'BPM' if 'MASK' in output.file.hdu_names else 'MASK'
        name = f'{chip.key[0]}.{name}' if chip.key[0] and len(output.file.chips) > 1 else name
        cards = Cards().set('EXTNAME', name) + science.cards.only('EXTVER')
        output.renew(output.mask_index(chip), cards, shape, np.uint8)
    for entry in chip.others:
        if entry.role is Role.PSF and one.psf is not None:
            cards = Cards().set('EXTNAME', entry.name) + science.cards.only('EXTVER')
            output.renew(entry.index, cards, one.psf.shape, np.float64)


def _write_chip(one: MatchedChip, output: _Output, noise_output: _Output) -> None:
    """Fill the HDUs that `_lay_out` made."""
    chip, cube = one.chip, _as_cube(one.matched)
    flag_maps = [flags for flags in chip.flags if output.is_new(flags.hdu.index)]
    for region in progress(list(cube.regions()), f'Matching {chip.name}'):
        block, (planes, box) = cube.read(*region), region
        place = chip.in_hdu(planes), box
        output.write(chip.science.index, *place, block.data)
        if chip.noise and block.variance is not None:
            values = chip.noise.from_variance(block.variance)
            noise_output.write(chip.noise.hdu.index, *place, values)
        if output.is_new(output.mask_index(chip)):
            output.write(output.mask_index(chip), *place, block.bad)
        for flags in flag_maps:
            output.write(flags.hdu.index, *place, _flag_values(flags, *place, block.bad, one))
    for noise in _further_noises(one):
        assert one.repeat
        cube = _as_cube(one.repeat(chip.with_noise_of(noise)))
        for planes, box in progress(list(cube.regions()), f'Propagating {noise.hdu.label}'):
            values = noise.from_variance(cube.read(planes, box).variance)
            output.write(noise.hdu.index, chip.in_hdu(planes), box, values)
    for entry in chip.others:
        if one.psf is not None and output.is_new(entry.index):
            output.write(entry.index, slice(0, 1), Box.of(one.psf.shape), one.psf[np.newaxis])


def _flag_values(
    flags: FlagMap, planes: slice, box: Box, bad: BoolArray, one: MatchedChip
) -> NDArray[Any]:
    """Return the flags as they are stored, with the lowest bad one where a bad pixel has none."""
    hdu = flags.hdu
    dtype = hdu.bits(slice(0, 1), Box.of((1, 1))).dtype
    if one.resampling:
        bits = np.empty(bad.shape, dtype)
        for plane, values in enumerate(bits, planes.start):
            values[:] = one.resampling.flags(partial(_plane_of_flags, hdu, plane), box)
    else:
        bits = np.broadcast_to(hdu.bits(planes, box), bad.shape).copy()
    if one.resampling or one.adds_flags:
        lowest = lowest_bits(flags.bad_bits & -flags.bad_bits, dtype)
        bits[bad & (bits & lowest_bits(flags.bad_bits, dtype) == 0)] |= lowest
    return (bits - lowest_bits(hdu.zero, dtype)).astype(hdu.raw.dtype)


def _plane_of_flags(hdu: StoredHDU, plane: int, box: Box) -> NDArray[np.int64]:
    return hdu.bits(slice(plane, plane + 1), box)[0].astype(np.int64)


def _warn_of_unchanged_images(output: _Output, chips: Sequence[MatchedChip]) -> None:
    """Name the images that lie on a chip's pixels or hold its PSF, and were not matched."""
    stale = []
    for one in chips:
        entries = [entry for entry in one.chip.others if not output.is_new(entry.index)]
        for entry in entries:
            is_right = entry.role is Role.ANCILLARY and not one.resampling
            is_alike = entry.shape[-2:] == one.chip.science.shape[-2:]
            if 'PSF' in entry.name or (is_alike and not is_right):
                stale.append(entry.label)
        if not one.repeat:
            stale += [x.hdu.label for x in one.chip.noises if x is not one.chip.noise]
    if stale:
        listing = ', '.join(f'[{label}]' for label in dict.fromkeys(stale))
        what = 'PSF and the old pixels' if any(one.resampling for one in chips) else 'PSF'
        warn(
            f'{output.file.name}: copied unchanged, with the old {what}: {listing}. Name a noise '
            'map with --noise-hdu, and a mask with --mask-hdu (noise_hdu, mask_hdu in Python).',
            ImageWarning,
        )
