"""The sky of a difference: a level, a plane or a smooth surface."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from scipy import ndimage

from dkomatch.core.errors import ImageWarning, warn
from dkomatch.core.types import FloatArray
from dkomatch.image.box import Box
from dkomatch.subtraction.statistics import (
    CELL,
    OUTLIER_SIGMA,
    as_cells,
    from_cells,
    mean,
    quantile,
)
from dkomatch.subtraction.surfaces import MAX_ORDER, Surface, SurfaceFit, fit_surfaces

#: The polynomial order of each model that the user can choose.
SKY_MODELS = {'level': 0, 'plane': 1, 'surface': MAX_ORDER}

# Structure below this fraction of a pixel's noise adds less than 1σ to the flux of a point source,
# whose noise-equivalent area is some tens of pixels.
_FAINT = 0.2
_SMOOTHING = 5
_ADVICE = 'Choose with --sky (sky= in Python): level, plane, surface, or the value that you know.'


def check_sky(sky: Any) -> None:
    """Refuse what is neither None, a finite number nor the name of a model."""
    is_number = isinstance(sky, Real) and math.isfinite(sky)
    if not (sky is None or is_number or (isinstance(sky, str) and sky in SKY_MODELS)):
        raise ValueError(
            "sky must be a finite number, in the unit of image 1, or 'level', 'plane' or "
            f"'surface', but is {sky!r}."
        )


def fit_sky(
    tiles: Sequence[FloatArray], boxes: Sequence[Box], sigma: float, model: str | None, names: str
) -> tuple[Surface, str]:
    """
    Fit the sky of a difference, and say what it is.

    Parameters
    ----------
    tiles, boxes : sequence
        Parts of the difference, with NaN at bad pixels, and where they lie.
    sigma : float
        The noise of a pixel, if it were white.
    model : str or None
        A key of `SKY_MODELS`; None takes the simplest that the data call for.
    names : str
        What messages call the two images.
    """
    cells = np.concatenate([_cell_means(*one, sigma) for one in zip(tiles, boxes, strict=True)])
    if not len(cells):
        raise ValueError(
            f'{names} have too few good pixels in common to measure the sky. Check their masks '
            'and their overlap, or give --sky (sky= in Python).'
        )
    positions, values = cells[:, :2], cells[:, 2]
    rounding = 1e-6 * np.abs(values).max() or 1.0
    errors = np.hypot(sigma / np.sqrt(cells[:, 3]), rounding)
    fits = fit_surfaces(positions, values, errors, SKY_MODELS[model or 'surface'])
    floor = np.hypot(_FAINT * sigma, OUTLIER_SIGMA * np.median(errors))
    fit = fits[-1] if model else _simplest(fits, floor)

    order, span = fit.surface.order, np.ptp(fit.surface.at(*positions.T))
    text = ('a level', 'a plane', 'a smooth surface')[min(order, 2)]
    if order:
        text += f' that varies by {span:.3g}'
    if model is None and order > 1:
        warn(
            f'The background of the difference of {names} is curved, and {text} was subtracted '
            f'as sky. If that is emission which fills the frame, it is lost. {_ADVICE}',
            ImageWarning,
        )
    elif model is None and sigma and _spread(fit) > floor:
        warn(
            f'The background of the difference of {names} is not flat, as for wide emission or a '
            f'step between amplifiers. After subtracting {text}, a fifth of the frame is off by '
            f'{_spread(fit):.3g} or more. That is left in, and the sky is uncertain. {_ADVICE}',
            ImageWarning,
        )
    if (fraction := np.mean(np.abs(fit.residuals) > floor)) >= 0.02:
        text += f'; {fraction:.0%} of the frame lies above or below it'
    return fit.surface, text


def _simplest(fits: list[SurfaceFit], floor: float) -> SurfaceFit:
    """Take a higher order only if it describes the cells far better, as it does not emission."""
    best = fits[0]
    for fit in fits[1:]:
        if fit.surface.order == 1:
            is_better = _spread(fit) < max(0.75 * _spread(best), floor)
        else:
            is_better = _spread(fit) < floor < _spread(best)
        if is_better and fit.is_needed:
            best = fit
    return best


def _spread(fit: SurfaceFit) -> float:
    """Return the residual that a fifth of the cells exceed; one nebula or galaxy covers less."""
    return float(np.quantile(np.abs(fit.residuals), 0.8))


def _cell_means(tile: FloatArray, box: Box, sigma: float) -> FloatArray:
    """
    Return a row for each cell: x, y, the mean of its pixels without sources, and their number.

    The median would be biased for photon counts, and zero for sparse ones.
    """
    good = np.isfinite(tile)
    median = quantile(as_cells(tile))
    excess = np.where(good, tile - from_cells(median, tile.shape), 0)
    smooth = ndimage.uniform_filter(excess, _SMOOTHING)
    smooth -= from_cells(quantile(as_cells(np.where(good, smooth, np.nan))), tile.shape)
    sources = np.abs(smooth) > OUTLIER_SIGMA * sigma / _SMOOTHING
    quiet = good & ~ndimage.maximum_filter(sources, _SMOOTHING)
    total, count = (np.nansum(as_cells(one.astype(float)), axis=-1) for one in (good, quiet))
    # A cell that is mostly structure has only its median.
    is_busy = count < total / 4
    used = np.where(from_cells(is_busy, tile.shape), good, quiet)
    x, y, level = (
        mean(as_cells(np.where(used, one, np.nan))) for one in (*np.indices(tile.shape)[::-1], tile)
    )
    columns = x + box.origin[0], y + box.origin[1], np.where(is_busy, median, level), total
    return np.stack(columns, axis=-1)[total >= max(min(total.max() / 4, CELL**2 / 4), 1)]
