"""The polynomial that takes the positions of sources in one image to those in another."""

from dataclasses import dataclass, field, replace

import numpy as np

from dkomatch.core.types import ComplexArray, FloatArray

#: Each model, by its number of complex coefficients.
MODELS = {
    1: 'a shift',
    2: 'a shift, rotation and scale',
    3: 'a linear map',
    6: 'a quadratic map',
    10: 'a cubic map',
}
#: The probability below which a coincidence is not put down to chance.
FALSE_ALARM = 1e-3


@dataclass(frozen=True, eq=False)
class Transform:
    """
    A map of positions ``z = x + iy``, in which a rotation with a change of scale is one factor.

    With ``u = z - center`` it is ``z + c₀ + c₁ u + c₂ ū + c₃ u² + c₄ u ū + c₅ ū² + …``.
    """

    coefficients: ComplexArray = field(default_factory=lambda: np.zeros(1, complex))
    center: complex = 0j
    #: Along x and y, how far from the center the curved terms are extrapolated, in pixels.
    reach: tuple[float, float] = (1.0, 1.0)
    #: Whether ``z`` is conjugated first.
    mirrored: bool = False

    def __call__(self, points: ComplexArray) -> ComplexArray:
        """Move points."""
        points = points.conj() if self.mirrored else points
        return points + self.basis(points, len(self.coefficients)) @ self.coefficients

    def inverse(self, points: ComplexArray) -> ComplexArray:
        """Return the points that are moved to these, by Newton's method with the linear terms."""
        _, b, c = np.append(self.coefficients, [0, 0])[:3] / max(self.reach)
        b, result = b + 1, np.full(points.shape, self.center)
        unmirrored = replace(self, mirrored=False)
        for _ in range(8):
            miss = points - unmirrored(result)
            result += (np.conj(b) * miss - c * miss.conj()) / (abs(b) ** 2 - abs(c) ** 2)
        return result.conj() if self.mirrored else result

    @property
    def scale(self) -> float:
        """The factor on lengths."""
        return float(abs(1 + np.append(self.coefficients, 0)[1] / max(self.reach)))

    def basis(self, points: ComplexArray, terms: int) -> ComplexArray:
        """Return the first ``terms`` monomials at each point, along a new last axis."""
        u, (x, y) = points - self.center, self.reach
        bounded = (u.real.clip(-x, x) + 1j * u.imag.clip(-y, y)) / max(x, y)
        columns = [np.ones_like(u), u / max(x, y), u.conj() / max(x, y)]
        degree = 2
        while len(columns) < terms:
            columns += [bounded ** (degree - n) * bounded.conj() ** n for n in range(degree + 1)]
            degree += 1
        return np.stack(columns[:terms], axis=-1)


def to_complex(points: FloatArray) -> ComplexArray:
    """Convert ``(x, y)`` on the last axis to ``x + iy``."""
    return points[..., 0] + 1j * points[..., 1]


def to_xy(points: ComplexArray) -> FloatArray:
    """Invert `to_complex`."""
    return np.stack([points.real, points.imag], axis=-1)


def fit_transform(
    start: ComplexArray,
    end: ComplexArray,
    terms: int,
    *,
    mirrored: bool = False,
    weights: FloatArray | None = None,
) -> Transform:
    """
    Fit one of the `MODELS` by weighted least squares.

    Parameters
    ----------
    start, end : ndarray
        The positions of each source in the two images, as ``x + iy``.
    terms : int
        The model.
    mirrored : bool
        Whether the images have opposite parity.
    weights : ndarray, optional
        The inverse variance of each pair, up to a factor.
    """
    start = start.conj() if mirrored else start
    low, high = to_xy(start).min(axis=0), to_xy(start).max(axis=0)
    # The frame reaches somewhat beyond its outermost sources.
    x, y = np.maximum(0.7 * (high - low), 1).tolist()
    blank = Transform(center=complex(*(low + high) / 2), reach=(x, y), mirrored=mirrored)
    root = np.ones(len(start)) if weights is None else np.sqrt(weights)
    design = blank.basis(start, terms) * root[:, np.newaxis]
    return replace(blank, coefficients=np.linalg.lstsq(design, (end - start) * root)[0])


def fit_simplest_transform(
    start: ComplexArray, end: ComplexArray, weights: FloatArray, guess: Transform
) -> tuple[Transform, float]:
    """
    Fit the simplest model that predicts a left-out pair as well as the best one does.

    That is, to within two standard errors of their difference in log-likelihood. The residuals are
    taken to follow Student's t with 4 degrees of freedom, so that blends, moving stars and chance
    pairs lose their weight.

    Parameters
    ----------
    start, end : ndarray
        As for `fit_transform`.
    weights : ndarray
        The inverse variance of each pair, in 1/px².
    guess : Transform
        What paired the sources. Its model is allowed however few they are.

    Returns
    -------
    transform : Transform
    error : float
        The standard error of its shift, in pixels.
    """
    count = len(start)
    allowed = [n for n in MODELS if 3 * n <= count or n <= min(len(guess.coefficients), 2)]
    fits = [_fit_robustly(start, end, n, weights, guess.mirrored) for n in allowed]
    losses = np.array(
        [3 * np.log(1 + squares / (2 * mean)) + np.log(mean) for _, squares, mean in fits]
    )
    excess = losses - losses[np.argmin(losses.sum(axis=1))]
    # The error is hardly known from a few pairs, and must not excuse a model that is far off.
    margin = np.minimum(2 * excess.std(axis=1) / np.sqrt(count), 1)
    transform, _, mean = fits[np.argmax(excess.mean(axis=1) <= margin)]
    # The stated variances count as two pairs beside the measured scatter.
    freedom = count - len(transform.coefficients)
    return transform, float(np.sqrt((freedom * mean + 2) / (freedom + 2) / weights.sum()))


def _fit_robustly(
    start: ComplexArray, end: ComplexArray, terms: int, weights: FloatArray, mirrored: bool
) -> tuple[Transform, FloatArray, float]:
    """Return the fit, each pair's weighted squared miss if it is left out, and their scale."""
    robust = np.ones(len(start))
    for _ in range(4):
        transform = fit_transform(start, end, terms, mirrored=mirrored, weights=weights * robust)
        design = transform.basis(start.conj() if mirrored else start, terms)
        orthogonal = np.linalg.qr(design * np.sqrt(weights * robust)[:, np.newaxis])[0]
        leverage = np.sum(np.abs(orthogonal) ** 2, axis=1)
        # The floors keep exact data, and a pair that alone fixes a term, from dividing by zero.
        misses = np.abs(transform(start) - end).clip(1e-6) / (1 - leverage).clip(1e-3)
        squares = weights * misses**2
        mean = float(np.mean(robust * squares))
        robust = 3 / (2 + squares / mean)
    return transform, squares, mean
