"""What the figures need of a fitted matcher."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Protocol, TypeAlias

import numpy as np
from scipy.spatial.distance import pdist

from dkomatch.core.moments import FWHM_PER_SIGMA, noise_area
from dkomatch.core.quality import Quality
from dkomatch.core.stamps import convolve_full, identity, odd_above, stack
from dkomatch.core.types import FloatArray
from dkomatch.plots.style import name_texts

# The side of the window on a large stamp, in FWHM of the common PSF.
_WINDOW_FWHMS = 10
# Color scales are logarithmic down to this fraction of the peak, or to this many times the noise.
_FAINTEST = 1e-3
_NOISE_SIGMAS = 2


class Matcher(Protocol):
    """A fitted matcher. Its class lies in a layer above the figures."""

    def __match_solution__(self) -> Any:
        """Return the PSFs, the kernels and their metrics."""

    @property
    def quality_(self) -> Quality:
        """The metrics."""

    @property
    def converged_(self) -> bool:
        """Whether the tolerance was met."""


Matchers: TypeAlias = Matcher | Mapping[str, Matcher]


@dataclass(frozen=True, eq=False)
class MatchView:
    """The stamps of a match. A fixed target counts as a last PSF, which is left as it is."""

    names: tuple[str, ...]
    psfs: FloatArray
    kernels: FloatArray
    matched: FloatArray
    #: The largest noise of a pixel, as a fraction of its PSF's peak.
    noise: float
    #: That of these stamps, which for kernels that vary are those at the frame's middle.
    quality: Quality

    @classmethod
    def of(cls, matcher: Matcher) -> 'MatchView':
        """Look at a fitted matcher."""
        if not hasattr(type(matcher), '__match_solution__'):
            raise TypeError(
                f'A fitted matcher is needed, but this is a {type(matcher).__name__}. For those of '
                'compare, use table, matchers = compare(psf1, psf2, return_matchers=True).'
            )
        solution = matcher.__match_solution__()
        problem, kernels = solution.problem, solution.kernels
        names, psfs = problem.names, problem.psfs
        noise = np.max(problem.noise / psfs.max(axis=(1, 2))) / np.sqrt(psfs[0].size)
        if problem.target is not None:
            names, psfs = (*names, 'target'), stack([*psfs, problem.target])
            kernels = stack([*kernels, identity()])
        labels, matched = name_texts(names), convolve_full(psfs, kernels)
        return cls(labels, psfs, kernels, matched, float(noise), solution.quality)

    @property
    def common(self) -> FloatArray:
        """The mean of the matched PSFs."""
        return self.matched.mean(axis=0)

    @property
    def worst_pair(self) -> tuple[int, int]:
        """The two matched PSFs that differ most."""
        distances = pdist(self.matched.reshape(len(self.matched), -1))
        return list(combinations(range(len(self.matched)), 2))[np.argmax(distances)]

    @property
    def residual(self) -> FloatArray:
        """The difference of the worst pair, as a fraction of the common PSF's peak."""
        first, second = self.worst_pair
        return (self.matched[first] - self.matched[second]) / self.common.max()

    @property
    def window(self) -> int:
        """The side of the part of the stamps that is worth showing."""
        fwhm = FWHM_PER_SIGMA * np.sqrt(max(map(noise_area, self.psfs)) / (4 * np.pi))
        return max(3, min(odd_above(_WINDOW_FWHMS * fwhm), max(self.psfs.shape[1:])))

    @property
    def faintest(self) -> float:
        """The power of ten, as a fraction of the peak, under which a color scale turns linear."""
        level = np.clip(_NOISE_SIGMAS * self.noise, _FAINTEST, 0.1)
        return float(10 ** np.round(np.log10(level)))


def label_matchers(matchers: Matchers) -> dict[str, Matcher]:
    """Return one matcher, or a mapping of them, under labels that are safe to draw."""
    if not isinstance(matchers, Mapping):
        return {type(matchers).__name__: matchers}
    if not matchers:
        raise ValueError('matchers is empty. If it came from compare, see the column "error".')
    return {str(label): matcher for label, matcher in matchers.items()}


def view_all(matchers: Matchers) -> dict[str, MatchView]:
    """Look at one matcher, or at a mapping of them."""
    return {label: MatchView.of(matcher) for label, matcher in label_matchers(matchers).items()}
