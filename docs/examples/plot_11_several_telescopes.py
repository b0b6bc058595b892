"""
A galaxy from several telescopes
================================

Three telescopes see one galaxy with different pixels, roll angles and PSFs. One command puts them
on one grid with one PSF. Any aperture then gives true colors, and we find their true errors.
"""

import tempfile
from pathlib import Path

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.nddata import CCDData
from astropy.table import Table
from astropy.visualization import simple_norm
from photutils.aperture import CircularAperture, SkyCircularAperture, aperture_photometry

from dkomatch import match_files
from dkomatch.datasets import make_galaxy_bands

observed = make_galaxy_bands()
galaxy = SkyCoord(150 * u.deg, 2 * u.deg)

# %%
# Align and match
# ---------------
# The first image gives the grid, so the one with the coarsest pixels comes first. Only the
# near-infrared image has stars; the other two PSFs are stated. On the command line this is::
#
#     dkomatch match mid_ir.fits near_ir.fits uv.fits --align --output-dir matched \
#         --psf gaussian:8arcsec stars gaussian:5arcsec

with tempfile.TemporaryDirectory() as folder:
    paths = [Path(folder) / f'{band}.fits' for band in observed]
    for image, path in zip(observed.values(), paths, strict=True):
        image.write(path)
    psfs = ['gaussian:8arcsec', 'stars', 'gaussian:5arcsec']
    result = match_files(paths, Path(folder) / 'matched', align=True, psfs=psfs)
    images = [CCDData.read(path, memmap=False) for path in result.paths]
matched = dict(zip(observed, images, strict=True))
print(result.summary())

figure, axes = plt.subplots(2, 3, figsize=(8.5, 5.8), layout='constrained')
for row, label, bands in zip(axes, ['observed', 'matched'], [observed, matched], strict=True):
    for panel, (band, image) in zip(row, bands.items(), strict=True):
        norm = simple_norm(image.data, 'asinh', vmin=0, vmax=np.nanmax(image.data), asinh_a=0.02)
        panel.imshow(image.data, origin='lower', norm=norm, cmap='magma')
        panel.set(title=f'{band}, {label}', xticks=[], yticks=[])
plt.show()

# %%
# True errors
# -----------
# Resampling and matching both correlate neighboring pixels. The uncertainty of a matched file is
# right for one pixel, but added in quadrature over an aperture it is several times too small.
#
# `~dkomatch.BasePSFMatcher.aperture_error` allows for the matching. It needs the variance of
# independent pixels on the common grid. A new pixel holds the flux of ``ratio`` old ones, so that
# is ``ratio`` times the observed variance. (For a surface brightness, divide by ``ratio``.)

grid = matched['mid_ir'].wcs
ratios = [
    grid.proj_plane_pixel_area() / one.wcs.proj_plane_pixel_area() for one in observed.values()
]
variances = [
    ratio.value * np.median(image.uncertainty.array) ** 2
    for ratio, image in zip(ratios, observed.values(), strict=True)
]
aperture = SkyCircularAperture(galaxy, 6 * u.arcsec).to_pixel(grid)
errors = result.matcher.aperture_error(aperture, *variances)

# %%
# Apertures on the empty sky show which error is right. We leave out those near a star.

x, y = np.mgrid[20:131:5, 20:131:5].reshape(2, -1)
blank = CircularAperture(np.column_stack([x, y]), aperture.r)
surroundings = CircularAperture(blank.positions, aperture.r + 3)
near_ir = np.nan_to_num(matched['near_ir'].data, nan=1)
is_empty = aperture_photometry(near_ir, surroundings)['aperture_sum'] < 0.7

table = Table(names=['band', 'flux', 'from the map', 'aperture_error', 'empty sky'], dtype='Uffff')
for (band, image), error in zip(matched.items(), errors, strict=True):
    row = aperture_photometry(image.data, aperture, error=image.uncertainty.array)[0]
    scatter = np.nanstd(aperture_photometry(image.data, blank)['aperture_sum'][is_empty])
    table.add_row([band, row['aperture_sum'], row['aperture_sum_err'], error, scatter])
table.round(4)
table.pprint()

# %%
# Colors
# -------
# The galaxy has one color throughout. As observed, its center seems too bright in the sharpest
# band. After matching, every aperture gives the true flux ratio, to about its error.

radii = np.arange(4, 31, 2)
apertures = [SkyCircularAperture(galaxy, radius * u.arcsec) for radius in radii]


def fluxes(image):
    sums = [aperture_photometry(image.data, one.to_pixel(image.wcs)) for one in apertures]
    return np.array([one['aperture_sum'][0] for one in sums])


errors = result.matcher.aperture_error([one.to_pixel(grid) for one in apertures], *variances)
relative = {
    band: error / fluxes(matched[band]) for band, error in zip(matched, errors, strict=True)
}

figure, axes = plt.subplots(1, 2, figsize=(8.5, 3.6), sharey=True, layout='constrained')
for panel, (band, truth) in zip(axes, {'near_ir': 100 / 60, 'uv': 5 / 60}.items(), strict=True):
    before, after = (fluxes(one[band]) / fluxes(one['mid_ir']) for one in (observed, matched))
    error = after * np.hypot(relative[band], relative['mid_ir'])
    panel.plot(radii, before / truth, 's', markersize=4, label='Observed')
    panel.errorbar(radii, after / truth, error / truth, fmt='o', markersize=4, label='Matched')
    panel.axhline(1, color='black', linewidth=0.8)
    panel.set(title=f'{band} / mid_ir', xlabel='Aperture radius (arcsec)')
axes[0].set_ylabel('Flux ratio over the true one')
axes[1].legend()
plt.show()
