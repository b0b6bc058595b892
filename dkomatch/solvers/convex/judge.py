"""Tell whether kernels meet a tolerance, as far as the noise of the PSFs lets one tell."""

from collections.abc import Sequence

import numpy as np

from dkomatch.core.moments import noise_area
from dkomatch.core.quality import measure_quality, reachable_tolerance
from dkomatch.core.types import FloatArray
from dkomatch.solvers.convex.denoise import denoise

# Noise is known to a tenth or so, and a mismatch of half the floor adds just that to it.
_FLOOR_DOUBT = 0.5
# The noise that is left after denoising lies in few pixels, and so scatters widely.
_NOISE_LEFT_MARGIN = 1.2
# The error of a mismatch that was measured in single precision.
_ROUNDING = 1e-6


class Judge:
    """PSFs as they were given and without their noise. Kernels must match both."""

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
        self.tolerance = reachable_tolerance(tolerance, [*noise, target_noise])
        self.count, self.has_target = len(psfs), target is not None
        stamps, norms = list(psfs), list(noise)
        if target is not None:
            stamps.append(target)
            norms.append(target_noise)
        denoised, left = zip(*map(denoise, stamps, norms), strict=True)
        #: The PSFs without their noise, and after them the target if there is one.
        self.denoised = np.array(denoised)
        self._is_clean = np.array_equal(stamps, self.denoised)
        #: The noise of one pixel in the difference of the noisiest two.
        self.pixel_noise = _noisiest_pair(norms) / psfs[0].size ** 0.5
        floor = _noisiest_pair(left) * max(map(noise_area, denoised)) ** 0.5
        #: The depth of the darkest lobe among them, as a share of the peak.
        self.undershoot = max(0, *(float(-stamp.min() / stamp.max()) for stamp in denoised))
        #: The mismatch that the denoised PSFs may keep.
        self.allowed = float(np.hypot(self.tolerance, _NOISE_LEFT_MARGIN * floor))

    def accepts(self, kernels: FloatArray, mismatch: float, *, strict: bool) -> bool:
        """
        Judge kernels that leave ``mismatch`` on the denoised PSFs.

        Unless ``strict``, a miss passes that a slightly higher noise would explain: only a blur
        could get rid of it.
        """
        if mismatch > self.allowed:
            return False
        if self._is_clean and mismatch < self.tolerance - _ROUNDING:
            return True
        quality = measure_quality(
            self._psfs, kernels, self._noise, self._target, self._target_noise
        )
        floor = quality.noise_floor
        excess = max(self.tolerance, 0 if strict else _FLOOR_DOUBT * floor)
        return bool(quality.mismatch <= np.hypot(floor, excess))


def _noisiest_pair(norms: Sequence[float]) -> float:
    return float(np.linalg.norm(np.sort(norms)[-2:]))
