"""The true nonlinear predictors of a model, with their pullbacks and their Jacobian."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.c.type import generic
from scipy import sparse

from ..._graph.tools.programs import staged_program
from ..._graph.tools.tensors import Program, Tensor
from ..._numerics.jit import Floats, Ints
from ..affine.maps import ParametricMap


class Linearization(NamedTuple):
    """The stand-ins are ``function(point) + shift + J @ source``, and `slopes` the entries of J."""

    point: Floats
    slopes: Floats
    shift: Floats


class _Call(Op):
    """Applies a Python function, so that a pullback shares the forward pass that its seed needs."""

    __props__ = ()

    def make_node(self, function: Tensor, vector: Tensor) -> Apply:
        return Apply(self, [function, vector], [vector.type()])

    def perform(self, node: Apply, inputs: Sequence[Any], storage: Any) -> None:
        storage[0][0] = inputs[0](inputs[1])


def _colors(pattern: sparse.csr_array) -> Ints:
    """Number the rows so that those with one number share no column, and so share a pullback."""
    count = pattern.shape[0]
    if pattern.nnz == count * pattern.shape[1]:
        return np.arange(count)
    overlaps, colors = sparse.tril(pattern @ pattern.T, -1, "csr"), np.zeros(count, np.int64)
    for row in np.flatnonzero(np.diff(overlaps.indptr)):
        taken = colors[overlaps.indices[overlaps.indptr[row] : overlaps.indptr[row + 1]]]
        colors[row] = np.bincount(taken, minlength=taken.max() + 2).argmin()
    return colors


@dataclass
class ForwardModel:
    """All nonlinear predictors, as one `function` of the `sampled` variables and one `vector`."""

    sampled: Sequence[Tensor]
    vector: Tensor
    function: Tensor
    source: ParametricMap  #: From the latent variables to the `vector`.
    pattern: sparse.csr_array
    slots: Ints  #: The places among all rows' predictors that hold its entries.
    entries: Ints  #: The entry in each of those.
    symbols: Sequence[Tensor]  #: For each predictor in turn, those of a `Linearization`.
    sizes: Ints  #: Of the `symbols`, with a row for each predictor.

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def arrays(self, linearization: Linearization) -> list[Floats]:
        """Return the values of the `symbols`."""
        ends = np.cumsum(self.sizes[:-1], axis=0).T
        split = (np.split(array, own) for array, own in zip(linearization, ends, strict=True))
        return [array for arrays in zip(*split, strict=True) for array in arrays]

    def pulled_back(self, seed: Tensor) -> Tensor:
        return pt.grad(None, self.vector, known_grads={self.function: seed})

    @cached_property
    def _values(self) -> Callable[..., Program]:
        return staged_program(self.sampled, [self.vector], [self.function])

    @cached_property
    def _pullback(self) -> Callable[..., Program]:
        seed = _Call()(seeding := generic(), self.function)
        return staged_program(self.sampled, [self.vector, seeding], [self.pulled_back(seed)])

    @cached_property
    def _rows(self) -> tuple[Callable[..., Program], Ints]:
        seed = self.function.type()
        pullback = staged_program([*self.sampled, self.vector], [seed], [self.pulled_back(seed)])
        return pullback, _colors(self.pattern)

    def jacobian(self, values: Sequence[Any], vector: Floats) -> Floats:
        """Return its entries, at these `values` of the sampled variables."""
        (staged, colors), pattern = self._rows, self.pattern
        pullback, slopes = staged(*values, vector), np.empty(pattern.nnz)
        of_entry = np.repeat(colors, np.diff(pattern.indptr))
        order = np.argsort(of_entry, kind="stable")
        for color, own in enumerate(np.split(order, np.cumsum(np.bincount(of_entry))[:-1])):
            slopes[own] = pullback(1.0 * (colors == color))[0][pattern.indices[own]]
        return slopes

    def at(self, values: Sequence[Any], coefficients: Floats) -> "BoundForward":
        return BoundForward(self, values, coefficients)


class BoundForward:
    """A `ForwardModel` at one value of the parameters: the engine's `Nonlinearity`."""

    def __init__(self, model: ForwardModel, values: Sequence[Any], coefficients: Floats) -> None:
        self._model, self._values, self._coefficients = model, values, coefficients

    @cached_property
    def _source(self) -> tuple[Floats, Any, Any]:
        matrix = self._model.source.matrix(self._coefficients)
        return self._model.source.offset(self._coefficients), matrix, matrix.T

    @cached_property
    def _function(self) -> Program:
        return self._model._values(*self._values)

    @cached_property
    def _pullback(self) -> Program:
        return self._model._pullback(*self._values)

    def _vector(self, x: Floats) -> Floats:
        offset, matrix, _ = self._source
        return offset + matrix @ x[: matrix.shape[1]]

    def _placed(self, found: Floats, eta: Floats) -> Floats:
        eta = eta.copy()
        eta.ravel()[self._model.slots] = found[self._model.entries]
        return eta

    def predictors(self, x: Floats, eta: Floats) -> Floats:
        return self._placed(self._function(self._vector(x))[0], eta)

    def pullback(
        self, x: Floats, eta: Floats, gradient: Callable[[Floats], Floats]
    ) -> tuple[Floats, Floats]:
        model, eta_bar, x_bar = self._model, np.empty(eta.shape), np.zeros(len(x))

        def seed(found: Floats) -> Floats:
            eta_bar[:] = gradient(self._placed(found, eta))
            own = np.bincount(model.entries, eta_bar.ravel()[model.slots], len(found))
            eta_bar.ravel()[model.slots] = 0.0
            return own

        [vector_bar], transposed = self._pullback(self._vector(x), seed), self._source[2]
        x_bar[: transposed.shape[0]] = transposed @ vector_bar
        return eta_bar, x_bar

    def tangent(self, x: Floats) -> Linearization:
        """Return the linearization that touches the function at `x`."""
        model, point = self._model, self._vector(x)
        # Where a link has no slope, as for a rate of zero, the data say nothing.
        slopes = np.nan_to_num(model.jacobian(self._values, point), posinf=0.0, neginf=0.0)
        J = sparse.csr_array(
            (slopes, model.pattern.indices, model.pattern.indptr), model.pattern.shape
        )
        return Linearization(point, slopes, -(J @ point))

    def shifted(self, linearization: Linearization, change: Floats) -> Linearization:
        """Return one whose stand-ins are higher by a `change` in all rows' predictors."""
        shift = linearization.shift.copy()
        shift[self._model.entries] += change.ravel()[self._model.slots]
        return linearization._replace(shift=shift)
