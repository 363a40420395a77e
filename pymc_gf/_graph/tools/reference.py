"""*Reference values*: one typical number for each parameter, from which geometry is planned."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, equal_computations
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from ..._numerics.jit import Floats
from ..pymc_internals import registered_icdf
from .evaluate import interpret, is_random, present_shape, present_value
from .tensors import Tensor, as_float64

# For a prior with no quantile function. An odd number, so that the median is one of them.
_DRAWS = 101


class NoReferenceValue(Exception):
    """An expression depends on a symbol that has neither a value nor a prior."""


class Reference:
    """The values in `point`, by name, and prior medians for the variables that it lacks.

    The median of a variable is taken at the reference values of its own parameters. Where PyMC has
    no quantile function it is the support point, or else the median of draws with a fixed seed.
    """

    def __init__(self, point: Mapping[str, Any] | None = None, quantile: float = 0.5) -> None:
        self._point, self._quantile = {} if point is None else point, quantile
        self._found: dict[Tensor, Tensor] = {}
        #: Whether any value so far has come from a prior, and so is a guess.
        self.has_guessed = False

    def values(self, tensors: Sequence[Any]) -> list[Floats]:
        """Return `tensors` as numbers, or raise `NoReferenceValue`."""
        fixed = self.substitute([as_float64(tensor) for tensor in tensors])
        if all(isinstance(tensor, Constant) for tensor in fixed):
            return [tensor.data for tensor in fixed]
        return interpret([], fixed)()

    def substitute(self, tensors: Sequence[Tensor], keep: Sequence[Tensor] = ()) -> list[Tensor]:
        """Return `tensors` with constants for all parameters and data, except those to `keep`."""
        ends = [variable for variable in ancestors(tensors, keep) if self._is_end(variable)]
        nearest = set(ancestors(tensors, [*ends, *keep])) - set(keep)
        constants = {end: self._constant(end) for end in ends if end in nearest}
        if not constants:
            return list(tensors)
        return clone_replace(list(tensors), constants, rebuild_strict=False)

    def given_so_far(self) -> dict[str, Floats]:
        """Return the values that it has taken from its `point`."""
        names = (variable.name for variable in self._found)
        return {name: np.array(self._point[name]) for name in names if name in self._point}

    def _is_end(self, variable: Tensor) -> bool:
        if variable.owner is None:
            return isinstance(variable.type, pt.TensorType) and not isinstance(variable, Constant)
        return isinstance(variable.type, pt.TensorType) and (
            is_random(variable.owner.op) or variable.name in self._point
        )

    def _constant(self, variable: Tensor) -> Tensor:
        if variable not in self._found:
            if isinstance(variable, SharedVariable):
                value = variable.get_value()
            elif variable.name in self._point:
                value = self._point[variable.name]
            elif variable.owner is not None:
                value, self.has_guessed = self._from_prior(variable), True
            else:
                value = self._without_prior(variable)
            value = np.array(value, dtype=variable.dtype)
            if value.ndim != variable.ndim:
                value = np.broadcast_to(value, _known_shape(variable))
            self._found[variable] = pt.constant(value)
        return self._found[variable]

    def _without_prior(self, symbol: Tensor) -> Any:
        raise NoReferenceValue(str(symbol))

    def _with_fixed_parameters(self, variable: Tensor) -> Tensor:
        """Return a copy of a random variable whose parameters are at their reference values."""

        def fixed(parent: Tensor) -> Tensor:
            if not isinstance(parent.type, pt.TensorType):
                return parent
            # A mixture or a truncation holds its components as random variables with no name.
            is_component = parent.owner and is_random(parent.owner.op) and parent.name is None
            if is_component and isinstance(variable.owner.op, pm.SymbolicRandomVariable):
                return self._with_fixed_parameters(parent)
            return self.substitute([parent])[0]

        inputs = [fixed(parent) for parent in variable.owner.inputs]
        return variable.owner.clone_with_new_inputs(inputs, strict=False).outputs[variable.index]

    def _from_prior(self, variable: Tensor) -> Any:
        prior = self._with_fixed_parameters(variable)
        shape = _known_shape(prior)
        # `pm.icdf` would go on to rewrite the graph, which is slow and finds nothing more here.
        for summary in (lambda rv: registered_icdf(rv, pt.constant(self._quantile)), support_point):
            try:
                # A support point may mention its variable, for the shape.
                blank = {prior: pt.constant(np.zeros(shape, prior.dtype))}
                value = present_value(clone_replace(summary(prior), blank, rebuild_strict=False))
            except (NotImplementedError, TypeError, ValueError):
                continue
            if value is not None and np.isfinite(value).all():
                return np.broadcast_to(value, shape)
        return np.quantile(_seeded_draws(prior), self._quantile, axis=0)


def _known_shape(variable: Tensor) -> tuple[int, ...]:
    shape = tuple(size for size in present_shape(variable) if size is not None)
    if len(shape) < variable.ndim:
        raise NoReferenceValue(f"the shape of {variable}")
    return shape


def _seeded_draws(prior: Tensor) -> list[Floats]:
    generators = [v for v in ancestors([prior]) if isinstance(v.type, RandomType) and not v.owner]
    symbols = [generator.type() for generator in generators]
    draw = interpret(symbols, clone_replace([prior], dict(zip(generators, symbols, strict=True))))
    try:
        return [
            draw(*(np.random.default_rng([seed, i]) for i in range(len(symbols))))[0]
            for seed in range(_DRAWS)
        ]
    except (NotImplementedError, ValueError) as error:
        raise NoReferenceValue(str(prior)) from error


class _Arbitrary(Reference):
    """Unrelated numbers for all parameters and data, at which nothing vanishes by chance."""

    def _constant(self, variable: Tensor) -> Tensor:
        if variable not in self._found:
            shape: Any = present_shape(variable)
            if None in shape or variable.dtype[0] != "f":
                return super()._constant(variable)
            value = np.random.default_rng(len(self._found)).uniform(0.3, 0.7, shape)
            self._found[variable] = pt.constant(np.array(value, variable.dtype))
        return self._found[variable]


def is_diagonal(matrix: Any) -> bool:
    """Say whether `matrix` is diagonal whatever its parameters are."""
    try:
        [value] = _Arbitrary().values([matrix])
    except (NoReferenceValue, np.linalg.LinAlgError):
        return False
    return np.count_nonzero(value) == np.count_nonzero(value.diagonal())


class Medians(Mapping[str, Floats]):
    """The medians of a posterior's variables. Each is computed only when it is asked for."""

    def __init__(self, posterior: Any) -> None:
        self._posterior, self._names = posterior, list(posterior.data_vars)

    def __getitem__(self, name: str) -> Floats:
        return np.median(self._posterior[name].transpose("chain", "draw", ...).values, axis=(0, 1))

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Any:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class FixedFunction:
    """An expression in `X` alone, as a function of arrays. Those that compute alike are equal."""

    def __init__(self, X: Tensor, output: Tensor) -> None:
        self._X, self._output = X, output

    def __hash__(self) -> int:
        return hash(self._X.type.shape)

    def __eq__(self, other: Any) -> bool:
        return self is other or (
            isinstance(other, FixedFunction)
            and self._X.type == other._X.type
            and equal_computations([self._output], [other._output], [self._X], [other._X])
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return FixedFunction, (self._X, self._output)

    @cached_property
    def _function(self) -> Callable[..., list[Floats]]:
        return interpret([self._X], [self._output])

    def __call__(self, X: Floats) -> Floats:
        return self._function(X)[0]
