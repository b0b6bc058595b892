"""The whole job on files: FITS images in, PSF-matched FITS images out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

from dkomatch.core.loops import progress
from dkomatch.core.nodes import Nodes
from dkomatch.core.quality import Quality
from dkomatch.core.types import FloatArray, PathLike, is_path
from dkomatch.image.box import Box
from dkomatch.image.image import Image
from dkomatch.io.image_file import Chip
from dkomatch.io.inputs import ReadOptions, Weights, distinct_stems, open_images, pair_chips
from dkomatch.io.matched_file import MatchedChip, write_matched
from dkomatch.io.outputs import check_outputs, write_together
from dkomatch.matchers.base import BasePSFMatcher
from dkomatch.matchers.storage import write_chip_matchers
from dkomatch.plots.cube import chips_title
from dkomatch.plots.report import plot_report
from dkomatch.sources.check import StarCheck, worst_check
from dkomatch.workflows.chips import chip_recipes
from dkomatch.workflows.cube import match_cube
from dkomatch.workflows.matching import match_frames
from dkomatch.workflows.recipe import Recipe

KERNELS_NAME = 'kernels.fits'
#: This gets its name last, and loses it first when a job is run again: it marks a finished job.
REPORT_NAME = 'report.png'

_CUTOUT_HALF = 60
_DOTS_PER_INCH = 110


@dataclass(frozen=True, eq=False)
class MatchResult:
    """What `match_files` did."""

    #: The fitted matcher. Of several chips, that of the one that matched worst.
    matcher: BasePSFMatcher
    #: The matched images, in the order of the inputs.
    paths: tuple[Path, ...]
    #: What was done and assumed on the way to the fit.
    notes: tuple[str, ...]
    #: What the stars of the outputs show, in the worst chip.
    check: StarCheck = field(default_factory=StarCheck)
    #: For files of several chips, the result of each under its label, such as ``'SCI,2'``.
    chips: Mapping[str, 'MatchResult'] = field(default_factory=dict)

    @property
    def quality(self) -> Quality:
        """The quality metrics of the match."""
        return self.matcher.quality_

    def summary(self) -> str:
        """
        Describe the job in words.

        Returns
        -------
        str
        """
        if not self.chips:
            models = ['The PSF models:', self.matcher.summary()]
            return '\n'.join([str(self.check), *self.notes, *models])
        head = [f'In the worst of {len(self.chips)} chips: {self.check}', *self.notes]
        parts = (f'\nChip {label}\n{one.summary()}' for label, one in self.chips.items())
        return '\n'.join([*head, *parts])


def match_files(
    images: Sequence[PathLike],
    output_dir: PathLike,
    *,
    method: str | BasePSFMatcher | None = None,
    tolerance: float | None = None,
    psfs: Sequence[Any] | None = None,
    target: Any = None,
    grid: tuple[int, int] | Literal[False] | None = None,
    kernels: PathLike | BasePSFMatcher | None = None,
    align: bool = False,
    max_lost_weight: float | None = None,
    weights: Sequence[PathLike | None] | None = None,
    bad_bits: int | None = None,
    overwrite: bool = False,
    refine: bool | None = None,
    stamp_size: int | None = None,
    stars: Any = None,
    mask: Any = None,
    saturation: float | Sequence[float | None] | None = None,
    gain: float | Sequence[float | None] | None = None,
    max_negative_weight: float | None = None,
    data_hdu: Any = None,
    noise_hdu: Any = None,
    noise_type: str | Sequence[str] | None = None,
    mask_hdu: Any = None,
) -> MatchResult:
    """
    Give FITS images one PSF, reading and writing them in strips.

    It writes ``<stem>_matched.fits`` for each image, ``kernels.fits`` and ``report.png``. No file
    gets its name before all are complete, and ``report.png`` is the last, so a folder that has it
    holds a finished job.

    A single file may hold a cube, whose planes are then the images to match. In files of several
    chips, each is matched with the chip of the same name and version. See :doc:`/cubes_and_chips`.

    Parameters
    ----------
    images : sequence of path-like
        The files, with an HDU where there is a choice: ``'file.fits[SCI,2]'``.
    output_dir : path-like
        The folder to write to, which is made if need be.
    method : str or BasePSFMatcher, optional
        A matcher, which is copied, or the name of one. By default ``'auto'``.
    tolerance : float, optional
        The mismatch to aim for, in place of the method's own.
    psfs : sequence, optional
        The PSF of each image: a file, anything that `BasePSFMatcher.fit` takes,
        ``'gaussian:FWHM'``, ``'moffat:FWHM[:BETA]'``, or ``'stars'``, which is the default. A FWHM
        is in pixels, or an angle such as ``1.2arcsec``. A cube takes one for all of its planes,
        one for each, or one 3-D array or file with a PSF in each plane.
    target : path-like, PSF or str, optional
        A fixed PSF that all images must reach, in the same forms; or ``'round'`` for the sharpest
        round PSF that all can reach.
    grid : (int, int) or False, optional
        Fit kernels in ``(nx, ny)`` cells, for PSFs that vary over the field. By default a grid is
        chosen where the images show that one PSF does not fit; `False` forbids that.
    kernels : path-like or BasePSFMatcher, optional
        A saved or fitted matcher to apply, in place of a fit.
    align : bool, optional
        Whether to put the other images on the pixels of the first, as `align_images` does.
        Otherwise images that lie more than 2 px apart are refused.
    max_lost_weight : float, optional
        Also flag the pixels that lost more than this fraction of their kernel to bad pixels.
    weights : sequence of path-like, optional
        A file with the weight map of each image, or `None` for an image without one. The new maps
        are written as ``<stem>_matched.weight.fits``.
    bad_bits : int, optional
        The sum of the bits that mark a pixel as bad in a flag extension. By default all, but for
        those that the JWST and LSST pipelines set on good pixels.
    overwrite : bool, optional
        Whether to replace outputs that exist. An input is never replaced.
    refine : bool, optional
        Whether to fit the PSFs to the images' pixels, as `refine_psfs` does. By default PSFs from
        the stars are refined where that helps, and given PSFs are used as given.
    stamp_size : int, optional
        The odd side of the PSFs that are built from the stars, in pixels.
    stars : path-like, `~astropy.table.Table`, `~astropy.coordinates.SkyCoord` or array, optional
        The stars to build the PSFs from and to check the result on. A table has the columns ``x``
        and ``y`` (0-based, in the first image), ``X_IMAGE`` and ``Y_IMAGE`` (1-based), or ``ra``
        and ``dec``. An array has a row ``(x, y)`` for each star.
    mask : path-like or array, or a list of them, optional
        Non-zero at bad pixels: one for all images, or one (or `None`) for each.
    saturation, gain : float or list of float, optional
        The pixel value at which the detector saturates, and the electrons per unit of the data,
        in place of the header's: one for all images, or one (or `None`) for each.
    max_negative_weight : float, optional
        The largest sum of a kernel's negative values, in place of the method's own.
    data_hdu, noise_hdu, mask_hdu : int or str, or a list of them, optional
        The HDUs of the pixels, their noise and their flags, such as ``2``, ``'ERR'`` or
        ``'ERR,2'``: one for all files, or one for each. ``'auto'`` leaves a file to its
        conventions, and ``'none'`` ignores its noise or its flags.
    noise_type : {'stddev', 'variance', 'ivar', 'weight', 'auto'} or a list of them, optional
        What the noise HDU or the file in ``weights`` holds.

    Returns
    -------
    MatchResult

    Warns
    -----
    MatchWarning
        If the tolerance was missed. The files are written all the same.
    """
    recipe = Recipe(
        method=method,
        tolerance=tolerance,
        psfs=psfs,
        target=target,
        grid=grid,
        kernels=kernels,
        align=align,
        max_lost_weight=max_lost_weight,
        refine=refine,
        stamp_size=stamp_size,
        stars=stars,
        mask=mask,
        saturation=saturation,
        gain=gain,
        max_negative_weight=max_negative_weight,
    )
    options = ReadOptions(
        weights=weights,
        bad_bits=bad_bits,
        data_hdu=data_hdu,
        noise_hdu=noise_hdu,
        noise_type=noise_type,
        mask_hdu=mask_hdu,
    )
    inputs = options.check(images)
    folder = Path(output_dir).expanduser()
    image_paths = _matched_paths(images, folder, weights)
    outputs = output_paths(images, folder, weights, kernels)
    # One file may be a cube, whose planes count as the images.
    if len(images) != 1:
        recipe.check(len(images))
    outputs = check_outputs(
        outputs,
        [*inputs, *recipe.input_paths()],
        overwrite=overwrite,
        related=_earlier_outputs(folder, outputs),
    )

    files = open_images(images, options)
    groups = pair_chips(files)
    labels = [chips[0].label for chips in groups]
    jobs = list(map(_match_chips, progress(groups, 'Chips'), chip_recipes(recipe, labels)))
    by_label = dict(zip(labels, jobs, strict=True))
    worst = _worst(jobs)
    with write_together(outputs) as temporary:
        for index, (file, paths) in enumerate(zip(files, image_paths, strict=True)):
            chips = [job.outputs[index] for job in jobs]
            write_matched(file, chips, [temporary[path] for path in paths])
        if (saved := temporary.get(folder / KERNELS_NAME)) and len(jobs) == 1:
            worst.matcher.write(saved)
        elif saved:
            write_chip_matchers({label: job.matcher for label, job in by_label.items()}, saved)
        _draw_report(by_label, temporary[folder / REPORT_NAME])

    written = tuple(paths[0] for paths in image_paths)
    notes = tuple(note for file in files for note in file.notes())
    if len(jobs) == 1:
        return MatchResult(worst.matcher, written, (*notes, *worst.notes), worst.check)
    results = {
        label: MatchResult(job.matcher, written, tuple(job.notes), job.check)
        for label, job in by_label.items()
    }
    return MatchResult(worst.matcher, written, notes, worst.check, results)


def output_paths(
    images: Sequence[PathLike], folder: Path, weights: Weights = None, kernels: Any = None
) -> list[Path]:
    """Return all that `match_files` writes, with the file that marks a finished job last."""
    matched = [path for paths in _matched_paths(images, folder, weights) for path in paths]
    saved = [] if _is_same_file(kernels, folder / KERNELS_NAME) else [folder / KERNELS_NAME]
    return [*matched, *saved, folder / REPORT_NAME]


def _matched_paths(images: Sequence[PathLike], folder: Path, weights: Weights) -> list[list[Path]]:
    """Return the outputs of each image: itself, and its weight map if that has a file."""
    return [
        [folder / f'{stem}_matched{kind}.fits' for kind in ('', '.weight')[: 1 + bool(weight)]]
        for stem, weight in zip(
            distinct_stems(images), weights or [None] * len(images), strict=True
        )
    ]


def _earlier_outputs(folder: Path, outputs: Sequence[Path]) -> list[Path]:
    """Return the matched images and weight maps that would no longer go with the folder's files."""
    if folder / KERNELS_NAME in outputs:
        return [*folder.glob('*_matched.fits'), *folder.glob('*_matched.weight.fits')]
    return [path.with_suffix('.weight.fits') for path in outputs if path.suffix == '.fits']


