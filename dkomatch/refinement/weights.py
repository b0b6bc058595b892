"""How far each pixel and each source of a difference can be trusted, from its own residuals."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dkomatch.core.moments import SIGMA_PER_MAD
from dkomatch.core.types import BoolArray, FloatArray

#: Each patch has a plane for its sky. Its columns come first, and then those of the sources.
SKY_COLUMNS = 3


class Weights(NamedTuple):
    """The noise model of a fit."""

    #: Inverse variances, of shape ``(patches, pixels)``.
    pixels: FloatArray
    #: Of shape ``(patches, sources)``: the prior variance of each source's relative change in flux.
    flux_variance: FloatArray
    #: The standard deviation of those changes beyond their noise, without the variable sources.
    scatter: float


def gram(columns: FloatArray, weights: FloatArray) -> FloatArray:
    """Return the weighted products of the columns of each patch."""
    # One patch at a time stays in the processor's cache.
    weighted = map(np.multiply, columns, np.sqrt(weights, dtype=np.float32))
    return np.array([one @ one.T for one in weighted], float)


def marginalize(matrices: FloatArray, flux_variance: FloatArray) -> FloatArray:
    """Fit the sky and the sources' fluxes of each patch out of a `gram` (the Schur complement)."""
    local = SKY_COLUMNS + flux_variance.shape[1]
    mixed = matrices[:, :local, local:]
    fitted = _local_covariance(matrices, flux_variance) @ mixed
    return matrices[:, local:, local:] - mixed.swapaxes(1, 2) @ fitted


def estimate_weights(
    columns: FloatArray,
    variance: FloatArray,
    signal: FloatArray,
    used: BoolArray,
    bandwidth: FloatArray,
    *,
    model_error: float = 0.005,
) -> Weights:
    """
    Fit the sky and the sources' fluxes robustly, and weight the pixels by what is left.

    Parameters
    ----------
    columns : ndarray
        Of shape ``(patches, columns, pixels)``: the sky, the sources, and last the difference.
    variance, signal : ndarray
        The stated variance of the difference, and the light of the sources, at those pixels.
    used : ndarray of bool
        Of shape ``(patches, side, side)``: the pixels that count.
    bandwidth : ndarray
        The fraction of the pixels that are independent.
    model_error : float, optional
        The least error of a pixel, as a fraction of its signal, so that no one star sets the fit.
    """
    shape, counted = used.shape, used.reshape(len(used), -1)
    signal = ndimage.maximum_filter(np.abs(signal).reshape(shape), (1, 3, 3)).reshape(counted.shape)
    least = (model_error * signal) ** 2
    weights = Weights(counted * bandwidth / (variance + 36 * least), np.empty(0), 0)
    # A quarter of a patch is 1.5 FWHM.
    window = (1, *[2 * round(shape[-1] / 8) + 1] * 2)
    coverage = ndimage.uniform_filter(used.astype(np.float32), window).clip(min=0.1)
    for _ in range(2):
        matrices = gram(columns, weights.pixels)
        flux_variance, scatter = _flux_prior(matrices)
        fitted = _local_covariance(matrices, flux_variance) @ matrices[:, :-1, -1:]
        residual = (
            columns[:, -1] - (fitted.swapaxes(1, 2).astype(np.float32) @ columns[:, :-1])[:, 0]
        )
        expected = variance * _excess_variance(residual**2 / variance, signal, counted) + least
        # Cosmic rays, moving and saturated stars get the variance that they show, as a whole.
        chi2 = ndimage.uniform_filter((counted * residual**2 / expected).reshape(shape), window)
        outlier = ndimage.maximum_filter(chi2 / coverage / 2, (1, 3, 3)).clip(min=1)
        pixels = counted * bandwidth / (expected * outlier.reshape(counted.shape))
        weights = Weights(pixels.astype(np.float32), flux_variance, scatter)
    return weights


def _local_covariance(matrices: FloatArray, flux_variance: FloatArray) -> FloatArray:
    """Return the posterior covariance of the sky and the sources' fluxes."""
    precision = np.pad(1 / flux_variance, ((0, 0), (SKY_COLUMNS, 0)), constant_values=1e-9)
    local = precision.shape[1]
    return np.linalg.inv(matrices[:, :local, :local] + precision[:, np.newaxis] * np.eye(local))


def _flux_prior(matrices: FloatArray) -> tuple[FloatArray, float]:
    """Return the fields ``flux_variance`` and ``scatter`` of `Weights`."""
    free = np.ones((len(matrices), matrices.shape[1] - SKY_COLUMNS - 1))
    covariance = _local_covariance(matrices, free)
    changes = (covariance @ matrices[:, :-1, -1:])[:, SKY_COLUMNS:, 0]
    errors = covariance.diagonal(axis1=1, axis2=2)[:, SKY_COLUMNS:]
    # The scatter is that of each patch's brightest source, where it is measured to 2%, or best.
    best = errors[:, 0] <= max(0.02**2, np.sort(errors[:, 0])[:8].max())
    trials = np.geomspace(1e-3, 1, 40)[:, np.newaxis]
    spread = np.median(np.abs(changes[best, 0]) / np.sqrt(2 * errors[best, 0] + trials**2), axis=1)
    scatter = float(trials[np.count_nonzero(SIGMA_PER_MAD * spread[:-1] > 1), 0])
    is_variable = changes**2 > 9 * (errors + scatter**2)
    # Those sources set the flux ratio, and not a host's knots or faint neighbors.
    variance = np.where(np.arange(changes.shape[1]) == 0, 1, 25) * scatter**2
    return np.where(is_variable, 1.0, 0.0) + variance, scatter


def _excess_variance(chi2: FloatArray, signal: FloatArray, used: BoolArray) -> FloatArray:
    """
    Return the factor on the stated variance, as a rising function of the signal.

    It takes up photons that the variance lacks, errors of the model, and a wrong gain.
    """
    level = np.log2(signal.clip(min=2))
    bins, values = level[used].astype(int), chi2[used]
    present = np.unique(bins)
    medians = np.array([np.median(values[bins == n]) for n in present])
    factors = np.maximum.accumulate((SIGMA_PER_MAD**2 * medians).clip(min=0.01))
    return np.exp(np.interp(level, present + 0.5, np.log(factors))).astype(np.float32)
