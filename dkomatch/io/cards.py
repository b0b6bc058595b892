"""Headers as the cards that a file holds, so that an edit leaves all the others to the byte."""

import math
import re
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.io import fits

from dkomatch.core.errors import ignoring_warnings
from dkomatch.core.types import FloatArray
from dkomatch.image.displacement import Displacement
from dkomatch.io.conventions import fwhm_keywords
from dkomatch.io.headers import (
    SIP_KEYWORDS,
    has_sip,
    header_number,
    header_text,
    header_value,
    pixel_scale,
)

BLOCK = 2880
_CARD = 80
_HISTORY_WIDTH = 72

#: The keywords of a WCS, with its alternatives and distortions.
WCS_KEYWORDS = (
    r'(WCSAXES|WCSNAME|RADESYS|LONPOLE|LATPOLE|EQUINOX)[A-Z]?|RADECSYS|EPOCH'
    r'|(CRPIX|CRVAL|CDELT|CTYPE|CUNIT|CROTA|CRDER|CSYER)[12][A-Z]?|(CD|PC|PV|PS)[12]_\d+[A-Z]?'
    rf'|(CD|PC)00[12]00[12]|{SIP_KEYWORDS}|WAT\d_\d+|LTV[12]|LTM[12]_[12]'
    r'|AMD[XY]\d+|PLT(RA|DEC)\w+|CNPIX[12]|[XY]PIXELSZ|PPO\d'
)
#: The keywords that point to distortion tables in other HDUs.
DISTORTION_TABLE_KEYWORDS = r'(CPDIS|CPERR|DP|D2IM|D2IMDIS|D2IMERR)[12]|D2IMEXT|NPOLEXT'
#: The keywords that give the size of a pixel outside a WCS.
PIXEL_SIZE_KEYWORDS = (
    r'PIXAR_(SR|A2)|PIXELSCL|PIXSCALE|PIXSCL|PI?XSCAL[12XY]|SECPIX[12]?|CCDSCALE|ORIENTAT'
)
#: The keywords that describe the stored numbers, and would be wrong for new ones.
STORAGE_KEYWORDS = 'BSCALE|BZERO|BLANK|BSOFTEN|BOFFSET|DATAMIN|DATAMAX'
# Levels in the unit of the pixels, and gains in its inverse.
_SATURATION_KEYWORDS = 'SATURAT[EA-D]|SATLEVEL|MAXLIN[A-D]?|CELL.SATURATION'
_SKY_KEYWORDS = 'SKY(LEVEL|VAL|BRITE)|BACKGND|BKGLEVEL|MDRIZSKY|L1ME(DI)?AN'
_GAIN_KEYWORDS = 'E?GAIN|GAIN[A-D]'
# These count or measure the old pixels, give their noise, or point to their WCS.
_OLD_GRID_KEYWORDS = (
    '(DATA|TRIM|BIAS|CCD|DET|AMP)SEC[A-D]?|[XY]PIXSZ|PIXSIZE[12]?|SKYSIG(MA)?|L1SIGMA'
    '|GOOD(MIN|MAX|MEAN)|NGOODPIX|SKYWCS_ID'
)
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
        image = fits.Card(
            keyword if len(keyword) <= 8 else f'HIERARCH {keyword}', text, comment
        ).image
        if not self.only(re.escape(keyword)).images:
            return self + Cards((image,))
        return Cards(tuple(image if _keyword(one) == keyword else one for one in self.images))

    def updated(self, pattern: str, change: Callable[[str, float], float]) -> 'Cards':
        """Replace each number whose keyword matches by ``change(keyword, number)``."""
        cards, header = self, self.only(pattern).to_header()
        for key in set(header):
            if (old := header_number(header, key)) is not None and (new := change(key, old)) != old:
                with ignoring_warnings(fits.verify.VerifyWarning):
                    cards = cards.set(key, float(new), header.comments[key])
        return cards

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

    def __sub__(self, other: 'Cards') -> 'Cards':
        dropped = frozenset(other.images)
        return Cards(tuple(one for one in self.images if one not in dropped))


def shift_wcs(cards: Cards, motion: Displacement) -> Cards:
    """
    Return a header whose WCSs follow stars that have moved.

    SIP and TPV terms count from CRPIX, so they move with it.
    """
    if not motion:
        return cards
    header = cards.only(WCS_KEYWORDS).to_header()
    moves = {
        letter: motion.at([(header_number(header, f'CRPIX{n}{letter}') or 0) - 1 for n in (1, 2)])
        for letter in {key[6:] for key in header if re.fullmatch('CRPIX[12][A-Z]?', key)}
    }
    cards = cards.updated('CRPIX[12][A-Z]?', lambda key, old: old + moves[key[6:]][int(key[5]) - 1])
    for letter in sorted(moves):
        if motion.gradient is not None:
            cards = _with_gradient(cards, header, letter, motion.gradient)
    # The plate solution of the Digitized Sky Survey counts from the corner of a cutout.
    cards = cards.updated('CNPIX[12]', lambda key, old: old - motion.shift[int(key[5]) - 1])
    return cards.without('SKYWCS_ID')


