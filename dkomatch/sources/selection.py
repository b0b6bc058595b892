"""Tell the stars from all else that was detected, and say why each of the rest is left out."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from dkomatch.core.moments import FWHM_PER_SIGMA
from dkomatch.core.types import BoolArray, FloatArray, Shape
from dkomatch.image.image import Image
from dkomatch.sources.detection import BRIGHT_SNR, SMOOTHING, Sources
from dkomatch.sources.locus import is_thin, stellar_locus

# The 2 px that images may lie apart, and room for the error of two centres.
_MATCH_RADIUS = 3.0
# Detectors bend, and flat fields move the level, before a pixel is full.
_LINEAR_SHARE = 0.9
_FLAT_TOP_SHARE = 0.1
_TIED_PIXELS = 5
# Distances are in units of the stars' own FWHM, in each direction.
_EDGE_DISTANCE = 1.5
_BLEND_DISTANCE = 2.5
# Trails and rings end soon after their FWHM, and need only this many pixels more.
_EDGE_PIXELS = 6
_BLEND_FLUX_RATIO = 0.05
# The logarithm of the size at which a source is clearly smaller than the stars.
_SHARPER = -0.08


def select_stars(
    frames: Sequence[Image], catalogs: Sequence[Sources]
) -> tuple[list[Sources], Counter[str]]:
    """Return the sources that are good stars in every frame, and the count of the rest."""
    partners = [_partners(catalogs[0], sources) for sources in catalogs]
    shared = np.all([index >= 0 for index in partners], axis=0)
    rejected: Counter[str] = Counter()
    verdicts = np.full(len(shared), '', dtype=object)
    for frame, sources, index in zip(frames, catalogs, partners, strict=True):
        reasons = _judge(frame, sources, np.isin(np.arange(len(sources)), index[shared]))
        verdicts = np.where(verdicts == '', np.append(reasons, '')[index], verdicts)
        rejected.update(np.delete(reasons, index[index >= 0]))
    rejected.update(verdicts[verdicts != ''])
    good = verdicts == ''
    return [s[index[good]] for s, index in zip(catalogs, partners, strict=True)], rejected


def typical_covariance(stars: Sources) -> FloatArray:
    """Return the covariance of the stars as they are in the unsmoothed image."""
    variances, axes = np.linalg.eigh(np.median(stars['covariance'], axis=0))
    return axes * np.maximum(variances - SMOOTHING**2, 0.2) @ axes.T


def _partners(reference: Sources, sources: Sources) -> NDArray[np.intp]:
    """Return the row of each reference source among ``sources``, or -1."""
    if not len(reference) or not len(sources):
        return np.full(len(reference), -1)
    distance, index = KDTree(sources['position']).query(reference['position'])
    back = KDTree(reference['position']).query(sources['position'][index])[1]
    return np.where((distance < _MATCH_RADIUS) & (back == np.arange(len(back))), index, -1)


def _judge(frame: Image, sources: Sources, shared: BoolArray) -> NDArray[Any]:
    """Return the first reason against each source, or '' for a good star."""
    reasons = np.full(len(sources), '', dtype=object)

    def reject(reason: str, where: BoolArray) -> None:
        reasons[(reasons == '') & where] = reason

    reject('faint', sources['snr'] < BRIGHT_SNR)
    reject('cosmic ray', sources['spike'])
    reject('saturated', _saturated(sources, reasons == '', frame.saturation))
    reject('edge', _near_edge(sources, sources['covariance'], frame.shape, reach=1))
    candidates = shared & (reasons == '')
    if candidates.any():
        stellar, excess, _ = stellar_locus(sources, candidates, frame.shape)
        covariance = typical_covariance(sources[stellar & candidates])
        reject('edge', _near_edge(sources, covariance, frame.shape, _EDGE_DISTANCE))
        reject('cosmic ray', ~stellar & is_thin(sources) & (excess < 0))
        reject('bad pixels', ~stellar & sources['holed'])
        reject('blend', _crowded(sources, covariance, shared & (reasons != 'cosmic ray')))
        reject('sharper than the stars', shared & ~stellar & (excess < _SHARPER))
        reject('galaxy or blend', ~stellar)
    reject('not in every image', ~shared)
    return reasons


def _saturated(sources: Sources, real: BoolArray, level: float) -> BoolArray:
    """Flag the sources that reach the stated level, or one at which peaks are cut flat."""
    if real.any():
        highest = sources[real][np.argmax(sources['peak'][real])]
        on_top = real & _reach(sources, highest['peak'])
        below = sources['flatness'][real & ~on_top][:_TIED_PIXELS]
        # Trails and rings are flat at any brightness, so fainter sources set the standard.
        limit = max(_FLAT_TOP_SHARE, 2 * np.median(below)) if len(below) else np.inf
        top = sources[on_top]
        tied = top['ties'][top['peak'] == highest['peak']]
        # Equal stars without noise tie too, but do not leave fainter ones.
        is_clipped = tied.sum() >= 3 if len(below) else tied.max() >= _TIED_PIXELS
        if is_clipped or np.any(top['flatness'] > limit):
            level = min(level, highest['peak'])
    return _reach(sources, level)


def _reach(sources: Sources, level: float) -> BoolArray:
    """Flag the sources whose peak comes close to a level."""
    return sources['peak'] - sources['sky'] >= _LINEAR_SHARE * (level - sources['sky'])


def _near_edge(sources: Sources, covariance: FloatArray, shape: Shape, reach: float) -> BoolArray:
    """Flag the sources within ``reach`` FWHM of the frame's edge."""
    fwhm = FWHM_PER_SIGMA * np.sqrt(np.diagonal(covariance, 0, -2, -1))
    margin = np.minimum(reach * fwhm, 0.7 * fwhm + _EDGE_PIXELS)
    room = np.minimum(sources['position'], np.subtract(shape[::-1], 1) - sources['position'])
    return np.any(room < margin, axis=1)


def _crowded(sources: Sources, covariance: FloatArray, real: BoolArray) -> BoolArray:
    """Flag the sources with a real neighbour too close and too bright to be masked."""
    whitened = sources['position'] @ np.linalg.cholesky(np.linalg.inv(covariance)) / FWHM_PER_SIGMA
    pairs = KDTree(whitened).query_pairs(_BLEND_DISTANCE, output_type='ndarray')
    this, other = np.concatenate([pairs, pairs[:, ::-1]]).T
    disturbing = sources['flux'][other] > _BLEND_FLUX_RATIO * sources['flux'][this]
    return np.isin(np.arange(len(sources)), this[disturbing & real[other]])
