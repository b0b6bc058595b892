"""Writing the outputs of a job as one transaction: a folder gets all of them, or none."""

import errno
import os
import secrets
import shutil
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType
from typing import TypeAlias

from dkomatch.core.errors import ImageWarning, warn
from dkomatch.core.types import PathLike
from dkomatch.io.failures import explained, explaining

#: The inode, size and time of change of a file, or None where there is no file.
_Version: TypeAlias = tuple[int, int, int] | None


class Outputs(list[Path]):
    """The paths that a job is to write, with what was there when it began."""

    def __init__(self, paths: Iterable[PathLike]) -> None:
        super().__init__(map(Path, paths))
        self.versions = {path: _version(path) for path in self}


def check_outputs(
    outputs: Iterable[PathLike],
    inputs: Iterable[PathLike] = (),
    *,
    overwrite: bool,
    related: Iterable[Path] = (),
) -> Outputs:
    """
    Refuse outputs that are inputs, that exist without ``overwrite``, or that cannot be made.

    Call it before the work, and give the result to `write_together`.

    Parameters
    ----------
    outputs, inputs : iterable of path-like
        All that the job writes, and all that it reads.
    overwrite : bool
        Whether the outputs that exist now may be replaced.
    related : iterable of Path
        What a run with other options may have written. If outputs are replaced, a warning names
        those of these files that stay beside them.
    """
    checked = Outputs(outputs)
    sources = {_identity(path) for path in inputs} - {None}
    places: set[Path] = set()
    for output in checked:
        _check_can_write(output)
        if _identity(output) in sources:
            raise FileExistsError(
                f'The output {output} is also an input, and an input is never replaced. '
                'Write somewhere else.'
            )
        if checked.versions[output] and not overwrite:
            raise FileExistsError(
                f'{output} exists. Write somewhere else, or replace it with --overwrite '
                '(overwrite=True in Python).'
            )
        if (place := output.parent.resolve() / output.name) in places:
            raise ValueError(f'Two outputs would be written to {output}. Give each its own name.')
        places.add(place)
    if any(checked.versions.values()):
        known = sources | {None, *map(_identity, checked)}
        _warn_of_leftovers([path for path in related if _identity(path) not in known])
    return checked


@contextmanager
def write_together(paths: Sequence[Path]) -> Iterator[dict[Path, Path]]:
    """
    Give a temporary path for each output, and move all into place if the block succeeds.

    After an error or a signal, the earlier files are as they were and nothing temporary is left.
    If another run has written one of the files since `check_outputs` returned ``paths``, this one
    is refused. The last path gets its name last and loses it first, so that it marks a finished job
    even after SIGKILL.
    """
    transaction = _Transaction(paths if isinstance(paths, Outputs) else Outputs(paths))
    with _Interrupts(transaction.discard) as interrupts:
        try:
            transaction.begin()
            with transaction.naming_outputs():
                yield dict(transaction.staged)
            transaction.flush()
            interrupts.defer()
            transaction.commit()
        finally:
            interrupts.defer()
            transaction.discard()


@contextmanager
def atomic_output(path: PathLike | Outputs) -> Iterator[Path]:
    """Do as `write_together` for one file, or for the one that `check_outputs` returned."""
    paths = path if isinstance(path, Outputs) else Outputs([path])
    with write_together(paths) as temporary:
        yield temporary[paths[0]]


def _version(path: Path) -> _Version:
    try:
        status = path.lstat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def _identity(path: PathLike) -> tuple[int, int] | None:
    """Return what all names of one file have in common."""
    try:
        status = Path(path).stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _check_can_write(output: Path) -> None:
    folder = next(parent for parent in output.absolute().parents if _identity(parent))
    if not folder.is_dir():
        raise NotADirectoryError(f'Cannot write {output}: {folder} is not a folder.')
    if not os.access(folder, os.W_OK):
        raise PermissionError(f'Cannot write {output}: {folder} is read-only.')
    with explaining(f'write {output}'):
        # Only in a folder that exists does the file system say whether it takes a name.
        for name in output.absolute().relative_to(folder).parts:
            with suppress(FileNotFoundError):
                (folder / name).lstat()
    if output.is_dir():
        raise IsADirectoryError(f'The output {output} is a folder. Give the name of a file.')
    if output.exists() and not output.is_file():
        raise OSError(f'The output {output} is not a regular file. Give the name of one.')


def _warn_of_leftovers(paths: Sequence[Path]) -> None:
    if paths:
        names = ', '.join(map(str, sorted(paths)))
        warn(
            f'From an earlier run, and not replaced by this one: {names}. Delete or move what does '
            'not belong with the new outputs.',
            ImageWarning,
        )


