"""From a mesh file to simplices, in the file's order."""

from pathlib import Path

import numpy as np

from .._geometry.splitting import split_polygons, split_solids
from .._numerics.jit import Floats, Ints
from .formats import gmsh, ply, surfaces
from .formats.contents import Contents

_READERS = {
    ".obj": surfaces.read_obj,
    ".ply": ply.read_ply,
    ".stl": surfaces.read_stl,
    ".off": surfaces.read_off,
    ".msh": gmsh.read_gmsh,
}
# A whole file may have so many vertices in no cell, or such a share of them. OBJ announces no
# counts, so more than that, in a file that ends in the middle of a line, mean that faces are lost.
_STRAY_VERTICES, _STRAY_SHARE = 3, 0.05


def read_cells(path: Path) -> tuple[Floats, Ints, dict[str, int]]:
    """Return the vertices, the simplices of the highest dimension, and what was changed."""
    suffix = path.suffix.lower()
    if suffix not in _READERS:
        raise ValueError(f"{path.name} is not an .obj, .ply, .stl, .off or .msh file. Convert it.")
    content = path.read_bytes()
    try:
        contents = _READERS[suffix](content)
    except (ValueError, LookupError, TypeError, OverflowError) as error:
        raise ValueError(
            f"{path.name} cannot be read, and may be cut short ({error}). Export it afresh."
        ) from error
    except NotImplementedError as error:
        raise ValueError(f"{path.name} holds {error}. Export it as polygons.") from error
    simplices = _simplices(path.name, contents)
    ends_in_a_number = b"\0" not in content and content[-1:].isdigit()
    if suffix in (".obj", ".off", ".ply") and ends_in_a_number and _seems_cut(contents, suffix):
        raise ValueError(
            f"{path.name} ends without a line break, and its cells look cut short. Export it "
            "afresh, or if it is whole, add a line break at its end."
        )
    return simplices


def _seems_cut(contents: Contents, suffix: str) -> bool:
    """Say whether the last index has lost digits, which no count in a file can tell.

    It has, if with further digits the last cell would share more edges with the others, or would
    take up a vertex that no other has; or if it could be longer, and now does neither.
    """
    corners, ends, count = contents.corners, contents.sizes.cumsum(), len(contents.vertices)
    unused = count - len(np.unique(corners))
    if suffix == ".obj" and unused > max(_STRAY_VERTICES, _STRAY_SHARE * count):
        return True
    starts, following = ends - contents.sizes, np.roll(corners, -1)
    following[ends - 1] = corners[starts]
    tails, heads = corners[: starts[-1]], following[: starts[-1]]
    fit = (np.bincount(corners[:-1], minlength=count) == 0).astype(np.int64)
    for beside in corners[starts[-1] : -1][[0, -1]] if contents.sizes[-1] > 1 else ():
        edges = np.bincount(np.append(heads[tails == beside], tails[heads == beside]), None, count)
        fit += edges == 1
    base = int(suffix == ".obj")
    written = corners[-1] + base
    longer = (fit[written * 10**k - base : (written + 1) * 10**k - base] for k in range(1, 10))
    own = fit[corners[-1]]
    return written > 0 and any(one.size and (one.max() > own or not own) for one in longer)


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
