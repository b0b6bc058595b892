"""
The verdict on a match, measured on the stars of the matched images.

Each star is scaled to unit flux in both images, above a local sky, so that colors and variability
drop out. Its residual is then noise, light of neighbors, and the error of the match. Only the last
is common to nearby stars, so the products of their residuals measure it, with no noise model.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft

from dkomatch.core.moments import FWHM_PER_SIGMA, adaptive_moments
from dkomatch.core.stamps import offsets, resize
from dkomatch.core.types import BoolArray, FloatArray
from dkomatch.image.box import Box
from dkomatch.image.image import Image

# The brightest stars have the least noise, and this many reach a fraction of any tolerance.
_MOST_STARS = 60
# With fewer, the scatter among the stars is unknown.
_FEWEST_STARS = 3
# A star is compared with this many of the nearest, so that errors that vary do not cancel.
_NEIGHBORS = 6
# The aperture and the outer edge of the sky annulus, in units of the major FWHM.
_APERTURE, _ANNULUS = 2.0, 3.0
# A fainter star's flux is too uncertain to scale it by.
_LEAST_SIGNAL_TO_NOISE = 10
# Significance in σ: a survey's thousands of good matches should pass.
_SIGNIFICANCE = 4
# Kernels may use up the tolerance on the PSF models, which are allowed this error of their own.
_MODEL_ERROR = 0.005
# A gross error: no neighbor explains this residual of a bright star.
_GROSS_ERROR = 0.1


@dataclass(frozen=True)
class StarCheck:
    """
    What the stars of the matched images show; `print` puts it in words.

    Residuals are L2 norms relative to the star, like `Quality.mismatch`. With more than two images
    the worst pair counts. Without a star, the values are NaN.
    """

    #: Whether the stars agree within their noise and the tolerance; `None` if they cannot tell.
    passed: bool | None = None
    #: The number of stars that were measured.
    n_stars: int = 0
    #: The typical residual of a star, with its flux and its sky fitted.
    residual: float = np.nan
    #: The part of ``residual`` that differs from star to star: noise, and light of neighbors.
    noise: float = np.nan
    #: The part of ``residual`` that the stars have in common: the error of the match.
    systematic: float = np.nan
    #: The largest difference between the curves of growth: the error of an aperture color.
    delta_ee: float = np.nan
    #: The standard error of ``delta_ee``.
    delta_ee_error: float = np.nan
    #: What was compared, such as ``'a.fits and b.fits'``.
    compared: str = ''

    def __str__(self) -> str:
        if not self.n_stars:
            return headline(self)
        has_scatter = self.n_stars >= _FEWEST_STARS
        parts = f'noise {self.noise:.2%}' + f', systematic {self.systematic:.2%}' * has_scatter
        error = f' (standard error {self.delta_ee_error:.2%})' * has_scatter
        rows = (
            ('residual', self.residual, f'relative L2 norm ({parts})'),
            ('delta_ee', self.delta_ee, f'largest gap between curves of growth{error}'),
        )
        lines = (f'{name:<16}{value:>7.2%}  {meaning}' for name, value, meaning in rows)
        return '\n'.join([headline(self), *lines])


def verdict(check: StarCheck) -> str:
    """Return ``'passed'``, ``'failed'`` or ``'unchecked'``."""
    return {True: 'passed', False: 'failed', None: 'unchecked'}[check.passed]


def headline(check: StarCheck) -> str:
    """Return the verdict as a sentence."""
    stars = f'{check.n_stars} star{"s" * (check.n_stars != 1)}'
    if not check.n_stars:
        return 'The result is unchecked: no star can tell.'
    if check.passed is None:
        reason = 'too few' if check.n_stars < _FEWEST_STARS else 'too noisy'
        return f'The result is unchecked: {stars}, {reason} to tell.'
    return f'The matched stars {"agree" if check.passed else "DISAGREE"} ({stars}).'


def complaint(check: StarCheck) -> str:
    """Return what a failed check found, as a sentence."""
    if np.isnan(check.systematic):
        found = f'a residual of {check.residual:.1%}, where noise explains {check.noise:.1%}'
    else:
        found = (
            f'a systematic residual of {check.systematic:.1%}, and curves of growth that differ '
            f'by {check.delta_ee:.1%}'
        )
    return f'After matching, the stars of {check.compared} disagree: they show {found}.'


def check_stars(
    images: Sequence[Image], stars: Sequence[FloatArray], psf: FloatArray, tolerance: float
) -> StarCheck:
    """
    Compare the stars of each matched image with those of the first.

    An image that has no partner, or shares too few stars with it, is compared with ``psf``.

    Parameters
    ----------
    images : sequence of Image
        The matched images.
    stars : sequence of ndarray
        For each image, the 0-based ``(x, y)`` of its unsaturated stars, brightest first.
    psf : ndarray
        The common PSF, odd-sized.
    tolerance : float
        The mismatch that the match aimed for.
    """
    geometry = _Geometry.of(psf)
    # What is known of each image. The first has a verdict if any of its pairs has one.
    checks = [StarCheck()] * len(images)
    for index in range(1, len(images)):
        shared = _shared(stars[0], stars[index], geometry.radius / _APERTURE)
        checks[index] = _compare([images[0], images[index]], shared, geometry, tolerance)
    checks[0] = worst_check(checks)
    for index, check in enumerate(checks):
        if check.passed is None and check.n_stars < _FEWEST_STARS:
            alone = _compare([images[index]], stars[index], geometry, tolerance)
            checks[index] = alone if alone.passed is not None or not check.n_stars else check
    worst = worst_check(checks)
    # A match has not passed as long as one of its images is unchecked.
    unchecked = [check for check in checks if check.passed is None]
    return worst_check(unchecked) if unchecked and worst.passed is not False else worst


def worst_check(checks: Sequence[StarCheck]) -> StarCheck:
    """Return a failed check before a passed one, and that before one that cannot tell."""
    order = {False: 2, True: 1, None: 0}
    return max(
        checks,
        key=lambda one: (order[one.passed], np.nan_to_num(one.systematic), one.n_stars),
        default=StarCheck(),
    )


class _Geometry(NamedTuple):
    """The stamp on which a star is measured."""

    psf: FloatArray
    radius: float
    distance: FloatArray
    #: The terms of a plane, on the first axis.
    plane: FloatArray

    @classmethod
    def of(cls, psf: FloatArray) -> '_Geometry':
        major = FWHM_PER_SIGMA * np.sqrt(np.linalg.eigvalsh(adaptive_moments(psf).covariance)[1])
        # An undersampled star still needs a few pixels around it.
        fwhm = max(float(major), 2.0)
        shape = (2 * round(_ANNULUS * fwhm) + 1,) * 2
        x, y = offsets(shape)
        plane = np.array(np.broadcast_arrays(1.0, x, y))
        return cls(resize(psf, shape), _APERTURE * fwhm, np.hypot(x, y), plane)

    @property
    def aperture(self) -> BoolArray:
        return self.distance <= self.radius

    @property
    def aliased(self) -> float:
        """The part of the PSF's norm near the Nyquist frequency, which no kernel can match."""
        power = np.abs(fft.fft2(self.psf)) ** 2
        is_low = np.abs(fft.fftfreq(len(power))) < 0.45
        return float(np.sqrt(max(1 - power[is_low][:, is_low].sum() / power.sum(), 0)))


