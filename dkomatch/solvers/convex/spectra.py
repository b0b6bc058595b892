"""PSFs in the Fourier domain, and the PSF that they can all reach."""

import numpy as np
from scipy import fft

from dkomatch.core.types import ComplexArray, FloatArray, Shape
from dkomatch.solvers.convex.projection import Projection

#: Matched stars may have negative lobes deeper than the PSFs' own by this fraction of the peak.
MAX_UNDERSHOOT = 0.002


class FourierGrid:
    """
    Single-precision transforms on a grid so wide that no convolution wraps around.

    Stamps and kernels sit in the grid's first corner.
    """

    def __init__(self, stamp_shape: Shape, kernel_shape: Shape) -> None:
        self.kernel_shape = kernel_shape
        self.shape = tuple(
            fft.next_fast_len(stamp + kernel - 1, real=True)
            for stamp, kernel in zip(stamp_shape, kernel_shape, strict=True)
        )
        self._ky = 2 * np.pi * fft.fftfreq(self.shape[0]).astype(np.float32)[:, np.newaxis]
        self._kx = 2 * np.pi * fft.rfftfreq(self.shape[1]).astype(np.float32)
        #: The squared frequency, in radians a pixel.
        self.k2 = self._kx**2 + self._ky**2
        #: The spectrum of the identity kernel.
        self.identity = self.shift(kernel_shape[1] // 2, kernel_shape[0] // 2)
        # The real transform leaves out the mirror image of most columns.
        columns = np.arange(len(self._kx))
        mirrored = (columns > 0) & (2 * columns < self.shape[1])
        self._parseval = np.sqrt((1 + mirrored) / np.prod(self.shape)).astype(np.float32)

    def forward(self, stamps: FloatArray) -> ComplexArray:
        """Transform stamps, skipping the rows of padding."""
        rows = fft.rfft(stamps.astype(np.float32, copy=False), self.shape[1])
        return fft.fft(rows, self.shape[0], axis=-2, overwrite_x=True)

    def to_kernels(self, spectra: ComplexArray) -> FloatArray:
        """Transform a stack back, and keep the pixels of the kernels."""
        height, width = self.kernel_shape
        return fft.irfft(fft.ifft(spectra, axis=-2)[:, :height], self.shape[1])[..., :width]

    def vectors(self, spectra: ComplexArray | FloatArray) -> FloatArray:
        """Return a real row for each spectrum, with the norms and distances of their stamps."""
        return (spectra * self._parseval).view(np.float32).reshape(len(spectra), -1)

    def shift(self, dx: float, dy: float) -> ComplexArray:
        """Return the factor that moves a stamp."""
        return np.exp(-1j * float(dx) * self._kx) * np.exp(-1j * float(dy) * self._ky)


def sharpest_common(spectra: ComplexArray, shape: Shape, *, remove_lobes: bool) -> ComplexArray:
    """Return the sharpest PSF that PSFs of one center reach with no frequency amplified."""
    tiny = np.finfo(np.float32).tiny ** 0.5
    amplitudes = np.abs(spectra) + tiny
    # A soft minimum: a kink in the spectrum would ring. The clip avoids slow subnormal numbers.
    weights = (amplitudes.min(axis=0) / amplitudes).clip(1e-3) ** 8
    common: ComplexArray = (weights * spectra).sum(axis=0) / weights.sum(axis=0)
    cap = np.abs(common)
    # To clip and rescale would move flux from the core into a pedestal. To lower and clip does not.
    lower_and_clip = Projection(1, limit=0)
    for _ in range(4 if remove_lobes else 0):
        common *= np.minimum(1, cap / (np.abs(common) + tiny))
        row = fft.irfft2(common, shape).reshape(1, -1)
        if row.min() > -MAX_UNDERSHOOT / 2 * row.max():
            break
        common = fft.rfft2(lower_and_clip(row, np.ones_like(row), l1_weight=0).reshape(shape))
    return common
