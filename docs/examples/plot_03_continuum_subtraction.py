"""
Continuum subtraction with CCDData
==================================

A narrow-band frame shows a nebula among stars. A continuum frame shows the stars alone, so the
difference should show the nebula alone. It does so only if the PSFs are the same.
"""

import matplotlib.pyplot as plt
import numpy as np
from photutils.aperture import CircularAperture, aperture_photometry

from dkomatch import subtract
from dkomatch.datasets import make_demo_pair

line, continuum = make_demo_pair()

# %%
# Subtract
# --------
# `~dkomatch.subtract` builds the PSFs from the stars, matches them, finds the flux scale and the
# sky, and subtracts. The stars of this narrow-band frame have 0.4 times their continuum flux.

result = subtract(line, continuum)
print(f'Scale {result.scale:.4f}, sky {result.sky:.1f} adu')
print(result.check)

# %%
# With the same scale and sky, but without matching, every star leaves four lobes.

unmatched = line.data - result.scale * continuum.data - result.sky

figure, axes = plt.subplots(1, 2, figsize=(9, 4.2), layout='constrained')
panels = {'Without matching': unmatched, 'With matching': result.difference.data}
for panel, (title, image) in zip(axes, panels.items(), strict=True):
    shown = panel.imshow(image, origin='lower', cmap='berlin', vmin=-120, vmax=120)
    panel.set(title=title, xticks=[], yticks=[])
figure.colorbar(shown, ax=axes, label='Line − continuum (adu)')
plt.show()

# %%
# What comes back
# ---------------
# The difference is a `~astropy.nddata.CCDData` with the unit, WCS and header of the first frame,
# and with a propagated uncertainty. ``difference.write('nebula.fits')`` saves it.

difference = result.difference
print(difference.unit, difference.meta['FILTER'], type(difference.uncertainty).__name__)

figure, panel = plt.subplots(figsize=(7, 4.8), subplot_kw={'projection': difference.wcs})
significance = difference.data / difference.uncertainty.array
shown = panel.imshow(significance, origin='lower', cmap='magma', vmin=-2, vmax=20)
panel.set(xlim=(120, 280), ylim=(120, 280), xlabel='Right ascension', ylabel='Declination')
figure.colorbar(shown, label='Signal-to-noise ratio of a pixel')
plt.show()

# %%
# The error of a flux
# -------------------
# Matching smooths the noise, so neighboring pixels are no longer independent, and adding up their
# variances gives far too small an error. `~dkomatch.BasePSFMatcher.aperture_error` gives the true
# one, from the frames as they were before matching.

aperture = CircularAperture((200, 200), r=65)
(nebula,) = aperture_photometry(difference, aperture)
line_error, continuum_error = result.matcher.aperture_error(aperture, line, continuum)
error = np.hypot(line_error, result.scale * continuum_error)
print(f'The nebula has {nebula["aperture_sum"]:.0f} ± {error:.0f}.')
print(f'The errors of the pixels alone would say ± {nebula["aperture_sum_err"]:.0f}.')

# %%
# ``dkomatch subtract line.fits continuum.fits --output nebula.fits`` does the same on files. See
# :doc:`/subtraction` for alignment and for whitening the noise.
