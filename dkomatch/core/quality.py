"""Metrics of a match of PSF models."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from dkomatch.core.moments import noise_area
from dkomatch.core.stamps import convolve_full, middle, offsets, resize
from dkomatch.core.types import FloatArray

_SIGMAS = 3
# The relative error of an estimate of the noise variance, over that of the variance itself.
_ESTIMATE_SCATTER = 1.5


@dataclass(frozen=True)
class Quality:
    r"""
    Metrics of a match of PSF models; `print` explains them. `StarCheck` has those of the images.

    :math:`P_i` is a PSF of unit sum, :math:`K_i` its kernel, :math:`M_i = P_i * K_i`, and
    :math:`M` the mean of the :math:`M_i`. With more than two PSFs the worst pair or kernel counts.
    """

    #: :math:`\|M_1 - M_2\| / \|M\|`: the relative L2 norm of the residual of a star.
    mismatch: float
    #: The largest gap between the curves of growth: the worst error in an aperture color.
    delta_ee: float
    #: The width of :math:`M` over that of the broadest input, from noise-equivalent areas.
    broadening: float
    #: The depth of the darkest ring around a matched star, as a fraction of its peak.
    undershoot: float
    #: The sum of a kernel's negative values, without the sign. Up to 0.3 is safe.
    negative_weight: float
    #: :math:`\|K\|`: the factor on white pixel noise.
    noise_gain: float
    #: The root mean square of :math:`M_1 - M_2` over the input stamp.
    rms: float
    #: The mean of :math:`|M_1 - M_2|` over the input stamp.
    mae: float
    #: The mismatch that the noise of the PSFs leaves even with perfect kernels.
    noise_floor: float = 0.0

    @property
    def excess_mismatch(self) -> float:
        """The mismatch that the noise of the PSFs does not explain."""
        return float(np.sqrt(max(self.mismatch**2 - self.noise_floor**2, 0)))

    def __str__(self) -> str:
        part = f'{self.noise_floor:.2%}' if self.excess_mismatch else 'it'
        floor = f' (PSF noise explains {part})' if round(self.noise_floor, 3) else ''
        rows = (
            ('mismatch', f'{self.mismatch:.2%}', f'relative L2 residual of the models{floor}'),
            ('broadening', f'{self.broadening:.3f}', 'width over that of the broadest input'),
            ('delta_ee', f'{self.delta_ee:.2%}', 'largest gap between curves of growth'),
            ('undershoot', f'{self.undershoot:.2%}', 'deepest negative lobe, over the peak'),
            ('negative_weight', f'{self.negative_weight:.3f}', 'of a kernel (safe up to 0.3)'),
            ('noise_gain', f'{self.noise_gain:.3f}', 'factor on the noise of a pixel'),
        )
        return '\n'.join(f'{name:<16}{value:>7}  {meaning}' for name, value, meaning in rows)


def curve_of_growth(psf: FloatArray) -> FloatArray:
    """Return the flux within 0, 1, 2, … pixels of the middle."""
    ring = np.ceil(np.hypot(*offsets(psf.shape))).astype(int)
    return np.bincount(ring.ravel(), psf.ravel()).astype(float).cumsum()


def measure_quality(
    psfs: FloatArray,
    kernels: FloatArray,
    noise: Sequence[float] | None = None,
    target: FloatArray | None = None,
    target_noise: float = 0.0,
) -> Quality:
    """
    Score a stack of kernels on a stack of PSFs.

    ``noise`` holds the norm of each PSF's noise. A fixed ``target``, of the PSFs' shape, counts
    as one more matched PSF that the others must agree with.
    """
    matched = convolve_full(psfs, kernels)
    mean = matched.mean(axis=0)
    if target is not None:
        matched = np.concatenate([matched, [resize(target, mean.shape)]])
    inside = middle(matched, psfs.shape[1:]).reshape(len(matched), -1)
    growth = np.array([curve_of_growth(psf) for psf in matched])
    gains = np.sqrt(np.square(kernels).sum(axis=(1, 2)))
    noisiest_pair = np.sort([*(gains * (0 if noise is None else np.array(noise))), target_noise])[
        -2:
    ]
    norm = np.sqrt(np.square(mean).sum())
    return Quality(
        mismatch=float(_largest_distance(matched.reshape(len(matched), -1), 2) / norm),
        delta_ee=float(np.ptp(growth, axis=0).max()),
        broadening=float(np.sqrt(noise_area(mean) / max(map(noise_area, psfs)))),
        undershoot=float(max(0, -mean.min()) / mean.max()),
        negative_weight=float(np.abs(kernels.clip(max=0).sum(axis=(1, 2))).max()),
        noise_gain=float(gains.max()),
        rms=float(_largest_distance(inside, 2) / np.sqrt(inside.shape[1])),
        mae=float(_largest_distance(inside, 1) / inside.shape[1]),
        noise_floor=float(np.linalg.norm(noisiest_pair) / norm),
    )


def _largest_distance(rows: FloatArray, order: int) -> float:
    """Return the largest L1 or L2 distance between two rows."""
    norms = (np.linalg.norm(rows[:n] - rows[n], order, axis=1).max() for n in range(1, len(rows)))
    return float(max(norms))


def reachable_tolerance(tolerance: float, noise: Sequence[float]) -> float:
    """
    Raise a tolerance to the least mismatch that noisy PSFs can show.

    The norm of a stamp's noise is also the error of its sum, and so of its normalization, which
    no kernel of unit sum can correct.
    """
    return max(tolerance, float(np.linalg.norm(np.sort(noise)[-2:])))


def differ_only_by_noise(first: FloatArray, second: FloatArray, noise: tuple[float, float]) -> bool:
    """
    Tell whether two stamps of one shape could be the same PSF, given the norms of their noise.

    The difference is tested twice: whole, and smoothed by the PSF, which finds a change of shape
    that is too faint for the first test.
    """
    variance = (noise[0] ** 2 + noise[1] ** 2) / first.size
    mean, difference = (first + second) / 2, first - second
    # Noise in a stamp's sum rescales the whole stamp, which is no change of shape.
    difference = difference - mean * np.vdot(difference, mean) / np.vdot(mean, mean)
    power = np.abs(fft.fft2(difference, norm='ortho')) ** 2
    for weight in (np.ones(first.shape), np.abs(fft.fft2(mean))):
        modes = weight.sum() ** 2 / np.square(weight).sum()
        scatter = np.sqrt(2 / modes + 2 * _ESTIMATE_SCATTER**2 / first.size)
        if np.average(power, weights=weight) > variance * (1 + _SIGMAS * scatter):
            return False
    return True
