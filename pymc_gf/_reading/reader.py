"""One attempt to read a model, with a given choice of variables to integrate out."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.basic import transformed_conditional_logp
from pytensor.graph.traversal import ancestors

from .._graph.host import Tensor, as_float64
from .._graph.row_function import pack
from . import gaussians, steps
from .graphs import Example, rebuilt, with_present_data
from .latent_model import LatentModel
from .problem import Problem, Term
from .rows import Rows, read_rows, summands
from .tracing import Refusal, Tracer
from .variables import Affine, Variables


class Symbols:
    """A symbol for the natural value of each free variable, and an example of those values."""

    def __init__(self, model: Any) -> None:
        self.model, free = model, model.free_RVs
        self.of = {rv: rv.type(name=rv.name) for rv in free}
        starts = make_initial_point_expression(
            free_rvs=free,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies=model.rvs_to_initial_values,
            return_transformed=False,
        )
        self.example = Example({})
        for rv, start in zip(free, starts, strict=True):
            self.example.add(self.of[rv], self.example.value(start))

    def changes(self) -> dict[Tensor, Tensor]:
        """Return what stands for each random variable: its symbol, or its data."""
        return self.of | {rv: self.model.rvs_to_values[rv] for rv in self.model.observed_RVs}


def _with_inputs(rv: Tensor, inputs: Sequence[Tensor]) -> Tensor:
    return rv.owner.clone_with_new_inputs(list(inputs), strict=False).outputs[rv.index]


class Reader:
    """Integrates out the free variables `chosen`, and draws those `predicted`. It may refuse."""

    def __init__(self, symbols: Symbols, chosen: Sequence[Tensor], predicted: Collection[Tensor]):
        self._symbols, self._model, self._example = symbols, symbols.model, symbols.example
        self._chosen, self._predicted = list(chosen), predicted
        self._sampled = [rv for rv in self._model.free_RVs if rv not in {*chosen, *predicted}]
        self._changes = symbols.changes()
        self._tracer = Tracer(self._example, {rv.name: symbols.of[rv] for rv in chosen})
        #: Terms of the log density that depend on no unknown, in symbols.
        self._constants: list[Any] = []
        self._rows: list[Rows] = []

    def _given_parents(self, rv: Tensor) -> Tensor:
        """Return the distribution of `rv`, with symbols for the variables that it depends on."""
        return _with_inputs(rv, self._tracer.plain(rebuilt(rv.owner.inputs, self._changes)))

    def read(self) -> LatentModel:
        model, tracer, priors = self._model, self._tracer, {}
        for rv in self._chosen:
            given, symbol = self._given_parents(rv), self._symbols.of[rv]
            priors[rv] = gaussians.read_prior(rv.name, given, symbol, tracer)
            self._constants.append(priors[rv].constant)
        others = [
            variable
            for variable in (*model.observed_RVs, *model.potentials, *self._sampled)
            if not self._add_variable(variable)
        ]
        for rv, prior in priors.items():
            for term in prior.terms:
                self._add_term(rv.name, term)
        if not self._rows:
            self._add_term("no data", 0 * self._symbols.of[self._chosen[0]])
        affine = {}
        for rv, prior in priors.items():
            symbol = self._symbols.of[rv]
            form, shape = tracer.atoms.as_map(tracer.form(symbol)), self._example.shape(symbol)
            affine[rv.name] = Affine(form, symbol, shape, prior.zero_sum_axes)
        problem = self._problem([prior.parts for prior in priors.values()])
        parameters = [
            pack([*r.parameters, *(v.shape for v in r.parameters if v.ndim > 1)])
            for r in self._rows
        ]
        constant = sum((pt.sum(as_float64(term)) for term in self._constants), as_float64(0.0))
        log_prior, *sources = self._in_values([constant, *tracer.atoms.factors, *parameters])
        if others:
            log_prior += self._without_unknowns(model.logp(others))
        sampled = [model.rvs_to_values[rv] for rv in self._sampled]
        free = [rv.name for rv in model.free_RVs if rv not in self._sampled]
        variables = Variables(sampled, free, affine, self._draws())
        return LatentModel(problem, sampled, sources, log_prior, variables)

    def _add_variable(self, variable: Tensor) -> bool:
        """Read the log density of a variable or a potential, if it depends on the unknowns."""
        model, tracer = self._model, self._tracer
        if variable in model.potentials:
            [term] = tracer.plain(rebuilt([variable], self._changes))
            tracer.check_products([term], strict=False)
            return bool(tracer.names(term)) and self._add_term(variable.name, term)
        rv = self._given_parents(variable)
        # An observed part of a variable has no density of its own in PyMC.
        partial = isinstance(rv.owner.op, PartialObservedRV)
        if not tracer.names(rv) and not (
            partial and set(variable.owner.outputs) & {*self._predicted}
        ):
            return False
        tracer.check_products(rv.owner.inputs, strict=True)
        # PyMC rewrites what it is given, so the affine steps are hidden from it.
        hidden = {v: tracer.stand_in(v) for v in tracer.predictors([rv], False)}
        rv = _with_inputs(rv, rebuilt(rv.owner.inputs, hidden))
        [term] = tracer.plain([self._logp(variable, rv)])
        return self._add_term(variable.name, term)

    def _logp(self, variable: Tensor, rv: Tensor) -> Tensor:
        """Return the log density of a `variable` of the model, whose distribution is `rv`."""
        value, transform = self._changes[variable], self._model.rvs_to_transforms[variable]
        kept = None
        if isinstance(rv.owner.op, PartialObservedRV):
            rv, mask = rv.owner.inputs[:2]
            if rv.owner.op.ndim_supp or variable not in self._model.observed_RVs:
                raise Refusal(self._tracer.names(rv), f"`{variable.name}` is partly missing")
            kept, data = ~self._example.value(mask), self._example.value(value)
            filled = np.full(kept.shape, data.flat[0])
            filled[kept] = data
            value = pt.constant(filled)
        stand_in = rv.type()
        [logp] = transformed_conditional_logp(
            [rv], rvs_to_values={rv: stand_in}, rvs_to_transforms={}
        )
        [logp] = rebuilt([logp], {stand_in: value})
        if transform is not None:
            free = transform.forward(value, *rv.owner.inputs)
            if names := self._tracer.names(*self._tracer.plain([free])):
                raise Refusal(names, f"it bounds `{variable.name}`")
            free = self._model.rvs_to_values[variable]
            self._constants += self._tracer.plain([transform.log_jac_det(free, *rv.owner.inputs)])
        return logp if kept is None else logp[kept]

    def _add_term(self, name: str, term: Tensor) -> bool:
        parts = summands(term, self._tracer)
        self._constants += [part for part in parts if not self._tracer.names(part)]
        if parts := [part for part in parts if self._tracer.names(part)]:
            self._rows.append(read_rows(name, parts, self._tracer))
        return True

    def _problem(self, parts: Sequence[Any]) -> Problem:
        atoms, width = self._tracer.atoms, max(rows.layout.shape[1] for rows in self._rows)
        forms, terms, first = [], [], 0
        for rows in self._rows:
            count, own = rows.layout.shape
            layout = np.pad(rows.layout, [(0, 0), (0, width - own)], constant_values=-1)
            form = atoms.stacked([self._tracer.form(predictor) for predictor in rows.predictors])
            forms.append(steps.picking(layout, form.shape[0]) @ form)
            terms.append(Term(rows.name, rows.function, slice(first, first := first + count), own))
        return Problem(atoms.monomials, parts, atoms.as_map(atoms.stacked(forms)), terms)

    def _in_values(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Return `tensors` with the model's value variables in place of the sampled symbols."""
        natural = self._model.replace_rvs_by_values(self._sampled) if self._sampled else []
        changes = {
            self._symbols.of[rv]: self._without_unknowns(value)
            for rv, value in zip(self._sampled, natural, strict=True)
        }
        return rebuilt(tensors, changes)

    def _without_unknowns(self, tensor: Tensor) -> Tensor:
        """Return `tensor`, which can read only the shapes of the variables that are not sampled."""
        model, changes = self._model, {}
        needed = set(ancestors([tensor]))
        for rv in (*self._chosen, *self._predicted):
            if (value := model.rvs_to_values[rv]) in needed:
                example, transform = self._symbols.of[rv], model.rvs_to_transforms[rv]
                if transform is not None:
                    example = transform.forward(example, *self._given_parents(rv).owner.inputs)
                changes[value] = pt.constant(self._example.value(example))
        return with_present_data(rebuilt([tensor], changes))[0]

    def _draws(self) -> dict[str, Tensor]:
        predicted = [rv for rv in self._model.free_RVs if rv in self._predicted]
        changes = {old: new for old, new in self._changes.items() if old not in self._predicted}
        draws = self._in_values(with_present_data(rebuilt(predicted, changes)))
        return {rv.name: draw for rv, draw in zip(predicted, draws, strict=True)}