class _Transaction:
    """New files that wait in a hidden folder beside their places, under their own names."""

    def __init__(self, outputs: Outputs) -> None:
        self._outputs, self._name = outputs, f'.partial-{secrets.token_hex(6)}'
        self.staged = {path: path.absolute().parent / self._name / path.name for path in outputs}
        self._backups = {
            path: staged.with_name(f'{self._name}-{index}')
            for index, (path, staged) in enumerate(self.staged.items())
        }

    def begin(self) -> None:
        self._check_unchanged()
        for path, staged in self.staged.items():
            with explaining(f'write {path}'):
                staged.parent.mkdir(parents=True, exist_ok=True)

    @contextmanager
    def naming_outputs(self) -> Iterator[None]:
        """Name the output in an error of the block, and never its temporary path."""
        try:
            yield
        except OSError as error:
            named = [path for path, staged in self.staged.items() if str(staged) in str(error)]
            if _is_worded(error):
                for path in named:
                    error.args = (str(error).replace(str(self.staged[path]), str(path)),)
                raise
            if error.filename is not None and not named:
                raise explained(error, f'open {error.filename}') from error
            times = {path: (_version(one) or (0,))[-1] for path, one in self.staged.items()}
            path = named[0] if named else max(times, key=times.__getitem__)
            raise explained(error, f'write {path}') from error

    def flush(self) -> None:
        """Wait for the disk, which may only now say that it is full."""
        for path, staged in self.staged.items():
            with explaining(f'write {path}'), staged.open('rb+') as file:
                os.fsync(file.fileno())

    def commit(self) -> None:
        """Move the new files into place, or else put the earlier ones back."""
        self._check_unchanged()
        earlier = [path for path in self._outputs if self._outputs.versions[path]]
        if earlier and len(self._outputs) == 1:
            with explaining(f'replace {earlier[0]}'):
                self.staged[earlier[0]].replace(earlier[0])
            return
        new = {path: _version(staged) for path, staged in self.staged.items()}
        try:
            for path in reversed(earlier):
                with explaining(f'replace {path}'), suppress(FileNotFoundError):
                    path.replace(self._backups[path])
                if _version(self._backups[path]) != self._outputs.versions[path]:
                    raise _taken(path)
            for path, staged in self.staged.items():
                _move_exclusively(staged, path)
        except BaseException:
            self._roll_back(new)
            raise

    def discard(self) -> None:
        for folder in {staged.parent for staged in self.staged.values()}:
            # Removing known names needs no file descriptor, of which there may be none left.
            for path in (*self.staged.values(), *self._backups.values()):
                with suppress(OSError):
                    (folder / path.name).unlink()
            try:
                folder.rmdir()
            except OSError:
                shutil.rmtree(folder, ignore_errors=True)

    def _check_unchanged(self) -> None:
        for path, version in self._outputs.versions.items():
            if _version(path) not in (version, None):
                raise _taken(path)
            # A file that was deleted meanwhile is in nobody's way.
            self._outputs.versions[path] = _version(path) and version

    def _roll_back(self, new: dict[Path, _Version]) -> None:
        for path in reversed(self._outputs):
            if _version(path) == new[path]:
                with suppress(OSError):
                    path.unlink()
        for path, backup in list(self._backups.items()):
            try:
                if _version(backup):
                    backup.replace(path)
            except OSError as error:
                # Never delete the only copy.
                self.staged.clear()
                raise explained(error, f'restore {path} from {backup}') from error


def _is_worded(error: OSError) -> bool:
    """Tell whether an error has a message of this package, and not of the system or a library."""
    trace = error.__traceback__
    while trace is not None and trace.tb_next is not None:
        trace = trace.tb_next
    module = '' if trace is None else trace.tb_frame.f_globals.get('__name__', '')
    return error.strerror is None and module.startswith('dkomatch.')


def _move_exclusively(source: Path, path: Path) -> None:
    """Give a file a name that no other has. Unlike a rename, a link is refused if one has."""
    try:
        os.link(source, path)
    except OSError as error:
        if _version(path):
            raise _taken(path) from None
        with explaining(f'write {path}'):
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EIO):
                raise
            # Some file systems have no links.
            source.replace(path)


def _taken(path: Path) -> FileExistsError:
    return FileExistsError(
        f'Another run wrote {path} while this one worked, so this one has written nothing. Give '
        'each run its own outputs.'
    )


class _Interrupts:
    """
    Clean up before a signal ends the program, or after `defer` hold it until the block is left.

    Python handles signals in the main thread alone, so in any other this does nothing.
    """

    def __init__(self, clean_up: Callable[[], None]) -> None:
        self._clean_up, self._is_deferring = clean_up, False
        self._pending: list[int] = []
        names = ('SIGINT', 'SIGTERM', 'SIGHUP')
        is_main = threading.current_thread() is threading.main_thread()
        numbers = [getattr(signal, name) for name in names if is_main and hasattr(signal, name)]
        self._handlers = {
            number: handler
            for number in numbers
            if (handler := signal.getsignal(number)) not in (None, signal.SIG_IGN)
        }

    def __enter__(self) -> '_Interrupts':
        for number in self._handlers:
            signal.signal(number, self._handle)
        return self

    def __exit__(self, *error: object) -> None:
        self._restore()
        for number in self._pending:
            signal.raise_signal(number)

    def defer(self) -> None:
        self._is_deferring = True

    def _restore(self) -> None:
        # SIGINT comes last, since its own handler can break off this loop.
        for number, handler in reversed(self._handlers.items()):
            if signal.getsignal(number) == self._handle:
                signal.signal(number, handler)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if self._is_deferring:
            self._pending.append(number)
            return
        handler = self._handlers[number]
        try:
            # The program's own handler may let it go on.
            if callable(handler):
                handler(number, frame)
                return
        except BaseException:
            self._finish()
            raise
        self._finish()
        signal.signal(number, handler)
        signal.raise_signal(number)

    def _finish(self) -> None:
        self.defer()
        self._clean_up()
        self._restore()
