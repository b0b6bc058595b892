"""The toy problems of the paper."""

import numpy as np

from dkomatch.core.moments import shape_to_covariance
from dkomatch.core.settings import check_choice, check_integer
from dkomatch.core.stamps import gaussian
from dkomatch.core.types import FloatArray
from dkomatch.datasets.fields import elliptical_radius, spread_positions

_PSF_SHAPE = (15, 15)
# The (sigma, q, theta) that blur a round core into each PSF, and the noise over the peak.
_TOYS = {
    1: ((None, (1.0, 0.6, 40.0)), 0.0),
    2: ((None, None), 0.01),
    3: (((1.2, 0.8, -45.0), (1.0, 0.3, 30.0)), 0.02),
}

_FIELD_SHAPE = (200, 200)
_FIELD_NOISE = 0.01
_STAR_SHAPE = (2.0, 0.9, 30.0)
_STARS, _GALAXIES, _EXTENDED = 40, 5, 2


def make_toy_psfs(number: int, *, seed: int = 0) -> tuple[FloatArray, FloatArray]:
    """
    Make one of the paper's three toy pairs of PSFs.

    Each PSF is a round Gaussian of σ = 1 px, blurred by a Gaussian of shape (σ, q, θ).

    ====== ================ ============== ==============
    number blur of psf1     blur of psf2   noise
    ====== ================ ============== ==============
    1      none             (1, 0.6, 40°)  none
    2      none             none           1% of the peak
    3      (1.2, 0.8, −45°) (1, 0.3, 30°)  2% of the peak
    ====== ================ ============== ==============

    Parameters
    ----------
    number : {1, 2, 3}
        An elongated PSF, identical PSFs, or distinct PSFs with noise.
    seed : int, optional
        The seed of the noise.

    Returns
    -------
    psf1, psf2 : `~numpy.ndarray`
        Stamps of 15 × 15 pixels and unit sum.

    Examples
    --------
    >>> from dkomatch.datasets import make_toy_psfs
    >>> psf1, psf2 = make_toy_psfs(1)
    >>> bool(psf1.max() > psf2.max())
    True
    """
    check_choice('number', number, _TOYS)
    rng = np.random.default_rng(check_integer('seed', seed, minimum=0))
    blurs, noise = _TOYS[number]
    psfs = []
    for blur in blurs:
        psf = gaussian(np.eye(2) + (shape_to_covariance(*blur) if blur else 0), _PSF_SHAPE)
        psf += rng.normal(0, noise * psf.max(), psf.shape)
        psfs.append(psf / psf.sum())
    return psfs[0], psfs[1]


def make_toy_field(*, seed: int = 0) -> FloatArray:
    """
    Make the paper's toy field for building an ePSF.

    It holds 40 Gaussian stars with σ = 2 px, an axis ratio of 0.9, an angle of 30° and peaks of
    0.7 to 0.9; five elliptical galaxies; two extended sources; and Gaussian noise of 0.01.

    Parameters
    ----------
    seed : int, optional
        The seed of the sources and of the noise.

    Returns
    -------
    image : `~numpy.ndarray`
        200 × 200 pixels, with no sky.
    """
    rng = np.random.default_rng(check_integer('seed', seed, minimum=0))
    positions = spread_positions(_STARS + _GALAXIES + _EXTENDED, _FIELD_SHAPE, rng)
    stars, galaxies, extended = np.split(positions, [_STARS, _STARS + _GALAXIES])
    image = rng.normal(0, _FIELD_NOISE, _FIELD_SHAPE)
    for x, y in stars:
        radius = elliptical_radius(_FIELD_SHAPE, x, y, *_STAR_SHAPE)
        image += rng.uniform(0.7, 0.9) * np.exp(-0.5 * radius**2)
    for x, y in galaxies:
        shape = rng.uniform([2.5, 0.5, 0], [3.2, 0.8, 180])
        radius = elliptical_radius(_FIELD_SHAPE, x, y, *shape)
        # An exponential profile, its cusp rounded as by the PSF.
        image += rng.uniform(0.4, 0.6) * np.exp(1 - np.hypot(radius, 1))
    for x, y in extended:
        radius = elliptical_radius(_FIELD_SHAPE, x, y, 4.5, 0.35, rng.uniform(0, 180))
        image += 0.3 * np.exp(-0.5 * radius**2)
    return image
