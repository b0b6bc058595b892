"""The pixels of a difference and of its score, computed block by block."""

from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dkomatch.convolution.convolve import convolve, halo
from dkomatch.convolution.kernels import as_grid, changes_nothing, compose
from dkomatch.core.config import thread_count
from dkomatch.core.grid import KernelGrid
from dkomatch.core.loops import cached_property, in_threads, progress
from dkomatch.core.types import BoolArray, FloatArray
from dkomatch.image.box import Box
from dkomatch.image.image import Image
from dkomatch.subtraction.filters import Filter, VarianceKernel
from dkomatch.subtraction.flux_scale import FluxScale
from dkomatch.subtraction.missing_pixels import (
    Surroundings,
    Uncertainty,
    add_variance,
    uncertain_pixels,
)
from dkomatch.subtraction.noise_model import NoiseModel
from dkomatch.subtraction.surfaces import Surface

#: The largest ``(ny, nx)`` of a block. With its work arrays it takes about 100 MB.
BLOCK_SHAPE = (512, 4608)
# That many blocks at a time stay well under 1 GB.
_MOST_THREADS = 4


class Block(NamedTuple):
    """A region of the result. All floats are NaN where ``mask`` is true."""

    data: FloatArray
    variance: FloatArray
    mask: BoolArray
    flux: Any = None
    flux_error: Any = None
    score: Any = None


class _Operand(NamedTuple):
    """A region of one image with its margin: without its sky, and in the difference's units."""

    #: With NaN at bad pixels.
    light: FloatArray
    #: An array, or one number.
    variance: Any
    uncertainty: Uncertainty


@dataclass(frozen=True, eq=False)
class _Path:
    """What one filter does to one image."""

    kernel: KernelGrid
    noise_kernel: FloatArray

    @cached_property
    def square(self) -> VarianceKernel:
        return VarianceKernel(as_grid(compose(self.kernel, self.noise_kernel)))


