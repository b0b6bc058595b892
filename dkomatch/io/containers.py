"""Converting the image types of numpy, astropy and dask to an `Image` or a `Cube`, and back."""

import copy
import math
import os
import re
import sys
from numbers import Real
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits

from dkomatch.core.config import check_limit
from dkomatch.core.errors import locking_filters
from dkomatch.core.moments import measure_fwhm
from dkomatch.core.settings import check_number
from dkomatch.core.types import FloatArray
from dkomatch.image.box import Box
from dkomatch.image.cube import Cube, without_empty_noise
from dkomatch.image.displacement import Displacement
from dkomatch.image.image import ArrayReader, Image, Pixels, as_float, float_type, is_lazy
from dkomatch.io.cards import STORAGE_KEYWORDS, WCS_KEYWORDS, Cards, shift_wcs, with_fwhm
from dkomatch.io.headers import (
    check_not_mosaic,
    check_sky_axes_first,
    header_text,
    header_unit,
    header_value,
    image_metadata,
    softening,
    spectral_coordinates,
)

_IMAGE_HDUS = (fits.PrimaryHDU, fits.ImageHDU, fits.CompImageHDU)
# The power that turns each kind of uncertainty into a variance.
_VARIANCE_POWERS = {'StdDevUncertainty': 2, 'VarianceUncertainty': 1, 'InverseVariance': -1}


def is_nddata(given: Any) -> bool:
    """Tell whether something is an `~astropy.nddata.NDData`, without importing that."""
    return _is_a(given, 'astropy.nddata', 'NDData')


def is_cube(given: Any) -> bool:
    """Tell whether an array, an NDData or an HDU has three axes."""
    array = given.data if is_nddata(given) else given
    return len(getattr(array, 'shape', ())) == 3


def as_image(given: Any, name: str) -> Image:
    """Return an array, masked array, Quantity, NDData, HDU or dask array, without a copy."""
    if isinstance(given, Image):
        return given
    image = _describe(given, name, *_unwrap(given, name))
    check_not_mosaic(image.header, name)
    return image


def as_cube(given: Any, name: str) -> Cube:
    """Return what `as_image` takes, with axes ``(plane, y, x)``; the mask may be 2-D."""
    if isinstance(given, Cube):
        return given
    arrays, unit = _unwrap(given, name, ndim=3)
    template = _describe(given, name, Pixels(*(x if x is None else x[0] for x in arrays)), unit)
    header = _wcs_cards(given).to_header() or _header_of(given)
    check_sky_axes_first(header, name)
    if header_value(header, 'CTYPE3') == 'GROUP_NUMBER':
        raise ValueError(
            f"The planes of {name} are separate chips (CTYPE3 = 'GROUP_NUMBER'), not one field. "
            'Match each with the same chip of another image, or give the files to match_files.'
        )
    # A noise of zero marks missing data, but not in all of a cube.
    has_noise = arrays.variance is not None and any((x > 0).any() for x in arrays.variance)

    def read(planes: slice, box: Box) -> Pixels:
        data, mask, variance = (x if x is None else x[planes, *box] for x in arrays)
        mask = None if mask is None else np.asarray(mask, bool)
        variance = None if variance is None else as_float(variance)
        block = Pixels(as_float(data), mask, variance)
        return without_empty_noise(block) if has_noise else block

    return Cube(template, len(arrays.data), read, spectral_coordinates(header, arrays.data.shape))


def as_variance(variance: Any) -> tuple[Pixels, u.UnitBase | None]:
    """Return a number, a map or an image's uncertainty as a variance, and the unit of its root."""
    if _is_a(variance, 'astropy.nddata', 'NDUncertainty'):
        raise TypeError(
            f'variance must be a number, a map or an image, but is a {type(variance).__name__}. '
            'Give the image that it belongs to.'
        )
    unit = None
    if isinstance(variance, u.Quantity | np.ndarray) and variance.ndim == 0:
        unit = variance.unit**0.5 if isinstance(variance, u.Quantity) else None
        variance = np.asarray(variance).item()
    if variance is None or np.isscalar(variance):
        return Pixels(None, None, check_number('variance', variance, allow_zero=True)), unit
    pixels, unit = _unwrap(variance, 'variance')
    if not is_nddata(variance):
        return Pixels(None, pixels.mask, pixels.data), None if unit is None else unit**0.5
    if pixels.variance is None:
        raise ValueError(
            f'variance is a {type(variance).__name__} without an uncertainty. Give it one, or give '
            'the variance itself as a number or an array.'
        )
    return pixels, unit


