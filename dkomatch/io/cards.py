"""Headers as the cards that a file holds, so that an edit leaves all the others to the byte."""

import re
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from astropy.io import fits

from dkomatch.core.errors import ignoring_warnings
from dkomatch.io.headers import header_text

BLOCK = 2880
_CARD = 80
_HISTORY_WIDTH = 72

#: The keywords of a WCS, with its alternatives and distortions.
WCS_KEYWORDS = (
    r'(WCSAXES|WCSNAME|RADESYS|LONPOLE|LATPOLE|EQUINOX)[A-Z]?|RADECSYS|EPOCH'
    r'|(CRPIX|CRVAL|CDELT|CTYPE|CUNIT|CROTA|CRDER|CSYER)[12][A-Z]?|(CD|PC|PV|PS)[12]_\d+[A-Z]?'
    r'|(CD|PC)00[12]00[12]|(A|B|AP|BP)_(ORDER|DMAX|\d+_\d+)|WAT\d_\d+|LTV[12]|LTM[12]_[12]'
    r'|AMD[XY]\d+|PLT(RA|DEC)\w+|CNPIX[12]|PPO\d'
)
#: The keywords that point to distortion tables in other HDUs.
DISTORTION_TABLE_KEYWORDS = r'(CPDIS|CPERR|DP|D2IM|D2IMDIS|D2IMERR)[12]|D2IMEXT|NPOLEXT'
#: The keywords that give the size of a pixel outside a WCS.
PIXEL_SIZE_KEYWORDS = r'PIXAR_(SR|A2)|PIXELSCL|PIXSCALE|PIXSCL|PIXSCAL[12]|SECPIX[12]?'
#: The keywords that say how an HDU stores its data.
STRUCTURE_KEYWORDS = r'SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|PCOUNT|GCOUNT'


@dataclass(frozen=True)
class Cards:
    """A header without its END; a long string and its CONTINUE cards are one item."""

    images: tuple[str, ...] = ()

    @classmethod
    def parse(cls, text: str) -> 'Cards':
        """Split the text of a header."""
        images: list[str] = []
        for start in range(0, len(text), _CARD):
            image = text[start : start + _CARD]
            if _keyword(image) == 'END':
                break
            if _keyword(image) == 'CONTINUE' and images:
                image = images.pop() + image
            images.append(image)
        return cls(tuple(images))

    @classmethod
    def of(cls, header: fits.Header) -> 'Cards':
        """Take the cards of a header that has no text of its own in a file."""
        with ignoring_warnings(fits.verify.VerifyWarning):
            return cls.parse(header.tostring())

    def only(self, pattern: str) -> 'Cards':
        """Keep the cards whose keyword matches."""
        return Cards(tuple(one for one in self.images if re.fullmatch(pattern, _keyword(one))))

    def without(self, pattern: str) -> 'Cards':
        """Drop the cards whose keyword matches."""
        return self.only(f'(?!({pattern})$).*')

    def missing_from(self, other: 'Cards') -> 'Cards':
        """Keep the commentary, and the cards whose keyword ``other`` does not have."""
        taken = {one.partition('=')[0].strip() for one in other.images if '=' in one}
        return Cards(
            tuple(one for one in self.images if one.partition('=')[0].strip() not in taken)
        )

    def set(self, keyword: str, value: Any, comment: str = '') -> 'Cards':
        """Replace a card where it stands, or add it at the end."""
        text = header_text(value) if isinstance(value, str) else value
        image = fits.Card(keyword, text, comment).image
        if not self.only(keyword).images:
            return self + Cards((image,))
        return Cards(tuple(image if _keyword(one) == keyword else one for one in self.images))

    def with_history(self, sentences: Iterable[str]) -> 'Cards':
        """Add HISTORY cards."""
        wrapped = (textwrap.wrap(header_text(sentence), _HISTORY_WIDTH) for sentence in sentences)
        return self + Cards(tuple(f'HISTORY {x}'.ljust(_CARD) for lines in wrapped for x in lines))

    def encode(self) -> bytes:
        """Return the header as a file holds it."""
        text = ''.join(self.images) + 'END'.ljust(_CARD)
        return (text + ' ' * (-len(text) % BLOCK)).encode('latin-1')

    def to_header(self) -> fits.Header:
        """Parse the cards."""
        return fits.Header.fromstring(self.encode())

    def __add__(self, other: 'Cards') -> 'Cards':
        return Cards(self.images + other.images)


def _keyword(image: str) -> str:
    return image[:8].partition('=')[0].strip().upper()
