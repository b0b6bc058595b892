"""PSFs that depend on the position in a frame."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from dkomatch.core.grid import blend_weights
from dkomatch.core.types import FloatArray, Shape
from dkomatch.psf.model import PSF


class PSFField(ABC):
    """
    The PSF at each position of a frame.

    `read_psf_field` and `build_epsf_fields` make one. For your own, write `at` and set ``shape``.

    Attributes
    ----------
    shape : (int, int) or None
        The frame's ``(ny, nx)``, if it is known.
    name : str or None
        What messages call the field.
    """

    shape: Shape | None = None
    name: str | None = None

    @abstractmethod
    def at(self, x: float, y: float) -> PSF:
        """
        Return the PSF at a position.

        Parameters
        ----------
        x, y : float
            The position in the frame, 0-based.

        Returns
        -------
        PSF
        """

    def _middle(self) -> tuple[float, float]:
        """Return the position that stands for the whole field."""
        if self.shape is None:
            raise ValueError(
                f'{self.name or "The PSF field"} does not know the shape of its frame, so it has '
                'no middle. Choose a position with its method at(x, y).'
            )
        return (self.shape[1] - 1) / 2, (self.shape[0] - 1) / 2


class FunctionField(PSFField):
    """A field given by a function of ``(x, y)``, which may know its middle but not its frame."""

    def __init__(
        self,
        function: Callable[[float, float], PSF],
        *,
        name: str | None,
        shape: Shape | None = None,
        middle: tuple[float, float] | None = None,
    ) -> None:
        self._function, self._given_middle = function, middle
        self.name, self.shape = name, shape

    def at(self, x: float, y: float) -> PSF:
        """Return the PSF at a 0-based position."""
        if not np.isfinite([x, y]).all():
            raise ValueError(f'A position in {self.name} must be finite, but is ({x}, {y}).')
        return self._function(x, y)

    def _middle(self) -> tuple[float, float]:
        return self._given_middle or super()._middle()


class ConstantField(PSFField):
    """One PSF for a whole frame."""

    def __init__(self, psf: PSF, *, name: str | None, shape: Shape | None = None) -> None:
        self.psf, self.name, self.shape = psf, name, shape

    def at(self, x: float, y: float) -> PSF:
        """Return the PSF, which is the same everywhere."""
        return self.psf

    def _middle(self) -> tuple[float, float]:
        return 0, 0


def field_center(field: PSFField) -> tuple[float, float]:
    """Return the 0-based ``(x, y)`` that stands for a whole field."""
    return field._middle()


def central_psf(field: PSFField) -> PSF:
    """Return the PSF at `field_center`."""
    return field.at(*field_center(field))


class PlaneGrid:
    """
    Images of a PSF at the nodes of a rectangular grid, blended linearly between them.

    Parameters
    ----------
    planes : ndarray
        Of shape ``(n, ny, nx)``.
    positions : array-like
        The 0-based ``(x, y)`` of each plane in the frame.
    name : str
        What messages call the grid.
    chips : (int, int)
        Along x and y, the number of chips that share the nodes equally. A chip ends on the pixel
        of its last node, and is never blended with the next.
    """

    def __init__(
        self, planes: Any, positions: Any, name: str, chips: tuple[int, int] = (1, 1)
    ) -> None:
        positions = np.asarray(positions, dtype=float)
        self.x, columns = np.unique(positions[:, 0], return_inverse=True)
        self.y, rows = np.unique(positions[:, 1], return_inverse=True)
        nodes = rows * len(self.x) + columns
        if not len(planes) == len(nodes) == len(set(nodes)) == len(self.x) * len(self.y):
            raise ValueError(
                f'The {len(planes)} PSFs of {name} must fill a rectangular grid, but lie at '
                f'{len(set(nodes))} positions in {len(self.x)} columns and {len(self.y)} rows. '
                'Choose one plane.'
            )
        self._planes, self._plane_of_node = planes, np.argsort(nodes)
        self._chips = chips

    @property
    def middle(self) -> tuple[float, float]:
        """The middle of the grid."""
        return float(self.x[0] + self.x[-1]) / 2, float(self.y[0] + self.y[-1]) / 2

    @property
    def frame_shape(self) -> Shape | None:
        """The frame, if the outer nodes lie as far from its far edges as from its near ones."""
        ny, nx = (round(nodes[-1] + max(nodes[0], 0)) + 1 for nodes in (self.y, self.x))
        return (ny, nx) if min(nx, ny) > 1 and min(len(self.x), len(self.y)) > 1 else None

    def __call__(self, x: float, y: float) -> FloatArray:
        """Return the blend at a position; beyond the outer nodes, that at the nearest edge."""
        along_x, along_y = map(_chip_weights, (self.x, self.y), self._chips, (x, y))
        weights = np.outer(along_y, along_x).ravel()
        used = np.flatnonzero(weights)
        return np.tensordot(weights[used], self._planes[self._plane_of_node[used]], 1)


def _chip_weights(nodes: FloatArray, chips: int, position: float) -> FloatArray:
    """Return the weights of the nodes along one axis, which are zero off the position's chip."""
    by_chip = nodes.reshape(chips, -1)
    chip = np.searchsorted(by_chip[:-1, -1] + 0.5, position)
    weights = np.zeros(by_chip.shape)
    weights[chip] = blend_weights(by_chip[chip], position).ravel()
    return weights.ravel()
