"""The step that makes arrays into kernels: unit sum, little negative weight, faint outskirts."""

import numpy as np

from dkomatch.core.types import FloatArray

# The search ends by itself, from a warm start in three rounds or so; rounding could make it cycle.
_MOST_ROUNDS = 40
# Keeps the negative weight within its budget however it is summed.
_ROUNDING_MARGIN = 1e-12


class Projection:
    """
    For each row ``v``, the ``K`` that minimises ``Σ (K² / shrink − 2·K·v) / 2 + price·W₋(K)``.

    ``K`` sums to one, and its negative weight ``W₋`` is within the budget. The answer is
    ``shrink·(v − clip(v, low, high))``, so only two thresholds a row are sought. Each call starts
    from those of the last.
    """

    def __init__(self, count: int, budget: float) -> None:
        self._budget = budget
        self._low = self._high = np.zeros((count, 1), dtype=np.float32)

    def __call__(
        self, rows: FloatArray, shrink: FloatArray, price: FloatArray | float
    ) -> FloatArray:
        """Project an array of shape ``(count, pixels)``; ``price`` may be a column."""
        least, most = rows.min(axis=1, keepdims=True), rows.max(axis=1, keepdims=True)
        terms, sides = np.empty((2, len(rows), 2, rows.shape[1]), dtype=rows.dtype)
        terms[:, 0], terms[:, 1] = shrink * rows, shrink
        low, high, previous = self._low, self._high, None
        for _ in range(_MOST_ROUNDS):
            # With the pixels beyond each threshold held fixed, the conditions are linear.
            np.greater_equal(rows, np.minimum(high, most), out=sides[:, 0])
            np.less_equal(rows, np.maximum(low, least), out=sides[:, 1])
            sums = sides @ terms.mT
            if previous is not None and (sums == previous).all():
                break
            previous = sums
            low, high = self._thresholds(sums, least, price)
        self._low, self._high = low, high
        return shrink * (rows - np.minimum(np.maximum(rows, low), high))

    def _thresholds(
        self, sums: FloatArray, least: FloatArray, price: FloatArray | float
    ) -> tuple[FloatArray, FloatArray]:
        """Set the thresholds ``price`` apart, or as near to that as the budget allows."""
        (above, n_above), (below, n_below) = sums.transpose(1, 2, 0)[..., np.newaxis]
        high, low = (above - 1) / n_above, below / n_below
        spent = (high - low - price) / (1 / n_above + 1 / n_below)
        spent = np.minimum(np.maximum(spent, 0), self._budget)
        high = high - spent / n_above
        return np.where(spent > 0, low + spent / n_below, np.minimum(least, high)), high


def polish(kernel: FloatArray, budget: float) -> FloatArray:
    """Make a single-precision kernel meet its constraints in double precision."""
    positive, negative = kernel.astype(float).clip(0), -kernel.astype(float).clip(max=0)
    spent = min(negative.sum(), budget * (1 - _ROUNDING_MARGIN))
    polished: FloatArray = positive * ((1 + spent) / positive.sum())
    if spent > 0:
        polished -= negative * (spent / negative.sum())
    return polished
