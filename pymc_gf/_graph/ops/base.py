"""The base of our Ops: array routines in Python, with named inputs and outputs.

An Op lists its `inputs` and `outputs` once. Its types, shapes, gradient and batched form, and its
calls from Numba and JAX, all follow from that list. Its settings are the fields of a dataclass.

The *adjoint* of a tensor, also called its *bar*, is the gradient of the final cost in that tensor.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.null_type import NullType
from pytensor.graph.op import Op
from pytensor.tensor.exceptions import ShapeError

from ..._numerics.jit import Floats
from ..tools.tensors import Tensor, as_float64
from .planner import BasePlanner

#: Tensors by name, as attributes.
Named = SimpleNamespace
#: Arrays and numbers, by the name of their output.
Results = Mapping[str, Any]


class Length(Enum):
    """The length of a last axis that does not follow from the shapes of the inputs."""

    #: Set by the plan, as the number of its pairs is. It may be padded: see `PlannedOp`.
    PLANNED = 1
    #: That of a factor's state. A state only saves work: an Op that gets an empty one factorises.
    STATE = 2


class Axis(NamedTuple):
    """The length of one axis of the input `name`."""

    name: str
    axis: int


class Input(NamedTuple):
    """An input of an Op."""

    name: str
    #: False if the outputs have a zero derivative in it, as in an index or a state.
    smooth: bool = True
    #: The kind of its last axis, if that is special.
    length: Length | None = None


class Output(NamedTuple):
    """An output of an Op."""

    name: str
    #: The name of an input that has the same shape, or the length of each axis.
    shape: str | tuple[int | Axis | Length, ...]
    #: False if its derivative is zero, as that of a flag or an index is.
    smooth: bool = True

    def ends_in(self, length: Length) -> bool:
        return self.shape[-1:] == (length,)


def adjoints_of(*names: str) -> tuple[Output, ...]:
    """Return the outputs of a reverse pass, each named for the input whose adjoint it is."""
    return tuple(Output(name, name) for name in names)


class Bars:
    """The adjoints of an Op's outputs, as attributes. It notes which of them were read."""

    def __init__(self, outputs: Mapping[str, Tensor], given: Mapping[str, Tensor]) -> None:
        self._outputs, self._given = outputs, given
        self.unread = set(given)

    def __getattr__(self, name: str) -> Tensor:
        self.unread.discard(name)
        return self._given[name] if name in self._given else pt.zeros_like(self._outputs[name])


