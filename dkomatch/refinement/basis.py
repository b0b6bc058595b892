"""The functions of which a correction to two PSFs is made, and how it varies over the frame."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite, legendre
from scipy import fft

from dkomatch.core.types import BoolArray, ComplexArray, FloatArray, Shape

#: The highest degree of the polynomials in position.
MAX_DEGREE = 4
#: The ``(x, y)`` degrees of each term of those polynomials, the lowest total first.
TERMS = np.array([(n - k, k) for n in range(MAX_DEGREE + 1) for k in range(n + 1)])


def position_terms(x: FloatArray | float, y: FloatArray | float, shape: Shape) -> FloatArray:
    """Return the Legendre polynomials `TERMS` at 0-based positions, along a new last axis."""
    along_x, along_y = (
        legendre.legvander(np.clip((2 * np.asarray(at) + 1) / side - 1, -1, 1), MAX_DEGREE).reshape(
            *np.shape(at), -1
        )
        for at, side in zip((x, y), shape[::-1], strict=True)
    )
    return along_x[..., TERMS[:, 0]] * along_y[..., TERMS[:, 1]]


class Basis(NamedTuple):
    """
    Gauss–Hermite functions ``h_i(x/σ) h_j(y/σ)`` of several widths, with ``Σ|h| = 1``.

    Attributes
    ----------
    widths : tuple of float
        Each σ, in pixels.
    orders : tuple of int
        The highest ``i + j`` for each width.
    """

    widths: tuple[float, ...]
    orders: tuple[int, ...] = (6, 4, 3, 2)

    @classmethod
    def between(cls, sharp: float, broad: float) -> 'Basis':
        """Return the basis from the core of a PSF of σ = ``sharp`` to the wings of ``broad``."""
        return cls(tuple(np.geomspace(max(0.6 * sharp, 0.6), 3 * max(broad, 1), 4).tolist()))

    @property
    def labels(self) -> np.ndarray:
        """The index of the width, ``j`` and ``i`` of each function, as rows."""
        return np.array(
            [
                (width, j, i)
                for width, order in enumerate(self.orders)
                for j in range(order + 1)
                for i in range(order + 1 - j)
            ]
        )

    @property
    def is_gaussian(self) -> BoolArray:
        """Which functions are plain Gaussians, of unit sum. The others sum to zero."""
        return np.equal(self.labels[:, 1] + self.labels[:, 2], 0)

    def profiles(self, side: int) -> list[FloatArray]:
        """Return the ``h_i`` of each width as rows, with their origin at index 0."""
        offsets, profiles = fft.fftfreq(side, 1 / side), []
        for width, order in zip(self.widths, self.orders, strict=True):
            u = offsets / width
            rows = hermite.hermvander(u / np.sqrt(2), order).T * np.exp(-(u**2) / 2)
            # Beyond the lowest order each has zero sum, also where the pixels sample it coarsely.
            rows[1:] -= np.outer(rows[1:].sum(axis=1) / rows[0].sum(), rows[0])
            profiles.append(rows / np.abs(rows).sum(axis=1, keepdims=True))
        return profiles

    @lru_cache(4)  # noqa: B019 - a few numbers are all that it keeps alive
    def spectra(self, side: int) -> ComplexArray:
        """Return the real FFT of each function on a square of ``side`` pixels."""
        along = [fft.fft(rows).astype(np.complex64) for rows in self.profiles(side)]
        return np.array(
            [np.outer(along[n][j], along[n][i, : side // 2 + 1]) for n, j, i in self.labels]
        )

    def convolve(self, patches: FloatArray, middle: slice, out: FloatArray) -> None:
        """Write the middle of each convolved patch to ``out[patch, function]``."""
        side = patches.shape[-1]
        lags = np.arange(side)[middle, np.newaxis] - np.arange(side)
        done = 0
        for rows in self.profiles(side):
            # Far tails would be denormal numbers, which are slow.
            matrices = np.ascontiguousarray(rows.round(9).astype(np.float32)[:, lags])
            transposed = np.ascontiguousarray(matrices.swapaxes(1, 2))
            for j, matrix in enumerate(matrices):
                along_y, count = (matrix @ patches)[:, np.newaxis], len(rows) - j
                np.matmul(along_y, transposed[:count], out=out[:, done : done + count])
                done += count
