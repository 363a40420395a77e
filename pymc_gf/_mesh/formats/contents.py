"""What every reader returns, and how it gets at a file's text and numbers."""

import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._numerics.jit import Floats, Ints


class Contents(NamedTuple):
    """The vertices and cells of a file. Cells may differ in dimension and in size."""

    vertices: Floats  #: Shape ``(n, space)``.
    corners: Ints  #: The vertices of one cell after another, counted from zero.
    sizes: Ints  #: The number of corners of each cell.
    dims: Ints  #: The dimension of each cell.
    curved: int = 0  #: The cells that had further nodes beside their corners.

    @classmethod
    def of_faces(cls, vertices: Any, corners: Any, sizes: Any) -> "Contents":
        """Return contents whose cells are points, segments or polygons, as their sizes say."""
        sizes = whole(sizes)
        return cls(np.asarray(vertices, float), whole(corners), sizes, np.minimum(sizes - 1, 2))


def whole(numbers: Any) -> Ints:
    """Return counts or indices as integers."""
    numbers = np.asarray(numbers)
    if numbers.dtype.kind == "f" and not np.all(
        np.isfinite(numbers) & (numbers == numbers.round())
    ):
        raise ValueError("a count or an index is not a whole number")
    return numbers.astype(np.int64)


def as_text(content: bytes) -> str:
    """Return the text of a file, with plain line ends."""
    from charset_normalizer import from_bytes

    # Only comments and names hold more than ASCII, so Latin-1 serves for every code page. Columns
    # of numbers look like no language, so no decoding is rejected for its looks.
    decodings = from_bytes(content, cp_isolation=["utf_8", "utf_16", "latin_1"], threshold=np.inf)
    return io.StringIO(str(decodings.best()), newline=None).read()


class NumberReader:
    """Hands out numbers in turn, from text or, given a byte `order`, from binary data.

    Types are NumPy's codes, such as ``"i4"``. Text is parsed at once into doubles, which then stand
    for every type, so one reader serves both forms of a format.
    """

    def __init__(self, content: bytes, order: str | None = None) -> None:
        self._order, self.offset = order, 0
        self._buffer = content if order else np.array(content.split(), float).tobytes()

    def _type(self, code: str) -> str:
        return self._order + code if self._order else "f8"

    def _read(self, dtype: np.dtype, count: Any) -> Any:
        if not 0 <= int(count) * dtype.itemsize <= self.left:
            raise ValueError("it holds less than it announces")
        found = np.frombuffer(self._buffer, dtype, int(count), self.offset)
        self.offset += found.nbytes
        return found

    @property
    def left(self) -> int:
        """The bytes that have not been handed out."""
        return len(self._buffer) - self.offset

    def take(self, code: str, count: Any) -> Any:
        """Return the next `count` numbers."""
        return self._read(np.dtype(self._type(code)), count)

    def integers(self, code: str, count: int) -> list[int]:
        """Return the next few numbers as Python's integers."""
        return [int(number) for number in self.take(code, count).tolist()]

    def table(self, columns: Sequence[tuple[str, int]], rows: int) -> list[Any]:
        """Return an array of shape ``(rows, width)`` for each pair of a type and a width."""
        dtype = np.dtype([("", self._type(code), (width,)) for code, width in columns])
        records = self._read(dtype, rows)
        return [records[name] for name in records.dtype.names]

    def finish(self) -> None:
        """Refuse text with numbers to spare, since those before them may have been misread."""
        if self.left and not self._order:
            raise ValueError("it holds more than it announces")
