"""A process that is given by its kernel: its settings, addition and prediction by kriging."""

from abc import abstractmethod
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.raise_op import Assert

from .._graph import inputs
from .._graph.gaussian.assembly import assemble
from .._graph.gaussian.base import Gaussian
from .._graph.gaussian.jitter import is_default, jitter_for, warn_if_large
from .._graph.gaussian.part_kernel import part_kernels
from .._graph.inputs.labelled import labelled, require_system, system_of, tagged
from .._graph.kernels import adapter
from .._graph.kernels.algebra import added
from .._graph.kernels.degrees import for_kernel
from .._graph.tools.reference import Medians, NoReferenceValue, Reference
from .._graph.tools.tensors import Tensor
from .._graph.types import Kernel
from .._methods.method import Method
from .._numerics.jit import Floats
from .accuracy import checks
from .accuracy.report import Check
from .base import means
from .base.data import Data, StackData
from .base.means import MeanFunction
from .base.posterior import Point
from .base.records import Record, Scope, all_rows, enclosing_model
from .base.traces import Trace
from .kriging.average import Averaging, predict_over
from .kriging.conditional import ConditionalRecipe, PredictionBasis
from .kriging.conditioning import Evidence, Predictand
from .kriging.prediction import Predictor, predict_at
from .kriging.refinement import accurate_method
from .kriging.reuse import LastPredictor, Same
from .process import Process
from .recorder import Conditioned, Query, Recorder
from .stacks.stacking import refuse_index

ZERO_MEAN, ZERO_COV = pm.gp.mean.Zero(), pm.gp.cov.Constant(0.0)


