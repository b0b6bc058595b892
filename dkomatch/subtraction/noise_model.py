"""
The variance of each pixel of an image: its sky, place by place, and the photons of its sources.

Both are measured at the highest spatial frequencies, which stars and galaxies hardly reach.
`noise_spectrum` then ties them to the noise that the difference shows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from dkomatch.core.errors import ImageWarning, warn
from dkomatch.core.loops import cached_property
from dkomatch.core.moments import SIGMA_PER_MAD
from dkomatch.core.stamps import convolve_full, gaussian, identity, odd_above
from dkomatch.core.types import FloatArray
from dkomatch.image.box import Box
from dkomatch.image.image import Image, Pixels
from dkomatch.sources.background import has_noise
from dkomatch.subtraction.statistics import (
    CELL,
    OUTLIER_SIGMA,
    SIGNIFICANCE,
    as_cells,
    from_cells,
    mean,
    quantile,
    semivariance,
)

# The fourth difference along both axes, at unit norm, and the pixels of its output that are worth
# one independent sample of a variance: the sum of its squared autocorrelation.
_HIGH_PASS = np.outer([1, -4, 6, -4, 1], [1, -4, 6, -4, 1]) / 70
_SAMPLE_AREA = 6.9
#: A stated variance that is right to this fraction, which is 4% in the noise, is left as it is.
CLOSE = 0.08
# A stated gain or map that is off by this factor is contradicted, and not just inexact.
_CONTRADICTION = 1.5


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """
    ``variance = sky · map + inverse_gain · max(data - level, 0)``; without a map, that is 1.

    This is the variance of white noise, which ``kernel`` then correlates.
    """

    #: One number, or one for each cell of the frame.
    sky: Any
    inverse_gain: float = 0.0
    #: The faintest sky of the image.
    level: float = 0.0
    #: Of unit sum.
    kernel: FloatArray = field(default_factory=identity)
    #: The median of the image's map, or 1.
    typical_map: float = 1.0
    #: How the image's map rises with the light of its sources.
    map_slope: float = 0.0
    #: Whether ``inverse_gain`` was measured, and not stated.
    is_gain_measured: bool = False
    #: The relative error of ``sky``; infinite if the pixels cannot tell, and it is as stated.
    error: float = np.inf
    #: Whether the image was smoothed or enlarged so much that ``kernel`` is only a rough guess.
    is_smooth: bool = False
    #: Whether most pixels hold no count.
    is_sparse: bool = False

    @cached_property
    def typical(self) -> float:
        """The variance of the sky."""
        return float(np.median(self.sky)) * self.typical_map

    @cached_property
    def slope(self) -> float:
        """The variance that one unit of light adds."""
        return self.inverse_gain + float(np.median(self.sky)) * self.map_slope

    def variance(self, data: FloatArray, stated: FloatArray | None, box: Box, dtype: Any) -> Any:
        """Return the variance of a region, finite also where ``data`` is NaN, or one number."""
        variance = _interpolate(self.sky.astype(dtype), box) if np.ndim(self.sky) else self.sky
        if stated is not None:
            # Only in a map of sparse counts is a zero meant.
            is_known = (stated >= 0 if self.is_sparse else stated > 0) & (stated < np.inf)
            known = np.where(is_known, stated, self.typical_map)
            known[np.isnan(data)] = self.typical_map
            variance = (known * variance).astype(dtype, copy=False)
        if not self.inverse_gain:
            return variance
        photons = np.fmax(data, self.level, dtype=dtype)
        photons -= self.level
        photons *= self.inverse_gain
        photons += variance
        return photons

    def rescaled(self, factor: float, correlation: FloatArray) -> 'NoiseModel':
        """Return the model with a factor on all that was measured, and a further kernel."""
        return replace(
            self,
            sky=self.sky * factor,
            inverse_gain=self.inverse_gain * (factor if self.is_gain_measured else 1),
            kernel=convolve_full(self.kernel, correlation) if correlation.size > 1 else self.kernel,
        )


def measure_noise(image: Image, psf: FloatArray, boxes: Sequence[Box]) -> NoiseModel:
    """
    Measure the noise of one image, as if only its ``noise_kernel`` correlated it.

    Parameters
    ----------
    image : Image
        With the variance map and the gain that are stated, if any.
    psf : ndarray
        The image's PSF, which tells how bright a star must be to pass for noise.
    boxes : sequence of Box
        The sample. All of the image is read only if that shows an uneven depth.
    """
    samples = [image.read(box) for box in boxes]
    data = [one.blanked for one in samples]
    maps = [one.variance[~one.bad] for one in samples if one.variance is not None]
    typical_map = _median([one[(one > 0) & (one < np.inf)] for one in maps], 0.0)
    has_map, level = bool(typical_map), _median([one[::4] for one in data], 0.0)
    stated = NoiseModel(float(has_map), 0.0, level, image.noise_kernel, typical_map or 1.0)
    meter = _Meter(image, stated.typical_map, _quantum(data))
    brightest = max(float(np.nan_to_num(quantile(np.abs(one).ravel(), 0.999))) for one in data)
    near, far = (semivariance(data, lag) or meter.quantum**2 for lag in (1, 12))
    # A model image has no noise but that of rounding.
    if not has_noise(data) or max(near, far) <= (1e-6 * brightest) ** 2:
        return stated
    if has_map and meter.quantum:
        return replace(stated, is_sparse=True)
    tiles = [meter.read(box) for box in boxes]
    variance = _median([tile.variance for tile in tiles], 0.0)
    if not variance:
        # Too few good pixels lie side by side for the filter.
        return (
            stated
            if has_map
            else replace(stated, sky=near, inverse_gain=1 / (image.gain or np.inf))
        )
    if not meter.quantum and variance * stated.typical_map * meter.response < near / 50:
        return _smoothed(stated, near, max(far, near), image.gain)

    levels = np.concatenate([tile.level.ravel() for tile in tiles])
    # A single count is no source.
    model = replace(stated, level=float(quantile(levels, 0.1)) + meter.quantum)
    model = _with_gain(model, tiles, variance, image.gain, _leakage(psf))
    cells = [tile.sky_cells(model) for tile in tiles]
    sky, error, is_even = _common_sky(cells)
    model = replace(model, sky=sky if is_even else _sky_map(meter, model, sky))
    # Sparse counts are too far from normal noise for the test of the spectrum.
    is_sparse = bool(meter.quantum)
    return replace(model, error=np.inf if is_sparse else error, is_sparse=is_sparse)


def _smoothed(stated: NoiseModel, near: float, far: float, gain: float | None) -> NoiseModel:
    """Describe noise that lacks the highest frequencies by the Gaussian with its variogram."""
    width = np.sqrt(-0.25 / np.log(np.clip(1 - near / far, 0.3, 0.99)))
    kernel = gaussian(width**2 * np.eye(2), (odd_above(8 * width),) * 2)
    sky = (stated.sky or far) / np.square(kernel).sum()
    photons = 1 / gain if gain and not stated.sky else 0.0
    return replace(stated, sky=sky, inverse_gain=photons, kernel=kernel, is_smooth=True)


def reconcile(model: NoiseModel, image: Image) -> tuple[NoiseModel, list[str]]:
    """Keep a map that the data bear out; say, or warn, where the noise is not as stated."""
    notes, name, has_map = [], image.name, image.corner.variance is not None
    # What a resampling did to the variance is in the map already.
    smoothing = float(np.square(model.kernel).sum() / np.square(image.noise_kernel).sum())
    factor = float(np.median(model.sky)) * smoothing
    if not has_map:
        sigma = np.sqrt(model.typical * np.square(model.kernel).sum())
        notes.append(f'{name} has no noise map; its sky has a noise of {sigma:.4g}.')
    elif not factor:
        return model, notes
    elif abs(factor - 1) <= CLOSE or abs(np.log(factor)) <= OUTLIER_SIGMA * model.error < np.inf:
        model = replace(model, sky=model.sky / factor)
    else:
        notes.append(f'The variance map of {name} is multiplied by {factor:.3g}, to fit the data.')
        # The map of a drizzled image may be that of the noise before it was correlated.
        if not smoothing / _CONTRADICTION**2 < factor < _CONTRADICTION**2:
            kind = 'weights of {} are not inverse variances'
            kind = kind if image.relative_variance else 'noise map of {} does not fit the data'
            warn(
                f'The {kind.format(name)}: the variance of its sky is {factor:.3g} times what is '
                'stated, and is rescaled to that. Check the unit and the kind of the map.',
                ImageWarning,
            )
    if model.is_smooth:
        notes.append(f'The noise of {name} is smooth, as in an image that was enlarged.')
    if np.ndim(model.sky):
        low, high = np.sqrt(np.quantile(model.sky, [0.01, 0.99]) / np.median(model.sky))
        notes.append(
            f'The depth of {name} is uneven{" beyond its map" * has_map}: the variance follows a '
            f'noise of {low:.2f} to {high:.2f} times the median.'
        )
    if model.is_gain_measured:
        notes += _describe_gain(model, image)
    return model, notes


def _describe_gain(model: NoiseModel, image: Image) -> list[str]:
    found = f'a gain of {1 / model.slope:.3g}' if model.slope else 'no photon noise'
    if image.gain is None:
        return [f'The sources of {image.name} show {found}, which the variance allows for.']
    if 1 / _CONTRADICTION < image.gain * model.slope < _CONTRADICTION:
        return []
    note = f'The gain of {image.name} is stated as {image.gain:.4g}, but its sources show {found}.'
    warn(
        f'{note} The variance follows the data. Give the electrons per data unit with --gain '
        '(gain= in Python).',
        ImageWarning,
    )
    return [note]


class _Tile(NamedTuple):
    """What a region of an image shows of its noise. The last three have one value for each cell."""

    data: FloatArray
    #: The variance map, or ones.
    stated: FloatArray
    #: The squared high-pass filter, over ``stated``.
    power: FloatArray
    #: The data under a 3 × 3 binomial filter.
    smooth: FloatArray
    #: NaN on sources and outliers, and else zero.
    blank: FloatArray
    variance: FloatArray
    level: FloatArray
    #: Of ``variance``, and relative to it.
    error: FloatArray

    def sky_cells(self, model: NoiseModel) -> FloatArray:
        """Return each cell's variance, the part of it from the sky, and its relative error."""
        light = np.maximum(self.data - model.level, 0) / self.stated + self.blank
        photons = model.inverse_gain * mean(as_cells(light))
        return np.array([self.variance, self.variance - photons, self.error])


