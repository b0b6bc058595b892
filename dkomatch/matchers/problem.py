"""What a matcher is asked, and what it found."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import eigh

from dkomatch.core.errors import PSFWarning, warn
from dkomatch.core.loops import cached_property
from dkomatch.core.moments import adaptive_moments, noise_area
from dkomatch.core.nodes import Nodes
from dkomatch.core.quality import (
    Quality,
    differ_only_by_noise,
    measure_quality,
    reachable_tolerance,
)
from dkomatch.core.stamps import Stamp, convolve_full, is_identity, stack
from dkomatch.core.types import FloatArray
from dkomatch.matchers.cells import CellGrid
from dkomatch.psf.model import MeasuredPSF
from dkomatch.psf.planes import nodes_of
from dkomatch.psf.prepare import prepare_stamps
from dkomatch.solvers.round_psf import RoundPSF

# Scaled copies of one PSF differ by rounding, which in float32 is 1e-7 of a value.
_EQUAL_WITHIN = 2e-7
# A target may be this much narrower than a PSF before it counts as sharper.
_WIDTH_MARGIN = 0.98
_DOUBTFUL_NOISE = 0.05


@dataclass(frozen=True, eq=False)
class Problem:
    """Clean PSFs on one pixel grid."""

    #: Of shape ``(n, ny, nx)``, odd-sized, each of unit sum.
    psfs: FloatArray
    #: The norm of each PSF's noise.
    noise: tuple[float, ...]
    names: tuple[str, ...]
    #: The PSF that all must reach, of shape ``(ny, nx)``, if one is fixed.
    target: FloatArray | None = None
    pixel_scale: Any = None
    target_noise: float = 0.0
    #: The profile that the target is, if it was chosen as a round PSF within reach.
    round_psf: RoundPSF | None = None
    #: Whether all PSFs were measured on their images, and so do not define where a star lies.
    is_measured: bool = False
    #: The plane of each PSF, if they are those of a cube.
    nodes: Nodes | None = None

    @classmethod
    def prepare(
        cls, psfs: Sequence[Any], target: Any, pixel_scale: Any, names: Sequence[str] | None
    ) -> 'Problem':
        """Check PSFs of any type, and put them on one grid."""
        names = name_psfs(psfs, names)
        if target is None or is_round(target):
            stamps, scale = prepare_stamps(psfs, names, pixel_scale)
            problem = cls.of(stamps, None, scale)
        else:
            stamps, scale = prepare_stamps([*psfs, target], [*names, 'target'], pixel_scale)
            problem = cls.of(stamps[:-1], stamps[-1], scale)
        is_measured = all(isinstance(psf, MeasuredPSF) for psf in psfs)
        return replace(problem, is_measured=is_measured, nodes=nodes_of(psfs))

    @classmethod
    def of(cls, psfs: Sequence[Stamp], target: Stamp | None, pixel_scale: Any = None) -> 'Problem':
        """Pad stamps that are on one grid already to one shape."""
        arrays, noise, names = zip(*psfs, strict=True)
        if target is None:
            return cls(stack(arrays), noise, names, None, pixel_scale)
        padded = stack([*arrays, target.array])
        return cls(padded[:-1], noise, names, padded[-1], pixel_scale, target.noise)

    @property
    def is_trivial(self) -> bool:
        """Whether the PSFs, and the target if there is one, are equal already."""
        reference = self.psfs[0] if self.target is None else self.target
        return bool(np.abs(self.psfs - reference).max() <= _EQUAL_WITHIN * reference.max())

    @cached_property
    def differs_only_by_noise(self) -> bool:
        """Whether only their noise tells the PSFs apart, so that a blur would gain nothing."""
        if self.target is not None:
            return self.is_trivial
        cleanest = int(np.argmin(self.noise))
        return self.is_trivial or all(
            differ_only_by_noise(psf, self.psfs[cleanest], (noise, self.noise[cleanest]))
            for psf, noise in zip(self.psfs, self.noise, strict=True)
        )

    def tolerance(self, wanted: float) -> float:
        """Return the tolerance that a fit is held to, given the noise of the PSFs."""
        return reachable_tolerance(wanted, [*self.noise, self.target_noise])

    def broader_than_target(self) -> list[str]:
        """Name the PSFs that are broader than the target, on the whole or in some direction."""
        if self.target is None or self.round_psf is not None:
            return []
        area, shape = noise_area(self.target), adaptive_moments(self.target).covariance
        names = []
        for name, psf in zip(self.names, self.psfs, strict=True):
            by_axis = eigh(shape, adaptive_moments(psf).covariance, eigvals_only=True)
            if min(area / noise_area(psf), *by_axis) < _WIDTH_MARGIN**2:
                names.append(name)
        return names


def is_round(target: Any) -> bool:
    """Tell whether a ``target`` asks for the sharpest round PSF."""
    return isinstance(target, str) and target == 'round'


def warn_of_doubts(problems: Sequence[Problem]) -> None:
    """Warn once of each fault that no method can correct, for one problem or a field's cells."""
    if too_broad := dict.fromkeys(name for one in problems for name in one.broader_than_target()):
        warn(
            f'The target is sharper than the PSF of {", ".join(too_broad)}, on the whole or in one '
            'direction. To reach it is a deconvolution, which rings and raises the noise. '
            'Choose a broader target, or none.',
            PSFWarning,
        )
    noise, name = max(pair for one in problems for pair in zip(one.noise, one.names, strict=True))
    if noise > _DOUBTFUL_NOISE:
        warn(
            f'The noise of {name} makes its flux uncertain by {noise:.0%}, and no match can be '
            'truer than that. Use a smaller stamp, or more or brighter stars.',
            PSFWarning,
        )


