"""The one-page report of a subtraction."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dkomatch.core.types import FloatArray
from dkomatch.image.box import Box
from dkomatch.plots import style
from dkomatch.plots.report import draw_verdict
from dkomatch.sources.check import StarCheck

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def check_figure_path(path: Path) -> None:
    """Refuse a name whose suffix is no format that needs matplotlib alone."""
    suffixes = ('.png', '.pdf', '.svg', '.jpg', '.jpeg', '.eps', '.ps', '.tif', '.tiff', '.webp')
    if path.suffix.lower() not in suffixes:
        raise ValueError(
            f'The name of the report must end in {", ".join(suffixes[:4])} or the suffix of '
            f'another image format, but is {path}.'
        )


def plot_difference(
    names: Sequence[str],
    box: Box,
    images: Sequence[FloatArray],
    normalized: FloatArray,
    check: StarCheck,
    notes: Sequence[str],
) -> 'Figure':
    """
    Draw the report, on a figure that pyplot does not know.

    Parameters
    ----------
    names : sequence of str
        Those of the two inputs.
    box : Box
        The region that is shown.
    images : sequence of ndarray
        Both inputs and the difference there, with NaN at bad pixels.
    normalized : ndarray
        Values of the difference over its noise, from all over the frame.
    check : StarCheck
        The verdict.
    notes : sequence of str
        What was done.
    """
    from matplotlib.figure import Figure

    figure = style.open_figure(Figure(), 14, 8.4)
    areas: Any = figure.subfigures(2, 1, height_ratios=[4.6, 3.8])
    top, bottom = areas
    extent = [at - 0.5 for side in box[::-1] for at in (side.start, side.stop)]
    titles = [*style.name_texts(names), 'Difference']
    panels = top.subplots(1, 3, sharex=True, sharey=True)
    for axes, image, title in zip(panels, images, titles, strict=True):
        light, stretch = _stretched(image, is_difference=axes is panels[-1])
        shown = axes.imshow(light, origin='lower', extent=extent, **stretch)
        axes.set(title=title, facecolor=style.GRAY, xlabel='x (px)')
        top.colorbar(
            shown,
            ax=axes,
            shrink=0.8,
            ticks=shown.norm.inverse(np.linspace(0, 1, 5)),
            format='%.2g',
        ).minorticks_off()
    panels[0].set_ylabel('y (px)')

    left, right = bottom.subfigures(1, 2, width_ratios=[1, 1.8])
    _draw_histogram(left.subplots(), normalized[np.isfinite(normalized)])
    verdict, text = right.subfigures(2, 1, height_ratios=[1.1, 2.7])
    draw_verdict(verdict, check)
    lines = [line for note in notes for line in textwrap.wrap(note, 118, subsequent_indent='   ')]
    text.text(
        0.04, 1, '\n'.join(map(style.plain_text, lines[:14])), va='top', size=9, linespacing=1.4
    )
    return figure


def _stretched(image: FloatArray, *, is_difference: bool) -> tuple[FloatArray, dict[str, Any]]:
    """Return an image and a color scale that shows noise and peaks; an input loses its sky."""
    from matplotlib.colors import AsinhNorm

    values = image[np.isfinite(image)]
    least, low, sky, peak = (
        np.quantile(values, [0.001, 0.16, 0.5, 0.999]) if values.size else [0] * 4
    )
    noise = float(sky - low) or float(abs(peak - sky)) / 100 or 1.0
    if is_difference:
        top = max(-least, peak, 6 * noise)
        return image, {'cmap': style.SIGNED_MAP, 'norm': AsinhNorm(3 * noise, -top, top)}
    norm = AsinhNorm(3 * noise, -2 * noise, max(peak - sky, 5 * noise))
    return image - sky, {'cmap': style.IMAGE_MAP, 'norm': norm}


def _draw_histogram(axes: Any, values: FloatArray) -> None:
    counts, edges = np.histogram(values, 100, (-10, 10))
    centers = (edges[1:] + edges[:-1]) / 2
    normal = len(values) * (edges[1] - edges[0]) * np.exp(-0.5 * centers**2) / np.sqrt(2 * np.pi)
    width = np.ptp(np.quantile(values, [0.1587, 0.8413])) / 2 if len(values) else np.nan
    axes.set(yscale='log', xlim=(-10, 10), ylim=(0.5, 30 * max(counts.max(), 1)))
    axes.stairs(counts, edges, fill=True, color=style.GRAY, label=f'Measured, σ = {width:.2f}')
    axes.plot(centers, normal, **style.line_style(1), label='Pure noise, σ = 1')
    axes.set(xlabel='Difference / noise', ylabel='Pixels')
    axes.legend(loc='upper left', frameon=False, fontsize='small')
