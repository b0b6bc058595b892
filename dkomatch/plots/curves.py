"""Curves of growth, the loss, and the trade-off between match and resolution."""

from typing import TYPE_CHECKING, Any

import numpy as np

from dkomatch.core.quality import curve_of_growth
from dkomatch.core.stamps import resize
from dkomatch.core.types import FloatArray
from dkomatch.plots import style
from dkomatch.plots.view import Matcher, Matchers, MatchView, label_matchers, view_all

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The gap's axis stops at this fraction of the flux: anything less is an exact match.
_EXACT = 1e-6
# A mismatch can be zero once the noise is taken out, so its axis is linear below this.
_LINEAR_MISMATCH = 1e-4
_MARKERS = 'osD^vP*Xph<>'
# A method whose negative weight exceeds this is marked as ringing.
_RINGING_WEIGHT = 0.5


def plot_growth_curves(matchers: Matchers, *, figure: 'Figure | None' = None) -> 'Figure':
    """
    Draw the flux within each radius before and after matching, and the gap that is left.

    The gap between the PSFs' curves is the error in an aperture color. Its largest value after
    matching is ``delta_ee``.

    Parameters
    ----------
    matchers : `~dkomatch.BasePSFMatcher` or dict
        A fitted matcher; or several by label, fitted to the same PSFs.
    figure : `~matplotlib.figure.Figure`, optional
        An empty figure to resize and draw on. By default pyplot makes one.

    Returns
    -------
    `~matplotlib.figure.Figure`
    """
    views = view_all(matchers)
    first = next(iter(views.values()))
    figure = style.open_figure(figure, 7.2, 5.6)
    top, bottom = figure.subplots(2, sharex=True)
    reach = max(first.psfs.shape[1:]) // 2 + 1
    radius, before = np.arange(1, reach + 1), _growth(first.psfs, reach)
    unmatched = {'color': '0.55', 'linewidth': 1.2, 'linestyle': '--'}
    lines = top.plot(radius, before.T, **unmatched)[:1]
    bottom.plot(radius, np.ptp(before, axis=0).clip(_EXACT), **unmatched)
    for index, view in enumerate(views.values()):
        after = _growth(view.matched, reach)
        lines += top.plot(radius, after.mean(axis=0), **style.line_style(index))
        bottom.plot(radius, np.ptp(after, axis=0).clip(_EXACT), **style.line_style(index))
    top.set(ylabel='Enclosed flux')
    bottom.set(xlabel=style.RADIUS_LABEL, ylabel='Gap between the PSFs, |ΔEE|', yscale='log')
    bottom.set_xscale('log')
    bottom.margins(x=0)
    _plain_ticks(bottom.xaxis)
    labels = ['before matching', *map(style.method_text, views)]
    figure.legend(lines, labels, loc='outside right upper', frameon=False)
    return figure


def plot_loss(matcher: Matcher, *, figure: 'Figure | None' = None) -> 'Figure':
    """
    Draw the loss of a fit against its steps, term by term.

    Parameters
    ----------
    matcher : `~dkomatch.DualKernelMatcher`
        A fitted matcher that has a ``loss_history_``.
    figure : `~matplotlib.figure.Figure`, optional
        An empty figure to resize and draw on. By default pyplot makes one.

    Returns
    -------
    `~matplotlib.figure.Figure`
    """
    MatchView.of(matcher)
    history = getattr(matcher, 'loss_history_', None)
    if history is None:
        raise TypeError(
            f'{type(matcher).__name__} keeps no loss history. Give a fitted DualKernelMatcher.'
        )
    figure = style.open_figure(figure, 6.4, 3.8)
    axes = figure.subplots()
    axes.plot(history['step'], history['total'], color=style.GRAY, linewidth=4, label='total')
    terms = [name for name in history.colnames if name not in ('step', 'total')]
    for index, name in enumerate(terms):
        label = name.replace('_', ' ') + ('' if np.any(history[name]) else ' (zero)')
        axes.plot(history['step'], history[name], lw=1.2, label=label, **style.line_style(index))
    if np.any(history['total'] > 0):
        axes.set_yscale('log', nonpositive='mask')
    axes.set(xlabel='Step', ylabel='Loss')
    axes.margins(x=0)
    figure.legend(loc='outside right upper', frameon=False)
    return figure


def plot_tradeoff(matchers: Matchers, *, figure: 'Figure | None' = None) -> 'Figure':
    """
    Draw each method's mismatch against its broadening; the lower left corner is best.

    A `~dkomatch.DualKernelMatcher` adds the curve of the solutions that it chose from. An open
    marker is a kernel that rings, with a negative weight :math:`W_-` over 0.5.

    Parameters
    ----------
    matchers : `~dkomatch.BasePSFMatcher` or dict
        A fitted matcher; or several by label, fitted to the same PSFs.
    figure : `~matplotlib.figure.Figure`, optional
        An empty figure to resize and draw on. By default pyplot makes one.

    Returns
    -------
    `~matplotlib.figure.Figure`
    """
    views = view_all(matchers)
    figure = style.open_figure(figure, 7.2, 4.2)
    axes = figure.subplots()
    axes.axvline(1, color=style.GRAY, linewidth=0.8)
    handles, labels = [], []
    for index, (label, matcher) in enumerate(label_matchers(matchers).items()):
        quality, color = views[label].quality, style.line_style(index)['color']
        rings = quality.negative_weight > _RINGING_WEIGHT
        marker = {'marker': _MARKERS[index % len(_MARKERS)], 'markersize': 8, 'color': color}
        point = quality.broadening, quality.excess_mismatch
        handles += axes.plot(*point, ls='', fillstyle='none' if rings else 'full', **marker)
        note = f', $W_-$ = {quality.negative_weight:.1f}' if rings else ''
        labels.append(style.method_text(label) + note)
        curve = getattr(matcher, 'tradeoff_', None)
        if curve is not None and len(curve) > 1:
            curve = curve[~curve['chosen']]
            points = curve['broadening'], curve['mismatch']
            handles += axes.plot(*points, '.-', color=color, linewidth=1, zorder=1.9)
            labels.append('its other solutions')
    axes.set_yscale('symlog', linthresh=_LINEAR_MISMATCH, linscale=0.5)
    axes.set(xlabel='Broadening', ylabel='Mismatch beyond PSF noise')
    axes.margins(0.06)
    axes.ticklabel_format(axis='x', useOffset=False)
    figure.legend(handles, labels, loc='outside right upper', frameon=False)
    return figure


def _growth(psfs: FloatArray, reach: int) -> FloatArray:
    """Return each PSF's flux within 1, 2, … ``reach`` pixels."""
    stamps = resize(psfs, (2 * reach + 1, 2 * reach + 1))
    return np.array([curve_of_growth(stamp)[1 : reach + 1] for stamp in stamps])


def _plain_ticks(axis: Any) -> None:
    """Label a logarithmic axis 1, 2, 5, 10, …."""
    from matplotlib.ticker import LogLocator, NullFormatter

    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter('{x:g}')
    axis.set_minor_formatter(NullFormatter())
