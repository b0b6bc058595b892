"""The default fit: survey the trade-off between mismatch and size, then polish the best chains."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from dkomatch.core.config import check_limit
from dkomatch.core.quality import curve_of_growth
from dkomatch.core.stamps import odd_above
from dkomatch.core.types import FloatArray
from dkomatch.solvers.mixture.components import MixtureFit
from dkomatch.solvers.mixture.langevin import Schedule, run_chains
from dkomatch.solvers.mixture.losses import Cost, SurveyLoss
from dkomatch.solvers.mixture.objective import Objective, Slopes, Terms
from dkomatch.solvers.mixture.parameters import find_bounds, find_start, to_mixture
from dkomatch.solvers.mixture.runtime import Settings, threads_for


@dataclass(frozen=True)
class Effort:
    """The size penalty of each chain of the survey, and how many go on to be polished."""

    penalties: tuple[float, ...]
    n_polished: int


THOROUGH = Effort(tuple(np.geomspace(0.1, 3e-5, 8)), 4)
#: For the cells of a field: only the part of the survey where winners come from.
BRISK = Effort((3e-3, 3e-4), 1)

_DEFAULT_STEPS = 240
#: The steps of the polish, and of a last round for a winner that still misses the tolerance.
_POLISH_SHARES = (1 / 3, 3 / 8)
_SURVEY_STEP, _POLISH_STEP, _LAST_STEP = 0.08, 0.07, 0.04
_MOMENTUM = 0.75
# Bounds the Langevin kicks along directions in which the loss is flat.
_EPSILON = 3e-4
# Each chain's wing components start this far off, so that lopsided kernels are found.
_START_SCATTER = 0.15
# Too high a floor hides real mismatch. The noise is an estimate, and the kernels absorb a part of
# it, so it is lowered by this much over the root of the number of pixels.
_FLOOR_CAUTION = 1.5
# A kernel spans so many widths of the core, or of the radius that holds a share of the flux.
_KERNEL_SIGMAS, _KERNEL_WINGS, _WING_SHARE = 16, 4, 0.8
# Only the faint wings of the residual wrap around. A grid below this size saves no time.
_PADDING_SIGMAS, _LEAST_PERIOD = 1, 32


class _Run(NamedTuple):
    #: Of shape ``(problems, chains, n)``.
    parameters: Tensor
    #: Of shape ``(terms, steps, problems, chains)``.
    history: Tensor

    @property
    def last(self) -> Terms:
        return Terms(*self.history[:, -1])

    def best(self, cost: Cost, count: int) -> '_Run':
        """Keep the chains of least cost, for each problem."""
        chains = cost.total(self.last).argsort(1)[:, :count]
        return _Run(
            self.parameters.take_along_dim(chains[..., None], 1),
            self.history.take_along_dim(chains[None, None], 3),
        )

    def then(self, sequel: '_Run') -> '_Run':
        """Join a run that went on from this one."""
        return _Run(sequel.parameters, torch.cat([self.history, sequel.history], 1))


def fit_default(
    psfs: FloatArray, noise: FloatArray, tolerance: FloatArray, settings: Settings, effort: Effort
) -> list[MixtureFit]:
    """Fit pairs of PSFs, of shape ``(problems, 2, ny, nx)``, as one batch."""
    noise = noise * max(0, 1 - _FLOOR_CAUTION / np.sqrt(psfs[0, 0].size))
    starts = [find_start(pair, settings.n_components) for pair in psfs]
    variance = np.array([start.variance for start in starts])
    sigma = float(np.sqrt(variance.max()))
    size, period = _choose_sizes(settings.kernel_size, sigma, psfs)

    like = torch.zeros(1, dtype=torch.float32, device=settings.device)
    generator = settings.make_generator()
    objective = Objective(psfs, noise, variance, size, period, like)
    lower, upper = like.new_tensor(find_bounds(settings.n_components, size, sigma))
    broadest = (np.square(psfs).sum(axis=(2, 3)) - noise**2).min(axis=1)
    cost = Cost(like.new_tensor(tolerance[:, None]), like.new_tensor(broadest[:, None]))

    def run(start: Tensor, slopes: Slopes, n_steps: int, step: float) -> _Run:
        history: list[Tensor] = []

        def gradient_at(parameters: Tensor) -> Tensor:
            terms, gradient = objective.evaluate(parameters, slopes)
            history.extend(terms)
            return gradient

        schedule = Schedule(n_steps, n_steps, step, _MOMENTUM, _EPSILON)
        pixels = start.shape[:2].numel() * 2 * settings.n_components * size**2
        with threads_for(pixels), torch.inference_mode():
            end = run_chains(start, gradient_at, (lower, upper), schedule, generator)
            gradient_at(end)
        by_step = torch.stack(history).unflatten(0, (n_steps + 1, -1))
        return _Run(end, by_step[1:].transpose(0, 1))

    n_steps = settings.n_steps or _DEFAULT_STEPS
    chains = _scatter(np.array([s.parameters for s in starts]), len(effort.penalties), generator)
    survey_loss = SurveyLoss(like.new_tensor(effort.penalties))
    polish_steps, last_steps = (int(share * n_steps) for share in _POLISH_SHARES)
    survey_steps = n_steps - polish_steps - last_steps
    survey = run(like.new_tensor(chains), survey_loss, survey_steps, _SURVEY_STEP)
    leaders = survey.best(cost, effort.n_polished)
    winner = leaders.then(run(leaders.parameters, cost, polish_steps, _POLISH_STEP)).best(cost, 1)
    if not cost.is_met(winner.last):
        winner = winner.then(run(winner.parameters, cost, last_steps, _LAST_STEP))

    history = {name: _array(part) for name, part in cost.parts(Terms(*winner.history)).items()}
    mismatch, broadening = map(_array, cost.figures(survey.last))
    return [
        MixtureFit(
            mixtures=tuple(to_mixture(half, variance[n], size) for half in best.reshape(2, -1)),
            size=size,
            history={name: part[:, n, 0] for name, part in history.items()},
            tradeoff={
                'penalty': np.array(effort.penalties),
                'mismatch': mismatch[n],
                'broadening': broadening[n],
            },
        )
        for n, best in enumerate(_array(winner.parameters))
    ]


def _choose_sizes(kernel_size: int | None, sigma: float, psfs: FloatArray) -> tuple[int, int]:
    """Return the side of the kernels, and that of the periodic grid on which they are scored."""
    stamps = psfs.reshape(-1, *psfs.shape[2:])
    wings = max(int(np.argmax(curve_of_growth(psf) >= _WING_SHARE)) for psf in stamps)
    enough = odd_above(max(_KERNEL_SIGMAS * sigma, _KERNEL_WINGS * wings))
    enough = min(enough, 2 * max(psfs.shape[2:]) - 1)
    size = kernel_size or enough
    check_limit('max_stamp_size', size, 'The kernel that these PSFs need')
    reach = max(max(size, enough) + _PADDING_SIGMAS * sigma, _LEAST_PERIOD)
    # Multiples of eight transform fastest, and the objective needs an even side.
    return size, 8 * fft.next_fast_len(int(np.ceil(reach / 8)), real=True)


def _scatter(starts: FloatArray, n_chains: int, generator: torch.Generator) -> FloatArray:
    """Copy each problem's start into chains, whose wing components are offset at random."""
    chains = np.repeat(starts[:, np.newaxis], n_chains, axis=1)
    wing_offsets = chains[..., 1:, -2:]
    kicks = torch.randn(
        wing_offsets.shape[1:], generator=generator, dtype=torch.float32, device='cpu'
    )
    wing_offsets += _START_SCATTER * kicks.numpy()
    return chains.reshape(len(starts), n_chains, -1)


def _array(tensor: Tensor) -> FloatArray:
    return tensor.cpu().numpy().astype(float)
