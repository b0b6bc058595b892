"""
Colors in several bands
========================

An aperture holds a smaller fraction of a star where the seeing is worse, which biases every color.
With one PSF in all bands the fraction is the same, and even a small aperture gives true colors.
"""

# sphinx_gallery_thumbnail_number = 2
import matplotlib.pyplot as plt
import numpy as np
from photutils.aperture import CircularAperture, aperture_photometry

from dkomatch import PSF, ConvexMatcher, plots
from dkomatch.datasets import make_moffat_psf, make_star_field

psfs = {
    'g': make_moffat_psf(2.1, q=0.85, theta=10, beta=3.0, size=51),
    'r': make_moffat_psf(1.8, q=0.7, theta=100, beta=3.5, size=51),
    'i': make_moffat_psf(1.5, q=0.9, theta=50, beta=3.0, size=51),
    'z': make_moffat_psf(1.3, beta=2.8, size=51),
}

# %%
# Our stars are equally bright in all four bands, so that each true color is zero.

sky = 100
_, stars = make_star_field(psfs['g'], stars=40)
images = [
    make_star_field(psf, stars=stars, sky=sky, seed=seed)[0] - sky
    for seed, psf in enumerate(psfs.values())
]

# %%
# Match all bands at once
# -----------------------
# `~dkomatch.ConvexMatcher` takes any number of PSFs. ``delta_ee`` is the largest gap that is left
# between their curves of growth: the worst error in a color, for any aperture.

matcher = ConvexMatcher().fit(*psfs.values(), names=list(psfs))
matched = matcher.transform(*images)
print(matcher.summary())
plots.plot_growth_curves(matcher)
plt.show()

# %%
# Measure the colors
# -------------------
# In an aperture of 4 px radius the colors were too red by up to 0.3 mag. Now only noise is left.

aperture = CircularAperture(np.column_stack([stars['x'], stars['y']]), r=4)
true_g = 25 - 2.5 * np.log10(stars['flux'])

figure, axes = plt.subplots(1, 2, figsize=(8.5, 3.8), sharey=True, layout='constrained')
for panel, title, frames in zip(axes, ['As observed', 'Matched'], [images, matched], strict=True):
    fluxes = [aperture_photometry(frame, aperture)['aperture_sum'] for frame in frames]
    g, *others = 25 - 2.5 * np.log10(fluxes)
    for band, magnitude, marker in zip('riz', others, 'os^', strict=True):
        panel.plot(true_g, g - magnitude, marker, markersize=4, label=f'g − {band}')
    panel.axhline(0, color='black', linewidth=0.8)
    panel.set(title=title, xlabel='True g (mag)')
axes[0].set_ylabel('Error of the color (mag)')
axes[1].legend()
plt.show()

# %%
# Match to a fixed PSF
# --------------------
# A survey wants the same PSF in every field. Give that as the ``target``. It must be at least as
# broad as every band, so it costs more resolution.

fixed = ConvexMatcher().fit(*psfs.values(), target=PSF.moffat(fwhm=6, beta=3))
for label, quality in [('Free', matcher.quality_), ('Fixed', fixed.quality_)]:
    print(f'{label}: colors to {quality.delta_ee:.2%}, broadening {quality.broadening:.2f}')
