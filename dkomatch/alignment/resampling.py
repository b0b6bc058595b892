"""Putting a frame on the pixels of another, tile by tile."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dkomatch.alignment.interpolation import (
    footprint,
    interpolate,
    resample_noise,
    spline_reach,
    split_hot_pixels,
)
from dkomatch.alignment.pixel_map import PixelMap, is_inside, lattice
from dkomatch.core.loops import cached_property, progress
from dkomatch.core.stamps import SPLINE_ORDER
from dkomatch.core.types import BoolArray, FloatArray
from dkomatch.image.box import Box
from dkomatch.image.image import Image, Pixels
from dkomatch.io.cards import Cards, resampled_cards
from dkomatch.io.disk import DiskArray
from dkomatch.io.headers import is_surface_brightness

#: The side of a tile, in the pixels of the finer frame. It bounds the memory.
TILE_SIZE = 1024


class _Tile(NamedTuple):
    """New pixels, and the old ones that they need."""

    new: Box
    old: Box
    #: The ``(x, y)`` of each new pixel within ``old``, with shape ``(2, ny, nx)``.
    coordinates: FloatArray
    #: The new pixels that lie on the frame.
    covered: BoolArray


@dataclass(frozen=True, eq=False)
class Resampling:
    """How ``frame`` is put on the pixels of ``reference``."""

    frame: Image
    reference: Image
    pixel_map: PixelMap
    #: What the map was found from, for messages.
    basis: str
    #: Whether the stars are so wide that a single bright pixel cannot be one. It then moves whole
    #: to the nearest new pixel, where a spline would make it ring and look like a star.
    well_sampled: bool = False
    #: A new pixel gets the flags of the old ones that make up more than this fraction of it.
    max_flagged: float = 0.1

    @cached_property
    def overlap(self) -> FloatArray:
        """Some pixels of the reference that the frame covers."""
        ours = self.pixel_map.to_source(lattice(self.reference.box))
        points = np.concatenate([ours[is_inside(ours, self.frame.box)], lattice(self.frame.box)])
        points = self.pixel_map.to_target(points)
        return points[is_inside(points, self.reference.box)]

    @cached_property
    def jacobian(self) -> FloatArray:
        """The steps in the frame for steps in the reference, in the middle of the overlap."""
        return self.pixel_map.jacobian(self.overlap.mean(axis=0))

    @property
    def area_ratio(self) -> float:
        """The area of a new pixel over that of an old one."""
        return float(abs(np.linalg.det(self.jacobian)))

    @property
    def value_factor(self) -> float:
        """The factor on pixel values: counts grow with the pixel, a surface brightness does not."""
        return 1.0 if is_surface_brightness(self.frame.unit) else self.area_ratio

    def describe(self) -> str:
        """Say what is done, for the user and for HISTORY."""
        text = f'{self.frame.name}: put on the pixels of {self.reference.name} by {self.basis}'
        if round(self.area_ratio, 2) == 1:
            return f'{text}.'
        unit = 'a surface brightness' if self.value_factor == 1 else 'flux per pixel'
        return f'{text}. They have {self.area_ratio:.3g} times the area; values taken as {unit}.'

    def new_cards(self, cards: Cards) -> Cards:
        """Return a header of the frame with the WCS and the pixel size of the reference."""
        return resampled_cards(
            cards, self.reference.header, value_factor=self.value_factor, area_ratio=self.area_ratio
        )

    def run(self) -> Image:
        """Return the resampled frame. Pixels that are bad, or not covered, are NaN and masked."""
        corner, shape = self.frame.corner, self.reference.shape
        empty: Any = DiskArray.scratch if self.frame.on_disk else np.empty
        data = empty(shape, corner.data.dtype)
        variance = None if corner.variance is None else empty(shape, corner.variance.dtype)
        for box in progress(self._boxes(self.reference.box), f'Aligning {self.frame.name}'):
            data[box], _, tile_variance = self.read(box)
            if variance is not None:
                variance[box] = tile_variance

        def read(region: Box) -> Pixels:
            values = data[region]
            return Pixels(values, np.isnan(values), None if variance is None else variance[region])

        gain, factor = self.frame.gain, self.value_factor
        return replace(
            self.frame,
            shape=shape,
            read=read,
            header=self.new_cards(Cards.of(self.frame.header)).to_header(),
            wcs=self.reference.wcs,
            pixel_scale=self.reference.pixel_scale,
            gain=None if gain is None else gain * self.area_ratio / factor,
            saturation=self.frame.saturation * factor,
            noise_kernel=resample_noise(
                self.frame.noise_kernel, self.jacobian, self._sample_positions()
            ),
        )

    def read(self, box: Box) -> Pixels:
        """Resample a region: the data, and the variance of the white noise behind them."""
        data, variance = np.full((2, *box.shape), np.nan)
        for tile in self._tiles(box):
            old = self.frame.read(tile.old)
            if (bad := old.bad).all():
                continue
            good = tile.covered & ~self._is_flagged(bad, tile)
            values = self._resample_values(_fill(old.data, bad), tile)
            data[tile.new.within(box)] = np.where(good, values, np.nan)
            if old.variance is not None:
                values = self._interpolate(_fill(old.variance, bad), tile, 1)
                variance[tile.new.within(box)] = np.where(good, values, np.nan)
        factor = self.value_factor
        return Pixels(data * factor, None, variance * (factor**2 / self.area_ratio))

    def flags(self, read: Callable[[Box], NDArray[np.int64]], box: Box) -> NDArray[np.int64]:
        """Return the flag bits of a region of the new pixels, given a reader of the old ones."""
        flags = np.zeros(box.shape, np.int64)
        for tile in self._tiles(box):
            old, new = read(tile.old), flags[tile.new.within(box)]
            bits = np.int64(1) << np.arange(64)
            for bit in bits[bits & np.bitwise_or.reduce(old, axis=None) != 0]:
                new[tile.covered & self._is_flagged(old & bit != 0, tile)] |= bit
        return flags

    @cached_property
    def _footprint(self) -> FloatArray:
        return footprint(self.jacobian)

    def _boxes(self, box: Box) -> list[Box]:
        side = max(int(TILE_SIZE / max(float(np.linalg.norm(self.jacobian, 2)), 1)), 1)
        return list(box.tiles((side, side)))

    def _tiles(self, box: Box) -> Iterator[_Tile]:
        """Yield those tiles of a region that the frame touches."""
        # Beyond this margin a pixel weighs less than single precision resolves.
        margin = spline_reach(1e-7) + len(self._footprint)
        for new in self._boxes(box):
            # A lattice spares the tiles that lie far from the frame.
            points = np.concatenate([lattice(new), self.overlap[is_inside(self.overlap, new)]])
            near = self.frame.box.grown((TILE_SIZE // 8,) * 2)
            if not is_inside(self.pixel_map.to_source(points), near).any():
                continue
            x, y = coordinates = self.pixel_map.coordinates(new)
            covered = is_inside(np.moveaxis(coordinates, 0, -1), self.frame.box)
            if covered.any():
                spans = (slice(int(at.min()), int(at.max()) + 1) for at in (y[covered], x[covered]))
                old = Box(*spans).grown((margin, margin)).clipped(self.frame.shape)
                local = np.where(covered, coordinates - np.reshape(old.origin, (2, 1, 1)), 0)
                yield _Tile(new, old, local, covered)

    def _resample_values(self, values: FloatArray, tile: _Tile) -> FloatArray:
        if not self.well_sampled:
            return self._interpolate(values, tile, SPLINE_ORDER)
        rest, positions, excess = split_hot_pixels(values)
        new = self._interpolate(rest, tile, SPLINE_ORDER)
        moved = np.round(self.pixel_map.to_target(positions + tile.old.origin))
        inside = is_inside(moved, tile.new)
        x, y = (moved[inside] - tile.new.origin).astype(int).T
        np.add.at(new, (y, x), excess[inside] / self.area_ratio)
        return new

    def _is_flagged(self, flagged: BoolArray, tile: _Tile) -> BoolArray:
        if not flagged.any():
            return np.zeros(tile.new.shape, bool)
        return self._interpolate(flagged, tile, 1) > self.max_flagged

    def _interpolate(self, values: FloatArray | BoolArray, tile: _Tile, order: int) -> FloatArray:
        """Average over the footprint of a new pixel, and sample there."""
        smooth = values.astype(float)
        if self._footprint.size > 1:
            smooth = ndimage.convolve(smooth, self._footprint, mode='reflect')
        return interpolate(smooth, tile.coordinates, order)

    def _sample_positions(self, count: int = 256) -> FloatArray:
        """Return where some pixels of the frame, in no regular pattern, lie in the reference."""
        corners = self.pixel_map.to_source(self.overlap)
        low, high = np.nanmin(corners, axis=0), np.nanmax(corners, axis=0)
        pixels = np.random.default_rng(0).uniform(low, high, (count, 2)).round()
        return np.nan_to_num(self.pixel_map.to_target(pixels))


def _fill(values: FloatArray, bad: BoolArray) -> FloatArray:
    """Give each bad pixel the value of the nearest good one, so that it does not spread."""
    bad = bad | ~np.isfinite(values)
    if bad.all() or not bad.any():
        return values
    nearest = ndimage.distance_transform_edt(bad, return_distances=False, return_indices=True)
    return values[tuple(nearest)]
