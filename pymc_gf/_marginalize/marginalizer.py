"""One attempt to marginalise a model, with a given choice of variables to integrate out."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pymc.logprob.basic import conditional_logp
from pymc.vartypes import discrete_types, float_types
from pytensor.graph.traversal import ancestors

from .._graph.tools.evaluate import is_random
from .._graph.tools.substitution import substitute, with_inputs, with_present_data
from .._graph.tools.tensors import Tensor, as_float64
from . import processes
from .affine import steps
from .affine.symbols import Symbols
from .affine.tracing import Nonlinear, Refusal, Tracer
from .forward.assembly import forward_model
from .forward.linearizer import Linearized, Linearizer, frontier
from .forward.model import Linearization
from .infinities import infinities_last
from .latent.model import LatentModel
from .latent.problem import LatentProblem, RowBlock
from .latent.variables import Noise, Variables
from .priors.base import Candidate, LatentPrior
from .priors.fields import affine_of
from .rows import TermRows, find_rows, summands


def _substituted(tensor: Tensor, changes: Mapping[Tensor, Tensor]) -> Tensor:
    return substitute([tensor], changes)[0]


class Marginalizer:
    """Integrates out the `chosen` variables, and draws those `predicted`. It may refuse some.

    The data and potentials that are named as `nonlinear` are linearised.
    """

    def __init__(
        self,
        symbols: Symbols,
        chosen: Sequence[Candidate],
        predicted: Collection[Tensor],
        nonlinear: Mapping[str, Linearized],
    ) -> None:
        self.symbols, self.chosen, self.predicted = symbols, chosen, predicted
        self._model, self._example = symbols.model, symbols.example
        gone = {*(one.rv for one in chosen), *predicted}
        self.sampled = [rv for rv in self._model.free_RVs if rv not in gone]
        self._changes = symbols.changes()
        for one in chosen:
            if one.value is not one.rv:
                zeros = np.zeros(one.shape(self._example.shape(symbols.of[one.rv])))
                self._changes[one.value] = self._example.add(one.value.type(), zeros)
        self.tracer = Tracer(self._example, {one.name: self._changes[one.value] for one in chosen})
        self._nonlinear, self._linearizer = nonlinear, Linearizer(self.tracer)
        #: The prior of each chosen variable, and of each process whose mean has some.
        self.priors: dict[str, LatentPrior] = {}
        self.rows: list[TermRows] = []
        # Terms of the log density that depend on no latent variable.
        self._constants: list[Tensor] = []

    def _in_symbols(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        tensors = self.tracer.plain(substitute(tensors, self._changes))
        tensors = infinities_last(tensors, self._example)
        noises = {self.symbols.of[c.rv]: c for c in self.chosen if c.value is not c.rv}
        for one in (noises[v] for v in ancestors(tensors) if v in noises):
            raise Refusal([one.name], f"the model uses `{one.rv.name}` too. Use only the field")
        return tensors

    def run(self) -> LatentModel:
        model, tracer = self._model, self.tracer
        for one in self.chosen:
            self.priors[one.name] = one.prior(self._in_symbols, tracer)
        others = [
            variable
            for variable in (*model.observed_RVs, *model.potentials, *self.sampled)
            if not self._add_named(variable)
        ]
        for name, prior in self.priors.items():
            self._constants.append(prior.constant)
            self.rows += prior.rows
            for term in prior.terms:
                self._add_term(name, term)
        if not self.rows:
            self._add_term("no data", 0 * self._changes[self.chosen[0].value])
        # All three add factors, so they come before the sources are listed.
        problem, sampled = self._problem(), [model.rvs_to_values[rv] for rv in self.sampled]
        nonlinear = self._linearizer.predictors
        forward = forward_model(nonlinear, self.rows, tracer, sampled, self.in_values)
        variables = self._variables()
        constant = sum((pt.sum(as_float64(term)) for term in self._constants), as_float64(0.0))
        values = [vector for prior in self.priors.values() for vector in prior.values]
        parameters = [rows.parameters for rows in self.rows]
        factors = tracer.terms.factors
        log_prior, *sources = self.in_values([constant, *factors, *values, *parameters])
        if others:
            log_prior += self._without_latents(model.logp(others))
        latent = LatentModel(problem, sources, log_prior, variables, forward)
        if forward is None:
            return latent
        starts = [self._example.value(symbol) for symbol in forward.symbols]
        return latent.with_linearization(
            Linearization(*(np.hstack(starts[k::3]) for k in range(3)))
        )

    def _add_named(self, variable: Tensor) -> bool:
        try:
            return self._add_variable(variable)
        except Nonlinear as refusal:
            refusal.term = None if variable in self.sampled else variable.name
            raise

    def _add_variable(self, variable: Tensor) -> bool:
        """Add the log density of a variable or a potential, if it reads a latent variable."""
        model, tracer = self._model, self.tracer
        if variable in model.potentials:
            [term] = self._in_symbols([variable])
            if variable.name in self._nonlinear:
                term_with = partial(_substituted, term)
                term = term_with(self._linearizer.replacements(frontier(term, tracer), term_with))
            if tracer.names(term):
                self._add_term(variable.name, term)
            return bool(tracer.names(term))
        rv = with_inputs(variable, self._in_symbols(variable.owner.inputs))
        if not self._reads_latents(variable, rv):
            return False
        if processes.is_process(rv) and variable in model.observed_RVs:
            self._add_process(variable.name, rv, *self._in_symbols([variable]))
            return True
        if (what := self._nonlinear.get(variable.name)) == "parameters":
            rv = self._linearized(variable, rv)
        tracer.check_products(rv.owner.inputs, strict=True, only_few=what == "density")
        # PyMC rewrites what it is given, so the affine steps are hidden from it.
        linear = [one.stand_in for one in self._linearizer.predictors]
        hidden = {
            v: tracer.stand_in(v) for v in self._predictors_of(variable, rv) if v not in linear
        }
        self._add_density(variable, with_inputs(rv, substitute(rv.owner.inputs, hidden)))
        return True

    def _linearized(self, variable: Tensor, rv: Tensor) -> Tensor:
        """Return a distribution whose parameters are functions of linear stand-ins."""

        def parameters_of(rv: Tensor) -> list[Tensor]:
            # A mixture, or data with gaps, has other distributions among its inputs.
            inputs = (v for v in rv.owner.inputs if isinstance(v.type, pt.TensorType))
            each = (parameters_of(v) if v.owner and is_random(v.owner.op) else [v] for v in inputs)
            return list(dict.fromkeys(v for own in each for v in own if v.dtype in float_types))

        def rv_with(changes: Mapping[Tensor, Tensor]) -> Tensor:
            return with_inputs(rv, substitute(rv.owner.inputs, changes))

        def term_with(changes: Mapping[Tensor, Tensor]) -> Tensor:
            return self._logp(variable, rv_with(changes))

        return rv_with(self._linearizer.replacements(parameters_of(rv), term_with))

    def _reads_latents(self, variable: Tensor, rv: Tensor) -> bool:
        # In PyMC, the observed part of a variable has no density without the missing part.
        return bool(self.tracer.names(rv)) or any(
            v in self.predicted for v in variable.owner.outputs
        )

    def _predictors_of(self, variable: Tensor, rv: Tensor) -> list[Tensor]:
        return self.tracer.predictors([rv], False)

    def _add_process(self, name: str, rv: Tensor, y: Tensor) -> None:
        self.priors[name] = processes.process_prior(name, rv, y, self.tracer)

    def _add_density(self, variable: Tensor, rv: Tensor) -> None:
        [logp] = self.tracer.plain([self._logp(variable, rv)])
        if self._nonlinear.get(variable.name) == "density":
            logp = self._linearizer.log_density(logp, rv.dtype in discrete_types)
        self._add_term(variable.name, logp)

    def _logp(self, variable: Tensor, rv: Tensor) -> Tensor:
        """Return the log density of a `variable` of the model, whose distribution is `rv`."""
        value, transform = self._changes[variable], self._model.rvs_to_transforms[variable]
        kept = None
        if isinstance(rv.owner.op, PartialObservedRV):
            rv, mask = rv.owner.inputs[:2]
            if rv.owner.op.ndim_supp or variable not in self._model.observed_RVs:
                raise Refusal(
                    self.tracer.names(rv), f"`{variable.name}` is part of a vector with gaps"
                )
            kept, data = ~self._example.value(mask), self._example.value(value)
            filled = np.full(kept.shape, data.flat[0])
            filled[kept] = data
            value = pt.constant(filled)
        stand_in = value.type()
        [logp] = substitute(list(conditional_logp({rv: stand_in}).values()), {stand_in: value})
        if transform is not None:
            free = self._model.rvs_to_values[variable]
            [jacobian] = self.tracer.plain([transform.log_jac_det(free, *rv.owner.inputs)])
            [natural] = self.tracer.plain([transform.backward(free, *rv.owner.inputs)])
            if names := self.tracer.names(jacobian, natural):
                raise Refusal(names, f"it bounds `{variable.name}`")
            self._constants.append(jacobian)
        return logp if kept is None else logp[kept]

    def _add_term(self, name: str, term: Tensor) -> None:
        parts = summands(term, self.tracer)
        self._constants += [part for part in parts if not self.tracer.names(part)]
        if parts := [part for part in parts if self.tracer.names(part)]:
            self.rows.append(find_rows(name, parts, self.tracer))

    def _problem(self) -> LatentProblem:
        tracer, width = self.tracer, max(rows.layout.shape[1] for rows in self.rows)
        terms, maps, blocks, first = tracer.terms, [], [], 0
        for rows in self.rows:
            count, own = rows.layout.shape
            mapping = terms.stacked([tracer.affine_map(one) for one in rows.predictors])
            maps.append(steps.picking(rows.widened(width), mapping.shape[0]) @ mapping)
            span, first = slice(first, first + count), first + count
            blocks.append(RowBlock(rows.name, rows.function, rows.y, span, own))
        parts = [part for prior in self.priors.values() for part in prior.parts]
        predictors = terms.parametric(terms.stacked(maps))
        return LatentProblem(terms.coefficients, parts, predictors, blocks)

    def _variables(self) -> Variables:
        model, tracer, affine, noise = self._model, self.tracer, {}, {}
        predicted = [rv for rv in model.free_RVs if rv in self.predicted]
        changes = {old: new for old, new in self._changes.items() if old not in self.predicted}
        draws = with_present_data(substitute(predicted, changes))
        parents, read = {}, set(ancestors(draws))
        for one in self.chosen:
            prior, symbol = self.priors[one.name], self._changes[one.value]
            stored = {one.rv.name: symbol} if one.value is one.rv else {}
            for name, tensor in (stored | dict(prior.stored)).items():
                affine[name] = affine_of(tensor, tracer, prior.zero_sum_axes)
            if symbol in read:
                parents[symbol] = affine_of(symbol, tracer, prior.zero_sum_axes)
            if (find := prior.white_noise) is not None:
                shape = self._example.shape(self.symbols.of[one.rv])
                noise[one.rv.name] = Noise(find, self.in_values(find.tensors), shape, one.rv.dtype)
        return Variables(
            sampled=[model.rvs_to_values[rv] for rv in self.sampled],
            free=[rv.name for rv in model.free_RVs if rv not in self.sampled],
            coefficients=tracer.terms.coefficients,
            factors=self.in_values([*map(self._unless_linearized, tracer.terms.factors)]),
            affine=affine,
            noise=noise,
            draws=dict(zip([rv.name for rv in predicted], self.in_values(draws), strict=True)),
            parents=parents,
        )

    def _unless_linearized(self, factor: Tensor) -> Tensor:
        """Only the rows read the factors of a linearization, so the variables are spared those."""
        is_plain = set(self._linearizer.symbols).isdisjoint(ancestors([factor]))
        return factor if is_plain else pt.constant(np.nan)

    def start(self) -> dict[str, Any]:
        """Return the initial point of the sampled variables."""
        return {self._model.rvs_to_values[rv].name: self.symbols.start(rv) for rv in self.sampled}

    def near_start(self, spread: float, rng: np.random.Generator) -> dict[str, Any]:
        """Return that point, plus noise of the sd `spread`."""
        point = self.start()
        for name, value in point.items():
            if value.dtype.kind == "f":
                point[name] = value + spread * rng.standard_normal(value.shape).astype(value.dtype)
        return point

    def in_values(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Return `tensors` with the model's value variables in place of the sampled symbols."""
        natural = self.symbols.natural
        changes = {self.symbols.of[rv]: self._without_latents(natural[rv]) for rv in self.sampled}
        return substitute(tensors, changes)

    def _without_latents(self, tensor: Tensor) -> Tensor:
        """Return `tensor`, which can read only the shapes of the variables that are not sampled."""
        needed, values = set(ancestors([tensor])), self._model.rvs_to_values
        changes = {
            values[rv]: pt.constant(self.symbols.start(rv))
            for rv in self._model.free_RVs
            if values[rv] in needed and rv not in self.sampled
        }
        return with_present_data(substitute([tensor], changes))[0]
