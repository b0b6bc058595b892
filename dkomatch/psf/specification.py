"""PSFs that are named by a string: ``gaussian:FWHM``, ``moffat:FWHM[:BETA]`` or a keyword."""

import os
from typing import Any

import astropy.units as u

from dkomatch.io.fits_files import split_hdu
from dkomatch.psf.model import PSF

#: In place of a PSF: measure it on the image's stars.
STARS = 'stars'
#: In place of a target: the sharpest round PSF that every image can reach.
ROUND = 'round'


def is_keyword(value: Any, keyword: str) -> bool:
    """Tell whether a value is `STARS` or `ROUND`. A file of that name is given as ``./stars``."""
    return isinstance(value, str) and value.strip().lower() == keyword


def is_profile(value: Any) -> bool:
    """Tell whether a value is meant as ``gaussian:...`` or ``moffat:...``, and not as a file."""
    return (
        isinstance(value, str)
        and value.strip().lower().split(':')[0] in ('gaussian', 'moffat')
        and not os.path.lexists(split_hdu(value)[0])
    )


def parse_psf(value: Any, option: str, keyword: str | None) -> Any:
    """
    Return the PSF that a string describes, or ``keyword``; files and objects stay as they are.

    Parameters
    ----------
    value : object
        What the user gave for one PSF.
    option : str
        What messages call it, such as ``'psfs (--psf)'``.
    keyword : str or None
        `STARS` or `ROUND`, if the option takes one.
    """
    if keyword and is_keyword(value, keyword):
        return keyword
    if not isinstance(value, str) or os.path.lexists(split_hdu(value)[0].expanduser()):
        return value
    family, *numbers = value.strip().lower().split(':')
    try:
        if family == 'gaussian' and len(numbers) == 1:
            return PSF.gaussian(_parse_width(numbers[0]))
        if family == 'moffat' and len(numbers) == 1:
            return PSF.moffat(_parse_width(numbers[0]))
        if family == 'moffat' and len(numbers) == 2:
            return PSF.moffat(_parse_width(numbers[0]), beta=_parse_beta(numbers[1]))
    except ValueError as error:
        raise ValueError(f'{option} is {value!r}: {error}') from None
    if not is_profile(value) and (not numbers or '/' in value) and '.' in value:
        return value  # A missing file, which its reader reports.
    forms = ', '.join(filter(None, ['gaussian:FWHM', 'moffat:FWHM', 'moffat:FWHM:BETA', keyword]))
    raise ValueError(
        f'{option} must be {forms} or a file that exists, but is {value!r}. Try, for example, '
        'gaussian:4.5 or moffat:1.2arcsec:3.'
    )


def _parse_width(text: str) -> float | u.Quantity:
    """Parse a number of pixels, or an angle."""
    try:
        width = u.Quantity(text.removesuffix('px').replace('"', 'arcsec'))
        if width.unit in (u.dimensionless_unscaled, u.pixel):
            return float(width.value)
        return width.to(u.arcsec)
    except (TypeError, ValueError):
        raise ValueError(
            'the FWHM must be a number of pixels or an angle, such as 4.5 or 1.2arcsec.'
        ) from None


def _parse_beta(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError('BETA must be a number above 1, such as 2.8.') from None
