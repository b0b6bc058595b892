"""Image subtraction, in memory and on files."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from dkomatch.core.config import check_limit
from dkomatch.core.grid import KernelGrid
from dkomatch.core.types import BoolArray, FloatArray, PathLike
from dkomatch.image.image import Pixels
from dkomatch.io.containers import as_image, as_type_of, is_nddata
from dkomatch.io.difference_file import DifferenceChip, recorded_reports, write_difference
from dkomatch.io.image_file import Chip
from dkomatch.io.inputs import ReadOptions, open_images, pair_chips
from dkomatch.io.matched_file import MatchedChip
from dkomatch.io.outputs import check_outputs, write_together
from dkomatch.matchers.base import BasePSFMatcher
from dkomatch.plots.difference import check_figure_path, plot_difference
from dkomatch.sources.check import StarCheck, worst_check
from dkomatch.subtraction.calibration import report_sample
from dkomatch.workflows.chips import chip_recipes
from dkomatch.workflows.difference import Settings, Subtraction, subtract_frames
from dkomatch.workflows.recipe import Recipe

_COMPRESSED_SUFFIXES = ('.gz', '.bz2', '.xz', '.zip', '.fz')


@dataclass(frozen=True, eq=False)
class SubtractionResult:
    """
    What `subtract` or `subtract_files` found. The second leaves the images in its file.

    For files of several chips the values are those of the chip that matched worst.
    """

    #: The fitted matcher.
    matcher: BasePSFMatcher
    #: The PSF of the difference in the middle of the frame, of unit sum. See also `psf_at`.
    psf: FloatArray
    #: The factor on the second image, in the middle of the frame.
    scale: float
    #: The sky that was taken from the difference, in the middle of the frame.
    sky: float
    #: The median relative residual (L2 norm) of the brightest sources, with their noise and before
    #: any whitening; NaN without sources.
    residual: float
    #: What was done and assumed.
    notes: tuple[str, ...]
    #: ``image1 - scale * image2 - sky`` after matching, in the type and unit of ``image1``.
    difference: Any = None
    #: The variance of each of its pixels.
    variance: FloatArray | None = None
    #: True where a pixel is bad in either image. All the arrays are NaN there.
    mask: BoolArray | None = None
    #: What the stars of the matched images show.
    check: StarCheck = field(default_factory=StarCheck)
    #: The standard error of ``scale``, with that of the PSFs; NaN if it was not measured.
    scale_error: float = math.nan
    #: With ``score=True``, the flux that a point source at each pixel of ``image1`` has gained.
    flux: FloatArray | None = None
    #: The standard error of ``flux``.
    flux_error: FloatArray | None = None
    #: ``flux / flux_error``.
    score: FloatArray | None = None
    #: For files of several chips, the result of each under its label, such as ``'SCI,2'``.
    chips: Mapping[str, 'SubtractionResult'] = field(default_factory=dict)
    _psfs: KernelGrid | None = field(default=None, repr=False)

    def psf_at(self, x: float, y: float) -> FloatArray:
        """
        Return the PSF of the difference at a position.

        Parameters
        ----------
        x, y : float
            The 0-based position in the frame.

        Returns
        -------
        ndarray
            Of unit sum, and of the shape of ``psf``.
        """
        if not np.isfinite([x, y]).all():
            raise ValueError(f'The position must be finite, but is ({x}, {y}).')
        return self.psf.copy() if self._psfs is None else self._psfs.at(x, y)

    def summary(self) -> str:
        """
        Describe the subtraction in words.

        Returns
        -------
        str
        """
        if self.chips:
            parts = (f'Chip [{label}]:\n{one.summary()}' for label, one in self.chips.items())
            return '\n\n'.join(['\n'.join([str(self.check), *self.notes]), *parts])
        return '\n'.join([str(self.check), *self.notes, 'The PSF models:', self.matcher.summary()])


def subtract(
    image1: Any,
    image2: Any,
    *,
    scale: float | None = None,
    sky: float | str | None = None,
    whiten: bool = False,
    score: bool = False,
    **options: Any,
) -> SubtractionResult:
    """
    Match two images, scale the flux of the second, and subtract it from the first.

    Parameters
    ----------
    image1, image2 : array-like
        Arrays, masked arrays, `~astropy.units.Quantity`, `~astropy.nddata.NDData`,
        `~astropy.nddata.CCDData` or HDUs. Noise that they do not state is measured.
    scale : float, optional
        The factor on ``image2``, once that is in the unit of ``image1``. By default it is fitted
        to the sources, and varies over the field if they call for it.
    sky : {'level', 'plane', 'surface'} or float, optional
        What to take from the difference: a model to fit, or a value in the unit of ``image1``. By
        default, the simplest model that describes the sky.
    whiten : bool, optional
        Whether to filter the difference so that the noise of its pixels is independent.
    score : bool, optional
        Whether to add ``flux``, ``flux_error`` and ``score``, for finding point sources.
    **options
        ``method``, ``tolerance``, ``max_negative_weight``, ``psfs``, ``target``, ``grid``,
        ``refine``, ``stamp_size``, ``stars``, ``kernels``, ``align``, ``mask``, ``saturation``,
        ``gain`` and ``max_lost_weight``, as in `match_files`.

    Returns
    -------
    SubtractionResult

    Examples
    --------
    >>> from dkomatch import subtract
    >>> from dkomatch.datasets import make_demo_pair
    >>> result = subtract(*make_demo_pair(), method='convex')
    >>> round(result.scale, 2), type(result.difference).__name__
    (0.4, 'CCDData')
    """
    recipe, settings = _recipe(options), Settings(scale, sky, whiten, score)
    frames = [as_image(image1, 'image1'), as_image(image2, 'image2')]
    check_limit('max_image_pixels', math.prod(frames[0].shape), 'image1')
    found = subtract_frames(frames, recipe, settings)
    planes = found.difference.load()._asdict()
    pixels = Pixels(planes.pop('data'), planes['mask'], planes['variance'])
    image = as_type_of(image1, pixels, shift=found.wcs_shift, psf=found.psf)
    if is_nddata(image):
        image.psf = found.psf
    return replace(_result(found), difference=image, **planes)


def subtract_files(
    image1: PathLike,
    image2: PathLike,
    output: PathLike,
    *,
    scale: float | None = None,
    sky: float | str | None = None,
    whiten: bool = False,
    score: bool = False,
    report: PathLike | None = None,
    weights: Sequence[PathLike | None] | None = None,
    bad_bits: int | None = None,
    overwrite: bool = False,
    **options: Any,
) -> SubtractionResult:
    """
    Do as `subtract` does to two FITS files, reading and writing them in strips.

    Parameters
    ----------
    image1, image2 : path-like
        The files. Each chip is paired with its like, unless one is chosen: ``'file.fits[SCI,2]'``.
    output : path-like
        The file to write: the difference under the header of ``image1``, then its variance in
        ``UNCERT``, its ``MASK``, its PSF in ``PSFIMAGE``, and with ``score`` the HDUs ``FLUX``,
        ``FLUXERR`` and ``SCORE``.
    scale, sky, whiten, score
        As in `subtract`.
    report : path-like, optional
        A figure to write, in the format of its suffix: both inputs, the difference, the histogram
        of the difference over its noise, and the verdict.
    weights, bad_bits, overwrite
        As in `match_files`.
    **options
        As in `subtract`, and ``data_hdu``, ``noise_hdu``, ``noise_type`` and ``mask_hdu``.

    Returns
    -------
    SubtractionResult
    """
    choices: dict[str, Any] = {one.name: options.pop(one.name, None) for one in fields(ReadOptions)}
    reading = replace(ReadOptions(**choices), weights=weights, bad_bits=bad_bits)
    recipe, settings = _recipe(options), Settings(scale, sky, whiten, score)
    inputs, outputs = reading.check([image1, image2]), _output_paths(output, report)
    outputs = check_outputs(
        outputs,
        [*inputs, *recipe.input_paths()],
        overwrite=overwrite,
        related=recorded_reports(outputs[-1]),
    )

    files = open_images([image1, image2], reading)
    pairs = pair_chips(files)
    labels = [chips[0].label for chips in pairs]
    found = [
        subtract_frames([chip.image() for chip in chips], one, settings)
        for chips, one in zip(pairs, chip_recipes(recipe, labels), strict=True)
    ]
    check = worst_check([one.match.check for one in found])
    worst = next(one for one in found if one.match.check is check)
    with write_together(outputs) as partial:
        parts = [_for_file(chips[0], one) for chips, one in zip(pairs, found, strict=True)]
        write_difference(files[0], parts, partial[outputs[-1]], _report_beside(outputs))
        if report is not None:
            sample = report_sample(worst.difference, worst.sample)
            names = [image.name for image in worst.match.frames]
            plot_difference(names, *sample, check, worst.notes).savefig(
                partial[outputs[0]], dpi=110
            )

    result, notes = _result(worst), [note for file in files for note in file.notes()]
    if len(found) == 1:
        return replace(result, notes=(*notes, *result.notes))
    chips = dict(zip(labels, map(_result, found), strict=True))
    return replace(result, notes=tuple(notes), chips=chips)


def _output_paths(output: PathLike, report: PathLike | None) -> list[Path]:
    """Return the report, if there is one, and then the difference, which marks a finished job."""
    path = Path(output).expanduser()
    if path.suffix.lower() in _COMPRESSED_SUFFIXES:
        raise ValueError(
            f'The output is written uncompressed, so its name must not end in {path.suffix}, as '
            f'{path} does. Write {path.with_suffix("")}, and compress that afterwards.'
        )
    if report is None:
        return [path]
    figure = Path(report).expanduser()
    if figure.resolve() == path.resolve():
        raise ValueError(f'The report and the output are both {path}. Give each its own name.')
    check_figure_path(figure)
    return [figure, path]


def _report_beside(outputs: Sequence[Path]) -> Path | None:
    """Return the path of the report from the folder of the difference, if it lies within."""
    figure, folder = outputs[0].parent.resolve() / outputs[0].name, outputs[-1].parent.resolve()
    is_beside = len(outputs) > 1 and figure.is_relative_to(folder)
    return figure.relative_to(folder) if is_beside else None


def _recipe(options: dict[str, Any]) -> Recipe:
    """Check the options of the match."""
    known = [one.name for one in fields(Recipe)]
    if unknown := sorted(options.keys() - known):
        raise TypeError(f'There is no option {unknown[0]!r}. Those of matching are {known}.')
    recipe = Recipe(**options)
    recipe.check(2)
    return recipe


def _for_file(chip: Chip, found: Subtraction) -> DifferenceChip:
    difference = found.difference
    return DifferenceChip(
        MatchedChip(
            chip, difference.images[0], found.record(), psf=found.psf, shift=found.wcs_shift
        ),
        difference.blocks(),
        difference.dtype,
        difference.variance_dtype,
        has_score=difference.flux_filter is not None,
    )


def _result(found: Subtraction) -> SubtractionResult:
    match, scale = found.match, found.difference.scale
    return SubtractionResult(
        match.matcher,
        found.psf,
        scale.value,
        found.sky,
        found.residual,
        (*match.notes, *found.notes),
        check=match.check,
        scale_error=scale.error,
        _psfs=found.difference.filter.psf,
    )