def name_psfs(psfs: Sequence[Any], names: Sequence[str] | None) -> tuple[str, ...]:
    """Return what messages call each PSF: the name given, its own, or that of its argument."""
    if names is None:
        own = [getattr(psf, 'name', None) if _is_ours(psf) else None for psf in psfs]
        distinct = len(set(own)) == len(own)
        return tuple(name if name and distinct else f'psf{n}' for n, name in enumerate(own, 1))
    if isinstance(names, str) or len(names) != len(psfs):
        raise ValueError(f'names must hold one name for each of {len(psfs)} PSFs, not {names!r}.')
    return tuple(map(str, names))


def _is_ours(psf: Any) -> bool:
    # HDUs and models have a ``name`` too, but 'PRIMARY' tells the user nothing.
    return any(cls.__module__.startswith('dkomatch.') for cls in type(psf).__mro__)


@dataclass(frozen=True, eq=False)
class Solution:
    """Kernels for a problem, and what follows from them."""

    problem: Problem
    #: Of shape ``(n, height, width)``.
    kernels: FloatArray
    #: The kernels that vary over the field, if any. The rest then holds at the frame's center.
    grid: CellGrid | None = None

    @cached_property
    def quality(self) -> Quality:
        """The quality metrics."""
        problem = self.problem
        return measure_quality(
            problem.psfs, self.kernels, problem.noise, problem.target, problem.target_noise
        )

    @cached_property
    def matched(self) -> FloatArray:
        """Each PSF convolved with its kernel."""
        return convolve_full(self.problem.psfs, self.kernels)

    @cached_property
    def shifts(self) -> FloatArray:
        """How far each kernel moves the core of a star, as ``(dx, dy)``."""
        shifts = np.zeros((len(self.kernels), 2))
        for shift, psf, kernel, matched in zip(
            shifts, self.problem.psfs, self.kernels, self.matched, strict=True
        ):
            if not is_identity(kernel):
                shift += adaptive_moments(matched).center - adaptive_moments(psf).center
        return shifts

    def meets(self, tolerance: float) -> bool:
        """Tell whether the mismatch, without its noise floor, is within a tolerance."""
        if self.quality.excess_mismatch <= self.problem.tolerance(tolerance):
            return True
        return all(map(is_identity, self.kernels)) and self.problem.differs_only_by_noise
