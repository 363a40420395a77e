"""Finding the nonlinear predictors of a term, and putting linear stand-ins in their place."""

from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
import pytensor.sparse
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import DimShuffle
from scipy import sparse

from ..._graph.tools.programs import program
from ..._graph.tools.substitution import substitute
from ..._graph.tools.tensors import Tensor, as_float64
from ..affine import steps
from ..affine.example import scalar_op
from ..affine.tracing import Nonlinear, Tracer
from ..rows import dependence, summands

# A district without people has a rate of zero, whose logarithm must stay finite.
_LEAST = 1e-300
# A dense matrix with a smaller share of entries is faster as a sparse one.
_SPARSE = 0.2


#: What is linearised of some data. The second serves for rows that read too many predictors.
Linearized = Literal["parameters", "density"]


class Link(NamedTuple):
    forward: Callable[[Tensor], Tensor]
    inverse: Callable[[Tensor], Tensor]


def _log(value: Tensor) -> Tensor:
    return pt.log(pt.switch(pt.eq(value, 0), _LEAST, value))


# The power keeps the stand-in from joining an affine step that follows, and so a predictor itself.
_IDENTITY = Link(lambda value: value, lambda linear: linear**1)
_LOG = Link(_log, pt.exp)
_LOGIT = Link(lambda value: _log(value) - _log(1 - value), pt.sigmoid)


class NonlinearPredictor(NamedTuple):
    """The vector ``function(vector)``, where `vector` stands for the affine tensor `source`."""

    function: Tensor
    vector: Tensor
    source: Tensor
    pattern: sparse.csr_array  #: Of the Jacobian.
    stand_in: Tensor  #: It is ``function(point) + shift + slopes @ source``.
    reference: tuple[Tensor, Tensor, Tensor]  #: The symbols ``point``, ``slopes`` and ``shift``.


def frontier(term: Tensor, tracer: Tracer) -> list[Tensor]:
    """Return the tensors that are not affine, of which a `term` is an entrywise function."""
    found, waiting = dict[Tensor, None](), summands(term, tracer)
    while waiting:
        if tracer.names(tensor := waiting.pop()) and not tracer.is_affine(tensor):
            if isinstance((node := tensor.owner).op, CheckAndRaise | DimShuffle):
                waiting.append(node.inputs[0])
            elif scalar_op(node) is not None and _has_one_source(tensor, tracer):
                waiting += node.inputs
            else:
                found[tensor] = None
    return list(found)


def _has_one_source(tensor: Tensor, tracer: Tracer) -> bool:
    """Say whether only one input of the step to `tensor` varies, or all are made of one tensor."""
    varying = [parent for parent in tensor.owner.inputs if tracer.names(parent)]
    return len({tracer.names(parent) for parent in varying}) == 1


def _with_sparse_matrices(node: Apply) -> Sequence[Tensor]:
    if not steps.is_product(node) or not isinstance(node.inputs[0], pt.TensorConstant):
        return node.outputs
    matrix, other = node.inputs
    is_dense_matrix = isinstance(matrix.data, np.ndarray) and matrix.ndim == 2 >= other.ndim
    if not is_dense_matrix or np.count_nonzero(matrix.data) > _SPARSE * matrix.data.size:
        return node.outputs
    compressed = pytensor.sparse.as_sparse_variable(sparse.csr_matrix(matrix.data, dtype="float64"))
    product = pytensor.sparse.structured_dot(
        compressed, other if other.ndim == 2 else other[:, None]
    )
    product = product if other.ndim == 2 else product[:, 0]
    return [node.outputs[0].type.filter_variable(product.astype(node.outputs[0].dtype))]


class Linearizer:
    """Collects the nonlinear `predictors` of one model."""

    def __init__(self, tracer: Tracer) -> None:
        self._tracer, self._example = tracer, tracer.example
        self.predictors: list[NonlinearPredictor] = []

    @property
    def symbols(self) -> list[Tensor]:
        return [symbol for one in self.predictors for symbol in one.reference]

    def replacements(
        self, tensors: Sequence[Tensor], term_with: Callable[[Mapping[Tensor, Tensor]], Tensor]
    ) -> dict[Tensor, Tensor]:
        """Return what is to replace those `tensors` that are not affine.

        `term_with` gives their log density, with some of them replaced.
        """
        tracer, changes = self._tracer, {}
        tracer.check_products(tensors, strict=True, only_few=True)
        for tensor in (v for v in tensors if tracer.names(v) and not tracer.is_affine(v)):
            link = self._link(tensor, term_with)
            stand_in = self._linearized(link.forward(as_float64(tensor)))
            changes[tensor] = link.inverse(stand_in).astype(tensor.dtype)
        return changes

    def _link(self, tensor: Tensor, term_with: Callable[[Mapping[Tensor, Tensor]], Tensor]) -> Link:
        """Return the link whose range is where the log density is finite."""
        term = term_with({tensor: (symbol := tensor.type())})
        others = [v for v in ancestors([term]) if not v.owner and not isinstance(v, Constant)]
        others = [v for v in others if v is not symbol and isinstance(v.type, pt.TensorType)]
        density = program([symbol, *others], [term])

        def allows(number: float) -> bool:
            filled = np.full(self._example.shape(tensor), number, tensor.dtype)
            return bool(np.isfinite(density(filled, *map(self._example.value, others))[0]).all())

        if allows(-1.0):
            return _IDENTITY
        if allows(0.5):
            return _LOG if allows(2.0) else _LOGIT
        # Shares that must add up to one allow no constant at all.
        raise Nonlinear(
            self._tracer.names(tensor),
            "it sets a parameter whose entries constrain each other. Use `pm.sample`",
        )

    def log_density(self, logp: Tensor, is_discrete: bool) -> Tensor:
        """Return what is to replace log densities whose parameters cannot be linearised.

        A probability lends the curvature of its log odds. Other densities give only their slope.
        """
        if not is_discrete:
            return _IDENTITY.inverse(self._linearized(as_float64(logp)))
        logp = pt.minimum(as_float64(logp), -_LEAST)
        return -pt.softplus(-self._linearized(logp - pt.log1mexp(logp)))

    def _linearized(self, tensor: Tensor) -> Tensor:
        tracer, example = self._tracer, self._example
        inputs, shape = tracer.predictors([tensor], True), example.shape(tensor)
        source = pt.concatenate([as_float64(one).ravel() for one in inputs])
        ends = np.cumsum([0, *map(example.size, inputs)]).tolist()
        vector = pt.tensor(dtype="float64", shape=(ends[-1],))
        pieces = {
            one: vector[start:stop].reshape(example.shape(one)).astype(one.dtype)
            for one, start, stop in zip(inputs, ends, ends[1:], strict=False)
        }
        [function] = substitute([tensor.ravel()], pieces, _with_sparse_matrices)
        pattern = dependence(tensor, inputs, tracer)
        # Until the first Jacobian is known, each entry is the mean of those that it reads.
        means = np.repeat(1 / np.maximum(np.diff(pattern.indptr), 1), np.diff(pattern.indptr))
        starts = example.value(source), means, np.zeros(pattern.shape[0])
        point, slopes, shift = (example.add(pt.dvector(), start) for start in starts)
        offset = substitute([function], {vector: pt.specify_shape(point, ends[-1])})[0] + shift
        step = steps.Step(source, pattern, slopes, np.arange(pattern.nnz))
        stand_in = tracer.symbol_after(step, offset, shape)
        reference = point, slopes, shift
        self.predictors.append(
            NonlinearPredictor(function, vector, source, pattern, stand_in, reference)
        )
        return stand_in
