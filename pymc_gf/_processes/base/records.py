"""What processes have added to a model, and how that is found again in a copy of the model.

`pm.do`, `pm.observe`, `Model.copy` and `freeze_dims_and_data` copy every variable, while kernels
and mean functions go on holding the originals. Names survive, so expressions are carried over by
name.
"""

import copy
import uuid
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pymc as pm
from pymc.data import MinibatchOp
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from ..._graph import inputs
from ..._graph.tools.evaluate import present_value
from ..._graph.tools.substitution import substitute
from ..._graph.tools.tensors import Tensor
from ..._graph.types import Kernel
from ..._methods.method import Method
from ..stacks.stacking import Stacking
from .data import Data, FieldData, Observations, StoredField
from .means import mean_at

D = TypeVar("D", bound=Data)


def all_rows(value: Any) -> Any:
    """Return `value` with the whole data in place of any `pm.Minibatch`."""
    if not isinstance(value, Variable):
        return value
    batches = (v for v in ancestors([value]) if v.owner and isinstance(v.owner.op, MinibatchOp))
    return substitute([value], {batch: batch.owner.inputs[batch.index] for batch in batches})[0]


@dataclass(frozen=True, eq=False)
class Scope:
    """The `model` that an answer is for, and the `source` whose variables the process holds.

    Both are root models, or None. They differ when `model` is a copy of `source`.
    """

    model: Any
    source: Any

    @classmethod
    def of(cls, model: "pm.Model | Scope | None") -> "Scope":
        """Return the scope of a model in itself. A scope is returned as it is."""
        if isinstance(model, Scope):
            return model
        root = None if model is None else model.root
        return cls(root, root)

    def translate(self, tensors: Sequence[Tensor], given: Collection[str] = ()) -> list[Tensor]:
        """Return `tensors` in the model's variables. Observed ones not `given` become data."""
        if self.model is None:
            return list(tensors)
        if self.source not in (None, self.model):
            tensors = substitute(tensors, self._namesakes(tensors), keep=self.model.basic_RVs)
        observed = [rv for rv in self.model.observed_RVs if rv.name not in given]
        # The walk stops at the model's variables, which must remain the very same objects.
        ends = [*self.model.basic_RVs, *(v for v in self.model.deterministics if v.name in given)]
        return substitute(tensors, {rv: self.model.rvs_to_values[rv] for rv in observed}, keep=ends)

    def carry(self, value: Any) -> Any:
        """Return `value` with the model's variables for the source's. It may be any object."""
        if self.model is self.source or not isinstance(value, Variable):
            return value
        return substitute([value], self._namesakes([value]), keep=self.model.basic_RVs)[0]

    def _namesakes(self, tensors: Sequence[Tensor]) -> dict[Tensor, Tensor]:
        old, new = self.source, self.model
        pairs = {v: new.named_vars[n] for n, v in old.named_vars.items() if n in new.named_vars}
        pairs |= {v: new.dim_lengths[n] for n, v in old.dim_lengths.items() if n in new.dim_lengths}
        reached = set(ancestors(tensors, [*pairs, *new.basic_RVs]))
        if lost := sorted(rv.name for rv in old.basic_RVs if rv in reached and rv not in pairs):
            raise ValueError(
                f"The process depends on {', '.join(lost)}, which this model lacks. Use it in the "
                "model that it was made in, or in a copy that keeps those variables."
            )
        return {v: _typed_as(v, namesake) for v, namesake in pairs.items() if v in reached}

    def fixed_variables(self) -> dict[str, Tensor]:
        """Return what the copy has in place of the source's free variables that it has fixed."""
        if self.model is self.source:
            return {}
        free, named = {rv.name for rv in self.model.free_RVs}, self.model.named_vars
        names = (rv.name for rv in self.source.free_RVs)
        return {name: named[name] for name in names if name in named and name not in free}

    def usable(self, names: Collection[str]) -> list[str]:
        """Return the `names` whose stored values hold here: not what follows from a fixed one."""
        if not (fixed := self.fixed_variables()):
            return list(names)
        fields = {record.name for record in records_in(self.model)}
        stale = set(fixed) | {
            variable.name
            for variable in self.model.deterministics
            if variable.name not in fields
            and set(fixed.values()) & set(ancestors([variable], self.model.free_RVs))
        }
        return [name for name in names if name not in stale]

    def fixed_values(self) -> dict[str, Any]:
        """Return the numbers at which the copy has fixed variables, by name."""
        values = {
            n: present_value(self.translate([v])[0]) for n, v in self.fixed_variables().items()
        }
        return {name: value for name, value in values.items() if value is not None}


