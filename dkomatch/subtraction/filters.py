"""
Pairs of kernels that turn two images into a difference, a whitened one, or a map of point sources.

In Fourier space, kernels ``K_i`` that match the PSFs ``P_i`` leave noise with the power spectrum
``N = N_1 |K_1|² + N_2 |K_2|²``. So ``K_i / √N`` leave white noise, and ``K_i conj(K_1 P_1) / N``
give the best estimate of a point source's flux. Up to a phase these are the proper difference and
the score of Zackay, Ofek & Gal-Yam (2016), who take each PSF for the other's kernel.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import fft

from dkomatch.core.config import conf
from dkomatch.core.grid import KernelGrid, blend_weights
from dkomatch.core.loops import cached_property
from dkomatch.core.moments import adaptive_moments
from dkomatch.core.stamps import convolve_full, middle, odd_above, resize
from dkomatch.core.types import ComplexArray, FloatArray
from dkomatch.image.box import Box

# Cutting a kernel's wings may leave this relative residual of a star: the photon noise of 10⁷
# electrons. Spectra of PSFs are unreliable below a third of it.
_RESIDUAL = 3e-4
# The fraction of a kernel's power that may be cut, which the noise then lacks in being white.
_LOST_POWER = 2e-3
# No noise spectrum is known well enough to be undone by more than a factor of 10 in amplitude.
_LEAST_POWER = 0.01
# Below this, the spectrum of a fitted kernel is the error of its fit.
_LEAST_GAIN = 0.02


@dataclass(frozen=True, eq=False)
class Filter:
    """``kernels[0] * image1 - kernels[1] * image2``. Both kernels have the same sum."""

    kernels: Sequence[KernelGrid]
    #: What a point source of unit flux in the first image becomes.
    psf: KernelGrid


@dataclass(frozen=True, eq=False)
class VarianceKernel:
    """The square of a kernel grid, as an overall gain and a compact kernel of unit sum."""

    #: What white noise is convolved with.
    grid: KernelGrid

    @cached_property
    def profile(self) -> Any:
        """The kernel of unit sum: a single one if that serves all nodes."""
        squares = self.grid.kernels**2
        squares = _trimmed(squares / squares.sum(axis=(2, 3), keepdims=True), _LOST_POWER)
        common = squares.mean(axis=(0, 1))
        # The error is less than that in the variance, and on the brightest pixels only.
        is_alike = np.abs(squares - common).sum(axis=(2, 3)).max() < 0.2
        return common if is_alike else replace(self.grid, kernels=squares)

    @cached_property
    def _products(self) -> FloatArray:
        kernels = self.grid.kernels
        ny, nx = kernels.shape[:2]
        flat = kernels.reshape(ny * nx, -1)
        return (flat @ flat.T).reshape(ny, nx, ny, nx).swapaxes(1, 2)

    def gain(self, box: Box, dtype: Any) -> Any:
        """Return ``Σ K²`` of the blended kernel at the pixels of a region, or one number."""
        if self._products.size == 1:
            return self._products.item()
        # Only a node and its neighbors act together.
        pairs, weights = [], []
        for nodes, side in zip((self.grid.y, self.grid.x), box, strict=True):
            blend = blend_weights(nodes, np.arange(side.start, side.stop))
            pairs.append(np.nonzero(blend @ blend.T))
            weights.append(blend[pairs[-1][0]] * blend[pairs[-1][1]])
        products = self._products[pairs[0]][:, pairs[1][0], pairs[1][1]]
        return (weights[0].T @ products).astype(dtype) @ weights[1].astype(dtype)


def _trimmed(kernels: FloatArray, fraction: float) -> FloatArray:
    """Cut non-negative kernels to the square that holds all but a fraction, keeping their sums."""
    totals = kernels.sum(axis=(-2, -1), keepdims=True)
    for side in range(1, max(kernels.shape[-2:]) + 1, 2):
        core = middle(kernels, tuple(np.minimum(kernels.shape[-2:], side)))
        sums = core.sum(axis=(-2, -1), keepdims=True)
        if (sums >= (1 - fraction) * totals).all():
            break
    return core * totals / sums


def matching_filter(kernels: Sequence[KernelGrid], psfs: Sequence[KernelGrid]) -> Filter:
    """Return a matcher's own kernels, with the mean of the matched PSFs."""
    first, second = (
        convolve_full(k.kernels, p.kernels) for k, p in zip(kernels, psfs, strict=True)
    )
    shape = tuple(np.maximum(first.shape[2:], second.shape[2:]))
    return Filter(
        kernels, replace(kernels[0], kernels=(resize(first, shape) + resize(second, shape)) / 2)
    )


