"""How the fields of a stack are correlated with each other.

A *stack* is several fields with one kernel. Each has a *label*: its number, counted from zero.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..._graph import inputs
from ..._graph.tools.evaluate import QUICK, present_shape, present_value
from ..._graph.tools.tensors import Tensor, as_float64
from ..._numerics.jit import Floats, Ints


class Across(ABC):
    """A covariance between labels."""

    #: How far from its diagonal the inverse of that covariance has entries, for any rising labels.
    _band: int
    #: The number of labels, or None if they go on without end.
    _count: int | None = None

    @abstractmethod
    def _covariance(self, rows: Ints, columns: Ints) -> Tensor:
        """Return the covariance between two sets of labels."""

    def _root(self, labels: Ints) -> Tensor:
        """Return the Cholesky factor of the covariance of rising `labels`. NaN marks a failure."""
        return pt.linalg.cholesky(self._covariance(labels, labels))


class AR1(Across):
    r"""A stationary autoregression of order one across fields, for the argument ``across``.

    .. math:: f_t = \rho f_{t-1} + \sqrt{1 - \rho^2}\, \epsilon_t, \qquad
        \operatorname{cov}\bigl(f_s(x), f_t(x')\bigr) = \rho^{|s - t|}\, k(x, x')

    Each field has the variance of the kernel. Years without data and forecasts are exact.

    Parameters
    ----------
    rho : scalar
        Between -1 and 1. It may be a model variable.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_gf as gf
    >>> X, year = np.random.default_rng(0).random((6, 2)), [0, 0, 1, 1, 4, 4]
    >>> with pm.Model():
    ...     gp = gf.Latent(cov_func=pm.gp.cov.Matern32(2, ls=0.3))
    ...     f = gp.prior("f", X, 5, across=gf.AR1(pm.Uniform("rho", -1, 1)), index=year)
    """

    _band = 1

    def __init__(self, rho: Any) -> None:
        rho = inputs.as_tensor(rho, "rho")
        if any(size != 1 for size in present_shape(rho)):
            raise ValueError(f"`rho` has shape {present_shape(rho)}. Give one number.")
        if (now := present_value(rho := rho.reshape(()))) is not None and not abs(now) < 1:
            raise ValueError(
                f"`rho` is {now}. Give a value between -1 and 1. For 1, use `gf.RandomWalk()`."
            )
        self.rho = pt.switch(abs(rho) < 1, rho, np.nan)

    def _powers(self, most: int) -> Tensor:
        # The derivative of a zeroth power would be NaN at zero.
        return pt.concatenate([np.ones(1), self.rho ** np.arange(1.0, most + 1)])

    def _covariance(self, rows: Ints, columns: Ints) -> Tensor:
        lags = np.abs(rows[:, None] - columns)
        return self._powers(lags.max() + 1)[lags]

    def _root(self, labels: Ints) -> Tensor:
        steps = np.diff(labels)
        kept = self._powers(2 * steps.max(initial=1))[2 * steps]
        sds = pt.concatenate([np.ones(1), pt.sqrt(1 - kept)])
        return self._covariance(labels, labels) * np.tri(len(labels)) * sds


class RandomWalk(Across):
    r"""A random walk across fields, for the argument ``across``.

    The first field, and each step to the next, are independent and have the kernel:

    .. math:: \operatorname{cov}\bigl(f_s(x), f_t(x')\bigr) = \bigl(1 + \min(s, t)\bigr)\, k(x, x'),
        \qquad s, t = 0, 1, \dots

    Examples
    --------
    >>> import pymc as pm, pymc_gf as gf
    >>> with pm.Model():
    ...     field = gf.MeshField(gf.Mesh.sphere(3), gf.spectra.Matern(ls=0.5))
    ...     f = field.prior("f", n_outputs=10, across=gf.RandomWalk())
    """

    _band = 1

    def _covariance(self, rows: Ints, columns: Ints) -> Tensor:
        return as_float64(1.0 + np.minimum(rows[:, None], columns))

    def _root(self, labels: Ints) -> Tensor:
        return as_float64(np.tri(len(labels)) * np.sqrt(np.diff(labels, prepend=-1)))


class _Uncorrelated(Across):
    _band = 0

    def _covariance(self, rows: Ints, columns: Ints) -> Tensor:
        return as_float64(1.0 * (rows[:, None] == columns))

    def _root(self, labels: Ints) -> Tensor:
        return self._covariance(labels, labels)


class _Matrix(Across):
    def __init__(self, matrix: Any, count: int) -> None:
        self._matrix, self._band, self._count = inputs.as_tensor(matrix, "across"), count, count
        shape = present_shape(self._matrix)
        if len(shape) != 2 or not set(shape) <= {count, None}:
            raise ValueError(
                f"`across` has shape {shape} but `n_outputs` is {count}. Give a covariance of "
                f"shape ({count}, {count}), `gf.AR1(rho)` or `gf.RandomWalk()`."
            )
        if (example := self._example()) is None:
            return
        if not np.abs(example - example.T).max() <= 1e-5 * np.abs(example).max():
            raise ValueError(
                "`across` is not a finite, symmetric matrix. Give a covariance: from a Cholesky "
                "factor, `chol @ chol.T`."
            )
        spectrum = np.linalg.eigvalsh(example)
        if present_value(self._matrix) is not None and spectrum[0] <= 1e-14 * spectrum[-1]:
            raise ValueError(
                f"`across` is not positive definite: it has the eigenvalue {spectrum[0]:.2g}. Add "
                "to its diagonal, or use fewer fields."
            )

    def _example(self) -> Floats | None:
        """Return the matrix, or a finite draw of it if its prior has draws."""
        if (now := present_value(self._matrix)) is not None:
            return now
        try:
            draw = pm.draw(self._matrix, random_seed=0, mode=QUICK)
        except Exception:
            return None
        return draw if np.isfinite(draw).all() else None

    def _covariance(self, rows: Ints, columns: Ints) -> Tensor:
        return self._matrix[rows][:, columns]


def as_across(across: Any, count: int) -> Across:
    """Return what a user gave for `count` fields."""
    if isinstance(across, type):
        raise TypeError(f"`across` is the class {across.__name__}. Give an instance of it.")
    if isinstance(across, Across):
        return across
    return _Uncorrelated() if across is None else _Matrix(across, count)
