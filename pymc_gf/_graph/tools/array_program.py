"""A graph as a list of NumPy calls.

Compiling it would take seconds, and PyTensor's interpreter spends longer on each node than a short
vector does. Equal nodes are computed once, and so is what depends on the fixed inputs alone.
"""

import functools
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.op import RNGConsumerOp

from .routines import MAY_ALIAS, PAIRWISE, Routine, routine_for
from .tensors import Program, Tensor

# Constants of up to so many bytes count as one if they are equal, and others only if they are one.
_MOST_COMPARED = 256


def can_run(outputs: Sequence[Tensor], inputs: Sequence[Tensor] = ()) -> bool:
    """Say whether a graph has no loop, branch or random draw, which only PyTensor can run."""

    def is_plain(op: Op) -> bool:
        if isinstance(op, OpFromGraph) and not isinstance(op, RNGConsumerOp):
            return can_run(op.inner_outputs)
        # The module of `IfElse` differs between the versions of PyTensor.
        return not isinstance(op, HasInnerGraph | RNGConsumerOp) and type(op).__name__ != "IfElse"

    return all(is_plain(node.op) for node in toposort(outputs, blockers=inputs))


class _Call(NamedTuple):
    routine: Routine
    reads: tuple[int, ...]
    writes: int


class _Step(NamedTuple):
    routine: Routine
    read: Callable[[list[Any]], Sequence[Any]]
    writes: int
    frees: list[int]  #: What no later step reads.


def _steps(calls: list[_Call], kept: set[int]) -> list[_Step]:
    steps, needed = [], set(kept)
    for routine, reads, writes in reversed(calls):
        if writes not in needed:
            continue
        frees = list(set(reads) - needed)
        needed.update(frees)
        keys = reads if len(reads) > 1 else [slice(sum(reads), sum(reads) + len(reads))]
        steps.append(_Step(routine, operator.itemgetter(*keys), writes, frees))
    return steps[::-1]


def _run(steps: list[_Step], slots: list[Any]) -> None:
    with np.errstate(all="ignore"):
        for routine, read, writes, frees in steps:
            slots[writes] = routine(*read(slots))
            for slot in frees:
                slots[slot] = None


