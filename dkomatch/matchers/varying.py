"""Any matcher on a grid of positions in the frame."""

from collections.abc import Sequence
from dataclasses import asdict, fields
from typing import Any, ClassVar, Self

import numpy as np
from astropy.convolution import Kernel2D

from dkomatch.core.errors import MatchWarning, warn
from dkomatch.core.grid import KernelGrid, cell_centres, check_grid
from dkomatch.core.quality import Quality
from dkomatch.core.stamps import stack
from dkomatch.core.tables import readable_table
from dkomatch.core.types import FloatArray, Shape
from dkomatch.matchers.base import BasePSFMatcher
from dkomatch.matchers.problem import Problem, Solution, is_round, name_psfs, warn_of_doubts
from dkomatch.matchers.round_target import aim_at, with_round_target
from dkomatch.psf.convert import as_field
from dkomatch.psf.field import PSFField


class SpatiallyVaryingMatcher(BasePSFMatcher, name='varying'):
    """
    Match PSFs that vary over the field.

    Kernels are fitted at the centres of a grid of equal cells. Each output pixel gets a linear
    blend of the nearest four, so there are no seams; past the outer centres they stay constant.
    ``kernels_``, ``matched_psf_`` and ``shifts_`` are those at the centre of the frame.

    Parameters
    ----------
    matcher : BasePSFMatcher
        The method for each cell. It is copied, and stays unfitted.
    grid : tuple of int
        The number of cells, ``(nx, ny)``.

    Attributes
    ----------
    cell_quality_ : `~astropy.table.Table`
        A row for each cell: its centre ``x`` and ``y``, the figures of `Quality`, and whether it
        ``converged``.
    """

    cell_quality_: Any
    #: Of shape ``(images, ny, nx, height, width)``.
    _grid_kernels: FloatArray
    _frame_shape: Sequence[int]
    _cell_remarks: Sequence[str]

    _is_method: ClassVar[bool] = False
    _saved_results: ClassVar[tuple[str, ...]] = (
        'cell_quality_',
        '_grid_kernels',
        '_frame_shape',
        '_cell_remarks',
    )

    def __init__(self, matcher: BasePSFMatcher, grid: tuple[int, int]) -> None:
        self.matcher = matcher
        self.grid = grid

    @property
    def tolerance(self) -> float:  # type: ignore[override]
        """The tolerance of ``matcher``."""
        return self.matcher.tolerance

    def __repr__(self) -> str:
        return f'{type(self).__name__}({self.matcher!r}, grid={self.grid!r})'

    def fit(
        self,
        psf1: Any,
        psf2: Any = None,
        *more: Any,
        shape: Shape | None = None,
        target: Any = None,
        pixel_scale: Any = None,
        names: Sequence[str] | None = None,
    ) -> Self:
        """
        Find the kernels of every cell.

        Parameters
        ----------
        psf1, psf2, *more : PSFField
            One for each image, from `read_psf_field` or `build_epsf_fields`, or a
            `~photutils.psf.GriddedPSFModel`. A single PSF is a constant field.
        shape : tuple of int, optional
            The ``(ny, nx)`` of the frames. It is needed if no field knows it.
        target, pixel_scale, names : optional
            As in `BasePSFMatcher.fit`. ``target='round'`` gives one PSF over the whole field.

        Returns
        -------
        self
        """
        if not isinstance(self.matcher, BasePSFMatcher) or not self.matcher._is_method:
            raise TypeError(
                f'matcher must be a matcher for single PSFs, such as AutoMatcher(), but is '
                f'{self.matcher!r}.'
            )
        grid = check_grid(self.grid)
        given = self.matcher._gather(psf1, psf2, more, target)
        names = name_psfs(given, names)
        sources = [as_field(psf, name, shape) for psf, name in zip(given, names, strict=True)]
        frame = _common_shape(sources, names, shape, grid)

        def problem_at(x: float, y: float) -> Problem:
            return Problem.prepare([s.at(x, y) for s in sources], target, pixel_scale, names)

        self._result = None
        columns, rows = cell_centres(frame, grid)
        positions = [(x, y) for y in rows for x in columns]
        problems = [problem_at(x, y) for x, y in positions]
        if is_round(target):
            problems = with_round_target(problems, self.matcher)
        self._keep_cells(self.matcher._fit_many(problems), positions, frame, grid)

        middle = (frame[1] - 1) / 2, (frame[0] - 1) / 2
        kernels = np.array([operator.at(*middle) for operator in self._kernel_grids()])
        central = problem_at(*middle)
        if profile := problems[0].round_psf:
            central = aim_at(central, profile, problems[0].psfs.shape[1:])
        self._result = Solution(central, kernels)

        warn_of_doubts(problems)
        self._warn_if_missed()
        return self

    def kernels_at(self, x: float, y: float) -> tuple[Any, ...]:
        """
        Return the kernels at a position.

        Parameters
        ----------
        x, y : float
            The 0-based position in the frame.

        Returns
        -------
        tuple of `~astropy.convolution.Kernel2D`
            One for each image.
        """
        return tuple(Kernel2D(array=operator.at(x, y)) for operator in self._operators())

    @property
    def quality_(self) -> Quality:
        """The figures of merit of the worst cell. `cell_quality_` has those of all."""
        self._require_fit()
        return _quality_of(self._worst_cell())

    def _keep_cells(
        self,
        cells: Sequence[BasePSFMatcher],
        positions: Sequence[tuple[float, float]],
        frame: Shape,
        grid: tuple[int, int],
    ) -> None:
        kernels = stack([cell._solution.kernels for cell in cells]).swapaxes(0, 1)
        self._grid_kernels = kernels.reshape(len(kernels), *grid[::-1], *kernels.shape[2:])
        self._frame_shape = list(frame)
        self._converged = all(cell.converged_ for cell in cells)
        self.cell_quality_ = readable_table(
            [
                {'x': x, 'y': y, **asdict(cell.quality_), 'converged': cell.converged_}
                for cell, (x, y) in zip(cells, positions, strict=True)
            ]
        )
        self._cell_remarks = list(cells[self._worst_cell().index]._remarks())

    def _kernel_grids(self) -> list[KernelGrid]:
        frame, (ny, nx) = tuple(self._frame_shape), self._grid_kernels.shape[1:3]
        x, y = cell_centres(frame, (nx, ny))
        return [KernelGrid(kernels, x, y, frame) for kernels in self._grid_kernels]

    def _operators(self) -> list[KernelGrid]:
        self._require_fit()
        return self._kernel_grids()

    def _worst_cell(self) -> Any:
        return max(self.cell_quality_, key=lambda row: (not row['converged'], row['mismatch']))

    def _remarks(self) -> list[str]:
        cells, worst = self.cell_quality_, self._worst_cell()
        ny, nx = self._grid_kernels.shape[1:3]
        return [
            f'{type(self.matcher).__name__} fitted {nx} x {ny} cells, with a median mismatch of '
            f'{np.median(cells["mismatch"]):.2%} and broadening of '
            f'{cells["broadening"].min():.3f} to {cells["broadening"].max():.3f}.',
            f'The figures below are those of the worst cell, at {_place(worst)}.',
            *(f'In that cell: {remark}' for remark in self._cell_remarks),
        ]

    def _warn_if_missed(self) -> None:
        if not self.converged_:
            cells = self.cell_quality_
            warn(
                f'{np.count_nonzero(~cells["converged"])} of {len(cells)} cells missed the '
                f'tolerance of {self.tolerance:.2%}. The worst, at '
                f'{_place(self._worst_cell())}, leaves {self.quality_.excess_mismatch:.2%} of a '
                f'star beyond what the noise of the PSFs explains. {self.matcher._advice()}',
                MatchWarning,
            )


def _quality_of(row: Any) -> Quality:
    return Quality(**{figure.name: float(row[figure.name]) for figure in fields(Quality)})


def _place(row: Any) -> str:
    return f'(x, y) = ({row["x"]:.0f}, {row["y"]:.0f})'


def _common_shape(
    sources: Sequence[PSFField], names: Sequence[str], shape: Shape | None, grid: tuple[int, int]
) -> Shape:
    """Return the shape of the frame that all fields describe."""
    known = {name: s.shape for name, s in zip(names, sources, strict=True) if s.shape is not None}
    if shape is None and len(set(known.values())) != 1:
        found = f'they state {known}' if known else 'none states it'
        raise ValueError(
            f'The PSF fields must agree on the shape of the frame, but {found}. '
            'Give shape=image.shape.'
        )
    frame = tuple(map(int, next(iter(known.values())) if shape is None else shape))
    if len(frame) != 2 or frame[0] < grid[1] or frame[1] < grid[0]:
        raise ValueError(
            f'A frame of shape {frame} cannot hold a grid of {grid[0]} x {grid[1]} cells.'
        )
    return frame
