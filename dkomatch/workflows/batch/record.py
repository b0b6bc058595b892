"""What a batch remembers in each output folder: which files it wrote, and from what."""

import hashlib
import json
import os
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from dkomatch.psf.model import PSF
from dkomatch.workflows.batch.manifest import Job

RECORD_NAME = '.dkomatch-batch.json'


@dataclass(frozen=True, kw_only=True)
class Record:
    """
    The last job that reached a folder.

    It is saved before the job's files get their names, so that a kill at any moment leaves no
    file of the batch that the batch does not know for its own.
    """

    manifest: str = ''
    fingerprint: str = ''
    #: The `stamp` of each output of that job, by name.
    outputs: dict[str, str] = field(default_factory=dict)
    #: The same for the files of earlier jobs that were still there.
    earlier: dict[str, str] = field(default_factory=dict)
    #: The job's cells of the summary.
    metrics: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def read(cls, folder: Path) -> 'Record':
        """Read a folder's record. One that is missing or damaged vouches for no file."""
        try:
            content = dict(json.loads((folder / RECORD_NAME).read_bytes()))
            # Release 0.1.0 had another name for the metrics.
            record = cls(**{'metrics': content.pop('figures', {}), **content})
        except (OSError, ValueError, TypeError):
            return cls()
        tables = record.outputs, record.earlier, record.metrics
        return record if all(isinstance(table, dict) for table in tables) else cls()

    def write(self, path: Path) -> None:
        """Save the record."""
        path.write_text(json.dumps(asdict(self), indent=1))

    def is_finished(self, job: Job) -> bool:
        """Tell whether this very job has left all its files, and nobody has changed them."""
        stamps = {path.name: stamp(path) for path in job.outputs()}
        return (
            all(stamps.values()) and self.outputs == stamps and self.fingerprint == fingerprint(job)
        )

    def own_files(self, job: Job) -> dict[str, str]:
        """Return the stamps of the files that this job, or its manifest, has written here."""
        if self.manifest != relative(job.manifest, job) and self.fingerprint != fingerprint(job):
            return {}
        known = [*self.outputs.items(), *self.earlier.items()]
        return {name: value for name, value in known if stamp(job.folder / name) == value}


def stamp(path: Path) -> str:
    """Return a file's size and time of change, which a renaming keeps; '' if there is none."""
    try:
        status = path.stat()
    except OSError:
        return ''
    return f'{status.st_size} bytes at {status.st_mtime_ns}'


def fingerprint(job: Job) -> str:
    """Return a digest that changes with the job's inputs or options, but not with its row."""

    def describe(value: Path | PSF) -> Any:
        if isinstance(value, PSF):
            sampling = [str(value.pixel_scale), value.oversampling, value.kind, value.center]
            return [hashlib.sha256(value.data.tobytes()).hexdigest(), sampling, value.noise]
        return relative(value, job)

    facts = [job.images, job.options, [stamp(path) for path in job.inputs()]]
    return hashlib.sha256(json.dumps(facts, default=describe, sort_keys=True).encode()).hexdigest()


def relative(path: Path, job: Job) -> str:
    """Return a path as seen from a job's folder, so that the whole tree can be moved."""
    try:
        return os.path.relpath(os.path.realpath(path), os.path.realpath(job.folder))
    except ValueError:  # on another drive
        return str(path)
