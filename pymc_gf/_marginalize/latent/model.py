"""A model whose Gaussian variables are the latent variables of the engine."""

import weakref
from collections.abc import Collection, Mapping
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
from ..._graph.tools.programs import program
from ..._graph.tools.rewriting import rewritten
from ..._graph.tools.substitution import inlined, substitute
from ..._graph.tools.tensors import Program, Tensor, pack
from ..._numerics.jit import Floats
from .problem import LatentProblem
from .variables import Variables

Point = Mapping[str, Any]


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


class LatentModel:
    """What `marginalize_model` returns. It holds the values that `pm.Data` had then."""

    def __init__(
        self, problem: LatentProblem, sources: list[Tensor], log_prior: Tensor, variables: Variables
    ) -> None:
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
        weakref.finalize(self, problem.release)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_evaluate"}

    @cached_property
    def laplace_logp(self) -> Tensor:
        """The log density of `sampled`, with Jacobians, marginalised by Laplace's method."""
        marginal = _LaplaceMarginal(self.problem).apply(sources=pack(self._sources)).logp
        total = self._log_prior + marginal
        return pt.switch(pt.isnan(total), -np.inf, total)

    @cached_property
    def _evaluate(self) -> Program:
        return program(self.sampled, [self._log_prior, *self._sources])

    def _arrays(self, point: Point) -> list[Any]:
        return [np.asarray(point[variable.name], variable.dtype) for variable in self.sampled]

    def at(self, point: Point) -> Conditional:
        """Return the model at a `point`, which maps the names of `sampled` to arrays."""
        log_prior, *sources = self._evaluate(*self._arrays(point))
        sources = [np.asarray(source, np.float64) for source in sources]
        with np.errstate(all="ignore"):
            system, model, density, *_ = self.problem.at(sources)
        log_prior = -np.inf if np.isnan(log_prior) else float(log_prior)
        return Conditional(system, model, density, log_prior)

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
