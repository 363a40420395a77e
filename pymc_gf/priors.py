"""Penalised-complexity priors for the range and the amplitude of a Matern field.

They shrink towards a field of infinite range and no variance, and are each set by one tail
probability. See Fuglstad, Simpson, Lindgren and Rue, "Constructing priors that penalize the
complexity of Gaussian random fields".
"""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorLike

from ._graph.tools.tensors import Tensor
from ._numerics.settings import check_number

__all__ = ["pc_amplitude", "pc_range"]


def pc_range(
    name: str, below: TensorLike, probability: float = 0.05, *, dim: int = 2, **kwargs: Any
) -> Tensor:
    r"""Add a range :math:`\rho` to the model, with :math:`P(\rho < \rho_0) = p`.

    .. math:: \pi(\rho) = \tfrac{d}{2} \lambda \rho^{-d/2 - 1} \exp(-\lambda \rho^{-d/2}),
        \qquad \lambda = -\rho_0^{d/2} \log p

    The family is the same in any unit, so it serves for a lengthscale too. The practical range of
    a Matern kernel, which R-INLA's prior is on, is ``2 * ls``.

    Parameters
    ----------
    name : str
    below : float or array_like
        A range :math:`\rho_0` that would be surprisingly short.
    probability : float, default 0.05
    dim : int, default 2
        The dimension :math:`d` of the domain: 2 for a sphere.
    **kwargs
        Passed to the variable: ``dims``, for one.

    Returns
    -------
    tensor
        The new random variable.

    Examples
    --------
    >>> import pymc as pm, pymc_gf as gf
    >>> with pm.Model():
    ...     ls = gf.priors.pc_range("range", below=0.1, probability=0.05) / 2
    """
    check_number("dim", dim, 1, whole=True)
    rate = _surprise(probability) * _threshold(below, "below") ** (dim / 2)
    kwargs.setdefault("default_transform", pm.distributions.transforms.log)
    return pm.CustomDist(
        name, rate, np.float64(dim / 2), dist=_frechet, class_name="PCRange", **kwargs
    )


def pc_amplitude(name: str, above: TensorLike, probability: float = 0.05, **kwargs: Any) -> Tensor:
    r"""Add a standard deviation :math:`\eta` to the model, with :math:`P(\eta > \eta_0) = p`.

    .. math:: \pi(\eta) = \lambda \exp(-\lambda \eta), \qquad \lambda = -\log(p) / \eta_0

    Parameters
    ----------
    name : str
    above : float or array_like
        A standard deviation :math:`\eta_0` that would be surprisingly large.
    probability : float, default 0.05
    **kwargs
        Passed to the variable.

    Returns
    -------
    tensor
        The new random variable.

    Examples
    --------
    >>> import pymc as pm, pymc_gf as gf
    >>> with pm.Model():
    ...     eta = gf.priors.pc_amplitude("eta", above=3.0, probability=0.05)
    """
    return pm.Exponential(name, _surprise(probability) / _threshold(above, "above"), **kwargs)


def _frechet(rate: Tensor, shape: Tensor, size: Any) -> Tensor:
    return pm.math.exp(pm.Gumbel.dist(pm.math.log(rate) / shape, 1 / shape, size=size))


def _surprise(probability: float) -> float:
    if not 0 < probability < 1:
        raise ValueError(f"`probability` is {probability!r}. Give a number between 0 and 1.")
    return -np.log(probability)


def _threshold(value: Any, name: str) -> Any:
    array = np.asarray(value, dtype=np.float64)
    if not np.all((array > 0) & (array < np.inf)):
        raise ValueError(f"`{name}` is {value!r}. Give a positive, finite number.")
    return array
