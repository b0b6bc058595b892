"""The default fit: survey the trade-off between mismatch and size, polish, and add components."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from dkomatch.core.config import check_limit
from dkomatch.core.quality import curve_of_growth, measure_quality
from dkomatch.core.stamps import odd_above
from dkomatch.core.types import FloatArray
from dkomatch.solvers.mixture.components import MixtureFit
from dkomatch.solvers.mixture.langevin import Schedule, run_chains
from dkomatch.solvers.mixture.losses import Cost, SurveyLoss
from dkomatch.solvers.mixture.objective import Objective, Slopes, Terms
from dkomatch.solvers.mixture.parameters import (
    NEW_WIDTHS,
    add_components,
    find_bounds,
    find_start,
    to_mixture,
)
from dkomatch.solvers.mixture.runtime import Settings, isolated
from dkomatch.solvers.weights import largest_growth_gap

#: A mixture that may grow starts with one set of `NEW_WIDTHS`, and ends with at most so many.
MAX_COMPONENTS = 12
# The fit aims at this fraction of the tolerance.
_GOAL = 0.8


@dataclass(frozen=True)
class Survey:
    """The size penalty of each chain, and how many chains go on to be polished."""

    penalties: tuple[float, ...]
    n_polished: int


FULL_SURVEY = Survey(tuple(np.geomspace(0.1, 3e-5, 8)), 4)
#: For the cells of a field: only the penalties that the best chains come from.
SHORT_SURVEY = Survey((3e-3, 3e-4), 1)


class Pairs(NamedTuple):
    """A batch of problems, along the first axis of each array."""

    #: Unit-sum stamps, of shape ``(problems, 2, ny, nx)``.
    psfs: FloatArray
    #: The L2 norm of each stamp's noise.
    noise: FloatArray
    tolerance: FloatArray


class _Chains(NamedTuple):
    #: Of shape ``(problems, chains, 2, components, 6)``.
    parameters: Tensor
    #: The terms after each step, of shape ``(terms, steps, problems, chains)``.
    history: Tensor

    @property
    def last(self) -> Terms:
        return Terms(*self.history[:, -1])

    def best(self, cost: Cost, count: int) -> '_Chains':
        """Keep the chains of least cost for each problem, the best first."""
        chains = cost.total(self.last).argsort(1)[:, :count]
        return _Chains(
            self.parameters.take_along_dim(chains[..., None, None, None], 1),
            self.history.take_along_dim(chains[None, None], 3),
        )


class _Batch:
    """Pairs of PSFs with kernels of one size, on which chains run."""

    def __init__(
        self, pairs: Pairs, variance: FloatArray, size: int, reach: float, settings: Settings
    ) -> None:
        check_limit('max_stamp_size', size, 'The kernel that these PSFs need')
        self._size, self._variance = size, variance
        self._generator = settings.make_generator()
        self.like = like = torch.zeros(1, dtype=torch.float32, device=settings.device)
        # Too high a floor hides real mismatch. The noise is an estimate, and the kernels absorb a
        # part of it, so it is lowered by about its error.
        noise = pairs.noise * max(0, 1 - 1.5 / math.sqrt(pairs.psfs[0, 0].size))
        # Multiples of eight transform fastest, and the objective needs an even side.
        period = 8 * fft.next_fast_len(max(math.ceil(reach / 8), 4), real=True)
        self._objective = Objective(pairs.psfs, noise, variance, size, period, like)
        self._bounds = like.new_tensor(find_bounds(size, math.sqrt(variance.max())))
        broadest = (np.square(pairs.psfs).sum(axis=(2, 3)) - noise**2).min(axis=1)
        goal = _GOAL * pairs.tolerance
        self.cost = Cost(like.new_tensor(goal[:, None]), like.new_tensor(broadest[:, None]))

    def run(self, chains: _Chains, slopes: Slopes, n_steps: int, step: float) -> _Chains:
        """Move chains on, at a ``step`` that falls to zero."""
        start = chains.parameters
        history: list[Tensor] = []

        def gradient_at(parameters: Tensor) -> Tensor:
            terms, gradient, _ = self._objective.evaluate(parameters.view_as(start), slopes)
            history.extend(terms)
            return gradient.flatten(2)

        # ε bounds the Langevin noise along directions in which the loss is flat.
        schedule = Schedule(n_steps, n_steps, step, momentum=0.88, epsilon=3e-4, noise=0.002)
        lower, upper = self._bounds.tile(2 * start.shape[3])
        # Narrow components move in small steps, and wide ones in large steps.
        widths = (-start[..., 1:3].mean(-1, keepdim=True)).exp() / self._objective.sigma[..., None]
        units = torch.ones_like(start)
        units[..., -2:] = widths.clamp(1 / 3, 3)
        with isolated(start.device, start.shape[:4].numel() * self._size**2):
            end = run_chains(
                start.flatten(2),
                gradient_at,
                (lower, upper),
                schedule,
                self._generator,
                units.flatten(2),
            )
            gradient_at(end)
        by_step = torch.stack(history).unflatten(0, (n_steps + 1, -1))
        by_term = torch.cat([chains.history, by_step[1:].transpose(0, 1)], 1)
        return _Chains(end.view_as(start), by_term)

    def scatter(self, starts: FloatArray, n_chains: int) -> _Chains:
        """Copy starts into chains, whose wings are offset at random to find lopsided kernels."""
        chains = np.repeat(starts[:, np.newaxis], n_chains, axis=1)
        wing_offsets = chains[..., 1:, -2:]
        random = torch.randn(
            wing_offsets.shape[1:], generator=self._generator, dtype=torch.float32, device='cpu'
        )
        wing_offsets += 0.15 * random.numpy()
        history = self.like.new_zeros(len(Terms._fields), 0, *chains.shape[:2])
        return _Chains(self.like.new_tensor(chains), history)

    def grow(self, chains: _Chains) -> _Chains:
        """Add components to each chain, where they lower the cost most."""
        with isolated(self.like.device, 0):
            by_pixel = self._objective.evaluate(chains.parameters, self.cost)[2]
        gradients = _array(by_pixel.unflatten(-1, (self._size, self._size)))
        problems = zip(_array(chains.parameters), gradients, self._variance, strict=True)
        grown = [
            [add_components(*chain, variance) for chain in zip(parameters, gradient, strict=True)]
            for parameters, gradient, variance in problems
        ]
        return chains._replace(parameters=self.like.new_tensor(np.array(grown)))

    def fits(self, chains: _Chains) -> list[MixtureFit]:
        """Return the mixtures of each problem's best chain, and its cost at each step."""
        best = chains.best(self.cost, 1)
        parts = {name: _array(part) for name, part in self.cost.parts(Terms(*best.history)).items()}
        return [
            MixtureFit(
                tuple(to_mixture(kernel, self._variance[n], self._size) for kernel in pair),
                self._size,
                {name: part[:, n, 0] for name, part in parts.items()},
            )
            for n, pair in enumerate(_array(best.parameters)[:, 0])
        ]


