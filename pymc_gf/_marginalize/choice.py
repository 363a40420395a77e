"""Choosing the variables to integrate out: all Gaussian ones, less those that are refused."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import pymc as pm
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from .._graph.pymc_internals import default_transform, lacks_random
from .._graph.tools.tensors import Tensor
from .._numerics.jit import Bools
from .affine.symbols import Symbols
from .affine.tracing import FEW, Nonlinear, Refusal, listed
from .checks import check_rows
from .comparison import compare
from .entries import Entries, PointwiseMarginalizer
from .forward.linearizer import Linearized
from .latent.model import LatentModel
from .marginalizer import Marginalizer
from .priors import candidates_in
from .priors.base import Candidate
from .processes import is_process

#: So many numbers that are no field are left to NUTS, if they cannot be integrated out as they are.
MOST_SAMPLED = 2000


def marginalize_model(
    model: pm.Model, integrate: Any = None, refusals: dict[str, str] | None = None
) -> LatentModel | None:
    """Return `model` with Gaussian variables integrated out, or None if there are none.

    Parameters
    ----------
    model : pm.Model
    integrate : names or variables, optional
        By default all that qualify. One that is unknown or does not qualify is an error.
    refusals : dict, optional
        Receives what `LatentModel.refusals` has, even if the result is None.
    """
    found = _marginalize(pm.modelcontext(model), integrate, {} if refusals is None else refusals)
    return found and found[1]


def marginalize_pointwise(
    model: pm.Model, names: Sequence[str], without: Mapping[str, Bools] | None = None
) -> tuple[LatentModel, list[Entries]]:
    """Return `model` as `marginalize_model` does, and the entries of these observed variables.

    `without` has a mask for some of those, in their shape. The entries that it marks are left out.
    """
    found = _marginalize(model, None, refusals := dict[str, str](), names, without)
    entries = {}
    if found is not None and isinstance(found[0], PointwiseMarginalizer):
        entries = found[0].entries(found[1])
    if found is None or len(entries) < len(names):
        raise ValueError(
            f"{listed(set(names) - set(entries))} reads no field or Gaussian effect that can be "
            f"integrated out. {' '.join([*refusals.values(), ''])}Name other variables in "
            "`var_names`, or use `pm.compute_log_likelihood` and `az.loo`."
        )
    return found[1], [entries[name] for name in names]


def _marginalize(
    model: pm.Model,
    integrate: Any,
    refusals: dict[str, str],
    apart: Collection[str] = (),
    without: Mapping[str, Bools] | None = None,
) -> tuple[Marginalizer, LatentModel] | None:
    """Return the marginalizer that succeeded, and its result. It keeps some entries `apart`."""
    candidates = candidates_in(model)
    if integrate is not None:
        named = _named(integrate, model, candidates)
        candidates = {name: one for name, one in candidates.items() if name in named}
    predicted = predicted_variables(model, candidates.values())
    candidates = {name: one for name, one in candidates.items() if one.rv not in predicted}

    def refuse(names: Sequence[str], reason: str) -> None:
        if integrate is not None:
            raise ValueError(f"`integrate` cannot take {listed(names)}: {reason}.") from None
        for name in names:
            if name not in candidates or name in refusals:
                raise ValueError(f"The data of `{name}` cannot be left out: {reason}.") from None
            refusals[name] = f"`{name}` is not integrated out: {reason}."

    for name, one in candidates.items():
        if (reason := one.why_not(model)) is not None:
            refuse([name], reason)
    offered = {name: one for name, one in candidates.items() if name not in refusals}
    has_field = any(rv.name in apart and is_process(rv) for rv in model.observed_RVs)
    symbols = Symbols(model) if offered or has_field else None
    nonlinear = dict[str, Linearized]()

    def repays_linearizing(names: Sequence[str], sizes: Mapping[str, int]) -> bool:
        is_wanted = integrate is not None or any(one.is_field for one in offered.values())
        return sum(sizes[name] for name in names) > (FEW if is_wanted else MOST_SAMPLED)

    while symbols is not None and (offered.keys() - refusals.keys() or has_field):
        left = [one for name, one in offered.items() if name not in refusals]
        given = symbols, left, predicted, nonlinear
        marginalizer = (
            PointwiseMarginalizer(*given, apart, without or {}) if apart else Marginalizer(*given)
        )
        try:
            latent = marginalizer.run()
            latent.is_exact = check_rows(marginalizer, latent)
        except Refusal as refusal:
            term = refusal.term if isinstance(refusal, Nonlinear) else None
            # Entries that are kept apart need the parameters of their distribution.
            is_last = term in nonlinear and (term in apart or nonlinear[term] == "density")
            sizes = marginalizer.tracer.sizes
            if term is None or is_last or not repays_linearizing(refusal.names, sizes):
                refuse(refusal.names, refusal.reason)
                continue
            nonlinear[term] = "density" if term in nonlinear else "parameters"
            # What was refused so far may pass now.
            for name in offered:
                refusals.pop(name, None)
        else:
            # The model has no density of its own that lacks some entries.
            if not without:
                compare(marginalizer, latent)
            latent.refusals, latent.summary = dict(refusals), _summary(marginalizer)
            return marginalizer, latent
    return None


def _named(integrate: Any, model: pm.Model, candidates: Mapping[str, Candidate]) -> set[str]:
    """Return the candidates that `integrate` names. A field may go by its free variable."""
    known = {name: name for name in candidates} | {c.rv.name: c.name for c in candidates.values()}
    items = [integrate] if isinstance(integrate, str | Variable) else integrate
    if not isinstance(items, Iterable):
        raise TypeError(f"`integrate` is {integrate!r}. Give names, `()` for none or None for all.")
    names = [str(item.name if isinstance(item, Variable) else item) for item in items]
    names = [name if name in model.named_vars else model.name_for(name) for name in names]
    for name in names:
        if name not in known:
            what = "is not a free Gaussian variable" if name in model.named_vars else "is unknown"
            raise ValueError(
                f"`integrate` names `{name}`, which {what}. The model's Gaussian variables and "
                f"fields are: {listed(candidates) or 'none'}."
            )
    return {known[name] for name in names}


def _can_be_drawn(rv: Tensor, model: pm.Model) -> bool:
    """Say whether `rv` has draws that follow its density in the model."""
    op = rv.owner.op
    if isinstance(op, PartialObservedRV):
        return not rv.owner.inputs[0].owner.op.ndim_supp
    if type(model.rvs_to_transforms[rv]) not in (type(None), type(default_transform(op, rv))):
        return False
    improper = isinstance(op, RandomVariable) and op.name in ("flat", "half_flat", "icar")
    return not improper and not lacks_random(op)


def predicted_variables(model: pm.Model, candidates: Collection[Candidate]) -> set[Tensor]:
    """Return the free variables that follow from Gaussian ones, and that no data depend on."""
    # A field in a trace needs its white noise, which only the system can give.
    fields = {one.rv for one in candidates if one.is_field}
    stays = [rv for rv in model.free_RVs if rv in fields or not _can_be_drawn(rv, model)]
    needed = set(ancestors([*model.observed_RVs, *model.potentials, *stays]))
    parents = needed.intersection(one.rv for one in candidates)
    return {
        rv for rv in model.free_RVs if rv not in needed and not parents.isdisjoint(ancestors([rv]))
    }


def _summary(marginalizer: Marginalizer) -> str:
    def described(sizes: Mapping[str, int]) -> str:
        each = (name if size == 1 else f"{name} ({size:,})" for name, size in sizes.items())
        return ", ".join(each) or "nothing"

    symbols = marginalizer.symbols
    sizes = {rv: symbols.example.size(symbol) for rv, symbol in symbols.of.items()}
    predicted = {rv.name: size for rv, size in sizes.items() if rv in marginalizer.predicted}
    sampled = {rv.name: sizes[rv] for rv in marginalizer.sampled}
    return (
        f"Integrating out {described(marginalizer.tracer.sizes | predicted)}; "
        f"sampling {described(sampled)}."
    )
