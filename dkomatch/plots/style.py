"""The look that all figures share. Nothing here touches matplotlib's global settings."""

import textwrap
from collections.abc import Sequence
from os.path import commonprefix
from pathlib import PurePath
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from dkomatch.core.stamps import resize
from dkomatch.core.types import FloatArray

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Crameri's perceptually uniform map, dark at zero, for whatever has a sign.
SIGNED_MAP = 'berlin'
IMAGE_MAP = 'magma'
GRAY = '0.72'
OFFSET_LABEL = 'Offset (px)'
RADIUS_LABEL = 'Radius (px)'

# Okabe and Ito's colors, which the color-blind can tell apart, and one more.
_COLORS = ('#0072B2', '#D55E00', '#009E73', '#CC79A7', '#E69F00', '#56B4E9', '#000000', '#882255')
_DASHES = ('-', '--', ':', '-.')
_LONGEST_NAME = 22
_LABEL_WIDTH = 22


def open_figure(
    figure: 'Figure | None',
    width: float,
    height: float,
    layout: Literal['constrained', 'none'] = 'constrained',
) -> 'Figure':
    """Return the caller's empty figure, or a new one from pyplot, at a size in inches."""
    if figure is None:
        from matplotlib import pyplot

        return pyplot.figure(figsize=(width, height), layout=layout)
    if figure.axes:
        raise ValueError(f'figure must be empty, but has {len(figure.axes)} axes. Pass a new one.')
    figure.set_size_inches(width, height)
    figure.set_layout_engine(layout)
    return figure


def place_axes(
    area: Any, shape: tuple[int, int], margins: tuple[float, ...], gap: float, **options: Any
) -> Any:
    """
    Add a grid of axes at fixed places, which is three times as quick as a constrained layout.

    Parameters
    ----------
    area : Figure or SubFigure
        Without a layout engine.
    shape : tuple of int
        The rows and columns.
    margins : tuple of float
        Left, bottom, right and top, in inches.
    gap : float
        Between axes, as a fraction of their mean size.
    **options
        For ``subplots``.
    """
    width, height = area.bbox.size / area.dpi
    left, bottom, right, top = np.divide(margins, [width, height] * 2)
    edges = {'left': left, 'bottom': bottom, 'right': 1 - right, 'top': 1 - top}
    spacing = {'wspace': gap, 'hspace': gap}
    return area.subplots(*shape, squeeze=False, gridspec_kw=edges | spacing, **options)


def set_title(axes: Any, text: str, size: str = 'large') -> None:
    """Give axes a title, at a fixed height that need not be searched for."""
    axes.set_title(text, size=size, y=1.0)


def add_colorbar(area: Any, image: Any, grid: Any, label: str = '') -> Any:
    """Draw a color bar to the right of axes from `place_axes`, as high as they are together."""
    from matplotlib.colors import SymLogNorm
    from matplotlib.ticker import FuncFormatter, ScalarFormatter
    from matplotlib.transforms import Bbox

    around = Bbox.union([axes.get_position() for axes in np.ravel(grid)])
    inch = area.dpi / area.bbox.width
    axes = area.add_axes((around.x1 + 0.08 * inch, around.y0, 0.13 * inch, around.height))
    is_logarithmic = isinstance(image.norm, SymLogNorm)
    # Plain text spares matplotlib's parser of formulas, which takes half a second to start.
    formatter = FuncFormatter(_power_of_ten) if is_logarithmic else ScalarFormatter(useOffset=False)
    bar = area.colorbar(image, cax=axes, label=label, format=formatter)
    bar.minorticks_off()
    axes.tick_params(labelsize='small')
    return bar


def _power_of_ten(value: float, position: int | None = None) -> str:
    if value == 0:
        return '0'
    exponent = str(round(np.log10(abs(value)))).translate(
        str.maketrans('-0123456789', '⁻⁰¹²³⁴⁵⁶⁷⁸⁹')
    )
    return f'{"−" if value < 0 else ""}10{exponent}'


def name_texts(names: Sequence[str]) -> tuple[str, ...]:
    """Shorten names to what tells them apart, and keep them from being read as formulas."""
    files = [PurePath(name).name for name in names]
    if max(map(len, names)) > _LONGEST_NAME and len(set(files)) == len(set(names)):
        names = files
    return tuple(plain_text(_excerpt(name, names)) for name in names)


def _excerpt(name: str, names: Sequence[str]) -> str:
    """Return the part of a long name around the place where it leaves the most similar one."""
    if len(name) <= _LONGEST_NAME:
        return name
    prefixes = [commonprefix([name, other]) for other in names if other != name]  # noqa: RUF071
    shared = max(map(len, prefixes), default=0)
    start = min(max(shared - _LONGEST_NAME // 2, 0), len(name) - _LONGEST_NAME)
    end = start + _LONGEST_NAME
    return '…' * (start > 0) + name[start:end] + '…' * (end < len(name))


def method_text(label: str) -> str:
    """Break a method's label into short lines, and keep it from being read as a formula."""
    name, bracket, settings = label.partition('(')
    parts = [label] if len(label) <= _LABEL_WIDTH else [name, bracket + settings]
    lines = [line for part in parts for line in textwrap.wrap(part, _LABEL_WIDTH + 2)]
    return '\n'.join(map(plain_text, lines))


def plain_text(text: str) -> str:
    """Keep text from being read as a formula, and write what the font lacks as escapes."""
    return ''.join(map(_drawable, text)).replace('$', r'\$')


def _drawable(char: str) -> str:
    from matplotlib.font_manager import FontProperties, findfont, get_font

    if not char.isprintable():
        return '?'
    if char.isascii() or get_font(findfont(FontProperties())).get_char_index(ord(char)):
        return char
    return char.encode('unicode_escape').decode()


def line_style(index: int) -> dict[str, Any]:
    """Return the color and dashes of the ``index``-th curve."""
    lap, color = divmod(index, len(_COLORS))
    return {'color': _COLORS[color], 'linestyle': _DASHES[lap % len(_DASHES)]}


def symlog(faintest: float) -> Any:
    """Return a color scale from -1 to 1 that is linear within ``faintest`` of zero."""
    from matplotlib.colors import SymLogNorm

    return SymLogNorm(faintest, linscale=0.6, vmin=-1, vmax=1)


def show_stamp(axes: Any, stamp: FloatArray, side: int, **options: Any) -> Any:
    """Draw the central ``side`` pixels of a stamp, with its middle at (0, 0)."""
    axes.locator_params(nbins=4, integer=True)
    axes.tick_params(labelsize='small')
    return axes.imshow(
        resize(stamp, (side, side)),
        origin='lower',
        extent=np.array([-0.5, 0.5, -0.5, 0.5]) * side,
        interpolation='nearest',
        **{'cmap': SIGNED_MAP} | options,
    )


def annotate(axes: Any, text: str) -> None:
    """Write a note in the upper left corner of a dark image."""
    box = {'facecolor': 'black', 'alpha': 0.55, 'edgecolor': 'none', 'pad': 1.5}
    axes.text(
        0.04, 0.96, text, transform=axes.transAxes, va='top', color='w', size='small', bbox=box
    )


def percent(fraction: float) -> str:
    """Write a fraction as a percentage, with two significant digits but at most three decimals."""
    decimals = sum(fraction < limit for limit in (0.1, 0.01, 0.001))
    return f'{fraction:.{decimals}%}'
