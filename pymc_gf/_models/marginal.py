"""A Gaussian process observed with Gaussian noise, with the field integrated out."""

import warnings
from collections.abc import Mapping
from typing import Any

import pymc as pm
from pymc.gp.util import JITTER_DEFAULT
from pytensor.graph.basic import Variable

from .._graph import inputs
from .._graph.assembly import assemble
from .._graph.host import Tensor
from .conditioning import mean_at
from .distributions import Field
from .process import Process, check_dims


class Marginal(Process):
    r"""A Gaussian process plus Gaussian noise: `pm.gp.Marginal` for large data.

    .. math:: y \sim N\bigl(m(X),\; K(X, X) + \mathrm{diag}(\sigma^2)\bigr)

    Parameters
    ----------
    mean_func : pm.gp.mean.Mean, default zero
    cov_func : pm.gp.cov.Covariance, default zero
    method : optional
        How the covariance is factorised. By default `HMatrix()`.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_gf as gf
    >>> X = np.random.default_rng(0).random((5000, 2))
    >>> y = np.sin(6 * X[:, 0])
    >>> with pm.Model():
    ...     ls = pm.LogNormal("ls", -1.5, 0.5)
    ...     gp = gf.Marginal(cov_func=pm.gp.cov.Matern32(2, ls=ls))
    ...     _ = gp.marginal_likelihood("y", X, y, sigma=pm.HalfNormal("sigma"))
    """

    _conditioned_on = ("X", "y", "sigma")
    _conditioned_by = "marginal_likelihood"

    def _observations(self, n: int, **given: Any) -> tuple[Tensor, Any]:
        return inputs.vectors(given["y"], n, "y"), inputs.noise_kernel(given["sigma"], n)

    def marginal_likelihood(
        self,
        name: str,
        X: Any,
        y: Any,
        sigma: Any,
        jitter: float = JITTER_DEFAULT,
        is_observed: bool = True,
        **kwargs: Any,
    ) -> Tensor:
        r"""Add the observed variable :math:`y \sim N(m(X), K + \mathrm{diag}(\sigma^2))`.

        Parameters
        ----------
        name : str
        X : array_like or pm.Data, shape (n, d)
        y : array_like or pm.Data, shape (n,) or (replicates, n)
            Independent replicates share one factorisation.
        sigma : scalar, shape (n,), or pm.gp.cov.Covariance
            The standard deviation of the noise, or its kernel.
        jitter : float, default 1e-6
            A variance added to the diagonal.
        is_observed : bool, default True
            Deprecated, as in `pm.gp`. For an unobserved field use `Latent`.
        **kwargs
            Passed to the variable: ``dims``, for one.

        Examples
        --------
        >>> gp.marginal_likelihood("y", X, y, sigma=0.3, dims="site")  # doctest: +SKIP
        """
        points, X_now = inputs.coordinates(X)
        noise = inputs.noise_kernel(sigma, len(X_now))
        if is_observed:
            inputs.vectors(y, len(X_now), "y")
            y = kwargs["observed"] = y if isinstance(y, Variable) else inputs.numbers(y, "y")
        else:
            message = "`is_observed` is deprecated. For an unobserved field use `gf.Latent`."
            warnings.warn(message, FutureWarning, stacklevel=2)
        check_dims(kwargs, len(X_now), "X")
        summands = [self.cov_func, noise]
        gaussian = assemble(self.method, summands, points, X_now, inputs.check_jitter(jitter))
        variable = Field(name, gaussian, mean_at(self.mean_func, points), **kwargs)
        self.X, self.y, self.sigma = X if isinstance(X, Variable) else X_now, y, noise
        self._model, self._jitter = pm.modelcontext(None), jitter
        return variable

    def conditional(
        self,
        name: str,
        Xnew: Any,
        pred_noise: bool = False,
        given: Mapping[str, Any] | None = None,
        jitter: float = JITTER_DEFAULT,
        **kwargs: Any,
    ) -> Tensor:
        r"""Add the field at new points given the data, :math:`f_* \mid y`, to the model.

        Its draws are joint across the points, and no ``(m, m)`` or ``(n, m)`` array is formed.

        Parameters
        ----------
        name : str
        Xnew : array_like or pm.Data, shape (m, d)
        pred_noise : bool, default False
            Include the observation noise.
        given : dict, optional
            To predict one summand of a sum of processes, give the sum as ``"gp"``. To condition
            on other data, give ``"X"``, ``"y"`` and ``"sigma"``.
        jitter : float, default 1e-6
        **kwargs
            Passed to the variable.

        Examples
        --------
        >>> gp.conditional("f_new", Xnew)  # doctest: +SKIP
        >>> pm.sample_posterior_predictive(idata, var_names=["f_new"])  # doctest: +SKIP
        """
        return self._conditional(name, Xnew, pred_noise, given, jitter, kwargs)
