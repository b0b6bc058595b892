"""The PSF of each frame on the common pixels: from its stars, or as it was given."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dkomatch.alignment.interpolation import resample_psf
from dkomatch.alignment.resampling import Resampling
from dkomatch.core.types import FloatArray, is_path
from dkomatch.image.image import Image
from dkomatch.psf.convert import as_field
from dkomatch.psf.epsf import build_epsf_fields, build_epsfs
from dkomatch.psf.field import FunctionField, PSFField
from dkomatch.psf.model import PSF
from dkomatch.psf.prepare import as_psf, psf_for_image
from dkomatch.psf.reading import read_psf, read_psf_field
from dkomatch.psf.specification import ROUND, STARS, is_keyword
from dkomatch.sources.detection import Sources
from dkomatch.workflows.recipe import Recipe


class ImagePSFs(NamedTuple):
    """A PSF or a PSF field for each image."""

    psfs: Sequence[Any]
    notes: list[str]
    #: The ``(nx, ny)`` of the kernels, as given or as the data call for; None for one kernel.
    grid: tuple[int, int] | None = None
    #: The ``(x, y)`` of the stars that they were built from, brightest first, if they were.
    stars: FloatArray | None = None


def load_psfs(recipe: Recipe, originals: Sequence[Image]) -> list[Any]:
    """Read or convert the given PSF of each image; None for one that is to come from its stars."""
    loaded: list[Any] = []
    for psf, image in zip(recipe.parsed_psfs(len(originals)), originals, strict=True):
        name = f'the PSF of {image.name}'
        if is_keyword(psf, STARS):
            loaded.append(None)
        elif recipe.given_grid:
            loaded.append(as_field(read_psf_field(psf) if is_path(psf) else psf, name, image.shape))
        else:
            loaded.append(read_psf(psf) if is_path(psf) else as_psf(psf, name))
    return loaded


def estimate_psfs(
    recipe: Recipe,
    given: Sequence[Any],
    originals: Sequence[Image],
    plans: Sequence[Resampling | None],
    images: Sequence[Image],
    catalogs: Sequence[Sources],
    stars: FloatArray | None,
) -> ImagePSFs:
    """
    Give each image its PSF on the common pixels.

    Parameters
    ----------
    recipe : Recipe
        The options.
    given : sequence
        What `load_psfs` returned.
    originals, plans, images : sequence
        The inputs, how each was resampled (or None), and the results of that.
    catalogs : sequence of Sources
        The sources of each of ``images``.
    stars : ndarray or None
        The 0-based ``(x, y)`` of the stars that the user chose.
    """
    grid, wanted = recipe.given_grid, [n for n, psf in enumerate(given) if psf is None]
    psfs, notes, used = list(given), [''] * len(given), None
    if wanted:
        chosen = [images[n] for n in wanted]
        options: dict[str, Any] = {'names': [one.name for one in chosen], 'size': recipe.stamp_size}
        built: Sequence[Any] = (
            build_epsfs(*chosen, **options)
            if grid is None
            else build_epsf_fields(*chosen, grid=grid, **options)
        )
        for n, epsf in zip(wanted, built, strict=True):
            psfs[n], notes[n] = epsf, epsf.summary()
        if len(wanted) == len(given):
            used = built[0].positions[np.argsort(-built[0].fluxes)]
    for n, (psf, original, plan) in enumerate(zip(given, originals, plans, strict=True)):
        if psf is None:
            continue
        if isinstance(psf, PSFField):
            psfs[n] = _place_field(psf, original, plan)
            example = psfs[n].at(*psfs[n]._middle())
        else:
            psfs[n] = example = _place(psf, original, plan)
        source = f' from {psf.name}' if psf.name else ' as given'
        notes[n] = ' '.join([f'{original.name}: PSF{source}.', *example.notes])
    return ImagePSFs(psfs, notes, grid, used)


def place_target(recipe: Recipe, image: Image) -> tuple[Any, list[str]]:
    """Put a fixed target on the pixels of an image, and say what was assumed for a file."""
    target = recipe.parsed_target()
    if target is None or is_keyword(target, ROUND):
        return target, []
    psf = read_psf(target) if is_path(target) else as_psf(target, 'target')
    placed = psf_for_image(psf, image.header)
    notes = placed.notes if is_path(target) else ()
    return placed, [' '.join([f'The target is {psf.name or "as given"}.', *notes])]


def _place(psf: PSF, frame: Image, plan: Resampling | None) -> PSF:
    psf = psf_for_image(psf, frame.header)
    if plan is None:
        return psf
    array = resample_psf(psf.data, plan.jacobian)
    # The noise keeps its share of the PSF, since most of both lies at the same frequencies.
    noise = (psf.noise or 0) * float(np.linalg.norm(array) / np.linalg.norm(psf.data))
    scale = plan.reference.pixel_scale
    notes = [*psf.notes, 'It was resampled with its image.']
    return PSF(array, pixel_scale=scale, oversampling=1, noise=noise, name=psf.name, notes=notes)


def _place_field(field: PSFField, frame: Image, plan: Resampling | None) -> PSFField:
    def at(x: float, y: float) -> PSF:
        if plan is not None:
            (point,) = np.nan_to_num(plan.pixel_map.to_source(np.array([[x, y]])))
            x, y = point.clip(0, np.array(frame.shape[::-1]) - 1)
        return _place(field.at(x, y), frame, plan)

    shape = frame.shape if plan is None else plan.reference.shape
    return FunctionField(at, name=field.name, shape=shape)
