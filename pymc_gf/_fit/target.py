"""The target: a model as the log density of one vector of parameters."""

import copy
import logging
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.blocking import DictToArrayBijection, RaveledVars
from pymc.pytensorf import join_nonshared_inputs
from pytensor.gradient import NullTypeGradError
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan

from .._engine.approximation import Conditional
from .._graph.ops.pairs import Gather
from .._graph.tools.evaluate import Locked, interpret
from .._graph.tools.rewriting import rewritten
from .._graph.tools.substitution import with_present_data
from .._graph.tools.tensors import Tensor
from .._marginalize import LatentModel, Linearization, marginalize_model
from .._methods.method import Method
from .._numerics.jit import Floats
from .._numerics.statistics.optimization import LogDensity
from .._processes.base.records import Record, records_in
from .._processes.base.stand_in import can_change_method, with_methods
from .choice import Thresholds

Point = Mapping[str, Any]

# With fewer rows, a second plan and graph cost more than a coarse model saves. With latent
# variables it must be marginalised too, which needs more rows still.
_LEAST_ROWS_TO_COARSEN = {False: 3000, True: 8000}

_log = logging.getLogger("pymc")


class Target:
    """The posterior of ``theta``, which joins the unconstrained parameters in one vector.

    The parameters are all free variables of `model` but those that `latent` integrates out.
    """

    def __init__(
        self, model: pm.Model, latent: LatentModel | None, start: Point, compile_kwargs: Point
    ) -> None:
        self.latent = latent
        self.variables: list[Tensor] = model.value_vars if latent is None else latent.sampled
        #: Whether the Laplace approximation is the true marginal density.
        self.is_exact = latent is None or latent.is_exact
        #: The log of the function by which a `piece` multiplies the posterior.
        self.log_share: LogDensity = _whole
        self._calls = [0]  # A list, so that every piece adds to the one count.
        self._start = {variable.name: start[variable.name] for variable in self.variables}
        self._layout = DictToArrayBijection.map(self._start).point_map_info
        self.start = self.vector(start)
        self._logp = model.logp() if latent is None else latent.laplace_logp
        # If the heavy work is inside our Ops, compiling would cost seconds and save nothing.
        in_ops = latent is not None or (records_in(model) and not repays_compiling(self._logp))
        self._is_interpreted, self._compile_kwargs = in_ops and not compile_kwargs, compile_kwargs
        rvs = [model.values_to_rvs[variable] for variable in self.variables]
        #: The parameters' own names.
        self.names = [rv.name for rv in rvs]
        natural = with_present_data(model.replace_rvs_by_values(rvs))
        self._constrain = interpret(self.variables, natural)

    @property
    def evaluations(self) -> int:
        """How often the model has been evaluated in this process, for any `piece` too."""
        return self._calls[0]

    def piece(self, log_share: LogDensity) -> "Target":
        """Return the posterior times a function of the parameters, which has this log."""
        piece = copy.copy(self)
        piece.log_share = log_share
        return piece

    @property
    def linearization(self) -> Linearization | None:
        """That of the model's nonlinear predictors, if it has any."""
        return None if self.latent is None else self.latent.linearization

    def with_linearization(self, linearization: Linearization | None) -> "Target":
        """Return the same posterior, whose Laplace approximation has these stand-ins."""
        if self.latent is None or linearization is None:
            return self
        other = copy.copy(self)
        other.latent = self.latent.with_linearization(linearization)
        other._logp = other.latent.laplace_logp
        for name in ("_value", "_value_and_gradient"):
            vars(other).pop(name, None)
        return other

    def vector(self, point: Point) -> Floats:
        """Return ``theta`` for a `point`, which maps the names of value variables to arrays."""
        return np.concatenate([[], *(np.ravel(point[name]) for name in self._start)])

    def point(self, theta: Floats) -> dict[str, Any]:
        """Return the value variables by name."""
        return DictToArrayBijection.rmap(RaveledVars(theta, self._layout))

    def constrained(self, theta: Floats) -> dict[str, Any]:
        """Return the parameters by name, on their natural scale."""
        return dict(zip(self.names, self._constrain(*self.point(theta).values()), strict=True))

    def _compiled(self, with_gradient: bool) -> Callable[..., list[Any]]:
        [logp], theta = join_nonshared_inputs(self._start, [self._logp], self.variables)
        # That of a latent model is in its stable form already.
        [logp] = rewritten([logp]) if self.latent is None else [logp]
        outputs = [logp, pt.grad(logp, theta)] if with_gradient else [logp]
        if self._is_interpreted:
            return interpret([theta], outputs)
        settings = {"allow_input_downcast": True, **self._compile_kwargs}
        return Locked(pm.pytensorf.compile([theta], outputs, **settings))

    @cached_property
    def _value(self) -> Callable[..., list[Any]]:
        return self._compiled(with_gradient=False)

    @cached_property
    def _value_and_gradient(self) -> Callable[..., list[Any]] | None:
        try:
            return self._compiled(with_gradient=True)
        except (NullTypeGradError, NotImplementedError):
            _log.info("The model has no gradient, so gf.fit takes finite differences.")
            return None

    def laplace_value(self, theta: Floats) -> float:
        """Return the log density, with any latent variables integrated out by Laplace's method."""
        self._calls[0] += 1
        return float(self._value(theta)[0]) + self.log_share(theta)[0]

    def laplace(self, theta: Floats) -> tuple[float, Floats]:
        """Return that, and its gradient."""
        if self._value_and_gradient is None:
            value, steps = self.laplace_value, 1e-3 * np.eye(len(theta))
            differences = [value(theta + step) - value(theta - step) for step in steps]
            return value(theta), np.array(differences) / 2e-3
        self._calls[0] += 1
        return with_share(self._value_and_gradient, self.log_share)(theta)

    def conditional(self, theta: Floats) -> Conditional:
        """Return the model of the latent variables, if there are any, given the parameters."""
        assert self.latent is not None
        self._calls[0] += 1
        found = self.latent.at(self.point(theta))
        return found._replace(log_prior=found.log_prior + self.log_share(theta)[0])


