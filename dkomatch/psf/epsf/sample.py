"""The stars that several images share, the PSFs that they give, and the doubts about them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dkomatch.core.fwhm import measure_fwhm
from dkomatch.core.grid import cell_centres
from dkomatch.core.moments import FWHM_PER_SIGMA, adaptive_moments, covariance_to_shape
from dkomatch.core.settings import check_odd_size
from dkomatch.core.types import BoolArray, FloatArray, Shape
from dkomatch.image.image import Image
from dkomatch.psf.epsf.cutouts import MAJORITY, Cutouts
from dkomatch.psf.epsf.stack import Stack
from dkomatch.psf.field import PSFField
from dkomatch.psf.model import PSF, MeasuredPSF
from dkomatch.sources.detection import BRIGHT_SNR, Indices, Sources, common_shape
from dkomatch.sources.selection import (
    FEW_STARS,
    field_terms,
    regression,
    select_given,
    select_stars,
    typical_covariance,
)

_OWN_PSF = 'give a PSF of your own (--psf on the command line)'


class NoStarError(ValueError):
    """The images have no star from which to build a PSF."""


class Doubt(NamedTuple):
    """A reason to distrust a PSF from stars."""

    #: 'few', 'galaxies', 'halo', 'variation' or 'cells'.
    kind: str
    #: The text of a warning.
    message: str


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

    def __init__(self, stack: Stack, rejected: Mapping[str, int], *, smooth: bool = False) -> None:
        data, noise, total = stack.combine(stack.weights, smooth=smooth)
        super().__init__(
            data, pixel_scale=stack.pixel_scale, oversampling=1, noise=noise, name=stack.name
        )
        self.positions: FloatArray = stack.positions.copy()
        self.fluxes: FloatArray = stack.fluxes * total
        self.rejected = dict(rejected)
        self._is_smooth = smooth or len(self.fluxes) < MAJORITY

    def summary(self) -> str:
        """
        Describe the ePSF and its stars.

        Returns
        -------
        str
            One line.
        """
        _, axis_ratio, angle = covariance_to_shape(adaptive_moments(self.data).covariance)
        return (
            f'{self.name}: FWHM {measure_fwhm(self.data):.2f} px, axis ratio {axis_ratio:.2f} at '
            f'{angle:.0f} deg, noise {(self.noise or 0) / np.linalg.norm(self.data):.1%}, '
            f'{"a smooth model " * self._is_smooth}'
            f'from {describe_stars(len(self.fluxes), self.rejected)}'
        )


class EPSFField(PSFField):
    """An effective PSF at any position, from the stars around it."""

    def __init__(
        self, stack: Stack, rejected: Mapping[str, int], grid: tuple[int, int], smooth: bool
    ) -> None:
        self.shape, self.name = stack.frame_shape, stack.name
        self._stack, self._grid, self._smooth = stack, grid, smooth
        self.positions: FloatArray = stack.positions.copy()
        self.fluxes: FloatArray = stack.fluxes * stack.combine(stack.weights, smooth=smooth).total
        self.rejected = dict(rejected)

    def at(self, x: float, y: float) -> PSF:
        """Return the ePSF at a 0-based position."""
        if not np.isfinite([x, y]).all():
            raise ValueError(f'A position in {self.name} must be finite, but is ({x}, {y}).')
        stack = self._stack
        # No star says how the PSF goes on beyond the frame.
        x, y = np.clip([x, y], 0, np.subtract(stack.frame_shape[::-1], 1))
        data, noise, _ = stack.combine(stack.local_weights(self._grid, x, y), smooth=self._smooth)
        return MeasuredPSF(
            data, pixel_scale=stack.pixel_scale, oversampling=1, noise=noise, name=self.name
        )

    def summary(self) -> str:
        """Describe the field and its stars in one line."""
        xs, ys = cell_centres(self._stack.frame_shape, self._grid)
        widths = [measure_fwhm(self.at(x, y).data) for x in xs for y in ys]
        return (
            f'{self.name}: FWHM {min(widths):.2f} to {max(widths):.2f} px over {len(xs)} x '
            f'{len(ys)} cells, from {describe_stars(len(self.fluxes), self.rejected)}'
        )


@dataclass(frozen=True, eq=False)
class StarSample:
    """What `collect_stars` returns: the same stars, brightest first, in each of several images."""

    stacks: list[Stack]
    #: The number of sources that were left out, for each reason.
    rejected: Counter[str]

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def positions(self) -> FloatArray:
        """The 0-based ``(x, y)`` of the stars."""
        return self.stacks[0].positions

    def subset(self, rows: Any) -> 'StarSample':
        """Return some of the stars, given by index or by mask."""
        return replace(self, stacks=[stack.subset(rows) for stack in self.stacks])

    def psfs(self, grid: tuple[int, int] | None = None, *, smooth: bool = False) -> list[Any]:
        """Return each image's `EPSF`, or `EPSFField` for a grid; with ``smooth``, Moffat models."""
        if grid is None:
            return [EPSF(stack, self.rejected, smooth=smooth) for stack in self.stacks]
        return [EPSFField(stack, self.rejected, grid, smooth) for stack in self.stacks]

    def variation(self) -> list[float]:
        """Return each image's `Stack.variation`."""
        return [stack.variation() for stack in self.stacks]

    def suggested_grid(self, tolerance: float = 0.05) -> tuple[int, int] | None:
        """Return a grid of about ten stars a cell, if the PSF varies by more than ``tolerance``."""
        side = int(np.clip(np.sqrt(len(self) / 10), 2, 5))
        return (side, side) if max(self.variation()) > tolerance else None

    def doubts(self, grid: tuple[int, int] | None = None) -> list[Doubt]:
        """Return the reasons to distrust `psfs` of that grid."""
        found = [
            self._doubt_of_stars(),
            self._doubt_of_halo(),
            self._doubt_of_variation() if grid is None else self._doubt_of_cells(grid),
        ]
        return [doubt for doubt in found if doubt]

    def _doubt_of_stars(self) -> Doubt | None:
        count, kind = len(self), 'galaxies'
        extended, sharper = (
            self.rejected[k] for k in ('galaxy or blend', 'sharper than the stars')
        )
        if count < FEW_STARS:
            kind = 'few'
            reason = f'Fewer than {FEW_STARS} make a noisy ePSF, and cannot be told from galaxies.'
        elif (scatter := max(stack.scatter for stack in self.stacks)) > 0.1:
            reason = f'They differ from each other by {scatter:.0%}, as galaxies would.'
        # Among many galaxies some are alike by chance, but not dozens.
        elif sharper > count / 4 or (extended > 3 * count and count < 40):
            reason = 'So many sources have other shapes that these may be compact galaxies.'
        else:
            return None
        return Doubt(
            kind,
            f'The ePSF of {_names(self.stacks)} rests on {describe_stars(count, self.rejected)}. '
            f'{reason} Check its FWHM, use a larger part of the frame, or {_OWN_PSF}.',
        )

    def _doubt_of_halo(self, tolerance: float = 0.03) -> Doubt | None:
        stack = max(self.stacks, key=Stack.halo)
        if stack.halo() < tolerance:
            return None
        return Doubt(
            'halo',
            f'The stars of {stack.name} have a halo that is wider than the stamp of {stack.size} '
            f'px. At least {stack.halo():.0%} of their light lies outside it, and is not matched. '
            f'Use a larger stamp (size= in build_epsf, else stamp_size= or --stamp-size), or '
            f'{_OWN_PSF}.',
        )

    def _doubt_of_variation(self) -> Doubt | None:
        if (grid := self.suggested_grid()) is None:
            return None
        value, name = max(zip(self.variation(), [one.name for one in self.stacks], strict=True))
        return Doubt(
            'variation',
            f'One PSF does not fit the field: from place to place the stars differ from their mean '
            f'by {value:.0%} in {name}, where up to 5% passes. Let the PSF vary, with --grid '
            f'{grid[0]} {grid[1]} on the command line, or with build_epsf_fields and '
            'SpatiallyVaryingMatcher.',
        )

    def _doubt_of_cells(self, grid: tuple[int, int], listed: int = 8) -> Doubt | None:
        shape = self.stacks[0].frame_shape
        counts = np.bincount(_cells(self.positions, shape, grid), minlength=grid[0] * grid[1])
        xs, ys = cell_centres(shape, grid)
        short = [
            f'({i}, {j}) at x={xs[i]:.0f}, y={ys[j]:.0f} has {counts[j * grid[0] + i]}'
            for j, i in np.argwhere(counts.reshape(grid[::-1]) < MAJORITY)
        ]
        if not short or counts.size == 1:
            return None
        more = f'; and {len(short) - listed} more' if len(short) > listed else ''
        return Doubt(
            'cells',
            f'In {_names(self.stacks)}, {len(short)} of the {counts.size} cells have fewer than '
            f'{MAJORITY} stars and borrow from their neighbors: cell '
            f'{"; ".join(short[:listed])}{more}. A coarser grid gives each cell more.',
        )


