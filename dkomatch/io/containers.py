"""Converting the image types of numpy, astropy and dask to an `Image`, and back."""

import copy
import math
import os
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.nddata import (
    InverseVariance,
    NDData,
    NDUncertainty,
    StdDevUncertainty,
    VarianceUncertainty,
)
from astropy.utils.masked import Masked

from dkomatch.core.config import check_limit
from dkomatch.core.settings import check_number
from dkomatch.image.image import ArrayReader, Image, Pixels, float_type, is_lazy
from dkomatch.io.cards import WCS_KEYWORDS, Cards
from dkomatch.io.headers import header_value, image_metadata

_IMAGE_HDUS = (fits.PrimaryHDU, fits.ImageHDU, fits.CompImageHDU)
# The power that turns each kind of uncertainty into a variance.
_VARIANCE_POWERS = {StdDevUncertainty: 2, VarianceUncertainty: 1, InverseVariance: -1}
# These describe the stored numbers, and are wrong for any others.
_STORAGE_KEYWORDS = ('BSCALE', 'BZERO', 'BLANK', 'CHECKSUM', 'DATASUM', 'DATAMIN', 'DATAMAX')


def as_image(given: Any, name: str) -> Image:
    """Return an array, masked array, Quantity, NDData, HDU or dask array, without a copy."""
    if isinstance(given, Image):
        return given
    pixels, unit = _unwrap(given, name)
    header, wcs = _header_of(given), getattr(given, 'wcs', None)
    known: dict[str, Any] = {}
    if wcs is not None and getattr(wcs, 'has_celestial', False):
        known['wcs'] = wcs = wcs.celestial
        cards = Cards.of(header).without(WCS_KEYWORDS)
        header = (cards + Cards.of(wcs.to_header(relax=True)).missing_from(cards)).to_header()
    if unit is not None:
        known['unit'] = str(unit)
    elif isinstance(given, NDData) and not isinstance(given.meta, fits.Header):
        known['unit'] = str(given.meta.get('BUNIT') or '')
    known = image_metadata(header) | known
    if pixels.data.dtype.kind in 'iu':
        known['saturation'] = min(known['saturation'], float(np.iinfo(pixels.data.dtype).max))
    return Image(name, tuple(pixels.data.shape), ArrayReader(pixels), **known)


def as_variance(variance: Any) -> tuple[Pixels, u.UnitBase | None]:
    """Return a number, a map or an image's uncertainty as a variance, and the unit of its root."""
    if isinstance(variance, NDUncertainty):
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
    if not isinstance(variance, NDData):
        return Pixels(None, pixels.mask, pixels.data), None if unit is None else unit**0.5
    if pixels.variance is None:
        raise ValueError(
            f'variance is a {type(variance).__name__} without an uncertainty. Give it one, or give '
            'the variance itself as a number or an array.'
        )
    return pixels, unit


def as_type_of(template: Any, pixels: Pixels) -> Any:
    """
    Return new arrays as an image of the type of ``template``, with its unit, WCS and meta.

    A type that has no mask gets NaN in its place, written into the data.
    """
    data, mask, variance = pixels
    if isinstance(template, NDData):
        return _rewrap_nddata(template, data, mask, variance)
    if is_lazy(template):
        return _rewrap_lazy(template, data, mask)
    if not isinstance(template, np.ma.MaskedArray | Masked):
        data = _blank(data, mask)
    if isinstance(template, _IMAGE_HDUS):
        return _rewrap_hdu(template, data)
    unit = _split_array(template)[2]
    data = data if unit is None else data << unit
    if isinstance(template, Masked):
        return Masked(data, mask=mask)
    if isinstance(template, np.ma.MaskedArray):
        fill_value = template.fill_value if template.dtype.kind == 'f' else None
        return np.ma.MaskedArray(
            data, np.ma.nomask if mask is None else mask, fill_value=fill_value
        )
    return data


def _unwrap(given: Any, name: str) -> tuple[Pixels, u.UnitBase | None]:
    """Return the arrays of any kind of image, and its unit if astropy knows it."""
    if isinstance(given, _IMAGE_HDUS):
        return _unwrap_hdu(given, name), _header_unit(given.header)
    if isinstance(given, NDData):
        return _unwrap_nddata(given, name), given.unit
    if isinstance(given, str | os.PathLike | fits.HDUList):
        raise TypeError(
            f'{name} must be one image in memory, but is a {type(given).__name__}. Give an array, '
            'a CCDData or one HDU, for example fits.open(path)[0].'
        )
    if isinstance(given, list | tuple) and len({np.shape(row) for row in given}) > 1:
        raise ValueError(f'{name} must have rows of one length, but they differ.')
    data, mask, unit = _split_array(given)
    return Pixels(_check_data(data, name, type(given)), mask), unit


def _header_of(given: Any) -> fits.Header:
    """Return the header of an HDU or an NDData, or else an empty one."""
    header = given.header if isinstance(given, _IMAGE_HDUS) else getattr(given, 'meta', None)
    return header if isinstance(header, fits.Header) else fits.Header()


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
    if isinstance(array, Masked):
        array, mask = array.unmasked, array.mask
    elif isinstance(array, np.ma.MaskedArray):
        array, mask = array.data, np.broadcast_to(array.mask, array.shape)
    if isinstance(array, u.Quantity):
        return array.value, mask, array.unit
    return array if isinstance(array, np.memmap) else np.asarray(array), mask, None


