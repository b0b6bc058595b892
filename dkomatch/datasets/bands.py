"""One galaxy as three telescopes see it."""

from typing import Any, NamedTuple

import numpy as np

from dkomatch.core.moments import FWHM_PER_SIGMA, shape_to_covariance
from dkomatch.core.settings import check_integer
from dkomatch.core.types import FloatArray


class _Band(NamedTuple):
    #: In arcseconds.
    pixel_scale: float
    fwhm: float
    #: Degrees from north to the +y axis.
    roll: float
    #: The galaxy's, and the noise of one pixel, in mJy.
    flux: float
    noise: float
    stars: int


_BANDS = {
    'mid_ir': _Band(pixel_scale=2.0, fwhm=8.0, roll=0, flux=60, noise=0.01, stars=0),
    'near_ir': _Band(pixel_scale=1.0, fwhm=3.0, roll=12, flux=100, noise=0.01, stars=24),
    'uv': _Band(pixel_scale=1.5, fwhm=5.0, roll=-35, flux=5, noise=0.001, stars=0),
}


def make_galaxy_bands(*, seed: int = 0) -> dict[str, Any]:
    """
    Make images of one galaxy on three pixel grids, with Gaussian PSFs and white noise.

    The galaxy lies at (150°, 2°), and has the same shape in every band.

    =========== =========== ==== ======= =====
    Band        Pixel scale FWHM Flux    Stars
    =========== =========== ==== ======= =====
    ``mid_ir``  2″          8″   60 mJy  0
    ``near_ir`` 1″          3″   100 mJy 24
    ``uv``      1.5″        5″   5 mJy   0
    =========== =========== ==== ======= =====

    Parameters
    ----------
    seed : int, optional
        The seed of the noise.

    Returns
    -------
    dict of `~astropy.nddata.CCDData`
        Each band in mJy per pixel, with no sky, and with its WCS and uncertainty.

    Examples
    --------
    >>> from dkomatch.datasets import make_galaxy_bands
    >>> {band: image.shape for band, image in make_galaxy_bands().items()}
    {'mid_ir': (150, 150), 'near_ir': (300, 300), 'uv': (200, 200)}
    """
    rng = np.random.default_rng(check_integer('seed', seed, minimum=0))
    return {name: _observe(band, rng) for name, band in _BANDS.items()}


def _observe(band: _Band, rng: np.random.Generator, field: float = 300.0) -> Any:
    """Draw a square of ``field`` arcseconds."""
    from astropy.nddata import CCDData, StdDevUncertainty
    from astropy.wcs import WCS

    side, roll = round(field / band.pixel_scale), np.radians(band.roll)
    to_sky = band.pixel_scale * np.array(
        [[-np.cos(roll), np.sin(roll)], [np.sin(roll), np.cos(roll)]]
    )
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ['RA---TAN', 'DEC--TAN'], [150, 2]
    wcs.wcs.crpix, wcs.wcs.cd = [(side + 1) / 2] * 2, to_sky / 3600
    # Arcseconds east and north of the galaxy.
    sky = np.moveaxis(np.indices((side, side))[::-1] - (side - 1) / 2, 0, -1) @ to_sky.T

    psf = np.eye(2) * (band.fwhm / FWHM_PER_SIGMA) ** 2
    # A nucleus, a bulge and an inclined disk. A Gaussian is blurred by adding covariances.
    parts = [(0.2, 1.0, 1.0), (0.3, 3.5, 0.8), (0.5, 9.0, 0.5)]
    brightness = sum(
        band.flux * fraction * _gaussian(sky, shape_to_covariance(sigma, q, 40) + psf)
        for fraction, sigma, q in parts
    )
    for number, flux in enumerate(np.geomspace(40, 5, band.stars)):
        # The golden angle keeps the stars of a spiral apart.
        place = (60 + 3 * number) * np.exp(2.4j * number)
        brightness += flux * _gaussian(sky - (place.real, place.imag), psf)
    data = rng.normal(brightness * band.pixel_scale**2, band.noise)
    uncertainty = StdDevUncertainty(np.full(data.shape, band.noise))
    return CCDData(data, unit='mJy', wcs=wcs, uncertainty=uncertainty)


def _gaussian(offsets: FloatArray, covariance: FloatArray) -> FloatArray:
    """Evaluate a Gaussian of unit integral at offsets that lie on the last axis."""
    squares = np.sum(offsets @ np.linalg.inv(covariance) * offsets, axis=-1)
    return np.exp(-squares / 2) / (2 * np.pi * np.sqrt(np.linalg.det(covariance)))