def collect_stars(
    images: Sequence[Image],
    catalogs: Sequence[Sources],
    *,
    size: int | None = None,
    stars: FloatArray | None = None,
    grid: tuple[int, int] = (1, 1),
) -> StarSample:
    """
    Choose, cut out and clean the stars that the images share. It issues no warning.

    Parameters
    ----------
    images, catalogs : sequence
        One or more images that are registered to 2 px, and the sources of each.
    size : int, optional
        The odd side of the PSFs, in pixels. By default about 8 FWHM, and more for a halo.
    stars : ndarray, optional
        The 0-based ``(x, y)`` of the stars to use.
    grid : (int, int)
        The ``(nx, ny)`` cells over which to spread the stars.

    Raises
    ------
    NoStarError
    """
    shape = common_shape(images)
    check_size(size, shape)
    found, rejected = (
        select_stars(images, catalogs) if stars is None else select_given(images, catalogs, stars)
    )
    if not len(found[0]):
        raise _no_star_error(images, catalogs, rejected, given=stars is not None)
    variances = [np.linalg.eigvalsh(typical_covariance(sources)) for sources in found]
    minor, major = FWHM_PER_SIGMA * np.sqrt(variances).T
    # The wings reach 3 FWHM beyond the core, but defocus widens only the core.
    radius = int(np.ceil(np.max(major + np.minimum(3 * minor, np.maximum(30, minor)))))
    # A small size does not bring the sky closer.
    radius = max(radius, 12, (size or 0) // 2)
    for _ in range(3):
        sample = _cut_out(images, catalogs, found, radius, size or 2 * radius + 1, grid)
        radius = round(1.6 * radius)
        if size or 4 * radius > min(shape) or max(map(Stack.halo, sample.stacks)) < 0.015:
            break
    return replace(sample, rejected=rejected + sample.rejected)


def check_size(size: int | None, shape: Shape, least: int = 7) -> None:
    """Refuse an ePSF that is too small for a star, or leaves the image no sky."""
    if size is not None and not least <= check_odd_size('size', size) < max(shape):
        raise ValueError(
            f'size must be at least {least} and less than the side of the image, {max(shape)}, '
            f'but is {size} (--stamp-size on the command line). Leave it out to have it chosen.'
        )


def _cut_out(
    images: Sequence[Image],
    catalogs: Sequence[Sources],
    stars: list[Sources],
    radius: int,
    size: int,
    grid: tuple[int, int],
) -> StarSample:
    """Stack the brightest stars of each cell, with the sky from beyond ``radius`` pixels."""
    half, count = radius + max(radius // 5, 4), grid[0] * grid[1]
    # The pixels of all cutouts set the time and the memory.
    most = min(max(150, 40 * count), max(min(count + 1, 8) * 250_000 // (2 * half + 1) ** 2, 10))
    cells = _cells(stars[0]['position'], common_shape(images), grid)
    rank = np.empty(len(cells), int)
    for cell in np.unique(cells):
        rank[cells == cell] = np.arange(np.count_nonzero(cells == cell))
    rows = np.sort(np.argsort(rank, kind='stable')[:most])

    reasons = np.full(len(rows), '', dtype=object)
    fits = [Cutouts(im, one[rows], half, reasons) for im, one in zip(images, stars, strict=True)]
    for fit, catalog in zip(fits, catalogs, strict=True):
        fit.fit(catalog)
    # With one set of weights, what the images share (an error of position, a faint companion)
    # enters every ePSF alike and drops out of the kernels. No star counts as better than 1%.
    weights = 1 / np.mean([fit.relative_variance(0.01) for fit in fits], axis=0)
    positions = np.mean([fit.positions for fit in fits], axis=0)
    reasons[_has_moved(fits, positions, weights, reasons == '')] = 'moved'
    # The images share their pixels. Headers that differ must not have the ePSFs resampled.
    scale = next((image.pixel_scale for image in images if image.pixel_scale is not None), None)
    stacks = [
        Stack(
            name=fit.image.name,
            frame_shape=fit.image.shape,
            pixel_scale=scale,
            size=size,
            sky_radius=radius,
            covariance=fit.covariance,
            profile=fit.profile,
            scatter=fit.scatter,
            stamps=fit.registered(positions),
            good=fit.good,
            positions=positions,
            weights=weights,
            offsets=fit.positions - positions,
            fluxes=fit.fluxes,
            covariances=sources['covariance'][rows],
            noise=fit.noise,
            wide_noise=fit.wide_noise,
        )
        for fit, sources in zip(fits, stars, strict=True)
    ]
    rejected = Counter(reasons[reasons != '']) + Counter({'not needed': len(cells) - len(rows)})
    return StarSample(stacks, rejected).subset(reasons == '')


def _has_moved(
    fits: Sequence[Cutouts], positions: FloatArray, weights: FloatArray, kept: BoolArray
) -> BoolArray:
    """Flag the stars whose offset between the images is 5 σ, and 0.05 px, from the trend."""
    offsets = np.hstack([fit.positions - positions for fit in fits])
    residual = offsets - np.median(offsets[kept], axis=0)
    for _ in range(3):
        distance = np.linalg.norm(residual, axis=1)
        # The median length of a normal vector of two components is 1.18 σ.
        sigma = np.median((distance * np.sqrt(weights))[kept]) / 1.18 / np.sqrt(weights)
        moved = distance > np.maximum(5 * sigma, 0.05)
        terms = field_terms(positions, fits[0].image.shape, np.count_nonzero(kept & ~moved))
        residual = offsets - terms @ (regression(terms, weights * (kept & ~moved)) @ offsets)
    return moved & kept


def _cells(positions: FloatArray, shape: Shape, grid: tuple[int, int]) -> Indices:
    """Return the cell of each position, counted along x first."""
    cells = ((positions + 0.5) * grid / shape[::-1]).astype(int).clip(0, np.subtract(grid, 1))
    return cells[:, 1] * grid[0] + cells[:, 0]


def _no_star_error(
    images: Sequence[Image], catalogs: Sequence[Sources], rejected: Counter[str], *, given: bool
) -> NoStarError:
    """Return the error for images that share no star; it names those that have none at all."""
    place = _names(images)
    if len(images) > 1 and not given:
        alone = [select_stars([im], [one]) for im, one in zip(images, catalogs, strict=True)]
        empty = [index for index, one in enumerate(alone) if not len(one.stars[0])]
        if empty:
            place = _names([images[index] for index in empty])
            rejected = sum((alone[index].rejected for index in empty), Counter())
    advice = 'Use a larger or deeper part of the frame, name the stars (stars= or --stars)'
    if 'saturated' in rejected:
        advice = 'Set saturation= or --saturation if that level is wrong, use more of the frame'
    elif given:
        advice = 'Check that the positions (stars= or --stars) lie within 3 px of stars'
    return NoStarError(
        f'No usable star was found in {place} '
        f'({_list_reasons(rejected) if rejected else "no source was detected"}). An ePSF needs an '
        f'unsaturated star whose peak is {BRIGHT_SNR:g} σ above its surroundings, in every image. '
        f'{advice}, or {_OWN_PSF}.'
    )


def describe_stars(count: int, rejected: Mapping[str, int]) -> str:
    """Say how many stars were used, and what was left out."""
    used = f'{count} star{"" if count == 1 else "s"}'
    return f'{used} ({_list_reasons(rejected)})' if rejected else used


def _list_reasons(rejected: Mapping[str, int]) -> str:
    return 'left out: ' + ', '.join(f'{n} {why}' for why, n in Counter(rejected).most_common())


def _names(images: Sequence[Image | Stack]) -> str:
    """Join the names as in a sentence."""
    *first, last = (image.name for image in images)
    return f'{", ".join(first)} and {last}' if first else last
