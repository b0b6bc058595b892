"""PSF fields: their smooth form, and the coarsest grid of kernels that follows them."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import fft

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


def ratio_change(old: FloatArray, new: FloatArray) -> FloatArray:
    """
    Return what kernels for one pair of PSFs leave of stars that have another pair.

    Parameters
    ----------
    old : ndarray
        Of shape ``(2, ny, nx)``.
    new : ndarray
        Of shape ``(..., 2, ny, nx)``.

    Returns
    -------
    ndarray
        The spectrum of the residual, scaled so that its norm is the mismatch.
    """
    old, new = (fft.fft2(one / one.sum(axis=(-2, -1), keepdims=True)) for one in (old, new))
    # The common PSF is taken to be the broader one at each frequency.
    sharper = np.abs(old).max(axis=0).clip(min=0.01)
    residual = (new[..., 0, :, :] * old[1] - new[..., 1, :, :] * old[0]) / sharper
    return residual / np.linalg.norm(old[0] * old[1] / sharper)


def choose_grid(
    fields: Sequence[PSFField],
    shape: Shape,
    *,
    has_target: bool = False,
    tolerance: float = 0.0025,
    max_nodes: int = 6,
) -> tuple[int, int] | None:
    """
    Return the number of nodes ``(nx, ny)`` from edge to edge; None if one PSF is enough.

    Parameters
    ----------
    fields : sequence of PSFField
        One for each image, on its pixels.
    shape : (int, int)
        The frame's ``(ny, nx)``.
    has_target : bool, optional
        Whether the images are to get a fixed PSF. If not, what their PSFs have in common does not
        enter the kernels, and is followed five times less closely.
    tolerance : float, optional
        The rms mismatch that interpolation along each axis may leave.
    max_nodes : int, optional
        The most along each axis.
    """
    nodes = np.ones(2, int)
    for axis, across in itertools.product((0, 1), (0.25, 0.75)):
        places = np.roll([[along, across] for along in np.linspace(0, 1, 5)], axis, axis=1)
        places *= np.subtract(shape[::-1], 1)
        psfs = stack([stack([one.at(x, y).data for one in fields]) for x, y in places])
        norms = np.linalg.norm(psfs[2], axis=(1, 2))
        broadest = int(norms.argmin())
        trends = [
            (psfs[:, n] / norm, tolerance if has_target else 5 * tolerance)
            for n, norm in enumerate(norms)
        ]
        pairs = (psfs[:, [n, broadest]] for n in range(len(fields)) if n != broadest)
        trends += [(ratio_change(pair[2], pair), tolerance) for pair in pairs]
        nodes[axis] = max(nodes[axis], *(_nodes_needed(*trend) for trend in trends))
    nx, ny = nodes.clip(max=max_nodes).tolist()
    return None if nx == ny == 1 else (nx, ny)


def _nodes_needed(values: np.ndarray, tolerance: float) -> int:
    """Return the number of nodes for stamps that are given in even steps across a frame."""
    slope2, curvature2 = (
        np.mean(np.linalg.norm(np.diff(values, n, axis=0), axis=(1, 2)) ** 2)
        * (len(values) - 1) ** (2 * n)
        for n in (1, 2)
    )
    if slope2 / 12 <= tolerance**2:
        return 1
    # Over a step h the rms error is f″h²/√120. A blend of kernels adds the product of their own
    # slope and that of the PSFs.
    return 1 + int(np.ceil(((curvature2 + 4 * slope2**2) / 120 / tolerance**2) ** 0.25))
