"""The PSFs of a cube, from its stars: one for each bright plane, or a smooth trend."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dkomatch.core.errors import PSFWarning, warn
from dkomatch.core.loops import cached_property
from dkomatch.core.moments import adaptive_moments, measure_fwhm
from dkomatch.core.nodes import FEW_PLANES, choose_nodes
from dkomatch.core.quality import differ_only_by_noise
from dkomatch.core.stamps import resize
from dkomatch.core.types import FloatArray
from dkomatch.image.box import Box
from dkomatch.image.cube import Cube
from dkomatch.image.image import Image, Pixels
from dkomatch.image.missing import planes_with_data, with_zeros_masked
from dkomatch.psf.epsf.sample import NoStarError, StarSample, collect_stars, describe_stars
from dkomatch.psf.epsf.trend import PSFTrend
from dkomatch.psf.model import PSF, MeasuredPSF
from dkomatch.psf.planes import in_plane
from dkomatch.sources import binning
from dkomatch.sources.binning import Bin
from dkomatch.sources.detection import detect

#: Without a spectral axis, up to this many bright planes are taken for filters or exposures.
MOST_SEPARATE_PLANES = 32
#: A plane is bright if its PSF has less relative noise, and irregular if it lies further from
#: the mean of its neighbors' PSFs, as a relative L2 norm.
_PLANE_PRECISION = 0.03


@dataclass(frozen=True, eq=False)
class CubeStars:
    """The stars of a cube, and the PSFs that they give. Nothing is read before it is needed."""

    #: As it was given.
    source: Cube
    #: The odd side of the PSFs, in pixels.
    size: int | None = None
    #: The 0-based ``(x, y)`` of the stars that the user chose.
    stars: FloatArray | None = None

    @cached_property
    def cube(self) -> Cube:
        """The cube with its missing data masked."""
        return with_zeros_masked(self.source)

    @cached_property
    def planes(self) -> list[int]:
        """The planes that have data."""
        return planes_with_data(self.cube)

    @cached_property
    def region(self) -> Box:
        """The pixels in which stars are sought."""
        return binning.central_region(self.cube)

    @cached_property
    def bins(self) -> list[Bin]:
        """The continuum images of ``region``."""
        return binning.bin_planes(self.cube, self.planes, self.region)

    @cached_property
    def is_smooth(self) -> bool:
        """Whether the planes share a trend, rather than each giving a PSF of its own."""
        if len(self.planes) <= FEW_PLANES:
            return False
        start = (len(self.planes) - FEW_PLANES - 1) // 2
        probes = self.single_planes(self.planes[start : start + FEW_PLANES + 1])
        is_spectral = self.cube.wavelengths is not None
        try:
            (psf,) = self._collect(probes[len(probes) // 2 :][:1]).psfs()
        except NoStarError:
            return True
        if psf.noise > _PLANE_PRECISION * np.linalg.norm(psf.data):
            return True
        if not is_spectral and len(self.planes) <= MOST_SEPARATE_PLANES:
            return False
        offsets = binning.measure_drift(probes)
        try:
            psfs = self._collect(_registered(probes, offsets)).psfs()
        except NoStarError:
            return True
        return not _is_irregular(_moved_back(psfs, offsets), [psf.noise for psf in psfs])

    @property
    def is_registered(self) -> bool:
        """Whether the stars of all planes lie within about a pixel of each other."""
        return bool(np.ptp(self._offsets, axis=0).max() <= 1)

    @cached_property
    def _offsets(self) -> NDArray[np.intp]:
        """The ``(dx, dy)`` of the stars of each plane, in whole pixels."""
        return binning.measure_drift(self.single_planes([n])[0] for n in self.planes)

    def single_planes(self, planes: Sequence[int]) -> list[Bin]:
        """Return ``region`` of some planes, each as a bin of its own."""
        return [Bin(self.cube.plane(n).read(self.region).blanked, n, n, n) for n in planes]

    def spread_planes(self, count: int = FEW_PLANES) -> list[Bin]:
        """Return `single_planes` for up to ``count`` planes, evenly spread."""
        rows = np.unique(np.linspace(0, len(self.planes) - 1, count).round().astype(int))
        return self.single_planes([self.planes[row] for row in rows])

    def psfs(self) -> tuple[list[PSF], list[str]]:
        """Return the PSFs at the nodes, and notes on them. Warn if the stars are doubtful."""
        return self._smooth_psfs() if self.is_smooth else self._separate_psfs()

    def _separate_psfs(self) -> tuple[list[PSF], list[str]]:
        offsets = self._offsets * (not self.is_registered)
        images = list(map(_shifted, map(self.cube.plane, self.planes), -offsets))
        sample = collect_stars(images, detect(images), size=self.size, stars=self.stars)
        _warn_of_doubts(sample)
        psfs = sample.psfs()
        if offsets.any():
            pairs = zip(_moved_back(psfs, offsets), psfs, strict=True)
            psfs = [self._psf(stamp, psf.noise) for stamp, psf in pairs]
        psfs = [
            in_plane(psf, n, self.cube.shape[0]) for psf, n in zip(psfs, self.planes, strict=True)
        ]
        stars = describe_stars(len(sample), sample.rejected)
        return psfs, [f'{self.cube.name}: each plane has its own PSF, from {stars}. {_span(psfs)}']

    def _smooth_psfs(self) -> tuple[list[PSF], list[str]]:
        bins = binning.merge_faint_bins(self.bins)
        offsets = binning.measure_drift(bins)
        bins = _registered(bins, offsets)
        white = self._collect(binning.merge_bins(bins, 1), name=self.cube.name)
        while True:
            try:
                sample = self._collect(bins, stars=white.positions)
                break
            except NoStarError as error:
                if len(bins) <= 2:
                    raise NoStarError(
                        f'No point source of {self.cube.name} is bright enough in both halves of '
                        'its planes to show how the PSF changes. Give the PSF with --psf (psfs= '
                        'in Python): one for all planes with a --target, or a cube of PSFs.'
                    ) from error
            # The stars are fainter than the source that set the bins.
            parts = np.array_split(offsets, -(-len(bins) // 2))
            offsets = np.array([part.mean(axis=0) for part in parts])
            bins = binning.merge_bins(bins, len(parts))
        _warn_of_doubts(white)
        _warn_if_faint(white.psfs(smooth=True)[0])

        is_model = _fits_model(sample)
        measured = sample.psfs(smooth=is_model)
        trend = PSFTrend(
            np.array([psf.data for psf in measured]),
            np.array([psf.noise for psf in measured]),
            np.array([one.plane for one in bins]),
            offsets,
        )
        candidates = np.unique(np.linspace(self.planes[0], self.planes[-1], 65).round())
        # The errors of smooth models are shared by all nodes, and drop out of the kernels.
        stamps, noise = trend.at(candidates), trend.noise_at(candidates) * (not is_model)
        psfs = [
            in_plane(self._psf(stamps[n], noise[n]), int(candidates[n]), self.cube.shape[0])
            for n in choose_nodes(stamps, candidates)
        ]
        notes = [
            f'{self.cube.name}: the PSF changes smoothly along the cube, as measured in '
            f'{len(bins)} bins of planes on {describe_stars(len(sample), white.rejected)}. '
            f'{_span(psfs)}'
        ]
        off = np.setdiff1d(range(len(bins)), trend.used)
        if off.size:
            runs = np.split(off, np.flatnonzero(np.diff(off) > 1) + 1)
            spans = ', '.join(f'{bins[run[0]].first} to {bins[run[-1]].last}' for run in runs)
            notes.append(
                f'The stars of planes {spans} do not follow that trend, as under an '
                'emission line, and were left out of it.'
            )
        return psfs, notes

    def _collect(
        self,
        bins: Sequence[Bin],
        *,
        name: str | None = None,
        stars: FloatArray | None = None,
    ) -> StarSample:
        images: list[Image] = [one.image(self.cube) for one in bins]
        images = [replace(image, name=name or image.name) for image in images]
        if stars is None and self.stars is not None:
            stars = self.stars - self.region.origin
        return collect_stars(images, detect(images), size=self.size, stars=stars)

    def _psf(self, stamp: FloatArray, noise: float) -> PSF:
        scale = self.cube.template.pixel_scale
        return MeasuredPSF(stamp, pixel_scale=scale, oversampling=1, noise=float(noise))


def _registered(bins: Sequence[Bin], offsets: NDArray[np.intp]) -> list[Bin]:
    return [one.shifted(-offset) for one, offset in zip(bins, offsets, strict=True)]


def _shifted(image: Image, offset: NDArray[np.intp]) -> Image:
    """Return an image moved by whole pixels ``(dx, dy)``, without reading it."""

    def read(box: Box) -> Pixels:
        sides = zip(box, offset[::-1].tolist(), strict=True)
        return Pixels(image.cutouts([Box(*(slice(s.start - d, s.stop - d) for s, d in sides))])[0])

    return replace(image, read=read) if offset.any() else image


def _moved_back(psfs: Sequence[PSF], offsets: NDArray[np.intp]) -> FloatArray:
    """Give PSFs the offsets that were taken out of their images."""
    shape = tuple(np.add(psfs[0].data.shape, 2 * np.abs(offsets).max()))
    pairs = zip(psfs, offsets, strict=True)
    return np.array([np.roll(resize(psf.data, shape), offset, (1, 0)) for psf, offset in pairs])


def _is_irregular(stamps: FloatArray, noise: Sequence[float]) -> bool:
    """Tell whether most PSFs of consecutive planes lie off the mean of their neighbors."""
    residuals = np.linalg.norm(np.diff(stamps, 2, axis=0), axis=(1, 2)) / 2
    allowed = np.hypot(_PLANE_PRECISION * np.linalg.norm(stamps[0]), 2 * np.median(noise))
    return bool(np.median(residuals) > allowed)


def _fits_model(sample: StarSample) -> bool:
    """Tell whether most ePSFs differ from their smooth models only by noise."""
    raw, smooth = sample.psfs(), sample.psfs(smooth=True)
    agree = [
        differ_only_by_noise(one.data, resize(model.data, one.data.shape), (one.noise, 0))
        for one, model in zip(raw, smooth, strict=True)
    ]
    return bool(np.mean(agree) > 0.5)


def _warn_of_doubts(sample: StarSample) -> None:
    for doubt in sample.doubts():
        # Its remedy is a grid, which only registered planes can have. The verdict still shows it.
        if doubt.kind != 'variation':
            warn(doubt.message, PSFWarning)


def _warn_if_faint(white: PSF, limit: float = 0.05) -> None:
    """Warn if the white-light PSF has more relative noise than ``limit``."""
    if (noise := (white.noise or 0) / np.linalg.norm(white.data)) > limit:
        warn(
            f'The stars of {white.name} are so faint that the PSF of all its planes together has '
            f'{noise:.0%} of noise, and its change along the cube is less certain still. If you '
            'know the PSF, give it with --psf (psfs= in Python).',
            PSFWarning,
        )


def _span(psfs: Sequence[PSF]) -> str:
    """Describe how much the PSFs differ."""
    widths = [measure_fwhm(psf.data) for psf in psfs]
    drift = np.hypot(*np.ptp([adaptive_moments(psf.data).center for psf in psfs], axis=0))
    return (
        f'Its FWHM ranges from {min(widths):.2f} to {max(widths):.2f} px, and the stars drift by '
        f'{drift:.2f} px.'
    )
