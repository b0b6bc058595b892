"""Reading a PSF, or a field of them, from a FITS file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from dkomatch.core.errors import PSFWarning, warn
from dkomatch.core.settings import check_number
from dkomatch.core.types import FloatArray, PathLike
from dkomatch.io import headers
from dkomatch.io.fits_files import HDUKey, find_hdu, list_hdus, open_fits, reading, split_hdu
from dkomatch.psf.field import ConstantField, FunctionField, PSFField, field_center
from dkomatch.psf.formats.base import Reader, Variation
from dkomatch.psf.model import PSF, with_provenance

# The beginnings of the names of HDUs that accompany a PSF.
_COMPANIONS = ('ERR', 'UNC', 'VAR', 'IVAR', 'SIGMA', 'RMS', 'WHT', 'WEIGHT', 'DQ', 'MASK')


def read_psf(
    path: PathLike,
    *,
    hdu: HDUKey | None = None,
    position: tuple[float, float] | None = None,
    plane: int | None = None,
    pixel_scale: Any = None,
    oversampling: float | None = None,
    kind: str | None = None,
) -> PSF:
    """
    Read a PSF from a plain, STPSF, STDPSF, PSFEx, Tiny Tim or PRF file.

    Parameters
    ----------
    path : path-like
        A local FITS file, which may be compressed. ``'file.fits[SCI,2]'`` names an HDU too.
    hdu : int, str or (str, int), optional
        The HDU, where the file leaves the choice open.
    position : (float, float), optional
        The 0-based ``(x, y)`` in the frame, for a PSF that varies. By default the middle.
    plane : int, optional
        The 0-based plane of a cube, or row of a table of PSFEx models.
    pixel_scale : `~astropy.units.Quantity` or float, optional
        The distance between two samples, in place of the header's; a number is in arcseconds.
    oversampling : float, optional
        Samples along the side of one detector pixel, in place of the header's.
    kind : {'effective', 'optical'}, optional
        Whether the samples are integrated over a detector pixel already, in place of what the
        format implies. A file that does not say is taken as effective.

    Returns
    -------
    PSF
        Its ``notes`` say what was assumed.

    Raises
    ------
    OSError
        If the file is missing, damaged or not FITS.
    ValueError
        If it holds no usable PSF, or several and none was chosen.
    """
    if position is not None:
        position = _check_position(position)
    field = read_psf_field(
        path, hdu=hdu, plane=plane, pixel_scale=pixel_scale, oversampling=oversampling, kind=kind
    )
    psf = field.at(*(position or field_center(field)))
    if not isinstance(field, ConstantField):
        x, y = position or field_center(field)
        place = 'as asked' if position else 'the middle of the field'
        psf.notes += (f'It varies, and is taken at ({x:.0f}, {y:.0f}), {place}.',)
    elif position:
        psf.notes += ('It is the same everywhere, so the position is not used.',)
    return psf


def read_psf_field(
    path: PathLike,
    *,
    hdu: HDUKey | None = None,
    plane: int | None = None,
    pixel_scale: Any = None,
    oversampling: float | None = None,
    kind: str | None = None,
) -> PSFField:
    """
    Read how the PSF varies over a frame, from a PSFEx model or an STDPSF or STPSF grid.

    Any other file that `read_psf` takes gives a field that is the same everywhere.

    Parameters
    ----------
    path, hdu, plane, pixel_scale, oversampling, kind
        As for `read_psf`.

    Returns
    -------
    PSFField
        Its ``shape`` is the part of the frame that the grid or the fitted stars cover.
    """
    file, named_hdu = split_hdu(path)
    if hdu is not None and named_hdu not in (None, hdu):
        raise ValueError(f'{path} names an HDU, and hdu names another, {hdu!r}. Give only one.')
    hdu = named_hdu if hdu is None else hdu
    name = str(file)
    if hdu is not None:
        name += f'[{",".join(map(str, hdu)) if isinstance(hdu, tuple) else hdu}]'
    with open_fits(file) as hdus:
        index = None if hdu is None else find_hdu(hdus, hdu, file)
        reader = _choose_reader(hdus, index, name, plane)
        _check_datasum(reader.hdu, name)
        return _read(reader, hdus[0].header, file.expanduser(), pixel_scale, oversampling, kind)


def read_planes(path: PathLike, hdu: HDUKey | None = None) -> FloatArray | None:
    """Return the samples of a cube of PSFs that states no positions; None for any other file."""
    file, named_hdu = split_hdu(path)
    hdu = named_hdu if hdu is None else hdu
    with open_fits(file) as hdus:
        index = None if hdu is None else find_hdu(hdus, hdu, file)
        reader = _choose_reader(hdus, index, str(file), None)
        if len(getattr(reader.hdu, 'shape', ())) < 3:
            return None
        planes = reader.planes()
        try:
            reader.samples()
        except ValueError:  # it leaves the choice of a plane open
            return np.array(planes, float) if len(planes) > 1 else None
    return None


def from_hdus(obj: Any, name: str) -> PSFField:
    """Read an HDU or an HDUList that is in memory, as if from a file."""
    hdus = obj if isinstance(obj, fits.HDUList) else [obj]
    return _read(_choose_reader(hdus, None, name, None), hdus[0].header)


@dataclass(frozen=True, eq=False)
class _Sampling:
    """What makes a PSF of the samples of a file."""

    options: dict[str, Any]
    provenance: dict[str, Any]

    def psf(self, samples: FloatArray) -> PSF:
        return with_provenance(PSF(samples, **self.options), **self.provenance)


@dataclass(frozen=True, eq=False)
class _VaryingPSF:
    """The PSF of a file as a function of the position; unlike a closure, it can be pickled."""

    variation: Variation
    sampling: _Sampling

    def __call__(self, x: float, y: float) -> PSF:
        return self.sampling.psf(self.variation.samples(x, y))


def _read(
    reader: Reader,
    primary: fits.Header,
    path: Path | None = None,
    pixel_scale: Any = None,
    oversampling: float | None = None,
    kind: str | None = None,
) -> PSFField:
    """Read the samples, and settle their meaning from the arguments or else the header."""
    samples = reader.samples()
    provenance = {'path': path, 'wcs': headers.celestial_wcs(reader.header)}
    if pixel_scale is None:
        provenance['scale_tolerance'] = reader.scale_tolerance()
        scales = (headers.pixel_scale(header) for header in (reader.header, primary))
        pixel_scale = next((scale for scale in scales if scale is not None), None)
    if pixel_scale is None:
        reader.notes.append("It states no pixel scale, so the detector's is taken as the image's.")
    oversampling = reader.oversampling() if oversampling is None else oversampling
    kind = reader.kind() if kind is None else kind
    example = samples.samples(*samples.middle) if isinstance(samples, Variation) else samples
    options = {
        'pixel_scale': pixel_scale,
        'oversampling': oversampling,
        'kind': 'effective' if kind is None else kind,
        'center': reader.center(example.shape),
        'name': reader.name,
        'notes': (_describe(reader, oversampling, kind), *reader.notes),
    }
    sampling = _Sampling(options, provenance)
    if not isinstance(samples, Variation):
        return ConstantField(sampling.psf(samples), name=reader.name)
    function = _VaryingPSF(samples, sampling)
    return FunctionField(function, name=reader.name, shape=samples.shape, middle=samples.middle)


def _describe(reader: Reader, oversampling: float | None, kind: str | None) -> str:
    """Say how a file was understood."""
    factor = 'no stated oversampling'
    if oversampling is not None:
        factor = f'oversampling {check_number("oversampling", oversampling):.4g}'
    return f'Read as {reader.description}: {kind or "assumed effective"}, with {factor}.'


def _choose_reader(hdus: Any, index: int | None, name: str, plane: int | None) -> Reader:
    """Return a reader for the HDU that was asked for, or for the one that the file means."""
    readers = {n: cls for n, hdu in enumerate(hdus) if (cls := Reader.class_for(hdu))}
    if not readers or index not in (None, *readers):
        advice = f'Choose among the HDUs {list_hdus(hdus, readers)}.' if readers else ''
        raise ValueError(
            f'{name} holds neither an image nor a PSFEx table. {advice or "Give a PSF file."}'
        )
    if index is not None:
        return readers[index](hdus[index], name, plane)
    choices = [n for n in readers if not _is_companion(hdus[n])] or list(readers)
    by_name = (
        [n for n in choices if hdus[n].name.upper() == wanted]
        for wanted in readers[choices[0]].preferred_hdus
    )
    best = next(filter(None, by_name), choices)
    if len(best) > 1:
        raise ValueError(
            f'{name} has PSFs in the HDUs {list_hdus(hdus, best)}. Choose one with hdu= '
            f'(--psf-hdu), or write {name}[{best[0]}].'
        )
    reader = readers[best[0]](hdus[best[0]], name, plane)
    if len(choices) > 1:
        reader.notes.append(f'Of its {len(choices)} images, HDU {list_hdus(hdus, best)} is taken.')
    return reader


def _check_datasum(hdu: Any, name: str) -> None:
    """Warn if the data are not those that the file was written with, since any byte is a pixel."""
    if isinstance(hdu, fits.CompImageHDU) or not headers.header_number(hdu.header, 'DATASUM'):
        return
    with reading(name):
        is_intact = hdu.verify_datasum()
    if not is_intact:
        warn(
            f'The data of {name} do not agree with their DATASUM, so they were damaged or edited. '
            'Fetch the file again, or remove that card if you edited them.',
            PSFWarning,
        )


def _is_companion(hdu: Any) -> bool:
    """Tell whether an HDU holds the errors or flags of another."""
    labels = (hdu.name, headers.header_value(hdu.header, 'DATATYPE'))
    return any(str(label).upper().startswith(_COMPANIONS) for label in labels)


def _check_position(position: Any) -> tuple[float, float]:
    """Return a position as two finite numbers."""
    values = np.asarray(position)
    if values.shape != (2,) or values.dtype.kind not in 'fiu' or not np.isfinite(values).all():
        raise ValueError(f'position must be two finite numbers, (x, y), but is {position!r}.')
    return float(values[0]), float(values[1])
