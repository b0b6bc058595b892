"""The proximal step that makes arrays into kernels, of unit sum and bounded negative weight."""

import numpy as np

from dkomatch.core.types import FloatArray


class Projection:
    """
    For each row ``v``, the ``K`` that minimizes ``Σ (K² / shrink − 2·K·v) / 2 + l1_weight·W₋(K)``.

    ``K`` sums to one, and its negative weight ``W₋`` is at most ``limit``. The answer is
    ``shrink·(v − clip(v, low, high))``, so only two thresholds a row are sought. Each call starts
    from those of the last.
    """

    def __init__(self, count: int, limit: float) -> None:
        self._limit = limit
        #: Whether a row of the last call used up a limit above zero.
        self.is_at_limit = False
        self._low = self._high = np.zeros((count, 1), dtype=np.float32)

    def __call__(
        self, rows: FloatArray, shrink: FloatArray, l1_weight: FloatArray | float
    ) -> FloatArray:
        """Project an array of shape ``(count, pixels)``; ``l1_weight`` may be a column."""
        least, most = rows.min(axis=1, keepdims=True), rows.max(axis=1, keepdims=True)
        terms, sides = np.empty((2, len(rows), 2, rows.shape[1]), dtype=rows.dtype)
        terms[:, 0], terms[:, 1] = shrink * rows, shrink
        low, high, previous = self._low, self._high, None
        # From a warm start this ends in about three rounds, but rounding could make it cycle.
        for _ in range(40):
            # With the pixels beyond each threshold held fixed, the conditions are linear.
            np.greater_equal(rows, np.minimum(high, most), out=sides[:, 0])
            np.less_equal(rows, np.maximum(low, least), out=sides[:, 1])
            sums = sides @ terms.mT
            if previous is not None and (sums == previous).all():
                break
            previous = sums
            low, high = self._thresholds(sums, least, l1_weight)
        self._low, self._high = low, high
        return shrink * (rows - np.minimum(np.maximum(rows, low), high))

    def _thresholds(
        self, sums: FloatArray, least: FloatArray, l1_weight: FloatArray | float
    ) -> tuple[FloatArray, FloatArray]:
        """Set the thresholds ``l1_weight`` apart, or as near to that as the limit allows."""
        (above, n_above), (below, n_below) = sums.transpose(1, 2, 0)[..., np.newaxis]
        high, low = (above - 1) / n_above, below / n_below
        weight = (high - low - l1_weight) / (1 / n_above + 1 / n_below)
        self.is_at_limit = bool(0 < self._limit <= weight.max())
        weight = np.minimum(np.maximum(weight, 0), self._limit)
        high = high - weight / n_above
        return np.where(weight > 0, low + weight / n_below, np.minimum(least, high)), high


def enforce_constraints(kernel: FloatArray, limit: float) -> FloatArray:
    """Make a single-precision kernel meet its constraints in double precision."""
    positive, negative = kernel.astype(float).clip(0), -kernel.astype(float).clip(max=0)
    # The margin keeps the negative weight within its limit in whatever order it is summed.
    weight = min(negative.sum(), limit * (1 - 1e-12))
    exact: FloatArray = positive * ((1 + weight) / positive.sum())
    if weight > 0:
        exact -= negative * (weight / negative.sum())
    return exact
