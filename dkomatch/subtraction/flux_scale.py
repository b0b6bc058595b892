"""The flux scale of two matched images, from the sources that they share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from dkomatch.core.errors import ImageWarning, warn
from dkomatch.core.grid import KernelGrid, blend_weights
from dkomatch.core.moments import adaptive_moments
from dkomatch.core.stamps import convolve_full, offsets, resize
from dkomatch.core.types import FloatArray
from dkomatch.image.box import Box
from dkomatch.image.image import Image
from dkomatch.subtraction.noise_model import NoiseModel
from dkomatch.subtraction.statistics import OUTLIER_SIGMA, SIGNIFICANCE
from dkomatch.subtraction.surfaces import Surface, excess_scatter, fit_surfaces

# So many sources reduce a color scatter of 10% to under 1%, and constrain a cubic over the field.
_MOST_SOURCES = 200
# Below this signal-to-noise ratio the logarithm of a flux is biased by a percent.
_LEAST_SIGNAL_TO_NOISE = 8
# No flat field is better, so no single bright star may claim a smaller error.
_LEAST_ERROR = 1e-3
# A flux scale that is less certain leaves stars that an observer would notice.
_UNCERTAIN = 0.03


@dataclass(frozen=True, eq=False)
class FluxScale:
    """The factor on the second image."""

    #: In the middle of the frame.
    value: float
    #: Where it comes from, for the summary.
    origin: str
    #: The standard error of ``value``.
    error: float = np.nan
    #: The logarithm of the factor over the frame, if it varies.
    logarithm: Surface | None = None

    def describe(self, box: Box) -> str:
        """Say where it comes from, how well it is known, and how it varies over a region."""
        text = self.origin
        if np.isfinite(self.error):
            text = f'to {self.error / self.value:.2%}, {text}'
        if self.logarithm is not None:
            lattice = np.meshgrid(*(np.linspace(side.start, side.stop, 9) for side in box[::-1]))
            text += (
                f'; it varies by {np.expm1(np.ptp(self.logarithm.at(*lattice))):.1%} over the field'
            )
        return text

    def on(self, box: Box, dtype: Any = float) -> Any:
        """Return the factor at the pixels of a region, or one number."""
        return self.value if self.logarithm is None else np.exp(self.logarithm.on(box, dtype))


class SourcePairs(NamedTuple):
    """The same sources in two matched images, brightest first."""

    #: The 0-based ``(x, y)``, of shape ``(n, 2)``.
    positions: FloatArray
    #: Of shape ``(n, 2 images, 4)``: the sums under each of `_weights`.
    sums: FloatArray
    errors: FloatArray
    #: Which of them are the stars that the PSFs come from, or that the user chose.
    is_star: Any

    def log_ratios(self, weight: int = 0) -> tuple[FloatArray, FloatArray]:
        """Return ``ln(flux1 / flux2)`` under one of the two round weights, and its error."""
        fluxes = np.where(self.sums[..., weight] > 0, self.sums[..., weight], np.nan)
        errors = np.linalg.norm(self.errors[..., weight] / fluxes, axis=1)
        return np.log(fluxes[:, 0] / fluxes[:, 1]), np.hypot(errors, _LEAST_ERROR)

    def astrometric_scatter(self) -> float:
        """Return how far the sources lie apart beyond their noise, in pixels along each axis."""
        centroids, errors = (one[..., 2:] / self.sums[..., :1] for one in (self.sums, self.errors))
        shifts, errors = centroids[:, 0] - centroids[:, 1], np.linalg.norm(errors, axis=1)
        # The bright sources tell best, and only they can be made into false ones by a shift.
        best = errors <= np.median(errors)
        return excess_scatter(shifts[best], errors[best])


def measure_sources(
    images: Sequence[Image],
    noise: Sequence[NoiseModel],
    kernels: Sequence[KernelGrid],
    psf: FloatArray,
    stars: FloatArray,
    others: FloatArray,
) -> SourcePairs | None:
    """
    Measure sources as the matched images would show them; None if none is bright in both.

    The same linear filter on both matched images has the flux scale for its ratio, whatever
    neighbors or hosts it covers. It is applied to the unmatched pixels, as ``weight ⋆ kernel``.

    Parameters
    ----------
    images, noise, kernels : sequence
        The two unmatched images, their noise and their kernels.
    psf : ndarray
        The matched PSF.
    stars, others : ndarray
        The 0-based ``(x, y)`` of the stars, and of other compact sources, brightest first.
    """
    stars, others = stars[:_MOST_SOURCES], others[: 2 * _MOST_SOURCES]
    distances = np.linalg.norm(others[:, np.newaxis] - stars, axis=-1)
    others = others[(distances > adaptive_moments(psf).fwhm).all(axis=1)]
    positions = np.concatenate([stars, others])[:_MOST_SOURCES]

    weights = _weights(psf)
    half = len(weights[0]) // 2 + max(max(one.kernels.shape[2:]) for one in kernels) // 2
    shape = (2 * half + 1,) * 2
    filters = [
        resize(convolve_full(one.kernels[:, :, np.newaxis, ::-1, ::-1], weights), shape).reshape(
            -1, len(weights), shape[0] * shape[1]
        )
        for one in kernels
    ]
    core = resize(psf, shape).ravel() ** 2
    sums, errors = np.full((2, len(positions), 2, len(weights)), np.nan)
    along_x, along_y = map(blend_weights, (kernels[0].x, kernels[0].y), positions.T)
    for n, (x, y) in enumerate(positions):
        stamps = np.array([image.cutouts([Box.around(x, y, half)])[0] for image in images])
        bad = np.isnan(stamps).any(axis=0)
        lost = core[bad.ravel()].sum() / core.sum()
        if lost > 0.4:
            continue
        blend = np.outer(along_y[:, n], along_x[:, n]).ravel()
        for i, light in enumerate(_above_sky(stamps, bad)):
            local = sum(blend[node] * filters[i][node] for node in np.flatnonzero(blend))
            sums[n, i] = local @ light
            errors[n, i] = np.sqrt(local**2 @ (noise[i].typical + noise[i].slope * light.clip(0)))
            # An interpolated pixel of a core is off by a tenth or so.
            errors[n, i] = np.hypot(errors[n, i], 0.2 * lost * sums[n, i, 0])
    usable = (sums[..., 0] > _LEAST_SIGNAL_TO_NOISE * errors[..., 0]).all(axis=1)
    order = np.flatnonzero(usable)[np.argsort(-sums[usable, :, 0].prod(axis=1))]
    if not len(order):
        return None
    return SourcePairs(positions[order], sums[order], errors[order], order < len(stars))


def fit_scale(pairs: SourcePairs, center: tuple[float, float]) -> FluxScale:
    """Fit the flux ratios, without variable sources, by the simplest surface that they call for."""
    ratios, errors = pairs.log_ratios()
    used = np.ones(len(ratios), bool)
    if 3 <= pairs.is_star.sum() < len(ratios):
        # Galaxies and knots of emission count only if the stars show no colors, and agree.
        rows = pairs.is_star
        (stars,) = fit_surfaces(pairs.positions[rows], ratios[rows], errors[rows], 0)
        limit = OUTLIER_SIGMA * np.hypot(errors, stars.scatter) * (stars.scatter < _UNCERTAIN)
        used = pairs.is_star | (np.abs(ratios - stars.surface.at(*center)) < limit)
    fits = fit_surfaces(pairs.positions[used], ratios[used], errors[used])
    fit = next(fit for fit in reversed(fits) if fit.is_needed)
    value, count = float(np.exp(fit.surface.at(*center))), int(fit.kept.sum())
    if len(ratios) == 1:
        return FluxScale(value, 'from one source')

    # Kernels that miss the wings of the PSFs give a ratio that depends on the aperture.
    wide, wide_errors = pairs.log_ratios(1)
    known, drift = np.isfinite(wide), 0.0
    if known.any():
        (gap,) = fit_surfaces(pairs.positions[known], (wide - ratios)[known], wide_errors[known], 0)
        drift = np.sqrt(max(gap.surface.at(*center) ** 2 - (2 * gap.error) ** 2, 0))
    error = value * float(np.hypot(fit.error, drift))
    return FluxScale(
        value, f'from {count} sources', error, fit.surface if fit.surface.order else None
    )


def best_scale(
    measured: FluxScale | None, fitted: FluxScale | None, psf_error: float
) -> FluxScale | None:
    """
    Choose between the scale from the sources and one that was fitted with the PSFs.

    The second has the light of galaxies too, but is never taken if the sources contradict it.
    ``psf_error``, the relative error of the PSFs' ratio, is added to the error of either.
    """
    best = measured
    if fitted is not None and measured is not None:
        error = np.hypot(fitted.error, measured.error)
        # One that has found a variation is the better, and else the more precise one.
        ranks = [(one.logarithm is None, one.error) for one in (fitted, measured)]
        if ranks[0] < ranks[1] and abs(fitted.value - measured.value) <= SIGNIFICANCE * error:
            best = fitted
    if best is None:
        return None
    return replace(best, error=float(np.hypot(best.error, psf_error * best.value)))


def choose_scale(
    given: float | None, measured: FluxScale | None, images: Sequence[Image]
) -> FluxScale:
    """Return the given flux scale, the measured one, or that of the units; warn of a weak one."""
    names = f'{images[0].name} and {images[1].name}'
    units = _unit_ratio(images[1].unit, images[0].unit)
    if given is not None:
        return _given_scale(given, measured, units, images)
    advice = 'give it with --scale (scale= in Python).'
    if measured is None:
        warn(
            f'{names} share no source that is bright enough for a flux scale, so {units:g} is '
            f'taken. If they are not calibrated alike, {advice}',
            ImageWarning,
        )
        return FluxScale(units, 'assumed')
    if np.isnan(measured.error):
        warn(
            f'The flux scale of {names} rests on one source, which is wrong if that one has '
            f'changed. If you know the scale, {advice}',
            ImageWarning,
        )
    elif measured.error > _UNCERTAIN * measured.value:
        warn(
            f'The sources of {names} give the flux scale only to '
            f'{measured.error / measured.value:.0%}. If you know it, {advice}',
            ImageWarning,
        )
    return measured


def _given_scale(
    given: float, measured: FluxScale | None, units: float, images: Sequence[Image]
) -> FluxScale:
    """Apply a given scale after converting the units, unless the sources show that it does that."""
    value, origin = float(given), 'as given'
    if units != 1:
        misses = [abs(np.log(one / measured.value)) for one in (given, given * units) if measured]
        if not misses or misses[1] <= misses[0]:
            value = given * units
            origin = f'{given:g} as given, times {units:g} for {images[1].unit} to {images[0].unit}'
    if measured is not None and abs(value - measured.value) > SIGNIFICANCE * measured.error:
        origin += f'; the sources give {measured.value:.5g}'
    return FluxScale(value, origin)


def _unit_ratio(old: str, new: str) -> float:
    """Return the factor from one unit to another, or 1 if there is none."""
    if old == new or not (old and new):
        return 1.0
    import astropy.units as u

    try:
        return float(u.Unit(old, parse_strict='silent').to(u.Unit(new, parse_strict='silent')))
    except (TypeError, ValueError):
        return 1.0


def _weights(psf: FloatArray) -> FloatArray:
    """
    Return four filters that ignore the sky: a flux, one twice as wide, and the shifts in x and y.

    A flux has a Gaussian weight of twice the PSF's width, so that it hardly depends on how well the
    cores match, less an annulus. A shift over the flux is the offset of a point source in pixels.
    """
    sigma = max(float(np.sqrt(np.trace(adaptive_moments(psf).covariance) / 2)), 1.0)
    x, y = offsets((2 * round(12 * sigma) + 1,) * 2)
    radius, fluxes = np.hypot(x, y), []
    for width in (2 * sigma, 4 * sigma):
        peak = np.exp(-0.5 * (radius / width) ** 2) * (radius <= 2.2 * width)
        annulus = (radius > 2.2 * width) & (radius <= 3 * width)
        fluxes.append(peak - annulus * peak.sum() / annulus.sum())
    star, peak = resize(psf, radius.shape), np.exp(-0.5 * (radius / sigma) ** 2)
    shifts = []
    for along, slope in zip((x, y), np.gradient(star)[::-1], strict=True):
        shifts.append(along * peak * np.sum(fluxes[0] * star) / -np.sum(along * peak * slope))
    return np.array([*fluxes, *shifts])


def _above_sky(stamps: FloatArray, bad: Any) -> FloatArray:
    """Return both stamps flat and less their median; a bad pixel gets the mean of its neighbors."""
    sparse = stamps[:, ::5, ::5][:, ~bad[::5, ::5]]
    light = stamps - np.median(sparse if sparse.size else stamps[:, ~bad], axis=1)[:, None, None]
    if bad.any():
        light[:, bad] = 0
        good = ndimage.uniform_filter((~bad).astype(float), 3)[bad]
        light[:, bad] = ndimage.uniform_filter(light, (1, 3, 3))[:, bad] / good.clip(1 / 9)
    return light.reshape(2, -1)
