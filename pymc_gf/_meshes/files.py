"""From a mesh file to simplices, in the file's order."""

import warnings
from pathlib import Path

import numpy as np

from .._geometry.splitting import split_polygons, split_solids
from .._numerics.jit import Floats, Ints
from .formats import READERS, Contents


def read_cells(path: Path) -> tuple[Floats, Ints, dict[str, int]]:
    """Return the vertices, the simplices of the highest dimension, and what was changed."""
    suffix = path.suffix.lower()
    if suffix not in READERS:
        raise ValueError(f"{path.name} is not an .obj, .ply, .stl, .off or .msh file. Convert it.")
    content = path.read_bytes()
    try:
        contents = READERS[suffix](content)
    except (ValueError, LookupError, TypeError, OverflowError) as error:
        raise ValueError(
            f"{path.name} cannot be read, and may be cut short ({error}). Export it afresh."
        ) from error
    if suffix in (".obj", ".off", ".ply") and _ends_in_a_number(content):
        # No count can tell whether the last number is whole.
        warnings.warn(
            f"{path.name} ends without a line break, as a file that is cut short does. Check that "
            "the mesh is whole.",
            stacklevel=3,
        )
    return _simplices(path.name, contents)


def _ends_in_a_number(content: bytes) -> bool:
    return b"\0" not in content and content[-1:].isdigit()


def _simplices(name: str, contents: Contents) -> tuple[Floats, Ints, dict[str, int]]:
    vertices, corners, sizes, dims, curved = contents
    top = dims.max(initial=0)
    if top == 0:
        raise ValueError(f"{name} has no cells. For bare points, use `Mesh.from_points`.")
    if not 0 <= corners.min() <= corners.max() < len(vertices):
        raise ValueError(f"{name} has cells that name missing vertices. Export it afresh.")
    if not np.isfinite(vertices).all():
        raise ValueError(f"{name} has vertices that are not finite. Export it afresh.")

    starts, cells, sources, crossing = sizes.cumsum() - sizes, [], [], 0
    for size in np.unique(sizes[dims == top]):
        rows = np.flatnonzero((dims == top) & (sizes == size))
        parts = corners[starts[rows, None] + np.arange(size)]
        counts = np.full(len(rows), size - top)
        if size > top + 1 and top == 2:
            parts, crosses = split_polygons(vertices, parts)
            crossing += crosses
        elif size > top + 1:
            parts, counts = split_solids(parts)
        cells.append(parts)
        sources.append(rows.repeat(counts))
    # A planar file is stored with a third coordinate of zero.
    while vertices.shape[1] > max(top, 2) and not vertices[:, -1].any():
        vertices = vertices[:, :-1]
    split = int(np.sum((dims == top) & (sizes > top + 1)))
    repairs = {
        "polygons split" if top == 2 else "solids split": split,
        "polygons that cross themselves left folded": crossing,
        "cells of higher order reduced to their corners": curved,
        "cells of lower dimension ignored": int(np.sum(dims < top)),
    }
    return vertices, np.vstack(cells)[np.argsort(np.concatenate(sources), kind="stable")], repairs