@dataclass(frozen=True, eq=False)
class Record:
    """One variable that a process added to a model."""

    process: Any  #: The `Recorder` that made it.
    scope: Scope
    variable: Tensor  #: The data of a marginal likelihood, or the field of a prior.
    data: Data
    jitter: Tensor
    n_outputs: int = 1
    white_noise: Tensor | None = None  #: The free variable that drives a non-centred prior.
    crs: str | None = None  #: The reference system of its places, if they have one.
    #: For data that a cluster holds, their number. `variable` is then a potential, and `data` a
    #: sample of them.
    spread_count: int | None = None
    #: The same in all copies of the model, and after pickling.
    key: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def name(self) -> str:
        return self.variable.name

    @property
    def is_prior(self) -> bool:
        return isinstance(self.data, FieldData)

    @property
    def stacking(self) -> Stacking | None:
        return self.data.stacking if isinstance(self.data, StoredField) else None

    @property
    def index(self) -> Any:
        """For a stack, the field that each row reads. Otherwise None."""
        return self.data.index if isinstance(self.data, StoredField) else None

    @property
    def stored(self) -> Tensor:
        """The variable that holds all of a prior's field: at its rows, sites or vertices."""
        return self.data.stored if isinstance(self.data, StoredField) else self.data_as(FieldData).f

    @property
    def method(self) -> Method:
        return self.process.method

    @property
    def cov_func(self) -> Kernel:
        """The kernel. Pass what is made from it through `scope.translate`."""
        return self.process.cov_func

    @property
    def X(self) -> Tensor:
        return inputs.coordinates(self.data.X)[0]

    @property
    def count(self) -> int:
        """The number of its rows."""
        return self.spread_count or len(inputs.coordinates(self.data.X)[1])

    @property
    def mean(self) -> Tensor:
        return self.scope.translate([mean_at(self.process.mean_func, self.X)])[0]

    @property
    def has_default_method(self) -> bool:
        """Whether its process has a method, which the user left to the package."""
        return getattr(self.process, "_method_given", True) is None

    def by(self, method: Method | None) -> "Record":
        """Return the record of a like process with this `method`, or for None the record itself."""
        if method is None:
            return self
        process = copy.copy(self.process)
        process.method = method
        return replace(self, process=process)

    def data_as(self, kind: type[D]) -> D:
        """Return the data, which the caller knows to be of this `kind`."""
        assert isinstance(self.data, kind)
        return self.data

    def attach(self) -> None:
        """Leave this record on its variable's random generator, whose tag every copy keeps."""
        drawn = self.variable if self.white_noise is None else self.white_noise
        (drawn if self.spread_count else _generator(drawn)).tag.gf_record = self

    def is_in(self, model: pm.Model) -> bool:
        """Say whether the root `model` is this record's own, or a copy of that."""
        if model is self.scope.source or any(r.key == self.key for r in _attached(model)):
            return True
        # `pm.do` on the variable itself removes its generator, and leaves its name on data.
        named = model.named_vars
        return any(v.name == self.name for v in model.data_vars) and all(
            rv.name in named for rv in self.scope.source.free_RVs
        )

    def within(self, model: pm.Model) -> "Record":
        """Return this record with the variables and data of `model`, for which `is_in` holds."""
        scope = Scope(model, self.scope.source)
        if model is scope.source:
            return self
        data = self.data.map(scope.carry)
        variable = model.named_vars.get(self.name, self.variable)
        if isinstance(data, Observations) and variable in (*model.observed_RVs, *model.data_vars):
            data = replace(data, y=_with_gaps(model.rvs_to_values.get(variable, variable), data.y))
        noise = None if self.white_noise is None else model.named_vars.get(self.white_noise.name)
        return replace(self, scope=scope, variable=variable, data=data, white_noise=noise)


def _typed_as(old: Tensor, new: Tensor) -> Tensor:
    """Return `new` with the named dimensions of `old`, which a copy of a model may have dropped."""
    if not hasattr(old.type, "dims") or hasattr(new.type, "dims"):
        return new
    # PyTensor 2 warns whoever imports this.
    from pytensor.xtensor.basic import xtensor_from_tensor

    return xtensor_from_tensor(new, old.type.dims)


def _with_gaps(observed: Tensor, original: Any) -> Any:
    """Return the `observed` values, with NaN at the rows that the `original` data lack."""
    if not isinstance(original, np.ndarray) or not np.isnan(original).any():
        return observed
    filled = original.copy()
    filled[~np.isnan(original)] = np.ravel(present_value(observed))
    return filled


def _generator(rv: Tensor) -> Variable:
    """Return the generator of a random variable. One with a `total_size` wraps another."""
    while rv.owner is not None and rv.owner.inputs:
        for parent in rv.owner.inputs:
            if isinstance(parent.type, RandomType):
                return parent
        rv = rv.owner.inputs[0]
    return rv


def _attached(model: pm.Model) -> list[Record]:
    # PyMC 5.28 lists observed variables twice after `sample_posterior_predictive`.
    variables = dict.fromkeys(model.basic_RVs)
    holders = [*map(_generator, variables), *model.potentials]
    found = (getattr(holder.tag, "gf_record", None) for holder in holders)
    return [record for record in found if record is not None]


def records_in(model: pm.Model) -> list[Record]:
    """Return the records of all fields of `model` and its submodels, in its own variables."""
    return [record.within(model.root) for record in _attached(model.root)]


def enclosing_model(model: pm.Model | None = None) -> Any:
    """Return the root of `model`, or of the enclosing one, or None."""
    model = pm.Model.get_context(error_if_none=False) if model is None else model
    return None if model is None else model.root
