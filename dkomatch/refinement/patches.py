"""The small regions of two images on which their PSFs are compared."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from dkomatch.core.moments import SIGMA_PER_MAD
from dkomatch.core.types import BoolArray, FloatArray, Shape
from dkomatch.image.box import Box
from dkomatch.image.image import Image
from dkomatch.refinement.basis import position_terms
from dkomatch.sources.detection import read_boxes


@dataclass(frozen=True, eq=False)
class Patches:
    """Square regions around sources. Each has a fitted middle, and a margin for convolutions."""

    #: Of shape ``(2, patches, side, side)``: less its median, in units of the image's `noise`.
    data: FloatArray
    #: In the same units. That of a bad pixel is the likely error of the value it was given.
    variance: FloatArray
    #: Of shape ``(patches, fitted, fitted)``: the pixels that count. None counts twice.
    used: BoolArray
    #: The 0-based ``(x, y)`` of each patch's source.
    positions: FloatArray
    #: The row of each patch's source in the list of stars, or -1 if it is not a star.
    star: np.ndarray
    #: The medians that were subtracted, of shape ``(2, patches)``, in the images' units.
    levels: FloatArray
    #: The standard deviation of the sky in each image.
    noise: FloatArray
    frame_shape: Shape

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def side(self) -> int:
        """The side of a patch with its margin, in pixels."""
        return int(self.data.shape[-1])

    @property
    def middle(self) -> slice:
        """The rows, or the columns, that are fitted."""
        half = self.used.shape[-1] // 2
        return slice(self.side // 2 - half, self.side // 2 + half + 1)

    @property
    def terms(self) -> FloatArray:
        """The `position_terms` at each patch."""
        return position_terms(self.positions[:, 0], self.positions[:, 1], self.frame_shape)

    def select(self, chosen: BoolArray) -> 'Patches':
        """Return some of the patches."""
        return replace(
            self,
            **{name: getattr(self, name)[:, chosen] for name in ('data', 'variance', 'levels')},
            **{name: getattr(self, name)[chosen] for name in ('used', 'positions', 'star')},
        )


def read_patches(
    images: Sequence[Image],
    stars: FloatArray,
    sources: FloatArray,
    fwhm: float,
    *,
    max_patches: int = 200,
    max_pixels: int = 1_000_000,
) -> Patches | None:
    """
    Read patches around the stars and the brightest other sources; None if there is none to use.

    Parameters
    ----------
    images : sequence of Image
        Two images on one pixel grid.
    stars, sources : ndarray
        The 0-based ``(x, y)`` of point sources and of sources of any kind, brightest first.
    fwhm : float
        That of the broader PSF, in pixels. A patch is fitted out to three times this.
    max_patches, max_pixels : int, optional
        The bounds on the sample, and so on the time that a fit takes.
    """
    shape = tuple(np.minimum(images[0].shape, images[1].shape).tolist())
    half = max(int(np.ceil(3 * fwhm)), 7)
    side = fft.next_fast_len(4 * half + 1, real=True)
    count = int(np.clip(max_pixels // side**2, max_patches // 10, max_patches))
    positions, star = _choose_positions(stars, sources, shape, half, count)
    if not len(positions):
        return None
    centers = positions.round().astype(int)
    boxes = [Box(slice(y, y + side), slice(x, x + side)) for x, y in (centers - side // 2).tolist()]
    data = np.array([read_boxes(image, boxes) for image in images])
    for pixels, image in zip(data, images, strict=True):
        pixels[pixels >= image.saturation] = np.nan

    middle = slice(side // 2 - half, side // 2 + half + 1)
    used = _owned_pixels(centers, half) & np.isfinite(data[..., middle, middle]).all(axis=0)
    is_kept = used.mean(axis=(1, 2)) > 0.15
    if not is_kept.any():
        return None
    boxes = [box for box, kept in zip(boxes, is_kept, strict=True) if kept]
    parts = zip(*map(_standardize, images, data[:, is_kept], [boxes] * 2), strict=True)
    scaled, variance, levels, noise = map(np.array, parts)
    return Patches(
        scaled, variance, used[is_kept], positions[is_kept], star[is_kept], levels, noise, shape
    )


def _choose_positions(
    stars: FloatArray, sources: FloatArray, shape: Shape, half: int, count: int
) -> tuple[FloatArray, np.ndarray]:
    """Return positions that lie outside each other's patches, and their rows in ``stars``."""
    candidates = np.concatenate([stars, sources]).reshape(-1, 2)
    is_free = np.minimum(candidates, np.subtract(shape[::-1], 1) - candidates).min(axis=1) >= 0
    chosen: list[int] = []
    # Other sources get a third of the patches, and the stars then get what those leave.
    for end, most in ((len(stars), 2 * count // 3), (len(candidates), count)):
        order = np.r_[len(stars) : end, : len(stars)]
        while len(chosen) < most and is_free[order].any():
            chosen.append(order[is_free[order].argmax()])
            is_free &= np.abs(candidates - candidates[chosen[-1]]).max(axis=1) > 1.25 * half
    rows = np.sort(np.array(chosen, int))
    return candidates[rows], np.where(rows < len(stars), rows, -1)


def _owned_pixels(centers: np.ndarray, half: int) -> BoolArray:
    """Give a pixel that lies in several patches to the first of them."""
    owned = np.ones((len(centers), 2 * half + 1, 2 * half + 1), bool)
    offsets = centers[np.newaxis] - centers[:, np.newaxis]
    for later, earlier in np.argwhere(np.tril(np.abs(offsets).max(axis=2) <= 2 * half, -1)):
        x, y = offsets[later, earlier] + half
        owned[later][Box.around(x, y, half).clipped(owned.shape[1:])] = False
    return owned


def _standardize(
    image: Image, pixels: FloatArray, boxes: Sequence[Box]
) -> tuple[FloatArray, FloatArray, FloatArray, float]:
    """Return the `Patches` fields ``data``, ``variance``, ``levels`` and ``noise`` of an image."""
    levels = _medians(pixels[:, ::3, ::3])
    pixels = pixels - levels[:, np.newaxis, np.newaxis]
    # Differences across two pixels cancel slopes, and see most of a correlated noise.
    steps = np.diff(np.diff(pixels[:, ::2, ::2], 2, axis=1), 2, axis=2) / 6
    local_noise = SIGMA_PER_MAD * _medians(np.abs(steps))
    # Sparse photon counts have no median deviation, and a model image has no noise at all.
    noise = float(np.median(local_noise)) or float(np.sqrt(np.mean(np.nan_to_num(steps) ** 2)))
    noise = max(noise, 1e-5 * float(np.nanmax(np.abs(pixels)))) or 1.0
    data = (pixels / noise).astype(np.float32)

    variance = _variance_maps(image, boxes)
    if variance is None:
        variance = (local_noise / noise).clip(min=0.7)[:, np.newaxis, np.newaxis] ** 2
        # Light that cannot be told from the noise would only weight the noise by itself.
        variance = variance + (data - 3).clip(min=0) / (noise * (image.gain or np.inf))
    variance = variance.astype(np.float32)
    bad = ~(np.isfinite(data) & np.isfinite(variance))
    for index in np.flatnonzero(bad.any(axis=(1, 2))):
        _fill(data[index], variance[index], bad[index])
    return data, variance, levels, noise


def _variance_maps(image: Image, boxes: Sequence[Box]) -> FloatArray | None:
    """Return an image's own variance over its median, which is right even if its scale is not."""
    if image.corner.variance is None:
        return None
    maps = np.full((len(boxes), *boxes[0].shape), np.nan)
    for one, box in zip(maps, boxes, strict=True):
        inside = box.clipped(image.shape)
        one[inside.within(box)] = image.read(inside).variance
    maps[~(maps > 0)] = np.nan
    typical = np.median(_medians(maps[:, ::3, ::3]))
    return maps / typical if 0 < typical < np.inf else None


def _medians(patches: FloatArray) -> FloatArray:
    """Return the median of the values in each patch that are not NaN, or 0 if all are."""
    ordered = np.sort(patches.reshape(len(patches), -1))
    middle = np.count_nonzero(~np.isnan(ordered), axis=1) // 2
    return np.nan_to_num(ordered[np.arange(len(ordered)), middle])


def _fill(data: FloatArray, variance: FloatArray, bad: BoolArray) -> None:
    """Give bad pixels the value of the nearest good one, and twice that as their error."""
    nearest = ndimage.distance_transform_edt(bad, return_distances=False, return_indices=True)
    data[...] = np.nan_to_num(data[tuple(nearest)])
    variance[bad] = 4 * (1 + ndimage.maximum_filter(np.abs(data), 3)[bad] ** 2)
