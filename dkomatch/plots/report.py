"""The one-page report of a match of images."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dkomatch.core.nodes import Nodes
from dkomatch.core.types import FloatArray
from dkomatch.plots import style
from dkomatch.plots.cube import draw_trend
from dkomatch.plots.match import PANEL_WIDTH, draw_panel, panel_height
from dkomatch.plots.view import Matcher, MatchView
from dkomatch.sources.check import StarCheck

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# In inches.
_VERDICT_HEIGHT = 1.0
_TEXT_HEIGHT = 1.9
_MAPS_HEIGHT = 2.8
_CUTOUTS_HEIGHT = 4.6
# The flux ratio of two cutouts is taken from their pixels above this fraction of the peak.
_BRIGHT = 0.05
# The cutouts' color scale is linear up to at most this many times the noise.
_LINEAR_SIGMAS = 2
_MOST_DECADES = 3.5
# The lower quartile of |noise|, which sources disturb less than the median.
_QUARTILE_SIGMAS = 0.319


def plot_report(
    matcher: Matcher,
    before: Sequence[FloatArray] | None = None,
    after: Sequence[FloatArray] | None = None,
    check: StarCheck | None = None,
    nodes: Nodes | None = None,
    title: str = '',
) -> 'Figure':
    """
    Draw the panel, the quality and its maps over the field, on a figure that pyplot does not know.

    ``before`` and ``after`` hold the same small cutout of each image, with NaN for bad pixels.
    The verdict of ``check`` heads the page. For a cube, ``nodes`` has the plane of each PSF.
    """
    view, cells = MatchView.of(matcher), getattr(matcher, 'cell_quality_', None)
    left = {'title': _VERDICT_HEIGHT / 2} if title else {}
    left |= {} if check is None else {'verdict': _VERDICT_HEIGHT}
    left['panel'] = panel_height(view)
    has_trend = nodes is not None and len(nodes.planes) > 1
    right = {'maps': _MAPS_HEIGHT} if cells is not None or has_trend else {}
    if before is not None and after is not None:
        right['cutouts'] = _CUTOUTS_HEIGHT
    if len(right) == 1:
        right = {'quality': _TEXT_HEIGHT} | right
    else:
        left['quality'] = _TEXT_HEIGHT
    figure, areas = _lay_out([left, right] if right else [left])
    if title:
        areas['title'].text(0.04, 0.2, style.plain_text(title), size='x-large')
    if check is not None:
        draw_verdict(areas['verdict'], check)
    draw_panel(areas['panel'], view, '' if cells is None else 'At the middle of the frame')
    _draw_quality(areas['quality'], matcher, in_cells=cells is not None)
    if cells is not None:
        _draw_maps(areas['maps'], cells)
    elif nodes is not None and has_trend:
        draw_trend(areas['maps'], view, nodes)
    if before is not None and after is not None:
        _draw_cutouts(areas['cutouts'], view, before, after)
    return figure


def _lay_out(columns: list[dict[str, float]]) -> tuple['Figure', dict[str, Any]]:
    """Make a figure with a subfigure of each name and height, stacked from the top."""
    from matplotlib.figure import Figure

    height = max(sum(column.values()) for column in columns)
    figure = style.open_figure(Figure(), PANEL_WIDTH * len(columns), height, 'none')
    sides: Any = figure.subfigures(1, len(columns), squeeze=False)
    areas: dict[str, Any] = {}
    for side, column in zip(sides[0], columns, strict=True):
        spare = height - sum(column.values())
        ratios = [*column.values(), spare] if spare else list(column.values())
        grid = side.add_gridspec(len(ratios), 1, height_ratios=ratios)
        areas |= {name: side.add_subfigure(grid[row]) for row, name in enumerate(column)}
    return figure, areas


def draw_verdict(area: Any, check: StarCheck) -> None:
    """Write what the matched stars show, on a subfigure that is about an inch high."""
    head, _, values = str(check).partition('\n')
    color = {True: 'darkgreen', False: 'firebrick', None: 'darkorange'}[check.passed]
    area.text(0.04, 0.85, head, va='top', size='x-large', weight='bold', color=color)
    area.text(0.04, 0.48, values, va='top', family='monospace', size=9, linespacing=1.4)


def _draw_quality(area: Any, matcher: Matcher, *, in_cells: bool) -> None:
    verdict = 'met' if matcher.converged_ else 'MISSED'
    head = (
        f'PSF models: {type(matcher).__name__} {verdict} its tolerance' + ' (worst cell)' * in_cells
    )
    color = 'black' if matcher.converged_ else 'firebrick'
    area.text(0.04, 0.9, head, va='top', size='large', weight='bold', color=color)
    area.text(
        0.04, 0.7, str(matcher.quality_), va='top', family='monospace', size=9, linespacing=1.4
    )


def _draw_maps(area: Any, cells: Any) -> None:
    (x, column), (y, row) = (np.unique(cells[name], return_inverse=True) for name in 'xy')
    # Each node is drawn in the middle of its cell; a lone one lies in the middle of the frame.
    extent = []
    for nodes in (x, y):
        half = np.ptp(nodes) / (len(nodes) - 1) / 2 if len(nodes) > 1 else nodes[0] + 0.5
        extent += [nodes[0] - half, nodes[-1] + half]
    metrics = {'Mismatch (%)': 100 * cells['mismatch'], 'Broadening': cells['broadening']}
    for axes, (title, values) in zip(
        style.place_axes(area, (1, 2), (0.75, 0.5, 0.8, 0.35), 0.7)[0], metrics.items(), strict=True
    ):
        grid = np.full((len(y), len(x)), np.nan)
        grid[row, column] = values
        image = axes.imshow(
            grid, origin='lower', extent=extent, interpolation='nearest', cmap='viridis'
        )
        style.add_colorbar(area, image, axes)
        style.set_title(axes, title)
        axes.set(xlabel='x (px)', ylabel='y (px)')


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
    grid = style.place_axes(
        area, (2, len(titles)), (0.4, 0.2, 0.95, 0.4), 0.05, subplot_kw={'xticks': [], 'yticks': []}
    )
    for axes, cutout in zip(grid.flat, rows.reshape(-1, ny, nx), strict=True):
        axes.set_facecolor(style.GRAY)
        image = axes.imshow(
            cutout, origin='lower', cmap=style.SIGNED_MAP, norm=norm, interpolation='nearest'
        )
    for axes, title in zip(grid[0], titles, strict=True):
        style.set_title(axes, title, size='small' if len(max(titles, key=len)) > 22 else 'medium')
    for axes, label in zip(grid[:, 0], ('Before', 'After'), strict=True):
        axes.set_ylabel(label, size='large')
    style.add_colorbar(area, image, grid, 'Above the sky')


def _cutout_scale(cutouts: FloatArray) -> Any:
    """Return a color scale that shows both the stars and what is just above the noise."""
    from matplotlib.colors import SymLogNorm

    values: FloatArray = np.abs(cutouts[np.isfinite(cutouts)])
    peak = values.max(initial=0) or 1
    noise = np.percentile(values, 25) / _QUARTILE_SIGMAS if values.size else 0
    linear = np.clip(_LINEAR_SIGMAS * noise, peak / 10**_MOST_DECADES, peak / 10)
    return SymLogNorm(10.0 ** math.floor(math.log10(linear)), linscale=0.6, vmin=-peak, vmax=peak)


def _without_sky(cutout: FloatArray) -> FloatArray:
    """Subtract the mode, which unlike the median ignores a nebula that fills half the cutout."""
    good = np.isfinite(cutout)
    values = np.sort(cutout[good]).astype(float)
    span = len(values) // 3
    sky = values[np.argmin(values[span:] - values[:-span]) + span // 2] if span else 0.0
    return np.where(good, cutout.astype(float) - sky, np.nan)


def _flux_ratio(first: FloatArray, second: FloatArray) -> float:
    """Return the factor that brings the stars of ``second`` to those of ``first``."""
    both = np.isfinite(first + second)
    first, second = first[both], second[both]
    bright = (first > _BRIGHT * first.max(initial=0)) & (second > _BRIGHT * second.max(initial=0))
    return float(np.median(first[bright] / second[bright])) if bright.any() else 1.0
