"""A PSF that changes smoothly with the plane of a cube, fitted to noisy PSFs of its bins."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy import fft, ndimage

from dkomatch.core.moments import FWHM_PER_SIGMA, adaptive_moments
from dkomatch.core.stamps import resize
from dkomatch.core.types import FloatArray


@dataclass(frozen=True, eq=False)
class _Polynomial:
    """A weighted least-squares polynomial in the plane, continued linearly beyond the data."""

    planes: FloatArray
    weights: FloatArray
    degree: int

    def smoother(self, planes: FloatArray) -> FloatArray:
        """Return the matrix that takes the data to the polynomial's values at ``planes``."""
        root = np.sqrt(self.weights / self.weights.max())
        return self._terms(planes) @ np.linalg.pinv(self._terms(self.planes) * root[:, None]) * root

    def prediction_error(self, values: FloatArray) -> float:
        """Return the mean square error of predicting each row of ``values`` from the others."""
        hat = self.smoother(self.planes)
        residuals = (values - hat @ values) / (1 - hat.diagonal()[:, None]).clip(1e-12)
        return float(np.average(np.square(residuals).sum(axis=1), weights=self.weights))

    def _terms(self, planes: FloatArray) -> FloatArray:
        t = 2 * (planes - self.planes[0]) / (np.ptp(self.planes) or 1) - 1
        inside = t.clip(-1, 1)
        slopes = legendre.legval(inside, legendre.legder(np.eye(self.degree + 1))).T
        return legendre.legvander(inside, self.degree) + (t - inside)[:, None] * slopes

    @classmethod
    def best(cls, planes: FloatArray, weights: FloatArray, values: FloatArray) -> '_Polynomial':
        """Choose the degree by leave-one-out cross-validation, up to half the number of data."""
        degrees = range(min(len(planes) - 1, 1), len(planes) // 2 + 1)
        fits = [cls(planes, weights, degree) for degree in degrees]
        return min(fits, key=lambda fit: fit.prediction_error(values))


class PSFTrend:
    """
    A PSF whose center, and whose every pixel about that center, is a polynomial in the plane.

    Parameters
    ----------
    stamps : ndarray
        The PSFs of the bins, of shape ``(n, ny, nx)``, each of unit sum.
    noise : ndarray
        The L2 norm of the noise of each.
    planes : ndarray
        The mean plane of each, in ascending order.
    offsets : ndarray
        The ``(dx, dy)`` in pixels that were taken out of each bin before it was measured.

    Attributes
    ----------
    used : ndarray
        The indices of the bins that follow the trend. A broad emission line takes a bin off it.
    """

    def __init__(
        self, stamps: FloatArray, noise: FloatArray, planes: FloatArray, offsets: FloatArray
    ) -> None:
        moments = [adaptive_moments(stamp) for stamp in stamps]
        centers = np.array([one.centre for one in moments]) + offsets
        # Noise varies less between bins than a few stars' scatter may suggest.
        weights = 1 / (np.square(noise) + np.median(np.square(noise)) + np.finfo(float).eps)
        margin = 2 * int(np.abs(centers).max() + 0.5)
        stamps = resize(stamps, tuple(np.add(stamps.shape[1:], margin)))
        centered = _shift(stamps, offsets - centers)
        # Fine detail is mostly noise, and apertures do not see it.
        sigma = np.median([one.fwhm for one in moments]) / FWHM_PER_SIGMA / 2
        features = ndimage.gaussian_filter(centered, (0, sigma, sigma)).reshape(len(stamps), -1)

        self.used = used = _inliers(planes, weights, features)
        self._profile = _Polynomial.best(planes[used], weights[used], features[used])
        self._track = _Polynomial.best(planes[used], weights[used], centers[used])
        self._stamps, self._centers, self._noise = centered[used], centers[used], noise[used]

        # An error that all bins share, such as that of a neighbour, drops out of the kernels.
        freedom = len(used) - self._profile.degree - 1
        if freedom >= 3:
            scatter = np.square(self.at(planes[used])[0] - _shift(stamps, offsets)[used]).sum()
            expected = np.square(self._noise).mean() * freedom
            self._noise *= np.sqrt(scatter / expected) if scatter < expected else 1

    def at(self, planes: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the PSFs of some planes, and the L2 norm of the noise of each."""
        smoother = self._profile.smoother(planes)
        centers = self._track.smoother(planes) @ self._centers
        psfs = _shift(np.tensordot(smoother, self._stamps, 1), centers)
        return psfs, np.linalg.norm(smoother * self._noise, axis=1)


def _inliers(planes: FloatArray, weights: FloatArray, values: FloatArray) -> FloatArray:
    """Leave out up to a quarter of the rows, while that takes most of the prediction error."""

    def error(rows: FloatArray) -> float:
        fit = _Polynomial.best(planes[rows], weights[rows], values[rows])
        return fit.prediction_error(values[rows])

    # The distances between the rows are all that counts, and these shorter ones keep them.
    values = np.linalg.qr(values.T, mode='r').T
    used = np.arange(len(planes))
    for _ in range(len(planes) // 4 if len(planes) >= 8 else 0):
        # A line may straddle two bins, of which neither stands out from the other.
        for width in (1, 2):
            rests = [np.delete(used, np.s_[n : n + width]) for n in range(len(used) - width + 1)]
            if 3 * error(rest := min(rests, key=error)) < error(used):
                break
        else:
            break
        if 4 * len(rest) < 3 * len(planes):
            break
        used = rest
    return used


def _shift(stamps: FloatArray, shifts: FloatArray) -> FloatArray:
    """Move each stamp by its ``(dx, dy)`` in pixels, by Fourier interpolation."""
    ny, nx = stamps.shape[1:]
    dx, dy = shifts.T[:, :, None, None]
    phase = dx * fft.rfftfreq(nx) + dy * fft.fftfreq(ny)[:, None]
    return fft.irfft2(fft.rfft2(stamps) * np.exp(-2j * np.pi * phase), (ny, nx))
