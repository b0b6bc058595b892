"""Writing a difference image, in the layout of `~astropy.nddata.CCDData`."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

import numpy as np
from numpy.typing import DTypeLike

from dkomatch.core.errors import ignoring_warnings
from dkomatch.image.box import Box
from dkomatch.io.cards import STORAGE_KEYWORDS, WCS_KEYWORDS, Cards, shift_wcs
from dkomatch.io.fits_files import open_fits
from dkomatch.io.fits_writer import CopiedHDU, NewHDU, write_fits
from dkomatch.io.headers import header_value
from dkomatch.io.image_file import ImageFile
from dkomatch.io.matched_file import MatchedChip
from dkomatch.io.record import RECORD_KEYWORDS, REPORT_KEYWORD

# These described the first image, or its place in its file.
_OUTDATED = f'{STORAGE_KEYWORDS}|EXTVER|INHERIT|NEXTEND'
_OLD_RECORD = f'{RECORD_KEYWORDS}|DKOSCALE|DKOSCERR|DKOSKY'


class DifferenceChip(NamedTuple):
    """The difference of one pair of chips."""

    #: The chip of the first image, with the cards, the PSF and the shift of the difference.
    first: MatchedChip
    #: Regions with their difference, variance and mask, and then any flux, its error and score.
    blocks: Iterable[tuple[Box, Sequence[Any]]]
    dtype: DTypeLike
    variance_dtype: DTypeLike
    has_score: bool


def write_difference(
    file: ImageFile, chips: Sequence[DifferenceChip], path: Path, report: Path | None = None
) -> None:
    """
    Write differences under the headers of the first image, whose ``file`` also gives its tables.

    One chip is the primary HDU. Several are the extensions ``SCI``, told apart by ``EXTVER``.
    ``report`` is the path of its figure, from the folder of the file.
    """
    is_single = len(chips) == 1
    shared = file.primary_cards.without(f'{_OUTDATED}|{_OLD_RECORD}')
    if report is not None:
        # A header holds ASCII alone.
        shared = shared.set(REPORT_KEYWORD, quote(report.as_posix(), errors='surrogateescape'))
    layouts = [_lay_out(chip, shared if is_single else None, n) for n, chip in enumerate(chips, 1)]
    primary = [] if is_single else [NewHDU(shared, (), np.uint8)]
    hdus: list[CopiedHDU | NewHDU] = [
        *primary,
        *(hdu for layout in layouts for hdu in layout),
        *_other_extensions(file),
    ]
    with write_fits(path, hdus) as arrays:
        for chip, layout in zip(chips, layouts, strict=True):
            planes = [arrays[hdu] for hdu in layout]
            psf = planes.pop(3)
            psf[Box.of(psf.shape)] = np.asarray(chip.first.psf)
            for box, block in chip.blocks:
                for plane, values in zip(planes, block, strict=False):
                    plane[box] = values


def recorded_reports(path: Path) -> Iterator[Path]:
    """Yield the report that was written with a difference, if the file is one and names any."""
    name = None
    with suppress(OSError, ValueError), ignoring_warnings(), open_fits(path) as hdus:
        name = header_value(hdus[0].header, REPORT_KEYWORD)
    if isinstance(name, str) and name:
        yield path.parent / unquote(name, errors='surrogateescape')


def _lay_out(chip: DifferenceChip, shared: Cards | None, number: int) -> list[NewHDU]:
    """Return the HDUs of a chip: alone under the ``shared`` cards, or as one of several."""
    first, shape = chip.first, chip.first.matched.shape
    cards = first.science_cards().without(f'{_OUTDATED}|DKOSCERR') + first.cards.only('DKOSCERR')
    version = Cards()
    if shared is None:
        # The chip keeps its own name and version, by which the next job pairs it.
        version = first.chip.science.cards.only('EXTVER')
        is_told_apart = version.images and first.chip.label.upper().startswith('SCI,')
        if not is_told_apart:
            version = Cards().set('EXTVER', number)
            cards = cards.set('EXTNAME', 'SCI').set('DKOCHIP', first.chip.label, 'HDU of the input')
        cards += version
    else:
        shared = shared.without(WCS_KEYWORDS) if cards.only('CTYPE1').images else shared
        cards = shared.missing_from(cards) + cards

    def named(name: str) -> Cards:
        return Cards().set('EXTNAME', name) + version

    hdus = [
        NewHDU(cards, shape, chip.dtype),
        NewHDU(named('UNCERT').set('UTYPE', 'VarianceUncertainty'), shape, chip.variance_dtype),
        NewHDU(named('MASK'), shape, np.uint8),
        NewHDU(named('PSFIMAGE'), np.asarray(first.psf).shape, np.float64),
    ]
    if chip.has_score:
        # Sources lie where they do in the first image.
        wcs = shift_wcs(cards.only(WCS_KEYWORDS), first.shift.reversed())
        hdus += [
            NewHDU(named(name) + wcs + unit, shape, chip.dtype)
            for name, unit in (
                ('FLUX', cards.only('BUNIT')),
                ('FLUXERR', cards.only('BUNIT')),
                ('SCORE', Cards()),
            )
        ]
    return hdus


def _other_extensions(first: ImageFile) -> list[CopiedHDU]:
    """Return the tables and such, but no image that could be taken for a part of the result."""
    dropped = {0, *first.image_shapes} - set(first.distortion_tables)
    return [hdu for index, hdu in enumerate(first.hdus) if index not in dropped]
