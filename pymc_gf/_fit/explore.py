"""A log density of a few parameters, and the search for its mode and a surrogate."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.blocking import DictToArrayBijection, RaveledVars
from pymc.pytensorf import join_nonshared_inputs, rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from rich.status import Status

from .._graph.evaluate import Locked, interpret
from .._graph.tensors import Tensor
from .._numerics import threads
from .._numerics.jit import Floats
from .mending import MOST_MISS, MendedDraft
from .mode import NOT_FINITE, Peak, Target, find_peak
from .starts import Rival, best_of_several
from .surrogate import MOST_FOR_SURROGATE, Surrogate

_log = logging.getLogger("pymc")

#: NUTS is run on up to so many parameters.
MOST_FOR_NUTS = 2000
TOO_MANY = f"there are more than {MOST_FOR_SURROGATE} parameters"
# Beyond this many parameters, measuring the curvature costs more than NUTS takes to tune.
_MOST_FOR_CURVATURE = 500
# Another mode is reported if it has this share of the posterior, and the surrogate lacks it.
_LEAST_SHARE, _MOST_NATS = 0.02, 2.0
# A mended draft is tested at most so often, before the true density takes its place.
_MOST_TESTS = 3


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
        [logp], x = join_nonshared_inputs(start, [logp], variables)
        logp, self.start = rewrite_pregrad(logp), DictToArrayBijection.map(start)
        #: The evaluations that a gradient takes.
        self.gradient_cost = 1

        def compiled(*outputs: Tensor) -> Callable[..., list[Any]]:
            settings = {"allow_input_downcast": True} | compile_kwargs
            return Locked(pm.pytensorf.compile([x], list(outputs), **settings))

        self._value = compiled(logp)
        try:
            self._both = compiled(logp, pt.grad(logp, x))
        except (NullTypeGradError, NotImplementedError):
            _log.info("The model has no gradient, so gf.fit takes finite differences.")
            self.gradient_cost = 2 * len(self.start.data) + 1

    def value(self, x: Floats) -> float:
        return float(self._value(x)[0])

    def value_and_slope(self, x: Floats) -> tuple[float, Floats]:
        if self.gradient_cost == 1:
            value, slope = self._both(x)
            return float(value), np.array(slope, np.float64)
        ends = [self.value(x + step) - self.value(x - step) for step in 1e-3 * np.eye(len(x))]
        return self.value(x), np.array(ends) / 2e-3


class Coordinates(NamedTuple):
    """The coordinates ``u`` of a surrogate, which its `peak` makes about standard normal."""

    peak: Peak
    like: RaveledVars  #: Has the names, shapes and types of the value variables.

    def vectors(self, u: Floats) -> Floats:
        """Return the unconstrained parameters for one ``u``, or for each row."""
        return self.peak.centre + u @ self.peak.axes.T

    def relative(self, target: Target, u: Floats) -> tuple[float, Floats]:
        """Return a log density of the parameters less the peak's, and its gradient in ``u``."""
        value, slope = target(self.vectors(u))
        return value - self.peak.height, slope @ self.peak.axes

    def point(self, u: Floats) -> dict[str, Any]:
        """Return the value variables by name."""
        return DictToArrayBijection.rmap(RaveledVars(self.vectors(u), self.like.point_map_info))


class NaturalScale:
    """Turns a point of these value `variables` into the model's own variables, by name."""

    def __init__(self, model: Any, variables: Sequence[Tensor]) -> None:
        rvs = [model.values_to_rvs[variable] for variable in variables]
        self._inputs, self._names = [one.name for one in variables], [rv.name for rv in rvs]
        self._constrain = interpret(variables, model.replace_rvs_by_values(rvs))

    def __call__(self, point: Mapping[str, Any]) -> dict[str, Any]:
        found = self._constrain(*(point[name] for name in self._inputs))
        return dict(zip(self._names, found, strict=True))


def no_parameters() -> Coordinates:
    """Return the coordinates of a model in which everything is integrated out."""
    return Coordinates(Peak(np.empty(0), np.eye(0), 0.0, True), RaveledVars(np.empty(0), ()))


