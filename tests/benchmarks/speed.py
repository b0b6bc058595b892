"""Each job beside its peers, as ratios of one run."""

import tracemalloc
from functools import cache, partial

import cv2
import numpy as np
from astropy.convolution import convolve_fft
from scipy.signal import oaconvolve

import dkomatch
from dkomatch.datasets import make_moffat_psf
from tests.benchmarks.measure import fastest, print_ratio, side_by_side, watch
from tests.benchmarks.paper_loop import PARTS, part_of_loop


class Drifting(dkomatch.PSFField):
    shape = (1000, 1000)

    def __init__(self, sign):
        self.sign = sign
        # Drawing the PSFs is no part of a fit.
        self.at = cache(self.at)

    def at(self, x, y):
        sigma, theta = 1.6 + self.sign * 6e-4 * (x - 500), self.sign * 35 + 0.02 * x
        return dkomatch.PSF(make_moffat_psf(sigma, 0.9 - 3e-4 * y, theta, size=31))


def crossed(size):
    return np.array(
        [
            make_moffat_psf(1.6, 0.55, -45, beta=2.5, size=size),
            make_moffat_psf(1.7, 0.75, 20, beta=4, size=size),
        ]
    )


def time_fits():
    for size in (31, 63):
        psfs = crossed(size)
        for method, target in ((dkomatch.DualKernelMatcher, 100), (dkomatch.ConvexMatcher, 200)):
            ours, part = side_by_side(partial(method().fit, *psfs), part_of_loop(psfs))
            print_ratio(
                f'{method.__name__}, {size} px',
                ours,
                "the paper's loop",
                PARTS * part,
                f'≥ {target}',
            )


def time_grids():
    fields = Drifting(1), Drifting(-1)
    centers = np.arange(99.5, 1000, 200)
    cells = [[field.at(x, y) for field in fields] for y in centers for x in centers]
    for method in (dkomatch.DualKernelMatcher, dkomatch.ConvexMatcher, dkomatch.AutoMatcher):
        ours, singly = side_by_side(
            partial(dkomatch.SpatiallyVaryingMatcher(method(), (5, 5)).fit, *fields),
            lambda method=method: [method().fit(*psfs) for psfs in cells],
        )
        print_ratio(f'5 x 5 grid of {method.__name__}', ours, '25 single fits', singly, '≥ 2')


def time_transform():
    matcher = dkomatch.DualKernelMatcher(kernel_size=25).fit(*crossed(31))
    kernels = np.array(matcher.kernel_arrays_, dtype='float32')
    rng = np.random.default_rng(0)
    clean = rng.standard_normal((2, 4096, 4096), dtype='float32')
    holed = np.where(rng.random(clean.shape, dtype='float32') < 0.001, np.nan, clean)

    def seconds(convolve, images, runs=3):
        return fastest(lambda: list(map(convolve, images, kernels)), runs)

    def opencv(image, kernel):
        return cv2.filter2D(image, -1, kernel[::-1, ::-1])

    ours, scipy = side_by_side(
        partial(matcher.transform, *clean),
        lambda: list(map(partial(oaconvolve, mode='same'), clean, kernels)),
    )
    astropy = partial(convolve_fft, allow_huge=True)
    job = 'transform, two 4096² float32'
    print_ratio(job, ours, 'scipy oaconvolve', scipy, '≥ 3')
    print_ratio(job, ours, 'astropy convolve_fft', seconds(astropy, clean, 1))
    print_ratio(job, ours, 'OpenCV filter2D', seconds(opencv, clean))
    job, ours = 'the same with 0.1% NaN', fastest(partial(matcher.transform, *holed))
    print_ratio(job, ours, 'scipy oaconvolve, no NaN', scipy, '≥ 1.2')
    print_ratio(job, ours, 'astropy convolve_fft', seconds(astropy, holed, 1))

    tracemalloc.start()
    matcher.transform(*clean)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(f'transform allocates {peak / clean.nbytes:.2f} times its input, output included  ≤ 1.5')


def time_start():
    def seconds(*arguments):
        return min(watch(*arguments)[0] for _ in range(7))

    astropy = 'import astropy.io.fits', seconds('-c', 'import astropy.io.fits')
    for words in ('--help', 'match --help'):
        print_ratio(f'dkomatch {words}', seconds('-m', 'dkomatch', *words.split()), *astropy, '≥ 1')


def run():
    time_fits()
    time_grids()
    time_transform()
    time_start()
