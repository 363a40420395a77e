"""A triangular transport map, which makes a curved, skewed posterior about standard normal.

A range and an amplitude that the data cannot tell apart lie on a long, bent ridge. So the axes are
taken from the widest to the narrowest, and each has a centre and a scale that are smooth functions
of the earlier ones, and then a skewness and a tail weight of its own:

    r = (v - centre) / scale,    w = sinh(tail * arcsinh(r) - skew).

Whatever its coefficients, the map is invertible and so gives a proper density.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._numerics.jit import Floats

# Only so many of the widest axes bend others, and only so many are bent. A few dozen gradients
# cannot determine more coefficients.
_BENDING, _BENT = 4, 12
# Where a centre may turn, in sds at the mode. Beyond them these terms run straight.
_KNOTS = np.array([-5.0, 0.0, 5.0])
_PAIRS = [np.triu_indices(count) for count in range(_BENDING + 1)]
# The step of finite differences.
_STEP = 1e-5
# Beyond these bounds the map overflows at the far draws of a Student's t.
_MOST_LOG_SCALE, _MOST_LOG_TAIL = 4.0, 1.5


class Evaluations(NamedTuple):
    """A log density and its gradient at some points, one a row."""

    points: Floats
    values: Floats
    gradients: Floats


class _Coefficients(NamedTuple):
    """Each has a column for every axis, and a row for every term."""

    centre: Floats
    log_scale: Floats
    skew: Floats
    log_tail: Floats


def _terms(v: Floats) -> Floats:
    """Return the terms of a centre in columns: linear ones, which serve a scale too, and bends."""
    bending = v[:, : min(v.shape[1] - 1, _BENDING)]
    first, second = _PAIRS[bending.shape[1]]
    hinges = np.sqrt((bending[..., None] - _KNOTS) ** 2 + 9) - np.sqrt(_KNOTS**2 + 9)
    products = bending[:, first] * bending[:, second] / 8
    return np.hstack([np.ones((len(v), 1)), v, hinges.reshape(len(v), -1), products])


def _prior_sds(dim: int) -> _Coefficients:
    """Return the coefficients' prior sds. One with an sd of zero stays zero.

    A centre may shift by a few sds and bend by about one; a scale may change by a seventh for each
    sd of an earlier axis. Those are the sizes that the ridges of Matern fields have.
    """
    # A term may move an axis only if it reads none from that one on.
    earlier = ~np.isnan(_terms(np.where(np.tri(dim, k=-1, dtype=bool), 0.0, np.nan))).T
    earlier[:, _BENT:] = False
    # Among many axes, few bend each other.
    shares: Floats = np.where(earlier, min(1.0, 5 / dim) ** 2, 0.0)
    centre, scale = 0.7 * shares, 0.15 * shares[: min(dim, _BENDING) + 1]
    centre[0], scale[0] = 3.0, 1.0
    # Linear terms of the narrow axes are left to the curvature at the mode.
    centre[_BENDING + 1 : dim + 1] = 0.0
    return _Coefficients(centre, scale, *np.full((2, 1, dim), 0.5))


def _bounded(log: Floats, bound: float) -> Floats:
    return np.exp(bound * np.tanh(log / bound))


def _to_normal(v: Floats, shape: _Coefficients) -> tuple[Floats, Floats]:
    """Return ``w`` and ``log(dw / dv)`` for each axis. `shape` holds sums of terms."""
    scale, tail = (
        _bounded(shape.log_scale, _MOST_LOG_SCALE),
        _bounded(shape.log_tail, _MOST_LOG_TAIL),
    )
    r = (v - shape.centre) / scale
    angle = tail * np.arcsinh(r) - shape.skew
    return np.sinh(angle), np.log(tail * np.cosh(angle) / (scale * np.hypot(1.0, r)))


@dataclass(frozen=True)
class TransportMap:
    """Maps rows ``u`` to rows ``w``. Without `coefficients` it is the identity."""

    rotation: Floats  #: Orthogonal. The columns of ``v = u @ rotation`` run from wide to narrow.
    coefficients: _Coefficients | None = None
    #: The log of the density's total, over that of ``exp(-w @ w / 2)``.
    log_total: float = 0.0

    @classmethod
    def identity(cls, axes: Floats) -> "TransportMap":
        """Return the start for a mode with these `axes`. The k-th ``v`` is one more parameter."""
        return cls(linalg.qr(axes.T, pivoting=True)[0])

    @property
    def is_identity(self) -> bool:
        return self.coefficients is None

    def _shape(self, terms: Floats) -> _Coefficients:
        assert self.coefficients is not None
        return _Coefficients(*(terms[:, : len(one)] @ one for one in self.coefficients))

    def forward(self, u: Floats) -> tuple[Floats, Floats]:
        """Return ``w``, and what turns a log density of ``w`` into one of ``u``."""
        if self.is_identity:
            return u, np.zeros(len(u))
        v = u @ self.rotation
        w, log_slopes = _to_normal(v, self._shape(_terms(v)))
        return w, self.log_total + log_slopes.sum(axis=1)

    def backward(self, w: Floats) -> Floats:
        """Return ``u``."""
        if self.is_identity:
            return w
        assert self.coefficients is not None
        _, _, skew, log_tail = self.coefficients
        r, v = (
            np.sinh((np.arcsinh(w) + skew) / _bounded(log_tail, _MOST_LOG_TAIL)),
            np.zeros(w.shape),
        )
        # Each pass fixes one more of the bending axes, and the last pass all the others.
        for _ in range(min(w.shape[1], _BENDING + 1)):
            shape = self._shape(_terms(v))
            v = shape.centre + _bounded(shape.log_scale, _MOST_LOG_SCALE) * r
        return v @ self.rotation.T

    def _stencil(self, found: Evaluations) -> tuple[Floats, Floats]:
        """Return each point and a step from it along every axis of ``w``, and the density there."""
        count, dim = found.points.shape
        w = self.forward(found.points)[0][:, None] + _STEP * np.eye(dim + 1, dim, -1)
        stencil = self.backward(w.reshape(-1, dim)).reshape(count, dim + 1, dim)
        steps = stencil - stencil[:, :1]
        values = found.values[:, None] + np.einsum("pkd,pd->pk", steps, found.gradients)
        return (found.points[:, None] + steps).reshape(-1, dim), values

    def push_forward(self, found: Evaluations) -> Evaluations:
        """Return the evaluations of the same distribution in ``w``."""
        if self.is_identity:
            return found
        return self._pushed(*self._stencil(found))

    def _pushed(self, stencil: Floats, values: Floats) -> Evaluations:
        w, log_jacobian = self.forward(stencil)
        data = _differenced(values - log_jacobian.reshape(values.shape))
        return Evaluations(w[:: values.shape[1]], data[:, 0], data[:, 1:])

    def fitted(self, found: Evaluations) -> "TransportMap":
        """Return the map that best matches `found`, by robust least squares from this one."""
        sds = _prior_sds(len(self.rotation))
        free = [np.nonzero(sd) for sd in sds]
        prior = np.concatenate([*(sd[at] for sd, at in zip(sds, free, strict=True)), [100.0]])
        stencil, values = self._stencil(found)
        v, data = stencil @ self.rotation, _differenced(values)
        terms, own = _terms(v), self._pushed(stencil, values)
        # Far below the top only relative errors matter.
        drop = np.maximum(own.values.max() - own.values - len(self.rotation) + 3, 0.0)
        noise = np.empty(data.shape)
        noise[:, 0] = 0.1 + 0.1 * drop + 0.02 * drop**1.5
        noise[:, 1:] = (0.15 + 0.1 * np.abs(own.gradients).max(axis=1) + 0.03 * drop)[:, None]

        def unpacked(vector: Floats) -> TransportMap:
            arrays, numbers = _Coefficients(*map(np.zeros_like, sds)), vector * prior
            for array, at in zip(arrays, free, strict=True):
                array[at], numbers = np.split(numbers, [len(at[0])])
            return replace(self, coefficients=arrays, log_total=numbers[0])

        def by_axis(shape: _Coefficients) -> Floats:
            w, log_slopes = _to_normal(v, shape)
            return log_slopes - w**2 / 2

        def misfits(transport: TransportMap) -> Floats:
            logs = transport.log_total + by_axis(transport._shape(terms)).sum(axis=1)
            return ((_differenced(logs.reshape(data.shape)) - data) / noise).ravel()

        def residuals(vector: Floats) -> Floats:
            return np.arcsinh(misfits(unpacked(vector)))

        def jacobian(vector: Floats) -> Floats:
            transport, columns = unpacked(vector), []
            shape = transport._shape(terms)
            for name, (term, axis) in zip(shape._fields, free, strict=True):
                up, down = (
                    by_axis(shape._replace(**{name: getattr(shape, name) + step}))
                    for step in (1e-3, -1e-3)
                )
                columns.append(terms[:, term] * (up - down)[:, axis] / 2e-3)
            columns.append(np.ones((len(v), 1)))
            slopes = _differenced(np.hstack(columns).reshape(*data.shape, -1))
            weights = 1 / (noise.ravel() * np.hypot(1.0, misfits(transport)))
            return weights[:, None] * slopes.reshape(len(v), -1) * prior

        now = self.coefficients or _Coefficients(*map(np.zeros_like, sds))
        start = np.concatenate(
            [*(one[at] for one, at in zip(now, free, strict=True)), [self.log_total]]
        )
        return unpacked(_least_squares(residuals, jacobian, start / prior))


def _least_squares(
    residuals: Callable[[Floats], Floats], jacobian: Callable[[Floats], Floats], x: Floats
) -> Floats:
    """Minimise ``|residuals(x)|**2 + |x|**2``, by Levenberg and Marquardt's method.

    SciPy's takes a singular value decomposition at each step, and so ten times as long.
    """
    r, damping = residuals(x), 1.0
    for _ in range(25):
        J, cost = jacobian(x), r @ r + x @ x
        gram, gradient = J.T @ J, J.T @ r + x
        if not np.isfinite(gram).all():
            break
        for _ in range(12):
            ridge = 1 + damping + 1e-12 * gram.diagonal()
            trial = x - linalg.cho_solve(linalg.cho_factor(gram + np.diag(ridge)), gradient)
            found = residuals(trial)
            if (gain := cost - found @ found - trial @ trial) > 0:
                x, r, damping = trial, found, damping / 5
                break
            damping = 8 * damping + 1
        if not gain > 1e-3 * cost:
            break
    return x


def _differenced(values: Floats) -> Floats:
    """Turn values on stencils, along the second axis, into one value and then the gradient."""
    return np.concatenate([values[:, :1], (values[:, 1:] - values[:, :1]) / _STEP], axis=1)
