"""The size, shape, center and noise of a PSF."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dkomatch.core.stamps import SPLINE_ORDER, offsets
from dkomatch.core.types import FloatArray

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))
#: The σ of a normal distribution over its median absolute deviation.
SIGMA_PER_MAD = 1.4826

# A narrower weight would see little but one pixel, and collapse onto it.
_LEAST_WEIGHT_VARIANCE = 1.0
# That of a single square pixel.
_LEAST_VARIANCE = 1 / 12
# The weight hides up to half of each error, so the steps are lengthened.
_RELAXATION = 1.6
_MOMENT_ROUNDS = 30
_MOMENT_PRECISION = 1e-4
_RIM_DEPTH, _LEAST_SIDE_WITH_OUTSKIRTS = 2, 9
# In units of the noise: the level below which a PSF is faint, and the largest plain difference.
_FAINT, _NOISE_CLIP = 1.25, 4


class Moments(NamedTuple):
    """The Gaussian that fits a PSF best, in ``(x, y)`` order, from the middle of its stamp."""

    center: FloatArray
    covariance: FloatArray

    @property
    def fwhm(self) -> float:
        """The geometric mean of the two axes' FWHM, in pixels."""
        return FWHM_PER_SIGMA * float(np.linalg.det(self.covariance)) ** 0.25


def noise_area(psf: FloatArray) -> float:
    """Return the noise-equivalent area, ``(ΣP)² / ΣP²``, in pixels."""
    return float(psf.sum() ** 2 / np.square(psf).sum())


def shape_to_covariance(sigma: float, q: float = 1.0, theta: float = 0.0) -> FloatArray:
    """Convert a width, an axis ratio and an angle (degrees from +x towards +y) to a covariance."""
    cos, sin = np.cos(np.radians(theta)), np.sin(np.radians(theta))
    rotation = np.array([[cos, -sin], [sin, cos]])
    return rotation @ np.diag([sigma**2 / q, sigma**2 * q]) @ rotation.T


def covariance_to_shape(covariance: FloatArray) -> tuple[float, float, float]:
    """Invert `shape_to_covariance`, with ``q <= 1`` and ``0 <= theta < 180``."""
    (minor, major), axes = np.linalg.eigh(covariance)
    theta = np.degrees(np.arctan2(axes[1, 1], axes[0, 1])) % 180
    return float((minor * major) ** 0.25), float(np.sqrt(minor / major)), float(theta)


def adaptive_moments(psf: FloatArray) -> Moments:
    """Measure moments under a Gaussian weight that adapts to them."""
    x, y = offsets(psf.shape)
    row, column = np.unravel_index(np.argmax(psf), psf.shape)
    center = np.array([x[0, column], y[row, 0]])
    core_area = np.count_nonzero(psf > psf[row, column] / 2)
    covariance = np.eye(2) * max(core_area / (2 * np.pi * np.log(2)), 0.5)
    largest_variance = max(max(psf.shape) ** 2 / 4, 1)
    variances, axes = np.linalg.eigh(covariance)
    for _ in range(_MOMENT_ROUNDS):
        weight = variances.clip(min=_LEAST_WEIGHT_VARIANCE)
        dx, dy, inverse = x - center[0], y - center[1], axes / weight @ axes.T
        radius2 = inverse[0, 0] * dx**2 + inverse[1, 1] * dy**2 + 2 * inverse[0, 1] * dx * dy
        weighted = psf * np.exp(-0.5 * np.minimum(radius2, 200))
        sums = np.vander(dy[:, 0], 3, True).T @ weighted @ np.vander(dx[0], 3, True)
        if sums[0, 0] <= 0:
            break
        sums /= sums[0, 0]
        mean = np.array([sums[0, 1], sums[1, 0]])
        second = np.array([[sums[0, 2], sums[1, 1]], [sums[1, 1], sums[2, 0]]])
        # What the weight would show if the PSF were the current Gaussian.
        expected = axes * (variances * weight / (variances + weight)) @ axes.T
        step = _RELAXATION * (second - np.outer(mean, mean) - expected)
        variances, axes = np.linalg.eigh(covariance + step)
        variances = variances.clip(_LEAST_VARIANCE, largest_variance)
        center, covariance = center + _RELAXATION * mean, axes * variances @ axes.T
        if np.abs(step).max() / covariance.trace() + np.abs(mean).max() < _MOMENT_PRECISION:
            break
    return Moments(center, covariance)


def border_noise(psf: FloatArray) -> float:
    """Estimate the noise of one pixel from the scatter of neighbors in the stamp's outskirts."""
    if min(psf.shape) < _LEAST_SIDE_WITH_OUTSKIRTS:
        return 0.0
    # This difference cancels slopes and straight spikes, and has the variance of one pixel.
    differences = np.diff(np.diff(psf, axis=0), axis=1) / 2
    is_used = np.ones(differences.shape, dtype=bool)
    is_used[_RIM_DEPTH:-_RIM_DEPTH, _RIM_DEPTH:-_RIM_DEPTH] = False
    rough = SIGMA_PER_MAD * np.median(np.abs(differences[is_used]))
    # The rim has few pixels, so add all where the PSF is too faint to have any structure.
    level = (psf[1:, 1:] + psf[:-1, :-1] + psf[1:, :-1] + psf[:-1, 1:]) / 4
    is_used |= np.abs(level) < _FAINT * rough
    is_used &= np.abs(differences) <= _NOISE_CLIP * rough
    noise = float(np.sqrt(np.mean(differences[is_used] ** 2)))
    # Noise above the faintest pixels would make some of them negative, so this is structure.
    return min(noise, float(np.percentile(psf, 10))) if psf.min() > 0 else noise


def measure_fwhm(psf: FloatArray, samples: int = 129) -> float:
    """
    Return the diameter of the circle with the area over which a PSF exceeds half its peak.

    That is the FWHM of a round profile of any shape, and the geometric mean of the two axes' for
    an elliptical one. A Gaussian fit gives more for a PSF with wings.

    Parameters
    ----------
    psf : ndarray
        The 2-D stamp, with no sky.
    samples : int
        Along each axis of the grid on which the core is interpolated.

    Returns
    -------
    float
        In pixels.
    """
    core = np.argwhere(psf >= psf.max() / 2)
    low, high = core.min(axis=0) - 1, core.max(axis=0) + 1
    grid = np.meshgrid(*np.linspace(low, high, samples).T, indexing='ij')
    fine = ndimage.map_coordinates(
        np.asarray(psf, float), grid, order=SPLINE_ORDER, mode='grid-constant'
    )
    area = np.count_nonzero(fine >= fine.max() / 2) * np.prod((high - low) / (samples - 1))
    return float(2 * np.sqrt(area / np.pi))