@dataclass(frozen=True, eq=False)
class Difference:
    """``K1 * (image1 - sky) - K2 * (scale · image2)``, and all that is needed for its variance."""

    #: Unmatched, on common pixels.
    images: Sequence[Image]
    noise: Sequence[NoiseModel]
    #: The width of each image's PSF, in pixels.
    fwhms: Sequence[float]
    scale: FluxScale
    sky: Surface
    filter: Filter
    flux_filter: Filter | None = None
    #: How far the sources of the two images lie apart, in pixels along each axis.
    astrometric_scatter: float = 0.0
    #: Factors on the variance of the difference and on that of the flux.
    calibration: tuple[float, float] = (1.0, 1.0)
    max_lost_weight: float | None = None

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        """That of the difference."""
        return np.result_type(*(image.corner.data for image in self.images))

    @property
    def sky_variances(self) -> tuple[float, float]:
        """What each image would add to the variance of the sky, if nothing smoothed it."""
        return self.noise[0].typical, self.noise[1].typical * self.scale.value**2

    @property
    def white_noise(self) -> float:
        """The noise of a pixel of the sky that has the same effect on wide apertures."""
        return float(np.sqrt(sum(self.sky_variances)))

    @cached_property
    def variance_dtype(self) -> np.dtype[Any]:
        """The same, unless variances are out of its range, as with fluxes in cgs units."""
        typical = [one for one in (*self.sky_variances, self.noise[1].typical) if one]
        return self.dtype if all(1e-25 < one < 1e20 for one in typical) else np.dtype(float)

    def read(self, box: Box) -> Block:
        """Compute a region."""
        outer = box.grown(self._margin).clipped(self.images[0].shape)
        operands = self._operands(outer)
        data, variance, lost = self._apply(self._paths[0], operands, outer, box)
        mask = ~np.isfinite(data)
        if lost is not None:
            mask |= lost
        if self.calibration[0] != 1:
            variance *= self.calibration[0]
        planes = [data, variance]
        if self.flux_filter is not None:
            flux, variance, _ = self._apply(self._paths[1], operands, outer, box, is_flux=True)
            error = np.sqrt(variance * self.calibration[1]).astype(flux.dtype, copy=False)
            planes += [flux, error, flux / np.where(error > 0, error, np.nan)]
        if mask.any():
            for plane in planes:
                plane[mask] = np.nan
        return Block(planes[0], planes[1], mask, *planes[2:])

    def read_all(self, boxes: Sequence[Box]) -> list[Block]:
        """Compute small regions."""
        return in_threads(self.read, boxes)

    def blocks(self) -> Iterator[tuple[Box, Block]]:
        """Compute the whole frame in order, with a few blocks under way at a time."""
        shape = self.images[0].shape
        sides = [-(-n // -(-n // most)) for n, most in zip(shape, BLOCK_SHAPE, strict=True)]
        boxes = list(self.images[0].box.tiles(tuple(sides)))
        threads, pending = min(thread_count(), _MOST_THREADS), deque[Future[Block]]()
        with ThreadPoolExecutor(threads) as pool:
            pending.extend(pool.submit(self.read, box) for box in boxes[:threads])
            for index, box in enumerate(progress(boxes, 'Subtracting')):
                block = pending.popleft().result()
                pending.extend(pool.submit(self.read, one) for one in boxes[index + threads :][:1])
                yield box, block

    def load(self) -> Block:
        """Compute the whole frame in memory."""
        planes: list[Any] = []
        for box, block in self.blocks():
            parts = [part for part in block if part is not None]
            planes = planes or [np.empty(self.images[0].shape, part.dtype) for part in parts]
            for plane, part in zip(planes, parts, strict=True):
                plane[box] = part
        return Block(*planes)

    @cached_property
    def _paths(self) -> list[list[_Path]]:
        return [
            [
                _Path(as_grid(k), noise.kernel)
                for k, noise in zip(one.kernels, self.noise, strict=True)
            ]
            for one in (self.filter, self.flux_filter)
            if one is not None
        ]

    @cached_property
    def _margin(self) -> tuple[int, ...]:
        halos = [halo(path.kernel) for paths in self._paths for path in paths]
        return tuple(np.max(halos, axis=0) + max(len(one.kernel) for one in self.noise))

    def _operands(self, box: Box) -> list[_Operand]:
        (first, second), variances = zip(*(self._prepared(n, box) for n in (0, 1)), strict=True)
        operands = []
        for index, (own, other) in enumerate([(first, second), (second, first)]):
            is_spread = not all(changes_nothing(paths[index].kernel) for paths in self._paths)
            uncertain = uncertain_pixels(own, other, box, self.images[0].shape) if is_spread else []
            operands.append(_Operand(own.light, variances[index], uncertain))
        return operands

    def _prepared(self, index: int, box: Box) -> tuple[Surroundings, Any]:
        """Return a region of one image without its sky and scaled, and its variance."""
        image, noise = self.images[index], self.noise[index]
        pixels = image.read(box)
        light = pixels.data.astype(self.dtype)
        bad = pixels.bad
        if pixels.variance is not None:
            bad = bad | (pixels.variance == np.inf)
        if bad.any():
            light[bad] = np.nan
        variance = noise.variance(light, pixels.variance, box, self.variance_dtype)
        # Both get the same pedestal, which cancels. It keeps the range of values small enough for
        # a convolution in single precision.
        pedestal, level = 100 * self.white_noise, self.noise[1].level
        if index == 0:
            light -= self.sky.on(box, self.dtype) + float(self.scale.value * level - pedestal)
        else:
            # The scale varies for the sources, and not for the sky.
            scale = self.scale.on(box, self.dtype)
            light -= level
            light *= scale
            light += float(pedestal)
            variance = variance * np.square(scale, dtype=self.variance_dtype)
        sigma = np.sqrt(self.sky_variances[index] * np.square(noise.kernel).sum())
        return Surroundings(light, sigma, self.fwhms[index]), variance

    def _apply(
        self,
        paths: Sequence[_Path],
        operands: Sequence[_Operand],
        outer: Box,
        box: Box,
        *,
        is_flux: bool = False,
    ) -> tuple[FloatArray, FloatArray, BoolArray | None]:
        """Return a filter's output, its variance, and the pixels that lost too much weight."""
        dtype, region = self.variance_dtype, box.within(outer)
        # One more pixel, for the gradient.
        wider = region.grown((1, 1)).clipped(outer.shape) if is_flux else region
        where: dict[str, Any] = {'origin': outer.origin, 'threads': 1}
        limit = None if is_flux else self.max_lost_weight
        variance, parts = np.zeros(box.shape, dtype), []
        for path, (light, own, uncertainty) in zip(paths, operands, strict=True):
            parts.append(convolve(light, path.kernel, region=wider, max_lost_weight=limit, **where))
            if np.ndim(own):
                own = convolve(own, path.square.profile, region=region, **where).data
            variance += own * path.square.gain(box, dtype)
            if uncertainty and not changes_nothing(path.kernel):
                add_variance(variance, box, uncertainty, path.kernel.kernels.mean(axis=(0, 1)))
        (first, lost, _), (second, also_lost, _) = parts
        inner = region.within(wider)
        if is_flux and self.astrometric_scatter and min(second.shape) > 1:
            for slope in np.gradient(second):
                variance += (
                    np.nan_to_num(self.astrometric_scatter * slope[inner].astype(dtype)) ** 2
                )
        first -= second
        return first[inner], variance, None if lost is None else lost | also_lost
