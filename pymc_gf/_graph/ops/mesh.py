"""Ops for fields on meshes: location, Chebyshev series and the cosine transform."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..._algebra.chebyshev import Tiles, probe_traces, series, tile
from ..._algebra.chebyshev.extension import AdaptiveSeries, cosine_coefficients, cosine_transposed
from ..._geometry.locate import Shore, locate
from ..._numerics.jit import Floats
from ..tools.tensors import Tensor, as_float64
from .base import Axis, Bars, HostOp, Input, Named, Output, PlannedOp, Results, adjoints_of
from .planner import BasePlanner, digest_of


class Locate(HostOp):
    """Return the vertices around each point, and their weights."""

    inputs = (
        Input("vertices"),
        Input("cells", smooth=False),
        Input("points"),
        Input("shore", smooth=False),
        Input("reach", smooth=False),
    )
    outputs = (
        Output("corners", (Axis("points", 0), Axis("cells", 1)), smooth=False),
        Output("weights", (Axis("points", 0), Axis("cells", 1))),
    )

    def compute(
        self, vertices: Floats, cells: Floats, points: Floats, shore: Floats, reach: Floats
    ) -> Results:
        corners, weights = locate(
            vertices, cells.astype(np.int64), points, Shore(shore, float(reach))
        )
        return {"corners": corners, "weights": weights}


class CellShapes(HostOp):
    """Measure each cell in the units of `axes`, of shape ``(cells or 1, space, space)``.

    With ``G`` the products of its edges `spans`, return ``G``, its inverse and ``sqrt(det(G))``.
    """

    inputs = Input("spans", smooth=False), Input("axes")
    _SQUARE = Axis("spans", 0), Axis("spans", 1), Axis("spans", 1)
    outputs = Output("gram", _SQUARE), Output("inverse", _SQUARE), Output("size", _SQUARE[:1])

    def compute(self, spans: Floats, axes: Floats) -> Results:
        edges = spans @ _inverses(axes).mT
        gram = edges @ edges.mT
        with np.errstate(invalid="ignore"):
            return {"gram": gram, "inverse": _inverses(gram), "size": np.sqrt(np.linalg.det(gram))}

    def reverse(self, inputs: Named, outputs: Named, bars: Bars) -> dict[str, Tensor]:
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
    ) -> Results:
        bar = gram_bar + pull[:, None, None] / 2 * inverse - inverse @ inverse_bar @ inverse
        edges = spans @ (undone := _inverses(axes).mT)
        axes_bar = -undone @ edges.mT @ (bar + bar.mT) @ edges
        return {"axes": axes_bar.sum(axis=0, keepdims=True) if len(axes) == 1 else axes_bar}


def _inverses(matrices: Floats) -> Floats:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.full(matrices.shape, np.nan)


@dataclass(frozen=True)
class Cosine(HostOp):
    """Return `cosine_coefficients`, or apply the transpose of that linear map."""

    transposed: bool = False

    inputs = (Input("values"),)
    outputs = (Output("transform", "values"),)

    def compute(self, values: Floats) -> Results:
        if self.transposed:
            return {"transform": cosine_transposed(values)}
        return {"transform": cosine_coefficients(values)}

    def reverse(self, inputs: Named, outputs: Named, bars: Bars) -> dict[str, Tensor]:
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
        self._planner = _Tiling(matrix.shape[0], digest_of(self._entries))
        self._plan_cache = self._planner.plan_cache()

    @property
    def tiles(self) -> Tiles:
        return self._plan_cache.plan(self._entries)

    def series(self, packed: Tensor, most: int, X: Tensor) -> Tensor:
        """Apply a series to each row of `X`. `packed` and `most` are as in `AdaptiveSeries.of`."""
        entries = as_float64(self._entries)
        entries.tag.plan = self._plan_cache
        # Planning now lets forked chains share the tiles.
        self._plan_cache.plan(self._entries)
        return _ApplySeries(self._planner, most).apply(entries=entries, packed=packed, X=X).total


@dataclass(frozen=True)
class _ApplySeries(PlannedOp):
    most: int

    inputs = Input("entries", smooth=False), Input("packed"), Input("X")
    outputs = (Output("total", "X"),)

    def compute(self, tiles: Tiles, packed: Floats, X: Floats) -> Results:
        total, _ = series(tiles, AdaptiveSeries.of(packed, self.most).coefficients, X, X[:0])
        return {"total": total}

    def reverse(self, inputs: Named, outputs: Named, bars: Bars) -> dict[str, Tensor]:
        adjoint = _ApplySeriesAdjoint(self.planner, self.most)
        return vars(adjoint.apply(**vars(inputs), bar=bars.total))


@dataclass(frozen=True)
class _ApplySeriesAdjoint(PlannedOp):
    most: int

    inputs = *_ApplySeries.inputs, Input("bar")
    outputs = adjoints_of("packed", "X")

    def compute(self, tiles: Tiles, packed: Floats, X: Floats, bar: Floats) -> Results:
        extended = AdaptiveSeries.of(packed, self.most)
        # The matrix is symmetric, so one recurrence on the cotangent gives both gradients.
        X_bar, products = series(tiles, extended.coefficients, bar, X)
        return {"packed": extended.pullback(products.sum(axis=0)), "X": X_bar}


class Traces:
    """Estimates of the traces of a `matrix`'s Chebyshev polynomials, made as far as needed."""

    def __init__(self, matrix: TiledMatrix, places: Floats, probes: int) -> None:
        self._matrix, self._places, self._probes = matrix, places, probes
        self._found = np.empty((2, 0, 0))

    def up_to(self, degree: int) -> Floats:
        """Return `probe_traces`. The probes are always the same, and so is each estimate."""
        if (known := (found := self._found).shape[2]) <= degree:
            tiles, more = self._matrix.tiles, max(degree, 2 * known)
            self._found = found = probe_traces(tiles, self._places, more, self._probes)
        return found[..., : degree + 1]


