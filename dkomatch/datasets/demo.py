"""A narrow-band frame and its continuum frame, with stars trailed in crossed directions."""

from typing import NamedTuple

import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.table import Table
from astropy.wcs import WCS
from scipy import ndimage

from dkomatch.core.settings import check_integer
from dkomatch.core.stamps import convolve_full, middle
from dkomatch.core.types import FloatArray
from dkomatch.datasets.fields import elliptical_radius, make_star_field, spread_positions
from dkomatch.datasets.psfs import make_moffat_psf


class _Exposure(NamedTuple):
    filter: str
    #: The (sigma, q, theta) of a Moffat profile.
    psf: tuple[float, float, float]
    #: The factor on the fluxes of stars and galaxies.
    throughput: float
    nebula_peak: float
    sky: float
    #: The (x, y) error of the pointing, which the WCS does not know.
    offset: tuple[float, float]


_LINE = _Exposure('[O III]', (1.6, 0.55, -45.0), 0.4, 150.0, 80.0, (0.0, 0.0))
_CONTINUUM = _Exposure('continuum', (1.7, 0.65, 35.0), 1.0, 0.0, 300.0, (0.4, -0.3))
_SHAPE = (400, 400)
_PIXEL_SCALE_DEGREES = 0.8 / 3600
_BRIGHT_STARS, _FAINT_STARS, _GALAXIES = 58, 70, 5
_NEBULA_RADIUS = 42


def make_demo_pair(*, seed: int = 0) -> tuple[CCDData, CCDData]:
    """
    Make a narrow-band frame and a continuum frame whose stars are trailed in crossed directions.

    Both show the same stars and five galaxies. Only the narrow-band frame shows the ring nebula
    in the middle, which is what a continuum subtraction should leave.

    ================= ================= =================
    Property          ``line``          ``continuum``
    ================= ================= =================
    Moffat (σ, q, θ)  (1.6, 0.55, −45°) (1.7, 0.65, 35°)
    Flux of the stars 0.4               1
    Sky, in counts    80                300
    Offset, in pixels (0, 0)            (0.4, −0.3)
    ================= ================= =================

    Parameters
    ----------
    seed : int, optional
        The seed of the sources and of the noise.

    Returns
    -------
    line, continuum : `~astropy.nddata.CCDData`
        400 × 400 pixels of 0.8″ in float32, with one WCS, Poisson noise and its uncertainty.

    Examples
    --------
    >>> from dkomatch.datasets import make_demo_pair
    >>> line, continuum = make_demo_pair()
    >>> line.shape, line.meta['FILTER']
    ((400, 400), '[O III]')
    """
    rng = np.random.default_rng(check_integer('seed', seed, minimum=0))
    positions = spread_positions(_GALAXIES + _BRIGHT_STARS, _SHAPE, rng)
    galaxies = _galaxies(positions[:_GALAXIES], rng)
    stars, nebula = _stars(positions[_GALAXIES:], rng), _nebula(rng)
    line, continuum = (
        _observe(exposure, stars, galaxies, nebula, rng) for exposure in (_LINE, _CONTINUUM)
    )
    return line, continuum


def _stars(bright: FloatArray, rng: np.random.Generator) -> Table:
    faint = rng.uniform(0, _SHAPE[::-1], (_FAINT_STARS, 2))
    log_fluxes = [rng.uniform(4.7, 5.9, len(bright)), rng.uniform(3.0, 3.7, len(faint))]
    x, y = np.concatenate([bright, faint]).T
    return Table({'x': x, 'y': y, 'flux': 10 ** np.concatenate(log_fluxes)})


def _galaxies(positions: FloatArray, rng: np.random.Generator) -> FloatArray:
    image = np.zeros(_SHAPE)
    for x, y in positions:
        radius = elliptical_radius(_SHAPE, x, y, *rng.uniform([2.5, 0.35, 0], [4.5, 0.9, 180]))
        image += rng.uniform(600, 1500) * np.exp(-radius)
    return image


def _nebula(rng: np.random.Generator) -> FloatArray:
    """Draw a clumpy, filled ring whose peak is one."""
    radius = elliptical_radius(_SHAPE, _SHAPE[1] / 2, _SHAPE[0] / 2, _NEBULA_RADIUS, 0.75, 20)
    clumps = ndimage.gaussian_filter(rng.normal(size=_SHAPE), 3)
    ring = np.exp(-0.5 * ((radius - 1) / 0.14) ** 2) + 0.3 * np.exp(-(radius**4))
    nebula = ring * np.exp(0.3 * clumps / clumps.std())
    return nebula / nebula.max()


def _observe(
    exposure: _Exposure,
    stars: Table,
    galaxies: FloatArray,
    nebula: FloatArray,
    rng: np.random.Generator,
) -> CCDData:
    psf, (dx, dy) = make_moffat_psf(*exposure.psf, size=61), exposure.offset
    seen = {'x': stars['x'] + dx, 'y': stars['y'] + dy, 'flux': stars['flux'] * exposure.throughput}
    counts, _ = make_star_field(psf, shape=_SHAPE, stars=seen, sky=exposure.sky, noise=False)
    diffuse = exposure.throughput * galaxies + exposure.nebula_peak * nebula
    counts += middle(convolve_full(ndimage.shift(diffuse, (dy, dx), mode='nearest'), psf), _SHAPE)
    return CCDData(
        rng.poisson(counts).astype(np.float32),
        uncertainty=StdDevUncertainty(np.sqrt(counts).astype(np.float32)),
        unit='adu',
        wcs=_wcs(),
        meta=fits.Header({'OBJECT': 'Synthetic nebula', 'FILTER': exposure.filter, 'GAIN': 1.0}),
    )


def _wcs() -> WCS:
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ['RA---TAN', 'DEC--TAN']
    wcs.wcs.crval = [150.0, 30.0]
    wcs.wcs.crpix = [(side + 1) / 2 for side in _SHAPE[::-1]]
    wcs.wcs.cdelt = [-_PIXEL_SCALE_DEGREES, _PIXEL_SCALE_DEGREES]
    wcs.wcs.set()
    return wcs
