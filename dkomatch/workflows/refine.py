"""Refine PSFs on the pixels of their images."""

from collections.abc import Sequence
from typing import Any, Literal

from dkomatch.alignment.align import check_registration
from dkomatch.core.settings import check_one_each
from dkomatch.core.types import is_path
from dkomatch.image.image import Image
from dkomatch.io.containers import as_image
from dkomatch.io.inputs import open_images
from dkomatch.io.star_list import star_positions
from dkomatch.psf.convert import as_field, to_psf_or_field
from dkomatch.psf.field import PSFField
from dkomatch.psf.model import PSF
from dkomatch.psf.reading import read_psf
from dkomatch.psf.specification import STARS, is_keyword, parse_psf
from dkomatch.sources.detection import detect
from dkomatch.workflows.psfs import choose_psfs, place_psf
from dkomatch.workflows.recipe import Recipe


def refine_psfs(
    images: Sequence[Any],
    psfs: Sequence[Any] | None = None,
    *,
    grid: tuple[int, int] | Literal[False] | None = None,
    stars: Any = None,
    names: Sequence[str] | None = None,
) -> tuple[PSF | PSFField, ...]:
    """
    Fit the PSFs of two or more images of one field to the images' pixels.

    A match needs only the ratio of the PSFs, and every source constrains that ratio: blends and
    galaxies as well as stars. What the PSFs have in common stays that of the start. Extended light
    is used only if the images show the same scene, so that the color of a galaxy is not taken for
    a difference of the PSFs. A start that reserved stars prefer to its refinement is returned.

    Parameters
    ----------
    images : sequence of array_like, NDData, HDU or path-like
        Images on one pixel grid, to within 2 px. Masks, variance maps, the gain and the saturation
        level are used. Only regions around sources are read.
    psfs : sequence, optional
        The start for each image: anything that a matcher takes, a `PSFField`, a file,
        ``'gaussian:FWHM'``, ``'moffat:FWHM[:BETA]'`` or ``'stars'``, which is the default.
    grid : (int, int) or False, optional
        By default the PSFs vary over the frame if the data show that they do. With False they
        never vary, and with the ``(nx, ny)`` of a `SpatiallyVaryingMatcher` they are always fields.
    stars : array_like, Table or path-like, optional
        The stars to use, as in `match_files`.
    names : sequence of str, optional
        What messages call the images.

    Returns
    -------
    tuple of PSF or of PSFField
        One for each image, on its pixels. The ``notes`` of a refined PSF say what was fitted. A
        matcher for single PSFs takes a field at its center.

    Raises
    ------
    ValueError
        If the images are not registered, or if a PSF is to come from an image without stars.

    Warns
    -----
    PSFWarning
        If the images show too little of one scene to be fitted.

    References
    ----------
    Zackay, B., Ofek, E. O., & Gal-Yam, A. 2016, ApJ, 830, 27

    Examples
    --------
    >>> from scipy.ndimage import gaussian_filter
    >>> import numpy as np
    >>> from dkomatch import AutoMatcher, refine_psfs
    >>> rng = np.random.default_rng(0)
    >>> sky = 1e4 * rng.pareto(2, (200, 200)) * (rng.random((200, 200)) < 0.01)
    >>> images = [rng.poisson(100 + gaussian_filter(sky, sigma)) for sigma in (1.3, 2)]
    >>> psfs = refine_psfs(images, ['gaussian:3', 'gaussian:4'])
    >>> kernel = AutoMatcher().fit(*psfs).kernel1_.array
    >>> print(f'{1 / (2 * np.pi * kernel.max()):.1f}')  # the variance, 2² - 1.3²
    2.3
    """
    if not isinstance(images, list | tuple) and getattr(images, 'ndim', 0) != 3:
        raise TypeError(f'images must be a list of images, but is a {type(images).__name__}.')
    if len(images) < 2:
        raise ValueError(f'PSFs are refined on two images or more, not {len(images)}.')
    for option, values in (('psfs', psfs), ('names', names)):
        if values is not None:
            check_one_each(option, values, len(images))
    recipe = Recipe(grid=grid, refine=True)
    frames = [
        _as_image(image, f'image{n + 1}' if names is None else str(names[n]))
        for n, image in enumerate(images)
    ]
    given = [
        _load(psf, frame, may_vary=grid is not False)
        for psf, frame in zip([STARS] * len(frames) if psfs is None else psfs, frames, strict=True)
    ]
    positions = None if stars is None else star_positions(stars, frames[0])
    catalogs = detect(frames, recipe.given_grid or (1, 1))
    for frame, sources in zip(frames[1:], catalogs[1:], strict=True):
        check_registration(frames[0], frame, catalogs[0], sources)
    found = choose_psfs(recipe, given, frames, catalogs, positions)
    return tuple(found.psfs)


def _as_image(image: Any, name: str) -> Image:
    if not is_path(image):
        return as_image(image, name)
    (file,) = open_images([image])
    if len(file.chips) > 1:
        raise ValueError(
            f'{image} has {len(file.chips)} chips. Choose one, in brackets after its name, such as '
            f'[{file.chips[0].label}].'
        )
    return file.chips[0].image()


def _load(given: Any, image: Image, *, may_vary: bool) -> PSF | PSFField | None:
    """Return a start on the pixels of its image, or None for one from the stars."""
    given, name = parse_psf(given, 'psfs', STARS), f'the PSF of {image.name}'
    if is_keyword(given, STARS):
        return None
    psf = read_psf(given) if is_path(given) else to_psf_or_field(given, name)
    if isinstance(psf, PSFField):
        psf = as_field(psf, name, image.shape)
        psf = psf if may_vary else psf.at(*image.center)
    return place_psf(psf, image, None)
