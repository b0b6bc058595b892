"""How the axes of a PSF lie against those of an image."""

from typing import Any

import numpy as np

from dkomatch.core.types import FloatArray

# A rotation of this many radians changes no PSF measurably, and is not worth an interpolation.
_SAME_DIRECTION_WITHIN = 2e-3


def rotation_between(wcs: Any, other: Any) -> FloatArray:
    """Return the matrix, of unit area, from the axes of one WCS to another's, if both exist."""
    if wcs is None or other is None:
        return np.eye(2)
    axes = _sky_axes(other), _sky_axes(wcs)
    # Pixels ten times as long as they are wide mean a broken WCS, which shows no direction.
    if not all(np.isfinite(each).all() and np.linalg.cond(each) < 10 for each in axes):
        return np.eye(2)
    rotation = np.linalg.solve(*axes)
    rotation /= np.sqrt(abs(np.linalg.det(rotation)))
    whole = np.round(rotation)
    return whole if np.abs(rotation - whole).max() < _SAME_DIRECTION_WITHIN else rotation


def describe_rotation(rotation: FloatArray) -> list[str]:
    """Say how a PSF was rotated, if it was."""
    is_mirrored = np.linalg.det(rotation) < 0
    radians = np.arctan2(-rotation[0, 1], rotation[1, 1])
    if not is_mirrored and abs(radians) < _SAME_DIRECTION_WITHIN:
        return []
    action = 'mirrored in x, then rotated' if is_mirrored else 'rotated'
    return [f'It was {action} by {np.degrees(radians) + 0.0:.1f} degrees from +x towards +y.']


def _sky_axes(wcs: Any) -> FloatArray:
    """Return how far east and north (rows) a step in x and in y (columns) goes."""
    x, y = wcs.wcs.crpix - 1
    sky = wcs.pixel_to_world([x, x + 1, x], [y, y, y + 1])
    if not hasattr(sky, 'icrs'):  # A frame that astropy does not know, such as a planet's.
        return np.array(wcs.pixel_scale_matrix)
    return np.array([offset.arcsec for offset in sky.icrs[0].spherical_offsets_to(sky.icrs[1:])])