def _shared(first: FloatArray, second: FloatArray, radius: float) -> FloatArray:
    """Return those of the first stars that have a counterpart within ``radius`` pixels."""
    from scipy.spatial import KDTree

    if not (len(first) and len(second)):
        return np.empty((0, 2))
    return first[KDTree(second).query(first)[0] < radius]


def _compare(
    images: Sequence[Image], positions: FloatArray, geometry: _Geometry, tolerance: float
) -> StarCheck:
    """Compare the stars of two images, or those of one with the PSF."""
    names = [image.name for image in images]
    compared = ' and '.join(names if len(names) > 1 else [*names, 'the common PSF'])
    positions, stamps, noise = _measure(images, positions, geometry)
    if not len(positions):
        return StarCheck(compared=compared)
    aperture, count = geometry.aperture, len(positions)
    mean, residuals = stamps.mean(axis=0)[:, aperture], (stamps[0] - stamps[1])[:, aperture]
    norms = np.linalg.norm(mean, axis=1)
    relative = residuals / norms[:, np.newaxis]
    power = np.square(relative).sum(axis=1)
    # Stars with neighbors or defects count less, and the cleanest quarter count alike.
    weights = 1 / np.maximum(power, max(np.percentile(power, 25), np.finfo(float).eps))
    residual = float(np.sqrt(np.average(power, weights=weights)))
    gap, gap_error, least_gap = _growth_gap(mean, residuals, weights, geometry.distance[aperture])
    if count < _FEWEST_STARS:
        sky = float(np.sqrt(np.average(aperture.sum() * (noise / norms) ** 2, weights=weights)))
        is_gross = np.sqrt(power.min()) > _GROSS_ERROR + _SIGNIFICANCE * sky
        passed = False if is_gross and len(images) > 1 else None
        return StarCheck(passed, count, residual, min(sky, residual), np.nan, gap, np.nan, compared)
    # Noise that is as smooth as the PSF has one independent value for each noise-equivalent area.
    freedom = aperture.sum() * np.square(geometry.psf).sum() / geometry.psf.sum() ** 2
    common, error = _common_power(relative, weights, positions, max(freedom, 1))
    common = float(np.clip(common, 0, residual**2))
    allowed = tolerance + _MODEL_ERROR
    is_residual_small = common - _SIGNIFICANCE * error <= allowed**2 + geometry.aliased**2
    passed = bool(is_residual_small and least_gap <= allowed)
    # Stars that cannot rule out a gross error, at 2σ, have not shown that the match is good.
    if passed and max(np.sqrt(common + 2 * error), gap + 2 * gap_error) > allowed + _GROSS_ERROR:
        passed = None
    scatter = float(np.sqrt(residual**2 - common))
    return StarCheck(passed, count, residual, scatter, common**0.5, gap, gap_error, compared)


