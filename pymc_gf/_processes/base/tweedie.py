"""The Tweedie distribution, for amounts that are either exactly zero or positive."""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.logprob.transforms import LogTransform
from pymc.pytensorf import convert_observed_data, normalize_rng_param
from pytensor.graph.basic import Constant
from pytensor.tensor.random.basic import GammaRV, poisson
from pytensor.tensor.random.utils import normalize_size_param

from ..._graph.ops import tweedie
from ..._graph.pymc_internals import printed_as, register_default_transform
from ..._graph.tools.tensors import Tensor, as_float64

#: The interval in which each parameter lies. It is open, except that `mu` may be zero.
_BOUNDS = {"mu": (0, np.inf), "phi": (0, np.inf), "p": (1, 2)}


def _within(name: str, value: Any) -> Any:
    low, high = _BOUNDS[name]
    return (value >= low if name == "mu" else value > low) & (value < high)


def _in_bounds(*parameters: Tensor) -> list[Tensor]:
    return list(map(_within, _BOUNDS, parameters))


def _parameter(name: str, value: Any) -> Tensor:
    """Return a parameter as a tensor. A fixed one is checked at once."""
    tensor, (low, high) = as_float64(value), _BOUNDS[name]
    if isinstance(tensor, Constant):
        wrong = tensor.data[~_within(name, tensor.data)]
        if wrong.size:
            advice = " For p = 1 use `pm.Poisson`, and for p = 2 `pm.Gamma`." if name == "p" else ""
            sign = "<=" if name == "mu" else "<"
            raise ValueError(
                f"gf.Tweedie needs {low} {sign} {name} < {high}, and was given {wrong[0]}.{advice}"
            )
    return tensor


def _count_missing(observed: Any) -> int:
    """Return how many of the `observed` values PyMC would impute."""
    data = None if observed is None else convert_observed_data(observed)
    if not isinstance(data, np.ndarray):
        return 0
    return int(np.isnan(np.ma.filled(data.astype(float), np.nan)).sum())


@printed_as("Tweedie")
class TweedieRV(SymbolicRandomVariable):
    name = "tweedie"
    extended_signature = "[rng],[size],(),(),()->[rng],()"

    @classmethod
    def rv_op(cls, *parameters: Tensor, size: Any = None, rng: Any = None) -> Tensor:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        # Fresh inputs keep the inner graph from reaching past one parameter to another.
        mu, phi, p = inner = [parameter.type() for parameter in parameters]
        mu_is_valid, phi_is_valid, p_is_valid = _in_bounds(mu, phi, p)
        valid = mu_is_valid & phi_is_valid & p_is_valid
        rate, shape = tweedie.mean_count(pt.log(mu), phi, p), tweedie.gamma_shape(p)

        next_rng, count = poisson.make_node(rng, size, pt.switch(valid, rate, 0.0)).outputs
        # A sum of gamma variables is one gamma variable, whose shape must be positive.
        total_shape = pt.switch(count > 0, count * shape, 1.0)
        next_rng, total = GammaRV().make_node(next_rng, size, total_shape, np.float64(1)).outputs
        draws = pt.switch(count > 0, total * phi * (p - 1) * mu ** (p - 1), 0.0)
        draws = pt.switch(valid, draws, np.nan).astype(pytensor.config.floatX)
        return cls(inputs=[rng, size, *inner], outputs=[next_rng, draws])(rng, size, *parameters)


class Tweedie(Continuous):
    r"""The Tweedie distribution, with mean `mu` and variance ``phi * mu**p``, for ``1 < p < 2``.

    It suits amounts such as catches, rainfall and claims. A value is the sum of a Poisson number of
    gamma variables, and is exactly zero if that number is:

    .. math::

        y = \sum_{i=1}^N g_i, \quad
        N \sim \mathrm{Poisson}\left(\frac{\mu^{2-p}}{\phi (2-p)}\right),

        g_i \sim \mathrm{Gamma}\left(\text{shape } \frac{2-p}{p-1},
        \text{ scale } \phi (p-1) \mu^{p-1}\right)

    Parameters
    ----------
    mu : tensor_like
        The mean. Where it is zero, as for no exposure, the value is zero.
    phi : tensor_like
        The dispersion, which is positive.
    p : tensor_like
        The power, between 1 and 2. The three parameters broadcast against each other.

    Notes
    -----
    The log density is accurate to about 1e-10. It has derivatives of any order in `mu`, and first
    derivatives in `phi` and `p`. There is no `logcdf`, so it cannot be censored or truncated.

    Use it for observed data and for forward draws. A sampler cannot move between zero and the
    positive values, so missing data are refused, and so is sampling an unobserved variable.

    References
    ----------
    Dunn and Smyth (2005). Series evaluation of Tweedie exponential dispersion model densities.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_gf as gf
    >>> with pm.Model():
    ...     mu, phi = pm.LogNormal("mu"), pm.HalfNormal("phi", 5)
    ...     p = pm.Uniform("p", 1, 2)
    ...     catch = gf.Tweedie("catch", mu=mu, phi=phi, p=p, observed=np.array([0.0, 3.2, 0.4]))
    """

    rv_type = TweedieRV
    rv_op = TweedieRV.rv_op

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> Tensor:
        if missing := _count_missing(observed):
            raise ValueError(
                f"{missing} of the observed values of {name!r} are missing. "
                "gf.Tweedie cannot impute them, because a sampler cannot move between zero and "
                "the positive values. Leave those rows out, and draw them afterwards with "
                "`pm.sample_posterior_predictive`."
            )
        if observed is None:
            # No choice of transform makes it fit for a sampler.
            kwargs["default_transform"] = _ForwardOnly()
        return super().__new__(cls, name, *args, observed=observed, **kwargs)

    @classmethod
    def dist(cls, mu: Any, phi: Any, p: Any, **kwargs: Any) -> Tensor:  # type: ignore[override]
        """Return a Tweedie variable that belongs to no model.

        Parameters
        ----------
        mu, phi, p : tensor_like
            As in `Tweedie`.
        **kwargs
            As for any PyMC distribution: ``shape``, for one.

        Returns
        -------
        tensor, in the shape that the parameters broadcast to
        """
        return super().dist(list(map(_parameter, _BOUNDS, (mu, phi, p))), **kwargs)

    # PyMC calls these two as plain functions.

    def support_point(rv: Tensor, size: Tensor, mu: Tensor, phi: Tensor, p: Tensor) -> Tensor:
        if rv_size_is_none(size):
            size = implicit_size_from_params(mu, phi, p, ndims_params=(0, 0, 0))
        return pt.full(size, mu, dtype=rv.dtype)

    def logp(value: Tensor, mu: Tensor, phi: Tensor, p: Tensor) -> Tensor:
        density = tweedie.log_density(value, mu, phi, p)
        return check_parameters(density, *_in_bounds(mu, phi, p), msg="mu >= 0, phi > 0, 1 < p < 2")


class _ForwardOnly(LogTransform):
    """The transform of an unobserved variable. It refuses to give a sampler a density."""

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        raise ValueError(
            "An unobserved gf.Tweedie variable cannot be sampled, because a sampler cannot move "
            "between zero and the positive values. If nothing observed depends on it, add it after "
            "the fit, and draw it with `gf.predict` or `pm.sample_posterior_predictive`. Otherwise "
            "use a positive distribution such as `pm.Gamma`."
        )


@register_default_transform(TweedieRV)
def _transform(op: TweedieRV, rv: Tensor) -> LogTransform:
    return _ForwardOnly()
