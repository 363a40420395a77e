"""The limits on the size of a mesh, which are checked before it is made."""

import math
from collections.abc import Iterable

from .._numerics import memory

_MOST_VERTICES = 5e7
# The numbers that making and checking a mesh take at their peak, for each vertex, by dimension.
# A vertex has about 1, 2 or 6 cells, and each cell's edges are copied several times.
_NUMBERS = {1: 20, 2: 60, 3: 300}
# Qhull and the search trees take about this many times as much.
_DELAUNAY = 3


def lattice_size(lengths: Iterable[float], spacing: float) -> float:
    """Return about how many points of this `spacing` cover a box with these `lengths`."""
    return math.prod(float(length) / float(spacing) + 1 for length in lengths)


def require_room(vertices: float, dim: int, remedy: str, delaunay: bool = False) -> None:
    """Refuse a mesh of this many `vertices`, if they are too many or would not fit in memory."""
    if vertices > _MOST_VERTICES:
        raise ValueError(
            f"The mesh would have about {vertices:.0e} vertices, and the limit is "
            f"{_MOST_VERTICES:.0e}. Make it coarser: {remedy}."
        )
    memory.require(
        _NUMBERS[dim] * vertices * (_DELAUNAY if delaunay else 1),
        f"A mesh of about {vertices:.2g} vertices",
        f"Make it coarser: {remedy}",
    )
