"""Measure how far the sources of two images lie apart."""

from typing import Any

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from dkomatch.core.types import FloatArray
from dkomatch.psf.epsf.detection import BRIGHT_SNR, Sources, detect
from dkomatch.psf.epsf.frame import Frame

_MOST_SOURCES = 300
_MATCH_RADIUS = 1.5
_TRIED_SHIFTS = 8
_GROWTH_ROUNDS = 8
# A match counts if chance gives as many pairs less often than this.
_FALSE_ALARM = 1e-3
# With fewer pairs than this, a rotation or a scale would fit their errors.
_PAIRS_FOR_ROTATION = 6
# With fewer sources than this, a failure to match proves nothing.
_SOURCES_TO_REFUTE = 4


def find_sources(image: Any) -> tuple[FloatArray, FloatArray]:
    """Return the ``(x, y)`` and rough fluxes of an image's sources, brightest first."""
    (sources,) = detect([Frame(image, 'image')])
    sources = _usable(sources)
    return sources['position'].copy(), sources['flux'].copy()


def source_offset(image1: Any, image2: Any) -> float | None:
    """
    Return the distance, in pixels, at which the sources of two images lie from each other.

    Under a rotation or a change of scale, nine sources in ten lie closer than that. It is
    infinite if the sources do not match at all, and None if they are too few to tell.
    """
    return catalog_offset(*detect([Frame(image1, 'image1'), Frame(image2, 'image2')]))


def catalog_offset(sources1: Sources, sources2: Sources) -> float | None:
    """Do the work of `source_offset` on two catalogues."""
    catalogs = [_usable(sources)[:_MOST_SOURCES] for sources in (sources1, sources2)]
    first, second = (sources['position'] @ np.array([1, 1j]) for sources in catalogs)
    if not len(first) or not len(second):
        return None
    area = max(np.ptp(np.r_[first, second].real) * np.ptp(np.r_[first, second].imag), 1e4)
    chance = len(first) * len(second) * np.pi * _MATCH_RADIUS**2 / area

    shifts = _likely_shifts(first, second)
    # The first of equal matches wins, and that is the one with the least shift.
    moves = max((_grow_match(first, second, shift) for shift in shifts), key=len)
    if len(moves):
        offset = float(np.percentile(np.abs(moves), 90))
        # A search over every pair's shift finds one match for nothing, and has many tries.
        searched = offset > 2 * _MATCH_RADIUS
        tries = len(first) * len(second) if searched else 1
        if len(moves) > 2 * searched and (
            tries * special.gammainc(len(moves) - searched, chance) < _FALSE_ALARM
        ):
            return offset
    bright = min(np.count_nonzero(sources['snr'] > BRIGHT_SNR) for sources in catalogs)
    return np.inf if bright >= _SOURCES_TO_REFUTE else None


def _usable(sources: Sources) -> Sources:
    """Drop hot pixels, which stay in place when the sky moves."""
    return sources[~sources['spike']]


def _plane(points: Any) -> FloatArray:
    """Turn complex points into ``(x, y)``."""
    return np.column_stack([points.real, points.imag])


def _likely_shifts(first: Any, second: Any) -> list[complex]:
    """Return no shift, and those that most pairs of sources vote for, the smallest first."""
    shifts = np.subtract.outer(second, first).ravel()
    tree = KDTree(_plane(shifts))
    votes = tree.query_ball_point(tree.data, _MATCH_RADIUS, return_length=True)
    chosen = [0j]
    for _ in range(_TRIED_SHIFTS):
        best = shifts[np.argmin(np.where(votes == votes.max(), np.abs(shifts), np.inf))]
        chosen.append(complex(best))
        votes[np.abs(shifts - best) < 2 * _MATCH_RADIUS] = 0
    return sorted(chosen, key=abs)


def _grow_match(first: Any, second: Any, shift: complex) -> Any:
    """Pair sources under a shift, then under a rotation and scale; return the pairs' fitted moves."""
    tree, moves = KDTree(_plane(second)), np.full(len(first), shift)
    for _ in range(_GROWTH_ROUNDS):
        distance, index = tree.query(_plane(first + moves))
        paired = distance < _MATCH_RADIUS
        if not paired.any():
            break
        found = second[index[paired]] - first[paired]
        moves = np.full(len(first), found.mean())
        if len(found) >= _PAIRS_FOR_ROTATION:
            # As complex numbers, a rotation with a scale is one factor.
            arm = first - first[paired].mean()
            moves += arm * np.vdot(arm[paired], found) / np.vdot(arm[paired], arm[paired])
    return moves[paired]
