"""Free-form kernels by a convex fit."""

from dkomatch.solvers.convex.descent import ConvexFit
from dkomatch.solvers.convex.search import ConvexSearch, fit_convex

__all__ = ['ConvexFit', 'ConvexSearch', 'fit_convex']
