"""The stars of several images on common centres, and their weighted means."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from astropy.units import Quantity

from dkomatch.core.moments import FWHM_PER_SIGMA
from dkomatch.core.stamps import middle
from dkomatch.core.types import BoolArray, FloatArray, Shape
from dkomatch.image.image import Image
from dkomatch.psf.epsf.cutouts import Cutouts
from dkomatch.psf.epsf.wings import quieten_wings
from dkomatch.sources.detection import Sources
from dkomatch.sources.selection import typical_covariance

_LEAST_RADIUS = 12
# The wings reach this many FWHM beyond the core, but defocus widens only the core.
_WING_FWHMS = 3
_LONGEST_WING = 30
# The sky is measured in a frame this much wider than the stamp.
_SKY_MARGIN = 0.2
_LEAST_SKY_MARGIN = 4


@dataclass(frozen=True, eq=False)
class Stack:
    """The stars of one image, free of sky and neighbours, at unit flux."""

    name: str
    frame_shape: Shape
    pixel_scale: Quantity | None
    stamps: FloatArray
    #: False where a stamp holds the mean of the other stars in place of its own pixel.
    good: BoolArray
    #: The ``(x, y)`` on which the stamps are centred, and their weights: the same in every image.
    positions: FloatArray
    weights: FloatArray
    #: Where each star lies in its stamp.
    offsets: FloatArray
    fluxes: FloatArray
    #: Each star's covariance, as it was detected.
    covariances: FloatArray
    covariance: FloatArray
    #: The typical mismatch of one star with the model, beyond its noise.
    scatter: float
    #: A stamp's variance is ``sky_variance + photon_variance * stamp``.
    sky_variance: FloatArray
    photon_variance: FloatArray
    #: The factor by which correlation between pixels raises the variance of their sum.
    correlation: float

    def combine(self, shares: FloatArray) -> tuple[FloatArray, float, float]:
        """Return the unit-sum mean with the given shares, its noise, and its former sum."""
        mean = np.tensordot(shares.astype(np.float32), self.stamps, 1).astype(float)
        variance = self._variance(shares, mean.clip(0).ravel()).reshape(mean.shape)
        psf, noise = quieten_wings(
            mean, variance, shares @ self.offsets, self.covariance, self.correlation
        )
        total = float(psf.sum())
        if not total > 0:
            raise ValueError(
                f'The stars of {self.name} must stand above their sky, but their mean sums to '
                f'{total:.2g} times their flux. Mask what lies around them, use a larger part of '
                'the frame, or give a PSF of your own (--psf on the command line).'
            )
        return psf / total, noise / total, total

    def _variance(self, shares: FloatArray, light: FloatArray) -> FloatArray:
        """Return the variance of each pixel of a mean, in which gaps pass their share on."""
        good = self.good.reshape(len(shares), -1).astype(np.float32)
        passed = (1 - shares @ good) / np.maximum(self.weights @ good, self.weights.min())
        per_star = np.stack([self.sky_variance, self.photon_variance])
        own, mixed, others = (
            per_star * factor @ good
            for factor in (shares**2, shares * self.weights, self.weights**2)
        )
        sky, photons = own + 2 * passed * mixed + passed**2 * others
        return np.where(good.any(axis=0), sky + photons * light, np.inf)


class Radii(NamedTuple):
    """Distances from a star, in pixels."""

    #: Half the side of the ePSF.
    stamp: int
    #: Where the sky begins, and half the side of the cutout that holds it.
    sky: int
    cutout: int


def choose_radii(stars: Sequence[Sources], size: int | None) -> Radii:
    """Return radii that suit the broadest image. A small ``size`` does not bring the sky closer."""
    variances = [np.linalg.eigvalsh(typical_covariance(sources)) for sources in stars]
    minor, major = FWHM_PER_SIGMA * np.sqrt(variances).T
    reach = major + np.minimum(_WING_FWHMS * minor, np.maximum(_LONGEST_WING, minor))
    wings = max(int(np.ceil(reach.max())), _LEAST_RADIUS)
    stamp = wings if size is None else size // 2
    sky = max(stamp, wings)
    return Radii(stamp, sky, sky + max(round(_SKY_MARGIN * sky), _LEAST_SKY_MARGIN))


def make_stacks(
    frames: Sequence[Image], stars: Sequence[Sources], radii: Radii
) -> tuple[list[Stack], Counter[str]]:
    """Return a stack for each frame, or none if no star is left; also count the stars dropped."""
    images = [Cutouts(*pair, radii.sky, radii.cutout) for pair in zip(frames, stars, strict=True)]
    reasons = images[0].reasons
    for image in images:
        image.reasons = reasons
        image.refine()
    kept, rejected = reasons == '', Counter(reasons[reasons != ''])
    if not kept.any():
        return [], rejected
    # With one set of weights, what the images share (an error of position, a faint companion)
    # enters every ePSF alike and drops out of the kernels.
    weights = 1 / np.mean([image.relative_variance() for image in images], axis=0)
    positions = np.mean([image.positions for image in images], axis=0)
    # The images share their pixels. Headers that differ must not have the ePSFs resampled.
    scale = next((frame.pixel_scale for frame in frames if frame.pixel_scale is not None), None)
    shape = (2 * radii.stamp + 1,) * 2
    stacks = [
        Stack(
            name=image.frame.name,
            frame_shape=image.frame.shape,
            pixel_scale=scale,
            stamps=middle(image.registered(positions), shape)[kept],
            good=middle(image.good, shape)[kept],
            positions=positions[kept],
            weights=weights[kept] / weights[kept].sum(),
            offsets=(image.positions - positions)[kept],
            fluxes=image.fluxes[kept],
            covariances=sources['covariance'][kept],
            covariance=image.covariance,
            correlation=image.correlation,
            scatter=image.scatter,
            sky_variance=(image.sky_noise / image.fluxes)[kept] ** 2,
            photon_variance=image.photon_variance / image.fluxes[kept],
        )
        for image, sources in zip(images, stars, strict=True)
    ]
    return stacks, rejected
