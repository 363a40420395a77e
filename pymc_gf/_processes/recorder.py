"""What remembers the variables that it has added to models, and predicts from them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pymc as pm
import xarray as xr

from .._graph.inputs.labelled import labelled, system_of, tagged
from .._graph.inputs.systems import require_same_system
from .._graph.tools.tensors import Tensor
from .._methods.method import Method
from .._numerics.jit import Floats
from .._numerics.settings import check_number
from .accuracy.checks import FULL, Effort
from .accuracy.report import Check
from .base.data import Data
from .base.posterior import Point, Seed, points_of, posterior_of
from .base.provenance import add_constants
from .base.records import Record, Scope, all_rows, enclosing_model
from .base.traces import Trace
from .kriging.average import Averaging

_LEAST_DRAWS = 25


@dataclass(frozen=True, eq=False)
class Query:
    """What a prediction is asked for, under the names of the arguments of `Process`."""

    Xnew: Any
    pred_noise: bool = False
    given: Mapping[str, Any] | None = None
    jitter: float | None = None
    index: Any = None
    method: Method | None = None
    model: pm.Model | None = None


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
    def _measure(self, records: Sequence[Record], points: list[Point], effort: Effort) -> Check:
        """Check the approximation behind some of its `records`, at `points` of a posterior."""

    @abstractmethod
    def _mesh_kernels(self) -> list[Any]:
        """Return the kernels of its fields on meshes."""

    @abstractmethod
    def _conditional(self, name: str, query: Query, kwargs: dict[str, Any]) -> Tensor:
        """Add the field at the new points to the enclosing model."""

    @abstractmethod
    def _moments(self, query: Query, point: Mapping[str, Any], diag: bool) -> tuple[Floats, Floats]:
        """Return the mean at the new points, and the variance or the covariance."""

    @abstractmethod
    def _average(self, query: Query, idata: Any, averaging: Averaging) -> xr.Dataset:
        """Return the mean and sd at the new points, over the posterior."""

    def _check(
        self, trace: Trace, points: list[Point], Xnew: Any, finer: Method | None, shown: bool
    ) -> Check:
        """Check all its variables in the model at hand, with full effort."""
        return self._measure(self._all_fitted(), points, FULL)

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

    def _fitted(self, model: pm.Model | None = None) -> list[Record]:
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

    def _all_fitted(self, model: pm.Model | None = None) -> list[Record]:
        """Return what `_fitted` does, which must be something."""
        if records := self._fitted(model):
            return records
        raise AttributeError(f"The process has no variable. Call `{self._conditioned_by}` first.")


def points_to_check(idata: Any, draws: int, random_seed: Seed) -> list[Point]:
    """Return a random choice of `draws` of the posterior, which must be enough for a check."""
    check_number("draws", draws, _LEAST_DRAWS, whole=True)
    posterior = posterior_of(idata)
    points = points_of(posterior, list(posterior.data_vars), draws, random_seed)
    if len(points) < _LEAST_DRAWS:
        raise ValueError(
            f"The posterior has {len(points)} draws. A check needs at least {_LEAST_DRAWS}."
        )
    return points
