"""A row-wise log density written in PyTensor, as the engine's `RowDensity`.

The expression is cut in two. All that does not depend on the predictors or the data stays in the
model's graph, and arrives as one packed vector of *parameters*. The rest is differentiated here.
"""

from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.null_type import NullType
from pytensor.graph.traversal import ancestors, toposort

from ..._engine.mode import Derivatives
from ..._numerics import packing
from ..._numerics.jit import Floats
from .array_program import ArrayProgram
from .evaluate import Simulator, is_random
from .rewriting import rewritten
from .substitution import substitute
from .tensors import Program, Tensor, as_float64, pack

# A constant with more entries than this is data, and is kept out of the function.
_MOST_CONSTANT = 8


def _outer_tensors(outputs: Sequence[Tensor], own: Sequence[Tensor]) -> list[Tensor]:
    """Return the tensors nearest to `outputs` that do not depend on those that are `own`."""
    varying = set(own)
    # A random variable with a name is the model's. One without is a step in drawing the data.
    ends = [v for v in ancestors(outputs, own) if v.name and v.owner and is_random(v.owner.op)]
    # Small constants stay inside, where the rewrites that stabilise an expression can see them.
    plain = {
        variable
        for variable in ancestors(outputs, own)
        if isinstance(variable, Constant) and np.size(variable.data) <= _MOST_CONSTANT
    }
    for node in toposort(outputs, blockers=[*own, *ends]):
        if is_random(node.op) or not varying.isdisjoint(node.inputs):
            varying.update(node.outputs)
        elif plain.issuperset(node.inputs):
            plain.update(node.outputs)

    def is_outer(variable: Tensor) -> bool:
        inside = variable in varying or variable in plain
        return isinstance(variable.type, pt.TensorType) and not inside

    outer = [variable for variable in ancestors(outputs, [*own, *ends]) if is_outer(variable)]
    return [variable for variable in ancestors(outputs, [*own, *outer]) if is_outer(variable)]


def _gradient(cost: Tensor, wrt: Any, **options: Any) -> Any:
    return pt.grad(cost, wrt, disconnected_inputs="ignore", **options)


def cut_row_function(
    eta: Tensor, y: Tensor, logp: Tensor, draw: Tensor | None = None
) -> tuple["RowFunction", Tensor]:
    """Return a log density as a function, and the packed parameters that it reads.

    `eta`, of shape ``(rows, p)``, and the vector `y` are symbols. `logp` has an entry for each row.
    `draw`, if there is one, is a random `y`.
    """
    outputs = [logp] if draw is None else [logp, draw]
    outer = _outer_tensors(outputs, [eta, y])
    inner = [tensor.type() for tensor in outer]
    outputs = substitute(outputs, dict(zip(outer, inner, strict=True)))
    varies = [
        tensor.dtype.startswith("float")
        and any(v.owner is None and not isinstance(v, Constant) for v in ancestors([tensor]))
        for tensor in outer
    ]
    function = RowFunction(eta, y, inner, varies, *outputs)
    return function, pack([*outer, *(tensor.shape for tensor in outer if tensor.ndim > 1)])


class _Chained:
    """An `ArrayProgram` whose `outputs` are derivatives, but for the first few `values`.

    For a row with no exposure the chain rule gives zero times infinity, and the derivative is zero.
    Strong zeros give that. They are slower, so they are used only where there is a NaN.
    """

    def __init__(
        self, fixed: list[Tensor], varying: list[Tensor], outputs: Sequence[Tensor], values: int
    ) -> None:
        self._usual, self._values = ArrayProgram(fixed, varying, outputs), values
        self._strong = ArrayProgram(fixed, varying, outputs[values:], strong_zeros=True)

    def bind(self, *fixed: Any) -> Program:
        usual, strong = self._usual.bind(*fixed), cache(lambda: self._strong.bind(*fixed))

        def evaluate(*varying: Any) -> list[Any]:
            found = usual(*varying)
            if any(np.isnan(array).any() for array in found[self._values :]):
                found[self._values :] = strong()(*varying)
            return found

        return evaluate


