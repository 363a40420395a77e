"""Marginalisation that keeps the entries of some observed variables, their single data, apart.

The engine knows only rows, and sums the entries that share one. To leave data out, each entry needs
its own log density, and a `Marginal` needs its field among the latent variables.
"""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pytensor.tensor.random.basic import CategoricalRV

from .._graph.tools.evaluate import Simulator
from .._graph.tools.programs import program, staged_program
from .._graph.tools.row_function import BoundRows, RowFunction
from .._graph.tools.substitution import substitute, unchecked, with_present_data
from .._graph.tools.tensors import Tensor, as_float64
from .._numerics.jit import Bools, Floats, Ints
from .._processes.base.distributions import FieldRV
from . import processes
from .affine.symbols import Symbols
from .affine.tracing import Refusal
from .forward.linearizer import Linearized
from .latent.model import LatentModel
from .marginalizer import Marginalizer
from .priors.base import Candidate, LatentPrior
from .priors.fields import add_smooth
from .rows import RowFinder, TermRows, predictors_in


@dataclass(frozen=True)
class Entries:
    """The data of one observed variable. Its functions first take the values of those sampled."""

    name: str
    shape: tuple[int, ...]
    rows: Ints  #: For each entry, its row among all that the model has.
    #: Returns a function from all rows' predictors to each entry's log density.
    log_densities: Callable[[Sequence[Any]], Callable[[Floats], Floats]]
    y: Floats
    #: Also takes those predictors and a generator, and draws the entries. Not all can be drawn.
    draw: Callable[[Sequence[Any], Floats, np.random.Generator], Floats] | None


