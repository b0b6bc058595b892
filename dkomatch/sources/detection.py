"""
Find and measure the sources of an image, tile by tile.

Each source has its own background, from a ring around it, so a galaxy or a steep sky is neither
noise nor a source. A source is the connected patch above a third of its peak, which keeps a trail
or a defocused ring in one piece at any size.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dkomatch.core.loops import in_threads
from dkomatch.core.moments import SIGMA_PER_MAD
from dkomatch.core.types import FloatArray, Shape
from dkomatch.image.box import Box
from dkomatch.image.image import Image

#: Rows of `SOURCE`.
Sources: TypeAlias = NDArray[Any]
Indices: TypeAlias = NDArray[np.intp]

#: The σ, in pixels, of the binomial filter under which sources are found and measured.
SMOOTHING = 1.0
#: The signal-to-noise ratio of the smoothed peak from which a shape is known to about 5%.
BRIGHT_SNR = 10.0

SOURCE = np.dtype(
    [
        ('position', float, 2),  # 0-based (x, y)
        ('covariance', float, (2, 2)),  # of the smoothed source
        ('flux', float),  # of the Gaussian that fits best
        ('height', float),  # of the smoothed peak above the sky
        ('snr', float),  # of that height
        ('confusion', float),  # the structure of the background around it, over its height
        ('sky', float),
        ('peak', float),  # the highest pixel, sky included
        ('flatness', float),  # the fraction of the pixels above half the peak that are within 5%
        ('steepness', float),  # its area at 2/3 of the height over that at 1/3; 0.37 if Gaussian
        ('ties', int),  # the number of pixels that equal the peak
        ('holed', bool),  # it has bad pixels
        ('spike', bool),  # sharper than optics can make it; then only roughly measured
    ]
)


def detect(
    images: Sequence[Image], grid: tuple[int, int] = (1, 1), *, whole: bool = False
) -> list[Sources]:
    """
    Return the brightest sources of images that are on one pixel grid, brightest first.

    A large frame is sampled in 3 x 3 tiles, or in more where those show few sources or ``grid``
    has more ``(nx, ny)`` cells. With ``whole``, all of each image is searched, up to 64 Mpx.
    """
    if whole:
        return [_detect_in_tiles(image, tiles(image.shape, (8, 8), 1024), 4000) for image in images]
    shape, cells = common_shape(images), grid[0] * grid[1]
    for count in (3, 6, 11):
        boxes = tiles(shape, (max(count, grid[0]), max(count, grid[1])), 400)
        catalogs = [_detect_in_tiles(image, boxes, 1200) for image in images]
        bright = min(np.sum((one['snr'] > BRIGHT_SNR) & ~one['spike']) for one in catalogs)
        # 100 sources are enough, or 33 a cell. The demand falls as the cost rises, and where 6 x 6
        # tiles show none, the rest has too few to be worth reading.
        is_enough = bright * count >= max(300, 100 * cells) or (count == 6 and not bright)
        if is_enough or len(boxes) == len(tiles(shape, (11, 11), 400)):
            break
    return catalogs


def common_shape(images: Sequence[Image]) -> Shape:
    """Return the shape of the pixels that all images have."""
    return tuple(np.min([image.shape for image in images], axis=0).tolist())


def tiles(shape: Shape, most: tuple[int, int], side: int) -> list[Box]:
    """Cut a frame into tiles of up to ``side`` px; return at most ``(nx, ny)``, evenly spread."""
    axes = []
    for size, wanted in zip(shape, most[::-1], strict=True):
        count = -(-size // side)
        chosen = sorted({int((n + 0.5) * count / wanted) for n in range(wanted)})
        axes.append([slice(size * n // count, size * (n + 1) // count) for n in chosen])
    return [Box(rows, columns) for rows in axes[0] for columns in axes[1]]


def _detect_in_tiles(image: Image, boxes: list[Box], limit: int) -> Sources:
    each = max(limit // len(boxes), 40)
    sources = np.concatenate(in_threads(lambda box: detect_in(image, box, each), boxes))
    return sources[np.argsort(-sources['flux'])]


def read_boxes(image: Image, boxes: Sequence[Box]) -> list[FloatArray]:
    """Return `Image.cutouts`, with NaN on wild values and on the zeros that pad a bright sky."""
    cutouts = image.cutouts(boxes)
    for values in cutouts:
        _blank_wild_values(values)
        zero = values == 0
        rest = values[np.isfinite(values) & ~zero] if zero.any() else np.empty(0)
        # The zeros of a photon-counting image lie between its other pixels, or within 5 σ of them.
        if np.count_nonzero(zero[:, 1:] != zero[:, :-1]) < rest.size / 2:
            rest = rest[:: rest.size // 10000 + 1]
            sky = np.median(rest)
            if 0 < 5 * SIGMA_PER_MAD * np.median(np.abs(rest - sky)) < sky:
                values[zero] = np.nan
    return cutouts


def _blank_wild_values(values: FloatArray) -> None:
    """Set to NaN a lone value, such as 1e30, that would drown all others in rounding errors."""
    low = np.fmin.reduce(np.maximum(values[1:], values[:-1]), axis=None, initial=np.inf)
    high = np.fmax.reduce(np.minimum(values[1:], values[:-1]), axis=None, initial=-np.inf)
    if low < high:
        # No star is a thousand times as bright in one pixel as in the next.
        values[np.abs(values - low) > 1000 * (high - low)] = np.nan


def row_medians(values: FloatArray) -> FloatArray:
    """Return `numpy.nanmedian` over the last axis: faster, and NaN without a warning."""
    ordered = np.sort(values, axis=-1)
    count = np.isfinite(ordered).sum(axis=-1, keepdims=True)
    low, high = (np.take_along_axis(ordered, n // 2, -1)[..., 0] for n in (count - 1, count))
    return (low + high) / 2


def detect_in(image: Image, tile: Box, limit: int, threshold: float = 5.0) -> Sources:
    """
    Return the sources whose centers lie in a tile, and whose smoothed peaks pass ``threshold`` σ.

    The ``limit`` highest are measured, and as many spikes.
    """
    # The border of NaN stands for all that lies beyond the region.
    region = tile.grown((48, 48)).clipped(image.shape).grown((1, 1))
    (pixels,) = read_boxes(image, [region])
    pixels[[0, -1]] = pixels[:, [0, -1]] = np.nan
    low, high = np.fmin.reduce(pixels, axis=None), np.fmax.reduce(pixels, axis=None)
    if not low < high or min(pixels.shape) < 7:
        return np.empty(0, SOURCE)
    # Single precision then serves any unit and any sky level.
    zero = np.nan_to_num(row_medians(pixels[1::5, 1::5].ravel()), nan=low)
    raw = ((pixels - zero) / (high - low)).astype(np.float32)
    smooth = _smooth(raw)

    peaks, noise = _local_maxima(smooth, _noise_map(raw, smooth), threshold)
    base = _base_level(smooth, peaks, threshold * noise)
    height = smooth[peaks[:, 1], peaks[:, 0]] - base
    rows = np.argsort(-height, kind='stable')
    rows = rows[(height > threshold * noise)[rows]]
    is_spike, (x, y) = _find_spikes(raw, peaks[rows], base[rows])
    spikes = np.zeros(len(x), SOURCE)
    spikes['position'], spikes['covariance'], spikes['spike'] = np.c_[x, y], np.eye(2), True
    spikes['flux'], spikes['snr'] = (
        raw[y, x] - base[rows[is_spike]],
        (height / noise)[rows[is_spike]],
    )
    if len(spikes):  # they would outshine the stars that they lie on
        raw[y, x] = pixels[y, x] = np.nan
        smooth = _smooth(raw)

    rows = rows[~is_spike][: 3 * limit]  # a trail or a ring has several peaks
    sources = _outline(pixels, smooth, peaks[rows], base[rows], zero + base[rows] * (high - low))
    found = np.flatnonzero(sources['ties'])[:limit]
    sources, rows = sources[found], rows[found]
    _measure(sources, smooth, smooth[peaks[rows, 1], peaks[rows, 0]], noise[rows])
    sources = np.concatenate([sources, spikes[:limit]])
    sources['flux'] *= high - low
    sources['height'] *= high - low
    sources['sky'] = zero + sources['sky'] * (high - low)
    sources['position'] += region.origin
    inside = sources['position'] + 0.5 - tile.origin
    is_inside = ((inside >= 0) & (inside < tile.shape[::-1])).all(axis=1)
    return sources[is_inside & (sources['flux'] > 0) & (sources['snr'] > threshold)]


def _smooth(raw: FloatArray) -> FloatArray:
    """Convolve with the binomial filter (1, 4, 6, 4, 1) / 16, bridging small holes."""
    good = np.isfinite(raw)
    both = np.zeros((2, raw.shape[0] + 4, raw.shape[1] + 4), np.float32)
    np.copyto(both[0, 2:-2, 2:-2], raw, where=good)
    both[1, 2:-2, 2:-2] = good
    for _ in range(4):
        both = both[:, 1:] + both[:, :-1]
        both = both[..., 1:] + both[..., :-1]
    total, weight = both
    # A value needs 30% of the filter's weight, which any hole of up to 2 x 2 px leaves.
    weight[weight < 0.3 * 16**2] = weight[[0, -1]] = weight[:, [0, -1]] = np.nan
    return total / weight


def _noise_map(raw: FloatArray, smooth: FloatArray, cell: int = 20) -> FloatArray:
    """Return the noise of ``smooth[::3, ::3]``, in cells of about ``cell`` samples a side."""
    # This difference cancels smooth structure. Samples 3 px apart correlate by 0.11 on each axis.
    steps = np.abs(np.diff(np.diff(smooth[1::3, 1::3], axis=0), axis=1)) / (2 * (1 - 0.11))
    ny, nx = (max(n // cell, 1) for n in steps.shape)
    height, width = steps.shape[0] // ny, steps.shape[1] // nx
    cells = steps[: ny * height, : nx * width].reshape(ny, height, nx, width).swapaxes(1, 2)
    noise = SIGMA_PER_MAD * row_medians(cells.reshape(ny, nx, -1))
    floor = 1e-6  # of the range of the values: the rounding of single precision
    if np.count_nonzero(raw == 0) > raw.size / 2 and (raw > 0).any():
        # Where most pixels hold no photon, the noise is about what one photon adds to a peak.
        floor = max(floor, (6 / 16) ** 2 * float(np.percentile(raw[raw > 0], 10)))
    if (noise > floor).any():
        # A patch that was filled with one value must not make its surroundings look quiet.
        floor = max(floor, float(np.median(noise[noise > floor])) / 2)
    y, x = (np.arange(n // 3 + 1) for n in smooth.shape)
    return np.fmax(noise, floor)[(y // height).clip(0, ny - 1)][:, (x // width).clip(0, nx - 1)]


def _sample(values: FloatArray, centers: Indices, dx: Any, dy: Any) -> FloatArray:
    """Return the values at whole offsets from each ``(x, y)``, and the border's beyond it."""
    x, y = centers.T.reshape(2, -1, *[1] * (np.ndim(dx) - 1))
    ny, nx = values.shape
    return values.ravel()[(y + dy).clip(0, ny - 1) * nx + (x + dx).clip(0, nx - 1)]


