"""Writing files so that nothing is lost and nothing is left half-written."""

import os
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from dkomatch.core.types import PathLike


def check_outputs(
    outputs: Iterable[PathLike], inputs: Iterable[PathLike] = (), *, overwrite: bool
) -> None:
    """Refuse outputs that are inputs, that exist without ``overwrite``, or that cannot be made."""
    sources = [path for path in map(Path, inputs) if path.exists()]
    for output in map(Path, outputs):
        if output.is_dir():
            raise IsADirectoryError(f'The output {output} is a folder. Give the name of a file.')
        if output.exists() and any(output.samefile(source) for source in sources):
            raise FileExistsError(
                f'The output {output} is also an input, and an input is never replaced. '
                'Write somewhere else.'
            )
        if output.exists() and not overwrite:
            raise FileExistsError(
                f'{output} exists. Write somewhere else, or replace it with --overwrite '
                '(overwrite=True in Python).'
            )
        folder = next(parent for parent in output.absolute().parents if parent.exists())
        if not folder.is_dir():
            raise NotADirectoryError(f'Cannot write {output}: {folder} is not a folder.')
        if not os.access(folder, os.W_OK):
            raise PermissionError(f'Cannot write {output}: {folder} is read-only.')


@contextmanager
def atomic_output(path: PathLike) -> Iterator[Path]:
    """
    Give a temporary name to write to, which becomes ``path`` only if the block succeeds.

    The name ends as ``path`` does, because writers choose the format and compression by it.
    """
    final = Path(path).absolute()
    final.parent.mkdir(parents=True, exist_ok=True)
    temporary = final.with_name(f'.partial-{secrets.token_hex(6)}{"".join(final.suffixes[-2:])}')
    try:
        yield temporary
        with temporary.open('rb+') as file:
            os.fsync(file.fileno())
        temporary.replace(final)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def write_together(paths: Sequence[Path]) -> Iterator[dict[Path, Path]]:
    """
    Give a temporary name for each of ``paths``, which all get theirs if the block succeeds.

    The last gets its name last, and loses it first, so that it marks a finished job.
    """
    with ExitStack() as stack:
        # The stack unwinds backwards.
        yield {path: stack.enter_context(atomic_output(path)) for path in reversed(paths)}
        paths[-1].unlink(missing_ok=True)
