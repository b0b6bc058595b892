"""The stars that several images share, the PSFs that they give, and the warnings about them."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dkomatch.core.grid import cell_centers
from dkomatch.core.moments import (
    FWHM_PER_SIGMA,
    adaptive_moments,
    covariance_to_shape,
    measure_fwhm,
)
from dkomatch.core.settings import check_odd_size
from dkomatch.core.types import FloatArray, Shape
from dkomatch.image.image import Image
from dkomatch.psf.epsf.cutouts import MAJORITY, Cutouts
from dkomatch.psf.epsf.stack import Stack
from dkomatch.psf.field import PSFField
from dkomatch.psf.model import PSF, MeasuredPSF
from dkomatch.sources import selection
from dkomatch.sources.detection import BRIGHT_SNR, Indices, Sources, common_shape, detect

_OWN_PSF = 'give a PSF of your own (--psf on the command line)'
# The fraction of the light that a stamp may miss; ordinary seeing leaves up to about this much.
_HALO = 0.03


class NoStarError(ValueError):
    """The images have no star from which to build a PSF."""


class Doubt(NamedTuple):
    """A reason to distrust a PSF from stars, with the text of a warning."""

    kind: str  # 'stars', 'halo', 'variation' or 'cells'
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
        data, noise, total = stack.combine(stack.weights, smooth)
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
        self.fluxes: FloatArray = stack.fluxes * stack.combine(stack.weights, smooth)[2]
        self.rejected = dict(rejected)

    def at(self, x: float, y: float) -> PSF:
        """Return the ePSF at a 0-based position."""
        if not np.isfinite([x, y]).all():
            raise ValueError(f'A position in {self.name} must be finite, but is ({x}, {y}).')
        stack = self._stack
        # No star says how the PSF goes on beyond the frame.
        x, y = np.clip([x, y], 0, np.subtract(stack.frame_shape[::-1], 1))
        data, noise, _ = stack.combine(stack.local_weights(self._grid, x, y), self._smooth)
        return MeasuredPSF(
            data, pixel_scale=stack.pixel_scale, oversampling=1, noise=noise, name=self.name
        )

    def summary(self) -> str:
        """Describe the field and its stars in one line."""
        xs, ys = cell_centers(self._stack.frame_shape, self._grid)
        widths = [measure_fwhm(self.at(x, y).data) for x in xs for y in ys]
        return (
            f'{self.name}: FWHM {min(widths):.2f} to {max(widths):.2f} px over {len(xs)} x '
            f'{len(ys)} cells, from {describe_stars(len(self.fluxes), self.rejected)}'
        )


class StarSample:
    """
    The same stars in each of several images, brightest first, as `collect_stars` returns them.

    It takes the images, their catalogs and their chosen stars. A PSF has ``size`` pixels a side,
    and the sky lies beyond ``radius`` pixels.
    """

    def __init__(
        self,
        images: Sequence[Image],
        catalogs: Sequence[Sources],
        stars: list[Sources],
        size: int,
        radius: int,
    ) -> None:
        reasons, fits = np.full(len(stars[0]), '', dtype=object), []
        for image, catalog, sources in zip(images, catalogs, stars, strict=True):
            fits.append(Cutouts(image, sources, radius + max(radius // 5, 4), reasons))
            fits[-1].fit(catalog)
        # With one set of weights, what the images share (an error of position, a faint companion)
        # enters every ePSF alike and drops out of the kernels. No star counts as better than 1%.
        weights = 1 / np.mean([fit.relative_variance(0.01) for fit in fits], axis=0)
        positions = np.mean([fit.positions for fit in fits], axis=0)
        self.stacks = [Stack(fit, positions, weights, size, radius) for fit in fits]
        #: The 0-based ``(x, y)`` of the stars.
        self.positions = self.stacks[0].positions
        #: The number of sources that were left out, for each reason.
        self.rejected = Counter(reasons[reasons != ''])

    def __len__(self) -> int:
        return len(self.positions)

    def psfs(self, grid: tuple[int, int] | None = None, *, smooth: bool = False) -> list[Any]:
        """Return each image's `EPSF`, or `EPSFField` for a grid; with ``smooth``, Moffat models."""
        if grid is None:
            return [EPSF(stack, self.rejected, smooth=smooth) for stack in self.stacks]
        return [EPSFField(stack, self.rejected, grid, smooth) for stack in self.stacks]

    @property
    def is_trusted(self) -> bool:
        """Whether the sources are many and alike enough to be taken for stars."""
        return not self._doubt_of_stars()

    def suggested_grid(self, tolerance: float = 0.05) -> tuple[int, int] | None:
        """Return a grid of about ten stars a cell, if the PSF varies by more than ``tolerance``."""
        side = int(np.clip(np.sqrt(len(self) / 10), 2, 5))
        return (side, side) if any(one.variation > tolerance for one in self.stacks) else None

    def doubts(self, grid: tuple[int, int] | None = None) -> Iterator[Doubt]:
        """Yield the reasons to distrust the `psfs` of that grid."""
        if reason := self._doubt_of_stars():
            stars = describe_stars(len(self), self.rejected)
            yield Doubt(
                'stars',
                f'The ePSF of {_names(self.stacks)} rests on {stars}. {reason} Check its FWHM, use '
                f'a larger part of the frame, or {_OWN_PSF}.',
            )
        if (stack := max(self.stacks, key=lambda one: one.halo)).halo > _HALO:
            yield Doubt(
                'halo',
                f'The stars of {stack.name} have a halo that is wider than the stamp of '
                f'{stack.size} px: about {stack.halo:.0%} of their light, or more, is not matched. '
                f'Use a larger stamp (--stamp-size; size= in build_epsf), or {_OWN_PSF}.',
            )
        if grid is None and (cells := self.suggested_grid()):
            stack = max(self.stacks, key=lambda one: one.variation)
            yield Doubt(
                'variation',
                'One PSF does not fit the field: from place to place the stars differ from their '
                f'mean by {stack.variation:.0%} in {stack.name}, where up to 5% passes. Let the '
                f'PSF vary, with --grid {cells[0]} {cells[1]} on the command line, or with '
                'build_epsf_fields and SpatiallyVaryingMatcher.',
            )
        if grid and grid != (1, 1) and (short := self._short_cells(grid)):
            more = f'; and {len(short) - 8} more' if len(short) > 8 else ''
            yield Doubt(
                'cells',
                f'In {_names(self.stacks)}, {len(short)} of the {grid[0] * grid[1]} cells have '
                f'fewer than {MAJORITY} stars and borrow from their neighbors: cell '
                f'{"; ".join(short[:8])}{more}. A coarser grid gives each cell more.',
            )

    def _doubt_of_stars(self) -> str:
        if (count := len(self)) < selection.FEW_STARS:
            return 'So few make a noisy ePSF, and cannot be told from galaxies.'
        # Seeing and pixel phases make stars differ by a few percent.
        if (scatter := max(stack.scatter for stack in self.stacks)) > 0.1:
            return f'They differ from each other by {scatter:.0%}, as galaxies would.'
        # Among many galaxies some are alike by chance, but not dozens.
        is_minority = self.rejected['galaxy or blend'] > 3 * count and count < 40
        if is_minority or self.rejected['sharper than the stars'] > count / 4:
            return 'So many sources have other shapes that these may be compact galaxies.'
        return ''

    def _short_cells(self, grid: tuple[int, int]) -> list[str]:
        shape = self.stacks[0].frame_shape
        counts = np.bincount(_cells(self.positions, shape, grid), minlength=grid[0] * grid[1])
        xs, ys = cell_centers(shape, grid)
        return [
            f'({i}, {j}) at x={xs[i]:.0f}, y={ys[j]:.0f} has {counts[j * grid[0] + i]}'
            for j, i in np.argwhere(counts.reshape(grid[::-1]) < MAJORITY)
        ]


