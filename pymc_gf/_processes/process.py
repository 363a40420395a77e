"""What the processes share: their settings, addition, prediction and check."""

from abc import abstractmethod
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import fields
from functools import partial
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
from .._graph.inputs.labelled import labelled, require_system, system_of, tagged, with_labels
from .._graph.kernels import adapter
from .._graph.kernels.algebra import added
from .._graph.kernels.degrees import for_kernel
from .._graph.tools.reference import Medians, NoReferenceValue, Reference
from .._graph.tools.tensors import Tensor
from .._methods.method import Method
from .._numerics import recycling
from .._numerics.jit import Floats
from .accuracy import checks
from .accuracy.report import Check
from .base import means
from .base.data import Data, StackData
from .base.posterior import check_point
from .base.records import Record, Scope, all_rows, enclosing_model
from .base.traces import Trace
from .kriging.average import Draws, predict_over
from .kriging.conditional import Basis, add_conditional
from .kriging.conditioning import Evidence, Target
from .kriging.prediction import Predictor, predict_at
from .kriging.reuse import LastPredictor, Same
from .recorder import Conditioned, Recorder, points_to_check
from .stacks.stacking import refuse_index

ZERO_MEAN, ZERO_COV = pm.gp.mean.Zero(), pm.gp.cov.Constant(0.0)


