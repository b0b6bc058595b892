"""The kernel that makes the noise of a difference image white again."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import fft

from dkomatch.core.config import conf
from dkomatch.core.errors import ImageWarning, warn
from dkomatch.core.settings import check_number
from dkomatch.core.stamps import identity, middle, odd_above
from dkomatch.core.types import FloatArray

# Caps on the gain where every kernel vanishes, tried in turn. Two Gaussians of σ = 1 px need the
# first, and the last is as much as double precision bears.
_MAX_GAINS = (1e3, 1e6, 1e9)
# The rms departure of the noise's power spectrum from flat at which the search ends.
_FLAT_ENOUGH = 0.01
# Noise whose neighbouring pixels are correlated by more than this is not called white.
_MAX_CORRELATION = 0.05
_SIZE_GROWTH = 1.3
# The kernel is at most this many times as wide as those that it undoes, plus a fixed allowance.
_WIDTH_RATIO = 3
_EXTRA_WIDTH = 128


def whitening_kernel(kernels: Sequence[FloatArray], variances: Sequence[float]) -> FloatArray:
    """
    Return the unit-sum kernel that whitens a sum or difference of matched images.

    Its transform is ``sqrt(Σ v_i / Σ v_i |K_i|²)``, levelled off at a largest gain. The gain may
    be high, so convolve it with each matching kernel and apply the results to the *unmatched*
    images: on the difference itself it would amplify the errors at edges and bad pixels. In the
    same way, the PSF that results is such a combined kernel convolved with its *unmatched* PSF.

    Parameters
    ----------
    kernels : sequence of ndarray
        The unit-sum matching kernel of each image.
    variances : sequence of float
        The variance of each image's pixels before matching, in the flux units of the difference.

    Returns
    -------
    ndarray
        Odd-sized and symmetric about its middle, so that it moves no star.

    Warns
    -----
    ImageWarning
        If the kernels blur so much that the noise cannot be made white.
    """
    shares = _shares(variances, len(kernels))
    widest = _WIDTH_RATIO * max(max(kernel.shape) for kernel in kernels) + _EXTRA_WIDTH
    shape = (2 * fft.next_fast_len(widest * 3 // 4),) * 2
    power: Any = sum(
        share * np.abs(fft.rfft2(np.asarray(kernel, float), shape)) ** 2
        for share, kernel in zip(shares, kernels, strict=True)
    )
    best, whitest, least_error = identity(), power, np.inf
    for kernel in _candidates(power, min(widest, conf.max_stamp_size)):
        whitened = power * np.abs(fft.rfft2(kernel, shape)) ** 2
        error = np.sqrt(np.mean((whitened - 1) ** 2))
        if error < least_error - _FLAT_ENOUGH or error < _FLAT_ENOUGH:
            best, whitest, least_error = kernel, whitened, error
        if error < _FLAT_ENOUGH:
            break
    _check_white(whitest)
    return best


def _candidates(power: FloatArray, widest: int) -> Iterator[FloatArray]:
    """Yield ever wider kernels for a noise power spectrum, with ever higher caps on the gain."""
    wholes = [fft.fftshift(fft.irfft2(1 / np.sqrt(power + cap**-2))) for cap in _MAX_GAINS]
    size = 1
    while size <= widest:
        yield from (_cut(whole, size) for whole in wholes)
        size = odd_above(size * _SIZE_GROWTH)


def _check_white(power: FloatArray) -> None:
    """Warn if noise with this power spectrum is still correlated."""
    covariance = fft.irfft2(power)
    correlation = np.abs(covariance[[0, 1, 1, 1], [1, 0, 1, -1]]).max() / covariance[0, 0]
    if correlation > _MAX_CORRELATION:
        warn(
            f'Whitening leaves neighbouring pixels correlated by {correlation:.2f}, over '
            f'{_MAX_CORRELATION}, because every kernel erases the finest detail. Use a match that '
            'leaves one image unblurred, or bin the images first.',
            ImageWarning,
        )


def _shares(variances: Sequence[float], count: int) -> FloatArray:
    """Return each image's share of the summed variance."""
    if len(variances) != count:
        raise ValueError(f'variances must hold {count} values, one a kernel, not {len(variances)}.')
    values = np.array(
        [check_number(f'variances[{n}]', v, allow_zero=True) for n, v in enumerate(variances)]
    )
    if not values.any():
        raise ValueError('Every variance is zero, so there is no noise to whiten. Leave it out.')
    return values / values.sum()


def _cut(whole: FloatArray, size: int) -> FloatArray:
    """Return the middle of a kernel at unit sum, tapered so that high gains do not leak."""
    radius = np.abs(np.arange(size) - size // 2) / (size // 2 + 1)
    taper = np.sin(np.pi * np.minimum(1 - radius, 0.5)) ** 2
    kernel = middle(whole, (size, size)) * np.outer(taper, taper)
    return kernel / kernel.sum()
