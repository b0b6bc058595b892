"""Measuring on a sample of a difference what its noise is, and what is left of the stars."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from dkomatch.convolution.apply import convolved
from dkomatch.core.errors import ImageWarning, warn
from dkomatch.core.moments import adaptive_moments, noise_area
from dkomatch.core.stamps import convolve_full, odd_above
from dkomatch.core.types import FloatArray
from dkomatch.image.box import Box
from dkomatch.subtraction.difference import Block, Difference
from dkomatch.subtraction.noise_model import CLOSE, reconcile
from dkomatch.subtraction.noise_spectrum import SampleTile, fit_corrections
from dkomatch.subtraction.statistics import (
    OUTLIER_SIGMA,
    SIGMA_PER_MAD,
    SIGNIFICANCE,
    as_cells,
    from_cells,
    quantile,
)

# Noise whose neighboring pixels are correlated by more than this is not called white.
_WHITE = 0.05


def with_measured_noise(
    difference: Difference,
    boxes: Sequence[Box],
    blocks: Sequence[Block],
    psfs: Sequence[FloatArray],
) -> tuple[Difference, list[str]]:
    """
    Tie the noise models to a first pass of the difference, and say what was found.

    Parameters
    ----------
    difference : Difference
        With the matcher's kernels, and the noise that each image shows alone.
    boxes, blocks : sequence
        The sample, and the difference there.
    psfs : sequence of ndarray
        The PSFs of both images and of the difference.
    """
    models, notes = list(difference.noise), []
    if _is_normal(difference):
        tiles = [_sample_tile(difference, *one) for one in zip(boxes, blocks, strict=True)]
        corrections = fit_corrections(tiles, [model.kernel for model in models], psfs)
        for index, (image, found) in enumerate(zip(difference.images, corrections, strict=True)):
            models[index] = models[index].rescaled(*found)
            if found.kernel.size > 1:
                notes.append(
                    f'The noise of neighboring pixels in {image.name} is correlated by '
                    f'{found.correlation:.2f}, which the variance allows for.'
                )
    models, said = zip(*map(reconcile, models, difference.images), strict=True)
    return replace(difference, noise=models), [*said[0], *said[1], *notes]


def _sample_tile(difference: Difference, box: Box, block: Block) -> SampleTile:
    x, y = np.add(box.origin, np.divide(box.shape[::-1], 2))
    data, variances, kernels = [], [], []
    for image, model, kernel, scale in zip(
        difference.images,
        difference.noise,
        difference.filter.kernels,
        (1, difference.scale.on(box)),
        strict=True,
    ):
        pixels = image.read(box)
        blanked = pixels.blanked
        variance = model.variance(blanked, pixels.variance, box, float) * scale**2
        data.append((blanked - model.level) * scale)
        variances.append(np.broadcast_to(variance, box.shape))
        kernels.append(convolve_full(kernel.at(x, y), model.kernel))
    return SampleTile(
        np.array([*data, block.data], float), np.array([*variances, block.variance]), kernels
    )


def checked_whitening(
    plain: Difference, white: Difference, boxes: Sequence[Box], before: Sequence[Block]
) -> tuple[Difference, str]:
    """Return the whitened difference, or the plain one if that is closer to white; say which."""
    old, new = (
        [_sky_of(_normalized(block.data, np.sqrt(block.variance)), 5) for block in blocks]
        for blocks in (before, white.read_all(boxes))
    )
    (was, _), (left, error) = _correlation(old), _correlation(new)
    limit = max(_WHITE, SIGNIFICANCE * error)
    advice = (
        'The noise is correlated over more pixels than can be undone, as in an image that was '
        'enlarged or smoothed. Use the images on their own pixels, or bin them first.'
    )
    if left > max(limit, was):
        warn(f'The difference is not whitened, since that made it worse. {advice}', ImageWarning)
        return plain, f'Not whitened; neighboring pixels are correlated by {was:.2f}.'
    note = f'Whitening leaves a correlation of {left:.2f} between neighboring pixels.'
    if left > 3 * limit:
        warn(f'{note} {advice}', ImageWarning)
    # The width of sparse counts does not tell their variance.
    if not _is_normal(white):
        return white, note
    return replace(white, calibration=(_excess_variance(new, 1), white.calibration[1])), note


def checked_score(difference: Difference, boxes: Sequence[Box]) -> tuple[Difference, list[str]]:
    """Rescale the errors of the fluxes if the sky of the score does not have a variance of one."""
    assert difference.flux_filter is not None
    if not _is_normal(difference):
        return difference, []
    area = noise_area(difference.flux_filter.psf.at(*difference.images[0].center))
    side = odd_above(2 * np.sqrt(area))
    factor = _excess_variance(
        [_sky_of(one.score, side) for one in difference.read_all(boxes)], area
    )
    note = f'The flux errors are multiplied by {factor**0.5:.2f}, to fit the sky of the score.'
    calibrated = replace(difference, calibration=(difference.calibration[0], factor))
    return calibrated, [note] * (factor != 1)


def _is_normal(difference: Difference) -> bool:
    """Tell whether both images have noise that could be measured as normal."""
    return all(np.isfinite(model.error) for model in difference.noise)


def _sky_of(tile: FloatArray, side: int) -> FloatArray:
    """Return ``data / noise`` less its smooth part, with NaN in a square around every outlier."""
    # Emission is no noise. A faint median is left in, since it holds a part of the variance.
    background = quantile(as_cells(tile))
    tile = tile - from_cells(np.where(np.abs(background) > 1, background, 0), tile.shape)
    sigma = max(SIGMA_PER_MAD * quantile(np.abs(tile).ravel()), 1)
    tile[ndimage.maximum_filter(np.abs(tile) > OUTLIER_SIGMA * sigma, side)] = np.nan
    return tile


def _correlation(tiles: Sequence[FloatArray]) -> tuple[float, float]:
    """
    Return the strongest correlation between neighbors, and its error.

    It comes from the variogram, with pixels 4 apart as independent, so wider structure drops out.
    """
    lags = [(0, 1), (1, 0), (1, 1), (1, -1), (0, 4), (4, 0)]
    sums, counts = np.zeros((2, len(lags)))
    for tile in tiles:
        padded, (ny, nx) = np.pad(tile, 4, constant_values=np.nan), tile.shape
        for n, (dy, dx) in enumerate(lags):
            squares = (padded[4 + dy :, 4 + dx :][:ny, :nx] - tile) ** 2
            sums[n] += np.nansum(squares, dtype=float)
            counts[n] += np.isfinite(squares).sum()
    if not sums.all():
        return 0.0, 1.0
    variogram = sums / counts
    return float(np.abs(1 - variogram[:4] / variogram[4:].mean()).max()), counts.min() ** -0.5


def _excess_variance(tiles: Sequence[FloatArray], area: float) -> float:
    """Return the variance of the tiles, or 1 unless it is more; ``area`` pixels are one sample."""
    values = np.abs(np.concatenate([tile[np.isfinite(tile)] for tile in tiles]))
    if not values.any():
        return 1.0
    variance = float(SIGMA_PER_MAD * np.median(values)) ** 2
    # A median is 37% as efficient as the mean square.
    error = np.sqrt(2 * area / (0.37 * len(values)))
    return variance if variance - 1 > max(OUTLIER_SIGMA * error, CLOSE / 2) else 1.0


def _normalized(data: FloatArray, sigma: FloatArray) -> FloatArray:
    return data / np.where(sigma > 0, sigma, np.nan)


def report_sample(
    difference: Difference, boxes: Sequence[Box]
) -> tuple[Box, list[FloatArray], FloatArray]:
    """Return a region to show, the inputs and the difference in it, and samples of ``D / σ``."""
    shape, (x, y) = difference.images[0].shape, boxes[len(boxes) // 2].origin
    # A figure resolves no more than a thousand pixels.
    starts = [
        min(max(at - 500, 0), max(side - 1100, 0)) for at, side in zip((y, x), shape, strict=True)
    ]
    box = Box(*(slice(start, start + 1100) for start in starts)).clipped(shape)
    images = [*(image.read(box).blanked for image in difference.images), difference.read(box).data]
    values = [_normalized(one.data, np.sqrt(one.variance)) for one in difference.read_all(boxes)]
    return box, images, np.concatenate([one.ravel() for one in values])


def residual_of_sources(difference: Difference, positions: FloatArray) -> tuple[float, float]:
    """
    Return the median relative residual of the brightest sources, and that which noise explains.

    It is the L2 norm of the difference over that of the matched first image, each less its sky.
    """
    first = difference.images[0].without_variance()
    second = difference.images[1].without_variance()
    matched = [
        convolved(*one) for one in zip((first, second), difference.filter.kernels, strict=True)
    ]
    half = max(round(2.5 * adaptive_moments(difference.filter.psf.at(*first.center)).fwhm), 5)
    rim = np.pad(np.zeros((2 * half - 1,) * 2, bool), 1, constant_values=True)
    found = []
    for x, y in positions[: np.clip(len(positions) // 3, 3, 15)]:
        box = Box.around(x, y, half)
        star, other = (image.cutouts([box])[0] for image in matched)
        left = star - difference.scale.on(box) * (other - difference.noise[1].level)
        good = np.isfinite(left)
        if (good & rim).any():
            star, left = (one - np.median(one[good & rim]) for one in (star, left))
            noise = left[good & rim].std() * np.sqrt(good.sum())
            found.append(np.array([np.linalg.norm(left[good]), noise]) / np.linalg.norm(star[good]))
    residual, noise = np.median(found, axis=0) if found else (np.nan, np.nan)
    return float(residual), float(noise)
