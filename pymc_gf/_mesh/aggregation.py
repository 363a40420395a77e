"""From polygons and a raster of people to the matrix that adds a rate up by polygon."""

from typing import Any

import numpy as np
import pytensor.sparse
import xarray as xr
from pytensor.graph.basic import Variable
from scipy import sparse

from .._graph.inputs.grids import map_axes
from .._graph.inputs.labelled import LabelledGrid, labelled
from .._graph.inputs.systems import require_same_system
from .._numerics.jit import Floats
from .outlines import as_regions, load_shapely

# A polygon may reach beyond the raster by this share of its area, as a generalised border does.
_MOST_OUTSIDE = 0.05
# A smaller share of a cell is the rounding error of a border that runs along its side.
_SLIVER = 1e-9


def _edges(centres: Floats, at: Floats) -> tuple[Floats, Floats]:
    """Return the lower and upper edge of the cell around each of `at`, along one axis of a grid."""
    centres = np.sort(centres)
    if len(centres) < 2:
        raise ValueError("`population` is one cell wide, so its cells have no size. Give more.")
    middles = (centres[1:] + centres[:-1]) / 2
    edges = np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]]
    place = middles.searchsorted(at)
    return edges[place], edges[place + 1]


class Aggregation:
    r"""The matrix that turns a rate in the cells of a raster into totals over polygons.

    .. math:: (A \lambda)_k = \sum_i \text{population}_i\,
        \frac{|\text{cell}_i \cap P_k|}{|\text{cell}_i|}\, \lambda_i

    ``A @ rate`` takes an array or a tensor, of shape ``(n,)`` or ``(n, r)``.

    Parameters
    ----------
    polygons : sequence of m items, or GeoDataFrame
        Each is an array_like of shape (corners, 2), or Shapely geometry.
    population : xarray.DataArray
        The number in each cell, and not a density. A masked cell holds nobody.

    Attributes
    ----------
    cells : xarray.DataArray
        True at the ``n`` unmasked cells that some polygon covers. Give it to a process as `X`.
    matrix : sparse array, shape (m, n)

    Examples
    --------
    >>> import numpy as np, xarray as xr, pymc_gf as gf
    >>> people = xr.DataArray([[10.0, 20], [30, 40]], {"y": [0.5, 1.5], "x": [0.5, 1.5]})
    >>> A = gf.Aggregation([[[0, 0], [1.5, 0], [1.5, 1], [0, 1]]], people)
    >>> A.matrix.toarray(), A @ np.array([0.1, 0.2])
    (array([[10., 10.]]), array([3.]))
    """

    def __init__(self, polygons: Any, population: xr.DataArray) -> None:
        grid = labelled(population, "population") if isinstance(population, xr.DataArray) else None
        if not isinstance(grid, LabelledGrid) or grid.kept.ndim != 2:
            raise TypeError("`population` must be one raster: a DataArray along `x` and `y` alone.")
        if (crs := getattr(polygons, "crs", None)) is not None:
            require_same_system(grid.crs, crs.to_wkt(), "polygons")
        people = np.asarray(
            grid.values_of(population.astype(float) if population.dtype == bool else population),
            float,
        )
        if not ((people >= 0) & (people < np.inf)).all():
            raise ValueError(
                f"`population` holds {people[~((people >= 0) & (people < np.inf))][0]:g}. If that "
                "marks missing cells, mask them: `population.where(population >= 0)`."
            )
        if not (regions := as_regions(polygons, "polygons")):
            raise ValueError("`polygons` is empty. Give one or more.")
        shares = _shares(
            np.array(regions),
            [population[axis].values for axis in map_axes(population) or ()],
            grid.X,
        )
        if (empty := np.flatnonzero(np.diff(shares.indptr) == 0)).size:
            raise ValueError(
                f"`polygons[{empty[0]}]` covers only masked cells of `population`. Leave it out, "
                "or fill those in."
            )
        used = np.bincount(shares.indices, minlength=len(people)) > 0
        self.matrix = sparse.csr_array((shares * people).tocsr()[:, used])
        self.cells = grid.kept.copy(deep=True)
        self.cells.values[grid.kept.values] = used

    def __matmul__(self, rate: Any) -> Any:
        if not isinstance(rate, Variable):
            return self.matrix @ np.asarray(rate)
        matrix = pytensor.sparse.as_sparse_variable(sparse.csr_matrix(self.matrix))
        product = pytensor.sparse.structured_dot(matrix, rate if rate.ndim > 1 else rate[:, None])
        return product if rate.ndim > 1 else product[:, 0]


def _shares(regions: np.ndarray, axes: list[Floats], X: Floats) -> sparse.csr_array:
    """Return the share of the cell around each point that lies in each region."""
    shapely = load_shapely()
    (west, east), (south, north) = (_edges(*pair) for pair in zip(axes, X.T, strict=True))
    (left, right), (low, high) = (_edges(axis, axis) for axis in axes)
    whole = shapely.box(left.min(), low.min(), right.max(), high.max())
    outside = shapely.area(shapely.difference(regions, whole)) / shapely.area(regions)
    if outside.max() > _MOST_OUTSIDE:
        raise ValueError(
            f"{outside.max():.0%} of `polygons[{outside.argmax()}]` lies beyond `population`. Give "
            "a raster that covers it, in the same coordinates."
        )
    boxes = shapely.box(west, south, east, north)
    region, cell = shapely.STRtree(boxes).query(regions, "intersects")
    shapely.prepare(regions)
    shares, cut = np.ones(len(cell)), ~shapely.contains(regions[region], boxes[cell])
    pieces = shapely.intersection(regions[region[cut]], boxes[cell[cut]])
    shares[cut] = shapely.area(pieces) / shapely.area(boxes[cell[cut]])
    kept = shares > _SLIVER
    return sparse.csr_array((shares[kept], (region[kept], cell[kept])), (len(regions), len(X)))
