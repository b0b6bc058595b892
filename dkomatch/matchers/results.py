"""What a fitted matcher offers: its results, and their use on images."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from astropy import units

from dkomatch.convolution.apertures import aperture_error
from dkomatch.convolution.apply import check_kernel_applies, convolved
from dkomatch.convolution.convolve import check_lost_weight
from dkomatch.convolution.cube import convolved_cube, load_lazily
from dkomatch.convolution.kernels import Kernel, as_grid, changes_nothing
from dkomatch.core.config import check_limit
from dkomatch.core.errors import MatchWarning, warn
from dkomatch.core.grid import KernelGrid
from dkomatch.core.nodes import Nodes, nodes_in_cube
from dkomatch.core.quality import Quality
from dkomatch.core.stamps import convolve_full
from dkomatch.core.types import FloatArray, Shape
from dkomatch.image.cube import Cube
from dkomatch.image.displacement import Displacement, displacement_by
from dkomatch.image.image import Image
from dkomatch.image.missing import check_has_data
from dkomatch.io.containers import as_cube, as_image, as_type_of, as_variance, is_cube, is_nddata
from dkomatch.matchers.problem import Solution
from dkomatch.solvers.round_psf import RoundPSF

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

# Nominal pixel scales in PSF files are off by up to this fraction, where a camera has distortion.
_SCALE_MARGIN = 0.03


class FittedResults:
    """The half of `BasePSFMatcher` that needs a fit."""

    _result: Solution | None = None
    _converged: bool = False

    #: Further attributes that a fit sets and a file keeps: tables, or values that JSON can hold.
    _saved_results: ClassVar[tuple[str, ...]] = ()

    def __sklearn_is_fitted__(self) -> bool:
        return self._result is not None

    def __match_solution__(self) -> Solution:
        """Serve the figures, whose layer cannot import `solution_of`."""
        return solution_of(self)

    @property
    def _solution(self) -> Solution:
        return solution_of(self)

    @property
    def kernel_arrays_(self) -> tuple[FloatArray, ...]:
        """The kernels as plain arrays: odd-sized, of unit sum, for true convolution."""
        return tuple(self._solution.kernels.copy())

    @property
    def kernels_(self) -> tuple[Any, ...]:
        """The kernels as `~astropy.convolution.Kernel2D`, in the order of the PSFs."""
        from astropy.convolution import Kernel2D

        return tuple(Kernel2D(array=kernel) for kernel in self.kernel_arrays_)

    @property
    def kernel1_(self) -> Any:
        """The kernel for the first image."""
        return self.kernels_[0]

    @property
    def kernel2_(self) -> Any:
        """The kernel for the second image."""
        if len(self._solution.kernels) < 2:
            raise AttributeError('There is no kernel2_: one PSF was fitted, to a target.')
        return self.kernels_[1]

    @property
    def psfs_(self) -> tuple[FloatArray, ...]:
        """The PSFs as they were fitted: on one pixel grid, of one shape and of unit sum."""
        return tuple(self._solution.problem.psfs.copy())

    @property
    def psf_names_(self) -> tuple[str, ...]:
        """What messages and figures call the PSFs."""
        return self._solution.problem.names

    @property
    def pixel_scale_(self) -> Any:
        """The pixel scale of the kernels as a `~astropy.units.Quantity`, or `None` if unknown."""
        return self._solution.problem.pixel_scale

    @property
    def matched_psf_(self) -> FloatArray:
        """The common PSF, as an odd-sized array of unit sum. See also `to_image_psf`."""
        return self._solution.matched.mean(axis=0)

    @property
    def round_psf_(self) -> RoundPSF | None:
        """
        The common PSF as a named tuple ``(fwhm, beta)`` if a round one was chosen, or else `None`.

        ``fwhm`` is in pixels. ``beta`` is the slope of the Moffat profile, infinite for a Gaussian.
        """
        return self._solution.problem.round_psf

    @property
    def quality_(self) -> Quality:
        """The metrics of the match, as a `Quality`; on a grid, those of the worst cell."""
        grid = self._solution.grid
        return self._solution.quality if grid is None else grid.worst.quality

    @property
    def cell_quality_(self) -> 'Table':
        """
        On a grid, a `~astropy.table.Table` with a row for each cell.

        It has the position ``x``, ``y``, the metrics of `Quality`, and whether it ``converged``.
        """
        if self._solution.grid is None:
            raise AttributeError('There is no cell_quality_: the kernels do not vary.')
        return self._solution.grid.table

    @property
    def converged_(self) -> bool:
        """Whether the mismatch that the PSFs' noise does not explain is within the tolerance."""
        solution_of(self)
        return self._converged

    @property
    def shifts_(self) -> FloatArray:
        """How far matching moves the stars of each image: a row ``(dx, dy)`` each, in pixels."""
        return self._solution.shifts.copy()

    @property
    def planes_(self) -> tuple[int, ...] | None:
        """For the PSFs of a cube, the 0-based plane of each kernel; otherwise `None`."""
        nodes = self._solution.problem.nodes
        return None if nodes is None else nodes.planes

    def kernels_at(self, x: float, y: float) -> tuple[Any, ...]:
        """
        Return the kernels at a position, which are `kernels_` unless they vary over the field.

        Parameters
        ----------
        x, y : float
            The 0-based position in the frame.

        Returns
        -------
        tuple of `~astropy.convolution.Kernel2D`
            One for each image.
        """
        from astropy.convolution import Kernel2D

        return tuple(
            Kernel2D(array=kernel.at(x, y) if isinstance(kernel, KernelGrid) else kernel.copy())
            for kernel in fitted_kernels(self)
        )

    def transform(self, *images: Any, max_lost_weight: float | None = None) -> tuple[Any, ...]:
        """
        Convolve each image with its kernel.

        Parameters
        ----------
        *images : array-like
            One image for each PSF, in their order: an array, masked array,
            `~astropy.units.Quantity`, `~astropy.nddata.NDData`, `~astropy.nddata.CCDData`, HDU or
            dask array. They are not changed. Or one cube ``(plane, y, x)`` of such a type, with a
            PSF for each of its planes, for `planes_`, or one for all.
        max_lost_weight : float, optional
            Also flag the pixels that lost more than this fraction of their kernel to bad pixels.

        Returns
        -------
        tuple
            The matched images, each of the type that came in. Bad pixels stay flagged and do not
            spread, and uncertainties are propagated. If the PSFs were measured on the images, each
            ``CRPIX`` moves with the stars, by `shifts_`. A PSF that was given defines where a star
            lies, so the WCS then stays.
        """
        if len(images) == 1 and is_cube(images[0]):
            return (_transform_cube(self, images[0], max_lost_weight),)
        self._check_count('transform', 'image', images)
        frames = [as_image(image, f'image{n}') for n, image in enumerate(images, 1)]
        kernels, psf = kernels_for(self, frames), self.matched_psf_
        shifts = [wcs_displacement(self, *each) for each in enumerate(kernels)]
        return tuple(
            transform_image(image, frame, kernel, max_lost_weight, shift=shift, psf=psf)
            for image, frame, kernel, shift in zip(images, frames, kernels, shifts, strict=True)
        )

    def aperture_error(self, aperture: Any, *variances: Any) -> tuple[Any, ...]:
        """
        Return the true errors of aperture sums on the matched images.

        Matching correlates neighboring pixels, so the errors from a matched image's own variance
        map are far too small.

        Parameters
        ----------
        aperture : `~photutils.aperture.PixelAperture`
            An aperture, at one position or many, or a list of apertures.
        *variances : float or array-like
            The variance of the pixels of each image *before* matching: a number, a map, or the
            unmatched `~astropy.nddata.CCDData` with its uncertainty.

        Returns
        -------
        tuple
            For each image, the standard deviation of the sum at each position, in the image's unit
            if it has one.
        """
        self._check_count('aperture_error', 'variance', variances)
        errors = []
        for index, variance in enumerate(variances):
            pixels, unit = as_variance(variance)
            kernel = _kernel_on(self, index, np.shape(pixels.variance), f'variance{index + 1}')
            error = aperture_error(aperture, pixels, kernel)
            errors.append(error if unit is None else error * unit)
        return tuple(errors)

    def to_image_psf(self) -> Any:
        """
        Return the common PSF as a model for `~photutils.psf.PSFPhotometry`.

        Returns
        -------
        `~photutils.psf.ImagePSF`
            The model, whose ``flux`` is the total flux of a star.
        """
        from photutils.psf import ImagePSF

        return ImagePSF(self.matched_psf_)

    def plot(self) -> 'Figure':
        """
        Draw the PSFs, the kernels, the results, their difference and a cut through it.

        Returns
        -------
        `~matplotlib.figure.Figure`
        """
        from dkomatch.plots import plot_match

        return plot_match(self)

    def summary(self) -> str:
        """
        Describe the match in words: what was done, how well, and how far the stars moved.

        Returns
        -------
        str
        """
        moves = [
            f'{name}: left as it is'
            if changes_nothing(as_grid(kernel))
            else f'{name}: convolved; its stars move by ({dx:+.2f}, {dy:+.2f}) px'
            for name, kernel, (dx, dy) in zip(
                self.psf_names_, fitted_kernels(self), self.shifts_.round(2) + 0.0, strict=True
            )
        ]
        if self.planes_ and len(moves) > 5:
            moves[1:-1] = [f'({len(moves) - 2} more planes have a kernel of their own)']
        verdict = 'met' if self.converged_ else 'missed'
        head = f'{type(self).__name__} {verdict} its tolerance.'
        shape = [f'The round common PSF is {self.round_psf_}.'] if self.round_psf_ else []
        grid, remarks = self._solution.grid, self._remarks()
        if grid is not None and grid.is_chosen:
            remarks = [f'At the center: {remark}' for remark in remarks]
            remarks += grid.describe(type(self).__name__)
        return '\n'.join([head, *remarks, *shape, *moves, str(self.quality_)])

    def _remarks(self) -> Sequence[str]:
        """Return sentences on what the method did, for `summary`."""
        return ()

    def _check_count(self, function: str, noun: str, values: Sequence[Any]) -> None:
        if len(values) != len(self.psf_names_):
            raise ValueError(
                f'{function} needs one {noun} for each of the {len(self.psf_names_)} fitted PSFs, '
                f'in their order, but got {len(values)}.'
            )


