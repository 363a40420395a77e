"""A model whose Gaussian variables are the latent variables of the engine."""

import copy
import weakref
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, toposort

from ..._engine.approximation import Conditional
from ..._engine.system import Priors
from ..._graph.ops.base import Input, PlannedOp, adjoints_of
from ..._graph.ops.laplace import STATE, DensityAtMode, GradientAtMode, ModeOp, Solution
from ..._graph.tools.programs import staged_program
from ..._graph.tools.rewriting import rewritten
from ..._graph.tools.substitution import inlined, substitute
from ..._graph.tools.tensors import Program, Tensor, pack
from ..._numerics.jit import Floats
from ..forward.model import BoundForward, ForwardModel, Linearization
from .problem import LatentProblem
from .variables import Variables

Point = Mapping[str, Any]
_PROGRAMS = "_staged", "_evaluate"


@dataclass(frozen=True)
class _OfSources(ModeOp):
    problem: LatentProblem

    inputs = (Input("sources"),)  # type: Any

    def solve(self, *, state: Floats | None, sources: Floats) -> Solution:
        return self.problem.solve(sources, state)


class _LaplaceMarginal(_OfSources, DensityAtMode):
    def gradient_op(self) -> GradientAtMode:
        return _Gradient(self.problem)


class _Gradient(_OfSources, GradientAtMode):
    inputs, outputs = (*_OfSources.inputs, *STATE), adjoints_of("sources")


class _Lease:
    pass


class LatentModel:
    """What `marginalize_model` returns. It holds the values that `pm.Data` had then."""

    def __init__(
        self,
        problem: LatentProblem,
        sources: list[Tensor],
        log_prior: Tensor,
        variables: Variables,
        forward: ForwardModel | None,
    ) -> None:
        self._forward, self._symbols = forward, [] if forward is None else list(forward.symbols)
        #: That of its nonlinear predictors, if it has any.
        self.linearization: Linearization | None = None
        self.problem, self._variables = problem, variables
        self._log_prior, *self._sources = rewritten(substitute([log_prior, *sources], {}, inlined))
        # A plan lives only as long as something holds its cache.
        ops = (node.op for node in toposort([log_prior, *sources]))
        self._plan_caches = [op.planner.plan_cache() for op in ops if isinstance(op, PlannedOp)]
        #: The value variables that remain.
        self.sampled = list(variables.sampled)
        #: The names of the free variables that `variables` gives instead.
        self.integrated = variables.free
        #: The names of all that it gives, with the fields.
        self.names = list(dict.fromkeys([*variables.affine, *variables.noise, *variables.draws]))
        #: The shape of each of them that is white noise.
        self.noise_shapes = {name: own.shape for name, own in variables.noise.items()}
        #: Those of them that no data depend on, such as missing values. They are drawn forward.
        self.predicted = list(variables.draws)
        #: For each Gaussian variable or field that is sampled, why, and what will work.
        self.refusals: dict[str, str] = {}
        #: One line that says what is integrated and what is sampled.
        self.summary = ""
        #: Whether the rows are Gaussian in the predictors, so that Laplace's method is exact.
        self.is_exact = False
        # Its copies share this, so the memory goes with the last of them.
        self._lease = _Lease()
        weakref.finalize(self._lease, problem.release)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _PROGRAMS}

    def with_linearization(self, linearization: Linearization | None) -> "LatentModel":
        """Return a copy that shares all plans, and has these stand-ins."""
        other = copy.copy(self)
        vars(other).pop("laplace_logp", None)
        other.linearization, other._staged = linearization, self._staged
        return other

    def _bound(self, point: Point) -> BoundForward:
        bound = self.at(point).nonlinearity
        assert isinstance(bound, BoundForward)
        return bound

    def tangent_at(self, point: Point, x: Floats) -> "LatentModel":
        """Return the copy whose stand-ins touch the nonlinear predictors at `x`."""
        return self.with_linearization(self._bound(point).tangent(x))

    def shifted(self, point: Point, change: Floats) -> "LatentModel":
        """Return the copy whose stand-ins are higher by a `change` in all rows' predictors."""
        assert self.linearization is not None
        return self.with_linearization(self._bound(point).shifted(self.linearization, change))

    @property
    def _reference(self) -> list[Floats]:
        if self._forward is None or self.linearization is None:
            return []
        return self._forward.arrays(self.linearization)

    @cached_property
    def laplace_logp(self) -> Tensor:
        """The log density of `sampled`, with Jacobians, marginalised by Laplace's method."""
        constants = dict(zip(self._symbols, map(pt.constant, self._reference), strict=True))
        sources = pack(substitute(self._sources, constants))
        marginal = _LaplaceMarginal(self.problem).apply(sources=sources).logp
        total = self._log_prior + marginal
        return pt.switch(pt.isnan(total), -np.inf, total)

    @cached_property
    def _staged(self) -> Callable[..., Program]:
        return staged_program(self._symbols, self.sampled, [self._log_prior, *self._sources])

    @cached_property
    def _evaluate(self) -> Program:
        return self._staged(*self._reference)

    def _arrays(self, point: Point) -> list[Any]:
        return [np.asarray(point[variable.name], variable.dtype) for variable in self.sampled]

    def at(self, point: Point) -> Conditional:
        """Return the model at a `point`, which maps the names of `sampled` to arrays."""
        log_prior, *sources = self._evaluate(*(arrays := self._arrays(point)))
        sources = [np.asarray(source, np.float64) for source in sources]
        with np.errstate(all="ignore"):
            system, model, density, _, coefficients = self.problem.at(sources)
        log_prior = -np.inf if np.isnan(log_prior) else float(log_prior)
        forward = None if self._forward is None else self._forward.at(arrays, coefficients)
        return Conditional(system, model, density, log_prior, forward)

    def costly_noise(self, least_size: int) -> dict[str, list[str]]:
        """Return the large white noises that take a factorisation, and the values that it reads."""
        return {
            name: [value.name for value in self.sampled if value in read]
            for name, own in self._variables.noise.items()
            if own.find.is_costly and np.prod(own.shape) >= least_size
            for read in [set(ancestors(own.tensors))]
        }

    def variables(
        self,
        point: Point,
        X: Floats,
        priors: Priors | None = None,
        names: Collection[str] | None = None,
        rng: np.random.Generator | None = None,
    ) -> dict[str, Any]:
        """Return the `integrated` variables and the fields, for a batch `X` of latent variables.

        Each is on its natural scale, with a first axis for the batch. `names` limits the result.
        `priors`, if they are at hand, may save work. `rng` draws those that are `predicted`.
        """

        @cache
        def get_priors() -> Priors:
            return self.at(point).priors() if priors is None else priors

        return self._variables(self._arrays(point), X, get_priors, priors is not None, names, rng)
