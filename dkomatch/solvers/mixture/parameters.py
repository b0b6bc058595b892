"""
The parameters that the default fit moves: their start, their bounds and their meaning.

A component is ``(weight logit, -log L11, -log L22, L21 / L11, dx, dy)``. L is the Cholesky factor
of its covariance, in pixels, and the offsets are in units of the common PSF's width.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.special import logsumexp, softmax

from dkomatch.core.moments import adaptive_moments
from dkomatch.core.types import FloatArray
from dkomatch.solvers.mixture.components import Mixture, smallest_common_covariance

#: The components that are added at a time, for core, rings and halo, in widths of the common PSF.
NEW_WIDTHS = (0.4, 1.2, 4.0)


class Start(NamedTuple):
    """The optimum for Gaussians with the PSFs' adaptive moments."""

    #: Of shape ``(2, components, 6)``.
    parameters: FloatArray
    #: The root of the determinant of the common covariance.
    variance: float


def find_start(psfs: FloatArray, n_components: int) -> Start:
    """Return the start for a pair of PSFs."""
    (center1, covariance1), (center2, covariance2) = moments = list(map(adaptive_moments, psfs))
    common = smallest_common_covariance(covariance1, covariance2)
    variance = float(np.sqrt(np.linalg.det(common)))
    parameters = np.empty((2, n_components, 6))
    for kernel, (center, covariance) in zip(parameters, moments, strict=True):
        dx, dy = ((center1 + center2) / 2 - center) / np.sqrt(variance)
        for j in range(n_components):
            # The first is never a delta function, which has no gradient. Each further one is
            # fainter and wider, to take up the wings.
            extra = (1 / 12 + j**2 * variance / 2) * np.eye(2)
            (l11, _), (l21, l22) = np.linalg.cholesky(common - covariance + extra)
            kernel[j] = -1.5 * j, -np.log(l11), -np.log(l22), l21 / l11, dx, dy
    return Start(parameters, variance)


def add_components(
    parameters: FloatArray, gradients: FloatArray, variance: float, weight: float = 0.01
) -> FloatArray:
    """
    Add one component of each of `NEW_WIDTHS` to each kernel, where it lowers the loss fastest.

    Parameters
    ----------
    parameters : ndarray
        Of shape ``(2, components, 6)``.
    gradients : ndarray
        The derivative of the loss by each pixel of the two kernels, of shape ``(2, side, side)``.
    variance : float
        That of the common PSF, in squared pixels.
    weight : float, optional
        The flux of each new component, relative to the kernel's.
    """
    sigma, side = math.sqrt(variance), gradients.shape[-1]
    widths = sigma * np.array(NEW_WIDTHS)
    if parameters.shape[1] == len(NEW_WIDTHS):
        # A halo can fill a large stamp, and a component does not grow that far by itself.
        widths[-1] = max(widths[-1], side / 6)
    new = np.empty((2, len(NEW_WIDTHS), 6))
    for old, added, gradient in zip(parameters, new, gradients, strict=True):
        logit = logsumexp(old[:, 0]) + math.log(weight)
        for component, width in zip(added, widths, strict=True):
            # A component is normalized on the kernel's pixels, also near their edge.
            overlap, flux = ndimage.gaussian_filter(
                [gradient, np.ones_like(gradient)], (0, width, width), mode='constant'
            )
            row, column = np.unravel_index(np.argmin(overlap / flux), gradient.shape)
            dx, dy = (column - side // 2) / sigma, (row - side // 2) / sigma
            component[:] = logit, -math.log(width), -math.log(width), 0, dx, dy
    return np.concatenate([parameters, new], axis=1)


def find_bounds(size: int, sigma: float) -> FloatArray:
    """Return the lower and the upper bounds of a component, which keep it on the kernel."""
    # A wider component would be cut off by the kernel's edge, and draw a square around each star.
    widest = -math.log(max(size / 4, 1))
    # A narrower one lies in a single pixel, where its gradient vanishes and it is stuck.
    narrowest = -math.log(0.25)
    reach, free = size / 2 / sigma, 20
    lower = [-free, widest, widest, -free, -reach, -reach]
    return np.array([lower, [free, narrowest, narrowest, free, reach, reach]])


def to_mixture(parameters: FloatArray, variance: float, size: int) -> Mixture:
    """Convert one kernel's parameters. With 99.8% in one pixel, it becomes a delta function."""
    logit, log_a, log_b, shear, dx, dy = parameters.T
    factors = np.zeros((len(logit), 2, 2))
    factors[:, 0, 0], factors[:, 1, 1] = np.exp(-log_a), np.exp(-log_b)
    factors[:, 1, 0] = shear * factors[:, 0, 0]
    offsets = np.column_stack([dx, dy]) * np.sqrt(variance)
    mixture = Mixture(softmax(logit), factors @ factors.swapaxes(1, 2), offsets)
    return Mixture.delta() if mixture.render(size)[size // 2, size // 2] > 0.998 else mixture