def solution_of(matcher: FittedResults) -> Solution:
    """Return the PSFs and kernels of a fitted matcher."""
    if matcher._result is None:
        raise AttributeError(f'This {type(matcher).__name__} is not fitted. Call fit first.')
    return matcher._result


def adopt(matcher: FittedResults, solution: Solution, converged: bool) -> None:
    """Make a matcher fitted, with kernels that were found elsewhere."""
    matcher._result, matcher._converged = solution, converged


def remarks_of(matcher: FittedResults) -> Sequence[str]:
    """Return the sentences of a fitted matcher on what its method did."""
    return matcher._remarks()


def result_names(matcher: FittedResults) -> tuple[str, ...]:
    """Return the names of the attributes that a method adds to the results."""
    return matcher._saved_results


def has_measured_psfs(matcher: FittedResults) -> bool:
    """Tell whether a matcher's PSFs were all measured on their images."""
    return solution_of(matcher).problem.is_measured


def wcs_displacement(matcher: FittedResults, index: int, kernel: Kernel) -> Displacement:
    """Return what the WCS of an image must follow, if ``kernel`` is what it is convolved with."""
    if not has_measured_psfs(matcher):
        return Displacement()
    shift, psfs = matcher.shifts_[index], psf_grids(matcher)
    if psfs is None or not isinstance(kernel, KernelGrid):
        return Displacement(shift)
    return displacement_by(kernel, psfs[index], shift)


