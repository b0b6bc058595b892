"""Least squares on the pixels of two kernels."""

from dataclasses import dataclass

from dkomatch.core.settings import check_number
from dkomatch.core.types import FloatArray
from dkomatch.matchers.base import BasePSFMatcher
from dkomatch.matchers.problem import Problem
from dkomatch.solvers.least_squares import kernel_shape, solve_cross_convolution

_LARGEST_DEFAULT_SIZE = 31


@dataclass(kw_only=True, eq=False)
class CrossConvolutionMatcher(BasePSFMatcher, name='cross'):
    r"""
    Match two PSFs with two kernels whose pixels are fitted by least squares.

    The kernels each have unit sum, and minimize

    .. math:: \|P_1 * K_1 - P_2 * K_2\|^2 + \lambda \sum r^4 (K_1^2 + K_2^2)

    where :math:`r` is the distance from a kernel's middle (Yuan & Akerlof 2008).

    Parameters
    ----------
    regularization : float, optional
        :math:`\lambda`, in units of :math:`1 / (A s^4)`. :math:`A = 4 \pi s^2` is the
        noise-equivalent area of the broader PSF. More gives smaller kernels and a looser match.
    kernel_size : int, optional
        The odd side of the kernels, up to ``conf.max_least_squares_size``. By default that of the
        stamps, but at most 31. Memory grows with its fourth power.
    tolerance : float, optional
        The largest mismatch, beyond what the noise of the PSFs explains, that counts as converged.
    """

    regularization: float = 1e-3
    kernel_size: int | None = None

    _takes_many_psfs = False

    def _solve_kernels(self, problem: Problem) -> FloatArray:
        shape = kernel_shape(self.kernel_size, problem.psfs.shape[1:], _LARGEST_DEFAULT_SIZE)
        regularization = check_number('regularization', self.regularization)
        return solve_cross_convolution(problem.psfs, shape, regularization)

    def _advice(self) -> str:
        return 'Lower regularization, raise kernel_size, or try AutoMatcher (--method auto).'
