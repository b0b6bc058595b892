"""
The fit of two PSFs to the pixels of their images.

Let ``x`` and ``y`` be the spectra of the images over their noise, ``a`` and ``b`` those of the PSFs
in the same units, with the flux ratio in ``a``, and ``ρ² = |a|² + |b|²``. The proper difference
``D = (b x - a y) / ρ`` and coadd ``R = (a* x + b* y) / ρ`` have white, independent noise (Zackay,
Ofek & Gal-Yam 2016, ApJ 830, 27). If the PSFs are wrong, then ``D = C R`` for a compact kernel
``C``, and ``a + C b*`` and ``b - C a*`` are right. Since the noise of ``R`` is independent of
that of ``D``, it does not bias ``C``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from dkomatch.core.stamps import offsets, resize
from dkomatch.core.types import ComplexArray, FloatArray, Shape
from dkomatch.refinement.basis import TERMS, Basis, position_terms
from dkomatch.refinement.patches import Patches
from dkomatch.refinement.regression import Equations
from dkomatch.refinement.weights import SKY_COLUMNS, Weights, gram, marginalize

#: The unit-sum PSF at a 0-based ``(x, y)``. One that does not vary returns the same array.
StampField = Callable[[float, float], FloatArray]

# Keeps a division by a spectrum finite.
_TINY = np.float32(1e-12)


class Corrected(NamedTuple):
    """The spectra of two PSFs, and what is needed for their derivatives."""

    a: ComplexArray
    b: ComplexArray
    #: Times ``R / ρ²`` and a function of the basis, this is its effect on ``D``.
    response: FloatArray
    #: Times ``R / ρ²``, this is taken from the effect of a Gaussian, to keep the flux ratio.
    flux_response: ComplexArray


@dataclass(frozen=True, eq=False)
class PairModel:
    """Two PSFs and their flux ratio: a start, and a correction that may vary over the frame."""

    starts: Sequence[StampField]
    basis: Basis
    #: The start's ``a / b`` at zero frequency: the flux ratio, with each image over its noise.
    ratio: float
    #: Of shape ``(terms, 1 + functions)``: the logarithm of a factor on `ratio`, and then ``C``.
    coefficients: FloatArray
    frame_shape: Shape

    def parameters(self, x: FloatArray | float, y: FloatArray | float) -> FloatArray:
        """Return the row of parameters at each 0-based position."""
        return position_terms(x, y, self.frame_shape) @ self.coefficients

    def corrected(self, starts: ComplexArray, side: int, parameters: FloatArray) -> Corrected:
        """Return the PSFs for rows of parameters, from the starts' spectra on ``side`` pixels."""
        a, b = starts[0] * np.float32(self.ratio), starts[1]
        parameters, power = parameters.astype(np.float32), _power(a) + _power(b)
        # C is in units of the one that changes only the flux ratio, which is taken out of it.
        unit, of_flux = self.ratio / (1 + self.ratio**2), a * b / (power + _TINY)
        functions, weights = self.basis.spectra(side).view(np.float32), parameters[:, 1:]
        kernel = np.tensordot(weights * np.float32(unit), functions, 1).view(np.complex64)
        kernel = kernel - weights[:, self.basis.is_gaussian].sum(axis=1)[:, None, None] * of_flux
        scale, norm2 = np.exp(parameters[:, :1, np.newaxis]), 1 / (1 + _power(kernel))
        norm, response = np.sqrt(norm2), scale * power * norm2
        return Corrected(
            (a + kernel * b.conj()) * (norm * scale),
            (b - kernel * a.conj()) * norm,
            response * np.float32(unit),
            response * of_flux,
        )

    @property
    def center(self) -> tuple[float, float]:
        """The 0-based ``(x, y)`` of the middle of the frame."""
        return (self.frame_shape[1] - 1) / 2, (self.frame_shape[0] - 1) / 2

    def stamps(
        self, x: float, y: float, side: int, changes: FloatArray | None = None
    ) -> FloatArray:
        """
        Return both PSFs at a position. Their sums are in the ratio of the fluxes, as `ratio` is.

        Parameters
        ----------
        x, y : float
            The 0-based position.
        side : int
            The odd side of the stamps.
        changes : ndarray, optional
            Rows to add to the parameters. The result then has a pair of PSFs for each.
        """
        padded = fft.next_fast_len(side + int(4 * self.basis.widths[-1]), real=True)
        starts = np.array([spectrum(start(x, y), padded) for start in self.starts])
        parameters = self.parameters(x, y) + (np.zeros((1, 1)) if changes is None else changes)
        a, b, _, _ = self.corrected(starts, padded, parameters)
        stamps = fft.fftshift(fft.irfft2(np.stack([a, b], 1), (padded, padded)), (-2, -1))
        stamps = resize(stamps, (side, side)).astype(float)
        return stamps[0] if changes is None else stamps


