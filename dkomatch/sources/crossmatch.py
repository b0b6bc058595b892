"""Measure how far the sources of two images lie apart."""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from dkomatch.core.types import ComplexArray, FloatArray
from dkomatch.image.image import Image
from dkomatch.sources.detection import BRIGHT_SNR, Sources, detect

#: Kernels take up an offset of this many pixels; images further apart must be aligned.
MAX_OFFSET = 2.0

_MOST_SOURCES = 300
_MATCH_RADIUS = 1.5
_TRIED_SHIFTS = 8
_GROWTH_ROUNDS = 8
# A match counts if chance gives as many pairs less often than this.
_FALSE_ALARM = 1e-3
# Sources are taken to spread over at least this many pixels.
_LEAST_AREA = 1e4
# With fewer pairs than this, a rotation or a scale would fit their errors.
_PAIRS_FOR_ROTATION = 6
# With fewer sources than this, a failure to match proves nothing.
_SOURCES_TO_REFUTE = 4
# The scatter that colours give to the logarithm of a flux ratio.
_FLUX_SCATTER = 0.5
# The match in place stands unless it scores less than this share of another.
_IN_PLACE_SHARE = 0.75


class _Match(NamedTuple):
    #: How far each paired source moves, by the fitted transform.
    distances: FloatArray
    #: The number of pairs, each counted by how well its fluxes agree.
    score: float


def find_sources(image: Image) -> tuple[FloatArray, FloatArray]:
    """Return the ``(x, y)`` and rough fluxes of an image's sources, brightest first."""
    (sources,) = detect([image])
    sources = _usable(sources)
    return sources['position'].copy(), sources['flux'].copy()


def source_offset(image1: Image, image2: Image) -> float | None:
    """
    Return the distance, in pixels, at which the sources of two images lie from each other.

    Under a slight rotation or change of scale, nine sources in ten lie closer than that. It is
    infinite if the sources do not match under one, and None if they are too few to tell.
    """
    return catalog_offset(*detect([image1, image2]))


def catalog_offset(sources1: Sources, sources2: Sources) -> float | None:
    """Do the work of `source_offset` on two catalogues."""
    first, second = (_usable(sources)[:_MOST_SOURCES] for sources in (sources1, sources2))
    if not len(first) or not len(second):
        return None
    distances = _best_match(first, second).distances
    if len(distances):
        offset = float(np.percentile(distances, 90))
        if _is_significant(first, second, len(distances), searched=offset > 2 * _MATCH_RADIUS):
            return offset
    bright = min(np.count_nonzero(sources['snr'] > BRIGHT_SNR) for sources in (first, second))
    return np.inf if bright >= _SOURCES_TO_REFUTE else None


def _usable(sources: Sources) -> Sources:
    """Drop hot pixels, which stay in place when the sky moves."""
    return sources[~sources['spike']]


def _best_match(first: Sources, second: Sources) -> _Match:
    """Return the match in place, unless a shift gives a clearly better one."""
    in_place = _grow_match(first, second, 0j)
    if in_place.score >= _IN_PLACE_SHARE * min(len(first), len(second)):
        return in_place
    shifted = (_grow_match(first, second, shift) for shift in _likely_shifts(first, second))
    best = max(shifted, key=lambda match: match.score)
    return in_place if in_place.score >= _IN_PLACE_SHARE * best.score else best


def _is_significant(first: Sources, second: Sources, pairs: int, *, searched: bool) -> bool:
    """Tell whether chance could hardly give so many pairs."""
    extent = np.ptp(np.concatenate([first['position'], second['position']]), axis=0)
    tries = len(first) * len(second)
    expected = tries * np.pi * _MATCH_RADIUS**2 / max(extent.prod(), _LEAST_AREA)
    if not searched:
        return bool(special.gammainc(pairs, expected) < _FALSE_ALARM)
    # A search tries the shift of every pair, and so gets one pair for nothing.
    return pairs > 2 and bool(tries * special.gammainc(pairs - 1, expected) < _FALSE_ALARM)


def _points(sources: Sources) -> ComplexArray:
    """Return positions as complex numbers, for which a rotation with a scale is one factor."""
    return sources['position'] @ np.array([1, 1j])


def _plane(points: ComplexArray) -> FloatArray:
    """Turn complex points into ``(x, y)``."""
    return np.column_stack([points.real, points.imag])


def _likely_shifts(first: Sources, second: Sources) -> list[complex]:
    """Return the shifts that most pairs of sources vote for."""
    shifts = np.subtract.outer(_points(second), _points(first)).ravel()
    pairs = KDTree(_plane(shifts)).query_pairs(_MATCH_RADIUS, output_type='ndarray')
    votes = np.bincount(pairs.ravel(), minlength=len(shifts))
    chosen = []
    for _ in range(_TRIED_SHIFTS):
        best = shifts[np.argmin(np.where(votes == votes.max(), np.abs(shifts), np.inf))]
        chosen.append(complex(best))
        votes[np.abs(shifts - best) < 2 * _MATCH_RADIUS] = -1
    return chosen


def _grow_match(first: Sources, second: Sources, shift: complex) -> _Match:
    """Pair sources under a shift, and then under the rotation and scale that the pairs show."""
    start, end = _points(first), _points(second)
    tree, moves = KDTree(second['position']), np.full(len(first), shift)
    for _ in range(_GROWTH_ROUNDS):
        distance, index = tree.query(_plane(start + moves))
        paired = distance < _MATCH_RADIUS
        if not paired.any():
            return _Match(np.empty(0), 0)
        found = end[index[paired]] - start[paired]
        moves = np.full(len(first), found.mean())
        if len(found) >= _PAIRS_FOR_ROTATION:
            arm = start - start[paired].mean()
            moves += arm * np.vdot(arm[paired], found) / np.vdot(arm[paired], arm[paired])
    # Stars on a lattice pair up under many shifts, but their fluxes agree under only one.
    ratios = np.log(second['flux'][index[paired]] / first['flux'][paired])
    agreement = np.exp(-0.5 * ((ratios - np.median(ratios)) / _FLUX_SCATTER) ** 2)
    return _Match(np.abs(moves[paired]), float(agreement.sum()))
