"""A stack of `Latent` fields: its prior, and its fields at new points.

Unmixed, the fields are independent. So they share one plan and one factorisation, and are kriged as
replicates are.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import pymc as pm
import pytensor
import pytensor.tensor as pt

from .._geometry.matching import first_appearances
from .._graph import inputs
from .._graph.gaussian.assembly import assemble
from .._graph.gaussian.base import Gaussian
from .._graph.inputs.labelled import tagged
from .._graph.kernels import adapter
from .._graph.tools.tensors import Tensor
from .._graph.types import Kernel
from .._numerics.jit import Floats, Ints
from .base.data import StackData
from .base.distributions import Field, StackedFields
from .base.means import MeanFunction, mean_at
from .base.posterior import Evaluator
from .base.records import Scope
from .base.stored import white_noise
from .kernel_process import KernelProcess
from .kriging.conditional import PredictionBasis
from .recorder import Query
from .stacks.stacking import Stacking


class StackSites(NamedTuple):
    """The places at which all fields of a stack are made."""

    X: Any
    of_row: Any  #: The site of each point.

    @classmethod
    def of(cls, X: Any, cov_func: Kernel, merge: bool) -> "StackSites":
        """Return the points `X`. With `merge`, fixed ones without white noise may share a site."""
        points, X_now = inputs.coordinates(X)
        if (
            not merge
            or inputs.can_change(X)
            or adapter.white_variance(cov_func, points) is not None
        ):
            return cls(X, pt.arange(points.shape[0]))
        first, of_row = first_appearances(X_now)
        return cls(X_now[first], of_row)


def add_stack(
    name: str,
    X: Any,
    mean: Tensor,
    stacking: Stacking,
    index: Any,
    sites: StackSites,
    gaussian: Gaussian,
    centred: bool,
    kwargs: Mapping[str, Any],
) -> tuple[StackData, Tensor]:
    """Add a stack to the enclosing model. Return the data of its record, and its free variable."""
    choice = stacking.choose(index, len(inputs.coordinates(X)[1]))
    at, count = inputs.coordinates(sites.X)[0], len(stacking.labels)
    others = {key: value for key, value in kwargs.items() if key not in ("dims", "shape")}
    # Without an index, the stack is the variable that the user asked for.
    label, own = (name, {"dims": kwargs.get("dims")}) if index is None else (f"{name}_sites_", {})
    stack_mean = pt.zeros((count, at.shape[0]), "float64") + (mean if index is None else 0.0)
    if centred:
        stack = free = StackedFields(
            label, gaussian, stack_mean, stacking.whitener, **own, **others
        )
    else:
        ok = gaussian.ok & stacking.ok
        free = white_noise(name, ok, at, shape=(count, gaussian.white_length), **others)
        # The density is -inf after a failure, and NaN in the fields would hide that.
        fields = stack_mean + pt.switch(ok, stacking.mix(gaussian.color(free)), free[:, :1])
        stack = named_field(label, fields, own)
    f = stack
    if index is not None:
        f = named_field(name, choice.own_mean(mean) + choice.pick(stack, sites.of_row), kwargs)
    return StackData(X, f, stack, stacking, index, sites.X, stack_mean), free


def named_field(name: str, field: Tensor, kwargs: Mapping[str, Any]) -> Tensor:
    """Add `field` to the enclosing model, in its precision and with the ``dims`` in `kwargs`."""
    return pm.Deterministic(name, field.astype(pytensor.config.floatX), dims=kwargs.get("dims"))


class StackAtNew(NamedTuple):
    """A stack with this mean and `basis`, at the checked points of a `query`."""

    mean_func: MeanFunction
    unmixed: KernelProcess  #: The process of its independent fields, whose mean is zero.
    stacking: Stacking
    basis: PredictionBasis
    query: Query


def conditional_stack(name: str, stack: StackAtNew, kwargs: Mapping[str, Any]) -> Tensor:
    """Add the stack at new points to the enclosing model."""
    mean_func, process, stacking, basis, query = stack
    scope = Scope(pm.modelcontext(None).root, basis.scope.source)
    points, Xnew_now = inputs.coordinates(query.Xnew, "Xnew")
    choice = stacking.choose(query.index, len(Xnew_now))
    inputs.check_dims(kwargs, len(Xnew_now), "Xnew")
    sites = StackSites.of(query.Xnew, process.cov_func, merge=query.index is not None)

    def fresh(count: int) -> Tensor:
        at, now = inputs.coordinates(sites.X)
        gaussian = assemble(process.method, [process.cov_func], at, now, basis.jitter)
        places, values, noise = scope.translate(gaussian.tensors)
        gaussian = replace(gaussian, places=places, values=values, noise=noise)
        return Field(f"{name}_fresh_", gaussian, pt.zeros((count, at.shape[0]), "float64"))

    at_sites = Query(sites.X, query.pred_noise)
    fields = stacking.mix(process._conditional_on(basis, f"{name}_unmixed_", at_sites, {}))
    field = choice.pick(stacking.extend(fields, choice.added, fresh), sites.of_row)
    [field] = scope.translate([choice.own_mean(mean_at(mean_func, points)) + field])
    return tagged(named_field(name, field, kwargs), query.Xnew)


class StackPredictor:
    """The moments of a stack at new points, from those of its unmixed fields."""

    def __init__(self, stack: StackAtNew, typical: Mapping[str, Any]) -> None:
        mean_func, process, stacking, basis, query = stack
        self._unmixed = process._predictor(basis, query, typical)
        choice = stacking.choose(query.index, len(self._unmixed.points))
        points = inputs.coordinates(query.Xnew, "Xnew")[0]
        means, variance, rows = pt.dmatrix(), pt.dvector(), pt.lvector()
        own = adapter.variance(process.cov_func, points)
        own += adapter.total_white([process.cov_func], points)
        explained, left = stacking.variances(choice.added)
        fields = stacking.extend(stacking.mix(means), choice.added, None)
        spreads = explained[:, None] * variance + left[:, None] * own[rows]
        mean = choice.own_mean(mean_at(mean_func, points))[..., rows]
        if choice.index is not None:
            choice = choice._replace(places=pt.as_tensor(choice.places)[rows])
        field, spread = (choice.pick(each, pt.arange(rows.size)) for each in (fields, spreads))
        outputs, symbols = [mean + field, spread], (means, variance, rows)
        self._mix = Evaluator(outputs, basis.scope, list(typical), *symbols)
        self.names = list(dict.fromkeys(self._unmixed.names + self._mix.names))

    def tiles(self) -> list[Ints]:
        return self._unmixed.tiles()

    def moments(self, point: Mapping[str, Any], rows: Ints) -> list[Floats]:
        return self._mix(point, *self._unmixed.moments(point, rows), rows)  # type: ignore[arg-type]
