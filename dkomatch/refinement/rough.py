"""A new start for PSFs that are too far off for a linear correction."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from dkomatch.core.moments import adaptive_moments
from dkomatch.core.stamps import odd_above, offsets
from dkomatch.core.types import FloatArray
from dkomatch.psf.epsf.moffat import Moffat
from dkomatch.refinement.patches import Patches
from dkomatch.refinement.pixel_fit import spectrum


def fit_moffat_pair(patches: Patches, psfs: Sequence[FloatArray], ratio: float) -> list[FloatArray]:
    """
    Return the two Moffat profiles whose ratio fits the images best.

    It minimizes the power of the proper difference, ``Σ |b x - a y|² / (|a|² + |b|²)``, over the
    flux ratio, the offset and the difference in shape. The mean size stays that of ``psfs``.

    Parameters
    ----------
    patches : Patches
        The pixels.
    psfs : sequence of ndarray
        The two PSFs that were guessed.
    ratio : float
        A guess of `PairModel.ratio`.
    """
    from scipy.optimize import minimize

    # The window is flat over the fitted pixels, and falls to zero across the margin.
    window = np.sin(np.pi / 2 * (2 * np.bartlett(patches.side)).clip(max=1)) ** 2
    x, y = fft.rfft2(patches.data * np.outer(window, window), norm='ortho')
    # Bright sources count alike, and the sky not at all.
    x[:, 0, 0] = y[:, 0, 0] = 0
    weights = 1 / (np.abs(x) ** 2 + np.abs(y) ** 2).mean(axis=(1, 2))
    xx, yy, xy = (np.tensordot(weights, p * q.conj(), 1) for p, q in ((x, x), (y, y), (x, y)))
    signal = 1 - 2 / np.maximum((xx + yy).real / weights.sum(), 2)

    moments = [adaptive_moments(psf) for psf in psfs]
    # Under an adaptive weight, the profile has 1.38 times the variance of its core.
    roots = [np.linalg.cholesky(one.covariance / 1.38) for one in moments]

    def draw(values: FloatArray, side: int) -> list[FloatArray]:
        across, down = offsets((side, side))
        stamps = []
        for sign, (center, _), root in zip((0.5, -0.5), moments, roots, strict=True):
            dx, dy, wider, taller, shear = sign * values[1:]
            root = np.array([[np.exp(wider), 0], [shear, np.exp(taller)]]) @ root
            profile = Moffat.like_gaussian(root @ root.T)
            stamp = profile(across - center[0] - dx, down - center[1] - dy)
            stamps.append(stamp / stamp.sum())
        return stamps

    def cost(values: FloatArray) -> float:
        a, b = (spectrum(stamp, patches.side) for stamp in draw(values, patches.side | 1))
        a, b = a.astype(complex) * ratio * np.exp(values[0]), b.astype(complex)
        left = (b * b.conj() * xx + a * a.conj() * yy - 2 * b * a.conj() * xy).real
        return float(np.log(np.sum(signal * left / (np.abs(a) ** 2 + np.abs(b) ** 2)) + 1e-30))

    bounds = [(-limit, limit) for limit in (2, 3, 3, 2, 2, 2)]
    best = minimize(
        cost, np.zeros(len(bounds)), bounds=bounds, options={'eps': 1e-3, 'maxiter': 40}
    )
    widest = max(adaptive_moments(stamp).fwhm for stamp in draw(best.x, patches.side | 1))
    return draw(best.x, odd_above(8 * widest))
