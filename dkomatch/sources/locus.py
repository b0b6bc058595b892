"""Find the stars among the sources, by the shape that they share."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from dkomatch.core.types import BoolArray, FloatArray, Shape
from dkomatch.sources.detection import BRIGHT_SNR, SMOOTHING, Sources
from dkomatch.sources.surfaces import polynomial_terms, shape_vectors, smoother

# Shapes are compared as `shape_vectors`, in which 0.01 is a change of 1% in width.
_CLUSTER_WIDTH = 0.03
_CLUSTER_SUPPORT = 0.3
_CLUSTER_SAMPLE = 1000
_START_RADII = (0.04, 0.1, 0.2, 0.4)
# Stars scatter about their trend by this much, at least and at most, beyond their noise.
_LEAST_SCATTER = 0.012
_MOST_SCATTER = 0.035
_CLIP = 4.0
_ROUNDS = 10
# Above this signal-to-noise ratio, a source is no better a witness.
_AMPLE_SNR = 300
# A source thinner than this σ, in pixels, may be a cosmic ray unless others share its shape.
_THIN_SIGMA = 0.6


class Locus(NamedTuple):
    """How each source compares with the stars near it."""

    stellar: BoolArray
    #: The logarithm of each source's size over that of the stars.
    excess: FloatArray
    scatter: float


def stellar_locus(sources: Sources, candidates: BoolArray, shape: Shape) -> Locus:
    """
    Flag the sources that have the shape of the stars near them.

    The stars grow from the sharpest cluster of shapes. A narrow start keeps compact galaxies out,
    and a wide one follows a PSF that changes over the field; the largest tight set wins.
    """
    vectors = shape_vectors(sources['covariance'])
    rows = np.flatnonzero(candidates)[:_CLUSTER_SAMPLE]
    seed = rows[_sharpest_cluster(sources[rows], vectors[rows])]
    distance = np.linalg.norm(vectors - vectors[seed], axis=1)
    loci = [_grow(sources, vectors, candidates, distance < start, shape) for start in _START_RADII]
    # A set that has left its seed behind has wandered off among the galaxies.
    tight = [one for one in loci if one.scatter < _MOST_SCATTER and one.stellar[seed]]
    return max(tight or loci[:1], key=lambda one: np.count_nonzero(one.stellar & candidates))


def is_thin(sources: Sources) -> BoolArray:
    """Flag the sources whose short axis is as narrow as that of a cosmic ray."""
    return np.linalg.eigvalsh(sources['covariance'])[:, 0] < _THIN_SIGMA**2 + SMOOTHING**2


def _sharpest_cluster(sources: Sources, vectors: FloatArray) -> int:
    """Return the row in the middle of the smallest shape that bright sources share."""
    closeness = np.exp(-cdist(vectors, vectors, 'sqeuclidean') / (2 * _CLUSTER_WIDTH**2))
    support = closeness @ np.log(2 * sources['snr'].clip(max=_AMPLE_SNR) / BRIGHT_SNR)
    support[is_thin(sources) & (closeness.sum(axis=1) < 2.5)] *= 1e-3
    supported = np.flatnonzero(support >= _CLUSTER_SUPPORT * support.max())
    sharpest = vectors[supported, 0].min()
    return int(np.argmax(support * (np.abs(vectors[:, 0] - sharpest) < 1.5 * _CLUSTER_WIDTH)))


def _grow(
    sources: Sources, vectors: FloatArray, candidates: BoolArray, stellar: BoolArray, shape: Shape
) -> Locus:
    """Fit a trend to the members and take in the sources near it, until nothing changes."""
    noise = 0.5 / sources['snr']
    for _ in range(_ROUNDS):
        members = stellar & candidates
        count = int(np.count_nonzero(members))
        terms = polynomial_terms(sources['position'], shape, count)
        weights = 1 / (noise[members] ** 2 + _LEAST_SCATTER**2)
        residuals = vectors - terms @ smoother(terms[members], weights, 1e-3) @ vectors[members]
        distance = np.linalg.norm(residuals, axis=1)
        # The median squared length of a normal vector of three components is 2.37 σ².
        variances = distance[members] ** 2 / 2.37 * count / max(count - terms.shape[1], 1)
        scatter = float(np.sqrt(max(np.median(variances - noise[members] ** 2), 0)))
        updated = distance < _CLIP * np.hypot(
            np.clip(scatter, _LEAST_SCATTER, _MOST_SCATTER), noise
        )
        if not np.any(updated & candidates) or np.array_equal(updated, stellar):
            break
        stellar = updated
    return Locus(stellar, residuals[:, 0], scatter)
