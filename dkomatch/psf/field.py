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


class PlaneGrid:
    """Images of a PSF at the nodes of a rectangular grid, blended linearly between them."""

    def __init__(self, planes: Any, positions: Any, name: str) -> None:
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
        weights = np.outer(blend_weights(self.y, y), blend_weights(self.x, x)).ravel()
        used = np.flatnonzero(weights)
        return np.tensordot(weights[used], self._planes[self._plane_of_node[used]], 1)