def as_type_of(
    template: Any,
    pixels: Pixels,
    *,
    shift: Displacement | None = None,
    psf: FloatArray | None = None,
) -> Any:
    """
    Return new arrays as an image or cube of the type of ``template``, with its unit, WCS and meta.

    Parameters
    ----------
    template : array-like
        What came in. A type that has no mask gets NaN in its place, written into the data.
    pixels : Pixels
        The new arrays.
    shift : Displacement, optional
        How the WCS follows the stars.
    psf : ndarray, optional
        The new PSF, whose width replaces that in a card such as FWHM.
    """
    (data, mask, variance), shift = pixels, shift or Displacement()
    if is_nddata(template):
        image = _rewrap_nddata(template, data, mask, variance)
        _shift_in_place(image.wcs, shift)
        image.meta = _new_meta(template, shift, psf)
        return image
    if is_lazy(template):
        return _rewrap_lazy(template, data, mask)
    if not isinstance(template, np.ma.MaskedArray) and not _is_masked(template):
        data = _blank(data, mask)
    if isinstance(template, _IMAGE_HDUS):
        return _rewrap_hdu(template, data, _new_meta(template, shift, psf))
    unit = _split_array(template)[2]
    data = data if unit is None else data << unit
    if _is_masked(template):
        from astropy.utils.masked import Masked

        return Masked(data, mask=mask)
    if isinstance(template, np.ma.MaskedArray):
        fill_value = template.fill_value if template.dtype.kind == 'f' else None
        return np.ma.MaskedArray(
            data, np.ma.nomask if mask is None else mask, fill_value=fill_value
        )
    return data


def _is_a(given: Any, module: str, name: str) -> bool:
    """Test for a class whose module is slow to import: until it is, there is no instance."""
    return isinstance(given, getattr(sys.modules.get(module), name, ()))


def _is_masked(given: Any) -> bool:
    return _is_a(given, 'astropy.utils.masked', 'Masked')


def _describe(given: Any, name: str, pixels: Pixels, unit: u.UnitBase | None) -> Image:
    """Return 2-D arrays as an image, with all that ``given`` says of them."""
    header, wcs = _header_of(given), getattr(given, 'wcs', None)
    known: dict[str, Any] = {}
    if wcs is not None and getattr(wcs, 'has_celestial', False):
        with locking_filters():
            known['wcs'] = wcs = wcs.celestial
        # astropy applies the SIP terms that a drizzled file has kept from an input.
        if isinstance(given.meta, fits.Header) and not wcs.wcs.ctype[0].endswith('-SIP'):
            wcs.sip = None
        cards = Cards.of(header).without(WCS_KEYWORDS)
        header = (cards + Cards.of(wcs.to_header(relax=True)).missing_from(cards)).to_header()
    if unit is not None:
        known['unit'] = str(unit)
    known = image_metadata(header) | known
    if pixels.data.dtype.kind in 'iu':
        known['saturation'] = min(known['saturation'], float(np.iinfo(pixels.data.dtype).max))
    return Image(name, tuple(pixels.data.shape), ArrayReader(pixels), **known)


def _unwrap(given: Any, name: str, ndim: int = 2) -> tuple[Pixels, u.UnitBase | None]:
    """Return the arrays of any kind of image, and its unit if astropy knows it."""
    if isinstance(given, _IMAGE_HDUS):
        return _linear(_unwrap_hdu(given, name, ndim), given), header_unit(given.header)
    if is_nddata(given):
        return _linear(_unwrap_nddata(given, name, ndim), given), given.unit
    if isinstance(given, str | os.PathLike | fits.HDUList):
        raise TypeError(
            f'{name} must be one image in memory, but is a {type(given).__name__}. Give an array, '
            'a CCDData or one HDU, for example fits.open(path)[0].'
        )
    if isinstance(given, list | tuple) and len({np.shape(row) for row in given}) > 1:
        raise ValueError(f'{name} must have rows of one length, but they differ.')
    data, mask, unit = _split_array(given)
    return Pixels(_check_data(data, name, type(given), ndim), mask), unit


