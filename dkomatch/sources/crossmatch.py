"""Pair the sources of two images, whatever their shift, rotation, scale and parity."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special
from scipy.spatial import KDTree

from dkomatch.core.types import ComplexArray, FloatArray
from dkomatch.sources.detection import BRIGHT_SNR, Sources
from dkomatch.sources.transform import (
    FALSE_ALARM,
    Transform,
    fit_simplest_transform,
    fit_transform,
    to_complex,
    to_xy,
)

#: Kernels take up an offset of this many pixels; images further apart must be aligned.
MAX_OFFSET = 2.0


class CrossMatch(NamedTuple):
    """The sources that two images have in common."""

    #: From positions in the first image to those in the second.
    transform: Transform
    #: How far it moves each of the paired sources, in pixels.
    moves: FloatArray
    #: The standard error of its shift, in pixels.
    error: float


def cross_match(
    first: Sources,
    second: Sources,
    *,
    radius: float = 1.5,
    pixel_size: float = 1.0,
    thorough: bool = False,
    max_sources: int = 3000,
) -> CrossMatch | None:
    """
    Find the transform under which more sources coincide than chance explains, if there is one.

    Parameters
    ----------
    first, second : Sources
        The catalogs, brightest first.
    radius : float
        The distance within which two sources are one, in the pixels of the coarser image.
    pixel_size : float
        That of the coarser image, if its positions were converted to the other's pixels.
    thorough : bool
        Whether to search all orientations even if some sources coincide in place.
    max_sources : int
        How many of each catalog are used.
    """
    first, second = (_usable(one)[:max_sources] for one in (first, second))
    if not len(first) or not len(second):
        return None
    catalogs = _Catalogs(first, second, radius * pixel_size)
    pairs = _search(catalogs, thorough)
    return None if pairs is None else catalogs.refine(pairs)


def catalog_offset(first: Sources, second: Sources, min_sources: int = 4) -> float | None:
    """
    Return the distance, in pixels, within which nine in ten sources lie of their counterparts.

    It is zero if their errors explain it. If none are paired, it is infinite where both catalogs
    have ``min_sources`` bright ones, and else None: a failure to pair so few proves nothing.
    """
    if found := cross_match(first, second):
        offset = float(np.percentile(found.moves, 90))
        return offset if offset > 3 * found.error else 0.0
    bright = min(np.sum(_usable(one)['snr'] > BRIGHT_SNR) for one in (first, second))
    return np.inf if bright >= min_sources else None


def _usable(sources: Sources, max_error: float = 0.75) -> Sources:
    """Drop hot pixels, which stay in place when the sky moves, and the knots of a nebula."""
    return sources[~sources['spike'] & (_position_errors(sources) < max_error)]


def _position_errors(sources: Sources, floor: float = 0.01) -> FloatArray:
    """Return each source's σ, in pixels, times its relative noise, confusion and ``floor``."""
    relative = np.sqrt(sources['snr'].clip(1) ** -2 + sources['confusion'] ** 2 + floor**2)
    return np.abs(np.linalg.det(sources['covariance'])) ** 0.25 * relative


class _Pairs(NamedTuple):
    transform: Transform
    #: Indices into the first catalog, and those of their counterparts in the second.
    ours: NDArray[np.intp]
    theirs: NDArray[np.intp]


