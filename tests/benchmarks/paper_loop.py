"""The baseline for fits: the paper's loop, with one chain, autograd and direct convolution."""

import torch
from torch.nn.functional import conv2d

from dkomatch.solvers.mixture.langevin import Schedule, run_chains
from dkomatch.solvers.mixture.published import PublishedLoss

# The paper's first real example has two components, 15 px kernels and 8000 steps.
SIZE, STEPS, PARTS = 15, 8000, 80


class DirectLoss(PublishedLoss):
    def __init__(self, psfs):
        super().__init__(psfs, SIZE, torch.zeros(1, dtype=torch.float64))
        self.psfs = torch.tensor(psfs)

    def residual(self, kernels):
        first, second = (
            conv2d(psf[None], kernel.flip(0, 1)[None, None], padding='same')
            for psf, kernel in zip(self.psfs, kernels, strict=True)
        )
        return first - second


def part_of_loop(psfs):
    """Return a job that runs one of ``PARTS`` of the loop; every step costs the same."""
    loss = DirectLoss(psfs)
    start = torch.tensor([1, 1.4, 0.8, 2, 0, 0, 0.2, 2.4, 0.9, 3, 0, 0] * 2, dtype=torch.float64)

    def gradient_at(parameters):
        leaf = parameters.detach().requires_grad_()
        return torch.autograd.grad(loss.parts(leaf.view(2, 2, 6)).sum(), leaf)[0]

    schedule = Schedule(STEPS // PARTS, 500, 1e-3, 0, 1e-10, published_noise=True)
    arguments = start[None, None], gradient_at, (start - 0.1, start + 0.1), schedule
    return lambda: run_chains(*arguments, torch.Generator())
