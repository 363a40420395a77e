"""A field that is whitened by its Gaussian posterior given fixed pseudo-observations ``z``.

White noise drives a draw from that posterior. The noise's density is then tilted by
``p(z) / p(z | f)``, which leaves ``f`` with exactly its prior, whatever ``z`` is.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.graph.basic import Variable

from ..._graph import inputs
from ..._graph.gaussian.base import Gaussian
from ..._graph.pymc_internals import (
    printed_as,
    register_logprob,
    register_support_point,
    without_gp_warning,
)
from ..._graph.tools.evaluate import present_value
from ..._graph.tools.tensors import Tensor
from ..._numerics.jit import Floats
from .distributions import GaussianRV, as_logp, distribution_of, standard_normal

# So many times the size of the pseudo-observations stands in for an infinite sd.
_VAGUE = 1e4
# The sd of the sampled noise. PyMC's NUTS starts with one step size for all variables, and turns
# when the widest have turned, so noise that is much wider than the posteriors of the kernel's
# parameters makes its first hundred draws long. Narrower still, and its jitter of up to one would
# start a chain far in the tails.
_SCALE = 0.25


class _Whitening:
    """The noise `u` has a row for the smooth field, and one for any white part."""

    def __init__(self, gaussian: Gaussian, rows: int, residual: Tensor, sd: Tensor) -> None:
        self._rows, self._residual, self._sd, self._white = rows, residual, sd, gaussian.noise
        self._data = replace(gaussian, noise=gaussian.noise + sd**2)

    def _solve(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return ``(z - f) / sd``, and the log density of ``z`` less constants."""
        noise = self._data.noise
        logdet, solved, smooth = self._data.solve_colored(self._residual, u[..., 0, :])
        misfit = self._sd * (solved - smooth / (_SCALE * noise))
        if self._rows > 1:
            misfit -= pt.sqrt(self._white / noise) * u[..., 1, :] / _SCALE
        return misfit, pt.log(self._sd).sum() - (logdet + self._residual @ solved) / 2

    def field(self, u: Tensor) -> Tensor:
        """Return the field less its mean. On failure it is finite, and the density is ``-inf``."""
        return self._residual - self._sd * self._solve(u)[0]

    def logp(self, u: Tensor) -> Tensor:
        misfit, evidence = self._solve(u)
        white = -(((u / _SCALE) ** 2 + np.log(2 * np.pi * _SCALE**2)).sum(axis=(-2, -1))) / 2
        return pt.switch(self._data.ok, white + evidence + (misfit**2).sum(axis=-1) / 2, -np.inf)

    def draw(self, white: Tensor, spare: Tensor) -> Tensor:
        """Return `u` for a draw of the posterior given other ``z``, drawn from their own prior."""
        u, other = _SCALE * white, self._data.draw(spare[0], spare[1])
        pull = (other - self._residual) * (_SCALE / self._sd) ** 2
        return u + pt.grad(None, u, known_grads={self.field(u): pull})


@printed_as("Whitened")
class _WhitenedRV(GaussianRV):
    """The parameters start with the pseudo-observations less the mean, and their sds."""

    name = "whitened_noise"
    extended_signature = "[rng],[size],(n),(n),(n,d),(p),(n)->[rng],(k,w)"

    @staticmethod
    def static_length(gaussian: Gaussian, *vectors: Tensor) -> int | None:
        return None if gaussian.is_sum else GaussianRV.static_length(gaussian, *vectors)

    @classmethod
    def simulate(
        cls, rng: Variable, size: Tensor, gaussian: Gaussian, option: Any, *vectors: Tensor
    ) -> tuple[Variable, Tensor]:
        leading = () if rv_size_is_none(size) else tuple(size)
        rng, white = standard_normal((*leading, option, gaussian.white_length), rng)
        rng, spare = standard_normal((2, *leading, gaussian.noise.shape[0]), rng)
        return rng, _Whitening(gaussian, option, *vectors).draw(white, spare)


@register_logprob(_WhitenedRV)
def _logp(
    op: _WhitenedRV,
    values: Sequence[Tensor],
    rng: Variable,
    size: Tensor,
    *params: Tensor,
    **_: Any,
) -> Tensor:
    [u], (gaussian, [residual, sd]) = values, op.setting.unpack(params)
    return as_logp(_Whitening(gaussian, op.option, residual, sd).logp(u.astype("float64")))


@register_support_point(_WhitenedRV)
def _start(op: _WhitenedRV, rv: Tensor, rng: Variable, size: Tensor, *params: Tensor) -> Tensor:
    leading, (gaussian, _) = () if rv_size_is_none(size) else tuple(size), op.setting.unpack(params)
    return pt.zeros((*leading, op.option, gaussian.white_length), rv.dtype)


_WhitenedNoise = distribution_of(_WhitenedRV)


class Pseudo(NamedTuple):
    """Pseudo-observations, with a finite sd in every row."""

    values: Floats
    sd: Floats
    variance: float  #: About that of the informative ones.


def check_pseudo_observations(pseudo: Any, n: int) -> Pseudo:
    """Return what the user gave for `n` rows."""
    form = f"Give fixed numbers `(values, sd)`, of shape ({n},); `sd` may be one positive number."
    if not isinstance(pseudo, tuple | list) or len(pseudo) != 2:
        raise TypeError(f"`pseudo_observations` is not a pair. {form}")
    values, sd = (present_value(inputs.as_tensor(part, "pseudo_observations")) for part in pseudo)
    if values is None or sd is None or values.shape != (n,) or sd.shape not in ((), (n,)):
        raise ValueError(f"`pseudo_observations` do not fit `X`. {form}")
    if not np.all(sd > 0):
        raise ValueError(f"`pseudo_observations` have an sd that is not positive. {form}")
    known = np.isfinite(sd) + np.zeros(n, bool)
    inputs.require_finite(values := np.where(known, values, 0.0), "pseudo_observations")
    sd = np.broadcast_to(sd, n)
    if not known.any():
        raise ValueError("`pseudo_observations` all have an infinite sd. Leave them out.")
    weights, typical = (sd.min() / sd) ** 2, np.median(sd[known])
    deviations = values - np.average(values, weights=weights)
    variance = np.average(deviations**2, weights=weights) + sd.min() ** 2
    return Pseudo(values, np.where(known, sd, _VAGUE * (typical + np.abs(values).max())), variance)


def whitened_field(
    name: str, gaussian: Gaussian, mean: Tensor, pseudo: Pseudo, has_white: bool
) -> tuple[Tensor, Tensor]:
    """Add the noise `name` to the model, and return it and the field less its mean."""
    values, sd = pt.constant(pseudo.values), pt.constant(pseudo.sd)
    # In a sum, white variance is one of the parts.
    residual, rows = values - mean, 1 + (has_white and not gaussian.is_sum)
    u = without_gp_warning(_WhitenedNoise(name, gaussian, residual, sd, option=rows))
    return u, _Whitening(gaussian, rows, residual, sd).field(u.astype("float64"))
