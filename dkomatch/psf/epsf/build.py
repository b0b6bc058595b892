"""Build effective PSFs from the stars of one image, or of several together."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dkomatch.core.grid import check_grid
from dkomatch.core.settings import check_number, check_odd_size
from dkomatch.core.types import Shape
from dkomatch.image.image import Image
from dkomatch.io.containers import as_image
from dkomatch.psf.epsf import diagnosis
from dkomatch.psf.epsf.results import EPSF, EPSFField
from dkomatch.psf.epsf.stacks import Stack, choose_radii, make_stacks
from dkomatch.psf.epsf.variation import cell_numbers
from dkomatch.sources.detection import Sources, common_shape, detect
from dkomatch.sources.selection import select_stars

_LEAST_SIZE = 7
_MOST_STARS = 200
_MOST_STARS_IN_CELL = 40
# The pixels in all the cutouts of one image, which set the time and the memory.
_MOST_CUTOUT_PIXELS = 3_000_000


def build_epsf(image: Any, *, size: int | None = None, saturation: float | None = None) -> EPSF:
    """
    Build the effective PSF of an image from its stars.

    The stars are the sharpest sources that share one shape, be it round, trailed or a ring.
    Saturated stars, cosmic rays, galaxies, blends and stars at the edge are left out.

    Parameters
    ----------
    image : array_like, NDData or HDU
        The image, with or without its sky. Masked, NaN and infinite pixels are ignored. A large
        image is read in parts, so it may be memory-mapped or a dask array.
    size : int, optional
        The odd side of the ePSF, in pixels. By default it is about 8 FWHM, and at least 25.
    saturation : float, optional
        The pixel value at which the detector saturates. By default it comes from the header or
        the data type; ``numpy.inf`` ignores both. Stars with flat tops are found in any case.

    Returns
    -------
    EPSF
        On the image's pixels, centred, and of unit sum.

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
    return build_epsfs(image, names=['image'], size=size, saturation=saturation)[0]


def build_epsfs(
    *images: Any,
    names: Sequence[str] | None = None,
    size: int | None = None,
    saturation: float | None = None,
) -> tuple[EPSF, ...]:
    """
    Build the effective PSFs of aligned images, from the same stars at the same positions.

    Each star is placed at the mean of its positions. An offset between the images, of up to 2 px,
    thus moves the ePSFs off their centres, and the kernels that match them take it out.

    Parameters
    ----------
    *images : array_like, NDData or HDU
        Images of one field, on one pixel grid.
    names : sequence of str, optional
        What messages call the images.
    size, saturation : optional
        As in `build_epsf`, for every image.

    Returns
    -------
    tuple of EPSF
        One for each image, all of one size, with the same stars in the same order.

    Raises
    ------
    ValueError
        If the images share no usable star, or lie more than 2 px apart.

    Warns
    -----
    PSFWarning
        If the stars are few or may be galaxies, or if one PSF does not fit the field.
    """
    stacks, rejected = _stack_stars(_frames(images, names, saturation), (1, 1), size)
    diagnosis.warn_of_variation(stacks)
    return tuple(EPSF(stack, rejected) for stack in stacks)


def build_epsf_fields(
    *images: Any,
    grid: tuple[int, int],
    names: Sequence[str] | None = None,
    size: int | None = None,
    saturation: float | None = None,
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
    size, saturation : optional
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
    grid = check_grid(grid)
    stacks, rejected = _stack_stars(_frames(images, names, saturation), grid, size)
    diagnosis.warn_of_short_cells(stacks, grid)
    return tuple(EPSFField(stack, rejected, grid) for stack in stacks)


def _frames(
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


def _check_size(size: int, shape: Shape) -> None:
    """Refuse an ePSF that is too small for a star, or leaves the image no sky."""
    if not _LEAST_SIZE <= check_odd_size('size', size) < max(shape):
        raise ValueError(
            f'size must be at least {_LEAST_SIZE} and less than the side of the image, '
            f'{max(shape)}, but is {size}. Leave it out to have it chosen.'
        )


def _stack_stars(
    frames: Sequence[Image], grid: tuple[int, int], size: int | None
) -> tuple[list[Stack], Counter[str]]:
    """Find, choose and stack the stars that the frames share."""
    if size is not None:
        _check_size(size, common_shape(frames))
    catalogs = detect(frames, grid)
    diagnosis.check_alignment(frames, catalogs)
    stars, rejected = select_stars(frames, catalogs)
    if not len(stars[0]):
        raise diagnosis.no_star_error(frames, rejected)
    radii = choose_radii(stars, size)
    most = max(_MOST_STARS, _MOST_STARS_IN_CELL * grid[0] * grid[1])
    most = min(most, max(_MOST_CUTOUT_PIXELS // (2 * radii.cutout + 1) ** 2, 1))
    chosen = _brightest_in_cells(stars[0], common_shape(frames), grid, most)
    stacks, dropped = make_stacks(frames, [sources[chosen] for sources in stars], radii)
    rejected += dropped + Counter({'not needed': len(stars[0]) - len(chosen)})
    if not stacks:
        raise diagnosis.no_star_error(frames, rejected)
    diagnosis.warn_of_doubtful_stars(stacks, rejected)
    return stacks, rejected


def _brightest_in_cells(
    stars: Sources, shape: Shape, grid: tuple[int, int], most: int
) -> NDArray[np.intp]:
    """Return up to ``most`` rows of a catalogue sorted by flux, taken from the cells in turn."""
    cells = cell_numbers(stars['position'], shape, grid)
    rank = np.empty(len(cells), int)
    for cell in np.unique(cells):
        rank[cells == cell] = np.arange(np.count_nonzero(cells == cell))
    return np.sort(np.argsort(rank, kind='stable')[:most])
