"""The parameters that the default fit moves: their start, their bounds and their meaning."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from dkomatch.core.moments import adaptive_moments
from dkomatch.core.types import FloatArray
from dkomatch.solvers.mixture.components import LEAST_WIDTH, Mixture, smallest_common_covariance

#: A component is (weight logit, -log L11, -log L22, L21 / L11, dx, dy). L is the Cholesky factor
#: of its covariance, and the offsets are in units of the common PSF's width.
PER_COMPONENT = 6

# Each further component starts fainter and wider, to take up the wings.
_LOGIT_STEP = -1.5
_CORE_VARIANCE, _WING_VARIANCE = 0.08, 0.5
_LOGIT_BOUND = _SHEAR_BOUND = 20
# A wider component would be cut off by the kernel's edge, and draw a square around each star.
_SIDE_PER_WIDTH = 4
# A kernel with this share of its flux in the central pixel is a delta function.
_DELTA_SHARE = 0.998


class Start(NamedTuple):
    """The optimum for Gaussians with the PSFs' adaptive moments."""

    #: Of shape ``(2, components, PER_COMPONENT)``.
    parameters: FloatArray
    #: The root of the determinant of the common covariance.
    variance: float


def find_start(psfs: FloatArray, n_components: int) -> Start:
    """Return the start for a pair of PSFs."""
    moments = [adaptive_moments(psf) for psf in psfs]
    common = smallest_common_covariance(moments[0].covariance, moments[1].covariance)
    variance = float(np.sqrt(np.linalg.det(common)))
    meeting_point = (moments[0].centre + moments[1].centre) / 2
    parameters = np.empty((2, n_components, PER_COMPONENT))
    for kernel, (centre, covariance) in zip(parameters, moments, strict=True):
        dx, dy = (meeting_point - centre) / np.sqrt(variance)
        for j in range(n_components):
            extra = (_CORE_VARIANCE + _WING_VARIANCE * j**2 * variance) * np.eye(2)
            (l11, _), (l21, l22) = np.linalg.cholesky(common - covariance + extra)
            kernel[j] = _LOGIT_STEP * j, -np.log(l11), -np.log(l22), l21 / l11, dx, dy
    return Start(parameters, variance)


def find_bounds(n_components: int, size: int, sigma: float) -> FloatArray:
    """Return the lower and the upper bounds, which keep each component on the kernel."""
    reach = size / 2 / sigma
    widest, narrowest = -np.log(max(size / _SIDE_PER_WIDTH, 1)), -np.log(LEAST_WIDTH)
    lower = [-_LOGIT_BOUND, widest, widest, -_SHEAR_BOUND, -reach, -reach]
    upper = [_LOGIT_BOUND, narrowest, narrowest, _SHEAR_BOUND, reach, reach]
    return np.tile([lower, upper], 2 * n_components)


def to_mixture(parameters: FloatArray, variance: float, size: int) -> Mixture:
    """Convert one kernel's parameters. What is nearly a delta function becomes exactly one."""
    logit, log_a, log_b, shear, dx, dy = parameters.reshape(-1, PER_COMPONENT).T
    factors = np.zeros((len(logit), 2, 2))
    factors[:, 0, 0], factors[:, 1, 1] = np.exp(-log_a), np.exp(-log_b)
    factors[:, 1, 0] = shear * factors[:, 0, 0]
    offsets = np.column_stack([dx, dy]) * np.sqrt(variance)
    mixture = Mixture(softmax(logit), factors @ factors.swapaxes(1, 2), offsets)
    return Mixture.delta() if mixture.render(size)[size // 2, size // 2] > _DELTA_SHARE else mixture
