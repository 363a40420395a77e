"""Draws of one variable given a draw of the posterior, with the factorisations kept apart."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors, toposort

from ..._factorize.covariance import NOT_POSITIVE_DEFINITE
from ..._graph.ops.factor import Factorize
from ..._graph.tools.evaluate import Simulator, free_inputs, interpret
from ..._graph.tools.substitution import substitute
from ..._graph.tools.tensors import Tensor
from ..._numerics.jit import Floats
from ..._processes.base.distributions import GaussianRV
from ..._processes.base.posterior import Point


class Drawn(NamedTuple):
    value: Floats  #: The variable.
    fields: list[Floats]  #: The fields that were drawn on the way to it.


class Simulation:
    """Draws `variable` from the values of those that are `given`. Threads can share it."""

    def __init__(self, variable: Tensor, given: Sequence[Tensor]) -> None:
        symbols = {one: one.type(name=one.name) for one in given}
        self.names, self._symbols = [one.name for one in given], list(symbols.values())
        #: For each tensor of a factorisation, the symbol that stands for it.
        self._apart: dict[Tensor, Tensor] = {}
        self._fields: list[Tensor] = []
        [output] = substitute([variable], symbols, self._opened)
        #: Whether two draws at one point of the posterior differ.
        self.is_random = bool(free_inputs([output], [*self._symbols, *self._apart.values()]))
        read = set(ancestors(list(self._apart)))
        kernel = [symbol for symbol in self._symbols if symbol in read]
        #: The variables on which the factorisations depend, if there are any of those.
        self.kernel_names, self.factorizes = [symbol.name for symbol in kernel], bool(self._apart)
        self._factorize = interpret(kernel, list(self._apart))
        self._draw = Simulator([*self._symbols, *self._apart.values()], [output, *self._fields])
        self._last: tuple[list[Floats], list[Floats]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": None}

    def _opened(self, node: Apply) -> Sequence[Tensor]:
        """Write out the draw of a field, with symbols in place of its factorisation."""
        if not isinstance(op := node.op, GaussianRV):
            return node.outputs
        rng, size, *parameters = node.inputs
        gaussian, vectors = op.setting.unpack(parameters)
        rng, draw = op.simulate(rng, size, gaussian, op.option, *vectors)
        changes = {parent: parent for parent in node.inputs}
        for step in toposort([draw], blockers=node.inputs):
            if isinstance(step.op, Factorize) and not free_inputs(step.inputs, self._symbols):
                for tensor in (*step.inputs, step.outputs[0]):
                    changes[tensor] = self._apart.setdefault(tensor, tensor.type())
        [draw] = substitute([draw], changes)
        self._fields.append(draw)
        return rng, node.outputs[1].type.filter_variable(draw.astype(node.outputs[1].dtype))

    def _factors(self, point: Point) -> list[Floats]:
        values, last = [np.array(point[name]) for name in self.kernel_names], self._last
        if last is None or not all(map(np.array_equal, values, last[0])):
            # The old factors are freed before the new ones are made.
            last = self._last = None
            last = self._last = values, self._factorize(*values)
        return last[1]

    def __call__(self, point: Point, seed: int, factorized_at: Point) -> Drawn:
        """Return the draw with this `seed`. Its factorisations are those of another point."""
        values = (np.array(point[name]) for name in self.names)
        value, *fields = self._draw(
            np.random.default_rng(seed), *values, *self._factors(factorized_at)
        )
        if not all(np.isfinite(field).all() for field in fields):
            raise np.linalg.LinAlgError(NOT_POSITIVE_DEFINITE)
        return Drawn(np.asarray(value, np.float64), fields)
