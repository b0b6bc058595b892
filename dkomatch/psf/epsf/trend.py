"""A PSF that changes smoothly with the plane of a cube, fitted to the noisy PSFs of its bins."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy import fft, ndimage

from dkomatch.core.moments import adaptive_moments
from dkomatch.core.stamps import SPLINE_ORDER, offsets, resize
from dkomatch.core.types import FloatArray

# Cross-validation accepts a term that lowers χ² by 2, as noise does one time in six. This is
# demanded on top, so that equal PSFs stay equal.
_CHI2_PER_TERM = 5
# With fewer bins, their scatter does not show the noise.
_FEWEST_TO_VALIDATE = 4


class PSFTrend:
    """
    One profile that is moved and stretched along a cube, plus what that leaves unexplained.

    Seeing and diffraction both scale a PSF with the wavelength. The center and the covariance are
    polynomials in the plane; so are the pixels of the remainder, in the core and in the wings. Each
    has the degree that the data call for, so the noise of faint wings stays out of the kernels.

    Parameters
    ----------
    stamps : ndarray
        The PSFs of two bins or more, of shape ``(n, ny, nx)``, each of unit sum.
    noise : ndarray
        The L2 norm of the noise of each.
    planes : ndarray
        The mean plane of each, in ascending order.
    shifts : ndarray
        The ``(dx, dy)`` in pixels that were taken out of each bin before it was measured.

    Attributes
    ----------
    used : ndarray
        The indices of the bins that follow the trend. A broad emission line takes a bin off it.
    """

    def __init__(
        self, stamps: FloatArray, noise: FloatArray, planes: FloatArray, shifts: NDArray[Any]
    ) -> None:
        moments = [adaptive_moments(stamp) for stamp in stamps]
        centers = np.array([one.center for one in moments])
        shapes = np.array([_shape(one.covariance) for one in moments])
        margin = 2 * int(np.abs(centers + shifts).max() + 0.5)
        stamps = _shift(resize(stamps, tuple(np.add(stamps.shape[1:], margin))), -centers)
        # The noise varies less between bins than the scatter of a few stars may suggest.
        weights = 1 / (np.square(noise) + np.median(np.square(noise)) + np.finfo(float).eps)
        self._sigma = float(np.median(shapes[:, 0]))

        self.used = used = _inliers(planes, weights, self._features(stamps))
        planes, weights, stamps = planes[used], weights[used], stamps[used]
        # Dispersion and a change of size are the rule, so a few bins are taken at their word.
        least = int(len(used) < _FEWEST_TO_VALIDATE)
        self._center = _Polynomial.best(planes, weights, (centers + shifts)[used], least)
        self._size = _Polynomial.best(planes, weights, shapes[used, :1], least)
        self._shear = _Polynomial.best(planes, weights, shapes[used, 1:])
        self._mean_shape = np.average(shapes[used], axis=0, weights=weights)
        stretches = self._stretches(planes)
        unstretched = [*map(_stretch, stamps, np.linalg.inv(stretches))]
        self._profile = np.average(unstretched, axis=0, weights=weights)

        models = np.array([_stretch(self._profile, matrix) for matrix in stretches])
        # The sum of a stamp is as uncertain as its wings, so the core sets the scale.
        scales = (models * models).sum(axis=(1, 2)) / (models * stamps).sum(axis=(1, 2))
        remainders = stamps * scales[:, np.newaxis, np.newaxis] - models
        core = np.exp(-((np.hypot(*offsets(models.shape[1:])) / (4 * self._sigma)) ** 4))
        self._remainders = [
            _Polynomial.best(planes, weights, self._features(part)).with_values(part)
            for part in (remainders * core, remainders * (1 - core))
        ]
        self._noise = noise[used]

    def at(self, planes: FloatArray) -> FloatArray:
        """Return the PSFs of some planes, each of unit sum."""
        psfs = np.array([_stretch(self._profile, matrix) for matrix in self._stretches(planes)])
        psfs += sum(remainder(planes) for remainder in self._remainders)
        return _shift(psfs / psfs.sum(axis=(1, 2), keepdims=True), self._center(planes))

    def noise_at(self, planes: FloatArray) -> FloatArray:
        """Return the L2 norm of the noise of the PSFs of some planes."""
        return np.linalg.norm(self._remainders[0].smoother(planes) * self._noise, axis=1)

    def _stretches(self, planes: FloatArray) -> FloatArray:
        """Return the matrices that take the mean profile to those of some planes."""
        mean = self._mean_shape
        # A faint end of the spectrum must not extrapolate to a point.
        sizes = self._size(planes).clip(mean[0] / 3)
        shapes = np.hstack([sizes, self._shear(planes)])
        return np.array([_root(shape) @ np.linalg.inv(_root(mean)) for shape in shapes])

    def _features(self, stamps: FloatArray) -> FloatArray:
        """Return stamps as rows, without fine detail: that is mostly noise, and has no flux."""
        smoothed = ndimage.gaussian_filter(stamps, (0, self._sigma / 2, self._sigma / 2))
        # These shorter rows have the same distances and lengths.
        return np.linalg.qr(smoothed.reshape(len(stamps), -1).T).R.T


@dataclass(frozen=True, eq=False)
class _Polynomial:
    """A weighted least-squares polynomial in the plane, continued linearly beyond the data."""

    planes: FloatArray
    weights: FloatArray
    #: An array of any shape for each of ``planes``.
    values: FloatArray
    degree: int

    @classmethod
    def best(
        cls, planes: FloatArray, weights: FloatArray, values: FloatArray, least: int = 0
    ) -> '_Polynomial':
        """Choose the degree by cross-validation, from ``least`` to half the number of rows."""
        count = len(planes)
        most = count // 2 if count >= _FEWEST_TO_VALIDATE else least
        fits = [cls(planes, weights, values, degree) for degree in range(least, most + 1)]
        return min(
            fits, key=lambda fit: fit.prediction_error() * (1 + _CHI2_PER_TERM * fit.degree / count)
        )

    def __call__(self, planes: FloatArray) -> FloatArray:
        return np.tensordot(self.smoother(planes), self.values, 1)

    def with_values(self, values: FloatArray) -> '_Polynomial':
        """Return the fit of the same degree to other values."""
        return _Polynomial(self.planes, self.weights, values, self.degree)

    def smoother(self, planes: FloatArray) -> FloatArray:
        """Return the matrix that takes the data to the polynomial's values at ``planes``."""
        root = np.sqrt(self.weights / self.weights.max())
        return self._terms(planes) @ np.linalg.pinv(self._terms(self.planes) * root[:, None]) * root

    def prediction_error(self) -> float:
        """Return the mean square error of predicting each row of values from the others."""
        hat = self.smoother(self.planes)
        residuals = (self.values - hat @ self.values) / (1 - hat.diagonal()[:, None]).clip(1e-12)
        return float(np.average(np.square(residuals).sum(axis=1), weights=self.weights))

    def _terms(self, planes: FloatArray) -> FloatArray:
        t = 2 * (planes - self.planes[0]) / np.ptp(self.planes) - 1
        inside = t.clip(-1, 1)
        slopes = legendre.legval(inside, legendre.legder(np.eye(self.degree + 1))).T
        return legendre.legvander(inside, self.degree) + (t - inside)[:, None] * slopes


