"""Writing a difference image, in the layout of `~astropy.nddata.CCDData`."""

from pathlib import Path

import numpy as np

from dkomatch.core.progress import progress
from dkomatch.core.types import FloatArray
from dkomatch.image.box import Box
from dkomatch.image.image import Image
from dkomatch.io.cards import WCS_KEYWORDS, Cards
from dkomatch.io.fits_writer import CopiedHDU, NewHDU, write_fits
from dkomatch.io.image_file import ImageFile
from dkomatch.io.matched_file import RECORD_KEYWORDS, STORAGE_KEYWORDS

# Outside this range, as with fluxes in cgs units, a variance needs double precision.
_FLOAT32_RANGE = (1e-30, 1e20)


def write_difference(
    frame: Image, psf: FloatArray, record: Cards, first: ImageFile, path: Path
) -> None:
    """Write the difference under the first image's header, with its variance, mask and PSF."""
    dtype = frame.corner.data.dtype
    typical = frame.median_variance()
    variance_type = dtype if _FLOAT32_RANGE[0] < typical < _FLOAT32_RANGE[1] else np.float64
    variance_cards = Cards().set('EXTNAME', 'UNCERT').set('UTYPE', 'VarianceUncertainty')
    hdus = [
        NewHDU(_header(first) + record, frame.shape, dtype),
        NewHDU(variance_cards, frame.shape, variance_type),
        NewHDU(Cards().set('EXTNAME', 'MASK'), frame.shape, np.uint8),
        NewHDU(Cards().set('EXTNAME', 'PSFIMAGE'), psf.shape, np.float64),
    ]
    with write_fits(path, [*hdus, *_other_extensions(first)]) as arrays:
        data, variance, mask, psf_image = (arrays[hdu] for hdu in hdus)
        psf_image[Box.of(psf.shape)] = psf
        for strip in progress(frame.box.strips(), 'Subtracting'):
            patch = frame.read(strip)
            assert patch.variance is not None
            data[strip], variance[strip], mask[strip] = patch.data, patch.variance, patch.bad


def _header(first: ImageFile) -> Cards:
    cards, shared = first.science.cards, first.primary_cards
    if cards.only('CTYPE1').images:
        shared = shared.without(WCS_KEYWORDS)
    cards = shared.missing_from(cards) + cards
    return cards.without(f'{STORAGE_KEYWORDS}|{RECORD_KEYWORDS}|EXTVER|INHERIT|NEXTEND')


def _other_extensions(first: ImageFile) -> list[CopiedHDU]:
    """Return the tables and such, but no image that could be taken for a part of the result."""
    dropped = {0, *first.image_shapes} - set(first.distortion_tables)
    return [hdu for index, hdu in enumerate(first.hdus) if index not in dropped]
