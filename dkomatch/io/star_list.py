"""A user's list of stars, as positions on an image."""

from pathlib import Path
from typing import Any

import numpy as np

from dkomatch.core.errors import ignoring_warnings
from dkomatch.core.types import FloatArray, is_path
from dkomatch.image.image import Image

_OPTION = 'stars (--stars)'
#: The names of the columns, and the coordinate of the first pixel's center. photutils counts from
#: 0, and Source Extractor from 1.
_PIXEL_COLUMNS = (
    ('x', 'y', 0),
    ('x_fit', 'y_fit', 0),
    ('x_centroid', 'y_centroid', 0),
    ('xcentroid', 'ycentroid', 0),
    ('x_0', 'y_0', 0),
    ('x_peak', 'y_peak', 0),
    ('xwin_image', 'ywin_image', 1),
    ('x_image', 'y_image', 1),
)
_SKY_COLUMNS = (
    ('ra', 'dec'),
    ('ra_icrs', 'de_icrs'),
    ('raj2000', 'dej2000'),
    ('alpha_j2000', 'delta_j2000'),
)


def star_positions(stars: Any, image: Image) -> FloatArray:
    """
    Return the 0-based ``(x, y)`` of those of a user's stars that lie on an image.

    Parameters
    ----------
    stars : path-like, Table, SkyCoord or array-like
        A table has pixel coordinates, or right ascensions and declinations. An array has a row
        ``(x, y)`` for each star.
    image : Image
        The image that pixel coordinates refer to.
    """
    if is_path(stars):
        stars = _read_table(Path(stars).expanduser())
    if hasattr(stars, 'colnames'):
        positions = _from_table(stars, image)
    elif hasattr(stars, 'to_pixel'):
        positions = _from_sky(stars, image)
    else:
        positions = _from_array(stars)
    inside = ((positions >= -0.5) & (positions < np.array(image.shape[::-1]) - 0.5)).all(axis=1)
    if not inside.any():
        raise ValueError(
            f'None of the {len(positions)} {_OPTION} lies on {image.name}, which has '
            f'{image.shape[1]} x {image.shape[0]} pixels. Check that the list is of this field.'
        )
    return positions[inside]


def _read_table(path: Path) -> Any:
    from astropy.table import Table

    if not path.is_file():
        raise FileNotFoundError(f'{_OPTION} must be a table, but there is no file {path}.')
    # astropy tells FITS, ECSV, CSV and VOTable by themselves; other text needs to be named.
    for options in ({}, {'format': 'ascii', 'encoding': 'utf-8-sig'}):
        try:
            with ignoring_warnings():
                return Table.read(path.absolute(), **options)
        except Exception as error:  # each of astropy's readers fails in its own way
            reason = str(error).strip().split('\n')[0]
    raise ValueError(
        f'{_OPTION} must be a table that astropy reads, such as CSV, ECSV or FITS, but {path} is '
        f'not ({reason}).'
    )


def _from_table(table: Any, image: Image) -> FloatArray:
    columns = {name.strip('\ufeff ').lower(): table[name] for name in table.colnames}
    for x, y, origin in _PIXEL_COLUMNS:
        if x in columns and y in columns:
            return np.column_stack([_numbers(columns[x]), _numbers(columns[y])]) - origin
    for pair in _SKY_COLUMNS:
        if set(pair) <= columns.keys():
            from astropy.coordinates import SkyCoord

            ra, dec = (columns[name] for name in pair)
            units = ra.unit or 'deg', dec.unit or 'deg'
            return _from_sky(SkyCoord(_numbers(ra), _numbers(dec), unit=units), image)
    raise ValueError(
        f'{_OPTION} must have the columns x and y (0-based), X_IMAGE and Y_IMAGE (1-based), or ra '
        f'and dec (degrees), but has {", ".join(table.colnames)}.'
    )


def _numbers(column: Any) -> FloatArray:
    try:
        values = np.ma.asarray(getattr(column, 'value', column)).astype(float)
    except ValueError:
        name = column.info.name
        raise ValueError(f'The column {name} of {_OPTION} must hold numbers alone.') from None
    return np.ma.filled(values, np.nan)


def _from_sky(coordinates: Any, image: Image) -> FloatArray:
    if image.wcs is None:
        raise ValueError(
            f'{_OPTION} gives positions on the sky, but {image.name} has no WCS. Give x and y.'
        )
    with ignoring_warnings():
        return np.column_stack(image.wcs.world_to_pixel(coordinates))


def _from_array(stars: Any) -> FloatArray:
    try:
        positions = np.atleast_2d(np.asarray(stars, float))
    except (TypeError, ValueError):
        positions = np.empty(0)
    if positions.ndim != 2 or positions.shape[1] != 2:
        raise ValueError(f'{_OPTION} must be a table, or have a row (x, y) for each star.')
    return positions
