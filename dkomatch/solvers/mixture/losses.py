"""The two losses of the default fit, as functions of the terms that `Objective` measures."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dkomatch.solvers.mixture.objective import Terms

# Keeps the logarithm finite where equal PSFs meet two delta functions.
_LEAST_LOSS = 1e-9

#: One per cent of a star, past the tolerance, is worth about eight per cent in width.
_MISMATCH_PRICE = 9
# The area alone does not see faint, far components, which this keeps in check.
_SIZE_PRICE = 0.01
# The chains aim a little inside the tolerance, at a corner rounded over this share of it.
_AIM, _ROUNDING = 0.9, 0.05
# Makes the cost's gradient as large as the logarithmic loss's, for which the step was chosen.
_GAIN = 100


@dataclass(frozen=True)
class SurveyLoss:
    """``log(|mismatch² - floor| + penalty * size)``, with a penalty for each chain."""

    penalty: Tensor

    def __call__(self, terms: Terms) -> Terms:
        """Return the derivative by each term."""
        slope = (terms.excess.abs() + self.penalty * terms.size + _LEAST_LOSS).reciprocal()
        return Terms(slope * terms.excess.sign(), slope * self.penalty, torch.zeros_like(slope))


@dataclass(frozen=True)
class Cost:
    """``broadening² / 2 + price * max(mismatch, tolerance) + price * size``: least is best."""

    tolerance: Tensor
    #: ‖P‖² of the broader PSF, without its noise.
    broadest: Tensor

    def figures(self, terms: Terms) -> tuple[Tensor, Tensor]:
        """Return the mismatch beyond the noise floor, and the broadening."""
        mismatch = terms.excess.clamp(min=_LEAST_LOSS).sqrt()
        return mismatch, (self.broadest / terms.sharpness).abs().sqrt()

    def parts(self, terms: Terms) -> dict[str, Tensor]:
        """Return the terms of the cost, by name."""
        mismatch, broadening = self.figures(terms)
        return {
            'mismatch': _MISMATCH_PRICE * mismatch.maximum(_AIM * self.tolerance),
            'broadening': broadening**2 / 2,
            'size': _SIZE_PRICE * terms.size,
        }

    def total(self, terms: Terms) -> Tensor:
        """Return the cost."""
        return torch.stack(list(self.parts(terms).values())).sum(0)

    def __call__(self, terms: Terms) -> Terms:
        """Return the derivative by each term, with the corner at the tolerance rounded."""
        mismatch, broadening = self.figures(terms)
        is_past = torch.sigmoid((mismatch / self.tolerance - _AIM) / _ROUNDING)
        return Terms(
            excess=_GAIN * _MISMATCH_PRICE / 2 * is_past / mismatch,
            size=torch.full_like(mismatch, _GAIN * _SIZE_PRICE),
            sharpness=-_GAIN / 2 * broadening**2 / terms.sharpness,
        )
