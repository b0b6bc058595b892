"""Analytic PSFs."""

import numpy as np

from dkomatch.core.moments import FWHM_PER_SIGMA, shape_to_covariance
from dkomatch.core.settings import check_number, check_odd_size
from dkomatch.core.stamps import gaussian, odd_above, offsets
from dkomatch.core.types import FloatArray

# Default stamp sides, in major-axis sigmas or in units of λ/D.
_GAUSSIAN_SIDE = 12
_MOFFAT_SIDE = 20
_TELESCOPE_SIDE = 24

# The telescope, in units of its diameter.
_OBSCURATION = 0.3
_VANE_WIDTH = 0.04
_LEAST_PUPIL_SAMPLES = 128
# Relative to the central wavelength.
_BANDPASS = (0.95, 1.0, 1.05)
_SUBPIXELS = 3


def make_gaussian_psf(
    sigma: float, q: float = 1.0, theta: float = 0.0, *, size: int | None = None
) -> FloatArray:
    r"""
    Make an elliptical Gaussian PSF, sampled at the pixel centers.

    Parameters
    ----------
    sigma : float
        The width in pixels. The two axes have :math:`\sigma / \sqrt{q}` and
        :math:`\sigma \sqrt{q}`.
    q : float, optional
        The axis ratio; 1 is round.
    theta : float, optional
        The angle of the major axis, in degrees from +x towards +y.
    size : int, optional
        The odd side of the stamp. By default it holds all the flux.

    Returns
    -------
    psf : `~numpy.ndarray`
        A square stamp of unit sum.

    Examples
    --------
    >>> from dkomatch.datasets import make_gaussian_psf
    >>> make_gaussian_psf(1.5, 0.6, 40, size=21).shape
    (21, 21)
    """
    covariance = _covariance(sigma, q, theta)
    return gaussian(covariance, _stamp_shape(size, _GAUSSIAN_SIDE * _major_sigma(covariance)))


def make_moffat_psf(
    sigma: float, q: float = 1.0, theta: float = 0.0, *, beta: float = 3.0, size: int | None = None
) -> FloatArray:
    r"""
    Make an elliptical Moffat PSF, :math:`(1 + r^2 / \alpha^2)^{-\beta}`, as seeing gives.

    Parameters
    ----------
    sigma, q, theta : float
        As in `make_gaussian_psf`: the profile has the FWHM, 2.355 ``sigma``, and the shape of
        that Gaussian.
    beta : float, optional
        The slope of the wings. The smaller it is, the more flux they hold.
    size : int, optional
        The odd side of the stamp; by default about 8 times the FWHM of the major axis.

    Returns
    -------
    psf : `~numpy.ndarray`
        A square stamp of unit sum.
    """
    covariance, beta = _covariance(sigma, q, theta), check_number('beta', beta)
    x, y = offsets(_stamp_shape(size, _MOFFAT_SIDE * _major_sigma(covariance)))
    inverse = np.linalg.inv(covariance)
    radius2 = inverse[0, 0] * x * x + inverse[1, 1] * y * y + 2 * inverse[0, 1] * x * y
    alpha2 = (FWHM_PER_SIGMA / 2) ** 2 / (2 ** (1 / beta) - 1)
    psf = (1 + radius2 / alpha2) ** -beta
    return psf / psf.sum()


def make_telescope_psf(
    resolution: float, *, theta: float = 0.0, size: int | None = None
) -> FloatArray:
    """
    Make the PSF of a space telescope, with diffraction rings and four spikes.

    The aperture is round, with a secondary mirror on four vanes. The pattern is averaged over a
    bandpass of 10% and integrated over the pixels.

    Parameters
    ----------
    resolution : float
        The wavelength over the diameter, in pixels. This is close to the FWHM.
    theta : float, optional
        The angle of the spikes, in degrees from +x towards +y.
    size : int, optional
        The odd side of the stamp; by default 24 times ``resolution``.

    Returns
    -------
    psf : `~numpy.ndarray`
        A square stamp of unit sum.
    """
    resolution = check_number('resolution', resolution)
    side = _stamp_shape(size, _TELESCOPE_SIDE * resolution)[0]
    # The pattern repeats after as many λ/D as the pupil has samples.
    samples = max(_LEAST_PUPIL_SAMPLES, odd_above(2 * side / resolution))
    across = offsets((1, samples))[0][0] / samples
    angles = offsets((1, side * _SUBPIXELS))[0][0] / (_SUBPIXELS * resolution)
    pupil = _pupil(across, _check_angle(theta))
    psf = np.zeros((side, side))
    for wavelength in _BANDPASS:
        transform = np.exp(-2j * np.pi * np.outer(angles / wavelength, across))
        intensity = np.abs(transform @ pupil @ transform.T / wavelength) ** 2
        psf += intensity.reshape(side, _SUBPIXELS, side, _SUBPIXELS).sum(axis=(1, 3))
    return psf / psf.sum()


def _pupil(across: FloatArray, theta: float) -> FloatArray:
    """Draw the aperture, with edges that are one sample soft so that they do not alias."""
    position = (across + 1j * across[:, np.newaxis]) * np.exp(-1j * np.radians(theta))
    radius = np.abs(position)
    from_vane = np.minimum(np.abs(position.real), np.abs(position.imag))
    from_edge = np.min([0.5 - radius, radius - _OBSCURATION / 2, from_vane - _VANE_WIDTH / 2], 0)
    return np.clip(0.5 + from_edge * len(across), 0, 1)


def _check_angle(theta: float) -> float:
    if not np.isfinite(theta):
        raise ValueError(f'theta must be a finite number of degrees, but is {theta}.')
    return float(theta)


def _covariance(sigma: float, q: float, theta: float) -> FloatArray:
    return shape_to_covariance(
        check_number('sigma', sigma), check_number('q', q), _check_angle(theta)
    )


def _major_sigma(covariance: FloatArray) -> float:
    return float(np.sqrt(np.linalg.eigvalsh(covariance)[-1]))


def _stamp_shape(size: int | None, default: float) -> tuple[int, int]:
    side = check_odd_size('size', odd_above(default) if size is None else size)
    return side, side
