"""A star field beside the ePSF that was built from it."""

from typing import TYPE_CHECKING, Any

import numpy as np

from dkomatch.core.moments import adaptive_moments, covariance_to_shape, measure_fwhm
from dkomatch.core.stamps import odd_above
from dkomatch.io.containers import as_image
from dkomatch.plots import style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A larger frame is shown by every n-th pixel, so that it need not be read whole.
_MOST_PIXELS_A_SIDE = 2048
_PERCENTILES = (5, 99.9)
_WINDOW_FWHMS = 5


def plot_epsf(image: Any, epsf: Any, *, figure: 'Figure | None' = None) -> 'Figure':
    """
    Draw an image with the stars that were used circled, and their ePSF with its shape.

    Parameters
    ----------
    image : array-like
        The image, of any type that `~dkomatch.build_epsf` takes.
    epsf : `~dkomatch.EPSF`
        What `~dkomatch.build_epsf` made of it.
    figure : `~matplotlib.figure.Figure`, optional
        An empty figure to resize and draw on. By default pyplot makes one.

    Returns
    -------
    `~matplotlib.figure.Figure`
    """
    if not hasattr(epsf, 'positions'):
        raise TypeError(f'epsf must be the result of build_epsf, but is a {type(epsf).__name__}.')
    arrays, stamp = as_image(image, 'image').arrays, epsf.on_grid()
    assert arrays is not None
    figure = style.open_figure(figure, 8.6, 3.9)
    left, right = figure.subplots(1, 2)
    _draw_frame(left, arrays.data)
    left.scatter(*epsf.positions.T, s=110, facecolors='none', edgecolors='#56B4E9', linewidths=0.7)
    left.set(
        xlabel='x (px)', ylabel='y (px)', title=f'Image, and the {len(epsf.positions)} stars used'
    )

    moments = adaptive_moments(stamp)
    side = min(max(stamp.shape), odd_above(_WINDOW_FWHMS * moments.fwhm))
    shown = style.show_stamp(right, stamp, side, cmap=style.IMAGE_MAP)
    figure.colorbar(shown, cax=right.inset_axes((1.04, 0, 0.05, 1)), label='Fraction of the flux')
    _, ratio, angle = covariance_to_shape(moments.covariance)
    style.annotate(
        right, f'FWHM {measure_fwhm(stamp):.2f} px\naxis ratio {ratio:.2f}\nangle {angle:.0f}°'
    )
    right.set(xlabel=style.OFFSET_LABEL, ylabel=style.OFFSET_LABEL, title='ePSF')
    right.tick_params(labelsize='medium')
    return figure


def _draw_frame(axes: Any, data: Any) -> None:
    from matplotlib.colors import AsinhNorm

    step = -(-max(data.shape) // _MOST_PIXELS_A_SIDE)
    shown = np.ma.masked_invalid(np.asarray(data[::step, ::step], dtype=float))
    low, high = np.percentile(shown.compressed(), _PERCENTILES)
    span = high - low or 1
    extent = (-0.5, data.shape[1] - 0.5, -0.5, data.shape[0] - 0.5)
    norm = AsinhNorm(span / 10, vmin=0, vmax=span)
    axes.imshow(shown - low, origin='lower', extent=extent, cmap=style.IMAGE_MAP, norm=norm)
