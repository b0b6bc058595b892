"""The command's time and resident memory on two 20000² float32 frames, and on a tenth of that."""

import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits

from dkomatch.datasets import make_moffat_psf, make_star_field
from tests.benchmarks.measure import watch

SIDES, TILE = (6325, 20000), 1024


def write_pair(folder, side):
    """Write frames with crossed trails and 600 stars a million pixels, strip by strip."""
    paths = folder / 'a.fits', folder / 'b.fits'
    psfs = make_moffat_psf(1.5, 0.55, -45), make_moffat_psf(1.6, 0.7, 20)
    stars, rng = 600, np.random.default_rng(0)
    for path, psf in zip(paths, psfs, strict=True):
        tile, stars = make_star_field(psf, shape=(TILE, TILE), stars=stars, noise=False)
        light = np.tile(tile.astype('f4'), side // TILE + 1)[:, :side]
        header = fits.PrimaryHDU(light).header
        header.update(NAXIS2=side, GAIN=1.0)
        with fits.StreamingHDU(path, header) as stream:
            for start in range(0, side, TILE):
                strip = light[: side - start]
                stream.write(strip + np.sqrt(strip) * rng.standard_normal(strip.shape, dtype='f4'))
    return paths


def run():
    for side in SIDES:
        with tempfile.TemporaryDirectory() as name:
            paths = write_pair(Path(name), side)
            for command, option in (('match', '--output-dir'), ('subtract', '--output')):
                with tempfile.TemporaryDirectory() as results:
                    output = Path(results) / 'out.fits'
                    seconds, peak, _ = watch('-m', 'dkomatch', command, *paths, option, output)
                print(
                    f'{command:<9}{side:6}² {seconds:6.1f} s, at most {peak / 1e9:.2f} GB resident'
                )
