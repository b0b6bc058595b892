"""The command's time and resident memory on two 20000² float32 frames."""

import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits

from dkomatch.datasets import make_moffat_psf, make_star_field
from tests.benchmarks.measure import watch

SIDE, TILE = 20000, 1000


def write_frame(path, psf, seed):
    tile, _ = make_star_field(psf, shape=(TILE, TILE), stars=100, noise=False)
    strip, rng = np.tile(tile.astype('float32'), SIDE // TILE), np.random.default_rng(seed)
    header = fits.PrimaryHDU(strip).header
    header['NAXIS2'] = SIDE
    with fits.StreamingHDU(path, header) as stream:
        for _ in range(SIDE // TILE):
            stream.write(strip + np.sqrt(strip) * rng.standard_normal(strip.shape, dtype='float32'))


def run():
    with tempfile.TemporaryDirectory() as name:
        paths = Path(name) / 'a.fits', Path(name) / 'b.fits'
        write_frame(paths[0], make_moffat_psf(1.5, 0.55, -45), 1)
        write_frame(paths[1], make_moffat_psf(1.6, 0.7, 20), 2)
        for command, option, output in (
            ('match', '--output-dir', ''),
            ('subtract', '--output', 'net.fits'),
        ):
            with tempfile.TemporaryDirectory() as results:
                seconds, peak, _ = watch(
                    '-m', 'dkomatch', command, *paths, option, Path(results) / output
                )
            print(
                f'dkomatch {command:<9}{seconds:6.0f} s, at most {peak / 1e9:.2f} GB resident  ≤ 2'
            )
