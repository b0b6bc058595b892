"""Reading pixel scales and coordinates from FITS headers, and writing text to them."""

import math
import re
from typing import TYPE_CHECKING, Any

import astropy.units as u
from astropy.io import fits

from dkomatch.core.errors import ignoring_warnings

if TYPE_CHECKING:
    from astropy.wcs import WCS

_SCALE_KEYWORDS = (
    'PIXELSCL',
    'PIXSCALE',
    'PIXSCL',
    'SECPIX',
    'PRF_RES',
    'PIXSCAL1',
    'PIXSCALX',
    'PIXSCALY',
    'SECPIX1',
)
SATURATION_KEYWORDS = ('SATURATE', 'SATLEVEL', 'MAXLIN')
_GAIN_KEYWORDS = ('GAIN', 'EGAIN')
_ARCSEC_PER_UNIT = {
    r'mas\b|milli-?arc': 1e-3,
    r'arc[ -]?sec|asec': 1.0,
    r'arc[ -]?min': 60.0,
    r'deg(ree)?s?\b': 3600.0,
    r'rad(ian)?s?\b': math.degrees(3600),
}
_NUMBER_AND_UNIT = re.compile(r'\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[ED][-+]?\d+)?)(.*)', re.I)
_SKY_AXIS = re.compile(r'(RA--|DEC-|.LON|.LAT|..LN|..LT)-')
# Without a sky projection or a unit, a larger step counts pixels or microns rather than degrees.
_LARGEST_BARE_DEGREES = 0.02


def header_text(text: str) -> str:
    """Return text as the printable ASCII that a header can hold, with escapes for the rest."""
    return ''.join(c if ' ' <= c <= '~' else c.encode('unicode_escape').decode() for c in text)


def header_value(header: fits.Header, key: str) -> Any:
    """Return a keyword's value, or None if it is absent or unreadable."""
    try:
        with ignoring_warnings(fits.verify.VerifyWarning):
            return header.get(key)
    except (fits.VerifyError, ValueError):
        return None


def header_number(header: fits.Header, key: str) -> float | None:
    """Return a keyword's value if it is a finite number, also one written as a string."""
    value = header_value(header, key)
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    return number if math.isfinite(number) and not isinstance(value, bool) else None


def celestial_wcs(header: fits.Header | None) -> 'WCS | None':
    """Return the sky coordinates of a header; None if they are absent, broken or a placeholder."""
    if header is None or not _has_sky_axes(header) or _matrix_scale(header) is None:
        return None
    from astropy.wcs import WCS

    # Distortion tables lie in other HDUs, and astropy refuses a header that only points to them.
    header = header.copy()
    for pattern in ('CPDIS*', 'CPERR*', 'DP1*', 'DP2*', 'D2IM*', 'AXISCORR'):
        for key in set(header[pattern] if '*' in pattern else [pattern]):
            header.remove(key, ignore_missing=True, remove_all=True)
    with ignoring_warnings():
        try:
            wcs = WCS(header, naxis=2)
            wcs.wcs.set()
        except Exception:  # wcslib's errors have no common base
            return None
    return wcs if wcs.has_celestial else None


def pixel_scale(header: fits.Header | None) -> u.Quantity | None:
    """Return the side of a pixel, from the WCS or a keyword; None if the header does not say."""
    if header is None:
        return None
    from_matrix = _matrix_scale(header)
    candidates = (
        from_matrix if _has_sky_axes(header) else None,
        *(_keyword_scale(header, key) for key in _SCALE_KEYWORDS),
        _field_of_view_scale(header),
        from_matrix,
    )
    return next((arcsec * u.arcsec for arcsec in candidates if arcsec), None)


def image_metadata(header: fits.Header) -> dict[str, Any]:
    """Return what a header says of its pixels, as arguments of an `Image`."""
    levels = [header_number(header, key) or 0 for key in SATURATION_KEYWORDS]
    gains = [header_number(header, key) or 0 for key in _GAIN_KEYWORDS]
    return {
        'header': header,
        'wcs': celestial_wcs(header),
        'unit': str(header_value(header, 'BUNIT') or ''),
        'pixel_scale': pixel_scale(header),
        'gain': next((gain for gain in gains if gain > 0), None),
        # Zero and one are placeholders, or flags.
        'saturation': min((level for level in levels if level > 1), default=math.inf),
    }


def _has_sky_axes(header: fits.Header) -> bool:
    """Tell whether the first axis is a sky projection."""
    return bool(_SKY_AXIS.match(str(header_value(header, 'CTYPE1'))))


def _arcsec_per_unit(text: str) -> float | None:
    """Return the size of the first unit of angle that a text names."""
    found = [
        (match.start(), arcsec)
        for pattern, arcsec in _ARCSEC_PER_UNIT.items()
        if (match := re.search(rf'(?<![a-z])(?:{pattern})', text, re.I))
    ]
    return min(found)[1] if found else None


def _keyword_scale(header: fits.Header, key: str) -> float | None:
    """Read a scale that is in arcseconds, unless its value or its comment names another unit."""
    match = _NUMBER_AND_UNIT.match(str(header_value(header, key)))
    if match is None:
        return None
    unit = _arcsec_per_unit(match[2]) or _arcsec_per_unit(header.comments[key]) or 1.0
    arcsec = abs(float(match[1].upper().replace('D', 'E'))) * unit
    return arcsec if math.isfinite(arcsec) else None


def _field_of_view_scale(header: fits.Header) -> float | None:
    """Read STPSF's field of view, whose FOVPIXEL counts detector pixels rather than samples."""
    arcsec, pixels = _keyword_scale(header, 'FOV'), header_number(header, 'FOVPIXEL')
    if not arcsec or not pixels or pixels < 1:
        return None
    samples = header_number(header, 'NAXIS1')
    return arcsec / (samples if samples and samples % pixels == 0 else pixels)


def _matrix_scale(header: fits.Header) -> float | None:
    """Read the scale of CD, or of PC times CDELT, in arcseconds."""
    step = _matrix_step(header)
    if not 0 < step < math.inf:
        return None
    unit = str(header_value(header, 'CUNIT1') or '').strip()
    if unit:
        arcsec = _arcsec_per_unit(unit)
    elif _has_sky_axes(header) or step <= _LARGEST_BARE_DEGREES:
        arcsec = 3600.0
    else:
        arcsec = None
    is_placeholder = arcsec == 3600 and math.isclose(step, 1)
    return None if arcsec is None or is_placeholder else step * arcsec


def _matrix_step(header: fits.Header) -> float:
    """Return the root of a pixel's area in the header's own unit, or zero."""
    pc, cd = (
        [header_number(header, f'{name}{i}_{j}') for i in (1, 2) for j in (1, 2)]
        for name in ('PC', 'CD')
    )
    first, second = header_number(header, 'CDELT1'), header_number(header, 'CDELT2')
    if any(cd) and not (any(pc) and (first or second)):
        a, b, c, d = (value or 0.0 for value in cd)
        # Files that state nothing but a scale often give one element.
        return math.sqrt(abs(a * d - b * c)) or (0.0 if b or c else abs(a or d))
    if not (any(pc) or first or second):
        return 0.0
    a, b, c, d = (
        one if value is None else value for value, one in zip(pc, (1, 0, 0, 1), strict=True)
    )
    area = (first or second or 1.0) * (second or first or 1.0)
    return math.sqrt(abs((a * d - b * c) * area))
