"""The paper's own loss, start, bounds and settings, for one pair of PSFs."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from dkomatch.core.moments import adaptive_moments, covariance_to_shape, shape_to_covariance
from dkomatch.core.stamps import offsets, resize
from dkomatch.core.types import FloatArray
from dkomatch.solvers.mixture.components import Mixture, MixtureFit
from dkomatch.solvers.mixture.langevin import Schedule, run_chains
from dkomatch.solvers.mixture.runtime import Settings, isolated

# A component is (w, σ, q, θ in radians, dx, dy), and a pair of kernels is (2, components, 6).
_SIGMA, _OFFSETS = 1, slice(4, 6)

# The paper's settings.
_PENALTY_WEIGHTS = {'size': 0.1, 'smoothness': 0.2, 'offsets': 0.05}
_SCHEDULE = Schedule(2000, period=500, step=1e-3, momentum=0, epsilon=1e-10, published_noise=True)


class PublishedLoss:
    """``χ² (1 + 0.1 size + 0.2 smoothness + 0.05 offsets)``."""

    def __init__(self, psfs: FloatArray, size: int, like: Tensor) -> None:
        self._x, self._y = (like.new_tensor(axis) for axis in offsets((size, size)))
        self._padded = [fft.next_fast_len(n + size - 1, real=True) for n in psfs.shape[1:]]
        self._stamp = tuple(slice(size // 2, size // 2 + n) for n in psfs.shape[1:])
        self._spectra = torch.fft.rfft2(like.new_tensor(psfs), self._padded)

    def render(self, parameters: Tensor) -> Tensor:
        """Draw both kernels. As in the paper, a weight is the height of its component."""
        weight, sigma, q, theta, dx, dy = parameters[..., None, None].unbind(-3)
        x, y, cos, sin = self._x - dx, self._y - dy, theta.cos(), theta.sin()
        radius2 = ((x * cos + y * sin) ** 2 * q + (y * cos - x * sin) ** 2 / q) / sigma**2
        fractions = (weight.log() - radius2 / 2).flatten(1).softmax(1)
        return fractions.view_as(radius2).sum(1)

    def residual(self, kernels: Tensor) -> Tensor:
        """Return the difference of the two matched PSFs, over the stamp."""
        first, second = torch.fft.rfft2(kernels, self._padded) * self._spectra
        return torch.fft.irfft2(first - second, self._padded)[self._stamp]

    def parts(self, parameters: Tensor) -> Tensor:
        """Return χ², and then each penalty as it enters the loss."""
        kernels = self.render(parameters)
        chi2 = self.residual(kernels).square().mean()

        sigma, shifts = parameters[..., _SIGMA], parameters[..., _OFFSETS]
        size = sigma.square().sum()
        size = size + (size - (sigma.sum() / 2).clamp(min=1)).relu().log1p()
        scatter = (shifts - shifts.mean(1, keepdim=True)).square().sum()
        penalties = size, _total_variation(kernels), scatter
        scaled = [w * p for w, p in zip(_PENALTY_WEIGHTS.values(), penalties, strict=True)]
        return chi2 * torch.stack([torch.ones_like(chi2), *scaled])


def fit_published(psfs: FloatArray, settings: Settings) -> MixtureFit:
    """Fit one pair of PSFs, of shape ``(2, ny, nx)``, as the paper does."""
    n_components = settings.n_components or 3
    size = settings.kernel_size or max(psfs.shape[1:])
    like = torch.zeros(1, dtype=torch.float64, device=settings.device)
    loss = PublishedLoss(psfs, size, like)
    history = []

    def gradient_at(parameters: Tensor) -> Tensor:
        leaf = parameters.detach().requires_grad_()
        parts = loss.parts(leaf.view(2, n_components, -1))
        history.append(parts.detach())
        return torch.autograd.grad(parts.sum(), leaf)[0]

    schedule = replace(_SCHEDULE, n_steps=settings.n_steps or _SCHEDULE.n_steps)
    pixels = 2 * n_components * size**2
    with isolated(like.device, pixels), torch.inference_mode(False), torch.enable_grad():
        start = _fit_opposing_psfs(psfs, loss, n_components, size, like)
        lower, upper = _bounds(start, size)
        upper[..., _SIGMA] = start[..., _SIGMA]
        lower[1, :, _OFFSETS] = upper[1, :, _OFFSETS] = 0
        bounds = lower.flatten(), upper.flatten()
        end = run_chains(
            start.view(1, 1, -1), gradient_at, bounds, schedule, settings.make_generator()
        )
    mixtures = tuple(_to_mixture(kernel, size) for kernel in end.view_as(start).cpu().numpy())
    columns = torch.stack(history, 1).cpu().numpy()
    return MixtureFit(mixtures, size, dict(zip(['chi2', *_PENALTY_WEIGHTS], columns, strict=True)))


def _total_variation(kernels: Tensor) -> Tensor:
    straight = kernels.diff(dim=1).abs().sum() + kernels.diff(dim=2).abs().sum()
    falling = kernels[:, 1:, 1:] - kernels[:, :-1, :-1]
    rising = kernels[:, 1:, :-1] - kernels[:, :-1, 1:]
    return straight + (falling.abs().sum() + rising.abs().sum()) / 2


def _bounds(parameters: Tensor, size: int) -> tuple[Tensor, Tensor]:
    least_weight = 1 if parameters.shape[1] == 1 else 1e-6
    # Under 0.1 px, all components are the same delta function.
    lower = [least_weight, 0.1, 0.05, 0, -size / 2, -size / 2]
    upper = [1, size, 1, 2 * math.pi, size / 2, size / 2]
    ones = torch.ones_like(parameters)
    return ones * parameters.new_tensor(lower), ones * parameters.new_tensor(upper)


def _fit_opposing_psfs(
    psfs: FloatArray, loss: PublishedLoss, n_components: int, size: int, like: Tensor
) -> Tensor:
    """Fit each kernel to the other image's PSF, which is the trivial solution."""
    opposing = psfs[::-1]
    moments = [adaptive_moments(psf) for psf in opposing]
    guesses = []
    for center, covariance in moments:
        sigma, q, degrees = covariance_to_shape(covariance)
        # The same axis, rotated by 180° if that takes it away from the bound at zero.
        theta = math.radians(degrees + 180 * (degrees < 90))
        guesses.append([[0.1**j, sigma * (1 + j), q, theta, *center] for j in range(n_components)])

    parameters = like.new_tensor(guesses, requires_grad=True)
    wanted = like.new_tensor(resize(opposing, (size, size)))
    bounds = _bounds(parameters.detach(), size)
    adam = torch.optim.Adam([parameters], lr=1e-2, eps=1e-7)
    for _ in range(300):
        adam.zero_grad()
        ((loss.render(parameters) - wanted).square().sum() / wanted.square().sum()).backward()
        adam.step()
        parameters.data.clamp_(*bounds)

    # The second kernel may not shift, so the first takes up the whole offset.
    start = parameters.detach().clone()
    start[0, :, _OFFSETS] -= like.new_tensor(moments[1][0])
    start[1, :, _OFFSETS] = 0
    return start


def _to_mixture(parameters: FloatArray, size: int) -> Mixture:
    """Convert one kernel, and with it the components' heights into fractions of the flux."""
    covariances = np.array(
        [shape_to_covariance(s, q, math.degrees(theta)) for _, s, q, theta, _, _ in parameters]
    )
    centers = parameters[:, _OFFSETS]
    pixels = np.stack(np.broadcast_arrays(*offsets((size, size))), -1).reshape(-1, 1, 2) - centers
    radius2 = np.einsum('pci,cij,pcj->pc', pixels, np.linalg.inv(covariances), pixels)
    fluxes = parameters[:, 0] * np.exp((radius2.min() - radius2) / 2).sum(axis=0)
    return Mixture(fluxes / fluxes.sum(), covariances, centers)
