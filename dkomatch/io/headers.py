"""What a FITS header says of its pixels: coordinates, scale, unit, gain and saturation."""

import math
import re
from typing import TYPE_CHECKING, Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.io import fits

from dkomatch.core.errors import ignoring_warnings
from dkomatch.core.types import FloatArray, Shape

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
    'PXSCAL1',
)
SATURATION_KEYWORDS = ('SATURATE', 'SATLEVEL', 'MAXLIN')
# Where a camera states both, GAIN is a setting in its maker's own unit.
_GAIN_KEYWORDS = ('EGAIN', 'GAIN')
_BAYER_KEYWORDS = ('BAYERPAT', 'COLORTYP')
SIP_KEYWORDS = r'(A|B|AP|BP)_(ORDER|DMAX|\d+_\d+)'
_PER_SOLID_ANGLE = re.compile(
    r'(?i:(?<![a-z])(sr|ster(adian)?s?|arcsec|asec|arcmin|deg|beam'
    r'|rayleighs?|([munµ]|milli|micro)?kelvins?)(?![a-z]))'
    r'|^[munµ]?K(?![A-Za-z])|^[mu]?K_?(CMB|RJ)|^k?R$'
)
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


class Softening(NamedTuple):
    """Pan-STARRS' asinh scaling: ``flux = offset + 2 * soften * sinh(0.4 * ln(10) * value)``."""

    soften: float
    offset: float

    @staticmethod
    def is_plausible(values: FloatArray) -> bool:
        """Tell asinh pixels from those of a file that was made linear and kept its cards."""
        # The values are magnitudes, and 25 of those span more than any detector does.
        return not (np.abs(values) > 25).any()

    def to_flux(self, values: FloatArray) -> FloatArray:
        """Return linear pixel values."""
        with np.errstate(over='ignore'):
            return self.offset + 2 * self.soften * np.sinh(0.4 * math.log(10) * values)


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


def header_unit(header: fits.Header) -> u.UnitBase | None:
    """Return the unit in ``BUNIT``, if astropy knows it."""
    with ignoring_warnings(u.UnitsWarning):
        unit = u.Unit(str(header_value(header, 'BUNIT') or '?'), parse_strict='silent')
    return None if isinstance(unit, u.UnrecognizedUnit) else unit


def is_surface_brightness(unit: str) -> bool:
    """Tell whether a unit is per solid angle or beam, a temperature, or the rayleigh."""
    return _PER_SOLID_ANGLE.search(unit.strip()) is not None


def softening(header: fits.Header) -> Softening | None:
    """Return the asinh scaling of the pixels, if they have one."""
    soften, offset = header_number(header, 'BSOFTEN'), header_number(header, 'BOFFSET')
    return Softening(soften, offset) if soften and offset is not None else None


def check_not_mosaic(header: fits.Header, name: str) -> None:
    """Refuse the raw frame of a color camera, whose neighboring pixels saw other colors."""
    for key in _BAYER_KEYWORDS:
        pattern = str(header_value(header, key)).strip()
        if re.fullmatch('[RGBCMY]{4,}', pattern.upper()):
            raise ValueError(
                f'{name} is a Bayer mosaic ({key} = {pattern!r}), whose colors a kernel would '
                'mix. Debayer it first, or split it into its four colors. If that has been done, '
                f'delete the {key} card.'
            )


def check_sky_axes_first(header: fits.Header, name: str) -> None:
    """Refuse a cube whose planes are not images of the sky."""
    if any(_SKY_AXIS.match(str(header_value(header, f'CTYPE{axis}'))) for axis in (3, 4)):
        raise ValueError(
            f'The sky must be on the first two axes of {name}, but CTYPE1 and CTYPE2 are '
            f'{header_value(header, "CTYPE1")!r} and {header_value(header, "CTYPE2")!r}. Transpose '
            'the cube first.'
        )


def spectral_coordinates(header: fits.Header, shape: Shape, hdus: Any = ()) -> FloatArray | None:
    """
    Return the coordinate of each plane of a cube, in the header's unit; None if it has none.

    Linear, ``-LOG`` and ``-TAB`` axes follow Greisen et al. (2006, A&A 446, 747). Others are
    taken as linear, which is their first order. ``hdus`` may hold the lookup table.
    """
    count = math.prod(shape[:-2])
    if count == 1:
        return None
    axis = len(shape) - shape.index(count)
    kind = str(header_value(header, f'CTYPE{axis}')).strip()
    if kind.endswith('-TAB'):
        table, column = (str(header_value(header, f'PS{axis}_{n}')).upper() for n in (0, 1))
        for hdu in hdus:
            is_table = hdu.name.upper() == table and not hdu.is_image
            if is_table and column in map(str.upper, hdu.columns.names):
                values = np.array(hdu.data[column], float).ravel()
                return values if len(values) == count else None
        return None
    start, origin, cd, pc, cdelt = (
        header_number(header, key.replace('#', str(axis)))
        for key in ('CRVAL#', 'CRPIX#', 'CD#_#', 'PC#_#', 'CDELT#')
    )
    step = cd or (cdelt or 0) * (pc or 1)
    if not start or not step:
        return None
    offsets = step * (np.arange(1, count + 1) - (origin or 0))
    return start * np.exp(offsets / start) if kind.endswith('-LOG') else start + offsets


def has_sip(header: fits.Header) -> bool:
    """Tell whether SIP terms apply. A drizzled image can keep an input's, but drops the suffix."""
    return str(header_value(header, 'CTYPE1')).strip().endswith('-SIP')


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
    if not has_sip(header):
        for key in {key for key in header if re.fullmatch(SIP_KEYWORDS, key)}:
            header.remove(key, remove_all=True)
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
