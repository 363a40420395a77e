"""Reading mesh files with meshio and trimesh, in a way that keeps the file's vertex order."""

import codecs
import importlib
import io
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .._geometry.mending import triangulate
from .._numerics.jit import Floats, Ints

_SUPPORTED = {"line", "triangle", "quad", "polygon", "tetra"}


def read_cells(path: Path) -> tuple[Floats, Ints, dict[str, int]]:
    """Return the vertices, the simplices of the highest dimension, and what was changed."""
    kind = path.suffix.lower()[1:]
    if kind not in ("obj", "ply", "stl", "off", "msh"):
        raise ValueError(f"{path.name} is not an .obj, .ply, .stl, .off or .msh file. Convert it.")
    library = _library("meshio" if kind in ("obj", "msh") else "trimesh")
    content = _as_utf8(path.read_bytes())
    try:
        if kind == "msh":
            vertices, blocks = _blocks(_read_gmsh(library, content))
        elif kind == "obj":
            vertices, blocks = _blocks(library.obj.read(io.StringIO(_geometry_only(content))))
        else:
            _require_whole(kind, content)
            options = {"fix_texture": False, "skip_materials": True} if kind == "ply" else {}
            mesh = library.load(io.BytesIO(content), kind, process=False, force="mesh", **options)
            vertices, blocks = np.asarray(mesh.vertices), [("triangle", 2, np.asarray(mesh.faces))]
    except Exception as error:
        raise ValueError(
            f"{path.name} cannot be read, and may be cut short ({error!r}). Export it afresh."
        ) from error
    if kind in ("obj", "off", "ply") and content.isascii() and content[-1:].isdigit():
        # No count can tell whether the last number is whole.
        warnings.warn(
            f"{path.name} ends without a line break, as a file that is cut short does. Check that "
            "the mesh is whole.",
            stacklevel=3,
        )
    return _simplices(
        path, vertices[:, :3].astype(np.float64) if len(vertices) else vertices, blocks
    )


def _as_utf8(content: bytes) -> bytes:
    """Return a text file without its byte-order mark and with plain line ends; others as given."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", "replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8)
    if b"\0" in content or b"format binary" in content[:100]:
        return content
    # Only comments and names can hold other characters, so their code page does not matter.
    return b"\n".join(re.split(rb"\r*\n|\r", content.decode("ascii", "ignore").encode().lstrip()))


def _read_gmsh(library: Any, content: bytes) -> Any:
    if b"$EndElements" not in content:
        raise ValueError("its elements do not end")
    # meshio reads numbers straight from a file on disk.
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "mesh.msh")).write_bytes(content)
        return library.gmsh.read(copy)


def _require_whole(kind: str, content: bytes) -> None:
    """Refuse a file that holds less than it announces. trimesh would read what there is."""
    if kind == "stl":
        is_binary = len(content) == 84 + 50 * int.from_bytes(content[80:84], "little")
        whole = is_binary or b"endsolid" in content.rsplit(b"endfacet", 1)[-1].lower()
    elif b"format binary" in content[:100]:
        return
    else:
        if kind == "ply":
            header, _, body = content.partition(b"end_header")
            counts = re.findall(rb"element\s+\w+\s+(\d+)", header)
        else:
            *counts, body = re.split(
                rb"OFF\s+(\d+)\s+(\d+).*", re.sub(rb"#.*", b"", content), maxsplit=1
            )[1:]
        lines = [words for line in body.splitlines() if (words := line.split())]
        announced, faces = sum(map(int, counts)), sum(map(int, counts[:2])) - 1
        whole = len(lines) >= announced and len(lines[faces]) > float(lines[faces][0])
    if not whole:
        raise ValueError("it holds less than its header announces")


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        message = f"Reading this file needs {name}. Install pymc_gf with its `mesh` extra."
        raise ImportError(message) from error


def _geometry_only(content: bytes) -> str:
    """Keep an OBJ file's positions and faces, with absolute indices; meshio refuses the rest."""
    lines, count = [], 0
    for line in content.decode(errors="replace").replace("\\\n", " ").splitlines():
        tag, *words = line.partition("#")[0].split() or [""]
        if tag == "v":
            lines.append("v " + " ".join(words[:3]))
            count += 1
        elif tag == "f":
            if len(words) < 3:
                raise ValueError(f"the face {line!r} has fewer than three corners")
            indices = (int(word.partition("/")[0]) for word in words)
            lines.append("f " + " ".join(str(i if i > 0 else count + 1 + i) for i in indices))
    return "\n".join(lines)


def _blocks(mesh: Any) -> tuple[Floats, list[Any]]:
    return mesh.points, [(block.type, block.dim, np.asarray(block.data)) for block in mesh.cells]


def _simplices(
    path: Path, vertices: Floats, blocks: list[Any]
) -> tuple[Floats, Ints, dict[str, int]]:
    top = max((dim for _, dim, data in blocks if len(data)), default=0)
    if top == 0:
        raise ValueError(f"{path.name} has no cells. For bare points, use `Mesh.from_points`.")
    cells, split, lower = [], 0, 0
    for kind, dim, data in blocks:
        if dim < top:
            lower += len(data)
        elif kind not in _SUPPORTED or not 0 <= data.min() <= data.max() < len(vertices):
            raise ValueError(
                f"{path.name} has {kind} cells that are not supported, or that name missing "
                "vertices. Export it with straight segments, polygons or tetrahedra."
            )
        else:
            is_polygon = dim == 2 and data.shape[1] > 3
            split += is_polygon * len(data)
            cells.append(triangulate(vertices, data) if is_polygon else data)
    # A planar file is stored with a third coordinate of zero.
    while vertices.shape[1] > max(top, 2) and not vertices[:, -1].any():
        vertices = vertices[:, :-1]
    repairs = {"polygons split": split, "cells of lower dimension ignored": lower}
    return vertices, np.vstack(cells).astype(np.int64), repairs
