"""PLY files: text, or binary in either byte order, with any further elements and properties."""

import re
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..._numerics.jit import Ints
from .contents import Contents, NumberReader, as_text, whole

_ORDERS = {"ascii": None, "binary_little_endian": "<", "binary_big_endian": ">"}
_OLD_TYPES = {
    "char": "int8",
    "uchar": "uint8",
    "short": "int16",
    "ushort": "uint16",
    "int": "int32",
    "uint": "uint32",
    "float": "float32",
    "double": "float64",
}


class _Property(NamedTuple):
    name: str
    code: str  #: The type of its values.
    count_code: str | None  #: For a list, the type of its length.


class _Column(NamedTuple):
    """One property, in all the rows of an element."""

    values: Any  #: Those of one row after another.
    lengths: Ints  #: How many each row has.


def read_ply(content: bytes) -> Contents:
    """Return the vertices, with the faces, the strips of triangles and the edges."""
    if not re.search(rb"[\r\n][ \t]*format[ \t]+binary", content, re.I):
        content = as_text(content).encode()
    content = content.lstrip()
    first = re.match(rb"ply[ \t]*(\r*\n|\r)", content, re.I)
    # Binary data may begin with a line feed, so the header's end is as long as its first line's.
    ending = rb"\r" if first and first[1] == b"\r" else rb"\r*\n"
    if not first or not (last := re.search(rb"[\r\n][ \t]*end_header[ \t]*" + ending, content)):
        raise ValueError("it has no whole PLY header")
    order, declared = _header(as_text(content[: last.start()]))
    numbers = NumberReader(content[last.end() :], order)
    elements = {name: _element(numbers, *rest) for name, rest in declared.items()}
    numbers.finish()

    axes = [axis for axis in "xyz" if axis in elements.get("vertex", {})]
    if axes[:2] != ["x", "y"]:
        raise ValueError("it has no vertices with x and y")
    cells = [_Column(np.empty(0, int), np.empty(0, int))]
    if faces := elements.get("face"):
        cells.append(_indices(faces))
    if strips := elements.get("tristrips"):
        cells.append(_unstripped(_indices(strips)))
    if {"vertex1", "vertex2"} <= (edges := elements.get("edge", {})).keys():
        ends = np.column_stack([edges["vertex1"].values, edges["vertex2"].values])
        cells.append(_Column(ends.ravel(), np.full(len(ends), 2)))
    return Contents.of_faces(
        np.column_stack([elements["vertex"][axis].values for axis in axes]),
        np.concatenate([column.values for column in cells]),
        np.concatenate([column.lengths for column in cells]),
    )


def _header(text: str) -> tuple[str | None, dict[str, tuple[int, list[_Property]]]]:
    """Return the byte order, and for each element its number of rows and its properties."""

    def code(name: str) -> str:
        return np.dtype(_OLD_TYPES.get(name, name)).str[1:]

    order = None
    elements: dict[str, tuple[int, list[_Property]]] = {}
    properties: list[_Property] = []
    for line in text.lower().split("\n"):
        match line.split():
            case ["format", form, *_]:
                order = _ORDERS[form]
            case ["element", name, rows]:
                elements[name] = int(rows), (properties := [])
            case ["property", "list", length, kind, name]:
                properties.append(_Property(name, code(kind), code(length)))
            case ["property", kind, name]:
                properties.append(_Property(name, code(kind), None))
            case ["element" | "property", *_]:
                raise ValueError(f"its header has the line {line!r}")
    return order, elements


def _element(numbers: NumberReader, rows: int, properties: list[_Property]) -> dict[str, _Column]:
    """Read an element: at once if its lists are as long in every row, and otherwise row by row."""

    def row() -> list[Any]:
        return [
            numbers.take(p.code, numbers.take(p.count_code, 1)[0] if p.count_code else 1)
            for p in properties
        ]

    if not properties:
        return {}
    start = numbers.offset
    widths = [len(values) for values in row()] if rows else [1] * len(properties)
    numbers.offset = start
    # Rows as long as the first may overrun the file, if later ones are shorter.
    with suppress(ValueError):
        return _even_rows(numbers, rows, properties, widths)
    numbers.offset = start
    columns = zip(*(row() for _ in range(rows)), strict=True)
    return {
        p.name: _Column(np.concatenate(column), np.array([len(values) for values in column]))
        for p, column in zip(properties, columns, strict=True)
    }


def _even_rows(
    numbers: NumberReader, rows: int, properties: list[_Property], widths: list[int]
) -> dict[str, _Column]:
    layout = []
    for p, width in zip(properties, widths, strict=True):
        layout += [(p.count_code, 1), (p.code, width)] if p.count_code else [(p.code, 1)]
    table, columns = iter(numbers.table(layout, rows)), {}
    for p, width in zip(properties, widths, strict=True):
        if p.count_code and np.any(next(table) != width):
            raise ValueError("the lists differ in length")
        columns[p.name] = _Column(next(table).ravel(), np.full(rows, width))
    return columns


def _indices(element: dict[str, _Column]) -> _Column:
    for name in ("vertex_indices", "vertex_index"):
        if name in element:
            return element[name]
    if len(element) > 1:
        raise ValueError("its faces have no `vertex_indices`")
    return next(iter(element.values()))


def _unstripped(strips: _Column) -> _Column:
    """Return the triangles of strips, in which -1 starts a new strip."""
    corners = []
    for values in np.split(whole(strips.values), strips.lengths.cumsum()[:-1]):
        for before, after in pairwise([-1, *np.flatnonzero(values < 0), len(values)]):
            strip = values[before + 1 : after].tolist()
            for k in range(len(strip) - 2):
                # Every other triangle is turned, so that all face the same way.
                corners += [strip[k + k % 2], strip[k + 1 - k % 2], strip[k + 2]]
    return _Column(np.array(corners, int), np.full(len(corners) // 3, 3))