class Process(Recorder):
    """A Gaussian process that can be conditioned on data of its `_data_type`."""

    _data_type: type[Data]
    _predicts_noise = True
    _default_method: Method | None = None

    X = Conditioned()

    def __init__(
        self,
        *,
        mean_func: Any = ZERO_MEAN,
        cov_func: Any = ZERO_COV,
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
        if not isinstance(other, Process | pm.gp.gp.Base):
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
    def _observe(self, whole: Any, data: Any, jitter: Any) -> Evidence:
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
        self, records: Sequence[Record], points: list[dict[str, Any]], effort: checks.Effort
    ) -> Check:
        return checks.Measurement(records, points, effort).run()

    def _mesh_kernels(self) -> list[Any]:
        return part_kernels(self.cov_func)

    def _owner(self, given: Mapping[str, Any] | None) -> "Process":
        """Return the process with the data. A summand that has none takes those of the sum."""
        whole = (given or {}).get("gp")
        return (
            whole if isinstance(whole, Process) and not (self._records or self._assigned) else self
        )

    def _trace(self, idata: Any, given: Mapping[str, Any] | None = None) -> Trace:
        """Read `idata` for the model that this process answers for."""
        records = self._owner(given)._fitted()
        return Trace(idata, records[-1].scope.model if records else enclosing_model())

    def _warn_if_jitter_is_large(self, jitter: Any, X: Tensor) -> None:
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
        jitter: Any = None,
        model: Any = None,
        trace: Trace | None = None,
    ) -> Basis:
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
        return Basis(whole, data, evidence, jitter, scope, crs)

    def _given_for(self, Xnew: Any, given: Mapping[str, Any] | None) -> Mapping[str, Any] | None:
        """Return `given` for a prediction at `Xnew`. A cluster adds the data near those points."""
        return given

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

    def _target(self, pred_noise: bool) -> Target:
        if pred_noise and not self._predicts_noise:
            raise ValueError(
                "`pred_noise` needs Gaussian noise. Predict the field, and pass draws of it "
                "through the likelihood."
            )
        return Target(self.cov_func, pred_noise)

    def _new_points(self, basis: Basis, target: Target, Xnew: Any) -> tuple[Tensor, Floats]:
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

    def _predictor(
        self,
        basis: Basis,
        Xnew: Any,
        pred_noise: bool,
        typical: Mapping[str, Any],
        method: Method | None = None,
    ) -> Predictor:
        """Return a function of the variables in `typical`, which is planned at those values."""
        target, method = self._target(pred_noise), method or self._method_within(basis.whole)
        scope, whole = basis.scope, basis.whole

        def build(reference: Reference) -> Predictor:
            return Predictor(
                method,
                self.mean_func,
                basis.evidence,
                target,
                self._new_points(basis, target, Xnew)[0],
                basis.jitter,
                scope,
                list(typical),
                reference,
            )

        parts = [
            (one.mean_func, one.cov_func, getattr(one, "method", None)) for one in (self, whole)
        ]
        data = vars(basis.data), Xnew, scope.model and scope.model.data_vars
        jitter = None if is_default(basis.jitter) else basis.jitter
        setting = [Same(self._records), Same(scope.model), method, pred_noise, jitter]
        values = ChainMap(scope.fixed_values(), typical)  # type: ignore[arg-type]
        return self._last_predictor.get([parts, data, setting], values, build)

    def _chosen_predictor(
        self,
        basis: Basis,
        Xnew: Any,
        pred_noise: bool,
        typical: Mapping[str, Any],
        method: Method | None,
        index: Any,
        diag: bool,
    ) -> Any:
        """As `_predictor`, for the fields of a stack that `index` chooses."""
        refuse_index(index)
        return self._predictor(basis, Xnew, pred_noise, typical, method)

    def _conditional(
        self,
        name: str,
        Xnew: Any,
        pred_noise: bool,
        given: Any,
        jitter: Any,
        kwargs: dict[str, Any],
    ) -> Tensor:
        basis = self._basis(self._given_for(Xnew, given), jitter)
        return self._conditional_on(basis, name, Xnew, self._target(pred_noise), kwargs)

    def _conditional_on(
        self, basis: Basis, name: str, Xnew: Any, target: Target, kwargs: dict[str, Any]
    ) -> Tensor:
        places, method = labelled(Xnew, "Xnew"), self._method_within(basis.whole)
        Xnew, Xnew_now = self._new_points(basis, target, places or Xnew)
        mean = means.mean_at(self.mean_func, Xnew)
        field = add_conditional(name, method, basis, target, Xnew, Xnew_now, mean, kwargs)
        return tagged(field, places)

    def predict(
        self,
        Xnew: Any,
        point: Mapping[str, Any] | None = None,
        diag: bool = False,
        pred_noise: bool = False,
        given: Mapping[str, Any] | None = None,
        jitter: float | None = None,
        model: Any = None,
        *,
        index: Any = None,
    ) -> tuple[Floats, Floats]:
        r"""Return the conditional mean and covariance at new points, for one set of parameters.

        .. math::

            \mu_* = m(X_*) + K_{*X} \Sigma^{-1} (y - m(X)), \qquad
            C_* = K_{**} - K_{*X} \Sigma^{-1} K_{X*}

        A call with the same array `Xnew` as the last one reuses its graph and plan, unless `point`
        changes the kernel's geometry, or the kernel or mean holds a function of your own.

        Parameters
        ----------
        Xnew : array_like, shape (m, d)
        point : dict, optional
            Values of the model's variables, such as `pm.find_MAP` returns.
        diag : bool, default False
            Return variances only. Use this for many points: the full covariance is ``(m, m)``.
        pred_noise : bool, default False
            Include the observation noise.
        given : dict, optional
            As in `conditional`.
        jitter : float, optional
            Added to the diagonal of the data's covariance, and of a full noise-free result. By
            default, the one that was fitted.
        model : pm.Model, optional
            By default the enclosing model, or else the one that this process was used in.
        index : array_like of int, shape (m,), optional
            For a stack of `Latent` fields, the one that each point reads. A stack needs `diag`.

        Returns
        -------
        mean : array, shape (m,) or (replicates, m)
        cov : array, shape (m, m), or (m,) with `diag`

        Examples
        --------
        After the example of `Marginal`:

        >>> mean, variance = gp.predict(Xnew, point={"ls": 0.4, "sigma": 0.3}, diag=True)
        >>> mean.shape, variance.shape
        ((10,), (10,))
        """
        point, basis = check_point(point), self._basis(self._given_for(Xnew, given), jitter, model)
        predictor = self._chosen_predictor(basis, Xnew, pred_noise, point, None, index, diag)
        mean, spread = self._predict_at(predictor, point, diag)
        if not diag and not pred_noise:
            spread.flat[:: len(spread) + 1] += predictor.jitter(point)[0]
        recycling.free_idle()
        return mean, spread

    def predict_posterior(
        self,
        idata: Any,
        Xnew: Any,
        *,
        pred_noise: bool = False,
        draws: Draws = "auto",
        method: Method | None = None,
        given: Mapping[str, Any] | None = None,
        client: Any = None,
        random_seed: Any = None,
        progressbar: bool = True,
        index: Any = None,
    ) -> xr.Dataset:
        r"""Return the predictive mean and sd at new points, over the posterior.

        With :math:`\mu_s` and :math:`v_s` the conditional mean and variance at draw :math:`s`,

        .. math:: \text{mean} = \overline{\mu_s}, \qquad
            \text{sd}^2 = \overline{v_s} + \overline{(\mu_s - \text{mean})^2}.

        New points are taken in tiles, so memory stays bounded.

        Parameters
        ----------
        idata
            What `pm.sample` returned, or its posterior.
        Xnew : array_like, shape (m, d)
        pred_noise : bool, default False
            Include the observation noise.
        draws : int, None or "auto", default "auto"
            The most posterior draws to use, chosen at random, at one factorisation each. None uses
            all of them. "auto" uses 100. With 1,000 points or more it factorises only at a few of
            those and interpolates between them, adding more until the answer has settled to about
            0.01 sd.
        method : optional
            A method to predict with, in place of this process's own.
        given : dict, optional
            As in `conditional`.
        client : dask.distributed.Client, optional
            Spreads the draws and tiles over its workers. The numbers do not change.
        random_seed : optional
            Seeds the choice of draws.
        progressbar : bool, default True
        index : array_like of int, shape (m,), optional
            For a stack of `Latent` fields, the one that each point reads.

        Returns
        -------
        xarray.Dataset
            ``mean`` and ``sd`` along ``point``, after ``replicate`` if there are several. Its
            attribute ``draws`` is the number of draws used, and ``evaluations`` that of the
            factorisations.

        Examples
        --------
        After the example of `Marginal`:

        >>> field = gp.predict_posterior(idata, Xnew, draws=10, progressbar=False)
        >>> (field["mean"] - 1.96 * field["sd"]).shape
        (10,)
        """
        trace = self._trace(idata, given)
        posterior, basis = trace.posterior, self._basis(given, trace=trace)
        method = None if method is None else inputs.check_method(method)
        typical = Medians(posterior)
        predictor = self._chosen_predictor(basis, Xnew, pred_noise, typical, method, index, True)
        found = predict_over(predictor, posterior, draws, random_seed, progressbar, client)
        recycling.free_idle()
        return with_labels(found, Xnew)

    def check(
        self,
        idata: Any,
        *,
        Xnew: Any = None,
        draws: int = 100,
        method: Method | None = None,
        random_seed: Any = None,
        progressbar: bool = True,
    ) -> Check:
        """Measure how far the approximation could have moved the posterior and the predictions.

        At each draw, the log density under a more accurate setting less that under this one is
        the log of an importance weight. Both the spread and the mean of those must be small. A
        finer setting can share a fault of geometry, so up to 1,500 rows are also compared with
        exact algebra. On failure, up to two more settings are tried, to find one that passes.

        With 1,000 values or more and few parameters, the weights are interpolated between a few
        draws, if they are smooth enough.

        It covers every variable that this process made in the model.
        For `Latent` the weights concern the whole field, so the verdict is on the safe side.

        Parameters
        ----------
        idata
            What the sampler returned, or its posterior.
        Xnew : array_like, shape (m, d), optional
            Also compare the predictions there, at three draws.
        draws : int, default 100
        method : optional
            The first setting to compare with. By default, the next finer one.
        random_seed : optional
        progressbar : bool, default True

        Returns
        -------
        Check
            Print it. Its ``ok`` is the verdict, and ``recommended`` the method to use.

        Examples
        --------
        After the example of `Marginal`:

        >>> gp.check(idata, draws=25, random_seed=1, progressbar=False).ok
        True
        """
        finer = None if method is None else inputs.check_method(method)
        trace = self._trace(idata)
        points = points_to_check(trace, draws, random_seed)
        records = trace.as_fitted(self._all_fitted())
        predictor = None
        if Xnew is not None:
            basis = self._basis(self._given_for(Xnew, None), trace=trace)
            typical = Medians(trace.posterior)
            predictor = partial(self._predictor, basis, Xnew, False, typical)
        return checks.Measurement(records, points, checks.FULL, progressbar, predictor).run(finer)
