"""
Tell the stars from all else that was detected, and say why each of the rest is left out.

The stars are the sharpest sources that share one shape, which may drift over the field.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from dkomatch.core.moments import FWHM_PER_SIGMA
from dkomatch.core.types import BoolArray, FloatArray, Shape
from dkomatch.image.box import Box
from dkomatch.image.image import Image
from dkomatch.sources import detection
from dkomatch.sources.detection import BRIGHT_SNR, SMOOTHING, Indices, Sources, detect_in

#: Fewer sources than this may share a shape by chance.
FEW_STARS = 5

# The 2 px that images may lie apart, and room for the error of two centers.
_MATCH_RADIUS = 3.0
# Detectors bend, and flat fields move the level, before a pixel is full.
_LINEAR_FRACTION = 0.9
# A Gaussian has a ``steepness`` of 0.37, and a nebula less. A trail has 0.5, and a ring 0.6.
_STEEP = 0.45
# The least and the most by which the `shape_vectors` of stars scatter, beyond their noise.
_SHAPE_SCATTER = (0.012, 0.035)


def point_sources(images: Sequence[Image], catalogs: Sequence[Sources]) -> list[Sources]:
    """Return the unsaturated point sources that all images show, row for row, brightest first."""
    return select_stars(images, catalogs, isolated=False)[0]


def is_point_source(image: Image, sources: Sources) -> BoolArray:
    """Flag the rows of one image's catalog that are unsaturated point sources."""
    return _classify([image], [sources], np.arange(len(sources))[np.newaxis], False) == ''


def select_stars(
    images: Sequence[Image], catalogs: Sequence[Sources], *, isolated: bool = True
) -> tuple[list[Sources], Counter[str]]:
    """
    Return each image's catalog of the stars that are good in all, and the count of the rest.

    With ``isolated``, those near an edge or a neighbor are left out, unless the others are few.
    """
    rows = np.array([_partners(catalogs[0], sources) for sources in catalogs])
    shared = rows[:, (rows >= 0).all(axis=0)]
    reasons = _classify(images, catalogs, shared, isolated)
    rejected = Counter(reasons[reasons != ''])
    for index, sources in enumerate(catalogs):
        rest = np.delete(sources, shared[0] if index == 0 else rows[index, rows[index] >= 0])
        tests = [rest['snr'] < BRIGHT_SNR, rest['spike']]
        rejected.update(np.select(tests, ['faint', 'cosmic ray'], 'not in every image').tolist())
    stars = [one[index[reasons == '']] for one, index in zip(catalogs, shared, strict=True)]
    return stars, rejected


def select_given(
    images: Sequence[Image], catalogs: Sequence[Sources], positions: FloatArray
) -> tuple[list[Sources], Counter[str]]:
    """Return the sources within 3 px of the given ``(x, y)``, but for the saturated ones."""
    found = []
    for image, sources in zip(images, catalogs, strict=True):
        # The catalog of a large frame is only a sample.
        missing = positions[_nearest(sources['position'], positions) < 0]
        boxes = [Box.around(x, y, 4).clipped(image.shape) for x, y in missing]
        more = [detect_in(image, box, 40) for box in boxes if not box.is_empty]
        merged = np.concatenate([sources, *more])
        found.append(merged[~merged['spike']])
    rows = np.array([_nearest(sources['position'], positions) for sources in found])
    is_found = (rows >= 0).all(axis=0)
    rows = np.unique(rows[:, is_found], axis=1)
    stars = [sources[index] for sources, index in zip(found, rows, strict=True)]
    saturated = np.any(list(map(_is_saturated, images, catalogs, stars)), axis=0)
    order = np.argsort(-stars[0]['flux'])
    rejected = Counter({'not found': int((~is_found).sum()), 'saturated': int(saturated.sum())})
    return [one[order[~saturated[order]]] for one in stars], +rejected


def saturation_level(image: Image, sources: Sources | None = None) -> float:
    """
    Return the pixel value from which an image is saturated, or infinity.

    It is the stated level, or that of a plateau on which the brightest ``sources`` end. By default
    those are sought around the highest pixels.
    """
    if sources is None:
        sources = np.concatenate([detect_in(image, box, 40) for box in _brightest_boxes(image)])
    sources = sources[~sources['spike'] & (sources['snr'] >= BRIGHT_SNR)]
    if not len(sources):
        return image.saturation
    sources = sources[np.argsort(-sources['peak'])]
    peak, sky = float(sources['peak'][0]), float(sources['sky'][0])
    linear = sky + _LINEAR_FRACTION * (peak - sky)
    top, below = sources[sources['peak'] >= linear], sources[sources['peak'] < linear][:FEW_STARS]
    if peak.is_integer() and peak - sky < 200:  # so few counts tie by chance
        return image.saturation
    ties = top['ties'][top['peak'] == peak]
    # Equal stars without noise tie too, in up to four pixels each, but leave no fainter ones.
    if ties.sum() >= 3 * np.median(below['ties']) if len(below) else ties.max() > 4:
        return min(image.saturation, peak)
    # A Gaussian has a flatness of 0.07. That of trails and rings is higher, and tells nothing.
    is_peaked = len(below) and np.median(below['steepness']) < _STEEP
    if is_peaked and top['flatness'].max() > max(0.14, 2 * below['flatness'][:3].max()):
        return min(image.saturation, linear)
    return image.saturation