@dataclass
class Exploration:
    """What is known of a posterior before any chain runs."""

    coordinates: Coordinates
    surrogate: Surrogate
    density: Density
    evaluations: int = 0
    missed: list[Rival] = field(default_factory=list)  #: The modes that the surrogate lacks.

    @property
    def has_surrogate(self) -> bool:
        """False if there are too many parameters to learn one."""
        return self.surrogate.dim <= MOST_FOR_SURROGATE

    def value(self, u: Floats) -> float:
        """Return the log density at ``u``, less the peak's. It is minus infinity on failure."""
        found = self.density.value(self.coordinates.vectors(u))
        return found - self.coordinates.peak.height if np.isfinite(found) else -np.inf

    def target(self, u: Floats) -> tuple[float, Floats]:
        """Return that, and its gradient."""
        return self.coordinates.relative(self.density.value_and_slope, u)


def _peak_of_many(target: Target, start: Floats, rng: np.random.Generator) -> Peak:
    """Return the mode if the posterior is near it, and otherwise `start` with unit axes.

    The mode of many effects and their scale lies in a narrow neck, where NUTS would stick.
    """
    dim = len(start)
    if dim <= _MOST_FOR_CURVATURE and (peak := find_peak(target, start, rounds=2)).found:
        U = rng.standard_normal((9, dim))
        misfits = [target(peak.centre + peak.axes @ u)[0] - peak.height + u @ u / 2 for u in U]
        if np.median(np.abs(misfits)) < dim / 10:
            return peak
    if not np.isfinite(height := target(start)[0]):
        raise ValueError(NOT_FINITE)
    return Peak(start, np.eye(dim), height, True)


def _lacks(found: Exploration, rival: Rival) -> bool:
    peak = found.coordinates.peak
    u = np.linalg.solve(peak.axes, rival.peak.centre - peak.centre)
    claimed = peak.height + found.surrogate.uncorrected(u[None])[0]
    return rival.share > _LEAST_SHARE and not claimed > rival.peak.height - _MOST_NATS


def _learn_from_draft(found: Exploration, mended: MendedDraft, rng: np.random.Generator) -> bool:
    """Teach the surrogate by the `mended` draft. Say whether that holds out to its edges."""
    if not mended.is_close:
        return False
    surrogate, coordinates = found.surrogate, found.coordinates
    teacher = partial(coordinates.relative, mended)
    surrogate.learn(teacher, rng, cheap=True)
    if mended.is_sure:
        return True
    for _ in range(_MOST_TESTS):
        probes = surrogate.for_probing().probes(rng, 2)
        miss = mended.read(coordinates.vectors(probes), coordinates.peak)
        surrogate.learn_again(teacher, probes, rng)
        if miss < MOST_MISS:
            return True
    return False


def explore(
    density: Density,
    rng: np.random.Generator,
    status: Status,
    several: bool = False,
    draft: Density | None = None,
) -> Exploration:
    """Find the mode, and learn the surrogate around it: on the `draft`, if that can be mended.

    The search has `several` starts if that is asked for, or if the first finds no clear mode.
    """
    calls, stage = 0, "Finding the mode"

    def target(point: Floats, of: Density = density) -> tuple[float, Floats]:
        nonlocal calls
        calls += of is density
        value, slope = of.value_and_slope(point)
        which = f"evaluation {calls}" if of is density else "on a coarser setting"
        status.update(f"{stage}: {which}, log density {value:.1f}")
        return value, slope

    start, rivals = density.start.data.astype(np.float64), list[Rival]()
    mended = None if draft is None else MendedDraft(partial(target, of=draft), target)
    peak = mended.find_peak(start, rng) if mended else None
    if len(start) > MOST_FOR_SURROGATE:
        peak = _peak_of_many(target, start, rng)
    elif peak is None:
        peak = find_peak(target, start)
    elif mended and not mended.is_close:
        peak = find_peak(target, peak.centre, axes=peak.axes)
    if len(start) <= MOST_FOR_SURROGATE and (several or not peak.found):
        peak, rivals = best_of_several(target, start, peak)
    found = Exploration(Coordinates(peak, density.start), Surrogate(peak.axes), density)
    stage = "Mapping the posterior"
    with threads.single_blas(), np.errstate(all="ignore"):
        if found.has_surrogate and not (mended and _learn_from_draft(found, mended, rng)):
            found.surrogate = Surrogate(peak.axes)
            found.surrogate.learn(partial(found.coordinates.relative, target), rng)
        found.missed = [rival for rival in rivals if _lacks(found, rival)]
    found.evaluations = calls * density.gradient_cost
    return found
