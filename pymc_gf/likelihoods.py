"""Distributions of data given a field, for `pymc_gf.Laplace`.

A parameter is one number or one for each row of `X`, and may be a model variable.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.random import basic as random

from ._engine.laplace import Link
from ._graph.evaluate import present_value
from ._graph.host import Tensor
from ._graph.observed import Observed
from ._numerics.jit import Floats

__all__ = ["Bernoulli", "Binomial", "Gamma", "Likelihood", "NegativeBinomial", "Poisson"]


class Likelihood(ABC):
    """The base of the likelihoods in this module."""

    _link: ClassVar[Link]
    _size_name: ClassVar[str] = "exposure"

    def __init__(self, size: Any = 1.0, alpha: Any = 1.0) -> None:
        self._size, self._alpha = size, alpha

    @staticmethod
    @abstractmethod
    def _terms(y: Tensor, size: Tensor, alpha: Tensor) -> tuple[Any, Any, Any, Any]:
        """Return offset, A, B and C, where the log-likelihood is ``A g - B c(g) + C``.

        ``g`` is the field plus the offset, and ``c`` is the link's function.
        """

    @staticmethod
    @abstractmethod
    def _draw(rng: Any, f: Tensor, size: Tensor, alpha: Tensor) -> tuple[Any, Tensor]:
        """Return the next generator, and data for the field `f`."""

    @staticmethod
    def _faults(y: Floats, size: Floats) -> dict[str, Any]:
        """Return, for each thing that can be wrong with the data, the rows where it is."""
        return {
            "`y` is not a count": (y < 0) | (y % 1 != 0),
            "`exposure` is not positive": size <= 0,
        }

    def _parameters(self, data: Observed) -> tuple[Tensor, Tensor]:
        """Check the data, and return the size and alpha of each observed row."""
        size, alpha = data.by_row(self._size, self._size_name), data.by_row(self._alpha, "alpha")
        y_now, size_now, alpha_now = (
            np.array(np.nan) if (now := present_value(tensor)) is None else now
            for tensor in (data.y, size, alpha)
        )
        faults = self._faults(y_now, size_now) | {"`alpha` is not positive": alpha_now <= 0}
        for fault, wrong in faults.items():
            if (rows := np.flatnonzero(wrong)).size:
                raise ValueError(
                    f"{fault} at {rows.size} point(s) (first: point {data.rows[rows[0]]}), which "
                    f"{type(self).__name__} does not allow. Correct those, or leave them out."
                )
        zeros = pt.zeros(data.X.shape[:1], "float64")
        return size + zeros, alpha + zeros


def _sampled(op: Any, rng: Any, *parameters: Tensor) -> tuple[Any, Tensor]:
    return op.make_node(rng, None, *parameters).outputs


class Poisson(Likelihood):
    r"""Counts, :math:`y \sim \text{Poisson}(E\, e^f)`.

    Parameters
    ----------
    exposure : scalar or shape (n,), default 1
        :math:`E`: an area, a population or an expected count.

    Examples
    --------
    >>> import pymc_gf as gf
    >>> likelihood = gf.likelihoods.Poisson(exposure=[120.0, 80.0, 310.0])
    """

    _link = Link.EXP

    def __init__(self, exposure: Any = 1.0) -> None:
        super().__init__(exposure)

    @staticmethod
    def _terms(y: Tensor, size: Tensor, alpha: Tensor) -> tuple[Any, Any, Any, Any]:
        return pt.log(size), y, 1.0, -pt.gammaln(y + 1)

    @staticmethod
    def _draw(rng: Any, f: Tensor, size: Tensor, alpha: Tensor) -> tuple[Any, Tensor]:
        return _sampled(random.poisson, rng, size * pt.exp(f))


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

    _link, _size_name = Link.SOFTPLUS, "n"

    def __init__(self, n: Any) -> None:
        super().__init__(n)

    @staticmethod
    def _terms(y: Tensor, size: Tensor, alpha: Tensor) -> tuple[Any, Any, Any, Any]:
        return 0.0, y, size, pt.gammaln(size + 1) - pt.gammaln(y + 1) - pt.gammaln(size - y + 1)

    @staticmethod
    def _draw(rng: Any, f: Tensor, size: Tensor, alpha: Tensor) -> tuple[Any, Tensor]:
        return _sampled(random.binomial, rng, size.astype("int64"), pt.sigmoid(f))

    @staticmethod
    def _faults(y: Floats, size: Floats) -> dict[str, Any]:
        return {
            "`n` is not a count": (size < 0) | (size % 1 > 0),
            "`y` is not a count of successes among the trials": (y < 0) | (y % 1 != 0) | (y > size),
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

    _link = Link.SOFTPLUS

    def __init__(self, alpha: Any, exposure: Any = 1.0) -> None:
        super().__init__(exposure, alpha)

    @staticmethod
    def _terms(y: Tensor, size: Tensor, alpha: Tensor) -> tuple[Any, Any, Any, Any]:
        constant = pt.gammaln(y + alpha) - pt.gammaln(alpha) - pt.gammaln(y + 1)
        return pt.log(size / alpha), y, y + alpha, constant

    @staticmethod
    def _draw(rng: Any, f: Tensor, size: Tensor, alpha: Tensor) -> tuple[Any, Tensor]:
        rng, rate = Gamma._draw(rng, f, size, alpha)
        return _sampled(random.poisson, rng, size * rate)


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

    _link = Link.EXP_OF_MINUS

    def __init__(self, alpha: Any) -> None:
        super().__init__(alpha=alpha)

    @staticmethod
    def _terms(y: Tensor, size: Tensor, alpha: Tensor) -> tuple[Any, Any, Any, Any]:
        return -pt.log(y), -alpha, alpha, alpha * pt.log(alpha) - pt.log(y) - pt.gammaln(alpha)

    @staticmethod
    def _draw(rng: Any, f: Tensor, size: Tensor, alpha: Tensor) -> tuple[Any, Tensor]:
        return _sampled(random.GammaRV(), rng, alpha, pt.exp(f) / alpha)

    @staticmethod
    def _faults(y: Floats, size: Floats) -> dict[str, Any]:
        return {"`y` is not positive": y <= 0}
