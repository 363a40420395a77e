"""The likelihood of a pattern of points."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from ..._geometry import elements
from ..._graph import inputs
from ..._graph.inputs.labelled import labelled
from ..._graph.tools.evaluate import present_shape
from ..._graph.tools.tensors import Tensor
from ..._mesh import outlines, systems
from ..._mesh.mesh import Mesh
from ..._numerics.jit import Floats, Ints

# A point on the edge of a region may be this share of its size beyond it.
_ROUNDING = 1e-8


def point_pattern(
    name: str, mesh: Mesh, log_intensity: Any, points: Any, *, region: Any = None
) -> Tensor:
    r"""Add the likelihood of a Poisson process to the model, with no binning.

    With a field in :math:`\eta` this is a log-Gaussian Cox process. The log intensity is linear
    between the vertices. Its integral takes ``dim + 1`` nodes :math:`q` in each cell, which share
    the cell's size as their weights :math:`w`, and are exact for quadratics:

    .. math:: \log p = \sum_i \eta(x_i) - \sum_q w_q \exp \eta(q)

    Parameters
    ----------
    name : str
    mesh : Mesh
    log_intensity : tensor, shape (n,)
        At the mesh's vertices, in points for each unit of length, area or volume.
    points : array_like, shape (m, space)
        There may be none.
    region : polygon, optional
        Where points were looked for, as in `Mesh.integration_weights`.

    Returns
    -------
    scalar tensor
        A `pm.Potential`, so it has no predictive draws.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_gf as gf
    >>> mesh = gf.Mesh.rectangle([0, 0], [1, 1], 20)
    >>> trees = np.random.default_rng(0).random((99, 2))
    >>> with pm.Model():
    ...     f = gf.MeshField(mesh, gf.spectra.Matern(ls=0.3)).prior("f")
    ...     _ = gf.point_pattern("trees", mesh, pm.Normal("level", 4, 2) + f, trees)
    """
    if not isinstance(mesh, Mesh):
        raise TypeError(f"`mesh` is of type {type(mesh).__name__}. Give a `gf.Mesh`.")
    pieces, eta = mesh._overlaps(region), inputs.as_tensor(log_intensity, "log_intensity")
    weights = pieces.integrals(mesh.cells, len(mesh.vertices)).toarray()[0]
    if present_shape(eta) not in [(), weights.shape, (None,)]:
        raise ValueError(
            f"`log_intensity` has shape {present_shape(eta)} but the mesh has {len(weights)} "
            "vertices. Give it at the vertices, as `field.prior(name)` does."
        )
    counts = np.zeros(len(weights))
    if np.size(points):
        systems.with_places(mesh.crs, points, "points")
        points = inputs.numbers(labelled(points, "points") or points, "points")
        shares = mesh.interpolation(points)
        strays = shares @ (weights == 0) > 1e-6
        if region is None:
            strays[strays] = ~mesh._shore.is_near(points[strays])
        else:
            shapely, area = outlines.load_shapely(), outlines.as_region(region, "region")
            shapely.prepare(area)
            slack = max(2 * mesh.tolerance, _ROUNDING * np.sqrt(area.area))
            strays = ~shapely.dwithin(area, shapely.points(points), slack)
        if strays.any():
            raise ValueError(
                f"Point {strays.argmax()}, {points[strays.argmax()].tolist()}, lies outside the "
                f"region ({strays.sum()} of {len(points)} do). Widen it, or leave them out."
            )
        counts = shares.sum(axis=0)
    eta, seen = eta + pt.zeros(len(weights), "float64"), np.flatnonzero(counts)
    corners, shares, sizes = _quadrature(mesh, pieces)
    expected = (sizes * pt.exp((eta[corners] * shares).sum(axis=1))).sum()
    logp = (counts[seen] * eta[seen]).sum() - expected if len(seen) else -expected
    return pm.Potential(name, logp.astype(pytensor.config.floatX))


def _quadrature(mesh: Mesh, pieces: outlines.Overlaps) -> tuple[Ints, Floats, Floats]:
    """Return the vertices around each node, their shares in it, and its weight.

    Nodes at the vertices would overstate the integral of a rough field, and so smooth it: on the
    trees of Barro Colorado they more than double the range. In a cut cell, the nodes shrink with
    the piece.
    """
    count, whole = mesh.dim + 1, elements.volumes(mesh._edges())[pieces.cell]
    reach = (pieces.volume / whole) ** (1 / mesh.dim) / np.sqrt(count + 1)
    shares = pieces.centroid[:, None] + reach[:, None, None] * (np.eye(count) - 1 / count)
    corners = mesh.cells[pieces.cell].repeat(count, axis=0)
    return corners, shares.reshape(-1, count), (pieces.volume / count).repeat(count)
