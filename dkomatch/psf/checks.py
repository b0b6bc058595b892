"""What can be wrong with the pixels of a PSF, and where its center is."""

import math
from numbers import Real
from typing import Any

import astropy.units as u
import numpy as np
from scipy import ndimage

from dkomatch.core.config import check_limit
from dkomatch.core.errors import PSFWarning, warn
from dkomatch.core.moments import border_noise
from dkomatch.core.types import FloatArray

# Standard deviations by which a pedestal, a bright border or a ripple must exceed the noise.
_SIGNIFICANCE = 4.0
# A smaller stamp has no outskirts apart from its core.
_MIN_SIDE = 5
# A border that is brighter than this fraction of the peak cuts off wings that matter.
_BRIGHT_BORDER = 0.01


def check_pixels(data: Any, name: str) -> FloatArray:
    """Return the pixels of a PSF as float64, or say why they are none."""
    try:
        array = np.asarray(data)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in 'fiu':
        found = f'an array of {array.dtype}' if array.ndim else f'of type {type(data).__name__}'
        raise TypeError(
            f'{name} must be an array of real numbers or a PSF model, but is {found}. '
            'For a file, use read_psf.'
        )
    if array.ndim != 2:
        advice = f' Choose one plane, for example {name}[0].' if array.ndim == 3 else ''
        raise ValueError(f'{name} must be 2-D, but has shape {array.shape}.{advice}')
    check_limit('max_psf_file_size', max(array.shape), name)
    with np.errstate(invalid='ignore', over='ignore'):
        array = array.astype(float, copy=False)
        total = array.sum()
    bad = np.count_nonzero(~np.isfinite(array) | getattr(data, 'mask', False))
    if bad:
        raise ValueError(
            f'{name} must be finite, but {bad} of its pixels are NaN, infinite or masked. Fill '
            'them first, for example with astropy.convolution.interpolate_replace_nans.'
        )
    if not 0 < total < np.inf:
        raise ValueError(
            f'{name} must have a finite, positive sum, but sums to {total:.3g}. Check that it '
            'holds a star, and that not too much sky was subtracted.'
        )
    return array


def check_angle(name: str, value: Any) -> u.Quantity:
    """Return a positive angle in arcseconds, which is also the unit of a plain number."""
    try:
        angle = u.Quantity(value)
        if angle.unit.is_equivalent(u.arcsec / u.pixel):
            angle = angle * u.pixel
        is_bare = angle.unit == u.dimensionless_unscaled
        arcsec = float(angle.value if is_bare else angle.to_value(u.arcsec))
    except (TypeError, ValueError):
        arcsec = np.nan
    if isinstance(value, bool) or not 0 < arcsec < np.inf:
        raise ValueError(
            f'{name} must be one angle above zero, such as 0.26 * u.arcsec, but is {value!r}.'
        )
    return arcsec * u.arcsec


def check_rotation(name: str, value: Any) -> float:
    """Return an angle in degrees."""
    is_angle = isinstance(value, u.Quantity) and value.unit.is_equivalent(u.deg)
    degrees = value.to_value(u.deg) if is_angle else value
    if not isinstance(degrees, Real) or not math.isfinite(degrees):
        raise ValueError(f'{name} must be one finite angle in degrees, but is {value!r}.')
    return float(degrees)


def check_resampled(stored: FloatArray, resampled: FloatArray, step: float, name: str) -> None:
    """Catch a pixel scale that is wrong by orders of magnitude; ``step`` is samples per pixel."""
    problem = (
        f'One pixel of the image spans {step:.4g} samples of {name}, which leaves a stamp of '
        f'shape {resampled.shape}'
    )
    advice = 'Check its pixel scale and oversampling, which read_psf and --psf-* can set.'
    if not resampled.sum() > 0:
        raise ValueError(f'{problem} with no flux. {advice}')
    if max(resampled.shape) < _MIN_SIDE <= min(stored.shape):
        warn(f'{problem}. {advice}', PSFWarning)


def remove_pedestal(array: FloatArray, name: str, min_fraction: float = 0.2) -> FloatArray:
    """
    Subtract a flat floor that holds over ``min_fraction`` of the flux, with a warning.

    Real wings, taken for a pedestal, reach 5% of the flux.
    """
    level = _flat_level(array)
    fraction = level * array.size / array.sum()
    if abs(fraction) <= min_fraction or fraction >= 1:
        return array
    warn(
        f'{name} stands on a flat pedestal of {level:.4g} a pixel, which holds {fraction:.0%} of '
        f'its flux; more than {min_fraction:.0%} is taken for sky or bias. It was removed. '
        'Subtract the true level yourself if you know it.',
        PSFWarning,
    )
    return array - level


def border_brightness(array: FloatArray) -> float:
    """Return how bright the border surely is at its brightest, as a fraction of the peak."""
    if array.size == 1:
        return 0.0
    border = _ring(array, 0)
    if border.max() < _BRIGHT_BORDER * array.max():
        return 0.0
    # Three neighbors must agree, so that one hot pixel does not count.
    brightest = ndimage.median_filter(border, 3, mode='wrap').max()
    floor = max(_flat_level(array), 0)
    excess = brightest - floor - _SIGNIFICANCE * border_noise(array)
    return max(float(excess / (array.max() - floor)), 0.0)