@dataclass(frozen=True)
class _Meter:
    """Measures the regions of one image."""

    image: Image
    typical_map: float
    quantum: float

    @cached_property
    def response(self) -> float:
        """The variance that the filter passes of unit noise, after the image's noise kernel."""
        return float(np.square(convolve_full(_HIGH_PASS, self.image.noise_kernel)).sum())

    def read(self, box: Box) -> _Tile:
        outer = box.grown((2, 2))
        inner = outer.clipped(self.image.shape)
        pixels = self.image.read(inner)
        data = np.full(outer.shape, np.nan)
        data[inner.within(outer)] = pixels.blanked
        stated = self._stated(pixels.cut(box.within(inner)))
        power = (np.diff(np.diff(data, 4, axis=0), 4, axis=1) / 70) ** 2 / (self.response * stated)
        smooth = _binomial(data)[1:-1, 1:-1]

        sigma = from_cells(SIGMA_PER_MAD * np.sqrt(quantile(as_cells(power))), box.shape)
        sigma = np.maximum(sigma, self.quantum / np.sqrt(stated))
        excess = smooth - from_cells(quantile(as_cells(smooth)), box.shape)
        spoiled = (excess > sigma * np.sqrt(stated)) | (power > (SIGNIFICANCE * sigma) ** 2)
        blank = np.where(ndimage.maximum_filter(spoiled, 3) | np.isnan(power), np.nan, 0)
        count = np.sum(as_cells(blank) == 0, axis=-1)
        variance, level = (mean(as_cells(one + blank)) for one in (power, smooth))
        variance[count < min(CELL**2, power.size) / 8] = np.nan
        # Sparse counts add the Poisson error of their number.
        sparseness = self.quantum**2 / np.fmax(
            variance * self.typical_map, np.finfo(float).tiny ** 0.25
        )
        error = np.sqrt((2 * _SAMPLE_AREA + 2 * sparseness) / count.clip(1))
        return _Tile(data[2:-2, 2:-2], stated, power, smooth, blank, variance, level, error)

    def _stated(self, pixels: Pixels) -> FloatArray:
        """Return the map, smoothed since it may have been made from the noisy pixels themselves."""
        if pixels.variance is None:
            return np.ones(pixels.data.shape)
        known = (pixels.variance >= 0) & (pixels.variance < np.inf) & ~pixels.bad
        stated = np.where(known, pixels.variance, self.typical_map).astype(float)
        stated = _binomial(np.pad(stated, 1, 'edge'))
        return np.where(stated > 0, stated, self.typical_map)


