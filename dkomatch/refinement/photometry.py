"""The flux scale and the sky between images, as the fit of their PSFs finds them."""

from dataclasses import dataclass

import numpy as np

from dkomatch.core.types import FloatArray, Shape
from dkomatch.refinement.basis import TERMS, position_terms
from dkomatch.refinement.choice import COLOR_SCATTER
from dkomatch.refinement.gauss_newton import PairFit


@dataclass(frozen=True, eq=False)
class Photometry:
    """``other = scale · image + sky``, for PSFs of unit sum."""

    #: Of `position_terms`, in the logarithm of the scale.
    coefficients: FloatArray
    frame_shape: Shape
    #: The standard error of that logarithm, which includes the errors of the PSFs.
    relative_error: float = 0.0
    #: The relative scatter of the sources' own flux ratios: 0 for epochs, 0.1 or more for filters.
    scatter: float = 0.0
    #: The typical level around the sources, in the other image's units.
    sky: float = 0.0

    @classmethod
    def identity(cls, shape: Shape) -> 'Photometry':
        """Return that of an image with itself."""
        return cls(np.zeros(len(TERMS)), shape)

    @classmethod
    def of(cls, fit: PairFit, side: int, *, sigmas: float = 5) -> 'Photometry':
        """
        Return that of the second image of a fit, in the units of the first.

        Parameters
        ----------
        fit : PairFit
            The fit.
        side : int
            That of the stamps in which the PSFs have unit sum.
        sigmas : float, optional
            The significance at which the scale is taken to vary.
        """
        model, patches, solution = fit.model, fit.pixels.patches, fit.solution
        term, column = np.nonzero(solution.fitted)
        selection = (term == np.arange(len(TERMS))[:, np.newaxis]) & (column == 0)
        covariance = selection @ solution.covariance @ selection.T
        coefficients = model.coefficients[:, 0].copy()

        terms = patches.terms
        center = model.center
        at_center = typical = position_terms(*center, patches.frame_shape)
        first, second = model.stamps(*center, side).sum(axis=(1, 2)) * patches.noise
        coefficients[0] += np.log(first / second) - at_center @ coefficients
        slopes = coefficients[1:]
        if slopes @ np.linalg.pinv(covariance[1:, 1:], hermitian=True) @ slopes < sigmas**2:
            typical = terms.mean(axis=0)
            coefficients = np.r_[typical @ coefficients, np.zeros(len(slopes))]

        means = patches.data.mean(axis=(2, 3)) * patches.noise[:, np.newaxis] + patches.levels
        sky = np.median(means[0] - np.exp(terms @ coefficients) * means[1])
        error = np.sqrt(typical @ covariance @ typical)
        return cls(coefficients, patches.frame_shape, float(error), fit.weights.scatter, float(sky))

    @property
    def is_same_scene(self) -> bool:
        """Whether the sources share one flux ratio, as those of two epochs in one filter do."""
        return self.scatter <= COLOR_SCATTER

    @property
    def varies(self) -> bool:
        """Whether the scale changes over the frame."""
        return bool(self.coefficients[1:].any())

    @property
    def scale(self) -> float:
        """The scale in the middle of the frame."""
        height, width = self.frame_shape
        return float(self.scale_at((width - 1) / 2, (height - 1) / 2))

    @property
    def scale_error(self) -> float:
        """The standard error of `scale`."""
        return self.scale * self.relative_error

    def scale_at(self, x: FloatArray | float, y: FloatArray | float) -> FloatArray:
        """Return the scale at 0-based positions, which broadcast."""
        return np.exp(position_terms(x, y, self.frame_shape) @ self.coefficients)

    def then_inverse(self, other: 'Photometry') -> 'Photometry':
        """Given those of one image in the units of A and of B (``other``), return B's in A's."""
        return Photometry(
            self.coefficients - other.coefficients,
            self.frame_shape,
            float(np.hypot(self.relative_error, other.relative_error)),
            float(np.hypot(self.scatter, other.scatter)),
            self.sky - other.sky * self.scale / other.scale,
        )
