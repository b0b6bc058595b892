"""Small fields of known PSFs, and the mismatch that estimated PSFs would leave on them."""

import numpy as np
from scipy import fft, signal

from dkomatch.core.stamps import offsets, resize

SIDE = 200


def moffat(fwhm, beta=3.0, *, stretch=1.0, shift=(0, 0), size=41):
    x, y = offsets((size, size))
    radius2 = ((x - shift[0]) / stretch) ** 2 + (y - shift[1]) ** 2
    profile = (1 + 4 * (2 ** (1 / beta) - 1) * radius2 / fwhm**2) ** -beta
    return profile / profile.sum()


SHARP, BROAD = moffat(3, 3.5), moffat(4, stretch=1.1)


def stars(count, *, faintest=3e3, brightest=3e5, colors=0.0, side=SIDE, seed=0):
    """A sky of points; ``colors`` scatters their fluxes, and leaves their places."""
    rng, sky = np.random.default_rng(seed), np.zeros((side, side))
    places = tuple(rng.integers(0, side, (2, count)))
    fluxes = rng.uniform(brightest**-0.5, faintest**-0.5, count) ** -2
    np.add.at(sky, places, fluxes * np.exp(colors * rng.normal(size=count)))
    return sky


def disk(peak, scale, center=(100, 100), side=SIDE):
    y, x = np.indices((side, side))
    return peak * np.exp(-np.hypot(x - center[0], 1.3 * (y - center[1])) / scale)


def blur(sky, psf):
    return signal.fftconvolve(sky, psf, 'same').clip(min=0)


def observe(sky, psf, seed, level=200):
    return np.random.default_rng(seed).poisson(blur(sky, psf) + level).astype(float)


def pair(sky, other=None):
    """The sky at the broad PSF, and twice as deep at the sharp one."""
    return [observe(sky, BROAD, 1), observe(2 * (sky if other is None else other), SHARP, 2, 400)]


def mismatch(estimates, truths=(BROAD, SHARP)):
    """The relative L2 residual of true stars, under ideal kernels for the estimated PSFs."""
    stamps = [one.data if hasattr(one, 'noise') else one for one in (*estimates, *truths)]
    a, b, p, q = (fft.fft2(resize(one, (81, 81))) for one in stamps)
    sharper = np.maximum(abs(a), abs(b)).clip(min=0.003)
    return np.linalg.norm((p * b - q * a) / sharper) / np.linalg.norm(p * b / sharper)
