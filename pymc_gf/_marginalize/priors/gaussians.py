"""PyMC's own Gaussian distributions, as parts of a system."""

from collections.abc import Iterator, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.multivariate import CARRV, ICARRV, ZeroSumNormalRV
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pymc.distributions.transforms import ZeroSumTransform
from pytensor.tensor.random.basic import MvNormalRV, NormalRV
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._engine.parts.sparse import SparsePart
from ..._graph.tools.tensors import Tensor, as_float64, solve_lower
from ..._numerics.jit import Ints
from ..affine import steps
from ..affine.tracing import Refusal
from ..latent.problem import PlainPart
from .base import Candidate, LatentPrior, independent
from .distribution import Distribution, Latents, parameters, unless

_LOG_ROOT_2_PI = np.log(2 * np.pi) / 2
# The sd that stands for zero, for a sum of standard normals over the root of their number.
_TIGHT = 1e-6
# Each constraint is a dense vector, and costs a solve in every factorisation.
_MOST_CONSTRAINTS = 500


class Normal(Distribution):
    op_type = NormalRV

    def build(self, own: Latents) -> LatentPrior:
        mu, sigma = parameters(own.rv)
        own.require([mu], [sigma])
        own.define(mu + own.x)
        part = independent(as_float64(sigma) ** 2, own.shape, own.tracer)
        return LatentPrior([part], unless(sigma > 0))


