"""
One PSF for a spectral cube
===========================

Seeing improves towards the red, and atmospheric dispersion moves a star across the field. An
aperture then catches another fraction of the light at each wavelength, which tilts every spectrum.
With one PSF in all planes that fraction is a constant.
"""

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
from photutils.aperture import CircularAperture

from dkomatch import AutoMatcher, build_epsfs
from dkomatch.datasets import make_spectral_cube

# %%
# A cube of faint planes
# ----------------------
# The FWHM falls from 4.2 to 3 px, and the sources drift by 1 px. All stars have flat spectra. One
# more source shines only in an emission line.

cube, sources = make_spectral_cube()
wavelengths = cube.wcs.spectral.pixel_to_world(np.arange(cube.shape[0])).to(u.nm)
print(cube.shape)

# %%
# Measure, fit and convolve
# -------------------------
# Given a cube, `~dkomatch.build_epsfs` measures the stars in bins of planes, and lets the PSF
# change smoothly between them. It returns the PSFs of a few planes, the nodes. Each gets a kernel,
# and `~dkomatch.BasePSFMatcher.transform` interpolates those for the planes between.

psfs = build_epsfs(cube)
print('Nodes:', [psf.plane for psf in psfs])

matcher = AutoMatcher().fit(*psfs)
(matched,) = matcher.transform(cube)
print(matcher.quality_)

# %%
# A star's spectrum
# -----------------
# In an aperture of radius 2.5 px, the flat spectrum looks red before matching. After it, the
# spectrum is flat: every plane has the PSF of the bluest.

star = sources[np.argmax(sources['flux'])]


def spectrum(data, source, radius):
    aperture = CircularAperture((source['x'], source['y']), radius)
    return np.tensordot(data, aperture.to_mask().to_image(data.shape[1:]), 2)


figure, axes = plt.subplots(figsize=(8, 3.8), layout='constrained')
for label, one in [('Before', cube), ('After', matched)]:
    fraction = spectrum(one.data, star, 2.5) / star['flux']
    axes.plot(wavelengths, fraction, linewidth=0.8, label=label)
    print(f'{label}: red over blue is {fraction[-50:].mean() / fraction[:50].mean():.3f}')
axes.set(xlabel='Wavelength (nm)', ylabel='Fraction of the flux in the aperture')
axes.legend()
plt.show()

# %%
# The emission line
# -----------------
# Every kernel sums to 1, so the line keeps its flux. It had no part in the PSF either: the bins
# leave out whatever only a few of their planes show.

emitter = sources[-1]
in_line = np.abs(wavelengths - 656.3 * u.nm) < 4 * u.nm
for label, one in [('Before', cube), ('After', matched)]:
    flux = spectrum(one.data[in_line], emitter, 10).sum()
    print(f'{label}: {flux / emitter["line_flux"]:.3f} of the line flux lies within 10 px')

# %%
# For a FITS file, ``dkomatch match cube.fits --output-dir matched`` does all of this, reading the
# planes as it needs them. :doc:`/cubes_and_chips` covers stated PSFs and fixed targets.
