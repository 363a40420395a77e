"""A Gaussian process under a likelihood that is not Gaussian, with the field integrated out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.gp.util import JITTER_DEFAULT
from pymc.logprob.abstract import _logprob

from .._graph import inputs, laplace_ops
from .._graph.assembly import assemble
from .._graph.gaussian import Gaussian
from .._graph.host import Tensor, as_float64
from .._graph.observed import Observed
from .._graph.op import HostOp, Input, Output
from .._methods.hmatrix import HMatrix
from .._methods.method import Method
from .._numerics.jit import Floats
from ..likelihoods import Likelihood
from .conditioning import Evidence
from .distributions import GaussianDistribution, GaussianRV, as_logp, leading_shape
from .marginal import Integrated
from .means import mean_at
from .posterior import Evaluator
from .probe import warn_if_poor
from .process import Conditioned
from .records import Record


@dataclass(frozen=True)
class _Valid(HostOp):
    """Return 1 if the likelihood allows these data, and 0 if not."""

    family: type[Likelihood]

    inputs = tuple(Input(name, smooth=False) for name in ("y", "size", "alpha"))
    outputs = (Output("valid", (), smooth=False),)

    def compute(self, y: Floats, size: Floats, alpha: Floats) -> Mapping[str, Any]:  # type: ignore[override]
        faults = [*self.family._faults(y, size).values(), alpha <= 0]
        return {"valid": not any(np.any(rows) for rows in faults)}


class _Arguments(NamedTuple):
    """What the approximation is made from."""

    family: type[Likelihood]
    gaussian: Gaussian
    y: Tensor
    mean: Tensor
    size: Tensor
    alpha: Tensor

    def apply(self, kind: type[laplace_ops.LaplaceOp]) -> tuple[Any, Tensor]:
        """Return the outputs of an Op on the approximation, and the constant of each row."""
        gaussian, y = self.gaussian, as_float64(self.y)
        # The data were checked when the model was built, but may have been replaced since.
        y = pt.switch(_Valid(self.family)(y, self.size, self.alpha) > 0, y, np.nan)
        offset, A, B, constant = self.family._terms(y, self.size, self.alpha)
        zeros = pt.zeros_like(gaussian.noise)
        op = kind(gaussian.planner, self.family._link, gaussian.nugget)
        return op(*gaussian.tensors, self.mean + offset, A + zeros, B + zeros), constant

    def log_density(self) -> Tensor:
        (logp, *_), constant = self.apply(laplace_ops.LaplaceDensity)
        return logp + constant.sum()


class _LaplaceRV(GaussianRV):
    """Data given a field. The parameters start with the mean, the size and alpha."""

    name = "laplace_data"
    extended_signature = "[rng],[size],(n),(n),(n),(n,d),(p),(n)->[rng],(n)"
    _print_name = ("Laplace", "\\operatorname{Laplace}")

    @classmethod
    def simulate(
        cls, rng: Any, size: Any, gaussian: Gaussian, option: Any, *vectors: Tensor
    ) -> Any:
        mean, *parameters = vectors
        rng, field = super().simulate(rng, size, gaussian, option, mean)
        return option._draw(rng, field, *parameters)


@_logprob.register(_LaplaceRV)
def _logp(op: _LaplaceRV, values: Any, rng: Any, size: Any, *params: Any, **_: Any) -> Tensor:
    [y], (gaussian, vectors) = values, op.setting.unpack(params)
    return as_logp(_Arguments(op.option, gaussian, y, *vectors).log_density())


@_support_point.register(_LaplaceRV)
def _start(op: _LaplaceRV, rv: Tensor, rng: Any, size: Any, mean: Tensor, *_: Any) -> Tensor:
    return pt.ones((*leading_shape(size, mean), mean.shape[-1]), rv.dtype)


class _LaplaceData(GaussianDistribution):
    rv_type = _LaplaceRV
    rv_op = _LaplaceRV.rv_op


class Laplace(Integrated):
    r"""A Gaussian process under counts, proportions or amounts, integrated out by Laplace's method.

    With the mode :math:`\hat f`, and the likelihood's curvature :math:`W` there,

    .. math:: \log p(y) \approx \log p(y \mid \hat f)
        - \tfrac12 (\hat f - m)^\top K^{-1} (\hat f - m) - \tfrac12 \log\det(I + K W).

    The gradient is that of this expression, with the movement of the mode. Only the few other
    parameters are left to sample. Prediction concerns :math:`f`, on the scale of the link.

    Parameters
    ----------
    mean_func : pm.gp.mean.Mean, default zero
    cov_func : pm.gp.cov.Covariance, default zero
        `WhiteNoise` in it is an independent effect for each row.
    method : HMatrix or Dense, default ``HMatrix(rho=4)``
        ``HMatrix()`` is about four times faster, and `check` says whether it is enough.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_gf as gf
    >>> rng = np.random.default_rng(0)
    >>> X, counts = rng.random((5000, 2)), rng.poisson(3, 5000)
    >>> with pm.Model():
    ...     gp = gf.Laplace(cov_func=pm.gp.cov.Matern32(2, ls=pm.LogNormal("ls", -1.5, 0.5)))
    ...     _ = gp.marginal_likelihood("y", X, counts, likelihood=gf.likelihoods.Poisson())
    """

    _conditioned_on = ("X", "y", "likelihood")
    _predicts_noise = False
    _default_method = HMatrix(rho=4)

    likelihood = Conditioned()

    def _arguments(
        self, method: Method, given: Mapping[str, Any], jitter: Any
    ) -> tuple[Observed, _Arguments]:
        """Return the observed rows, and what their approximation is made from."""
        likelihood = given["likelihood"]
        inputs.require_exact_noise(method, "gf.Laplace")
        if not isinstance(likelihood, Likelihood):
            raise TypeError(
                f"`likelihood` is {likelihood!r}. Give an instance such as "
                "`gf.likelihoods.Poisson()`. For Gaussian data use `gf.Marginal`."
            )
        data = Observed(given["X"], given["y"])
        mean = data.take(mean_at(self.mean_func, data.everywhere))
        if data.y.ndim > 1 or mean.ndim > 1:
            raise ValueError("`gf.Laplace` takes one field: `y` and the mean must have shape (n,).")
        gaussian = assemble(method, [self.cov_func], data.X, data.X_now)
        gaussian = replace(gaussian, nugget=inputs.fixed_jitter(jitter))
        size, alpha = likelihood._parameters(data)
        return data, _Arguments(type(likelihood), gaussian, data.y, mean, size, alpha)

    def _recorded(self, record: Record, method: Method) -> _Arguments:
        return self._arguments(method, record.data, record.jitter)[1]

    def _observe(self, whole: Any, data: Mapping[str, Any], jitter: Any) -> Evidence:
        rows, arguments = whole._arguments(whole.method, data, jitter)
        (residual, noise), _ = arguments.apply(laplace_ops.PseudoData)
        return Evidence(rows.X, residual, whole.cov_func, pm.gp.cov.WhiteNoise(pt.sqrt(noise)))

    def _log_density(self, record: Record, method: Method) -> Tensor:
        return self._recorded(record, method).log_density()

    def _own_error(self, record: Record) -> Tensor:
        return self._recorded(record, self.method).apply(laplace_ops.NextTerm)[0]

    def _leave_one_out(self, record: Record) -> Tensor:
        return pt.add(*self._recorded(record, self.method).apply(laplace_ops.LaplaceLeaveOneOut))

    def marginal_likelihood(
        self,
        name: str,
        X: Any,
        y: Any,
        likelihood: Likelihood,
        jitter: float = JITTER_DEFAULT,
        **kwargs: Any,
    ) -> Tensor:
        """Add the observed variable, with the field integrated out.

        Parameters
        ----------
        name : str
        X : array_like or pm.Data, shape (n, d)
        y : array_like or pm.Data, shape (n,)
            Rows with NaN or a mask are left out, with a warning.
        likelihood : pymc_gf.likelihoods.Likelihood
        jitter : float, default 1e-6
            A variance added to the diagonal.
        **kwargs
            Passed to the variable: ``dims``, for one.

        Examples
        --------
        >>> gp.marginal_likelihood("y", X, y, gf.likelihoods.Binomial(trials))  # doctest: +SKIP
        """
        given = {"X": X, "y": y, "likelihood": likelihood}
        data, (family, gaussian, _, *vectors) = self._arguments(self.method, given, jitter)
        warn_if_poor(gaussian, [self.cov_func], data.X_now, latent=True)
        variable = _LaplaceData(
            name, gaussian, *vectors, option=family, **data.keywords(name, kwargs)
        )
        self._warn_if_jitter_is_large(jitter, data.X)
        given["X"], given["y"] = data.given
        self._record(variable, given, jitter)
        return variable

    def conditional(
        self,
        name: str,
        Xnew: Any,
        given: Mapping[str, Any] | None = None,
        jitter: float | None = None,
        **kwargs: Any,
    ) -> Tensor:
        r"""Add the field at `Xnew`, shape ``(m, d)``, from the Gaussian at the mode.

        Give `X` itself for draws of the field at the data. The rest is as in
        `Marginal.conditional`, and `given` takes ``"likelihood"`` in place of ``"sigma"``.

        Examples
        --------
        >>> gp.conditional("f", X)  # doctest: +SKIP
        >>> pm.sample_posterior_predictive(idata, var_names=["f"])  # doctest: +SKIP
        """
        return self._conditional(name, Xnew, False, given, jitter, kwargs)

    def pseudo_observations(self, point: Any = None) -> tuple[Floats, Floats]:
        r"""Return Gaussian data that stand in for the real ones, for `Latent.prior`.

        They are the values :math:`\hat f + W^{-1} \nabla \log p(y \mid \hat f)` and the standard
        deviations :math:`W^{-1/2}`, each of shape ``(n,)``. A missing row has an infinite sd.

        Parameters
        ----------
        point : dict, or what a sampler returned
            Values of the model's variables. Of a posterior, the median is taken.

        Examples
        --------
        >>> pseudo = pilot.pseudo_observations(gf.fit(100))  # doctest: +SKIP
        """
        basis = self._basis()
        data, arguments = self._arguments(self.method, basis.data, basis.jitter)
        (residual, noise), _ = arguments.apply(laplace_ops.PseudoData)
        if hasattr(point, "posterior"):
            point = {
                name: draws.median(("chain", "draw")) for name, draws in point.posterior.items()
            }
        outputs = [arguments.mean + residual, pt.sqrt(noise)]
        found = Evaluator(outputs, basis.scope, list(point or ()))(point or {})
        if not np.isfinite(found).all():
            raise np.linalg.LinAlgError("No mode was found at this `point`. Give plausible values.")
        values, sd = np.zeros(data.count), np.full(data.count, np.inf)
        values[data.rows], sd[data.rows] = found
        return values, sd