def _binomial(data: FloatArray) -> FloatArray:
    """Smooth by ``[1, 2, 1] / 4`` along both axes, which loses one pixel on each side."""
    data = data[:-2] + 2 * data[1:-1] + data[2:]
    return (data[:, :-2] + 2 * data[:, 1:-1] + data[:, 2:]) / 16


def _median(arrays: Sequence[FloatArray], default: float) -> float:
    values = np.concatenate([[np.nan], *(one.ravel() for one in arrays)])
    return float(np.nan_to_num(quantile(values), nan=default))


def _quantum(tiles: Sequence[FloatArray]) -> float:
    """Return the value of one count if most neighbors are equal, as sparse counts are; else 0."""
    steps = [np.abs(np.diff(tile[::4])) for tile in tiles]
    return 0.0 if _median(steps, 1.0) else _median([one[one > 0] for one in steps], 0.0)


def _leakage(psf: FloatArray) -> float:
    """Return the fraction of a star's smoothed peak that passes the high-pass filter."""
    return float(np.abs(convolve_full(psf, _HIGH_PASS)).max() / _binomial(np.pad(psf, 1)).max())


def _with_gain(
    model: NoiseModel, tiles: Sequence[_Tile], factor: float, gain: float | None, leakage: float
) -> NoiseModel:
    """Add the photons that the map lacks: by the stated gain, unless the sources contradict it."""
    light, power, sky, map_rise = np.concatenate([_on_sources(one, leakage) for one in tiles], 1)
    map_slope = max(_median([map_rise / light], 0.0), 0.0)
    in_map = factor * map_slope
    # Weight maps hold only the sky.
    stated = 1 / gain if gain is not None and in_map < 0.5 / gain else 0.0
    model = replace(model, inverse_gain=stated, map_slope=map_slope)
    if not len(light):
        return model
    # Fisher scoring for the slope of a χ² variate, from its median, which is 0.455 of its mean.
    slope = _median([(power / 0.455 - sky) / light], 0.0)
    for _ in range(4):
        expected = sky + max(slope, 0) * light
        weights = light / expected**2 * (power < SIGNIFICANCE**2 * expected)
        information = max(weights @ light, np.finfo(float).tiny)
        slope = weights @ (power - sky) / information
    is_certain = abs(slope - stated) > SIGNIFICANCE * np.sqrt(2 * _SAMPLE_AREA / information)
    slope = float(slope) * (slope > SIGNIFICANCE * np.sqrt(2 * _SAMPLE_AREA / information))
    low, high = sorted([in_map + slope, in_map + stated])
    if is_certain and high > _CONTRADICTION * low:
        return replace(model, inverse_gain=float(slope), is_gain_measured=True)
    return model


