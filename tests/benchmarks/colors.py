"""Aperture colors on the outputs of ``dkomatch match``, for simulated fields in two filters."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import ndimage
from scipy.signal import fftconvolve

import dkomatch
from dkomatch.datasets import make_moffat_psf

SIDE, SKY, STANDARDS, RADIUS = 512, 300, 20, 4
PSFS = make_moffat_psf(1.9, 0.85, 20, size=61), make_moffat_psf(1.35, 0.9, 110, beta=3.5, size=61)


def make_field(name, rng):
    """Return the brightest stars' ``(y, x)`` and fluxes in each band, and all else in the sky."""
    count = {'sparse': 120, 'crowded': 20000, 'galaxy': 40}[name]
    fluxes = np.minimum(200 * rng.uniform(size=count) ** -1.1, 3e5)
    if name != 'crowded':
        fluxes = 10 ** rng.uniform(3.5, 5.3, count)
    fluxes = np.sort(fluxes)[::-1] * np.exp(rng.normal(0, 0.2, (2, count)))
    places = rng.integers(0, SIDE, (count, 2))
    places[:STANDARDS] = rng.integers(20, SIDE - 20, (STANDARDS, 2))
    rest = np.array([points(places[STANDARDS:], band[STANDARDS:]) for band in fluxes])
    if name == 'galaxy':
        y, x = np.indices((SIDE, SIDE)) - SIDE / 2
        radius = np.hypot(x, 1.5 * y)
        clumps = ndimage.gaussian_filter(rng.normal(size=(SIDE, SIDE)), 1)
        # In the first band the disk is wider, and its clumps stand out more.
        rest += [500 * np.exp(-radius / size + k * clumps) for size, k in ((80, 2.0), (60, 1.2))]
    return places[:STANDARDS], fluxes[:, :STANDARDS], rest


def points(places, fluxes):
    sky = np.zeros((SIDE, SIDE))
    np.add.at(sky, tuple(places.T), fluxes)
    return sky


def color_error(images, backgrounds, places, fluxes):
    """Return the median error of the standards' colors, in magnitudes."""
    y, x = np.indices((SIDE, SIDE))
    apertures = [np.hypot(y - row, x - column) <= RADIUS for row, column in places]
    sums = [[stars[one].sum() for one in apertures] for stars in np.subtract(images, backgrounds)]
    return abs(np.median(2.5 * np.log10(np.divide(*np.divide(sums, fluxes)))))


def measure(name, seed, folder):
    rng = np.random.default_rng(seed)
    places, fluxes, rest = make_field(name, rng)
    backgrounds = [fftconvolve(sky, psf, 'same') + SKY for sky, psf in zip(rest, PSFS, strict=True)]
    paths, images = [folder / 'blue.fits', folder / 'red.fits'], []
    for path, band, background, psf in zip(paths, fluxes, backgrounds, PSFS, strict=True):
        images.append(rng.poisson(background + fftconvolve(points(places, band), psf, 'same')))
        fits.writeto(path, images[-1].astype('f4'), overwrite=True)
    result = dkomatch.match_files(paths, folder, overwrite=True)
    matched = [fits.getdata(path) for path in result.paths]
    return (
        color_error(images, backgrounds, places, fluxes),
        color_error(matched, result.matcher.transform(*backgrounds), places, fluxes),
    )


def run(seeds=(0, 1, 2)):
    warnings.simplefilter('ignore', dkomatch.PSFWarning)
    print(f'Color error in mag, within {RADIUS} px: the worst of {len(seeds)} seeds')
    with tempfile.TemporaryDirectory() as folder:
        for name in ('sparse', 'crowded', 'galaxy'):
            before, after = np.max([measure(name, seed, Path(folder)) for seed in seeds], axis=0)
            print(f'{name:<9}as observed {before:.3f}, matched {after:.4f}')
