"""What a fitted matcher offers: its results, and their use on images."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units
from astropy.convolution import Kernel2D
from astropy.nddata import NDData

from dkomatch.convolution.apertures import aperture_error
from dkomatch.convolution.apply import check_kernel_applies, convolved
from dkomatch.convolution.convolve import check_lost_weight
from dkomatch.convolution.kernels import Kernel, as_grid, changes_nothing
from dkomatch.core.config import check_limit
from dkomatch.core.quality import Quality
from dkomatch.core.stamps import convolve_full
from dkomatch.core.types import FloatArray
from dkomatch.image.image import Image
from dkomatch.io.containers import as_image, as_type_of, as_variance
from dkomatch.matchers.problem import Solution
from dkomatch.solvers.round_psf import RoundPSF

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Nominal pixel scales in PSF files are off by up to this share, where a camera has distortion.
_SCALE_MARGIN = 0.03


class FittedResults:
    """The half of `BasePSFMatcher` that needs a fit."""

    _result: Solution | None = None
    _converged: bool = False

    def _require_fit(self) -> Solution:
        if self._result is None:
            raise AttributeError(f'This {type(self).__name__} is not fitted. Call fit first.')
        return self._result

    @property
    def _solution(self) -> Solution:
        return self._require_fit()

    @property
    def kernel_arrays_(self) -> tuple[FloatArray, ...]:
        """The kernels as plain arrays: odd-sized, of unit sum, for true convolution."""
        return tuple(self._solution.kernels.copy())

    @property
    def kernels_(self) -> tuple[Any, ...]:
        """The kernels as `~astropy.convolution.Kernel2D`, in the order of the PSFs."""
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
        """The figures of merit, as a `Quality`."""
        return self._solution.quality

    @property
    def converged_(self) -> bool:
        """Whether the mismatch that the PSFs' noise does not explain is within the tolerance."""
        self._require_fit()
        return self._converged

    @property
    def shifts_(self) -> FloatArray:
        """How far matching moves the stars of each image: a row ``(dx, dy)`` each, in pixels."""
        return self._solution.shifts.copy()

    def transform(self, *images: Any, max_lost_weight: float | None = None) -> tuple[Any, ...]:
        """
        Convolve each image with its kernel.

        Parameters
        ----------
        *images : array-like
            One image for each PSF, in their order: an array, masked array,
            `~astropy.units.Quantity`, `~astropy.nddata.NDData`, `~astropy.nddata.CCDData`, HDU or
            dask array. They are not changed.
        max_lost_weight : float, optional
            Also flag the pixels that lost more than this share of their kernel to bad pixels.

        Returns
        -------
        tuple
            The matched images, each of the type that came in. Bad pixels stay flagged and do not
            spread, and uncertainties are propagated.
        """
        self._check_count('transform', 'image', images)
        frames = [as_image(image, f'image{n}') for n, image in enumerate(images, 1)]
        for frame in frames:
            self._check_pixel_scale(frame.wcs, frame.name)
        return tuple(
            transform_image(*each, max_lost_weight)
            for each in zip(images, frames, self._operators(), strict=True)
        )

    def aperture_error(self, aperture: Any, *variances: Any) -> tuple[Any, ...]:
        """
        Return the true errors of aperture sums on the matched images.

        Matching correlates neighbouring pixels, so the errors from a matched image's own variance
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
        return tuple(
            aperture_error_in_unit(aperture, variance, kernel)
            for variance, kernel in zip(variances, self._operators(), strict=True)
        )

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
                self.psf_names_, self._operators(), self.shifts_.round(2) + 0.0, strict=True
            )
        ]
        verdict = 'met' if self.converged_ else 'missed'
        head = f'{type(self).__name__} {verdict} its tolerance.'
        shape = [f'The round common PSF is {self.round_psf_}.'] if self.round_psf_ else []
        return '\n'.join([head, *self._remarks(), *shape, *moves, str(self.quality_)])

    def _remarks(self) -> Sequence[str]:
        """Return sentences on what the method did, for `summary`."""
        return ()

    def _operators(self) -> Sequence[Kernel]:
        """Return what each image is convolved with."""
        return list(self._solution.kernels)

    def _check_count(self, function: str, noun: str, values: Sequence[Any]) -> None:
        if len(values) != len(self.psf_names_):
            raise ValueError(
                f'{function} needs one {noun} for each of the {len(self.psf_names_)} fitted PSFs, '
                f'in their order, but got {len(values)}.'
            )

    def _check_pixel_scale(self, wcs: Any, name: str) -> None:
        """Refuse an image whose WCS says that its pixels are not those of the kernels."""
        if self.pixel_scale_ is None or not getattr(wcs, 'has_celestial', False):
            return
        found = np.sqrt(wcs.celestial.proj_plane_pixel_area()).to_value(units.arcsec)
        fitted = self.pixel_scale_.to_value(units.arcsec)
        if abs(found / fitted - 1) > _SCALE_MARGIN:
            raise ValueError(
                f'{name} has {found:.4g} arcsec pixels, but the kernels were fitted for '
                f'{fitted:.4g} arcsec. Fit again with pixel_scale={found:.4g} * u.arcsec.'
            )


def transform_image(
    template: Any, image: Image, kernel: Kernel, max_lost_weight: float | None
) -> Any:
    """Convolve an image, and return it in the type of ``template``, which it was made from."""
    check_lost_weight(max_lost_weight)
    check_kernel_applies(kernel, image)
    if not image.is_lazy:
        check_limit('max_image_pixels', math.prod(image.shape), image.name)
    matched = as_type_of(template, convolved(image, kernel, max_lost_weight).load())
    if isinstance(template, NDData) and np.ndim(template.psf) == 2:
        grid, psf = as_grid(kernel), np.array(template.psf)
        is_kept = changes_nothing(grid)
        matched.psf = psf if is_kept else convolve_full(psf.astype(float), grid.at(*image.center))
    return matched


def aperture_error_in_unit(aperture: Any, variance: Any, kernel: Kernel) -> Any:
    """Return `aperture_error` for any type of variance, in its image's unit if that has one."""
    pixels, unit = as_variance(variance)
    error = aperture_error(aperture, pixels, kernel)
    return error if unit is None else error * unit
