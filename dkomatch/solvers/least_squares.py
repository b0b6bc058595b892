"""
Kernels whose pixels are fitted by linear least squares.

With full convolution, the product of two convolution matrices holds only values of the two PSFs'
correlation. So the normal equations cost one FFT, however large the stamps are.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from dkomatch.core.moments import noise_area
from dkomatch.core.settings import check_odd_size
from dkomatch.core.stamps import convolve_full, offsets, resize
from dkomatch.core.types import FloatArray, Shape


def kernel_shape(kernel_size: int | None, stamp_shape: Shape, largest_default: int) -> Shape:
    """Return the shape that was asked for, or else the stamp's, if it is within the limit."""
    sides = [
        min(side, largest_default) if kernel_size is None else kernel_size for side in stamp_shape
    ]
    return tuple(
        check_odd_size('kernel_size', side, limit='max_least_squares_size') for side in sides
    )


def solve_delta_basis(
    source: FloatArray, target: FloatArray, shape: Shape, regularization: float
) -> FloatArray:
    """
    Minimize ``|source * K - target|² + λ |∇²K|²`` for a kernel of unit sum.

    ``shape`` is the kernel's ``(ny, nx)``. λ is ``regularization`` times the ratio of the traces
    of the two terms' normal matrices.
    """
    from scipy import sparse

    size = shape[0] * shape[1]
    normal = _overlaps(source, source, shape).copy().reshape(size, size)
    along_y, along_x = (sparse.eye(n, k=-1) - 2 * sparse.eye(n) + sparse.eye(n, k=1) for n in shape)
    laplacian = sparse.kronsum(along_x, along_y, format='csr')
    roughness = (laplacian.T @ laplacian).tocoo()
    weight = regularization * normal.trace() / roughness.diagonal().sum()
    normal[roughness.row, roughness.col] += weight * roughness.data
    right = _correlate(source, target, shape).reshape(1, size)
    return _solve_for_unit_sums(normal, right).reshape(shape)


def solve_cross_convolution(psfs: FloatArray, shape: Shape, regularization: float) -> FloatArray:
    """
    Minimize ``|P₁ * K₁ - P₂ * K₂|² + λ Σ r⁴ (K₁² + K₂²)`` for kernels of unit sum.

    ``shape`` is the kernels' ``(ny, nx)``. λ is ``regularization / (A s⁴)``, where ``A = 4π s²`` is
    the larger noise-equivalent area.
    """
    size, area = shape[0] * shape[1], max(map(noise_area, psfs))
    blocks = np.empty((2, *shape, 2, *shape))
    for row, column in np.ndindex(2, 2):
        sign = 1 if row == column else -1
        blocks[row, :, :, column] = _overlaps(psfs[row], sign * psfs[column], shape)
        if row == column:
            # A term in (ΣK)² is constant under the constraint, and makes the matrix definite.
            blocks[row, :, :, column] += 1 / (area * size)
    normal = blocks.reshape(2 * size, 2 * size)
    radius2_over_width2 = np.hypot(*offsets(shape)).ravel() ** 2 / (area / (4 * np.pi))
    normal[np.diag_indices(2 * size)] += np.tile(regularization / area * radius2_over_width2**2, 2)
    return _solve_for_unit_sums(normal, np.zeros((2, size))).reshape(2, *shape)


def _correlate(first: FloatArray, second: FloatArray, shape: Shape) -> FloatArray:
    """Return the overlap of ``second`` with ``first`` moved to each pixel of a kernel."""
    return resize(convolve_full(first[::-1, ::-1], second), shape)


def _overlaps(first: FloatArray, second: FloatArray, shape: Shape) -> FloatArray:
    """Return a view of the overlaps of ``first`` at ``[i, j]`` with ``second`` at ``[k, l]``."""
    correlation = _correlate(first, second, tuple(2 * side - 1 for side in shape))
    return sliding_window_view(correlation, shape)[:, :, ::-1, ::-1]


def _solve_for_unit_sums(normal: FloatArray, right: FloatArray) -> FloatArray:
    """Solve positive definite equations, in their own memory, for a unit sum in each row."""
    try:
        # The transpose is the same matrix, in the order that LAPACK needs not copy.
        factor = linalg.cho_factor(normal.T, overwrite_a=True, check_finite=False)
    except linalg.LinAlgError as error:
        raise ValueError(
            'The least-squares equations for the kernel are singular. Raise regularization, or '
            'lower kernel_size.'
        ) from error
    sums = np.repeat(np.eye(len(right)), right.shape[1], axis=0)
    solved = linalg.cho_solve(factor, np.column_stack([right.ravel(), sums]), check_finite=False)
    free, responses = solved[:, 0], solved[:, 1:]
    multipliers = np.linalg.solve(sums.T @ responses, 1 - sums.T @ free)
    return free + responses @ multipliers
