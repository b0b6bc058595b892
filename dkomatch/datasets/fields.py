"""Star fields whose truth is known."""

from collections.abc import Callable
from typing import Any

import numpy as np
from astropy.nddata import NoOverlapError, overlap_slices
from astropy.table import Table
from numpy.typing import ArrayLike
from scipy import ndimage

from dkomatch.core.config import check_limit
from dkomatch.core.moments import shape_to_covariance
from dkomatch.core.settings import check_integer, check_number
from dkomatch.core.stamps import SPLINE_ORDER
from dkomatch.core.types import FloatArray, Shape

_FLUX_RANGE = (2e4, 5e5)
_COLUMNS = ('x', 'y', 'flux')
_SPLINE_REACH = 6


def make_star_field(
    psf: ArrayLike | Callable[[float, float], ArrayLike],
    *,
    shape: tuple[int, int] = (400, 400),
    stars: Any = 60,
    sky: float = 100.0,
    noise: bool = True,
    seed: int = 0,
) -> tuple[FloatArray, Table]:
    """
    Make an image of stars, and the table of their true positions and fluxes.

    Parameters
    ----------
    psf : array-like or callable
        An odd-sized stamp, or a function that gives the stamp at the 0-based ``(x, y)``.
    shape : tuple of int, optional
        The image's ``(ny, nx)``.
    stars : int, `~astropy.table.Table` or dict, optional
        A number of stars to spread over the image, well apart and with 20,000 to 500,000 counts
        each; or the stars themselves, with the columns ``x``, ``y`` and ``flux``.
    sky : float, optional
        The background, in counts a pixel.
    noise : bool, optional
        Whether to add Poisson noise.
    seed : int, optional
        The seed of the stars and of the noise. For a second exposure of one field, pass the first
        one's table as ``stars``, with another seed.

    Returns
    -------
    image : `~numpy.ndarray`
        The counts, in float64.
    stars : `~astropy.table.Table`
        The 0-based ``x`` and ``y`` and the ``flux`` of each star.

    Examples
    --------
    >>> from dkomatch.datasets import make_moffat_psf, make_star_field
    >>> image1, stars = make_star_field(make_moffat_psf(1.5, 0.6, 45), stars=30)
    >>> image2, _ = make_star_field(lambda x, y: make_moffat_psf(1 + x / 400), stars=stars, seed=1)
    >>> image2.shape, len(stars)
    ((400, 400), 30)
    """
    _check_shape(shape)
    rng = np.random.default_rng(check_integer('seed', seed, minimum=0))
    table = _draw_stars(stars, shape, rng) if np.isscalar(stars) else _check_stars(stars)
    image = np.full(shape, check_number('sky', sky, allow_zero=True))
    for x, y, flux in table.iterrows(*_COLUMNS):
        _add_star(image, flux * _check_stamp(psf(x, y) if callable(psf) else psf), x, y)
    return rng.poisson(image.clip(0)).astype(float) if noise else image, table


def spread_positions(count: int, shape: Shape, rng: np.random.Generator) -> FloatArray:
    """Draw ``(x, y)`` rows that keep apart: each lies near the middle of a cell of its own."""
    ny, nx = shape
    columns = max(1, round(np.sqrt(count * nx / ny)))
    rows = max(1, -(-count // columns))
    cells = np.column_stack(np.divmod(rng.permutation(rows * columns)[:count], rows))
    # Half a cell is left free along each edge.
    places = cells + 1 + rng.uniform(-0.25, 0.25, cells.shape)
    return places * [nx / (columns + 1), ny / (rows + 1)] - 0.5


def elliptical_radius(
    shape: Shape, x: float, y: float, scale: float, q: float = 1.0, theta: float = 0.0
) -> FloatArray:
    """
    Return each pixel's distance from ``(x, y)``, in units of an ellipse's radius.

    The frame's ``shape`` is ``(ny, nx)``. ``scale`` is the geometric mean of the semi-axes in
    pixels, ``q`` their ratio, and ``theta`` the angle in degrees from +x towards +y.
    """
    dx, dy = np.arange(shape[1]) - x, np.arange(shape[0])[:, np.newaxis] - y
    inverse = np.linalg.inv(shape_to_covariance(scale, q, theta))
    return np.sqrt(inverse[0, 0] * dx * dx + inverse[1, 1] * dy * dy + 2 * inverse[0, 1] * dx * dy)


def _check_shape(shape: Any) -> None:
    if np.shape(shape) != (2,):
        raise ValueError(f'shape must be two whole numbers, (ny, nx), but is {shape!r}.')
    pixels = check_integer('shape[0]', shape[0]) * check_integer('shape[1]', shape[1])
    check_limit('max_image_pixels', pixels, 'shape')


def _draw_stars(count: Any, shape: Shape, rng: np.random.Generator) -> Table:
    x, y = spread_positions(check_integer('stars', count, minimum=0), shape, rng).T
    low, high = np.log(_FLUX_RANGE)
    return Table([x, y, np.exp(rng.uniform(low, high, len(x)))], names=_COLUMNS)


def _check_stars(stars: Any) -> Table:
    table = Table(stars)
    if not set(_COLUMNS) <= set(table.colnames):
        raise ValueError(
            f'stars must be a number or have the columns x, y and flux, but has {table.colnames}.'
        )
    if not all(np.isfinite(table[column]).all() for column in _COLUMNS):
        raise ValueError('stars must have finite positions and fluxes. Remove the other rows.')
    return table


def _check_stamp(psf: ArrayLike) -> FloatArray:
    stamp = np.asarray(psf, dtype=float)
    if stamp.ndim != 2 or not all(side % 2 for side in stamp.shape):
        raise ValueError(f'psf must be 2-D with odd sides, but has shape {stamp.shape}.')
    if not np.isfinite(stamp).all() or stamp.sum() <= 0:
        raise ValueError(f'psf must be finite with a positive sum, but its sum is {stamp.sum()}.')
    return stamp / stamp.sum()


def _add_star(image: FloatArray, stamp: FloatArray, x: float, y: float) -> None:
    row, column = round(y), round(x)
    padded = np.pad(stamp, _SPLINE_REACH)
    try:
        in_image, in_stamp = overlap_slices(image.shape, padded.shape, (row, column))
    except NoOverlapError:
        return
    moved = ndimage.shift(padded, (y - row, x - column), order=SPLINE_ORDER, mode='grid-wrap')
    image[in_image] += moved[in_stamp]