@dataclass(frozen=True)
class HostOp(Op):
    """An Op on float64 tensors, defined by `inputs`, `outputs`, `compute` and perhaps `reverse`.

    A derivative is right or refused. It is refused if it passes through a smooth input for which
    `reverse` returns nothing, or through a smooth output whose adjoint `reverse` does not read.
    """

    # These have no annotations, which would make them settings.
    inputs = ()  # type: tuple[Input, ...]
    outputs = ()  # type: tuple[Output, ...]
    refusal = "pymc_gf provides first derivatives only, and only in a model's parameters."

    def compute(self, *plan: Any, **inputs: Any) -> Results:
        """Return a new array for each output, by name."""
        raise NotImplementedError

    def reverse(self, inputs: Named, outputs: Named, bars: Bars) -> Mapping[str, Tensor]:
        """Return the adjoints of the smooth inputs by name, given the outputs' as `bars`."""
        return {}

    def apply(self, **inputs: Any) -> Named:
        """Return the outputs as named tensors. An Op with one input and output is just called."""
        if inputs.keys() != set(self.input_names):
            raise TypeError(f"{self} takes {self.input_names}, and was given {tuple(inputs)}.")
        node = self.make_node(*(inputs[name] for name in self.input_names))
        return Named(**self.name_outputs(node.outputs))

    @cached_property
    def input_names(self) -> tuple[str, ...]:
        return tuple(spec.name for spec in self.inputs)

    def name_inputs(self, items: Sequence[Any]) -> dict[str, Any]:
        return dict(zip(self.input_names, items, strict=True))

    def name_outputs(self, items: Sequence[Any]) -> dict[str, Any]:
        return {spec.name: item for spec, item in zip(self.outputs, items, strict=True)}

    def output_shapes(self, shapes: Mapping[str, Any]) -> list[tuple[Any, ...]]:
        """Return the shapes of the outputs from those of the inputs. A `Length` is left in."""
        return [
            tuple(shapes[spec.shape])
            if isinstance(spec.shape, str)
            else tuple(shapes[n.name][n.axis] if isinstance(n, Axis) else n for n in spec.shape)
            for spec in self.outputs
        ]

    def run(self, arrays: Sequence[Any]) -> tuple[Floats, ...]:
        """Return the outputs for these arrays. Both are in the order of the specification."""
        results = self.compute(**self.name_inputs([_plain(array) for array in arrays]))
        return tuple([_plain(results[spec.name]) for spec in self.outputs])

    def planned_length(self, source: Floats) -> int | None:
        """Return what `Length.PLANNED` is when the first input is `source`."""
        return None

    def adjoints(
        self, inputs: dict[str, Tensor], outputs: dict[str, Tensor], bars: dict[str, Tensor]
    ) -> dict[str, Tensor]:
        """Return each smooth input's adjoint, or a refusal. An output not in `bars` has none."""
        watched = Bars(outputs, bars)
        found = self.reverse(Named(**inputs), Named(**outputs), watched)
        return {
            spec.name: found[spec.name]
            if spec.name in found and not watched.unread
            else grad_not_implemented(self, index, inputs[spec.name], self.refusal)
            for index, spec in enumerate(self.inputs)
            if spec.smooth
        }

    # The rest is what PyTensor asks of an Op.

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [as_float64(value) for value in inputs]
        shapes = self.output_shapes(self.name_inputs([tensor.type.shape for tensor in tensors]))
        static = [tuple(None if isinstance(n, Length) else n for n in shape) for shape in shapes]
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape) for shape in static])

    def perform(self, node: Apply, inputs: Sequence[Any], storage: Any) -> None:
        for cell, array in zip(storage, self.run(inputs), strict=True):
            cell[0] = array

    def infer_shape(self, *arguments: Any) -> list[Any]:
        *_, input_shapes = arguments  # PyTensor 2 passes one more argument before them.
        shapes = self.output_shapes(self.name_inputs(input_shapes))
        if any(isinstance(n, Length) for shape in shapes for n in shape):
            raise ShapeError("The size depends on the plan.")
        return shapes

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i.smooth and o.smooth for o in self.outputs] for i in self.inputs]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        given = zip(self.outputs, cotangents, strict=True)
        smooth = {spec.name: bar for spec, bar in given if spec.smooth}
        absent = DisconnectedType | NullType
        bars = {name: bar for name, bar in smooth.items() if not isinstance(bar.type, absent)}
        found = self.adjoints(self.name_inputs(inputs), self.name_outputs(outputs), bars)
        if refused := [bar for bar in smooth.values() if isinstance(bar.type, NullType)]:
            found = dict.fromkeys(found, refused[0])
        return [found.get(name, DisconnectedType()()) for name in self.input_names]

    # PyTensor 2's name for it.
    L_op = pullback

    def __str__(self) -> str:
        return type(self).__name__


@dataclass(frozen=True)
class PlannedOp(HostOp):
    """An Op whose first input is the source of a plan. `compute` gets the plan in its place.

    A planned axis may be longer than the plan needs, so that one shape serves several plans in a
    batch or under JAX. `compute` never sees that padding, and its adjoint is zero.
    """

    planner: BasePlanner

    def run(self, arrays: Sequence[Any]) -> tuple[Floats, ...]:
        source, *others = arrays
        plan = self.planner.plan(source)
        length, given, padding = self.planner.length(plan), {}, {}
        for spec, array in zip(self.inputs[1:], others, strict=True):
            if spec.length is Length.PLANNED and length is not None and array.shape[-1] > length:
                padding[spec.name], array = array.shape[-1], array[..., :length]
            given[spec.name] = _plain(array)
        results = self.compute(plan, **given)
        return tuple(
            [
                padded(results[spec.name], padding[spec.shape], "constant")
                if padding and spec.shape in padding
                else _plain(results[spec.name])
                for spec in self.outputs
            ]
        )

    def planned_length(self, source: Floats) -> int | None:
        return self.planner.length(self.planner.plan(source))

    def do_constant_folding(self, fgraph: FunctionGraph, node: Apply) -> bool:
        return False


def padded(array: Floats, length: int, mode: Any) -> Floats:
    """Return `array` with its last axis extended to `length`, by a mode of `numpy.pad`."""
    if array.shape[-1] == length:
        return array
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, length - array.shape[-1])], mode)


def _plain(array: Any) -> Floats:
    """Return `array` as the one type that our routines are compiled for."""
    array = np.asarray(array, np.float64, "C")
    return array if array.flags.writeable else array.copy()