def _measure(
    images: Sequence[Image], positions: FloatArray, geometry: _Geometry
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """
    Cut out the stars that can be measured, at unit flux and without their sky.

    Returns
    -------
    positions : ndarray
        Of shape ``(n, 2)``.
    stamps : ndarray
        Of shape ``(2, n, side, side)``. For one image, the second half is the PSF.
    noise : ndarray
        The standard deviation of each star's residual in the sky annulus.
    """
    aperture, half = geometry.aperture, len(geometry.psf) // 2
    positions = positions[:_MOST_STARS]
    boxes = [Box.around(x, y, half) for x, y in positions]
    stamps = np.reshape(
        [image.cutouts(boxes) for image in images], (len(images), -1, *aperture.shape)
    )
    good = np.isfinite(stamps).all(axis=0)
    core = geometry.distance <= geometry.radius / _APERTURE
    usable = good[:, core].all(axis=1) & (good[:, ~aperture].mean(axis=1) > 0.5)
    positions, stamps, good = positions[usable], stamps[:, usable], good[usable]
    if not len(positions):
        return positions, stamps, np.empty(0)
    stamps = _without_sky(stamps, good, geometry)
    if len(images) == 1:
        model = _centered_on(stamps[0], geometry.psf, good, core)
        stamps = np.concatenate([stamps, _without_sky(model[np.newaxis], good, geometry)])
    weight = geometry.psf * aperture
    fluxes = (stamps * weight).sum(axis=(2, 3))
    flux_errors = stamps[..., ~aperture].std(axis=-1) * np.linalg.norm(weight)
    bright = (fluxes > _LEAST_SIGNAL_TO_NOISE * flux_errors).all(axis=0)
    stamps = stamps[:, bright] / fluxes[:, bright, np.newaxis, np.newaxis]
    return positions[bright], stamps, (stamps[0] - stamps[1])[:, ~aperture].std(axis=-1)


def _without_sky(stamps: FloatArray, good: BoolArray, geometry: _Geometry) -> FloatArray:
    """Subtract a plane, fitted to the annulus, from each stamp; bad pixels become zero."""
    annulus = ~geometry.aperture
    stamps = np.where(good, stamps, 0)
    terms = geometry.plane[:, annulus] * good[:, np.newaxis, annulus]
    sky = (np.linalg.pinv(terms @ terms.mT) @ terms @ stamps[..., annulus, np.newaxis])[..., 0]
    return good * (stamps - np.tensordot(sky, geometry.plane, 1))


def _centered_on(
    stars: FloatArray, psf: FloatArray, good: BoolArray, core: BoolArray
) -> FloatArray:
    """Return the PSF shifted to the least-squares position of each star."""
    spectrum = fft.fft2(psf)
    phase = -2j * np.pi * np.array(np.meshgrid(*map(fft.fftfreq, psf.shape[::-1])))
    shifts = np.zeros((len(stars), 2))
    # Gauss–Newton steps, from within a pixel.
    for _ in range(4):
        moved = spectrum * np.exp(np.tensordot(shifts, phase, 1))
        terms = fft.ifft2([moved, moved * phase[0], moved * phase[1]]).real
        design = np.moveaxis((terms * good)[..., core], 0, -1)
        flux, *steps = (np.linalg.pinv(design) @ stars[:, core, np.newaxis])[..., 0].T
        shifts += (np.transpose(steps) / np.where(flux > 0, flux, np.inf)[:, np.newaxis]).clip(
            -1, 1
        )
    return terms[0]


def _common_power(
    residuals: FloatArray, weights: FloatArray, positions: FloatArray, freedom: float
) -> tuple[float, float]:
    """
    Return the mean product of the residuals of nearby stars, and its standard error.

    For residuals ``e_k = s + n_k`` with independent ``n_k``, the mean of ``e_k · e_l`` is ``|s|²``,
    and its variance is ``|n_k|² |n_l|²`` over the number of independent pixels, ``freedom``.
    """
    distances = np.linalg.norm(positions[:, np.newaxis] - positions, axis=-1)
    rank = distances.argsort(axis=1, kind='stable').argsort(axis=1)
    is_near = np.triu((rank <= _NEIGHBORS) | (rank.T <= _NEIGHBORS), 1)
    pair_weights = np.outer(weights, weights)[is_near]
    pair_weights /= pair_weights.sum()
    products = residuals @ residuals.T
    mean = pair_weights @ products[is_near]
    own = (products.diagonal() - max(mean, 0)).clip(0)
    expected = pair_weights**2 @ np.outer(own, own)[is_near] / freedom
    observed = pair_weights**2 @ (products[is_near] - mean) ** 2
    return float(mean), float(np.sqrt(max(expected, observed)))


def _growth_gap(
    stars: FloatArray, residuals: FloatArray, weights: FloatArray, distance: FloatArray
) -> tuple[float, float, float]:
    """
    Compare the curves of growth, each normalized at the aperture's edge.

    Return their largest difference, its standard error, and the largest that is significant.
    """
    within = distance[:, np.newaxis] <= np.arange(1, distance.max() + 1)
    growth = np.average(stars @ within, axis=0, weights=weights)
    gaps = residuals @ within / growth[-1]
    gaps -= gaps[:, -1:] * growth / growth[-1]
    fractions = weights / weights.sum()
    mean = fractions @ gaps
    count = 1 / np.square(fractions).sum()
    error = np.sqrt(fractions**2 @ (gaps - mean) ** 2 * count / max(count - 1, 1))
    worst = np.abs(mean).argmax()
    significant = (np.abs(mean) - _SIGNIFICANCE * error).max()
    return float(abs(mean[worst])), float(error[worst]), float(significant)
