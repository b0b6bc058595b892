"""Fit the stars of one image with their own mean, and clear them of sky and neighbours."""

import numpy as np

from dkomatch.core.moments import FWHM_PER_SIGMA
from dkomatch.core.stamps import offsets as pixel_offsets
from dkomatch.core.types import BoolArray, FloatArray
from dkomatch.image.box import Box
from dkomatch.image.image import Image
from dkomatch.psf.epsf.interpolation import Profile, shift, squared_radius
from dkomatch.psf.epsf.intruders import against_itself, against_others, find_intruders
from dkomatch.psf.epsf.photons import photon_variance
from dkomatch.psf.epsf.sky import fit_sky, noise_correlation
from dkomatch.sources.detection import Sources, read_boxes
from dkomatch.sources.selection import typical_covariance
from dkomatch.sources.surfaces import effective_count, penalty, polynomial_terms, smoother

_ROUNDS = 3
# The radius of a star's core, in σ.
_CORE_RADIUS = 3.5
# The least summed variance of the core's two axes, which gives it the 3 x 3 pixels of any star.
_LEAST_CORE_VARIANCE = 0.75
# No star counts as better than this relative error, so that the brightest share the weight.
_LEAST_STAR_ERROR = 0.01
# While the stars are judged, the weights are more even, so that the majority decides.
_JUDGING_ERROR = 0.05
# The area whose noise ends up in the ePSF, in noise-equivalent areas.
_NOISY_AREAS = 8
# A star is dropped if its misfit passes all three: a floor, a multiple of the median, the noise.
_MISFIT_FLOOR = 0.04
_MISFIT_RATIO = 3.0
_MISFIT_SIGMA = 1.5
# Without noise, the model's own errors, below this share of its peak, would pass for intruders.
_FAINTEST_INTRUDER = 1e-4
_LEAST_SKY_PIXELS = 30
_SKY_CLIP = 3.0
# The noise of a pixel, over the flux of the star, that single precision leaves.
_LEAST_NOISE = 1e-7
_MOST_MISSING = 0.3
# A PSF of at least this σ, in pixels, has no structure from one pixel to the next.
_SMOOTH_SIGMA = 1.2
_RIDGE = 1e-3
# In pixels, or as a share of the flux.
_SLOPE_STEP = 0.1
_LARGEST_STEP = 0.5


