"""Functions of distance, measured in one lengthscale or in one for each axis."""

import numpy as np
import pytensor.tensor as pt
from pymc.gp.cov import Stationary
from pytensor.tensor import TensorLike

from .._graph.kernels import adapter
from .._graph.kernels.matern import correlation
from .._graph.ops.pairs import PairSet
from .._graph.tools.tensors import Tensor, as_float64, safe_power
from ._base import Dims, PairKernel, limited, own_rule


class Isotropic(PairKernel, Stationary):
    def __init__(
        self,
        input_dim: int,
        ls: TensorLike | None = None,
        ls_inv: TensorLike | None = None,
        active_dims: Dims = None,
    ) -> None:
        ls, ls_inv = (None if value is None else as_float64(value) for value in (ls, ls_inv))
        super().__init__(input_dim, ls, ls_inv, active_dims)
        adapter.check_lengthscales(self, limited(self.ls, "ls", scalar=False))

    def _profile(self, u: Tensor) -> Tensor:
        raise NotImplementedError

    def full_from_distance(self, dist: TensorLike, squared: bool = False) -> Tensor:
        """Return the correlation at given distances.

        Parameters
        ----------
        dist : tensor_like
            In lengthscales.
        squared : bool, default False
            Whether `dist` holds their squares.

        Returns
        -------
        tensor, in the shape of `dist`
        """
        dist = as_float64(dist)
        return self._profile(dist if squared else dist**2)

    def _at_pairs(self, X: Tensor, pairs: PairSet) -> adapter.Term:
        key = X, *self.active_dims
        return adapter.tabulated(self._profile, adapter.active(self, X), self.ls, key)


adapter.rule_for(Isotropic)(own_rule)


class Compact(Isotropic):
    def _within(self, r: Tensor) -> Tensor:
        raise NotImplementedError

    def _profile(self, u: Tensor) -> Tensor:
        return self._within(safe_power(pt.minimum(u, 1.0), 0.5))

    def _at_pairs(self, X: Tensor, pairs: PairSet) -> adapter.Term:
        # Scaling the points puts the kink at one, which is an edge of the table's intervals.
        return adapter.Radial(adapter.scaled(adapter.active(self, X), self.ls), self._profile)


class Matern(Isotropic):
    r"""The Matern kernel with any smoothness, which may be sampled.

    .. math:: k(r) = \frac{2^{1-\nu}}{\Gamma(\nu)} x^\nu K_\nu(x), \qquad x = \sqrt{2\nu}\, r / \ell

    At ``nu`` = 1/2, 3/2 and 5/2 it equals `pm.gp.cov.Matern12`, `Matern32` and `Matern52`. The
    practical range, at which the correlation is about 0.14, is ``2 * ls``.

    Parameters
    ----------
    input_dim : int
    ls : scalar or shape (d,)
    nu : scalar, default 1.5
        The smoothness, above zero.
    ls_inv, active_dims : optional
        As in `pm.gp.cov.Matern32`.

    Examples
    --------
    >>> import pymc as pm, pymc_gf as gf
    >>> with pm.Model():
    ...     cov = gf.cov.Matern(2, ls=0.1, nu=pm.LogNormal("nu", 0, 0.5))
    """

    def __init__(
        self,
        input_dim: int,
        ls: TensorLike | None = None,
        nu: TensorLike = 1.5,
        *,
        ls_inv: TensorLike | None = None,
        active_dims: Dims = None,
    ) -> None:
        super().__init__(input_dim, ls, ls_inv, active_dims)
        self.nu = limited(nu, "nu")

    def _profile(self, u: Tensor) -> Tensor:
        return correlation(u, self.nu)

    def power_spectral_density(self, omega: TensorLike) -> Tensor:
        """Return the spectral density, for `pm.gp.HSGP`.

        Parameters
        ----------
        omega : tensor_like, shape (m, d)
            The frequencies.

        Returns
        -------
        tensor, shape (m,)
        """
        ls, half, nu = pt.ones(self.n_dims) * self.ls, self.n_dims / 2, self.nu
        level = pt.exp(pt.gammaln(nu + half) - pt.gammaln(nu)) * (2 * np.pi / nu) ** half
        return level * pt.prod(ls) * (1 + pt.dot(omega**2, ls**2) / (2 * nu)) ** -(nu + half)


class PoweredExponential(Isotropic):
    r"""The powered exponential, or stable, kernel.

    .. math:: k(r) = \exp\bigl(-(r / \ell)^\alpha\bigr)

    Parameters
    ----------
    input_dim : int
    ls : scalar or shape (d,)
    alpha : scalar, default 1
        Above zero and at most 2. The field is rougher for smaller values.
    ls_inv, active_dims : optional
        As in `pm.gp.cov.Matern32`.

    Examples
    --------
    >>> import pymc_gf as gf
    >>> cov = gf.cov.PoweredExponential(2, ls=0.1, alpha=1.5)
    """

    def __init__(
        self,
        input_dim: int,
        ls: TensorLike | None = None,
        alpha: TensorLike = 1.0,
        *,
        ls_inv: TensorLike | None = None,
        active_dims: Dims = None,
    ) -> None:
        super().__init__(input_dim, ls, ls_inv, active_dims)
        self.alpha = limited(alpha, "alpha", high=2)

    def _profile(self, u: Tensor) -> Tensor:
        return pt.exp(-safe_power(u, self.alpha / 2))


