"""``(1 | g)`` and ``(x | g)``: Gaussian effects for each group, correlated within it."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from ..._graph.tools.tensors import Tensor
from ..._numerics.jit import Floats, Ints
from ..expressions import Evaluator
from ..parsing import Expression, Term, parse
from ..priors import Priors
from .base import Contribution, Scale, columns_of
from .fixed import spreads

# The shape of the LKJ prior, whose density then vanishes at correlations of one.
_LKJ_ETA = 2.0


def groups_in(
    call: Expression, prefix: str, evaluator: Evaluator, table: pd.DataFrame
) -> list["Group"]:
    """Return one group for each term on the right, of which ``(1 | a / b)`` has two."""
    left, right = call.arguments
    effects, factors = parse(left.text).terms, parse(right.text, intercept=False).terms
    if not (effects and all(factors)):
        raise ValueError(f"`({call})` needs an effect on the left, and a column on the right.")
    names = (f"{prefix}{left}|{':'.join(map(str, factor))}" for factor in factors)
    return [
        Group(name, effects, factor, evaluator, table)
        for name, factor in zip(names, factors, strict=True)
    ]


def _correlation_root(priors: Priors, name: str, size: int) -> Tensor:
    """Return the Cholesky factor of an LKJ matrix, from independent partial correlations.

    See Lewandowski, Kurowicka and Joe, "Generating random correlation matrices based on vines".
    """
    rows, columns = np.tril_indices(size, -1)
    shape, dim = _LKJ_ETA + (size - 2 - columns) / 2, priors.dim(name, range(len(rows)))
    words = f"as for an LKJ matrix with eta={_LKJ_ETA:g}"
    shares = priors.add(name, pm.Beta, (0, 1), dim, words, alpha=shape, beta=shape)
    partial = pt.set_subtensor(pt.zeros((size, size))[rows, columns], 2 * shares - 1)
    left_over = pt.dot(pt.log1p(-(partial**2)), np.triu(np.ones((size, size)), 1))
    return (partial + np.eye(size)) * pt.exp(left_over / 2)


class Group:
    def __init__(
        self,
        name: str,
        effects: list[Term],
        factor: Term,
        evaluator: Evaluator,
        table: pd.DataFrame,
    ) -> None:
        self.name, self._factor, self._evaluator, self._table = name, factor, evaluator, table
        self._columns = columns_of(effects, evaluator, table)
        self._levels = self._labels(table).unique().sortlevel()[0]
        self._spreads = np.concatenate([spreads(one, table) for one in self._columns])
        # Beside an intercept, covariates are centred. Otherwise one that is far from zero, such as
        # a year, would need a correlation of -1.
        centres = [
            one.matrix(table).mean(axis=0) * (one.has_numbers and () in effects)
            for one in self._columns
        ]
        self._centres = np.concatenate(centres)

    def _labels(self, table: pd.DataFrame) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays(
            [self._evaluator.labels(one, table) for one in self._factor]
        )

    def _sum(self, effects: Tensor, codes: Ints, table: pd.DataFrame) -> Tensor:
        X: Floats = np.hstack([one.matrix(table) for one in self._columns]) - self._centres
        if effects.ndim > 1:
            return (X * effects[codes]).sum(axis=1)
        return X[:, 0] * effects[codes] if self._columns[0].covariates else effects[codes]

    def write(self, priors: Priors, scale: Scale) -> Contribution:
        name, size = self.name, len(self._spreads)
        groups = priors.dim(name, map(":".join, self._levels))
        if size == 1:
            root = priors.sd(f"{name}_sd", scale.spread / self._spreads[0])
            effects = pm.Normal(priors.new_name(name), 0, root, dims=groups)
        else:
            names = [
                f"{one.name}[{own}]" if own else one.name
                for one in self._columns
                for own in one.labels or [""]
            ]
            dim, other = (priors.dim(f"{name}_{axis}", names) for axis in ("effect", "other"))
            sds = priors.sd(f"{name}_sd", scale.spread / self._spreads, dim)
            root = _correlation_root(priors, f"{name}_partial", size)
            pm.Deterministic(priors.new_name(f"{name}_corr"), root @ root.T, dims=(dim, other))
            root = sds[:, None] * root
            white = pm.Normal(priors.new_name(f"{name}_white"), dims=(groups, dim))
            effects = pm.Deterministic(priors.new_name(name), white @ root.T, dims=(groups, dim))

        def at(table: pd.DataFrame) -> Tensor:
            labels, known = self._labels(table), effects
            if (is_new := (codes := self._levels.get_indexer(labels)) < 0).any():
                numbers, added = labels[is_new].factorize(sort=True)
                codes[is_new] = len(self._levels) + numbers
                white = pm.Normal(priors.new_name(f"{name}_new"), shape=(len(added), size))
                known = pt.concatenate(
                    [effects, white @ root.T if size > 1 else white[:, 0] * root]
                )
            return self._sum(known, codes, table)

        columns = self._evaluator.columns_in(*self._factor)
        return Contribution(name, "group", columns, at(self._table), at)
