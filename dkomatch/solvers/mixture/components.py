"""Gaussian mixtures as plain arrays."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import eigh

from dkomatch.core.moments import covariance_to_shape
from dkomatch.core.stamps import gaussian, identity
from dkomatch.core.types import FloatArray


@dataclass(frozen=True, eq=False)
class Mixture:
    """The components of one kernel, in ``(x, y)`` order."""

    #: Each component's fraction of the flux.
    weights: FloatArray
    covariances: FloatArray
    offsets: FloatArray

    @classmethod
    def delta(cls) -> 'Mixture':
        """Return the mixture that changes nothing."""
        return cls(np.ones(1), np.zeros((1, 2, 2)), np.zeros((1, 2)))

    def rows(self) -> list[tuple[float, ...]]:
        """Return the paper's ``(w, σ, q, θ in degrees, dx, dy)`` of each component."""
        return [
            (weight, *(covariance_to_shape(covariance) if covariance.any() else (0, 1, 0)), *offset)
            for weight, covariance, offset in zip(
                self.weights, self.covariances, self.offsets, strict=True
            )
        ]

    def render(self, size: int) -> FloatArray:
        """Draw the kernel; each component has unit sum on the pixels before it is weighted."""
        if not self.covariances.any():
            return identity((size, size))
        parts = [
            gaussian(covariance, (size, size), tuple(offset))
            for covariance, offset in zip(self.covariances, self.offsets, strict=True)
        ]
        return np.tensordot(self.weights / self.weights.sum(), parts, 1)


@dataclass(frozen=True, eq=False)
class MixtureFit:
    """A pair of mixtures, and how they were reached. The dictionaries hold a table's columns."""

    mixtures: tuple[Mixture, ...]
    size: int
    history: dict[str, FloatArray]
    tradeoff: dict[str, FloatArray] = field(default_factory=dict)


def smallest_common_covariance(first: FloatArray, second: FloatArray) -> FloatArray:
    """Return the covariance of the sharpest Gaussian that two Gaussians can both be blurred to."""
    # In this basis ``second`` is the unit matrix and ``first`` is diagonal.
    variances, basis = eigh(first, second)
    back = np.linalg.inv(basis)
    return back.T * np.maximum(variances, 1) @ back