class GeneralizedCauchy(Isotropic):
    r"""The generalised Cauchy kernel, whose roughness and long memory are set apart.

    .. math:: k(r) = \bigl(1 + (r / \ell)^\alpha\bigr)^{-\beta / \alpha}

    Parameters
    ----------
    input_dim : int
    ls : scalar or shape (d,)
    alpha : scalar, default 1
        Above zero and at most 2. The field is rougher for smaller values.
    beta : scalar, default 1
        Above zero. Far away the correlation falls as :math:`r^{-\beta}`.
    ls_inv, active_dims : optional
        As in `pm.gp.cov.Matern32`.

    Examples
    --------
    >>> import pymc_gf as gf
    >>> cov = gf.cov.GeneralizedCauchy(2, ls=0.1, alpha=1.5, beta=0.5)
    """

    def __init__(
        self,
        input_dim: int,
        ls: TensorLike | None = None,
        alpha: TensorLike = 1.0,
        beta: TensorLike = 1.0,
        *,
        ls_inv: TensorLike | None = None,
        active_dims: Dims = None,
    ) -> None:
        super().__init__(input_dim, ls, ls_inv, active_dims)
        self.alpha, self.beta = limited(alpha, "alpha", high=2), limited(beta, "beta")

    def _profile(self, u: Tensor) -> Tensor:
        return pt.exp(-self.beta / self.alpha * pt.log1p(safe_power(u, self.alpha / 2)))


class Spherical(Compact):
    r"""The spherical kernel of geostatistics, for up to three dimensions.

    .. math:: k = 1 - \tfrac32 s + \tfrac12 s^3, \qquad s = \min(r / \ell, 1)

    Parameters
    ----------
    input_dim : int
    ls : scalar or shape (d,)
        The range, beyond which the correlation is zero.
    ls_inv, active_dims : optional
        As in `pm.gp.cov.Matern32`.

    Examples
    --------
    >>> import pymc_gf as gf
    >>> cov = gf.cov.Spherical(2, ls=900.0)
    """

    def __init__(
        self,
        input_dim: int,
        ls: TensorLike | None = None,
        *,
        ls_inv: TensorLike | None = None,
        active_dims: Dims = None,
    ) -> None:
        super().__init__(input_dim, ls, ls_inv, active_dims)
        if self.n_dims > 3:
            raise ValueError(
                f"The spherical kernel is not positive definite in {self.n_dims} dimensions. Use "
                "at most three `active_dims`, or `gf.cov.Wendland`."
            )

    def _within(self, r: Tensor) -> Tensor:
        return (1 - r) ** 2 * (1 + r / 2)


class Wendland(Compact):
    r"""Wendland's compactly supported polynomial kernels.

    With :math:`s = \min(r / \ell, 1)` and :math:`j = \lfloor d / 2 \rfloor + k + 1`, the kernel is
    :math:`(1 - s)^{j + k} p_k(s)`, where :math:`p_k` is the polynomial of degree :math:`k` that
    makes it :math:`2k` times differentiable. In two or three dimensions the default is

    .. math:: (1 - s)^4 (1 + 4 s).

    Parameters
    ----------
    input_dim : int
    ls : scalar or shape (d,)
        The range, beyond which the correlation is zero.
    k : {0, 1, 2, 3}, default 1
        The field is as smooth as a Matern field with ``nu = k + 1/2``.
    ls_inv, active_dims : optional
        As in `pm.gp.cov.Matern32`.

    Examples
    --------
    >>> import pymc_gf as gf
    >>> cov = gf.cov.Wendland(2, ls=0.3, k=2)
    """

    def __init__(
        self,
        input_dim: int,
        ls: TensorLike | None = None,
        k: int = 1,
        *,
        ls_inv: TensorLike | None = None,
        active_dims: Dims = None,
    ) -> None:
        super().__init__(input_dim, ls, ls_inv, active_dims)
        if not isinstance(k, int | np.integer) or not 0 <= k <= 3:
            raise ValueError(f"`k` is {k!r}. Give 0, 1, 2 or 3.")
        self.k = int(k)

    def _within(self, r: Tensor) -> Tensor:
        j = self.n_dims // 2 + self.k + 1
        coefficients = [
            [],
            [j + 1],
            [j + 2, (j + 1) * (j + 3) / 3],
            [j + 3, (2 * j**2 + 12 * j + 15) / 5, (j + 1) * (j + 3) * (j + 5) / 15],
        ][self.k]
        polynomial = 1 + sum(np.float64(c) * r**i for i, c in enumerate(coefficients, 1))
        return (1 - r) ** (j + self.k) * polynomial