def _linear(pixels: Pixels, given: Any) -> Pixels:
    """Undo the asinh scaling that a header may state."""
    asinh = softening(_header_of(given))
    if asinh is None or not asinh.is_plausible(pixels.data):
        return pixels
    return pixels._replace(data=asinh.to_flux(as_float(pixels.data)))


def _header_of(given: Any) -> fits.Header:
    """Return the header of an HDU or an NDData; of a dict, the items that a header can hold."""
    meta = given.header if isinstance(given, _IMAGE_HDUS) else getattr(given, 'meta', None)
    if isinstance(meta, fits.Header):
        return meta
    header = fits.Header()
    for name, value in meta.items() if is_nddata(given) and meta else ():
        key = str(name).upper()
        if not re.fullmatch(rf'(?!(END|CONTINUE|HIERARCH|{WCS_KEYWORDS})$)[A-Z0-9_-]{{1,8}}', key):
            continue
        if isinstance(value, u.Quantity) and ('GAIN' in key or value.unit == given.unit):
            value = value.value
        if isinstance(value, str):
            header[key] = header_text(value)
        elif isinstance(value, Real) and math.isfinite(value):
            header[key] = float(value)
    return header


def _wcs_cards(given: Any) -> Cards:
    """Return the FITS WCS of an NDData, if it has one, without its distortions."""
    parameters: Any = getattr(getattr(given, 'wcs', None), 'wcs', None)
    return Cards.parse(parameters.to_header()) if hasattr(parameters, 'to_header') else Cards()


def _new_meta(template: Any, shift: Displacement, psf: FloatArray | None) -> Any:
    """Return a copy of a header or a dict, with the cards that matching outdates set right."""
    is_hdu = isinstance(template, _IMAGE_HDUS)
    meta = copy.deepcopy(template.header if is_hdu else template.meta)
    old = Cards.of(_header_of(template).copy())
    stale = f'{STORAGE_KEYWORDS}|CHECKSUM|DATASUM' if is_hdu else 'BSOFTEN|BOFFSET'
    new = shift_wcs(old, shift).without(stale)
    if psf is not None and old.images:
        known = old + _wcs_cards(template)
        new = with_fwhm(new, measure_fwhm(psf), known.to_header())
    removed, added = (old - new).to_header(), (new - old).to_header()
    for key in [key for key in dict.fromkeys(meta) if str(key).upper() in set(removed)]:
        if key not in added:
            del meta[key]
        elif isinstance(meta, fits.Header):
            meta[key] = added[key], added.comments[key]
        else:
            meta[key] = added[key]
    if shift.gradient is not None:  # a rotation may need cards that were not there
        meta.update({key: added[key] for key in added if key not in removed})
    return meta


def _shift_in_place(wcs: Any, shift: Displacement) -> None:
    """Make a FITS WCS follow stars that have moved."""
    if not shift or not hasattr(wcs, 'sip'):
        return
    from astropy.wcs import Sip

    move = shift.at(wcs.wcs.crpix[:2] - 1)
    wcs.wcs.crpix = wcs.wcs.crpix + np.pad(move, (0, wcs.naxis - 2))
    if shift.gradient is not None:
        inverse = np.linalg.inv(np.eye(wcs.naxis) + np.pad(shift.gradient, (0, wcs.naxis - 2)))
        if wcs.wcs.has_cd() and not wcs.wcs.has_pc():
            wcs.wcs.cd = wcs.wcs.cd @ inverse
        else:
            wcs.wcs.pc = wcs.wcs.get_pc() @ inverse
    if (sip := wcs.sip) is not None:
        wcs.sip = Sip(sip.a, sip.b, sip.ap, sip.bp, sip.crpix + move)
    wcs.wcs.set()


