"""Find and measure the sources of an image, whatever their size and shape."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dkomatch.core.types import BoolArray, FloatArray, Shape
from dkomatch.psf.epsf.frame import Block, Frame, block_rounds

#: Rows of `_SOURCE`.
Sources: TypeAlias = NDArray[Any]

#: The σ, in pixels, of the Gaussian under which sources are found and measured.
SMOOTHING = 1.0
#: The signal-to-noise ratio of the smoothed peak below which a shape says too little.
BRIGHT_SNR = 10.0

_SOURCE = np.dtype(
    [
        ('position', float, 2),
        ('covariance', float, (2, 2)),  # of the smoothed source
        ('flux', float),  # of the Gaussian that fits best
        ('snr', float),
        ('peak', float),  # the highest pixel, sky included
        ('sky', float),
        ('flatness', float),  # the share of the pixels above half the peak that are level with it
        ('ties', int),  # the number of pixels that equal the peak
        ('spike', bool),  # sharper than optics can make it
    ]
)
_DETECTION_SNR = 5.0
_SKY_BOX = 64
_HALO = 48
_MOST_PER_BLOCK = 300
_MOST_PEAKS = 5000
# A source is the connected patch above this share of its peak, which keeps a ring in one piece.
_ISLAND_LEVEL = 1 / 3
_ISLAND_RADII = (8, 24, 96)
# The variance of a Gaussian over that of its patch above _ISLAND_LEVEL, less that level.
_ISLAND_VARIANCE_RATIO = 3.2
_MOMENT_ROUNDS = 4
_FLAT_TOP = 0.95
# A star of 0.8 px FWHM, centred on a pixel, puts 0.16 of its peak in two opposite neighbours.
_LEAST_SPILL = 0.15
# The noise that a noiseless image is given, as a share of its highest peak.
_NOISE_FLOOR = 1e-6
_ENOUGH_SOURCES = 600
_LEAST_BLOCKS = 4


def detect(frames: Sequence[Frame], grid: tuple[int, int] = (1, 1)) -> list[Sources]:
    """
    Return each frame's sources, brightest first, from the same parts of every frame.

    Large frames are sampled, in every cell of ``grid``, until they have shown enough sources.
    """
    found: list[list[Sources]] = [[] for _ in frames]
    least = (max(_LEAST_BLOCKS, 2 * grid[0]), max(_LEAST_BLOCKS, 2 * grid[1]))
    for rounds, blocks in enumerate(block_rounds(common_shape(frames), least), start=1):
        for frame, parts in zip(frames, found, strict=True):
            parts.extend(_detect_in_block(frame, block) for block in blocks)
        bright = min(sum(np.sum(part['snr'] > BRIGHT_SNR) for part in parts) for parts in found)
        # The demand falls with every round, so that a sparse frame is not read to its end.
        if bright * rounds >= _ENOUGH_SOURCES:
            break
    catalogs = [np.concatenate(parts) for parts in found]
    return [sources[np.argsort(-sources['flux'])] for sources in catalogs]


def common_shape(frames: Sequence[Frame]) -> Shape:
    """Return the shape of the pixels that all frames have."""
    return tuple(np.min([frame.shape for frame in frames], axis=0).tolist())


def _detect_in_block(frame: Frame, block: Block) -> Sources:
    """Return the brightest sources whose centres lie in a block."""
    from photutils.detection import find_peaks

    y0, x0 = max(block.y0 - _HALO, 0), max(block.x0 - _HALO, 0)
    y1, x1 = min(block.y1 + _HALO, frame.shape[0]), min(block.x1 + _HALO, frame.shape[1])
    raw = frame.read(Block(y0, y1, x0, x1))
    smooth = _smooth(raw)
    if not np.isfinite(smooth).any() or np.nanmin(raw) == np.nanmax(raw):
        return np.empty(0, _SOURCE)
    sky, noise = _sky_and_noise(smooth)
    smooth = np.nan_to_num(smooth - sky)
    if not np.any((smooth > _DETECTION_SNR * noise) & (smooth > smooth.min())):
        return np.empty(0, _SOURCE)
    peaks = find_peaks(smooth, _DETECTION_SNR * noise, box_size=3)
    if peaks is None:
        return np.empty(0, _SOURCE)

    order = np.argsort(-np.asarray(peaks['peak_value']))
    pixels = np.column_stack([peaks['y_peak'], peaks['x_peak']])[order]
    sources = _measure_peaks(pixels, raw, smooth, sky, noise)
    sources['position'] += x0, y0
    x, y = sources['position'].T + 0.5
    return sources[(block.x0 <= x) & (x < block.x1) & (block.y0 <= y) & (y < block.y1)]


def _measure_peaks(
    pixels: NDArray[np.intp],
    raw: FloatArray,
    smooth: FloatArray,
    sky: FloatArray,
    noise: FloatArray,
) -> Sources:
    """Measure the sources of peaks, which are given as ``(y, x)`` from the highest down."""
    rows, taken, spikes = [], np.zeros(raw.shape, bool), 0
    for y, x in pixels[:_MOST_PEAKS].tolist():
        island = None if taken[y, x] else _island(smooth, taken, y, x)
        if island is None or (moments := _moments(smooth, *island)) is None:
            continue
        window, inside = island
        top = _describe_top(raw[window], inside, sky[y, x])
        rows.append((*moments, smooth[y, x] / noise[y, x], *top))
        spikes += top[-1]
        if len(rows) - spikes == _MOST_PER_BLOCK:
            break
    return np.array(rows, _SOURCE)


def _smooth(raw: FloatArray) -> FloatArray:
    """Smooth an image, bridging small holes; wide ones stay NaN."""
    good = np.isfinite(raw)
    if good.all():
        return ndimage.gaussian_filter(raw, SMOOTHING)
    weight = ndimage.gaussian_filter(good.astype(float), SMOOTHING)
    total = ndimage.gaussian_filter(np.where(good, raw, 0), SMOOTHING)
    return total / np.where(weight > 0.3, weight, np.nan)


def _sky_and_noise(smooth: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return maps of the sky and of the noise of a smoothed image."""
    from photutils.background import Background2D

    # Neighbours in a smoothed image say nearly the same, so every other pixel is enough.
    sample = smooth[::2, ::2]
    bad = ~np.isfinite(sample)
    boxes = [max(round(n / _SKY_BOX), 1) for n in smooth.shape]
    box = [-(-n // count) for n, count in zip(sample.shape, boxes, strict=True)]
    if bad.all():
        return np.zeros_like(smooth), np.full_like(smooth, np.inf)
    model = Background2D(np.where(bad, 0, sample), box, mask=bad, exclude_percentile=100)
    sky, noise = (
        values.repeat(2, 0).repeat(2, 1)[: smooth.shape[0], : smooth.shape[1]]
        for values in (model.background, model.background_rms)
    )
    floor = _NOISE_FLOOR * np.nanmax(np.abs(smooth - sky))
    # A patch that was filled with one value must not make its surroundings look quiet.
    noisy = model.background_rms_mesh[model.background_rms_mesh > floor]
    return sky, np.maximum(noise, np.median(noisy) / 2 if noisy.size else floor)


def _window(y: int, x: int, radius: int, shape: Shape) -> tuple[slice, slice]:
    """Return the square about a pixel, cut to the array."""
    return (
        slice(max(y - radius, 0), min(y + radius + 1, shape[0])),
        slice(max(x - radius, 0), min(x + radius + 1, shape[1])),
    )


def _island(
    smooth: FloatArray, taken: BoolArray, y: int, x: int
) -> tuple[tuple[slice, slice], BoolArray] | None:
    """Return and claim a peak's patch, unless it is part of a brighter source."""
    for radius in _ISLAND_RADII:
        window = _window(y, x, radius, smooth.shape)
        labels, _ = ndimage.label(smooth[window] > _ISLAND_LEVEL * smooth[y, x])
        inside = labels == labels[y - window[0].start, x - window[1].start]
        if smooth[window][inside].max() > smooth[y, x] or taken[window][inside].any():
            return None
        if not (inside[[0, -1]].any() or inside[:, [0, -1]].any()):
            break
    taken[window] |= inside
    return window, inside


def _moments(
    smooth: FloatArray, window: tuple[slice, slice], inside: BoolArray
) -> tuple[FloatArray, FloatArray, float] | None:
    """Return the centre, covariance and flux of a Gaussian that adapts to a patch."""
    values = smooth[window]
    weighted = inside * (values - _ISLAND_LEVEL * values[inside].max())
    _, centre, covariance = _weighted_moments(weighted, window)
    covariance = _ISLAND_VARIANCE_RATIO * covariance + 0.1 * np.eye(2)
    radius = int(4 * np.sqrt(covariance.diagonal().max())) + 2
    window = _window(round(centre[1]), round(centre[0]), radius, smooth.shape)
    y, x = np.ogrid[window]
    for _ in range(_MOMENT_ROUNDS):
        (xx, xy), (_, yy) = covariance
        dx, dy, determinant = x - centre[0], y - centre[1], xx * yy - xy * xy
        exponent = (xy * dx * dy - 0.5 * (yy * dx**2 + xx * dy**2)) / determinant
        weighted = smooth[window] * np.exp(exponent)
        if weighted.sum() <= 0:
            return None
        total, centre, half = _weighted_moments(weighted, window)
        # A matched weight halves both the flux and the covariance of a Gaussian.
        covariance = 2 * half
        if half[0, 0] <= 0 or half[0, 0] * half[1, 1] - half[0, 1] ** 2 < 1e-3:
            return None
    return centre, covariance, 2 * total


def _weighted_moments(
    weighted: FloatArray, window: tuple[slice, slice]
) -> tuple[float, FloatArray, FloatArray]:
    """Return the sum, centre and covariance of the values in a window."""
    y, x = (np.vander(np.arange(span.start, span.stop, dtype=float), 3, True) for span in window)
    sums = y.T @ weighted @ x
    (_, mx, xx), (my, xy, _), (yy, _, _) = (sums / sums[0, 0]).tolist()
    covariance = np.array([[xx - mx * mx, xy - mx * my], [xy - mx * my, yy - my * my]])
    return float(sums[0, 0]), np.array([mx, my]), covariance


def _describe_top(
    raw: FloatArray, inside: BoolArray, sky: float
) -> tuple[float, float, float, int, bool]:
    """Return the last five fields of `_SOURCE` from a source's unsmoothed pixels."""
    filled = np.where(inside & np.isfinite(raw), raw, -np.inf) - sky
    y, x = np.unravel_index(np.argmax(filled), raw.shape)
    height = filled[y, x]
    if height <= 0:
        return sky, sky, 0.0, 0, False
    # Any star that is centred on a corner has four level pixels.
    level = max(np.count_nonzero(filled >= _FLAT_TOP * height) - 4, 0)
    flatness = level / np.count_nonzero(filled >= height / 2)
    # A neighbour that is bad or beyond the edge is NaN, and proves nothing.
    lines = (raw[y, max(x - 1, 0) : x + 2], raw[max(y - 1, 0) : y + 2, x])
    spike = any(
        len(line) == 3 and line[0] + line[2] - 2 * sky < _LEAST_SPILL * height for line in lines
    )
    return raw[y, x], sky, flatness, np.count_nonzero(filled == height), spike
