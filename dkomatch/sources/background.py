"""The level and the noise of the sky, from tiles spread over a frame."""

from itertools import product
from typing import NamedTuple

import numpy as np
from astropy.stats import mad_std, sigma_clip
from scipy import ndimage

from dkomatch.core.types import FloatArray
from dkomatch.image.image import Pixels

# Clipping here lowers the variance of normal noise by 0.1%.
_CLIP_SIGMA = 4
_CLIP_ROUNDS = 2
_WING_PIXELS = 2
# Noise that resampling or drizzling has correlated is independent again this many pixels away.
_LAG = 3
# A square of this side without any noise is padding.
_PADDING_SIZE = 4
_FEWEST_PIXELS = 100
# A correlation counts if it is this many times its own error.
_SIGNIFICANCE = 4


class SkyNoise(NamedTuple):
    """The noise of the sky."""

    variance: float
    #: Between a pixel and those around it; zero where chance explains it.
    correlation: FloatArray

    @property
    def neighbour_correlation(self) -> float:
        """The strongest correlation between two different pixels."""
        return float(np.sort(np.abs(self.correlation), axis=None)[-2])


def sky_level(patches: list[Pixels]) -> float:
    """Return the clipped median of the good pixels."""
    values = np.concatenate([patch.data[~patch.bad] for patch in patches]).astype(float)
    if not len(values):
        return np.nan
    return float(np.median(sigma_clip(values, _CLIP_SIGMA, stdfunc='mad_std', masked=False)))


def sky_noise(patches: list[Pixels]) -> SkyNoise:
    """Measure the noise from differences between pixels, which a gradient hardly moves."""
    skies = [_without_sources(patch.blanked.astype(float)) for patch in patches]
    measured = [(_semivariances(sky), np.isfinite(sky).sum()) for sky in skies]
    measured = [(table, count) for table, count in measured if (table[0] > 0).all()]
    if not measured:
        return SkyNoise(0, np.pad([[1.0]], _LAG - 1))
    tables, counts = map(np.array, zip(*measured, strict=True))
    variances = (tables[:, 0].mean(axis=1) + tables[:, :, 0].mean(axis=1)) / 2
    shares = np.average(tables / variances[:, None, None], axis=0, weights=counts)
    correlation = 1 - shares[1:-1, 1:-1]
    correlation[np.abs(correlation) < _SIGNIFICANCE / np.sqrt(counts.sum())] = 0
    return SkyNoise(float(np.median(variances)), correlation)


def _without_sources(image: FloatArray) -> FloatArray:
    """Return all but the last columns of an image, with NaN on sources and padding."""
    steps = image[:, _LAG:] - image[:, :-_LAG]
    padding = ndimage.binary_opening(steps == 0, np.ones((_PADDING_SIZE,) * 2))
    good = np.isfinite(steps) & ~padding
    for _ in range(_CLIP_ROUNDS):
        if not good.any():
            break
        # The median deviation is zero where the noise is less than one count.
        spread = mad_std(steps[good]) or steps[good].std()
        sources = np.abs(steps - np.median(steps[good])) > _CLIP_SIGMA * spread
        good &= ~ndimage.binary_dilation(sources, iterations=_WING_PIXELS)
    return np.where(good, image[:, :-_LAG], np.nan)


def _semivariances(sky: FloatArray) -> FloatArray:
    """Return half the variance of two pixels' difference, by their offset; zeros if unknown."""
    table = np.zeros((2 * _LAG + 1,) * 2)
    padded, (height, width) = np.pad(sky, _LAG, constant_values=np.nan), sky.shape
    for row, column in product(range(_LAG + 1), range(len(table))):
        steps = sky - padded[row : row + height, column : column + width]
        steps = steps[np.isfinite(steps)]
        if len(steps) < _FEWEST_PIXELS:
            return np.zeros_like(table)
        table[row, column] = table[-1 - row, -1 - column] = steps.var() / 2
    return table
