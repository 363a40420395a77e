"""Bounds on a variable, as by ``switch(b > 0, 0, -inf)`` or a support, and other jumps.

Where the data pull beyond a bound, the posterior is a thin layer along it, which a sampler that
only rejects would hardly find. So a linear bound becomes the transform of a variable in it.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pymc.logprob.transforms import LogTransform
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import Alloc, MakeVector
from pytensor.tensor.elemwise import CAReduce
from scipy import sparse

from ..._graph.tools.evaluate import present_shape, present_value
from ..._graph.tools.substitution import substitute, unchecked, with_inputs
from ..._graph.tools.tensors import Tensor, as_float64
from ..._numerics.jit import Floats
from ..._processes.base.records import records_in
from ..._processes.base.stand_in import with_variable
from ..._processes.base.traces import fields_of
from ..affine import steps
from ..affine.example import scalar_op
from ..affine.symbols import Symbols
from ..affine.tracing import FEW, Tracer
from ..degrees import INEQUALITIES, constant_of, is_discontinuous
from .bounded import Bounded, bounded

# A transform holds a square matrix. `gf.fit` samples no more numbers than this in any case.
_MOST_NUMBERS = 2000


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
    elif isinstance(node.op, (*steps.RESHAPES, Alloc)) or isinstance(scalar, ps.Identity | ps.Cast):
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


def _coefficients(margin: Tensor, rv: Tensor, symbols: Symbols) -> Floats | None:
    """Return the fixed matrix ``A`` if `margin` is ``A @ rv.ravel()`` plus anything else."""
    symbol, size = symbols.of[rv], symbols.example.size(symbols.of[rv])
    tracer = Tracer(symbols.example, {rv.name: symbol})
    mapping = tracer.terms.new_latents(size)
    tracer.define(symbol, tracer.symbol_for(mapping, symbols.example.shape(symbol), [rv.name]))
    [margin] = tracer.plain(substitute([margin], symbols.changes()))
    if not tracer.is_affine(margin) or symbols.example.size(margin) > 4 * _MOST_NUMBERS:
        return None
    found = tracer.terms.parametric(tracer.affine_map(margin))
    # All that depends on other variables comes out as NaN.
    coefficients = np.append(1.0, np.full(tracer.terms.coefficients.count - 1, np.nan))
    entries = found.entries(coefficients), found.columns, found.start
    A = sparse.csr_array(entries, (len(found.start) - 1, size)).toarray()
    A[np.isinf(found.offset(coefficients))] = 0.0
    return A if np.isfinite(A).all() else None


def _fields(model: pm.Model) -> set[Tensor]:
    each = ([one.variable, one.white_noise, *fields_of(one)] for one in records_in(model))
    return {v for variables in each for v in variables if v is not None}


def _supports(model: pm.Model) -> Iterator[Tensor]:
    """Yield the log densities of data that jump or end in a few numbers, which are then sampled."""
    same, discontinuous = {rv: rv for rv in model.basic_RVs}, discontinuous_terms(model)
    for rv in model.observed_RVs:
        if rv.name in discontinuous and not isinstance(rv.owner.op, PartialObservedRV):
            behind = set(ancestors(rv.owner.inputs, same)).intersection(model.free_RVs)
            if sum(math.prod(n or FEW + 1 for n in present_shape(one)) for one in behind) <= FEW:
                term = pm.logp(rv, model.rvs_to_values[rv], warn_rvs=False)
                yield from substitute([term], same, unchecked)


def _margins_by_variable(model: pm.Model) -> dict[str, list[Tensor]]:
    """Return what the model requires to be positive, under the last variable that it reads."""
    found: dict[str, list[Tensor]] = {}
    terms = *model.potentials, *_supports(model)
    for margin in (one for term in terms for one in _required(term)):
        behind = set(ancestors([margin], model.basic_RVs))
        free = [rv for rv in model.free_RVs if rv in behind and rv.dtype.startswith("float")]
        if free and behind.isdisjoint([*_fields(model), *model.observed_RVs]):
            found.setdefault(free[-1].name, []).append(margin)
    return found


def _with_bounded(model: pm.Model, rv: Tensor, margins: list[Tensor]) -> pm.Model:
    symbols, old = Symbols(model), model.rvs_to_transforms[rv]
    shape = symbols.example.shape(symbols.of[rv])
    if type(old) not in (type(None), LogTransform) or np.prod(shape) > _MOST_NUMBERS:
        return model
    margins = margins if old is None else [rv, *margins]
    linear = {one: A for one in margins if (A := _coefficients(one, rv, symbols)) is not None}
    if not any(A.any() for A in linear.values()):
        return model
    A = np.vstack(list(linear.values()))
    kept = np.flatnonzero(A.any(axis=1))
    at_zero = substitute(list(linear), {rv: pt.zeros(shape, rv.dtype)})
    offsets = pt.concatenate([as_float64(one).ravel() for one in at_zero])[kept]
    transform = Bounded(A[kept], shape)
    if (widths := present_value(transform.limits(offsets)[2])) is not None and (widths <= 0).any():
        raise ValueError(f"The bounds and data allow no value of `{rv.name}`. Correct those.")
    return with_variable(model, rv, bounded(rv, offsets, transform), transform)


def with_bounds_as_transforms(model: pm.Model) -> pm.Model:
    """Return `model`, or a stand-in in which a transform keeps each variable within its bounds."""
    for name in _margins_by_variable(model):
        model = _with_bounded(model, model.named_vars[name], _margins_by_variable(model)[name])
    return model


def discontinuous_terms(model: pm.Model) -> list[str]:
    """Return the names of the terms of the log density that may jump or end somewhere.

    Only a sampler that tests each draw by the true density obeys those.
    """
    fields = _fields(model)
    symbols = {v: v.type() for v in (*model.free_RVs, *fields)}
    changes = symbols | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    # A transform keeps its variable valid, as a link does. Only its sign matters here.
    transformed = [rv for rv in model.free_RVs if model.rvs_to_transforms[rv] is not None]
    for rv in transformed:
        is_positive = model.rvs_to_transforms[rv].name in ("log", "logodds")
        changes[rv] = (pt.exp if is_positive else pt.sinh)(symbols[rv])
    skipped = {*fields, *transformed}
    continuous = [symbol for symbol in symbols.values() if symbol.dtype.startswith("float")]
    return [
        variable.name
        for variable in (*model.basic_RVs, *model.potentials)
        if variable not in skipped
        and is_discontinuous(_term(variable, changes, model.potentials), continuous)
    ]


def _term(variable: Tensor, changes: dict[Tensor, Tensor], potentials: Sequence[Tensor]) -> Tensor:
    if variable in potentials:
        return substitute([variable], changes)[0]
    rv, value = with_inputs(variable, substitute(variable.owner.inputs, changes)), changes[variable]
    if isinstance(rv.owner.op, PartialObservedRV):
        rv = rv.owner.inputs[0]
        value = rv.type()
    return pm.logp(rv, value, warn_rvs=False)
