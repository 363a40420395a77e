"""Readers of mesh files. Each takes a file's bytes, and keeps the order of vertices and cells.

They return polygons whole, so that one routine splits them for every format.
"""

from .contents import Contents
from .gmsh import read_gmsh
from .ply import read_ply
from .surfaces import read_obj, read_off, read_stl

#: The reader for each suffix.
READERS = {
    ".obj": read_obj,
    ".ply": read_ply,
    ".stl": read_stl,
    ".off": read_off,
    ".msh": read_gmsh,
}

__all__ = ["READERS", "Contents"]
