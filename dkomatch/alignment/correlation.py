"""The shift between two frames whose sources are too faint for a catalog."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from dkomatch.alignment.interpolation import split_hot_pixels
from dkomatch.core.moments import SIGMA_PER_MAD
from dkomatch.core.stamps import convolve_full
from dkomatch.core.types import FloatArray
from dkomatch.image.box import Box
from dkomatch.image.image import Image
from dkomatch.sources.transform import FALSE_ALARM


class Shift(NamedTuple):
    """The highest peak of a cross-correlation."""

    #: The ``(dx, dy)`` from a position in the first frame to that in the second, in pixels.
    offset: FloatArray
    #: Its standard error along each axis, in pixels.
    error: float
    #: The correlation without a shift, as a fraction of the peak.
    in_place: float
    #: The probability of so high a peak, at so short a shift, between unrelated frames.
    false_alarm: float


def find_shift(
    first: Image, second: Image, side: int = 512, widths: tuple[float, ...] = (1.2, 2.4, 4.8)
) -> Shift | None:
    """
    Cross-correlate two frames of one orientation and scale; None if no peak is significant.

    Parameters
    ----------
    first, second : Image
    side : int
        The longest side that is correlated. A larger frame gives twice that, binned 2 × 2.
    widths : tuple of float
        The σ of the Gaussian filters that are tried, in binned pixels.
    """
    binning = 1 if max(*first.shape, *second.shape) <= side else 2
    center = np.minimum(first.shape, second.shape) // 2
    boxes = [_window(image, center, side * binning) for image in (first, second)]
    planes = [
        _binned(image.cutouts([box])[0], binning)
        for image, box in zip((first, second), boxes, strict=True)
    ]
    origin = np.subtract(boxes[1].origin, boxes[0].origin) / binning
    # A frame must hold many independent patches for the statistics to hold.
    usable = [width for width in widths if min(*planes[0].shape, *planes[1].shape) > 24 * width]
    peaks = [peak for width in usable if (peak := _find_peak(planes, width, origin))]
    best = min(peaks, key=lambda peak: peak.false_alarm, default=None)
    if best is None or best.false_alarm * len(usable) > FALSE_ALARM:
        return None
    return best._replace(offset=best.offset * binning, error=best.error * binning)


def _window(image: Image, center: FloatArray, side: int) -> Box:
    """Return the square about ``(y, x)``, moved and cut to lie in the image."""
    starts = np.clip(center - side // 2, 0, np.maximum(np.subtract(image.shape, side), 0))
    return Box(*(slice(start, start + side) for start in starts.tolist())).clipped(image.shape)


def _binned(values: FloatArray, factor: int) -> FloatArray:
    ny, nx = (n // factor for n in values.shape)
    return values[: ny * factor, : nx * factor].reshape(ny, factor, nx, factor).mean(axis=(1, 3))


def _excess(values: FloatArray, width: float, limits: tuple[float, float] = (1, 3.5)) -> Any:
    """
    Filter for sources of σ ``width``, and clip to ``limits``, in units of the noise.

    The floor drops the noise of the empty sky, which doubles the significance of a field of faint
    stars. The ceiling keeps one bright source from deciding. A blank frame gives None.
    """
    good = np.isfinite(values)
    if not good.any():
        return None
    values = np.where(good, values - np.median(values[good]), 0)
    if not (largest := np.abs(values).max()):
        return None
    values = split_hot_pixels((values / largest).astype(np.float32))[0]
    smooth = ndimage.gaussian_filter(values, width)
    smooth -= ndimage.uniform_filter(smooth, 2 * round(8 * width) + 1)
    # Rows and columns of their own level would correlate along a whole axis.
    for axis in (0, 1):
        smooth -= np.median(smooth, axis=axis, keepdims=True)
    noise = SIGMA_PER_MAD * np.median(np.abs(smooth[good])) or smooth.std()
    if not noise:
        return None
    clipped = (smooth / noise).clip(*limits)
    return np.where(good, clipped - clipped[good].mean(), 0)


def _find_peak(planes: list[FloatArray], width: float, origin: FloatArray) -> Shift | None:
    """Correlate under one filter. ``origin`` is the ``(dx, dy)`` that a lag of zero stands for."""
    first, second = (_excess(plane, width) for plane in planes)
    if first is None or second is None:
        return None
    overlap = _correlate(*((one != 0).astype(np.float32) for one in (first, second)))
    valid = overlap > overlap.max() / 4
    score = np.where(valid, _correlate(first, second) / np.sqrt(overlap.clip(1)), 0)
    score /= score[valid].std()
    row, column = map(int, np.unravel_index(np.argmax(score), score.shape))
    lag = np.array([column, row]) - np.array(first.shape[::-1]) + 1
    if _rests_on_two_sources(first, second, lag):
        return None
    peak = float(score[row, column])
    top = Box.around(column, row, round(3 * width)).clipped(score.shape)
    centroid = ndimage.center_of_mass((score[top] - 0.7 * peak).clip(0))[::-1]
    offset = origin + lag + np.add(top.origin, centroid) - (column, row)
    x0, y0 = np.round(np.array(first.shape[::-1]) - 1 - origin).astype(int)
    in_place = score[y0, x0] / peak if 0 <= y0 < len(score) and 0 <= x0 < score.shape[1] else 0

    # A smooth Gaussian field has z exp(-z²/2) peaks above z in each patch of this area (Adler
    # 1981). The tail here is heavier, by as much as the next highest peak shows.
    patch = 4 * width**2 * (2 * np.pi) ** 1.5
    score[Box.around(column, row, round(12 * width)).clipped(score.shape)] = 0
    highest_by_chance = np.sqrt(2 * np.log(max(valid.sum() / patch, 10)))
    z = peak / max(score.max() / highest_by_chance, 1)
    # Every octave of the shift's length gets the same part of the false alarms.
    searched = min(np.pi * (offset @ offset + patch) * np.log(valid.sum() / patch), valid.sum())
    false_alarm = searched / patch * z * np.exp(-(z**2) / 2)
    return Shift(offset, 2 * width / peak, float(in_place), float(false_alarm))


def _correlate(first: FloatArray, second: FloatArray) -> FloatArray:
    """Return ``Σ first(p) second(p + lag)``, with a lag of zero at ``first.shape - 1``."""
    return convolve_full(first[::-1, ::-1], second)


def _rests_on_two_sources(first: FloatArray, second: FloatArray, lag: FloatArray) -> bool:
    """Tell whether two patches give half of the correlation, as chance coincidences would."""
    box = Box(*(slice(-at, n - at) for at, n in zip(lag[::-1], second.shape, strict=True)))
    shared = box.clipped(first.shape)
    product = first[shared] * second[shared.within(box)]
    total, half = product.sum(), max(product.shape) // 12
    for _ in range(2):
        sums = ndimage.uniform_filter(product, 2 * half + 1, mode='constant')
        row, column = map(int, np.unravel_index(np.argmax(sums), sums.shape))
        product[Box.around(column, row, half).clipped(product.shape)] = 0
    return bool(product.sum() < total / 2)
