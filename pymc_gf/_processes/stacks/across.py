"""How the fields of a stack are correlated with each other.

A *stack* is several fields with one kernel. Each has a *label*: its number, counted from zero.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..._graph import inputs
from ..._graph.ops.banded import band_product, band_solve
from ..._graph.tools.evaluate import QUICK, present_shape, present_value
from ..._graph.tools.tensors import Tensor, as_float64, solve_lower
from ..._numerics.jit import Floats, Ints

# This share of a field's variance outweighs the rounding error in what a regression leaves of it.
_ROUNDING = 1e-12


class Across(ABC):
    """A covariance between labels. Those that its methods take are rising."""

    #: How far from its diagonal the inverse of that covariance has entries, for any rising labels.
    _band: int
    #: The number of labels, or None if they go on without end.
    _count: int | None = None

    @abstractmethod
    def _variance(self, labels: Ints) -> Tensor:
        """Return that of each label."""

    @abstractmethod
    def _whitener(self, labels: Ints) -> Tensor:
        """Return the bands of the inverse of the covariance's Cholesky factor. NaN on failure."""

    @abstractmethod
    def _others(self, labels: Ints, fields: Tensor, added: Ints, fresh: Tensor | None) -> Tensor:
        """Return the `added` fields given those of `labels`: their means, if none is `fresh`."""

    @abstractmethod
    def _left(self, labels: Ints, added: Ints) -> Tensor:
        """Return the variance of each of the `added`, given all `labels`."""


class _Markov(Across):
    """Each field is a multiple of the one before, plus a fresh one. So all work is linear."""

    _band = 1

    @abstractmethod
    def _step(self, earlier: Ints, later: Ints) -> tuple[Tensor, Tensor]:
        """Return the slope of each `later` label on the `earlier`, and the variance that is left.

        An `earlier` label of -1 stands for none.
        """

    def _variance(self, labels: Ints) -> Tensor:
        return self._step(np.full(len(labels), -1), labels)[1]

    def _whitener(self, labels: Ints) -> Tensor:
        slope, variance = self._step(np.append(-1, labels[:-1]), labels)
        return _bidiagonal(slope, variance**-0.5)[: min(self._band + 1, len(labels))]

    def _between(self, before: Ints, added: Ints, labels: Ints) -> tuple[Tensor, Tensor, Tensor]:
        """Return the slopes on the label `before` and the next of `labels`, and what is left."""
        after = labels[np.minimum(labels.searchsorted(added), len(labels) - 1)]
        slope, variance = self._step(before, added)
        onward, noise = self._step(added, np.maximum(after, added + 1))
        onward *= after > added
        left = 1 / (1 / variance + onward**2 / noise)
        return left * slope / variance, left * onward / noise, left

    def _others(self, labels: Ints, fields: Tensor, added: Ints, fresh: Tensor | None) -> Tensor:
        place = labels.searchsorted(added)
        sampled, last_added = np.append(-1, labels)[place], np.append(-1, added[:-1])
        back, forth, left = self._between(np.maximum(sampled, last_added), added, labels)
        drive = (back * (sampled > last_added))[:, None] * fields[np.maximum(place - 1, 0)]
        drive += forth[:, None] * fields[np.minimum(place, len(labels) - 1)]
        if fresh is not None:
            drive += pt.sqrt(left)[:, None] * fresh
        bands = _bidiagonal(back * (sampled < last_added), as_float64(np.ones(len(added))))
        return band_solve(bands[: len(added)], drive)

    def _left(self, labels: Ints, added: Ints) -> Tensor:
        return self._between(np.append(-1, labels)[labels.searchsorted(added)], added, labels)[2]


def _bidiagonal(slope: Tensor, scale: Tensor) -> Tensor:
    """Return the bands of the map from ``f`` to ``scale[t] * (f[t] - slope[t] * f[t - 1])``."""
    return pt.stack([scale, pt.concatenate([-(scale * slope)[1:], np.zeros(1)])])


class AR1(_Markov):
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

    def __init__(self, rho: Any) -> None:
        rho = inputs.as_tensor(rho, "rho")
        if any(size != 1 for size in present_shape(rho)):
            raise ValueError(f"`rho` has shape {present_shape(rho)}. Give one number.")
        if (now := present_value(rho := rho.reshape(()))) is not None and not abs(now) < 1:
            raise ValueError(
                f"`rho` is {now}. Give a value between -1 and 1. For 1, use `gf.RandomWalk()`."
            )
        self.rho = pt.switch(abs(rho) < 1, rho, np.nan)

    def _step(self, earlier: Ints, later: Ints) -> tuple[Tensor, Tensor]:
        slope = (earlier >= 0) * self.rho ** (later - earlier).astype(np.float64)
        return slope, 1 - slope**2


class RandomWalk(_Markov):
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

    def _step(self, earlier: Ints, later: Ints) -> tuple[Tensor, Tensor]:
        return as_float64(1.0 * (earlier >= 0)), as_float64(later - earlier)


class _Uncorrelated(_Markov):
    _band = 0

    def _step(self, earlier: Ints, later: Ints) -> tuple[Tensor, Tensor]:
        return as_float64(np.zeros(len(later))), as_float64(np.ones(len(later)))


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
        return as_float64(self._matrix)[rows][:, columns]

    def _variance(self, labels: Ints) -> Tensor:
        return as_float64(self._matrix)[labels, labels]

    def _whitener(self, labels: Ints) -> Tensor:
        root, size = pt.linalg.cholesky(self._covariance(labels, labels)), len(labels)
        below, column = np.indices((size, size))
        inverse = solve_lower(root, np.eye(size))
        return inverse[np.minimum(column + below, size - 1), column] * (column + below < size)

    def _regression(self, labels: Ints, added: Ints) -> tuple[Tensor, Tensor]:
        """Return the `added` fields' weights on the independent ones, and the covariance left."""
        weights = band_product(self._whitener(labels), self._covariance(labels, added)).T
        return weights, self._covariance(added, added) - weights @ weights.T

    def _others(self, labels: Ints, fields: Tensor, added: Ints, fresh: Tensor | None) -> Tensor:
        weights, left = self._regression(labels, added)
        mean = weights @ band_product(self._whitener(labels), fields)
        if fresh is None:
            return mean
        return mean + pt.linalg.cholesky(left + pt.diag(_ROUNDING * self._variance(added))) @ fresh

    def _left(self, labels: Ints, added: Ints) -> Tensor:
        return pt.maximum(self._regression(labels, added)[1].diagonal(), 0.0)


def as_across(across: Any, count: int) -> Across:
    """Return what a user gave for `count` fields."""
    if isinstance(across, type):
        raise TypeError(f"`across` is the class {across.__name__}. Give an instance of it.")
    if isinstance(across, Across):
        return across
    return _Uncorrelated() if across is None else _Matrix(across, count)
