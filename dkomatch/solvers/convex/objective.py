"""What a convex fit minimizes."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist

from dkomatch.core.moments import noise_area
from dkomatch.core.stamps import gaussian, offsets
from dkomatch.core.types import BoolArray, ComplexArray, FloatArray, Shape
from dkomatch.solvers.convex.spectra import FourierGrid, sharpest_common
from dkomatch.solvers.weights import wing_weight


class Objective(NamedTuple):
    """The terms of one fit. `~dkomatch.ConvexMatcher` has the equations."""

    grid: FourierGrid
    #: The spectra of the PSFs that get a kernel, and of those that are left alone.
    psfs: ComplexArray
    fixed: ComplexArray
    #: The spectrum that matched PSFs are drawn to. If none is fixed, it is only a guide.
    target: ComplexArray
    #: The weight of each frequency.
    weight: FloatArray
    #: The largest noise-equivalent area.
    area: float
    #: The round kernels that would be right if all PSFs were Gaussians.
    guess: FloatArray
    #: The ridge towards the guess: one part scales with λ, one with the noise.
    extent_cost: FloatArray
    noise_cost: FloatArray

    @property
    def has_fixed_target(self) -> bool:
        """Whether the kernels must reach the target."""
        return len(self.fixed) > 0

    def measure(self, kernels: ComplexArray) -> tuple[float, float]:
        """Return the mismatch and the broadening that the spectra of kernels give."""
        matched = self.grid.vectors(np.concatenate([self.psfs * kernels, self.fixed]))
        norm = float(np.linalg.norm(matched.mean(axis=0)))
        return float(pdist(matched).max()) / norm, 1 / (norm * self.area**0.5)

    def least_mismatch(self, limit: float) -> float:
        """Bound the mismatch: negative weight ``limit`` amplifies by at most ``1 + 2·limit``."""
        amplitude = np.abs(self.target[np.newaxis])
        lacking = self.grid.vectors((amplitude - (1 + 2 * limit) * np.abs(self.psfs)).clip(0))
        lacking /= np.linalg.norm(self.grid.vectors(amplitude))
        return float(np.linalg.norm(lacking, axis=1).max())


class Stamps:
    """PSFs, with what the objectives need to know of them. A fixed target is one of them."""

    def __init__(self, psfs: FloatArray, pixel_noise: float, kernel_shape: Shape) -> None:
        self.grid = FourierGrid(psfs.shape[1:], kernel_shape)
        self.spectra = self.grid.forward(psfs)
        self.areas = np.array([noise_area(psf) for psf in psfs])
        self._area = float(self.areas.max())
        # The cube leaves out wings and noise.
        cores = psfs.clip(0) ** 3
        moments = [(cores * axis).sum(axis=(1, 2)) for axis in offsets(psfs.shape[1:])]
        self._centers = np.transpose(moments / cores.sum(axis=(1, 2)))
        # A trail or a ring reaches much further than its area says, so also take the variance of
        # the Gaussian that falls to a tenth of its peak at the same radius.
        bright = psfs >= psfs.max(axis=(1, 2), keepdims=True) / 10
        extent2 = _squared_radii(psfs.shape[1:], self._centers)[bright].max() / (2 * math.log(10))
        self._reach2 = max(self._area / (4 * np.pi), extent2)
        # A Gaussian of this area has a peak of 2 / area.
        self._noise_to_peak = pixel_noise * self._area / 2

    def mismatch(self) -> float:
        """Return the mismatch of the PSFs as they are."""
        vectors = self.grid.vectors(self.spectra)
        return float(pdist(vectors).max() / np.linalg.norm(vectors.mean(axis=0)))

    def distances_from(self, index: int) -> FloatArray:
        """Return the mismatch of each PSF with one of them."""
        vectors = self.grid.vectors(self.spectra)
        return np.linalg.norm(vectors - vectors[index], axis=1) / np.linalg.norm(vectors[index])

    def towards(self, index: int, free: BoolArray) -> Objective:
        """Return the objective that takes the ``free`` PSFs to the one at ``index``."""
        return self._objective(free, self.spectra[index], self._centers[index])

    def together(self, *, remove_lobes: bool) -> Objective:
        """Return the objective that gives each PSF a kernel, and lets them meet half-way."""
        center = self._centers.mean(axis=0)
        moved = self.spectra * np.array([self.grid.shift(*move) for move in center - self._centers])
        target = sharpest_common(moved, self.grid.shape, remove_lobes=remove_lobes)
        return self._objective(np.full(len(moved), True), target, center)

    def _objective(self, free: BoolArray, target: ComplexArray, center: FloatArray) -> Objective:
        shape, moves = self.grid.kernel_shape, center - self._centers[free]
        area = 1 / np.square(self.grid.vectors(target[np.newaxis])).sum()
        # At the lower limit a Gaussian is all but a single pixel.
        variances = ((area - self.areas[free]) / (4 * np.pi)).clip(0.05)
        guess = [gaussian(v * np.eye(2), shape, m) for v, m in zip(variances, moves, strict=True)]
        radii2 = _squared_radii(shape, moves) / self._reach2
        # Beyond eight widths the cost grows no more, or far wings would go unmatched.
        radii2 = radii2.clip(max=8**2).reshape(len(radii2), -1).astype(np.float32)
        return Objective(
            grid=self.grid,
            psfs=self.spectra[free],
            fixed=self.spectra[~free] * self.grid.identity,
            target=target * self.grid.identity,
            weight=wing_weight(self.grid.k2, self._area / (4 * np.pi), strength=1),
            area=self._area,
            # Numbers very near to zero are slow in single precision.
            guess=np.round(guess, 15).astype(np.float32),
            extent_cost=0.01 * (radii2 - 4).clip(0) ** 1.5,
            noise_cost=self._noise_to_peak**2 * radii2**2 * radii2,
        )


def _squared_radii(shape: Shape, centers: FloatArray) -> FloatArray:
    """Return a map of squared distances for each ``(x, y)``."""
    x, y = offsets(shape)
    return np.array([(x - x0) ** 2 + (y - y0) ** 2 for x0, y0 in centers])
