"""Gauss–Newton steps of the pixel fit, with the degree in position that the data support."""

from dataclasses import dataclass, replace

import numpy as np

from dkomatch.core.loops import cached_property
from dkomatch.core.stamps import odd_above
from dkomatch.core.types import FloatArray
from dkomatch.refinement.basis import position_terms
from dkomatch.refinement.fields import ratio_change
from dkomatch.refinement.pixel_fit import Linearization, PairModel, PixelFit, parameter_groups
from dkomatch.refinement.regression import Equations, Solution
from dkomatch.refinement.weights import Weights, estimate_weights


@dataclass(frozen=True, eq=False)
class PairFit:
    """A fitted model, and what is known of its errors."""

    model: PairModel
    pixels: PixelFit
    #: The degree of the correction in position, or None if only the flux ratio was fitted.
    degree: int | None
    solution: Solution
    weights: Weights
    #: The equations with each source's flux under its prior, and with each flux free.
    tied: Equations
    free: Equations

    def reserved_chi2(self) -> FloatArray:
        """Return the χ² of each patch, with free fluxes, under a fit that leaves it out."""
        return self.free.chi2(self.tied.reserved_parameters(self.solution))

    def reserved_deviance(self) -> float:
        """Return -2 ln of the likelihood of all reserved patches; it holds for any weights."""
        weights = self.weights.pixels
        logarithms = np.log(weights, out=np.zeros_like(weights), where=weights > 0)
        return float(
            self.reserved_chi2().sum() - np.sum(self.pixels.bandwidth * logarithms, dtype=float)
        )

    @cached_property
    def mismatch(self) -> float:
        """The standard error of the PSFs' ratio in the middle of the frame, as a mismatch."""
        model, fitted = self.model, self.solution.fitted
        term, column = np.nonzero(fitted)
        at_center = position_terms(*model.center, model.frame_shape)[term]
        derivative = (column == np.arange(fitted.shape[1])[:, np.newaxis]) * at_center
        variances, axes = np.linalg.eigh(derivative @ self.solution.covariance @ derivative.T)
        # Short steps along the principal axes, so that the response is linear.
        return _response(model, 0.1 * (axes * np.sqrt(variances.clip(min=0))).T) / 0.1


def step(
    pixels: PixelFit,
    model: PairModel,
    linear: Linearization,
    degrees: range,
    weights: Weights | None = None,
    *,
    tolerance: float = 0.003,
) -> PairFit:
    """
    Solve the linearization of a model.

    Parameters
    ----------
    pixels, model, linear
        The patches, the model, and ``pixels.linearize(model)``.
    degrees : range
        The degrees in position to choose from. It rises while reserved patches clearly gain.
    weights : Weights, optional
        By default they follow from the residuals of ``model``.
    tolerance : float, optional
        The rms mismatch over the frame below which a variation is not worth a grid of kernels.
    """
    if weights is None:
        weights = estimate_weights(
            linear.local, linear.variance, linear.signal, pixels.patches.used, pixels.bandwidth
        )
    tied, free = linear.equations(weights)
    # Only a fit that takes in extended light may use scales that are wider than a patch.
    shared = linear.large_scale() if (pixels.patches.star < 0).any() else None
    dispersion = tied.dispersion(linear.parameters)
    tied = Equations(tied.matrices / dispersion, tied.terms, shared)

    def solve(degree: int) -> PairFit:
        solution = tied.solve(parameter_groups(model.basis, degree))
        fitted = replace(model, coefficients=solution.coefficients)
        return PairFit(fitted, pixels, degree, solution, weights, tied, free)

    fit = simplest = solve(degrees[0])
    chi2 = fit.reserved_chi2() if len(degrees) > 1 else np.empty(0)
    for degree in degrees[1:]:
        finer = solve(degree)
        gain = chi2 - finer.reserved_chi2()
        if _is_clear(gain):
            fit, chi2 = finer, chi2 - gain
        # A pattern that is symmetric about the center, as of defocus, has no linear part.
        elif degree > 1:
            break
    if simplest.degree == 0 and fit is not simplest:
        parameters = tied.terms[:: 1 + len(tied.terms) // 32] @ fit.model.coefficients
        spread = (parameters - parameters.mean(axis=0)) / np.sqrt(len(parameters))
        return fit if _response(fit.model, spread) > tolerance else simplest
    return fit


def converge(
    pixels: PixelFit, model: PairModel, degrees: range, *, rounds: int = 4, precision: float = 0.01
) -> PairFit:
    """Take up to ``rounds`` steps, until one changes the model by less than ``precision``."""
    for _ in range(rounds):
        fit = step(pixels, model, pixels.linearize(model), degrees)
        # The flux ratio is all but linear, so that a longer step in it is as precise.
        scale = abs(fit.model.coefficients[0, 0] - model.coefficients[0, 0]) / 4
        change = max(model_change(model, fit.model), scale)
        # Further steps within the fit's own error would follow the noise.
        if change < precision or change < 2 * fit.mismatch:
            break
        model, degrees = fit.model, range(fit.degree or 0, degrees.stop)
    return fit


def model_change(old: PairModel, new: PairModel) -> float:
    """Return the largest mismatch between two models, at the center or near a corner."""
    height, width = old.frame_shape
    side, places = odd_above(4 * old.basis.widths[-1]), [(0.5, 0.5)]
    if new.coefficients[1:, 1:].any():
        places += [(0.2, 0.2), (0.2, 0.8), (0.8, 0.2), (0.8, 0.8)]
    stamps = ([one.stamps(x * width, y * height, side) for one in (old, new)] for x, y in places)
    return max(float(np.linalg.norm(ratio_change(*pairs))) for pairs in stamps)


def _response(model: PairModel, changes: FloatArray) -> float:
    """Return the mismatches that rows of changes to the parameters cause, summed in quadrature."""
    side = odd_above(6 * model.basis.widths[-1])
    stamps = model.stamps(*model.center, side, np.vstack([0 * changes[0], changes]))
    return float(np.linalg.norm(ratio_change(stamps[0], stamps[1:])))


def _is_clear(gain: FloatArray, sigmas: float = 2.5) -> bool:
    """Tell whether the patches gain in χ²: by twice ``sigmas``, and not by the luck of a few."""
    roots = np.sign(gain) * np.sqrt(np.abs(gain))
    return bool(gain.sum() > (2 * sigmas) ** 2 and roots.sum() > sigmas * np.linalg.norm(roots))
