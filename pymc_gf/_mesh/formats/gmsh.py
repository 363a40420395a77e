"""Gmsh files of versions 2, 4.0 and 4.1, as text or binary. Only nodes and elements are read."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._numerics.jit import Floats, Ints
from .contents import Contents, NumberReader, as_text, whole


class _ElementType(NamedTuple):
    dim: int
    corners: int
    nodes: int  #: The corners come first among them.


# For a dimension and a number of corners, Gmsh's element types with their numbers of nodes.
_TYPES = {
    (0, 1): {15: 1},
    (1, 2): {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    (2, 3): {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    (2, 4): {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20},
    (3, 4): {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    (3, 5): {7: 5, 14: 14, 19: 13, 118: 30, 119: 55},
    (3, 6): {6: 6, 13: 18, 18: 15, 90: 40, 91: 75},
    (3, 8): {5: 8, 12: 27, 17: 20, 92: 64, 93: 125},
}
_SHAPES = {
    kind: _ElementType(*key, nodes)
    for key, kinds in _TYPES.items()
    for kind, nodes in kinds.items()
}


class _Format(NamedTuple):
    version: float
    order: str | None  #: The byte order, or None for text.
    size: str  #: The type of a count.


def read_gmsh(content: bytes) -> Contents:
    """Return all the nodes and elements, whether or not they are in a physical group."""
    if not re.search(rb"\$MeshFormat\s+\S+[ \t]+1\s", content):
        content = as_text(content).encode()  # The file does not declare itself binary.
    form = None
    nodes: list[tuple[Ints, Floats]] = []
    elements: list[tuple[_ElementType, Ints]] = []
    for name, body in _sections(content):
        if name == b"MeshFormat":
            form = _format(body)
        elif form and name in (b"Nodes", b"ParametricNodes"):
            nodes += _nodes(body, form) if form.version >= 4 else _old_nodes(body, form, name)
        elif form and name == b"Elements":
            elements += _elements(body, form) if form.version >= 4 else _old_elements(body, form)
    if not nodes or not elements:
        raise ValueError("it lacks its format, its nodes or its elements")

    tags, places = (np.concatenate(part) for part in zip(*nodes, strict=True))
    named = np.concatenate([rows[:, : shape.corners].ravel() for shape, rows in elements])
    by_tag = np.argsort(tags)
    corners = by_tag[np.searchsorted(tags[by_tag], named).clip(max=len(tags) - 1)]
    counts = [len(rows) for _, rows in elements]
    dims, sizes, widths = np.repeat([shape for shape, _ in elements], counts, axis=0).T
    curved = int(np.sum((widths > sizes) & (dims == dims.max(initial=0))))
    return Contents(places, np.where(tags[corners] == named, corners, -1), sizes, dims, curved)


def _sections(content: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Yield the name and the body of each section."""
    opening, position = re.compile(rb"\$(\w+)[ \t]*(?:\r*\n|\r)"), 0
    while found := opening.search(content, position):
        closing = b"$End" + found[1]
        if (end := content.find(closing, found.end())) < 0:
            raise ValueError(f"its section {as_text(found[1])} does not end")
        yield found[1], content[found.end() : end]
        position = end + len(closing)


def _format(body: bytes) -> _Format:
    version, binary, size = map(float, body.split()[:3])
    if not (2 <= version < 3 or 4 <= version < 5):
        raise ValueError(f"it has version {version}, and not 2.2 or 4.1")
    # A binary file holds the integer 1, to show its byte order.
    order = "<" if body.partition(b"\n")[2].startswith(b"\1") else ">"
    return _Format(version, order if binary else None, f"u{size:.0f}")


def _shape(kind: int) -> _ElementType:
    if kind not in _SHAPES:
        raise ValueError(f"its elements of type {kind} are not supported; lower their order")
    return _SHAPES[kind]


def _nodes(body: bytes, form: _Format) -> Iterator[tuple[Ints, Floats]]:
    """Yield the tags and the places of each block of nodes, in version 4."""
    numbers, is_new = NumberReader(body, form.order), form.version > 4
    for _ in range(numbers.integers(form.size, 4 if is_new else 2)[0]):
        first, second, parametric = numbers.integers("i4", 3)
        [count] = numbers.integers(form.size, 1)
        width = 3 + parametric * (first if is_new else second)
        if is_new:
            tags, [places] = numbers.take(form.size, count), numbers.table([("f8", width)], count)
        else:
            tags, places = numbers.table([("i4", 1), ("f8", width)], count)
        yield whole(tags.ravel()), places[:, :3]
    numbers.finish()


def _elements(body: bytes, form: _Format) -> Iterator[tuple[_ElementType, Ints]]:
    """Yield the shape and the nodes' tags of each block of elements, in version 4."""
    numbers, is_new = NumberReader(body, form.order), form.version > 4
    for _ in range(numbers.integers(form.size, 4 if is_new else 2)[0]):
        *_, kind = numbers.integers("i4", 3)
        [count], shape = numbers.integers(form.size, 1), _shape(kind)
        [rows] = numbers.table([(form.size if is_new else "i4", 1 + shape.nodes)], count)
        yield shape, whole(rows[:, 1:])
    numbers.finish()


def _counted(body: bytes, form: _Format) -> tuple[int, NumberReader]:
    """Split a section of version 2, whose first line is a count in text even in a binary file."""
    count, rest = re.split(rb"\r*\n|\r", body.lstrip(), maxsplit=1)
    return int(count), NumberReader(rest, form.order)


def _old_nodes(body: bytes, form: _Format, name: bytes) -> Iterator[tuple[Ints, Floats]]:
    """As `_nodes`, in version 2."""
    count, numbers = _counted(body, form)
    parametric = name == b"ParametricNodes"
    for rows in [1] * count if parametric else [count]:
        tags, places = numbers.table([("i4", 1), ("f8", 3)], rows)
        if parametric:
            dim, _ = numbers.integers("i4", 2)
            numbers.take("f8", dim if dim < 3 else 0)
        yield whole(tags.ravel()), places
    numbers.finish()


def _old_elements(body: bytes, form: _Format) -> Iterator[tuple[_ElementType, Ints]]:
    """As `_elements`, in version 2, where a block is often a single element."""
    left, numbers = _counted(body, form)
    while left > 0:
        if form.order:
            kind, count, labels = numbers.integers("i4", 3)
            labels += 1  # Each element's own number.
        else:
            (_, kind, labels), count = numbers.integers("i4", 3), 1
        shape = _shape(kind)
        rows = numbers.take("i4", count * (labels + shape.nodes)).reshape(count, -1)
        yield shape, rows[:, labels:]
        left -= count
    numbers.finish()
