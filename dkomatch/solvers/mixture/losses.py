"""The two losses of the default fit, as functions of the terms that `Objective` measures."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dkomatch.solvers.mixture.objective import Terms

# Keeps the logarithm finite where equal PSFs meet two delta functions.
_LEAST_LOSS = 1e-9

#: One per cent of a star, past the tolerance, is worth about eight per cent in width.
_MISMATCH_PRICE = 9
# To be within the tolerance, and not just past it, is worth this much more.
_MISS_PRICE = 0.03
# The area alone does not see faint, far components, which this keeps in check.
_SIZE_PRICE = 0.01
# The chains aim a little inside the tolerance, at a corner rounded over this share of it.
_AIM, _ROUNDING = 0.9, 0.08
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
    """Half the squared broadening, plus prices on mismatch and on size: least is best."""

    tolerance: Tensor
    #: ‖P‖² of the broader PSF, without its noise.
    broadest: Tensor

    def figures(self, terms: Terms) -> tuple[Tensor, Tensor]:
        """Return the mismatch beyond the noise floor, and the broadening."""
        mismatch = terms.excess.clamp(min=_LEAST_LOSS).sqrt()
        return mismatch, (self.broadest / terms.sharpness).abs().sqrt()

    def is_met(self, terms: Terms) -> bool:
        """Tell whether every chain is within the mismatch that it aims for."""
        return bool((self.figures(terms)[0] <= _AIM * self.tolerance).all())

    def parts(self, terms: Terms) -> dict[str, Tensor]:
        """Return the terms of the cost, by name."""
        mismatch, broadening = self.figures(terms)
        miss = _MISS_PRICE * torch.sigmoid((mismatch / self.tolerance - 1) / _ROUNDING)
        return {
            'mismatch': _MISMATCH_PRICE * mismatch.maximum(_AIM * self.tolerance) + miss,
            'broadening': broadening**2 / 2,
            'size': _SIZE_PRICE * terms.size,
        }

    def total(self, terms: Terms) -> Tensor:
        """Return the cost."""
        return torch.stack(list(self.parts(terms).values())).sum(0)

    def __call__(self, terms: Terms) -> Terms:
        """Return the derivative by each term, with the corner at the tolerance rounded."""
        mismatch, broadening = self.figures(terms)
        share = mismatch / self.tolerance
        slope = _MISMATCH_PRICE * torch.sigmoid((share - _AIM) / _ROUNDING)
        missed = torch.sigmoid((share - 1) / _ROUNDING)
        slope += missed * (1 - missed) * (_MISS_PRICE / _ROUNDING) / self.tolerance
        return Terms(
            excess=_GAIN / 2 * slope / mismatch,
            size=torch.full_like(mismatch, _GAIN * _SIZE_PRICE),
            sharpness=-_GAIN / 2 * broadening**2 / terms.sharpness,
        )
