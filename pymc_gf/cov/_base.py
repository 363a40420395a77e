"""Kernels that are written once, pair by pair, and the checks on their parameters."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.gp.cov import Covariance
from pytensor.tensor import TensorLike

from .._graph.kernels import adapter
from .._graph.ops.pairs import AllPairs, PairSet
from .._graph.tools.evaluate import present_shape, present_value
from .._graph.tools.tensors import Tensor, as_float64

Dims = Sequence[int] | None


class PairKernel(Covariance):
    def _at_pairs(self, X: Tensor, pairs: PairSet) -> adapter.Term:
        raise NotImplementedError

    def full(self, X: TensorLike, Xs: TensorLike | None = None) -> Tensor:
        """Return the covariances between two sets of points.

        Parameters
        ----------
        X : array_like, shape (n, d)
        Xs : array_like, shape (m, d), optional
            By default `X` itself.

        Returns
        -------
        tensor, shape (n, m)
        """
        X = as_float64(X)
        Xs = X if Xs is None else as_float64(Xs)
        pairs = AllPairs(X.shape[0], Xs.shape[0])
        values = adapter.evaluated(self._at_pairs(pt.concatenate([X, Xs]), pairs), pairs)
        return values.reshape((X.shape[0], Xs.shape[0]))

    def diag(self, X: TensorLike) -> Tensor:
        """Return the variance at each row of `X`.

        Parameters
        ----------
        X : array_like, shape (n, d)

        Returns
        -------
        tensor, shape (n,)
        """
        return pt.ones(as_float64(X).shape[:1])


@adapter.rule_for(PairKernel)
def own_rule(kernel: PairKernel, X: Tensor, pairs: PairSet) -> adapter.Term:
    return kernel._at_pairs(X, pairs)


def limited(
    value: TensorLike,
    name: str,
    low: TensorLike = 0.0,
    high: TensorLike = np.inf,
    *,
    closed: bool = False,
    scalar: bool = True,
    why: str = "",
) -> Tensor:
    """Return a parameter that must exceed `low`, or equal it if `closed`, and be at most `high`.

    Numbers that do not are refused. A variable becomes NaN, which fails the factorisation.
    """
    tensor, low, high = map(as_float64, (value, low, high))
    if scalar and tensor.ndim:
        if any(size != 1 for size in present_shape(tensor)):
            raise ValueError(f"`{name}` has shape {present_shape(tensor)}. Give one number.{why}")
        tensor = tensor.reshape(())
    now, least, most = map(present_value, (tensor, low, high))
    if now is not None and least is not None and most is not None:
        if not np.all((now >= least if closed else now > least) & (now <= most) & np.isfinite(now)):
            bounds = f"{'of at least' if closed else 'above'} {float(least):g}"
            bounds += f" and at most {float(most):g}" if most < np.inf else ""
            shown = now.tolist() if now.size < 9 else f"between {now.min()} and {now.max()}"
            raise ValueError(f"`{name}` is {shown}. Give a finite value {bounds}.{why}")
        if now is getattr(tensor, "data", None):
            return tensor
    return pt.switch((tensor >= low if closed else tensor > low) & (tensor <= high), tensor, np.nan)
