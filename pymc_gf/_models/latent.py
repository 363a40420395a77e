"""A Gaussian process as a prior, for any likelihood."""

from collections.abc import Mapping
from typing import Any

import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.gp.util import JITTER_DEFAULT
from pytensor.graph.basic import Variable

from .._graph import inputs, kernels
from .._graph.assembly import assemble, prior_gaussian
from .._graph.evaluate import present_value
from .._graph.gaussian import Gaussian
from .._graph.tensors import Tensor
from .._numerics.settings import check_number
from .conditioning import Evidence
from .distributions import Field
from .means import mean_at
from .probe import warn_if_poor
from .process import Process
from .recorder import Conditioned
from .stored import NOISE_SUFFIX, anchored, white_noise
from .whitened import whitened_field


class Latent(Process):
    r"""A Gaussian process prior: `pm.gp.Latent` for many points.

    .. math:: f \sim N\bigl(m(X),\; K(X, X)\bigr)

    Parameters
    ----------
    mean_func : pm.gp.mean.Mean, default zero
    cov_func : pm.gp.cov.Covariance, default zero
    method : optional
        How the covariance is factorised. By default `HMatrix()`.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_gf as gf
    >>> rng = np.random.default_rng(0)
    >>> X, counts = rng.random((5000, 2)), rng.poisson(3, 5000)
    >>> with pm.Model():
    ...     gp = gf.Latent(cov_func=pm.gp.cov.Matern32(2, ls=pm.LogNormal("ls", -1.5, 0.5)))
    ...     _ = pm.Poisson("counts", pm.math.exp(gp.prior("f", X)), observed=counts)
    """

    _conditioned_on = ("X", "f")
    _conditioned_by = "prior"

    f = Conditioned()

    def _observe(self, whole: Any, data: Mapping[str, Any], jitter: Any) -> Evidence:
        X, X_now = inputs.coordinates(data["X"])
        residual = inputs.vectors(data["f"], len(X_now), "f") - mean_at(whole.mean_func, X)
        return Evidence(X, residual, whole.cov_func, pm.gp.cov.WhiteNoise(0.0))

    def prior(
        self,
        name: str,
        X: Any,
        n_outputs: int = 1,
        reparameterize: bool = True,
        jitter: float = JITTER_DEFAULT,
        *,
        pseudo_observations: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        r"""Add the field :math:`f \sim N(m(X), K)` to the model.

        Parameters
        ----------
        name : str
        X : array_like or pm.Data, shape (n, d)
        n_outputs : int, default 1
            The number of independent fields. They share one factorisation.
        reparameterize : bool, default True
            Sample white noise ``z``, named ``name + "_rotated_"``, and set :math:`f = m + C z`
            with :math:`C C^\top = K`. Otherwise sample `f` itself, which mixes better when the
            data pin it down. For a kernel that is split into parts, ``z`` has an entry for each
            unknown of each part.
        jitter : float, default 1e-6
            A variance added to the diagonal.
        pseudo_observations : (values, sd), each of shape (n,), optional
            Fixed Gaussian data that roughly stand in for the real ones, such as
            `Laplace.pseudo_observations` returns. The sampled noise then drives the field's
            posterior given them. The model is the same for any choice, and NUTS mixes far better
            for a good one. It needs `HMatrix`, `SparseCholesky` or `Dense`, and one output.
        **kwargs
            Passed to the variable: ``dims``, for one.

        Returns
        -------
        tensor, shape (n,) or (n_outputs, n)

        Examples
        --------
        >>> f = gp.prior("f", X, dims="site")  # doctest: +SKIP
        """
        check_number("n_outputs", n_outputs, 1, whole=True)
        points, X_now = inputs.coordinates(X)
        kwargs = _size_as_shape(inputs.variable_keywords(kwargs), len(X_now), reparameterize)
        inputs.check_dims(kwargs, len(X_now), "X")
        variance = inputs.check_jitter(jitter)
        mean = mean_at(self.mean_func, points)
        leading = (n_outputs,) if n_outputs > 1 else tuple(mean.shape)[:-1]
        if not any(kwargs.get(key) is not None for key in ("dims", "shape", "size", "observed")):
            kwargs["shape"] = (*leading, points.shape[0])
        elif n_outputs > 1:
            _check_outputs(kwargs, n_outputs)
        if pseudo_observations is not None:
            inputs.require_part(self.method, "`pseudo_observations`")
            if leading or not reparameterize:
                raise ValueError("`pseudo_observations` need one output and `reparameterize=True`.")
        z, has_white = None, kernels.white_variance(self.cov_func, points) is not None
        if reparameterize:
            gaussian = prior_gaussian(
                self.method,
                self.cov_func,
                points,
                X_now,
                variance,
                whitened=pseudo_observations is not None,
                planned_at=anchored(name, points, X_now),
            )
        else:
            # Only a square root needs a kernel's own white noise to be compressed along with it.
            gaussian = assemble(
                self.method, [self.cov_func], points, X_now, variance, folded=not has_white
            )
        warn_if_poor(gaussian, X_now, latent=True)
        if reparameterize:
            if pseudo_observations is None:
                z, field = _colored(name, gaussian, points, kwargs)
            else:
                z, field = whitened_field(
                    name + NOISE_SUFFIX, gaussian, mean, pseudo_observations, len(X_now), has_white
                )
            field = (mean + field).astype(pytensor.config.floatX)
            f = pm.Deterministic(name, field, dims=kwargs.get("dims"))
        else:
            f = Field(name, gaussian, mean, **kwargs)
        self._warn_if_jitter_is_large(jitter, points)
        self.n_outputs, data = n_outputs, {"X": X if isinstance(X, Variable) else X_now, "f": f}
        self._record(f, data, jitter, n_outputs=n_outputs, white_noise=z)
        return f

    def conditional(
        self,
        name: str,
        Xnew: Any,
        given: Mapping[str, Any] | None = None,
        jitter: float | None = None,
        **kwargs: Any,
    ) -> Tensor:
        r"""Add the field at new points, :math:`f_* \mid f`, to the model.

        Parameters
        ----------
        name : str
        Xnew : array_like or pm.Data, shape (m, d)
        given : dict, optional
            To predict one summand of a sum of processes, give the sum as ``"gp"``. To condition
            on other values, give ``"X"`` and ``"f"``.
        jitter : float, optional
            By default, the one that was fitted.
        **kwargs
            Passed to the variable.

        Examples
        --------
        >>> gp.conditional("f_new", Xnew)  # doctest: +SKIP
        >>> pm.sample_posterior_predictive(idata, var_names=["f_new"])  # doctest: +SKIP
        """
        return self._conditional(name, Xnew, False, given, jitter, kwargs)


def _colored(
    name: str, gaussian: Gaussian, X: Tensor, kwargs: dict[str, Any]
) -> tuple[Tensor, Tensor]:
    """Add white noise to the model, and return it and the field less its mean."""
    if gaussian.is_sum:
        # Its noise has an entry for each unknown of each part, and not for each point.
        dims, shape = kwargs.get("dims"), kwargs.get("shape")
        if shape is None:
            lengths = pm.modelcontext(None).dim_lengths
            shape = [None] if isinstance(dims, str) else [lengths.get(dim) for dim in dims or ()]
        leading = tuple(shape)[:-1] if isinstance(shape, tuple | list) else ()
        kwargs = {key: value for key, value in kwargs.items() if key != "dims"}
        kwargs["shape"] = (*leading, gaussian.white_length)
    z = white_noise(name, gaussian.ok, X, **kwargs)
    field = gaussian.color(z)
    # The density is -inf after a failure, and NaN in `f` would hide that.
    return z, pt.switch(gaussian.ok, field, z[..., :1] if gaussian.is_sum else z)


def _size_as_shape(kwargs: dict[str, Any], n: int, reparameterize: bool) -> dict[str, Any]:
    """Read a `size` that ends in the number of points as the whole shape, in both forms."""
    if (size := kwargs.get("size")) is None or kwargs.get("shape") is not None:
        return kwargs
    lengths = present_value(inputs.as_tensor(size, "size"))
    if not reparameterize and (lengths is None or list(lengths.ravel()[-1:]) != [n]):
        return kwargs
    return {key: value for key, value in kwargs.items() if key != "size"} | {"shape": size}


def _check_outputs(kwargs: Mapping[str, Any], n_outputs: int) -> None:
    dims = kwargs.get("dims")
    if dims is not None and (isinstance(dims, str) or len(dims) < 2):
        raise ValueError(
            f"`n_outputs` is {n_outputs}, but `dims` names one axis. Give `dims=(outputs, points)`."
        )
