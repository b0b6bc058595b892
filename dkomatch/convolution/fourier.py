"""FFT convolution of one tile, at a precision that suits the range of its values."""

from typing import Any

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
_MAX_DIRECT_PIXELS = 1000


class FilterBank:
    """Kernels of one shape, as a stack, whose spectra are kept from tile to tile."""

    def __init__(self, kernels: FloatArray) -> None:
        self.kernels = kernels
        self._spectra: dict[tuple[Shape, Any], ComplexArray] = {}

    def convolve(self, window: FloatArray) -> list[FloatArray]:
        """Convolve a finite window with each kernel, where the kernel lies wholly inside it."""
        peak, faintest, has_blanks = _levels(window)
        if (
            window.dtype == np.float32
            and peak <= _SINGLE_RANGE * faintest
            and 1 / _SINGLE_EXTREME < peak < _SINGLE_EXTREME
            and not has_blanks
        ):
            return self._multiply_spectra(window)
        window = window.astype(float, copy=False)
        if peak <= _DOUBLE_RANGE * faintest:
            return self._convolve_band(window, peak, confine=has_blanks)
        return self._convolve_in_bands(window)

    def _convolve_in_bands(self, window: FloatArray) -> list[FloatArray]:
        """Convolve the brightest pixels apart from the rest, then the next brightest, and so on."""
        totals: Any = 0.0
        while True:
            peak, faintest, has_blanks = _levels(window)
            if peak <= _DOUBLE_RANGE * faintest:
                return list(totals + np.array(self._convolve_band(window, peak, has_blanks)))
            band = np.where(np.abs(window) >= peak / _DOUBLE_RANGE, window, 0)
            if np.count_nonzero(band) <= _MAX_DIRECT_PIXELS:
                totals = totals + self._convolve_directly(band)
            else:
                totals = totals + np.array(self._convolve_band(band, peak, confine=True))
            window = window - band

    def _convolve_directly(self, window: FloatArray) -> FloatArray:
        """Add up the kernels at a few pixels, which is exact even under their faintest wings."""
        count, height, width = self.kernels.shape
        ny, nx = window.shape
        full = np.zeros((count, ny + height - 1, nx + width - 1))
        for y, x in np.argwhere(window):
            full[:, y : y + height, x : x + width] += window[y, x] * self.kernels
        return full[:, height - 1 : ny, width - 1 : nx]

    def _convolve_band(self, window: FloatArray, peak: float, confine: bool) -> list[FloatArray]:
        """Convolve in double precision; ``confine`` gives exact zeros where no pixel reaches."""
        scale = peak or 1.0
        results = self._multiply_spectra(window / scale)
        factor: Any = scale
        if confine:
            height, width = self.kernels.shape[1:]
            reached = ndimage.maximum_filter(window != 0, (height, width))
            rows, columns = results[0].shape
            factor = scale * reached[height // 2 :, width // 2 :][:rows, :columns]
        for result in results:
            result *= factor
        return results

    def _multiply_spectra(self, window: FloatArray) -> list[FloatArray]:
        """Convolve at the window's own precision."""
        ny, nx = shape = tuple(fft.next_fast_len(size, real=True) for size in window.shape)
        key = (shape, window.dtype)
        if key not in self._spectra:
            kind = np.result_type(window.dtype, np.complex64)
            self._spectra[key] = _forward(self.kernels, ny, nx).astype(kind, copy=False)
        spectrum = _forward(window, ny, nx)
        # The first rows and columns of a circular convolution are those that wrapped around.
        rows, columns = map(slice, np.subtract(self.kernels.shape[1:], 1), window.shape)
        return [
            fft.irfft(fft.ifft(spectrum * kernel, axis=0, overwrite_x=True)[rows], nx)[:, columns]
            for kernel in self._spectra[key]
        ]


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
