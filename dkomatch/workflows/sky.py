"""The level and the noise of the sky, from tiles spread over a frame."""

from dataclasses import replace

import numpy as np
from astropy.stats import sigma_clip

from dkomatch.core.errors import ImageWarning, warn
from dkomatch.core.types import FloatArray, Shape
from dkomatch.workflows.disk import Region
from dkomatch.workflows.frames import Frame, Patch

_TILE_SIZE = 128
_TILES_A_SIDE = 8
# Clipping here lowers the variance of normal noise by 0.1%.
_CLIP_SIGMA = 4
# Noise that resampling or drizzling has correlated is independent again this many pixels away.
_LAG = 3
_FEWEST_PIXELS = 16
# A weight map that misses the sky's variance by more than this factor is not an inverse variance.
_WEIGHT_FACTOR = 2


def sample(frame: Frame) -> list[Patch]:
    """Read evenly spread tiles, which cover all of a small frame."""
    return [frame.read(region) for region in _sample_regions(frame.shape)]


def sky_level(patches: list[Patch]) -> float:
    """Return the clipped median of the good pixels."""
    values = _clipped(np.concatenate([patch.blanked.ravel() for patch in patches]))
    return float(np.median(values)) if len(values) else np.nan


def sky_variance(patches: list[Patch]) -> float:
    """Return the variance of a pixel, from differences that a gradient or a galaxy hardly moves."""
    images = [patch.blanked for patch in patches]
    steps = [_clipped(image[:, _LAG:] - image[:, :-_LAG]) for image in images]
    variances = [step.var() / 2 for step in steps if len(step) >= _FEWEST_PIXELS]
    # Tiles without any noise are padding.
    return float(np.median([one for one in variances if one > 0] or [0]))


def stated_variance(patches: list[Patch]) -> float:
    """Return the median of the variance map."""
    maps = [patch.variance[~patch.bad] for patch in patches if patch.variance is not None]
    values = np.concatenate(maps)
    values = values[np.isfinite(values)]
    return float(np.median(values)) if len(values) else 0.0


def with_absolute_variance(frame: Frame) -> tuple[Frame, list[str]]:
    """Return the frame with a variance in the unit of its data, and a note on what was assumed."""
    if frame.corner.variance is not None and not frame.relative_variance:
        return frame, []
    patches = sample(frame)
    measured = sky_variance(patches)
    if frame.corner.variance is None:
        note = f'{frame.name} has no noise map; that of its sky, {measured**0.5:.4g}, is used.'

        def read_constant(region: Region) -> Patch:
            patch = frame.read(region)
            return patch._replace(variance=np.full(patch.data.shape, measured))

        return replace(frame, read=read_constant), [note]
    factor = measured / (stated_variance(patches) or np.inf)
    if factor == 0 or 1 / _WEIGHT_FACTOR < factor < _WEIGHT_FACTOR:
        return frame, []
    warn(
        f'The weights of {frame.name} are not inverse variances: the variance of its sky is '
        f'{factor:.3g} times what they say. They are scaled to agree with the sky.',
        ImageWarning,
    )

    def read_scaled(region: Region) -> Patch:
        data, mask, variance = frame.read(region)
        return Patch(data, mask, None if variance is None else variance * factor)

    return replace(frame, read=read_scaled), []


def _sample_regions(shape: Shape) -> list[Region]:
    spans = []
    for size in shape:
        count = min(-(-size // _TILE_SIZE), _TILES_A_SIDE)
        side = min(size // count, _TILE_SIZE)
        starts = ((np.arange(count) + 0.5) * size / count - side / 2).astype(int)
        spans.append([slice(int(start), int(start) + side) for start in starts])
    return [(rows, columns) for rows in spans[0] for columns in spans[1]]


def _clipped(values: FloatArray) -> FloatArray:
    finite = values[np.isfinite(values)].astype(float)
    return sigma_clip(finite, _CLIP_SIGMA, masked=False) if len(finite) else finite