def _brightest_boxes(image: Image, side: int = 256, count: int = 4) -> list[Box]:
    """Return the boxes with the highest pairs of adjacent pixels, which no hot pixel makes."""
    heights: list[tuple[float, Box]] = []
    for tile in detection.tiles(image.shape, (8, 8), 1024):
        data = image.read(tile).data
        pairs = np.minimum(data, np.roll(data, 1, axis=0))
        rows = np.array([np.fmax.reduce(pairs[y : y + side]) for y in range(0, len(data), side)])
        maxima = np.fmax.reduceat(rows, np.arange(0, data.shape[1], side), axis=1)
        boxes = tile.tiles((side, side))
        heights += zip(np.nan_to_num(maxima.ravel(), nan=-np.inf), boxes, strict=True)
    return [box for _, box in sorted(heights, key=lambda pair: -pair[0])[:count]]


def typical_covariance(stars: Sources) -> FloatArray:
    """Return the covariance of the stars as they are in the unsmoothed image."""
    variances, axes = np.linalg.eigh(np.median(stars['covariance'], axis=0))
    return axes * np.maximum(variances - SMOOTHING**2, 0.2) @ axes.T


def shape_vectors(covariances: FloatArray) -> FloatArray:
    """
    Return each covariance as the logarithm of its size, and two ellipticities.

    The distance between two such vectors is close to the mismatch of their two Gaussians.
    """
    variances, axes = np.linalg.eigh(covariances)
    log = axes * np.log(variances)[..., np.newaxis, :] @ axes.swapaxes(-1, -2)
    xx, yy, xy = log[..., 0, 0], log[..., 1, 1], log[..., 0, 1]
    return np.stack([xx + yy, xx - yy, 2 * xy], axis=-1) / 4


def effective_count(weights: FloatArray) -> float:
    """Return the number of equal weights that are worth as much as these."""
    return float(weights.sum() ** 2 / np.square(weights).sum())


def field_trend(
    positions: FloatArray, shape: Shape, weights: FloatArray, count: float | None = None
) -> tuple[FloatArray, FloatArray]:
    """
    Return the terms of a polynomial over a frame at each position, and their `regression`.

    Its order is what ``count`` stars can fix, by default the `effective_count`.
    """
    count = effective_count(weights) if count is None else count
    x, y = (2 * positions / shape[::-1] - 1).T
    terms = np.column_stack([x**0, x, y, x * x, x * y, y * y])
    terms = terms[:, : 1 if count < 6 else 3 if count < 36 else 6]
    return terms, regression(terms, weights, 1e-3)


def regression(terms: FloatArray, weights: FloatArray, ridge: float) -> FloatArray:
    """Return the matrix from values to coefficients; ``ridge`` damps all but the constant."""
    weighted = terms.T * weights / weights.sum()
    penalty = ridge * np.diag(np.arange(terms.shape[1]) > 0)
    return np.linalg.solve(weighted @ terms + penalty, weighted)


def _nearest(points: FloatArray, positions: FloatArray) -> Indices:
    """Return the row of the point that matches each position, or -1."""
    distance, rows = KDTree(points).query(positions)
    return np.where(distance < _MATCH_RADIUS, rows, -1)


def _partners(reference: Sources, sources: Sources) -> Indices:
    """Return the row of each reference source among ``sources``, or -1."""
    rows = _nearest(sources['position'], reference['position'])
    back = np.append(_nearest(reference['position'], sources['position']), -1)
    return np.where(back[rows] == np.arange(len(rows)), rows, -1)


def _is_saturated(image: Image, catalog: Sources, sources: Sources) -> BoolArray:
    level = saturation_level(image, catalog)
    return sources['peak'] - sources['sky'] >= _LINEAR_FRACTION * (level - sources['sky'])


