"""A Gaussian process observed with Gaussian noise, with the field integrated out."""

import functools
from typing import Any

from .._graph.gaussian.assembly import assemble
from .._graph.gaussian.jitter import jitter_for, warn_if_large
from .._graph.inputs.observed import Observed
from .._graph.kernels.degrees import for_kernel
from .._graph.tools.evaluate import present_value
from .._graph.tools.tensors import Tensor
from .._graph.types import Kernel
from .._methods.method import Method
from .accuracy.probe import probed
from .base.data import GaussianData
from .base.distributions import Field
from .base.means import MeanFunction, mean_at
from .base.records import Record, all_rows
from .integrated import Integrated
from .kernel_process import ZERO_COV, ZERO_MEAN
from .kriging.conditioning import Evidence
from .on_cluster import OnCluster
from .recorder import Conditioned


class Marginal(Integrated):
    r"""A Gaussian process plus Gaussian noise: `pm.gp.Marginal` for large data.

    .. math:: y \sim N\bigl(m(X),\; K(X, X) + \mathrm{diag}(\sigma^2)\bigr)

    Parameters
    ----------
    mean_func : pm.gp.mean.Mean, default zero
    cov_func : pm.gp.cov.Covariance, default zero
    method : optional
        How the covariance is factorised. By default `HMatrix()`.
    client : dask.distributed.Client, optional
        Spreads the data, the plan and the factor over its workers, for `HMatrix` or
        `SparseCholesky`. `X`, `y` and `sigma` may then be Dask arrays, and `marginal_likelihood`
        adds a potential. The mean and the kernel must read all that varies by row from `X`.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_gf as gf
    >>> rng = np.random.default_rng(0)
    >>> X, Xnew = rng.random((300, 2)), rng.random((10, 2))
    >>> y = rng.normal(np.sin(6 * X[:, 0]), 0.3)
    >>> with pm.Model() as model:
    ...     gp = gf.Marginal(cov_func=pm.gp.cov.Matern32(2, ls=pm.LogNormal("ls", -1, 0.5)))
    ...     _ = gp.marginal_likelihood("y", X, y, sigma=pm.HalfNormal("sigma"))
    ...     idata = gf.fit(50, cores=1, random_seed=1, progressbar=False)
    """

    _data_type = GaussianData

    sigma = Conditioned()

    def __init__(
        self,
        *,
        mean_func: MeanFunction = ZERO_MEAN,
        cov_func: Kernel = ZERO_COV,
        method: Method | None = None,
        client: Any = None,
    ) -> None:
        if client is not None:
            raise TypeError(f"A {type(self).__name__} takes no `client`. Use `gf.Marginal` itself.")
        super().__init__(mean_func=mean_func, cov_func=cov_func, method=method)

    # The wrapping lets `help` and the manual show the real arguments.
    @functools.wraps(__init__, assigned=())  # type: ignore[misc]
    def __new__(cls, *arguments: Any, client: Any = None, **settings: Any) -> "Marginal":
        return super().__new__(ClusterMarginal if cls is Marginal and client is not None else cls)

    def _observe(self, whole: Any, data: GaussianData, jitter: Tensor | float | None) -> Evidence:
        rows = Observed(data.X, data.y)
        residual = rows.y - rows.take(mean_at(whole.mean_func, rows.everywhere))
        return Evidence(rows.X, residual, whole.cov_func, rows.noise_kernel(data.sigma))

    def _leave_one_out(self, record: Record) -> Tensor:
        gaussian, residual = self._gaussian(record, self.method)
        return gaussian.leave_one_out(residual)

    def marginal_likelihood(
        self,
        name: str,
        X: Any,
        y: Any,
        sigma: Any,
        jitter: float | None = None,
        **kwargs: Any,
    ) -> Tensor:
        r"""Add the observed variable :math:`y \sim N(m(X), K + \mathrm{diag}(\sigma^2))`.

        Parameters
        ----------
        name : str
        X : array_like or pm.Data, shape (n, d)
        y : array_like or pm.Data, shape (n,) or (replicates, n)
            Independent replicates share one factorisation. Rows with NaN or a mask are left out,
            with a warning.
        sigma : scalar, shape (n,), or pm.gp.cov.Covariance
            The standard deviation of the noise, or its kernel.
        jitter : float, optional
            A variance added to the diagonal. By default 1e-8 of the kernel's variance, or 1e-6 of
            it if a row has no noise.
        **kwargs
            Passed to the variable: ``dims``, for one.

        Returns
        -------
        tensor, in the shape of `y`

        Examples
        --------
        After the example of `Marginal`:

        >>> with pm.Model(coords={"site": range(300)}):
        ...     other = gf.Marginal(cov_func=pm.gp.cov.Matern32(2, ls=0.3))
        ...     _ = other.marginal_likelihood("y", X, y, sigma=0.1 + X[:, 1], dims="site")
        """
        X = for_kernel(X, self.cov_func)
        data = Observed(X, y)
        summands, keywords = [self.cov_func, data.noise_kernel(sigma)], data.keywords(name, kwargs)
        variance = jitter_for(jitter, self.cov_func, data.X, summands[1])
        gaussian = probed(
            self,
            lambda: assemble(self.method, summands, data.X, data.X_now, variance, for_data=True),
            data.X_now,
        )
        mean = data.take(mean_at(self.mean_func, data.everywhere))
        variable = Field(name, gaussian, mean, **keywords)
        if (known := present_value(data.y)) is not None:
            warn_if_large(jitter, known.var(), "`y`")
        points, y = data.given
        # As in `pm.gp`, the attribute `sigma` is a kernel, unless rows are taken from it.
        if len(data.rows) == data.count and all_rows(sigma) is sigma:
            sigma = summands[1]
        self._record(variable, X, GaussianData(points, y, sigma), variance)
        return variable


class ClusterMarginal(OnCluster, Marginal):
    """What `Marginal` returns if it is given a `client`."""
