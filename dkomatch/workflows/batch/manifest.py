"""The jobs of a batch, from the rows of its manifest."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from astropy.utils.exceptions import AstropyUserWarning

from dkomatch.core.errors import warn
from dkomatch.io.inputs import ReadOptions
from dkomatch.io.manifest import Row, blaming, read_rows
from dkomatch.matchers.registry import matcher_names
from dkomatch.workflows.match import output_paths
from dkomatch.workflows.recipe import Recipe


@dataclass(frozen=True, eq=False)
class Job:
    """One row of a manifest. Its paths are absolute, since workers may run in any folder."""

    manifest: Path
    #: As a spreadsheet numbers it.
    row: int
    images: list[Path]
    folder: Path
    #: Keyword arguments of `match_files`.
    options: dict[str, Any]
    comment: str = ''

    @property
    def recipe(self) -> Recipe:
        """The options that say how the images are matched."""
        return Recipe(**self._options_of(Recipe))

    def inputs(self) -> list[Path]:
        """Return every file that the job reads."""
        files = ReadOptions(**self._options_of(ReadOptions)).check(self.images)
        return [*files, *self.recipe.input_paths()]

    def outputs(self) -> list[Path]:
        """Return every file that the job writes, the report last."""
        weights, kernels = self.options.get('weights'), self.options.get('kernels')
        return output_paths(self.images, self.folder, weights, kernels)

    def _options_of(self, kind: Any) -> dict[str, Any]:
        return {
            one.name: self.options[one.name] for one in fields(kind) if one.name in self.options
        }


def read_manifest(path: Path, **defaults: Any) -> list[Job]:
    """Return the jobs of a manifest. ``defaults`` are for the rows that fit their own kernels."""
    defaults = {name: value for name, value in defaults.items() if value is not None}
    jobs = [_make_job(path, row, defaults) for row in read_rows(path, matcher_names())]
    saved = [str(job.row) for job in jobs if 'kernels' in job.options]
    if saved and 'target' in defaults:
        warn(
            f'{path}, row {", ".join(saved)}: saved kernels are applied as they are, whatever the '
            'target (--target). Empty the cell in the column kernels to fit new ones.',
            AstropyUserWarning,
        )
    return jobs


def _make_job(path: Path, row: Row, defaults: dict[str, Any]) -> Job:
    options = row.options if 'kernels' in row.options else defaults | row.options
    job = Job(path.absolute(), row.number, row.images, row.folder, options, row.comment)
    with blaming(path, row.number):
        # The planes of a cube are counted when it is read.
        if not row.may_be_cube:
            job.recipe.check(len(row.images))
        job.inputs()
    return job