class _Catalogs:
    """Two catalogs, and what a transform makes of them."""

    def __init__(self, first: Sources, second: Sources, radius: float) -> None:
        self.first, self.second, self.radius = first, second, radius
        self.start, self.end = to_complex(first['position']), to_complex(second['position'])
        self.tree = KDTree(second['position'])

    def pair(self, transform: Transform) -> _Pairs:
        """Give each source of the second catalog to the brightest that lands on it."""
        moved, radius = to_xy(transform(self.start)), self.radius * max(transform.scale, 1)
        distance, index = self.tree.query(moved, distance_upper_bound=radius)
        (near,) = np.nonzero(np.isfinite(distance))
        theirs, brightest = np.unique(index[near], return_index=True)
        return _Pairs(transform, near[brightest], theirs)

    def grow(self, guess: Transform) -> _Pairs:
        """Fit a guess to the sources that it pairs, for as long as that pairs more."""
        pairs, count = self.pair(guess), 0
        while len(pairs.ours) > count:
            count = len(pairs.ours)
            # With few pairs, a rotation would fit their errors.
            terms = 2 if count >= 6 else min(len(guess.coefficients), count)
            start, end = self.start[pairs.ours], self.end[pairs.theirs]
            pairs = self.pair(fit_transform(start, end, terms, mirrored=guess.mirrored))
        return pairs

    def refine(self, pairs: _Pairs) -> CrossMatch:
        """Grow with robust fits of any model."""
        ours, theirs = _position_errors(self.first), _position_errors(self.second)
        while True:
            start, end = self.start[pairs.ours], self.end[pairs.theirs]
            weights = 1 / (
                ours[pairs.ours] ** 2 + (theirs[pairs.theirs] / pairs.transform.scale) ** 2
            )
            transform, error = fit_simplest_transform(start, end, weights, pairs.transform)
            if len((pairs := self.pair(transform)).ours) <= len(start):
                return CrossMatch(transform, np.abs(transform(start) - start), error)

    def score(self, pairs: _Pairs, color_scatter: float = 0.5) -> float:
        """Count pairs by how well their log fluxes agree: a lattice pairs up under many shifts."""
        fluxes = np.abs([self.first['flux'][pairs.ours], self.second['flux'][pairs.theirs]])
        ratios = np.diff(np.log(fluxes.clip(np.finfo(fluxes.dtype).tiny)), axis=0)
        return float(np.exp(-0.5 * ((ratios - np.median(ratios)) / color_scatter) ** 2).sum())

    def is_significant(self, pairs: _Pairs) -> bool:
        """
        Tell whether chance would hardly give so many pairs, so close, under so short a move.

        The number of chance pairs is a Poisson variable. Its mean comes from the neighbors
        within 50 radii, which allows for clusters and for frames that overlap in part.
        """
        transform, terms = pairs.transform, len(pairs.transform.coefficients)
        if len(pairs.ours) < terms:
            return False
        moved, radius = transform(self.start), self.radius * max(transform.scale, 1)
        neighbors = self.tree.count_neighbors(KDTree(to_xy(moved)), 50 * radius) - len(pairs.ours)
        # Twice as many, since near an edge half of the circle is empty.
        chance = (2 * neighbors + 1) / 50**2
        # Each coefficient can be chosen so as to make one pair.
        longest = max(np.abs(moved - self.start)[pairs.ours].max() / radius, 1)
        trials = min(chance * longest**2, len(self.start) * len(self.end)) ** terms
        misses = np.sort(np.abs(moved[pairs.ours] - self.end[pairs.theirs]))[terms:] / radius
        tails = special.gammainc(np.arange(len(misses)) + 1, chance * misses.clip(0.1) ** 2)
        return bool(trials * (len(tails) * tails).min(initial=1) < FALSE_ALARM)

    def best(self, guesses: Iterator[Transform]) -> _Pairs | None:
        """Grow each guess, and return the significant one of the highest score."""
        grown = [pairs for pairs in map(self.grow, guesses) if len(pairs.ours)]
        return next(filter(self.is_significant, sorted(grown, key=self.score)[::-1]), None)


def _search(catalogs: _Catalogs, thorough: bool, preference: float = 0.75) -> _Pairs | None:
    """Try the sources in place first: that stands if it scores ``preference`` times another."""
    start, end, radius = catalogs.start, catalogs.end, catalogs.radius
    in_place = catalogs.best(iter([Transform()]))
    if in_place is None:
        shifted = catalogs.best(_likely_shifts(start, end, radius))
        return shifted or catalogs.best(_similar_triangles(start, end))
    score = catalogs.score(in_place) / preference
    if score < min(len(start), len(end)):
        shifted = catalogs.best(_likely_shifts(start, end, radius))
        if shifted and catalogs.score(shifted) > score:
            return shifted
    # If other sources move together, those in place are defects of the detector.
    rest = np.delete(start, in_place.ours), np.delete(end, in_place.theirs)
    if min(map(len, rest)) < 3:
        return in_place
    moving = catalogs.best(_likely_shifts(*rest, radius))
    if moving is None and thorough:
        moving = catalogs.best(_similar_triangles(*rest))
    is_sky = moving and len(moving.ours) > 4 and np.isin(moving.ours, in_place.ours).mean() < 0.2
    return moving if is_sky else in_place


