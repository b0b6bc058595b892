"""Masking the pixels that hold no measurement: zero padding, and saturated pixels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from dkomatch.core.types import BoolArray, FloatArray
from dkomatch.image.box import Box
from dkomatch.image.image import Image, Pixels

# The probability that a run of zeros in the data is taken for padding: under one pixel in 10⁹.
_FALSE_ALARM = 1e-10


def without_padding(image: Image) -> Image:
    """
    Mask the runs of exact zeros that are too long to be chance.

    The zeros stay data in an image of sparse photon counts, and in a model without noise.
    """
    tiles = [one.blanked for one in image.sample(64)]
    if not any(np.nan_to_num(tile).any() for tile in tiles):
        tiles = [one.blanked for one in image.sample(64, 32)]
    probability = _zero_probability(tiles)
    if probability > 0.5 or not has_noise([np.where(tile == 0, np.nan, tile) for tile in tiles]):
        return image
    run = int(np.ceil(np.log(_FALSE_ALARM) / np.log(probability))) | 1 if probability else 1

    def read(box: Box) -> Pixels:
        pixels = image.read(box)
        padding = pixels.data == 0
        if run > 1 and padding.any():
            outer = box.grown((run, run)).clipped(image.shape)
            padding = _in_runs(image.read(outer).data == 0, run)[box.within(outer)]
        return _with_mask(pixels, padding)

    return replace(image, read=read)


def without_saturated(image: Image, level: float) -> Image:
    """Mask the pixels at or above a saturation level, which may be infinite."""

    def read(box: Box) -> Pixels:
        pixels = image.read(box)
        return _with_mask(pixels, pixels.data >= level)

    return image if level == np.inf else replace(image, read=read, saturation=level)


def _with_mask(pixels: Pixels, more: BoolArray) -> Pixels:
    if not more.any():
        return pixels
    return pixels.with_mask(more)


def has_noise(tiles: Sequence[FloatArray]) -> bool:
    """Tell noisy pixels from a smooth model, by how often the slope along a row changes sign."""
    signs = [np.sign(np.diff(tile)) for tile in tiles]
    products = np.concatenate([(one[:, 1:] * one[:, :-1]).ravel() for one in signs])
    # The sign changes at 2/3 of the pixels of white noise, and at 1/8 if smoothed by σ = 3 px.
    return bool(np.sum(products < 0) > 0.12 * np.sum(np.abs(products) > 0))


def _zero_probability(tiles: Sequence[FloatArray]) -> float:
    """Return how often a pixel is zero by chance: just after a zero and a pixel that is not."""
    hits = trials = 0
    for tile in tiles:
        zero = tile == 0
        leaves = zero[:, :-2] & (np.abs(tile[:, 1:-1]) > 0)
        hits, trials = hits + np.sum(leaves & zero[:, 2:]), trials + np.sum(leaves)
    # Laplace's rule of succession, since a few zeros may well be chance.
    return float((hits + 1) / (trials + 2)) if trials > 1 else 0.0


def _in_runs(zero: BoolArray, length: int) -> BoolArray:
    """Return the pixels that lie in a row or a column of at least ``length`` zeros."""
    along_y, along_x = (
        ndimage.maximum_filter1d(ndimage.minimum_filter1d(zero, length, axis), length, axis)
        for axis in (0, 1)
    )
    return along_y | along_x
