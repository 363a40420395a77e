"""A *warp*: a change of coordinates that makes a curved, skewed posterior about standard normal.

A range and an amplitude that the data cannot tell apart lie on a long, bent ridge. So the axes are
taken from the widest to the narrowest, and each has a centre and a scale that are smooth functions
of the earlier ones, and then a skewness and a tail weight of its own:

    r = (v - centre) / scale,    w = sinh(tail * arcsinh(r) - skew).

Whatever its coefficients, a warp is invertible and so gives a proper density.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._numerics.jit import Floats

# Only so many of the widest axes bend others, and only so many are bent.
_BENDING, _BENT = 4, 12
# Where a centre may turn, in sds at the mode. Beyond them these terms run straight.
_KNOTS = (-5.0, 0.0, 5.0)
_STEP, _MOST_STEPS = 1e-5, 25
_MOST_LOG_SCALE, _MOST_LOG_TAIL = 4.0, 1.5
# The prior sds of the coefficients.
_LOOSE, _BEND, _GROWTH, _SHAPE = 3.0, 0.7, 0.15, 0.5


class Evaluations(NamedTuple):
    """A log density and its gradient at some points, one a row."""

    points: Floats
    values: Floats
    slopes: Floats


class _Coefficients(NamedTuple):
    """Each has a column for every axis, and a row for every term."""

    centre: Floats
    log_scale: Floats
    skew: Floats
    log_tail: Floats


def _terms(v: Floats) -> tuple[list[Floats], list[int]]:
    """Return the terms of a centre, and the last axis that each reads.

    The first ``dim + 1`` are the linear ones, and serve for a scale too.
    """
    dim = v.shape[1]
    terms, last = [np.ones(len(v)), *v.T], list(range(-1, dim))
    bending = range(min(dim - 1, _BENDING))
    for j in bending:
        terms += [np.hypot(v[:, j] - knot, 3.0) - np.hypot(knot, 3.0) for knot in _KNOTS]
        last += [j] * len(_KNOTS)
    for i, j in combinations_with_replacement(bending, 2):
        terms.append(v[:, i] * v[:, j] / 8)
        last.append(j)
    return terms, last


def _prior_sds(dim: int) -> _Coefficients:
    """A coefficient with an sd of zero stays zero."""
    earlier = np.array(_terms(np.empty((0, dim)))[1])[:, None] < np.arange(dim)
    earlier[:, _BENT:] = False
    # Among many axes, few bend each other.
    shares: Floats = np.where(earlier, min(1.0, 5 / dim) ** 2, 0.0)
    centre, scale = _BEND * shares, _GROWTH * shares[: min(dim, _BENDING) + 1]
    centre[0], scale[0] = _LOOSE, 1.0
    # Linear terms of the narrow axes are left to the curvature at the mode.
    centre[_BENDING + 1 : dim + 1] = 0.0
    return _Coefficients(centre, scale, *np.full((2, 1, dim), _SHAPE))


def _bounded(log: Floats, bound: float) -> Floats:
    return np.exp(bound * np.tanh(log / bound))


def _straighten(v: Floats, shape: _Coefficients) -> tuple[Floats, Floats]:
    """Return ``w`` and ``log(dw / dv)`` for each axis. `shape` holds sums of terms."""
    scale, tail = (
        _bounded(shape.log_scale, _MOST_LOG_SCALE),
        _bounded(shape.log_tail, _MOST_LOG_TAIL),
    )
    r = (v - shape.centre) / scale
    angle = tail * np.arcsinh(r) - shape.skew
    return np.sinh(angle), np.log(tail * np.cosh(angle) / (scale * np.hypot(1.0, r)))


@dataclass(frozen=True)
class Warp:
    """Maps rows ``u`` to rows ``w``. Without `coefficients` it is the identity."""

    turn: Floats  #: Orthogonal. The columns of ``v = u @ turn`` run from wide to narrow.
    coefficients: _Coefficients | None = None
    level: float = 0.0  #: The log of the density's total, over that of ``exp(-w @ w / 2)``.

    @classmethod
    def identity(cls, axes: Floats) -> "Warp":
        """Return the start for a peak with these `axes`. The k-th ``v`` is one more parameter."""
        return cls(linalg.qr(axes.T, pivoting=True)[0])

    def _shape(self, terms: Floats) -> _Coefficients:
        assert self.coefficients is not None
        return _Coefficients(*(terms[:, : len(one)] @ one for one in self.coefficients))

    def forward(self, u: Floats) -> tuple[Floats, Floats]:
        """Return ``w``, and what turns a log density of ``w`` into one of ``u``."""
        if self.coefficients is None:
            return u, np.zeros(len(u))
        v = u @ self.turn
        w, log_slopes = _straighten(v, self._shape(np.column_stack(_terms(v)[0])))
        return w, self.level + log_slopes.sum(axis=1)

    def backward(self, w: Floats) -> Floats:
        """Return ``u``."""
        if self.coefficients is None:
            return w
        _, _, skew, log_tail = self.coefficients
        r, v = (
            np.sinh((np.arcsinh(w) + skew) / _bounded(log_tail, _MOST_LOG_TAIL)),
            np.zeros(w.shape),
        )
        # Each pass settles one more of the bending axes, and the last pass all the others.
        for _ in range(min(w.shape[1], _BENDING + 1)):
            shape = self._shape(np.column_stack(_terms(v)[0]))
            v = shape.centre + _bounded(shape.log_scale, _MOST_LOG_SCALE) * r
        return v @ self.turn.T

    def _stencil(self, found: Evaluations) -> tuple[Floats, Floats]:
        """Return each point and a step from it along every axis of ``w``, and the density there."""
        count, dim = found.points.shape
        w = self.forward(found.points)[0][:, None] + _STEP * np.eye(dim + 1, dim, -1)
        stencil = self.backward(w.reshape(-1, dim)).reshape(count, dim + 1, dim)
        steps = stencil - stencil[:, :1]
        values = found.values[:, None] + np.einsum("pkd,pd->pk", steps, found.slopes)
        return (found.points[:, None] + steps).reshape(-1, dim), values

    def carry(self, found: Evaluations) -> Evaluations:
        """Return the evaluations of the same distribution in ``w``."""
        if self.coefficients is None:
            return found
        return self._carried(*self._stencil(found))

    def _carried(self, stencil: Floats, values: Floats) -> Evaluations:
        w, log_factor = self.forward(stencil)
        data = _differenced(values - log_factor.reshape(values.shape))
        return Evaluations(w[:: values.shape[1]], data[:, 0], data[:, 1:])

    def fitted(self, found: Evaluations) -> "Warp":
        """Return the warp that best matches `found`, by robust least squares from this one."""
        sds = _prior_sds(len(self.turn))
        free = [np.nonzero(sd) for sd in sds]
        prior = np.concatenate([*(sd[at] for sd, at in zip(sds, free, strict=True)), [100.0]])
        stencil, values = self._stencil(found)
        v, data = stencil @ self.turn, _differenced(values)
        terms, own = np.column_stack(_terms(v)[0]), self._carried(stencil, values)
        # Far down a cliff only relative errors matter.
        drop = np.maximum(own.values.max() - own.values - len(self.turn) + 3, 0.0)
        noise = np.empty(data.shape)
        noise[:, 0] = 0.1 + 0.1 * drop + 0.02 * drop**1.5
        noise[:, 1:] = (0.15 + 0.1 * np.abs(own.slopes).max(axis=1) + 0.03 * drop)[:, None]

        def unpacked(vector: Floats) -> Warp:
            arrays, numbers = _Coefficients(*map(np.zeros_like, sds)), vector * prior
            for array, at in zip(arrays, free, strict=True):
                array[at], numbers = np.split(numbers, [len(at[0])])
            return replace(self, coefficients=arrays, level=numbers[0])

        def by_axis(shape: _Coefficients) -> Floats:
            w, log_slopes = _straighten(v, shape)
            return log_slopes - w**2 / 2

        def misfits(warp: Warp) -> Floats:
            logs = warp.level + by_axis(warp._shape(terms)).sum(axis=1)
            return ((_differenced(logs.reshape(data.shape)) - data) / noise).ravel()

        def residuals(vector: Floats) -> Floats:
            return np.arcsinh(misfits(unpacked(vector)))

        def jacobian(vector: Floats) -> Floats:
            warp, columns = unpacked(vector), []
            shape = warp._shape(terms)
            for name, (term, axis) in zip(shape._fields, free, strict=True):
                up, down = (
                    by_axis(shape._replace(**{name: getattr(shape, name) + step}))
                    for step in (1e-3, -1e-3)
                )
                columns.append(terms[:, term] * (up - down)[:, axis] / 2e-3)
            columns.append(np.ones((len(v), 1)))
            slopes = _differenced(np.hstack(columns).reshape(*data.shape, -1))
            weights = 1 / (noise.ravel() * np.hypot(1.0, misfits(warp)))
            return weights[:, None] * slopes.reshape(len(v), -1) * prior

        now = self.coefficients or _Coefficients(*map(np.zeros_like, sds))
        start = np.concatenate(
            [*(one[at] for one, at in zip(now, free, strict=True)), [self.level]]
        )
        return unpacked(_least_squares(residuals, jacobian, start / prior))


def _least_squares(
    residuals: Callable[[Floats], Floats], jacobian: Callable[[Floats], Floats], x: Floats
) -> Floats:
    """Minimise ``|residuals(x)|**2 + |x|**2``, by Levenberg and Marquardt's method.

    SciPy's takes a singular value decomposition at each step, and so ten times as long.
    """
    r, damping = residuals(x), 1.0
    for _ in range(_MOST_STEPS):
        J, cost = jacobian(x), r @ r + x @ x
        gram, slope = J.T @ J, J.T @ r + x
        if not np.isfinite(gram).all():
            break
        for _ in range(12):
            ridge = 1 + damping + 1e-12 * gram.diagonal()
            trial = x - linalg.cho_solve(linalg.cho_factor(gram + np.diag(ridge)), slope)
            found = residuals(trial)
            if (gain := cost - found @ found - trial @ trial) > 0:
                x, r, damping = trial, found, damping / 5
                break
            damping = 8 * damping + 1
        if not gain > 1e-3 * cost:
            break
    return x


def _differenced(values: Floats) -> Floats:
    """Turn values on stencils, along the second axis, into one value and then the slopes."""
    return np.concatenate([values[:, :1], (values[:, 1:] - values[:, :1]) / _STEP], axis=1)
