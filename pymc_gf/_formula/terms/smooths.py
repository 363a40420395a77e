"""``s(x)``: a penalised cubic spline, as a straight line plus Gaussian effects for its curvature.

The prior density of the curve is ``exp(-integral(f''(x) ** 2) / (2 tau ** 2))``. See Wand and
Ormerod, "On semiparametric regression with O'Sullivan penalized splines".
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import linalg
from scipy.interpolate import BSpline

from ..._graph.tools.tensors import Tensor
from ..._numerics.jit import Floats
from ..._numerics.settings import check_number
from ..expressions import MOST_COLUMNS, Evaluator
from ..parsing import Expression, Term, number, operation
from ..priors import Priors
from .base import Contribution, Covariate, Scale

# Twice mgcv's size of a basis. The penalty sets the smoothness, and a basis that is too small
# leaves a bias that the bands do not cover.
_SIZE = 20


class _Spline:
    """The curves that are orthogonal to a line at `x`, with knots at quantiles of its values."""

    def __init__(self, x: Floats, size: int) -> None:
        self._low, self._width = x.min(), np.ptp(x)
        values = np.unique(unit := (x - self._low) / self._width)
        knots = np.quantile(values, np.linspace(0, 1, min(size - 2, len(values))))
        # A curve that is zero at both ends is fixed by its second derivative. That is linear
        # between knots, so two Gauss points in each interval integrate its square exactly.
        padded, half = np.pad(knots, 3, "edge"), np.diff(knots) / 2
        inner = np.eye(len(knots) + 2)[:, 1:-1]
        nodes = (knots[:-1] + half)[:, None] + half[:, None] * np.array([-1, 1]) / np.sqrt(3)
        second = BSpline(padded, inner, 3)(nodes.ravel(), 2) * np.sqrt(half).repeat(2)[:, None]
        root = np.linalg.qr(second, "r")
        root *= np.sign(root.diagonal())[:, None]
        self._curves = BSpline(padded, inner @ linalg.solve_triangular(root, np.eye(len(root))), 3)
        self._line = np.polynomial.polynomial.polyfit(unit, self._curves(unit), 1)

    def __call__(self, x: Floats) -> Floats:
        """Beyond the data, each curve goes straight on."""
        unit = (x - self._low) / self._width
        near = np.clip(unit, 0, 1)
        curves = self._curves(near) + (unit - near)[:, None] * self._curves(near, 1)
        return curves - self._line[0] - unit[:, None] * self._line[1]


class _Cycle:
    """Sines and cosines less their means at `x`. The penalty divides each by its frequency²."""

    def __init__(self, x: Floats, size: int, period: float) -> None:
        self._harmonics, self._period = np.arange(1, size // 2 + 1), period
        self._means = self._waves(x).mean(axis=0)

    def _waves(self, x: Floats) -> Floats:
        angles = 2 * np.pi * np.outer(x / self._period, self._harmonics)
        return np.hstack([np.cos(angles), np.sin(angles)]) / np.tile(self._harmonics, 2) ** 2

    def __call__(self, x: Floats) -> Floats:
        return self._waves(x) - self._means


class Smooth:
    """``s(x, k=20, period=None, by=None)``. Its line and its level are `fixed_terms`."""

    def __init__(
        self, call: Expression, prefix: str, evaluator: Evaluator, table: pd.DataFrame
    ) -> None:
        call.require(range(1, 2), "k", "period", "by")
        [self._x], self._evaluator, self._table = call.arguments, evaluator, table
        by, x = call.keywords.get("by"), evaluator.numbers(self._x, table)
        size, period = (
            evaluator.setting(call.keywords.get("k"), _SIZE),
            evaluator.setting(call.keywords.get("period")),
        )
        check_number("k", size, 4, whole=True, most=MOST_COLUMNS)
        if len(np.unique(x)) < 3:
            raise ValueError(f"`{call}` needs three distinct values or more. Write `{self._x}`.")
        self.name = f"{prefix}s({self._x}{'' if by is None else f', by={by}'})"
        self.by = None if by is None else Covariate(by, evaluator, table)
        self.fixed_terms: dict[Term, str | None] = {} if by is None else {(by,): None}
        if period is None:
            self._basis: _Spline | _Cycle = _Spline(x, size)
            centred = operation("-", self._x, number(float(x.mean())))
            self.fixed_terms[(centred,) if by is None else (centred, by)] = self.name
        else:
            check_number("period", period, 1e-300)
            self._basis = _Cycle(x, size, period)
        # So the sd of the effects is that of the curve about its line, in root mean square.
        self._norm = np.sqrt(np.mean(np.sum(self._basis(x) ** 2, axis=1)))

    def _matrix(self, table: pd.DataFrame) -> Floats:
        Z = self._basis(self._evaluator.numbers(self._x, table)) / self._norm
        return Z if self.by is None or self.by.levels is not None else Z * self.by.matrix(table)

    def write(self, priors: Priors, scale: Scale) -> Contribution:
        Z, by = self._matrix(self._table), self.by
        sd = priors.sd(f"{self.name}_sd", scale.spread / np.sqrt(np.mean(np.sum(Z**2, axis=1))))
        dims = [priors.dim(self.name, range(Z.shape[1]))]
        if by is not None and by.levels is not None:
            dims.insert(0, priors.dim(f"{self.name}_level", by.levels))
        effects = pm.Normal(priors.new_name(self.name), 0, sd, dims=dims)

        def at(table: pd.DataFrame) -> Tensor:
            if by is None or by.levels is None:
                return pt.dot(self._matrix(table), effects)
            return (self._matrix(table) * effects[by.codes(table)]).sum(axis=1)

        columns = self._evaluator.columns_in(self._x, *([by.expression] if by else []))
        return Contribution(self.name, "fixed", columns, at(self._table), at)