class RowFunction:
    """The log density of each row. It is differentiable in the `parameters` that `vary`."""

    def __init__(
        self,
        eta: Tensor,
        y: Tensor,
        parameters: list[Tensor],
        vary: list[bool],
        logp: Tensor,
        draw: Tensor | None = None,
    ) -> None:
        self._arguments = eta, y, parameters, vary, logp, draw
        self.eta, self.y, self.parameters, self.vary, self.logp, self._draw = self._arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return RowFunction, self._arguments

    @cached_property
    def graph(self) -> Any:
        """The log density and its first two derivatives, in their stable forms."""
        eta = self.eta
        [value] = rewritten([as_float64(self.logp)])
        [gradient] = rewritten([_gradient(value.sum(), eta)])
        columns = [-_gradient(gradient[:, k].sum(), eta) for k in range(eta.type.shape[1])]
        return Derivatives(*rewritten([value, gradient, pt.stack(columns, axis=1)]))

    def _program(self, outputs: Sequence[Tensor], *others: Tensor, values: int = 0) -> _Chained:
        return _Chained([self.y, *self.parameters], [self.eta, *others], outputs, values)

    @cached_property
    def value(self) -> ArrayProgram:
        outputs = rewritten([as_float64(self.logp)])
        return ArrayProgram([self.y, *self.parameters], [self.eta], outputs)

    @cached_property
    def gradient(self) -> _Chained:
        return self._program([self.graph.gradient])

    @cached_property
    def derivatives(self) -> _Chained:
        return self._program(self.graph, values=1)

    @cached_property
    def curvature_pullback(self) -> _Chained:
        bar = self.graph.curvature.type()
        return self._program([_gradient((bar * self.graph.curvature).sum(), self.eta)], bar)

    @cached_property
    def parameters_pullback(self) -> _Chained:
        value, gradient, curvature = self.graph
        gradient_bar, curvature_bar = gradient.type(), curvature.type()
        cost = value.sum() + (gradient_bar * gradient).sum() + (curvature_bar * curvature).sum()
        varying = [tensor for tensor, vary in zip(self.parameters, self.vary, strict=True) if vary]
        # A gradient that does not exist is NaN, which matters only if it is asked for.
        bars = [
            pt.full_like(tensor, np.nan) if isinstance(bar.type, NullType) else bar
            for tensor, bar in zip(
                varying, _gradient(cost, varying, null_gradients="return"), strict=True
            )
        ]
        return self._program(bars, gradient_bar, curvature_bar)

    def arrays(self, packed: Floats) -> list[Any]:
        """Return the parameters in their own shapes and types."""
        pieces = packing.unpack(packed)
        shapes = iter(pieces[len(self.parameters) :])
        return [
            piece.reshape(
                next(shapes).astype(int) if tensor.ndim > 1 else (-1,) * tensor.ndim
            ).astype(tensor.dtype, copy=False)
            for tensor, piece in zip(self.parameters, pieces, strict=False)
        ]

    @cached_property
    def _simulator(self) -> Simulator:
        if self._draw is None:
            raise NotImplementedError(
                "This likelihood has a log density but no `dist`, so data cannot be drawn from it. "
                "Give it one, or draw the field with `conditional`."
            )
        return Simulator([self.eta, *self.parameters], [self._draw])

    def draw(self, eta: Floats, packed: Floats, rng: np.random.Generator) -> Floats:
        """Return random data for these predictors."""
        return self._simulator(rng, eta, *self.arrays(packed))[0]


class BoundRows:
    """A `RowFunction` at fixed data and `packed` parameters: the engine's `RowDensity`."""

    def __init__(self, function: RowFunction, y: Floats, packed: Floats) -> None:
        self._function, self._packed = function, packed
        self._fixed = y, *function.arrays(packed)

    @cached_property
    def _value(self) -> Program:
        return self._function.value.bind(*self._fixed)

    @cached_property
    def _gradient_of(self) -> Program:
        return self._function.gradient.bind(*self._fixed)

    @cached_property
    def _derivatives(self) -> Program:
        return self._function.derivatives.bind(*self._fixed)

    def value(self, eta: Floats) -> Floats:
        return self._value(eta)[0]

    def gradient(self, eta: Floats) -> Floats:
        return self._gradient_of(eta)[0]

    def derivatives(self, eta: Floats) -> Derivatives:
        try:
            return Derivatives(*self._derivatives(eta))
        except ValueError as error:
            raise ValueError(
                "The likelihood cannot be evaluated. Its parameters, `X` and `y` must agree in "
                "length, also after `pm.set_data`."
            ) from error

    def curvature_pullback(self, eta: Floats, curvature_bar: Floats) -> Floats:
        return self._function.curvature_pullback.bind(*self._fixed)(eta, curvature_bar)[0]

    def parameters_pullback(
        self, eta: Floats, gradient_bar: Floats, curvature_bar: Floats
    ) -> Floats:
        function, head = self._function, packing.header_length(self._packed)
        packed_bar = np.zeros_like(self._packed)
        if any(function.vary):
            packed_bar[:head] = self._packed[:head]
            pieces = zip(packing.unpack(packed_bar), function.vary, strict=False)
            bars = function.parameters_pullback.bind(*self._fixed)(eta, gradient_bar, curvature_bar)
            for piece, bar in zip((piece for piece, vary in pieces if vary), bars, strict=True):
                piece[:] = np.ravel(bar)
            packed_bar[:head] = 0.0
        return packed_bar
