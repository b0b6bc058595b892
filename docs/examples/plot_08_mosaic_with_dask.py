"""
A mosaic with dask
==================

A mosaic may not fit in memory. Given dask arrays, `~dkomatch.BasePSFMatcher.transform` gives dask
arrays back, and convolves a chunk only when it is asked for. This needs the ``dask`` extra.
"""

import dask
import dask.array as da
import matplotlib.pyplot as plt
import numpy as np

from dkomatch import AutoMatcher, build_epsfs
from dkomatch.datasets import make_moffat_psf, make_star_field

# %%
# Two mosaics that are never whole
# --------------------------------
# Each has 20 × 20 tiles, which are made on demand; yours would be read from files. One source has
# flared up in the second mosaic, just where four tiles meet.

TILE, TILES = 400, 20


def make_tile(psf, row, column, epoch):
    _, stars = make_star_field(psf, shape=(TILE, TILE), stars=25, seed=row * TILES + column)
    if epoch == 2:
        stars.add_row([4003 - column * TILE, 3998 - row * TILE, 2e4])
    seed = (epoch * TILES + row) * TILES + column
    return make_star_field(psf, shape=(TILE, TILE), stars=stars, seed=seed)[0]


def make_mosaic(psf, epoch):
    def lazy_tile(row, column):
        tile = dask.delayed(make_tile)(psf, row, column, epoch)
        return da.from_delayed(tile, (TILE, TILE), dtype=float)

    return da.block([[lazy_tile(row, column) for column in range(TILES)] for row in range(TILES)])


mosaic1 = make_mosaic(make_moffat_psf(1.5, q=0.6, theta=0), epoch=1)
mosaic2 = make_mosaic(make_moffat_psf(1.7, q=0.7, theta=70), epoch=2)
print(f'{mosaic1.shape} pixels, {mosaic1.nbytes / 1e6:.0f} MB each')

# %%
# Fit on a part, apply to the whole
# ---------------------------------
# A corner has stars enough for the PSFs. The transform returns at once, having convolved nothing.

corner = np.s_[:800, :800]
corner1, corner2 = dask.compute(mosaic1[corner], mosaic2[corner])
matcher = AutoMatcher().fit(*build_epsfs(corner1, corner2))

matched1, matched2 = matcher.transform(mosaic1, mosaic2)
difference = matched2 - matched1
print(difference)

# %%
# Compute what you need
# ---------------------
# A cutout costs only the chunks that it touches, and their neighbors. The dashed lines are the
# borders of the chunks, which leave no trace.

cutout = np.s_[3820:4180, 3820:4180]
before, after = dask.compute((mosaic2 - mosaic1)[cutout], difference[cutout])

figure, axes = plt.subplots(1, 2, figsize=(9, 4.1), sharey=True, layout='constrained')
style = {'origin': 'lower', 'cmap': 'berlin', 'extent': [3819.5, 4179.5] * 2}
for panel, title, image in zip(axes, ['Without matching', 'Matched'], [before, after], strict=True):
    shown = panel.imshow(image, vmin=-300, vmax=300, **style)
    panel.axhline(3999.5, color='white', linestyle='--', linewidth=0.5, alpha=0.5)
    panel.axvline(3999.5, color='white', linestyle='--', linewidth=0.5, alpha=0.5)
    panel.set(title=title, xlabel='x (px)')
axes[0].set_ylabel('y (px)')
figure.colorbar(shown, ax=axes, label='Difference (counts)')
plt.show()

# %%
# The result is that of a convolution in memory, here of a region with a margin for the kernel.

region = np.s_[3700:4300, 3700:4300]
whole1, whole2 = matcher.transform(*dask.compute(mosaic1[region], mosaic2[region]))
print('Equal:', np.allclose((whole2 - whole1)[120:-120, 120:-120], after))

# %%
# For large FITS files you need no dask: `~dkomatch.match_files` and ``dkomatch match`` work in
# strips. :doc:`/large_jobs` covers that, and many frames on a cluster.
