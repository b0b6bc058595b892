"""The header cards that say what was done to an image, and how well."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from dkomatch._version import __version__
from dkomatch.io.cards import Cards

#: The comment of each card. An output keeps none of these from an earlier match.
_COMMENTS = {
    'DKOCHECK': 'verdict from the stars of the matched images',
    'DKONSTAR': 'number of stars in the check',
    'DKORESID': 'relative L2 residual of a star',
    'DKONOISE': 'part of DKORESID that is noise',
    'DKOSYST': 'part of DKORESID that is systematic',
    'DKODEE': 'largest gap between the curves of growth',
    'DKOMETH': 'PSF matching method',
    'DKOKERN': 'HDU of the kernel in the file of the fit',
    'DKOSHFTX': '[pixel] matching moved the stars by this in x',
    'DKOSHFTY': '[pixel] matching moved the stars by this in y',
    'DKOMISM': 'relative L2 mismatch of the PSF models',
    'DKOFWHM': '[pixel] FWHM of the round common PSF',
    'DKOBETA': 'its Moffat beta; absent for a Gaussian',
}
#: The card that names the report of a difference.
REPORT_KEYWORD = 'DKOPLOT'
RECORD_KEYWORDS = '|'.join([*_COMMENTS, REPORT_KEYWORD])


def record_cards(values: Mapping[str, Any], names: Sequence[str], history: Sequence[str]) -> Cards:
    """
    Return the cards of a match.

    Parameters
    ----------
    values : mapping
        The value of each keyword. A number that is not finite gets no card.
    names : sequence of str
        The images that were matched.
    history : sequence of str
        What was done before matching.
    """
    cards = Cards()
    for keyword, value in values.items():
        if not isinstance(value, float):
            cards = cards.set(keyword, value, _COMMENTS[keyword])
        elif math.isfinite(value):
            cards = cards.set(keyword, round(float(value), 6) + 0.0, _COMMENTS[keyword])
    dx, dy = (round(values[keyword], 2) + 0.0 for keyword in ('DKOSHFTX', 'DKOSHFTY'))
    matched = (
        f'dkomatch {__version__}: gave {", ".join(names)} one PSF, which moved the stars of this '
        f'image by ({dx:+.2f}, {dy:+.2f}) px.'
    )
    return cards.with_history([*history, matched])