class PointwiseMarginalizer(Marginalizer):
    """After `run`, it has the `entries` of the observed variables that it keeps `apart`.

    The density lacks the entries that are true in their variable's mask in `without`.
    """

    def __init__(
        self,
        symbols: Symbols,
        chosen: Sequence[Candidate],
        predicted: Collection[Tensor],
        nonlinear: Mapping[str, Linearized],
        apart: Collection[str],
        without: Mapping[str, Bools],
    ) -> None:
        super().__init__(symbols, chosen, predicted, nonlinear)
        self._apart, self._without = apart, without
        # By name: the log density of each entry, a draw of them, and their data.
        self._found: dict[str, tuple[Tensor, Tensor | None, Floats]] = {}

    def _reads_latents(self, variable: Tensor, rv: Tensor) -> bool:
        is_process = variable.name in self._apart and processes.is_process(rv)
        return is_process or super()._reads_latents(variable, rv)

    def _predictors_of(self, variable: Tensor, rv: Tensor) -> list[Tensor]:
        late, size = super()._predictors_of(variable, rv), self._example.size
        value = self._changes[variable]
        # An ordinal datum has a predictor for each cutpoint, which all stem from one.
        if variable.name in self._apart and any(size(v) > size(value) for v in late):
            return self.tracer.predictors([rv], True)
        return late

    def _add_process(self, name: str, rv: Tensor, y: Tensor) -> None:
        tracer, shape, op = self.tracer, self._example.shape(y), rv.owner.op
        if name in self._apart:
            tracer.sizes[name] = self._example.size(y)
        if name not in self._apart or not isinstance(op, FieldRV):
            super()._add_process(name, rv, y)
            if name in self._without:
                [rows], own = self.priors[name].rows, op.option
                kept = self._masked(name, own.logp)
                function = RowFunction(own.eta, own.y, own.parameters, own.vary, kept)
                self.priors[name] = self.priors[name]._replace(
                    rows=[rows._replace(function=function)]
                )
            return
        gaussian, [mean] = op.setting.unpack(rv.owner.inputs[2:])
        tracer.require(name, [mean], gaussian.tensors)
        smooth = add_smooth(gaussian, int(np.prod(shape[:-1])), tracer, jitter_is_noise=True)
        if smooth.rest is None:
            raise Refusal([name], "it has no noise. Give it some `jitter`")
        eta = mean + tracer.symbol_for(smooth.mapping, shape, tracer.names(mean) or [name])
        self.priors[name] = LatentPrior(smooth.parts, values=smooth.values)
        term = processes.normal_term(y, eta, smooth.rest)
        self._add_entries(name, term, pm.Normal.dist(eta, pt.sqrt(smooth.rest)), y)

    def _masked(self, name: str, term: Tensor) -> Tensor:
        return pt.switch(self._without[name], 0.0, term) if name in self._without else term

    def _add_density(self, variable: Tensor, rv: Tensor) -> None:
        if variable.name not in self._apart:
            return super()._add_density(variable, rv)
        [term] = self.tracer.plain([self._logp(variable, rv)])
        if isinstance(rv.owner.op, PartialObservedRV):
            rv = rv.owner.inputs[0][~self._example.value(rv.owner.inputs[1])]
        self._add_entries(variable.name, term, rv, self._changes[variable])

    def _add_entries(self, name: str, term: Tensor, rv: Tensor, y: Tensor) -> None:
        self.tracer.check_products([term], strict=False)
        predictors = self.tracer.predictors([rv], True)
        linked = self._masked(name, term)
        if isinstance(rv.owner.op, CategoricalRV):
            # Its density reads one chance, but a draw needs the predictors of all in its row.
            linked += 0 * rv.owner.op.dist_params(rv.owner)[0].sum(axis=-1)
        self.rows.append(RowFinder(name, [linked], predictors, self.tracer).rows())
        is_scalar = self._example.shape(term) == self._example.shape(y)
        self._found[name] = term, rv if is_scalar else None, self._example.value(y)

    def entries(self, latent: LatentModel) -> dict[str, Entries]:
        """Return the entries of those variables that read any latent variable of `latent`."""
        found = {}
        for rows, block in zip(self.rows, latent.problem.terms, strict=True):
            if rows.name in self._apart:
                make = self._of_variable if rows.name in self._found else self._of_laplace
                found[rows.name] = make(rows, block.rows, latent.sampled)
        return found

    def _of_variable(self, rows: TermRows, own: slice, sampled: list[Tensor]) -> Entries:
        (term, rv, y), width = self._found[rows.name], rows.layout.shape[1]
        every = pt.dmatrix()
        eta = pt.specify_shape(every[own, :width], rows.layout.shape)
        changes = predictors_in(eta, rows.predictors, rows.layout, self._example)
        [logp] = self.in_values(substitute([as_float64(term).ravel()], changes, unchecked))
        staged, draw = staged_program(sampled, [every], [logp]), None

        def log_densities(values: Sequence[Any]) -> Callable[[Floats], Floats]:
            bound = staged(*values)
            return lambda eta: bound(eta)[0]

        if rv is not None:
            drawn = with_present_data(self.in_values(substitute([rv.ravel()], changes)))
            simulator = functools.cache(lambda: Simulator([*sampled, every], drawn))

            def draw(values: Sequence[Any], eta: Floats, rng: np.random.Generator) -> Floats:
                return simulator()(rng, *values, eta)[0]

        shape, at = self._example.shape(term), own.start + rows.row_of_entry
        return Entries(rows.name, shape, at, log_densities, y.ravel(), draw)

    def _of_laplace(self, rows: TermRows, own: slice, sampled: list[Tensor]) -> Entries:
        packed, function = program(sampled, self.in_values([rows.parameters])), rows.function
        [logp] = substitute([function.logp], {}, unchecked)
        lenient = RowFunction(function.eta, function.y, function.parameters, function.vary, logp)

        def log_densities(values: Sequence[Any]) -> Callable[[Floats], Floats]:
            bound = BoundRows(lenient, rows.y, packed(*values)[0])
            return lambda eta: bound.value(eta[own, :1])

        def draw(values: Sequence[Any], eta: Floats, rng: np.random.Generator) -> Floats:
            return function.draw(eta[own, :1], packed(*values)[0], rng)

        at = np.arange(own.start, own.stop)
        return Entries(rows.name, rows.y.shape, at, log_densities, rows.y, draw)
