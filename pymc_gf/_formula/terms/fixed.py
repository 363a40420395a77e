"""The intercept and the slopes, with priors that do not depend on any column's units or origin."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from ..._graph.tools.tensors import Tensor
from ..._numerics.jit import Floats
from ..expressions import Evaluator
from ..parsing import Term
from ..priors import ANY, Priors
from .base import Columns, Contribution, Scale, columns_of

# Prior sds, in units of the predictor's scale: of the change over one sd of a covariate, as in
# rstanarm, and of the level. That is wider, since a strong field puts it far below the data's mean.
_SLOPE, _LEVEL = 2.5, 5.0
# Columns that agree to this share of their size are taken to be the same.
_ALIASED = 1e-12


def spreads(columns: Columns, table: pd.DataFrame) -> Floats:
    """Return the sd of the numbers in each column, or 1 if it only indicates levels."""
    if not columns.has_numbers:
        return np.ones(len(columns.labels) or 1)
    X = columns.matrix(table, with_factors=False)
    if np.any((sds := X.std(axis=0)) <= _ALIASED * np.abs(X).max(axis=0)):
        raise ValueError(f"`{columns.name}` is the same in every fitted row. Leave it out.")
    return sds


def _inflation(X: Floats) -> Floats:
    """Return the root of each column's variance inflation factor.

    Columns such as ``x`` and ``x ** 2`` have large slopes that nearly cancel, and which a prior on
    the scale of each alone would shrink.
    """
    X = X / np.maximum(np.linalg.norm(X, axis=0), np.finfo(float).tiny)
    return np.sqrt(np.maximum(np.linalg.pinv(X.T @ X, _ALIASED, hermitian=True).diagonal(), 1))


def _times(X: Floats, slopes: Tensor) -> Tensor:
    return pt.dot(X, slopes) if slopes.ndim else X[:, 0] * slopes


def _at_new_rows(columns: Columns, slopes: Tensor, table: pd.DataFrame) -> Tensor:
    return _times(columns.matrix(table), slopes)


class FixedEffects:
    """The `terms`, which map to the name of the smooth that they belong to, if any."""

    def __init__(
        self,
        terms: Mapping[Term, str | None],
        prefix: str,
        evaluator: Evaluator,
        table: pd.DataFrame,
        all_rows: pd.DataFrame,
    ) -> None:
        self._smooths = dict(
            zip(columns_of([*terms], evaluator, table), terms.values(), strict=True)
        )
        self._prefix, self._evaluator = prefix, evaluator
        self._X = {one: one.matrix(table) for one in self._smooths}
        for one in self._X if len(all_rows) > len(table) else ():
            one.matrix(all_rows)  # It refuses a level that only rows with no response have.
        # The intercept, or else a factor that takes its place.
        self._level = next((one for one in self._X if one.spans_intercept), None)
        others = [one for one in self._X if one is not self._level]
        rest = np.hstack([np.empty((len(table), 0)), *(self._X[one] for one in others)])
        base = np.empty((len(table), 0)) if self._level is None else self._X[self._level]
        means = base.T @ rest / np.maximum(base.sum(axis=0), 1)[:, None]
        centred = rest - base @ means
        centred *= np.abs(centred).max(axis=0) > _ALIASED * np.abs(rest).max(axis=0)
        inflation, self._means, self._sds = _inflation(centred), {}, {}
        for one in others:
            own, inflation = np.split(inflation, [self._X[one].shape[1]])
            self._means[one], means = np.hsplit(means, [len(own)])
            self._sds[one] = _SLOPE * own / spreads(one, table)

    def _variable(
        self, priors: Priors, one: Columns, mu: Tensor, sigma: Any, words: str | None = None
    ) -> Tensor:
        smooth = self._smooths[one]
        name = self._prefix + one.name if smooth is None else f"{smooth}_slope"
        dim = priors.dim(name, one.labels) if one.labels else None
        if dim is None:
            mu, sigma = (own[0] if np.ndim(own) else own for own in (mu, sigma))
        return priors.add(name, pm.Normal, ANY, dim, words, mu=mu, sigma=sigma)

    def write(self, priors: Priors, scale: Scale) -> list[Contribution]:
        # With no level, the slopes must carry the predictor all the way from zero.
        spread = scale.spread if self._level else np.hypot(*scale)
        slopes = {
            one: self._variable(priors, one, 0.0, spread * sds) for one, sds in self._sds.items()
        }
        if (level := self._level) is not None:
            at_means = sum(_times(self._means[one], own) for one, own in slopes.items())
            sigma = _LEVEL * spread
            words = (
                f"mu={scale.centre:.3g}, sigma={sigma:.3g}"
                + ", at the covariates' means" * bool(slopes)
            )
            slopes = {
                level: self._variable(priors, level, scale.centre - at_means, sigma, words)
            } | slopes
        return [
            Contribution(
                self._smooths[one] or self._prefix + one.name,
                "fixed",
                self._evaluator.columns_in(*(each.expression for each in one.covariates)),
                _times(self._X[one], own) if one.covariates else own,
                partial(_at_new_rows, one, own),
            )
            for one, own in slopes.items()
        ]
