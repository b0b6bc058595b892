"""Free-form kernels by a convex fit."""

from dkomatch.solvers.convex.descent import ConvexFit
from dkomatch.solvers.convex.search import ConvexSearch

__all__ = ['ConvexFit', 'ConvexSearch']