def _inliers(
    planes: FloatArray, weights: FloatArray, values: FloatArray, rtol: float = 0.005
) -> NDArray[np.intp]:
    """Leave out up to a quarter of the rows, while that takes most of an error above ``rtol``."""

    def error(rows: NDArray[np.intp]) -> float:
        return _Polynomial.best(planes[rows], weights[rows], values[rows]).prediction_error()

    used, negligible = np.arange(len(planes)), rtol**2 * np.square(values[0]).sum()
    fewest = max(0.75 * len(planes), 2 * _FEWEST_TO_VALIDATE - 1)
    while (current := error(used)) > negligible:
        # A line may straddle two bins, of which neither stands out from the other.
        rests = (
            min((np.delete(used, np.s_[n : n + width]) for n in range(len(used))), key=error)
            for width in (1, 2)
            if len(used) - width >= fewest
        )
        rest = next((rows for rows in rests if 3 * error(rows) < current), None)
        if rest is None:
            break
        used = rest
    return used


def _shape(covariance: FloatArray) -> FloatArray:
    """Return the size σ and the two shears whose `_root` is the square root of a covariance."""
    variances, axes = np.linalg.eigh(covariance)
    (xx, xy), (_, yy) = axes * np.sqrt(variances) @ axes.T
    return np.array([(xx + yy) / 2, (xx - yy) / (xx + yy), 2 * xy / (xx + yy)])


def _root(shape: FloatArray) -> FloatArray:
    sigma, plus, cross = shape
    return sigma * np.array([[1 + plus, cross], [cross, 1 - plus]])


def _stretch(stamp: FloatArray, matrix: FloatArray) -> FloatArray:
    """Apply a matrix in ``(x, y)`` to a stamp about its middle, and restore its unit sum."""
    inverse, middle = np.linalg.inv(matrix)[::-1, ::-1], np.array(stamp.shape) // 2
    stretched = ndimage.affine_transform(
        stamp, inverse, middle - inverse @ middle, order=SPLINE_ORDER, mode='grid-constant'
    )
    return stretched / stretched.sum()


def _shift(stamps: FloatArray, shifts: FloatArray) -> FloatArray:
    """Move each stamp by its ``(dx, dy)`` in pixels, by Fourier interpolation."""
    ny, nx = stamps.shape[1:]
    dx, dy = shifts.T[:, :, None, None]
    phase = dx * fft.rfftfreq(nx) + dy * fft.fftfreq(ny)[:, None]
    return fft.irfft2(fft.rfft2(stamps) * np.exp(-2j * np.pi * phase), (ny, nx))
