"""The flux ratio of two matched frames, and what their difference leaves of the stars."""

from typing import NamedTuple

import numpy as np

from dkomatch.core.moments import adaptive_moments
from dkomatch.core.stamps import gaussian
from dkomatch.core.types import BoolArray, FloatArray
from dkomatch.workflows.frames import Frame, around

_MOST_STARS = 200
_BRIGHT_STARS = 50
_HALF_IN_FWHM = 2.5
_LEAST_HALF = 5
_LEAST_SIGNAL_TO_NOISE = 8
_CLIP_SIGMA = 3
_SIGMA_PER_MAD = 1.4826


class StarPairs(NamedTuple):
    """The same sources in two frames, less their local sky, brightest first."""

    #: Of shape ``(n, 2, side, side)``.
    stamps: FloatArray
    #: Of shape ``(n, 2)``, under one weight for both frames.
    fluxes: FloatArray

    def scale(self) -> tuple[float, float]:
        """Return the factor that takes the second frame to the first, and its error."""
        ratios = np.log(self.fluxes[:, 0] / self.fluxes[:, 1])
        offsets = np.abs(ratios - np.median(ratios))
        # Variable and saturated stars stand out from the rest.
        kept = ratios[offsets <= _CLIP_SIGMA * _SIGMA_PER_MAD * np.median(offsets)]
        scale = float(np.exp(kept.mean()))
        error = kept.std(ddof=1) / np.sqrt(len(kept)) if len(kept) > 1 else np.nan
        return scale, float(scale * error)

    def residual(self, scale: float) -> float:
        """Return the median share of a bright star, by the norm, that the difference leaves."""
        first, second = self.stamps[:_BRIGHT_STARS].swapaxes(0, 1)
        left, whole = (np.linalg.norm(one, axis=(1, 2)) for one in (first - scale * second, first))
        return float(np.median(left / whole))


def measure_pairs(frames: list[Frame], positions: FloatArray, psf: FloatArray) -> StarPairs | None:
    """Cut out the sources that both matched frames show well; None if there is none."""
    moments = adaptive_moments(psf)
    half = max(round(_HALF_IN_FWHM * moments.fwhm), _LEAST_HALF)
    # Twice as wide as the PSF, so that the ratio hardly depends on how well the cores match.
    weight = gaussian(4 * moments.covariance, (2 * half + 1,) * 2)
    found = []
    for x, y in positions[:_MOST_STARS]:
        patches = [frame.read(around(x, y, half, frame.shape)) for frame in frames]
        if patches[0].data.shape != weight.shape or any(_has_bad_core(p.bad) for p in patches):
            continue
        stamps = np.array([patch.blanked for patch in patches], dtype=float)
        stamps[:, np.isnan(stamps).any(axis=0)] = np.nan
        border = np.concatenate([stamps[:, [0, -1]], stamps[..., [0, -1]].swapaxes(1, 2)], axis=1)
        if np.isnan(border).all():
            continue
        stamps = np.nan_to_num(stamps - np.nanmedian(border, axis=(1, 2), keepdims=True))
        signal = np.sum(stamps * weight, axis=(1, 2)) / np.linalg.norm(weight)
        if (signal > _LEAST_SIGNAL_TO_NOISE * np.nanstd(border, axis=(1, 2))).all():
            found.append(stamps)
    if not found:
        return None
    fluxes = np.sum(np.array(found) * weight, axis=(2, 3))
    order = np.argsort(-fluxes.prod(axis=1))
    return StarPairs(np.array(found)[order], fluxes[order])


def _has_bad_core(bad: BoolArray) -> bool:
    quarter = len(bad) // 4
    return bool(bad[quarter:-quarter, quarter:-quarter].any())
