"""The windowed ratio of Fourier transforms."""

from dataclasses import dataclass

from dkomatch.core.settings import check_number
from dkomatch.core.types import FloatArray
from dkomatch.matchers.one_kernel import OneKernelMatcher


@dataclass(kw_only=True, eq=False)
class FourierRatioMatcher(OneKernelMatcher, name='photutils'):
    r"""
    Match with one kernel: the ratio of the Fourier transforms, under a window.

    .. math:: \hat K = W \, \hat T / \hat S

    for the source :math:`S` and the target :math:`T` (Gordon et al. 2008; Aniano et al. 2011).
    The kernel is that of `photutils.psf_matching.make_kernel`, with a
    `~photutils.psf_matching.SplitCosineBellWindow` as :math:`W`.

    Parameters
    ----------
    alpha : float, optional
        The width of the window's taper, as a fraction of the Nyquist frequency.
    beta : float, optional
        The frequency up to which the window is 1, as a fraction of the Nyquist frequency.
    regularization : float, optional
        Frequencies at which :math:`|\hat S|` is below this fraction of its peak are dropped.
    target_index : int, optional
        Which PSF the others are matched to, counted from 0. By default the broadest.
    tolerance : float, optional
        The largest mismatch, beyond what the noise of the PSFs explains, that counts as converged.
    """

    alpha: float = 0.3
    beta: float = 0.4
    regularization: float = 1e-4

    def _solve_kernel(self, source: FloatArray, target: FloatArray) -> FloatArray:
        from photutils.psf_matching import SplitCosineBellWindow, make_kernel

        window = SplitCosineBellWindow(
            alpha=check_number('alpha', self.alpha, allow_zero=True),
            beta=check_number('beta', self.beta, allow_zero=True),
        )
        regularization = check_number('regularization', self.regularization, allow_zero=True)
        return make_kernel(source, target, window=window, regularization=regularization)
