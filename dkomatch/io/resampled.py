"""Returning a resampled image in the type that came in, with the new WCS, header and flags."""

from collections.abc import Callable
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from dkomatch.image.image import Image
from dkomatch.io.cards import WCS_KEYWORDS, Cards
from dkomatch.io.containers import as_type_of, is_nddata


def as_resampled_type(
    template: Any,
    image: Image,
    new_cards: Callable[[Cards], Cards],
    new_flags: Callable[[NDArray[np.int64]], NDArray[np.int64]],
) -> Any:
    """
    Return an image on new pixels as `as_type_of` does one on the same pixels.

    Parameters
    ----------
    template : array-like
        What came in.
    image : Image
        The resampled image.
    new_cards, new_flags : callable
        What resampling makes of a header, and of an array of flag bits.
    """
    pixels = image.load()
    result = as_type_of(template, pixels)
    if not is_nddata(result):
        if hasattr(result, 'header'):
            result.header = new_cards(Cards.of(result.header)).to_header()
        return result

    def moved(flags: Any) -> Any:
        is_bits = isinstance(flags, np.ndarray) and flags.dtype.kind in 'biu'
        if not is_bits or flags.shape != template.data.shape:
            return None
        return new_flags(flags.astype(np.int64)).astype(flags.dtype)

    mask, meta = pixels.mask, result.meta
    if (bits := moved(template.mask)) is not None:
        mask = np.where(bits != 0, bits, mask)
    if isinstance(meta, fits.Header):
        meta = new_cards(Cards.of(meta)).without(WCS_KEYWORDS).to_header()
    # The WCS of a plain NDData can only be given to its constructor.
    resampled = type(result)(
        result.data,
        mask=mask,
        uncertainty=result.uncertainty,
        unit=result.unit,
        wcs=None if image.wcs is None else image.wcs.deepcopy(),
        meta=meta,
    )
    if (flags := moved(getattr(template, 'flags', None))) is not None:
        resampled.flags = flags
    return resampled
