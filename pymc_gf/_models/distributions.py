"""Fields as PyMC random variables, with densities and draws."""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.basic import normal
from pytensor.tensor.random.utils import normalize_size_param

from .._graph.gaussian import Gaussian
from .._graph.host import Tensor
from .._graph.planner import Planner

#: The planner of a `Gaussian`, whether it is folded, and its nugget.
Setting = tuple[Planner, bool, float | None]


def standard_normal(shape: Any, rng: Any) -> tuple[Any, Tensor]:
    return normal.make_node(rng, shape, np.float64(0), np.float64(1)).outputs


def leading_shape(size: Tensor, *vectors: Tensor) -> tuple[Tensor, ...]:
    """Return `size`, or without one the broadcast shape of all but the last axis of `vectors`."""
    if not rv_size_is_none(size):
        return tuple(size)
    return tuple(pt.broadcast_shape(*(vector[..., 0] for vector in vectors)))


class GaussianRV(SymbolicRandomVariable):
    """A variable whose last parameters are the tensors of a `Gaussian`.

    `setting` is the rest of that Gaussian, and `option` whatever else a subclass fixes.
    """

    def __init__(self, *args: Any, setting: Setting, option: Any, **kwargs: Any) -> None:
        self.setting, self.option = setting, option
        super().__init__(*args, **kwargs)

    @classmethod
    def rv_op(
        cls, *params: Tensor, setting: Setting, option: Any, size: Any = None, rng: Any = None
    ) -> Tensor:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        # Fresh inputs keep the inner graph from reaching past one parameter to another.
        inner = [param.type() for param in params]
        next_rng, draws = cls.simulate(rng, size, _gaussian(setting, inner), option, *inner[:-3])
        draws = pt.specify_shape(draws, (*[None] * (draws.ndim - 1), params[0].type.shape[-1]))
        op = cls(
            inputs=[rng, size, *inner],
            outputs=[next_rng, draws.astype(pytensor.config.floatX)],
            setting=setting,
            option=option,
        )
        return op(rng, size, *params)

    @classmethod
    def simulate(
        cls, rng: Any, size: Any, gaussian: Gaussian, option: Any, *vectors: Tensor
    ) -> Any:
        """Return the next generator, and draws."""
        shape = 2, *leading_shape(size, *vectors), gaussian.noise.shape[0]
        rng, white = standard_normal(shape, rng)
        return rng, cls.transform(gaussian, white[0], white[1], *vectors)

    @staticmethod
    def transform(gaussian: Gaussian, z: Tensor, spare: Tensor, *vectors: Tensor) -> Tensor:
        return vectors[0] + gaussian.draw(z, spare)

    def rebuild_rv(self, *params: Tensor, **kwargs: Any) -> Tensor:
        return self.rv_op(*params, setting=self.setting, option=self.option, **kwargs)

    def gaussian(self, params: Any) -> Gaussian:
        return _gaussian(self.setting, params)


def _gaussian(setting: Setting, params: Any) -> Gaussian:
    planner, folded, nugget = setting
    return Gaussian(planner, params[-3], params[-2], params[-1], folded=folded, nugget=nugget)


class FieldRV(GaussianRV):
    """A field at its points. The parameters start with its mean."""

    name = "gaussian_field"
    extended_signature = "[rng],[size],(n),(n,d),(p),(n)->[rng],(n)"
    _print_name = ("GaussianField", "\\operatorname{GaussianField}")


class ConditionalRV(GaussianRV):
    """A field at new points, given data. The parameters start with its prior mean and residuals."""

    name = "conditional_field"
    extended_signature = "[rng],[size],(m),(n),(a,d),(p),(a)->[rng],(m)"
    _print_name = ("ConditionalField", "\\operatorname{ConditionalField}")

    @staticmethod
    def transform(gaussian: Gaussian, z: Tensor, spare: Tensor, *vectors: Tensor) -> Tensor:
        mean, residual = vectors
        n = residual.shape[-1]
        known = pt.zeros_like(z)[..., :n].set(residual)
        return mean + gaussian.draw_new(known, z, spare)[..., n : n + mean.shape[-1]]


