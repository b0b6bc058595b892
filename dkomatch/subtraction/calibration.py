"""Measuring on a sample of a difference what its noise is, and what is left of the stars."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from dkomatch.convolution.apply import convolved
from dkomatch.core.errors import ImageWarning, warn
from dkomatch.core.moments import SIGMA_PER_MAD, adaptive_moments, noise_area
from dkomatch.core.stamps import convolve_full, odd_above
from dkomatch.core.types import FloatArray
from dkomatch.image.box import Box
from dkomatch.subtraction.difference import Block, Difference
from dkomatch.subtraction.noise_model import CLOSE, reconcile
from dkomatch.subtraction.noise_spectrum import SampleTile, fit_corrections
from dkomatch.subtraction.statistics import (
    OUTLIER_SIGMA,
    SIGNIFICANCE,
    as_cells,
    from_cells,
    quantile,
    semivariance,
)

# A whitening that leaves this correlation has failed, and may only have amplified errors.
_CORRELATED = 0.2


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
    if all(np.isfinite(model.error) for model in models):
        tiles = [_sample_tile(difference, *one) for one in zip(boxes, blocks, strict=True)]
        corrections = fit_corrections(tiles, [model.kernel for model in models], psfs)
        for index, (image, found) in enumerate(zip(difference.images, corrections, strict=True)):
            models[index] = models[index].rescaled(*found)
            if found.kernel.size > 1:
                notes.append(
                    f'The noise of neighboring pixels in {image.name} is correlated by '
                    f'{found.correlation:.2f}, which the variance allows for.'
                )
    kept, said = zip(*map(reconcile, models, difference.images), strict=True)
    difference = replace(difference, noise=kept)
    if notes or any(model.is_smooth for model in models):
        # A model of correlated noise is never exact, so the result is checked.
        skies = _normalized_skies(difference, boxes)
        area = max(noise_area(model.kernel) for model in models)
        factor = _factor(difference, skies, 3 + round(np.sqrt(area)), area)
        difference = replace(difference, calibration=(factor, 1.0))
    return difference, [*said[0], *said[1], *notes]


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
    plain: Difference, white: Difference, boxes: Sequence[Box]
) -> tuple[Difference, str]:
    """Return the whitened difference if its noise is white, and else the plain one; say which."""
    tiles = _normalized_skies(white, boxes)
    left, error = _correlation(tiles)
    if left > max(_CORRELATED, SIGNIFICANCE * error):
        warn(
            f'The difference is not whitened, since that leaves neighboring pixels correlated by '
            f'{left:.2f}. The noise lacks fine detail, as in an image that was enlarged or '
            'smoothed. Use the images on their own pixels, or bin them first.',
            ImageWarning,
        )
        return plain, 'The difference is not whitened.'
    factor = white.calibration[0] * _factor(white, tiles, 4, 1)
    note = f'Whitening leaves a correlation of {left:.2f} between neighboring pixels.'
    return replace(white, calibration=(factor, 1.0)), note


def checked_score(difference: Difference, boxes: Sequence[Box]) -> tuple[Difference, list[str]]:
    """Rescale the errors of the fluxes if the sky of the score does not have a variance of one."""
    assert difference.flux_filter is not None
    area = noise_area(difference.flux_filter.psf.at(*difference.images[0].center))
    side = odd_above(2 * np.sqrt(area))
    tiles = [_sky_of(block.score, side) for block in difference.read_all(boxes)]
    factor = _factor(difference, tiles, side, area)
    note = f'The flux errors are multiplied by {factor**0.5:.2f}, to fit the sky of the score.'
    calibrated = replace(difference, calibration=(difference.calibration[0], factor))
    return calibrated, [note] * (factor != 1)


def _factor(difference: Difference, tiles: Sequence[FloatArray], lag: int, area: float) -> float:
    """Return the factor that the variance of a result needs, given tiles of ``data / noise``."""
    # The width of sparse counts does not tell their variance.
    if any(model.is_sparse for model in difference.noise):
        return 1.0
    factor = _variance_found(tiles, lag, area)
    # Otherwise less noise than expected comes from the allowances for missing pixels.
    is_guess = any(model.is_smooth for model in difference.noise)
    has_map = any(image.corner.variance is not None for image in difference.images)
    return factor if is_guess and not has_map else max(factor, 1.0)


def _normalized_skies(difference: Difference, boxes: Sequence[Box]) -> list[FloatArray]:
    return [_sky_of(_normalized(block), 5) for block in difference.read_all(boxes)]


def _sky_of(tile: FloatArray, side: int) -> FloatArray:
    """Return ``data / noise`` with NaN in a square around every outlier from its cell."""
    excess = np.abs(tile - from_cells(quantile(as_cells(tile)), tile.shape))
    sigma = max(SIGMA_PER_MAD * quantile(excess.ravel()), 1)
    return np.where(ndimage.maximum_filter(excess > OUTLIER_SIGMA * sigma, side), np.nan, tile)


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


def _variance_found(tiles: Sequence[FloatArray], lag: int, area: float) -> float:
    """
    Return the variance of ``data / noise``, or 1 if it agrees with that.

    Emission hardly enters the difference of pixels that are ``lag`` apart, where the noise is
    independent. ``area`` pixels are worth one sample.
    """
    variance = semivariance(tiles, lag)
    # A median is 37% as efficient as the mean square, and it is taken of half the pixels.
    count = 0.37 * sum(np.isfinite(tile).sum() for tile in tiles) / max(area, 2)
    limit = max(OUTLIER_SIGMA * np.sqrt(2 / max(count, 1)), CLOSE / 2)
    return variance if variance and abs(variance - 1) > limit else 1.0


def _normalized(block: Block) -> FloatArray:
    return block.data / np.sqrt(np.where(block.variance > 0, block.variance, np.nan))


def report_sample(
    difference: Difference, boxes: Sequence[Box]
) -> tuple[Box, list[FloatArray], FloatArray]:
    """Return a region to show, the inputs and the difference in it, and samples of ``D / σ``."""
    shape, (x, y) = difference.images[0].shape, boxes[len(boxes) // 2].origin
    # A plot resolves no more than a thousand pixels.
    starts = [
        min(max(at - 500, 0), max(side - 1100, 0)) for at, side in zip((y, x), shape, strict=True)
    ]
    box = Box(*(slice(start, start + 1100) for start in starts)).clipped(shape)
    images = [*(image.read(box).blanked for image in difference.images), difference.read(box).data]
    values = [_normalized(one) for one in difference.read_all(boxes)]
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
