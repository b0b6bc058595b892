"""Free-form kernels by a convex fit."""

from dkomatch.solvers.convex.solver import SAFE_NEGATIVE_WEIGHT, ConvexSolver

__all__ = ['SAFE_NEGATIVE_WEIGHT', 'ConvexSolver']