def _classify(
    images: Sequence[Image], catalogs: Sequence[Sources], rows: Indices, isolated: bool
) -> NDArray[Any]:
    """Return the first reason against each source, or ''. ``rows[i]`` indexes ``catalogs[i]``."""
    sources = np.array([catalog[index] for catalog, index in zip(catalogs, rows, strict=True)])
    reasons, shape = np.full(rows.shape[1], '', dtype=object), detection.common_shape(images)

    def reject(reason: str, where: Any) -> None:
        reasons[(reasons == '') & np.atleast_2d(where).any(axis=0)] = reason

    reject('faint', sources['snr'] < BRIGHT_SNR)
    reject('cosmic ray', sources['spike'])
    reject('saturated', list(map(_is_saturated, images, catalogs, sources)))
    reject('edge', _near_edge(sources['position'], sources['covariance'], shape, 0.8))
    reject('confused', sources['confusion'] > 1 / BRIGHT_SNR)
    if not np.any(reasons == ''):
        return reasons
    (stellar, excess, _), hot = _stellar_locus(sources, reasons == '', shape)
    reject('cosmic ray', hot & ~stellar)
    # Few cameras have stars under 1.4 px wide, and the sizes of stars differ by less than 8%.
    reject('cosmic ray', ~stellar & (excess < 0) & _is_narrow(sources, 1.4))
    reject('bad pixels', ~stellar & sources['holed'])
    reject('sharper than the stars', ~stellar & (excess < -0.08))
    covariances = np.array([typical_covariance(one[stellar & (reasons == '')]) for one in sources])
    if isolated:
        edge = _near_edge(sources['position'], covariances[:, np.newaxis], shape, 1.5).any(axis=0)
        blend = np.any(list(map(_has_neighbor, catalogs, rows, covariances)), axis=0)
        for reason, where in (('edge', edge), ('blend', blend)):
            if np.count_nonzero(stellar & (reasons == '') & ~where) >= 2 * FEW_STARS:
                reject(reason, where)
    reject('galaxy or blend', ~stellar)
    # In units of √2 σ, an offset is the mismatch that it causes, like a difference of shapes.
    sigma = np.mean(np.linalg.det(covariances + SMOOTHING**2 * np.eye(2)) ** 0.25)
    moves = (sources['position'] - sources['position'].mean(axis=0)) / (np.sqrt(2) * sigma)
    # Starting from the half that moves least keeps a bright outlier from tilting the trend.
    moved = np.linalg.norm(moves - np.median(moves[:, stellar], axis=1, keepdims=True), axis=(0, 2))
    if np.count_nonzero(good := reasons == '') > 2:
        start = moved <= np.median(moved[good])
        reject('moved', ~_grow(sources, moves, good, start, shape).stellar)
    # A source that is over 20 px wide is a nebula, unless it has twins or a defocused star's edge.
    widths = FWHM_PER_SIGMA * np.linalg.det(covariances) ** 0.25
    reject('extended', (sources['steepness'] < _STEEP) & (widths.min() > 20 and stellar.sum() < 3))
    # Of a nebula's many knots a few stand out by chance, so one of a few stars must stand out more.
    confusion = sources['confusion'][:, reasons == ''].max(axis=0)
    is_nebulous = widths.min() > 10 or np.count_nonzero(reasons == 'confused') >= FEW_STARS
    if is_nebulous and len(confusion) < FEW_STARS:
        reject('confused', np.all(confusion > 0.3 / BRIGHT_SNR))
    return reasons


def _is_narrow(sources: Sources, fwhm: float) -> BoolArray:
    """Flag the sources whose short axis is under ``fwhm`` pixels."""
    variance = np.linalg.eigvalsh(sources['covariance'])[..., 0] - SMOOTHING**2
    return variance < (fwhm / FWHM_PER_SIGMA) ** 2


def _near_edge(positions: FloatArray, covariance: Any, shape: Shape, reach: float) -> BoolArray:
    """Flag the positions within ``reach`` FWHM of the edge; trails and rings end sooner."""
    fwhm = FWHM_PER_SIGMA * np.sqrt(np.diagonal(covariance, 0, -2, -1))
    room = np.minimum(positions, np.subtract(shape[::-1], 1) - positions)
    return np.any(room < np.minimum(reach * fwhm, 0.7 * fwhm + 6), axis=-1)


def _has_neighbor(catalog: Sources, rows: Indices, covariance: FloatArray) -> BoolArray:
    """Flag the rows with a neighbor of over 5% of their flux within 2.5 FWHM."""
    whitened = catalog['position'] @ np.linalg.cholesky(np.linalg.inv(covariance))
    pairs = KDTree(whitened).query_pairs(2.5 * FWHM_PER_SIGMA, output_type='ndarray')
    this, other = np.concatenate([pairs, pairs[:, ::-1]]).T
    disturbs = (catalog['flux'][other] > 0.05 * catalog['flux'][this]) & ~catalog['spike'][other]
    return np.isin(rows, this[disturbs])


