"""Fit the stars of one image with their own mean, and clear them of sky and neighbors."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from dkomatch.core.moments import FWHM_PER_SIGMA, SIGMA_PER_MAD
from dkomatch.core.stamps import middle, odd_above
from dkomatch.core.types import BoolArray, FloatArray
from dkomatch.image.box import Box
from dkomatch.image.image import Image
from dkomatch.psf.epsf.moffat import Moffat, fit_moffat
from dkomatch.sources import detection
from dkomatch.sources.detection import Indices, Sources, row_medians, squared_radius
from dkomatch.sources.selection import field_trend, typical_covariance

#: The radius of a star's core, in σ.
CORE_RADIUS = 3.5
#: From this many stars on, one of them can be rejected as an outlier.
MAJORITY = 3


def shift(stamps: FloatArray, offsets: FloatArray, order: int = 5) -> FloatArray:
    """Move each square stamp by its ``(x, y)`` offset, by Lanczos interpolation of that order."""
    side = stamps.shape[-1]
    distance = np.arange(1 - side, side) - offsets[..., np.newaxis]
    taps = np.sinc(distance) * np.sinc(distance / order) * (np.abs(distance) < order)
    taps = (taps / taps.sum(axis=-1, keepdims=True)).astype(stamps.dtype)
    lag = np.subtract.outer(np.arange(side), np.arange(side)) + side - 1
    return np.take(taps[:, 1], lag, axis=1) @ stamps @ np.take(taps[:, 0], lag.T, axis=1)


class Cutouts:
    """
    The stars of one image, each at unit flux, with the model that they share.

    The model is a Moffat profile, which can be drawn exactly at any offset, plus the mean of what
    the stars leave of it. Only that small rest is interpolated, so undersampled stars do not ring.
    A cutout has ``2 * half + 1`` pixels a side. ``reasons`` says why each star is left out, or is
    ''; the images share it, and change it in place.
    """

    def __init__(self, image: Image, stars: Sources, half: int, reasons: Any) -> None:
        self.image, self.stars, self.reasons = image, stars, reasons
        self.covariance = typical_covariance(stars)
        self.centers = np.round(stars['position'])
        self.offsets = stars['position'] - self.centers
        self.fluxes = stars['flux'].copy()
        self.axis = np.arange(-half, half + 1, dtype=np.float32)
        # The core of any star has 3 x 3 pixels, which takes a trace of 0.75 px².
        wide_enough = self.covariance * max(1, 0.75 / self.covariance.trace())
        self.radius = np.sqrt(squared_radius(wide_enough, np.zeros((1, 2)), self.axis)[0])
        self.core = self.radius < CORE_RADIUS

        boxes = [Box.around(x, y, half) for x, y in self.centers]
        raw = np.stack(detection.read_boxes(image, boxes))
        self.valid = np.isfinite(raw)
        raw = (raw - _per_star(stars['sky'])) / _per_star(self.fluxes)
        self.data = np.nan_to_num(raw).astype(np.float32)
        #: False on bad pixels, and on those that belong to something else.
        self.good = self.valid.copy()
        #: The results of `_own_light`, if there are only one or two stars.
        self._own: FloatArray | None = None
        self.disagreement = np.zeros_like(self.radius)
        self.profile = Moffat.like_gaussian(self.covariance)
        #: For those, the rise of the sky from the center to the edge.
        self.slope = np.zeros((len(stars), 1))
        self.model = self._draw(self.offsets)
        # Where most pixels hold no photon, their median deviation is 0. Half the noise of the
        # detection, which is 0.27 of a pixel's, is then the least.
        self._least_noise = stars['height'] / self.fluxes * (0.5 / 0.27 / stars['snr']).clip(1e-4)
        #: The noise of a pixel in each cutout, and the white noise that is as large in wide sums.
        self.noise: FloatArray = self._least_noise
        self.wide_noise = self.noise
        #: A star's photons add this over its flux to its squared relative error.
        self.photon_noise = 0.0
        #: The typical mismatch of a star with the model, beyond its noise.
        self.scatter = 0.0

    @property
    def positions(self) -> FloatArray:
        """The ``(x, y)`` of each star."""
        return self.centers + self.offsets

    @property
    def _is_few(self) -> bool:
        return bool(np.count_nonzero(self.reasons == '') < MAJORITY)

    def relative_variance(self, floor: float) -> FloatArray:
        """Return each star's squared relative error, in which ``floor`` is the least error."""
        area = 4 * np.pi * np.sqrt(np.linalg.det(self.covariance))
        # The noise of about eight noise-equivalent areas ends up in the ePSF.
        return 8 * (area * self.wide_noise) ** 2 + self.photon_noise / self.fluxes + floor**2

    def fit(self, catalog: Sources, rounds: int = 3) -> None:
        """Improve the skies, the model, the fluxes, the centers and the masks in turn."""
        # Bad pixels may take a quarter of a star's weight in the fit.
        power = np.square(self.model)
        self._reject('bad pixels', (power * ~self.valid).sum((1, 2)) > 0.25 * power.sum((1, 2)))
        for _ in range(2):
            self._level_sky()
        for step in range(rounds):
            if step < 2 and self._fit_profile() and step == 0:
                self.model = self._draw(self.offsets)
                self._subtract_neighbors(catalog)
                self._level_sky()
            if step == 0 and self._is_few:  # no other stars outvote a hot pixel
                around = ndimage.median_filter(self.data, (1, 3, 3))
                self.good &= ~self._is_hot(np.maximum(self.model, around))
            leverage = self._fit_model(robust=step == 0)
            self._mask_outliers()
            self._fit_stars()
            self._level_sky()
            if step:
                self._reject_misfits(leverage)
        self._fit_model(robust=False)

    def registered(self, positions: FloatArray) -> FloatArray:
        """Return the stars on pixels centered at ``positions``, with the model in their gaps."""
        moves = self.positions - positions
        if self._own is not None:
            return shift(self._own, moves) + self._draw(moves)
        rest = np.where(self.good, self.data, self.model) - self._draw(self.offsets)
        return shift(rest, self.centers - positions) + self._draw(moves)

    def _draw(self, offsets: FloatArray) -> FloatArray:
        x, y = _per_star(offsets.T.astype(np.float32))
        return self.profile(self.axis - x, self.axis[:, np.newaxis] - y)

    def _reject(self, reason: str, where: BoolArray) -> None:
        """Leave out stars, unless none would remain."""
        if np.any((self.reasons == '') & ~where):
            self.reasons[(self.reasons == '') & where] = reason

    def _spread(self, residual: FloatArray, box: int = 1) -> FloatArray:
        """Return, for each cutout, the robust σ of its means over boxes outside the core."""
        means = residual if box == 1 else _box_mean(residual * self.good, box)
        sample = np.where(self.good[:, ::2, ::2] & ~self.core[::2, ::2], means[:, ::2, ::2], np.nan)
        sample = sample.reshape(len(residual), -1)
        deviation = row_medians(np.abs(sample - row_medians(sample)[:, np.newaxis]))
        return np.fmax(SIGMA_PER_MAD * deviation, self._least_noise / box)

    def _level_sky(self) -> None:
        """Subtract a plane that is fitted outside the core, and measure the noise about it."""
        residual = self.data - self.model
        # Huber weights, and little weight where a 10% error of the model would pass for sky.
        noise = _per_star(self._spread(residual)).astype(np.float32)
        weights = (self.good & ~self.core) * noise / np.maximum(abs(residual), 3 * noise)
        weights /= 1 + np.square(0.1 * self.model / np.maximum(noise, 1e-3 * self.model.max()))
        x, y = np.array(np.meshgrid(self.axis, self.axis)) / self.axis[-1]
        terms = np.array([x**0, x, y, x * x, x * y, y * y])
        if self._is_few:
            # The curvature of the sky averages out among many stars, but not under one. A galaxy
            # also has a slope, so a curvature that exceeds the slope is the star's halo.
            sky = _fit_terms(terms, residual, weights)
            self.slope = np.maximum(self.slope, np.hypot(sky[:, [1]], sky[:, [2]]))
            self.data -= np.tensordot(sky[:, 3:].clip(-self.slope, self.slope), terms[3:], 1)
        plane = _fit_terms(terms[:3], self.data - self.model, weights)
        self.data -= np.tensordot(plane, terms[:3], 1)
        # A model that is the mean of two stars, or of two sides, holds half of their variance.
        residual = (self.data - self.model) * (1 if self._own is None else 2**0.5)
        # Boxes of 3 x 3 pixels also show correlated noise and unresolved stars.
        self.noise = self._spread(residual)
        self.wide_noise = np.maximum(3 * self._spread(residual, 3), self.noise)

    def _fit_profile(self) -> bool:
        """Fit the profile to the best stars, each at its own phase; tell if it is like them."""
        rows = np.flatnonzero(self.reasons == '')
        rows = rows[np.argsort(self.wide_noise[rows])]
        near = self.radius < 2 * CORE_RADIUS
        rows = rows[: max(4000 // near.sum(), MAJORITY)]  # more pixels only cost time
        star, row, column = np.nonzero(self.good[rows] & near)
        star = rows[star]
        points = self.axis[np.array([column, row])] - self.offsets[star].T
        values, variance = self.data[star, row, column], self.wide_noise[star] ** 2
        start = Moffat.like_gaussian(self.covariance)
        # This profile serves to interpolate the core, so its wings get little weight.
        floor = 0 if self._is_few else (0.02 * start.amplitude) ** 2
        profile, _, sky = fit_moffat(start, points, values, variance + floor, self._is_few)
        light = profile(*points)
        # A fit to a ring settles on one side of it, and misses it by far more than 30%.
        if light @ ((values - light - sky) ** 2 - 2 * variance) > 0.3**2 * light @ light**2:
            self.profile = start._replace(inverse_beta=1e-3)
            return False
        self.offsets += profile.x, profile.y
        self.profile = profile._replace(x=0.0, y=0.0)
        return True

    def _subtract_neighbors(self, catalog: Sources) -> None:
        """Subtract the profile at each neighbor's height, since no mask covers all their wings."""
        others = catalog[~catalog['spike']]
        for data, star, center in zip(self.data, self.stars, self.centers, strict=True):
            distance = np.abs(others['position'] - star['position']).max(axis=1)
            near = others[(distance > 2) & (distance < 1.2 * self.axis[-1])]
            heights = near['height'] / star['height']
            data -= np.tensordot(heights, self._draw(near['position'] - center), 1)

    def _fit_model(self, *, robust: bool) -> FloatArray:
        """Add to the profile what the stars agree on, and return each one's leverage on that."""
        kept, smooth = self.reasons == '', self._draw(self.offsets)
        filled = np.where(self.good, self.data, smooth if robust else self.model)
        rest = shift(filled - smooth, -self.offsets)
        # No star counts as better than 5%, so that the majority decides.
        weights = kept / self.relative_variance(0.05)
        weights /= weights.sum()
        leverage = weights
        if self._is_few:
            # A star with twice the noise of the other is a worse check than that one's far side.
            noise = self.wide_noise[kept].min()
            best, profile = rest[kept & (self.wide_noise < 2 * noise)], self._draw(np.zeros(2))
            common, self.disagreement = _own_light(best, profile, noise)
            self._own = common
        elif robust:
            common = row_medians(np.moveaxis(rest[np.argsort(-weights)[: kept.sum()][:25]], 0, -1))
        else:
            common = np.tensordot(weights.astype(np.float32), rest, 1)
        fitted = np.repeat(common[np.newaxis], len(rest), axis=0)
        if not (self._is_few or robust):
            terms, solver = field_trend(self.positions, self.image.shape, weights)
            fitted[:, self.core] = terms @ (solver @ rest[:, self.core])
            leverage = np.sum(terms * solver.T, axis=1)
        self.model = smooth + shift(fitted, self.offsets)
        return leverage

    def _fit_stars(self) -> None:
        """Take one least-squares step in each star's flux and center."""
        reach = int(np.abs(self.axis[self.core.any(axis=0) | self.core.any(axis=1)]).max())
        shape = (min(2 * reach + 7, len(self.axis)),) * 2
        model, core = middle(self.model, shape), middle(self.radius, shape) < CORE_RADIUS
        steps = 0.05 * np.eye(2)[:, np.newaxis]
        slopes = [(shift(model, step) - shift(model, -step)) / 0.1 for step in steps]
        terms = np.stack([term[:, core] for term in (model, *slopes)], 1).astype(float)
        seen = terms * self.good[:, np.newaxis, self.core]
        residuals = (self.data[:, self.core] - model[:, core])[..., np.newaxis]
        change = (np.linalg.pinv(seen @ terms.swapaxes(1, 2)) @ (seen @ residuals))[..., 0]
        change = change.clip(-0.5, 0.5).astype(np.float32)  # as far as the fit is linear
        scale = 1 + change[:, 0]
        moves = change[:, 1:] / scale[:, np.newaxis]
        self.fluxes *= scale
        self.data /= _per_star(scale)
        self.offsets += moves
        model += _per_star(moves[:, 0]) * slopes[0] + _per_star(moves[:, 1]) * slopes[1]

    def _mask_outliers(self) -> None:
        """Mask the patches that depart from the model by 4 σ plus 30% of it."""
        # Among many stars, one with a spoiled core is better left out than patched.
        protected = self.radius < CORE_RADIUS / 2 if self._is_few else self.core
        fwhm = FWHM_PER_SIGMA * np.sqrt(np.linalg.eigvalsh(self.covariance)[0])
        residual = (self.data - self.model) * ~protected
        excess = np.sign(residual) * (np.abs(residual) - 0.3 * np.abs(self.model)).clip(0)
        self.good = self.valid & ~self._is_hot(np.abs(self.model))
        # The wide box finds faint neighbors, and the wings of those that the small one has masked.
        for box in (3, odd_above(max(1.5 * fwhm, 5))):
            noise = self._spread(residual, box)
            found = np.abs(_box_mean(excess * self.good, box)) > 4 * _per_star(noise)
            self.good &= protected | (_box_mean(found.astype(np.float32), 3) < 0.1)

    def _is_hot(self, expected: FloatArray) -> BoolArray:
        """Flag hot pixels, even in the core: no pixel phase doubles a star, or adds 5% of it."""
        return self.data > 2 * expected + 0.05 * expected.max() + 6 * _per_star(self.noise)

    def _reject_misfits(self, leverage: FloatArray) -> None:
        """Drop the stars whose cores differ from the model three times as much as is usual."""
        kept = self.reasons == ''
        if self._is_few:
            return
        residual = (self.data - self.model) * (self.good & self.core)
        # A star is part of its own model, which hides part of its noise and of its defects.
        visible = (1 - leverage).clip(0.1)
        power = np.square(self.model[:, self.core]).sum(axis=1)
        noise = self.noise**2 * self.core.sum() / power
        noise = noise + np.average(noise, weights=leverage**2) * leverage / visible
        misfit = np.square(residual).sum(axis=(1, 2)) / (power * visible**2) - noise
        self.photon_noise = float(np.median((misfit * self.fluxes)[kept]).clip(0))
        usual = np.maximum(np.median(misfit[kept]), self.photon_noise / self.fluxes)
        limit = np.maximum(9 * usual + noise, 0.04**2)  # pixel phases alone may account for 4%
        self._reject('galaxy or blend', misfit > limit)
        # The product of adjacent pixels is free of photon noise, which is white.
        smooth = np.sum(residual[:, 1:, 1:] * (residual[:, :-1, 1:] + residual[:, 1:, :-1]), (1, 2))
        smooth = np.minimum(smooth / (2 * power * visible**2), misfit)
        self.scatter = float(np.sqrt(np.median(smooth[kept]).clip(0)))


def _per_star(values: FloatArray) -> FloatArray:
    """Broadcast one value per star over its stamp."""
    return values[..., np.newaxis, np.newaxis]


def _fit_terms(terms: FloatArray, stamps: FloatArray, weights: FloatArray) -> FloatArray:
    """Return, for each stamp, the weighted least-squares coefficients of some stamps ``terms``."""
    terms, values = terms.reshape(len(terms), -1), stamps.reshape(len(stamps), -1, 1)
    weighted = weights.reshape(len(stamps), 1, -1) * terms
    return (np.linalg.pinv(weighted @ terms.T) @ (weighted @ values))[..., 0]


def _own_light(
    rest: FloatArray, profile: FloatArray, noise: float
) -> tuple[FloatArray, FloatArray]:
    """
    Return what is their own of the ``rest`` that one or two stars leave of their ``profile``.

    A companion or a galaxy lies on one side of one star, so a star is compared with the other, or
    with its mirror image. Also return their difference, as a sample of the error of one star.
    """
    first, other = rest[0], rest[1] if len(rest) == 2 else np.flip(rest[0])
    coarse = _box_mean(first - other, 3)
    fine = first - other - coarse
    # The median of fine² is 0.4 of a pixel's variance, which is 9 times that of coarse: 3 σ.
    variance = (2.5 * ndimage.median_filter(fine**2, 5)).clip(2 * noise**2)
    differ = ndimage.maximum_filter(coarse**2 > variance, 3)
    common = np.where(differ, np.median([first, other, 0 * other], axis=0), (first + other) / 2)
    if len(rest) == 1:
        tail = differ & _is_coma(first - common, profile + common)
        common = np.where(tail | (np.flip(tail) & (first < common)), first, common)
        coarse *= ~(tail | np.flip(tail))
    return common, (fine + coarse) / np.sqrt(2)


def _is_coma(lopsided: FloatArray, symmetric: FloatArray) -> BoolArray:
    """Flag the lobes of a star's lopsided light that cannot be a companion."""
    lopsided, symmetric = _box_mean(lopsided, 3), _box_mean(symmetric, 3)
    size, level = np.abs(lopsided).ravel(), symmetric.ravel() / symmetric.max()
    lobes = _summits(np.abs(lopsided))
    # Within 0.8 FWHM, where a star is above 20% of its peak, nothing is resolved. Further out, down
    # to 1%, coma is wider than a star, and has no peak of its own.
    is_wide = np.bincount(lobes, size > size[lobes] / 2, len(size)) > np.sum(level > 0.5)
    is_flank = (level > 0.01) & (level[_summits(lopsided + symmetric)] > 0.2)
    return ((level > 0.2) | (is_wide & is_flank))[lobes].reshape(lopsided.shape)


def _summits(values: FloatArray) -> Indices:
    """Return the flat index of the local maximum to which each pixel of a square stamp climbs."""
    side = len(values)
    around = sliding_window_view(np.pad(values, 1, constant_values=-np.inf), (3, 3))
    dy, dx = np.divmod(around.reshape(-1, 9).argmax(axis=1), 3)
    uphill = np.arange(side**2) + (dy - 1) * side + dx - 1
    for _ in range(side.bit_length()):  # each round doubles the steps
        uphill = uphill[uphill]
    return uphill


def _box_mean(stamps: FloatArray, box: int) -> FloatArray:
    """Return the mean over a square box about each pixel of square stamps."""
    mean = ndimage.uniform_filter1d(np.eye(stamps.shape[-1], dtype=np.float32), box, axis=0)
    return mean @ stamps @ mean.T
