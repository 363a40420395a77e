"""PyMC's own Gaussian distributions, as parts of a system."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.multivariate import CARRV, ICARRV, ZeroSumNormalRV
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pymc.distributions.transforms import ZeroSumTransform
from pytensor.tensor.random.basic import MvNormalRV, NormalRV
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._engine.parts.constraints import Constraints
from ..._engine.parts.given import GivenPart
from ..._engine.parts.sparse import SparsePart
from ..._graph.tools.substitution import with_inputs
from ..._graph.tools.tensors import Tensor, as_float64, solve_lower
from ..._numerics.jit import Ints
from ..affine import steps
from ..affine.tracing import Refusal, Tracer
from ..latent.problem import PlainPart
from .base import Candidate, InSymbols, Prior, independent

_LOG_ROOT_2_PI = np.log(2 * np.pi) / 2
# The sd that stands for zero, for a sum of standard normals over the root of their number.
_TIGHT = 1e-6
_MOST_CONSTRAINTS = 500


def is_gaussian(rv: Tensor) -> bool:
    if isinstance(rv.owner.op, RandomWalkRV):
        return isinstance(rv.owner.inputs[1].owner.op, NormalRV)
    return _rule(rv) is not None


def _components(rv: Tensor) -> list[Tensor]:
    """Return the distributions that a time series is made of."""
    if isinstance(rv.owner.op, RandomWalkRV):
        return rv.owner.inputs[:2]
    return rv.owner.inputs[2:3] if isinstance(rv.owner.op, AutoRegressiveRV) else []


def _parameters(rv: Tensor) -> list[Tensor]:
    return list(rv.owner.op.dist_params(rv.owner))


def _unless(valid: Tensor) -> Tensor:
    return pt.switch(pt.all(valid), 0.0, -np.inf)


class _Variable:
    """Reads the distribution `rv`, whose value is `symbol`. Each rule gives that its form."""

    def __init__(self, name: str, rv: Tensor, symbol: Tensor, tracer: Tracer) -> None:
        self._name, self._rv, self._symbol, self._tracer = name, rv, symbol, tracer
        self._example, self._atoms = tracer.example, tracer.atoms
        self._shape, self._size = self._example.shape(symbol), self._example.size(symbol)
        self._own = slice(self._atoms.size, self._atoms.size + self._size)
        self._x = tracer.symbol_for(self._atoms.new_unknowns(self._size), self._shape, [name])

    def _require(self, means: Sequence[Tensor], scales: Sequence[Tensor]) -> None:
        self._tracer.require(self._name, means, scales)

    def _define(self, value: Tensor) -> None:
        self._tracer.define(self._symbol, value)

    def _given(
        self, left: Any, right: Any, constraints: Any = None, anchors: Any = ()
    ) -> PlainPart:
        """Return the part whose precision is ``left.T @ right``, for two forms."""
        rows, columns, entries = self._atoms.gram(left, right, self._own)
        if constraints is not None:
            anchors = np.array(anchors, np.int64)
            constraints = Constraints(
                constraints, anchors, np.flatnonzero(rows == columns)[anchors]
            )
        return PlainPart(GivenPart(rows, columns, self._size, constraints), entries)

    def normal(self) -> Prior:
        mu, sigma = _parameters(self._rv)
        self._require([mu], [sigma])
        self._define(mu + self._x)
        part = independent(as_float64(sigma) ** 2, self._shape, self._tracer)
        return Prior([part], _unless(sigma > 0))

    def zero_sum(self) -> Prior:
        sigma, axes = self._rv.owner.inputs[2], self._rv.owner.op.ndim_supp
        self._require([], [sigma])
        self._define(sigma * self._x)
        lengths = np.array(self._shape[-axes:])
        if (count := np.sum(self._size // lengths)) > _MOST_CONSTRAINTS:
            raise Refusal([self._name], f"it has {count} sums to zero. Use `pm.Normal`")
        sums = [steps.summing(self._shape, i - axes) / np.sqrt(n) for i, n in enumerate(lengths)]
        # The directions that are constant along `k` of the axes are constrained `k` times.
        times = np.indices((2,) * axes).reshape(axes, -1).T[1:]
        directions = np.where(times, 1, lengths - 1).prod(axis=1) * (self._size // lengths.prod())
        constant = directions @ np.log1p(times.sum(axis=1) / _TIGHT**2) / 2
        form = self._tracer.form(self._x)
        part = self._given(form, form, sparse.vstack(sums, "csr") / _TIGHT)
        log_sd = pt.broadcast_to(pt.log(as_float64(sigma)), self._shape).mean()
        fixed = int(directions.sum())
        excess = constant - fixed * _LOG_ROOT_2_PI + (self._size - fixed) * log_sd
        return Prior([part], constant + _unless(sigma > 0), zero_sum_axes=axes, excess=excess)

    def multivariate(self) -> Prior:
        mu, cov = _parameters(self._rv)
        self._require([mu], [cov])
        self._define(mu + self._x)
        core = None if cov.owner is None else getattr(cov.owner.op, "core_op", cov.owner.op)
        inverted = type(core).__name__ == "MatrixInverse"
        precision = cov.owner.inputs[0] if inverted else cov
        root = pt.linalg.cholesky(precision)
        logdet = pt.log(pt.diagonal(root, axis1=-2, axis2=-1)).sum(axis=-1)
        if not inverted:
            inverse = solve_lower(root, np.eye(self._shape[-1]))
            precision, logdet = inverse.mT @ inverse, -logdet
        pulled = (precision * self._x[..., None, :]).sum(axis=-1)
        part = self._given(self._tracer.form(self._x), self._tracer.form(pulled))
        return Prior([part], pt.broadcast_to(logdet, self._shape[:-1]).sum())

    def _from_innovations(self, innovations: Sequence[tuple[Tensor, Tensor]]) -> Prior:
        """Return the prior under which each of these deviations is normal with its sd."""
        self._define(self._x)
        forms, terms, constant = [self._atoms.constant([])], [], 0.0
        for deviation, sd in innovations:
            form = self._tracer.form(white := deviation / sd)
            unknowns = self._atoms.unknown[form.indices]
            if (unknowns >= self._own.start).all():
                forms.append(form)
            else:
                terms.append(-(white**2) / 2)
            repeats = self._example.size(white) // self._example.size(sd)
            constant += _unless(sd > 0) - repeats * pt.log(as_float64(sd)).sum()
        form = self._atoms.stacked(forms)
        return Prior([self._given(form, form)], constant, terms)

    def random_walk(self) -> Prior:
        (start, width), (drift, sigma) = map(_parameters, _components(self._rv))
        self._require([start, drift], [width, sigma])
        x = pt.moveaxis(self._x, -1, 0)
        return self._from_innovations([(x[:1] - start, width), (x[1:] - x[:-1] - drift, sigma)])

    def autoregressive(self) -> Prior:
        op, (rhos, sigma, first) = self._rv.owner.op, self._rv.owner.inputs[:3]
        (start, width), order, x = _parameters(first), op.ar_order, self._x
        self._require([start], [width, rhos, sigma])
        deviation = x[..., order:] - (rhos[..., :1] if op.constant_term else 0)
        for lag in range(1, order + 1):
            deviation -= rhos[..., lag - 1 + op.constant_term, None] * x[..., order - lag : -lag]
        innovations = [(x[..., :order] - start, width), (deviation, sigma[..., None])]
        return self._from_innovations(innovations)

    def _adjacency(self, W: Tensor, others: Sequence[Tensor]) -> Any:
        if not self._example.is_fixed(W) or self._size != self._shape[-1]:
            raise Refusal([self._name], "it needs a fixed `W`, and one value for each of its rows")
        self._require([], others)
        matrix = self._example.value(W)
        matrix = matrix if sparse.issparse(matrix) else matrix.reshape(self._size, self._size)
        return sparse.csr_array(matrix).astype(np.float64)

    def _times(self, form: Any, scalar: Tensor) -> Any:
        if self._example.is_fixed(scalar):
            return form * self._example.value(scalar).item()
        return self._atoms.scaled(form, self._atoms.factor(scalar, 1).repeat(form.shape[0]))

    def intrinsic(self) -> Prior:
        W, sigma, slack = _parameters(self._rv)
        W = self._adjacency(W, [sigma, slack])
        if not self._example.is_fixed(slack):
            raise Refusal([self._name], "its `zero_sum_stdev` is a variable. Give a number")
        self._define(self._x)
        sd, form = self._example.value(slack).item() * self._size, self._tracer.form(self._x)
        laplacian = sparse.diags_array(W.sum(axis=1), dtype=float) - W
        pulled = self._times(sparse.csr_array(laplacian @ form), as_float64(sigma) ** -2)
        total = sparse.csr_array(np.full((1, self._size), 1 / sd))
        part = self._given(form, pulled, total, _in_largest_component(W))
        return Prior([part], (self._size - 1) * _LOG_ROOT_2_PI - np.log(sd) + _unless(sigma > 0))

    def conditional(self) -> Prior:
        mu, W, alpha, tau, valid = _parameters(self._rv)
        W = self._adjacency(W, [alpha, tau])
        self._require([mu], [])
        self._define(mu + self._x)
        form, degrees = self._tracer.form(self._x), W.sum(axis=0)
        own = self._times(sparse.csr_array(sparse.diags_array(degrees, dtype=float) @ form), tau)
        pulled = self._atoms.total([own, self._times(-W @ form, tau * alpha)])
        rows, columns, entries = self._atoms.gram(form, pulled, self._own)
        # PyMC's density lacks the constants that the part's log-determinant brings.
        constant = self._size * _LOG_ROOT_2_PI - np.log(degrees).sum() / 2
        part = PlainPart(SparsePart(rows, columns, self._size), entries)
        return Prior([part], constant + _unless(valid & (abs(alpha) < 1) & (tau > 0)))


def _in_largest_component(W: Any) -> Ints:
    labels = connected_components(W, directed=False)[1]
    return np.flatnonzero(labels == np.bincount(labels).argmax())[:1]


_RULES: dict[type, Callable[[_Variable], Prior]] = {
    NormalRV: _Variable.normal,
    ZeroSumNormalRV: _Variable.zero_sum,
    MvNormalRV: _Variable.multivariate,
    RandomWalkRV: _Variable.random_walk,
    AutoRegressiveRV: _Variable.autoregressive,
    ICARRV: _Variable.intrinsic,
    CARRV: _Variable.conditional,
}


def _rule(rv: Tensor) -> Callable[[_Variable], Prior] | None:
    return next((rule for kind, rule in _RULES.items() if isinstance(rv.owner.op, kind)), None)


class GaussianVariable(Candidate):
    """A variable for which `is_gaussian` holds."""

    is_field = False

    def __init__(self, rv: Tensor) -> None:
        self.name, self.rv, self.value = rv.name, rv, rv

    def why_not(self, model: Any) -> str | None:
        if not all(isinstance(dist.owner.op, NormalRV) for dist in _components(self.rv)):
            return "its first values are not normal. Give `init_dist=pm.Normal.dist(...)`"
        if isinstance(self.rv.owner.op, ZeroSumNormalRV) and isinstance(
            model.rvs_to_transforms[self.rv], ZeroSumTransform
        ):
            return None
        return super().why_not(model)

    def read(self, in_symbols: InSymbols, tracer: Tracer) -> Prior:
        symbol, *inputs = in_symbols([self.rv, *self.rv.owner.inputs])
        rule = _rule(self.rv)
        assert rule is not None
        return rule(_Variable(self.name, with_inputs(self.rv, inputs), symbol, tracer))
