"""What the ePSF builders return."""

from collections.abc import Mapping

import numpy as np

from dkomatch.core.grid import cell_centres
from dkomatch.core.moments import adaptive_moments, covariance_to_shape
from dkomatch.core.types import FloatArray
from dkomatch.psf.epsf.stacks import Stack
from dkomatch.psf.epsf.variation import local_shares
from dkomatch.psf.field import PSFField
from dkomatch.psf.model import PSF, MeasuredPSF


class EPSF(MeasuredPSF):
    """
    An effective PSF, with the stars that it was built from.

    `build_epsf` and `build_epsfs` make it. It is a `PSF` on the image's own pixels, whose
    ``noise`` is measured.

    Attributes
    ----------
    positions : ndarray
        The 0-based ``(x, y)`` of the stars used, with a row for each.
    fluxes : ndarray
        Their fluxes, in the image's units.
    rejected : dict
        The number of sources that were left out, for each reason.
    """

    def __init__(self, stack: Stack, rejected: Mapping[str, int]) -> None:
        data, noise, total = stack.combine(stack.weights)
        super().__init__(
            data, pixel_scale=stack.pixel_scale, oversampling=1, noise=noise, name=stack.name
        )
        self.positions: FloatArray = stack.positions.copy()
        self.fluxes: FloatArray = stack.fluxes * total
        self.rejected = dict(rejected)

    def summary(self) -> str:
        """
        Describe the ePSF and its stars.

        Returns
        -------
        str
            One line.
        """
        moments = adaptive_moments(self.data)
        _, axis_ratio, angle = covariance_to_shape(moments.covariance)
        noise = (self.noise or 0) / np.linalg.norm(self.data)
        return (
            f'{self.name}: FWHM {moments.fwhm:.2f} px, axis ratio {axis_ratio:.2f} at {angle:.0f} '
            f'deg, noise {noise:.1%}, from {describe_stars(len(self.fluxes), self.rejected)}'
        )


class EPSFField(PSFField):
    """An effective PSF at any position, from the stars around it."""

    def __init__(self, stack: Stack, rejected: Mapping[str, int], grid: tuple[int, int]) -> None:
        self.shape, self.name = stack.frame_shape, stack.name
        self._stack, self._grid = stack, grid
        self.positions: FloatArray = stack.positions.copy()
        self.fluxes: FloatArray = stack.fluxes * stack.combine(stack.weights)[2]
        self.rejected = dict(rejected)

    def at(self, x: float, y: float) -> PSF:
        """Return the ePSF at a 0-based position."""
        if not np.isfinite([x, y]).all():
            raise ValueError(f'A position in {self.name} must be finite, but is ({x}, {y}).')
        # No star says how the PSF goes on beyond the frame.
        x, y = np.clip([x, y], 0, np.subtract(self._stack.frame_shape[::-1], 1))
        data, noise, _ = self._stack.combine(local_shares(self._stack, self._grid, x, y))
        return MeasuredPSF(
            data, pixel_scale=self._stack.pixel_scale, oversampling=1, noise=noise, name=self.name
        )

    def summary(self) -> str:
        """Describe the field and its stars in one line."""
        xs, ys = cell_centres(self._stack.frame_shape, self._grid)
        widths = [adaptive_moments(self.at(x, y).data).fwhm for x in xs for y in ys]
        return (
            f'{self.name}: FWHM {min(widths):.2f} to {max(widths):.2f} px over {len(xs)} x '
            f'{len(ys)} cells, from {describe_stars(len(self.fluxes), self.rejected)}'
        )


def describe_stars(count: int, rejected: Mapping[str, int]) -> str:
    """Say how many stars were used, and what was left out."""
    used = f'{count} star{"" if count == 1 else "s"}'
    return f'{used} (left out: {describe_rejected(rejected)})' if rejected else used


def describe_rejected(rejected: Mapping[str, int]) -> str:
    """List the reasons with their counts, the most frequent first."""
    reasons = sorted(rejected, key=lambda reason: -rejected[reason])
    return ', '.join(f'{rejected[reason]} {reason}' for reason in reasons)
