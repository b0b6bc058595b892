"""Whole commands, from start to exit, in units of the time that scipy takes to convolve a pair."""

import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy.signal import oaconvolve

from tests.benchmarks.measure import fastest, watch
from tests.benchmarks.streaming import write_pair

SIDE = 4096
JOBS = (
    'match --output-dir',
    'subtract --output',
    'subtract --score --output',
    'subtract --grid 3 3 --whiten --output',
)


def run():
    with tempfile.TemporaryDirectory() as name:
        paths = write_pair(Path(name), SIDE)
        images, kernel = (
            [fits.getdata(path).astype('f4') for path in paths],
            np.ones((25, 25), 'f4'),
        )
        unit = fastest(lambda: [oaconvolve(image, kernel, mode='same') for image in images], 5)
        print(f'oaconvolve takes {unit:.2f} s for two {SIDE}² frames and a 25 px kernel')
        for number, job in enumerate(JOBS):
            command, *options = job.split()
            words = command, *paths, '--overwrite', *options, Path(name) / f'{number}.fits'
            seconds, peak, _ = min(watch('-m', 'dkomatch', *words) for _ in range(3))
            title = job.rpartition(' ')[0]
            print(f'{title:<32}{seconds:6.1f} s {seconds / unit:6.1f} units {peak / 1e9:6.2f} GB')
