"""
Combine the cleaned stars of an image into a PSF.

The core is their weighted mean. The wings follow a Moffat profile, except where the stars agree on
something else: their noise is the scatter among the stars, which includes their neighbors.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, special

from dkomatch.core.stamps import middle, offsets
from dkomatch.core.types import BoolArray, FloatArray, Shape
from dkomatch.psf.epsf.cutouts import CORE_RADIUS, MAJORITY, effective_count
from dkomatch.psf.epsf.moffat import Moffat, fit_moffat
from dkomatch.sources.detection import SMOOTHING, Indices, squared_radius
from dkomatch.sources.selection import field_terms, regression, shape_vectors

# The σ, in pixels, under which faint spikes and ghosts are sought.
_COARSE = 1.5


class Combined(NamedTuple):
    """A PSF of unit sum, the norm of its noise, and its sum before it was normalized."""

    data: FloatArray
    noise: float
    total: float


@dataclass(frozen=True, eq=False)
class Stack:
    """The stars of one image, free of sky and neighbors, at unit flux."""

    name: str
    frame_shape: Shape
    pixel_scale: Any
    #: The side of the PSF, and the radius from which the stamps show the sky, in pixels.
    size: int
    sky_radius: int
    covariance: FloatArray
    profile: Moffat
    #: The typical mismatch of one star with the model, beyond its noise.
    scatter: float

    #: This and all below have a row for each star.
    stamps: FloatArray
    #: False where a stamp holds the model in place of its own pixel.
    good: BoolArray
    #: The ``(x, y)`` on which the stamps are centered, and their weights: the same in every image.
    positions: FloatArray
    weights: FloatArray
    #: Where each star lies in its stamp.
    offsets: FloatArray
    fluxes: FloatArray
    #: Each star's covariance, as it was detected.
    covariances: FloatArray
    #: The noise of a pixel of each stamp, and the white noise that is as large in wide sums.
    noise: FloatArray
    wide_noise: FloatArray

    def subset(self, rows: Any) -> 'Stack':
        """Return the stack of some of the stars, given by index or by mask."""
        names = list(self.__dataclass_fields__)
        arrays = {name: getattr(self, name)[rows] for name in names[names.index('stamps') :]}
        return replace(self, **arrays | {'weights': self.weights[rows] / self.weights[rows].sum()})

    def combine(self, weights: FloatArray, *, smooth: bool = False) -> Combined:
        """
        Return the PSF of a weighted mean of the stars.

        Parameters
        ----------
        weights : ndarray
            One for each star, of unit sum.
        smooth : bool
            Return the Moffat model alone, as is done anyway for fewer than three stars. Stars
            that are far from any such profile, like trails and rings, still keep their core.
        """
        is_few = len(weights) < MAJORITY
        mean = np.tensordot(weights.astype(np.float32), self.stamps, 1).astype(float)
        variance, coarse_variance, ring_variance = self._variances(weights)
        wide_variance = np.maximum(variance, 4 * np.pi * _COARSE**2 * coarse_variance)
        model, model_variance, pedestal, unlike = self._fit_model(mean, weights, wide_variance)
        # Isolated stars of a crowded field lie in hollows, whose rim is neither sky nor wing.
        sky = 0.0 if is_few else self._sky_level(mean, model)
        rim = 0.0 if is_few else (1 - unlike) * max(sky - pedestal, 0)
        mean -= sky - rim

        wings, wing_variance = self._falling_profile(mean, model, ring_variance, rim)
        rest = np.where(np.isfinite(variance), mean - wings, 0)
        coarse = ndimage.gaussian_filter(rest, _COARSE)
        # Spikes and ghosts add light; only the core may lie below the profile.
        core = (1 + CORE_RADIUS - self._radius).clip(0, 1)
        structure = core * coarse + (1 - core) * (coarse - rim).clip(0)
        agreed = _significance(structure, coarse_variance, 3)
        keep = _significance(rest - coarse, variance, 2) * np.maximum(core, agreed)
        keep = np.maximum(keep, wings**2 / (wings**2 + 4 * variance))
        keep_coarse = np.maximum(keep, agreed)
        if smooth or is_few:
            keep, keep_coarse = core * keep, core * keep_coarse
        psf = wings + keep * (rest - coarse) + keep_coarse * coarse
        variance, coarse_variance = np.nan_to_num([variance, coarse_variance], posinf=0)
        left = keep**2 * variance + (keep_coarse**2 - keep**2) * coarse_variance
        left += (1 - keep_coarse**2) * wing_variance
        if smooth or is_few:
            psf = model + unlike * (psf - model)
            left = model_variance + unlike**2 * (left - model_variance)

        psf, left = (middle(one, (self.size, self.size)) for one in (psf, left))
        total = float(psf.sum())
        return Combined(psf / total, float(np.sqrt(left.sum())) / total, total)

    def local_weights(self, grid: tuple[int, int], x: float, y: float) -> FloatArray:
        """
        Return the weights that give the PSF at a position, for ``(nx, ny)`` cells.

        A plane is fitted through the stars within half a cell, or as far as eight stars take.
        Their mean would be the PSF of the place where the bright ones happen to lie.
        """
        total = effective_count(self.weights)
        if total < 4:
            return self.weights
        cells, reach = (self.positions - (x, y)) * grid / self.frame_shape[::-1], 0.5
        distance2 = np.square(cells).sum(axis=1)
        while True:
            weights = self.weights * np.exp((distance2.min() - distance2) / (2 * reach**2))
            if effective_count(weights) >= min(8, 0.8 * total):
                break
            reach *= 1.05
        return regression(np.column_stack([np.ones(len(cells)), cells / reach]), weights, 0.02)[0]

    def variation(self, false_alarm: float = 1e-4) -> float:
        """Return the typical mismatch of the local PSF with the mean one, or 0 if an F-test fails."""
        # Undo the dilution by the smoothing under which the shapes were measured.
        variance = np.sqrt(np.linalg.det(self.covariance))
        shapes = shape_vectors(self.covariances) * (1 + SMOOTHING**2 / variance)
        values = np.column_stack([shapes, self.offsets / np.sqrt(2 * variance)])
        terms = field_terms(self.positions, self.frame_shape, len(values))
        count, size = terms.shape
        if size == 1:
            return 0.0
        trend = terms @ regression(terms, self.weights, 1e-9) @ values
        explained = self.weights @ (trend - self.weights @ values) ** 2
        scatter = self.weights @ (values - trend) ** 2 / (count - size) + 1e-12
        chance = special.fdtrc(size - 1, count - size, explained / (size - 1) / scatter)
        excess = np.sum(explained - (size - 1) * scatter).clip(0)
        return float(np.sqrt(excess)) if chance.min() < false_alarm else 0.0

    def halo(self) -> float:
        """Return the fraction of the flux that surely lies beyond the stamp, or 0 if unknown."""
        if len(self.weights) < MAJORITY:
            return 0.0
        inner, outer, sky = (self.stamps[:, zone].mean(axis=1) for zone in self._annuli)
        fall = self.weights @ (outer - sky)
        scatter = (outer - sky - fall) ** 2 / (1 - self.weights)
        floor = self.wide_noise**2 * sum(1 / zone.sum() for zone in self._annuli[1:])
        error = np.sqrt(max(self.weights**2 @ scatter, self.weights**2 @ floor))
        if fall <= 4 * error:
            return 0.0
        # For wings of r⁻⁴ to r⁻⁶, 2.3 times this ratio turns the last fall into the flux beyond.
        flatness = fall / max(self.weights @ (inner - outer), fall)
        total = self.weights @ self.stamps.sum(axis=(1, 2))
        return float(2.3 * flatness * (fall - 2 * error) * np.pi * self.sky_radius**2 / total)

    @cached_property
    def _radius(self) -> FloatArray:
        """Each pixel's distance from the stars' center, in σ."""
        axis, center = offsets(self.stamps.shape[1:])[0][0], self.weights @ self.offsets
        return np.sqrt(squared_radius(self.covariance, center[np.newaxis], axis)[0], dtype=float)

    @cached_property
    def _annuli(self) -> list[BoolArray]:
        """The pixels from 0.5 to 0.7 and from 0.7 to 1 of the sky's radius, and those beyond."""
        radius = np.hypot(*offsets(self.stamps.shape[1:])) / self.sky_radius
        return [np.digitize(radius, [0.5, 0.7, 1]) == n for n in (1, 2, 3)]

    @cached_property
    def _rings(self) -> Indices:
        """The number of each pixel's elliptical ring; each is 12% wider than the last."""
        return np.unique((np.log1p(self._radius) / 0.12).astype(int), return_inverse=True)[
            1
        ].ravel()

    def _ring_means(self, stamp: FloatArray) -> FloatArray:
        return np.bincount(self._rings, stamp.ravel()) / np.bincount(self._rings)

    @cached_property
    def _star_variances(self) -> list[FloatArray]:
        """Each star's squared residual from the trend over the field: plain, coarse, by ring."""
        terms = field_terms(self.positions, self.frame_shape, effective_count(self.weights))
        solver = regression(terms, self.weights)
        stamps = self.stamps.reshape(len(terms), -1)
        visible = (1 - np.sum(terms * solver.T, axis=1, keepdims=True)).clip(0.02)
        residual = (stamps - terms @ (solver @ stamps)) / np.sqrt(visible)
        residual = residual.astype(np.float32).reshape(self.stamps.shape)
        blur = ndimage.gaussian_filter1d(np.eye(len(residual[0]), dtype=np.float32), _COARSE, 0)
        rings = np.array([self._ring_means(one) for one in residual])
        # As in a jackknife, what one star alone shows is never significant, however bright it is.
        return [residual**2, (blur @ residual @ blur.T) ** 2 / visible[..., np.newaxis], rings**2]

    def _variances(self, weights: FloatArray) -> list[FloatArray]:
        """Return the variance of a mean of the stars: of its pixels, smoothed, and by ring."""
        white, wide = weights**2 @ self.noise**2, weights**2 @ self.wide_noise**2
        plain, coarse, rings = (
            np.tensordot((weights**2).astype(one.dtype), one, 1) * (len(weights) >= MAJORITY)
            for one in self._star_variances
        )
        # A few stars may agree by chance, so the scatter is smoothed, and the sky sets a floor.
        plain = np.maximum(ndimage.gaussian_filter(plain, 1), white)
        coarse = np.maximum(coarse, ndimage.gaussian_filter(coarse, 2))
        coarse = np.maximum(coarse, wide / (4 * np.pi * _COARSE**2))
        rings = np.maximum(rings, wide / np.bincount(self._rings))
        # The model in a star's gaps is no measurement.
        seen = np.tensordot(self.weights, self.good, 1)
        penalty = np.divide(1, seen, out=np.full(seen.shape, np.inf), where=seen > 0)
        return [plain * penalty, coarse * penalty, rings / self._ring_means(seen).clip(1e-9)]

    def _fit_model(
        self, mean: FloatArray, weights: FloatArray, variance: FloatArray
    ) -> tuple[FloatArray, FloatArray, float, float]:
        """
        Return a mean's Moffat model, its variance, its pedestal, and how unlike it the stars are.

        The last is 0 up to the 8% to which such a model describes ordinary stars, and tends to 1.
        """
        x, y = np.broadcast_arrays(*offsets(mean.shape))
        near = self._radius < 2.5 * CORE_RADIUS
        x0, y0 = (weights @ self.offsets).tolist()
        profile, covariance, sky = fit_moffat(
            self.profile._replace(x=x0, y=y0),
            np.array([x[near], y[near]]),
            mean[near],
            variance[near],
            curved=len(weights) < MAJORITY,
        )
        model, slopes = profile(x, y), profile.derivatives(x.ravel(), y.ravel())
        slopes -= np.outer(slopes.sum(axis=1), model / model.sum())  # at a fixed sum
        error = np.sum(slopes * (covariance @ slopes), axis=0).reshape(mean.shape)
        misfit = (mean[near] - model[near] - sky) ** 2 - variance[near]
        misfit = misfit[(self._radius[near] < CORE_RADIUS) & np.isfinite(misfit)].sum()
        unlike = 1 - 1 / max(misfit / (0.08**2 * np.square(model).sum()), 1) ** 3
        return model, error, float(sky.mean()), unlike

    def _sky_level(self, mean: FloatArray, model: FloatArray) -> float:
        """Return the level of the sky zone, less as much of the model's wings as the stars show."""
        inner, outer, sky = self._annuli
        measured, expected = (one[inner | outer].mean() - one[sky].mean() for one in (mean, model))
        shown = np.clip(measured / expected, 0, 2) if expected > 0 else 0
        return float(mean[sky].mean() - shown * model[sky].mean())

    def _falling_profile(
        self, mean: FloatArray, model: FloatArray, variance: FloatArray, rim: float
    ) -> tuple[FloatArray, FloatArray]:
        """Return the model, rescaled ring by ring where the stars differ, and its variance."""
        measured, smooth, radii = map(self._ring_means, (mean, model, self._radius))
        profile, keep = smooth.copy(), np.zeros(len(smooth))
        for n in range(np.searchsorted(radii, 1).clip(1), len(smooth)):
            # A ring that is lost in the noise continues the one within it.
            expected = profile[n - 1] * smooth[n] / smooth[n - 1]
            if radii[n] > CORE_RADIUS:
                expected = min(expected, profile[n - 1] * (radii[n - 1] / radii[n]) ** 3)
            excess = measured[n] - expected
            excess -= np.clip(excess, 0, rim)
            keep[n] = 1 - 1 / max(excess**2 / (2.5**2 * variance[n]), 1) ** 2
            highest = profile[n - 1] if radii[n] > CORE_RADIUS else np.inf
            profile[n] = np.clip(expected + keep[n] * excess, 0, highest)
        # Within the core the ratio keeps the model's curvature; beyond, the model may be all but 0.
        ratio = np.interp(self._radius, radii, np.minimum(profile / smooth, 2))
        wings = model * ratio + np.interp(self._radius, radii, (profile - 2 * smooth).clip(0))
        return wings, (keep**2 * variance)[self._rings].reshape(mean.shape)


def _significance(values: FloatArray, variance: FloatArray, sigmas: float) -> FloatArray:
    """Return weights that rise from 0 to 1 where the local rms passes ``sigmas`` σ."""
    power = ndimage.gaussian_filter(values**2 / variance, _COARSE)
    return 1 - 1 / np.maximum(power / sigmas**2, 1) ** 2
