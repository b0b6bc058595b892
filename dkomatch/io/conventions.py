"""What the HDUs, flags and keywords of each observatory's files mean: one table."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum

from astropy.io import fits

from dkomatch.io.headers import header_number, header_value

ALL_BITS = -1


class Role(StrEnum):
    """What an image HDU holds. Of several noise maps, the kind that is listed first is used."""

    DATA = 'data'
    STDDEV = 'standard deviation'
    VARIANCE = 'variance'
    IVAR = 'inverse variance'
    #: An inverse variance up to an unknown factor.
    WEIGHT = 'weight'
    #: One of several that add up to the variance.
    VARIANCE_TERM = 'variance term'
    FLAGS = 'flags'
    #: The PSF of the image, which the common PSF replaces.
    PSF = 'PSF'
    #: A documented map that a new PSF does not change, such as the pixel area.
    ANCILLARY = 'ancillary'
    #: Never the image to match, though it may depend on the PSF.
    OTHER = 'other'


NOISE_ROLES = (Role.STDDEV, Role.VARIANCE, Role.IVAR, Role.WEIGHT, Role.VARIANCE_TERM)


@dataclass(frozen=True)
class Convention:
    """The rules of one family of products. Names and values are regular expressions."""

    product: str
    #: The document that the entry rests on.
    source: str
    #: A file follows the convention if one of these keywords has such a value.
    marks: Mapping[str, str] = field(default_factory=dict)
    #: The names of HDUs, or their ends as in ``CHIP1.ERR``. They hold for any file, because
    #: cutouts often lose the marks.
    names: Mapping[Role, str] = field(default_factory=dict)
    #: A part of the name of a noise map that is a file of its own.
    noise_files: Mapping[Role, str] = field(default_factory=dict)
    #: What a map that is called a weight really holds, in a file that has the marks.
    weight: Role = Role.WEIGHT
    #: The sum of the flags that mark bad pixels, in a file that has the marks.
    bad_bits: int = ALL_BITS
    #: The same by name, for masks whose header has a card ``MP_<name> = <bit number>`` for each.
    bad_planes: str = ''
    #: Keywords with the FWHM of the PSF, and their unit: ``'pixel'`` or ``'arcsec'``.
    fwhm: Mapping[str, str] = field(default_factory=dict)
    #: What else a user should know.
    remark: str = ''

    def applies(self, headers: Sequence[fits.Header]) -> bool:
        """Tell whether one of the headers has a mark."""
        return any(
            (value := header_value(header, key)) is not None and _is(pattern, str(value).strip())
            for header in headers
            for key, pattern in self.marks.items()
        )


CONVENTIONS = (
    Convention(
        'Any FITS file',
        'Common usage',
        names={
            Role.DATA: 'SCI|SCIENCE|DATA|IMAGE|FLUX',
            Role.STDDEV: '(ERR|ERROR|ERRS|UNC|UNCERTAINTY|SIGMA|STDDEV|RMS)(_?MAP)?',
            Role.VARIANCE: '(VAR|VARIANCE)(_?MAP)?',
            Role.IVAR: 'IVAR|INV_?VAR|INVERSE_VARIANCE',
            Role.WEIGHT: '(WHT|WEIGHTS?)(_?MAP)?',
            Role.FLAGS: 'DQ|MASK|BPM|FLAGS?|(DATA_)?QUALITY|BAD_?PIX(ELS?)?(_?MASK)?',
            Role.OTHER: 'PSF|BKG|BACKGROUND|SKY|MODEL|RESID(UAL)?|EXP(OSURE|TIME|MAP)?|COVERAGE'
            '|SEG(MENTATION|MAP)?',
        },
        noise_files={
            Role.STDDEV: 'rms|err|sigma',
            Role.VARIANCE: 'var|variance',
            Role.IVAR: 'ivar|invvar',
        },
        fwhm={'FWHM': '', 'SEEING': '', 'PSF_FWHM': '', 'PSFFWHM': '', 'FWHMPSF': ''},
    ),
    Convention(
        'Astropy CCDData',
        'astropy.nddata, CCDData.to_hdu',
        names={Role.STDDEV: 'UNCERT', Role.PSF: 'PSFIMAGE'},
        remark='UTYPE says what UNCERT holds.',
    ),
    Convention(
        'HST ACS',
        'ACS Data Handbook, data quality flags',
        marks={'INSTRUME': 'ACS'},
        names={Role.ANCILLARY: 'CTX|WCSDVARR|D2IMARR'},
        bad_bits=~(16 | 64),
    ),
    Convention(
        'JWST',
        'jwst pipeline documentation, Science products',
        marks={'TELESCOP': 'JWST', 'INSTRUME': 'NIRCAM|NIRISS|NIRSPEC|MIRI'},
        names={Role.VARIANCE_TERM: 'VAR_[A-Z]+', Role.ANCILLARY: 'CON|AREA|WMAP'},
        bad_bits=1,
    ),
    Convention(
        'Pan-STARRS1',
        'PS1 archive, Stack images',
        marks={'FPA.TELESCOPE': 'PS1', 'BSOFTEN': '.*'},
        weight=Role.VARIANCE,
    ),
    Convention(
        'Rubin LSST, HSC',
        'LSST Science Pipelines, mask planes',
        marks={'MP_BAD': '.*', 'MP_DETECTED': '.*'},
        bad_planes='BAD|SAT|NO_DATA|CR|INTRP|UNMASKEDNAN',
    ),
    Convention('DES', 'despyfits', names={Role.WEIGHT: 'WGT', Role.FLAGS: 'MSK'}),
    Convention('MUSE', 'MPDAF', names={Role.VARIANCE: 'STAT', Role.ANCILLARY: 'FIELDMAP'}),
    Convention('KMOS', 'KMOS pipeline manual', names={Role.STDDEV: 'NOISE'}),
    Convention('TESS', 'TESS Science Data Products Description', names={Role.DATA: 'CAL'}),
)

#: Keywords that say what an HDU holds, and the roles of their values. They go before its name.
_ROLE_KEYWORDS = {
    'UTYPE': {'VarianceUncertainty': Role.VARIANCE, 'InverseVariance': Role.IVAR},
    'HDUCLAS3': {
        'MSE': Role.VARIANCE,
        'RMSE': Role.STDDEV,
        'INVMSE': Role.IVAR,
        'FLAG(16|32|64)BIT|MASKZERO': Role.FLAGS,
    },
}
#: Keywords that stand in for the name of an HDU that has none.
_NAME_KEYWORDS = ('EXTTYPE', 'DES_EXT', 'IMAGETYP')


def followed_by(headers: Sequence[fits.Header]) -> list[Convention]:
    """Return the conventions whose marks the headers have."""
    return [convention for convention in CONVENTIONS if convention.applies(headers)]


def name_of(header: fits.Header) -> str:
    """Return EXTNAME in capitals, or else what a keyword such as EXTTYPE calls the HDU."""
    name = str(header_value(header, 'EXTNAME') or '').strip().upper()
    if name not in ('', 'PRIMARY', 'COMPRESSED_IMAGE'):
        return name
    others = (str(header_value(header, key)).strip().upper() for key in _NAME_KEYWORDS)
    return next((other for other in others if role_of_word(other)), '')


def role_of_word(word: str) -> Role | None:
    """Return the role of an HDU that has just this name."""
    roles = (role for one in CONVENTIONS for role, name in one.names.items() if _is(name, word))
    return next(roles, None)


def readings(name: str) -> Iterator[tuple[Role, str]]:
    """Give each way to read the name of an HDU as a role and a chip, as in ``CHIP1.ERR``."""
    if role := role_of_word(name):
        yield role, ''
    for cut in re.finditer(r'[._ -]+|(?<=[A-Z])(?=\d)', name):
        head, tail = name[: cut.start()], name[cut.end() :]
        for word, chip in ((tail, head), (head, tail)):
            if role := role_of_word(word):
                yield role, chip


def stated_role(header: fits.Header) -> Role | None:
    """Return the role that a header states in a keyword of its own."""
    for key, roles in _ROLE_KEYWORDS.items():
        for pattern, role in roles.items():
            if _is(pattern, str(header_value(header, key)).strip()):
                return role
    return None


def role_of_noise_file(name: str) -> Role | None:
    """Return what a noise map holds by the name of its file, whose last known word counts."""
    for word in reversed(re.split(r'[._-]', name)[1:]):
        for convention in CONVENTIONS:
            for role, pattern in convention.noise_files.items():
                if _is(pattern, word):
                    return role
    return None


def true_role(role: Role, conventions: Sequence[Convention]) -> Role:
    """Return what a map holds, where an observatory calls something else a weight."""
    meant = (one.weight for one in conventions if one.weight is not Role.WEIGHT)
    return next(meant, role) if role is Role.WEIGHT else role


def usual_bad_bits(headers: Sequence[fits.Header]) -> tuple[int, str]:
    """
    Return the sum of the flags that mark bad pixels, and the product whose rule that is.

    ``headers`` are that of the flags, and then that of their image.
    """
    planes = {
        key[3:]: int(bit)
        for header in reversed(headers)
        for key in header
        if key.startswith('MP_') and (bit := header_number(header, key)) is not None and bit >= 0
    }
    for one in followed_by(headers):
        if one.bad_planes:
            # A bit without a name may mean anything, so it stays bad.
            good = {bit for name, bit in planes.items() if not _is(one.bad_planes, name)}
            return ~sum(1 << bit for bit in good if bit < 64), one.product
        if one.bad_bits != ALL_BITS:
            return one.bad_bits, one.product
    return ALL_BITS, ''


def fwhm_keywords(header: fits.Header) -> dict[str, str]:
    """Return the keywords that may hold an image's FWHM, each with its unit if that is known."""
    units: dict[str, str] = {}
    for convention in (*reversed(CONVENTIONS), *followed_by([header])):
        units |= convention.fwhm
    return units


def _is(pattern: str, text: str) -> bool:
    return re.fullmatch(pattern, text, re.IGNORECASE) is not None
