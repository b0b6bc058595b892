"""Fit the stars of one image with their own mean, and clear them of sky and neighbours."""

import numpy as np
from scipy import ndimage

from dkomatch.core.stamps import offsets as pixel_offsets
from dkomatch.core.types import BoolArray, FloatArray
from dkomatch.psf.epsf.detection import Sources
from dkomatch.psf.epsf.frame import Frame
from dkomatch.psf.epsf.interpolation import Profile, shift, squared_radius
from dkomatch.psf.epsf.selection import typical_covariance
from dkomatch.psf.epsf.sky import fit_sky
from dkomatch.psf.epsf.surfaces import effective_count, penalty, polynomial_terms, smoother

_ROUNDS = 3
# The radius of a star's core, in σ.
_CORE_RADIUS = 3.5
# No star counts as better than this relative error, so that the brightest share the weight.
_LEAST_STAR_ERROR = 0.01
# The area whose noise ends up in the ePSF, in noise-equivalent areas.
_NOISY_AREAS = 8
# A pixel belongs to something else if it departs by this many σ, and by this share of the star.
_OUTLIER_SIGMA = 4.0
_OUTLIER_SHARE = 0.5
# A star is dropped if its misfit passes all three: a floor, a multiple of the median, the noise.
_MISFIT_FLOOR = 0.04
_MISFIT_RATIO = 3.0
_MISFIT_SIGMA = 1.5
_MOST_MISSING = 0.3
_RIDGE = 1e-3


