"""
A PSF that varies over the field
================================

A tilted focal plane makes the stars grow from one side of a frame to the other. Here they grow to
the right in one frame and to the left in the other, so that one pair of kernels cannot serve.
"""

import matplotlib.pyplot as plt
from matplotlib.colors import SymLogNorm

from dkomatch import ConvexMatcher, SpatiallyVaryingMatcher, build_epsf_fields
from dkomatch.datasets import make_moffat_psf, make_star_field

shape = (360, 600)
image1, stars = make_star_field(
    lambda x, y: make_moffat_psf(1.4 + 0.6 * x / 600, q=0.8, theta=20), shape=shape, stars=150
)
image2, _ = make_star_field(
    lambda x, y: make_moffat_psf(2.0 - 0.6 * x / 600), shape=shape, stars=stars, seed=1
)

# %%
# Fit a grid of kernels
# ---------------------
# `~dkomatch.build_epsf_fields` measures how each PSF varies; `~dkomatch.read_psf_field` would read
# that from a PSFEx model or a grid of PSFs. `~dkomatch.SpatiallyVaryingMatcher` then runs any
# matcher in each cell of a grid, and blends the kernels so that there are no seams.

grid = (5, 2)
field1, field2 = build_epsf_fields(image1, image2, grid=grid)
varying = SpatiallyVaryingMatcher(ConvexMatcher(), grid=grid).fit(field1, field2)

cells = varying.cell_quality_['x', 'y', 'mismatch', 'broadening', 'converged']
cells.round(4)
print(cells)

# %%
# For comparison we also fit one pair of kernels, to the PSFs in the middle of the frame. They are
# right only there.

single = ConvexMatcher().fit(field1.at(300, 180), field2.at(300, 180))

figure, axes = plt.subplots(2, 1, figsize=(6.8, 7.2), layout='constrained')
panels = {'One pair of kernels': single, 'A grid of 5 × 2': varying}
for panel, (title, matcher) in zip(axes, panels.items(), strict=True):
    matched1, matched2 = matcher.transform(image1, image2)
    shown = panel.imshow(matched1 - matched2, origin='lower', cmap='berlin', vmin=-300, vmax=300)
    panel.set(title=title, ylabel='y (px)')
axes[1].set_xlabel('x (px)')
figure.colorbar(shown, ax=axes, label='Difference (counts)', aspect=40)
plt.show()

# %%
# The kernels swap roles
# ----------------------
# On each side, the blur goes to the frame that is the sharper one there. A kernel of a single pixel
# changes nothing.

positions = [60, 180, 300, 420, 540]
norm = SymLogNorm(0.01, vmin=-1, vmax=1)
figure, axes = plt.subplots(2, len(positions), figsize=(9, 3.4), layout='constrained')
for column, x in zip(axes.T, positions, strict=True):
    column[0].set_title(f'x = {x}')
    for panel, kernel in zip(column, varying.kernels_at(x, 180), strict=True):
        shown = panel.imshow(kernel.array, origin='lower', cmap='berlin', norm=norm)
        middle = kernel.center[0]
        panel.set(xlim=(middle - 6.5, middle + 6.5), ylim=(middle - 6.5, middle + 6.5))
axes[0, 0].set_ylabel('Kernel 1', size='large')
axes[1, 0].set_ylabel('Kernel 2', size='large')
plt.setp(axes, xticks=[], yticks=[])
figure.colorbar(shown, ax=axes, label='Weight')
plt.show()

# %%
# The commands choose a grid by themselves where the stars call for one, or take ``--grid 5 2``. See
# :doc:`/varying_psfs`.
