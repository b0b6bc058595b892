"""
The level and the correlation of two images' noise, from the spectrum of their difference.

The static sky is gone from the difference, which therefore shows the noise at all spatial
frequencies, but only the sum of both images'. Each image alone shows its own noise wherever its PSF
passes no light. One fit joins the three spectra.
"""

from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from dkomatch.core.stamps import convolve_full, identity, kernel_of_spectrum, resize
from dkomatch.core.types import FloatArray
from dkomatch.subtraction.statistics import OUTLIER_SIGMA, SIGNIFICANCE, is_significant

# The side of the filters that split the spectrum into bands, and of the grid of frequencies.
_PATCH, _GRID = 5, 21
# The logarithm of a spectrum is a series in cos(m·kx)·cos(n·ky), with these (n, m).
_HARMONICS = np.array([*product(range(3), repeat=2), (0, 3), (3, 0), (0, 4), (4, 0)])
# Neighbors that are less correlated change the error of no flux by more than a few percent.
_WHITE_ENOUGH = 0.03


class SampleTile(NamedTuple):
    """One region of both images and of their matched difference, in that order."""

    #: Of shape ``(3, ny, nx)``, with NaN at bad pixels.
    data: FloatArray
    #: What the noise models expect of each: before their kernels for the images.
    variance: FloatArray
    #: For each image, what its white noise was convolved with on the way into the difference.
    kernels: Sequence[FloatArray]


class Correction(NamedTuple):
    """A factor on the variance of one image, and a kernel that correlates its noise."""

    factor: float
    #: Of unit sum.
    kernel: FloatArray

    @property
    def correlation(self) -> float:
        """The strongest correlation that the kernel gives to neighboring pixels."""
        covariance = resize(convolve_full(self.kernel, self.kernel[::-1, ::-1]), (3, 3))
        return float(np.abs(np.delete(covariance, 4)).max() / covariance[1, 1])


def fit_corrections(
    tiles: Sequence[SampleTile], noise_kernels: Sequence[FloatArray], psfs: Sequence[FloatArray]
) -> list[Correction]:
    """
    Fit a factor on the variance of each image, and a correlation if the data call for one.

    Parameters
    ----------
    tiles : sequence of SampleTile
        The sample.
    noise_kernels : sequence of ndarray
        The correlation that is known already, from resampling.
    psfs : sequence of ndarray
        The PSFs of both images and of the difference.
    """
    measured = _band_powers(tiles)
    if measured is None:
        return [Correction(1.0, identity())] * 2
    powers, error, in_difference = measured
    spectra = np.zeros((3, 2, _GRID**2))
    spectra[0, 0], spectra[1, 1] = map(_spectrum, noise_kernels)
    spectra[2] = in_difference
    responses = np.array([_spectrum(band) for band in _bands()[1:]]) / _GRID**2
    # The light of sources in each band, for that in the two lowest.
    light = np.array([responses @ _spectrum(psf) for psf in psfs]).clip(0)
    lowest = [0, _PATCH - 1]
    light /= light[:, lowest].mean(axis=1, keepdims=True)
    problem = _Problem(responses * spectra[:, :, np.newaxis], powers, error)

    def sources_beyond(noise: FloatArray) -> FloatArray:
        """Take all power at the lowest frequencies that is not noise for that of sources."""
        return (powers - noise)[:, lowest].mean(axis=1, keepdims=True).clip(0) * light

    sources = sources_beyond(problem.fit((False, False), sources_beyond(powers / 2)).noise)
    best = problem.fit((False, False), sources)
    for choices in ([(True, False), (False, True)], [(True, True)]):
        fit = min((problem.fit(one, sources) for one in choices), key=lambda fit: fit.chi2)
        found = [one.correlation for one in fit.corrections() if one.kernel.size > 1]
        added = (len(_HARMONICS) - 1) * (sum(fit.correlated) - sum(best.correlated))
        if min(found) > _WHITE_ENOUGH and is_significant(best.chi2 - fit.chi2, added):
            best = fit
    for _ in range(3):
        best = problem.fit(best.correlated, sources_beyond(best.noise), is_final=True)
    return best.corrections()


class _Fit(NamedTuple):
    correlated: tuple[bool, bool]
    #: For each image, the logarithm of its factor and then the amplitudes of the harmonics.
    parameters: FloatArray
    noise: FloatArray
    chi2: float

    def corrections(self) -> list[Correction]:
        corrections = []
        for is_correlated, parameters in zip(self.correlated, self.parameters, strict=True):
            kernel = identity()
            if is_correlated:
                power = np.exp(parameters[1:] @ _basis()[1:]).reshape(_GRID, _GRID)
                kernel = resize(kernel_of_spectrum(power), (15, 15))
            corrections.append(Correction(float(np.exp(parameters[0])), kernel / kernel.sum()))
        return corrections


