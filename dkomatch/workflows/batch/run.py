"""Many matches at once, from a manifest."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from astropy.table import Table
from tqdm import tqdm

from dkomatch.core.settings import check_choice, check_integer, check_number
from dkomatch.core.types import PathLike, is_path
from dkomatch.matchers.registry import matcher_names
from dkomatch.psf.model import PSF
from dkomatch.psf.prepare import as_psf
from dkomatch.psf.specification import ROUND, is_keyword, parse_psf
from dkomatch.workflows.batch.cluster import connect, run_jobs
from dkomatch.workflows.batch.job import Outcome, check_folder, clean_up, failure
from dkomatch.workflows.batch.manifest import Job, read_manifest
from dkomatch.workflows.batch.record import Record
from dkomatch.workflows.batch.summary import check_summary, summary_path, write_summary


def match_batch(
    manifest: PathLike,
    *,
    method: str | None = None,
    tolerance: float | None = None,
    target: PathLike | PSF | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
) -> Table:
    """
    Run `match_files` for each row of a manifest, on dask.distributed.

    A job that fails stops no other. Finished jobs are skipped, unless their inputs or options have
    changed. The summary is written beside the manifest as ``<stem>_summary.csv``, also when the
    batch is interrupted.

    Local workers are new processes that import the main script, so a script must call this under
    ``if __name__ == '__main__':``.

    Parameters
    ----------
    manifest : path-like
        A CSV file with the columns ``image1``, ``image2`` and so on, which :doc:`/large_jobs`
        describes.
    method : str, optional
        The method of the rows that name none. By default ``'auto'``.
    tolerance : float, optional
        The mismatch to aim for in the rows that give none.
    target : path-like, PSF or str, optional
        The PSF to reach in the rows that name none, as in `match_files`. Like ``method`` and
        ``tolerance``, it does not apply to rows with saved ``kernels``.
    scheduler : str, optional
        The address of a dask scheduler, whose workers have dkomatch and see the files under the
        same names. By default a cluster is started on this machine, on loopback alone.
    workers : int, optional
        How many jobs run at a time on this machine. By default one for each thread of `conf`.
    overwrite : bool, optional
        Whether to run finished jobs again, and to replace outputs that the batch did not write.
        An input is never replaced.

    Returns
    -------
    `~astropy.table.Table`
        The summary: each job's ``row``, ``status`` (``'done'``, ``'skipped'`` or ``'failed'``),
        the ``check`` on its stars, its metrics, ``warnings`` and ``error``.

    Raises
    ------
    ValueError
        Before any work, if a row cannot be understood, or its outputs are another row's files.
    ConnectionError
        If the scheduler cannot be reached, or is lost.
    """
    _check_cluster(scheduler, workers)
    path = Path(manifest).expanduser()
    jobs = read_manifest(path, **_shared_options(method, tolerance, target))
    _check_clashes(jobs, path)
    check_summary(summary_path(path), overwrite=overwrite)
    outcomes = {job: _triage(job, overwrite) for job in jobs}
    pending = [job for job in jobs if outcomes[job].status == 'unfinished']
    try:
        for job in jobs:
            clean_up(job)
        if pending:
            # The bar is there from the start, since the first job may take minutes.
            with (
                tqdm(desc='Matching', total=len(pending), unit='job', disable=None) as bar,
                connect(scheduler, workers, len(pending)) as client,
            ):
                for job, outcome in run_jobs(client, pending, overwrite=overwrite):
                    outcomes[job] = outcome
                    bar.update()
    finally:
        table = write_summary(summary_path(path), outcomes)
        for job in pending:
            clean_up(job)
    return table


def _check_cluster(scheduler: str | None, workers: int | None) -> None:
    if workers is not None:
        check_integer('workers', workers)
    if scheduler is None:
        return
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise ValueError(
            f'scheduler (--scheduler) must have the form tcp://HOST:PORT, not {scheduler!r}.'
        )
    if workers is not None:
        raise ValueError(
            'workers (--workers) sizes a cluster on this machine, and scheduler (--scheduler) '
            'joins one that has its own. Give only one of them.'
        )


def _shared_options(method: str | None, tolerance: float | None, target: Any) -> dict[str, Any]:
    """Check the options of all rows, and put them in the form that a row's cells take."""
    if method is not None:
        check_choice('method', method, matcher_names())
    if tolerance is not None:
        tolerance = check_number('tolerance', tolerance)
    target = parse_psf(target, 'target (--target)', ROUND)
    if target is not None and not is_keyword(target, ROUND):
        is_file = is_path(target)
        target = Path(target).expanduser().absolute() if is_file else as_psf(target, 'target')
    return {'method': method, 'tolerance': tolerance, 'target': target}


def _check_clashes(jobs: Sequence[Job], manifest: Path) -> None:
    """Refuse jobs whose results would depend on which of them runs first."""
    owners: dict[str, Job] = {}
    for job in jobs:
        if (other := owners.setdefault(_identity(job.folder), job)) is not job:
            raise ValueError(
                f'{manifest}, rows {other.row} and {job.row}: both would write to {job.folder}. '
                'Give each an output_dir of its own.'
            )
    writers = {_identity(path): job for job in jobs for path in job.outputs()}
    for job in jobs:
        for path in job.inputs():
            if writer := writers.get(_identity(path)):
                raise ValueError(
                    f'{manifest}, row {writer.row}: it would write {path}, which is an input of '
                    f'row {job.row}. Give it another output_dir, or use two manifests in turn.'
                )


def _identity(path: Path) -> str:
    """Return a name that is the same through links, and where letter case is not told apart."""
    return os.path.realpath(path).casefold()


def _triage(job: Job, overwrite: bool) -> Outcome:
    """Settle the jobs that need no worker."""
    try:
        record = Record.read(job.folder)
        if not overwrite and record.is_finished(job):
            return Outcome('skipped', record.metrics)
        check_folder(job, overwrite=overwrite)
    except OSError as error:
        return failure(error)
    return Outcome('unfinished')
