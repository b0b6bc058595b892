"""Find the sources of an image, block by block."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dkomatch.core.types import FloatArray, Shape
from dkomatch.image.box import Box
from dkomatch.image.image import Image
from dkomatch.sources.blocks import block_rounds, read_boxes
from dkomatch.sources.measurement import claim_island, describe_top, fit_gaussian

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
        ('holed', bool),  # it has bad pixels
        ('sky', float),
        ('peak', float),  # the highest pixel, sky included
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
# The noise that a noiseless image is given, as a share of its highest peak.
_NOISE_FLOOR = 1e-6
_ENOUGH_SOURCES = 600
_ENOUGH_IN_CELL = 40
_LEAST_BLOCKS = 4


def detect(frames: Sequence[Image], grid: tuple[int, int] = (1, 1)) -> list[Sources]:
    """
    Return each frame's sources, brightest first, from the same parts of every frame.

    Large frames are sampled, in every cell of ``grid``, until they have shown enough sources.
    """
    found: list[list[Sources]] = [[] for _ in frames]
    least = (max(_LEAST_BLOCKS, grid[0]), max(_LEAST_BLOCKS, grid[1]))
    enough = max(_ENOUGH_SOURCES, _ENOUGH_IN_CELL * grid[0] * grid[1])
    for rounds, blocks in enumerate(block_rounds(common_shape(frames), least), start=1):
        for frame, parts in zip(frames, found, strict=True):
            parts.extend(_detect_in_block(frame, block) for block in blocks)
        bright = min(sum(np.sum(part['snr'] > BRIGHT_SNR) for part in parts) for parts in found)
        # The demand falls with every round, so that a sparse frame is not read to its end.
        if bright * rounds >= enough:
            break
    catalogs = [np.concatenate(parts) for parts in found]
    return [sources[np.argsort(-sources['flux'])] for sources in catalogs]


def common_shape(frames: Sequence[Image]) -> Shape:
    """Return the shape of the pixels that all frames have."""
    return tuple(np.min([frame.shape for frame in frames], axis=0).tolist())


def _detect_in_block(frame: Image, block: Box) -> Sources:
    """Return the brightest sources whose centres lie in a block."""
    from photutils.detection import find_peaks

    region = block.grown((_HALO, _HALO)).clipped(frame.shape)
    (raw,) = read_boxes(frame, [region])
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
    sources['position'] += region.origin
    inside = sources['position'] + 0.5 - block.origin
    return sources[((inside >= 0) & (inside < block.shape[::-1])).all(axis=1)]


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
        island = claim_island(smooth, taken, y, x)
        if island is None or (gaussian := fit_gaussian(smooth, island)) is None:
            continue
        top = describe_top(raw, island, sky[y, x])
        holed = np.isnan(raw[island.window][island.inside]).any()
        rows.append((*gaussian, smooth[y, x] / noise[y, x], holed, sky[y, x], *top))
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
