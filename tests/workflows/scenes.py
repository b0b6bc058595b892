"""Fields of Gaussian stars, drawn from the formula on any pixel grid."""

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from dkomatch import ConvexMatcher

SHAPE = (150, 180)
#: Crossed shapes, so that both images are convolved.
COVARIANCES = (np.diag([4.0, 2.0]), np.diag([2.2, 3.6]))


def make_stars(shape=SHAPE, step=30, seed=1):
    rng = np.random.default_rng(seed)
    y, x = np.mgrid[step : shape[0] - step + 1 : step, step : shape[1] - step + 1 : step]
    points = np.column_stack([x.ravel(), y.ravel()]) + rng.uniform(-5, 5, (x.size, 2))
    return points, 10 ** rng.uniform(4.5, 5.3, x.size)


POSITIONS, FLUXES = make_stars()


def draw(covariance, positions=POSITIONS, fluxes=FLUXES, *, shape=SHAPE, sky=100, noise=3, seed=0):
    image = sky + noise * np.random.default_rng(seed).normal(size=shape)
    y, x = np.ogrid[: shape[0], : shape[1]]
    for (x0, y0), flux in zip(positions, fluxes, strict=True):
        local = covariance(x0, y0) if callable(covariance) else covariance
        (a, b), (_, c) = np.linalg.inv(local)
        exponent = -0.5 * (a * (x - x0) ** 2 + c * (y - y0) ** 2) - b * (x - x0) * (y - y0)
        image += flux * np.exp(exponent.clip(-50)) / (2 * np.pi * np.sqrt(np.linalg.det(local)))
    return image


def psf_of(covariance, size=21):
    half = size // 2
    return draw(covariance, [(half, half)], [1], shape=(size, size), sky=0, noise=0)


def make_pair(dtype='float32'):
    return [draw(one, seed=seed).astype(dtype) for seed, one in enumerate(COVARIANCES)]


def fit_crossed():
    return ConvexMatcher().fit(*map(psf_of, COVARIANCES))


def make_wcs(arcsec=0.3, degrees=0.0, shape=SHAPE, offset=(0, 0)):
    wcs = WCS(naxis=2)
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    wcs.wcs.ctype, wcs.wcs.crval = ['RA---TAN', 'DEC--TAN'], [150, 30]
    wcs.wcs.crpix = (np.array(shape[::-1]) + 1) / 2 + offset
    wcs.wcs.cd = arcsec / 3600 * np.array([[-cos, sin], [sin, cos]])
    return wcs


def write(path, data, header=None, *extensions, **options):
    fits.HDUList([fits.PrimaryHDU(data, header), *extensions]).writeto(path, **options)
    return path


def star_stamps(image, positions=POSITIONS, half=9):
    corners = np.round(positions).astype(int) - half
    return np.array([image[y : y + 2 * half + 1, x : x + 2 * half + 1] for x, y in corners], float)


def residual(image1, image2, positions=POSITIONS, sky=100):
    """The median relative residual of the stars in the difference of two images."""
    first, second = star_stamps(image1, positions) - sky, star_stamps(image2, positions) - sky
    return np.median(
        np.linalg.norm(first - second, axis=(1, 2)) / np.linalg.norm(first, axis=(1, 2))
    )
