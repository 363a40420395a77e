"""OBJ, OFF and STL files."""

import re
from itertools import pairwise

import numpy as np

from .contents import Contents, NumberReader, as_text

_GEOMETRY = [["v"], ["f"], ["l"]]
_STL_HEADER, _STL_FACET = 84, 50
_OFF_HEADER = re.compile(
    r"\s*(?P<texture>ST)?(?P<colour>C)?(?P<normal>N)?(?P<weight>4)?(?P<space>n)?OFF"
    r"(?P<binary>[ \t]+BINARY.*\n)?"
)


def _without_comments(content: bytes) -> str:
    return re.sub(r"#.*", "", as_text(content))


def read_obj(content: bytes) -> Contents:
    """Return the positions, faces and lines. Textures, normals and groups are passed over."""
    vertices: list[list[str]] = []
    cells: list[list[int]] = []
    lines = iter(_without_comments(content).split("\n"))
    for line in lines:
        # Only geometry is continued: a name or a Windows path may end in a backslash too.
        while line.rstrip().endswith("\\") and line.replace("\\", " ").split()[:1] in _GEOMETRY:
            line = line.rstrip()[:-1] + " " + next(lines, "")
        tag, *words = line.split() or [""]
        if tag == "v":
            vertices.append(words[:3])
        elif tag in ("f", "l"):
            given = [int(word.partition("/")[0]) for word in words]
            if len(given) < (3 if tag == "f" else 2) or 0 in given:
                raise ValueError(f"{line!r} has too few corners, or counts them from zero")
            indices = [i - 1 if i > 0 else len(vertices) + i for i in given]
            cells += [indices] if tag == "f" else map(list, pairwise(indices))
        elif tag == "surf":
            raise NotImplementedError("a free-form surface")
    corners = [index for cell in cells for index in cell]
    return Contents.of_faces(np.array(vertices, float), corners, [len(cell) for cell in cells])


def read_off(content: bytes) -> Contents:
    """Return the vertices and faces, without their normals, colours and texture coordinates."""
    text = _without_comments(content)
    # The keyword is optional, and some programs put no space between it and the counts.
    header = _OFF_HEADER.match(text)
    has = {name for name, found in header.groupdict().items() if found} if header else set()
    if "binary" in has:
        body = content[content.index(b"\n", content.index(b"BINARY")) + 1 :]
        return _off_from_numbers(NumberReader(body, ">"), has)
    body_text = text[header.end() :] if header else text
    lines = [words for line in body_text.split("\n") if (words := line.split())]
    space = int(lines[0].pop(0)) if "space" in has else 3
    counts, *lines = filter(None, lines)
    if len(counts) not in (2, 3) or len(lines) < int(counts[0]) + int(counts[1]):
        return _off_from_numbers(NumberReader(body_text.encode()), has)
    # With a line for each vertex and face, whatever follows their own numbers can be passed over.
    n, faces = int(counts[0]), int(counts[1])
    vertices = np.array([words[: space + ("weight" in has)] for words in lines[:n]], float)
    sizes = [int(words[0]) for words in lines[n : n + faces]]
    corners = [
        int(i) for size, words in zip(sizes, lines[n:], strict=False) for i in words[1:][:size]
    ]
    if len(corners) < sum(sizes):
        raise ValueError("a face has fewer corners than it announces")
    if "weight" in has:
        vertices = vertices[:, :-1] / vertices[:, -1:]
    return Contents.of_faces(vertices, corners, sizes)


def _off_from_numbers(numbers: NumberReader, has: set[str]) -> Contents:
    """Read an OFF file that is binary, or whose lines break anywhere."""
    [space] = numbers.integers("i4", 1) if "space" in has else [3]
    n, faces, _ = numbers.integers("i4", 3)
    widths = {"weight": 1, "normal": space, "colour": 4, "texture": 2}
    [table] = numbers.table([("f4", space + sum(widths.get(name, 0) for name in has))], n)
    corners, sizes = [], []
    for _ in range(faces):
        sizes += numbers.integers("i4", 1)
        corners += numbers.integers("i4", sizes[-1])
        if "binary" in has:
            numbers.take("f4", *numbers.integers("i4", 1))  # The face's colour.
    numbers.finish()
    weights = table[:, space, None] if "weight" in has else 1.0
    return Contents.of_faces(table[:, :space] / weights, corners, sizes)


def read_stl(content: bytes) -> Contents:
    """Return the facets of every solid, each with vertices of its own."""
    # A binary file may begin with "solid" too, so its size is what tells.
    announced = int.from_bytes(content[_STL_HEADER - 4 : _STL_HEADER], "little")
    spare = len(content) - _STL_HEADER - _STL_FACET * announced
    if 0 <= spare < _STL_FACET or (announced and spare > 0 and not content[-spare:].strip(b"\0")):
        numbers = NumberReader(content[_STL_HEADER:], "<")
        _, facets, _ = numbers.table([("f4", 3), ("f4", 9), ("u2", 1)], announced)
        vertices, sizes = facets.reshape(-1, 3), [3] * announced
    else:
        text = as_text(content).lower()
        if not re.search(r"end\s*solid", text.rsplit("endfacet", 1)[-1]):
            raise ValueError("it is neither whole text nor as long as a binary header announces")
        loops = re.findall(r"outer\s+loop\s+(vertex\s.*?)endloop", text, re.S)
        sizes = [loop.count("vertex") for loop in loops]
        words = " ".join(loops).replace("vertex", " ").split()
        vertices = np.array(words, float).reshape(sum(sizes), 3)
    return Contents.of_faces(vertices, np.arange(len(vertices)), sizes)
