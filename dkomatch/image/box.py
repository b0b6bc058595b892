"""Rectangles of pixels."""

from collections.abc import Iterator
from typing import NamedTuple

from dkomatch.core.types import Shape

#: The pixels of one strip, which bound the memory that a job needs.
STRIP_PIXELS = 2**23


class Box(NamedTuple):
    """A rectangle of pixels. It indexes an array, once it is `clipped` to that array."""

    rows: slice
    columns: slice

    @classmethod
    def of(cls, shape: Shape) -> 'Box':
        """Return all the pixels of an array of shape ``(ny, nx)``."""
        return cls(slice(0, shape[0]), slice(0, shape[1]))

    @classmethod
    def around(cls, x: float, y: float, half: int) -> 'Box':
        """Return the square of side ``2 * half + 1`` on the pixel nearest to a 0-based position."""
        return cls(*(slice(round(at) - half, round(at) + half + 1) for at in (y, x)))

    @property
    def shape(self) -> Shape:
        """The height and the width."""
        return tuple(side.stop - side.start for side in self)

    @property
    def origin(self) -> tuple[int, int]:
        """The ``(x, y)`` of the first pixel."""
        return self.columns.start, self.rows.start

    @property
    def is_empty(self) -> bool:
        """Whether there is no pixel, as in a box that was clipped to an array it does not touch."""
        return min(self.shape) <= 0

    def grown(self, margin: Shape) -> 'Box':
        """Return the rectangle with a margin of ``(rows, columns)`` on all sides."""
        return Box(*(slice(s.start - m, s.stop + m) for s, m in zip(self, margin, strict=True)))

    def clipped(self, shape: Shape) -> 'Box':
        """Return the part that lies in an array of ``shape``."""
        return Box(
            *(slice(max(s.start, 0), min(s.stop, n)) for s, n in zip(self, shape, strict=True))
        )

    def within(self, outer: 'Box') -> 'Box':
        """Return the same pixels, counted from the corner of ``outer``."""
        return Box(
            *(slice(s.start - o.start, s.stop - o.start) for s, o in zip(self, outer, strict=True))
        )

    def tiles(self, shape: Shape) -> Iterator['Box']:
        """Cover the rectangle, row by row, with tiles of at most ``(ny, nx)`` pixels."""
        rows, columns = self
        for y in range(rows.start, rows.stop, shape[0]):
            for x in range(columns.start, columns.stop, shape[1]):
                yield Box(
                    slice(y, min(y + shape[0], rows.stop)),
                    slice(x, min(x + shape[1], columns.stop)),
                )

    def strips(self) -> list['Box']:
        """Cover the rectangle with strips of whole rows."""
        width = self.shape[1]
        return list(self.tiles((max(STRIP_PIXELS // width, 1), width)))