def _split_lazy(array: Any) -> tuple[Any, Any, u.UnitBase | None]:
    """Return the values, mask and unit of a dask array, whose chunks may have the last two."""
    from dask.array.ma import getmaskarray

    chunk, plain = array._meta, np.empty((0,) * array.ndim, array.dtype)
    if isinstance(chunk, np.ma.MaskedArray):
        return array.map_blocks(np.ma.getdata, meta=plain), getmaskarray(array), None
    if isinstance(chunk, u.Quantity):
        return array.map_blocks(np.asarray, meta=plain), None, chunk.unit
    return array, None, None


def _rewrap_lazy(template: Any, data: Any, mask: Any) -> Any:
    """Return a dask array with the kind of chunks that ``template`` has."""
    from dask.array.ma import masked_array

    chunk = template._meta
    if isinstance(chunk, np.ma.MaskedArray):
        return masked_array(data, False if mask is None else mask)
    data = _blank(data, mask)
    if isinstance(chunk, u.Quantity):
        return data.map_blocks(u.Quantity, chunk.unit, meta=chunk.astype(data.dtype))
    return data


def _split_array(array: Any) -> tuple[Any, Any, u.UnitBase | None]:
    """Return the values, mask and unit of any kind of array."""
    mask = None
    if is_lazy(array):
        return _split_lazy(array)
    if _is_masked(array):
        array, mask = array.unmasked, array.mask
    elif isinstance(array, np.ma.MaskedArray):
        array, mask = array.data, np.broadcast_to(array.mask, array.shape)
    if isinstance(array, u.Quantity):
        return array.value, mask, array.unit
    return array if isinstance(array, np.memmap) else np.asarray(array), mask, None


def _check_data(data: Any, name: str, source: type, ndim: int) -> Any:
    """Refuse what is not an array of real numbers with ``ndim`` axes."""
    if data.dtype.kind not in 'biuf':
        raise TypeError(
            f'{name} must hold real numbers, but is a {source.__name__} of type {data.dtype}. '
            'Give an array, a masked array, a Quantity, an NDData or an image HDU.'
        )
    if data.ndim != ndim:
        plane = ', '.join('0' * (data.ndim - ndim))
        advice = f' Choose one plane, for example {name}[{plane}].' if plane else ''
        raise ValueError(f'{name} must be {ndim}-D, but has shape {data.shape}.{advice}')
    if any(math.isnan(size) for size in data.shape):
        raise ValueError(f'{name} has chunks of unknown size. Call its compute_chunk_sizes().')
    if 0 in data.shape:
        raise ValueError(f'{name} must have pixels, but has shape {data.shape}.')
    return data


def _like_data(part: Any, data: Any, name: str) -> Any:
    """Return a mask or an uncertainty in the shape of the data."""
    if np.shape(part) == data.shape:
        return part if is_lazy(part) else np.asarray(part)
    if np.size(part) != 1 and np.shape(part) != data.shape[-2:]:
        raise ValueError(
            f'{name} must have the shape of the data, {data.shape}, but has {np.shape(part)}.'
        )
    return np.broadcast_to(part, data.shape)


def _blank(data: Any, mask: Any) -> Any:
    """Set masked pixels to NaN, but for those that are not finite already."""
    if mask is None:
        return data
    if is_lazy(data):
        return np.where(mask & np.isfinite(data), data.dtype.type(np.nan), data)
    data[mask & np.isfinite(data)] = np.nan
    return data


