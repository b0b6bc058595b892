"""Preconditioned stochastic gradient Langevin dynamics (Li et al. 2016), on a batch of chains."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from dkomatch.core.loops import progress

# The paper's decay of the mean squared gradient.
_PRECONDITIONER_MEMORY = 0.9


@dataclass(frozen=True)
class Schedule:
    """How a chain moves. The step and the temperature fall on a cosine, once each ``period``."""

    n_steps: int
    period: int
    step: float
    momentum: float
    epsilon: float
    #: The factor ζ on the noise.
    noise: float = 0.01
    #: Scale the noise by √G, as the paper prints it, and not by the preconditioner's root.
    published_noise: bool = False


def run_chains(
    parameters: Tensor,
    gradient_at: Callable[[Tensor], Tensor],
    bounds: tuple[Tensor, Tensor],
    schedule: Schedule,
    generator: torch.Generator,
    units: Tensor | None = None,
) -> Tensor:
    """
    Run chains, and return where they end.

    Parameters
    ----------
    parameters : Tensor
        The start, of shape ``(problems, chains, n)``.
    gradient_at : callable
        The gradient of the loss at given parameters.
    bounds : tuple of Tensor
        The lower and the upper bound of each parameter.
    schedule : Schedule
    generator : Generator
        Every problem gets the same random numbers, so its result does not depend on its batch.
    units : Tensor, optional
        A factor on the preconditioner of each parameter.
    """
    parameters = parameters.clamp(*bounds)
    squares, velocity = torch.zeros_like(parameters), torch.zeros_like(parameters)
    # Drawn on the CPU, so that a seed means the same on every device.
    shape = (schedule.n_steps, *parameters.shape[1:])
    deviates = torch.randn(shape, generator=generator, dtype=parameters.dtype, device='cpu')
    deviates = deviates.to(parameters.device)
    for index in progress(range(schedule.n_steps), 'Fitting kernels'):
        temperature = (1 + math.cos(math.pi * (index % schedule.period) / schedule.period)) / 2
        step = schedule.step * temperature

        gradient = gradient_at(parameters)
        gradient /= torch.linalg.vector_norm(gradient, dim=-1, keepdim=True).clamp_(min=1)
        squares.lerp_(gradient * gradient, 1 - _PRECONDITIONER_MEMORY)
        scale = squares.sqrt()
        preconditioner = (scale + schedule.epsilon).reciprocal_()
        if units is not None:
            preconditioner *= units
        velocity.lerp_(gradient, 1 - schedule.momentum)
        parameters.addcmul_(preconditioner, velocity, value=-step)

        parameters.addcmul_(
            scale if schedule.published_noise else preconditioner.sqrt_(),
            deviates[index],
            value=schedule.noise * math.sqrt(2 * step * temperature),
        )
        parameters.clamp_(*bounds)
    return parameters