def _with_gradient(cards: Cards, header: fits.Header, letter: str, gradient: FloatArray) -> Cards:
    """Return the cards with the matrix of one WCS multiplied by ``(1 + gradient)⁻¹``."""
    indices = [f'{i}_{j}{letter}' for i in (1, 2) for j in (1, 2)]
    names = [name for name in ('CD', 'PC') if any(name + one in header for one in indices)]
    unstated = {'CD': np.zeros((2, 2)), 'PC': np.eye(2)}
    if not names:
        # Calabretta & Greisen (2002, A&A 395, 1077), equations 186 to 188.
        angle = np.radians(header_number(header, f'CROTA2{letter}') or 0)
        first, second = (header_number(header, f'CDELT{n}{letter}') or 1 for n in (1, 2))
        cos, sin, ratio = np.cos(angle), np.sin(angle), second / first
        unstated['PC'] = np.array([[cos, -ratio * sin], [sin / ratio, cos]])
        cards = cards.without(f'CROTA[12]{letter}')
    for name in names or ['PC']:
        stated = np.array([header_number(header, name + one) for one in indices], float)
        matrix = np.where(np.isnan(stated), unstated[name].ravel(), stated).reshape(2, 2)
        matrix = matrix @ np.linalg.inv(np.eye(2) + gradient)
        for one, value in zip(indices, matrix.ravel().tolist(), strict=True):
            cards = cards.set(name + one, value)
    return cards


def resampled_cards(
    cards: Cards, reference: fits.Header, *, value_factor: float, area_ratio: float
) -> Cards:
    """
    Return a header for the pixels of another image.

    Parameters
    ----------
    cards : Cards
        The header before resampling.
    reference : `~astropy.io.fits.Header`
        That of the image whose pixels it gets.
    value_factor : float
        What the pixel values were multiplied by.
    area_ratio : float
        The area of a new pixel over that of an old one.
    """
    geometry = f'{WCS_KEYWORDS}|{PIXEL_SIZE_KEYWORDS}'
    new = Cards.of(reference).only(geometry).without(r'WCSAXES[A-Z]?|(CD|PC)[12]_[3-9][A-Z]?')
    new = new if has_sip(reference) else new.without(SIP_KEYWORDS)
    for key in reference['CTYPE1?']:
        # An alternative WCS whose lookup table is in the reference's file.
        if str(header_value(reference, key)).endswith('-TAB'):
            new = new.without(rf'(.*\d|WCSNAME){key[-1]}')
    cards = _with_spectral_step(cards, uses_cd=bool(new.only('CD[12]_[12]').images))
    cards = cards.without(f'{geometry}|{DISTORTION_TABLE_KEYWORDS}|{_OLD_GRID_KEYWORDS}')
    # A saturation level of zero or one is a placeholder.
    cards = cards.updated(_SATURATION_KEYWORDS, lambda _, x: x * value_factor if x > 1 else x)
    cards = cards.updated(_SKY_KEYWORDS, lambda _, level: level * value_factor)
    cards = cards.updated(_GAIN_KEYWORDS, lambda _, gain: gain * area_ratio / value_factor)
    return cards + new


def with_fwhm(cards: Cards, fwhm: float, header: fits.Header) -> Cards:
    """
    Return a header whose cards for the width of the PSF, if it has any, state a new one.

    Parameters
    ----------
    cards : Cards
        The header to edit.
    fwhm : float
        The new FWHM, in pixels.
    header : `~astropy.io.fits.Header`
        All that is known of the matched image: its instrument and its pixel scale.
    """
    scale = pixel_scale(header)
    arcsec = None if scale is None else fwhm * float(scale.to_value('arcsec'))
    for key, usual_unit in fwhm_keywords(header).items():
        old = cards.only(re.escape(key)).to_header()
        if (value := header_number(old, key)) is None or value <= 0:
            continue
        named = re.search(r'(?<![a-z])(pi?x|arc ?s|asec)', old.comments[key], re.IGNORECASE)
        if named:
            in_pixels = named[1].lower().startswith('p')
        elif usual_unit or arcsec is None:
            in_pixels = usual_unit != 'arcsec'
        else:
            in_pixels = _distance(value, fwhm) <= _distance(value, arcsec)
        new, unit = (fwhm, 'pixel') if in_pixels else (arcsec, 'arcsec')
        if new is None:
            cards = cards.without(re.escape(key))
        else:
            cards = cards.set(key, round(new, 4), f'[{unit}] FWHM after PSF matching')
    return cards


def _distance(old: float, new: float) -> float:
    """Return how unlikely it is that a PSF went from one width to another: matching widens it."""
    growth = math.log(new / old)
    return growth if growth > 0 else -4 * growth


def _with_spectral_step(cards: Cards, *, uses_cd: bool) -> Cards:
    """Give a cube's third axis its step as CD or as CDELT, since a WCS cannot mix the two."""
    old = cards.only('CD3_3|PC3_3|CDELT3').to_header()
    step = header_number(old, 'CD3_3') or header_number(old, 'CDELT3')
    if step is None:
        return cards
    step *= 1 if header_value(old, 'CD3_3') else header_number(old, 'PC3_3') or 1
    return cards.without('(CD|PC)3_[123]|CDELT3').set('CD3_3' if uses_cd else 'CDELT3', step)


def _keyword(image: str) -> str:
    if image.startswith('HIERARCH '):
        return image[9:].partition('=')[0].strip().upper()
    return image[:8].partition('=')[0].strip().upper()
