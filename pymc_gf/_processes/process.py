"""What every process offers once it has made a variable: predictions, and a check."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import pymc as pm
import xarray as xr

from .._graph import inputs
from .._graph.inputs.labelled import with_labels
from .._graph.tools.tensors import Tensor
from .._methods.method import Method
from .._numerics import recycling
from .._numerics.jit import Floats
from .accuracy.report import Check
from .base.means import MeanFunction
from .base.posterior import Seed, check_point
from .base.traces import Trace
from .kriging.average import Averaging, Draws
from .recorder import Query, Recorder, points_to_check


class Process(ABC):
    """A Gaussian process. It hands each question to the `Recorder` that made its variable."""

    mean_func: MeanFunction
    _diag_by_default = False

    @abstractmethod
    def _recorders(self) -> Sequence[Recorder]:
        """Return all that have made its variables in the model at hand."""

    @abstractmethod
    def _places(self, X: Any, name: str) -> Any:
        """Return the places that the argument `name` stands for."""

    @abstractmethod
    def _route(self, query: Query) -> tuple[Recorder, Query]:
        """Return what answers a `query`, and the query as it takes it."""

    def conditional(
        self,
        name: str,
        Xnew: Any = None,
        pred_noise: bool = False,
        given: Mapping[str, Any] | None = None,
        jitter: float | None = None,
        *,
        index: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        r"""Add the field at new points to the model, given the data or the field of a prior.

        Its draws are joint across the points, and no ``(m, m)`` or ``(n, m)`` array is formed.
        For `Laplace` they are from the Gaussian at the mode.

        Parameters
        ----------
        name : str
        Xnew : array_like or pm.Data, shape (m, d)
            For a `MeshField`, by default the vertices; after its `prior`, a sparse matrix too.
        pred_noise : bool, default False
            Include the observation noise, which must be Gaussian.
        given : dict, optional
            To predict one summand of a sum of processes, give the sum as ``"gp"``. To condition
            on other data, give ``"X"`` with ``"y"`` and ``"sigma"``; for `Laplace`, with ``"y"``
            and ``"likelihood"``; for `Latent`, with ``"f"``.
        jitter : float, optional
            By default, the one that was fitted.
        index : array_like of int or pm.Data, shape (m,), optional
            For a stack, the field that each point reads. It may be one that no row read, or lie
            beyond `n_outputs`: a forecast. Without it, the result has shape ``(n_outputs, m)``.
        **kwargs
            Passed to the variable.

        Returns
        -------
        tensor, shape (m,), (replicates, m) or (n_outputs, m)

        Examples
        --------
        After the example of `Marginal`:

        >>> with model:
        ...     _ = gp.conditional("f_new", Xnew)
        ...     new = pm.sample_posterior_predictive(idata, var_names=["f_new"], progressbar=False)
        >>> new.posterior_predictive["f_new"].shape
        (2, 50, 10)
        """
        recorder, query = self._route(Query(Xnew, pred_noise, given, jitter, index))
        return recorder._conditional(name, query, kwargs)

    def predict(
        self,
        Xnew: Any = None,
        point: Mapping[str, Any] | None = None,
        diag: bool | None = None,
        pred_noise: bool = False,
        given: Mapping[str, Any] | None = None,
        jitter: float | None = None,
        model: pm.Model | None = None,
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
            As in `conditional`.
        point : dict, optional
            Values of the model's variables, such as `pm.find_MAP` returns.
        diag : bool, optional
            Return variances only. Use this for many points: the full covariance is ``(m, m)``.
            By default True for a `MeshField`, and otherwise False.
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
            For a stack, the field that each point reads. A stack needs `diag`.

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
        point, diag = check_point(point), self._diag_by_default if diag is None else diag
        recorder, query = self._route(Query(Xnew, pred_noise, given, jitter, index, model=model))
        moments = recorder._moments(query, point, diag)
        recycling.free_idle()
        return moments

    def predict_posterior(
        self,
        idata: Any,
        Xnew: Any = None,
        *,
        pred_noise: bool = False,
        draws: Draws = "auto",
        method: Method | None = None,
        given: Mapping[str, Any] | None = None,
        client: Any = None,
        random_seed: Seed = None,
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
            As in `conditional`.
        pred_noise : bool, default False
            Include the observation noise.
        draws : int, None or "auto", default "auto"
            The most posterior draws to use, chosen at random, at one factorisation each. None uses
            all of them. "auto" uses 100. With 1,000 points or more it factorises only at a few of
            those and interpolates between them, adding more until the answer has settled to about
            0.01 sd.
        method : optional
            A method to predict with, in place of this process's own. A mesh field needs none.
        given : dict, optional
            As in `conditional`.
        client : dask.distributed.Client, optional
            Spreads the draws and tiles over its workers. The numbers do not change.
        random_seed : optional
            Seeds the choice of draws.
        progressbar : bool, default True
        index : array_like of int, shape (m,), optional
            For a stack, the field that each point reads.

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
        method = None if method is None else inputs.check_method(method)
        recorder, query = self._route(Query(Xnew, pred_noise, given, index=index, method=method))
        found = recorder._average(query, idata, Averaging(draws, random_seed, progressbar, client))
        recycling.free_idle()
        return with_labels(found, query.Xnew)

    def check(
        self,
        idata: Any,
        *,
        Xnew: Any = None,
        draws: int = 100,
        method: Method | None = None,
        random_seed: Seed = None,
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
        On a mesh it weighs the cells' size against the fitted lengthscale, the `order` of a
        fractional field, and the Chebyshev series of a prior.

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
        Xnew, reports = None if Xnew is None else self._places(Xnew, "Xnew"), []
        for recorder in self._recorders():
            trace = Trace(idata, recorder._all_fitted()[-1].scope.model)
            points = points_to_check(trace, draws, random_seed)
            reports.append(recorder._check(trace, points, Xnew, finer, progressbar))
        return min(reports, key=lambda report: report.ok)
