"""Two epochs of a spiral galaxy, of which the second shows a supernova."""

import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData
from scipy import ndimage

from dkomatch.core.settings import check_integer, check_number
from dkomatch.core.stamps import convolve_full, middle
from dkomatch.core.types import FloatArray
from dkomatch.datasets.fields import elliptical_radius, make_star_field, spread_positions
from dkomatch.datasets.psfs import make_moffat_psf

_SHAPE = (320, 320)


def make_supernova_pair(*, flux: float = 4000.0, seed: int = 0) -> tuple[CCDData, CCDData]:
    """
    Make a science frame with a supernova on its host galaxy, and a deeper reference without it.

    ================= ================= =================
    Property          ``science``       ``reference``
    ================= ================= =================
    Moffat (σ, q, θ)  (1.8, 0.85, 30°)  (1.4, 0.95, 100°)
    Depth             1                 4
    Sky, in electrons 250               800
    ================= ================= =================

    Parameters
    ----------
    flux : float, optional
        That of the supernova, in electrons.
    seed : int, optional
        The seed of the stars, of the galaxy's clumps and of the noise.

    Returns
    -------
    science, reference : `~astropy.nddata.CCDData`
        320 × 320 pixels in float32, with Poisson noise and a ``GAIN`` of 1, but no uncertainty.
        ``science.meta`` has the supernova's 0-based ``SN_X`` and ``SN_Y``, and ``SN_FLUX``.

    Examples
    --------
    >>> from dkomatch.datasets import make_supernova_pair
    >>> science, reference = make_supernova_pair()
    >>> science.meta['SN_X'], science.meta['SN_Y'], science.meta['SN_FLUX']
    (176, 151, 4000.0)
    """
    rng = np.random.default_rng(check_integer('seed', seed, minimum=0))
    flux = check_number('flux', flux, allow_zero=True)
    x, y = spread_positions(45, _SHAPE, rng).T
    fluxes, host = 10 ** rng.uniform(3.5, 5.3, len(x)), _spiral(rng)
    truth = {'SN_X': 176, 'SN_Y': 151, 'SN_FLUX': flux}

    def observe(shape: tuple[float, ...], depth: float, sky: float, new: float) -> CCDData:
        psf = make_moffat_psf(*shape, size=51)
        stars = {
            'x': np.append(x, truth['SN_X']),
            'y': np.append(y, truth['SN_Y']),
            'flux': np.append(depth * fluxes, new),
        }
        counts, _ = make_star_field(psf, shape=_SHAPE, stars=stars, sky=sky, noise=False)
        counts += depth * middle(convolve_full(host, psf), _SHAPE)
        header = fits.Header({'OBJECT': 'Synthetic spiral', 'GAIN': 1.0})
        return CCDData(rng.poisson(counts).astype(np.float32), unit='electron', meta=header)

    science = observe((1.8, 0.85, 30), 1, 250, flux)
    science.meta.update(truth)
    return science, observe((1.4, 0.95, 100), 4, 800, 0)


def _spiral(rng: np.random.Generator) -> FloatArray:
    """Draw a clumpy disk with two arms and a bulge, in electrons a pixel."""
    center = np.array(_SHAPE) / 2
    radius = elliptical_radius(_SHAPE, center[1], center[0], 22, 0.65, 25)
    y, x = np.indices(_SHAPE) - center[:, np.newaxis, np.newaxis]
    arms = 1 + 0.5 * np.sin(2 * np.arctan2(y, x) + 6 * np.log1p(radius))
    clumps = ndimage.gaussian_filter(rng.normal(size=_SHAPE), 1.2)
    disk = 1500 * np.exp(-radius + 0.35 * clumps / clumps.std()) * arms
    return disk + 9000 * np.exp(-7 * radius)