class Cutouts:
    """The stars of one image, each at unit flux, with the model that they share."""

    def __init__(self, frame: Frame, stars: Sources, radius: int, half: int) -> None:
        self.frame, self.side = frame, 2 * half + 1
        self.covariance = typical_covariance(stars)
        self.centres = np.round(stars['position'])
        self.offsets = stars['position'] - self.centres
        self.fluxes = stars['flux'].copy()
        self.reasons = np.full(len(stars), '', dtype=object)
        #: The variance that a unit of flux brings with it.
        self.photon_variance = 0.0

        self.sky_zone = np.hypot(*pixel_offsets((self.side, self.side))) > radius
        self.core = squared_radius(self.covariance, np.zeros((1, 2)), self.side)[0] < max(
            _CORE_RADIUS**2, 4.5 / np.linalg.eigvalsh(self.covariance)[1]
        )
        raw = frame.cutouts(self.centres, half)
        self.valid = np.isfinite(raw)
        sky, self.sky_noise = fit_sky(raw, self.sky_zone)
        self.data = (np.nan_to_num(raw - sky) / _planes(self.fluxes)).astype(np.float32)
        self.sky_noise = np.maximum(self.sky_noise, 1e-7 * self.fluxes)
        self.good = self.valid.copy()
        self.profile = Profile.fit(self.data, self.valid, self.offsets, self.covariance)
        self.model = self.profile.draw(self.offsets, self.side)

    @property
    def positions(self) -> FloatArray:
        """The ``(x, y)`` of each star."""
        return self.centres + self.offsets

    def relative_variance(self) -> FloatArray:
        """Return each star's squared noise over its squared norm."""
        area = 4 * np.pi * np.sqrt(np.linalg.det(self.covariance))
        sky = _NOISY_AREAS * (area * self.sky_noise / self.fluxes) ** 2
        return sky + area * self.photon_variance / self.fluxes + _LEAST_STAR_ERROR**2

    def refine(self) -> None:
        """Improve the model, the masks, the skies, the fluxes and the centres in turn."""
        self._reject('bad pixels', self._missing_share() > _MOST_MISSING)
        for step in range(_ROUNDS):
            if not np.any(self.reasons == ''):
                return
            self._stack()
            self._fit_stars()
            self._mask_intruders(both_signs=step > 0)
            self._level_sky()
            self._reject_misfits()
        self._stack()
        self._measure_photon_noise()

    def registered(self, positions: FloatArray) -> FloatArray:
        """Return the stars on pixels centred at ``positions``, with the model in their gaps."""
        rest = self._filled() - self.profile.draw(self.offsets, self.side)
        moved = shift(rest, self.centres - positions)
        return moved + self.profile.draw(self.positions - positions, self.side)

    def _filled(self) -> FloatArray:
        return np.where(self.good, self.data, self.model)

    def _reject(self, reason: str, where: BoolArray) -> None:
        self.reasons[(self.reasons == '') & where] = reason

    def _missing_share(self) -> FloatArray:
        """Return the share of each star's information that lies on bad pixels."""
        power = np.square(self.model)
        return (power * ~self.valid).sum(axis=(1, 2)) / power.sum(axis=(1, 2))

    def _stack(self) -> None:
        """Model every pixel of the stars as a polynomial in their place in the field."""
        weights = (self.reasons == '') / self.relative_variance()
        weights /= weights.sum()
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
        step = np.broadcast_to(0.05 * np.eye(2)[:, np.newaxis], (2, len(self.data), 2))
        slopes = [(shift(self.model, one) - shift(self.model, -one)) / 0.1 for one in step]
        terms = np.stack([term[:, self.core] for term in (self.model, *slopes)], 1).astype(float)
        seen = terms * self.good[:, np.newaxis, self.core]
        residuals = (self.data - self.model)[:, self.core, np.newaxis]
        change = (np.linalg.pinv(seen @ terms.transpose(0, 2, 1)) @ seen @ residuals)[..., 0]
        change = change.clip(-0.5, 0.5).astype(np.float32)
        scale = 1 + change[:, 0]
        moves = change[:, 1:] / scale[:, np.newaxis]
        self.fluxes *= scale
        self.data /= _planes(scale)
        self.offsets += moves
        self.model = (
            self.model + _planes(moves[:, 0]) * slopes[0] + _planes(moves[:, 1]) * slopes[1]
        )

    def _residual_variance(self) -> FloatArray:
        """Return the variance that the sky leaves in a pixel of each star's residual."""
        return self._noise_mixing @ (self.sky_noise / self.fluxes) ** 2

    def _mask_intruders(self, *, both_signs: bool) -> None:
        """Mask, outside the core, what a star shows and the others do not."""
        if np.count_nonzero(self.reasons == '') > 1:
            expected, share = self.model, _OUTLIER_SHARE * self._visible
            noise = np.sqrt(self._residual_variance())
        else:
            # A lone star is compared with itself, turned by half a circle.
            expected = shift(self.data[:, ::-1, ::-1], 2 * self.offsets)
            share, noise = np.full(len(self.data), 2.0), np.sqrt(2) * self.sky_noise / self.fluxes
            both_signs = False
        residual = np.where(self.valid, self.data - expected, 0)
        residual = ndimage.uniform_filter(residual, (1, 3, 3))
        # A masked pixel is no longer part of its own model.
        level = ndimage.uniform_filter(np.abs(expected), (1, 3, 3))
        limit = _planes(_OUTLIER_SIGMA * noise / 3) + _planes(share) * level
        odd = (np.abs(residual) if both_signs else residual) > limit
        odd = ndimage.maximum_filter(odd & ~self.core, (1, 5, 5))
        self.good = self.valid & ~(odd & ~self.core)

    def _level_sky(self) -> None:
        """Measure the sky again, without the intruders."""
        zone = self.good & self.sky_zone
        level = (self.data * zone).sum(axis=(1, 2)) / zone.sum(axis=(1, 2)).clip(1)
        self.data -= _planes(level).astype(np.float32)

    def _reject_misfits(self) -> None:
        """Drop the stars whose cores differ from the model far more than the others' do."""
        kept = self.reasons == ''
        if np.count_nonzero(kept) < 3:
            return
        power = np.square(self.model[:, self.core]).sum(axis=1)
        residual = np.square((self._filled() - self.model)[:, self.core]).sum(axis=1) / power
        noise = self._residual_variance() * self.core.sum() / power
        misfit = np.sqrt((residual - noise).clip(0)) / self._visible.clip(0.1)
        limit = max(_MISFIT_FLOOR, _MISFIT_RATIO * float(np.median(misfit[kept])))
        self._reject('galaxy or blend', (misfit > limit) & (residual > _MISFIT_SIGMA**2 * noise))

    def _measure_photon_noise(self) -> None:
        """Find how noise grows with light, from the finest structure in the residuals."""
        kept = self.reasons == ''
        # Second differences on both axes remove what a changing PSF leaves, and keep the noise.
        fine = np.diff(np.diff(self._filled() - self.model, 2, 1), 2, 2) ** 2 / 36
        sky, photons = (
            self._residual_variance()[kept],
            (self._noise_mixing @ (1 / self.fluxes))[kept],
        )
        if np.count_nonzero(kept) < 2:
            return
        light = (self.model * self.core)[kept, 1:-1, 1:-1].clip(0)
        weights = light / light.sum(axis=(1, 2), keepdims=True)
        # Resampling smooths noise, by the same factor in the sky as in the stars.
        whiteness = (
            np.median(np.median(fine[kept][:, self.sky_zone[1:-1, 1:-1]], axis=1) / sky) / 0.455
        )
        excess = (fine[kept] * weights).sum(axis=(1, 2)) / max(whiteness, 0.05) - sky
        photons *= (light * weights).sum(axis=(1, 2))
        estimate = 0.0
        for _ in range(3):
            trust = photons / (sky + estimate * photons) ** 2
            estimate = max(float(trust @ excess / (trust @ photons)), 0)
        self.photon_variance = estimate


def _planes(values: FloatArray) -> FloatArray:
    """Give one number a star the axes of a stamp."""
    return values[:, np.newaxis, np.newaxis]
