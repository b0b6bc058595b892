"""The two losses of the default fit, as functions of the terms that `Objective` measures."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dkomatch.solvers.mixture.objective import Terms
from dkomatch.solvers.weights import MISMATCH_WEIGHT

# Keeps roots and logarithms finite where equal PSFs meet two delta functions.
_EPSILON = 1e-9
# Enough to keep faint components from straying, and too little to cut a halo short.
_SIZE_WEIGHT = 0.001
# The order of the norm that rounds the corner of max(mismatch, tolerance).
_NORM_ORDER = 6


@dataclass(frozen=True)
class SurveyLoss:
    """``log(|mismatch²| + penalty · size)``, with a penalty for each chain."""

    penalty: Tensor

    def __call__(self, terms: Terms) -> Terms:
        """Return the derivative by each term."""
        slope = (terms.excess.abs() + self.penalty * terms.size + _EPSILON).reciprocal()
        return Terms(slope * terms.excess.sign(), slope * self.penalty, torch.zeros_like(slope))


@dataclass(frozen=True)
class Cost:
    """``broadening + 8.5 max(mismatch, goal) + 0.001 size``, with the corner rounded."""

    #: The mismatch below which resolution matters more, of shape ``(problems, 1)``.
    goal: Tensor
    #: ‖P‖² of the broader PSF, without its noise.
    broadest: Tensor

    def metrics(self, terms: Terms) -> tuple[Tensor, Tensor]:
        """Return the mismatch beyond the noise floor, and the broadening."""
        mismatch = terms.excess.clamp(min=_EPSILON).sqrt()
        return mismatch, (self.broadest / terms.sharpness).abs().sqrt()

    def parts(self, terms: Terms) -> dict[str, Tensor]:
        """Return the terms of the cost, by name."""
        mismatch, broadening = self.metrics(terms)
        return {
            'mismatch': MISMATCH_WEIGHT * self._soft_maximum(mismatch),
            'broadening': broadening,
            'size': _SIZE_WEIGHT * terms.size,
        }

    def total(self, terms: Terms) -> Tensor:
        """Return the cost."""
        return torch.stack(list(self.parts(terms).values())).sum(0)

    def __call__(self, terms: Terms) -> Terms:
        """Return the derivative by each term in per cent, to suit the step of `SurveyLoss`."""
        mismatch, broadening = self.metrics(terms)
        slope = (mismatch / self._soft_maximum(mismatch)) ** (_NORM_ORDER - 1)
        return Terms(
            excess=100 * MISMATCH_WEIGHT / 2 * slope / mismatch,
            size=torch.full_like(mismatch, 100 * _SIZE_WEIGHT),
            sharpness=-100 / 2 * broadening / terms.sharpness,
        )

    def _soft_maximum(self, mismatch: Tensor) -> Tensor:
        larger = mismatch.maximum(self.goal)
        powers = (mismatch / larger) ** _NORM_ORDER + (self.goal / larger) ** _NORM_ORDER
        return larger * powers ** (1 / _NORM_ORDER)
