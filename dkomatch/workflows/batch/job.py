"""One job of a batch, as a worker runs it."""

import io
import math
import threading
import time
import warnings
from contextlib import ExitStack, redirect_stderr, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from astropy.utils.exceptions import AstropyUserWarning

from dkomatch.core.config import conf
from dkomatch.io.outputs import Outputs, check_outputs, write_together
from dkomatch.io.work_folder import remove_if_abandoned, work_folder
from dkomatch.sources.check import verdict
from dkomatch.workflows.batch.manifest import Job
from dkomatch.workflows.batch.record import RECORD_NAME, Record, fingerprint, relative, stamp
from dkomatch.workflows.match import match_files

_STAGE_PREFIX = '.partial-batch-'
# Warning filters, conf and matplotlib belong to a whole process, whatever threads a worker has.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Outcome:
    """How a job ended."""

    status: Literal['done', 'skipped', 'failed', 'unfinished']
    #: Cells of the summary, by column.
    metrics: dict[str, Any] = field(default_factory=dict)
    error: str = ''


def failure(error: Exception, stage: Path | None = None) -> Outcome:
    """Describe an error in one line, with its type unless it is one that explains itself."""
    text = ' '.join(str(error).split())
    if stage is not None:
        text = text.replace(str(stage), str(stage.parent))
    is_plain = text and isinstance(error, OSError | ValueError)
    return Outcome('failed', error=text if is_plain else f'{type(error).__name__}: {text}')


def check_folder(job: Job, *, overwrite: bool) -> dict[str, str]:
    """Refuse to replace what the batch did not write, and return the stamps of what it did."""
    check_outputs(job.outputs(), job.inputs(), overwrite=True)
    own = Record.read(job.folder).own_files(job)
    for path in job.outputs():
        if path.exists() and path.name not in own and not overwrite:
            raise FileExistsError(
                f'{path} exists, and was not written by this batch or has changed since. Remove '
                'it, give another output_dir, or replace it with --overwrite.'
            )
    return own


def run_job(job: Job, settings: dict[str, int], *, attempt: str, overwrite: bool) -> Outcome | None:
    """
    Match in a temporary folder under the `conf` of ``settings``, then move the files into place.

    If that folder exists, this very attempt has taken a worker down before. It then returns None,
    rather than let the scheduler try it on one worker after another.
    """
    stage = job.folder / f'{_STAGE_PREFIX}{attempt}'
    with _ONE_AT_A_TIME, ExitStack() as stack:
        try:
            if stage.exists():
                return None
            outputs = Outputs([job.folder / RECORD_NAME, *job.outputs()])
            earlier = check_folder(job, overwrite=overwrite)
            stack.enter_context(work_folder(stage))
            for name, value in settings.items():
                stack.enter_context(conf.set_temp(name, value))
            # Taken first, so that an input which changes meanwhile is matched again next time.
            digest = fingerprint(job)
            metrics = _match(job, stage)
            record = Record(fingerprint=digest, earlier=earlier, metrics=metrics)
            return Outcome('done', _publish(job, stage, outputs, record))
        except Exception as error:
            return failure(error, stage)


def clean_up(job: Job) -> None:
    """Remove the temporary files of killed attempts."""
    with suppress(OSError):
        for stage in list(job.folder.glob(f'{_STAGE_PREFIX}*')):
            remove_if_abandoned(stage)


def _match(job: Job, stage: Path) -> dict[str, Any]:
    """Write the job's files to ``stage``, and return its cells of the summary."""
    start = time.perf_counter()
    # The job's own progress bars would garble that of the batch.
    with warnings.catch_warnings(record=True) as caught, redirect_stderr(io.StringIO()):
        warnings.simplefilter('always', AstropyUserWarning)
        result = match_files(job.images, stage, **job.options)
    check = result.check
    measured = {'residual': check.residual, 'systematic': check.systematic}
    return asdict(result.quality) | {
        'check': verdict(check),
        'n_stars': int(check.n_stars),
        **{name: float(value) for name, value in measured.items() if math.isfinite(value)},
        'converged': bool(result.matcher.converged_),
        'seconds': round(time.perf_counter() - start, 2),
        'warnings': ' '.join(dict.fromkeys(str(warning.message) for warning in caught)),
        'notes': ' '.join(result.notes),
    }


def _publish(job: Job, stage: Path, outputs: Outputs, record: Record) -> dict[str, Any]:
    """Record the files of ``stage`` and give them their names, the report last."""
    stamps = {path.name: stamp(stage / path.name) for path in job.outputs()}
    read, metrics = {relative(path, job) for path in job.inputs()}, record.metrics
    if stale := sorted(set(record.earlier) - set(stamps) - read):
        remark = f'Left from an earlier job, and no part of this match: {", ".join(stale)}.'
        metrics = metrics | {'warnings': f'{metrics["warnings"]} {remark}'.strip()}
    record = replace(record, manifest=relative(job.manifest, job), outputs=stamps, metrics=metrics)
    with write_together(outputs) as temporary:
        record.write(stage / RECORD_NAME)
        for path in outputs:
            (stage / path.name).replace(temporary[path])
    return metrics
