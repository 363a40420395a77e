"""From the folds that a user gives to the fold of each entry."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.subtensor import AdvancedIncSubtensor

from ..._graph.tools.evaluate import present_value
from ..._marginalize.entries import Entries
from ..._numerics.jit import Bools, Ints
from ..._processes.base.data import Observations
from ..._processes.base.records import records_in


class Folds(NamedTuple):
    """The entries of all variables follow one another."""

    of_entry: Ints
    labels: np.ndarray  #: Of each fold.
    single: bool  #: Whether each entry is left out alone.


def _present_rows(name: str, model: pm.Model) -> Bools | None:
    """Return which of the rows that the user gave have data, if the variable lacks some."""
    variable, whole = model.named_vars[name], model.named_vars.get(name.removesuffix("_observed"))
    if isinstance(variable.owner.op, PartialObservedRV):
        return ~present_value(variable.owner.inputs[1])
    # Otherwise PyMC writes the observed part of a variable with gaps into the whole, by a mask.
    for node in toposort([whole]) if whole is not None and whole is not variable else ():
        if isinstance(node.op, AdvancedIncSubtensor) and variable in ancestors(node.inputs[1:2]):
            return present_value(node.inputs[2])
    for record in records_in(model):
        y = record.data.y if isinstance(record.data, Observations) else None
        if record.name == name and isinstance(y, np.ndarray):
            return ~np.isnan(y).reshape(-1, y.shape[-1]).all(axis=0)
    return None


def _label_of_each(given: Any, entries: Entries, model: pm.Model) -> np.ndarray:
    labels, present = np.asarray(given), _present_rows(entries.name, model)
    if present is not None and labels.shape == present.shape:
        labels = labels[present]
    if labels.shape not in (entries.shape, entries.shape[-1:]):
        raise ValueError(
            f"`folds` has shape {labels.shape}, but {entries.name!r} has {entries.shape}. Give a "
            "label for each observation: for several variables, as a dict by their names."
        )
    if xr.DataArray(labels.ravel()).isnull().any():
        raise ValueError("`folds` has a missing label. Put every observation in some fold.")
    return np.broadcast_to(labels, entries.shape).ravel()


def find_folds(given: Any, variables: Sequence[Entries], model: pm.Model) -> Folds:
    """Return the folds that are `given` for all `variables` or by name, or for None single ones."""
    if given is None:
        each = np.arange(sum(len(entries.rows) for entries in variables))
        return Folds(each, each, True)
    by_name = given if isinstance(given, Mapping) else {one.name: given for one in variables}
    own = [_label_of_each(by_name[one.name], one, model) for one in variables]
    labels, of_entry = np.unique(np.concatenate(own), return_inverse=True)
    if len(labels) < 2:
        raise ValueError("`folds` has one label, which leaves nothing to fit. Give two or more.")
    return Folds(of_entry, labels, len(labels) == len(of_entry))
