"""What the HDUs, flags and keywords of each observatory's files mean: one table."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from fnmatch import fnmatchcase
from functools import cache
from typing import Any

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
    """The rules of one family of products. Each string lists words, which may have wildcards."""

    product: str
    #: The document, or the part of a pipeline, that the entry rests on.
    source: str
    #: A file follows the convention if, for each item, one of the keywords has one of the values.
    marks: Mapping[str, str] = field(default_factory=dict)
    #: The names of HDUs, or their ends as in ``CHIP1.ERR``. They hold for any file, because
    #: cutouts often lose the marks.
    names: Mapping[Role, str] = field(default_factory=dict)
    #: Words in the name of a noise map that is a file of its own.
    noise_files: Mapping[Role, str] = field(default_factory=dict)
    #: What a weight map that has the marks really holds.
    weight: Role = Role.WEIGHT
    #: The sum of the flags that mark bad pixels.
    bad_bits: int = ALL_BITS
    #: The same by name, for masks whose header has a card ``MP_<name> = <bit number>`` for each.
    bad_planes: str = ''
    #: Keywords with the FWHM of the PSF, and their unit: ``'pixel'``, ``'arcsec'`` or unknown.
    fwhm: Mapping[str, str] = field(default_factory=dict)
    #: What else the manual says.
    remark: str = ''

    def is_marked(self, headers: Sequence[fits.Header]) -> bool:
        """Tell whether the headers together have all the marks. Without any, every file has."""
        return all(
            any(
                _is_among(header_value(one, key), values) for one in headers for key in keys.split()
            )
            for keys, values in self.marks.items()
        )


#: Where two entries apply to a file, the earlier one decides.
CONVENTIONS = (
    Convention(
        'Any FITS file',
        'Common usage',
        names={
            Role.DATA: 'SCI SCIENCE DATA IMAGE FLUX',
            Role.STDDEV: 'ERR ERROR ERRS UNC UNCERTAINTY SIGMA STDDEV RMS',
            Role.VARIANCE: 'VAR VARIANCE',
            Role.IVAR: 'IVAR INVVAR INV_VAR',
            Role.WEIGHT: 'WHT WEIGHT WEIGHTS',
            Role.FLAGS: 'DQ MASK BPM FLAG FLAGS QUALITY DATA_QUALITY BADPIX BAD_PIX*',
            Role.OTHER: 'PSF BKG BACKGROUND SKY MODEL RESIDUAL EXP EXPOSURE EXPTIME COVERAGE SEG '
            'SEGMENTATION',
        },
        noise_files={
            Role.STDDEV: 'rms err sigma',
            Role.VARIANCE: 'var variance',
            Role.IVAR: 'ivar invvar',
            Role.WEIGHT: 'weight weights wht wgt',
        },
        fwhm=dict.fromkeys(('FWHM', 'SEEING', 'PSFFWHM', 'FWHMPSF'), ''),
    ),
    Convention(
        'Astropy CCDData',
        'astropy.nddata.CCDData.to_hdu',
        names={Role.STDDEV: 'UNCERT', Role.PSF: 'PSFIMAGE'},
        remark='UTYPE says what UNCERT holds.',
    ),
    # Masks that name their own planes go before the rules of an instrument.
    Convention(
        'SPHEREx',
        'The FLAGS header of the spectral images',
        marks={'MP_NONFUNC MP_SOURCE': '*'},
        names={Role.ANCILLARY: 'ZODI'},
        bad_planes='TRANSIENT OVERFLOW SUR_ERROR PHANTOM REFERENCE NONFUNC MISSING_DATA HOT COLD '
        'NONLINEAR PERSIST OUTLIER',
    ),
    Convention(
        'Rubin LSST and HSC',
        'The badMaskPlanes of ip_diffim, and the headers that afw writes',
        marks={'MP_BAD MP_SAT MP_NO_DATA MP_DETECTED': '*'},
        bad_planes='BAD SAT NO_DATA CR INTRP UNMASKEDNAN',
        remark='EXTTYPE names an HDU that has no EXTNAME.',
    ),
    Convention(
        'DES and DECam',
        'The BADPIX definitions of the DES data management',
        marks={'DES_EXT INSTRUME': 'IMAGE MASK DECam'},
        names={Role.WEIGHT: 'WGT', Role.FLAGS: 'MSK'},
        # STAR, SUSPECT, FIXED, NEAREDGE and TAPEBUMP keep their weight in the survey's own maps.
        bad_bits=~(32 | 2048 | 4096 | 8192 | 16384),
        fwhm={'FWHM': 'pixel'},
    ),
    Convention(
        'ESO science data products',
        'The HDUCLAS keywords of ESO headers',
        names={Role.OTHER: 'CONFIDENCE'},
        fwhm={'PSF_FWHM': 'arcsec', 'SKY_RES': 'arcsec'},
        remark='HDUCLAS3 says what an HDU holds, and SCIDATA to which image it belongs.',
    ),
    Convention(
        'Euclid VIS and NISP',
        'The flags of calibrated frames, as legacypipe quotes the Data Product Description',
        marks={'TELESCOP INSTRUME': 'Euclid* NISP*'},
        names={Role.FLAGS: 'FLG'},
        # INVALID sums up the others, of which some are on most pixels or on every star.
        bad_bits=1,
    ),
    Convention(
        'HST ACS',
        'The ACS flags in stginga, and the final_bits of DrizzlePac',
        marks={'INSTRUME': 'ACS'},
        names={Role.ANCILLARY: 'CTX WCSDVARR D2IMARR'},
        # Stable hot and warm pixels, which the dark corrects. DrizzlePac also keeps saturated ones.
        bad_bits=~(16 | 64),
    ),
    Convention(
        'HST WFC3/IR',
        'The WFC3 flags in calwf3, and the final_bits of DrizzlePac',
        marks={'INSTRUME': 'WFC3', 'DETECTOR': 'IR'},
        names={Role.ANCILLARY: 'SAMP TIME'},
        # Also blobs, and cosmic rays that the ramp fit has removed.
        bad_bits=~(16 | 64 | 512 | 8192),
    ),
    Convention(
        'HST WFC3/UVIS',
        'The WFC3 flags in calwf3, and the final_bits of DrizzlePac',
        marks={'INSTRUME': 'WFC3'},
        bad_bits=~(16 | 64),
    ),
    Convention(
        'HST WFPC2',
        'WFPC2 Data Handbook, table 3.3',
        marks={'INSTRUME': 'WFPC2'},
        # Repaired warm pixels.
        bad_bits=~1024,
        remark="Planes with CTYPE3 = 'GROUP_NUMBER' are chips.",
    ),
    Convention(
        'JWST',
        'The image schema of stdatamodels, and the flags of stcal',
        marks={'TELESCOP INSTRUME': 'JWST NIRCAM NIRISS NIRSPEC MIRI'},
        names={
            Role.VARIANCE_TERM: 'VAR_*',
            Role.ANCILLARY: 'CON AREA WMAP',
            Role.OTHER: 'ZEROFRAME',
        },
        # DO_NOT_USE.
        bad_bits=1,
        remark='The ASDF extension is left out after resampling.',
    ),
    Convention('KMOS', 'The cubes of the KMOS pipeline', names={Role.STDDEV: 'NOISE'}),
    Convention('Las Cumbres', 'The photometry stage of BANZAI', fwhm={'L1FWHM': 'arcsec'}),
    Convention(
        'Legacy Surveys',
        'The MASKBITS of legacypipe',
        marks={'EXTNAME': 'MASKBITS'},
        names={Role.FLAGS: 'MASKBITS'},
        # SATUR and ALLMASK of each band. The others mark the surroundings of bright sources.
        bad_bits=4 | 8 | 16 | 32 | 64 | 128 | 16384 | 32768,
        remark='IMAGETYP names an HDU that has no EXTNAME.',
    ),
    Convention(
        'MaNGA',
        'The DRP bit mask in the documentation of mangadap',
        marks={'INSTRUME MASKNAME': 'MaNGA*'},
        names={Role.ANCILLARY: 'LSFPRE LSFPOST DISP PREDISP'},
        # FORESTAR.
        bad_bits=~8,
    ),
    Convention(
        'MUSE',
        'The object format in the documentation of MPDAF',
        names={Role.VARIANCE: 'STAT', Role.ANCILLARY: 'FIELDMAP'},
    ),
    Convention(
        'Pan-STARRS1',
        'The PS1 archive: image data products, and the cutout service',
        marks={'FPA.TELESCOPE FPA.INSTRUMENT BSOFTEN': 'PS1 GPC1 [0-9]*'},
        noise_files={Role.VARIANCE: 'wt'},
        weight=Role.VARIANCE,
        fwhm={'CHIP.SEEING': 'pixel'},
        remark='BSOFTEN and BOFFSET mean asinh pixels, which are made linear.',
    ),
    Convention(
        'Roman, as FITS',
        'The flags of romancal',
        marks={'TELESCOP': 'ROMAN'},
        # DO_NOT_USE.
        bad_bits=1,
    ),
    Convention(
        'Spitzer',
        'The names of the IRAC products',
        noise_files={Role.STDDEV: 'bunc cbunc munc'},
    ),
    Convention('TESS', 'The full-frame images, as astrocut reads them', names={Role.DATA: 'CAL'}),
    Convention(
        'WISE and unWISE',
        'The FILETYPE of Atlas images, and the outputs of unwise-coadds',
        noise_files={Role.STDDEV: 'unc std'},
    ),
    Convention(
        'ZTF',
        'The headers of science images',
        marks={'INSTRUME': 'ZTF*'},
        fwhm={'SEEING': 'pixel'},
    ),
)

#: The classes of `astropy.nddata`, as the keyword UTYPE names them.
UNCERTAINTY_TYPES = {
    Role.STDDEV: 'StdDevUncertainty',
    Role.VARIANCE: 'VarianceUncertainty',
    Role.IVAR: 'InverseVariance',
}
#: Keywords that say what an HDU holds, whatever its name.
_ROLE_KEYWORDS = {
    'UTYPE': UNCERTAINTY_TYPES,
    'HDUCLAS3': {
        Role.VARIANCE: 'MSE',
        Role.STDDEV: 'RMSE',
        Role.IVAR: 'INVMSE',
        Role.FLAGS: 'FLAG*BIT MASKZERO',
        Role.OTHER: 'INVRMSE MASKONE',
    },
}
#: Keywords that stand in for the name of an HDU that has none, and the values for which they do.
_NAME_KEYWORDS = {
    'EXTTYPE': 'IMAGE MASK VARIANCE',
    'DES_EXT': 'IMAGE MASK WEIGHT',
    'IMAGETYP': 'IMAGE INVVAR',
}


def followed_by(headers: Sequence[fits.Header]) -> list[Convention]:
    """Return the conventions that hold for a file with these headers."""
    return [convention for convention in CONVENTIONS if convention.is_marked(headers)]


def name_of(header: fits.Header) -> str:
    """Return EXTNAME in capitals, or else what a keyword such as EXTTYPE calls the HDU."""
    name = str(header_value(header, 'EXTNAME') or '').strip().upper()
    if name not in ('', 'PRIMARY', 'COMPRESSED_IMAGE'):
        return name
    for key, words in _NAME_KEYWORDS.items():
        if _is_among(value := header_value(header, key), words):
            return str(value).strip().upper()
    return ''


def readings(name: str) -> Iterator[tuple[Role, str]]:
    """Give each way to read the name of an HDU as a role and a chip, as in ``CHIP1.ERR``."""
    if role := _role_of_name(name):
        yield role, ''
    for cut in re.finditer(r'[._ -]+|(?<=[A-Z])(?=\d)', name):
        head, tail = name[: cut.start()], name[cut.end() :]
        for word, chip in ((tail, head), (head, tail)):
            if role := _role_of_name(word):
                yield role, chip


def stated_role(header: fits.Header) -> Role | None:
    """Return the role that a header states in a keyword of its own."""
    roles = (_find(header_value(header, key), table) for key, table in _ROLE_KEYWORDS.items())
    return next(filter(None, roles), None)


def role_of_noise_file(name: str, image: str, headers: Sequence[fits.Header]) -> Role | None:
    """Return what a noise map holds by the last known word in its name that ``image`` lacks."""
    words, shared = (re.split(r'[._\[-]', one.lower()) for one in (name, image))
    conventions, words = followed_by(headers), [x for x in reversed(words) if x not in shared]
    roles = (_find(word, one.noise_files) for word in words for one in conventions)
    return next(filter(None, roles), None)


def true_role(role: Role, header: fits.Header) -> Role:
    """Return what a map with this header holds, as some observatories misname a weight."""
    meant = (one.weight for one in followed_by([header]) if one.weight is not Role.WEIGHT)
    return next(meant, role) if role is Role.WEIGHT else role


def usual_bad_bits(flags: fits.Header, image: fits.Header) -> tuple[int, str]:
    """Return the sum of the flags that mark bad pixels, and the product whose rule that is."""
    planes = {
        key[3:].upper(): int(bit)
        for header in (image, flags)
        for key in header
        if key.upper().startswith('MP_')
        and (bit := header_number(header, key)) is not None
        and 0 <= bit < 64
    }
    for one in followed_by([flags, image]):
        if one.bad_planes:
            # A bit without a name may mean anything, so it stays bad.
            good = {bit for name, bit in planes.items() if not _is_among(name, one.bad_planes)}
            return ~sum(1 << bit for bit in good), one.product
        if one.bad_bits != ALL_BITS:
            return one.bad_bits, one.product
    return ALL_BITS, ''


def fwhm_keywords(header: fits.Header) -> dict[str, str]:
    """Return the keywords that may hold an image's FWHM, each with its unit if that is known."""
    units = {key: '' for convention in CONVENTIONS for key in convention.fwhm}
    for convention in followed_by([header]):
        units |= convention.fwhm
    return units


@cache
def _role_of_name(name: str) -> Role | None:
    """Return the role of an HDU that has just this name, with or without MAP at its end."""
    words = re.sub('_?MAP$', '', name), name
    return next(filter(None, (_find(x, one.names) for x in words for one in CONVENTIONS)), None)


def _find(word: Any, table: Mapping[Role, str]) -> Role | None:
    return next((role for role, words in table.items() if _is_among(word, words)), None)


def _is_among(value: Any, words: str) -> bool:
    text = str(value).strip().upper()
    return value is not None and any(fnmatchcase(text, word) for word in words.upper().split())