class _Problem(NamedTuple):
    #: Of shape ``(3, 2 images, bands, frequencies)``: from each image's spectrum to ``powers``.
    responses: FloatArray
    #: Of shape ``(3, bands)``.
    powers: FloatArray
    #: Their relative error.
    error: float

    def fit(
        self, correlated: tuple[bool, bool], sources: FloatArray, *, is_final: bool = False
    ) -> _Fit:
        """Minimize the χ² of the powers' logarithms, given the power of sources to about 100%."""
        errors = np.hypot(self.error, sources / self.powers)
        # The images are presumed to hold sources, until their noise has proved to be correlated.
        sources = sources * [*([not (is_final and one)] for one in correlated), [False]]
        # Spectra are smooth, so a higher harmonic is expected to be weaker.
        prior = np.maximum(1.5 * np.hypot(*_HARMONICS.T), 0.1)
        free = np.array([[True, *[one] * (len(prior) - 1)] for one in correlated])
        prior = np.broadcast_to(prior, free.shape)[free]
        parameters = np.zeros(free.shape)
        for _ in range(20):
            parts = self.responses * np.exp(parameters @ _basis())[:, np.newaxis]
            noise = parts.sum(axis=(1, 3)).clip(np.finfo(float).tiny)
            model = noise + sources
            slopes = (parts @ _basis().T).swapaxes(1, 2)[..., free]
            design = (slopes / (model * errors)[..., np.newaxis]).reshape(-1, len(prior))
            residuals = (np.log(self.powers / model) / errors).ravel()
            gradient = design.T @ residuals - prior**2 * parameters[free]
            step = np.linalg.solve(design.T @ design + np.diag(prior**2), gradient)
            if np.abs(step).max() < 1e-3:
                break
            parameters[free] += step / max(np.abs(step).max(), 1)
        chi2 = residuals @ residuals + np.square(prior * parameters[free]).sum()
        return _Fit(correlated, parameters, noise, float(chi2))


def _band_powers(tiles: Sequence[SampleTile]) -> tuple[FloatArray, float, FloatArray] | None:
    """
    Measure the variance in each band, over that expected, on patches without bright sources.

    Returns
    -------
    powers : ndarray
        Of shape ``(3, bands)``.
    error : float
        Their relative error.
    spectra : ndarray
        What each image is expected to add to the spectrum of the difference.
    """
    area = sum(tile.data[0].size for tile in tiles)
    # 25000 patches give a variance to 1%.
    stride = int(np.clip(np.sqrt(area / 25000), 2, _PATCH))
    found, spectra = [], np.zeros((2, _GRID**2))
    for tile in (tile for tile in tiles if min(tile.data.shape[1:]) >= _PATCH):
        patches, variance = (
            sliding_window_view(one, (_PATCH,) * 2, (1, 2))[:, ::stride, ::stride].reshape(
                3, -1, _PATCH**2
            )
            for one in (tile.data, tile.variance)
        )
        bands, variance = patches @ _bands().reshape(-1, _PATCH**2).T, variance.mean(axis=-1)
        good = (np.isfinite(bands[..., 0]) & (variance > 0)).all(axis=0)
        if not good.any():
            continue
        bands, variance = bands[:, good], variance[:, good]
        # Without the medians, a gradient of the sky would count as noise.
        bands[..., [0, 1, _PATCH]] -= np.median(bands[..., [0, 1, _PATCH]], axis=1, keepdims=True)
        bands /= np.sqrt(variance)[..., np.newaxis]
        faint = (bands[:2, :, 0] < OUTLIER_SIGMA).all(axis=0)
        found.append(bands[:, faint, 1:] ** 2)
        own = np.array([_spectrum(kernel) for kernel in tile.kernels])
        spectra += own * (variance[:2, faint] / variance[2, faint]).sum(axis=1)[:, np.newaxis]
    count = sum(one.shape[1] for one in found)
    if count < 100:
        return None
    squares = np.concatenate(found, axis=1)
    powers = np.median(squares[:, :: 1 + count // 2000], axis=1) / 0.455
    for _ in range(2):
        kept: Any = (squares <= SIGNIFICANCE**2 * powers[:, np.newaxis]).all(axis=(0, 2))
        powers = kept @ squares / max(kept.sum(), 1)
    if not (powers > 0).all():
        return None
    samples = kept.sum() * min(stride**2 / 7, 1)
    # No model of a real detector's noise holds to better than a percent or two.
    return powers, float(np.hypot(np.sqrt(2 / samples), 0.015)), spectra / count


def _spectrum(kernel: FloatArray) -> FloatArray:
    """Return a kernel's power spectrum, flat, at the resolution of the grid."""
    covariance = resize(convolve_full(kernel, kernel[::-1, ::-1]), (_GRID, _GRID))
    return fft.fft2(fft.ifftshift(covariance)).real.ravel()


@cache
def _bands() -> FloatArray:
    """Return the products of Krawtchouk's binomial filters along y and x, at unit norm."""
    filters = np.array([np.poly([-1.0] * (_PATCH - 1 - n) + [1.0] * n) for n in range(_PATCH)])
    filters /= np.linalg.norm(filters, axis=1, keepdims=True)
    return np.einsum('ay,bx->abyx', filters, filters).reshape(-1, _PATCH, _PATCH)


@cache
def _basis() -> FloatArray:
    """Return a constant, and then the harmonics less one, so that all vanish at zero frequency."""
    waves = np.cos(2 * np.pi * _HARMONICS[..., np.newaxis] * fft.fftfreq(_GRID))
    basis = (waves[:, 0, :, np.newaxis] * waves[:, 1, np.newaxis]).reshape(len(waves), -1)
    basis[1:] -= 1
    return basis
