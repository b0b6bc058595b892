"""Small odd-sized arrays with their origin in the middle: PSFs and kernels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from dkomatch.core.types import FloatArray, Shape

#: The order of the splines that resample PSFs and images. A quintic one changes the width of a star
#: of 2.5 px FWHM by under 0.5%; a linear one widens it.
SPLINE_ORDER = 5


class Stamp(NamedTuple):
    """A PSF that is ready for a fit: odd-sized, finite, float64 and of unit sum."""

    array: FloatArray
    #: The norm of the array's noise: its standard deviation a pixel, times the root of the area.
    noise: float
    #: What messages call it.
    name: str


def odd_above(size: float) -> int:
    """Return the smallest odd integer that is at least ``size``."""
    return int(np.ceil(size)) | 1


def resize(stamp: FloatArray, shape: Shape) -> FloatArray:
    """Return a copy whose last two axes are cropped or zero-padded about their middle."""
    resized = np.zeros((*stamp.shape[:-2], *shape), dtype=stamp.dtype)
    overlap = np.minimum(stamp.shape[-2:], shape)
    middle(resized, tuple(overlap))[...] = middle(stamp, tuple(overlap))
    return resized


def middle(stamp: FloatArray, shape: Shape) -> FloatArray:
    """Return a view of the central ``shape`` of the last two axes."""
    y, x = (have // 2 - want // 2 for have, want in zip(stamp.shape[-2:], shape, strict=True))
    return stamp[..., y : y + shape[0], x : x + shape[1]]


def stack(stamps: Sequence[FloatArray]) -> FloatArray:
    """Pad stamps to one shape, and stack them on a new first axis."""
    shape = tuple(np.max([stamp.shape[-2:] for stamp in stamps], axis=0))
    return np.stack([resize(stamp, shape) for stamp in stamps])


def offsets(shape: Shape) -> tuple[FloatArray, FloatArray]:
    """Return each pixel's ``(x, y)`` from the middle, as a row and a column that broadcast."""
    y, x = (np.arange(n) - (n - 1) / 2 for n in shape)
    return x[np.newaxis], y[:, np.newaxis]


def identity(shape: Shape = (1, 1)) -> FloatArray:
    """Return the kernel that changes nothing."""
    return resize(np.ones((1, 1)), shape)


def is_identity(kernel: FloatArray) -> bool:
    """Tell whether a kernel changes nothing."""
    return bool(middle(kernel, (1, 1)).item() == 1 and np.count_nonzero(kernel) == 1)


def convolve_full(stamps: FloatArray, kernels: FloatArray) -> FloatArray:
    """Convolve over the last two axes, keeping all the flux; other axes broadcast."""
    ny, nx = (a + b - 1 for a, b in zip(stamps.shape[-2:], kernels.shape[-2:], strict=True))
    padded = [fft.next_fast_len(n, real=True) for n in (ny, nx)]
    product = fft.rfft2(stamps, padded) * fft.rfft2(kernels, padded)
    return fft.irfft2(product, padded)[..., :ny, :nx]


def gaussian(
    covariance: FloatArray, shape: Shape, center: tuple[float, float] = (0, 0)
) -> FloatArray:
    """Sample a unit-sum Gaussian; ``covariance`` and ``center`` are in ``(x, y)`` order."""
    x, y = offsets(shape)
    x, y, inverse = x - center[0], y - center[1], np.linalg.inv(covariance)
    exponent = -0.5 * (inverse[0, 0] * x * x + inverse[1, 1] * y * y) - inverse[0, 1] * x * y
    profile = np.exp(exponent - exponent.max())
    return profile / profile.sum()


def kernel_of_spectrum(power: FloatArray) -> FloatArray:
    """Return the unit-sum kernel that gives white noise a power spectrum, given in FFT order."""
    kernel = fft.fftshift(fft.ifft2(np.sqrt(power)).real)
    return kernel / kernel.sum()