class ZeroSumNormal(Distribution):
    op_type = ZeroSumNormalRV

    def why_not(self, model: pm.Model) -> str | None:
        is_usual = isinstance(model.rvs_to_transforms[self.rv], ZeroSumTransform)
        return None if is_usual else super().why_not(model)

    def build(self, own: Latents) -> LatentPrior:
        sigma, axes = own.rv.owner.inputs[2], own.rv.owner.op.ndim_supp
        own.require([], [sigma])
        own.define(sigma * own.x)
        lengths = np.array(own.shape[-axes:])
        if (count := np.sum(own.size // lengths)) > _MOST_CONSTRAINTS:
            raise Refusal([own.name], f"it has {count} sums to zero. Use `pm.Normal`")
        sums = [steps.summing(own.shape, i - axes) / np.sqrt(n) for i, n in enumerate(lengths)]
        # The directions that are constant along `k` of the axes are constrained `k` times.
        times = np.indices((2,) * axes).reshape(axes, -1).T[1:]
        directions = np.where(times, 1, lengths - 1).prod(axis=1) * (own.size // lengths.prod())
        constant = directions @ np.log1p(times.sum(axis=1) / _TIGHT**2) / 2
        mapping = own.tracer.affine_map(own.x)
        part = own.given(mapping, mapping, sparse.vstack(sums, "csr") / _TIGHT)
        log_sd = pt.broadcast_to(pt.log(as_float64(sigma)), own.shape).mean()
        fixed = int(directions.sum())
        excess = constant - fixed * _LOG_ROOT_2_PI + (own.size - fixed) * log_sd
        return LatentPrior([part], constant + unless(sigma > 0), zero_sum_axes=axes, excess=excess)


class MvNormal(Distribution):
    op_type = MvNormalRV

    def build(self, own: Latents) -> LatentPrior:
        mu, cov = parameters(own.rv)
        own.require([mu], [cov])
        own.define(mu + own.x)
        core = None if cov.owner is None else getattr(cov.owner.op, "core_op", cov.owner.op)
        inverted = type(core).__name__ == "MatrixInverse"
        precision = cov.owner.inputs[0] if inverted else cov
        root = pt.linalg.cholesky(precision)
        logdet = pt.log(pt.diagonal(root, axis1=-2, axis2=-1)).sum(axis=-1)
        if not inverted:
            inverse = solve_lower(root, np.eye(own.shape[-1]))
            precision, logdet = inverse.mT @ inverse, -logdet
        pulled = (precision * own.x[..., None, :]).sum(axis=-1)
        part = own.given(own.tracer.affine_map(own.x), own.tracer.affine_map(pulled))
        return LatentPrior([part], pt.broadcast_to(logdet, own.shape[:-1]).sum())


class _TimeSeries(Distribution):
    first_values: int  #: The input that is their distribution.

    def why_not(self, model: pm.Model) -> str | None:
        if not isinstance(self.rv.owner.inputs[self.first_values].owner.op, NormalRV):
            return "its first values are not normal. Give `init_dist=pm.Normal.dist(...)`"
        return super().why_not(model)


class GaussianRandomWalk(_TimeSeries):
    op_type, first_values = RandomWalkRV, 0

    @classmethod
    def find(cls, model: pm.Model) -> Iterator[Candidate]:
        walks = super().find(model)
        return (one for one in walks if isinstance(one.rv.owner.inputs[1].owner.op, NormalRV))

    def build(self, own: Latents) -> LatentPrior:
        (start, width), (drift, sigma) = map(parameters, own.rv.owner.inputs[:2])
        own.require([start, drift], [width, sigma])
        x = pt.moveaxis(own.x, -1, 0)
        return own.from_innovations([(x[:1] - start, width), (x[1:] - x[:-1] - drift, sigma)])


class AR(_TimeSeries):
    op_type, first_values = AutoRegressiveRV, 2

    def build(self, own: Latents) -> LatentPrior:
        op, (rhos, sigma, first) = own.rv.owner.op, own.rv.owner.inputs[:3]
        (start, width), order, x = parameters(first), op.ar_order, own.x
        own.require([start], [width, rhos, sigma])
        deviation = x[..., order:] - (rhos[..., :1] if op.constant_term else 0)
        for lag in range(1, order + 1):
            deviation -= rhos[..., lag - 1 + op.constant_term, None] * x[..., order - lag : -lag]
        innovations = [(x[..., :order] - start, width), (deviation, sigma[..., None])]
        return own.from_innovations(innovations)


def _adjacency(own: Latents, W: Tensor, others: Sequence[Tensor]) -> sparse.csr_array:
    if not own.example.is_fixed(W) or own.size != own.shape[-1]:
        raise Refusal([own.name], "it needs a fixed `W`, and one value for each of its rows")
    own.require([], others)
    matrix = own.example.value(W)
    matrix = matrix if sparse.issparse(matrix) else matrix.reshape(own.size, own.size)
    return sparse.csr_array(matrix).astype(np.float64)


def _in_largest_component(W: sparse.csr_array) -> Ints:
    labels = connected_components(W, directed=False)[1]
    return np.flatnonzero(labels == np.bincount(labels).argmax())[:1]


class ICAR(Distribution):
    op_type = ICARRV

    def build(self, own: Latents) -> LatentPrior:
        W, sigma, slack = parameters(own.rv)
        W = _adjacency(own, W, [sigma, slack])
        if not own.example.is_fixed(slack):
            raise Refusal([own.name], "its `zero_sum_stdev` is a variable. Give a number")
        own.define(own.x)
        sd, mapping = own.example.value(slack).item() * own.size, own.tracer.affine_map(own.x)
        laplacian = sparse.diags_array(W.sum(axis=1), dtype=float) - W
        pulled = own.times(sparse.csr_array(laplacian @ mapping), as_float64(sigma) ** -2)
        total = sparse.csr_array(np.full((1, own.size), 1 / sd))
        part = own.given(mapping, pulled, total, _in_largest_component(W))
        return LatentPrior([part], (own.size - 1) * _LOG_ROOT_2_PI - np.log(sd) + unless(sigma > 0))


class CAR(Distribution):
    op_type = CARRV

    def build(self, own: Latents) -> LatentPrior:
        mu, W, alpha, tau, valid = parameters(own.rv)
        W = _adjacency(own, W, [alpha, tau])
        own.require([mu], [])
        own.define(mu + own.x)
        mapping, degrees = own.tracer.affine_map(own.x), W.sum(axis=0)
        diagonal = sparse.csr_array(sparse.diags_array(degrees, dtype=float) @ mapping)
        pulled = own.terms.total([own.times(diagonal, tau), own.times(-W @ mapping, tau * alpha)])
        rows, columns, entries = own.terms.gram(mapping, pulled, own.span)
        # PyMC's density lacks the constants that the part's log-determinant brings.
        constant = own.size * _LOG_ROOT_2_PI - np.log(degrees).sum() / 2
        part = PlainPart(SparsePart(rows, columns, own.size), entries)
        return LatentPrior([part], constant + unless(valid & (abs(alpha) < 1) & (tau > 0)))
