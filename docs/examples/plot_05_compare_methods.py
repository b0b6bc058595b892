"""
All methods compared
====================

Which method suits your PSFs? `~dkomatch.compare` runs them all on one pair. This pair is from a
space telescope that has rolled between two visits, in two nearby bands, so the spikes differ.
"""

# sphinx_gallery_thumbnail_number = 1
import matplotlib.pyplot as plt

from dkomatch import compare, plots
from dkomatch.datasets import make_telescope_psf

psf1 = make_telescope_psf(2.2, size=41)
psf2 = make_telescope_psf(2.5, theta=30, size=41)

table, matchers = compare(psf1, psf2, return_matchers=True)
table['method', 'mismatch', 'broadening', 'delta_ee', 'negative_weight', 'converged'].pprint_all()

# %%
# Match against cost
# ------------------
# No one metric ranks the methods. Enough blur gives any method a small ``mismatch``, at the cost
# of ``broadening``. A kernel that sharpens avoids both, at the cost of ``negative_weight``: it
# rings around every hot pixel and cosmic ray. The Gaussians of ``dko`` follow rings and spikes only
# roughly, and their kernels, which are never negative, blur more.

plots.plot_tradeoff(matchers)
plt.show()

# %%
# What is left
# ------------
# The residuals show *where* a method fails. Here are four of them.

chosen = {name: matchers[name] for name in ('convex', 'dko', 'photutils', 'tikhonov')}
plots.plot_comparison(chosen)
plt.show()

# %%
# The same residuals, averaged in rings:

plots.plot_residual_profiles(chosen)
plt.show()

# %%
# Every method ran with its defaults here. To try others, pass matchers, as in
# ``methods=['convex', PypherMatcher(regularization=1e-5)]``. ``dkomatch compare`` does all this
# for two PSF files, and :doc:`/choosing` gives rules of thumb.