def _likely_shifts(
    start: ComplexArray, end: ComplexArray, radius: float, brightest: int = 100, count: int = 4
) -> Iterator[Transform]:
    """Yield the ``count`` shifts that most pairs of the ``brightest`` sources vote for."""
    shifts = np.subtract.outer(end[:brightest], start[:brightest]).ravel()
    agreeing = KDTree(to_xy(shifts)).query_pairs(radius, output_type='ndarray')
    votes = np.bincount(agreeing.ravel(), minlength=len(shifts))
    for _ in range(min(count, len(shifts))):
        best = shifts[np.argmin(np.where(votes == votes.max(), np.abs(shifts), np.inf))]
        yield Transform(np.array([best]))
        votes[np.abs(shifts - best) < 2 * radius] = -1


def _similar_triangles(start: ComplexArray, end: ComplexArray) -> Iterator[Transform]:
    """Yield guesses of any orientation and scale. Either frame may be a small part of the other."""
    if min(len(start), len(end)) < 3:
        return
    for mirrored in (False, True):
        ours = start.conj() if mirrored else start
        found = [*_locate(ours, end), *(pair[::-1] for pair in _locate(end, ours))]
        for here, there in found:
            yield fit_transform(here.conj() if mirrored else here, there, 2, mirrored=mirrored)


def _locate(
    part: ComplexArray,
    whole: ComplexArray,
    brightest: int = 50,
    tolerance: float = 0.01,
    count: int = 3,
) -> Iterator[tuple[ComplexArray, ComplexArray]]:
    """
    Yield triangles of the brightest sources of one list, with their likely images in another.

    Each pair of similar triangles is a hypothesis, and the sources around them test it, as in
    Lang et al. (2010, AJ 139, 1782).

    Parameters
    ----------
    part, whole : ndarray
        Positions as ``x + iy``, brightest first.
    brightest : int
        How many sources of ``part`` are used.
    tolerance : float
        How far the third vertex may miss, in units of the longest side.
    count : int
        How many pairs to yield.
    """
    part = part[:brightest]
    (ours, our_shapes), (theirs, their_shapes) = _triangles(part), _triangles(whole)
    similar = our_shapes.sparse_distance_matrix(their_shapes, tolerance, output_type='ndarray')
    ours, theirs = ours[similar['i']], theirs[similar['j']]
    around = KDTree(to_xy(part)).query(to_xy(ours.mean(axis=1)), min(len(part), 9))[1]
    factor = (theirs[:, 1:2] - theirs[:, :1]) / (ours[:, 1:2] - ours[:, :1])
    predicted = theirs[:, :1] + factor * (part[around] - ours[:, :1])
    distances = KDTree(to_xy(whole)).query(to_xy(predicted), 2)[0]
    # By chance, the squared ratio of the distances to the two nearest sources is uniform.
    log_chance = np.log((distances[..., 0] / distances[..., 1].clip(1e-6)).clip(tolerance))
    for index in np.argsort(log_chance.sum(axis=1))[:count]:
        yield ours[index], theirs[index]


def _triangles(points: ComplexArray, neighbors: int = 4) -> tuple[ComplexArray, KDTree]:
    """
    Return triangles of nearby sources, and a tree of their shapes.

    They are drawn from the brightest 8, 16, 32, … sources, so that some depth is that of the
    other image. The shape is where the third vertex lies if the longest side runs from 0 to 1.
    """
    found = []
    for power in range(3, max(len(points) - 1, 4).bit_length() + 1):
        subset = to_xy(points[: 2**power])
        near = KDTree(subset).query(subset, min(neighbors + 1, len(subset)))[1]
        found += [near[:, [0, *two]] for two in combinations(range(1, near.shape[1]), 2)]
    vertices = points[np.unique(np.sort(np.concatenate(found)), axis=0)]
    opposite = np.abs(np.roll(vertices, 1, axis=1) - np.roll(vertices, -1, axis=1))
    vertices = np.take_along_axis(vertices, np.argsort(opposite), 1)[opposite.min(axis=1) > 0]
    first, second, third = vertices.T
    return vertices, KDTree(to_xy((third - first) / (second - first)))
