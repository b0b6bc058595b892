"""Free-form kernels for any number of PSFs."""

from dataclasses import dataclass

from dkomatch.core.settings import check_number, check_odd_size
from dkomatch.core.types import FloatArray
from dkomatch.matchers.base import BasePSFMatcher
from dkomatch.matchers.problem import Problem
from dkomatch.solvers.convex import fit_convex


@dataclass(kw_only=True, eq=False)
class ConvexMatcher(BasePSFMatcher, name='convex'):
    """Match any number of PSFs with free-form kernels."""

    max_negative_weight: float = 0.3
    tolerance: float = 0.005
    kernel_size: int | None = None

    _takes_target = True

    def _solve_kernels(self, problem: Problem) -> FloatArray:
        budget = check_number('max_negative_weight', self.max_negative_weight, allow_zero=True)
        shape = None
        if self.kernel_size is not None:
            shape = (check_odd_size('kernel_size', self.kernel_size),) * 2
        return fit_convex(
            problem.psfs,
            problem.noise,
            problem.target,
            budget=budget,
            tolerance=float(self.tolerance),
            kernel_shape=shape,
        ).kernels
