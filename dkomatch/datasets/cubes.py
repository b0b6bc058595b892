"""A spectral cube whose truth is known."""

from typing import Any

import numpy as np
from astropy.nddata import CCDData, VarianceUncertainty

from dkomatch.core.config import check_limit
from dkomatch.core.settings import check_integer, check_number
from dkomatch.datasets.fields import elliptical_radius, spread_positions

_BLUE, _RED, _LINE = 4800.0, 9300.0, 6563.0
_BETA = 3.0


def make_spectral_cube(
    *,
    shape: tuple[int, int, int] = (400, 80, 80),
    stars: int = 6,
    fwhm: tuple[float, float] = (4.2, 3.0),
    drift: float = 1.0,
    noise: float = 5.0,
    seed: int = 0,
) -> tuple[CCDData, Any]:
    """
    Make a cube of stars with flat spectra, as an integral-field spectrograph sees them.

    The planes run from 4800 to 9300 Å, and the sky is subtracted. The PSF is a Moffat profile with
    β = 3, whose FWHM is a power of the wavelength. Beside the stars, one point source shines only
    in an emission line at 6563 Å.

    Parameters
    ----------
    shape : tuple of int, optional
        The cube's ``(nz, ny, nx)``.
    stars : int, optional
        The number of stars, with 1000 to 4000 counts in each plane.
    fwhm : tuple of float, optional
        The FWHM in the first and in the last plane, in pixels.
    drift : float, optional
        How far atmospheric dispersion moves the sources from the first plane to the last, in
        pixels along y.
    noise : float, optional
        The standard deviation of each pixel, in counts.
    seed : int, optional
        The seed of the stars and of the noise.

    Returns
    -------
    cube : `~astropy.nddata.CCDData`
        In float32, with its variance and its WCS.
    sources : `~astropy.table.Table`
        The 0-based ``x`` and ``y`` of each source, midway along the drift; its ``flux`` in each
        plane; and its ``line_flux``, summed over the planes. The last row is the line emitter.

    Examples
    --------
    >>> from dkomatch.datasets import make_spectral_cube
    >>> cube, sources = make_spectral_cube(shape=(50, 60, 60), stars=3)
    >>> cube.shape, len(sources)
    ((50, 60, 60), 4)
    """
    from astropy.table import Table

    if np.shape(shape) != (3,) or np.shape(fwhm) != (2,):
        raise ValueError(f'shape must be (nz, ny, nx) and fwhm a pair, not {shape!r} and {fwhm!r}.')
    nz, ny, nx = (check_integer('shape', side, minimum=2) for side in shape)
    check_limit('max_image_pixels', nz * ny * nx, 'shape')
    first, last = (check_number('fwhm', one) for one in fwhm)
    noise = check_number('noise', noise)
    rng = np.random.default_rng(check_integer('seed', seed, minimum=0))
    x, y = spread_positions(check_integer('stars', stars, minimum=0) + 1, (ny, nx), rng).T
    sources = Table(
        {
            'x': x,
            'y': y,
            'flux': np.append(rng.uniform(1000, 4000, stars), 0),
            'line_flux': np.append(np.zeros(stars), 5e4),
        }
    )

    wavelengths = np.linspace(_BLUE, _RED, nz)
    widths = first * (last / first) ** (np.log(wavelengths / _BLUE) / np.log(_RED / _BLUE))
    # The refractive index of air falls as 1 / λ².
    shifts = drift * ((wavelengths**-2 - _BLUE**-2) / (_RED**-2 - _BLUE**-2) - 0.5)
    line = np.exp(-0.5 * ((wavelengths - _LINE) / (wavelengths[1] - _BLUE)) ** 2)
    data = rng.normal(0, noise, (nz, ny, nx)).astype(np.float32)
    rows = sources.as_array().tolist()
    for plane, width, shift, in_line in zip(data, widths, shifts, line / line.sum(), strict=True):
        alpha = width / 2 / np.sqrt(2 ** (1 / _BETA) - 1)
        for x0, y0, flux, line_flux in rows:
            peak = (flux + line_flux * in_line) * (_BETA - 1) / (np.pi * alpha**2)
            plane += peak * (1 + elliptical_radius((ny, nx), x0, y0 + shift, alpha) ** 2) ** -_BETA
    variance = VarianceUncertainty(np.full_like(data, noise**2))
    return CCDData(data, unit='ct', uncertainty=variance, wcs=_wcs(nz, ny, nx)), sources


def _wcs(nz: int, ny: int, nx: int) -> Any:
    """Return the WCS of a cube with pixels of 0.2 arcsec."""
    from astropy.wcs import WCS

    wcs = WCS(naxis=3)
    wcs.wcs.ctype, wcs.wcs.cunit = ['RA---TAN', 'DEC--TAN', 'AWAV'], ['deg', 'deg', 'Angstrom']
    wcs.wcs.crpix, wcs.wcs.crval = [(nx + 1) / 2, (ny + 1) / 2, 1], [150, 2, _BLUE]
    wcs.wcs.cdelt = [-0.2 / 3600, 0.2 / 3600, (_RED - _BLUE) / (nz - 1)]
    wcs.wcs.set()
    return wcs
