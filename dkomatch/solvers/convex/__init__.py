"""Free-form kernels by a convex fit."""

from dkomatch.solvers.convex.search import ConvexFit, fit_convex

__all__ = ['ConvexFit', 'fit_convex']
