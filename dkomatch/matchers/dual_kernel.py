"""Dual Kernel Optimization: a Gaussian mixture for each of two images."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from dkomatch.core.loops import progress
from dkomatch.core.moments import noise_area
from dkomatch.core.settings import check_choice, check_integer, check_odd_size
from dkomatch.core.stamps import stack
from dkomatch.core.tables import readable_table
from dkomatch.core.types import FloatArray
from dkomatch.matchers.base import BasePSFMatcher
from dkomatch.matchers.estimator import clone
from dkomatch.matchers.problem import Problem
from dkomatch.solvers.mixture.components import Mixture, MixtureFit

if TYPE_CHECKING:
    from dkomatch.solvers.mixture.default import Survey
    from dkomatch.solvers.mixture.runtime import Settings

__doctest_requires__ = {'DualKernelMatcher': ['torch']}

# Larger batches fall out of the processor's cache and gain nothing.
_PROBLEMS_PER_BATCH = 13


@dataclass(kw_only=True, eq=False)
class DualKernelMatcher(BasePSFMatcher, name='dko'):
    r"""
    Match two PSFs with a mixture of Gaussians for each: Dual Kernel Optimization.

    It seeks the most compact kernels with :math:`P_1 * K_1 = P_2 * K_2`, by preconditioned
    stochastic gradient Langevin dynamics. The kernels are never negative, so they do not ring,
    and they have too few parameters to fit the noise of a PSF. They follow spikes and rings only
    roughly: for those use `ConvexMatcher`. :doc:`/method` has the equations.

    Parameters
    ----------
    tolerance : float, optional
        The mismatch that is good enough. The fit aims a little below it, and no further.
    n_components : int, optional
        A fixed number of Gaussians in each kernel. By default a kernel starts with 3 and gains 3
        at a time, up to 12, while the mismatch or the gap between the curves of growth misses the
        tolerance. With the published objective the default is 3.
    kernel_size : int, optional
        The odd side of the kernels. By default 16 times the Gaussian width of the common PSF, or
        more if the PSFs have wide wings, and the size of the PSFs if that is larger and the
        tolerance is missed. With the published objective, the size of the PSFs.
    objective : {'default', 'published'}, optional
        ``'published'`` is the paper's loss, start, bounds and settings. It blurs more, takes
        longer, and depends on the order of the PSFs.
    n_steps : int, optional
        The most Langevin steps: by default 780, or 420 with a fixed ``n_components``, of which
        a fit that meets the tolerance takes 180. With the published objective, 2000.
    random_state : int, `numpy.random.Generator` or None, optional
        The seed. `None` takes a new one for each fit. No global generator is touched.
    device : str, optional
        Where torch runs, such as ``'cpu'`` or ``'cuda'``.

    Attributes
    ----------
    components_ : `~astropy.table.Table`
        A row for each Gaussian: its ``kernel`` (1 or 2), fraction of the flux ``w``, width
        ``sigma``, axis ratio ``q``, angle ``theta`` (degrees from +x towards +y) and offsets
        ``dx``, ``dy``, in pixels. An identity is one component of zero width.
    loss_history_ : `~astropy.table.Table`
        For each ``step``, the ``total`` loss and the terms that add up to it.
    tradeoff_ : `~astropy.table.Table`
        The ``mismatch`` (with weight on the wings, and without its noise floor) and ``broadening``
        that each size ``penalty`` gave. The last row is the ``chosen`` result, which has no one
        penalty.

    References
    ----------
    Rhea et al., *Simultaneous PSF Matching via Dual Kernel Optimization*.

    Examples
    --------
    >>> from dkomatch import DualKernelMatcher
    >>> from dkomatch.datasets import make_toy_psfs
    >>> matcher = DualKernelMatcher().fit(*make_toy_psfs(1))
    >>> matcher.converged_, round(matcher.quality_.broadening, 2)
    (True, 1.0)
    """

    n_components: int | None = None
    kernel_size: int | None = None
    objective: str = 'default'
    n_steps: int | None = None
    random_state: Any = 0
    device: Any = 'cpu'

    components_: Any = field(init=False, repr=False)
    loss_history_: Any = field(init=False, repr=False)
    tradeoff_: Any = field(init=False, repr=False)

    _takes_many_psfs: ClassVar[bool] = False
    _saved_results: ClassVar[tuple[str, ...]] = ('components_', 'loss_history_', 'tradeoff_')

    def _fit(self, problem: Problem) -> Self:
        self._result = None
        settings = self._settings()
        if self.objective == 'default':
            from dkomatch.solvers.mixture.default import FULL_SURVEY

            (fit,) = self._fit_batch([problem], settings, FULL_SURVEY)
        else:
            from dkomatch.solvers.mixture.published import fit_published

            fit = fit_published(problem.psfs, settings)
        return self._accept_mixtures(problem, fit)

    def _fit_many(self, problems: Sequence[Problem]) -> list[Self]:
        if self.objective != 'default' or len(problems) == 1:
            return super()._fit_many(problems)
        from dkomatch.solvers.mixture.default import SHORT_SURVEY

        settings, fits = self._settings(), []
        for first in progress(range(0, len(problems), _PROBLEMS_PER_BATCH), 'Fitting cells'):
            fits += self._fit_batch(
                problems[first : first + _PROBLEMS_PER_BATCH], settings, SHORT_SURVEY
            )
        return [clone(self)._accept_mixtures(*pair) for pair in zip(problems, fits, strict=True)]

    def _fit_batch(
        self, problems: Sequence[Problem], settings: 'Settings', survey: 'Survey'
    ) -> list[MixtureFit]:
        from dkomatch.solvers.mixture.default import Pairs, fit_default

        # The random numbers go to the kernels in turn, so a fixed order makes the result symmetric.
        orders = [_sharper_first(problem.psfs) for problem in problems]
        ordered = list(zip(problems, orders, strict=True))
        pairs = Pairs(
            stack([problem.psfs[order] for problem, order in ordered]),
            np.array([problem.noise[order] for problem, order in ordered]),
            np.array([problem.tolerance(self.tolerance) for problem in problems]),
        )
        fits = fit_default(pairs, settings, survey)
        return [
            replace(fit, mixtures=fit.mixtures[order])
            for fit, order in zip(fits, orders, strict=True)
        ]

    def _accept_mixtures(self, problem: Problem, fit: MixtureFit) -> Self:
        mixtures = fit.mixtures
        if problem.is_trivial or (self.objective == 'default' and problem.differs_only_by_noise):
            mixtures = (Mixture.delta(), Mixture.delta())
        self._accept(problem, [mixture.render(fit.size) for mixture in mixtures])

        self.components_ = readable_table(
            None,
            rows=[(n, *row) for n, mixture in enumerate(mixtures, 1) for row in mixture.rows()],
            names=('kernel', 'w', 'sigma', 'q', 'theta', 'dx', 'dy'),
            dtype=(int, *[float] * 6),
        )
        total = np.sum(list(fit.history.values()), axis=0)
        self.loss_history_ = readable_table(
            {'step': np.arange(len(total)), 'total': total, **fit.history}
        )
        chosen = {
            'penalty': np.nan,
            'mismatch': self.quality_.excess_mismatch,
            'broadening': self.quality_.broadening,
        }
        curve = {name: np.append(fit.tradeoff.get(name, []), last) for name, last in chosen.items()}
        self.tradeoff_ = readable_table(curve | {'chosen': np.isnan(curve['penalty'])})
        return self

    def _settings(self) -> 'Settings':
        """Check the settings; only then is torch imported."""
        check_choice('objective', self.objective, ('default', 'published'))
        n_components = self.n_components
        if n_components is not None:
            n_components = check_integer('n_components', n_components)
        size = None if self.kernel_size is None else check_odd_size('kernel_size', self.kernel_size)
        n_steps = None if self.n_steps is None else check_integer('n_steps', self.n_steps)
        seed = self.random_state
        if seed is None or isinstance(seed, np.random.Generator | np.random.RandomState):
            seed = np.random.default_rng(seed).integers(2**63)
        seed = check_integer('random_state', seed, minimum=0) % 2**63

        from dkomatch.solvers.mixture.runtime import Settings, find_device

        return Settings(n_components, size, n_steps, seed, find_device(self.device))

    def _advice(self) -> str:
        if self.objective == 'published':
            return "Try objective='default', or more n_steps."
        more = ', or more n_components' if self.n_components else ''
        return f'Gaussians cannot draw fine detail: try ConvexMatcher (--method convex){more}.'


def _sharper_first(psfs: FloatArray) -> slice:
    first, second = ((noise_area(psf), psf.tobytes()) for psf in psfs)
    return slice(None, None, 1 if first <= second else -1)
