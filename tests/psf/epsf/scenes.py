"""Star fields drawn from formulas at exact positions, so that no interpolation is in the truth."""

import numpy as np
from scipy.optimize import least_squares

from dkomatch.core.moments import shape_to_covariance
from dkomatch.core.stamps import offsets

HALF = 30
X, Y = offsets((2 * HALF + 1,) * 2)


def moffat(sigma, q=1.0, theta=0.0, beta=3.5):
    (xx, xy), (_, yy) = np.linalg.inv(shape_to_covariance(sigma, q, theta))
    scale = 2 * np.log(2) / (2 ** (1 / beta) - 1)
    return lambda x, y: (1 + (xx * x * x + 2 * xy * x * y + yy * y * y) / scale) ** -beta


def pixelated(profile):
    steps = (-1 / 3, 0, 1 / 3)
    return lambda x, y: sum(profile(x + dx, y + dy) for dx in steps for dy in steps)


def trail(length):
    return lambda x, y: sum(moffat(1.2)(x - u, y) for u in np.linspace(-0.5, 0.5, 13) * length)


def ring(radius):
    return lambda x, y: np.exp(-0.5 * ((np.hypot(x, y) - radius) / 1.5) ** 2)


SEEING = moffat(1.6, 0.8, 30)


def lattice(nx, ny, *, step=40, jitter=6, fluxes=(3e4, 4e5), seed=0):
    """Return rows of (x, y, flux), and the shape of a frame that holds them."""
    rng = np.random.default_rng(seed)
    positions = step * (1 + np.mgrid[:nx, :ny].reshape(2, -1).T)
    positions = positions + rng.uniform(-jitter, jitter, positions.shape)
    flux = np.exp(rng.uniform(*np.log(fluxes), len(positions)))
    return np.column_stack([positions, flux]), (step * (ny + 1), step * (nx + 1))


def light(stars, shape, profile=SEEING):
    """Draw the stars without sky or noise; ``profile`` may be a list with one for each."""
    image = np.zeros(np.add(shape, 2 * HALF))
    profiles = profile if isinstance(profile, list) else [profile] * len(stars)
    for (x, y, flux), one in zip(stars, profiles, strict=True):
        column, row = round(x), round(y)
        stamp = one(X - (x - column), Y - (y - row)) / one(X, Y).sum()
        image[row : row + 2 * HALF + 1, column : column + 2 * HALF + 1] += flux * stamp
    return image[HALF:-HALF, HALF:-HALF]


def expose(image, *, sky=200, seed=0):
    return np.random.default_rng(1000 + seed).poisson(image + sky).astype(float)


def observe(stars, shape, profile=SEEING, **options):
    return expose(light(stars, shape, profile), **options)


def stamp_of(profile, shape, center=(0, 0)):
    x, y = offsets(shape)
    stamp = profile(x - center[0], y - center[1])
    return stamp / stamp.sum()


def error(psf, profile=SEEING, center=(0, 0)):
    truth = stamp_of(profile, psf.data.shape, center)
    return np.linalg.norm(psf.data - truth) / np.linalg.norm(truth)


def center_of(psf, profile):
    def residuals(center):
        return 1e3 * (stamp_of(profile, psf.data.shape, center) - psf.data).ravel()

    return least_squares(residuals, [0.0, 0.0]).x


def is_used(epsf, rows):
    distances = np.linalg.norm(np.asarray(rows)[:, np.newaxis, :2] - epsf.positions, axis=2)
    return distances.min(axis=1) < 2
