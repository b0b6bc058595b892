"""The PSF of each image on the common pixels: as given, from its stars, or refined."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dkomatch.alignment.interpolation import resample_psf
from dkomatch.alignment.resampling import Resampling
from dkomatch.core.errors import PSFWarning, warn
from dkomatch.core.types import FloatArray, is_path
from dkomatch.image.image import Image
from dkomatch.psf.convert import as_field
from dkomatch.psf.epsf.sample import NoStarError, StarSample, collect_stars
from dkomatch.psf.field import FunctionField, PSFField, central_psf
from dkomatch.psf.model import PSF
from dkomatch.psf.prepare import as_psf, psf_for_image
from dkomatch.psf.reading import read_psf, read_psf_field
from dkomatch.psf.specification import ROUND, STARS, is_keyword
from dkomatch.refinement.basis import MAX_DEGREE
from dkomatch.refinement.fields import choose_grid, quadratic_field
from dkomatch.refinement.photometry import Photometry
from dkomatch.refinement.refine import Candidate, refine
from dkomatch.sources.detection import Sources
from dkomatch.sources.selection import point_sources
from dkomatch.workflows.recipe import Recipe


class ImagePSFs(NamedTuple):
    """A PSF or a PSF field for each image."""

    psfs: Sequence[Any]
    notes: list[str]
    #: The ``(nx, ny)`` of the kernels, as given or as the data call for; None for one kernel.
    grid: tuple[int, int] | None = None
    #: The ``(x, y)`` of the stars that they were built from, brightest first, if they were.
    stars: FloatArray | None = None
    #: The flux scale and sky of each image in the units of the first, if their pixels were fitted.
    photometry: list[Photometry] | None = None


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
    placed = [
        None if psf is None else place_psf(psf, original, plan)
        for psf, original, plan in zip(given, originals, plans, strict=True)
    ]
    notes = [
        _describe_given(psf, one, original)
        for psf, one, original in zip(given, placed, originals, strict=True)
        if psf is not None
    ]
    return choose_psfs(recipe, placed, images, catalogs, stars, notes)


def choose_psfs(
    recipe: Recipe,
    given: Sequence[PSF | PSFField | None],
    images: Sequence[Image],
    catalogs: Sequence[Sources],
    stars: FloatArray | None,
    notes: Sequence[str] = (),
) -> ImagePSFs:
    """Do as `estimate_psfs` does, for given PSFs that are on the pixels of ``images`` already."""
    wanted = [n for n, psf in enumerate(given) if psf is None]
    samples = _collect(recipe, *([one[n] for n in wanted] for one in (images, catalogs)), stars)
    shared = samples[0] if len(samples) == 1 and len(wanted) == len(images) else None
    fixed = [n for n in range(len(images)) if n not in wanted and not recipe.refine]
    is_refined = recipe.refine is not False and len(images) > max(len(fixed), 1)
    # Images of different shapes have no common grid.
    may_vary = recipe.grid is not False and len({image.shape for image in images}) == 1
    grid = recipe.given_grid

    def from_stars(build: Callable[[StarSample], list[Any]]) -> list[Any]:
        built = iter([psf for sample in samples for psf in build(sample)])
        return [next(built) if psf is None else psf for psf in given]

    star_grid = grid
    if may_vary and grid is None:
        star_grid = max((one.suggested_grid() or () for one in samples), default=()) or None
    psfs = from_stars(lambda sample: sample.psfs(None if is_refined else star_grid))
    notes, photometry = [*notes, *(psfs[n].summary() for n in wanted)], None
    if len(samples) > 1:
        notes.append(
            'The images share no star, so each has an ePSF from its own, and their registration '
            'rests on their WCS or their pixels alone.'
        )
    if is_refined:
        candidates = [Candidate('the given PSFs', psfs)]
        if samples:
            smooth, raw = (
                from_stars(partial(_starts, may_vary=may_vary, grid=grid, smooth=flag))
                for flag in (True, False)
            )
            weights = None if shared is None else shared.stacks[0].weights
            candidates = [
                Candidate('the smooth models', smooth, is_smooth=len(wanted) == len(images)),
                Candidate('the ePSFs', raw, weights),
            ]
        if shared is not None:
            stars = shared.positions
        elif stars is None:
            stars = point_sources(images, catalogs)[0]['position']
        found = refine(
            images,
            catalogs,
            candidates,
            stars,
            fixed=fixed,
            may_vary=may_vary,
            size=recipe.stamp_size,
        )
        psfs, photometry = found.psfs, found.photometry
        notes += found.notes
        if recipe.refine and found.skipped:
            _warn_of_skipped([images[n].name for n in found.skipped])

    fields = [psf for psf in psfs if isinstance(psf, PSFField)]
    if grid is None and fields and (grid := choose_grid(fields, images[0].shape)):
        notes.append(
            f'One PSF does not fit the field, so the kernels vary over {grid[0]} x {grid[1]} '
            'nodes. --no-grid (grid=False) forbids that.'
        )
    if grid is None:
        psfs = [central_psf(psf) if isinstance(psf, PSFField) else psf for psf in psfs]
    else:
        psfs = [as_field(psf, one.name, one.shape) for psf, one in zip(psfs, images, strict=True)]
    for doubt in (doubt for sample in samples for doubt in sample.doubts(recipe.given_grid)):
        if grid is None or doubt.kind != 'variation':
            warn(doubt.message, PSFWarning)
    return ImagePSFs(psfs, notes, grid, None if shared is None else shared.positions, photometry)


def _collect(
    recipe: Recipe, images: Sequence[Image], catalogs: Sequence[Sources], stars: FloatArray | None
) -> list[StarSample]:
    """Return the stars that the images share, or else those of each."""
    collect = partial(
        collect_stars, size=recipe.stamp_size, stars=stars, grid=recipe.given_grid or (1, 1)
    )
    try:
        return [collect(images, catalogs)] if images else []
    except NoStarError:
        if len(images) == 1:
            raise
    return [collect([image], [one]) for image, one in zip(images, catalogs, strict=True)]


def _starts(
    sample: StarSample, *, may_vary: bool, grid: tuple[int, int] | None, smooth: bool
) -> list[Any]:
    """Return PSFs that vary only if the stars show it, and then in a way that a fit can correct."""
    if grid is not None and max(grid) > MAX_DEGREE and not smooth:
        return sample.psfs(grid)
    if may_vary and (cells := sample.suggested_grid(tolerance=0.02)):
        return [quadratic_field(field) for field in sample.psfs(cells, smooth=smooth)]
    return sample.psfs(smooth=smooth)


def _warn_of_skipped(names: Sequence[str]) -> None:
    warn(
        f'The PSF of {", ".join(names)} was not refined: the images share no star, and no other '
        'sources with one flux ratio. Check that they show one field in one filter, or give the '
        'true PSFs (--psf) and leave out --refine (refine=True in Python).',
        PSFWarning,
    )


def _describe_given(psf: PSF | PSFField, placed: Any, image: Image) -> str:
    example = central_psf(placed) if isinstance(placed, PSFField) else placed
    source = f' from {psf.name}' if psf.name else ' as given'
    return ' '.join([f'{image.name}: PSF{source}.', *example.notes])


def place_target(recipe: Recipe, image: Image) -> tuple[Any, list[str]]:
    """Put a fixed target on the pixels of an image, and say what was assumed for a file."""
    target = recipe.parsed_target()
    if target is None or is_keyword(target, ROUND):
        return target, []
    psf = read_psf(target) if is_path(target) else as_psf(target, 'target')
    placed = psf_for_image(psf, image.header)
    notes = placed.notes if is_path(target) else ()
    return placed, [' '.join([f'The target is {psf.name or "as given"}.', *notes])]


def place_psf(psf: PSF | PSFField, image: Image, plan: Resampling | None) -> PSF | PSFField:
    """Put a PSF on the pixels of its image, and then through what alignment does to those."""
    return _place_field(psf, image, plan) if isinstance(psf, PSFField) else _place(psf, image, plan)


def _place(psf: PSF, frame: Image, plan: Resampling | None) -> PSF:
    psf = psf_for_image(psf, frame.header)
    if plan is None:
        return psf
    array = resample_psf(psf.data, plan.jacobian)
    # The noise keeps its fraction of the PSF, since most of both lies at the same frequencies.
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
