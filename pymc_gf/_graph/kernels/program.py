"""A kernel as a program, for pairs that no graph holds: adaptive ones, or some at a time.

The kernel's expression is cut in two. What does not depend on the pairs, such as tables and scaled
points, stays in the model's graph and arrives as one vector. The rest is the program.
"""

import threading
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, equal_computations
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, graph_inputs, truncated_graph_inputs

from ..._numerics.functions.pair_values import Tabulated, gather_adjoint
from ..._numerics.jit import Floats, Ints
from ..._numerics.pairs import Pairs
from ..ops.base import HostOp, Input, Output, Results
from ..ops.pairs import PairSet, Profile, TableNodes
from ..tools.evaluate import building, interpret
from ..tools.tensors import Tensor, as_float64


class Frozen(HostOp):
    """The identity, with no gradient."""

    inputs = (Input("array"),)
    outputs = (Output("same", "array"),)
    refusal = (
        "The ranks of `gf.AdaptiveHMatrix` adapt, so it has no gradient in the kernel's shape. Use "
        "`gf.HMatrix`, or a step method or an optimiser that needs no gradient."
    )

    def compute(self, array: Floats) -> Results:
        return {"same": array.copy()}


class _PairRecorder:
    """A `PairSet` that answers with blanks, and notes how each is to be filled."""

    def __init__(self, rows: Tensor) -> None:
        self._zeros = pt.zeros((rows,), "float64")
        self.blanks: dict[Tensor, tuple[str, list[Tensor]]] = {}

    def _blank(self, kind: str, leading: tuple[Any, ...], *sources: Tensor) -> Tensor:
        blank = pt.tensor(dtype="float64", shape=(*leading, None))
        self.blanks[blank] = kind, list(sources)
        return blank

    def ends(self, features: Tensor) -> tuple[Tensor, Tensor]:
        leading = features.type.shape[:-1]
        return self._blank("first", leading, features), self._blank("second", leading, features)

    def radial(self, points: Tensor, profile: Profile) -> Tensor:
        return self._blank("radial", (), points, profile(TableNodes()(points)))

    def fill(self, value: Tensor) -> Tensor:
        return value + self.ends(self._zeros)[0]


def record(
    kernel_at: Callable[[PairSet], Tensor], rows: Tensor, fixed: Tensor | None = None
) -> tuple["Program", Tensor]:
    """Return the program of a kernel on this many `rows`, and the vector that it reads.

    No gradient will be asked for in the symbol that is `fixed`.
    """
    recorder = _PairRecorder(rows)
    output = kernel_at(recorder)
    needed = set(ancestors([output]))
    steps = {blank: step for blank, step in recorder.blanks.items() if blank in needed}
    for outer in truncated_graph_inputs([output], list(steps)):
        if outer not in steps and not isinstance(outer, Constant):
            steps[outer] = "plain", [outer]
    inner = [variable.type() for variable in steps]
    if output in steps:
        output = inner[0]
    else:
        output = graph_replace(output, dict(zip(steps, inner, strict=True)))
    sources = [as_float64(source) for _, listed in steps.values() for source in listed]
    pieces = [piece for s in sources for piece in ([s.ndim], s.shape, s.flatten())]
    kinds = tuple(kind for kind, _ in steps.values())
    moving = tuple(
        not all(root is fixed or isinstance(root, Constant) for root in graph_inputs([listed[0]]))
        for _, listed in steps.values()
    )
    return Program(kinds, inner, output, moving), pt.concatenate(list(map(as_float64, pieces)))


def _unpack(vector: Floats, like: Floats) -> Any:
    """Yield views of the arrays in a `vector`, which is laid out as a program's vector `like`."""
    at = 0
    while at < len(like):
        start = at + 1 + int(like[at])
        shape = like[at + 1 : start].astype(np.int64)
        at = start + int(shape.prod())
        yield vector[start:at].reshape(shape)


