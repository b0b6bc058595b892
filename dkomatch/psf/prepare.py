"""Getting PSFs of any type onto the pixels of an image."""

from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from dkomatch.core import headers
from dkomatch.core.errors import PSFWarning, warn
from dkomatch.core.stamps import Stamp
from dkomatch.core.types import FloatArray
from dkomatch.psf.checks import BRIGHT_BORDER, check_angle
from dkomatch.psf.convert import to_psf_or_field
from dkomatch.psf.model import PSF

# A turn of this many radians changes no PSF measurably, and is not worth an interpolation.
_SAME_DIRECTION_WITHIN = 2e-3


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
    for psf, name in zip(psfs, names, strict=True):
        if psf._border_brightness > BRIGHT_BORDER:
            warn(
                f'The stamp of {name} cuts off bright wings: its border reaches '
                f'{psf._border_brightness:.1%} of the peak, and should stay under '
                f'{BRIGHT_BORDER:.0%}. Light outside it is not matched. Use a larger stamp.',
                PSFWarning,
            )
    return stamps, scale


def common_scale(psfs: Sequence[PSF], pixel_scale: Any = None) -> u.Quantity | None:
    """Return the scale given, or else that of the coarsest detector that is known."""
    if pixel_scale is not None:
        return check_angle('pixel_scale', pixel_scale)
    scales = [psf._detector_scale for psf in psfs]
    return max((scale for scale in scales if scale is not None), default=None)


def psf_for_image(psf: PSF, header: fits.Header | None) -> PSF:
    """Return a PSF at the pixel scale and roll angle of an image, noting what was done."""
    turn = _turn_between(psf._wcs, header)
    return regrid(psf, headers.pixel_scale(header), turn)


def regrid(psf: PSF, scale: u.Quantity | None, turn: FloatArray) -> PSF:
    """Return a PSF on pixels of that scale, turned by a matrix, noting what was done."""
    stamp = psf._stamp(scale, psf.name or 'The PSF', turn)
    moved = PSF(
        stamp.array,
        pixel_scale=psf._detector_scale if scale is None else scale,
        oversampling=1,
        noise=stamp.noise,
        name=psf.name,
        notes=[*psf.notes, *_describe_scale(psf, scale), *_describe_turn(turn)],
    )
    # Resampling can surround a cut stamp with zeros.
    moved._border_brightness = psf._border_brightness
    return moved


def _turn_between(wcs: Any, header: fits.Header | None) -> FloatArray:
    """Return the matrix, of unit area, from a PSF's axes to an image's."""
    image_wcs = None if wcs is None else headers.celestial_wcs(header)
    if image_wcs is None:
        return np.eye(2)
    turn = np.linalg.solve(_sky_axes(image_wcs), _sky_axes(wcs))
    turn /= np.sqrt(abs(np.linalg.det(turn)))
    whole = np.round(turn)
    return whole if np.abs(turn - whole).max() < _SAME_DIRECTION_WITHIN else turn


def _sky_axes(wcs: Any) -> FloatArray:
    """Return how far east and north (rows) a step in x and in y (columns) goes."""
    x, y = wcs.wcs.crpix - 1
    sky = wcs.pixel_to_world([x, x + 1, x], [y, y, y + 1]).icrs
    return np.array([offset.arcsec for offset in sky[0].spherical_offsets_to(sky[1:])])


def _describe_scale(psf: PSF, scale: u.Quantity | None) -> list[str]:
    """Say how the PSF's pixels were related to the image's."""
    if psf.pixel_scale is None:
        return ["It states no pixel scale, so its detector's is taken to be the image's."]
    if scale is None:
        return [f"The image states no pixel scale; the PSF's {psf._detector_scale:.5g} is taken."]
    pixels = psf._pixels(scale)
    if pixels.step == 1 and not pixels.integrates:
        return []
    action = 'integrated over' if pixels.integrates else 'sampled, not integrated, at'
    return [f'Its samples of {psf.pixel_scale:.5g} were {action} pixels of {scale:.5g}.']


def _describe_turn(turn: FloatArray) -> list[str]:
    """Say how the PSF was turned."""
    is_mirrored = np.linalg.det(turn) < 0
    degrees = np.degrees(np.arctan2(-turn[0, 1], turn[1, 1])) + 0.0
    if not is_mirrored and abs(np.radians(degrees)) < _SAME_DIRECTION_WITHIN:
        return []
    action = 'mirrored in x, then turned' if is_mirrored else 'turned'
    return [f'It was {action} by {degrees:.1f} degrees from +x towards +y.']
