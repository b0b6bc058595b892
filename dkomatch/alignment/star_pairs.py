"""The linear map between two lists of star positions, each brightest first."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dkomatch.core.errors import import_extra
from dkomatch.core.types import FloatArray

_PAIR_RADIUS = 2.0
_MOST_STARS = 500
# The time that a search takes to fail grows steeply with this.
_PATTERN_STARS = 30
_ROUNDS = 3
# A map is believed if it pairs this many stars, or all of fewer, and this share of those it could.
_SURE_PAIRS = 5
_SURE_SHARE = 0.25
_TRIANGLE = 3
# About this share of the stars, the brightest, weigh the same in a fit.
_EQUAL_SHARE = 0.1
# With fewer pairs, the fit would turn their scatter into a shear.
_PAIRS_FOR_SHEAR = 20


class StarMap(NamedTuple):
    """The map ``matrix @ point + shift``, and the stars of the first list that it pairs."""

    matrix: FloatArray
    shift: FloatArray
    stars: FloatArray

    def __call__(self, points: FloatArray) -> FloatArray:
        """Move points, given as rows."""
        return points @ self.matrix.T + self.shift

    @property
    def largest_move(self) -> float:
        """The longest way that one of its stars moves."""
        return float(np.linalg.norm(self(self.stars) - self.stars, axis=1).max())


def find_star_map(ours: FloatArray, theirs: FloatArray) -> StarMap | None:
    """Return the map that takes our stars to theirs, or None if none is found."""
    ours, theirs = ours[:_MOST_STARS], theirs[:_MOST_STARS]
    if min(len(ours), len(theirs)) < _TRIANGLE:
        return None
    if found := _refine(StarMap(np.eye(2), np.zeros(2), ours), ours, theirs):
        return found
    astroalign = import_extra('astroalign', 'align', 'Alignment by stars')
    # astroalign shifts, turns and scales, but does not mirror.
    for mirror in (np.eye(2), np.diag([-1.0, 1.0])):
        try:
            guess = astroalign.find_transform(ours @ mirror, theirs, _PATTERN_STARS)[0].params
        except (astroalign.MaxIterError, ValueError):
            continue
        if found := _refine(StarMap(guess[:2, :2] @ mirror, guess[:2, 2], ours), ours, theirs):
            return found
    return None


def _refine(guess: StarMap, ours: FloatArray, theirs: FloatArray) -> StarMap | None:
    """Fit a map to all the stars that a guess pairs, if they are too many to be chance."""
    if not np.isfinite(guess.matrix).all():
        return None
    tree, low, high = KDTree(theirs), theirs.min(axis=0), theirs.max(axis=0)
    for _ in range(_ROUNDS):
        moved = guess(ours)
        distances, partners = tree.query(moved, distance_upper_bound=_PAIR_RADIUS)
        paired = np.isfinite(distances)
        if np.unique(partners[paired]).size < min(_SURE_PAIRS, len(ours), len(theirs)):
            return None
        matrix, shift = _fit(moved[paired], theirs[partners[paired]])
        guess = StarMap(matrix @ guess.matrix, matrix @ guess.shift + shift, ours[paired])
    covered = np.count_nonzero(((moved >= low) & (moved <= high)).all(axis=1))
    span = moved.min(axis=0), moved.max(axis=0)
    covering = np.count_nonzero(((theirs >= span[0]) & (theirs <= span[1])).all(axis=1))
    return guess if paired.sum() >= _SURE_SHARE * min(covered, covering) else None


def _fit(start: FloatArray, end: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Fit ``a + b z + c z*`` in the complex plane: a shift, a turn with a scale, and a shear."""
    z, goal = start @ [1, 1j], end @ [1, 1j]
    design = np.column_stack([np.ones_like(z), z, z.conj() * (len(z) >= _PAIRS_FOR_SHEAR)])
    # Positions get worse down the list, but the brightest may be saturated and must not decide.
    weights = 1 / (np.arange(len(z)) + 1 + _EQUAL_SHARE * len(z))
    a, b, c = np.linalg.lstsq(design * weights[:, np.newaxis], goal * weights)[0]
    columns = np.array([b + c, 1j * (b - c)])
    return np.array([columns.real, columns.imag]), np.array([a.real, a.imag])
