"""The Laplacian of a mesh or a graph, scaled to be symmetric, with its rows in spatial order."""

import hashlib
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse
from scipy.sparse import csgraph

from ..._algebra.chebyshev import Tiles
from ..._factorize.precision import symmetric_matrix
from ..._geometry.cluster_tree import cluster_tree
from ..._graph import inputs
from ..._graph.ops.mesh import Locate, TiledMatrix
from ..._graph.tools.tensors import Tensor, as_float64
from ..._mesh.mesh import Mesh
from ..._numerics.jit import Floats, Ints
from .pieces import Pieces


class CornerWeights(NamedTuple):
    """The vertices and the weights that give a field at each point."""

    corners: Ints
    weights: Floats

    def interpolate(self, fields: Floats) -> Floats:
        return (fields[..., self.corners] * self.weights).sum(axis=-1)


class Domain:
    def __init__(self, mesh: Any, anisotropy: Any, dim: int | None, in_pieces: bool = True) -> None:
        self.anisotropy = anisotropy
        self.mesh = mesh if isinstance(mesh, Mesh) else None
        if self.mesh is not None:
            if dim not in (None, mesh.dim):
                raise ValueError(f"`dim` is for graphs. This mesh has dimension {mesh.dim}.")
            stiffness, mass = mesh.stiffness(anisotropy), mesh.mass(True, anisotropy).diagonal()
            self.dim, places = mesh.dim, mesh.vertices
            #: A mesh's edges at each cell's first vertex, in the units of the lengthscale.
            self.spans = mesh._edges(anisotropy)
            self.edge_lengths = _edge_lengths(self.spans)
        else:
            stiffness = _graph_laplacian(mesh, anisotropy)
            mass, self.dim, places = np.ones(stiffness.shape[0]), dim or 2, _embed(stiffness)
        self.order = cluster_tree(places, 4).order
        self.position, self.places = np.argsort(self.order), places[self.order]
        self.n, self.root = len(mass), np.sqrt(mass[self.order])
        # Summing duplicates keeps explicit zeros, and so the diagonal and every cell's pairs.
        given, every = stiffness.tocoo(), np.arange(self.n)
        i, j = (np.append(self.position[end], every) for end in (given.row, given.col))
        scaled = np.append(given.data, np.zeros(self.n)) / (self.root[i] * self.root[j])
        self.S = sparse.csr_array((scaled, (i, j)))
        #: Gershgorin's bound on the eigenvalues, for each vertex in the mesh's order.
        self.bounds = abs(stiffness).sum(axis=1) / mass
        #: None for a connected mesh, and for a graph, whose covariance is the spectrum's as it is.
        self.pieces: Pieces | None = None
        if self.mesh is not None and in_pieces:
            pieces = Pieces(self.S, self.root**2, self.bounds[self.order], self.dim)
            if pieces.count:
                self.pieces = pieces
                self.S.data *= pieces.softening[self.S.indices]
                self.bounds *= pieces.softening[self.position]
        self.largest = max(float(self.bounds.max()), 1e-300)

    @cached_property
    def stretch(self) -> Floats:
        """The length of each cell's edges in the coordinates, over that in `edge_lengths`."""
        assert self.mesh is not None
        return _edge_lengths(self.mesh._edges()) / self.edge_lengths

    @property
    def extent(self) -> float:
        """About the longest distance, in the units of the lengthscale."""
        longest = float(np.linalg.norm(np.ptp(self.places, axis=0)))
        return longest if self.mesh is None else longest / float(self.stretch.min())

    @cached_property
    def matrix(self) -> TiledMatrix:
        """Twice the matrix that has the eigenvalues mapped to [-1, 1]."""
        return TiledMatrix(4 / self.largest * self.S - 2 * sparse.eye_array(self.n, format="csr"))

    @property
    def tiles(self) -> Tiles:
        return self.matrix.tiles

    @cached_property
    def everywhere(self) -> Floats:
        """The vertices as rows of `X`: their places, or on a graph their numbers."""
        return np.arange(float(self.n))[:, None] if self.mesh is None else self.mesh.vertices

    @property
    def width(self) -> int:
        """The columns of `X` that say where a point is."""
        return self.everywhere.shape[1]

    @cached_property
    def digest(self) -> bytes:
        arrays = [self.S.indptr, self.S.indices, self.S.data, self.root, self.places, self.order]
        arrays += [] if self.mesh is None else [self.mesh.cells]
        return hashlib.blake2b(b"".join(array.tobytes() for array in arrays)).digest()

    def locate_rows(self, X: Floats) -> CornerWeights:
        """As `locate`, for rows such as `everywhere` has. All points get equally many corners."""
        if self.mesh is None:
            # A number that is not whole stays a float, which is refused.
            return self.locate(X[:, 0] if (X % 1).any() else X[:, 0].astype(np.int64), "X")
        if not np.array_equal(X, self.everywhere):
            return self.locate(X, "X")
        # Two vertices may share a place, as on the sides of a slit.
        count = self.mesh.cells.shape[1]
        return CornerWeights(
            np.tile(self.position[:, None], count), np.eye(1, count).repeat(self.n, 0)
        )

    def locate(self, X: Any, name: str) -> CornerWeights:
        """Return the positions around each point of `X` as it is now, and their weights.

        A sparse `X` holds those weights itself, with a column for each vertex.
        """
        if sparse.issparse(X):
            return self._weighted(sparse.csr_array(X, dtype=np.float64), name)
        if X is not None and self.mesh is not None:
            corners, weights = self.mesh._locate(X, name)
            return CornerWeights(self.position[corners], weights)
        nodes = np.arange(self.n) if X is None else np.asarray(X)
        if (
            nodes.ndim != 1
            or nodes.dtype.kind not in "iu"
            or np.any((nodes < 0) | (nodes >= self.n))
        ):
            raise ValueError(f"On a graph, `{name}` lists nodes: integers from 0 to {self.n - 1}.")
        return CornerWeights(self.position[nodes, None], np.ones((len(nodes), 1)))

    def _weighted(self, matrix: sparse.csr_array, name: str) -> CornerWeights:
        if matrix.shape[1:] != (self.n,) or not matrix.nnz or not np.isfinite(matrix.data).all():
            raise ValueError(
                f"`{name}` is a sparse matrix of shape {matrix.shape}. It needs finite weights, "
                f"and a column for each of the {self.n} vertices, as `mesh.averaging` gives."
            )
        counts = np.diff(matrix.indptr)[:, None]
        within = np.arange(counts.max())
        # A short row repeats its last vertex, with no weight.
        entries = matrix.indptr[:-1, None] + np.minimum(within, counts - 1)
        weights = np.where(within < counts, matrix.data[entries], 0.0)
        return CornerWeights(self.position[matrix.indices[entries]], weights)

    def points(self, X: Any, name: str) -> tuple[Tensor, Tensor]:
        """As `locate`, in tensors. Data is located again at each evaluation."""
        corners, weights = map(as_float64, self.locate(X, name))
        if self.mesh is not None and isinstance(X, Variable):
            cells, shore = self.position[self.mesh.cells], self.mesh._shore
            points, reach = inputs.coordinates(X, name)[0], np.float64(shore.reach)
            corners, weights = Locate()(self.places, cells, points, shore.segments, reach)
        return corners, weights


