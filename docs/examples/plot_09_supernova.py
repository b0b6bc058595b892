"""
Finding a supernova on its host
===============================

A supernova lies on a spiral arm, among clumps that are as bright as it is. This tutorial goes from
a new frame and an older reference to a table of candidates, and to a flux with its error.
"""

import matplotlib.pyplot as plt
import numpy as np
from photutils.detection import find_peaks

from dkomatch import subtract
from dkomatch.datasets import make_supernova_pair

science, reference = make_supernova_pair()

# %%
# Subtract
# --------
# `~dkomatch.subtract` measures the PSFs, the flux scale, the sky and the noise. The frames have a
# ``GAIN``, so the variance holds the photons of the galaxy too. The summary begins with the
# verdict: whether the stars of the two matched frames agree.

result = subtract(science, reference, score=True)
print(result.check)
print(f'Flux scale: {result.scale:.4f} ± {result.scale_error:.4f}')

# %%
# ``score=True`` fits a point source at every pixel. ``flux`` is its best-fitting flux,
# ``flux_error`` the standard error of that, and ``score`` their ratio, in σ.

figure, axes = plt.subplots(1, 3, figsize=(11, 3.7), sharey=True, layout='constrained')
panels = [
    ('Science (electrons)', science.data, {'cmap': 'magma', 'norm': 'log', 'vmin': 230}),
    (
        'Difference (electrons)',
        result.difference.data,
        {'cmap': 'berlin', 'vmin': -150, 'vmax': 150},
    ),
    ('Score (σ)', result.score, {'cmap': 'berlin', 'vmin': -8, 'vmax': 8}),
]
for panel, (title, image, colors) in zip(axes, panels, strict=True):
    figure.colorbar(panel.imshow(image, origin='lower', **colors), shrink=0.8)
    panel.set(title=title, xlim=(80, 240), ylim=(80, 240))
plt.show()

# %%
# The difference is noisier on the galaxy, and the score is not: one threshold serves the whole
# frame.
#
# A table of candidates
# ---------------------
# `~photutils.detection.find_peaks` lists the peaks above 5σ. A source that has faded is negative,
# so search the absolute value.

candidates = find_peaks(np.abs(result.score), threshold=5, box_size=9, mask=result.mask)
rows, columns = candidates['y_peak'], candidates['x_peak']
for name in ('flux', 'flux_error', 'score'):
    candidates[name] = getattr(result, name)[rows, columns]
    candidates[name].format = '.1f'
print(candidates['x_peak', 'y_peak', 'flux', 'flux_error', 'score'])

# %%
# A forced flux
# -------------
# Once the position is known, the maps give a flux there in every epoch, detected or not. Here is
# this night, and an earlier one on which the supernova was ten times as faint. The seeing was the
# same, so the kernels serve again.

x, y = science.meta['SN_X'], science.meta['SN_Y']
earlier, _ = make_supernova_pair(flux=400)
forced = subtract(earlier, reference, kernels=result.matcher, score=True)
for frame, found in [(science, result), (earlier, forced)]:
    flux, error = found.flux[y, x], found.flux_error[y, x]
    print(f'{flux:5.0f} ± {error:.0f} electrons; the truth is {frame.meta["SN_FLUX"]:.0f}')

# %%
# On files, ``dkomatch subtract science.fits reference.fits --score --output difference.fits``
# writes the three maps as ``FLUX``, ``FLUXERR`` and ``SCORE``. See :doc:`/subtraction`.
