"""A PSF together with what is known about its sampling."""

import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np

from dkomatch.core.config import check_limit
from dkomatch.core.errors import PSFWarning, warn
from dkomatch.core.moments import border_noise
from dkomatch.core.settings import check_choice, check_number
from dkomatch.core.stamps import Stamp, offsets
from dkomatch.core.types import FloatArray
from dkomatch.psf import checks
from dkomatch.psf.resample import Sampling, resample, rotation_matrix

KINDS = ('effective', 'optical')
#: Pixel scales that differ by less than this share are one scale, rounded in two ways.
SAME_SCALE_WITHIN = 1e-3

_SAMPLES_PER_FWHM = 16
# A profile is drawn out to where it falls to this share of its peak, or to this many FWHM.
_FAINTEST_WING = 1e-9
_WIDEST_PROFILE = 8.0
_LEAST_USEFUL_SIDE = 5


class PSF:
    """
    A point-spread function, with its sampling.

    Parameters
    ----------
    data : array-like
        The 2-D image of a star, of any sum. A flat pedestal that holds over 20% of the flux is
        removed, with a warning.
    pixel_scale : `~astropy.units.Quantity` or float, optional
        The distance between two samples of ``data``; a plain number is in arcseconds. If it is
        unknown, the detector's pixels are taken to be those of the image.
    oversampling : float, optional
        Samples along the side of one detector pixel. If it is not given, the detector's pixels
        are taken to be the image's, unless the PSF is too sharp for that or there is no scale to
        compare: then they are one sample wide.
    kind : {'effective', 'optical'}, optional
        Whether each sample holds the light of a whole detector pixel centred on it, or only that
        of its own small area.
    centre : (float, float), optional
        The 0-based ``(x, y)`` of the star in ``data``. By default the middle of an odd axis, and
        on an even one the pixel centre or edge nearest to the peak.
    noise : float, optional
        The root of the summed variance of ``on_grid()``. By default a fit estimates it from the
        border.
    name : str, optional
        What messages call the PSF.
    notes : iterable of str, optional
        What was assumed in making it.

    Attributes
    ----------
    data : `~numpy.ndarray`
        The samples, at unit sum; read-only.
    pixel_scale : `~astropy.units.Quantity` or None
        The distance between two samples.
    oversampling, kind, centre, noise, name, notes
        As above, with the defaults filled in.

    Examples
    --------
    >>> import astropy.units as u
    >>> from dkomatch import PSF
    >>> samples = PSF.gaussian(12).data
    >>> psf = PSF(samples, pixel_scale=0.05 * u.arcsec, oversampling=4, kind='optical')
    >>> samples.shape, psf.on_grid().shape, psf.on_grid(0.1 * u.arcsec).shape
    ((67, 67), (17, 17), (35, 35))
    """

    def __init__(
        self,
        data: Any,
        *,
        pixel_scale: Any = None,
        oversampling: float | None = None,
        kind: str = 'effective',
        centre: tuple[float, float] | None = None,
        noise: float | None = None,
        name: str | None = None,
        notes: Iterable[str] = (),
    ) -> None:
        check_choice('kind', kind, KINDS)
        self.kind, self.name, self.notes = kind, name, tuple(notes)
        self.pixel_scale = (
            None if pixel_scale is None else checks.check_angle('pixel_scale', pixel_scale)
        )
        self._knows_detector = oversampling is not None
        self.oversampling = 1 if oversampling is None else oversampling
        check_number('oversampling', self.oversampling)
        self.noise = None if noise is None else check_number('noise', noise, allow_zero=True)

        array = checks.check_pixels(data, name or 'data')
        array = checks.remove_pedestal(array, name or 'The PSF')
        self.data: FloatArray = array / array.sum()
        self.data.flags.writeable = False
        self.centre = self._settle_centre(centre)
        self._border_brightness = checks.border_brightness(self.data)
        #: The sky coordinates of the samples, if a file or an NDData gave them.
        self._wcs: Any = None
        #: The file that it was read from, which no output may replace.
        self._path: Path | None = None

    def __repr__(self) -> str:
        scale = 'unknown scale' if self.pixel_scale is None else f'{self.pixel_scale:.5g}'
        ny, nx = self.data.shape
        return (
            f'<{type(self).__name__}{f" {self.name}" if self.name else ""}: {nx} x {ny} samples, '
            f'{scale}, oversampling {self.oversampling:.4g}, {self.kind}>'
        )

    @staticmethod
    def gaussian(fwhm: Any) -> 'PSF':
        """
        Make a round Gaussian, ``exp(-4 ln 2 r² / fwhm²)``, such as for a fixed target.

        Parameters
        ----------
        fwhm : float or `~astropy.units.Quantity`
            The full width at half maximum on the image, in pixels or as an angle.

        Returns
        -------
        PSF
        """
        reach = math.sqrt(-math.log2(_FAINTEST_WING)) / 2
        return _draw_profile('Gaussian', fwhm, reach, lambda r2: np.exp2(-4 * r2))

    @staticmethod
    def moffat(fwhm: Any, *, beta: float = 3.0) -> 'PSF':
        """
        Make a round Moffat profile, ``(1 + 4 (2^(1/β) - 1) r² / fwhm²)^-β``.

        Parameters
        ----------
        fwhm : float or `~astropy.units.Quantity`
            The full width at half maximum on the image, in pixels or as an angle.
        beta : float, optional
            The slope of the wings, above 1. Seeing gives 2.5 to 5.

        Returns
        -------
        PSF
        """
        if check_number('beta', beta) <= 1:
            raise ValueError(f'beta must be above 1 for the flux to be finite, but is {beta}.')
        factor = 4 * math.expm1(math.log(2) / beta)
        reach = math.sqrt(math.expm1(-math.log(_FAINTEST_WING) / beta) / factor)
        return _draw_profile('Moffat', fwhm, reach, lambda r2: (1 + factor * r2) ** -beta)

    def on_grid(self, pixel_scale: Any = None, rotation: Any = 0) -> FloatArray:
        """
        Return the PSF as a star on the middle of a pixel would appear in an image.

        Parameters
        ----------
        pixel_scale : `~astropy.units.Quantity` or float, optional
            The image's pixel scale; by default the detector's. Coarser pixels gather the light
            of the detector's. Finer ones interpolate it, and so keep the detector's blur.
        rotation : float or `~astropy.units.Quantity`, optional
            Degrees by which to turn the PSF, from +x towards +y.

        Returns
        -------
        `~numpy.ndarray`
            Odd-sized and of unit sum, with the star in its middle.
        """
        scale = None if pixel_scale is None else checks.check_angle('pixel_scale', pixel_scale)
        turn = rotation_matrix(checks.check_rotation('rotation', rotation))
        return self._stamp(scale, self.name or 'The PSF', turn).array

    @property
    def _detector_scale(self) -> u.Quantity | None:
        """The side of a detector pixel, if it is known."""
        return None if self.pixel_scale is None else self.pixel_scale * self.oversampling

    def _pixels(self, scale: u.Quantity | None) -> Sampling:
        """Describe the pixels of an image of that scale, in samples."""
        step = detector = float(self.oversampling)
        if scale is not None and self.pixel_scale is not None:
            step = float(scale.value / self.pixel_scale.value)
            for exact in (detector, max(round(step), 1)):
                if math.isclose(step, exact, rel_tol=SAME_SCALE_WITHIN):
                    step = exact
                    break
        if self.kind == 'optical':
            return Sampling(step, 1, max(step, detector))
        if not self._knows_detector and step > 1 and checks.could_be_integrated(self.data, step):
            detector = step
        return Sampling(step, detector, max(step, detector))

    def _stamp(self, scale: u.Quantity | None, name: str, turn: FloatArray | None = None) -> Stamp:
        """Return the PSF on the pixels of that scale, with its noise."""
        pixels, (ny, nx) = self._pixels(scale), self.data.shape
        turn = np.eye(2) if turn is None else turn
        if self.noise is None:
            noise = border_noise(self.data) * math.sqrt(self.data.size)
        else:
            noise = self.noise / PSF._pixels(self, None).noise_gain
        is_centred = nx % 2 and ny % 2 and self.centre == (nx // 2, ny // 2)
        if is_centred and pixels.step == 1 and not pixels.integrates and (turn == np.eye(2)).all():
            check_limit('max_stamp_size', max(nx, ny), name)
            return Stamp(self.data.copy(), noise, name)
        array = resample(self.data, self.centre, pixels, turn, name)
        self._check_resampled(array, pixels, name)
        return Stamp(array / array.sum(), noise * pixels.noise_gain, name)

    def _check_resampled(self, array: FloatArray, pixels: Sampling, name: str) -> None:
        """Catch the scales that are wrong by orders of magnitude."""
        problem = (
            f'One pixel of the image spans {pixels.step:.4g} samples of {name}, which leaves a '
            f'stamp of shape {array.shape}'
        )
        advice = 'Check its pixel scale and oversampling, which read_psf and --psf-* can set.'
        if not array.sum() > 0:
            raise ValueError(f'{problem} with no flux. {advice}')
        if max(array.shape) < _LEAST_USEFUL_SIDE <= min(self.data.shape):
            warn(f'{problem}. {advice}', PSFWarning)

    def _settle_centre(self, centre: Any) -> tuple[float, float]:
        """Check the centre that was given, or find one and note it."""
        ny, nx = self.data.shape
        if centre is None:
            x, y = checks.find_centre(self.data)
            if not (nx % 2 and ny % 2):
                self.notes += (f'Its size is even, so its peak at ({x:g}, {y:g}) is its centre.',)
            return x, y
        if np.shape(centre) != (2,) or not (0 <= centre[0] <= nx - 1 and 0 <= centre[1] <= ny - 1):
            raise ValueError(
                f'The centre of {self.name or "the PSF"} must be an (x, y) within its {nx} x {ny} '
                f'samples, but is {centre!r}.'
            )
        return float(centre[0]), float(centre[1])


class MeasuredPSF(PSF):
    """
    A PSF that was measured on its image, at star positions that several images may share.

    Its offset from the middle is then that of its image against the others, and says nothing of
    where a star lies on the sky. So the WCS must move with the stars when kernels take it out.
    """


class _AngularProfile(PSF):
    """A finely drawn profile whose width is an angle, so that it has no pixels of its own."""

    @property
    def _detector_scale(self) -> None:
        return None

    def _pixels(self, scale: u.Quantity | None) -> Sampling:
        if scale is None or self.pixel_scale is None:
            raise ValueError(
                f'The width of {self.name} is an angle, but no pixel scale is known. Give the '
                'width in pixels, or give the pixel scale.'
            )
        step = float(scale.value / self.pixel_scale.value)
        return Sampling(step, step, step)


def _draw_profile(
    family: str, fwhm: Any, reach: float, profile: Callable[[FloatArray], FloatArray]
) -> PSF:
    """Draw a function of ``(r / fwhm)²`` out to ``reach`` times the FWHM."""
    if isinstance(fwhm, u.Quantity) and fwhm.unit in (u.pixel, u.dimensionless_unscaled):
        fwhm = fwhm.value
    angle = checks.check_angle('fwhm', fwhm) if isinstance(fwhm, u.Quantity) else None
    samples = check_number('fwhm', fwhm) if angle is None else _SAMPLES_PER_FWHM
    name = f'a {family} of FWHM ' + (f'{samples:g} px' if angle is None else f'{angle:g}')
    side = 2 * math.ceil(min(reach, _WIDEST_PROFILE) * samples) + 1
    check_limit('max_stamp_size', side, f'The stamp for {name}')
    x, y = offsets((side, side))
    data = profile((x**2 + y**2) / samples**2)
    if angle is None:
        return PSF(data, noise=0, name=name)
    return _AngularProfile(data, pixel_scale=angle / samples, noise=0, name=name)