def fit_default(pairs: Pairs, settings: Settings, survey: Survey) -> list[MixtureFit]:
    """Fit a batch of problems. Those that miss the tolerance go on, as a smaller batch."""
    may_grow = settings.n_components is None
    n_growths = MAX_COMPONENTS // len(NEW_WIDTHS) - 1 if may_grow else 0
    # The survey and the polish are short, since most fits end with them.
    lengths = np.array([80, 100, *[120] * n_growths, 240])
    ends = np.ceil(lengths.cumsum() * (settings.n_steps or lengths.sum()) / lengths.sum())
    survey_steps, polish_steps, *later_steps = np.diff(ends, prepend=0).astype(int).tolist()

    starts = [find_start(pair, settings.n_components or len(NEW_WIDTHS)) for pair in pairs.psfs]
    variance = np.array([start.variance for start in starts])
    sigma = math.sqrt(variance.max())
    enough = _compact_size(pairs.psfs, sigma)
    size = settings.kernel_size or enough
    # Only the faint wings of the residual wrap around.
    batch = _Batch(pairs, variance, size, max(size, enough) + sigma, settings)

    chains = batch.scatter(np.array([start.parameters for start in starts]), len(survey.penalties))
    loss = SurveyLoss(batch.like.new_tensor(survey.penalties))
    chains = batch.run(chains, loss, survey_steps, step=0.08)
    mismatch, broadening = map(_array, batch.cost.metrics(chains.last))
    chains = batch.run(chains.best(batch.cost, survey.n_polished), batch.cost, polish_steps, 0.07)
    fits = dict(enumerate(batch.fits(chains)))

    # What is left lies in the wings, so the kernels become as wide as the stamps.
    widest = max(enough, *pairs.psfs.shape[2:])
    size, active = settings.kernel_size or widest, list(fits)
    for stage, n_steps in enumerate(later_steps):
        missed = [i for i, n in enumerate(active) if not _is_met(fits[n], *(a[n] for a in pairs))]
        if not missed or not n_steps:
            break
        # A chain that leads with few components may not with more, so the others drop out slowly.
        # On large stamps one chain takes long enough.
        n_chains = survey.n_polished - stage if may_grow and size <= 128 else 1
        chains = chains.best(batch.cost, max(n_chains, 1))
        chains = _Chains(chains.parameters[missed], chains.history[:, :, missed])
        active = [active[i] for i in missed]
        subset = Pairs(*(array[active] for array in pairs))
        batch = _Batch(subset, variance[active], size, 1.25 * max(size, widest), settings)
        if stage < n_growths:
            chains = batch.run(batch.grow(chains), batch.cost, n_steps, step=0.12)
        else:
            chains = batch.run(chains, batch.cost, n_steps, step=0.07)
        fits.update(zip(active, batch.fits(chains), strict=True))

    curve = {'penalty': np.array(survey.penalties)}
    return [
        replace(fit, tradeoff=curve | {'mismatch': mismatch[n], 'broadening': broadening[n]})
        for n, fit in fits.items()
    ]


def _is_met(fit: MixtureFit, psfs: FloatArray, noise: FloatArray, tolerance: float) -> bool:
    """Tell whether the matched PSFs and their curves of growth agree, with a margin."""
    kernels = np.array([mixture.render(fit.size) for mixture in fit.mixtures])
    quality = measure_quality(psfs, kernels, noise.tolist())
    largest_gap = largest_growth_gap(_GOAL * tolerance, noise.tolist())
    return quality.excess_mismatch <= 0.9 * tolerance and quality.delta_ee <= largest_gap


def _compact_size(psfs: FloatArray, sigma: float) -> int:
    """Return a side of 16 widths of the core, or of 4 radii that hold 80% of the flux."""
    stamps = psfs.reshape(-1, *psfs.shape[2:])
    wings = max(int(np.argmax(curve_of_growth(psf) >= 0.8)) for psf in stamps)
    return min(odd_above(max(16 * sigma, 4 * wings)), 2 * max(psfs.shape[2:]) - 1)


def _array(tensor: Tensor) -> FloatArray:
    return tensor.cpu().numpy().astype(float)
