"""Small archive files, and a blur whose effect on their noise is known."""

from functools import partial

import numpy as np
from astropy.io import fits

from dkomatch.convolution.apply import convolved
from dkomatch.image.cube import Cube
from dkomatch.io.inputs import ReadOptions, open_images
from dkomatch.io.matched_file import MatchedChip, write_matched

SHAPE = (12, 16)
IMAGE = np.random.default_rng(0).normal(100, 5, SHAPE).astype('f4')
ONES = np.ones(SHAPE, 'f4')
#: It lowers a flat variance to a ninth, away from the edges.
BOXCAR = np.full((3, 3), 1 / 9)
INSIDE = (..., slice(2, -2), slice(2, -2))
SKY = {'CTYPE1': 'RA---TAN', 'CTYPE2': 'DEC--TAN', 'CRVAL1': 10.0, 'CRVAL2': 20.0}
SKY |= {'CRPIX1': 8.0, 'CRPIX2': 6.0, 'CD1_1': -0.2 / 3600, 'CD2_2': 0.2 / 3600}


def header(cards):
    made = fits.Header()
    made.update({f'HIERARCH {k}' if len(k) > 8 else k: v for k, v in cards.items()})
    return made


def hdu(data, name=None, ver=None, **cards):
    return fits.ImageHDU(data, header(cards | ({} if ver is None else {'EXTVER': ver})), name=name)


def save(path, *extensions, data=None, **cards):
    fits.HDUList([fits.PrimaryHDU(data, header(cards)), *extensions]).writeto(path)
    return path


def read(path, **options):
    return open_images([path], ReadOptions(**options))[0]


def blur(image):
    if isinstance(image, Cube):
        return Cube.of([blur(image.plane(n)) for n in range(image.n_planes)])
    return convolved(image, BOXCAR)


def blurred_copy(file, folder, **fields):
    """Write the blurred chips of a file, and return the HDUs, whose checksums must hold."""
    matched = partial(MatchedChip, repeat=blur, **fields)
    chips = [matched(x, blur(x.cube() if x.is_cube else x.image())) for x in file.chips]
    paths = [folder / 'out.fits', folder / 'out.weight.fits'][: 1 + bool(file.weights)]
    write_matched(file, chips, paths)
    with fits.open(paths[0], checksum=True, memmap=False) as hdus:
        return fits.HDUList([one.copy() for one in hdus])
