"""Several methods side by side."""

from typing import TYPE_CHECKING, Any

import numpy as np

from dkomatch.core.moments import noise_area
from dkomatch.core.stamps import offsets, resize
from dkomatch.core.types import FloatArray
from dkomatch.plots import style
from dkomatch.plots.view import Matchers, MatchView, view_all

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = ('Source', 'Target', 'Matched source', 'Matched target', 'Residual')
_STAMP_INCHES = 1.4
# Residuals are fainter than PSFs, so their scale reaches further down.
_RESIDUAL_DEPTH = 0.1


def plot_comparison(matchers: Matchers, *, figure: 'Figure | None' = None) -> 'Figure':
    """
    Draw a row for each method: the two PSFs, both after matching, and their residual.

    The source is the sharper PSF. All stamps share one symmetric logarithmic scale, relative to
    the target's peak; a brighter source is scaled down to it. Of more than two PSFs, the pair that
    matches worst is shown.

    Parameters
    ----------
    matchers : dict or `~dkomatch.BasePSFMatcher`
        Fitted matchers by label, as from `~dkomatch.compare` with ``return_matchers=True``.
    figure : `~matplotlib.figure.Figure`, optional
        An empty figure to resize and draw on. By default pyplot makes one.

    Returns
    -------
    `~matplotlib.figure.Figure`
    """
    views = view_all(matchers)
    figure = style.open_figure(figure, 5 * _STAMP_INCHES + 1.9, len(views) * _STAMP_INCHES + 1)
    grid = figure.subplots(len(views), 5, sharex=True, sharey=True, squeeze=False)
    side = max(view.window for view in views.values())
    norm = style.symlog(_faintest(views))
    for row, (label, view) in zip(grid, views.items(), strict=True):
        for axes, stamp in zip(row, _stamps(view), strict=True):
            image = style.show_stamp(axes, stamp, side, norm=norm)
        row[0].set_ylabel(style.method_text(label), size='small' if '(' in label else None)
        style.annotate(row[3], f'width ×{view.quality.broadening:.2f}')
        style.annotate(row[4], f'mismatch {style.percent(view.quality.mismatch)}')
    first = next(iter(views.values()))
    for axes, index in zip(grid[0, :2], _source_and_target(first), strict=True):
        axes.text(
            0.5, 1.03, first.names[index], transform=axes.transAxes, ha='center', size='x-small'
        )
    for axes, title in zip(grid[0], _COLUMNS, strict=True):
        axes.set_title(title, size='medium', pad=14)
    grid[-1, 2].set_xlabel(style.OFFSET_LABEL)
    figure.colorbar(
        image, ax=grid, label="Fraction of the target's peak", aspect=8 * len(views) + 4
    )
    return figure


def plot_residual_profiles(matchers: Matchers, *, figure: 'Figure | None' = None) -> 'Figure':
    """
    Draw each method's residual, averaged in rings, with those of the other methods in gray.

    The residual is that of `plot_comparison`. Lobes of opposite sign cancel in a ring, so a band
    shows the scatter around the mean.

    Parameters
    ----------
    matchers : dict or `~dkomatch.BasePSFMatcher`
        Fitted matchers by label, as from `~dkomatch.compare` with ``return_matchers=True``.
    figure : `~matplotlib.figure.Figure`, optional
        An empty figure to resize and draw on. By default pyplot makes one.

    Returns
    -------
    `~matplotlib.figure.Figure`
    """
    views = view_all(matchers)
    side = max(view.window for view in views.values())
    profiles = [
        _ring_statistics(resize(_stamps(view)[-1], (side, side))) for view in views.values()
    ]
    columns = min(len(views), 2)
    rows = -(-len(views) // columns)
    figure = style.open_figure(figure, 3.3 * columns + 0.9, 1.9 * rows + 0.8)
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for index, (axes, label) in enumerate(zip(grid, views, strict=False)):
        _draw_profile(axes, profiles, index, _faintest(views))
        axes.set_title(style.method_text(label).replace('\n', ' '), size='medium')
    if len(grid) > len(views):
        grid[-1].remove()
        grid[-1 - columns].tick_params(labelbottom=True)
    figure.supxlabel(style.RADIUS_LABEL, size='medium')
    figure.supylabel("Residual (fraction of the target's peak)", size='medium')
    return figure


def _faintest(views: dict[str, MatchView]) -> float:
    return _RESIDUAL_DEPTH * max(view.faintest for view in views.values())


def _source_and_target(view: MatchView) -> list[int]:
    return sorted(view.worst_pair, key=lambda index: noise_area(view.psfs[index]))


def _stamps(view: MatchView) -> list[FloatArray]:
    """Return the stamp of each column, as a fraction of the target's peak."""
    pair = _source_and_target(view)
    source, target = view.psfs[pair]
    matched = view.matched[pair] / target.max()
    shown_source = source / max(source.max(), target.max())
    return [shown_source, target / target.max(), *matched, matched[0] - matched[1]]


def _ring_statistics(stamp: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the mean and the standard deviation in each whole ring, one pixel wide."""
    ring = np.rint(np.hypot(*offsets(stamp.shape))).astype(int).ravel()
    mean, square = (
        (np.bincount(ring, stamp.ravel() ** power) / np.bincount(ring))[: len(stamp) // 2 + 1]
        for power in (1, 2)
    )
    return mean, np.sqrt((square - mean**2).clip(0))


def _draw_profile(
    axes: Any, profiles: list[tuple[FloatArray, FloatArray]], index: int, faintest: float
) -> None:
    mean, scatter = profiles[index]
    radius, look = np.arange(len(mean)), style.line_style(index) | {'linestyle': '-'}
    axes.set_yscale('symlog', linthresh=faintest)
    axes.axhline(0, color='0.3', linewidth=0.5)
    for other, _ in profiles[:index] + profiles[index + 1 :]:
        axes.plot(radius, other, color=style.GRAY, linewidth=0.8)
    axes.fill_between(radius, mean - scatter, mean + scatter, alpha=0.15, linewidth=0, **look)
    axes.plot(radius, mean, linewidth=1.8, **look)
    limit = 2 * np.abs(profiles).sum(axis=1).max(initial=faintest)
    axes.set(xlim=(0, radius[-1]), ylim=(-limit, limit))
    axes.locator_params('x', nbins=6, integer=True, steps=[1, 2, 5, 10])
    axes.tick_params(labelsize='small')
