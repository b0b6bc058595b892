"""Getting PSFs of any type onto the pixels of an image."""

from collections.abc import Sequence
from typing import Any

import astropy.units as u
from astropy.io import fits

from dkomatch.core.errors import PSFWarning, warn
from dkomatch.core.stamps import Stamp, resize
from dkomatch.core.types import FloatArray, Shape
from dkomatch.io import headers
from dkomatch.psf.checks import check_angle, warn_of_cut_wings, warn_of_stray_peak
from dkomatch.psf.convert import to_psf_or_field
from dkomatch.psf.model import PSF
from dkomatch.psf.orientation import describe_turn, turn_between


def as_psf(obj: Any, name: str) -> PSF:
    """Return anything that a fit accepts as a PSF; of a field, the one in its middle."""
    converted = to_psf_or_field(obj, name)
    return converted if isinstance(converted, PSF) else converted.at(*converted._middle())


def prepare_stamps(
    objs: Sequence[Any], names: Sequence[str], pixel_scale: Any = None
) -> tuple[list[Stamp], u.Quantity | None]:
    """Check PSFs and put them on one scale: the one given, or their coarsest detector's."""
    psfs = [as_psf(obj, name) for obj, name in zip(objs, names, strict=True)]
    scale = common_scale(psfs, pixel_scale)
    stamps = [psf._stamp(scale, name) for psf, name in zip(psfs, names, strict=True)]
    for psf, stamp in zip(psfs, stamps, strict=True):
        warn_of_cut_wings(psf._border_brightness, stamp.name)
        warn_of_stray_peak(stamp.array, stamp.name)
    return stamps, scale


def common_scale(psfs: Sequence[PSF], pixel_scale: Any = None) -> u.Quantity | None:
    """Return the scale given, or else that of the coarsest detector that is known."""
    if pixel_scale is not None:
        return check_angle('pixel_scale', pixel_scale)
    scales = [psf._detector_scale for psf in psfs]
    scale = max((scale for scale in scales if scale is not None), default=None)
    silent = [str(psf.name) for psf in psfs if psf._path and psf.pixel_scale is None]
    if scale is not None and silent:
        warn(
            f'No pixel scale is stated for {", ".join(silent)}, so its pixels are taken to be '
            f'those of the other PSFs, {scale:.5g}. If they are not, give its scale with '
            'pixel_scale= in read_psf (--psf-pixel-scale).',
            PSFWarning,
        )
    return scale


def psf_for_image(psf: PSF, header: fits.Header | None) -> PSF:
    """Return a PSF at the pixel scale and roll angle of an image, noting what was done."""
    wcs = None if psf._wcs is None else headers.celestial_wcs(header)
    return regrid(psf, headers.pixel_scale(header), turn_between(psf._wcs, wcs))


def regrid(psf: PSF, scale: u.Quantity | None, turn: FloatArray, shape: Shape | None = None) -> PSF:
    """Return a PSF on pixels of that scale, turned by a matrix and cut or padded to a shape."""
    stamp = psf._stamp(scale, psf.name or 'The PSF', turn)
    moved = PSF(
        stamp.array if shape is None else resize(stamp.array, shape),
        pixel_scale=psf._detector_scale if scale is None else scale,
        oversampling=1,
        noise=stamp.noise,
        name=psf.name,
        notes=[*psf.notes, *describe_sampling(psf, scale), *describe_turn(turn)],
    )
    # Resampling can surround a cut stamp with zeros.
    moved._border_brightness = max(moved._border_brightness, psf._border_brightness)
    return moved


def describe_sampling(psf: PSF, scale: u.Quantity | None) -> list[str]:
    """Say how a PSF is put on pixels of that scale, beyond what its notes say."""
    if psf.pixel_scale is None:
        return []
    if scale is None:
        return [f"The image states no pixel scale; the PSF's {psf._detector_scale:.5g} is taken."]
    pixels = psf._pixels(scale)
    if psf._detector_scale is None or (pixels.step == 1 and not pixels.integrates):
        return []
    action = 'integrated over' if pixels.integrates else 'sampled, not integrated, at'
    return [f'Its samples of {psf.pixel_scale:.5g} were {action} pixels of {scale:.5g}.']
