"""Writing a matched image as a copy of its file, with new pixels, noise and flags."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dkomatch._version import __version__
from dkomatch.core.errors import ImageWarning, warn
from dkomatch.core.progress import progress
from dkomatch.core.types import BoolArray, FloatArray
from dkomatch.image.box import Box
from dkomatch.image.image import Image, float_type
from dkomatch.io.cards import Cards
from dkomatch.io.fits_writer import CopiedHDU, NewHDU, write_fits
from dkomatch.io.image_file import ImageFile, from_variance
from dkomatch.io.stored import StoredImage, wrap_to_int64

#: These describe the stored numbers, and would be wrong for new ones.
STORAGE_KEYWORDS = 'BSCALE|BZERO|BLANK|DATAMIN|DATAMAX'
#: Those that `record_cards` writes.
RECORD_KEYWORDS = 'DKO(METH|KERN|SHFT[XY]|MISM)'

Regrid: TypeAlias = Callable[[Cards], Cards] | None


def write_matched(
    file: ImageFile,
    frame: Image,
    record: Cards,
    paths: Sequence[Path],
    *,
    regrid: Regrid,
    adds_flags: bool,
) -> None:
    """
    Write a copy of a file with the matched image in place of its own.

    Parameters
    ----------
    file : ImageFile
        The input.
    frame : Image
        The matched image.
    record : Cards
        What `record_cards` says of the match.
    paths : sequence of Path
        The output, and then that of the weight map if the input has one in a file of its own.
    regrid : callable or None
        If the image was resampled, what gives a header the new pixel grid.
    adds_flags : bool
        Whether matching may have flagged more pixels.
    """
    science = _float_hdu(file.science, frame, regrid, record)
    changed = {file.science.index: science}
    noise = flags = None
    if file.noise:
        noise = changed[file.noise.index] = _float_hdu(file.noise, frame, regrid)
    if regrid or adds_flags:
        changed |= {one.index: _flag_hdu(one, frame, regrid) for one in file.flags}
        flags = changed[file.flags[0].index] if file.flags else None
    hdus = _with_changes(file, changed)
    if adds_flags and not file.flags:
        hdus.append(flags := _new_mask_hdu(file, frame))
    if regrid:
        _warn_of_stale_images(file, changed)

    with ExitStack() as stack:
        arrays = stack.enter_context(write_fits(paths[0], hdus))
        if weights := file.weights:
            noise = _float_hdu(weights.science, frame, regrid)
            weight_hdus = _with_changes(weights, {weights.science.index: noise})
            arrays = arrays | stack.enter_context(write_fits(paths[1], weight_hdus))
        for strip in progress(frame.box.strips(), f'Matching {file.name}'):
            patch = frame.read(strip)
            arrays[science][strip] = patch.data
            if noise and patch.variance is not None:
                arrays[noise][strip] = from_variance(patch.variance, (weights or file).noise_kind)
            if flags and not file.flags:
                arrays[flags][strip] = patch.bad
            for stored in file.flags if flags else ():
                values = _flag_values(stored, strip, patch.bad, file.bad_bits, moved=bool(regrid))
                arrays[changed[stored.index]][strip] = values


def record_cards(
    *,
    method: str,
    index: int,
    shift: FloatArray,
    mismatch: float,
    names: Sequence[str],
    history: Sequence[str],
) -> Cards:
    """
    Return the cards that say what was done to an image.

    Parameters
    ----------
    method : str
        The matcher's class.
    index : int
        The image's 0-based place among ``names``, the images that were matched.
    shift : ndarray
        How far matching moved the stars: ``(dx, dy)`` in pixels.
    mismatch : float
        That of the PSF models.
    history : sequence of str
        What was done before matching.
    """
    dx, dy = shift.round(4) + 0.0
    cards = Cards().set('DKOMETH', method, 'PSF matching method')
    cards = cards.set('DKOKERN', f'KERNEL{index + 1}', 'HDU of the kernel in the file of the fit')
    cards = cards.set('DKOSHFTX', float(dx), '[pixel] matching moved the stars by this in x')
    cards = cards.set('DKOSHFTY', float(dy), '[pixel] matching moved the stars by this in y')
    cards = cards.set('DKOMISM', round(mismatch, 6), 'relative L2 mismatch of the PSF models')
    matched = (
        f'dkomatch {__version__}: gave {", ".join(names)} one PSF, which moved the stars of this '
        f'image by ({dx:+.2f}, {dy:+.2f}) px against its WCS.'
    )
    return cards.with_history([*history, matched])


def _float_hdu(
    stored: StoredImage, frame: Image, regrid: Regrid, news: Cards | None = None
) -> NewHDU:
    cards = stored.cards.without(STORAGE_KEYWORDS)
    if regrid and (news or cards.only('CTYPE1').images):
        cards = regrid(cards)
    if news:
        cards = cards.without(RECORD_KEYWORDS) + news
    return NewHDU(cards, (*stored.shape[:-2], *frame.shape), float_type(stored.raw.dtype))


def _flag_hdu(stored: StoredImage, frame: Image, regrid: Regrid) -> NewHDU:
    cards = stored.cards
    if regrid and cards.only('CTYPE1').images:
        cards = regrid(cards)
    return NewHDU(cards, (*stored.shape[:-2], *frame.shape), stored.raw.dtype)


def _new_mask_hdu(file: ImageFile, frame: Image) -> NewHDU:
    cards = Cards().set('EXTNAME', 'MASK') + file.science.cards.only('EXTVER')
    return NewHDU(cards, frame.shape, np.uint8)


def _with_changes(file: ImageFile, changed: dict[int, NewHDU]) -> list[CopiedHDU | NewHDU]:
    return [changed.get(index, hdu) for index, hdu in enumerate(file.hdus)]


def _flag_values(
    stored: StoredImage, strip: Box, bad: BoolArray, bad_bits: np.int64, *, moved: bool
) -> NDArray[Any] | FloatArray:
    """Return the stored flags, with the lowest bad bit where a bad pixel has none yet."""
    bits = np.zeros(bad.shape, np.int64) if moved else stored.bits(strip)
    bits[bad & (bits & bad_bits == 0)] |= (bad_bits & -bad_bits) or 1
    return (bits - wrap_to_int64(stored.zero)).astype(stored.raw.dtype)


def _warn_of_stale_images(file: ImageFile, changed: dict[int, NewHDU]) -> None:
    shape = file.science.raw.shape
    stale = [
        str(n) for n, one in file.image_shapes.items() if one[-2:] == shape and n not in changed
    ]
    if stale:
        warn(
            f'HDU {", ".join(stale)} of {file.name} is copied as it is, and stays on the old '
            'pixels. Only the image, its noise map and its flags are aligned.',
            ImageWarning,
        )