def _is_same_file(given: Any, path: Path) -> bool:
    return is_path(given) and Path(given).expanduser().resolve() == path.resolve()


class _Job(NamedTuple):
    """The match of one chip of every file."""

    matcher: BasePSFMatcher
    check: StarCheck
    notes: list[str]
    #: One for each file.
    outputs: list[MatchedChip]
    #: An image for each PSF before and after matching, and the ``(x, y)`` of their stars.
    before: list[Image]
    after: list[Image]
    stars: FloatArray
    #: For a cube, the plane of each PSF.
    nodes: Nodes | None = None


def _match_chips(chips: Sequence[Chip], recipe: Recipe) -> _Job:
    """Match the same chip of each file, or the planes of a cube."""
    adds_flags = recipe.max_lost_weight is not None or recipe.mask is not None
    if any(chip.is_cube for chip in chips):
        return _match_planes(chips, recipe, adds_flags)
    recipe.check(len(chips))
    match = match_frames(recipe.apply_to([chip.image() for chip in chips]), recipe)
    match.warn_of_check()
    outputs = [
        MatchedChip(
            chip,
            match.matched[index],
            match.record(index),
            repeat=partial(match.apply, index),
            psf=match.matcher.matched_psf_,
            shift=match.wcs_shift(index),
            resampling=match.plans[index],
            adds_flags=adds_flags,
        )
        for index, chip in enumerate(chips)
    ]
    return _Job(
        match.matcher, match.check, match.notes, outputs, match.frames, match.matched, match.stars()
    )


