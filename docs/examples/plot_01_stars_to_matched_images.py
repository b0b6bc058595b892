"""
From stars to matched images
============================

Two frames show one field, with the stars trailed in different directions. Neither is the sharper
one, so no blur of one frame alone can match them. We measure both PSFs from the stars, fit a kernel
for each frame, and apply them.
"""

# sphinx_gallery_thumbnail_number = 3
import matplotlib.pyplot as plt
from astropy.visualization import simple_norm

from dkomatch import AutoMatcher, build_epsfs, plots, refine_psfs
from dkomatch.datasets import make_moffat_psf, make_star_field

image1, stars = make_star_field(make_moffat_psf(1.6, q=0.5, theta=30), stars=60)
image2, _ = make_star_field(make_moffat_psf(1.7, q=0.6, theta=120), stars=stars, seed=1)

# %%
# Measure the PSFs
# ----------------
# `~dkomatch.build_epsfs` finds the stars, with no settings, and uses the same ones in both frames.
# With your own data, pass arrays, HDUs or `~astropy.nddata.CCDData`. The sky may still be in them.

epsf1, epsf2 = build_epsfs(image1, image2, names=['night 1', 'night 2'])
print(epsf1.summary())
print(epsf2.summary())
plots.plot_epsf(image1, epsf1)
plt.show()

# %%
# Matching needs the *ratio* of the PSFs, which every bright pixel constrains.
# `~dkomatch.refine_psfs` fits it there. That gains little on this sparse field, and much on a
# crowded one.

psf1, psf2 = refine_psfs([image1, image2], [epsf1, epsf2])

# %%
# Fit the kernels
# ---------------
# `~dkomatch.AutoMatcher` picks a method, and its summary says how well that did. Read ``mismatch``
# (the relative residual of the PSFs) together with ``broadening`` (what it cost).

matcher = AutoMatcher().fit(psf1, psf2, names=['night 1', 'night 2'])
print(matcher.summary())

# %%
# The scale of this figure is logarithmic, so that faint structure shows; the white line is at half
# the peak. The common PSF is round, since that is no broader here than the four-pointed one which
# the two trails would give.

matcher.plot()
plt.show()

# %%
# Apply them
# ----------
# `~dkomatch.BasePSFMatcher.transform` gives back the type that it got.

matched1, matched2 = matcher.transform(image1, image2)

brightest = stars[stars['flux'].argmax()]
x, y = round(brightest['x']), round(brightest['y'])
cutout = slice(y - 12, y + 13), slice(x - 12, x + 13)
norm = simple_norm(image1[cutout], 'sqrt')
limit = abs(image1 - image2)[cutout].max()

figure, axes = plt.subplots(2, 3, figsize=(8, 4.7), layout='constrained')
rows = {'As observed': (image1, image2), 'Matched': (matched1, matched2)}
for row, (label, (first, second)) in zip(axes, rows.items(), strict=True):
    row[0].imshow(first[cutout], origin='lower', cmap='magma', norm=norm)
    row[1].imshow(second[cutout], origin='lower', cmap='magma', norm=norm)
    left = row[2].imshow(
        (first - second)[cutout], origin='lower', cmap='berlin', vmin=-limit, vmax=limit
    )
    row[0].set_ylabel(label, size='large')
for panel, title in zip(axes[0], ['Night 1', 'Night 2', 'Difference'], strict=True):
    panel.set_title(title)
plt.setp(axes, xticks=[], yticks=[])
figure.colorbar(left, ax=axes, label='Difference (counts)')
plt.show()

# %%
# ``matcher.write('kernels.fits')`` saves the fit, and `~dkomatch.read_matcher` brings it back for
# further frames with these PSFs. ``dkomatch match`` does all these steps on files, and ends with a
# :doc:`verdict </verdict>` from the matched stars.
