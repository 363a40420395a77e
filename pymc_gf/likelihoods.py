"""Distributions of data given a field, for `pymc_gf.Laplace`.

A parameter is one number or one for each row of `X`, and may be a model variable. `Custom`, or a
subclass of `Likelihood`, makes one from any PyMC distribution or log density.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ._graph.tools.tensors import Tensor

__all__ = [
    "Bernoulli",
    "Binomial",
    "Custom",
    "Gamma",
    "Likelihood",
    "NegativeBinomial",
    "Poisson",
    "StudentT",
]


class Likelihood:
    r"""The distribution :math:`p(y_i \mid f_i)` of each row, given the field there.

    A subclass writes `dist`, `logp` or both. The log density must have three derivatives in `f`.
    It need not be concave.

    Parameters
    ----------
    **parameters : scalar or shape (n,)
        Passed to those methods as tensors, less any rows where `y` is missing. Anything else, such
        as cut points, can be an attribute.

    Examples
    --------
    >>> import pymc as pm, pymc_gf as gf
    >>> class Proportion(gf.likelihoods.Likelihood):
    ...     def dist(self, f, nu):
    ...         return pm.Beta.dist(mu=pm.math.sigmoid(f), nu=nu)
    >>> likelihood = Proportion(nu=20.0)
    """

    def __init__(self, **parameters: Any) -> None:
        self.parameters = parameters

    def dist(self, f: Tensor, **parameters: Tensor) -> Tensor | None:
        """Return the data's distribution, from a ``.dist`` call.

        Parameters
        ----------
        f : tensor, shape (n,)
            The field.
        **parameters : tensor, scalar or shape (n,)

        Returns
        -------
        tensor of shape (n,), or None
            With None, the default, the model cannot draw data.
        """
        return None

    def logp(self, y: Tensor, f: Tensor, **parameters: Tensor) -> Tensor:
        """Return the log density of each row. By default it is that of `dist`.

        Parameters
        ----------
        y, f : tensor, shape (n,)
            The data and the field.
        **parameters : tensor, scalar or shape (n,)

        Returns
        -------
        tensor, shape (n,)
        """
        variable = self.dist(f, **parameters)
        if variable is None:
            raise TypeError(f"{type(self).__name__} needs a method `dist` or `logp`. Write one.")
        if variable.dtype.startswith("float"):
            return pm.logp(variable, y, warn_rvs=False)
        logp = pm.logp(variable, y.astype(variable.dtype), warn_rvs=False)
        return pt.switch(pt.eq(y, pt.floor(y)), logp, -np.inf)

    def faults(self, y: Tensor, **parameters: Tensor) -> dict[str, Tensor]:
        """Return, for each thing that can be wrong with the data, the rows where it is.

        Fixed data with a fault are refused in those words. Otherwise the density is ``-inf``.

        Parameters
        ----------
        y : tensor, shape (n,)
        **parameters : tensor, scalar or shape (n,)

        Returns
        -------
        dict
            From the words for a fault to a tensor of truth values, of shape ``(n,)``.
        """
        return {}


class Custom(Likelihood):
    r"""Any likelihood :math:`p(y_i \mid f_i)`, from a PyMC distribution or a log density.

    Parameters
    ----------
    dist : callable, optional
        ``dist(f, **parameters)`` returns a distribution, from a ``.dist`` call, of shape (n,).
    logp : callable, optional
        ``logp(y, f, **parameters)`` returns the log density of each row, of shape (n,). Without
        `dist`, the model cannot draw data.
    **parameters : scalar or shape (n,)
        The functions may also use model variables directly.

    Examples
    --------
    >>> import pymc as pm, pymc_gf as gf
    >>> with pm.Model():
    ...     psi = pm.Beta("psi", 2, 2)
    ...     likelihood = gf.likelihoods.Custom(
    ...         dist=lambda f: pm.ZeroInflatedPoisson.dist(psi=psi, mu=pm.math.exp(f))
    ...     )
    """

    def __init__(
        self,
        *,
        dist: Callable[..., Tensor] | None = None,
        logp: Callable[..., Tensor] | None = None,
        **parameters: Any,
    ) -> None:
        given = [function for function in (dist, logp) if function is not None]
        if not given or not all(map(callable, given)):
            raise TypeError("Give `dist`, a function of `f`, or `logp`, a function of `y` and `f`.")
        super().__init__(**parameters)
        self._dist, self._logp = dist, logp

    def dist(self, f: Tensor, **parameters: Tensor) -> Tensor | None:
        return None if self._dist is None else self._dist(f, **parameters)

    def logp(self, y: Tensor, f: Tensor, **parameters: Tensor) -> Tensor:
        return (self._logp or super().logp)(y, f, **parameters)


def _not_counts(value: Tensor) -> Tensor:
    return (value < 0) | (value > pt.floor(value))


def _not_positive(**parameters: Tensor) -> dict[str, Tensor]:
    return {f"`{name}` is not positive": value <= 0 for name, value in parameters.items()}


def _count_faults(y: Tensor, exposure: Tensor) -> dict[str, Tensor]:
    return {
        "`y` is not a count": _not_counts(y),
        "`exposure` is negative, or not a finite number": ~((exposure >= 0) & (exposure < np.inf)),
        "`y` is positive with an `exposure` of zero": pt.eq(exposure, 0) & (y > 0),
    }


def _log_exposure(exposure: Tensor) -> Tensor:
    """Return the logarithm, or zero for a row without exposure, whose density is left out."""
    return pt.log(pt.switch(exposure > 0, exposure, 1.0))


class Poisson(Likelihood):
    r"""Counts, :math:`y \sim \text{Poisson}(E\, e^f)`.

    Parameters
    ----------
    exposure : scalar or shape (n,), default 1
        :math:`E`: an area, a population or an expected count. A row where it is zero has a count
        of zero, and says nothing of the field.

    Examples
    --------
    >>> import pymc_gf as gf
    >>> likelihood = gf.likelihoods.Poisson(exposure=[120.0, 80.0, 310.0])
    """

    def __init__(self, exposure: Any = 1.0) -> None:
        super().__init__(exposure=exposure)

    def dist(self, f: Tensor, exposure: Tensor) -> Tensor:  # type: ignore[override]
        return pm.Poisson.dist(exposure * pt.exp(f))

    def logp(self, y: Tensor, f: Tensor, exposure: Tensor) -> Tensor:  # type: ignore[override]
        log_mean = f + _log_exposure(exposure)
        return pt.switch(exposure > 0, y * log_mean - pt.exp(log_mean) - pt.gammaln(y + 1), 0.0)

    def faults(self, y: Tensor, exposure: Tensor) -> dict[str, Tensor]:  # type: ignore[override]
        return _count_faults(y, exposure)


class Binomial(Likelihood):
    r"""Successes, :math:`y \sim \text{Binomial}\bigl(n, 1 / (1 + e^{-f})\bigr)`.

    Parameters
    ----------
    n : int or shape (n,)
        The trials.

    Examples
    --------
    >>> import pymc_gf as gf
    >>> likelihood = gf.likelihoods.Binomial(n=[162, 167, 88])
    """

    def __init__(self, n: Any) -> None:
        super().__init__(n=n)

    def dist(self, f: Tensor, n: Tensor) -> Tensor:  # type: ignore[override]
        return pm.Binomial.dist(n.astype("int64"), logit_p=f)

    def logp(self, y: Tensor, f: Tensor, n: Tensor) -> Tensor:  # type: ignore[override]
        ways = pt.gammaln(n + 1) - pt.gammaln(y + 1) - pt.gammaln(n - y + 1)
        return ways - y * pt.softplus(-f) - (n - y) * pt.softplus(f)

    def faults(self, y: Tensor, n: Tensor) -> dict[str, Tensor]:  # type: ignore[override]
        return {
            "`n` is not a count": _not_counts(n),
            "`y` is not a count of successes among the trials": _not_counts(y) | (y > n),
        }


class Bernoulli(Binomial):
    r"""Zeros and ones, with :math:`P(y = 1) = 1 / (1 + e^{-f})`.

    The Laplace approximation is at its weakest here. `pymc_gf.Laplace.check` measures it.

    Examples
    --------
    >>> import pymc_gf as gf
    >>> likelihood = gf.likelihoods.Bernoulli()
    """

    def __init__(self) -> None:
        super().__init__(1)


class NegativeBinomial(Likelihood):
    r"""Counts with mean :math:`\mu = E\, e^f` and variance :math:`\mu + \mu^2 / \alpha`.

    Parameters
    ----------
    alpha : scalar or shape (n,)
        As in `pm.NegativeBinomial`.
    exposure : scalar or shape (n,), default 1

    Examples
    --------
    >>> import pymc as pm, pymc_gf as gf
    >>> with pm.Model():
    ...     likelihood = gf.likelihoods.NegativeBinomial(pm.LogNormal("alpha", 1, 1))
    """

    def __init__(self, alpha: Any, exposure: Any = 1.0) -> None:
        super().__init__(alpha=alpha, exposure=exposure)

    def dist(self, f: Tensor, alpha: Tensor, exposure: Tensor) -> Tensor:  # type: ignore[override]
        return pm.NegativeBinomial.dist(mu=exposure * pt.exp(f), alpha=alpha)

    def logp(self, y: Tensor, f: Tensor, alpha: Tensor, exposure: Tensor) -> Tensor:  # type: ignore[override]
        log_odds = f + (_log_exposure(exposure) - pt.log(alpha))
        ways = pt.gammaln(y + alpha) - pt.gammaln(alpha) - pt.gammaln(y + 1)
        density = ways + y * log_odds - (y + alpha) * pt.softplus(log_odds)
        return pt.switch(exposure > 0, density, 0.0)

    def faults(self, y: Tensor, alpha: Tensor, exposure: Tensor) -> dict[str, Tensor]:  # type: ignore[override]
        return _count_faults(y, exposure) | _not_positive(alpha=alpha)


class Gamma(Likelihood):
    r"""Positive amounts with mean :math:`\mu = e^f` and variance :math:`\mu^2 / \alpha`.

    Parameters
    ----------
    alpha : scalar or shape (n,)
        The shape, as in `pm.Gamma`.

    Examples
    --------
    >>> import pymc_gf as gf
    >>> likelihood = gf.likelihoods.Gamma(alpha=4.0)
    """

    def __init__(self, alpha: Any) -> None:
        super().__init__(alpha=alpha)

    def dist(self, f: Tensor, alpha: Tensor) -> Tensor:  # type: ignore[override]
        return pm.Gamma.dist(alpha, alpha * pt.exp(-f))

    def logp(self, y: Tensor, f: Tensor, alpha: Tensor) -> Tensor:  # type: ignore[override]
        log_ratio = pt.log(y) - f
        constant = alpha * pt.log(alpha) - pt.log(y) - pt.gammaln(alpha)
        return constant + alpha * (log_ratio - pt.exp(log_ratio))

    def faults(self, y: Tensor, **parameters: Tensor) -> dict[str, Tensor]:
        return _not_positive(y=y, **parameters)


class StudentT(Likelihood):
    r"""Measurements with outliers, :math:`y = f + \sigma\, t_\nu`.

    Its log density is not concave. Where `sigma` is far below the field's variation between
    neighbours there can be several modes, and `pymc_gf.Laplace.check` measures the harm.

    Parameters
    ----------
    nu, sigma : scalar or shape (n,)
        As in `pm.StudentT`.

    Examples
    --------
    >>> import pymc_gf as gf
    >>> likelihood = gf.likelihoods.StudentT(nu=4.0, sigma=0.3)
    """

    def __init__(self, nu: Any, sigma: Any = 1.0) -> None:
        super().__init__(nu=nu, sigma=sigma)

    def dist(self, f: Tensor, nu: Tensor, sigma: Tensor) -> Tensor:  # type: ignore[override]
        return pm.StudentT.dist(nu, mu=f, sigma=sigma)

    def faults(self, y: Tensor, **parameters: Tensor) -> dict[str, Tensor]:
        return _not_positive(**parameters)