def cube_displacement(matcher: FittedResults, nodes: Nodes) -> Displacement:
    """Return what the one WCS of a cube must follow."""
    return Displacement(nodes.shift(matcher.shifts_) * has_measured_psfs(matcher))


def fitted_kernels(matcher: FittedResults) -> list[Kernel]:
    """Return the kernel, or the grid of kernels, for each of the frames that were fitted."""
    solution = solution_of(matcher)
    if solution.grid is None:
        return list(solution.kernels)
    return list(solution.grid.per_image(solution.grid.kernels))


def psf_grids(matcher: FittedResults) -> list[KernelGrid] | None:
    """Return each image's PSFs at the nodes of the kernels, if there is a grid that has them."""
    grid = solution_of(matcher).grid
    return None if grid is None or grid.psfs is None else grid.per_image(grid.psfs)


def kernels_for(matcher: FittedResults, images: Sequence[Image]) -> list[Kernel]:
    """Return what to convolve each image with; refuse those that the kernels are not for."""
    kernels = []
    for index, image in enumerate(images):
        _check_pixel_scale(matcher.pixel_scale_, image)
        kernels.append(_kernel_on(matcher, index, image.shape, image.name))
        check_kernel_applies(kernels[-1], image)
    return kernels


def kernels_for_cube(matcher: FittedResults, cube: Cube) -> tuple[list[Kernel], Nodes]:
    """Return the kernels of a cube and their planes; refuse one that they are not for."""
    check_limit('max_cube_planes', cube.n_planes, cube.name)
    count, nodes = len(matcher.psf_names_), solution_of(matcher).problem.nodes
    nodes = nodes_in_cube(nodes, count, cube.n_planes, cube.name)
    return kernels_for(matcher, [cube.template] * count), nodes


