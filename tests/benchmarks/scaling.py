"""Time and resident memory at the usual amount of work, and at ten times that."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import dkomatch
from dkomatch.datasets import make_demo_pair, make_moffat_psf
from tests.benchmarks.measure import fastest, watch

TRANSFORM = """
import sys, timeit, numpy, dkomatch
from dkomatch.datasets import make_gaussian_psf
psfs = make_gaussian_psf(1.8, 0.55, 30, size=25), make_gaussian_psf(1.7, 0.6, -50, size=25)
matcher = dkomatch.ConvexMatcher().fit(*psfs)
side = int(sys.argv[1])
images = numpy.random.default_rng(0).standard_normal((2, side, side), dtype='float32')
print(min(timeit.repeat(lambda: matcher.transform(*images), number=1, repeat=3)))
"""


def many_psfs(count):
    angles = np.linspace(0, 180, count, endpoint=False)
    psfs = [make_moffat_psf(1.6, 0.7, angle, size=31) for angle in angles]
    return (fastest(partial(dkomatch.ConvexMatcher().fit, *psfs)),)


def pixels(side):
    _, peak, output = watch('-c', TRANSFORM, side)
    return float(output), peak


def jobs(count):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for stem, image in zip('ab', make_demo_pair(), strict=True):
            image.write(folder / f'{stem}.fits')
        rows = ['image1,image2,output_dir', *(f'a.fits,b.fits,job{n}' for n in range(count))]
        (folder / 'jobs.csv').write_text('\n'.join(rows))
        return watch('-m', 'dkomatch', 'batch', folder / 'jobs.csv')[:2]


def run():
    for title, measure, usual, tenfold in (
        ('ConvexMatcher, PSFs', many_psfs, 4, 40),
        ('transform, pixels a side', pixels, 4096, 12953),
        ('dkomatch batch, jobs', jobs, 4, 40),
    ):
        results = zip(measure(usual), measure(tenfold), ((1, 's'), (1e9, 'GB')), strict=False)
        growth = [
            f'{a / k:7.2f} → {b / k:6.2f} {unit} ({b / a:4.1f}x)' for a, b, (k, unit) in results
        ]
        print(f'{title:<26}{usual:>5} → {tenfold:<6}', *growth)