def _edge_lengths(spans: Floats) -> Floats:
    """Return the root mean square of each cell's edges, from those at its first vertex."""
    corners = spans.shape[1] + 1
    squares = corners * (spans**2).sum(axis=(1, 2)) - (spans.sum(axis=1) ** 2).sum(axis=1)
    return np.sqrt(squares / (corners * (corners - 1) / 2))


def _graph_laplacian(matrix: Any, anisotropy: Any) -> sparse.csr_array:
    if not (sparse.issparse(matrix) or np.ndim(matrix) == 2) or anisotropy is not None:
        raise TypeError("Give a `gf.Mesh`, or a graph's Laplacian matrix without `anisotropy`.")
    matrix = symmetric_matrix(matrix, np.shape(matrix)[0])
    if np.any(abs(matrix).sum(axis=1) > 2 * (1 + 1e-9) * matrix.diagonal()):
        raise ValueError(
            "The matrix is not a graph Laplacian: its diagonal must outweigh the rest of its row. "
            "From an adjacency matrix, use `scipy.sparse.csgraph.laplacian`."
        )
    return matrix


def _embed(matrix: sparse.csr_array) -> Floats:
    """Return coordinates for a graph: the number of steps from each of three far-apart nodes."""
    links, columns, source = abs(matrix), [], 0
    component = csgraph.connected_components(links)[1]
    for _ in range(4):
        steps = csgraph.dijkstra(links, indices=source, unweighted=True)
        columns.append(np.where(np.isfinite(steps), steps, -1.0 - component))
        source = int(np.min(columns[1:] or columns, axis=0).argmax())
    return np.column_stack(columns[1:])
