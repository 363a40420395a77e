"""Ops for fields on meshes: location, Chebyshev series and the cosine transform."""

import hashlib
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import fft, sparse

from .._algebra.chebyshev import Tiles, series, tile
from .._geometry.locate import locate
from .._numerics.jit import Floats
from .op import Axis, HostOp, Input, Named, Output, PlannedOp, adjoints_of
from .planner import BasePlanner
from .tensors import Tensor, as_float64


class Locate(HostOp):
    """Return the vertices around each point, and their weights."""

    inputs = Input("vertices"), Input("cells", smooth=False), Input("points")
    outputs = (
        Output("corners", (Axis("points", 0), Axis("cells", 1)), smooth=False),
        Output("weights", (Axis("points", 0), Axis("cells", 1))),
    )

    def compute(self, vertices: Floats, cells: Floats, points: Floats) -> Any:
        corners, weights = locate(vertices, cells.astype(np.int64), points)
        return {"corners": corners, "weights": weights}


class CellShapes(HostOp):
    """Measure each cell in the units of `axes`, of shape ``(cells or 1, space, space)``.

    With ``G`` the products of its edges `spans`, return ``G``, its inverse and ``sqrt(det(G))``.
    """

    inputs = Input("spans", smooth=False), Input("axes")
    _SQUARE = Axis("spans", 0), Axis("spans", 1), Axis("spans", 1)
    outputs = Output("gram", _SQUARE), Output("inverse", _SQUARE), Output("size", _SQUARE[:1])

    def compute(self, spans: Floats, axes: Floats) -> Any:
        edges = spans @ _inverses(axes).mT
        gram = edges @ edges.mT
        with np.errstate(invalid="ignore"):
            return {"gram": gram, "inverse": _inverses(gram), "size": np.sqrt(np.linalg.det(gram))}

    def reverse(self, inputs: Named, outputs: Named, bars: Any) -> dict[str, Tensor]:
        given = {"inverse": outputs.inverse, "inverse_bar": bars.inverse, "gram_bar": bars.gram}
        return vars(_ShapesAdjoint().apply(**vars(inputs), **given, pull=bars.size * outputs.size))


class _ShapesAdjoint(HostOp):
    inputs = *CellShapes.inputs, *map(Input, ["inverse", "inverse_bar", "gram_bar", "pull"])
    outputs = adjoints_of("axes")

    def compute(  # type: ignore[override]
        self,
        spans: Floats,
        axes: Floats,
        inverse: Floats,
        inverse_bar: Floats,
        gram_bar: Floats,
        pull: Floats,
    ) -> Any:
        bar = gram_bar + pull[:, None, None] / 2 * inverse - inverse @ inverse_bar @ inverse
        edges = spans @ (undone := _inverses(axes).mT)
        axes_bar = -undone @ edges.mT @ (bar + bar.mT) @ edges
        return {"axes": axes_bar.sum(axis=0, keepdims=True) if len(axes) == 1 else axes_bar}


def _inverses(matrices: Floats) -> Floats:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.full(matrices.shape, np.nan)


def cosine_coefficients(values: Floats) -> Floats:
    """Return the Chebyshev coefficients of a function from its values at `chebyshev_nodes`."""
    coefficients = fft.dct(values) / len(values)
    coefficients[0] /= 2
    return coefficients


def chebyshev_nodes(count: int) -> Floats:
    """Return the nodes, falling from 1 to 0 on the unit interval."""
    return np.cos(np.pi * (np.arange(count) + 0.5) / (2 * count)) ** 2


@dataclass(frozen=True)
class Cosine(HostOp):
    """Return `cosine_coefficients`, or apply the transpose of that linear map."""

    transposed: bool = False

    inputs = (Input("values"),)
    outputs = (Output("transform", "values"),)

    def compute(self, values: Floats) -> Any:
        if self.transposed:
            return {"transform": fft.dct(values, 3) / len(values)}
        return {"transform": cosine_coefficients(values)}

    def reverse(self, inputs: Named, outputs: Named, bars: Any) -> dict[str, Tensor]:
        return {"values": Cosine(not self.transposed)(bars.transform)}


@dataclass(frozen=True)
class _Tiling(BasePlanner):
    """Names a square matrix's tiles. The source is the entries' rows, columns and values."""

    size: int
    digest: bytes

    def build(self, source: Floats) -> Tiles:
        rows, columns, values = source
        where = rows.astype(np.int64), columns.astype(np.int64)
        return tile(sparse.csr_array((values, where), shape=(self.size, self.size)))


class TiledMatrix:
    """A sparse symmetric matrix for Chebyshev series: twice one with eigenvalues in [-1, 1].

    Its tiles suit one processor, so they are a plan, and are made again after pickling.
    """

    def __init__(self, matrix: Any) -> None:
        listed = matrix.tocoo()
        self._entries = np.array([listed.row, listed.col, listed.data], np.float64)
        digest = hashlib.blake2b(self._entries.data, digest_size=16).digest()
        self._planner = _Tiling(matrix.shape[0], digest)
        self._keeper = self._planner.keeper()

    @property
    def tiles(self) -> Tiles:
        return self._keeper.plan(self._entries)

    def series(self, coefficients: Tensor, X: Tensor) -> Tensor:
        """Apply the series with these `coefficients` to each row of `X`."""
        entries = as_float64(self._entries)
        entries.tag.plan = self._keeper
        # Planning now lets forked chains share the tiles.
        self._keeper.plan(self._entries)
        return _Series(self._planner).apply(entries=entries, coefficients=coefficients, X=X).total


class _Series(PlannedOp):
    inputs = Input("entries", smooth=False), Input("coefficients"), Input("X")
    outputs = (Output("total", "X"),)

    def compute(self, tiles: Tiles, coefficients: Floats, X: Floats) -> Any:
        total, _ = series(tiles, coefficients, X, X[:0])
        return {"total": total}

    def reverse(self, inputs: Named, outputs: Named, bars: Any) -> dict[str, Tensor]:
        return vars(_SeriesAdjoint(self.planner).apply(**vars(inputs), bar=bars.total))


class _SeriesAdjoint(PlannedOp):
    inputs = *_Series.inputs, Input("bar")
    outputs = adjoints_of("coefficients", "X")

    def compute(self, tiles: Tiles, coefficients: Floats, X: Floats, bar: Floats) -> Any:
        # The matrix is symmetric, so one recurrence on the cotangent gives both gradients.
        X_bar, products = series(tiles, coefficients, bar, X)
        return {"coefficients": products.sum(axis=0), "X": X_bar}


@dataclass(frozen=True)
class _Report(HostOp):
    label: str
    tol: float

    inputs = (Input("error"),)
    outputs = (Output("error", ()),)

    def compute(self, error: Floats) -> Any:
        if not error <= self.tol:
            warnings.warn(
                "A draw lies outside the range of parameters that the Chebyshev degree covers. If "
                f"`{self.label}` exceeds {self.tol:g} after tuning, give `gf.MeshField` wider "
                "`bounds`.",
                stacklevel=2,
            )
        return {"error": error.copy()}

    def reverse(self, inputs: Named, outputs: Named, bars: Any) -> dict[str, Tensor]:
        return {"error": bars.error}


def reported(error: Tensor, name: str, tol: float) -> Tensor:
    """Return `error`, with a warning whenever it is evaluated above `tol`."""
    return _Report(name, tol)(pt.as_tensor(error))
