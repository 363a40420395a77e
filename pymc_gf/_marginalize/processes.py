"""The data of `gf.Marginal` and `gf.Laplace`, when their mean depends on the latent variables."""

import numpy as np
import pytensor.tensor as pt
from scipy import sparse

from .._graph.gaussian.base import Gaussian
from .._graph.ops.planner import Planner
from .._graph.tools.row_function import RowFunction
from .._graph.tools.tensors import Tensor, as_float64, completed_square
from .._numerics.jit import Ints
from .._processes.base.distributions import FieldRV, GaussianRV
from .affine import steps
from .affine.maps import NO_LATENT, AffineMap
from .affine.tracing import Refusal, Tracer
from .priors.base import LatentPrior
from .priors.fields import add_smooth, can_be_part
from .rows import TermRows

# Up to this many coefficients go through a `Marginal`'s own solves. More make its field a part, or
# if it cannot be one, go through its solves up to the second number.
_FEW, _MOST = 40, 400


def is_process(rv: Tensor) -> bool:
    """Say whether `rv` is the data of a `gf.Marginal` or a `gf.Laplace`."""
    op = rv.owner.op
    return isinstance(op, GaussianRV) and (
        isinstance(op, FieldRV) or isinstance(op.option, RowFunction)
    )


def process_prior(name: str, rv: Tensor, y: Tensor, tracer: Tracer) -> LatentPrior:
    """Return the log density of the data `y`. It has parts if the process's field joins them."""
    op, example = rv.owner.op, tracer.example
    gaussian, [mean, *parameters] = op.setting.unpack(rv.owner.inputs[2:])
    if names := tracer.names(*parameters):
        raise Refusal(names, f"it is a parameter of the likelihood of `{name}`")
    tracer.require(name, [mean], gaussian.tensors)
    shape = example.shape(y)
    if isinstance(op, FieldRV):
        mapping = steps.broadcasting(example.shape(mean), shape) @ tracer.affine_map(mean)
        terms = np.unique(mapping.indices)
        terms = terms[tracer.terms.latent[terms] != NO_LATENT]
        # Other methods compress the noise along with the kernel, so their field alone differs.
        joins = not isinstance(gaussian.planner, Planner) or gaussian.planner.method._exact_noise
        joins = joins and can_be_part(gaussian, example.value(gaussian.places))
        if len(terms) <= (_FEW if joins else _MOST):
            return _through_solves(gaussian, as_float64(y), mean, mapping, terms, tracer)
        if not joins:
            raise Refusal(
                [max(tracer.names(mean), key=tracer.sizes.__getitem__)],
                f"the mean of `{name}` has {len(terms)} coefficients, and its method takes "
                f"{_MOST}. Use `gf.HMatrix`",
            )
    smooth = add_smooth(gaussian, int(np.prod(shape[:-1])), tracer)
    eta = mean + tracer.symbol_for(smooth.mapping, shape, tracer.names(mean) or [name])
    if not isinstance(op, FieldRV):
        layout = np.arange(shape[-1])[:, None]
        rows = TermRows(name, op.option, parameters[0], [eta], layout, example.value(as_float64(y)))
        return LatentPrior(smooth.parts, values=smooth.values, rows=[rows])
    if smooth.rest is None:
        raise Refusal(
            tracer.names(mean), f"`{name}` has no noise. Give it some, or use `gf.Latent`"
        )
    return LatentPrior(smooth.parts, terms=[normal_term(y, eta, smooth.rest)], values=smooth.values)


def normal_term(y: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    return -((y - mean) ** 2 / variance + pt.log(2 * np.pi * variance)) / 2


def _through_solves(
    gaussian: Gaussian, y: Tensor, mean: Tensor, mapping: AffineMap, terms: Ints, tracer: Tracer
) -> LatentPrior:
    """Return the process's own density, as a quadratic in a few predictors.

    The mean is ``offset + basis.T @ w``, with a fixed, orthonormal basis.
    """
    residual, shape = y - tracer.offset(mean), tracer.example.shape(y)
    columns = mapping[:, terms].toarray()
    lengths = np.linalg.norm(columns, axis=0)
    left, strengths, right = np.linalg.svd(columns / lengths, full_matrices=False)
    if not (rank := int(np.sum(strengths > 1e-12))):
        return LatentPrior([], gaussian.logp(residual))
    basis, mixing = left.T[:rank].copy(), strengths[:rank, None] * right[:rank] * lengths
    chosen = steps.picking(terms, len(tracer.terms.latent))
    w = tracer.symbol_for(sparse.csr_array(mixing) @ chosen, (rank,), tracer.names(mean))
    solved = gaussian.solve(pt.constant(basis.reshape(rank, *shape))).reshape(basis.shape)
    term = completed_square(solved @ basis.T, solved @ residual.reshape((-1, 1)), w)
    return LatentPrior([], gaussian.logp(residual), [term])
