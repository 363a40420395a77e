"""Fields as PyMC random variables, with densities and draws."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.basic import normal
from pytensor.tensor.random.utils import normalize_size_param
from pytensor.tensor.shape import Shape

from ..._graph.gaussian.base import Gaussian
from ..._graph.ops.banded import band_product, band_solve
from ..._graph.ops.planner import CovariancePlanner
from ..._graph.pymc_internals import printed_as, register_logprob, register_support_point
from ..._graph.pytensor_internals import register_vectorization
from ..._graph.tools.tensors import Tensor


class Setting(NamedTuple):
    """The parts of a `Gaussian` that are not tensors."""

    planner: CovariancePlanner
    noise_in_kernel: bool
    nugget: float | None

    @classmethod
    def of(cls, gaussian: Gaussian) -> "Setting":
        return cls(gaussian.planner, gaussian.noise_in_kernel, gaussian.nugget)

    def unpack(self, params: Sequence[Tensor]) -> tuple[Gaussian, list[Tensor]]:
        """Return the Gaussian in a variable's parameters, and the vectors that come before it."""
        *vectors, places, values, noise = params
        return Gaussian(places=places, values=values, noise=noise, **self._asdict()), vectors


def standard_normal(shape: Any, rng: Variable) -> tuple[Variable, Tensor]:
    return normal.make_node(rng, shape, np.float64(0), np.float64(1)).outputs


def as_logp(logp: Tensor) -> Tensor:
    """Return `logp` in the model's precision. NaN, as from invalid data, becomes ``-inf``."""
    return pt.switch(pt.isnan(logp), -np.inf, logp).astype(pytensor.config.floatX)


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
        gaussian, vectors = setting.unpack(inner)
        next_rng, draws = cls.simulate(rng, size, gaussian, option, *vectors)
        length = cls.static_length(gaussian, *vectors)
        draws = pt.specify_shape(draws, (*[None] * (draws.ndim - 1), length))
        op = cls(
            inputs=[rng, size, *inner],
            outputs=[next_rng, draws.astype(pytensor.config.floatX)],
            setting=setting,
            option=option,
        )
        return op(rng, size, *params)

    @staticmethod
    def static_length(gaussian: Gaussian, *vectors: Tensor) -> int | None:
        """Return the length of a draw's last axis, if it is known."""
        return vectors[0].type.shape[-1]

    @classmethod
    def simulate(
        cls, rng: Variable, size: Tensor, gaussian: Gaussian, option: Any, *vectors: Tensor
    ) -> tuple[Variable, Tensor]:
        """Return the next generator, and draws."""
        shape = 2, *leading_shape(size, *vectors), gaussian.noise.shape[0]
        rng, white = standard_normal(shape, rng)
        return rng, cls.transform(gaussian, white[0], white[1], *vectors)

    @staticmethod
    def transform(gaussian: Gaussian, z: Tensor, spare: Tensor, *vectors: Tensor) -> Tensor:
        [mean] = vectors
        return mean + gaussian.draw(z, spare)

    def rebuild_rv(self, *params: Tensor, **kwargs: Any) -> Tensor:
        return self.rv_op(*params, setting=self.setting, option=self.option, **kwargs)


class _BatchedRV(SymbolicRandomVariable):
    """Independent draws of a `GaussianRV`, one for each member of a batch of its parameters."""

    name = "batched_field"


def _core_size(size: Tensor) -> Tensor:
    """Return the `size` of one member of a batch. All members have the same."""
    return size if rv_size_is_none(size) else size[(0,) * (size.ndim - 1)]


def _batched_draws(outputs: Any, made: dict[Tensor, Tensor], batch: Any) -> list[Tensor]:
    """Vectorise a simulation. All members keep one shape, and each gets its own white noise."""
    for step in toposort(outputs):
        parents = {parent: made.get(parent, parent) for parent in step.inputs}
        if isinstance(step.op, Shape):
            [(core, batched)] = parents.items()
            results = [
                pt.as_tensor(tuple(batched.shape)[batched.ndim - core.ndim :], dtype="int64")
            ]
        elif isinstance(step.op, type(normal)):
            rng, size = parents[step.op.rng_param(step)], parents[step.op.size_param(step)]
            results = list(standard_normal((*batch, *size), rng))
        else:
            results = vectorize_graph(step.outputs, parents)
        made.update(zip(step.outputs, results, strict=True))
    return [made[output] for output in outputs]


