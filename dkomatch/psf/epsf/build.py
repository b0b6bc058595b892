"""Build effective PSFs from the stars of one image, or of several together."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dkomatch.core.errors import PSFWarning, warn
from dkomatch.core.grid import check_grid
from dkomatch.core.settings import check_number
from dkomatch.image.image import Image
from dkomatch.io.containers import as_cube, as_image, is_cube
from dkomatch.io.star_list import star_positions
from dkomatch.psf.epsf.cube import CubeStars
from dkomatch.psf.epsf.sample import EPSF, EPSFField, collect_stars
from dkomatch.sources.crossmatch import MAX_OFFSET, catalog_offset
from dkomatch.sources.detection import common_shape, detect


def build_epsf(
    image: Any, *, size: int | None = None, saturation: float | None = None, stars: Any = None
) -> EPSF:
    """
    Build the effective PSF of an image from its stars.

    The stars are the sharpest sources that share one shape, be it round, trailed or a ring.
    Saturated stars, cosmic rays, galaxies, blends and stars at the edge are left out. One or two
    stars give a Moffat profile, plus what is significant and is neither a companion nor a galaxy.

    Parameters
    ----------
    image : array_like, NDData or HDU
        The image, with or without its sky. Masked, NaN and infinite pixels are ignored. A large
        image is read in parts, so it may be memory-mapped or a dask array.
    size : int, optional
        The odd side of the ePSF, in pixels. By default it is about 8 FWHM and at least 25, and
        more if the stars have a wide halo.
    saturation : float, optional
        The pixel value at which the detector saturates. By default it comes from the header or
        the data type; ``numpy.inf`` ignores both. Stars with flat tops are found in any case.
    stars : array_like, `~astropy.table.Table` or `~astropy.coordinates.SkyCoord`, optional
        The stars to use: the 0-based ``(x, y)`` of each, to within 3 px, of shape ``(n, 2)``.

    Returns
    -------
    EPSF
        On the image's pixels, centered, and of unit sum.

    Raises
    ------
    ValueError
        If the image has no usable star.

    Warns
    -----
    PSFWarning
        If the stars are few or may be galaxies, or if one PSF does not fit the field.

    See Also
    --------
    build_epsfs : For images that are to be matched.

    References
    ----------
    Anderson, J., & King, I. R. 2000, PASP, 112, 1360

    Examples
    --------
    >>> from dkomatch import build_epsf
    >>> from dkomatch.datasets import make_toy_field
    >>> epsf = build_epsf(make_toy_field())
    >>> round(float(epsf.data.sum()), 6)
    1.0
    """
    return build_epsfs(image, names=['image'], size=size, saturation=saturation, stars=stars)[0]


def build_epsfs(
    *images: Any,
    names: Sequence[str] | None = None,
    size: int | None = None,
    saturation: float | None = None,
    stars: Any = None,
) -> tuple[Any, ...]:
    """
    Build the effective PSFs of aligned images, from the same stars at the same positions.

    Each star is placed at the mean of its positions. An offset between the images, of up to 2 px,
    thus moves the ePSFs off their centers, and the kernels that match them take it out.

    Parameters
    ----------
    *images : array_like, NDData or HDU
        Images of one field, on one pixel grid; or one cube ``(plane, y, x)``.
    names : sequence of str, optional
        What messages call the images.
    size, saturation, stars : optional
        As in `build_epsf`, for every image.

    Returns
    -------
    tuple of EPSF
        One for each image, all of one size, with the same stars in the same order. A cube gives
        a `PSF` for each plane, or for a few planes of a smooth trend, each with its ``plane``. See
        :doc:`/cubes_and_chips`.

    Raises
    ------
    ValueError
        If the images share no usable star, or lie more than 2 px apart.

    Warns
    -----
    PSFWarning
        If the stars are few or may be galaxies, or if one PSF does not fit the field.
    """
    if len(images) == 1 and is_cube(images[0]):
        cube = as_cube(images[0], str(names[0]) if names else 'the cube')
        (template,) = _as_images([cube.template], names, saturation)
        positions = None if stars is None else star_positions(stars, template)
        return tuple(CubeStars(replace(cube, template=template), size, positions).psfs()[0])
    return _build(_as_images(images, names, saturation), size, stars, None)


def build_epsf_fields(
    *images: Any,
    grid: tuple[int, int],
    names: Sequence[str] | None = None,
    size: int | None = None,
    saturation: float | None = None,
    stars: Any = None,
) -> tuple[EPSFField, ...]:
    """
    Build effective PSFs that vary over the field, from the same stars in every image.

    The PSF at a position comes from a plane through the stars within about a cell of it. Where
    those are too few, stars from further away join in.

    Parameters
    ----------
    *images : array_like, NDData or HDU
        Images of one field, on one pixel grid.
    grid : tuple of int
        The number of cells, ``(nx, ny)``. About 10 stars a cell or more are best.
    names : sequence of str, optional
        What messages call the images.
    size, saturation, stars : optional
        As in `build_epsf`, for every image.

    Returns
    -------
    tuple of PSFField
        One for each image. Each has the ``positions``, ``fluxes``, ``rejected`` and ``summary()``
        of an `EPSF`.

    Raises
    ------
    ValueError
        If the images share no usable star, or lie more than 2 px apart.

    Warns
    -----
    PSFWarning
        If the stars are few or may be galaxies, or if a cell is short of them.
    """
    frames = _as_images(images, names, saturation)
    return _build(frames, size, stars, check_grid(grid, common_shape(frames)))


def _as_images(
    images: Sequence[Any], names: Sequence[str] | None, saturation: float | None
) -> list[Image]:
    """Check the images and their names."""
    if not images:
        raise TypeError('At least one image is needed, but none was given.')
    if names is None:
        names = [f'image{number}' for number in range(1, len(images) + 1)]
    if isinstance(names, str) or len(names) != len(images):
        raise ValueError(
            f'names must list one name for each of {len(images)} images, not {names!r}.'
        )
    if saturation is not None and saturation != np.inf:
        saturation = check_number('saturation', saturation)
    frames = [as_image(image, str(name)) for image, name in zip(images, names, strict=True)]
    return frames if saturation is None else [replace(one, saturation=saturation) for one in frames]


def _build(
    images: Sequence[Image], size: int | None, stars: Any, grid: tuple[int, int] | None
) -> tuple[Any, ...]:
    """Build the PSFs of registered images, and warn of the doubts about them."""
    positions = None if stars is None else star_positions(stars, images[0])
    cells = grid or (1, 1)
    catalogs = detect(images, cells)
    for image, sources in zip(images[1:], catalogs[1:], strict=True):
        offset = catalog_offset(catalogs[0], sources)
        if offset is not None and offset > 1.1 * MAX_OFFSET:  # room for the offset's own error
            found = 'do not match them at all' if np.isinf(offset) else f'are {offset:.1f} px away'
            raise ValueError(
                f'The stars of {image.name} must lie within {MAX_OFFSET:g} px of those of '
                f'{images[0].name}, but {found}. Align the images first (--align on the command '
                'line), or call build_epsf on each.'
            )
    sample = collect_stars(images, catalogs, size=size, stars=positions, grid=cells)
    for doubt in sample.doubts(grid):
        warn(doubt.message, PSFWarning)
    return tuple(sample.psfs(grid))