class Linearization(NamedTuple):
    """The proper difference of each patch, and its derivatives, on the fitted pixels."""

    #: Of shape ``(patches, columns, pixels)``: the sky, the sources' own fluxes, the parameters,
    #: and last the difference.
    columns: FloatArray
    #: Of shape ``(patches, pixels)``: the variance of the difference that the images state.
    variance: FloatArray
    #: Of that shape: the light that would be left if one image were not subtracted.
    signal: FloatArray
    #: Of shape ``(2, patches)``: the median of the difference and of that light, with the sky.
    levels: FloatArray
    #: The parameters of each patch that these hold for.
    parameters: FloatArray
    terms: FloatArray

    @property
    def local(self) -> FloatArray:
        """The columns of the sky and the sources, and the difference."""
        return np.delete(self.columns, np.s_[-1 - self.parameters.shape[1] : -1], axis=1)

    def equations(self, weights: Weights) -> tuple[Equations, Equations]:
        """Return the equations with the sources' fluxes under their prior, and with them free."""
        matrices = gram(self.columns, weights.pixels)

        def marginalized(flux_variance: FloatArray) -> Equations:
            one = marginalize(matrices, flux_variance)
            # From steps about the present parameters to the parameters themselves.
            one[:, :, -1] += (one[:, :, :-1] @ self.parameters[..., np.newaxis])[..., 0]
            one[:, -1] += (self.parameters[:, np.newaxis] @ one[:, :-1])[:, 0]
            return Equations(one, self.terms)

        return marginalized(weights.flux_variance), marginalized(
            np.ones_like(weights.flux_variance)
        )

    def large_scale(self, *, largest: float = 0.02) -> Equations | None:
        """
        Return what light that is wider than a patch says of the flux ratio, if there is any.

        The cores of stars give the ratio of the flux in the cores, so this tells the wings. It
        is left out if it differs by more than ``largest``, which is more than wings would explain.
        """
        difference, light = self.levels
        sky = self.terms[:, TERMS.sum(axis=1) <= 2]
        if len(sky) < 3 * sky.shape[1]:
            return None
        weights = np.ones(len(sky))
        for _ in range(5):
            design = np.column_stack([light - light.mean(), sky])
            inverse = np.linalg.pinv(design.T * weights @ design, hermitian=True)
            solver = inverse @ design.T * weights
            residual = difference - design @ (solver @ difference)
            # Flat fields and fringes leave the sky uneven by a tenth of a pixel's noise or more.
            weights = 1 / np.maximum(residual**2, max(4 * np.median(residual**2), 0.1**2))
        change = solver[0] @ difference
        if abs(change) > largest or not 0 < inverse[0, 0] < (largest / 4) ** 2:
            return None
        where = solver[0] * design[:, 0]
        row = np.zeros(self.parameters.shape[1] + 1)
        row[[0, -1]] = 1, where @ self.parameters[:, 0] + change
        return Equations(np.outer(row, row)[np.newaxis] / inverse[0, 0], where[None] @ self.terms)