class _Translation:
    """Turns nodes into calls. Each value has a numbered slot."""

    def __init__(self, strong_zeros: bool, keeps_constants: bool) -> None:
        self._strong_zeros, self._keeps_constants = strong_zeros, keeps_constants
        self.values: list[Any] = []  #: Of each slot, if it is a constant.
        self.varying: set[int] = set()
        #: The slots whose arrays are made anew at each evaluation.
        self.fresh: set[int] = set()
        self.early: list[_Call] = []
        self.late: list[_Call] = []
        self._known: dict[Hashable, int] = {}

    def slot(self, varies: bool, value: Any = None) -> int:
        self.values.append(value)
        if varies:
            self.varying.add(len(self.values) - 1)
        return len(self.values) - 1

    def _constant(self, constant: Constant) -> int:
        data = constant.data
        key: Hashable = id(data)
        if isinstance(data, np.ndarray) and data.nbytes <= _MOST_COMPARED:
            key = data.dtype, data.shape, data.tobytes()
        if key not in self._known:
            self._known[key] = self.slot(not self._keeps_constants, data)
        return self._known[key]

    def _call(self, name: Hashable, make: Callable[[], Routine], *reads: int) -> int:
        if (key := (name, reads)) not in self._known:
            late = not self.varying.isdisjoint(reads)
            self._known[key] = self.slot(late)
            (self.late if late else self.early).append(_Call(make(), reads, self._known[key]))
        return self._known[key]

    def _pairwise(self, function: Routine, node: Apply, reads: list[int]) -> int:
        """Combine what is fixed first, and then what is short."""
        dtype, terms = node.outputs[0].dtype, []
        for given, slot in zip(node.inputs, reads, strict=True):
            if given.dtype != dtype:
                cast = functools.partial(functools.partial, np.asarray, dtype=dtype)
                slot = self._call(dtype, cast, slot)
            terms.append((slot in self.varying, not all(given.broadcastable), slot))
        total, *others = (slot for *_, slot in sorted(terms, key=lambda term: term[:2]))
        for slot in others:
            total = self._call(function, lambda: function, total, slot)
        self.fresh.update({total} & self.varying if others else ())
        return total

    def _node(self, node: Apply, reads: list[int]) -> list[int]:
        op, scalar = node.op, getattr(node.op, "scalar_op", None)
        if isinstance(op, OpFromGraph):
            return self.graph(op.inner_outputs, dict(zip(op.inner_inputs, reads, strict=True)))
        is_entrywise = scalar is not None and not hasattr(op, "axis")
        if is_entrywise and type(scalar) in PAIRWISE and not self._strong_zeros:
            return [self._pairwise(PAIRWISE[type(scalar)], node, reads)]
        make = functools.partial(routine_for, node, self._strong_zeros)
        slots = [whole := self._call((op, node.outputs[0].type), make, *reads)]
        if len(node.outputs) > 1:
            pick = functools.partial(functools.partial, operator.itemgetter)
            slots = [self._call(k, pick(k), whole) for k in range(len(node.outputs))]
        for k, slot in enumerate(slots):
            aliased = reads if isinstance(scalar, MAY_ALIAS) else []
            aliased = [reads[i] for i in op.view_map.get(k, ())] or aliased
            if slot in self.varying and self.fresh.issuperset(aliased):
                self.fresh.add(slot)
        return slots

    def graph(self, outputs: Sequence[Tensor], slots: dict[Tensor, int]) -> list[int]:
        """Return the slots of `outputs`, given those of the inputs."""

        def slot_of(variable: Tensor) -> int:
            return slots[variable] if variable in slots else self._constant(variable)

        for node in toposort(outputs, blockers=list(slots)):
            found = self._node(node, [*map(slot_of, node.inputs)])
            for output, slot in zip(node.outputs, found, strict=True):
                slots.setdefault(output, slot)
        return [*map(slot_of, outputs)]


class ArrayProgram:
    """Computes `outputs` from some `fixed` inputs and some `varying` ones. Threads can share it.

    With `strong_zeros`, a product with zero is zero even if another factor is infinite or NaN.
    """

    def __init__(
        self,
        fixed: Sequence[Tensor],
        varying: Sequence[Tensor],
        outputs: Sequence[Tensor],
        strong_zeros: bool = False,
    ) -> None:
        self._arguments = fixed, varying, outputs, strong_zeros
        # A program without inputs is as a rule run once, and need keep nothing.
        calls = _Translation(strong_zeros, keeps_constants=bool(fixed or varying))
        slots = {tensor: calls.slot(False) for tensor in fixed}
        slots |= {tensor: calls.slot(True) for tensor in varying}
        self._inputs = slice(len(fixed)), slice(len(fixed), len(fixed) + len(varying))
        self._outputs, self._values = calls.graph(outputs, slots), calls.values
        #: For each output, whether it surely shares no memory with an input or an earlier result.
        self.is_fresh = [slot in calls.fresh for slot in self._outputs]
        self._late = _steps(calls.late, set(self._outputs))
        kept = {*self._outputs, *(slot for call in calls.late for slot in call.reads)}
        self._early = _steps(calls.early, kept)

    def __reduce__(self) -> tuple[Any, ...]:
        return ArrayProgram, self._arguments

    def _with(self, values: list[Any], which: int, arrays: Sequence[Any]) -> list[Any]:
        if len(arrays) != len(self._arguments[which]):  # type: ignore[arg-type]
            raise TypeError(f"This takes {self._arguments[which]}, and got {len(arrays)} arrays.")
        slots = values.copy()
        slots[self._inputs[which]] = arrays
        return slots

    def bind(self, *fixed: Any) -> Program:
        """Return the outputs as a function of the varying inputs. They may be read-only views."""
        _run(self._early, known := self._with(self._values, 0, fixed))

        def evaluate(*varying: Any) -> list[Any]:
            _run(self._late, slots := self._with(known, 1, varying))
            return [slots[output] for output in self._outputs]

        return evaluate
