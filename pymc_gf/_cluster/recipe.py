"""What a worker computes from its rows, and the few parameters that it needs for that.

The model's expressions are built on symbols for some rows, and cut where they stop depending on
those. What lies beyond the cut stays in the model's graph, and is sent as one vector.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import ancestors, graph_inputs, truncated_graph_inputs

from .._graph.kernels import adapter
from .._graph.kernels.program import Program, record
from .._graph.ops.pairs import ListedPairs
from .._graph.tools.evaluate import building, free_inputs, interpret, present_shape, present_value
from .._graph.tools.tensors import Tensor, as_float64
from .._numerics.jit import Floats

# A mean with more coefficients than this leaves them to the sampler.
_MOST_COEFFICIENTS = 400
_ROW_BY_ROW = (
    "On a cluster, the mean, the kernel and `sigma` must compute each row from that row of `X` "
    "alone. Put covariates and labels in columns of `X`, and compute means, scales and the like "
    "beforehand."
)


class RowBlock(NamedTuple):
    """Some observations. `sigma` is zero unless it was given row by row."""

    X: Floats
    y: Floats
    sigma: Floats

    def take(self, rows: Any) -> "RowBlock":
        return RowBlock(*(array[rows] for array in self))

    def copy(self) -> "RowBlock":
        """Return them aligned and writeable, which they may not be after crossing a network."""
        return RowBlock(*(array.copy() for array in self))


class Terms(NamedTuple):
    """What a recipe gives at some rows."""

    numbers: Floats  #: Of the kernel's program.
    noise: Floats
    #: The data less the mean without its coefficients, and then the mean's basis.
    vectors: Floats


class Recipe:
    """The `outputs`, which are `Terms`, as functions of the `symbols`: rows, and parameters."""

    def __init__(self, symbols: list[Tensor], outputs: list[Tensor], program: Program) -> None:
        self._symbols, self._outputs, self.program = symbols, outputs, program

    def __reduce__(self) -> tuple[Any, ...]:
        return Recipe, (self._symbols, self._outputs, self.program)

    @cached_property
    def _forward(self) -> Callable[..., list[Any]]:
        return interpret(self._symbols, self._outputs)

    @cached_property
    def _reverse(self) -> Callable[..., list[Any]]:
        bars, parameters = [output.type() for output in self._outputs], self._symbols[-1]
        cost = sum((bar * output).sum() for bar, output in zip(bars, self._outputs, strict=True))
        with building:
            gradient = pt.grad(cost, parameters, disconnected_inputs="ignore")
        return interpret([*self._symbols, *bars], [gradient])

    def terms(self, rows: RowBlock, parameters: Floats) -> Terms:
        found = self._forward(*rows, parameters)
        return Terms(*(np.require(array, np.float64, ["C", "W"]) for array in found))

    def gradient(self, rows: RowBlock, parameters: Floats, bars: Terms) -> Floats:
        return self._reverse(*rows, parameters, *bars)[0]


class Cut(NamedTuple):
    recipe: Recipe
    parameters: Tensor  #: The vector that it needs, in the model's variables.
    trial: Floats  #: A value of that vector.
    coefficients: Tensor  #: The weights of the mean's basis, in the model's variables.
    size: int  #: Their number.


def _beyond(outputs: Sequence[Tensor], rows: Sequence[Tensor]) -> list[Tensor]:
    """Return the largest tensors in `outputs` that are not constant, and do not read the `rows`."""
    found, pending = [], truncated_graph_inputs(list(outputs), list(rows))
    for one in pending:
        if one in rows or all(isinstance(root, Constant) for root in graph_inputs([one])):
            continue
        if isinstance(one.type, pt.TensorType):
            found.append(one)
        else:
            pending += one.owner.inputs
    return list(dict.fromkeys(found))


def _trial_value(tensor: Tensor, rng: np.random.Generator) -> Any:
    if (known := present_value(tensor)) is not None:
        return np.asarray(known)
    if None in (shape := present_shape(tensor)):
        raise ValueError(f"The shape of {tensor} is not known. Give it a `shape` or `dims`.")
    return rng.uniform(0.5, 1.0, np.array(shape, int)).astype(tensor.dtype)


def _from_vector(vector: Tensor, values: dict[Tensor, Any]) -> dict[Tensor, Tensor]:
    """Return the piece of `vector` that stands for each tensor, if they lie in it in turn."""
    pieces, start = {}, 0
    for tensor, value in values.items():
        piece = vector[start : start + value.size].reshape(value.shape).astype(tensor.dtype)
        pieces[tensor], start = tensor.type.filter_variable(piece), start + value.size
    return pieces


def _joined(values: dict[Tensor, Any]) -> Tensor:
    """Return the tensors as one vector. Each must keep the shape of its value."""
    fixed = (pt.specify_shape(as_float64(one), value.shape) for one, value in values.items())
    return pt.concatenate([pt.zeros(0, "float64"), *(one.ravel() for one in fixed)])


def _require_row_by_row(
    outputs: list[Tensor], X: Tensor, sample: Floats, values: dict[Tensor, Any]
) -> None:
    """Refuse `outputs` whose last entries change if the first rows are left out."""
    symbols = {tensor: tensor.type() for tensor in values}
    function = interpret([X, *symbols.values()], graph_replace(outputs, symbols, strict=False))
    skipped = len(sample) // 2
    try:
        whole, some = (function(sample[first:], *values.values()) for first in (0, skipped))
        same = all(
            np.allclose(
                one[..., skipped:], other, 1e-7, 1e-12 * np.nanmax(abs(one)), equal_nan=True
            )
            for one, other in zip(whole, some, strict=True)
        )
    except (ValueError, IndexError, AssertionError) as error:
        raise ValueError(_ROW_BY_ROW) from error
    if not same:
        raise ValueError(_ROW_BY_ROW)


def _linear_inputs(
    mean: Tensor, X: Tensor, sample: Floats, values: dict[Tensor, Any], others: set[Tensor]
) -> list[Tensor]:
    """Return the random inputs of the `mean`, if it is affine in them and none is in `others`."""
    chosen = [one for one in _beyond([mean], [X]) if free_inputs([one])]
    if not chosen or others & set(chosen) or any(one.dtype[:5] != "float" for one in chosen):
        return []
    w, size = pt.dvector(), sum(values[one].size for one in chosen)
    pieces = _from_vector(w, {one: values[one] for one in chosen})
    function = interpret([X, w], [graph_replace(mean, pieces)])
    a, b = np.random.default_rng(0).normal(size=(2, size))
    zero, at_a, at_b, at_sum = (function(sample, at)[0] for at in (0 * a, a, b, 2 * a - 3 * b))
    gap = np.abs(at_sum - 2 * at_a + 3 * at_b - 2 * zero).max()
    return chosen if gap <= 1e-6 * np.abs(at_a - zero).max() and size <= _MOST_COEFFICIENTS else []


def cut_recipe(mean_func: Any, cov_funcs: list[Any], jitter: Tensor, sample: Floats) -> Cut:
    """Return the recipe of a process. `sample` has some rows of `X`, on which it is tried."""
    X = pt.tensor(dtype="float64", shape=(None, sample.shape[1]))
    y, sigma = pt.dvector(), pt.dvector()
    mean = as_float64(mean_func(X))
    if mean.ndim > 1:
        raise ValueError(
            "On a cluster the mean must have shape (n,). Give one replicate at a time."
        )
    mean = mean + pt.zeros(X.shape[:1], "float64")
    white = adapter.total_white(cov_funcs, X) + jitter
    program, numbers = record(partial(adapter.pair_values, cov_funcs, X), X.shape[0], fixed=X)
    every = pt.arange(X.shape[0])
    with_last = adapter.pair_values(cov_funcs, X, ListedPairs(every, 0 * every + X.shape[0] - 1))

    rng, tried = np.random.default_rng(0), [mean, white, with_last]
    _require_row_by_row(tried, X, sample, {t: _trial_value(t, rng) for t in _beyond(tried, [X])})
    values = {one: _trial_value(one, rng) for one in _beyond([mean, white, numbers], [X])}
    linear = _linear_inputs(mean, X, sample, values, set(ancestors([white, numbers], list(values))))
    vectors, own = (y - mean)[None], {one: values.pop(one) for one in linear}
    size = sum(value.size for value in own.values())
    if linear:
        w, units = pt.dvector(), pt.constant(np.eye(size + 1, size, -1))
        means = vectorize_graph(graph_replace(mean, _from_vector(w, own)), {w: units})
        vectors = pt.concatenate([(y - means[0])[None], means[1:] - means[0]])
    parameters = pt.dvector()
    outputs = [numbers, white + sigma**2, vectors]
    outputs = graph_replace(outputs, _from_vector(parameters, values), strict=False)
    trial = np.concatenate([[], *(value.ravel() for value in values.values())])
    recipe = Recipe([X, y, sigma, parameters], outputs, program)
    return Cut(recipe, _joined(values), trial, _joined(own), size)