class KernelProcess(Process, Recorder):
    """A Gaussian process that can be conditioned on data of its `_data_type`."""

    _data_type: type[Data]
    _predicts_noise = True
    _default_method: Method | None = None

    X = Conditioned()

    def __init__(
        self,
        *,
        mean_func: MeanFunction = ZERO_MEAN,
        cov_func: Kernel = ZERO_COV,
        method: Method | None = None,
    ) -> None:
        if not callable(mean_func):
            raise TypeError(
                f"`mean_func` is {mean_func!r}. Give a mean function such as "
                "`pm.gp.mean.Constant(c)`."
            )
        super().__init__()
        self.mean_func = mean_func
        self.cov_func = inputs.check_kernel(cov_func)
        self.method = inputs.check_method(self._default_method if method is None else method)
        self._method_given, self._last_predictor = method, LastPredictor()

    def __add__(self, other: Self) -> Self:
        if not isinstance(other, KernelProcess | pm.gp.gp.Base):
            return NotImplemented
        if type(other) is not type(self):
            raise TypeError(f"Cannot add a {type(other).__name__} to a gf.{type(self).__name__}.")
        if self._method_given and other._method_given and self.method != other.method:
            raise ValueError(
                f"Cannot add processes with different methods, {self.method} and {other.method}. "
                "Give both the same method, or give it to one of them only."
            )
        summands = [self.cov_func, other.cov_func]
        # PyMC wants one `input_dim` for all, and a mesh field does not know the width of `X`.
        on_mesh = any(map(part_kernels, summands))
        return self._like(
            other,
            mean_func=pm.gp.mean.Add(self.mean_func, other.mean_func),
            cov_func=added(summands) if on_mesh else self.cov_func + other.cov_func,
            method=self._method_given or other._method_given,
        )

    @property
    def _conditioned_on(self) -> tuple[str, ...]:
        """The keys of `given` that hold data."""
        return tuple(field.name for field in fields(self._data_type))

    def _like(self, other: Self, **settings: Any) -> Self:
        """Return the process with these `settings` that is the sum of this one and the `other`."""
        return type(self)(**settings)

    @abstractmethod
    def _observe(self, whole: Any, data: Any, jitter: Tensor | float | None) -> Evidence:
        """Return the evidence about the process `whole` in `data` of the `_data_type`."""

    def _gaussian(self, record: Record, method: Method) -> tuple[Gaussian, Tensor]:
        """Return the Gaussian of a recorded variable, and the residuals."""
        evidence = self._observe(self, record.data, record.jitter)
        summands = [evidence.cov_func, evidence.noise]
        gaussian = assemble(
            method, summands, *inputs.coordinates(evidence.X), record.jitter, for_data=True
        )
        return gaussian, evidence.residual

    def _log_density(self, record: Record, method: Method) -> Tensor:
        gaussian, residual = self._gaussian(record, method)
        return gaussian.logp(residual)

    def _own_error(self, record: Record) -> Tensor | None:
        """Return the error in that log density that no method would remove, if it has one."""
        return None

    def _measure(
        self, records: Sequence[Record], points: list[Point], effort: checks.Effort
    ) -> Check:
        return checks.Measurement(records, points, effort).run()

    def _mesh_kernels(self) -> list[Any]:
        return part_kernels(self.cov_func)

    def _recorders(self) -> list[Recorder]:
        return [self]

    def _places(self, X: Any, name: str) -> Any:
        if X is None:
            raise TypeError(f"Give `{name}`. Only a field on a mesh has places of its own.")
        return X

    def _route(self, query: Query) -> tuple[Recorder, Query]:
        return self, replace(query, Xnew=self._places(query.Xnew, "Xnew"))

    def _owner(self, given: Mapping[str, Any] | None) -> "KernelProcess":
        """Return the process with the data. A summand that has none takes those of the sum."""
        whole = (given or {}).get("gp")
        has_data = self._records or self._assigned
        return whole if isinstance(whole, KernelProcess) and not has_data else self

    def _trace(self, idata: Any, given: Mapping[str, Any] | None = None) -> Trace:
        """Read `idata` for the model that this process answers for."""
        records = self._owner(given)._fitted()
        return Trace(idata, records[-1].scope.model if records else enclosing_model())

    def _warn_if_jitter_is_large(self, jitter: Tensor | float | None, X: Tensor) -> None:
        """Compare a `jitter` that the user gave with the kernel's variance at the prior medians."""
        if jitter is None:
            return
        variance = adapter.variance(self.cov_func, X) + adapter.total_white([self.cov_func], X)
        try:
            [typical] = Reference().values([variance.mean()])
        except NoReferenceValue:
            return
        warn_if_large(jitter, float(typical), "the kernel")

    def _basis(
        self,
        given: Mapping[str, Any] | None = None,
        jitter: Tensor | float | None = None,
        model: pm.Model | None = None,
        trace: Trace | None = None,
    ) -> PredictionBasis:
        """Return what to condition on: the data `given`, or else those of the last variable."""
        other, names = dict(given or {}), self._conditioned_on
        whole = other.pop("gp", self)
        if other and set(other) != set(names):
            raise ValueError(
                f"`given` has the keys {sorted(other)}. It takes 'gp', and all or none of {names}."
            )
        has_data, owner = self._records or self._assigned, self._owner(given)
        records = owner._fitted(model) if trace is None else trace.as_fitted(owner._fitted(model))
        scope = records[-1].scope if records else Scope.of(enclosing_model(model))
        if other:
            data = self._data_type(**other).map(all_rows).map(scope.carry)
            # A stack's own variable stands for all that was sampled with it.
            stacks = (r for r in records if isinstance(r.data, StackData))
            data = next((r.data for r in stacks if r.variable is vars(data)["f"]), data)
        elif not has_data and isinstance(whole, pm.gp.gp.Base):
            data = self._data_type(*(getattr(whole, key) for key in names))
        else:
            data = owner._own_data(records)
        evidence = self._observe(whole, data, records[-1].jitter if records else jitter)
        if jitter is None and records:
            jitter = records[-1].jitter
        jitter = jitter_for(jitter, evidence.cov_func, evidence.X, evidence.noise)
        crs = system_of(data.X) or (records[-1].crs if records else None)
        return PredictionBasis(whole, data, evidence, jitter, scope, crs)

    def _given_for(self, query: Query) -> Mapping[str, Any] | None:
        """Return what the `query` is given. A cluster adds the data near its points."""
        return query.given

    def _predict_at(self, predictor: Any, point: Any, diag: bool) -> tuple[Floats, Floats]:
        return predict_at(predictor, point, diag)

    def _own_data(self, records: list[Record]) -> Data:
        if not records and set(self._assigned) < set(self._conditioned_on):
            raise AttributeError(
                f"There is nothing to condition on. Call `{self._conditioned_by}` first, or "
                f"pass `given` with the keys {self._conditioned_on}."
            )
        if records and records[-1].spread_count and set(self._assigned) < set(self._conditioned_on):
            raise ValueError(
                f"The data of {records[-1].name!r} are on a cluster. Predict with a process that "
                f"has its `client`, or pass `given` with the keys {self._conditioned_on}."
            )
        data = records[-1].data if records else self._data_type(**self._assigned)
        if isinstance(data, StackData) and self._assigned:
            raise ValueError("The `X` and `f` of a stack cannot be assigned. Call `prior` again.")
        if len(records) > 1 and not self._assigned:
            raise ValueError(
                f"This process made {', '.join(repr(r.name) for r in records)}, which are "
                "independent fields. Choose the one to predict with `given`, whose keys are "
                f"{self._conditioned_on}, or use a process of its own for each."
            )
        return data

    def _target(self, pred_noise: bool) -> Predictand:
        if pred_noise and not self._predicts_noise:
            raise ValueError(
                "`pred_noise` needs Gaussian noise. Predict the field, and pass draws of it "
                "through the likelihood."
            )
        return Predictand(self.cov_func, pred_noise)

    def _new_points(
        self, basis: PredictionBasis, target: Predictand, Xnew: Any
    ) -> tuple[Tensor, Floats]:
        """Check `Xnew`. What is given row by row holds only at the rows of the data."""
        require_system(basis.crs, Xnew)
        Xnew = for_kernel(Xnew, self.cov_func)
        X, X_now = inputs.coordinates(basis.data.X)
        Xnew, Xnew_now = inputs.coordinates(basis.scope.carry(Xnew), "Xnew", X_now.shape[1])
        fitted = means.terms_of(basis.whole.mean_func)
        shared = [term for term in means.terms_of(self.mean_func) if term in fitted]
        mean_by_row = means.refuse_by_row(shared, X_now, Xnew_now)
        noises = [target.cov_func, *([basis.evidence.noise] if target.with_noise else [])]
        if inputs.can_change(Xnew) and (mean_by_row or any(map(adapter.has_noise_by_row, noises))):
            same = pt.eq(Xnew, X if mean_by_row else basis.evidence.X).all()
            message = "The mean or noise has one value an observation, so `Xnew` must equal `X`."
            if np.array_equal(Xnew_now, X_now):
                Xnew = Assert(message)(Xnew, same)
        return Xnew, Xnew_now

    def _method_within(self, whole: Any) -> Method:
        return self._method_given or getattr(whole, "method", self.method)

    def _predicts_by_default(self, whole: Any) -> bool:
        """Say whether the user has named no method, for this process or the `whole` sum."""
        return self._method_given is None and getattr(whole, "_method_given", None) is None

    def _predictor(
        self, basis: PredictionBasis, query: Query, typical: Mapping[str, Any]
    ) -> Predictor:
        """Return a function of the variables in `typical`, which is planned at those values."""
        scope, whole = basis.scope, basis.whole
        target, method = self._target(query.pred_noise), query.method or self._method_within(whole)

        def build(reference: Reference) -> Predictor:
            Xnew = self._new_points(basis, target, query.Xnew)[0]
            return Predictor(method, self.mean_func, basis, target, Xnew, list(typical), reference)

        parts = [
            (one.mean_func, one.cov_func, getattr(one, "method", None)) for one in (self, whole)
        ]
        data = vars(basis.data), query.Xnew, scope.model and scope.model.data_vars
        jitter = None if is_default(basis.jitter) else basis.jitter
        setting = [Same(self._records), Same(scope.model), method, query.pred_noise, jitter]
        values = ChainMap(scope.fixed_values(), typical)  # type: ignore[arg-type]
        return self._last_predictor.get([parts, data, setting], values, build)

    def _chosen_predictor(
        self, basis: PredictionBasis, query: Query, typical: Mapping[str, Any], diag: bool
    ) -> Any:
        """As `_predictor`, for the fields of a stack that the `query` chooses."""
        refuse_index(query.index)
        return self._predictor(basis, query, typical)

    def _conditional(self, name: str, query: Query, kwargs: dict[str, Any]) -> Tensor:
        basis = self._basis(self._given_for(query), query.jitter)
        return self._conditional_on(basis, name, query, kwargs)

    def _conditional_on(
        self, basis: PredictionBasis, name: str, query: Query, kwargs: dict[str, Any]
    ) -> Tensor:
        refuse_index(query.index)
        target, method = self._target(query.pred_noise), self._method_within(basis.whole)
        places = labelled(query.Xnew, "Xnew")
        Xnew = self._new_points(basis, target, places or query.Xnew)[0]
        mean, model = means.mean_at(self.mean_func, Xnew), pm.modelcontext(None).root
        recipe = ConditionalRecipe(model, method, basis, target, Xnew, mean)
        return tagged(recipe.add(name, self._predicts_by_default(basis.whole), kwargs), places)

    def _moments(self, query: Query, point: Mapping[str, Any], diag: bool) -> tuple[Floats, Floats]:
        basis = self._basis(self._given_for(query), query.jitter, query.model)
        predictor = self._chosen_predictor(basis, query, point, diag)
        mean, spread = self._predict_at(predictor, point, diag)
        if not diag and not query.pred_noise:
            spread.flat[:: len(spread) + 1] += predictor.jitter(point)[0]
        return mean, spread

    def _average(self, query: Query, idata: Any, averaging: Averaging) -> xr.Dataset:
        trace = self._trace(idata, query.given)
        basis, typical = self._basis(query.given, trace=trace), Medians(trace.posterior)
        method, target = self._method_within(basis.whole), self._target(query.pred_noise)

        def predictor_by(method: Method) -> Predictor:
            Xnew, reference = self._new_points(basis, target, query.Xnew)[0], Reference(typical)
            return Predictor(method, ZERO_MEAN, basis, target, Xnew, list(typical), reference)

        # A trace in an older format keeps the predictions that it gave.
        if self._predicts_by_default(basis.whole) and not trace.is_old:
            method = accurate_method(method, predictor_by, trace.posterior, averaging.client)
        predictor = self._chosen_predictor(basis, replace(query, method=method), typical, diag=True)
        found = predict_over(predictor, trace.posterior, averaging)
        return found.assign_attrs(method=str(method))

    def _check(
        self, trace: Trace, points: list[Point], Xnew: Any, finer: Method | None, shown: bool
    ) -> Check:
        records = trace.as_fitted(self._all_fitted())
        if Xnew is None:
            return checks.Measurement(records, points, checks.FULL, shown).run(finer)
        basis = self._basis(self._given_for(Query(Xnew)), trace=trace)
        typical = Medians(trace.posterior)

        def predictor(method: Method) -> Predictor:
            return self._predictor(basis, Query(Xnew, method=method), typical)

        return checks.Measurement(records, points, checks.FULL, shown, predictor).run(finer)
