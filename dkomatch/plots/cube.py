"""What the report adds for cubes and for files of several chips."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from dkomatch.core.moments import adaptive_moments, measure_fwhm
from dkomatch.core.nodes import Nodes
from dkomatch.plots import style
from dkomatch.plots.view import MatchView
from dkomatch.sources.check import StarCheck, verdict


def draw_trend(area: Any, view: MatchView, nodes: Nodes) -> None:
    """Draw the FWHM and the position of the PSF at each node, before and after matching."""
    count = len(nodes.planes)
    (grid,) = style.place_axes(area, (1, 3), (0.6, 0.6, 0.15, 0.4), 0.4, sharex=True)
    for index, (label, stamps) in enumerate([('Before', view.psfs), ('After', view.matched)]):
        centers = np.array([adaptive_moments(stamp).center for stamp in stamps[:count]])
        widths = [measure_fwhm(stamp) for stamp in stamps[:count]]
        for axes, values in zip(grid, [widths, *centers.T], strict=True):
            axes.plot(nodes.planes, values, marker='.', label=label, **style.line_style(index))
    titles = 'FWHM (px)', 'Offset in x (px)', 'Offset in y (px)'
    for axes, title in zip(grid, titles, strict=True):
        axes.set_xlabel('Plane')
        style.set_title(axes, title)
        axes.locator_params('x', nbins=4, integer=True)
        axes.ticklabel_format(axis='y', useOffset=False)
    limit = max(0.1, *np.abs([axes.get_ylim() for axes in grid[1:]]).flat)
    for axes in grid[1:]:
        axes.set_ylim(-limit, limit)
    grid[0].legend(frameon=False, fontsize='small')


def chips_title(label: str, checks: Sequence[StarCheck]) -> str:
    """Say which chip a report shows, and how all of them fared."""
    counts = ', '.join(f'{n} {word}' for word, n in Counter(map(verdict, checks)).most_common())
    return f'Chip {label}, the worst of {len(checks)} ({counts})'
