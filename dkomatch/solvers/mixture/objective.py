"""Mismatch and size of mixture kernels, with gradients, for a batch of problems and chains."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from dkomatch.core.stamps import offsets
from dkomatch.core.types import FloatArray
from dkomatch.solvers.weights import wing_weight


class Terms(NamedTuple):
    """The parts of the loss, each of shape ``(problems, chains)``."""

    #: The squared mismatch, with weight on the wings, less the floor that the PSFs' noise leaves.
    excess: Tensor
    #: The kernels' summed second moments, in units of the common PSF's variance.
    size: Tensor
    #: ‖M‖², without the noise.
    sharpness: Tensor


#: A loss, given as its derivatives by each of the terms.
Slopes = Callable[[Terms], Terms]


class Objective:
    """
    The terms of a loss for given parameters, and the gradient of any function of them.

    The gradient is written out, because autograd's bookkeeping costs more than the arithmetic on
    arrays this small. The tests hold it to autograd.
    """

    def __init__(
        self,
        psfs: FloatArray,
        noise: FloatArray,
        variance: FloatArray,
        size: int,
        period: int,
        like: Tensor,
    ) -> None:
        """
        Prepare the spectra.

        Parameters
        ----------
        psfs : ndarray
            Unit-sum stamps, of shape ``(problems, 2, ny, nx)``.
        noise : ndarray
            The L2 norm of each stamp's noise.
        variance : ndarray
            That of each problem's common PSF, in squared pixels.
        size, period : int
            The odd side of the kernels, and the even side of the grid that they are scored on.
        like : Tensor
            A tensor of the dtype and on the device to use.
        """
        self.size, self.period = size, period
        spectra = fft.rfft2(_fold(psfs, period))[:, np.newaxis]
        # The half-plane stands for the whole, so inner columns count twice in a norm.
        counts = np.full(spectra.shape[-1], 2.0)
        counts[[0, -1]] = 1
        parseval = np.sqrt(counts) / period
        k2 = (2 * np.pi) ** 2 * (
            fft.fftfreq(period)[:, np.newaxis] ** 2 + fft.rfftfreq(period) ** 2
        )
        width2 = 1 / (4 * np.pi * np.square(psfs).sum(axis=(2, 3)).min(axis=1))
        weight = wing_weight(k2, width2.reshape(-1, 1, 1, 1, 1), 0.3, max(psfs.shape[2:]) / 4)
        # Stamps of unit sum have neither a residual nor noise at zero frequency.
        weight[..., 0, 0] = 1
        complex_like = torch.complex(like, like)
        self._forward = complex_like.new_tensor(spectra * parseval)
        self._backward = complex_like.new_tensor(spectra.conj() / parseval)
        # Weights for the real and imaginary parts of the mean and the difference, and of a kernel.
        self._weights = like.new_tensor(_flat(np.concatenate([np.ones_like(weight), weight], 2)))
        noise_power = weight * noise[:, np.newaxis, :, np.newaxis, np.newaxis] ** 2
        self._noise_power = like.new_tensor(noise_power)
        self._noise_weights = like.new_tensor(_flat(noise_power * parseval**2))
        self._noise2 = like.new_tensor(noise[:, np.newaxis] ** 2)
        #: The unit of the offsets, in pixels.
        self.sigma = like.new_tensor(np.sqrt(variance).reshape(-1, 1, 1, 1))
        self._sum_and_difference = like.new_tensor([[0.5, 0.5], [1, -1]])

        x, y = (axis.ravel() for axis in np.broadcast_arrays(*offsets((size, size))))
        self._monomials = like.new_tensor(np.array([x * x, x * y, y * y, x, y, np.ones_like(x)]))
        # Beyond eight widths the penalty grows no more, or far wings would go unmatched.
        radius2 = ((x * x + y * y) / variance[:, np.newaxis]).clip(max=8**2)
        self._radius2 = like.new_tensor(radius2[:, np.newaxis, np.newaxis])

    def evaluate(self, parameters: Tensor, slopes_at: Slopes) -> tuple[Terms, Tensor, Tensor]:
        """Return the terms of the loss, and its gradients by ``parameters`` and by kernel pixel."""
        logit, log_a, log_b, shear, dx, dy = parameters.unbind(-1)
        # A component's exponent is -(a² u² + b² v²) / 2, with u = x - dx and v = y - dy - shear u.
        a2, b2 = (2 * log_a).exp(), (2 * log_b).exp()
        dx, dy = dx * self.sigma, dy * self.sigma
        xy = b2 * shear
        xx = torch.addcmul(a2, xy, shear)
        linear_x, linear_y = xx * dx - xy * dy, b2 * dy - xy * dx
        coefficients = torch.stack([-0.5 * xx, xy, -0.5 * b2, linear_x, linear_y], -1)
        components = (coefficients @ self._monomials[:5]).softmax(-1)
        weights = logit.softmax(-1)
        kernels = (weights.unsqueeze(-2) @ components).squeeze(-2)

        terms, by_pixel = self._score(kernels, slopes_at)

        # Through both softmaxes: the covariance of ``by_pixel`` with each monomial, a component.
        means = components @ self._monomials.T
        products = (components * by_pixel.unsqueeze(-2)) @ self._monomials.T
        overlap = products[..., 5]
        by_logit = weights * (overlap - (weights * overlap).sum(-1, keepdim=True))
        covariances = weights.unsqueeze(-1) * (products - overlap.unsqueeze(-1) * means)
        g_xx, g_xy, g_yy, g_x, g_y, _ = covariances.unbind(-1)
        # The same moments, about the component's center.
        g_uu = g_xx - 2 * dx * g_x
        g_uy = g_xy - dx * g_y - dy * g_x
        g_uv = g_uy - shear * g_uu
        g_vv = g_yy - 2 * dy * g_y - shear * (g_uy + g_uv)
        by_dx, by_dy = (xx * g_x - xy * g_y) * self.sigma, (b2 * g_y - xy * g_x) * self.sigma
        gradient = torch.stack([by_logit, -a2 * g_uu, -b2 * g_vv, b2 * g_uv, by_dx, by_dy], -1)
        return terms, gradient, by_pixel

    def _score(self, kernels: Tensor, slopes_at: Slopes) -> tuple[Terms, Tensor]:
        """Return the terms of the loss, and its gradient by the kernels' pixels."""
        square, grid = (self.size, self.size), (self.period, self.period)
        spectra = torch.fft.rfft2(kernels.unflatten(-1, square), grid)
        mixed = self._sum_and_difference @ torch.view_as_real(spectra * self._forward).flatten(3)
        weighted = mixed * self._weights
        mean2, difference2 = (mixed * weighted).sum(-1).unbind(-1)
        floor = (torch.view_as_real(spectra).flatten(3).square() * self._noise_weights).sum(
            (-2, -1)
        )
        excess = (difference2 - floor) / mean2
        size = (kernels * self._radius2).sum((-2, -1))
        noise_in_mean2 = ((kernels * kernels).sum(-1) * self._noise2).sum(-1) / 4
        terms = Terms(excess, size, mean2 - noise_in_mean2)

        slopes = slopes_at(terms)
        by_difference2 = slopes.excess / mean2
        by_mean2 = slopes.sharpness - by_difference2 * excess
        factors = 2 * torch.stack([by_mean2, by_difference2], -1)
        unmixed = (self._sum_and_difference.T * factors.unsqueeze(-2)) @ weighted
        by_spectra = torch.view_as_complex(unmixed.view(*spectra.shape, 2)) * self._backward
        by_spectra = by_spectra - spectra * (factors[..., 1, None, None, None] * self._noise_power)
        by_pixel = torch.fft.irfft2(by_spectra, grid)[..., : self.size, : self.size].flatten(3)
        by_noise = slopes.sharpness[..., None] * self._noise2
        by_pixel = by_pixel.addcmul(kernels, by_noise[..., None], value=-0.5)
        by_pixel.addcmul_(slopes.size[..., None, None], self._radius2)
        return terms, by_pixel


def _flat(weights: FloatArray) -> FloatArray:
    """Lay out weights by frequency as `torch.view_as_real` lays out a flattened spectrum."""
    return np.repeat(weights.reshape(*weights.shape[:3], -1), 2, axis=-1)


def _fold(psfs: FloatArray, period: int) -> FloatArray:
    """Wrap stamps onto a periodic grid, which samples their spectra without cutting their wings."""
    ny, nx = psfs.shape[-2:]
    padded = np.pad(psfs, [(0, 0), (0, 0), (0, -ny % period), (0, -nx % period)])
    tiles = padded.reshape(*psfs.shape[:2], -1, period, padded.shape[-1] // period, period)
    return tiles.sum(axis=(2, 4))
