"""Differentiable linear algebra with a large covariance matrix, as PyTensor expressions.

Each function concerns ``Sigma = cov_func(X) + diag(sigma**2)`` as `method` approximates it, and is
differentiable in every parameter of the kernel, in `sigma` and in its third argument. Calls with
the same kernel, points, method and noise share one plan and one factorisation.
"""

from types import SimpleNamespace
from typing import Any

from pytensor.tensor import TensorLike

from ._graph import inputs
from ._graph.gaussian.assembly import assemble
from ._graph.gaussian.base import Gaussian
from ._graph.gaussian.one_field import RoleBlock, one_field
from ._graph.kernels.degrees import for_kernel
from ._graph.tools.tensors import Tensor
from ._graph.types import Kernel, Operand
from ._methods.method import Method
from ._processes.accuracy.probe import probed

__all__ = ["color", "logdet", "solve"]

_COLOR_APART = "Colour each summand with white noise of its own, as `gf.Latent` does."


def _gaussian(
    cov_func: Kernel, X: Any, method: Method | None, sigma: Operand, noise_in_kernel: bool
) -> tuple[Gaussian, int]:
    given = method
    (X, X_now), method = inputs.coordinates(for_kernel(X, cov_func)), inputs.check_method(method)
    summands = [inputs.check_kernel(cov_func), inputs.noise_kernel(sigma, len(X_now))]
    gaussian = assemble(method, summands, X, X_now, noise_in_kernel=noise_in_kernel)
    if noise_in_kernel and gaussian.is_sum:
        # The root of a sum has a column for each latent variable, and so is not square.
        owner = SimpleNamespace(method=method, _method_given=given)

        def build() -> Gaussian:
            return one_field(owner.method, summands, RoleBlock(X, X_now), noise_in_kernel=True)

        gaussian = probed(owner, build, X_now, latent=True, remedy=_COLOR_APART)
    return gaussian, len(X_now)


def logdet(
    cov_func: Kernel, X: Any, *, method: Method | None = None, sigma: Operand = 0.0
) -> Tensor:
    r"""Return :math:`\log\det\Sigma`, where :math:`\Sigma = K + \mathrm{diag}(\sigma^2)`.

    Parameters
    ----------
    cov_func : pm.gp.cov.Covariance
        The kernel. Its parameters may be symbolic.
    X : array_like or pm.Data, shape (n, d)
        The points.
    method : optional
        By default `HMatrix()`.
    sigma : scalar or shape (n,), default 0
        The standard deviation of the noise.

    Returns
    -------
    scalar tensor
        ``+inf`` if the factorisation fails, so that a Gaussian log density becomes ``-inf``.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_gf as gf, pytensor.tensor as pt
    >>> X = np.random.default_rng(0).random((500, 2))
    >>> ls = pt.dscalar("ls")
    >>> slope = pt.grad(gf.ops.logdet(pm.gp.cov.Matern32(2, ls=ls), X, sigma=0.1), ls)
    """
    return _gaussian(cov_func, X, method, sigma, noise_in_kernel=False)[0].logdet()


def solve(
    cov_func: Kernel, X: Any, B: TensorLike, *, method: Method | None = None, sigma: Operand = 0.0
) -> Tensor:
    r"""Return :math:`\Sigma^{-1} B`, where :math:`\Sigma = K + \mathrm{diag}(\sigma^2)`.

    Parameters
    ----------
    cov_func, X, method, sigma
        As in `logdet`.
    B : tensor_like, shape (n,) or (n, k)
        The right-hand side, in the row order of `X`.

    Returns
    -------
    tensor of the shape of `B`
        NaN if the factorisation fails.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_gf as gf
    >>> X = np.random.default_rng(0).random((500, 2))
    >>> weights = gf.ops.solve(pm.gp.cov.Matern32(2, ls=0.2), X, np.sin(X[:, 0]), sigma=0.1)
    """
    gaussian, n = _gaussian(cov_func, X, method, sigma, noise_in_kernel=False)
    return gaussian.solve(inputs.vectors(B, n, "B", axis=0).T).T


def color(
    cov_func: Kernel, X: Any, Z: TensorLike, *, method: Method | None = None, sigma: Operand = 0.0
) -> Tensor:
    r"""Return :math:`C Z`, where :math:`C C^\top = K + \mathrm{diag}(\sigma^2)`.

    Parameters
    ----------
    cov_func, X, method, sigma
        As in `logdet`.
    Z : tensor_like, shape (n,) or (n, k)
        White noise.

    Returns
    -------
    tensor of the shape of `Z`
        NaN if the factorisation fails.

    Notes
    -----
    A square root has to compress the noise together with the kernel. `HMatrix` is less accurate
    that way when `sigma` is large; then colour with ``sigma=0`` or a small one, and add independent
    noise yourself. A sum of unlike kernels gets one plan here. If that is poor, the default
    method is refined, and a `method` that you name gives a warning.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_gf as gf
    >>> X = np.random.default_rng(0).random((500, 2))
    >>> with pm.Model():
    ...     z = pm.Normal("z", shape=500)
    ...     field = gf.ops.color(pm.gp.cov.Matern32(2, ls=0.2), X, z, sigma=1e-3)
    """
    gaussian, n = _gaussian(cov_func, X, method, sigma, noise_in_kernel=True)
    return gaussian.color(inputs.vectors(Z, n, "Z", axis=0).T).T
