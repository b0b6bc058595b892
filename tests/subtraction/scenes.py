"""Poisson exposures of one small field and their matcher, to which each test adds a trouble."""

from functools import cache

import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData, VarianceUncertainty
from scipy.signal import fftconvolve

from dkomatch import ConvexMatcher, subtract
from dkomatch.datasets import make_moffat_psf

#: Not square, so that x cannot pass for y.
SHAPE = (192, 256)
Y, X = np.indices(SHAPE)
PSFS = [make_moffat_psf(*shape, size=31) for shape in ((1.9, 0.8, 30), (1.4, 0.9, 100))]
SKIES, SCALE = (200, 1000), 0.25

_rng = np.random.default_rng(0)
STARS = np.mgrid[24:240:30, 24:180:29].reshape(2, -1).T + _rng.integers(-4, 5, (48, 2))
FLUXES = 10 ** _rng.uniform(4, 5.2, len(STARS))


@cache
def matcher():
    return ConvexMatcher(tolerance=0.002).fit(*PSFS)


def points(positions=STARS, fluxes=FLUXES):
    sky = np.zeros(SHAPE)
    np.add.at(sky, tuple(np.transpose(positions)[::-1]), fluxes)
    return sky


def light(index, sky=None):
    """Return the expected electrons of the first image, or of the deeper second one."""
    sky = points() if sky is None else sky
    return fftconvolve(sky, PSFS[index], 'same') / SCALE**index + SKIES[index]


def observe(expected, seed):
    return np.random.default_rng(seed).poisson(expected).astype('f4')


def pair(sky=None):
    return [observe(light(index, sky), index) for index in (0, 1)]


def with_cards(image, **cards):
    return fits.PrimaryHDU(image, fits.Header(cards))


def with_variance(image, variance):
    return CCDData(image, unit='adu', uncertainty=VarianceUncertainty(variance))


def run(first, second, **options):
    return subtract(first, second, kernels=matcher(), **options)


def pixels(result):
    difference = result.difference
    return difference if isinstance(difference, np.ndarray) else difference.data


def chi(result):
    return pixels(result) / np.sqrt(result.variance)


def true_variance(variances, scale=SCALE):
    kernels = matcher().kernel_arrays_
    first, second = (fftconvolve(v, k**2, 'same') for v, k in zip(variances, kernels, strict=True))
    return first + scale**2 * second


def notes(result):
    return ' '.join(result.notes)
