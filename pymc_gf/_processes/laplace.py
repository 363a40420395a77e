"""A Gaussian process under a likelihood that is not Gaussian, with the field integrated out."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from .._graph import inputs
from .._graph.gaussian.assembly import latent_gaussian
from .._graph.gaussian.base import Gaussian
from .._graph.gaussian.jitter import fixed_jitter, is_default, jitter_for
from .._graph.inputs.observed import Observed
from .._graph.kernels.degrees import for_kernel
from .._graph.ops import laplace
from .._graph.ops.base import Named
from .._graph.ops.factor import as_batch, from_batch
from .._graph.pymc_internals import printed_as, register_logprob, register_support_point
from .._graph.tools.row_function import RowFunction
from .._graph.tools.tensors import Tensor
from .._methods.hmatrix import HMatrix
from .._methods.method import Method
from .._numerics.jit import Floats
from ..likelihoods import Likelihood
from .accuracy.probe import probed
from .base.data import LikelihoodData
from .base.distributions import GaussianRV, as_logp, distribution_of, leading_shape, standard_normal
from .base.means import mean_at
from .base.posterior import Evaluator
from .base.records import Record
from .integrated import Integrated
from .kriging.conditioning import Evidence
from .recorder import Conditioned
from .row_likelihood import check_rows, row_function

# A row has at least this share of the mean curvature, which keeps its noise finite.
_LEAST_CURVATURE = 1e-12
# Where the curvature is negative, a pseudo-observation gets this share of the typical one.
_STAND_IN = 0.05


def _least_curvature(curvature: Tensor | Floats) -> Tensor:
    # The last term serves where no row has any information.
    return _LEAST_CURVATURE * abs(curvature).mean() + 1e-100


class _Arguments(NamedTuple):
    """What the approximation is made from."""

    density: RowFunction
    gaussian: Gaussian
    y: Tensor
    mean: Tensor
    parameters: Tensor

    def apply(self, kind: type[laplace.LaplaceOp]) -> Named:
        density, gaussian, y, mean, parameters = self
        return kind(gaussian.planner, density).apply(
            places=gaussian.places, values=gaussian.values, mean=mean, y=y, parameters=parameters
        )


@printed_as("Laplace")
class _LaplaceRV(GaussianRV):
    """Data given a field. The parameters start with the mean, and those of the likelihood."""

    name = "laplace_data"
    extended_signature = "[rng],[size],(n),(q),(n,d),(p),(n)->[rng],(n)"

    @classmethod
    def simulate(
        cls, rng: Any, size: Any, gaussian: Gaussian, option: Any, *vectors: Tensor
    ) -> Any:
        mean, parameters = vectors
        rng, field = super().simulate(rng, size, gaussian, option, mean)
        fields = as_batch(field)
        rng, seeds = standard_normal((fields.shape[0], 4), rng)
        return rng, from_batch(laplace.DrawRows(option)(fields, parameters, seeds), field)


@register_logprob(_LaplaceRV)
def _logp(op: _LaplaceRV, values: Any, rng: Any, size: Any, *params: Any, **_: Any) -> Tensor:
    [y], (gaussian, vectors) = values, op.setting.unpack(params)
    return as_logp(_Arguments(op.option, gaussian, y, *vectors).apply(laplace.LaplaceDensity).logp)


@register_support_point(_LaplaceRV)
def _start(op: _LaplaceRV, rv: Tensor, rng: Any, size: Any, mean: Tensor, *_: Any) -> Tensor:
    return pt.ones((*leading_shape(size, mean), mean.shape[-1]), rv.dtype)


_LaplaceData = distribution_of(_LaplaceRV)


class Laplace(Integrated):
    r"""A Gaussian process under any row-wise likelihood, integrated out by Laplace's method.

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
    method : HMatrix, SparseCholesky, Wavelet or Dense, default ``HMatrix(rho=4)``
        ``HMatrix()`` is about four times faster, and `check` says whether it is enough.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_gf as gf
    >>> rng = np.random.default_rng(0)
    >>> X, counts = rng.random((300, 2)), rng.poisson(3, 300)
    >>> with pm.Model() as model:
    ...     gp = gf.Laplace(cov_func=pm.gp.cov.Matern32(2, ls=pm.LogNormal("ls", -1.5, 0.5)))
    ...     _ = gp.marginal_likelihood("y", X, counts, likelihood=gf.likelihoods.Poisson())
    """

    _data_type = LikelihoodData
    _predicts_noise = False
    _default_method = HMatrix(rho=4)

    likelihood = Conditioned()

    def _arguments(
        self, method: Method, given: LikelihoodData, jitter: Any
    ) -> tuple[Observed, _Arguments]:
        """Return the observed rows, and what their approximation is made from."""
        inputs.require_part(method, "gf.Laplace")
        data = Observed(given.X, given.y)
        mean = data.take(mean_at(self.mean_func, data.everywhere))
        if data.y.ndim > 1 or mean.ndim > 1:
            raise ValueError("`gf.Laplace` takes one field: `y` and the mean must have shape (n,).")
        density, parameters = row_function(given.likelihood, data)
        jitter = jitter_for(jitter, self.cov_func, data.X)
        jitter = jitter if is_default(jitter) else fixed_jitter(jitter)
        gaussian = latent_gaussian(method, [self.cov_func], data.X, data.X_now, jitter)
        return data, _Arguments(density, gaussian, data.y, mean, parameters)

    def _recorded(self, record: Record, method: Method) -> _Arguments:
        return self._arguments(method, record.data_as(LikelihoodData), record.jitter)[1]

    def _observe(self, whole: Any, data: LikelihoodData, jitter: Any) -> Evidence:
        rows, arguments = whole._arguments(whole.method, data, jitter)
        mode = arguments.apply(laplace.AtMode)
        least = _least_curvature(mode.curvature)
        noise = 1 / pt.switch(abs(mode.curvature) < least, least, mode.curvature)
        residual = mode.deviation + noise * mode.gradient
        return Evidence(rows.X, residual, whole.cov_func, pm.gp.cov.WhiteNoise(0.0), noise)

    def _covariance(self, record: Record, method: Method) -> Gaussian:
        return self._recorded(record, method).gaussian

    def _log_density(self, record: Record, method: Method) -> Tensor:
        return self._recorded(record, method).apply(laplace.LaplaceDensity).logp

    def _own_error(self, record: Record) -> Tensor:
        return self._recorded(record, self.method).apply(laplace.NextTerm).term

    def _leave_one_out(self, record: Record) -> Tensor:
        return self._recorded(record, self.method).apply(laplace.LaplaceLeaveOneOut).logp

    def marginal_likelihood(
        self,
        name: str,
        X: Any,
        y: Any,
        likelihood: Likelihood,
        jitter: float | None = None,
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
            One of that module, or your own distribution in `pymc_gf.likelihoods.Custom`.
        jitter : float, optional
            A variance added to the diagonal. By default 1e-6 of the kernel's variance.
        **kwargs
            Passed to the variable: ``dims``, for one.

        Returns
        -------
        tensor, shape (n,)

        Examples
        --------
        After the example of `Laplace`:

        >>> with pm.Model():
        ...     share = gf.Laplace(cov_func=pm.gp.cov.Matern32(2, ls=0.3))
        ...     _ = share.marginal_likelihood("y", X, counts, gf.likelihoods.Binomial(20))
        """
        X = for_kernel(X, self.cov_func)
        given = LikelihoodData(X, y, likelihood)
        data, (density, gaussian, _, mean, parameters) = self._arguments(self.method, given, jitter)
        check_rows(likelihood, density, parameters, data, mean)
        made = {self.method: gaussian}

        def build() -> Gaussian:
            return made.get(self.method) or self._arguments(self.method, given, jitter)[1].gaussian

        gaussian = probed(self, build, data.X_now, latent=True)
        variable = _LaplaceData(
            name, gaussian, mean, parameters, option=density, **data.keywords(name, kwargs)
        )
        self._warn_if_jitter_is_large(jitter, data.X)
        given = LikelihoodData(*data.given, likelihood)
        self._record(variable, X, given, jitter_for(jitter, self.cov_func, data.X))
        return variable

    def pseudo_observations(self, point: Any = None) -> tuple[Floats, Floats]:
        r"""Return Gaussian data that stand in for the real ones, for `Latent.prior`.

        A negative curvature :math:`W` is replaced by a small positive one, which keeps the mode.

        Parameters
        ----------
        point : dict, or what a sampler returned
            Values of the model's variables. Of a posterior, the median is taken.

        Returns
        -------
        values : array, shape (n,)
            :math:`\hat f + W^{-1} \nabla \log p(y \mid \hat f)`.
        sd : array, shape (n,)
            :math:`W^{-1/2}`. It is infinite for a missing row.

        Examples
        --------
        After the example of `Laplace`:

        >>> values, sd = gp.pseudo_observations({"ls": 0.3})
        >>> sd.shape
        (300,)
        """
        basis = self._basis()
        assert isinstance(basis.data, LikelihoodData)
        data, arguments = self._arguments(self.method, basis.data, basis.jitter)
        mode = arguments.apply(laplace.AtMode)
        if hasattr(point, "posterior"):
            point = {
                name: draws.median(("chain", "draw")) for name, draws in point.posterior.items()
            }
        outputs = [arguments.mean + mode.deviation, mode.gradient, mode.curvature]
        found = Evaluator(outputs, basis.scope, list(point or ()))(point or {})
        if not np.isfinite(found).all():
            raise np.linalg.LinAlgError("No mode was found at this `point`. Give plausible values.")
        values, sd = np.zeros(data.count), np.full(data.count, np.inf)
        field, gradient, curvature = found
        stand_in = _STAND_IN * np.median(np.abs(curvature))
        noise = 1 / (np.where(curvature < 0, stand_in, curvature) + _least_curvature(curvature))
        values[data.rows], sd[data.rows] = field + noise * gradient, np.sqrt(noise)
        return values, sd
