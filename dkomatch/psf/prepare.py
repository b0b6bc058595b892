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
from dkomatch.psf.field import central_psf
from dkomatch.psf.model import (
    PSF,
    MeasuredPSF,
    detector_scale,
    provenance,
    sampling_of,
    stamp_of,
    with_provenance,
)
from dkomatch.psf.orientation import describe_rotation, rotation_between


def as_psf(obj: Any, name: str) -> PSF:
    """Return anything that a fit accepts as a PSF; of a field, the one in its middle."""
    converted = to_psf_or_field(obj, name)
    return converted if isinstance(converted, PSF) else central_psf(converted)


def prepare_stamps(
    objs: Sequence[Any], names: Sequence[str], pixel_scale: Any = None
) -> tuple[list[Stamp], u.Quantity | None]:
    """Check PSFs and put them on one scale: the one given, or their coarsest detector's."""
    psfs = [as_psf(obj, name) for obj, name in zip(objs, names, strict=True)]
    scale = common_scale(psfs, pixel_scale)
    stamps = [stamp_of(psf, scale, name) for psf, name in zip(psfs, names, strict=True)]
    for psf, stamp in zip(psfs, stamps, strict=True):
        warn_of_cut_wings(provenance(psf).border_brightness, stamp.name)
        warn_of_stray_peak(stamp.array, stamp.name)
    return stamps, scale


def common_scale(psfs: Sequence[PSF], pixel_scale: Any = None) -> u.Quantity | None:
    """Return the scale given, or else that of the coarsest detector that is known."""
    if pixel_scale is not None:
        return check_angle('pixel_scale', pixel_scale)
    scales = [detector_scale(psf) for psf in psfs]
    scale = max((scale for scale in scales if scale is not None), default=None)
    silent = [str(psf.name) for psf in psfs if provenance(psf).path and psf.pixel_scale is None]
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
    own = provenance(psf).wcs
    wcs = None if own is None else headers.celestial_wcs(header)
    return regrid(psf, headers.pixel_scale(header), rotation_between(own, wcs))


def regrid(
    psf: PSF, scale: u.Quantity | None, rotation: FloatArray, shape: Shape | None = None
) -> PSF:
    """Return a PSF on pixels of that scale, rotated by a matrix and cut or padded to a shape."""
    stamp = stamp_of(psf, scale, psf.name or 'The PSF', rotation)
    moved = (MeasuredPSF if isinstance(psf, MeasuredPSF) else PSF)(
        stamp.array if shape is None else resize(stamp.array, shape),
        pixel_scale=detector_scale(psf) if scale is None else scale,
        oversampling=1,
        noise=stamp.noise,
        name=psf.name,
        notes=[*psf.notes, *describe_sampling(psf, scale), *describe_rotation(rotation)],
    )
    # Resampling can surround a cut stamp with zeros.
    brightest = max(provenance(one).border_brightness for one in (psf, moved))
    return with_provenance(moved, border_brightness=brightest)


def describe_sampling(psf: PSF, scale: u.Quantity | None) -> list[str]:
    """Say how a PSF is put on pixels of that scale, beyond what its notes say."""
    if psf.pixel_scale is None:
        return []
    if scale is None:
        return [f"The image states no pixel scale; the PSF's {detector_scale(psf):.5g} is taken."]
    pixels = sampling_of(psf, scale)
    if detector_scale(psf) is None or pixels.changes_nothing:
        return []
    action = 'integrated over' if pixels.integrates else 'sampled, not integrated, at'
    return [f'Its samples of {psf.pixel_scale:.5g} were {action} pixels of {scale:.5g}.']
