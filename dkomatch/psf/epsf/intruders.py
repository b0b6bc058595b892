"""Find the neighbours, cosmic rays and defects in the cutouts of stars."""

import numpy as np
from scipy import ndimage

from dkomatch.core.stamps import odd_above
from dkomatch.core.types import BoolArray, FloatArray
from dkomatch.psf.epsf.interpolation import shift

# A patch belongs to something else if it departs by this many σ, and by this share of the star.
_SIGNIFICANCE = 4.0
_SHARE = 0.5
# A coma or a ghost may make one side of a star this much brighter than the other.
_LOPSIDED_SHARE = 2.0
_FINE_BOX = 3
_WIDE_CLIP = 2.0
# The others say nothing of a pixel in which they have less than this share of the weight.
_LEAST_WEIGHT = 1e-5


def against_others(
    residuals: FloatArray, model: FloatArray, weights: FloatArray, variances: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """
    Return each star's residual from the mean of the others, its variance, and its tolerance.

    ``weights`` are those of each pixel in the model. A star is part of that model, so that its
    plain residual hides its own faults and shows those of the rest.
    """
    others = weights.sum(axis=0) - weights
    noise = np.square(weights) * variances
    unchecked = others < _LEAST_WEIGHT * weights.sum(axis=0).max()
    others[unchecked] = np.inf
    residuals = residuals * weights.sum(axis=0) / others
    variance = variances + (noise.sum(axis=0) - noise).clip(0) / np.square(others)
    return residuals, variance, _SHARE * np.abs(model)


def against_itself(
    stars: FloatArray, offsets: FloatArray, variances: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Do as `against_others` for a lone star, with itself turned by half a circle."""
    turned = shift(stars[:, ::-1, ::-1], 2 * offsets)
    return (
        stars - turned,
        np.broadcast_to(2 * variances, stars.shape),
        _LOPSIDED_SHARE * abs(turned),
    )


def find_intruders(
    residuals: FloatArray, variance: FloatArray, tolerance: FloatArray, fwhm: float, *, dark: bool
) -> BoolArray:
    """Flag the patches that are too bright, or with ``dark`` too dark, with a margin."""
    excess = np.sign(residuals) * (np.abs(residuals) - tolerance).clip(0)
    excess = (excess / np.sqrt(variance)).astype(np.float32)
    fine = _box_significance(excess, _FINE_BOX)
    found = (fine > _SIGNIFICANCE) | (dark & (fine < -2 * _SIGNIFICANCE))
    # A wide box finds faint neighbours and wings. The clip keeps bright ones from filling it.
    wide = _box_significance(excess.clip(-_WIDE_CLIP, _WIDE_CLIP), odd_above(max(1.5 * fwhm, 5)))
    return ndimage.maximum_filter(found, (1, 3, 3)) | (wide > _SIGNIFICANCE)


def _box_significance(stamps: FloatArray, box: int) -> FloatArray:
    """Return the sums over square boxes, in σ, of stamps whose noise is one."""
    return box * ndimage.uniform_filter(stamps, (1, box, box))
