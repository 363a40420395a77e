"""Potentials that bound a variable, as in ``switch(b > 0, 0, -inf)``, and other walls of a model.

Where the data pull beyond a bound, the posterior is a thin layer along it, which a sampler that
only rejects would hardly find. So linear bounds on one variable become that variable's transform.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pymc.logprob.transforms import LogTransform, Transform
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.elemwise import CAReduce
from scipy import linalg

from .._graph.tensors import Tensor, as_float64
from .._models.records import records_in
from .._models.stand_in import with_transforms
from .._numerics.jit import Floats
from . import steps
from .degrees import INEQUALITIES, constant_of, has_wall
from .graphs import rebuilt, scalar_op, with_inputs
from .symbols import Symbols
from .tracing import Tracer

# A transform holds a square matrix. `gf.fit` samples no more numbers than this in any case.
_MOST_NUMBERS = 2000
# Directions of unit length that differ by less than this are the same.
_ROUNDING = 1e-12


class Bounded(Transform):
    """For a variable ``x`` of this `shape`, with ``lower < rows @ x.ravel() < upper``.

    The `rows` are independent, and those with no `upper` bound come first. Each `lower` is finite.
    """

    name = "bounded"

    def __init__(self, rows: Floats, lower: Floats, upper: Floats, shape: tuple[int, ...]) -> None:
        # Entries of the variable itself complete the rows to a basis.
        free = linalg.qr(rows, mode="r", pivoting=True)[1][len(rows) :]
        self._basis = np.vstack([rows, np.eye(rows.shape[1])[free]])
        self._inverse, self._shape = np.linalg.inv(self._basis), shape
        self._ends = int(np.isinf(upper).sum()), len(rows)
        self._lower = np.split(lower, self._ends[:1])
        self._width = (upper - lower)[self._ends[0] :]

    def _kinds(self, vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the entries that have one bound, two and none."""
        first, second = self._ends
        return vector[:first], vector[first:second], vector[second:]

    def _joined(self, vector: Tensor, like: Tensor) -> Tensor:
        return vector.reshape(self._shape).astype(like.dtype)

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        one, two, none = self._kinds(self._basis @ value.ravel())
        above = two - self._lower[1]
        parts = [pt.log(one - self._lower[0]), pt.log(above / (self._width - above)), none]
        return self._joined(pt.concatenate(parts), value)

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        one, two, none = self._kinds(value.ravel())
        parts = [self._lower[0] + pt.exp(one), self._lower[1] + self._width * pt.sigmoid(two), none]
        return self._joined(self._inverse @ pt.concatenate(parts), value)

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        one, two, _ = self._kinds(value.ravel())
        constant = np.log(self._width).sum() - np.linalg.slogdet(self._basis)[1]
        return constant + one.sum() - (pt.softplus(two) + pt.softplus(-two)).sum()


def _required(term: Tensor, logarithm: bool = True) -> Iterator[Tensor]:
    """Yield tensors that are positive wherever a log density, or else a density, allows a point."""
    if (node := term.owner) is None:
        return
    scalar, never = scalar_op(node), -np.inf if logarithm else 0.0
    if term.dtype == "bool" and not logarithm:
        yield from _margins(term, True)
    elif isinstance(node.op, CheckParameterValue):
        yield from _required(node.inputs[0], logarithm)
        for test in node.inputs[1:]:
            yield from _margins(test, True)
    elif isinstance(scalar, ps.Switch):
        test, *branches = node.inputs
        for truth, (taken, other) in zip((True, False), (branches, branches[::-1]), strict=True):
            if constant_of(other) == never:
                yield from _margins(test, truth)
                yield from _required(taken, logarithm)
    elif isinstance(scalar, ps.Log) and logarithm:
        yield from _required(node.inputs[0], False)
    elif isinstance(node.op, steps.RESHAPES) or isinstance(scalar, ps.Identity | ps.Cast):
        yield from _required(node.inputs[0], logarithm)
    elif logarithm and (steps.is_sum(node) or isinstance(scalar, ps.Add)):
        for parent in node.inputs:
            yield from _required(parent)


def _margins(test: Tensor, truth: bool) -> Iterator[Tensor]:
    """Yield tensors that are positive if every entry of `test` has this `truth`."""
    if (node := test.owner) is None or test.dtype != "bool":
        return
    scalar = node.op.scalar_op if isinstance(node.op, CAReduce) else scalar_op(node)
    if isinstance(scalar, INEQUALITIES):
        excess = as_float64(node.inputs[0]) - as_float64(node.inputs[1])
        yield excess if isinstance(scalar, ps.GT | ps.GE) == truth else -excess
    elif isinstance(scalar, ps.Invert):
        yield from _margins(node.inputs[0], not truth)
    elif isinstance(scalar, ps.AND if truth else ps.OR) or isinstance(
        node.op, (*steps.RESHAPES, MakeVector)
    ):
        for parent in node.inputs:
            yield from _margins(parent, truth)