def _unwrap_hdu(hdu: Any, name: str, ndim: int) -> Pixels:
    """Return the parts of an image HDU."""
    if not hdu.shape:
        raise ValueError(f'{name} is an HDU without data. Give the extension with the image.')
    check_limit('max_image_pixels', math.prod(hdu.shape), name)
    data, mask, _ = _split_array(hdu.data)
    data, header = _check_data(data, name, type(hdu), ndim), hdu.header
    scale, zero = header.get('BSCALE', 1), header.get('BZERO', 0)
    # FITS lacks these types, so astropy has applied BZERO to them and left it in the header.
    is_shifted = data.dtype.str[1:] in ('i1', 'u2', 'u4', 'u8')
    if data.dtype.kind in 'iu' and isinstance(header.get('BLANK'), int):
        mask = data == header['BLANK'] + (int(zero) if is_shifted else 0)
    if data.dtype.kind in 'iu' and not is_shifted and (scale, zero) != (1, 0):
        data = data.astype(float_type(data.dtype)) * scale + zero
    return Pixels(data, mask)


def _rewrap_hdu(template: Any, data: Any, header: fits.Header) -> Any:
    """Return an HDU of the same class."""
    if isinstance(template, fits.CompImageHDU):
        # The default compression would round the floats.
        return type(template)(data, header, compression_type='GZIP_2', quantize_level=0)
    return type(template)(data, header)


def _unwrap_nddata(image: Any, name: str, ndim: int) -> Pixels:
    """Return the parts of an NDData."""
    data = _check_data(_split_array(image.data)[0], name, type(image), ndim)
    mask = variance = None
    if image.mask is not None:
        mask = _like_data(image.mask, data, f'{name}.mask').astype(bool, copy=False)
    if image.uncertainty is not None and image.uncertainty.array is not None:
        power, factor = _variance_rule(image, name)
        variance = _like_data(image.uncertainty.array, data, f'{name}.uncertainty')
        if (power, factor) != (1, 1):
            check_limit('max_image_pixels', variance.size, f'{name}.uncertainty')
            # Double precision, because the square of an error in cgs units is below float32.
            with np.errstate(divide='ignore', over='ignore'):
                variance = variance.astype(float)
                variance **= power
                variance *= factor
    return Pixels(data, mask, variance)


def _variance_rule(image: Any, name: str) -> tuple[int, float]:
    """Return the power and then the factor that turn an image's uncertainty into its variance."""
    uncertainty = image.uncertainty
    for kind, power in _VARIANCE_POWERS.items():
        if _is_a(uncertainty, 'astropy.nddata', kind):
            if uncertainty.unit is None or image.unit is None:
                return power, 1
            if uncertainty.unit**power == image.unit**2:
                return power, 1
            return power, float((uncertainty.unit**power).to(image.unit**2))
    raise TypeError(
        f'{name}.uncertainty must say what it holds, but is of type {type(uncertainty).__name__}. '
        'Wrap it in StdDevUncertainty, VarianceUncertainty or InverseVariance.'
    )


@locking_filters()
def _rewrap_nddata(template: Any, data: Any, mask: Any, variance: Any) -> Any:
    """Return an NDData of the same class. Its ``psf`` is that of the old pixels, so is left out."""
    image = type(template)(
        data,
        mask=_keep_mask_bits(template.mask, mask),
        uncertainty=None if variance is None else _as_uncertainty(template, variance),
        wcs=copy.deepcopy(template.wcs),
        unit=template.unit,
    )
    if getattr(template, 'flags', None) is not None:
        image.flags = copy.deepcopy(template.flags)
    return image


def _keep_mask_bits(old: Any, mask: Any) -> Any:
    """Return ``mask``, with the values of an integer mask of the same shape that it replaces."""
    if mask is None or np.shape(old) != mask.shape or not hasattr(old, 'dtype'):
        return mask
    return mask if old.dtype == bool else np.where(mask & (old != 0), old, mask)


def _as_uncertainty(template: Any, variance: Any) -> Any:
    """Express a variance as the kind of uncertainty that ``template`` has."""
    from astropy.nddata import VarianceUncertainty

    old = template.uncertainty
    if old is None or old.array is None:
        return VarianceUncertainty(variance, copy=False)
    power, factor = _variance_rule(template, 'image')
    with np.errstate(divide='ignore', over='ignore', invalid='ignore'):
        values = variance if (power, factor) == (1, 1) else (variance / factor) ** (1 / power)
        values = values.astype(float_type(old.array.dtype), copy=False)
    return type(old)(values, unit=old.unit, copy=False)
