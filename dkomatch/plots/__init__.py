"""
Figures of PSFs, kernels and their match.

Each function returns a `~matplotlib.figure.Figure` that pyplot knows, so ``plt.show()`` and
notebooks display it. To keep pyplot out, as in a server, pass ``figure=Figure()``.
"""

from dkomatch.plots.comparison import plot_comparison, plot_residual_profiles
from dkomatch.plots.curves import plot_growth_curves, plot_loss, plot_tradeoff
from dkomatch.plots.epsf import plot_epsf
from dkomatch.plots.match import plot_match

__all__ = [
    'plot_comparison',
    'plot_epsf',
    'plot_growth_curves',
    'plot_loss',
    'plot_match',
    'plot_residual_profiles',
    'plot_tradeoff',
]
