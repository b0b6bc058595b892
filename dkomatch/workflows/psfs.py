"""The PSF of each image on the common pixels: as given, from its stars, or refined."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dkomatch.alignment.interpolation import resample_psf
from dkomatch.alignment.resampling import Resampling
from dkomatch.core.errors import PSFWarning, warn
from dkomatch.core.moments import noise_area
from dkomatch.core.types import FloatArray, is_path
from dkomatch.image.image import Image
from dkomatch.psf.convert import as_field
from dkomatch.psf.epsf.sample import NoStarError, StarSample, collect_shared_or_own, collect_stars
from dkomatch.psf.field import FunctionField, PSFField, central_psf
from dkomatch.psf.model import PSF
from dkomatch.psf.prepare import as_psf, psf_for_image
from dkomatch.psf.reading import read_psf, read_psf_field
from dkomatch.psf.specification import ROUND, STARS, is_keyword
from dkomatch.refinement.basis import MAX_DEGREE
from dkomatch.refinement.fields import choose_grid, quadratic_field
from dkomatch.refinement.photometry import Photometry
from dkomatch.refinement.refine import Candidate, Refinement, refine
from dkomatch.sources.detection import Sources, common_shape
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
    notes, samples = list(notes), _instead_of_rough(recipe, given, images, catalogs, stars)
    if samples:
        given = [None] * len(given)
        notes.append('The given PSFs do not fit the stars, so the fit starts from the stars.')
    wanted = [n for n, psf in enumerate(given) if psf is None]
    samples = samples or collect_shared_or_own(
        [images[n] for n in wanted],
        [catalogs[n] for n in wanted],
        size=recipe.stamp_size,
        stars=stars,
        grid=recipe.given_grid or (1, 1),
    )
    shared = samples[0].positions if len(samples) == 1 and len(wanted) == len(images) else None
    measured = _filled(given, [sample.psfs() for sample in samples])
    notes += [measured[n].summary() for n in wanted]
    if len(samples) > 1:
        notes.append(
            'The images share no star, or too few, so each has the ePSF of its own stars, and '
            'their registration rests on the WCS.'
        )

    found = _refine(recipe, given, samples, images, catalogs, stars if shared is None else shared)
    if found is None:
        cells = recipe.given_grid
        if recipe.grid is None:
            cells = max((one.suggested_grid() or () for one in samples), default=()) or None
        psfs = _filled(given, [sample.psfs(cells) for sample in samples]) if cells else measured
        found = Refinement(psfs, None, [], [])
    psfs, grid = _on_grid(recipe, found.psfs, images)
    notes += found.notes
    if grid is not None and recipe.given_grid is None:
        notes.append(
            f'One PSF does not fit the field, so the kernels vary over {grid[0]} x {grid[1]} '
            'nodes. --no-grid (grid=False) forbids that.'
        )
    for doubt in (doubt for sample in samples for doubt in sample.doubts(recipe.given_grid)):
        if grid is None or doubt.kind != 'variation':
            warn(doubt.message, PSFWarning)
    return ImagePSFs(psfs, notes, grid, shared, found.photometry)


def _refine(
    recipe: Recipe,
    given: Sequence[Any],
    samples: Sequence[StarSample],
    images: Sequence[Image],
    catalogs: Sequence[Sources],
    stars: FloatArray | None,
) -> Refinement | None:
    """Fit the PSFs that the recipe lets change to the pixels; None if there are none."""
    fixed = [n for n, psf in enumerate(given) if psf is not None and not recipe.refine]
    if recipe.refine is False or len(images) <= max(len(fixed), 1):
        return None
    if stars is None:
        stars = point_sources(images, catalogs)[0]['position']
    # Without common stars, nothing could tell a galaxy's color from a difference of the PSFs.
    if (not len(stars) or len(samples) > 1) and not recipe.refine:
        return None
    found = refine(
        images,
        catalogs,
        _candidates(recipe, given, samples),
        stars,
        fixed=fixed,
        may_vary=recipe.grid is not False,
        size=recipe.stamp_size,
    )
    if recipe.refine and found.skipped:
        warn(
            f'The PSF of {", ".join(images[n].name for n in found.skipped)} was not refined: the '
            'images share no star, and no other sources with one flux ratio. Check that they show '
            'one field in one filter, or give the true PSFs (--psf) and leave out --refine.',
            PSFWarning,
        )
    return found


def _instead_of_rough(
    recipe: Recipe,
    given: Sequence[Any],
    images: Sequence[Image],
    catalogs: Sequence[Sources],
    stars: FloatArray | None,
    tolerance: float = 0.1,
) -> list[StarSample]:
    """
    Return the stars, if they can be trusted and show that the PSFs to refine are rough.

    The pixels tell only the ratio of PSFs, while fluxes also depend on what they have in common.
    ``tolerance`` is the relative error in the noise-equivalent area that passes.
    """
    if not (recipe.refine and len(images) > 1 and any(isinstance(psf, PSF) for psf in given)):
        return []
    try:
        sample = collect_stars(images, catalogs, size=recipe.stamp_size, stars=stars)
    except NoStarError:
        return []
    is_rough = any(
        isinstance(psf, PSF) and abs(noise_area(psf.data) / noise_area(one.data) - 1) > tolerance
        for psf, one in zip(given, sample.psfs(), strict=True)
    )
    return [sample] if is_rough and sample.is_trusted else []


def _filled(given: Sequence[Any], measured: Sequence[Sequence[Any]]) -> list[Any]:
    """Put the PSFs of each sample of stars, in order, in the places where none was given."""
    remaining = itertools.chain(*measured)
    return [next(remaining) if psf is None else psf for psf in given]


def _candidates(
    recipe: Recipe, given: Sequence[Any], samples: Sequence[StarSample]
) -> list[Candidate]:
    """Return the starts of the refinement."""
    if not samples:
        return [Candidate('the given PSFs', given)]

    def starts(sample: StarSample, *, smooth: bool) -> list[Any]:
        # A grid that was asked for may hold detail that no polynomial follows.
        if not smooth and max(recipe.given_grid or (0,)) > MAX_DEGREE:
            return sample.psfs(recipe.given_grid)
        if recipe.grid is not False and (cells := sample.suggested_grid()):
            return [quadratic_field(field) for field in sample.psfs(cells, smooth=smooth)]
        return sample.psfs(smooth=smooth)

    smooth, raw = (
        _filled(given, [starts(sample, smooth=flag) for sample in samples])
        for flag in (True, False)
    )
    is_shared = len(samples[0].stacks) == len(given)
    return [
        Candidate('the smooth models', smooth, is_smooth=all(psf is None for psf in given)),
        Candidate('the ePSFs', raw, samples[0].stacks[0].weights if is_shared else None),
    ]


def _on_grid(
    recipe: Recipe, psfs: Sequence[Any], images: Sequence[Image]
) -> tuple[list[Any], tuple[int, int] | None]:
    """Return fields and the grid that was given or that they need, or single PSFs and None."""
    fields = [as_field(psf, one.name, one.shape) for psf, one in zip(psfs, images, strict=True)]
    grid = recipe.given_grid
    if grid is None and any(isinstance(psf, PSFField) for psf in psfs):
        grid = choose_grid(fields, common_shape(images), has_target=recipe.target is not None)
    return ([central_psf(field) for field in fields] if grid is None else fields), grid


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
