"""A log density of a few parameters, and the search for its mode and a surrogate."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.blocking import DictToArrayBijection, RaveledVars
from pymc.pytensorf import join_nonshared_inputs, rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from rich.status import Status

from .._graph.tensors import Tensor
from .._numerics import threads
from .._numerics.jit import Floats
from .mode import Peak, find_peak
from .surrogate import Surrogate

_log = logging.getLogger("pymc")


class Density:
    """The expression `logp` on one unconstrained vector, which joins these value `variables`."""

    def __init__(
        self,
        logp: Tensor,
        variables: Sequence[Tensor],
        start: Mapping[str, Any],
        compile_kwargs: dict[str, Any],
    ) -> None:
        start = {variable.name: start[variable.name] for variable in variables}
        [logp], self._x = join_nonshared_inputs(start, [logp], variables)
        self._logp, self._settings = rewrite_pregrad(logp), compile_kwargs
        self.start = DictToArrayBijection.map(start)
        self.value = self._compile([self._logp])

    def _compile(self, outputs: list[Any]) -> Any:
        return pm.pytensorf.compile([self._x], outputs, allow_input_downcast=True, **self._settings)

    def with_gradient(self) -> tuple[Any, int]:
        """Return a function for value and gradient, and the evaluations that a call costs."""
        try:
            return self._compile([self._logp, pt.grad(self._logp, self._x)]), 1
        except (NullTypeGradError, NotImplementedError):
            _log.info("The model has no gradient, so gf.fit takes finite differences.")

        def differenced(x: Floats) -> tuple[float, Floats]:
            ends = [[self.value(x + s)[0] - self.value(x - s)[0]] for s in 1e-3 * np.eye(len(x))]
            return self.value(x)[0], np.ravel(ends) / 2e-3

        return differenced, 2 * len(self.start.data) + 1


class Coordinates(NamedTuple):
    """The coordinates ``u`` of a surrogate, which its `peak` makes about standard normal."""

    peak: Peak
    like: RaveledVars  #: Has the names, shapes and types of the value variables.

    def vectors(self, u: Floats) -> Floats:
        """Return the unconstrained parameters for one ``u``, or for each row."""
        return self.peak.centre + u @ self.peak.axes.T

    def point(self, u: Floats) -> dict[str, Any]:
        """Return the value variables by name."""
        return DictToArrayBijection.rmap(RaveledVars(self.vectors(u), self.like.point_map_info))


def no_parameters() -> Coordinates:
    """Return the coordinates of a model in which everything is integrated out."""
    return Coordinates(Peak(np.empty(0), np.eye(0), 0.0, True), RaveledVars(np.empty(0), ()))


class Exploration(NamedTuple):
    """What is known of a posterior before any chain runs."""

    coordinates: Coordinates
    surrogate: Surrogate
    evaluations: int


def explore(density: Density, rng: np.random.Generator, status: Status) -> Exploration:
    """Find the mode, and learn the surrogate around it."""
    (function, cost), calls, stage = density.with_gradient(), 0, "Finding the mode"

    def target(x: Floats) -> tuple[float, Floats]:
        nonlocal calls
        calls += 1
        with np.errstate(all="ignore"):
            value, slope = function(x)
        status.update(f"{stage}: evaluation {calls}, log density {value:.1f}")
        return float(value), np.array(slope, np.float64)

    def whitened(u: Floats) -> tuple[float, Floats]:
        value, slope = target(peak.centre + peak.axes @ u)
        return value - peak.height, slope @ peak.axes

    start = density.start.data.astype(np.float64)
    peak, surrogate = find_peak(target, start), Surrogate(len(start))
    stage = "Mapping the posterior"
    with threads.single_blas():
        surrogate.learn(whitened, rng)
    return Exploration(Coordinates(peak, density.start), surrogate, calls * cost)
