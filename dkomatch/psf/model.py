"""A PSF together with what is known about its sampling."""

import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np

from dkomatch.core.config import check_limit
from dkomatch.core.moments import border_noise
from dkomatch.core.settings import check_choice, check_number
from dkomatch.core.stamps import Stamp, offsets
from dkomatch.core.types import FloatArray
from dkomatch.psf import checks
from dkomatch.psf.resample import Sampling, resample, rotation_matrix

KINDS = ('effective', 'optical')
#: Pixel scales that differ by less than this fraction are one scale, rounded in two ways.
SAME_SCALE_WITHIN = 1e-3

# An analytic profile is drawn out to where it falls to this fraction of its peak.
_FAINTEST_WING = 1e-9


class Provenance(NamedTuple):
    """What the source of a PSF said about it, beyond the arguments of `PSF`."""

    #: The file that it was read from, which no output may replace.
    path: Path | None = None
    #: The sky coordinates of the samples.
    wcs: Any = None
    #: The fraction by which the stated pixel scale may differ from the detector's true one.
    scale_tolerance: float = SAME_SCALE_WITHIN
    #: The result of `checks.border_brightness` before any resampling, which can add zeros.
    border_brightness: float = 0.0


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
        Whether each sample holds the light of a whole detector pixel centered on it, or only that
        of its own small area.
    center : (float, float), optional
        The 0-based ``(x, y)`` of the star in ``data``. By default the middle of an odd axis, and
        on an even one the pixel center or edge nearest to the peak.
    noise : float, optional
        The root of the summed variance of ``on_grid()``. By default a fit estimates it from the
        border.
    name : str, optional
        What messages call the PSF.
    notes : iterable of str, optional
        What was assumed in making it.
    centre : (float, float), optional
        Another spelling of ``center``.

    Attributes
    ----------
    data : `~numpy.ndarray`
        The samples, at unit sum; read-only.
    pixel_scale : `~astropy.units.Quantity` or None
        The distance between two samples.
    oversampling, kind, center, centre, noise, name, notes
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

    #: For a PSF of a cube, as `build_epsfs` returns, its 0-based plane and the number of planes.
    plane: int | None = None
    n_planes: int | None = None

    def __init__(
        self,
        data: Any,
        *,
        pixel_scale: Any = None,
        oversampling: float | None = None,
        kind: str = 'effective',
        center: tuple[float, float] | None = None,
        noise: float | None = None,
        name: str | None = None,
        notes: Iterable[str] = (),
        centre: tuple[float, float] | None = None,
    ) -> None:
        if center is not None and centre is not None:
            raise ValueError('center and centre are two spellings of one argument. Give only one.')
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
        self.center = self._settle_center(centre if center is None else center)
        self._provenance = Provenance(border_brightness=checks.border_brightness(self.data))

    @property
    def centre(self) -> tuple[float, float]:
        """Another spelling of ``center``."""
        return self.center

    @centre.setter
    def centre(self, value: tuple[float, float]) -> None:
        self.center = value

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
            Degrees by which to rotate the PSF, from +x towards +y.

        Returns
        -------
        `~numpy.ndarray`
            Odd-sized and of unit sum, with the star in its middle.
        """
        scale = None if pixel_scale is None else checks.check_angle('pixel_scale', pixel_scale)
        matrix = rotation_matrix(checks.check_rotation('rotation', rotation))
        return stamp_of(self, scale, self.name or 'The PSF', matrix).array

    def _settle_center(self, center: Any) -> tuple[float, float]:
        """Check the center that was given, or find one and note it."""
        ny, nx = self.data.shape
        if center is None:
            x, y = checks.find_center(self.data)
            if not (nx % 2 and ny % 2):
                self.notes += (f'Its size is even, so its peak at ({x:g}, {y:g}) is its center.',)
            return x, y
        if np.shape(center) != (2,) or not (0 <= center[0] <= nx - 1 and 0 <= center[1] <= ny - 1):
            raise ValueError(
                f'The center of {self.name or "the PSF"} must be an (x, y) within its {nx} x {ny} '
                f'samples, but is {center!r}.'
            )
        return float(center[0]), float(center[1])


class MeasuredPSF(PSF):
    """
    A PSF that was measured on its image, at star positions that several images may share.

    Its offset from the middle is then that of its image against the others, and says nothing of
    where a star lies on the sky. So the WCS must move with the stars when kernels take it out.
    """


class _AngularProfile(PSF):
    """A finely drawn profile whose width is an angle, so that it has no pixels of its own."""


def provenance(psf: PSF) -> Provenance:
    """Return what the source of a PSF said about it."""
    return psf._provenance


def with_provenance(psf: PSF, **fields: Any) -> PSF:
    """Set fields of the `Provenance` of a PSF that has just been made, and return it."""
    psf._provenance = psf._provenance._replace(**fields)
    return psf


def detector_scale(psf: PSF) -> u.Quantity | None:
    """Return the side of a detector pixel, if it is known."""
    if psf.pixel_scale is None or isinstance(psf, _AngularProfile):
        return None
    return psf.pixel_scale * psf.oversampling


def sampling_of(psf: PSF, scale: u.Quantity | None) -> Sampling:
    """Describe the pixels of an image of that scale, or else the detector's, in samples."""
    step = detector = float(psf.oversampling)
    if scale is not None and psf.pixel_scale is not None:
        step = float(scale.value / psf.pixel_scale.value)
    if isinstance(psf, _AngularProfile):
        if scale is None:
            raise ValueError(
                f'The width of {psf.name} is an angle, but no pixel scale is known. Give the '
                'width in pixels, or give the pixel scale.'
            )
        return Sampling(step, step, step)
    binned = detector * max(round(step / detector), 1)
    if math.isclose(step, binned, rel_tol=provenance(psf).scale_tolerance):
        step = binned
    elif math.isclose(step, round(step), rel_tol=SAME_SCALE_WITHIN):
        step = round(step)
    if psf.kind == 'optical':
        return Sampling(step, 1, max(step, detector))
    if not psf._knows_detector and step > 1 and checks.could_be_integrated(psf.data, step):
        detector = step
    return Sampling(step, detector, max(step, detector))