def collect_stars(
    images: Sequence[Image],
    catalogs: Sequence[Sources],
    *,
    size: int | None = None,
    stars: FloatArray | None = None,
    grid: tuple[int, int] = (1, 1),
) -> StarSample:
    """
    Choose, cut out and clean the stars of images that are registered, or raise `NoStarError`.

    ``catalogs`` has the sources of each image. ``size`` and ``grid`` are as in `build_epsf_fields`,
    and ``stars`` holds the 0-based ``(x, y)`` of the stars to use. No warning is issued.
    """
    shape = common_shape(images)
    if size is not None and not 7 <= check_odd_size('size', size) < max(shape):
        raise ValueError(
            f'size must be at least 7 and less than the side of the image, {max(shape)}, but is '
            f'{size} (--stamp-size on the command line). Leave it out to have it chosen.'
        )
    if stars is None:
        found, rejected = selection.select_stars(images, catalogs)
        if not len(found[0]) and max(shape) > 2400:  # a sample of 6 x 6 tiles may miss a lone star
            found, rejected = selection.select_stars(images, catalogs := detect(images, (11, 11)))
    else:
        found, rejected = selection.select_given(images, catalogs, stars)
    if not len(found[0]):
        raise _no_star_error(images, catalogs, rejected, given=stars is not None)
    # The images share their pixels. Headers that differ must not have the ePSFs resampled.
    scale = next((image.pixel_scale for image in images if image.pixel_scale is not None), None)
    images = [replace(image, pixel_scale=scale) for image in images]

    variances = [np.linalg.eigvalsh(selection.typical_covariance(one)) for one in found]
    minor, major = FWHM_PER_SIGMA * np.sqrt(variances).T
    # The wings reach 3 FWHM beyond the core, but defocus widens only the core. A small size does
    # not bring the sky closer.
    reach = np.max(major + np.minimum(3 * minor, np.maximum(30, minor)))
    radius, count = max(int(np.ceil(reach)), 12, (size or 0) // 2), grid[0] * grid[1]
    # The brightest stars are taken from the cells in turn.
    cells = _cells(found[0]['position'], shape, grid)
    rank = [np.count_nonzero(cells[:row] == cell) for row, cell in enumerate(cells)]
    for _ in range(3):
        # The pixels of all cutouts set the time and the memory.
        most = min(max(150, 40 * count), max(min(count + 1, 8) * 45_000 // radius**2, 10))
        rows = np.sort(np.argsort(rank, kind='stable')[:most])
        chosen = [sources[rows] for sources in found]
        sample = StarSample(images, catalogs, chosen, size or 2 * radius + 1, radius)
        # The stamp grows until the light beyond it is half the threshold of the warning.
        radius = round(1.6 * radius)
        if size or 4 * radius > min(shape) or all(one.halo < _HALO / 2 for one in sample.stacks):
            break
    sample.rejected += rejected + Counter({'not needed': len(cells) - len(rows)})
    return sample


def _cells(positions: FloatArray, shape: Shape, grid: tuple[int, int]) -> Indices:
    """Return the cell of each position, counted along x first."""
    cells = ((positions + 0.5) * grid / shape[::-1]).astype(int).clip(0, np.subtract(grid, 1))
    return cells[:, 1] * grid[0] + cells[:, 0]


def collect_shared_or_own(
    images: Sequence[Image], catalogs: Sequence[Sources], **options: Any
) -> list[StarSample]:
    """
    Return the stars that the images share, or a sample for each image if they share next to none.

    ``options`` are those of `collect_stars`.
    """
    if len(images) < 2:
        return [collect_stars(images, catalogs, **options)] if images else []

    def collect(rows: slice) -> StarSample | NoStarError:
        try:
            return collect_stars(images[rows], catalogs[rows], **options)
        except NoStarError as error:
            return error

    shared = collect(slice(None))
    if isinstance(shared, StarSample) and (len(shared) > 2 or options.get('stars') is not None):
        return [shared]
    # One or two common sources may be a coincidence, or galaxies.
    own = [collect(slice(n, n + 1)) for n in range(len(images))]
    trusted = {
        n: one for n, one in enumerate(own) if isinstance(one, StarSample) and one.is_trusted
    }
    if isinstance(shared, StarSample) and len(trusted) < len(images):
        widths = [measure_fwhm(psf.data) for psf in shared.psfs()]
        # The FWHM of a lone star is good to about 10%.
        resolved = [n for n in trusted if widths[n] > 1.2 * measure_fwhm(trusted[n].psfs()[0].data)]
        if not resolved:
            return [shared]
        counts = [len(one) if isinstance(one, StarSample) else 0 for one in own]
        if starless := [one for one, n in zip(images, counts, strict=True) if n <= len(shared)]:
            raise NoStarError(
                f'No usable star was found in {_names(starless)}: the best source is a galaxy, as '
                f'the stars of {images[resolved[0]].name} show. Use a larger part of the frame, or '
                f'{_OWN_PSF}.'
            )
    for one in own:
        if isinstance(one, NoStarError):
            raise one
    return [one for one in own if isinstance(one, StarSample)]


def _no_star_error(
    images: Sequence[Image], catalogs: Sequence[Sources], rejected: Counter[str], *, given: bool
) -> NoStarError:
    """Return the error for images that share no star; it names the first that has none at all."""
    if len(images) > 1 and not given:
        for image, sources in zip(images, catalogs, strict=True):
            (stars,), reasons = selection.select_stars([image], [sources])
            if not len(stars):
                return _no_star_error([image], [sources], reasons, given=False)
    advice = 'Use a larger or deeper part of the frame, name the stars (stars= or --stars)'
    if 'saturated' in rejected:
        advice = 'Set saturation= or --saturation if that level is wrong, use more of the frame'
    elif given:
        advice = 'Check that the positions (stars= or --stars) lie within 3 px of stars'
    return NoStarError(
        f'No usable star was found in {_names(images)} '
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
