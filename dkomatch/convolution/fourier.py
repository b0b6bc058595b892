"""FFT convolution of one tile, at a precision that suits the range of its values."""

from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage

from dkomatch.core.types import ComplexArray, FloatArray, Shape

# An FFT spreads the rounding error of its brightest pixel over the whole tile. These are the
# ratios of brightest pixel to faintest region up to which each precision is used.
_SINGLE_RANGE = 1e4
_DOUBLE_RANGE = 1e10
# Past this, or its inverse, the sums of a single-precision FFT may overflow or underflow.
_SINGLE_EXTREME = 1e25
# A region's level is the largest of this many pixels, so noise that crosses zero is not faint.
_REGION_LENGTH = 8
# Up to this many pixels, adding a kernel for each takes no longer than an FFT.
_MAX_DIRECT_PIXELS = 1000


class Blend(NamedTuple):
    """The weight of kernel ``[j, i]`` at an output pixel is ``rows[j, y] * columns[i, x]``."""

    rows: FloatArray
    columns: FloatArray

    def of(self, values: Any) -> FloatArray:
        """Blend an image, or a number, for each kernel; those are on the first two axes."""
        if np.ndim(values) == 2:
            return self.rows.T @ values @ self.columns
        return np.einsum('jy,ix,jiyx->yx', self.rows, self.columns, values)


class FilterBank:
    """Kernels of shape ``(j, i, height, width)``, whose spectra are kept from tile to tile."""

    def __init__(self, kernels: FloatArray) -> None:
        self.kernels = kernels
        self._spectra: dict[tuple[Shape, Any], ComplexArray] = {}

    def convolve(self, window: FloatArray, blend: Blend) -> FloatArray:
        """Convolve a finite window with the blended kernel, where that lies wholly inside it."""
        peak, faintest, has_blanks = _levels(window)
        if (
            window.dtype == np.float32
            and peak <= _SINGLE_RANGE * faintest
            and 1 / _SINGLE_EXTREME < peak < _SINGLE_EXTREME
            and not has_blanks
        ):
            return self._multiply_spectra(window, blend)
        window = window.astype(float, copy=False)
        # The brightest pixels are convolved apart from the rest, then the next brightest.
        brighter: Any = None
        while peak > _DOUBLE_RANGE * faintest:
            band = np.where(np.abs(window) >= peak / _DOUBLE_RANGE, window, 0)
            if np.count_nonzero(band) <= _MAX_DIRECT_PIXELS:
                result = blend.of(self._convolve_directly(band))
            else:
                result = self._convolve_band(band, blend, peak, confine=True)
            brighter = result if brighter is None else brighter + result
            window = window - band
            peak, faintest, has_blanks = _levels(window)
        result = self._convolve_band(window, blend, peak, confine=has_blanks)
        return result if brighter is None else brighter + result

    def _convolve_directly(self, window: FloatArray) -> FloatArray:
        """Add up the kernels at a few pixels, which is exact even under their faintest wings."""
        *counts, height, width = self.kernels.shape
        ny, nx = window.shape
        full = np.zeros((*counts, ny + height - 1, nx + width - 1))
        for y, x in np.argwhere(window):
            full[..., y : y + height, x : x + width] += window[y, x] * self.kernels
        return full[..., height - 1 : ny, width - 1 : nx]

    def _convolve_band(
        self, window: FloatArray, blend: Blend, peak: float, *, confine: bool
    ) -> FloatArray:
        """Convolve in double precision; ``confine`` gives exact zeros where no pixel reaches."""
        scale = peak or 1.0
        result = self._multiply_spectra(window / scale, blend)
        result *= scale
        if confine:
            height, width = self.kernels.shape[2:]
            reached = ndimage.maximum_filter(window != 0, (height, width))
            result *= reached[height // 2 :, width // 2 :][: result.shape[0], : result.shape[1]]
        return result

    def _multiply_spectra(self, window: FloatArray, blend: Blend) -> FloatArray:
        """Convolve at the window's own precision."""
        ny, nx = shape = tuple(fft.next_fast_len(size, real=True) for size in window.shape)
        key = (shape, window.dtype)
        if key not in self._spectra:
            kind = np.result_type(window.dtype, np.complex64)
            self._spectra[key] = _forward(self.kernels, ny, nx).astype(kind, copy=False)
        spectrum = _forward(window, ny, nx)
        # The first rows and columns of a circular convolution are those that wrapped around.
        rows, columns = map(slice, np.subtract(self.kernels.shape[2:], 1), window.shape)

        # Weights that depend on y alone commute with the transform along x, so that is done once
        # for each column of kernels.
        def transform_column(kernels: ComplexArray) -> FloatArray:
            parts = (fft.ifft(spectrum * one, axis=0, overwrite_x=True)[rows] for one in kernels)
            total = _weighted_sum(parts, blend.rows[..., np.newaxis].astype(window.dtype))
            return fft.irfft(total, nx)[:, columns]

        results = map(transform_column, self._spectra[key].swapaxes(0, 1))
        return _weighted_sum(results, blend.columns.astype(window.dtype))


def _weighted_sum(arrays: Any, weights: FloatArray) -> Any:
    """Sum arrays, real or complex, in place of the first. A lone one has a weight of one."""
    total = next(arrays)
    if len(weights) == 1:
        return total
    # numpy would make the weights complex, and multiply four times as much.
    real = total.view(weights.dtype)
    real *= weights[0]
    for array, weight in zip(arrays, weights[1:], strict=True):
        term = array.view(weights.dtype)
        term *= weight
        real += term
    return total


def _forward(array: FloatArray, ny: int, nx: int) -> ComplexArray:
    """Return ``rfft2``, without transforming the rows of padding."""
    return fft.fft(fft.rfft(array, nx), ny, axis=-2, overwrite_x=True)


def _levels(window: FloatArray) -> tuple[float, float, bool]:
    """Return the peak, the faintest region that is not all zero, and whether any is all zero."""
    magnitude = np.abs(window)
    whole = len(window) // _REGION_LENGTH * _REGION_LENGTH
    regions = np.vstack(
        [
            magnitude[:whole].reshape(-1, _REGION_LENGTH, window.shape[1]).max(axis=1),
            magnitude[-_REGION_LENGTH:].max(axis=0),
        ]
    )
    peak, faintest = regions.max(), regions.min()
    if faintest > 0:
        return float(peak), float(faintest), False
    return float(peak), float(regions.min(where=regions > 0, initial=peak)), True
