"""A kernel of low rank that is known at some points, and constant around each."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.gp.cov import Covariance
from pymc.gp.mean import Mean
from scipy.spatial import KDTree

from ..._numerics.jit import Floats, Ints, compiled
from ..ops.base import Axis, HostOp, Input, Output
from ..ops.pairs import PairSet
from ..tools.tensors import Tensor, as_float64
from . import adapter


class _Nearest(HostOp):
    inputs = Input("points", smooth=False), Input("X", smooth=False)
    outputs = (Output("index", (Axis("X", 0),), smooth=False),)

    def compute(self, points: Floats, X: Floats) -> Any:
        _, index = KDTree(points).query(X)
        return {"index": index}


class _Inner(HostOp):
    inputs = Input("loadings"), Input("first", smooth=False), Input("second", smooth=False)
    outputs = (Output("products", "first"),)

    def compute(self, loadings: Floats, first: Floats, second: Floats) -> Any:
        return {"products": _inner(loadings, first.astype(np.int64), second.astype(np.int64))}


@compiled
def _inner(loadings: Floats, first: Ints, second: Ints) -> Floats:
    out = np.empty(len(first))
    for pair in range(len(first)):
        a, b, total = loadings[first[pair]], loadings[second[pair]], 0.0
        for k in range(len(a)):
            total += a[k] * b[k]
        out[pair] = total
    return out


def _nearest(points: Floats, X: Any) -> Tensor:
    return _Nearest().apply(points=points, X=as_float64(X)[:, : points.shape[1]]).index


class _NearestMean(Mean):
    def __init__(self, points: Floats, values: Floats) -> None:
        self._points, self._values = points, values

    def __call__(self, X: Any) -> Tensor:
        return as_float64(self._values)[_nearest(self._points, X).astype("int64")]


class LowRank(Covariance):
    """``loadings @ loadings.T``, at the nearest of the `points`."""

    def __init__(self, points: Floats, loadings: Floats, mean: Floats) -> None:
        super().__init__(points.shape[1])
        self.points, self.loadings, self.mean = points, loadings, mean
        self.rank, self.mean_func = loadings.shape[1], _NearestMean(points, mean)

    def features(self, X: Any) -> Tensor:
        """Return the loadings of each row of `X`.

        Parameters
        ----------
        X : array_like, shape (n, d)

        Returns
        -------
        tensor, shape (n, rank)
        """
        return as_float64(self.loadings)[_nearest(self.points, X).astype("int64")]

    def full(self, X: Any, Xs: Any = None) -> Tensor:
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
        return self.features(X) @ self.features(X if Xs is None else Xs).T

    def diag(self, X: Any) -> Tensor:
        """Return the variance at each row of `X`.

        Parameters
        ----------
        X : array_like, shape (n, d)

        Returns
        -------
        tensor, shape (n,)
        """
        return pt.sqr(self.features(X)).sum(axis=1)


@adapter.rule_for(LowRank)
def _low_rank(cov: LowRank, X: Tensor, pairs: PairSet) -> adapter.Term:
    first, second = pairs.ends(_nearest(cov.points, X))
    return _Inner().apply(loadings=cov.loadings, first=first, second=second).products
