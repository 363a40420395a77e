"""Linear elements on simplices: segments, triangles or tetrahedra, in a space of any dimension."""

import itertools
import math
from typing import Any

import numpy as np
from scipy import sparse

from .._numerics.jit import Floats, Ints
from .sites import distinct_rows

# The children of a simplex, by its vertices and then the midpoints of its edges in their order.
_CHILDREN = {
    2: [[0, 2], [2, 1]],
    3: [[0, 3, 4], [3, 1, 5], [4, 5, 2], [3, 5, 4]],
    4: [
        [0, 4, 5, 6],
        [4, 1, 7, 8],
        [5, 7, 2, 9],
        [6, 8, 9, 3],
        [4, 5, 6, 8],
        [4, 5, 7, 8],
        [5, 6, 8, 9],
        [5, 7, 8, 9],
    ],
}


def spans(vertices: Floats, cells: Ints) -> Floats:
    """Return the edges from each cell's first vertex, as rows: shape ``(cells, dim, space)``."""
    return vertices[cells[:, 1:]] - vertices[cells[:, :1]]


def volumes(edges: Floats) -> Floats:
    """Return the length, area or volume of each cell. QR keeps the digits of thin ones."""
    r = np.linalg.qr(edges.swapaxes(1, 2), "r")
    return np.abs(r.diagonal(axis1=1, axis2=2).prod(axis=1)) / math.factorial(edges.shape[1])


def is_flat(edges: Floats) -> Ints:
    """Say which cells have no volume, to rounding."""
    return volumes(edges) <= 1e-12 * np.linalg.norm(edges, axis=2).max(axis=1) ** edges.shape[1]


def _assemble(local: Floats, cells: Ints) -> Any:
    rows, columns = np.broadcast_arrays(cells[:, :, None], cells[:, None, :])
    return sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel())))


def mass(edges: Floats, cells: Ints) -> Any:
    """Return the consistent mass matrix."""
    k = cells.shape[1]
    return _assemble(volumes(edges)[:, None, None] * (1 + np.eye(k)) / (k * (k + 1)), cells)


def stiffness(edges: Floats, cells: Ints) -> Any:
    """Return the matrix of the integrals of products of gradients."""
    inverse = np.linalg.inv(np.linalg.qr(edges.swapaxes(1, 2), "r"))
    gradients = np.concatenate([-inverse.sum(axis=1, keepdims=True), inverse], axis=1)
    return _assemble(volumes(edges)[:, None, None] * gradients @ gradients.swapaxes(1, 2), cells)


def faces(cells: Ints, size: int) -> tuple[Ints, Ints, Ints]:
    """Return the distinct faces of `size` vertices, those of each cell, and their cell counts."""
    corners = list(itertools.combinations(range(cells.shape[1]), size))
    every = np.sort(cells[:, corners], axis=2).reshape(-1, size)
    first, group = distinct_rows(every)
    return every[first], group.reshape(len(cells), -1), np.bincount(group)


def refine(vertices: Floats, cells: Ints) -> tuple[Floats, Ints]:
    """Halve every edge. The old vertices keep their numbers."""
    edges, of_cell, _ = faces(cells, 2)
    children = np.hstack([cells, len(vertices) + of_cell])[:, _CHILDREN[cells.shape[1]]]
    return np.vstack([vertices, vertices[edges].mean(axis=1)]), children.reshape(-1, cells.shape[1])
