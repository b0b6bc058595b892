"""Arrays that stay in a file, and cost memory only for the part that is read. Thread-safe."""

import mmap
import tempfile
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dkomatch.core.types import Shape
from dkomatch.image.box import Box
from dkomatch.io.failures import explaining

#: Bytes are converted and copied in pieces that fit in a processor's cache.
CHUNK_BYTES = 2**20


class OpenFile:
    """A file that stays open for as long as something refers to it, and that errors name."""

    def __init__(self, stream: IO[bytes], name: str, advice: str = '') -> None:
        self._stream, self._name, self._advice = stream, name, advice
        self._position_lock = threading.Lock()
        self.close = weakref.finalize(self, stream.close)

    @classmethod
    def open(cls, path: Path, mode: str = 'rb') -> 'OpenFile':
        """Open a file for reading, or with the mode ``'w+b'`` make one."""
        with explaining(f'{"read" if mode == "rb" else "write"} {path}'):
            return cls(path.open(mode, buffering=0), str(path))

    @classmethod
    def scratch(cls) -> 'OpenFile':
        """Open a file without a name, of which even a kill leaves nothing."""
        advice = 'The environment variable TMPDIR chooses the temporary folder.'
        with explaining('write a temporary file', advice):
            stream = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        return cls(stream, f'a temporary file in {tempfile.gettempdir()}', advice)

    def read(self, start: int, stop: int) -> bytes:
        """Return a range of bytes, or as much of it as the file has."""
        with explaining(f'read {self._name}'), self._position_lock:
            self._stream.seek(start)
            content = b''
            while part := self._stream.read(stop - start - len(content)):
                content += part
            return content

    def chunks(self, start: int, stop: int) -> Iterator[bytes]:
        """Return a long range of bytes in pieces."""
        for position in range(start, stop, CHUNK_BYTES):
            yield self.read(position, min(position + CHUNK_BYTES, stop))

    def mapped(self, start: int, stop: int) -> memoryview:
        """Return a range of bytes, of which only the pages that are touched are read."""
        lead = start % mmap.ALLOCATIONGRANULARITY
        with explaining(f'read {self._name}'):
            try:
                pages = mmap.mmap(
                    self._stream.fileno(),
                    stop - start + lead,
                    access=mmap.ACCESS_READ,
                    offset=start - lead,
                )
            except ValueError:
                raise OSError('It was cut short or closed while it was in use') from None
        return memoryview(pages)[lead:]

    def write(self, start: int, content: Any) -> None:
        """Write a buffer. Unlike a memory map, this raises an error when the disk is full."""
        rest = memoryview(content).cast('B')
        with explaining(f'write {self._name}', self._advice), self._position_lock:
            self._stream.seek(start)
            while rest:
                rest = rest[self._stream.write(rest) :]

    def resize(self, size: int) -> None:
        """Set the length in bytes. What has not been written is zero."""
        with explaining(f'write {self._name}', self._advice), self._position_lock:
            self._stream.truncate(size)


class DiskArray:
    """
    A 2-D array in a file, read and written by regions.

    The touched pages of a lasting memory map count as resident, so each read maps its own rows
    and lets them go.
    """

    def __init__(self, file: OpenFile, offset: int, shape: Shape, dtype: DTypeLike) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        self._file, self._offset = file, offset

    @classmethod
    def scratch(cls, shape: Shape, dtype: DTypeLike) -> 'DiskArray':
        """Return zeros in a temporary file."""
        file = OpenFile.scratch()
        file.resize(shape[0] * shape[1] * np.dtype(dtype).itemsize)
        return cls(file, 0, shape, dtype)

    def __getitem__(self, region: Box) -> NDArray[Any]:
        rows, columns = region
        native = self.dtype.newbyteorder('=')
        if rows.stop <= rows.start:
            return np.empty((0, self.shape[1]), native)[:, columns]
        content = self._file.mapped(self._address(rows.start, 0), self._address(rows.stop, 0))
        return (
            np.frombuffer(content, self.dtype).reshape(-1, self.shape[1])[:, columns].astype(native)
        )

    def __setitem__(self, region: Box, values: NDArray[Any]) -> None:
        rows, columns = region
        # Only whole rows follow each other in the file.
        is_whole = values.shape[1] == self.shape[1]
        step = max(CHUNK_BYTES // (self.shape[1] * self.dtype.itemsize), 1) if is_whole else 1
        for first in range(0, len(values) if values.size else 0, step):
            lines = np.ascontiguousarray(values[first : first + step], self.dtype)
            self._store(rows.start + first, columns.start, lines)

    def _store(self, row: int, column: int, lines: NDArray[Any]) -> None:
        """Write values that follow each other in the file, and have its type."""
        self._file.write(self._address(row, column), lines.view(np.uint8))

    def _address(self, row: int, column: int) -> int:
        return int(self._offset + (row * self.shape[1] + column) * self.dtype.itemsize)