def _check_data(data: Any, name: str, source: type) -> Any:
    """Refuse what is not a 2-D array of real numbers."""
    if data.dtype.kind not in 'biuf':
        raise TypeError(
            f'{name} must hold real numbers, but is a {source.__name__} of type {data.dtype}. '
            'Give an array, a masked array, a Quantity, an NDData or an image HDU.'
        )
    if data.ndim != 2:
        plane = ', '.join('0' * (data.ndim - 2))
        advice = f' Choose one plane, for example {name}[{plane}].' if plane else ''
        raise ValueError(f'{name} must be 2-D, but has shape {data.shape}.{advice}')
    if any(math.isnan(size) for size in data.shape):
        raise ValueError(f'{name} has chunks of unknown size. Call its compute_chunk_sizes().')
    if 0 in data.shape:
        raise ValueError(f'{name} must have pixels, but has shape {data.shape}.')
    return data


def _like_data(part: Any, data: Any, name: str) -> Any:
    """Return a mask or an uncertainty in the shape of the data."""
    if np.shape(part) == data.shape:
        return part if is_lazy(part) else np.asarray(part)
    if np.size(part) != 1:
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


def _unwrap_hdu(hdu: Any, name: str) -> Pixels:
    """Return the parts of an image HDU."""
    if not hdu.shape:
        raise ValueError(f'{name} is an HDU without data. Give the extension with the image.')
    check_limit('max_image_pixels', math.prod(hdu.shape), name)
    data, mask, _ = _split_array(hdu.data)
    data, header = _check_data(data, name, type(hdu)), hdu.header
    scale, zero = header.get('BSCALE', 1), header.get('BZERO', 0)
    # FITS lacks these types, so astropy has applied BZERO to them and left it in the header.
    is_shifted = data.dtype.str[1:] in ('i1', 'u2', 'u4', 'u8')
    if data.dtype.kind in 'iu' and isinstance(header.get('BLANK'), int):
        mask = data == header['BLANK'] + (int(zero) if is_shifted else 0)
    if data.dtype.kind in 'iu' and not is_shifted and (scale, zero) != (1, 0):
        data = data.astype(float_type(data.dtype)) * scale + zero
    return Pixels(data, mask)


def _header_unit(header: fits.Header) -> u.UnitBase | None:
    """Return the unit in ``BUNIT``, if astropy knows it."""
    unit = u.Unit(str(header_value(header, 'BUNIT') or '?'), parse_strict='silent')
    return None if isinstance(unit, u.UnrecognizedUnit) else unit


def _rewrap_hdu(template: Any, data: Any) -> Any:
    """Return an HDU of the same class, with a copy of the header."""
    header = template.header.copy()
    for keyword in _STORAGE_KEYWORDS:
        header.remove(keyword, ignore_missing=True, remove_all=True)
    if isinstance(template, fits.CompImageHDU):
        # The default compression would round the floats.
        return type(template)(data, header, compression_type='GZIP_2', quantize_level=0)
    return type(template)(data, header)


def _unwrap_nddata(image: NDData, name: str) -> Pixels:
    """Return the parts of an NDData."""
    data = _check_data(_split_array(image.data)[0], name, type(image))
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


def _variance_rule(image: NDData, name: str) -> tuple[int, float]:
    """Return the power and then the factor that turn an image's uncertainty into its variance."""
    uncertainty = image.uncertainty
    for kind, power in _VARIANCE_POWERS.items():
        if isinstance(uncertainty, kind):
            if uncertainty.unit is None or image.unit is None:
                return power, 1
            if uncertainty.unit**power == image.unit**2:
                return power, 1
            return power, float((uncertainty.unit**power).to(image.unit**2))
    raise TypeError(
        f'{name}.uncertainty must say what it holds, but is of type {type(uncertainty).__name__}. '
        'Wrap it in StdDevUncertainty, VarianceUncertainty or InverseVariance.'
    )


def _rewrap_nddata(template: NDData, data: Any, mask: Any, variance: Any) -> NDData:
    """Return an NDData of the same class. Its ``psf`` is that of the old pixels, so is left out."""
    image = type(template)(
        data,
        mask=_keep_mask_bits(template.mask, mask),
        uncertainty=None if variance is None else _as_uncertainty(template, variance),
        wcs=copy.deepcopy(template.wcs),
        meta=copy.deepcopy(template.meta),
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


def _as_uncertainty(template: NDData, variance: Any) -> Any:
    """Express a variance as the kind of uncertainty that ``template`` has."""
    old = template.uncertainty
    if old is None or old.array is None:
        return VarianceUncertainty(variance, copy=False)
    power, factor = _variance_rule(template, 'image')
    with np.errstate(divide='ignore', over='ignore', invalid='ignore'):
        values = variance if (power, factor) == (1, 1) else (variance / factor) ** (1 / power)
        values = values.astype(float_type(old.array.dtype), copy=False)
    return type(old)(values, unit=old.unit, copy=False)
