"""
A drop-in for a photutils workflow
==================================

`dkomatch.make_kernel` takes the arguments of `photutils.psf_matching.make_kernel` and returns the
same kind of array, but needs no window. Here both match two bands of a space telescope, and the
rest of the workflow stays as it is.
"""

import matplotlib.pyplot as plt
import numpy as np
from astropy.convolution import convolve_fft
from astropy.table import Table
from matplotlib.colors import SymLogNorm
from photutils import psf_matching
from photutils.psf import PSFPhotometry

from dkomatch import AutoMatcher, make_kernel
from dkomatch.datasets import make_star_field, make_telescope_psf

source = make_telescope_psf(2.0, size=75)
target = make_telescope_psf(4.0, theta=20, size=75)

# %%
# Change one import
# -----------------
# photutils divides the Fourier transforms, under a window that you choose. dkomatch fits the
# kernel, and holds its ringing (the sum of its negative values) to a safe 0.3. When one PSF lies
# well inside the other, as here, both give a good match.

window = psf_matching.SplitCosineBellWindow(alpha=0.3, beta=0.4)
kernels = {
    'photutils': psf_matching.make_kernel(source, target, window=window),
    'dkomatch': make_kernel(source, target),
}

style = {'origin': 'lower', 'cmap': 'berlin', 'norm': SymLogNorm(1e-3, vmin=-1, vmax=1)}
figure, axes = plt.subplots(2, 3, figsize=(8.5, 5.2), layout='constrained')
for row, (name, kernel) in zip(axes, kernels.items(), strict=True):
    matched = convolve_fft(source, kernel)
    mismatch = np.linalg.norm(matched - target) / np.linalg.norm(target)
    row[0].imshow(kernel / kernel.max(), **style)
    row[1].imshow(matched / target.max(), **style)
    shown = row[2].imshow((matched - target) / target.max(), **style)
    row[0].set_ylabel(name, size='large')
    row[0].set_title(f'Kernel: ringing {-kernel[kernel < 0].sum():.2f}')
    row[1].set_title('Matched PSF')
    row[2].set_title(f'Minus target: {mismatch:.2%}')
plt.setp(axes, xticks=[], yticks=[])
figure.colorbar(shown, ax=axes, label='Fraction of the peak')
plt.show()

# %%
# When one kernel is not enough
# -----------------------------
# If the PSFs are close in size, one kernel can match them only by ringing. A matcher may give each
# image a kernel instead, for a little resolution.

psf1, psf2 = source, make_telescope_psf(2.3, theta=30, size=75)

kernel = psf_matching.make_wiener_kernel(psf1, psf2)
print(f'One Wiener kernel has a negative weight of {-kernel[kernel < 0].sum():.2f}.\n')

matcher = AutoMatcher().fit(psf1, psf2)
print(matcher.quality_)

# %%
# Go on with photutils
# --------------------
# The matcher convolves the images, and hands their common PSF to `~photutils.psf.PSFPhotometry`.

image1, stars = make_star_field(psf1, stars=20, sky=0)
image2, _ = make_star_field(psf2, stars=stars, sky=0, seed=1)

photometry = PSFPhotometry(matcher.to_image_psf(), fit_shape=11, aperture_radius=5)
start = Table({'x': stars['x'].round(), 'y': stars['y'].round()})
for band, image in enumerate(matcher.transform(image1, image2), start=1):
    ratio = photometry(image, init_params=start)['flux_fit'] / stars['flux']
    print(f'Band {band}: fitted flux / true flux = {ratio.mean():.3f} ± {ratio.std():.3f}')

# %%
# :doc:`/from_photutils` sets the two interfaces side by side.
