"""A factorisation for fixed numbers, outside any model."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._engine.layout import Layout
from .._graph import inputs
from .._graph.gaussian.assembly import assemble
from .._graph.kernels import adapter
from .._graph.kernels.degrees import for_kernel
from .._graph.kernels.program import record
from .._graph.ops.factor import AnyFactor
from .._graph.ops.planner import CovariancePlanner
from .._graph.tools.evaluate import free_inputs, interpret
from .._graph.types import Kernel
from .._methods.method import Method
from .._methods.plan import Problem
from .._numerics.jit import Floats, Ints
from .._numerics.settings import check_draws

NOT_POSITIVE_DEFINITE = (
    "The covariance is not positive definite in floating point. Check that the kernel's parameters "
    "are positive and finite; a smooth kernel needs a larger `sigma` or `jitter`, an "
    "incomplete Cholesky factor a larger `rho`, and wavelets a lower `threshold`."
)


class Factorization:
    r"""A factor of :math:`\Sigma = K + \mathrm{diag}(\sigma^2)`, as `factorize` returns it.

    Its methods all describe one Gaussian: the method's approximation of :math:`\Sigma`.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_gf as gf
    >>> factor = gf.factorize(pm.gp.cov.Matern12(1, ls=1.0), np.arange(5.0)[:, None])
    >>> factor.solve(factor.matvec(np.ones(5))).round(9)
    array([1., 1., 1., 1., 1.])
    """

    def __init__(self, factor: AnyFactor, n: int, nbytes: int) -> None:
        self._factor, self._n, self._nbytes = factor, n, nbytes

    @property
    def nbytes(self) -> int:
        """The memory held by the factor and the kernel values, in bytes."""
        return self._nbytes

    def _require_inverse(self) -> None:
        if self._factor.singular:
            raise np.linalg.LinAlgError(
                "`X` repeats a point that has no noise, so the covariance is singular. Give a "
                "positive `sigma`, or remove the repeats."
            )

    def logdet(self) -> float:
        r"""Return :math:`\log\det\Sigma`.

        Returns
        -------
        float
        """
        self._require_inverse()
        return self._factor.logdet()

    def solve(self, B: Any) -> Floats:
        r"""Return :math:`\Sigma^{-1} B`.

        Parameters
        ----------
        B : array_like, shape (n,) or (n, k)

        Returns
        -------
        array, shape (n,) or (n, k)
        """
        self._require_inverse()
        return apply_to_columns(self._factor.solve, B, self._n)

    def matvec(self, B: Any) -> Floats:
        r"""Return :math:`\Sigma B`, as the factor approximates it.

        Parameters
        ----------
        B : array_like, shape (n,) or (n, k)

        Returns
        -------
        array, shape (n,) or (n, k)
        """
        return apply_to_columns(self._factor.matvec, B, self._n)

    def sample(self, size: int = 1, random_seed: Any = None) -> Floats:
        r"""Return draws from :math:`N(0, \Sigma)`.

        Parameters
        ----------
        size : int, default 1
            The number of draws.
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        array, shape (size, n)
        """
        rng = np.random.default_rng(random_seed)
        draws = np.empty((check_draws(size, self._n), self._n))
        for first in range(0, size, 64):
            white = rng.standard_normal((min(64, size - first), 2, self._n))
            draws[first : first + 64] = self._factor.draw(white[:, 0], white[:, 1])
        return draws


def factorize(
    cov_func: Kernel, X: Any, *, method: Method | None = None, sigma: Any = 0.0
) -> Factorization:
    r"""Factorise :math:`\Sigma = K + \mathrm{diag}(\sigma^2)` for fixed parameters.

    Parameters
    ----------
    cov_func : pm.gp.cov.Covariance
        The kernel, with numbers for its parameters.
    X : array_like, shape (n, d)
        The points. Results keep this row order.
    method : optional
        By default `HMatrix()`.
    sigma : float or array_like of shape (n,), default 0
        The standard deviation of the noise.

    Returns
    -------
    Factorization
        With ``logdet()``, ``solve(B)``, ``matvec(B)``, ``sample(size, random_seed=)``, ``nbytes``.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the covariance is not positive definite in floating point.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_gf as gf
    >>> X = np.random.default_rng(0).random((5000, 2))
    >>> factor = gf.factorize(pm.gp.cov.Matern32(2, ls=0.1), X, sigma=0.3)
    >>> factor.sample(2, random_seed=1).shape
    (2, 5000)
    """
    planner, layout, problem = _planned(cov_func, X, inputs.check_method(method), sigma)
    factor = planner.factor(layout, problem)
    if not factor.ok:
        raise np.linalg.LinAlgError(NOT_POSITIVE_DEFINITE)
    nbytes = factor.state.nbytes + problem.values.nbytes + problem.noise.nbytes
    return Factorization(factor, len(problem.noise), nbytes)


def _planned(
    cov_func: Kernel, X: Any, method: Method, sigma: Any
) -> tuple[CovariancePlanner, Any, Problem]:
    X, X_now = inputs.coordinates(for_kernel(X, cov_func))
    summands = [inputs.check_kernel(cov_func), inputs.noise_kernel(sigma, len(X_now))]
    gaussian = assemble(method, summands, X, X_now)
    places, values, noise = _fixed_values(gaussian.tensors)
    return gaussian.planner, gaussian.planner.layout(places), Problem(values, noise)


def fixed_problem(cov_func: Kernel, X: Any, method: Method, sigma: Any) -> tuple[Layout, Problem]:
    """Plan one field, and evaluate a kernel whose parameters are numbers."""
    return _planned(cov_func, X, method, sigma)[1:]


def fixed_kernel(cov_func: Kernel, X: Any) -> tuple[Callable[[Ints, Ints], Floats], Floats]:
    """Return a kernel with fixed parameters between any two lists of rows, and the points."""
    X, X_now = inputs.coordinates(for_kernel(X, cov_func))
    adapter.used_columns(inputs.check_kernel(cov_func), X_now.shape[1])
    white = adapter.white_variance(cov_func, X)
    program, vector = record(lambda pairs: adapter.pair_values([cov_func], X, pairs), X.shape[0])
    numbers, *whites = _fixed_values([vector] + ([] if white is None else [white]))
    if any(np.any(array) for array in whites):
        raise ValueError("The kernel holds white noise. Leave it out, and add it to the products.")
    if not np.isfinite(numbers).all():
        raise ValueError("The kernel is NaN or infinite. Give positive, finite parameters.")
    return program.bind(numbers, np.arange(len(X_now)))[0], X_now


def _fixed_values(tensors: Any) -> list[Floats]:
    if missing := free_inputs(tensors):
        names = ", ".join(sorted({str(variable.name or variable) for variable in missing}))
        raise ValueError(
            f"This needs fixed numbers, but the kernel or `sigma` depends on {names}. "
            "Use `gf.ops` for symbolic parameters."
        )
    return interpret([], tensors)()


def apply_to_columns(
    routine: Callable[[Floats], Floats], B: Any, n: int, name: str = "B", owner: str = "X"
) -> Floats:
    """Check that `B` is a vector or matrix of `n` rows, and apply a routine on batches to it."""
    B = inputs.numbers(B, name)
    if B.ndim not in (1, 2) or len(B) != n:
        raise ValueError(
            f"`{name}` has shape {B.shape} but `{owner}` has {n} rows. "
            f"Give shape ({n},) or ({n}, columns)."
        )
    inputs.require_finite(B, name)
    return routine(np.atleast_2d(B.T)).T.reshape(B.shape)