class Program:
    """Programs that compute the same are equal, so that their expressions share a factor.

    `moving` says for each input whether its array, or the points of its table, need a gradient.
    """

    def __init__(
        self, kinds: tuple[str, ...], inputs: list[Tensor], output: Tensor, moving: tuple[bool, ...]
    ) -> None:
        self._kinds, self._inputs, self._output, self._moving = kinds, inputs, output, moving
        # An interpreted function holds its own results, so each thread has one of its own.
        self._compiled = threading.local()

    def __hash__(self) -> int:
        return hash(self._kinds)

    def __eq__(self, other: Any) -> bool:
        return self is other or (
            isinstance(other, Program)
            and (self._kinds, self._moving) == (other._kinds, other._moving)
            and equal_computations([self._output], [other._output], self._inputs, other._inputs)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, (self._kinds, self._inputs, self._output, self._moving)

    def _function(self, *arguments: Floats) -> Floats:
        if self._output.owner is None:
            return arguments[0]
        if not hasattr(self._compiled, "forward"):
            self._compiled.forward = interpret(self._inputs, [self._output])
        return self._compiled.forward(*arguments)[0]

    def _adjoints(self, bar: Floats, arguments: Callable[[], Iterable[Floats]]) -> list[Floats]:
        if self._output.owner is None:
            return [bar]
        if not hasattr(self._compiled, "reverse"):
            seed = self._output.type()
            with building:
                known = {self._output: seed}
                bars = pt.grad(None, self._inputs, known_grads=known, disconnected_inputs="ignore")
            self._compiled.reverse = interpret([seed, *self._inputs], bars)
        return self._compiled.reverse(bar, *arguments())

    def _steps(self, vector: Floats, rows: Ints) -> list[tuple[str, Any]]:
        """Return the kind and the source of each input, for sites at these `rows`."""
        arrays, sources = _unpack(vector, vector), []  # type: Any, list[Any]
        for kind in self._kinds:
            array = next(arrays)
            if kind == "radial":
                sources.append(Tabulated(array.take(rows, axis=0), next(arrays)))
            else:
                sources.append(array if kind == "plain" else array[..., rows])
        return list(zip(self._kinds, sources, strict=True))

    def _variances(self, steps: list[tuple[str, Any]], count: int) -> Floats:
        return self._function(
            *(np.full(count, s.at_zero) if kind == "radial" else s for kind, s in steps)
        )

    def bind(self, vector: Floats, rows: Ints) -> tuple[Callable[[Ints, Ints], Floats], Floats]:
        """Return the kernel between two lists of sites, and the variances. Sites are at `rows`."""
        steps, function = self._steps(vector, rows), self._function

        def entries(first: Ints, second: Ints) -> Floats:
            def fill(kind: str, source: Any) -> Floats:
                if kind == "radial":
                    return source.between(first, second).ravel()
                if kind == "first":
                    return np.repeat(source[..., first], len(second), axis=-1)
                return np.tile(source[..., second], len(first)) if kind == "second" else source

            return function(*(fill(*step) for step in steps)).reshape(len(first), len(second))

        return entries, self._variances(steps, len(rows))

    def at_sites(self, vector: Floats, rows: Ints) -> "SiteKernel":
        """Return the kernel at any pairs of sites, which are at `rows`."""
        return SiteKernel(self, self._steps(vector, rows), vector, rows)

    def bind_pairs(self, vector: Floats, rows: Ints) -> tuple[Callable[[Pairs], Floats], Floats]:
        """As `bind`, for the kernel at some pairs of sites."""
        kernel = self.at_sites(vector, rows)
        return kernel.at, self._variances(kernel.steps, len(rows))


class SiteKernel(NamedTuple):
    """A `program` with its numbers, the `vector`."""

    program: Program
    steps: list[tuple[str, Any]]
    vector: Floats
    rows: Ints

    def _arguments(self, pairs: Pairs) -> Iterable[Floats]:
        ends = cache(pairs.ends)
        for kind, source in self.steps:
            if kind == "radial":
                yield source.at(pairs)
            else:
                yield source if kind == "plain" else source[..., ends()[kind == "second"]]

    def at(self, pairs: Pairs) -> Floats:
        """Return the values at `pairs`."""
        values = self.program._function(*self._arguments(pairs))
        return np.require(values, np.float64, ["C", "W"])

    def add_adjoint(self, pairs: Pairs, values_bar: Floats, vector_bar: Floats) -> None:
        """Add the gradient of ``values_bar @ at(pairs)`` to `vector_bar`."""
        bars = self.program._adjoints(values_bar, lambda: self._arguments(pairs))
        targets = _unpack(vector_bar, self.vector)
        for (kind, source), moving, bar in zip(self.steps, self.program._moving, bars, strict=True):
            target, bar = next(targets), np.require(bar, np.float64, ["C", "W"])
            if kind == "radial":
                next(targets)[:] += source.table_adjoint(pairs, bar)
                if moving:
                    target[self.rows] += source.points_adjoint(pairs, bar)
            elif kind == "plain":
                target += bar
            elif moving:
                found = gather_adjoint(pairs, kind == "second", len(self.rows), np.atleast_2d(bar))
                target[..., self.rows] += found.reshape(*bar.shape[:-1], -1)