class _Locus(NamedTuple):
    stellar: BoolArray
    #: The logarithm of each source's size over that of the stars near it.
    excess: FloatArray
    #: The number of candidates on it, or 0 if their shapes scatter more than those of stars do.
    members: int


def _stellar_locus(
    sources: Sources, candidates: BoolArray, shape: Shape
) -> tuple[_Locus, BoolArray]:
    """
    Return the stars among sources of shape ``(images, n)``, and the smeared hot pixels.

    Those share a shape too. They give way to a second locus that is larger, or that
    changes from image to image while they stay the same.
    """
    vectors = shape_vectors(sources['covariance'])
    first = _sharpest_locus(sources, vectors, candidates, shape)
    rest = candidates & ~first.stellar
    # Interpolation smears a hot pixel to 2.5 px at most.
    if rest.sum() >= FEW_STARS and _is_narrow(sources[:, first.stellar], 2.5).mean() > 0.5:
        second = _sharpest_locus(sources, vectors, rest, shape)
        values = np.dstack([vectors, np.log(sources['flux']) / 4])
        fixed, changing = (
            np.abs(np.median((values - values[0])[:, one.stellar], axis=1)).max()
            for one in (first, second)
        )
        is_static = fixed < _SHAPE_SCATTER[0] and changing > _SHAPE_SCATTER[1]
        if second.members >= max(FEW_STARS, 0 if is_static else (first.stellar & candidates).sum()):
            return second, first.stellar
    return first, np.zeros_like(rest)


def _sharpest_locus(
    sources: Sources, vectors: FloatArray, candidates: BoolArray, shape: Shape
) -> _Locus:
    """Grow a locus from the smallest shape that bright sources share."""
    rows, width = np.flatnonzero(candidates)[:600], 0.03  # within this, two stars look alike
    points = np.hstack(list(vectors[:, rows])) / np.sqrt(len(vectors))
    norms = np.square(points).sum(axis=1)
    closeness = np.exp((2 * points @ points.T - norms - norms[:, np.newaxis]) / (2 * width**2))
    alike = closeness.sum(axis=1)
    # Bright sources count more, but where no two are alike the sharpest is the best guess.
    snr = sources['snr'][:, rows].min(axis=0).clip(max=300 if alike.max() > 1.5 else BRIGHT_SNR)
    support = closeness @ np.log(2 * snr / BRIGHT_SNR)
    support[_is_narrow(sources[:, rows], 1.4).any(axis=0) & (alike < 2.5)] *= 1e-3  # cosmic rays
    size = vectors[:, rows, 0].mean(axis=0)
    sharpest = size[support >= 0.3 * support.max()].min()
    seed = rows[np.argmax(support * (np.abs(size - sharpest) < 1.5 * width))]

    # A narrow start keeps compact galaxies out, and a wide one follows a PSF that varies.
    distance = np.linalg.norm(vectors - vectors[:, [seed]], axis=2).max(axis=0)
    starts = [distance < radius for radius in (0.04, 0.1, 0.2, 0.4)]
    loci = [_grow(sources, vectors, candidates, start, shape) for start in starts]
    # A locus that has left its seed behind has wandered off among the galaxies.
    return max(loci, key=lambda locus: locus.members * locus.stellar[seed])


def _grow(
    sources: Sources, vectors: FloatArray, candidates: BoolArray, stellar: BoolArray, shape: Shape
) -> _Locus:
    """Fit a trend to the members and take in the sources within 4 σ, until nothing changes."""
    noise = 0.5 / sources['snr']  # of each component of a shape
    for _ in range(10):
        members = stellar & candidates
        count = int(members.sum())
        weights = members / (np.square(noise).mean(axis=0) + _SHAPE_SCATTER[0] ** 2)
        terms, solver = field_trend(sources['position'][0], shape, weights, count)
        residuals = vectors - terms @ (solver @ vectors)
        distance = np.linalg.norm(residuals, axis=2)
        # The median squared length of a normal vector of three components is 2.37 σ².
        variances = distance[:, members] ** 2 / 2.37 * count / max(count - terms.shape[1], 1)
        scatter = np.sqrt(np.median(variances - noise[:, members] ** 2, axis=1).clip(0))
        limit = 4 * np.hypot(scatter.clip(*_SHAPE_SCATTER)[:, np.newaxis], noise)
        updated = (distance < limit).all(axis=0)
        if not np.any(updated & candidates) or np.array_equal(updated, stellar):
            break
        stellar = updated
    is_tight = scatter.max() < _SHAPE_SCATTER[1]
    return _Locus(stellar, residuals[..., 0].mean(axis=0), count * is_tight)
