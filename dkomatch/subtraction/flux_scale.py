"""The flux ratio of two matched frames, and what their difference leaves of the stars."""

from typing import NamedTuple

import numpy as np
from astropy.stats import mad_std

from dkomatch.core.moments import adaptive_moments
from dkomatch.core.stamps import gaussian, middle
from dkomatch.core.types import FloatArray
from dkomatch.image.box import Box
from dkomatch.image.image import Image

_MOST_STARS = 200
# The residual is that of the brightest third of the sources, within these bounds on their number.
_BRIGHT_COUNT = (3, 15)
_HALF_IN_FWHM = 2.5
_LEAST_HALF = 5
_LEAST_SIGNAL_TO_NOISE = 8
_CLIP_SIGMA = 3
# Colours and flat fields scatter flux ratios by this much, so a few bright stars must not decide.
_LEAST_SCATTER = 0.01


class StarPairs(NamedTuple):
    """The same sources in two frames, less their local sky, brightest first."""

    #: Of shape ``(n, 2, side, side)``.
    stamps: FloatArray
    #: Of shape ``(n, 2)``, under one weight for both frames.
    fluxes: FloatArray
    #: The standard deviation of a pixel of the sky around each, of shape ``(n, 2)``.
    noise: FloatArray
    #: The error of a flux for a ``noise`` of one.
    error_factor: float

    def scale(self) -> tuple[float, float]:
        """Return the factor that takes the second frame to the first, and its error."""
        ratios = np.log(self.fluxes[:, 0] / self.fluxes[:, 1])
        sky_errors = self.error_factor * np.linalg.norm(self.noise / self.fluxes, axis=1)
        errors = np.hypot(sky_errors, _LEAST_SCATTER)
        # Variable and saturated stars stand out from the rest.
        offsets = (ratios - np.median(ratios)) / errors
        kept = np.abs(offsets) <= _CLIP_SIGMA * mad_std(np.r_[offsets, -offsets])
        ratios, weights = ratios[kept], errors[kept] ** -2
        mean = np.average(ratios, weights=weights)
        scatter = np.average((ratios - mean) ** 2, weights=weights)
        error = np.sqrt(scatter / (len(ratios) - 1)) if len(ratios) > 1 else np.nan
        return float(np.exp(mean)), float(np.exp(mean) * error)

    def residual(self, scale: float) -> tuple[float, float]:
        """Return the median share of a bright star that is left, and that which noise leaves."""
        count = np.clip(len(self.stamps) // 3, *_BRIGHT_COUNT)
        first, second = self.stamps[:count].swapaxes(0, 1)
        left, whole = (np.linalg.norm(one, axis=(1, 2)) for one in (first - scale * second, first))
        noise = _border(first - scale * second).std(axis=-1) * first.shape[-1]
        return float(np.median(left / whole)), float(np.median(noise / whole))


def measure_pairs(frames: list[Image], positions: FloatArray, psf: FloatArray) -> StarPairs | None:
    """Cut out the sources that both matched frames show well; None if there is none."""
    moments = adaptive_moments(psf)
    half = max(round(_HALF_IN_FWHM * moments.fwhm), _LEAST_HALF)
    cut = (_stamps(frames, x, y, half) for x, y in positions[:_MOST_STARS])
    stamps = np.array([pair for pair in cut if pair is not None])
    if not len(stamps):
        return None
    # Twice as wide as the PSF, so that the ratio hardly depends on how well the cores match.
    weight = gaussian(4 * moments.covariance, stamps.shape[-2:])
    fluxes, noise = np.sum(stamps * weight, axis=(2, 3)), _border(stamps).std(axis=-1)
    factor = float(np.linalg.norm(weight))
    order = np.argsort(-fluxes.prod(axis=1))
    kept = order[(fluxes > _LEAST_SIGNAL_TO_NOISE * factor * noise).all(axis=1)[order]]
    return StarPairs(stamps[kept], fluxes[kept], noise[kept], factor) if len(kept) else None


def _stamps(frames: list[Image], x: float, y: float, half: int) -> FloatArray | None:
    """Return a source in each frame, less the sky; None if it is at the edge or its core is bad."""
    region = Box.around(x, y, half).clipped(frames[0].shape)
    stamps = np.array([frame.read(region).blanked for frame in frames], dtype=float)
    if stamps.shape[1:] != (2 * half + 1,) * 2:
        return None
    stamps[:, np.isnan(stamps).any(axis=0)] = np.nan
    if np.isnan(middle(stamps, (half | 1,) * 2)).any() or np.isnan(_border(stamps)).all():
        return None
    return np.nan_to_num(stamps - np.nanmedian(_border(stamps), axis=-1)[:, None, None])


def _border(stamps: FloatArray) -> FloatArray:
    """Return the outermost pixels of each stamp, along the last axis."""
    sides = stamps[..., 0, :], stamps[..., -1, :], stamps[..., 1:-1, 0], stamps[..., 1:-1, -1]
    return np.concatenate(sides, axis=-1)