@register_vectorization(GaussianRV)
def _vectorize(op: GaussianRV, node: Apply, rng: Variable, size: Tensor, *params: Tensor) -> Apply:
    size, old = _core_size(size), op.dist_params(node)
    core, batched = [param.type() for param in old], [param.type() for param in params]
    leading = [tuple(b.shape)[: b.ndim - c.ndim] for b, c in zip(batched, core, strict=True)]
    if not any(leading):
        return op.make_node(rng, size, *params)
    batch = pt.broadcast_shape(*filter(None, leading), arrays_are_shapes=True)
    inner_rng, inner_size = rng.type(), size if rv_size_is_none(size) else size.type()
    gaussian, vectors = op.setting.unpack(core)
    outputs = op.simulate(inner_rng, inner_size, gaussian, op.option, *vectors)
    next_rng, draws = _batched_draws(outputs, dict(zip(core, batched, strict=True)), batch)
    many = _BatchedRV(
        inputs=[inner_rng, inner_size, *batched],
        outputs=[next_rng, draws.astype(node.default_output().dtype)],
        ndim_supp=op.ndim_supp,
    )
    return many.make_node(rng, size, *params)


@printed_as("GaussianField")
class FieldRV(GaussianRV):
    """A field at its points. The parameters start with its mean."""

    name = "gaussian_field"
    extended_signature = "[rng],[size],(n),(n,d),(p),(n)->[rng],(n)"


@printed_as("ConditionalField")
class ConditionalRV(GaussianRV):
    """A field at new points, given data. The parameters start with its prior mean and residuals."""

    name = "conditional_field"
    extended_signature = "[rng],[size],(m),(n),(a,d),(p),(a)->[rng],(m)"

    @staticmethod
    def transform(gaussian: Gaussian, z: Tensor, spare: Tensor, *vectors: Tensor) -> Tensor:
        mean, residual = vectors
        n = residual.shape[-1]
        known = pt.zeros_like(z)[..., :n].set(residual)
        return mean + gaussian.draw_new(known, z, spare)[..., n : n + mean.shape[-1]]


class SequentialRV(ConditionalRV):
    """The same, drawn by sequential simulation.

    The tensors of the Gaussian that draws it follow the residuals, and `option` is its setting.
    """

    extended_signature = "[rng],[size],(m),(n),(a,d),(q),(a),(a,d),(p),(a)->[rng],(m)"

    @classmethod
    def simulate(
        cls, rng: Variable, size: Tensor, gaussian: Gaussian, option: Any, *vectors: Tensor
    ) -> tuple[Variable, Tensor]:
        sequential, own = option.unpack(vectors)
        return ConditionalRV.simulate(rng, size, sequential, None, *own)


@register_logprob(FieldRV)
def _field_logp(
    op: FieldRV, values: Sequence[Tensor], rng: Variable, size: Tensor, *params: Tensor, **_: Any
) -> Tensor:
    [value], (gaussian, [mean]) = values, op.setting.unpack(params)
    return as_logp(gaussian.logp(value - mean))


@register_support_point(FieldRV)
def _field_start(
    op: FieldRV, rv: Tensor, rng: Variable, size: Tensor, mean: Tensor, *_: Any
) -> Tensor:
    return pt.broadcast_to(mean, (*leading_shape(size, mean), mean.shape[-1])).astype(rv.dtype)


@printed_as("StackedFields")
class StackRV(GaussianRV):
    """A stack of fields. The parameters start with its mean, and its `Stacking`'s whitener."""

    name = "stacked_fields"
    extended_signature = "[rng],[size],(k,n),(b,k),(n,d),(p),(n)->[rng],(k,n)"

    @classmethod
    def simulate(
        cls, rng: Variable, size: Tensor, gaussian: Gaussian, option: Any, *vectors: Tensor
    ) -> tuple[Variable, Tensor]:
        mean, whitener = vectors
        rng, white = standard_normal((2, *_stack_shape(size, mean)), rng)
        return rng, mean + band_solve(whitener, gaussian.draw(white[0], white[1]))


def _stack_shape(size: Tensor, mean: Tensor) -> tuple[Tensor, ...]:
    return tuple(mean.shape) if rv_size_is_none(size) else (*size, *tuple(mean.shape)[-2:])


@register_logprob(StackRV)
def _stack_logp(
    op: StackRV, values: Sequence[Tensor], rng: Variable, size: Tensor, *params: Tensor, **_: Any
) -> Tensor:
    [value], (gaussian, [mean, whitener]) = values, op.setting.unpack(params)
    scales = pt.log(whitener[..., 0, :])
    each = gaussian.logp(band_product(whitener, value - mean)) + value.shape[-1] * scales
    return as_logp(each.sum(axis=-1))


