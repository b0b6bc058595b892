"""The diagnostic panel of one match."""

from typing import TYPE_CHECKING, Any

import numpy as np

from dkomatch.core.stamps import is_identity, offsets, resize
from dkomatch.core.types import FloatArray
from dkomatch.plots import style
from dkomatch.plots.view import Matcher, MatchView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PANEL_WIDTH = 7.2
_ROW_HEIGHT = 1.9
_BOTTOM_HEIGHT = 2.5
_MARGIN_HEIGHT = 0.9
_MOST_ROWS = 5
_NAMES_ON_ONE_LINE = 24
# In percent of the peak. A smaller residual is rounding, and is not blown up to fill the scale.
_LEAST_RANGE = 1e-4


def plot_match(matcher: Matcher, *, figure: 'Figure | None' = None) -> 'Figure':
    """
    Draw the PSFs, the kernels, the results, their difference and cuts through it.

    Each PSF has a row, on a symmetric logarithmic scale with a white line at half its peak. Large
    stamps are cropped to ten times the FWHM. Of more than five PSFs, those that match worst are
    shown. The difference is that of the worst pair.

    Parameters
    ----------
    matcher : `~dkomatch.BasePSFMatcher`
        A fitted matcher.
    figure : `~matplotlib.figure.Figure`, optional
        An empty figure to resize and draw on. By default pyplot makes one.

    Returns
    -------
    `~matplotlib.figure.Figure`
    """
    view = MatchView.of(matcher)
    figure = style.open_figure(figure, PANEL_WIDTH, panel_height(view), 'none')
    draw_panel(figure, view)
    return figure


def panel_height(view: MatchView) -> float:
    """Return the height that `draw_panel` needs, in inches."""
    return _ROW_HEIGHT * min(len(view.psfs), _MOST_ROWS) + _MARGIN_HEIGHT + _BOTTOM_HEIGHT


def draw_panel(area: Any, view: MatchView, title: str = '') -> None:
    """Draw the panel on a figure or a subfigure."""
    ratios = [panel_height(view) - _BOTTOM_HEIGHT, _BOTTOM_HEIGHT]
    top, bottom = area.subfigures(2, height_ratios=ratios)
    _draw_rows(top, view, title)
    _draw_difference(bottom, view)


def _shown_rows(view: MatchView) -> list[int]:
    """Choose the worst pair, and then the PSFs that lie furthest from the common one."""
    distances = np.linalg.norm(view.matched - view.common, axis=(1, 2))
    distances[list(view.worst_pair)] = np.inf
    return sorted(np.argsort(-distances)[:_MOST_ROWS].tolist())


def _draw_rows(area: Any, view: MatchView, title: str) -> None:
    rows, side, norm = _shown_rows(view), view.window, style.symlog(view.faintest)
    grid = style.place_axes(
        area, (len(rows), 3), (0.65, 0.5, 1.0, 0.55), 0.05, sharex=True, sharey=True
    )
    for (left, center, right), row in zip(grid, rows, strict=True):
        psf, kernel, matched = view.psfs[row], view.kernels[row], view.matched[row]
        for axes, stamp in ((left, psf), (center, kernel), (right, matched)):
            image = style.show_stamp(axes, stamp / np.abs(stamp).max(), side, norm=norm)
        _outline(left, psf, side)
        _outline(right, matched, side)
        left.set_ylabel(view.names[row], size='small')
        if is_identity(kernel):
            style.annotate(center, 'identity')
    for axes, name in zip(grid[0], ('PSF', 'Kernel', 'PSF ⊗ kernel'), strict=True):
        style.set_title(axes, name)
    grid[-1, 1].set_xlabel(style.OFFSET_LABEL)
    if len(rows) < len(view.psfs):
        title = f'The {len(rows)} of {len(view.psfs)} PSFs that match worst'
    if title:
        area.suptitle(title, y=0.995)
    style.add_colorbar(area, image, grid, 'Fraction of the peak')


def _outline(axes: Any, stamp: FloatArray, side: int) -> None:
    """Draw the contour at half the peak, whose shape a logarithmic scale hides."""
    x, shown = offsets((side, side))[0][0], resize(stamp, (side, side))
    if shown.min() < stamp.max() / 2 < shown.max():
        axes.contour(x, x, shown, [stamp.max() / 2], colors='w', linewidths=0.7)


def _draw_difference(area: Any, view: MatchView) -> None:
    ((left, right),) = style.place_axes(
        area, (1, 2), (0.8, 0.5, 0.15, 0.3), 0.6, width_ratios=[1, 1.7]
    )
    side, quality, residual = view.window, view.quality, 100 * view.residual
    largest = np.abs(residual).max()
    limit = max(largest, _LEAST_RANGE)
    image = style.show_stamp(left, residual, side, vmin=-limit, vmax=limit)
    style.add_colorbar(area, image, left)
    first, second = (view.names[index] for index in view.worst_pair)
    style.set_title(left, 'Difference (% of peak)', size='medium')
    left.set(xlabel=style.OFFSET_LABEL)
    gap = '\n' if len(first + second) > _NAMES_ON_ONE_LINE else ' '
    left.set_ylabel(f'{first} −{gap}{second}', size='small')

    _draw_cuts(right, resize(residual, (side, side)), limit)
    style.set_title(
        right,
        f'RMS {quality.rms:.1e}, largest error {style.percent(largest / 100)} of peak',
        size='medium',
    )


def _draw_cuts(axes: Any, residual: FloatArray, limit: float) -> None:
    side = len(residual)
    edges = np.arange(side + 1) - side / 2
    axes.axhline(0, color=style.GRAY, linewidth=0.8)
    # The first line is wider, so that it still shows where the two cuts are equal.
    cuts = (('along x', residual[side // 2], 2.2), ('along y', residual[:, side // 2], 1.1))
    for index, (label, cut, width) in enumerate(cuts):
        axes.stairs(
            cut, edges, baseline=None, label=label, lw=width, zorder=2, **style.line_style(index)
        )
    axes.set(xlabel=style.OFFSET_LABEL, xlim=edges[[0, -1]])
    axes.set(ylabel='Cut (% of peak)', ylim=(-1.1 * limit, 1.4 * limit))
    axes.locator_params('x', nbins=7, integer=True)
    axes.tick_params(labelsize='small')
    axes.legend(loc='upper center', ncols=2, frameon=False, fontsize='small', borderaxespad=0.1)
