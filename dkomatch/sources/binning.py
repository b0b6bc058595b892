"""Continuum images of a cube: its planes averaged in bins, without emission lines."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from dkomatch.core.loops import cached_property, progress
from dkomatch.core.moments import SIGMA_PER_MAD
from dkomatch.core.types import FloatArray
from dkomatch.image.box import Box
from dkomatch.image.cube import Cube
from dkomatch.image.image import ArrayReader, Image, Pixels
from dkomatch.sources.detection import row_medians


@dataclass(frozen=True, eq=False)
class Bin:
    """The weighted mean of consecutive planes."""

    #: NaN where no plane has data.
    data: FloatArray
    #: The mean 0-based plane of the sources' light.
    plane: float
    first: int
    last: int

    def image(self, cube: Cube) -> Image:
        """Return the bin as an image with the pixel scale and the saturation of a plane."""
        span = f's {self.first} to {self.last}' if self.last > self.first else f' {self.last}'
        return Image(
            f'plane{span} of {cube.name}',
            self.data.shape,
            ArrayReader(Pixels(self.data)),
            pixel_scale=cube.template.pixel_scale,
            saturation=cube.template.saturation,
        )

    def with_data(self, image: Image) -> 'Bin':
        """Return the same planes with the pixels of an image."""
        return replace(self, data=image.load().blanked)

    def shifted(self, offset: NDArray[np.intp]) -> 'Bin':
        """Return the bin moved by whole pixels ``(dx, dy)``."""
        return replace(self, data=ndimage.shift(self.data, offset[::-1], order=0, cval=np.nan))

    @cached_property
    def contrast(self) -> tuple[FloatArray, float]:
        """The image filtered for compact sources, and the noise of that."""
        good = np.isfinite(self.data)
        values = np.where(good, self.data, 0)
        narrow, wide = (
            ndimage.gaussian_filter(values, sigma)[good]
            / ndimage.gaussian_filter(good.astype(float), sigma)[good]
            for sigma in (1, 4)
        )
        values[good] = narrow - wide
        # Differences between pixels hold less of the sources, which may fill a small field.
        steps = np.abs(np.diff(self.data, 2, axis=0))
        steps = steps[np.isfinite(steps)]
        # The second difference has √6 of the pixels' noise, and the filter a quarter.
        noise = SIGMA_PER_MAD * np.median(steps) / np.sqrt(6) / 4 if steps.size else 0.0
        return values, max(noise, 1e-6 * np.abs(values).max(), np.finfo(float).tiny)


def central_region(cube: Cube, side: int = 1024) -> Box:
    """Return the middle of a cube's planes, at most ``side`` pixels wide."""
    return Box.around(*cube.template.center, side // 2).clipped(cube.shape[1:])


def bin_planes(
    cube: Cube, planes: Sequence[int], box: Box, n_bins: int = 16, n_groups: int = 9
) -> list[Bin]:
    """
    Average the planes of a cube in bins, reading each once.

    Parameters
    ----------
    cube : Cube
        With its missing data masked.
    planes : sequence of int
        The planes to use, in ascending order.
    box : Box
        The region to use.
    n_bins : int
        The most bins. They have equal numbers of planes.
    n_groups : int
        A bin is averaged in this many parts. Whatever only a few parts show is left out, such as an
        emission line or a cosmic ray.
    """
    bins = []
    chunks = np.array_split(planes, min(n_bins, len(planes)))
    for chunk in progress(chunks, f'Binning {cube.name}'):
        parts = np.array_split(chunk, min(n_groups, len(chunk)))
        groups = [group for part in parts if (group := _mean_plane(cube, part, box))]
        if groups:
            images, weights, centers = map(np.array, zip(*groups, strict=True))
            data, plane = _continuum(images, weights, centers)
            bins.append(Bin(data, plane, int(chunk[0]), int(chunk[-1])))
    return bins


def merge_bins(bins: Sequence[Bin], count: int) -> list[Bin]:
    """Join neighboring bins, so that there are ``count`` or fewer."""
    parts = np.array_split(np.arange(len(bins)), min(count, len(bins)))
    return [_merge([bins[index] for index in part]) for part in parts]


def merge_faint_bins(bins: Sequence[Bin], min_snr: float = 25) -> list[Bin]:
    """Join neighboring bins until the brightest source has ``min_snr``, or two bins are left."""
    power = np.square([_peak_and_noise(one)[0] for one in bins])
    wanted = min(min_snr**2, power.sum() / 3)
    starts = [0]
    for index in range(1, len(bins)):
        if min(power[starts[-1] : index].sum(), power[index:].sum()) >= wanted:
            starts.append(index)
    return [_merge(bins[a:b]) for a, b in zip(starts, [*starts[1:], None], strict=True)]


def measure_drift(bins: Iterable[Bin], reach: int = 12) -> NDArray[np.intp]:
    """
    Return each bin's offset ``(dx, dy)`` from the mean position, in whole pixels.

    Each is cross-correlated with the one before, whose sources have nearly the same colors, out to
    ``reach`` pixels.
    """
    images = (one.contrast[0].clip(0) for one in bins)
    steps, previous, lags = [], None, np.arange(-reach - 1, reach + 2)
    for image in images:
        shape = [fft.next_fast_len(side + 2 * reach + 3, real=True) for side in image.shape]
        spectrum = fft.rfft2(image / (image.max() or 1), shape)
        step = np.zeros(2)
        if previous is not None:
            correlation = fft.irfft2(spectrum * previous.conj(), shape)[np.ix_(lags, lags)]
            inner = correlation[1:-1, 1:-1]
            y, x = np.add(np.unravel_index(inner.argmax(), inner.shape), 1)
            cuts = correlation[y, x - 1 : x + 2], correlation[y - 1 : y + 2, x]
            step = lags[[x, y]] + [_vertex(*cut) for cut in cuts] if inner.max() > 0 else step
        steps.append(step)
        previous = spectrum
    track = np.cumsum(steps, axis=0)
    return np.rint(track - track.mean(axis=0)).astype(np.intp)


def _vertex(left: float, center: float, right: float) -> float:
    """Return the position of the maximum of a parabola through three values."""
    curvature = left - 2 * center + right
    return float(np.clip((left - right) / (2 * curvature), -1, 1)) if curvature < 0 else 0.0


def _mean_plane(cube: Cube, planes: Any, box: Box) -> tuple[FloatArray, float, float] | None:
    """Return the inverse-variance mean of some planes, its weight, and its mean plane."""
    total, coverage, weights = np.zeros(box.shape), np.zeros(box.shape), []
    for index in planes:
        data = cube.plane(int(index)).read(box).blanked
        steps = np.abs(np.diff(data, axis=0))
        is_measured = np.isfinite(steps)
        # One weight for a whole plane: weights by pixel would change the profile of a star.
        noise = steps.sum(where=is_measured, dtype=float) / max(np.count_nonzero(is_measured), 1)
        weights.append(weight := np.float64(noise**-2 if noise else 0))
        good = np.isfinite(data)
        np.add(total, weight * data, out=total, where=good)
        np.add(coverage, weight, out=coverage, where=good)
    if not any(weights):
        return None
    # A pixel that lacks many planes has another mean of the spectrum than its neighbors.
    mean = total / np.where(coverage > sum(weights) / 2, coverage, np.nan)
    return mean, sum(weights), float(np.average(planes, weights=weights))


def _continuum(
    groups: FloatArray, weights: FloatArray, planes: FloatArray, clip: float = 4
) -> tuple[FloatArray, float]:
    """
    Return the weighted mean of images, and its mean plane.

    Each image is modeled as a multiple of their median, plus a sky. The model takes the place of
    pixels that are missing or more than ``clip`` σ from it.
    """
    median = row_medians(np.moveaxis(groups, 0, -1))
    scales, skies = np.transpose([_scale_and_sky(group, median) for group in groups])
    models = np.multiply.outer(scales, median) + skies[:, np.newaxis, np.newaxis]
    deviations = np.abs(groups - models) * np.sqrt(weights)[:, np.newaxis, np.newaxis]
    scatter = row_medians(np.moveaxis(deviations, 0, -1))
    # A few values may agree by chance, so no pixel has less scatter than a typical one.
    scatter = SIGMA_PER_MAD * np.fmax(scatter, row_medians(scatter.ravel()))
    cleaned = np.where(deviations <= clip * scatter, groups, models)
    light = weights * scales.clip(0)
    plane = np.average(planes, weights=light if light.any() else weights)
    return np.average(cleaned, axis=0, weights=weights), float(plane)


def _scale_and_sky(image: FloatArray, reference: FloatArray) -> tuple[float, float]:
    """Fit ``image = scale * reference + sky`` by least squares."""
    good = np.isfinite(image + reference)
    if not good.any():
        return 1.0, 0.0
    image, reference = image[good], reference[good]
    centered = reference - reference.mean()
    scale = centered @ image / (centered @ centered) if centered.any() else 1.0
    return scale, image.mean() - scale * reference.mean()


def _peak_and_noise(one: Bin) -> tuple[float, float]:
    """Return the signal-to-noise ratio of the brightest source, and the noise."""
    image, noise = one.contrast
    return image.max() / noise, noise


def _merge(bins: Sequence[Bin]) -> Bin:
    """Return the mean of bins that has the highest signal-to-noise ratio."""
    if len(bins) == 1:
        return bins[0]
    snr, noise = np.transpose([_peak_and_noise(one) for one in bins])
    snr = snr.clip(1)
    weights = snr * (noise.min() / noise)
    total = sum(w * np.nan_to_num(one.data) for w, one in zip(weights, bins, strict=True))
    coverage = sum(w * np.isfinite(one.data) for w, one in zip(weights, bins, strict=True))
    data = total / np.where(coverage > weights.sum() / 2, coverage, np.nan)
    plane = np.average([one.plane for one in bins], weights=snr**2)
    return Bin(data, float(plane), bins[0].first, bins[-1].last)
