"""A field that is whitened by its Gaussian posterior given fixed pseudo-observations ``z``.

White noise drives a draw from the prior and a draw of the pseudo-noise, and kriging their sum turns
them into a draw from that posterior. The noise's density is then tilted by ``p(z) / p(z | f)``,
which leaves ``f`` with exactly its prior, whatever ``z`` is.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.logprob.abstract import _logprob

from .._graph import inputs
from .._graph.evaluate import present_value
from .._graph.factor_ops import as_batch
from .._graph.gaussian import Gaussian
from .._graph.host import Tensor
from .._numerics.jit import Floats
from .distributions import GaussianDistribution, GaussianRV, standard_normal

# Stands in for an infinite sd.
_VAGUE = 1e4


class _Whitening:
    """The noise `u` has rows for the pseudo-noise, the smooth field, and any white part."""

    def __init__(self, gaussian: Gaussian, rows: int, residual: Tensor, sd: Tensor) -> None:
        self._rows, self._residual, self._sd, self._white = rows, residual, sd, gaussian.noise
        self._prior = replace(gaussian, noise=pt.zeros_like(sd), folded=True)
        self._data = replace(gaussian, noise=gaussian.noise + sd**2)

    def _rough(self, u: Tensor) -> Any:
        return pt.sqrt(self._white) * u[..., 2, :] if self._rows > 2 else 0.0

    def solve(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return ``(z - f) / sd``, the log density of ``z`` less constants, and kriging weights."""
        # The residual is taken off after the solve. Before it, PyTensor would rearrange the sum
        # differently in the density and in the field, and they would no longer share the solve.
        draw, first = self._sd * u[..., 0, :] + self._rough(u), self._residual[None]
        logdet, solved = self._data.solve_colored(
            pt.concatenate([first, as_batch(draw)]),
            pt.concatenate([pt.zeros((1, self._sd.shape[0]), "float64"), as_batch(u[..., 1, :])]),
        )
        weights = solved[0] - solved[1:].reshape(draw.shape, ndim=draw.ndim)
        evidence = pt.log(self._sd).sum() - (logdet + self._residual @ solved[0]) / 2
        return u[..., 0, :] + self._sd * weights, evidence, weights

    def field(self, u: Tensor) -> Tensor:
        """Return the field less its mean. On failure it is finite, and the density is ``-inf``."""
        return self._residual - self._sd * self.solve(u)[0]

    def logp(self, u: Tensor) -> Tensor:
        misfit, evidence, _ = self.solve(u)
        white = -((u**2 + np.log(2 * np.pi)).sum(axis=(-2, -1))) / 2
        return pt.switch(self._data.ok, white + evidence + (misfit**2).sum(axis=-1) / 2, -np.inf)

    def draw(self, target: Tensor, start: Tensor) -> Tensor:
        """Move white noise `start` to where the field is the prior draw that `target` drives."""
        misfit, _, weights = self.solve(start)
        colored = self._prior.color(target[..., 1, :]) + self._rough(target)
        moved = target - pt.grad(None, target, known_grads={colored: weights})
        first = start[..., 0, :] - misfit + (self._residual - colored) / self._sd
        return moved[..., 0, :].set(first)


class _WhitenedRV(GaussianRV):
    """The parameters start with the pseudo-observations less the mean, and their sds."""

    name = "whitened_noise"
    extended_signature = "[rng],[size],(n),(n),(n,d),(p),(n)->[rng],(k,n)"
    _print_name = ("Whitened", "\\operatorname{Whitened}")

    @classmethod
    def simulate(
        cls, rng: Any, size: Any, gaussian: Gaussian, option: Any, *vectors: Tensor
    ) -> Any:
        leading = () if rv_size_is_none(size) else tuple(size)
        rng, white = standard_normal((2, *leading, option, gaussian.noise.shape[0]), rng)
        return rng, _Whitening(gaussian, option, *vectors).draw(white[0], white[1])


@_logprob.register(_WhitenedRV)
def _logp(op: _WhitenedRV, values: Any, rng: Any, size: Any, *params: Any, **_: Any) -> Tensor:
    whitening = _Whitening(op.gaussian(params), op.option, *params[:2])
    return whitening.logp(values[0].astype("float64")).astype(pytensor.config.floatX)


@_support_point.register(_WhitenedRV)
def _start(op: _WhitenedRV, rv: Tensor, rng: Any, size: Any, residual: Tensor, *_: Any) -> Tensor:
    leading = () if rv_size_is_none(size) else tuple(size)
    return pt.zeros((*leading, op.option, residual.shape[-1]), rv.dtype)


class _Whitened(GaussianDistribution):
    rv_type = _WhitenedRV
    rv_op = _WhitenedRV.rv_op


def _check(pseudo: Any, n: int) -> tuple[Floats, Floats]:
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
    return values, np.where(known, sd, _VAGUE * (1 + np.abs(values).max()))


def whitened_field(
    name: str, gaussian: Gaussian, mean: Tensor, pseudo: Any, n: int, has_white: bool
) -> Tensor:
    """Add the noise under this `name` to the model, and return the field less its mean."""
    values, sd = map(pt.constant, _check(pseudo, n))
    residual, rows = values - mean, 2 + has_white
    u = _Whitened(name, gaussian, residual, sd, option=rows)
    return _Whitening(gaussian, rows, residual, sd).field(u.astype("float64"))
