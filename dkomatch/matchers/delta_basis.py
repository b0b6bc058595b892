"""Least squares on the pixels of one kernel."""

from dataclasses import dataclass

from dkomatch.core.settings import check_number
from dkomatch.core.types import FloatArray
from dkomatch.matchers.one_kernel import OneKernelMatcher
from dkomatch.solvers.least_squares import kernel_shape, solve_delta_basis

_LARGEST_DEFAULT_SIZE = 51


@dataclass(kw_only=True, eq=False)
class DeltaBasisMatcher(OneKernelMatcher, name='delta'):
    r"""
    Match with one kernel whose pixels are fitted by least squares.

    The kernel :math:`k` has unit sum, and minimizes

    .. math:: \|M k - T\|^2 + \lambda \|H k\|^2

    where :math:`M` convolves with the source, :math:`T` is the target and :math:`H` the
    discrete Laplacian (Bramich 2008; Becker et al. 2012).

    Parameters
    ----------
    regularization : float, optional
        :math:`\lambda`, in units of :math:`\mathrm{tr}(M^T M) / \mathrm{tr}(H^T H)`.
    kernel_size : int, optional
        The odd side of the kernel, up to ``conf.max_least_squares_size``. By default that of the
        stamps, but at most 51. Memory grows with its fourth power.
    target_index : int, optional
        Which PSF the others are matched to, counted from 0. By default the broadest.
    tolerance : float, optional
        The largest mismatch, beyond what the noise of the PSFs explains, that counts as converged.
    """

    regularization: float = 1e-4
    kernel_size: int | None = None

    def _solve_kernel(self, source: FloatArray, target: FloatArray) -> FloatArray:
        shape = kernel_shape(self.kernel_size, source.shape, _LARGEST_DEFAULT_SIZE)
        regularization = check_number('regularization', self.regularization)
        return solve_delta_basis(source, target, shape, regularization)
