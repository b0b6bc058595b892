"""Converting the PSF types of numpy, astropy and photutils."""

import sys
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from dkomatch.core.config import check_limit
from dkomatch.core.errors import PSFWarning, warn
from dkomatch.core.stamps import offsets
from dkomatch.core.types import FloatArray, Shape
from dkomatch.io.headers import celestial_wcs, pixel_scale
from dkomatch.psf.checks import check_pixels
from dkomatch.psf.field import ConstantField, FunctionField, PlaneGrid, PSFField
from dkomatch.psf.formats.stdpsf import without_edge_flags
from dkomatch.psf.model import PSF, with_provenance
from dkomatch.psf.planes import PSFCube
from dkomatch.psf.reading import from_hdus
from dkomatch.psf.resample import to_square_samples

_CENTER_PARAMETERS = (('x_0', 'y_0'), ('x_mean', 'y_mean'))


def to_psf_or_field(obj: Any, name: str) -> PSF | PSFField:
    """Convert anything that a fit accepts."""
    if isinstance(obj, PSF | PSFField):
        return obj
    if isinstance(obj, PSFCube):  # Its reader asks for a plane.
        return obj.psf(plane=None)
    if _is(obj, 'photutils.psf', 'GriddedPSFModel'):
        return _from_gridded_model(obj, name)
    if _is(obj, 'photutils.psf', 'ImagePSF'):
        return _from_samples(obj.data, obj.oversampling, obj.origin, name)
    if _is(obj, 'astropy.modeling', 'Model'):
        return PSF(_draw_model(obj, name), oversampling=1, noise=0, name=name)
    if _is(obj, 'astropy.convolution', 'Kernel'):
        return PSF(obj.array, name=name)
    if _is(obj, 'astropy.nddata', 'NDData'):
        return _from_nddata(obj, name)
    if hasattr(obj, 'epsf'):  # What EPSFBuilder returns; its class differs between versions.
        return to_psf_or_field(obj.epsf, name)
    if isinstance(obj, fits.HDUList) or isinstance(getattr(obj, 'header', None), fits.Header):
        return from_hdus(obj, name)
    return PSF(obj, name=name)


def as_field(obj: Any, name: str, shape: Shape | None = None, rtol: float = 0.15) -> PSFField:
    """
    Return a field, a GriddedPSFModel or a single PSF as a field.

    Parameters
    ----------
    obj : object
        Anything that a fit accepts.
    name : str
        What messages call it, if it has no name.
    shape : (int, int), optional
        The frame's ``(ny, nx)``. It replaces that of a file, which is only an estimate.
    rtol : float
        The fraction by which the two may differ without a warning.
    """
    field = to_psf_or_field(obj, name)
    if isinstance(field, PSF):
        return ConstantField(field, name=field.name or name, shape=shape)
    is_estimate = isinstance(field, FunctionField | ConstantField)
    if shape is None or (field.shape is not None and not is_estimate):
        return field
    if isinstance(field, ConstantField):
        return ConstantField(field.psf, name=field.name or name, shape=shape)
    if field.shape is not None and not np.allclose(field.shape, shape, rtol=rtol):
        warn(
            f'{field.name or name} describes a frame of about shape {field.shape}, but is used '
            f'for one of shape {tuple(shape)}, with their first pixels laid on each other. For a '
            'cutout, or one chip of a mosaic, write a PSFField that adds its offset.',
            PSFWarning,
        )
    return FunctionField(field.at, name=field.name or name, shape=shape)


def _is(obj: Any, module: str, class_name: str) -> bool:
    """Test a type without importing its module, which is loaded if an instance exists."""
    return isinstance(obj, getattr(sys.modules.get(module), class_name, ()))


def _from_nddata(obj: Any, name: str) -> PSF:
    """Take the scale from the WCS or the header."""
    from astropy.wcs import WCS

    header = obj.wcs.to_header(relax=True) if isinstance(obj.wcs, WCS) else None
    scale = pixel_scale(header)
    if scale is None and isinstance(obj.meta, fits.Header):
        scale = pixel_scale(obj.meta)
    data = obj.data if obj.mask is None else np.ma.masked_array(obj.data, obj.mask)
    return with_provenance(PSF(data, pixel_scale=scale, name=name), wcs=celestial_wcs(header))


def _from_samples(data: FloatArray, oversampling: Any, origin: Any, name: str) -> PSF:
    """Convert photutils' samples, whose ``oversampling`` is (y, x) and ``origin`` (x, y)."""
    along_y, along_x = (int(factor) for factor in oversampling)
    center = float(origin[0]), float(origin[1])
    data = without_edge_flags(data)
    if along_x == along_y:
        return PSF(data, oversampling=along_x, center=center, name=name)
    square = to_square_samples(check_pixels(data, name), center, (along_x, along_y), name)
    return PSF(square, oversampling=max(along_x, along_y), name=name)


def _from_gridded_model(model: Any, name: str) -> PSFField:
    """Blend the planes of a GriddedPSFModel as photutils does."""
    grid = PlaneGrid(without_edge_flags(model.data), model.grid_xypos, name)
    function = partial(_gridded_psf, grid, model.oversampling, model.origin, name)
    return FunctionField(function, name=name, middle=grid.middle)


def _gridded_psf(
    grid: PlaneGrid, oversampling: Any, origin: Any, name: str, x: float, y: float
) -> PSF:
    """Return the PSF of a converted GriddedPSFModel at a position."""
    return _from_samples(grid(x, y), oversampling, origin, name)


def _draw_model(model: Any, name: str, tolerance: float = 0.01) -> FloatArray:
    """
    Evaluate an analytic model at the centers of pixels, as photutils' photometry does.

    The stamp grows until the fraction of the flux in its border, times its side, is within
    ``tolerance``. For wings of r⁻⁴ that is four times the flux left outside.
    """
    x0, y0 = _model_center(model, name)
    for side in (15, 21, 31, 45, 63, 91, 127, 181, 255):
        check_limit('max_stamp_size', side, name)
        x, y = np.broadcast_arrays(*offsets((side, side)))
        array = np.asarray(model(x + x0, y + y0), dtype=float)
        if abs(array.sum() - array[1:-1, 1:-1].sum()) * side <= tolerance * array.sum():
            break
    return array


def _model_center(model: Any, name: str) -> tuple[float, float]:
    """Return where a model puts its star, in pixels."""
    # photutils' make_psf_model records the names of the parameters.
    named = (getattr(model, 'x_name', ''), getattr(model, 'y_name', ''))
    # In a sum of models, the first one's parameters end in _0.
    of_first_term = [(f'{x}_0', f'{y}_0') for x, y in _CENTER_PARAMETERS]
    for pair in (named, *_CENTER_PARAMETERS, *of_first_term):
        if model.n_inputs == 2 and set(pair) <= set(model.param_names):
            x, y = (getattr(model, parameter) for parameter in pair)
            if x.unit in (None, u.dimensionless_unscaled):
                return float(x.value), float(y.value)
    raise TypeError(
        f'{name} must be a model of (x, y) in plain pixels, with a center called x_0, y_0 or '
        f'x_mean, y_mean, but is a {type(model).__name__} of {", ".join(model.param_names)}. '
        'Evaluate it on a grid and give the array.'
    )
