"""Putting a frame on the pixels of another, tile by tile."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from dkomatch.alignment.interpolation import SPLINE_ORDER, footprint, resample_noise
from dkomatch.alignment.pixel_map import PixelMap, inside, lattice
from dkomatch.core.errors import ignoring_warnings, import_extra
from dkomatch.core.progress import progress
from dkomatch.core.types import BoolArray, FloatArray
from dkomatch.image.box import Box
from dkomatch.image.image import Image, Pixels
from dkomatch.io.cards import (
    DISTORTION_TABLE_KEYWORDS,
    PIXEL_SIZE_KEYWORDS,
    WCS_KEYWORDS,
    Cards,
)
from dkomatch.io.disk import DiskArray
from dkomatch.io.headers import header_number

#: The side of a tile, in the pixels of the finer frame.
TILE_SIZE = 1024

# The spline feels a pixel this far away with a weight of 1e-7.
_MARGIN = 20
_LATTICE = 17
# A new pixel is flagged if bad pixels make up more than this share of it.
_MAX_BAD_SHARE = 0.1
_PHASE_SAMPLES = 256
_SURFACE_BRIGHTNESS = re.compile(
    r'(?i:(?<![a-z])(sr|ster(adian)?s?|arcsec|arcmin|deg|beam|rayleighs?)(?![a-z]))'
    r'|^[mu]?K(?![A-Za-z])|^R$'
)


@dataclass(frozen=True, eq=False)
class Resampling:
    """The way of ``frame`` onto the pixels of ``reference``."""

    frame: Image
    reference: Image
    pixel_map: PixelMap
    #: What the map was found from, for messages.
    basis: str

    @cached_property
    def overlap(self) -> FloatArray:
        """Some pixels of the reference that the frame covers."""
        ours = self.pixel_map.to_source(lattice(self.reference.box, _LATTICE))
        points = np.concatenate([inside(ours, self.frame.box), lattice(self.frame.box, _LATTICE)])
        return inside(self.pixel_map.to_target(points), self.reference.box)

    @cached_property
    def jacobian(self) -> FloatArray:
        """The steps in the frame for steps in the reference, in the middle of the overlap."""
        return self.pixel_map.jacobian(self.overlap.mean(axis=0))

    @property
    def area_ratio(self) -> float:
        """The area of a new pixel over that of an old one."""
        return float(abs(np.linalg.det(self.jacobian)))

    @property
    def gain(self) -> float:
        """The factor on pixel values: counts grow with the pixel, a surface brightness does not."""
        return 1.0 if _SURFACE_BRIGHTNESS.search(self.frame.unit) else self.area_ratio

    def describe(self) -> str:
        """Say what is done, for the user and for HISTORY."""
        text = f'{self.frame.name}: put on the pixels of {self.reference.name} by {self.basis}'
        if round(self.area_ratio, 2) == 1:
            return f'{text}.'
        unit = 'a surface brightness' if self.gain == 1 else 'flux per pixel'
        return f'{text}, which are {self.area_ratio:.3g} times as large; values taken as {unit}.'

    def new_cards(self, cards: Cards) -> Cards:
        """Return a header of the frame with the WCS and the pixel size of the reference."""
        geometry = f'{WCS_KEYWORDS}|{PIXEL_SIZE_KEYWORDS}'
        cards = cards.without(f'{geometry}|{DISTORTION_TABLE_KEYWORDS}')
        level = header_number(self.frame.header, 'SATURATE')
        if level is not None and cards.only('SATURATE').images:
            cards = cards.set('SATURATE', level * self.gain)
        return cards + Cards.of(self.reference.header).only(geometry)

    def run(self) -> Image:
        """Return the resampled frame. Pixels that are bad, or not covered, are NaN and masked."""
        corner, shape = self.frame.corner, self.reference.shape
        empty: Any = DiskArray.scratch if self.frame.on_disk else np.empty
        data = empty(shape, corner.data.dtype)
        variance = None if corner.variance is None else empty(shape, corner.variance.dtype)
        side = max(int(TILE_SIZE / max(float(np.linalg.norm(self.jacobian, 2)), 1)), 1)
        for tile in progress(
            list(self.reference.box.tiles((side, side))), f'Aligning {self.frame.name}'
        ):
            data[tile], tile_variance = self._resample(tile)
            if variance is not None:
                variance[tile] = tile_variance

        def read(region: Box) -> Pixels:
            values = data[region]
            return Pixels(values, np.isnan(values), None if variance is None else variance[region])

        return replace(
            self.frame,
            shape=shape,
            read=read,
            header=self.new_cards(Cards.of(self.frame.header)).to_header(),
            wcs=self.reference.wcs,
            pixel_scale=self.reference.pixel_scale,
            gain=None if self.frame.gain is None else self.frame.gain * self.area_ratio / self.gain,
            saturation=self.frame.saturation * self.gain,
            noise_kernel=resample_noise(
                self.frame.noise_kernel, self.jacobian, self._sample_positions()
            ),
        )

    def _sample_positions(self) -> FloatArray:
        """Return where some pixels of the frame, in no regular pattern, lie in the reference."""
        corners = self.pixel_map.to_source(self.overlap)
        low, high = np.nanmin(corners, axis=0), np.nanmax(corners, axis=0)
        pixels = np.random.default_rng(0).uniform(low, high, (_PHASE_SAMPLES, 2)).round()
        return np.nan_to_num(self.pixel_map.to_target(pixels))

    def _resample(self, tile: Box) -> tuple[FloatArray, FloatArray]:
        """Return the data of a tile, and the variance of the white noise behind them."""
        kernel = footprint(self.jacobian)
        nothing = np.full(tile.shape, np.nan)
        region = self._source_region(tile, _MARGIN + len(kernel))
        patch = None if region is None else self.frame.read(region)
        if region is None or patch is None or (bad := patch.bad).all():
            return nothing, nothing
        data = self._reproject(_smooth(_fill(patch.data, bad), kernel), region, tile, SPLINE_ORDER)
        variance = nothing
        if patch.variance is not None or bad.any():
            variances = [] if patch.variance is None else [_fill(patch.variance, bad)]
            smooth = np.array([_smooth(plane, kernel) for plane in [bad.astype(float), *variances]])
            bad_share, variance = self._reproject(smooth, region, tile, 1)[[0, -1]]
            data[bad_share > _MAX_BAD_SHARE] = np.nan
        variance = np.where(np.isnan(data), np.nan, variance)
        return data * self.gain, variance * self.gain**2 / self.area_ratio

    def _source_region(self, tile: Box, margin: int) -> Box | None:
        """Return the part of the frame that a tile needs, if it needs any."""
        points = np.concatenate([lattice(tile, _LATTICE), inside(self.overlap, tile)])
        points = self.pixel_map.to_source(points)
        points = points[np.isfinite(points).all(axis=1)]
        if not len(points):
            return None
        (left, bottom), (right, top) = points.min(axis=0), points.max(axis=0)
        box = Box(slice(int(bottom), int(top) + 1), slice(int(left), int(right) + 1))
        region = box.grown((margin, margin)).clipped(self.frame.shape)
        return None if region.is_empty else region

    def _reproject(self, planes: FloatArray, region: Box, tile: Box, order: int) -> FloatArray:
        reproject = import_extra('reproject', 'align', 'Alignment')
        source, target = self.pixel_map.source, self.pixel_map.target
        shape = (*planes.shape[:-2], *tile.shape)
        may_diverge = np.isnan(self.pixel_map.to_source(lattice(tile, _LATTICE))).any()
        with ignoring_warnings(message='.*all_world2pix|.*distortion'):
            return reproject.reproject_interp(
                (planes, source[tuple(region)]),
                target[tuple(tile)],
                shape,
                order=order,
                roundtrip_coords=may_diverge,
                return_footprint=False,
            )


def _fill(values: FloatArray, bad: BoolArray) -> FloatArray:
    """Give each bad pixel the value of the nearest good one, so that it does not spread."""
    bad = bad | ~np.isfinite(values)
    if bad.all() or not bad.any():
        return values
    nearest = ndimage.distance_transform_edt(bad, return_distances=False, return_indices=True)
    return values[tuple(nearest)]


def _smooth(values: FloatArray, kernel: FloatArray) -> FloatArray:
    """Average over the footprint of a new pixel, keeping a flat sky flat at the edges."""
    return ndimage.convolve(values.astype(float), kernel, mode='nearest')