def warn_of_cut_wings(brightness: float, name: str) -> None:
    """Warn if the result of `border_brightness` shows that the stamp is too small."""
    if brightness > _BRIGHT_BORDER:
        warn(
            f'The stamp of {name} cuts off bright wings: its border reaches {brightness:.1%} of '
            f'the peak, and should stay under {_BRIGHT_BORDER:.0%}. Light outside it is not '
            'matched. Use a larger stamp (for a PSF from the stars, --stamp-size).',
            PSFWarning,
        )


def warn_of_stray_peak(array: FloatArray, name: str) -> None:
    """Warn if the bright part of a stamp is nearer to its edge than to its middle."""
    rows, columns = np.nonzero(array > array.max() / 2)
    ny, nx = array.shape
    dx, dy = columns.mean() - nx // 2, rows.mean() - ny // 2
    if abs(dx) > nx / 4 or abs(dy) > ny / 4:
        warn(
            f'{name} must have its star near the middle of its {nx} x {ny} pixels, but is '
            f'brightest ({dx:+.0f}, {dy:+.0f}) px from there, and its kernel will shift the image. '
            'Center the star. If this is an image of the sky, make its PSF with build_epsf.',
            PSFWarning,
        )


def find_center(array: FloatArray) -> tuple[float, float]:
    """Return ``(x, y)``: on an odd axis its middle, else the half pixel nearest to the peak."""
    ny, nx = array.shape
    if nx % 2 and ny % 2:
        return nx // 2, ny // 2
    x, y = np.round(2 * _find_peak(array)) / 2
    return nx // 2 if nx % 2 else float(x), ny // 2 if ny % 2 else float(y)


def could_be_integrated(array: FloatArray, side: float, max_ripple: float = 0.03) -> bool:
    """
    Tell whether a unit-sum PSF is smooth enough to hold the blur of a pixel of that side.

    If so it is no narrower than the pixel, and samples a pixel apart add up to the same flux
    wherever they begin: it has no power at the pixel's frequency.

    Parameters
    ----------
    array : ndarray
        The PSF.
    side : float
        That of the pixel, in samples.
    max_ripple : float
        The largest Fourier amplitude at that frequency. Measured ePSFs reach half the default.
    """
    core_width = 2 * np.sqrt(np.count_nonzero(array > array.max() / 2) / np.pi)
    if core_width < side:
        return False
    if side < 2:  # The samples cannot show that frequency.
        return True
    profiles = array.sum(axis=0), array.sum(axis=1)
    ripple = max(abs(one @ np.exp(2j * np.pi * np.arange(len(one)) / side)) for one in profiles)
    noise = border_noise(array) * np.sqrt(array.size)
    return bool(ripple <= max_ripple + _SIGNIFICANCE * noise)


def _find_peak(array: FloatArray, level: float = 0.7) -> FloatArray:
    """Return the ``(x, y)`` centroid of what exceeds ``level`` times the smoothed peak."""
    smooth = ndimage.gaussian_filter(array, 1, mode='constant')
    labels, _ = ndimage.label(smooth > level * smooth.max())
    top = labels == labels.flat[smooth.argmax()]
    return np.array(ndimage.center_of_mass(top * (smooth - level * smooth.max()))[::-1])


def _ring(array: FloatArray, depth: int) -> FloatArray:
    """Return the pixels that lie ``depth`` in from the border, in order round the stamp."""
    inner = array[depth : array.shape[0] - depth, depth : array.shape[1] - depth]
    return np.concatenate([inner[0, :-1], inner[:-1, -1], inner[-1, :0:-1], inner[:0:-1, 0]])


def _flat_level(array: FloatArray, of_level: float = 0.3, of_peak: float = 0.02) -> float:
    """
    Return the level of the outskirts if they are flat and stand out of the noise, else zero.

    They are flat if, from the border to a quarter of the way in, they rise by less than the
    fractions ``of_level`` of their own level and ``of_peak`` of the peak's height. Wings of r⁻²
    rise by three quarters of their level.
    """
    side = min(array.shape)
    if side < _MIN_SIDE:
        return 0.0
    outer = np.concatenate([_ring(array, depth) for depth in range(max(side // 16, 1))])
    level, scatter = float(np.median(outer)), float(outer.std())
    # The error of a median is 1.25 times that of a mean.
    error = 1.25 * scatter / np.sqrt(outer.size)
    height = array.max() - level
    if abs(level) <= _SIGNIFICANCE * error or height <= 0:
        return 0.0
    inner = _ring(array, max(side // 8, 1))
    allowed = min(of_level * abs(level), of_peak * height)
    noise = _SIGNIFICANCE * 1.25 * border_noise(array) / np.sqrt(inner.size)
    return level if abs(np.median(inner) - level) <= allowed + noise else 0.0