def _match_planes(chips: Sequence[Chip], recipe: Recipe, adds_flags: bool) -> _Job:
    if len(chips) > 1:
        cube = next(chip for chip in chips if chip.is_cube)
        raise ValueError(
            f'{cube.name} is a cube, whose planes are the images to match, so it must be the only '
            'input. To give it the PSF of other files, match each to the same --target (target= '
            'in Python).'
        )
    match = match_cube(chips[0].cube(), recipe)
    output = MatchedChip(
        chips[0],
        match.apply(match.cube),
        match.record(),
        repeat=match.apply,
        psf=match.matcher.matched_psf_,
        shift=match.wcs_shift,
        adds_flags=adds_flags,
    )
    shown = match.frames, match.matched, match.stars, match.nodes
    return _Job(match.matcher, match.check, match.notes, [output], *shown)


def _worst(jobs: Sequence[_Job]) -> _Job:
    """Return the chip whose stars agree least, or among equals whose PSF models do."""
    jobs = sorted(jobs, key=lambda job: -job.matcher.quality_.mismatch)
    check = worst_check([job.check for job in jobs])
    return next(job for job in jobs if job.check is check)


def _draw_report(chips: Mapping[str, _Job], path: Path) -> None:
    """Save the report of the worst chip, with cutouts around a bright star."""
    job = _worst(list(chips.values()))
    height, width = map(min, zip(*(image.shape for image in job.before), strict=True))
    half = min(_CUTOUT_HALF, (height - 1) // 2, (width - 1) // 2)
    x, y = next(iter(job.stars), (width / 2, height / 2))
    x, y = min(max(x, half), width - 1 - half), min(max(y, half), height - 1 - half)
    region = Box.around(x, y, half)
    before, after = (
        [image.read(region).blanked for image in images] for images in (job.before, job.after)
    )
    label = next(label for label, one in chips.items() if one is job)
    title = chips_title(label, [one.check for one in chips.values()]) if len(chips) > 1 else ''
    figure = plot_report(job.matcher, before, after, job.check, job.nodes, title)
    figure.savefig(path, dpi=_DOTS_PER_INCH)