class Cutouts:
    """The stars of one image, each at unit flux, with the model that they share."""

    def __init__(self, frame: Image, stars: Sources, radius: int, half: int) -> None:
        self.frame, self.side = frame, 2 * half + 1
        self.covariance = typical_covariance(stars)
        self.centres = np.round(stars['position'])
        self.offsets = stars['position'] - self.centres
        self.fluxes = stars['flux'].copy()
        self.reasons = np.full(len(stars), '', dtype=object)
        #: The variance that a unit of flux brings with it.
        self.photon_variance = 0.0
        #: The typical mismatch of a star with the model, beyond its noise.
        self.scatter = 0.0

        self.sky_zone = np.hypot(*pixel_offsets((self.side, self.side))) > radius
        wide_enough = self.covariance * max(1, _LEAST_CORE_VARIANCE / self.covariance.trace())
        self.core = squared_radius(wide_enough, np.zeros((1, 2)), self.side)[0] < _CORE_RADIUS**2
        raw = np.stack(read_boxes(frame, [Box.around(x, y, half) for x, y in self.centres]))
        self.valid = np.isfinite(raw)
        sky, self.sky_noise = fit_sky(raw, self.sky_zone)
        self.data = (np.nan_to_num(raw - sky) / _planes(self.fluxes)).astype(np.float32)
        self.sky_noise = np.maximum(self.sky_noise, _LEAST_NOISE * self.fluxes)
        self.good = self.valid.copy()
        self.correlation = self._noise_correlation()
        self.profile = Profile.fit(self.data, self.valid, self.offsets, self.covariance)
        self.model = self.profile.draw(self.offsets, self.side)
        # Each star's weight in the model, the share of its own error that its residual shows, and
        # the share of every star's variance in that residual.
        self._weights: FloatArray = np.empty(0)
        self._visible: FloatArray = np.empty(0)
        self._noise_mixing: FloatArray = np.empty((0, 0))

    @property
    def positions(self) -> FloatArray:
        """The ``(x, y)`` of each star."""
        return self.centres + self.offsets

    def relative_variance(self, floor: float = _LEAST_STAR_ERROR) -> FloatArray:
        """Return each star's squared noise over its squared norm."""
        area = 4 * np.pi * np.sqrt(np.linalg.det(self.covariance))
        sky = _NOISY_AREAS * (area * self.sky_noise / self.fluxes) ** 2
        return sky + area * self.photon_variance / self.fluxes + floor**2

    def refine(self) -> None:
        """Improve the model, the masks, the skies, the fluxes and the centres in turn."""
        self._reject('bad pixels', self._missing_share() > _MOST_MISSING)
        self._reject('edge', ~self._has_sky(self.valid))
        if not np.any(self.reasons == ''):
            return
        for step in range(_ROUNDS):
            self._stack(_JUDGING_ERROR)
            self._fit_stars()
            # At first an intruder in one star still darkens the residuals of all others.
            self._mask_intruders(dark=step == _ROUNDS - 1)
            self._level_sky()
            self._measure_photon_noise()
            self._reject_misfits()
        self._stack(_LEAST_STAR_ERROR)

    def registered(self, positions: FloatArray) -> FloatArray:
        """Return the stars on pixels centred at ``positions``, with the model in their gaps."""
        rest = self._filled() - self.profile.draw(self.offsets, self.side)
        moved = shift(rest, self.centres - positions)
        return moved + self.profile.draw(self.positions - positions, self.side)

    def _filled(self) -> FloatArray:
        return np.where(self.good, self.data, self.model)

    def _reject(self, reason: str, where: BoolArray) -> None:
        self.reasons[(self.reasons == '') & where] = reason

    def _noise_correlation(self) -> float:
        deviates = self.data * _planes(self.fluxes / self.sky_noise).astype(np.float32)
        return noise_correlation(deviates, self.good & self.sky_zone & (abs(deviates) < _SKY_CLIP))

    def _has_sky(self, usable: BoolArray) -> BoolArray:
        return np.count_nonzero(usable[:, self.sky_zone], axis=1) >= _LEAST_SKY_PIXELS

    def _missing_share(self) -> FloatArray:
        """Return the share of each star's information that lies on bad pixels."""
        power = np.square(self.model)
        return (power * ~self.valid).sum(axis=(1, 2)) / power.sum(axis=(1, 2))

    def _stack(self, floor: float) -> None:
        """Model every pixel of the stars as a polynomial in their place in the field."""
        weights = (self.reasons == '') / self.relative_variance(floor)
        weights = self._weights = weights / weights.sum()
        terms = polynomial_terms(self.positions, self.frame.shape, effective_count(weights))
        count, size = terms.shape
        smooth = self.profile.draw(self.offsets, self.side)
        rest = shift(self._filled() - smooth, -self.offsets).reshape(count, -1)
        # A pixel that no star shows keeps the value that the model has.
        pixel_weights = weights[:, np.newaxis] * (self.good.reshape(count, -1) + np.float32(1e-6))
        products = (terms[:, :, np.newaxis] * terms[:, np.newaxis]).reshape(count, -1)
        normal = (pixel_weights.T @ products).reshape(-1, size, size)
        normal += normal[:, :1, :1] * penalty(size, _RIDGE)
        planes = np.linalg.solve(normal, ((pixel_weights * rest).T @ terms)[..., np.newaxis])
        fitted = (terms @ planes[..., 0].T).astype(np.float32).reshape(smooth.shape)
        self.model = smooth + shift(fitted, self.offsets)
        # A star is part of its own model, which hides part of its noise and of its faults.
        leftover = np.eye(count) - terms @ smoother(terms, weights, _RIDGE)
        self._visible, self._noise_mixing = leftover.diagonal().copy(), np.square(leftover)

    def _fit_stars(self) -> None:
        """Take one least-squares step in each star's flux and centre."""
        step = np.broadcast_to(_SLOPE_STEP / 2 * np.eye(2)[:, np.newaxis], (2, len(self.data), 2))
        slopes = [(shift(self.model, one) - shift(self.model, -one)) / _SLOPE_STEP for one in step]
        terms = np.stack([term[:, self.core] for term in (self.model, *slopes)], 1).astype(float)
        seen = terms * self.good[:, np.newaxis, self.core]
        residuals = (self.data - self.model)[:, self.core, np.newaxis]
        change = (np.linalg.pinv(seen @ terms.transpose(0, 2, 1)) @ seen @ residuals)[..., 0]
        change = change.clip(-_LARGEST_STEP, _LARGEST_STEP).astype(np.float32)
        scale = 1 + change[:, 0]
        moves = change[:, 1:] / scale[:, np.newaxis]
        self.fluxes *= scale
        self.data /= _planes(scale)
        self.offsets += moves
        self.model = (
            self.model + _planes(moves[:, 0]) * slopes[0] + _planes(moves[:, 1]) * slopes[1]
        )

    def _mask_intruders(self, *, dark: bool) -> None:
        """Mask, outside the core, what a star shows and the others do not."""
        least = _FAINTEST_INTRUDER * self.model.max()
        noise = np.maximum(self.sky_noise / self.fluxes, least).astype(np.float32)
        variances = self.correlation * _planes(noise) ** 2
        if np.count_nonzero(self._weights) > 1:
            weights = _planes(self._weights).astype(np.float32) * self.good
            compared = against_others(self.data - self.model, self.model, weights, variances)
        else:
            compared, dark = against_itself(self.data, self.offsets, variances), False
        residuals, variance, tolerance = compared
        fwhm = FWHM_PER_SIGMA * np.sqrt(np.linalg.eigvalsh(self.covariance)[0])
        residuals = residuals * (self.valid & ~self.core)
        intruders = find_intruders(residuals, variance, tolerance, fwhm, dark=dark)
        self.good = self.valid & (self.core | ~intruders)

    def _level_sky(self) -> None:
        """Measure the sky and its noise again, without the intruders."""
        rows = self._has_sky(self.good)
        sky, noise = fit_sky(np.where(self.good, self.data, np.nan)[rows], self.sky_zone)
        self.data[rows] -= sky
        self.sky_noise[rows] = self.fluxes[rows] * np.maximum(noise, _LEAST_NOISE)
        self.correlation = self._noise_correlation()

    def _reject_misfits(self) -> None:
        """Drop the stars whose cores differ from the model far more than the others' do."""
        kept = self.reasons == ''
        if np.count_nonzero(kept) < 3:
            return
        power = np.square(self.model[:, self.core]).sum(axis=1)
        residual = np.square((self._filled() - self.model)[:, self.core]).sum(axis=1) / power
        photons = self.photon_variance * self._noise_mixing @ (1 / self.fluxes)
        sky = self._noise_mixing @ (self.sky_noise / self.fluxes) ** 2
        noise = (sky * self.core.sum() + photons) / power
        misfit = np.sqrt((residual - noise).clip(0)) / self._visible.clip(0.1)
        self.scatter = float(np.median(misfit[kept]))
        limit = max(_MISFIT_FLOOR, _MISFIT_RATIO * self.scatter)
        self._reject('galaxy or blend', (misfit > limit) & (residual > _MISFIT_SIGMA**2 * noise))

    def _measure_photon_noise(self) -> None:
        """Find how noise grows with light."""
        kept = self.reasons == ''
        model, mixing = self.model, self._noise_mixing
        if np.count_nonzero(kept) == 1:
            if np.linalg.eigvalsh(self.covariance)[0] < _SMOOTH_SIGMA**2:
                return
            model, mixing = self.profile.draw(self.offsets, self.side), np.eye(len(kept))
        self.photon_variance = photon_variance(
            np.where(self.good, self.data - model, 0)[kept],
            (self.model * self.core)[kept],
            self.sky_zone,
            sky=mixing[kept] @ (self.sky_noise / self.fluxes) ** 2,
            photons=mixing[kept] @ (1 / self.fluxes),
        )


def _planes(values: FloatArray) -> FloatArray:
    """Give one number a star the axes of a stamp."""
    return values[:, np.newaxis, np.newaxis]