@register_support_point(StackRV)
def _stack_start(
    op: StackRV, rv: Tensor, rng: Variable, size: Tensor, mean: Tensor, *_: Any
) -> Tensor:
    return pt.broadcast_to(mean, _stack_shape(size, mean)).astype(rv.dtype)


def _zeros_for(gaussian: Gaussian, leading: Any) -> Tensor:
    return pt.zeros((*leading, gaussian.noise.shape[0]), "float64")


@register_logprob(ConditionalRV)
def _conditional_logp(
    op: ConditionalRV,
    values: Sequence[Tensor],
    rng: Variable,
    size: Tensor,
    *params: Tensor,
    **_: Any,
) -> Tensor:
    [value], (gaussian, [mean, residual, *_sequential]) = values, op.setting.unpack(params)
    deviation = value - mean
    n, m = residual.shape[-1], deviation.shape[-1]
    rows = _zeros_for(gaussian, pt.broadcast_shape(deviation[..., 0], residual[..., 0]))
    rows = rows[..., :n].set(residual)[..., n : n + m].set(deviation)
    return as_logp(gaussian.logp_new(rows))


@register_support_point(ConditionalRV)
def _conditional_start(
    op: ConditionalRV, rv: Tensor, rng: Variable, size: Tensor, *params: Tensor
) -> Tensor:
    gaussian, vectors = op.setting.unpack(params)
    if isinstance(op, SequentialRV):
        gaussian, vectors = op.option.unpack(vectors)
    still = _zeros_for(gaussian, leading_shape(size, *vectors))
    return op.transform(gaussian, still, still, *vectors).astype(rv.dtype)


def distribution_of(kind: type[GaussianRV]) -> Any:
    """Return the PyMC distribution that adds variables of this `kind` to a model."""

    class Distribution(Continuous):
        rv_type, rv_op = kind, kind.rv_op

        @classmethod
        def dist(cls, gaussian: Gaussian, *vectors: Tensor, option: Any = None, **kw: Any) -> Any:
            params = [*vectors, *gaussian.tensors]
            return super().dist(params, setting=Setting.of(gaussian), option=option, **kw)

    return Distribution


Field = distribution_of(FieldRV)
StackedFields = distribution_of(StackRV)
ConditionalField = distribution_of(ConditionalRV)
SequentialField = distribution_of(SequentialRV)


@printed_as("Normal")
class WhiteRV(SymbolicRandomVariable):
    """Standard normal values that are impossible wherever the field they drive cannot be formed.

    That is how a failed factorisation gives a non-centred model a log density of ``-inf``.
    """

    name = "white_noise"
    extended_signature = "[rng],[size],()->[rng],()"

    @classmethod
    def rv_op(cls, ok: Tensor, *, size: Any = None, rng: Any = None) -> Tensor:
        rng, size, inner = normalize_rng_param(rng), normalize_size_param(size), ok.type()
        next_rng, white = standard_normal(size, rng)
        draws = pt.switch(inner, white, np.nan).astype(pytensor.config.floatX)
        return cls(inputs=[rng, size, inner], outputs=[next_rng, draws])(rng, size, ok)


@register_vectorization(WhiteRV)
def _vectorize_white(op: WhiteRV, node: Apply, rng: Variable, size: Tensor, ok: Tensor) -> Apply:
    core = () if rv_size_is_none(size) else tuple(_core_size(size))
    batch = tuple(ok.shape)[: ok.ndim - op.dist_params(node)[0].ndim]
    ok = pt.shape_padright(ok, len(batch) + len(core) - ok.ndim)
    return op.rv_op(ok, size=(*batch, *core), rng=rng).owner


@register_logprob(WhiteRV)
def _white_logp(
    op: WhiteRV, values: Sequence[Tensor], rng: Variable, size: Tensor, ok: Tensor, **_: Any
) -> Tensor:
    [z] = values
    return pt.switch(ok, -0.5 * (z**2 + np.log(2 * np.pi)), -np.inf).astype(pytensor.config.floatX)


@register_support_point(WhiteRV)
def _white_start(op: WhiteRV, rv: Tensor, rng: Variable, size: Tensor, ok: Tensor) -> Tensor:
    return pt.zeros(() if rv_size_is_none(size) else size, rv.dtype)


class White(Continuous):
    rv_type = WhiteRV
    rv_op = WhiteRV.rv_op

    @classmethod
    def dist(cls, ok: Tensor, **kwargs: Any) -> Tensor:
        return super().dist([ok], **kwargs)
