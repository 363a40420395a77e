"""Choosing the variables to integrate out: all Gaussian ones, less those that a reading refuses."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import pymc as pm
from pytensor.graph.traversal import ancestors

from .._graph.host import Tensor
from . import gaussians
from .latent_model import LatentModel
from .reader import Reader, Symbols
from .tracing import Refusal, listed


def read_model(
    model: Any, integrate: Iterable[Any] | None = None, refusals: dict[str, str] | None = None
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
    model, refusals = pm.modelcontext(model), {} if refusals is None else refusals
    candidates = {rv.name: rv for rv in model.free_RVs if gaussians.is_gaussian(rv)}
    if integrate is not None:
        candidates = {name: candidates[name] for name in _named(integrate, model, candidates)}
    predicted = _predicted(model, candidates.values())

    def refuse(names: Iterable[str], reason: str) -> None:
        if integrate is not None:
            raise ValueError(f"`integrate` names {listed(names)}, but {reason}.")
        for name in names:
            refusals[name] = f"`{name}` is not integrated out: {reason}."
            del candidates[name]

    for name, rv in list(candidates.items()):
        if rv in predicted:
            del candidates[name]
        elif (reason := gaussians.why_not(rv, model.rvs_to_transforms[rv])) is not None:
            refuse([name], reason)
    symbols = Symbols(model) if candidates else None
    while symbols is not None and candidates:
        chosen = [rv for rv in model.free_RVs if rv.name in candidates]
        try:
            latent = Reader(symbols, chosen, predicted).read()
        except Refusal as refusal:
            refuse(refusal.names, refusal.reason)
        else:
            latent.refusals, latent.summary = dict(refusals), _summary(latent, symbols)
            return latent
    return None


def _named(integrate: Any, model: Any, candidates: Collection[str]) -> list[str]:
    items = [integrate] if isinstance(integrate, str) or hasattr(integrate, "owner") else integrate
    names = [item if isinstance(item, str) else item.name for item in items]
    names = [name if name in model.named_vars else model.name_for(name) for name in names]
    for name in names:
        if name not in candidates:
            what = "is not a free Gaussian variable" if name in model.named_vars else "is unknown"
            raise ValueError(
                f"`integrate` names `{name}`, which {what}. The model's Gaussian variables and "
                f"fields are: {listed(candidates) or 'none'}."
            )
    return names


def _predicted(model: Any, candidates: Iterable[Tensor]) -> set[Tensor]:
    """Return the free variables that follow from Gaussian ones, and that no data depend on."""
    needed = set(ancestors([*model.observed_RVs, *model.potentials]))
    parents = needed.intersection(candidates)
    return {
        rv for rv in model.free_RVs if rv not in needed and not parents.isdisjoint(ancestors([rv]))
    }


def _summary(latent: LatentModel, symbols: Symbols) -> str:
    sizes = {rv.name: symbols.example.size(symbol) for rv, symbol in symbols.of.items()}

    def described(names: Sequence[str]) -> str:
        each = (name if sizes[name] == 1 else f"{name} ({sizes[name]:,})" for name in names)
        return ", ".join(each) or "nothing"

    sampled = [name for name in sizes if name not in latent.integrated]
    return f"Integrating out {described(latent.integrated)}; sampling {described(sampled)}."
