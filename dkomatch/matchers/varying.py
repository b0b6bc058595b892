"""Any matcher on a grid of positions in the frame."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dkomatch.core.errors import MatchWarning, warn
from dkomatch.core.grid import cell_centers, check_grid, edge_nodes
from dkomatch.core.stamps import is_identity, stack
from dkomatch.core.types import FloatArray, Shape
from dkomatch.matchers.base import (
    BasePSFMatcher,
    advice_of,
    check_fit_arguments,
    fit_problems,
    list_psfs,
    solved_problem,
    warn_of_ringing,
)
from dkomatch.matchers.cells import Cell, CellGrid, worst_cell
from dkomatch.matchers.problem import Problem, Solution, is_round, name_psfs, warn_of_doubts
from dkomatch.matchers.registry import is_method, register_wrapper
from dkomatch.matchers.results import adopt, remarks_of, solution_of
from dkomatch.matchers.round_target import aim_at, with_round_target
from dkomatch.psf.convert import as_field
from dkomatch.psf.field import PSFField


class SpatiallyVaryingMatcher(BasePSFMatcher, name='varying'):
    """
    Match PSFs that vary over the field.

    Kernels are fitted at the centers of a grid of equal cells. Each output pixel gets a linear
    blend of the nearest four, so there are no seams; past the outer centers they stay constant.
    ``kernels_``, ``matched_psf_`` and ``shifts_`` are those at the center of the frame, and
    ``quality_`` is that of the worst cell. ``kernels_at`` and ``cell_quality_`` give the others.

    Parameters
    ----------
    matcher : BasePSFMatcher
        The method for each cell. It is copied, and stays unfitted.
    grid : tuple of int
        The number of cells, ``(nx, ny)``.
    """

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
        if not isinstance(self.matcher, BasePSFMatcher) or not is_method(type(self.matcher)):
            raise TypeError(
                f'matcher must be a matcher for single PSFs, such as AutoMatcher(), but is '
                f'{self.matcher!r}.'
            )
        check_grid(self.grid)
        psfs = list_psfs(psf1, psf2, more)
        check_fit_arguments(self.matcher, len(psfs), target)
        names = name_psfs(psfs, names)
        fields = [as_field(psf, name, shape) for psf, name in zip(psfs, names, strict=True)]
        frame = _common_shape(fields, names, shape)
        nodes = cell_centers(frame, check_grid(self.grid, frame))

        self._result = None
        task = _FieldProblem(fields, [frame] * len(fields), names, target, pixel_scale)
        fits, solution = task.solve(self.matcher, nodes, is_chosen=False)
        adopt(self, solution, all(fit.converged_ for fit in fits))
        _warn_of_cells(fits, solution)
        return self

    def _remarks(self) -> list[str]:
        grid = self._solution.grid
        return [] if grid is None else grid.describe(type(self.matcher).__name__)


register_wrapper(SpatiallyVaryingMatcher)


@dataclass(frozen=True)
class ChosenGrid:
    """What `on_chosen_grid` returns."""

    matcher: BasePSFMatcher
    grid: tuple[int, int]
    shapes: Sequence[Shape] | None

    def fit(
        self,
        *psfs: Any,
        target: Any = None,
        pixel_scale: Any = None,
        names: Sequence[str] | None = None,
    ) -> BasePSFMatcher:
        """Return a fitted copy of the matcher. The arguments are those of its own ``fit``."""
        check_fit_arguments(self.matcher, len(psfs), target)
        names = name_psfs(psfs, names)
        shapes: Sequence[Shape | None] = self.shapes or [None] * len(psfs)
        fields = list(map(as_field, psfs, names, shapes))
        frames = [
            shape or field.shape or _common_shape(fields, names, None)
            for shape, field in zip(shapes, fields, strict=True)
        ]
        task = _FieldProblem(fields, frames, names, target, pixel_scale)
        nodes = edge_nodes(task.overlap, check_grid(self.grid, task.overlap))
        fits, solution = task.solve(self.matcher, nodes, is_chosen=True)
        _warn_of_cells(fits, solution)

        # The method's own attributes describe the most central cell in which it had work to do.
        x, y = np.meshgrid(*nodes)
        distances = np.hypot(x - task.center[0], y - task.center[1]).ravel()
        is_idle = [all(map(is_identity, fit.kernel_arrays_)) for fit in fits]
        matcher: BasePSFMatcher = fits[np.lexsort((distances, is_idle))[0]]
        adopt(matcher, solution, all(fit.converged_ for fit in fits))
        return matcher


def on_chosen_grid(
    matcher: BasePSFMatcher, grid: tuple[int, int], shapes: Sequence[Shape] | None = None
) -> ChosenGrid:
    """
    Prepare a fit on a grid that the data called for, and the user did not.

    Its ``fit`` returns a matcher of the method's own class, so that a program which expects single
    kernels finds all that it knows. On a frame of another shape, that matcher applies the kernels
    of the center, with a warning.

    Parameters
    ----------
    matcher : BasePSFMatcher
        The method. It stays unfitted.
    grid : tuple of int
        The number of nodes, ``(nx, ny)``. The outer ones lie on the edges of the frames' overlap.
    shapes : sequence of tuple of int, optional
        The ``(ny, nx)`` of each frame, which may differ. By default those of the PSF fields.
    """
    return ChosenGrid(matcher, grid, shapes)


@dataclass(frozen=True, eq=False)
class _FieldProblem:
    """PSF fields of frames that share their first pixel."""

    fields: Sequence[PSFField]
    shapes: Sequence[Shape]
    names: Sequence[str]
    target: Any
    pixel_scale: Any

    @property
    def overlap(self) -> Shape:
        return tuple(map(min, zip(*self.shapes, strict=True)))

    @property
    def center(self) -> tuple[float, float]:
        return (self.overlap[1] - 1) / 2, (self.overlap[0] - 1) / 2

    def at(self, x: float, y: float) -> Problem:
        psfs = [field.at(x, y) for field in self.fields]
        return Problem.prepare(psfs, self.target, self.pixel_scale, self.names)

    def solve(
        self, matcher: BasePSFMatcher, nodes: tuple[FloatArray, FloatArray], *, is_chosen: bool
    ) -> tuple[list[BasePSFMatcher], Solution]:
        """Return a fit for each node, with x varying fastest, and the solution that they make."""
        columns, rows = nodes
        positions = [(float(x), float(y)) for y in rows for x in columns]
        problems = [self.at(x, y) for x, y in positions]
        if is_round(self.target):
            problems = with_round_target(problems, matcher)
        fits = fit_problems(matcher, problems)
        cells = [
            Cell(x, y, fit.quality_, fit.converged_)
            for (x, y), fit in zip(positions, fits, strict=True)
        ]

        def on_nodes(stamps: list[FloatArray]) -> FloatArray:
            planes = stack(stamps).swapaxes(0, 1)
            return planes.reshape(len(planes), len(rows), len(columns), *planes.shape[2:])

        solutions = [solution_of(fit) for fit in fits]
        grid = CellGrid(
            cells=cells,
            kernels=on_nodes([one.kernels for one in solutions]),
            psfs=on_nodes([one.problem.psfs for one in solutions]),
            frame_shapes=[tuple(map(int, shape)) for shape in self.shapes],
            remarks=[] if is_chosen else remarks_of(fits[cells.index(worst_cell(cells))]),
            is_chosen=is_chosen,
        )
        central, profiles = self.at(*self.center), {one.problem.round_psf for one in solutions}
        if len(profiles) == 1 and (profile := profiles.pop()):
            central = aim_at(central, profile, solutions[0].problem.psfs.shape[1:])
        return fits, Solution(central, grid.central(), grid)


def _warn_of_cells(fits: Sequence[BasePSFMatcher], solution: Solution) -> None:
    """Issue the warnings of a single fit, each once for the whole grid."""
    assert solution.grid is not None
    warn_of_doubts([solved_problem(fit) for fit in fits])
    cells, worst = solution.grid.cells, solution.grid.worst
    if not worst.converged:
        fit = fits[cells.index(worst)]
        warn(
            f'{sum(not cell.converged for cell in cells)} of {len(cells)} cells missed the '
            f'tolerance of {fit.tolerance:.2%}. The worst, at {worst}, leaves a relative residual '
            f'of {worst.quality.excess_mismatch:.2%} beyond what the noise of the PSFs explains. '
            f'{advice_of(fit)}',
            MatchWarning,
        )
    warn_of_ringing(max(fits, key=lambda fit: (fit.converged_, fit.quality_.negative_weight)))


def _common_shape(fields: Sequence[PSFField], names: Sequence[str], shape: Shape | None) -> Shape:
    """Return the shape of the frame that all fields describe."""
    known = {name: f.shape for name, f in zip(names, fields, strict=True) if f.shape is not None}
    if shape is None and len(set(known.values())) != 1:
        found = f'they state {known}' if known else 'none states it'
        raise ValueError(
            f'The PSF fields must agree on the shape of the frame, but {found}. '
            'Give shape=image.shape.'
        )
    frame = tuple(map(int, next(iter(known.values())) if shape is None else shape))
    if len(frame) != 2:
        raise ValueError(f'shape must be the (ny, nx) of a frame, but is {frame}.')
    return frame
