"""Writing a matched image as a copy of its file, with new pixels, noise and flags."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dkomatch._version import __version__
from dkomatch.core.containers import float_type
from dkomatch.core.errors import ImageWarning, warn
from dkomatch.core.progress import progress
from dkomatch.core.types import BoolArray, FloatArray
from dkomatch.workflows.alignment.resampling import Resampling
from dkomatch.workflows.files.fits_writer import CopiedHDU, NewHDU, write_fits
from dkomatch.workflows.files.image_file import ImageFile, from_variance
from dkomatch.workflows.files.stored import StoredImage, wrap_to_int64
from dkomatch.workflows.frames.cards import Cards
from dkomatch.workflows.frames.disk import Region
from dkomatch.workflows.frames.frame import Frame, strips
from dkomatch.workflows.matching import Match

#: These describe the stored numbers, and would be wrong for new ones.
STORAGE_KEYWORDS = 'BSCALE|BZERO|BLANK|DATAMIN|DATAMAX'
#: Those that `record` writes.
RECORD_KEYWORDS = 'DKO(METH|KERN|SHFT[XY]|MISM)'


def write_matched(
    file: ImageFile, match: Match, index: int, paths: Sequence[Path], *, adds_flags: bool
) -> None:
    """Write the matched frame number ``index`` to one path, and its weight map to a second."""
    frame, plan = match.matched[index], match.plans[index]
    science = _float_hdu(file.science, plan, record(match, index))
    changed = {file.science.index: science}
    noise = flags = None
    if file.noise:
        noise = changed[file.noise.index] = _float_hdu(file.noise, plan)
    if plan or adds_flags:
        changed |= {one.index: _flag_hdu(one, plan) for one in file.flags}
        flags = changed[file.flags[0].index] if file.flags else None
    hdus = _with_changes(file, changed)
    if adds_flags and not file.flags:
        hdus.append(flags := _new_mask_hdu(file, frame))
    if plan:
        _warn_of_stale_images(file, changed)

    with ExitStack() as stack:
        arrays = stack.enter_context(write_fits(paths[0], hdus))
        if weights := file.weights:
            noise = _float_hdu(weights.science, plan)
            weight_hdus = _with_changes(weights, {weights.science.index: noise})
            arrays = arrays | stack.enter_context(write_fits(paths[1], weight_hdus))
        for strip in progress(strips(frame.shape), f'Matching {file.name}'):
            patch = frame.read(strip)
            arrays[science][strip] = patch.data
            if noise and patch.variance is not None:
                arrays[noise][strip] = from_variance(patch.variance, (weights or file).noise_kind)
            if flags and not file.flags:
                arrays[flags][strip] = patch.bad
            for stored in file.flags if flags else ():
                values = _flag_values(stored, strip, patch.bad, file.bad_bits, moved=bool(plan))
                arrays[changed[stored.index]][strip] = values


def record(match: Match, index: int) -> Cards:
    """Return the cards that say what was done to a frame."""
    matcher, (dx, dy) = match.matcher, match.matcher.shifts_[index].round(4) + 0.0
    cards = Cards().set('DKOMETH', type(matcher).__name__, 'PSF matching method')
    cards = cards.set('DKOKERN', f'KERNEL{index + 1}', 'HDU of the kernel in the file of the fit')
    cards = cards.set('DKOSHFTX', float(dx), '[pixel] matching moved the stars by this in x')
    cards = cards.set('DKOSHFTY', float(dy), '[pixel] matching moved the stars by this in y')
    mismatch = round(matcher.quality_.mismatch, 6)
    cards = cards.set('DKOMISM', mismatch, 'share of a star that is not matched')
    names = ', '.join(frame.name for frame in match.frames)
    aligned = [plan.describe()] if (plan := match.plans[index]) else []
    matched = (
        f'dkomatch {__version__}: gave {names} one PSF, which moved the stars of this image by '
        f'({dx:+.2f}, {dy:+.2f}) px against its WCS.'
    )
    return cards.with_history([*aligned, matched])


def _float_hdu(stored: StoredImage, plan: Resampling | None, news: Cards | None = None) -> NewHDU:
    cards = stored.cards.without(STORAGE_KEYWORDS)
    if plan and (news or cards.only('CTYPE1').images):
        cards = plan.new_cards(cards)
    if news:
        cards = cards.without(RECORD_KEYWORDS) + news
    return NewHDU(cards, _new_shape(stored, plan), float_type(stored.raw.dtype))


def _flag_hdu(stored: StoredImage, plan: Resampling | None) -> NewHDU:
    cards = stored.cards
    if plan and cards.only('CTYPE1').images:
        cards = plan.new_cards(cards)
    return NewHDU(cards, _new_shape(stored, plan), stored.raw.dtype)


def _new_mask_hdu(file: ImageFile, frame: Frame) -> NewHDU:
    cards = Cards().set('EXTNAME', 'MASK') + file.science.cards.only('EXTVER')
    return NewHDU(cards, frame.shape, np.uint8)


def _new_shape(stored: StoredImage, plan: Resampling | None) -> tuple[int, ...]:
    return (*stored.shape[:-2], *plan.reference.shape) if plan else stored.shape


def _with_changes(file: ImageFile, changed: dict[int, NewHDU]) -> list[CopiedHDU | NewHDU]:
    return [changed.get(index, hdu) for index, hdu in enumerate(file.hdus)]


def _flag_values(
    stored: StoredImage, strip: Region, bad: BoolArray, bad_bits: np.int64, *, moved: bool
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
