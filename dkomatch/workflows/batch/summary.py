"""The table that says what became of each job of a batch."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import MaskedColumn, Table

from dkomatch.core.errors import locking_filters
from dkomatch.io.manifest_columns import squeeze
from dkomatch.io.outputs import atomic_output, check_outputs
from dkomatch.io.spreadsheet import as_text, has_row
from dkomatch.workflows.batch.job import Outcome
from dkomatch.workflows.batch.manifest import Job

_QUALITY = (
    *('mismatch', 'noise_floor', 'broadening', 'delta_ee'),
    *('undershoot', 'negative_weight', 'noise_gain'),
)
_COLUMNS: dict[str, type] = {
    'row': int,
    **dict.fromkeys(('status', 'images', 'output_dir'), str),
    'check': str,
    'n_stars': int,
    **dict.fromkeys(('residual', 'systematic'), float),
    'converged': bool,
    **dict.fromkeys((*_QUALITY, 'seconds'), float),
    **dict.fromkeys(('error', 'warnings', 'notes', 'comment'), str),
}


def summary_path(manifest: Path) -> Path:
    """Return where the summary of a manifest is written."""
    return manifest.with_name(f'{manifest.stem}_summary.csv')


def check_summary(path: Path, *, overwrite: bool) -> None:
    """Refuse to replace a file that is not the summary of an earlier run."""

    def is_header(cells: list[str]) -> bool:
        # A spreadsheet may have saved it again. A column that the user has added would be lost.
        names = {squeeze(cell) for cell in cells if cell}
        return {'row', 'status', 'outputdir'} <= names <= set(map(squeeze, _COLUMNS))

    overwrite = overwrite or (path.is_file() and has_row(path, is_header))
    check_outputs([path], overwrite=overwrite)


def write_summary(path: Path, outcomes: Mapping[Job, Outcome]) -> Table:
    """Write a row for each job as CSV, and return the same as a table."""
    rows = [_cells(job, outcome) for job, outcome in outcomes.items()]
    lines = [[_format(row.get(name, '')) for name in _COLUMNS] for row in rows]
    # Spreadsheets need the byte-order mark to see UTF-8, and scripts are better off without it.
    encoding = 'utf-8' if all(cell.isascii() for line in lines for cell in line) else 'utf-8-sig'
    with (
        atomic_output(path) as temporary,
        temporary.open('w', encoding=encoding, errors='replace', newline='') as file,
    ):
        csv.writer(file).writerows([list(_COLUMNS), *lines])
    with locking_filters():
        return Table({name: _column(rows, name, kind) for name, kind in _COLUMNS.items()})


def _cells(job: Job, outcome: Outcome) -> dict[str, Any]:
    def short(path: Path) -> str:
        home = job.manifest.parent
        return str(path.relative_to(home) if path.is_relative_to(home) else path)

    return outcome.metrics | {
        'row': job.row,
        'status': outcome.status,
        'images': ' | '.join(map(short, job.images)),
        'output_dir': short(job.folder),
        'error': outcome.error,
        'comment': job.comment,
    }


def _format(value: Any) -> str:
    if isinstance(value, str):
        return as_text(' '.join(value.splitlines()))
    return f'{value:.6g}' if isinstance(value, float) else str(value)


def _column(rows: list[dict[str, Any]], name: str, kind: type) -> Any:
    """Return a column, in which a value that a job does not have is masked."""
    values: Any = np.array([row.get(name, kind()) for row in rows], kind)
    if kind is str or name == 'row':
        return values
    missing = [name not in row for row in rows]
    return MaskedColumn(values, mask=missing, format='.4g' if kind is float else None)
