"""A kernel from one PSF to another, with the interface of photutils."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dkomatch.core.errors import MatchWarning, warn
from dkomatch.core.stamps import stack
from dkomatch.core.types import FloatArray, Shape
from dkomatch.matchers.base import fit_problem
from dkomatch.matchers.convex import ConvexMatcher
from dkomatch.matchers.problem import Problem, Solution, warn_of_doubts
from dkomatch.matchers.results import solution_of
from dkomatch.psf.prepare import prepare_stamps

_NAMES = ('source_psf', 'target_psf')
# One kernel cannot follow a target's finest detail, so it is aimed closer than is asked of it.
_TOLERANCE = 0.01


def make_kernel(
    source_psf: Any,
    target_psf: Any,
    *,
    window: Callable[[Shape], FloatArray] | None = None,
    regularization: float | None = None,
) -> FloatArray:
    """
    Make the kernel that turns a source PSF into a target PSF.

    It stands in for `photutils.psf_matching.make_kernel`. With neither option it is the fit of
    `ConvexMatcher` to a fixed target, which needs no tuning and holds the negative weight to 0.3.
    With either option it is photutils' Fourier ratio.

    Parameters
    ----------
    source_psf, target_psf : array-like or PSF
        The PSF of the image, and the broader one that it is to have. They may be of any type that
        `ConvexMatcher.fit` takes.
    window : callable, optional
        A window of photutils, such as `~photutils.psf_matching.TopHatWindow`.
    regularization : float, optional
        photutils' threshold on the amplitude of the source's spectrum.

    Returns
    -------
    `~numpy.ndarray`
        The kernel: odd-sized, of unit sum, and of the shape that holds both PSFs.

    Warns
    -----
    PSFWarning
        If a PSF is doubtful, or the target is sharper than the source in any direction.
    MatchWarning
        If the convex fit leaves a mismatch of over 1%, beyond what the noise of the PSFs explains.

    Examples
    --------
    >>> from dkomatch import make_kernel
    >>> from dkomatch.datasets import make_gaussian_psf
    >>> kernel = make_kernel(make_gaussian_psf(1.5, size=25), make_gaussian_psf(2.5, size=25))
    >>> print(kernel.shape, f'{kernel.sum():.3f} {kernel.min():.3f}')
    (25, 25) 1.000 0.000
    """
    options = {'window': window, 'regularization': regularization}
    options = {name: value for name, value in options.items() if value is not None}
    if options:
        return _fourier_ratio([source_psf, target_psf], options)
    source, target = prepare_stamps([source_psf, target_psf], _NAMES)[0]
    problem = Problem.of([source], target)
    solution = solution_of(fit_problem(ConvexMatcher(), problem))
    warn_of_doubts([problem])
    _warn_if_missed(solution)
    return solution.kernels[0]


def _fourier_ratio(psfs: Sequence[Any], options: dict[str, Any]) -> FloatArray:
    """Call photutils, on the very arrays that were given if it can take them."""
    from photutils import psf_matching

    if not _suit_photutils(*psfs):
        psfs = list(stack([stamp.array for stamp in prepare_stamps(psfs, _NAMES)[0]]))
    kernel: FloatArray = psf_matching.make_kernel(*psfs, **options)
    source, target = (psf / psf.sum(dtype=float) for psf in psfs)
    warn_of_doubts([Problem(source[np.newaxis], (0.0,), _NAMES[:1], target)])
    return kernel


def _suit_photutils(source: Any, target: Any) -> bool:
    """Tell whether these are plain arrays of one odd shape, and of positive sum."""
    if not all(type(psf) is np.ndarray and psf.sum() > 0 for psf in (source, target)):
        return False
    return source.shape == target.shape and all(side % 2 for side in source.shape)


def _warn_if_missed(solution: Solution) -> None:
    if not solution.meets(_TOLERANCE):
        left = solution.quality.excess_mismatch
        warn(
            f'The kernel from source_psf to target_psf leaves a relative residual of {left:.2%} '
            f'beyond what the noise of the PSFs explains; up to {_TOLERANCE:.0%} is expected. '
            'Give both images a kernel with ConvexMatcher().fit(source_psf, target_psf), or allow '
            'more negative weight with ConvexMatcher(max_negative_weight=1).fit(source_psf, '
            'target=target_psf).',
            MatchWarning,
        )
