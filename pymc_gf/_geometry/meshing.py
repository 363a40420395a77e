"""Vertices and cells for simple shapes, and around scattered points."""

import itertools

import numpy as np
from scipy.spatial import ConvexHull, Delaunay

from .._numerics.jit import Floats, Ints
from . import elements


def grid(low: Floats, high: Floats, counts: Ints) -> tuple[Floats, Ints]:
    """Return a box with these `counts` of cubes along the axes, each cut about its diagonal."""
    axes = [np.linspace(a, b, count + 1) for a, b, count in zip(low, high, counts, strict=True)]
    vertices = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    index = np.arange(vertices[..., 0].size).reshape(vertices.shape[:-1])
    steps = np.array(index.strides) // index.itemsize
    paths = [np.cumsum([0, *order]) for order in itertools.permutations(steps)]
    cells = index[(slice(-1),) * len(axes)].reshape(-1, 1, 1) + np.array(paths)
    return vertices.reshape(-1, len(axes)), cells.reshape(-1, len(axes) + 1)


def icosahedron() -> tuple[Floats, Ints]:
    """Return the unit icosahedron, with its faces turned outwards."""
    golden = (1 + 5**0.5) / 2
    corners = [np.roll([0, a, b * golden], k) for a in (-1, 1) for b in (-1, 1) for k in range(3)]
    vertices = np.array(corners) / np.hypot(1, golden)
    cells = ConvexHull(vertices).simplices
    return vertices, np.where(np.linalg.det(vertices[cells])[:, None] > 0, cells, cells[:, ::-1])


def around(points: Floats, spacing: float, buffer: float) -> tuple[Floats, Ints]:
    """Return equilateral triangles over the hull of planar `points`, twice as large in a buffer."""
    centre = points.mean(axis=0)
    angles = np.linspace(0, 2 * np.pi, 96, endpoint=False)
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    extremes = points[[np.argmax((points - centre) @ d) for d in directions]] - centre
    outline = extremes + (width := max(buffer, 4 * spacing)) * directions
    closed = np.vstack([outline, outline[:1]])
    along = np.append(0, np.linalg.norm(np.diff(closed, axis=0), axis=1).cumsum())
    steps = np.linspace(0, along[-1], int(along[-1] / (1.7 * spacing)), endpoint=False)
    ring = np.column_stack([np.interp(steps, along, column) for column in closed.T])

    basis = spacing * np.array([[1, 0], [0.5, 0.75**0.5]])
    skewed = outline @ np.linalg.inv(basis)
    ranges = (
        np.arange(int(a) - 1, int(b) + 2) for a, b in zip(skewed.min(0), skewed.max(0), strict=True)
    )
    index = np.stack(np.meshgrid(*ranges), axis=-1).reshape(-1, 2)
    lattice, beyond = index @ basis, np.full(len(index), -np.inf)
    for *normal, offset in ConvexHull(outline).equations:
        beyond = np.maximum(beyond, lattice @ normal + offset)
    coarse = (index % 2 == 0).all(axis=1) & (beyond < -spacing)
    vertices = np.vstack([ring, lattice[coarse | (beyond < 1.5 * spacing - width)]])
    cells = Delaunay(vertices).simplices
    # Along a straight side the ring's own points make slivers.
    cells = cells[elements.volumes(elements.spans(vertices, cells)) > 1e-3 * spacing**2]
    return vertices + centre, cells
