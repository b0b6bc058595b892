"""Whether kernels meet a tolerance, as far as the noise of the PSFs lets one tell."""

import math
from collections.abc import Sequence

import numpy as np

from dkomatch.core.moments import noise_area
from dkomatch.core.quality import measure_quality, reachable_tolerance
from dkomatch.core.types import FloatArray
from dkomatch.solvers.convex.denoise import denoise


class Criterion:
    """
    PSFs as they were given and without their noise. Kernels must match both.

    Parameters
    ----------
    psfs : ndarray
        Unit-sum stamps, of shape ``(n, ny, nx)``.
    noise : sequence of float
        The L2 norm of each stamp's noise.
    target, target_noise : ndarray or None, float
        The same for a fixed target.
    tolerance : float
        The mismatch that is good enough.
    """

    def __init__(
        self,
        psfs: FloatArray,
        noise: Sequence[float],
        target: FloatArray | None,
        target_noise: float,
        tolerance: float,
    ) -> None:
        self._psfs, self._noise, self._target = psfs, noise, target
        self._target_noise = target_noise
        self.count, self.has_target = len(psfs), target is not None
        stamps, norms = list(psfs), list(noise)
        if target is not None:
            stamps.append(target)
            norms.append(target_noise)
        denoised, residual_noise = zip(*map(denoise, stamps, norms), strict=True)
        #: The PSFs without their noise, and after them the target if there is one.
        self.denoised = np.array(denoised)
        self._is_clean = np.array_equal(stamps, self.denoised)
        #: The noise of one pixel in the difference of the noisiest two.
        self.pixel_noise = _noisiest_pair(norms) / psfs[0].size ** 0.5
        #: The deepest negative lobe among them, as a fraction of the peak.
        self.undershoot = max(0, *(float(-stamp.min() / stamp.max()) for stamp in denoised))

        self.tolerance = reachable_tolerance(tolerance, norms)
        #: What is sought where it costs no resolution: a bright star shows far less than 0.5%.
        self.precision = reachable_tolerance(tolerance / 10, norms)
        # The noise that denoising leaves lies in few pixels, so its norm scatters by a fifth.
        floor = 1.2 * _noisiest_pair(residual_noise) * max(map(noise_area, denoised)) ** 0.5
        #: The same two, for the denoised PSFs.
        self.allowed = math.hypot(self.tolerance, floor)
        self.goal = math.hypot(self.precision, floor)

    def accepts(self, kernels: FloatArray, mismatch: float, *, strict: bool) -> bool:
        """
        Tell whether kernels that leave ``mismatch`` on the denoised PSFs meet the tolerance.

        Unless ``strict``, a miss passes that 10% more noise would explain, since the noise is
        known no better and only a blur could remove it.
        """
        if mismatch > self.allowed:
            return False
        # The mismatch was measured in single precision.
        if self._is_clean and mismatch < 0.999 * self.tolerance:
            return True
        quality = measure_quality(
            self._psfs, kernels, self._noise, self._target, self._target_noise
        )
        floor = quality.noise_floor
        return quality.mismatch <= math.hypot(
            floor, max(self.tolerance, 0 if strict else floor / 2)
        )


def _noisiest_pair(norms: Sequence[float]) -> float:
    return float(np.linalg.norm(np.sort(norms)[-2:]))