class PixelFit:
    """
    The patches of two images, ready to be compared with a `PairModel`.

    Parameters
    ----------
    patches : Patches
        The pixels.
    model : PairModel
        Its start sets which frequencies are used: those where it has over ``floor`` of its flux.
    floor : float, optional
        Below this fraction of their flux, the PSFs' spectra are too doubtful to divide by.
    n_peaks : int, optional
        The number of sources in each patch that may have a flux ratio of their own.
    """

    def __init__(
        self, patches: Patches, model: PairModel, *, floor: float = 0.01, n_peaks: int = 6
    ) -> None:
        self.patches, self._n_peaks = patches, n_peaks
        self._shape = (patches.side, patches.side)
        self._images, self._variances = fft.rfft2(patches.data), fft.rfft2(patches.variance)
        self._starts: dict[StampField, ComplexArray] = {}
        self._sources: FloatArray | None = None
        self._taper = self._wiener_taper(model, floor)
        #: The fraction of the variance of white noise that passes the taper, for each patch.
        self.bandwidth = np.square(fft.irfft2(self._taper, self._shape)).sum(axis=(1, 2))[:, None]

    def flux_ratio(self, model: PairModel) -> float:
        """Return a rough `PairModel.ratio`: the median over the patches, from cross-convolution."""
        crossed = self._middle(self._images * self._start_spectra(model)[::-1])
        crossed -= np.median(crossed, axis=-1, keepdims=True)
        # The weight has noise from both images, so that neither is favored.
        weight = crossed.clip(min=0).prod(axis=0) * self.patches.used.reshape(len(self.patches), -1)
        first, second = (crossed * weight).sum(axis=-1, dtype=float)
        shared = (first > 0) & (second > 0)
        if not shared.any():
            return np.nan
        ratios = first[shared] / second[shared]
        order, weights = np.argsort(ratios), weight[shared].max(axis=1) ** 0.25
        total = np.cumsum(weights[order])
        return float(ratios[order][np.searchsorted(total, total[-1] / 2)])

    def linearize(self, model: PairModel) -> Linearization:
        """Return the difference under a model, and how it changes with the parameters."""
        patches, (x, y) = self.patches, self._images
        terms = patches.terms
        parameters = terms @ model.coefficients
        # A model that does not vary has one set of filters.
        rows = parameters if model.coefficients[1:].any() else parameters[:1]
        a, b, response, of_flux = model.corrected(self._start_spectra(model), patches.side, rows)
        power = _power(a) + _power(b) + _TINY
        gain = self._taper / np.sqrt(power)
        filters = b * gain, a * gain
        coadd = filters[1].conj() * x + filters[0].conj() * y
        light = self._middle(coadd * (a * b / power))
        difference = self._middle(filters[0] * x - filters[1] * y)
        levels = np.median([difference, light], axis=2)
        light -= levels[1, :, np.newaxis]
        if self._sources is None:
            self._sources = self._find_sources(light, a * b * gain)

        size = patches.used.shape[-1]
        local = SKY_COLUMNS + self._n_peaks + 1
        columns = np.empty((len(patches), local + parameters.shape[1] + 1, size**2), np.float32)
        columns[:, 0] = 1
        columns[:, 1:3] = np.reshape(np.broadcast_arrays(*offsets((size, size))), (2, -1)) / size
        columns[:, SKY_COLUMNS : local - 1] = self._sources
        columns[:, local - 1] = light - self._sources.sum(axis=1)
        columns[:, local] = light
        coadd /= power
        model.basis.convolve(
            fft.irfft2(coadd * response, self._shape),
            patches.middle,
            columns.reshape(len(patches), -1, size, size)[:, local + 1 : -1],
        )
        gaussians = local + 1 + np.flatnonzero(model.basis.is_gaussian)
        columns[:, gaussians] -= self._middle(coadd * of_flux)[:, np.newaxis]
        columns[:, -1] = difference

        first, second = (fft.rfft2(fft.irfft2(one, self._shape) ** 2) for one in filters)
        variance = self._middle(first * self._variances[0] + second * self._variances[1])
        variance = variance.clip(min=0.01 * self.bandwidth)
        levels = levels / self._taper[:, 0, 0] + self._removed_levels(a, b)
        return Linearization(columns, variance, light, levels, parameters, terms)

    def _removed_levels(self, first: ComplexArray, second: ComplexArray) -> FloatArray:
        """Return what the medians of the patches would have added to `Linearization.levels`."""
        a, b = first[:, 0, 0].real, second[:, 0, 0].real
        x, y = self.patches.levels / self.patches.noise[:, np.newaxis]
        norm = np.hypot(a, b)
        return np.array([b * x - a * y, (a * x + b * y) * a * b / norm**2]) / norm

    def _wiener_taper(self, model: PairModel, floor: float) -> FloatArray:
        """
        Return the root of the fraction of each patch's power that is signal, at each frequency.

        Where there is only noise, an error in the ratio of the images' noise would pass for ``C``.
        """
        (first, second), patches = self._start_spectra(model), self.patches
        a, b = np.array([model.ratio, 1], np.float32) / np.float32(np.hypot(model.ratio, 1))
        power = _power(a * first) + _power(b * second) + _TINY
        # The power of the sources is measured where the PSF, and not their own size, limits it.
        band = np.sqrt(power) * (1 - power.clip(max=1)) ** 4
        band /= np.sqrt(np.square(fft.irfft2(band, self._shape)).sum(axis=(1, 2), keepdims=True))
        coadd = (a * first).conj() * self._images[0] + (b * second).conj() * self._images[1]
        measured = np.square(self._middle(coadd * (band / np.sqrt(power)))).mean(axis=1)
        noise = np.median(patches.variance[..., ::4, ::4], axis=(2, 3)).mean(axis=0)
        response = np.square(fft.irfft2(band * np.sqrt(power), self._shape)).sum(axis=(1, 2))
        sources = ((measured / noise - 1) / response).clip(min=4).astype(np.float32)
        signal = power * sources[:, np.newaxis, np.newaxis]
        return np.sqrt(signal / (signal + 1)) * power / (power + floor**2)

    def _start_spectra(self, model: PairModel) -> ComplexArray:
        """Return the spectra of both starts: for each patch, or once if they do not vary."""
        for start in model.starts:
            if start not in self._starts:
                stamps = [start(x, y) for x, y in self.patches.positions]
                stamps = stamps[:1] if stamps[0] is stamps[-1] else stamps
                self._starts[start] = np.array([spectrum(one, self._shape[0]) for one in stamps])
        return np.array(np.broadcast_arrays(*(self._starts[start] for start in model.starts)))

    def _middle(self, spectra: ComplexArray) -> FloatArray:
        """Return the fitted pixels of spectra, flattened."""
        middle = self.patches.middle
        rows = fft.ifft(spectra, axis=-2)[..., middle, :]
        return fft.irfft(rows, self._shape[1])[..., middle].reshape(*spectra.shape[:-2], -1)

    def _find_sources(self, light: FloatArray, psf: ComplexArray) -> FloatArray:
        """Return point sources like the highest peaks of each patch."""
        count, size = self.patches.used.shape[:2]
        light = light.reshape(count, size, size)
        smooth = ndimage.gaussian_filter(light, (0, 0.7, 0.7), mode='nearest')
        is_peak = smooth == ndimage.maximum_filter(smooth, (1, 3, 3), mode='nearest')
        heights = np.where(is_peak, light, 0).reshape(count, -1).clip(min=0)
        highest = np.argsort(-heights, axis=1)[:, : self._n_peaks]
        patch, (row, column) = np.arange(count)[:, np.newaxis], np.divmod(highest, size)

        padded = np.log(np.pad(smooth, ((0, 0), (1, 1), (1, 1)), 'edge').clip(min=1e-3))
        centers = []
        for at, (dy, dx) in ((row, (1, 0)), (column, (0, 1))):
            low, top, high = (
                padded[patch, row + 1 + n * dy, column + 1 + n * dx] for n in (-1, 0, 1)
            )
            center = at + ((high - low) / (2 * np.abs(2 * top - low - high) + 1e-6)).clip(-0.5, 0.5)
            centers.append(center)

        side = self._shape[0]
        waves = [fft.fftfreq(side), fft.rfftfreq(side)]
        along_y, along_x = (
            (2 * np.pi * k * (center[..., np.newaxis] + self.patches.middle.start)).astype(
                np.float32
            )
            for k, center in zip(waves, centers, strict=True)
        )
        along_y, along_x = (np.cos(phase) - 1j * np.sin(phase) for phase in (along_y, along_x))
        sources = self._middle(psf[:, np.newaxis] * along_y[..., None] * along_x[..., None, :])
        sources /= sources.max(axis=-1, keepdims=True)
        return sources * heights[patch, highest][..., np.newaxis]


