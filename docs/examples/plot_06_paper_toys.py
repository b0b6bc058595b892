"""
The paper's toy problems
========================

Rhea et al. introduce Dual Kernel Optimization with three small pairs of PSFs whose answers are
known. `~dkomatch.DualKernelMatcher` fits a mixture of Gaussians as the kernel of each PSF, and
seeks the most compact pair that makes them equal.
"""

# sphinx_gallery_thumbnail_number = 2
import matplotlib.pyplot as plt

from dkomatch import DualKernelMatcher, plots
from dkomatch.datasets import make_toy_psfs

# %%
# One PSF is a blur of the other
# ------------------------------
# The second PSF is the first, blurred by a Gaussian with σ = 1 px, q = 0.6 and θ = 40°. The fit
# should find that blur as one kernel, and a delta function as the other.

elongated = DualKernelMatcher().fit(*make_toy_psfs(1))
components = elongated.components_.copy()
components.round(2)
print(components)
elongated.plot()
plt.show()

# %%
# The PSFs are the same
# ---------------------
# They differ only by noise. A blur would hide that noise and so lower the mismatch, but it would
# gain nothing, and the fit leaves both alone.

print(DualKernelMatcher().fit(*make_toy_psfs(2)).summary())

# %%
# Neither PSF is the sharper one
# ------------------------------
# These two are noisy and stretched in different directions, so both need a kernel. What is left of
# their difference is the noise of the stamps.

crossed = DualKernelMatcher().fit(*make_toy_psfs(3))
crossed.plot()
plt.show()

# %%
# How the fit got there
# ---------------------
# The fit weighs the mismatch against the blur. It has two stages, a survey and a refinement. The
# steps of each are noisy at first, and settle as the temperature falls. PSFs with spikes or a halo
# would go on to further stages, each of which adds three Gaussians to the kernels.

plots.plot_loss(crossed)
plt.show()

# %%
# The survey runs several chains at once, each with its own penalty on the size of the kernels.
# Together they trace what a closer match costs in resolution. The best are then refined.

plots.plot_tradeoff(crossed)
plt.show()

# %%
# ``DualKernelMatcher(objective='published')`` uses the loss as the paper prints it. :doc:`/method`
# has the equations, and the reasons why the default differs.
