"""Round Moffat and Gaussian profiles of a given noise-equivalent area."""

import math
from typing import NamedTuple

import numpy as np

from dkomatch.core.moments import noise_area
from dkomatch.core.stamps import offsets
from dkomatch.core.types import FloatArray, Shape


class RoundPSF(NamedTuple):
    """A Moffat profile, ``(1 + 4 (2^(1/β) - 1) r² / fwhm²)^-β``, as `PSF.moffat` draws it."""

    #: The full width at half maximum, in pixels.
    fwhm: float
    #: The slope of the wings. It is infinite for a Gaussian.
    beta: float

    def __str__(self) -> str:
        if math.isinf(self.beta):
            return f'a Gaussian of FWHM {self.fwhm:.2f} px'
        return f'a Moffat profile of FWHM {self.fwhm:.2f} px and beta {self.beta:g}'

    @classmethod
    def of_area(cls, area: float, beta: float, shape: Shape) -> 'RoundPSF':
        """
        Return the profile whose stamp has a given noise-equivalent area.

        Parameters
        ----------
        area : float
            The noise-equivalent area, in pixels. It must be less than that of the whole stamp.
        beta : float
            The slope of the wings.
        shape : tuple of int
            The ``(ny, nx)`` of the stamp, which cuts the wings off.
        """
        # Any narrower profile lies in one pixel.
        narrow, wide = 0.1, 2.0 * max(shape)
        while wide - narrow > 1e-4 * wide:
            fwhm = (narrow + wide) / 2
            if noise_area(cls(fwhm, beta).draw(shape)) < area:
                narrow = fwhm
            else:
                wide = fwhm
        return cls(float(wide), beta)

    def draw(self, shape: Shape, center: tuple[float, float] = (0, 0)) -> FloatArray:
        """Sample it at unit sum on ``(ny, nx)`` pixels, at ``(x, y)`` from their middle."""
        x, y = offsets(shape)
        radius2 = 4 * ((x - center[0]) ** 2 + (y - center[1]) ** 2) / self.fwhm**2
        if math.isinf(self.beta):
            profile = np.exp2(radius2.min() - radius2)
        else:
            profile = (1 + (2 ** (1 / self.beta) - 1) * radius2) ** -self.beta
        return profile / profile.sum()