def stamp_of(
    psf: PSF, scale: u.Quantity | None, name: str, rotation: FloatArray | None = None
) -> Stamp:
    """
    Return a PSF on the pixels of an image, with its noise.

    Parameters
    ----------
    psf : PSF
    scale : Quantity or None
        The image's pixel scale in arcseconds; None for the detector's.
    name : str
        What messages call the stamp.
    rotation : ndarray, optional
        The 2 × 2 matrix that takes an offset ``(x, y)`` in the PSF to its direction in the image.
    """
    sampling, (ny, nx) = sampling_of(psf, scale), psf.data.shape
    rotation = np.eye(2) if rotation is None else rotation
    if psf.noise is None:
        noise = border_noise(psf.data) * math.sqrt(psf.data.size)
    else:
        noise = psf.noise and psf.noise / sampling_of(psf, None).noise_gain
    is_centered = nx % 2 and ny % 2 and psf.center == (nx // 2, ny // 2)
    if is_centered and sampling.changes_nothing and (rotation == np.eye(2)).all():
        check_limit('max_stamp_size', max(nx, ny), name)
        return Stamp(psf.data.copy(), noise, name)
    array = resample(psf.data, psf.center, sampling, rotation, name)
    checks.check_resampled(psf.data, array, sampling.step, name)
    return Stamp(array / array.sum(), noise * sampling.noise_gain, name)


def _draw_profile(
    family: str,
    fwhm: Any,
    reach: float,
    profile: Callable[[FloatArray], FloatArray],
    *,
    max_reach: float = 8.0,
    samples_per_fwhm: int = 16,
) -> PSF:
    """
    Draw a round profile.

    Parameters
    ----------
    family : str
        What messages call it.
    fwhm : float or Quantity
        In pixels, or an angle.
    reach, max_reach : float
        The smaller is the radius of the stamp, in FWHM.
    profile : callable
        A function of ``(r / fwhm)²``.
    samples_per_fwhm : int
        How finely it is drawn if the FWHM is an angle.
    """
    if isinstance(fwhm, u.Quantity) and fwhm.unit in (u.pixel, u.dimensionless_unscaled):
        fwhm = fwhm.value
    angle = checks.check_angle('fwhm', fwhm) if isinstance(fwhm, u.Quantity) else None
    samples = check_number('fwhm', fwhm) if angle is None else samples_per_fwhm
    name = f'a {family} of FWHM ' + (f'{samples:g} px' if angle is None else f'{angle:g}')
    side = 2 * math.ceil(min(reach, max_reach) * samples) + 1
    check_limit('max_stamp_size', side, f'The stamp for {name}')
    x, y = offsets((side, side))
    data = profile((x**2 + y**2) / samples**2)
    if angle is None:
        return PSF(data, noise=0, name=name)
    return _AngularProfile(data, pixel_scale=angle / samples, noise=0, name=name)
