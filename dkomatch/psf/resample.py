"""Moving a PSF to other pixels, with its flux, width and center kept."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dkomatch.core.config import check_limit
from dkomatch.core.stamps import SPLINE_ORDER
from dkomatch.core.types import FloatArray

# Samples of zero around the data, over which the spline dies away.
_MARGIN = 8
_ROUNDING = 1e-6


class Sampling(NamedTuple):
    """The pixels to move to. Lengths are in stored samples."""

    #: From one new pixel to the next.
    step: float
    #: The side of the square whose light a stored sample holds.
    stored_box: float
    #: The side of the square whose light a new pixel holds.
    box: float

    @property
    def integrates(self) -> bool:
        """Whether a new pixel gathers more light than a stored sample has."""
        return self.box > self.stored_box * (1 + _ROUNDING)

    @property
    def changes_nothing(self) -> bool:
        """Whether the new pixels are the stored samples."""
        return self.step == 1 and not self.integrates

    @property
    def noise_gain(self) -> float:
        """The factor on the norm of the noise of a unit-sum stamp."""
        return self.stored_box * self.step / self.box if self.integrates else self.step


def rotation_matrix(degrees: float) -> FloatArray:
    """Return the matrix that rotates ``(x, y)`` from +x towards +y; exact for right angles."""
    cos, sin = np.round([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))], 15)
    return np.array([[cos, -sin], [sin, cos]])


def resample(
    data: FloatArray, center: tuple[float, float], pixels: Sampling, rotation: FloatArray, name: str
) -> FloatArray:
    """
    Return an odd-sized array with ``center`` in its middle; its sum is not normalized.

    Parameters
    ----------
    data : ndarray
        The stored samples.
    center : (float, float)
        The 0-based ``(x, y)`` of the star in ``data``.
    pixels : Sampling
        The new pixels.
    rotation : ndarray
        The 2 × 2 matrix that takes an offset ``(x, y)`` in the data to its direction in the result.
    name : str
        What messages call the PSF.
    """
    if not pixels.integrates:
        return _sample(data, center, rotation / pixels.step, name, 'max_stamp_size')
    if pixels.stored_box != 1 or not np.array_equal(rotation, np.eye(2)):
        # Only squares that tile the plane along the new axes can be added up to larger ones.
        data = _sample(data, center, rotation / pixels.stored_box, name, 'max_psf_file_size')
        center = data.shape[1] // 2, data.shape[0] // 2
    step, box = pixels.step / pixels.stored_box, pixels.box / pixels.stored_box
    rows = _integrate(data, center[1], step, box, name)
    return _integrate(rows.T, center[0], step, box, name).T


def to_square_samples(
    data: FloatArray, center: tuple[float, float], oversampling: tuple[float, float], name: str
) -> FloatArray:
    """Interpolate to the finer ``(x, y)`` oversampling on both axes, with ``center`` mid-array."""
    stretch = np.diag(max(oversampling) / np.array(oversampling))
    return _sample(data, center, stretch, name, 'max_psf_file_size')


def _sample(
    data: FloatArray, center: tuple[float, float], matrix: FloatArray, name: str, limit: str
) -> FloatArray:
    """Interpolate at whole offsets from the center, after ``matrix`` has moved the data."""
    reach = np.maximum(center, np.array(data.shape[::-1]) - 1 - center)
    half = np.floor(np.abs(matrix) @ reach + 0.5)
    if np.abs(matrix).max() < 1:  # A coarser pixel past the last sample would hold nothing.
        half = np.floor(np.abs(matrix) @ (reach + 0.5))
    _check_side(2 * half.max() + 1, name, limit)
    inverse = np.linalg.inv(matrix)
    start = center - inverse @ half
    on_samples = all(np.allclose(a, np.round(a), rtol=0, atol=_ROUNDING) for a in (inverse, start))
    return ndimage.affine_transform(
        data,
        inverse[::-1, ::-1],
        start[::-1],
        output_shape=tuple(2 * half[::-1].astype(int) + 1),
        order=0 if on_samples else SPLINE_ORDER,
        mode='grid-constant',
    )


def _integrate(data: FloatArray, center: float, step: float, box: float, name: str) -> FloatArray:
    """Gather the first axis into boxes, as differences of a spline through the running sum."""
    from scipy.interpolate import make_interp_spline

    reach = max(center, len(data) - 1 - center) + 0.5
    half = max(np.ceil(reach / step - 0.5 - _ROUNDING), 0)
    _check_side(2 * half + 1, name, 'max_stamp_size')
    running = np.pad(data, ((_MARGIN + 1, _MARGIN), (0, 0))).cumsum(axis=0)
    edges = np.arange(len(running)) - _MARGIN - 0.5
    spline = make_interp_spline(edges, running, k=SPLINE_ORDER)
    middles = center + step * np.arange(-half, half + 1)
    low, high = (np.clip(middles + side * box / 2, edges[0], edges[-1]) for side in (-1, 1))
    return spline(high) - spline(low)


def _check_side(side: float, name: str, limit: str) -> None:
    """Refuse a result that is too large, before it is made."""
    check_limit(limit, int(min(side, np.iinfo(int).max)), f'{name}, on the pixels of the fit,')
