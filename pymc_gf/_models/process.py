"""What the processes share: their settings, addition, prediction and check."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import pymc as pm
import xarray as xr
from pymc.gp.util import JITTER_DEFAULT

from .._graph import inputs
from .._graph.assembly import assemble
from .._graph.gaussian import Gaussian
from .._graph.host import Tensor
from .._graph.reference import Medians, Reference
from .._methods.method import Method
from .._numerics.jit import Floats
from . import checks
from .checks import Check
from .conditioning import Evidence, Target, joint_gaussian, mean_at, white_at_new
from .distributions import Conditional
from .posterior import posterior_of
from .prediction import Predictor, predict_at, predict_over

_ZERO_MEAN, _ZERO_COV = pm.gp.mean.Zero(), pm.gp.cov.Constant(0.0)


class Process(ABC):
    """A Gaussian process that can be conditioned on the variables named in `_conditioned_on`."""

    _conditioned_on: tuple[str, ...]
    _conditioned_by: str
    _predicts_noise = True
    _default_method: Method | None = None

    def __init__(
        self,
        *,
        mean_func: Any = _ZERO_MEAN,
        cov_func: Any = _ZERO_COV,
        method: Method | None = None,
    ) -> None:
        if not callable(mean_func):
            raise TypeError(
                f"`mean_func` is {mean_func!r}. Give a mean function such as "
                "`pm.gp.mean.Constant(c)`."
            )
        self.mean_func = mean_func
        self.cov_func = inputs.check_kernel(cov_func)
        self.method = inputs.check_method(self._default_method if method is None else method)
        self._method_given = method
        self._model: Any = None
        self._jitter: Any = JITTER_DEFAULT

    def __add__(self, other: Self) -> Self:
        if type(other) is not type(self):
            raise TypeError(f"Cannot add a {type(other).__name__} to a gf.{type(self).__name__}.")
        if self._method_given and other._method_given and self.method != other.method:
            raise ValueError(
                f"Cannot add processes with different methods, {self.method} and {other.method}. "
                "Give both the same method, or give it to one of them only."
            )
        return type(self)(
            mean_func=pm.gp.mean.Add(self.mean_func, other.mean_func),
            cov_func=self.cov_func + other.cov_func,
            method=self._method_given or other._method_given,
        )

    @abstractmethod
    def _observe(self, whole: Any, **given: Any) -> Evidence:
        """Return the evidence about the process `whole`, from the values in `_conditioned_on`."""

    def _gaussian(self, method: Method) -> tuple[Gaussian, Tensor]:
        """Return the Gaussian of what this process was conditioned on, and the residuals."""
        evidence = self._observe(self, **self._given())
        summands, jitter = [evidence.cov_func, evidence.noise], inputs.check_jitter(self._jitter)
        return assemble(
            method, summands, *inputs.coordinates(evidence.X), jitter
        ), evidence.residual

    def _log_density(self, method: Method) -> Tensor:
        gaussian, residual = self._gaussian(method)
        return gaussian.logp(residual)

    def _own_error(self) -> Tensor | None:
        """Return the error in that log density that no method would remove, if it has one."""
        return None

    def _given(self) -> dict[str, Any]:
        if not hasattr(self, "X"):
            raise AttributeError(
                f"There is nothing to condition on. Call `{self._conditioned_by}` first, or "
                f"pass `given` with the keys {self._conditioned_on}."
            )
        return {name: getattr(self, name) for name in self._conditioned_on}

    def _evidence(self, given: Mapping[str, Any] | None, pred_noise: bool) -> tuple[Evidence, Any]:
        """Return what to condition on, and the process that it is evidence of."""
        if pred_noise and not self._predicts_noise:
            raise ValueError(
                "`pred_noise` needs Gaussian noise. Predict the field, and pass draws of it "
                "through the likelihood."
            )
        given = dict(given or {})
        whole = given.pop("gp", self)
        names = self._conditioned_on
        if given and set(given) != set(names):
            raise ValueError(
                f"`given` has the keys {sorted(given)}. It takes 'gp', and all or none of {names}."
            )
        if not given:
            source = whole if hasattr(whole, "X") and not hasattr(self, "X") else None
            given = {name: getattr(source, name) for name in names} if source else self._given()
        return self._observe(whole, **given), whole

    def _method_within(self, whole: Any) -> Method:
        return self._method_given or getattr(whole, "method", self.method)

    def _conditional(
        self,
        name: str,
        Xnew: Any,
        pred_noise: bool,
        given: Any,
        jitter: Any,
        kwargs: dict[str, Any],
    ) -> Tensor:
        evidence, whole = self._evidence(given, pred_noise)
        target, jitter = Target(self.cov_func, pred_noise), inputs.check_jitter(jitter)
        Xnew, Xnew_now = inputs.coordinates(Xnew, "Xnew", evidence.X.type.shape[1])
        noise = white_at_new(evidence, target, Xnew, Xnew_now) + (0.0 if pred_noise else jitter)
        method = self._method_within(whole)
        gaussian = joint_gaussian(method, evidence, target, Xnew, Xnew_now, jitter, noise)
        inputs.check_dims(kwargs, len(Xnew_now), "Xnew")
        return Conditional(
            name, gaussian, mean_at(self.mean_func, Xnew), evidence.residual, **kwargs
        )

    def predict(
        self,
        Xnew: Any,
        point: Mapping[str, Any] | None = None,
        diag: bool = False,
        pred_noise: bool = False,
        given: Mapping[str, Any] | None = None,
        jitter: float = JITTER_DEFAULT,
        model: Any = None,
    ) -> tuple[Floats, Floats]:
        r"""Return the conditional mean and covariance at new points, for one set of parameters.

        .. math::

            \mu_* = m(X_*) + K_{*X} \Sigma^{-1} (y - m(X)), \qquad
            C_* = K_{**} - K_{*X} \Sigma^{-1} K_{X*}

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
        jitter : float, default 1e-6
            Added to the diagonal of the data's covariance, and of a full noise-free result.
        model : pm.Model, optional
            By default the enclosing model, or else the one that this process was used in.

        Returns
        -------
        mean : array, shape (m,) or (replicates, m)
        cov : array, shape (m, m), or (m,) with `diag`

        Examples
        --------
        >>> mean, variance = gp.predict(Xnew, point=pm.find_MAP(), diag=True)  # doctest: +SKIP
        """
        evidence, whole = self._evidence(given, pred_noise)
        model = model or pm.Model.get_context(error_if_none=False) or self._model
        model = model or getattr(whole, "_model", None)
        predictor = Predictor(
            self._method_within(whole),
            self.mean_func,
            evidence,
            Target(self.cov_func, pred_noise),
            Xnew,
            inputs.check_jitter(jitter),
            model,
            list(point or ()),
            Reference(point),
        )
        mean, spread = predict_at(predictor, point or {}, diag)
        if not diag and not pred_noise:
            spread.flat[:: len(spread) + 1] += jitter
        return mean, spread

    def predict_posterior(
        self,
        idata: Any,
        Xnew: Any,
        *,
        pred_noise: bool = False,
        draws: int | None = 100,
        method: Method | None = None,
        given: Mapping[str, Any] | None = None,
        client: Any = None,
        random_seed: Any = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        r"""Return the predictive mean and sd at new points, over the posterior.

        With :math:`\mu_s` and :math:`v_s` the conditional mean and variance at draw :math:`s`,

        .. math:: \text{mean} = \overline{\mu_s}, \qquad
            \text{sd}^2 = \overline{v_s} + \overline{(\mu_s - \text{mean})^2}.

        Draws are taken one at a time and new points in tiles, so memory stays bounded.

        Parameters
        ----------
        idata
            What `pm.sample` returned, or its posterior.
        Xnew : array_like, shape (m, d)
        pred_noise : bool, default False
            Include the observation noise.
        draws : int or None, default 100
            The most posterior draws to use, chosen at random. None uses all of them.
        method : optional
            A method to predict with, in place of this process's own.
        given : dict, optional
            As in `conditional`.
        client : dask.distributed.Client, optional
            Spreads the draws and tiles over its workers. The numbers do not change.
        random_seed : optional
            Seeds the choice of draws.
        progressbar : bool, default True

        Returns
        -------
        xarray.Dataset
            ``mean`` and ``sd`` along ``point``, after ``replicate`` if there are several. Its
            attribute ``draws`` is the number of draws used.

        Examples
        --------
        >>> field = gp.predict_posterior(pm.sample(), Xnew)  # doctest: +SKIP
        >>> lower = field["mean"] - 1.96 * field["sd"]  # doctest: +SKIP
        """
        posterior = posterior_of(idata)
        evidence, whole = self._evidence(given, pred_noise)
        fitted = self if self._model else whole
        predictor = Predictor(
            self._method_within(whole) if method is None else inputs.check_method(method),
            self.mean_func,
            evidence,
            Target(self.cov_func, pred_noise),
            Xnew,
            inputs.check_jitter(fitted._jitter),
            fitted._model or pm.Model.get_context(error_if_none=False),
            list(posterior.data_vars),
            Reference(Medians(posterior)),
        )
        return predict_over(predictor, posterior, draws, random_seed, progressbar, client)

    def check(
        self,
        idata: Any,
        *,
        draws: int = 100,
        method: Method | None = None,
        random_seed: Any = None,
        progressbar: bool = True,
    ) -> Check:
        r"""Measure how far the approximation could have moved the posterior.

        At each draw, the log density under a more accurate setting less that under this one is
        the log of an importance weight. If the weights are uneven, up to two still more accurate
        settings are tried, to find one that is good enough.

        For `Latent` the weights concern the whole field, so the verdict is on the safe side.

        Parameters
        ----------
        idata
            What the sampler returned, or its posterior.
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
        >>> print(gp.check(idata))  # doctest: +SKIP
        """
        finer = None if method is None else inputs.check_method(method)
        return checks.check(
            self._log_density,
            self._own_error(),
            self.method,
            finer,
            self._model,
            idata,
            draws,
            random_seed,
            progressbar,
        )
