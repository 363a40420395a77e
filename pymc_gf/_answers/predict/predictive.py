"""`pm.sample_posterior_predictive`, for a model with fields.

PyMC hands a trace's draws to a graph by name, and shows the graph nothing else of the trace. It
would take a field that was sampled in another order as it stands, and it computes a stored field
again, or draws it from its prior, if the trace lacks anything behind it. So its function is
wrapped: the trace is read as everywhere else, and the graph is cut at the stored fields. A model
without fields goes to PyMC's function untouched.
"""

import functools
import inspect
from collections.abc import Collection, Mapping
from typing import Any

import pymc as pm
import xarray as xr
from pymc.sampling import forward
from pytensor.graph.traversal import ancestors

from ..._graph.tools.substitution import substitute
from ..._graph.tools.tensors import Tensor
from ..._processes.base.records import records_in
from ..._processes.base.stand_in import shallow_copy
from ..._processes.base.traces import Trace, fields_of
from .stored import changed_data

_original = forward.sample_posterior_predictive
_DESCRIPTIONS = "constant_data", "observed_data"


def _stored_fields(trace: Trace, redrawn: set[Tensor], frozen: Collection[str]) -> list[Tensor]:
    """Return the fields whose stored draws still hold."""
    model, changed = trace.model, changed_data(trace.model, trace)[0]
    fields = [one for record in records_in(model) for one in fields_of(record) if trace.has(one)]
    return [
        field
        for field in fields
        if field in (*model.free_RVs, *model.deterministics)
        and (
            field.name in frozen
            or (
                redrawn.isdisjoint(ancestors([field]))
                and changed.isdisjoint(ancestors([field], model.free_RVs))
            )
        )
    ]


def _cut(
    model: pm.Model, symbols: Mapping[Tensor, Tensor], others: Mapping[Tensor, Tensor]
) -> pm.Model:
    """Return a stand-in for `model` in which some fields are read from `symbols`."""
    changes = {field: symbol.copy(field.name) for field, symbol in symbols.items()}
    old = list(model.named_vars.values())
    new = dict(zip(old, substitute(old, {**others, **changes}), strict=True))
    for variable, remade in new.items():
        remade.name = variable.name
    copy = shallow_copy(model)
    named = {variable.name: variable for variable in (*new.values(), *symbols.values())}
    copy.named_vars = type(model.named_vars)(named)
    copy.free_RVs = [new[rv] for rv in model.free_RVs if rv not in symbols]
    copy.observed_RVs = [new[rv] for rv in model.observed_RVs]
    rest = [new[variable] for variable in model.deterministics if variable not in symbols]
    copy.deterministics = [*rest, *changes.values(), *symbols.values()]
    copy.rvs_to_values = {new.get(rv, rv): value for rv, value in model.rvs_to_values.items()}
    return copy


def _like(idata: Any, trace: Trace) -> Any:
    """Return `trace` in a form that PyMC takes as it would take `idata`."""
    if isinstance(idata, xr.Dataset):
        return trace.posterior
    groups = {name: group for name in _DESCRIPTIONS if len(group := getattr(trace, name))}
    groups["posterior"] = trace.posterior
    if isinstance(idata, xr.DataTree):
        return xr.DataTree.from_dict(groups)
    return type(idata)(**groups)


def _extend(idata: Any, found: Any) -> Any:
    """Add the groups that were `found`. Those that describe the fit stay as they are."""
    if not isinstance(idata, xr.DataTree):
        idata.extend(found)
        return idata
    for name, group in found.children.items():
        if name not in _DESCRIPTIONS:
            idata[name] = group.to_dataset()
    return idata


@functools.wraps(_original)
def sample_posterior_predictive(*arguments: Any, **keywords: Any) -> Any:
    given = dict(inspect.signature(_original).bind(*arguments, **keywords).arguments)
    idata, model = given.pop("trace"), pm.modelcontext(given.pop("model", None))
    sizes = getattr(getattr(idata, "posterior", idata), "sizes", ())
    if not {"chain", "draw"} <= set(sizes) or not records_in(model):
        return _original(*arguments, **keywords)

    def names(key: str) -> list[str]:
        found = given.get(key)
        return [found] if isinstance(found, str) else list(() if found is None else found)

    outputs = [model[name] for name in names("var_names") or names("sample_vars")]
    redrawn = {model[name] for name in names("sample_vars")}
    if pm.__version__.startswith("5."):
        # It draws anew every free variable that is asked for. A field is read all the same.
        stored = (field for record in records_in(model) for field in fields_of(record))
        redrawn = set(outputs).intersection(model.free_RVs).difference(stored)
    outputs = outputs or list(model.observed_RVs)
    trace = Trace(idata, model.root, outputs, random_seed=given.get("random_seed"))
    fields = _stored_fields(trace, redrawn, names("freeze_vars"))
    for variable in redrawn:
        trace.unusable.pop(variable.name, None)
    trace.require(outputs, {*fields, *filter(trace.has, model.free_RVs)} - redrawn)
    symbols = {field: field.type(name=f"{field.name}_stored_") for field in fields}
    trace.posterior = trace.posterior.rename({f.name: one.name for f, one in symbols.items()})
    if frozen := names("freeze_vars"):
        given["freeze_vars"] = [name for name in frozen if name not in {f.name for f in fields}]
    stand_in = _cut(model, symbols, trace.fitted_jitters(outputs))
    extends = hasattr(idata, "posterior") and given.pop("extend_inferencedata", False)
    found = _original(_like(idata, trace), stand_in, **given)
    return _extend(idata, found) if extends and not isinstance(found, dict) else found


for _module in (pm, pm.sampling, forward):
    _module.sample_posterior_predictive = sample_posterior_predictive  # type: ignore[attr-defined]
