"""The one-page report of a match of images."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dkomatch.core.types import FloatArray
from dkomatch.plots import style
from dkomatch.plots.match import PANEL_WIDTH, draw_panel, panel_height
from dkomatch.plots.view import Matcher, MatchView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# In inches.
_SIDE_WIDTH = 7.4
_TEXT_HEIGHT = 1.9
_MAPS_HEIGHT = 2.8
_CUTOUTS_HEIGHT = 4.6
# The flux ratio of two cutouts is taken from their pixels above this share of the peak.
_BRIGHT = 0.05
# The cutouts' colour scale is linear up to this many times the noise.
_LINEAR_SIGMAS = 2
_MOST_DECADES = 4
_SIGMA_PER_MAD = 1.4826


def plot_report(
    matcher: Matcher,
    before: Sequence[FloatArray] | None = None,
    after: Sequence[FloatArray] | None = None,
) -> 'Figure':
    """
    Draw the panel, the quality and its maps over the field, on a figure that pyplot does not know.

    ``before`` and ``after`` hold the same small cutout of each image, with NaN for bad pixels.
    """
    from matplotlib.figure import Figure

    view, cells = MatchView.of(matcher), getattr(matcher, 'cell_quality_', None)
    has_cutouts = before is not None and after is not None
    heights = (
        [_TEXT_HEIGHT] + [_MAPS_HEIGHT] * (cells is not None) + [_CUTOUTS_HEIGHT] * has_cutouts
    )
    if len(heights) == 1:
        figure = style.open_figure(Figure(), PANEL_WIDTH, panel_height(view) + _TEXT_HEIGHT)
        panel, *parts = _stack(figure, [panel_height(view), _TEXT_HEIGHT])
    else:
        height = max(panel_height(view), sum(heights))
        figure = style.open_figure(Figure(), PANEL_WIDTH + _SIDE_WIDTH, height)
        left, right = figure.subfigures(
            1, 2, squeeze=False, width_ratios=[PANEL_WIDTH, _SIDE_WIDTH]
        )[0]
        (panel,), parts = _stack(left, [panel_height(view)], height), _stack(right, heights, height)
    draw_panel(panel, view)
    _draw_quality(parts[0], matcher, in_cells=cells is not None)
    if cells is not None:
        _draw_maps(parts[1], cells)
    if before is not None and after is not None:
        _draw_cutouts(parts[-1], view, before, after)
    return figure


def _stack(area: Any, heights: list[float], total: float = 0) -> list[Any]:
    """Split an area from the top into parts of the given heights, and leave the rest empty."""
    ratios = [*heights, total - sum(heights)] if total > sum(heights) else heights
    grid = area.add_gridspec(len(ratios), 1, height_ratios=ratios)
    return [area.add_subfigure(grid[row]) for row in range(len(heights))]


def _draw_quality(area: Any, matcher: Matcher, *, in_cells: bool) -> None:
    verdict = 'met' if matcher.converged_ else 'MISSED'
    head = f'{type(matcher).__name__} {verdict} its tolerance' + ' (worst cell)' * in_cells
    colour = 'black' if matcher.converged_ else 'firebrick'
    area.text(0.04, 0.9, head, va='top', size='large', weight='bold', color=colour)
    area.text(
        0.04, 0.7, str(matcher.quality_), va='top', family='monospace', size=9, linespacing=1.4
    )


def _draw_maps(area: Any, cells: Any) -> None:
    (x, column), (y, row) = (np.unique(cells[name], return_inverse=True) for name in 'xy')
    # The cells are equal, so the frame reaches as far beyond the last centre as before the first.
    extent = (-0.5, x[-1] + x[0] + 0.5, -0.5, y[-1] + y[0] + 0.5)
    figures = {'Mismatch (%)': 100 * cells['mismatch'], 'Broadening': cells['broadening']}
    for axes, (title, values) in zip(area.subplots(1, 2), figures.items(), strict=True):
        grid = np.full((len(y), len(x)), np.nan)
        grid[row, column] = values
        image = axes.imshow(
            grid, origin='lower', extent=extent, interpolation='nearest', cmap='viridis'
        )
        bar = area.colorbar(image, cax=axes.inset_axes([1.04, 0, 0.06, 1]))
        bar.formatter.set_useOffset(False)
        axes.set(xlabel='x (px)', ylabel='y (px)', title=title)


def _draw_cutouts(
    area: Any, view: MatchView, before: Sequence[FloatArray], after: Sequence[FloatArray]
) -> None:
    """Draw two of the images and their difference, without their skies and on one flux scale."""
    # The worst pair may include a fixed target, which has no image.
    pair = list(view.worst_pair if max(view.worst_pair) < len(before) else range(len(before))[:2])
    ny, nx = np.min([np.shape(cutout) for cutout in (*before, *after)], axis=0)
    rows = np.array([[_without_sky(row[i][:ny, :nx]) for i in pair] for row in (before, after)])
    titles = [view.names[index] for index in pair]
    if len(pair) == 2:
        ratio = _flux_ratio(*rows[1])
        rows[:, 1] *= ratio
        rows = np.concatenate([rows, rows[:, :1] - rows[:, 1:]], axis=1)
        titles = [titles[0], f'{titles[1]} × {ratio:.3g}', 'Difference']
    norm = _cutout_scale(rows[1])
    grid = area.subplots(2, len(titles), squeeze=False, subplot_kw={'xticks': [], 'yticks': []})
    for axes, cutout in zip(grid.flat, rows.reshape(-1, ny, nx), strict=True):
        axes.set_facecolor(style.GREY)
        image = axes.imshow(
            cutout, origin='lower', cmap=style.SIGNED_MAP, norm=norm, interpolation='nearest'
        )
    for axes, title in zip(grid[0], titles, strict=True):
        axes.set_title(title, size='small' if len(max(titles, key=len)) > 22 else 'medium')
    for axes, label in zip(grid[:, 0], ('Before', 'After'), strict=True):
        axes.set_ylabel(label, size='large')
    area.colorbar(image, ax=grid, label='Above the sky', shrink=0.85, aspect=28)


def _cutout_scale(cutouts: FloatArray) -> Any:
    """Return a colour scale that shows both the stars and what is just above the noise."""
    from matplotlib.colors import SymLogNorm

    values: FloatArray = np.abs(cutouts[np.isfinite(cutouts)])
    peak = values.max(initial=0) or 1
    noise = _SIGMA_PER_MAD * np.median(values) if values.size else 0
    linear = np.clip(_LINEAR_SIGMAS * noise, peak / 10**_MOST_DECADES, peak / 10)
    return SymLogNorm(10 ** np.round(np.log10(linear)), linscale=0.6, vmin=-peak, vmax=peak)


def _without_sky(cutout: FloatArray) -> FloatArray:
    values = np.ma.masked_invalid(np.ma.asarray(cutout, dtype=float))
    return np.ma.filled(values - np.ma.median(values), np.nan)


def _flux_ratio(first: FloatArray, second: FloatArray) -> float:
    """Return the factor that brings the stars of ``second`` to those of ``first``."""
    both = np.isfinite(first + second)
    first, second = first[both], second[both]
    bright = (first > _BRIGHT * first.max(initial=0)) & (second > _BRIGHT * second.max(initial=0))
    return float(np.median(first[bright] / second[bright])) if bright.any() else 1.0