def parameter_groups(basis: Basis, degree: int | None) -> np.ndarray:
    """
    Return the groups of `Equations.solve` for PSFs that vary as a polynomial of ``degree``.

    With None the PSFs stay as they are. The flux ratio may always vary as a quadratic.
    """
    width, j, i = basis.labels.T
    degrees = TERMS.sum(axis=1)[:, np.newaxis]
    # Widths and shifts are off by more than fine structure is, and vary faster.
    kinds = np.r_[0, 1 + 2 * width + (i + j > 2)]
    highest_order = np.select([degrees == 0, degrees <= 2], [np.inf, 4], 2)
    is_fitted = (np.r_[0, i + j] <= highest_order) & (degrees <= (-1 if degree is None else degree))
    is_fitted[:, 0] |= degrees[:, 0] <= 2
    return np.where(is_fitted, degrees * (kinds.max() + 1) + kinds, -1)


def constant_field(stamp: FloatArray) -> StampField:
    """Return the field that has one PSF everywhere."""
    return lambda x, y: stamp


def spectrum(stamp: FloatArray, side: int) -> ComplexArray:
    """Return the real FFT of a centered stamp, cut or padded to a square of ``side`` pixels."""
    return fft.rfft2(fft.ifftshift(resize(stamp.astype(np.float32), (side, side)), (-2, -1)))


def _power(spectra: ComplexArray) -> FloatArray:
    return spectra.real**2 + spectra.imag**2