def _on_sources(tile: _Tile, leakage: float) -> FloatArray:
    """Return the light, the variance found, that without photons, and the map's rise on sources."""
    shape = tile.data.shape
    light = np.nan_to_num(tile.smooth - from_cells(tile.level, shape))
    sky_map = from_cells(mean(as_cells(tile.stated + tile.blank)), shape)
    factor = from_cells(tile.variance, shape)
    sigma = np.sqrt(factor * sky_map)
    # Wider than a hot pixel, and too faint for the star itself to add a tenth to the variance.
    used = ndimage.minimum_filter(light, 3) > sigma
    used &= leakage * ndimage.maximum_filter(light, 5) < 0.3 * sigma
    used &= np.isfinite(tile.power)
    columns = light, tile.power * tile.stated, factor * tile.stated, tile.stated - sky_map
    return np.array([one[used] for one in columns])


def _common_sky(cells: Sequence[FloatArray]) -> tuple[float, float, bool]:
    """Return the sky's variance over all tiles, its relative error, and whether they agree."""
    tiles = [one[:, one[0] > 0] for one in cells]
    total, sky, errors = np.concatenate(tiles, axis=1)
    level = float(np.median(sky))
    for _ in range(2):
        # The photons must not be trusted to explain all, since the gain may be inexact.
        level = max(level, float(np.quantile(total, 0.1)) / 2)
        deviations = np.log(total / (level + total - sky))
        kept = np.abs(deviations) <= OUTLIER_SIGMA * errors
        weights = (kept + 1e-9) / (errors * (level + total - sky)) ** 2
        level = float(np.average(sky, weights=weights))
    level = max(level, float(np.quantile(total, 0.1)) / 2)
    is_even = np.sum(~kept) <= max(0.02 * len(kept), 1)
    for one in (one for one in tiles if one.size):
        deviation = np.median(np.log(one[0] / (level + one[0] - one[1])))
        error = np.median(one[2]) * np.sqrt(np.pi / 2 / one.shape[1])
        is_even &= abs(deviation) <= max(CLOSE, SIGNIFICANCE * error)
    return level, float(np.sum(errors**-2) ** -0.5), bool(is_even)