@dataclass(frozen=True)
class SeriesTrace(HostOp):
    """Return the trace of a series, its standard error, and its gradient in the `packed` vector."""

    traces: Traces
    most: int

    inputs = (Input("packed"),)
    outputs = Output("value", ()), Output("error", (), smooth=False), Output("slope", "packed")

    def compute(self, packed: Floats) -> Results:
        extended = AdaptiveSeries.of(packed, self.most)
        first, second = self.traces.up_to(len(coefficients := extended.coefficients) - 1)
        traces = (first + second).sum(axis=0) / 2
        return {
            "value": coefficients @ traces,
            "error": np.linalg.norm((first - second) @ coefficients) / 2,
            "slope": extended.pullback(traces),
        }

    def reverse(self, inputs: Named, outputs: Named, bars: Bars) -> dict[str, Tensor]:
        return {"packed": bars.value * outputs.slope}


@dataclass(frozen=True)
class Reaches(HostOp):
    """Return one if a series needs no degree above the limit `most`, and otherwise NaN."""

    most: int

    inputs = (Input("packed", smooth=False),)
    outputs = (Output("flag", (), smooth=False),)

    def compute(self, packed: Floats) -> Results:
        return {"flag": 1 + 0 * AdaptiveSeries.of(packed, self.most).coefficients[0]}


@dataclass(frozen=True)
class Reported(HostOp):
    """Return `error`, which is refused whenever it is evaluated above `tol`."""

    label: str
    tol: float

    inputs = (Input("error"),)
    outputs = (Output("error", ()),)

    def compute(self, error: Floats) -> Results:
        if not error <= self.tol:
            raise ValueError(
                f"`{self.label}` is {error:.2g} at a draw, and `tol` is {self.tol:g}. The spectrum "
                "is not finite there, or lies too far beyond the range that the Chebyshev series "
                "was made for. Use firmer priors, or give `gf.MeshField` wider `bounds`."
            )
        return {"error": error.copy()}

    def reverse(self, inputs: Named, outputs: Named, bars: Bars) -> dict[str, Tensor]:
        return {"error": bars.error}
