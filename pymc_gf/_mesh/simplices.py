"""What a mesh computes from its cells: sizes, matrices, and integrals over polygons."""

from typing import Any

import numpy as np
from scipy import sparse

from .._geometry import elements
from .._geometry.locate import Shore, locate
from .._graph import inputs
from .._numerics.jit import Floats, Ints
from . import outlines, systems


class Simplices:
    """Vertices and cells. `Mesh` documents them, and adds the ways to make them."""

    def __init__(self, vertices: Any, cells: Any) -> None:
        self.crs = systems.with_places(None, vertices, "vertices")
        self.vertices, self.cells = checked(vertices, cells)
        self.dim, n = self.cells.shape[1] - 1, len(self.vertices)
        remedy = "Use `Mesh.mended(vertices, cells)` to drop such parts."
        if (flat := elements.is_flat(self._edges())).any():
            raise ValueError(f"Cell {flat.argmax()} has no size. {remedy}")
        if not (uses := np.bincount(self.cells.ravel(), minlength=n)).all():
            raise ValueError(f"Vertex {uses.argmin()} is in no cell. {remedy}")
        self.vertices.flags.writeable = self.cells.flags.writeable = False
        self.vertex_map: Ints = np.arange(n)
        self.source_rows: Ints = self.vertex_map
        self.repairs: dict[str, int] = {}
        self.tolerance = 0.0
        self._radius: float | None = None
        self._shore = Shore(np.empty((0, 2, self.vertices.shape[1])), 0.0)
        self.outside = np.zeros(len(self.cells), bool)
        #: The cells of a buffer, which are larger on purpose.
        self._in_buffer = np.zeros(len(self.cells), bool)

    def _inherit(self, source: "Simplices", cells: Ints) -> None:
        """Take over what is known of a `source`, given the cell of it that each cell lies in."""
        self.outside, self._in_buffer = source.outside[cells], source._in_buffer[cells]
        self.crs, self.tolerance = source.crs, source.tolerance
        self._radius, self._shore = source._radius, source._shore

    def _edges(self, anisotropy: Any = None) -> Floats:
        edges = elements.spans(self.vertices, self.cells)
        if anisotropy is None:
            return edges
        if callable(anisotropy):
            anisotropy = anisotropy(self.centres)
        axes, space = inputs.numbers(anisotropy, "anisotropy"), edges.shape[2]
        shapes = (space, space), (len(edges), space, space)
        if axes.shape not in shapes or not np.all(np.linalg.cond(np.nan_to_num(axes)) < 1e12):
            raise ValueError(
                f"`anisotropy` has shape {axes.shape}. Give an invertible matrix of shape "
                f"{shapes[0]}, one for each cell, or a function from the cells' centres to those."
            )
        inputs.require_finite(axes, "anisotropy")
        return np.linalg.solve(axes, edges.swapaxes(1, 2)).swapaxes(1, 2)

    @property
    def centres(self) -> Floats:
        """The centre of each cell, of shape ``(c, space)``."""
        return self.vertices[self.cells].mean(axis=1)

    @property
    def volume(self) -> float:
        """The total length, area or volume."""
        return float(elements.volumes(self._edges()).sum())

    @property
    def boundary(self) -> Ints:
        """The vertices of each facet that only one cell has, of shape ``(facets, dim)``."""
        facets, _, counts = elements.faces(self.cells, self.dim)
        return facets[counts == 1]

    def mass(self, lumped: bool = True, anisotropy: Any = None) -> sparse.csr_array:
        r"""Return the mass matrix, :math:`\int \psi_i \psi_j`.

        Parameters
        ----------
        lumped : bool, default True
            Return the diagonal matrix of its row sums.
        anisotropy : array_like or callable, optional
            As in `MeshField`, with fixed numbers.

        Returns
        -------
        sparse array, shape (n, n)
        """
        matrix = elements.mass(self._edges(anisotropy), self.cells)
        return sparse.diags_array(matrix.sum(axis=1), format="csr") if lumped else matrix

    def stiffness(self, anisotropy: Any = None) -> sparse.csr_array:
        r"""Return the stiffness matrix, :math:`\int \nabla\psi_i \cdot \nabla\psi_j`.

        Parameters
        ----------
        anisotropy : array_like or callable, optional
            As in `MeshField`, with fixed numbers.

        Returns
        -------
        sparse array, shape (n, n)
        """
        return elements.stiffness(self._edges(anisotropy), self.cells)

    def interpolation(self, X: Any) -> sparse.csr_array:
        """Return the matrix from values at the vertices to those at some points.

        Parameters
        ----------
        X : array_like, shape (m, space)
            On a curved mesh a point may be a quarter of a cell away, and takes the nearest value.

        Returns
        -------
        sparse array, shape (m, n)
        """
        corners, weights = self._locate(X, "X")
        start = np.arange(0, corners.size + 1, corners.shape[1])
        return sparse.csr_array(
            (weights.ravel(), corners.ravel(), start), (len(corners), len(self.vertices))
        )

    def _locate(self, X: Any, name: str) -> tuple[Ints, Floats]:
        """Return the vertices around each point of `X`, and their weights."""
        systems.with_places(self.crs, X, name)
        X = inputs.coordinates(X, name, self.vertices.shape[1])[1]
        return locate(self.vertices, self.cells, np.array(X), self._shore)

    def _admit(self, shapes: Any, name: str) -> None:
        """Refuse polygons unless they and the mesh lie in one plane."""
        if (self.dim, self.vertices.shape[1]) != (2, 2):
            raise ValueError(
                f"A polygon in `{name}` needs triangles in a plane. Project the coordinates."
            )
        systems.with_shapes(self.crs, shapes, name)

    def integration_weights(self, region: Any = None) -> Floats:
        r"""Return :math:`\int_{\text{region}} \psi_i` for each vertex.

        Their product with a function's values at the vertices is its integral.

        Parameters
        ----------
        region : array_like of shape (corners, 2), or Shapely geometry, optional
            By default, all cells that are not `outside`.

        Returns
        -------
        array, shape (n,)
        """
        return self._overlaps(region).integrals(self.cells, len(self.vertices)).toarray()[0]

    def _overlaps(self, region: Any) -> outlines.Overlaps:
        if region is not None:
            self._admit(region, "region")
            regions = [outlines.as_region(region, "region")]
            return outlines.overlaps_of(
                self.vertices, self.cells, regions, "region", self._shore.reach
            )
        if (self._in_buffer & ~self.outside).any():
            raise ValueError("This mesh has a buffer but no outline. Give the `region` to cover.")
        cell = np.flatnonzero(~self.outside)
        centroid = np.full((len(cell), self.dim + 1), 1 / (self.dim + 1))
        return outlines.Overlaps(0 * cell, cell, elements.volumes(self._edges())[cell], centroid)

    def averaging(self, polygons: Any) -> sparse.csr_array:
        r"""Return the matrix from values at the vertices to their means over polygons.

        Its entries are :math:`\int_{P_k} \psi_i / |P_k|`, exactly. `MeshField.prior` takes it in
        place of `X`.

        Parameters
        ----------
        polygons : sequence of m items
            Each is an array_like of shape (corners, 2), or Shapely geometry.

        Returns
        -------
        sparse array, shape (m, n)

        Examples
        --------
        >>> import pymc_gf as gf
        >>> mesh = gf.Mesh.rectangle([0, 0], [3, 3], 4)
        >>> (mesh.averaging([[[0, 0], [3, 0], [0, 1.5]]]) @ mesh.vertices).round(9)
        array([[1. , 0.5]])
        """
        self._admit(polygons, "polygons")
        if not (regions := outlines.as_regions(polygons, "polygons")):
            raise ValueError("`polygons` is empty. Give one or more.")
        pieces = outlines.overlaps_of(
            self.vertices, self.cells, regions, "polygons", self._shore.reach
        )
        totals = pieces.integrals(self.cells, len(self.vertices))
        return sparse.csr_array(sparse.diags_array(1 / totals.sum(axis=1)) @ totals)


def checked(vertices: Any, cells: Any) -> tuple[Floats, Ints]:
    vertices, cells = np.array(inputs.coordinates(vertices, "vertices")[1]), np.asarray(cells)
    most = min(vertices.shape[1], 3) + 1
    has_rows = cells.ndim == 2 and len(cells) > 0 and 2 <= cells.shape[1] <= most
    if not has_rows or cells.dtype.kind not in "iu":
        raise ValueError(
            f"`cells` has shape {cells.shape} and type {cells.dtype}. Give integers, with a row of "
            f"2 to {most} vertices for each segment, triangle or tetrahedron."
        )
    if not 0 <= cells.min() <= cells.max() < len(vertices):
        raise ValueError(
            f"`cells` names vertices {cells.min()} to {cells.max()}, but there are "
            f"{len(vertices)}. Count them from zero."
        )
    return vertices, np.array(cells, np.int64)