def _whole(theta: Floats) -> tuple[float, Floats]:
    return 0.0, np.zeros(len(theta))


def with_share(density: Callable[[Floats], Any], log_share: LogDensity) -> LogDensity:
    """Return the log density of a piece, as `Target.piece` does, given that of the whole."""

    def piece(theta: Floats) -> tuple[float, Floats]:
        (value, gradient), (share, slope) = density(theta), log_share(theta)
        return float(value) + share, gradient + slope

    return piece


def repays_compiling(logp: Tensor) -> bool:
    """Say whether a graph has heavy work outside our Ops: a loop, or arithmetic pair by pair."""
    return any(isinstance(node.op, Scan | Gather) for node in toposort([logp]))


def count_of(variables: Sequence[Tensor], start: Point) -> int:
    """Return how many numbers these value variables hold."""
    return sum(np.size(start[variable.name]) for variable in variables)


def is_small(model: pm.Model, variables: Sequence[Tensor], start: Point) -> bool:
    """Say whether these value variables are continuous, and few enough for a surrogate."""
    continuous = set(variables).isdisjoint(model.discrete_value_vars)
    return continuous and count_of(variables, start) <= Thresholds.surrogate_parameters


def target_of(
    model: pm.Model, integrate: Sequence[Any] | None, start: Point, compile_kwargs: Point
) -> tuple[Target, list[str]]:
    """Return the target, and lines for the log that say what is integrated out and why."""
    refusals: dict[str, str] = {}
    latent = marginalize_model(model, integrate, refusals)
    sampled = model.value_vars if latent is None else latent.sampled
    fields, count = [record.name for record in records_in(model)], count_of(sampled, start)
    # NUTS on a whole field is what `pm.sample` does, and does faster.
    has_field = not set(fields).isdisjoint(refusals)
    most = Thresholds.surrogate_parameters if has_field else Thresholds.nuts_parameters
    if count > most or set(sampled) & set(model.discrete_value_vars) or not (count or latent):
        names = ", ".join(variable.name for variable in sampled) or "no variable"
        raise ValueError(
            f"gf.fit needs 1 to {most} continuous parameters besides those that it integrates out, "
            f"and this model has {count}, in {names}. "
            + "".join(f"{refusal} " for refusal in refusals.values())
            + "`pm.sample` takes any model."
        )
    names = ", ".join(variable.name for variable in model.free_RVs)
    lines = [f"Integrating out nothing; sampling {names}." if latent is None else latent.summary]
    # Why a few numbers are sampled hardly matters.
    large = [v.name for v in model.free_RVs if not is_small(model, [model.rvs_to_values[v]], start)]
    lines += [reason for name, reason in refusals.items() if name in {*fields, *large}]
    return Target(model, latent, start, compile_kwargs), lines


def coarse_target(
    model: pm.Model, target: Target, start: Point, compile_kwargs: Point
) -> Target | None:
    """Return the target with each large field at a much coarser setting, if any is."""
    least = _LEAST_ROWS_TO_COARSEN[target.latent is not None]
    integrated = () if target.latent is None else target.latent.integrated

    def coarser(record: Record) -> Method | None:
        is_worthwhile = record.count >= least and can_change_method(record, model, integrated)
        return record.method._coarser() if is_worthwhile else None

    try:
        if (coarse := with_methods(model, coarser)) is None:
            return None
    except MemoryError:
        return None  # A coarse model only saves time.
    latent = None if target.latent is None else marginalize_model(coarse)
    found = Target(coarse, latent, start, compile_kwargs)
    return found if found.variables == target.variables else None
