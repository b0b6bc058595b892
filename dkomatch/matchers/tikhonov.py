"""The Wiener filter with a constant penalty."""

from dataclasses import dataclass

from dkomatch.core.settings import check_number
from dkomatch.core.types import FloatArray
from dkomatch.matchers.one_kernel import OneKernelMatcher


@dataclass(kw_only=True, eq=False)
class TikhonovMatcher(OneKernelMatcher, name='tikhonov'):
    r"""
    Match with one kernel: a Wiener filter that penalizes the kernel's norm.

    .. math:: \hat K = \frac{\hat T \hat S^*}{|\hat S|^2 + \lambda \max |\hat S|^2}

    for the source :math:`S` and the target :math:`T`. The kernel is that of
    `~photutils.psf_matching.make_wiener_kernel`.

    Parameters
    ----------
    regularization : float, optional
        :math:`\lambda`. More gives less noise and a looser match.
    target_index : int, optional
        Which PSF the others are matched to, counted from 0. By default the broadest.
    tolerance : float, optional
        The largest mismatch, beyond what the noise of the PSFs explains, that counts as converged.

    Examples
    --------
    >>> from dkomatch import TikhonovMatcher
    >>> from dkomatch.datasets import make_toy_psfs
    >>> TikhonovMatcher().fit(*make_toy_psfs(1)).converged_
    True
    """

    regularization: float = 1e-4

    def _solve_kernel(self, source: FloatArray, target: FloatArray) -> FloatArray:
        from photutils.psf_matching import make_wiener_kernel

        regularization = check_number('regularization', self.regularization)
        return make_wiener_kernel(source, target, regularization=regularization)
