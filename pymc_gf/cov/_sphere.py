"""Points on the globe, and kernels of the distance along it."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.gp import cov
from scipy import special

from .._graph import inputs
from .._graph.inputs.labelled import labelled
from .._graph.inputs.systems import degrees_per_unit
from .._graph.kernels import adapter, geometry
from .._graph.ops.pairs import PairSet
from .._graph.tools.evaluate import present_value
from .._graph.tools.tensors import Tensor
from .._graph.types import Kernel
from ._base import PairKernel, limited
from ._isotropic import GeneralizedCauchy, Matern, PoweredExponential, Spherical, Wendland

# The valid kernels, after Gneiting, "Strictly and non-strictly positive definite functions on
# spheres", Table 1, with the parameter that is limited on a sphere and its limit.
_VALID: dict[type, dict[str, float]] = {
    cov.Matern12: {},
    cov.Exponential: {},
    Matern: {"nu": 0.5},
    PoweredExponential: {"alpha": 1.0},
    GeneralizedCauchy: {"alpha": 1.0},
    Spherical: {},
    Wendland: {},
}
_CHORDAL = " Without `GreatCircle`, any kernel is valid on `gf.sphere_points`, by chordal distance."
_ROUND = 1e-5


def sphere_points(lon: Any, lat: Any = None, radius: float = 1.0) -> Any:
    r"""Return longitudes and latitudes as points in three dimensions.

    .. math:: x = R\, (\cos\phi \cos\lambda,\; \cos\phi \sin\lambda,\; \sin\phi)

    Any kernel with ``input_dim=3`` is valid on them, and measures the chord in the unit of
    `radius`. One place gives one point, whatever its longitude is called, at the poles too.

    Parameters
    ----------
    lon, lat : array_like
        Degrees east and north, of one shape; or one of them a scalar. Grids are flattened by rows.
        In place of both, give a GeoDataFrame or an xarray grid in degrees. The result then keeps
        its labels, and any further dimension as a further column; `numpy.asarray` gives the array.
    radius : float, default 1
        Give 6371 for kilometres.

    Returns
    -------
    array, shape (n, 3)

    Examples
    --------
    >>> import pymc_gf as gf
    >>> gf.sphere_points([-90, 270, 12], [0, 0, 90])
    array([[ 0., -1.,  0.],
           [ 0., -1.,  0.],
           [ 0.,  0.,  1.]])
    """
    if lat is None:
        if (places := labelled(lon, "lon")) is None or not places.in_degrees:
            raise TypeError("Give `lon` and `lat`, or a GeoDataFrame or an xarray grid in degrees.")
        lon, lat = places.X[:, :2].T * degrees_per_unit(places.crs)
        on_sphere = sphere_points(lon, lat, radius)
        return replace(places, X=np.hstack([on_sphere, places.X[:, 2:]]), in_degrees=False)
    if str(getattr(lon, "name", "")).lower() in ("lat", "latitude"):
        raise ValueError(f"`lon` is a column named {lon.name!r}. Give longitude first.")
    lon, lat = inputs.numbers(lon, "lon"), inputs.numbers(lat, "lat")
    if lon.ndim and lat.ndim and lon.shape != lat.shape:
        raise ValueError(
            f"`lon` has shape {lon.shape} and `lat` {lat.shape}. Give one of each for every "
            "point; for a grid use `np.meshgrid`."
        )
    lon, lat = (array.ravel() for array in np.broadcast_arrays(lon, lat))
    inputs.require_finite(lon, "lon")
    inputs.require_finite(lat, "lat")
    if (beyond := np.flatnonzero(np.abs(lat) > 90)).size:
        raise ValueError(
            f"`lat` is {lat[beyond[0]]} at point {beyond[0]}. Give degrees from -90 to 90, and "
            "longitude first."
        )
    if not 0 < radius < np.inf:
        raise ValueError(f"`radius` is {radius!r}. Give a positive number.")
    # Rounding to a micrometre on Earth undoes the rounding in adding 360.
    lon, ring = np.round(lon % 360, 11) % 360, special.cosdg(lat)
    axes = [ring * special.cosdg(lon), ring * special.sindg(lon), special.sindg(lat)]
    return radius * np.column_stack(axes) + 0.0


class GreatCircle(PairKernel):
    r"""A kernel of the distance along the sphere, for points from `sphere_points`.

    .. math:: k(x, x') = k_0\bigl(R \arccos(x \cdot x' / R^2)\bigr)

    Parameters
    ----------
    cov_func : pm.gp.cov.Covariance
        The kernel :math:`k_0` on three columns, with one lengthscale in the unit of the points.
        Only these are positive definite with this distance: `pm.gp.cov.Matern12` and `Exponential`;
        `Matern` with ``nu <= 0.5``; `PoweredExponential` and `GeneralizedCauchy` with
        ``alpha <= 1``; `Spherical`; and `Wendland` with ``ls`` at most half the circumference.

    Examples
    --------
    >>> import pymc as pm, pymc_gf as gf
    >>> X = gf.sphere_points([0, 180], [60, 60], radius=6371)
    >>> cov = 2.0**2 * gf.cov.GreatCircle(pm.gp.cov.Matern12(3, ls=1500))
    """

    def __init__(self, cov_func: Kernel) -> None:
        if type(cov_func) not in _VALID:
            raise ValueError(
                f"{type(cov_func).__name__} is not known to be positive definite with great-circle "
                f"distance. Give one of {', '.join(kind.__name__ for kind in _VALID)}, and scale "
                f"or add outside `GreatCircle`.{_CHORDAL}"
            )
        super().__init__(cov_func.input_dim, cov_func.active_dims)
        if self.n_dims != 3:
            raise ValueError(
                f"`cov_func` reads {self.n_dims} column(s). Give it the three columns of "
                "`gf.sphere_points(lon, lat)`."
            )
        self._shape = copy.copy(cov_func)
        for name, most in {"ls": np.inf, **_VALID[type(cov_func)]}.items():
            setattr(
                self._shape, name, limited(getattr(cov_func, name), name, 0, most, why=_CHORDAL)
            )

    def _at_pairs(self, X: Tensor, pairs: PairSet) -> adapter.Term:
        points, ls = adapter.active(self, X), self._shape.ls
        radii = pt.sqrt((points**2).sum(axis=1))
        radius = radii.max()
        is_round = radii.min() >= (1 - _ROUND) * radius
        if (known := present_value(is_round)) is not None and not known:
            raise ValueError(
                "The points do not lie on one sphere about the origin. Make them all with "
                "`gf.sphere_points` and one `radius`."
            )
        if isinstance(self._shape, Wendland):
            ls = limited(ls, "ls", high=np.pi * radius, why=_CHORDAL)
        # The angle has a kink at the antipode, which a table would not follow.
        half_chord = pt.sqrt(pt.clip(adapter.distance2(points / radii[:, None], pairs) / 4, 0, 1))
        scale = pt.switch(is_round, 2 * radius / ls, np.nan)
        return self._shape.full_from_distance(scale * pt.arcsin(half_chord))


@geometry.rule_for(GreatCircle)
def _axes(kernel: GreatCircle, scope: geometry.KernelScope) -> geometry.Weights:
    # Between near points, the arc is as long as the chord.
    [ls] = scope.reference.values([kernel._shape.ls])
    return scope.select(kernel.active_dims).lines(ls * scope.unit(kernel._shape.full_from_distance))
