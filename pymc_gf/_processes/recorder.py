"""What remembers the variables that it has added to models."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .._graph.inputs.labelled import labelled, system_of, tagged
from .._graph.inputs.systems import require_same_system
from .._graph.tools.tensors import Tensor
from .._numerics.settings import check_number
from .accuracy.checks import Effort
from .accuracy.report import Check
from .base.data import Data
from .base.posterior import points_of, posterior_of
from .base.provenance import add_constants
from .base.records import Record, Scope, all_rows, enclosing_model

_LEAST_DRAWS = 25


class Conditioned:
    """An attribute such as `gp.X`: what was last given, or assigned as in `pm.gp`."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, process: Any, owner: type | None = None) -> Any:
        if process is None:
            return self
        data = (vars(process._records[-1].data) if process._records else {}) | process._assigned
        if self._name not in data:
            raise AttributeError(
                f"`{self._name}` is not set. Call `{process._conditioned_by}` first."
            )
        return data[self._name]

    def __set__(self, process: Any, value: Any) -> None:
        process._assigned = {**process._assigned, self._name: value}


class Recorder(ABC):
    """It keeps a `Record` of each variable, and finds those that belong to the model at hand."""

    _conditioned_by: str  #: The name of the method that adds a variable.

    def __init__(self) -> None:
        self._records: list[Record] = []
        self._assigned: dict[str, Any] = {}

    @abstractmethod
    def _measure(
        self, records: Sequence[Record], points: list[dict[str, Any]], effort: Effort
    ) -> Check:
        """Check the approximation behind some of its `records`, at `points` of a posterior."""

    @abstractmethod
    def _mesh_kernels(self) -> list[Any]:
        """Return the kernels of its fields on meshes."""

    def _record(self, variable: Tensor, X: Any, data: Data, jitter: Tensor, **more: Any) -> None:
        """Note a `variable` that was just added to the enclosing model, at the places `X`."""
        data = data.map(all_rows)
        places = labelled(X)
        tagged(variable, places)
        more["crs"] = system_of(places)
        for kernel in self._mesh_kernels():
            require_same_system(kernel.crs, more["crs"], "X")
            more["crs"] = more["crs"] or kernel.crs
        record = Record(self, Scope.of(enclosing_model()), variable, data, all_rows(jitter), **more)
        record.attach()
        add_constants(record)
        self._records, self._assigned = [*self._records, record], {}

    def _fitted(self, model: Any = None) -> list[Record]:
        """Return the records in `model` or the enclosing one, or else in the last model used."""
        if not self._records:
            return []
        *earlier, last = self._records
        if self._assigned:
            last = replace(last, data=replace(last.data, **self._assigned))
        records, model = [*earlier, last], enclosing_model(model)
        if model is None or not any(record.is_in(model) for record in records):
            model = last.scope.model
        return [record.within(model) for record in records if record.is_in(model)]

    def _all_fitted(self) -> list[Record]:
        """Return what `_fitted` does, which must be something."""
        if records := self._fitted():
            return records
        raise AttributeError(f"The process has no variable. Call `{self._conditioned_by}` first.")


def points_to_check(idata: Any, draws: int, random_seed: Any) -> list[dict[str, Any]]:
    """Return a random choice of `draws` of the posterior, which must be enough for a check."""
    check_number("draws", draws, _LEAST_DRAWS, whole=True)
    posterior = posterior_of(idata)
    points = points_of(posterior, list(posterior.data_vars), draws, random_seed)
    if len(points) < _LEAST_DRAWS:
        raise ValueError(
            f"The posterior has {len(points)} draws. A check needs at least {_LEAST_DRAWS}."
        )
    return points