def _sky_map(meter: _Meter, model: NoiseModel, typical: float) -> FloatArray:
    """Return the sky's variance in every cell of the frame, smoothed but for steps and stripes."""
    cells = np.empty((3, *(-(-side // CELL) for side in meter.image.shape)))
    for box in meter.image.box.tiles((16 * CELL, 16 * CELL)):
        rows, columns = (slice(side.start // CELL, -(-side.stop // CELL)) for side in box)
        cells[:, rows, columns] = meter.read(box).sky_cells(model)
    known = cells[0] > 0
    if not known.any():
        return np.full(known.shape, typical)
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    total, sky, errors = cells[:, *nearest]
    sky = np.maximum(sky, np.minimum(total, typical) / 2)
    smooth = ndimage.median_filter(sky, 3, mode='mirror')
    stands_out = np.abs(np.log(total / (smooth + total - sky))) > OUTLIER_SIGMA * errors
    return np.where(stands_out, sky, smooth)


def _interpolate(cells: FloatArray, box: Box) -> FloatArray:
    """Interpolate linearly between the centers of the cells, for the pixels of a region."""
    for axis, side in enumerate(box):
        last = cells.shape[axis] - 1
        position = ((np.arange(side.start, side.stop) + 0.5) / CELL - 0.5).clip(0, last)
        index = position.astype(int)
        below, above = cells.take(index, axis), cells.take(np.minimum(index + 1, last), axis)
        fraction = np.expand_dims(position - index, 1 - axis).astype(cells.dtype)
        cells = below + fraction * (above - below)
    return cells