class OptimalFilters:
    """
    The whitening filter and the flux filter of two images.

    Parameters
    ----------
    kernels, psfs : sequence of KernelGrid
        The matching kernels and the PSFs of both images, on the same nodes.
    psf_noise : float
        The norm of the PSFs' noise; infinite if only the kernels know how the PSFs differ.
    variances : sequence of float
        The sky's variance in each image, in the units of the difference, before its noise kernel.
    noise_kernels : sequence of ndarray
        What correlates the noise of each image.
    """

    def __init__(
        self,
        kernels: Sequence[KernelGrid],
        psfs: Sequence[KernelGrid],
        psf_noise: float,
        variances: Sequence[float],
        noise_kernels: Sequence[FloatArray],
    ) -> None:
        if not any(variances):
            raise ValueError(
                'Neither image has any noise, so there is none to whiten or to weigh a source by. '
                'Leave out --whiten and --score, or give the images an uncertainty.'
            )
        self._nodes, self._floor = kernels[0], max(2 * psf_noise, _RESIDUAL / 3)
        moments = [adaptive_moments(one.kernels.mean(axis=(0, 1))) for one in psfs]
        self._center = moments[0].center
        # The lags that the whitening spans: the kernels, and so the noise, reach no further.
        self._reach = 1.5 * max(4, *(one.fwhm for one in moments))
        self._size = max(max(one.kernels.shape[2:]) for one in (*kernels, *psfs))
        self._widest = min(odd_above(self._size + 3 * self._reach), conf.max_stamp_size)
        self._shape = (2 * fft.next_fast_len(int(0.6 * self._widest) + 1, real=True),) * 2
        self._psfs = np.array([self._spectra(one.kernels) for one in psfs])
        self._noise = [
            max(variance / sum(variances), _LEAST_POWER**2)
            * (np.abs(self._spectra(kernel)) ** 2).clip(_LEAST_POWER)
            for variance, kernel in zip(variances, noise_kernels, strict=True)
        ]
        # Where both kernels erase a frequency, they are given a little of it back to amplify.
        spectra = np.array([self._spectra(one.kernels) for one in kernels])
        spectra += _LEAST_GAIN / (1 + np.square(np.abs(spectra) / _LEAST_GAIN).sum(axis=0)) ** 2
        spectra = self._matched(spectra)
        for _ in range(2):
            spectra = self._matched(spectra * self._flattening(spectra))
        self._whitening = spectra / spectra[..., :1, :1]

    def whitening(self) -> Filter:
        """Return the kernels, of unit sum, that give a difference with white noise."""
        white = self._filter(self._cut(self._whitening))
        psfs = white.psf.kernels / white.psf.kernels.sum(axis=(2, 3), keepdims=True)
        return replace(white, psf=replace(white.psf, kernels=psfs))

    def flux(self, *, on_centroid: bool) -> Filter:
        """
        Return the kernels that give the flux of a point source at each pixel of the first image.

        A source lies at the origin of its PSF, or with ``on_centroid`` at the PSF's centroid.
        """
        psf, power = (
            self._psfs[0] * self._shift(-self._center * on_centroid),
            self._power(self._whitening),
        )
        spectra = (
            self._whitening
            * (self._whitening[0] * psf).conj()
            / (power + _LEAST_POWER * power[..., :1, :1])
        )
        kernels = self._cut(spectra / spectra[..., :1, :1])
        response = fft.irfft2(self._spectra(kernels[0]) * psf, self._shape)
        return self._filter(kernels / response[..., :1, :1])

    def _power(self, spectra: ComplexArray) -> FloatArray:
        """Return the power spectrum of the noise that a pair of kernels leaves."""
        return self._noise[0] * np.abs(spectra[0]) ** 2 + self._noise[1] * np.abs(spectra[1]) ** 2

    def _flattening(self, spectra: ComplexArray) -> FloatArray:
        """Return ``power^-½``, smoothed in its logarithm so that it follows no narrow notch."""
        logarithm = np.log(self._power(spectra).clip(_LEAST_GAIN**4))
        return np.exp(-0.5 * self._within(logarithm, self._reach).real)

    def _matched(self, spectra: ComplexArray) -> ComplexArray:
        """Take out the kernels' mismatch by the least change, where the PSFs are above noise."""
        first, second = spectra * self._psfs
        step = (first - second) / (np.square(np.abs(self._psfs)).sum(axis=0) + self._floor**2)
        change = np.array([step, -step]) * self._psfs.conj()
        # A change that reaches far would ring around every saturated star and cosmic ray.
        return spectra - self._within(change, 1.5 * self._reach)

    def _within(self, spectra: Any, radius: float) -> ComplexArray:
        """Smooth spectra, by tapering their transform to about ``radius`` pixels."""
        lags = fft.fftfreq(self._shape[0], 1 / self._shape[0]) / radius
        window = np.exp(-((lags**2 + lags[:, np.newaxis] ** 2) ** 2))
        return fft.rfft2(fft.irfft2(spectra, self._shape) * window)

    def _filter(self, kernels: FloatArray) -> Filter:
        psf = self._stamps(self._spectra(kernels[0]) * self._psfs[0], self._widest)
        grids = [replace(self._nodes, kernels=one) for one in (*kernels, psf)]
        return Filter(grids[:2], grids[2])

    def _cut(self, spectra: ComplexArray) -> FloatArray:
        """Return the smallest kernels that keep the match of the PSFs and the noise's spectrum."""
        whole = fft.fftshift(fft.irfft2(spectra, self._shape), axes=(-2, -1))
        first, second = spectra * self._psfs
        mismatch, allowed = first - second, _RESIDUAL * np.linalg.norm(first, axis=(-2, -1))
        power, side = np.square(whole).sum(axis=(-2, -1)), odd_above(self._size / 1.7)
        while True:
            kernels = middle(whole, (side, side))
            is_whole = np.square(kernels).sum(axis=(-2, -1)) >= (1 - _LOST_POWER) * power
            # The flux of the wings goes back as a pedestal, which leaves the core as it is.
            kernels = kernels + (1 - kernels.sum(axis=(-2, -1), keepdims=True)) / side**2
            if side >= self._widest:
                return kernels
            if is_whole.all():
                first, second = self._spectra(kernels) * self._psfs
                if (np.linalg.norm(first - second - mismatch, axis=(-2, -1)) <= allowed).all():
                    return kernels
            side = min(odd_above(1.3 * side), self._widest)

    def _spectra(self, stamps: FloatArray) -> ComplexArray:
        return fft.rfft2(fft.ifftshift(resize(stamps, self._shape), axes=(-2, -1)))

    def _stamps(self, spectra: ComplexArray, side: int) -> FloatArray:
        return resize(fft.fftshift(fft.irfft2(spectra, self._shape), axes=(-2, -1)), (side, side))

    def _shift(self, offset: FloatArray) -> ComplexArray:
        """Return the spectrum of a shift by ``(dx, dy)`` pixels."""
        ky, kx = fft.fftfreq(self._shape[0])[:, np.newaxis], fft.rfftfreq(self._shape[1])
        return np.exp(-2j * np.pi * (kx * offset[0] + ky * offset[1]))
