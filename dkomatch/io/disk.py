"""Arrays that stay in a file, and cost memory only for the part that is read."""

import tempfile
import weakref
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dkomatch.core.types import Shape
from dkomatch.image.box import Box


class OpenFile:
    """A file that stays open for as long as something refers to it."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.stream = stream
        weakref.finalize(self, stream.close)

    @classmethod
    def scratch(cls) -> 'OpenFile':
        """Open a file without a name, of which even a kill leaves nothing."""
        return cls(tempfile.TemporaryFile())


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
        file.stream.truncate(shape[0] * shape[1] * np.dtype(dtype).itemsize)
        return cls(file, 0, shape, dtype)

    def __getitem__(self, region: Box) -> NDArray[Any]:
        rows, columns = region
        shape = (rows.stop - rows.start, self.shape[1])
        mapped = np.memmap(self._file.stream, self.dtype, 'r', self._address(rows.start, 0), shape)
        return np.array(mapped[:, columns], dtype=self.dtype.newbyteorder('='))

    def __setitem__(self, region: Box, values: NDArray[Any]) -> None:
        # Unlike a write to a memory map, this raises an error when the disk is full.
        rows, columns = region
        stream = self._file.stream
        lines = np.ascontiguousarray(values, self.dtype)
        if lines.shape[1] == self.shape[1]:
            lines = lines.reshape(1, -1)
        for row, line in enumerate(lines, rows.start):
            stream.seek(self._address(row, columns.start))
            stream.write(line.data)
        stream.flush()

    def _address(self, row: int, column: int) -> int:
        return self._offset + (row * self.shape[1] + column) * self.dtype.itemsize
