"""The Wiener filter with a Laplacian penalty."""

from dataclasses import dataclass

from dkomatch.core.settings import check_number
from dkomatch.core.types import FloatArray
from dkomatch.matchers.one_kernel import OneKernelMatcher


@dataclass(kw_only=True, eq=False)
class PypherMatcher(OneKernelMatcher, name='pypher'):
    r"""
    Match with one kernel: PyPHER's Wiener filter, which penalizes roughness.

    .. math:: \hat K = \frac{\hat T \hat S^*}{|\hat S|^2 + \mu |\hat L|^2}

    for the source :math:`S`, the target :math:`T` and the discrete Laplacian :math:`L`
    (Boucaud et al. 2016). `~photutils.psf_matching.make_wiener_kernel` computes it, and equals
    PyPHER to rounding.

    Parameters
    ----------
    regularization : float, optional
        :math:`\mu`, PyPHER's ``reg_fact``. More gives a smoother kernel and a looser match.
    target_index : int, optional
        Which PSF the others are matched to, counted from 0. By default the broadest.
    tolerance : float, optional
        The largest mismatch, beyond what the noise of the PSFs explains, that counts as converged.
    """

    regularization: float = 1e-3

    def _solve_kernel(self, source: FloatArray, target: FloatArray) -> FloatArray:
        from photutils.psf_matching import make_wiener_kernel

        regularization = check_number('regularization', self.regularization)
        return make_wiener_kernel(
            source, target, regularization=regularization, penalty='laplacian'
        )