def set_nodes(matcher: FittedResults, nodes: Nodes) -> None:
    """Record that the PSFs of a fitted matcher are those of some planes of a cube."""
    solution = solution_of(matcher)
    problem = replace(solution.problem, nodes=nodes)
    adopt(matcher, replace(solution, problem=problem), matcher.converged_)


def _transform_cube(matcher: FittedResults, given: Any, max_lost_weight: float | None) -> Any:
    check_lost_weight(max_lost_weight)
    cube = as_cube(given, 'the cube')
    kernels, nodes = kernels_for_cube(matcher, cube)
    matched = convolved_cube(cube, kernels, nodes, max_lost_weight)
    if cube.template.is_lazy:
        pixels = load_lazily(matched)
    else:
        check_limit('max_image_pixels', math.prod(cube.shape), cube.name)
        check_has_data(cube)
        pixels = matched.load()
    shift = cube_displacement(matcher, nodes)
    return as_type_of(given, pixels, shift=shift, psf=matcher.matched_psf_)


def _kernel_on(matcher: FittedResults, index: int, shape: Shape, name: str) -> Kernel:
    """Return a kernel; that of the center, if a grid that was not asked for has another frame."""
    solution = solution_of(matcher)
    grid, kernel = solution.grid, fitted_kernels(matcher)[index]
    if grid is None or not grid.is_chosen or shape in ((), grid.frame_shapes[index]):
        return kernel
    if not changes_nothing(as_grid(kernel)):
        warn(
            f'{name} has shape {shape}, but the kernels vary over a frame of shape '
            f'{grid.frame_shapes[index]}, so those of its center are used. For the right ones '
            'everywhere, match the whole frame and then cut it. To fit one kernel for each image, '
            'use --no-grid (grid=False in Python).',
            MatchWarning,
        )
    return solution.kernels[index]


def _check_pixel_scale(fitted_scale: Any, image: Image) -> None:
    if fitted_scale is None or image.pixel_scale is None:
        return
    found, fitted = (scale.to_value(units.arcsec) for scale in (image.pixel_scale, fitted_scale))
    if abs(found / fitted - 1) > _SCALE_MARGIN:
        raise ValueError(
            f'{image.name} has {found:.4g} arcsec pixels, but the kernels were fitted for '
            f'{fitted:.4g} arcsec. Fit again for these pixels (pixel_scale={found:.4g} * u.arcsec '
            'in Python), or correct its header.'
        )


def transform_image(
    template: Any, image: Image, kernel: Kernel, max_lost_weight: float | None, **metadata: Any
) -> Any:
    """
    Convolve an image, and return it in the type of ``template``, which it was made from.

    ``metadata`` is the ``shift`` and the ``psf`` of `as_type_of`.
    """
    check_lost_weight(max_lost_weight)
    if not image.is_lazy:
        check_limit('max_image_pixels', math.prod(image.shape), image.name)
    matched = as_type_of(template, convolved(image, kernel, max_lost_weight).load(), **metadata)
    if is_nddata(template) and np.ndim(template.psf) == 2:
        grid, psf = as_grid(kernel), np.array(template.psf)
        is_kept = changes_nothing(grid)
        matched.psf = psf if is_kept else convolve_full(psf.astype(float), grid.at(*image.center))
    return matched
