"""The elliptical Moffat profile (Moffat 1969, A&A, 3, 455), and a robust fit of it."""

from typing import Any, NamedTuple

import numpy as np

from dkomatch.core.types import FloatArray


class Moffat(NamedTuple):
    """
    ``amplitude (1 + q / β)^-β``, where ``2q = (a dx + b dy)² + (c dy)²`` about ``(x, y)``.

    It holds ``1 / β``, which is 0 for a Gaussian, so that a fit can come close to one.
    """

    amplitude: float
    x: float
    y: float
    a: float
    b: float
    c: float
    inverse_beta: float = 0.3

    @classmethod
    def like_gaussian(cls, covariance: FloatArray) -> 'Moffat':
        """Return a centered profile that resembles a Gaussian of unit sum."""
        (a, _), (b, c) = np.linalg.cholesky(np.linalg.inv(covariance)).tolist()
        return cls(a * c / (2 * np.pi), 0, 0, a, b, c)

    def __call__(self, x: Any, y: Any) -> FloatArray:
        """Return the profile at coordinates that broadcast, in their precision."""
        dx, dy, t = x - self.x, y - self.y, self.inverse_beta
        q = ((self.a * dx + self.b * dy) ** 2 + (self.c * dy) ** 2) / 2
        # The cap keeps single precision clear of its slow, tiny numbers.
        return self.amplitude * np.exp(-np.minimum(np.log1p(t * q) / t, 40))

    def derivatives(self, x: FloatArray, y: FloatArray) -> FloatArray:
        """Return the derivatives at 1-D coordinates, with a row for each parameter."""
        amplitude, _, _, a, b, c, t = self
        dx, dy, value = x - self.x, y - self.y, self(x, y)
        u, v = a * dx + b * dy, c * dy
        q = (u * u + v * v) / 2
        slope = value / (1 + t * q)
        by_shape = slope * np.array([a * u, b * u + c * v, -u * dx, -u * dy, -v * dy])
        by_beta = (value * np.log1p(t * q) / t - slope * q) / t
        return np.vstack([value / amplitude, by_shape, by_beta])


def fit_moffat(
    start: Moffat, points: FloatArray, values: FloatArray, variance: FloatArray, few: bool
) -> tuple[Moffat, FloatArray, FloatArray]:
    """
    Fit a profile on a pedestal, or for ``few`` stars a quadratic sky, and discount outliers.

    ``points`` holds the ``x`` and the ``y`` of the values. The fit stays within 1 σ of the center
    of ``start``, and a factor 2 of its width. It returns the profile, the covariance of its
    parameters from the scatter about it, and the sky at each point.
    """
    x, y = points
    u, v = points / np.abs(points).max()
    sky = np.array([np.ones_like(u), u, v, u * u, u * v, v * v][: 6 if few else 1])
    peak, x0, y0, a, b, c, _ = start
    sigma, free = 1 / max(a, c), np.full(len(sky), np.inf)
    # Below β = 1.5, most of the flux would lie in wings that no stamp holds.
    lower = np.r_[peak / 10, x0 - sigma, y0 - sigma, a / 2, b - a, c / 2, 1e-3, -free]
    upper = np.r_[peak * 10, x0 + sigma, y0 + sigma, a * 2, b + a, c * 2, 1 / 1.5, free]
    params = np.r_[start, np.zeros(len(sky))]
    # No real star is a Moffat profile to better than 2% in its core, or 0.3% of its peak anywhere.
    variance = variance + (0.003 * peak) ** 2 + 0.02**2 * peak * start(x, y)
    for _ in range(30):
        profile = Moffat(*params[:7].tolist())
        light = profile(x, y)
        residual = values - light - params[7:] @ sky
        # A companion only adds light, and among few stars nothing else takes it out.
        outlying = 9 * variance + (np.where(few & (residual > 0), 0.03, 0.3) * light) ** 2
        weights = 1 / (variance * (1 + residual**2 / outlying))
        terms = np.vstack([profile.derivatives(x, y), sky])
        weighted = terms * weights
        normal, gradient = weighted @ terms.T, weighted @ residual
        # Where the wings are lost in the noise, those of seeing stand in: 1 / β = 0.3 ± 0.2.
        normal[6, 6] += 1 / 0.2**2
        gradient[6] += (0.3 - params[6]) / 0.2**2
        is_free = ~np.where(gradient > 0, params >= upper, params <= lower)
        scale = is_free / np.sqrt(normal.diagonal() + 1e-100)
        inverse = np.linalg.inv(normal * np.outer(scale, scale) + 1e-6 * np.eye(len(scale)))
        inverse *= np.outer(scale, scale)
        step = inverse @ gradient
        # A step that changes the shape much is shortened, since the problem is not linear.
        change = np.abs(step[:7] / [params[0], sigma, sigma, a, a, c, 0.5]).max()
        params = (params + step / max(change / 0.25, 1)).clip(lower, upper)
        if change < 1e-4:
            break
    influence = inverse[:7] @ (weighted * residual)
    return Moffat(*params[:7].tolist()), influence @ influence.T, params[7:] @ sky
