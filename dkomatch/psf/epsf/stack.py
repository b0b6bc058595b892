"""
Combine the cleaned stars of an image into a PSF.

The core is their weighted mean. The wings follow a Moffat profile, except where the stars agree on
something else: their noise is the scatter among the stars, which includes their neighbors.
"""

import numpy as np
from scipy import ndimage, special

from dkomatch.core.moments import SIGMA_PER_MAD
from dkomatch.core.stamps import middle, offsets
from dkomatch.core.types import FloatArray
from dkomatch.psf.epsf.cutouts import CORE_RADIUS, MAJORITY, Cutouts
from dkomatch.psf.epsf.moffat import fit_moffat
from dkomatch.sources.detection import SMOOTHING, squared_radius
from dkomatch.sources.selection import effective_count, field_trend, regression, shape_vectors

# The σ, in pixels, under which faint spikes and ghosts are sought, and its noise-equivalent area.
_COARSE = 1.5
_COARSE_AREA = 4 * np.pi * _COARSE**2


class Stack:
    """
    The good stars of fitted `Cutouts`, centered on the ``positions`` that all images share.

    They share ``weights`` too. A PSF is ``size`` px wide, and the sky lies beyond ``radius`` px.
    """

    def __init__(
        self, fit: Cutouts, positions: FloatArray, weights: FloatArray, size: int, radius: int
    ) -> None:
        kept = fit.reasons == ''
        self.name, self.frame_shape = fit.image.name, fit.image.shape
        self.pixel_scale, self.size, self.sky_radius = fit.image.pixel_scale, size, radius
        self.profile, self.scatter = fit.profile, fit.scatter
        self.stamps, self.fluxes = fit.registered(positions)[kept], fit.fluxes[kept]
        self.positions, self.weights = positions[kept], weights[kept] / weights[kept].sum()
        self._offsets = (fit.positions - positions)[kept]
        self._noise, self._wide_noise = fit.noise[kept], fit.wide_noise[kept]
        # The model in a star's gaps is no measurement.
        good = fit.good[kept]
        if len(good) < MAJORITY:  # nor is far light that the other star or side cannot confirm
            confirmed = good[::-1] & np.flip(good[self.weights.argmax()])
            good &= confirmed | (fit.radius < 2 * CORE_RADIUS)
        self._seen = np.tensordot(self.weights, good, 1)
        self._unseen = np.tensordot(self.weights**2, ~good, 1)

        center = self.weights[np.newaxis] @ self._offsets
        self._radius = np.sqrt(squared_radius(fit.covariance, center, fit.axis)[0], dtype=float)
        # Elliptical rings, each 12% wider than the last; and two wide annuli and the sky.
        rings = (np.log1p(self._radius.ravel()) / 0.12).astype(int)
        self._rings = np.unique(rings, return_inverse=True)[1]
        zones = np.digitize(np.hypot(fit.axis, fit.axis[:, np.newaxis]) / radius, [0.5, 0.7, 1])
        self._annuli = [zones == n for n in (1, 2, 3)]
        self._squares = self._squared_residuals(fit.disagreement)
        # What lies around one or two stars does not average out, however wide a ring is. On top of
        # that, a quadratic sky misses a galaxy's disk by about a tenth of its slope.
        coarse = ndimage.gaussian_filter(fit.disagreement, _COARSE)[self._seen > 0]
        white = self._noise.mean() ** 2 / _COARSE_AREA
        self._structure = max((SIGMA_PER_MAD * np.median(np.abs(coarse))) ** 2 - white, 0)
        self._structure += (0.1 * self.weights @ fit.slope[kept, 0]) ** 2
        #: The typical mismatch of the local PSF with the mean one, or 0 if it is not significant.
        self.variation = self._variation(fit.stars['covariance'][kept], fit.covariance)
        #: The fraction of the flux that surely lies beyond ``radius``.
        self.halo = self._far_wings(self.weights)[1]

    def combine(self, weights: FloatArray, smooth: bool) -> tuple[FloatArray, float, float]:
        """
        Return the unit-sum PSF for weights of unit sum, the norm of its noise, and its former sum.

        With ``smooth`` it is the Moffat model alone, unless the stars are far from any such
        profile, like trails and rings.
        """
        is_few = len(weights) < MAJORITY
        smooth = smooth and not is_few  # their PSF is as smooth as they allow
        mean = np.tensordot(weights.astype(np.float32), self.stamps, 1).astype(float)
        variance, coarse_variance, ring_variance = self._variances(weights)
        wide_variance = np.maximum(variance, _COARSE_AREA * coarse_variance)
        model, model_variance, pedestal = self._fit_model(mean, weights, wide_variance)
        *annuli, outside = (mean[zone].mean() for zone in self._annuli)
        # Isolated stars of a crowded field lie in local minima, whose rim is neither sky nor wing.
        sky = outside - self._far_wings(weights)[0]
        rim = 0.0 if is_few else max(min(sky - pedestal, 2 * (outside - min(annuli))), 0)
        mean -= sky - rim

        wings, wing_variance = self._falling_profile(mean, model, ring_variance, rim)
        rest = (mean - wings) * (self._seen > 0)
        coarse = ndimage.gaussian_filter(rest, _COARSE)
        # Spikes and ghosts add light; only the core may lie below the profile.
        core = (1 + CORE_RADIUS - self._radius).clip(0, 1)
        structure = core * coarse + (1 - core) * (coarse - rim).clip(0)
        # A gap holds the model, so it would agree with anything: it counts as a star that does not.
        agreed = _significance(structure, coarse_variance + self._unseen * structure**2, 3)
        keep = _significance(rest - coarse, variance, 2) * np.maximum(core, agreed)
        # Where the star is known to 2 σ, its pixels are kept whether or not they differ.
        keep = np.maximum(keep, wings**2 / (wings**2 + 4 * variance))
        keep_coarse = np.maximum(keep, agreed)
        if smooth:
            keep, keep_coarse = core * keep, core * keep_coarse
        psf = wings + keep * (rest - coarse) + keep_coarse * coarse
        left = keep**2 * variance + (keep_coarse**2 - keep**2) * coarse_variance
        left = left * (self._seen > 0) + (1 - keep_coarse**2) * wing_variance
        if smooth or is_few:
            # A Moffat profile is the smooth model of ordinary stars, which it describes to 8%. It
            # also stands for one or two stars that it fits within their noise and 1%.
            misfit = np.square(psf - model * psf.sum() / model.sum()).sum() - 4 * left.sum()
            allowed = (0.08 if smooth else 0.01) ** 2 * np.square(psf).sum()
            unlike = 1 - 1 / max(misfit / allowed, 1) ** 3
            psf = model + unlike * (psf - model)
            left = model_variance + unlike**2 * (left - model_variance)

        psf, left = (middle(one, (self.size, self.size)) for one in (psf, left))
        if not (total := float(psf.sum())) > 0:
            raise ValueError(
                f'The stars of {self.name} must stand above their sky, but sum to less. Mask what '
                'lies around them, or give a PSF of your own (--psf on the command line).'
            )
        return psf / total, float(np.sqrt(left.sum())) / total, total

    def local_weights(self, grid: tuple[int, int], x: float, y: float) -> FloatArray:
        """
        Return the weights that give the PSF at a position, for ``(nx, ny)`` cells.

        A plane is fitted through the stars within half a cell, or as far as eight stars take.
        Their mean would be the PSF of the place where the bright ones happen to lie.
        """
        total = effective_count(self.weights)
        if total < 4:  # a plane has three terms
            return self.weights
        cells, reach = (self.positions - (x, y)) * grid / self.frame_shape[::-1], 0.5
        distance2 = np.square(cells).sum(axis=1)
        while True:
            weights = self.weights * np.exp((distance2.min() - distance2) / (2 * reach**2))
            if effective_count(weights) >= min(8, 0.8 * total):
                break
            reach *= 1.05
        return regression(np.column_stack([np.ones(len(cells)), cells / reach]), weights, 0.02)[0]

    def _variation(self, covariances: FloatArray, typical: FloatArray) -> float:
        """Fit a trend to the stars' shapes and offsets, which must pass an F-test at 1e-4."""
        # Undo the dilution by the smoothing under which the shapes were measured.
        variance = np.sqrt(np.linalg.det(typical))
        shapes = shape_vectors(covariances) * (1 + SMOOTHING**2 / variance)
        values = np.column_stack([shapes, self._offsets / np.sqrt(2 * variance)])
        terms, solver = field_trend(self.positions, self.frame_shape, self.weights, len(values))
        count, size = terms.shape
        if size == 1:
            return 0.0
        trend = terms @ (solver @ values)
        explained = self.weights @ (trend - self.weights @ values) ** 2
        scatter = self.weights @ (values - trend) ** 2 / (count - size) + 1e-12
        chance = special.fdtrc(size - 1, count - size, explained / (size - 1) / scatter)
        excess = np.sum(explained - (size - 1) * scatter).clip(0)
        return float(np.sqrt(excess)) if chance.min() < 1e-4 else 0.0

    def _far_wings(self, weights: FloatArray) -> tuple[float, float]:
        """Return the wings' level in the sky zone, and the flux that surely lies beyond it."""
        inner, outer, sky = (self.stamps[:, zone].mean(axis=1) for zone in self._annuli)
        fall = weights @ (outer - sky)
        floor = self._wide_noise**2 * sum(1 / zone.sum() for zone in self._annuli[1:])
        scatter = (outer - sky - fall) ** 2 / (1 - weights).clip(0.02)
        error = np.sqrt(max(weights**2 @ scatter, weights**2 @ floor, self._structure))
        if fall <= error:
            return 0.0, 0.0
        # For wings of r⁻³ to r⁻⁶, this ratio of two falls is 0.36 to 0.12. The next fall, to the
        # true sky, continues the series. The flux beyond is 2.3 times it, over the circle's area.
        flatness = fall / max(weights @ (inner - outer), fall)
        level = min(flatness, 0.36) * (fall - error**2 / fall)
        total = weights @ self.stamps.sum(axis=(1, 2))
        beyond = 2.3 * flatness * (fall - 2 * error) * np.pi * self.sky_radius**2 / total
        return float(level), float(beyond) * bool(fall > 4 * error)

    def _ring_means(self, stamp: FloatArray) -> FloatArray:
        return np.bincount(self._rings, stamp.ravel()) / np.bincount(self._rings)

    def _squared_residuals(self, disagreement: FloatArray) -> list[FloatArray]:
        """Return each star's squared residual from the field's trend: plain, coarse, by ring."""
        terms, solver = field_trend(self.positions, self.frame_shape, self.weights)
        stamps = self.stamps.reshape(len(terms), -1)
        visible = (1 - np.sum(terms * solver.T, axis=1, keepdims=True)).clip(0.02)
        residual = (stamps - terms @ (solver @ stamps)) / np.sqrt(visible)
        residual = residual.astype(np.float32).reshape(self.stamps.shape)
        if len(terms) < MAJORITY:
            residual[:], visible[:] = disagreement, 1
        blur = ndimage.gaussian_filter1d(np.eye(len(residual[0]), dtype=np.float32), _COARSE, 0)
        rings = np.array([self._ring_means(one) for one in residual])
        # As in a jackknife, what one star alone shows is never significant, however bright it is.
        return [residual**2, (blur @ residual @ blur.T) ** 2 / visible[..., np.newaxis], rings**2]

    def _variances(self, weights: FloatArray) -> list[FloatArray]:
        """Return the variance of a mean of the stars: of its pixels, smoothed, and by ring."""
        white, wide = weights**2 @ self._noise**2, weights**2 @ self._wide_noise**2
        plain, coarse, rings = (
            np.tensordot((weights**2).astype(one.dtype), one, 1) for one in self._squares
        )
        # A few stars may agree by chance, so the scatter is smoothed, and the sky sets a floor.
        plain = np.maximum(ndimage.gaussian_filter(plain, 1), white)
        coarse = np.maximum(coarse, ndimage.gaussian_filter(coarse, 2))
        coarse = np.maximum(coarse, max(wide / _COARSE_AREA, self._structure))
        # Opposite sides of a lone star cancel in a ring, so its pixels must tell the ring's noise.
        pixels = np.maximum(wide, self._ring_means(plain) * (len(weights) < MAJORITY))
        rings = np.maximum(rings, pixels / np.bincount(self._rings)) + self._structure
        seen = self._seen.clip(1e-9)
        return [plain / seen, coarse / seen, rings / self._ring_means(seen)]

    def _fit_model(
        self, mean: FloatArray, weights: FloatArray, variance: FloatArray
    ) -> tuple[FloatArray, FloatArray, float]:
        """Return the Moffat model of a mean, the model's variance, and its pedestal."""
        x, y = np.broadcast_arrays(*offsets(mean.shape))
        near = (self._radius < 2.5 * CORE_RADIUS) & (self._seen > 0)
        x0, y0 = (weights @ self._offsets).tolist()
        start, points = self.profile._replace(x=x0, y=y0), np.array([x[near], y[near]])
        is_few = len(weights) < MAJORITY
        profile, covariance, sky = fit_moffat(start, points, mean[near], variance[near], is_few)
        model, slopes = profile(x, y), profile.derivatives(x.ravel(), y.ravel())
        slopes -= np.outer(slopes.sum(axis=1), model / model.sum())  # at a fixed sum
        error = np.sum(slopes * (covariance @ slopes), axis=0).reshape(mean.shape)
        # A lone star was averaged with its mirror image, so each pixel has counted twice.
        return model, error * (1 + (len(weights) == 1)), float(sky.mean())

    def _falling_profile(
        self, mean: FloatArray, model: FloatArray, variance: FloatArray, rim: float
    ) -> tuple[FloatArray, FloatArray]:
        """Return the model, rescaled ring by ring where the stars differ, and its variance."""
        measured, smooth, radii = map(self._ring_means, (mean, model, self._radius))
        profile, keep = smooth.copy(), np.zeros(len(smooth))
        for n in range(np.searchsorted(radii, 1).clip(1), len(smooth)):
            # A ring that is lost in the noise continues the one within it.
            expected = profile[n - 1] * smooth[n] / smooth[n - 1]
            if radii[n] > CORE_RADIUS:  # no wings fall more slowly than those of diffraction
                expected = min(expected, profile[n - 1] * (radii[n - 1] / radii[n]) ** 3)
            excess = measured[n] - expected
            excess -= np.clip(excess, 0, rim)
            keep[n] = 1 - 1 / max(excess**2 / (2.5**2 * variance[n]), 1) ** 2
            # Wings fall, but for an Airy ring, which lies within four of these of a higher one.
            highest = profile[max(n - 4, 0) : n].max() if radii[n] > CORE_RADIUS else np.inf
            profile[n] = np.clip(expected + keep[n] * excess, 0, highest)
        # Within the core the ratio keeps the model's curvature; beyond, the model may be all but 0.
        ratio = np.interp(self._radius, radii, np.minimum(profile / smooth, 2))
        wings = model * ratio + np.interp(self._radius, radii, (profile - 2 * smooth).clip(0))
        return wings, (keep**2 * variance)[self._rings].reshape(mean.shape)


def _significance(values: FloatArray, variance: FloatArray, sigmas: float) -> FloatArray:
    """Return weights that rise from 0 to 1 where the local rms passes ``sigmas`` σ."""
    power = ndimage.gaussian_filter(values**2 / variance, _COARSE)
    return 1 - 1 / np.maximum(power / sigmas**2, 1) ** 2
