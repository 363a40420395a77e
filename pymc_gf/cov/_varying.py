"""Kernels whose reach varies with direction or with place."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.gp.cov import WarpedInput
from pytensor.tensor import TensorLike

from .._graph.kernels import adapter, checks, geometry
from .._graph.kernels.matern import correlation
from .._graph.ops.pairs import PairSet
from .._graph.tools.evaluate import present_shape
from .._graph.tools.tensors import Tensor, as_float64
from .._graph.types import Kernel
from ._base import Dims, PairKernel, limited


class Rotated(WarpedInput):
    r"""A kernel whose axes are turned, for anisotropy in any direction.

    .. math:: k(x, x') = k_0(R^\top x, R^\top x')

    Parameters
    ----------
    input_dim : int
    cov_func : pm.gp.cov.Covariance
        The kernel :math:`k_0` on the two or three active columns, with a lengthscale for each.
    angle : scalar, or shape (3,) in three dimensions
        In radians. In a plane, the direction of the first lengthscale, anticlockwise from the
        first axis. In space, the angles of :math:`R = R_z R_y R_x`: yaw, pitch and roll.
    active_dims : sequence of int, optional

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_gf as gf
    >>> cov = gf.cov.Rotated(2, pm.gp.cov.Matern32(2, ls=[0.3, 0.1]), angle=np.pi / 6)
    """

    def __init__(
        self, input_dim: int, cov_func: Kernel, angle: TensorLike, active_dims: Dims = None
    ) -> None:
        self.angle = as_float64(angle)
        super().__init__(input_dim, cov_func, _turn, (self.angle,), active_dims)
        shape = present_shape(self.angle)
        if (self.n_dims, shape) not in [(2, ()), (2, (1,)), (3, (3,))]:
            raise ValueError(
                f"`angle` has shape {shape} for {self.n_dims} active dimension(s). Give one angle "
                "for two dimensions, or three for three."
            )
        if cov_func.input_dim != self.n_dims:
            raise ValueError(
                f"`cov_func` has input_dim={cov_func.input_dim}, but gets the {self.n_dims} "
                f"active columns. Give it input_dim={self.n_dims}."
            )
        self.args = self.angle.flatten(), self.n_dims


def _turn(X: TensorLike, angles: Tensor, width: int) -> Tensor:
    X = as_float64(X)
    columns = [X[:, axis] for axis in range(width)]
    for turn, (a, b) in enumerate([(0, 1), (2, 0), (1, 2)][: 2 * width - 3]):
        cos, sin, x, y = pt.cos(angles[turn]), pt.sin(angles[turn]), columns[a], columns[b]
        columns[a], columns[b] = cos * x + sin * y, cos * y - sin * x
    return pt.stack(columns, axis=1)


class NonstationaryMatern(PairKernel):
    r"""Paciorek's Matern kernel, whose lengthscale is a function of place.

    With :math:`m_j = (\ell_j(x)^2 + \ell_j(x')^2) / 2` and :math:`M_\nu` the `Matern` correlation,

    .. math:: k(x, x') = \prod_j \sqrt{\frac{\ell_j(x)\, \ell_j(x')}{m_j}} \;
        M_\nu\Bigl(\sqrt{\textstyle\sum_j (x_j - x'_j)^2 / m_j}\Bigr).

    Parameters
    ----------
    input_dim : int
    lengthscale_func : callable
        A PyTensor function of the active columns, shape ``(n, d)``, and then `args`. It returns
        positive lengthscales of shape ``(n,)`` or ``(n, 1)``, or one for each axis, ``(n, d)``.
    nu : scalar, default 1.5
    args : tuple, optional
    active_dims : sequence of int, optional

    Examples
    --------
    >>> import pymc as pm, pymc_gf as gf
    >>> with pm.Model():
    ...     slope = pm.Normal("slope")
    ...     cov = gf.cov.NonstationaryMatern(2, lambda X: 0.1 * pm.math.exp(slope * X[:, 0]))
    """

    def __init__(
        self,
        input_dim: int,
        lengthscale_func: Callable[..., Any],
        nu: TensorLike = 1.5,
        *,
        args: Any = None,
        active_dims: Dims = None,
    ) -> None:
        super().__init__(input_dim, active_dims)
        if not callable(lengthscale_func):
            raise TypeError(
                "`lengthscale_func` is not callable. Give a function of the points; for a fixed "
                "lengthscale use `gf.cov.Matern`."
            )
        self.lengthscale_func, self.nu = lengthscale_func, limited(nu, "nu")
        self.args = (
            () if args is None else tuple(args) if isinstance(args, tuple | list) else (args,)
        )

    def _at_pairs(self, X: Tensor, pairs: PairSet) -> adapter.Term:
        points, d = adapter.active(self, X), self.n_dims
        ls = adapter.positive(self.lengthscale_func(points, *self.args))
        width = ls.type.shape[1] if ls.ndim == 2 else 1
        if ls.ndim > 2 or width not in (1, d, None):
            raise ValueError(
                f"`lengthscale_func` returned shape {ls.type.shape}. Return (n,) or (n, {d})."
            )
        ls = pt.broadcast_to(ls[:, None] if ls.ndim == 1 else ls, (points.shape[0], d))
        groups = [points] if width == 1 else [points[:, j : j + 1] for j in range(d)]
        overlap, u = as_float64(1.0), as_float64(0.0)
        for j, group in enumerate(groups):
            first, second = pairs.ends(ls[:, j])
            mean = (first**2 + second**2) / 2
            overlap, u = overlap * first * second / mean, u + adapter.distance2(group, pairs) / mean
        return overlap ** (d / len(groups) / 2) * correlation(u, self.nu)


checks.holds_function(
    NonstationaryMatern, lambda kernel, points: kernel.lengthscale_func(points, *kernel.args)
)


@geometry.rule_for(NonstationaryMatern)
def _axes(kernel: NonstationaryMatern, scope: geometry.KernelScope) -> geometry.Weights:
    scope = scope.select(kernel.active_dims)
    ls = as_float64(kernel.lengthscale_func(scope.points, *kernel.args))
    unit = scope.unit(lambda r: correlation(r**2, kernel.nu))
    if kernel.n_dims == 1:
        return scope.varying_line(ls, unit)
    # No warp evens out a lengthscale over a plane, and a plan needs only its local shape.
    return scope.lines(unit * np.median(np.atleast_1d(scope.function(ls)(scope.X_now)), axis=0))