@_logprob.register(FieldRV)
def _field_logp(op: FieldRV, values: Any, rng: Any, size: Any, *params: Any, **_: Any) -> Tensor:
    return op.gaussian(params).logp(values[0] - params[0]).astype(pytensor.config.floatX)


@_support_point.register(FieldRV)
def _field_start(op: FieldRV, rv: Tensor, rng: Any, size: Any, mean: Tensor, *_: Any) -> Tensor:
    return pt.broadcast_to(mean, (*leading_shape(size, mean), mean.shape[-1])).astype(rv.dtype)


def _zeros_for(gaussian: Gaussian, leading: Any) -> Tensor:
    return pt.zeros((*leading, gaussian.noise.shape[0]), "float64")


@_logprob.register(ConditionalRV)
def _conditional_logp(
    op: ConditionalRV, values: Any, rng: Any, size: Any, *params: Any, **_: Any
) -> Tensor:
    gaussian, deviation, residual = op.gaussian(params), values[0] - params[0], params[1]
    n, m = residual.shape[-1], deviation.shape[-1]
    rows = _zeros_for(gaussian, pt.broadcast_shape(deviation[..., 0], residual[..., 0]))
    rows = rows[..., :n].set(residual)[..., n : n + m].set(deviation)
    return gaussian.logp_new(rows).astype(pytensor.config.floatX)


@_support_point.register(ConditionalRV)
def _conditional_start(op: ConditionalRV, rv: Tensor, rng: Any, size: Any, *params: Any) -> Tensor:
    gaussian = op.gaussian(params)
    still = _zeros_for(gaussian, leading_shape(size, *params[:2]))
    return op.transform(gaussian, still, still, *params[:2]).astype(rv.dtype)


class GaussianDistribution(Continuous):
    @classmethod
    def dist(
        cls, gaussian: Gaussian, *vectors: Tensor, option: Any = None, **kwargs: Any
    ) -> Tensor:
        setting = gaussian.planner, gaussian.folded, gaussian.nugget
        return super().dist([*vectors, *gaussian.tensors], setting=setting, option=option, **kwargs)


class Field(GaussianDistribution):
    rv_type = FieldRV
    rv_op = FieldRV.rv_op


class Conditional(GaussianDistribution):
    rv_type = ConditionalRV
    rv_op = ConditionalRV.rv_op


class WhiteRV(SymbolicRandomVariable):
    """Standard normal values that are impossible wherever the field they drive cannot be formed.

    That is how a failed factorisation gives a non-centred model a log density of ``-inf``.
    """

    name = "white_noise"
    extended_signature = "[rng],[size],()->[rng],()"
    _print_name = ("Normal", "\\operatorname{Normal}")

    @classmethod
    def rv_op(cls, ok: Tensor, *, size: Any = None, rng: Any = None) -> Tensor:
        rng, size, inner = normalize_rng_param(rng), normalize_size_param(size), ok.type()
        next_rng, white = standard_normal(size, rng)
        draws = pt.switch(inner, white, np.nan).astype(pytensor.config.floatX)
        return cls(inputs=[rng, size, inner], outputs=[next_rng, draws])(rng, size, ok)


@_logprob.register(WhiteRV)
def _white_logp(op: WhiteRV, values: Any, rng: Any, size: Any, ok: Tensor, **_: Any) -> Tensor:
    [z] = values
    return pt.switch(ok, -0.5 * (z**2 + np.log(2 * np.pi)), -np.inf).astype(pytensor.config.floatX)


@_support_point.register(WhiteRV)
def _white_start(op: WhiteRV, rv: Tensor, rng: Any, size: Any, ok: Tensor) -> Tensor:
    return pt.zeros(() if rv_size_is_none(size) else size, rv.dtype)


class White(Continuous):
    rv_type = WhiteRV
    rv_op = WhiteRV.rv_op

    @classmethod
    def dist(cls, ok: Tensor, **kwargs: Any) -> Tensor:
        return super().dist([ok], **kwargs)
