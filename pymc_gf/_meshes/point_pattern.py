"""The likelihood of a pattern of points."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from .._graph import inputs
from .._graph.evaluate import present_shape
from .._graph.tensors import Tensor
from . import outlines
from .mesh import Mesh


def point_pattern(
    name: str, mesh: Mesh, log_intensity: Any, points: Any, *, region: Any = None
) -> Tensor:
    r"""Add the likelihood of a Poisson process to the model, with no binning.

    With a field in :math:`\eta` this is a log-Gaussian Cox process. The log intensity is linear
    between the vertices :math:`v`, and its integral uses the mesh's own weights :math:`w`:

    .. math:: \log p = \sum_i \eta(x_i) - \sum_v w_v \exp \eta_v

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
    tensor, shape (n,)
        A `pm.Potential`, so it has no predictive draws. It has a term for each vertex.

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
    weights, eta = (
        mesh.integration_weights(region),
        inputs.as_tensor(log_intensity, "log_intensity"),
    )
    if present_shape(eta) not in [(), weights.shape, (None,)]:
        raise ValueError(
            f"`log_intensity` has shape {present_shape(eta)} but the mesh has {len(weights)} "
            "vertices. Give it at the vertices, as `field.prior(name)` does."
        )
    points, counts = inputs.numbers(points, "points"), np.zeros(len(weights))
    if points.size:
        shares = mesh.interpolation(points)
        strays = shares @ (weights == 0) > 1e-6
        if region is not None:
            strays |= ~outlines.contains(outlines.as_region(region, "region"), points)
        if strays.any():
            raise ValueError(
                f"Point {strays.argmax()}, {points[strays.argmax()].tolist()}, lies outside the "
                f"region ({strays.sum()} of {len(points)} do). Widen it, or leave them out."
            )
        counts = shares.sum(axis=0)
    # Where nothing was looked for, the intensity may be anything.
    eta = pt.switch(weights > 0, eta, 0.0)
    return pm.Potential(name, (counts * eta - weights * pt.exp(eta)).astype(pytensor.config.floatX))
