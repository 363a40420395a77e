"""Stand-ins for a model, which share its variables: with fewer, or other methods or transforms."""

import warnings
from collections.abc import Callable, Collection

import pymc as pm
from pymc.logprob.transforms import Transform
from pytensor.graph.traversal import ancestors

from ..._graph.tools.substitution import substitute
from ..._graph.tools.tensors import Tensor
from ..._methods.method import Method
from .distributions import GaussianRV, StackRV
from .records import Record, records_in


def shallow_copy(model: pm.Model) -> pm.Model:
    """Return a model that shares all that `model` holds, until an attribute is replaced."""
    # PyMC's own copy would make every variable anew, and refuses a model with initial values.
    copy = object.__new__(type(model))
    vars(copy).update(vars(model))
    return copy


def with_data_listed_once(model: pm.Model) -> pm.Model:
    """Undo PyMC 5.28's `sample_posterior_predictive`, which lists each observed variable again.

    Such a model has no log density.
    """
    if len(listed := list(dict.fromkeys(model.observed_RVs))) == len(model.observed_RVs):
        return model
    copy = shallow_copy(model)
    copy.observed_RVs = listed
    return copy


def without_predictions(model: pm.Model) -> pm.Model:
    """Return `model` less the free variables that no data depend on, such as a `conditional`."""
    needed = {variable.owner for variable in ancestors([*model.observed_RVs, *model.potentials])}
    copy = shallow_copy(with_data_listed_once(model))
    copy.free_RVs = [rv for rv in model.free_RVs if rv.owner in needed]
    return copy


def with_variable(model: pm.Model, old: Tensor, new: Tensor, transform: Transform) -> pm.Model:
    """Return `model` with a `new` free variable and `transform` under the name of an `old` one."""
    named, copy = list(model.named_vars.values()), shallow_copy(model)
    remade = dict(zip(named, substitute(named, {old: new}), strict=True))
    for variable, own in remade.items():
        own.name = variable.name
    copy.named_vars = type(model.named_vars)({own.name: own for own in remade.values()})
    for name in ("free_RVs", "observed_RVs", "deterministics", "potentials"):
        setattr(copy, name, [remade[variable] for variable in getattr(model, name)])
    for name in ("rvs_to_values", "rvs_to_transforms", "rvs_to_initial_values"):
        setattr(copy, name, {remade[rv]: own for rv, own in getattr(model, name).items()})
    copy.values_to_rvs = {value: rv for rv, value in copy.rvs_to_values.items() if rv is not new}
    copy.create_value_var(new, transform=transform, default_transform=None)
    return copy


def _leaves(model: pm.Model) -> set[Tensor]:
    """Return the data and potentials that nothing else depends on."""
    every = (*model.basic_RVs, *model.potentials)
    parents = [parent for variable in every if variable.owner for parent in variable.owner.inputs]
    return {*model.observed_RVs, *model.potentials} - set(ancestors(parents))


def can_change_method(record: Record, model: pm.Model, integrated: Collection[str]) -> bool:
    """Say whether `with_methods` may replace a method, given the `integrated` variables."""
    if not record.is_prior:
        return record.variable in _leaves(model)
    free = record.variable if record.white_noise is None else record.white_noise
    op = None if record.white_noise is None else free.owner.op
    # The noise of a field with pseudo-observations has no meaning but under its own method.
    is_plain = isinstance(op, StackRV) or not isinstance(op, GaussianRV)
    return is_plain and free.name in integrated and hasattr(record.process, "method")


def prior_method(record: Record, model: pm.Model) -> Method | None:
    """Return the method by which a stand-in from `with_methods` has a prior integrated out."""
    return getattr(model, "_prior_methods", {}).get(record.name)


def with_methods(model: pm.Model, choose: Callable[[Record], Method | None]) -> pm.Model | None:
    """Return a model with the same free variables, or None if no record is given another method.

    `choose` is asked for each process's data or potential that nothing else depends on, and for
    each prior. A prior's graph stays as it is, and only marginalisation uses its other method.
    """
    leaves, priors, others = _leaves(model), {}, {}
    # The model has already said what there is to say about these kernels and points.
    with warnings.catch_warnings(action="ignore"):
        for record in records_in(model):
            if (record.is_prior or record.variable in leaves) and (method := choose(record)):
                if record.is_prior:
                    priors[record.name] = method
                else:
                    others[record.variable] = _variable_by(record, method)
    if not others and not priors:
        return None
    copy = shallow_copy(model)
    copy._prior_methods = priors
    copy.observed_RVs = [others.get(rv, rv) for rv in model.observed_RVs]
    copy.potentials = [others.get(term, term) for term in model.potentials]
    for name in ("rvs_to_values", "rvs_to_transforms"):
        setattr(copy, name, {others.get(rv, rv): own for rv, own in getattr(model, name).items()})
    return copy


def _variable_by(record: Record, method: Method) -> Tensor:
    if record.spread_count:
        [term] = record.scope.translate([record.process._log_density(record, method)])
        return term.copy(record.name)
    gaussian = record.process._covariance(record, method)
    op, (rng, size, *parameters) = record.variable.owner.op, record.variable.owner.inputs
    vectors, tensors = op.setting.unpack(parameters)[1], record.scope.translate(gaussian.tensors)
    setting = op.setting._replace(planner=gaussian.planner)
    variable = op.rv_op(*vectors, *tensors, setting=setting, option=op.option, size=size, rng=rng)
    variable.name = record.name
    return variable