def _ring(radii: Any, count: int) -> tuple[Indices, Indices]:
    """Return the whole ``dx, dy`` of ``count`` points on ellipses of semi-axes ``(..., 2)``."""
    angles = (np.arange(count) + 0.5) * 2 * np.pi / count
    points = np.asarray(radii)[..., np.newaxis] * [np.cos(angles), np.sin(angles)]
    dx, dy = np.moveaxis(np.rint(points).astype(np.intp), -2, 0)
    return dx, dy


def _local_maxima(
    smooth: FloatArray, noise_map: FloatArray, threshold: float
) -> tuple[Indices, FloatArray]:
    """Return the ``(x, y)`` of up to 5000 maxima that may be significant, and their noise."""
    middle = smooth[1:-1, 1:-1]
    across = np.fmax(np.fmax(smooth[:, :-2], smooth[:, 2:]), smooth[:, 1:-1])
    before, after = np.fmax(across[:-2], smooth[1:-1, :-2]), np.fmax(across[2:], smooth[1:-1, 2:])
    y, x = np.divmod(np.flatnonzero((middle > before) & (middle >= after)), middle.shape[1])
    peaks = np.column_stack([x, y]) + 1
    noise = noise_map[peaks[:, 1] // 3, peaks[:, 0] // 3]
    around = _sample(smooth, peaks, *_ring([[10, 10]], 8))
    rise = np.nan_to_num(middle[y, x] - np.fmin.reduce(around.T.copy()), nan=1)
    rows = np.flatnonzero(rise > threshold * noise)
    rows = rows[np.argsort(-rise[rows])[:5000]]
    return peaks[rows], noise[rows]


def _base_level(smooth: FloatArray, peaks: Indices, least_height: FloatArray) -> FloatArray:
    """Return the level at which each peak's radial profile first flattens out."""
    rings = _ring(np.outer(3 * 1.5 ** np.arange(8), [1, 1])[np.newaxis], 12)
    profile = np.fmin.accumulate(row_medians(_sample(smooth, peaks, *rings)), axis=1)
    depth = smooth[peaks[:, 1], peaks[:, 0], np.newaxis] - profile
    # From one ring to the next, 1.5 times wider, the flank of any star falls by over 15%.
    is_flat = (np.diff(depth) < 0.15 * depth[:, :-1]) & (depth[:, 1:] > least_height[:, np.newaxis])
    is_flat[:, -1] = True
    return profile[np.arange(len(peaks)), is_flat.argmax(axis=1) + 1]


def _fit_ring(
    smooth: FloatArray, centers: Indices, radii: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the level, x slope and y slope of a plane through each ellipse, and its scatter."""
    dx, dy = _ring(radii, 24)
    ring = _sample(smooth, centers, dx, dy)
    # The slopes come from points that mirror each other, so that a neighbor spoils only a few.
    x_slope, y_slope = (
        np.nan_to_num(row_medians((ring - mirrored) / np.where(offset > 1, 2 * offset, np.nan)))
        for offset, mirrored in ((dx, np.roll(ring[:, ::-1], 12, axis=1)), (dy, ring[:, ::-1]))
    )
    ring = ring - x_slope[:, np.newaxis] * dx - y_slope[:, np.newaxis] * dy
    level = row_medians(ring)
    ring -= level[:, np.newaxis]
    # A curved background, such as a galaxy's disk, adds a second harmonic, which is no structure.
    saddle = np.cos(4 * np.pi * np.subtract.outer(np.arange(24), np.arange(24)) / 24) / 12
    residuals = np.abs([ring, ring - np.nan_to_num(ring) @ saddle])
    scatter = SIGMA_PER_MAD * row_medians(residuals).min(axis=0)
    return np.column_stack([level, x_slope, y_slope]), scatter


def _stamps(values: FloatArray, centers: Indices, axis: Indices) -> FloatArray:
    """Return a square stamp about each ``(x, y)``, at the offsets ``axis`` from it."""
    return _sample(values, centers, axis[np.newaxis, np.newaxis], axis[np.newaxis, :, np.newaxis])


def _draw_planes(planes: FloatArray, axis: Indices) -> FloatArray:
    """Draw the planes of `_fit_ring` on `_stamps`."""
    level, x_slope, y_slope = planes.T.astype(np.float32)[..., np.newaxis, np.newaxis]
    steps = axis.astype(np.float32)
    return level + x_slope * steps + y_slope * steps[:, np.newaxis]


def _find_spikes(raw: FloatArray, peaks: Indices, base: FloatArray) -> tuple[Any, Indices]:
    """Flag the peaks that are sharper than a star of 0.8 px FWHM; also return their x and y."""
    dy, dx = np.mgrid[-1:2, -1:2].reshape(2, 1, 9)
    top = np.nan_to_num(_sample(raw, peaks, dx, dy), nan=-np.inf).argmax(axis=1)
    tops = peaks + np.column_stack([dx[0, top], dy[0, top]])
    near = _sample(raw, tops, dx, dy).T - base
    # Such a star puts 0.16 of its peak in two opposite neighbors, along either axis.
    is_spike = np.fmin(near[3] + near[5], near[1] + near[7]) < 0.15 * near[4]
    return is_spike, tops[is_spike].T


def _outline(
    pixels: FloatArray, smooth: FloatArray, peaks: Indices, base: FloatArray, sky: FloatArray
) -> Sources:
    """
    Describe the patch of each peak: its top, and a rough center and covariance.

    ``ties`` stays 0 where the patch holds a higher peak, or is over 140 px wide. ``base`` is the
    background of ``smooth``, and ``sky`` that of ``pixels``.
    """
    sources, rows = np.zeros(len(peaks), SOURCE), np.arange(len(peaks))
    level = base + (smooth[peaks[:, 1], peaks[:, 0]] - base) / 3
    in_plane = np.pad(ndimage.generate_binary_structure(2, 1)[np.newaxis], [(1, 1), (0, 0), (0, 0)])
    for half in (5, 12, 30, 70):
        if not len(rows):
            break
        axis = np.arange(-half, half + 1)
        values = _stamps(smooth, peaks[rows], axis)
        cut, _ = _fit_ring(smooth, peaks[rows], np.full((1, 2), half + 4))
        cut[:, 0] = level[rows]
        light = values - _draw_planes(cut, axis)
        labels, _ = ndimage.label(light > 0, in_plane)
        inside = (labels == labels[:, half, half, np.newaxis, np.newaxis]) & (labels > 0)
        top = np.where(inside, values, -np.inf).reshape(len(rows), -1).argmax(axis=1)
        is_top = top == len(axis) ** 2 // 2
        is_cut = inside[:, [0, -1]].any(axis=(1, 2)) | inside[..., [0, -1]].any(axis=(1, 2))
        done = is_top & ~is_cut
        these, inside, rows = rows[done], inside[done], rows[is_top & is_cut]

        light = np.where(inside, light[done], 0)
        upper = light > light[:, half, half, np.newaxis, np.newaxis] / 2
        sources['steepness'][these] = upper.sum(axis=(1, 2)) / inside.sum(axis=(1, 2)).clip(1)
        _, center, covariance = _moments(light, axis)
        sources['position'][these] = peaks[these] + center
        # The top two thirds of a Gaussian have 1 / 3.2 of its variance.
        sources['covariance'][these] = 3.2 * covariance + 0.1 * np.eye(2)
        values = _stamps(pixels, peaks[these], axis)
        sources['holed'][these] = (inside & np.isnan(values)).any(axis=(1, 2))
        values = np.where(inside & np.isfinite(values), values, -np.inf)
        sources['peak'][these] = peak = values.max(axis=(1, 2), initial=-np.inf)
        peak = np.maximum(peak, sky[these])
        ties, level_with, above_half = (
            (peak - drop * (peak - sky[these]) <= values.T).sum(axis=(0, 1))
            for drop in (0, 0.05, 0.5)
        )
        sources['ties'][these] = ties
        # Any star that is centered on a corner has four level pixels.
        sources['flatness'][these] = (level_with - 4).clip(0) / above_half.clip(1)
    return sources


def _measure(sources: Sources, smooth: FloatArray, top: FloatArray, noise: FloatArray) -> None:
    """Fill in the background and the adaptive moments (Bernstein & Jarvis 2002, AJ, 123, 583)."""
    centers = np.rint(sources['position']).astype(np.intp)
    sigmas = np.sqrt(np.diagonal(sources['covariance'], 0, 1, 2)).clip(SMOOTHING)
    plane, scatter = _fit_ring(smooth, centers, 5 * sigmas)
    sources['sky'] = sky = plane[:, 0]
    sources['height'], sources['snr'] = top - sky, (top - sky) / noise
    sources['confusion'] = np.sqrt((scatter**2 - 2 * noise**2).clip(0)) / np.fmax(top - sky, noise)

    halves = np.ceil(1.4 ** np.ceil(np.log(3.5 * sigmas.max(axis=1)) / np.log(1.4))).astype(int)
    # Wide sources are sampled, but no more coarsely than their minor σ.
    minor = np.sqrt(np.linalg.eigvalsh(sources['covariance'])[:, 0].clip(1)).astype(int)
    strides = np.minimum(halves // 14, minor).clip(1)
    for half, stride in set(zip(halves, strides, strict=True)):
        rows = np.flatnonzero((halves == half) & (strides == stride))
        axis = stride * np.arange(-(half // stride), half // stride + 1)
        light = _stamps(smooth, centers[rows], axis) - _draw_planes(plane[rows], axis)
        light[np.isnan(light)] = 0
        center, covariance = sources['position'][rows] - centers[rows], sources['covariance'][rows]
        valid = np.ones(len(rows), bool)
        for _ in range(4):
            weight = np.exp(-0.5 * np.minimum(squared_radius(covariance, center, axis), 60))
            total, mean, moments = _moments(light * weight, axis)
            # A matched weight halves the flux and the covariance of a Gaussian, and so hides half
            # of each error: the steps are lengthened.
            updated = covariance + 1.4 * (2 * moments - covariance)
            # A determinant of 0.04 px⁴ is far below that of the smoothing: the fit has collapsed.
            valid &= (total > 0) & (updated[:, 0, 0] > 0) & (np.linalg.det(updated) > 0.04)
            center[valid] += 1.4 * (mean - center)[valid]
            covariance[valid] = updated[valid]
        sources['position'][rows], sources['covariance'][rows] = centers[rows] + center, covariance
        sources['flux'][rows] = 2 * total * stride**2 * valid


def squared_radius(covariance: FloatArray, centers: FloatArray, axis: Any) -> FloatArray:
    """Return squared distances, in σ, from each ``(x, y)`` on the grid ``axis`` x ``axis``."""
    x, y = (axis - centers.T[..., np.newaxis]).astype(np.float32)
    x, y = x[:, np.newaxis], y[..., np.newaxis]
    xx, xy, _, yy = np.linalg.inv(covariance).astype(np.float32).reshape(-1, 4).T[..., None, None]
    return xx * x * x + yy * y * y + 2 * xy * x * y


def _moments(stamps: FloatArray, axis: Indices) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the sum, the ``(x, y)`` center and the covariance of each square stamp."""
    powers = np.vander(axis, 3, increasing=True).astype(np.float32)
    sums = (powers.T @ stamps @ powers).astype(float)
    total = sums[:, 0, 0]
    sums = sums / np.where(total > 0, total, 1)[:, np.newaxis, np.newaxis]
    center = sums[:, [0, 1], [1, 0]]
    second = sums[:, [[0, 1], [1, 2]], [[2, 1], [1, 0]]]
    return total, center, second - center[:, np.newaxis] * center[..., np.newaxis]