def _linear(margin: Tensor, rv: Tensor, symbols: Symbols) -> Floats | None:
    """Return ``[A, c]`` if `margin` is ``A @ rv.ravel() + c``."""
    symbol, size = symbols.of[rv], symbols.example.size(symbols.of[rv])
    tracer = Tracer(symbols.example, {rv.name: symbol})
    form = tracer.atoms.new_unknowns(size)
    tracer.define(symbol, tracer.symbol_for(form, symbols.example.shape(symbol), [rv.name]))
    [margin] = tracer.plain(rebuilt([margin], symbols.changes()))
    if not tracer.is_affine(margin) or symbols.example.size(margin) * size > _MOST_NUMBERS**2 * 2:
        return None
    found = tracer.atoms.as_map(tracer.form(margin))
    if tracer.atoms.factors:
        return None
    ones = np.ones(1)
    offset = found.offset(ones)
    A = found._replace(offset=lambda _: 0.0)(ones, np.eye(size)).T  # type: ignore[arg-type]
    return np.column_stack([A, offset])


def _transform(name: str, margins: Floats, shape: tuple[int, ...]) -> Bounded | None:
    """Return the transform for as many of these `margins` as are independent."""
    margins = margins[np.isfinite(margins).all(axis=1) & margins[:, :-1].any(axis=1)]
    margins = margins / np.linalg.norm(margins[:, :-1], axis=1, keepdims=True)
    size, count = margins.shape[1] - 1, 0
    rows, span = np.zeros((2, size, size))
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    for row, offset in zip(margins[:, :-1], margins[:, -1], strict=True):
        cosines, rest = rows[:count] @ row, row - span[:count].T @ (span[:count] @ row)
        if (length := np.linalg.norm(rest)) > _ROUNDING:
            rows[count], span[count], lower[count] = row, rest / length, -offset
            count += 1
        elif (
            np.abs(rows[k := np.abs(cosines).argmax()] - np.sign(cosines[k]) * row).max()
            < _ROUNDING
        ):
            if cosines[k] > 0:
                lower[k] = max(lower[k], -offset)
            else:
                upper[k] = min(upper[k], offset)
    if (lower >= upper).any():
        raise ValueError(f"The potentials allow no value of `{name}`. Correct their bounds.")
    order = np.argsort(np.isfinite(upper[:count]), kind="stable")
    return Bounded(rows[order], lower[order], upper[order], shape) if count else None


def _start(transform: Bounded, rv: Tensor, symbols: Symbols) -> Floats:
    """Return the initial value of `rv`, moved inside any bound that it breaks or touches."""
    value = symbols.example.value
    free = np.nan_to_num(value(transform.forward(symbols.of[rv])), posinf=0.0, neginf=0.0)
    return value(transform.backward(pt.constant(free)))


def with_bounds_as_transforms(model: pm.Model) -> pm.Model:
    """Return `model`, or a stand-in in which a transform keeps each variable within its bounds."""
    margins: dict[Tensor, list[Tensor]] = {}
    fields = {v for record in records_in(model) for v in (record.variable, record.white_noise)}
    for margin in (one for term in model.potentials for one in _required(term)):
        behind = [v for v in ancestors([margin], model.basic_RVs) if v in model.free_RVs]
        if len(behind) == 1 and behind[0] not in fields and behind[0].dtype.startswith("float"):
            margins.setdefault(behind[0], []).append(margin)
    if not margins:
        return model
    symbols, changes = Symbols(model), {}
    for rv, own in margins.items():
        shape, old = symbols.example.shape(symbols.of[rv]), model.rvs_to_transforms[rv]
        if type(old) not in (type(None), LogTransform) or np.prod(shape) > _MOST_NUMBERS:
            continue
        found = [one for margin in own if (one := _linear(margin, rv, symbols)) is not None]
        positive = [] if old is None else [np.eye(size := int(np.prod(shape)), size + 1)]
        if found and (new := _transform(rv.name, np.vstack([*positive, *found]), shape)):
            changes[rv] = new, _start(new, rv, symbols)
    return with_transforms(model, changes) if changes else model


def with_walls(model: pm.Model) -> list[str]:
    """Return the names of the terms of the log density that may jump or end somewhere.

    Only a sampler that tests each draw by the true density obeys those.
    """
    fields = {v for record in records_in(model) for v in (record.variable, record.white_noise)}
    symbols = {v: v.type() for v in (*model.free_RVs, *fields) if v is not None}
    changes = symbols | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    # A transform keeps its variable valid, as a link does. Only its sign matters here.
    transformed = [rv for rv in model.free_RVs if model.rvs_to_transforms[rv] is not None]
    for rv in transformed:
        is_positive = model.rvs_to_transforms[rv].name in ("log", "logodds")
        changes[rv] = (pt.exp if is_positive else pt.sinh)(symbols[rv])
    skipped = {*fields, *transformed}
    return [
        variable.name
        for variable in (*model.basic_RVs, *model.potentials)
        if variable not in skipped
        and has_wall(_term(variable, changes, model.potentials), list(symbols.values()))
    ]


def _term(variable: Tensor, changes: dict[Tensor, Tensor], potentials: Sequence[Tensor]) -> Tensor:
    if variable in potentials:
        return rebuilt([variable], changes)[0]
    rv, value = with_inputs(variable, rebuilt(variable.owner.inputs, changes)), changes[variable]
    if isinstance(rv.owner.op, PartialObservedRV):
        rv = rv.owner.inputs[0]
        value = rv.type()
    return pm.logp(rv, value, warn_rvs=False)
