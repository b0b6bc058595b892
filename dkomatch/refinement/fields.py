"""PSF fields: their smooth form, and the coarsest grid of kernels that follows them."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from dkomatch.core.stamps import stack
from dkomatch.core.types import FloatArray, Shape
from dkomatch.psf.field import FunctionField, PSFField
from dkomatch.psf.model import MeasuredPSF
from dkomatch.refinement.basis import TERMS, position_terms


def quadratic_field(field: PSFField) -> PSFField:
    """Return the quadratic in position that fits a measured field best, which is quick to read."""
    shape, count = field.shape, np.count_nonzero(TERMS.sum(axis=1) <= 2)
    assert shape is not None
    x, y = (axis.ravel() for axis in np.meshgrid(*np.outer(shape[::-1], [0.1, 0.5, 0.9])))
    psfs = [field.at(*place) for place in zip(x, y, strict=True)]
    solver = np.linalg.pinv(position_terms(x, y, shape)[:, :count])
    coefficients = np.tensordot(solver, stack([psf.data for psf in psfs]), 1)
    example = psfs[len(psfs) // 2]

    def at(x: float, y: float) -> MeasuredPSF:
        return MeasuredPSF(
            np.tensordot(position_terms(x, y, shape)[:count], coefficients, 1),
            pixel_scale=example.pixel_scale,
            oversampling=1,
            noise=example.noise,
            name=field.name,
        )

    return FunctionField(at, name=field.name, shape=shape)


def choose_grid(
    fields: Sequence[PSFField], shape: Shape, *, tolerance: float = 0.005, max_nodes: int = 6
) -> tuple[int, int] | None:
    """
    Return the number of nodes ``(nx, ny)`` from edge to edge; None if one PSF is enough.

    Parameters
    ----------
    fields : sequence of PSFField
        On the pixels of the frame.
    shape : (int, int)
        The frame's ``(ny, nx)``.
    tolerance : float, optional
        The relative L2 error that interpolation may leave, as a root mean square over the frame.
    max_nodes : int, optional
        The most along each axis.
    """

    @cache
    def stamps(u: float, v: float) -> FloatArray:
        return stack([one.at(u * (shape[1] - 1), v * (shape[0] - 1)).data for one in fields])

    def error(nodes: int, axis: int) -> float:
        squares = []
        for across in (0.25, 0.75):
            places = [(along, across)[:: 1 - 2 * axis] for along in np.linspace(0, 1, 5)]
            psfs = np.array([stamps(*place) for place in places])
            psfs /= np.linalg.norm(psfs[2], axis=(1, 2), keepdims=True)
            slope, curvature = (
                np.square(np.diff(psfs, n, axis=0) * 4**n).sum(axis=(2, 3)).mean(axis=0).max()
                for n in (1, 2)
            )
            # A blend of kernels is also wrong by the product of their change and the PSFs'.
            step = 1 / max(nodes - 1, 1)
            squares.append(slope / 12 if nodes == 1 else (curvature + 4 * slope**2) * step**4 / 120)
        return float(np.sqrt(np.mean(squares)))

    nx, ny = (
        next((n for n in range(1, max_nodes) if error(n, axis) <= tolerance / 2), max_nodes)
        for axis in (0, 1)
    )
    return None if nx == ny == 1 else (nx, ny)
