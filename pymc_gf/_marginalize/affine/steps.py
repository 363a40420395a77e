"""One node of a graph as sparse matrices, from the entries of its inputs to those of its output.

Tensors are flattened in C order. A node that only moves entries is run on their numbers.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.sparse
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, extra_ops, subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, SpecifyShape
from scipy import sparse

from ..._graph.tools.programs import run_node
from ..._graph.tools.tensors import Tensor
from ..._numerics.jit import Ints
from .example import Example, scalar_op

#: These return their first input as it is, but for its shape.
RESHAPES = (DimShuffle, Reshape, SpecifyShape, ViewOp)
#: These pick entries of their first input.
PICKS = (
    subtensor.Subtensor,
    subtensor.AdvancedSubtensor,
    basic.Alloc,
    basic.ExtractDiag,
    basic.Split,
    extra_ops.Repeat,
)
_UPDATES = (subtensor.IncSubtensor, subtensor.AdvancedIncSubtensor)
# Each of these is in only one of PyTensor 2 and 3.
_OTHER_PICKS = ("AdvancedSubtensor1", "JoinDims", "SplitDims")
_OTHER_UPDATE = "AdvancedIncSubtensor1"
_SPARSE_PRODUCTS = (pytensor.sparse.math.Dot, pytensor.sparse.math.StructuredDot)


class Step(NamedTuple):
    """The share of the output that is ``matrix @ source``."""

    source: Tensor
    matrix: sparse.csr_array
    #: If given, the stored entries of `matrix` stand for these `elements` of this tensor.
    factor: Tensor | None = None
    elements: Ints | None = None


def numbered(sizes: Sequence[int]) -> Ints:
    """Return an array of this shape whose entries are their own numbers."""
    return np.arange(int(np.prod(sizes))).reshape(sizes)


def picking(chosen: Ints, size: int) -> sparse.csr_array:
    """Return the matrix that picks the `chosen` entries of a vector. Any other gives zero."""
    chosen = np.ravel(chosen)
    kept = (chosen >= 0) & (chosen < size)
    start = np.append(0, np.cumsum(kept))
    return sparse.csr_array((np.ones(start[-1]), chosen[kept], start), (len(chosen), size))


def broadcasting(small: Sequence[int], large: Sequence[int]) -> sparse.csr_array:
    """Return the matrix that broadcasts one shape to another."""
    return picking(np.broadcast_to(numbered(small), large), int(np.prod(small)))


def summing(sizes: Sequence[int], axis: Any) -> sparse.csr_array:
    """Return the matrix that sums over one `axis`, several, or all for None."""
    axes = np.arange(len(sizes)) if axis is None else np.atleast_1d(axis) % len(sizes)
    return broadcasting([1 if i in axes else n for i, n in enumerate(sizes)], sizes).T.tocsr()


def is_product(node: Apply) -> bool:
    """Say whether `node` multiplies two vectors or matrices."""
    core = node.op.core_op if isinstance(node.op, Blockwise) else node.op
    return isinstance(core, (Dot, *_SPARSE_PRODUCTS))


def is_sum(node: Apply) -> bool:
    return isinstance(node.op, CAReduce) and isinstance(node.op.scalar_op, ps.Add)


def _is_update(node: Apply) -> bool:
    return isinstance(node.op, _UPDATES) or type(node.op).__name__ == _OTHER_UPDATE


def moved_inputs(node: Apply) -> list[int] | None:
    """Return which inputs `node` moves or adds the entries of, or None if it does anything else."""
    op = node.op
    if isinstance(op, (*RESHAPES, *PICKS, CheckAndRaise)) or type(op).__name__ in _OTHER_PICKS:
        return [0]
    if isinstance(op, basic.Join | basic.MakeVector):
        # In PyTensor 2, the first input of a join is its axis.
        return [i for i, v in enumerate(node.inputs) if v.ndim or isinstance(op, basic.MakeVector)]
    if is_sum(node) or (isinstance(op, extra_ops.CumOp) and op.mode == "add"):
        return [0]
    return [0, 1] if _is_update(node) else None


def is_affine(node: Apply, is_latent: Sequence[bool], example: Example) -> bool:
    """Say whether `node` is affine in the inputs that are marked as `is_latent`."""
    if (moved := moved_inputs(node)) is not None:
        others = (v for i, v in enumerate(node.inputs) if i not in moved)
        if isinstance(node.op, CheckAndRaise):
            return not any(is_latent[1:])
        return all(map(example.is_fixed, others))
    scalar = scalar_op(node)
    if is_product(node):
        other = node.inputs[is_latent[0]]
        dense = not isinstance(other.type, pytensor.sparse.SparseTensorType)
        return sum(is_latent) == 1 and (dense or example.is_fixed(other))
    if isinstance(scalar, ps.Mul):
        return sum(is_latent) == 1
    if isinstance(scalar, ps.TrueDiv | ps.Switch):
        return not is_latent[isinstance(scalar, ps.TrueDiv)]
    linear = isinstance(scalar, ps.Add | ps.Sub | ps.Neg | ps.Identity | ps.Cast)
    return linear and node.outputs[0].dtype.startswith("float")


def affine_steps(output: Tensor, is_latent: Sequence[bool], example: Example) -> list[Step]:
    """Return the steps whose sum is `output`, for whose node `is_affine` holds."""
    node, scalar = output.owner, scalar_op(output.owner)
    if moved_inputs(node) is not None:
        return moving_steps(output, example)
    if is_product(node):
        return [product_step(node, list(is_latent).index(True), example)]
    sizes = example.shape(output)

    def scaled(source: Tensor, factor: Tensor) -> Step:
        matrix = broadcasting(example.shape(source), sizes)
        elements = np.broadcast_to(numbered(example.shape(factor)), sizes).ravel()
        if not example.is_fixed(factor):
            return Step(source, matrix, factor, elements)
        matrix.data = np.ravel(example.value(factor)).astype(np.float64)[elements]
        matrix.eliminate_zeros()
        return Step(source, matrix)

    if isinstance(scalar, ps.Mul):
        others = [v for v, varies in zip(node.inputs, is_latent, strict=True) if not varies]
        return [scaled(node.inputs[list(is_latent).index(True)], pt.mul(*others, np.float64(1)))]
    if isinstance(scalar, ps.TrueDiv):
        return [scaled(node.inputs[0], 1 / node.inputs[1].astype("float64"))]
    if isinstance(scalar, ps.Switch):
        test, first, second = node.inputs
        return [scaled(first, pt.neq(test, 0)), scaled(second, pt.eq(test, 0))]
    signs = {ps.Sub: [1, -1], ps.Neg: [-1]}.get(type(scalar), [1] * len(node.inputs))
    return [
        Step(source, sign * broadcasting(example.shape(source), sizes))
        for source, sign in zip(node.inputs, signs, strict=True)
    ]


def moving_steps(output: Tensor, example: Example) -> list[Step]:
    """Return the steps of a node for which `moved_inputs` is a list."""
    node, op = output.owner, output.owner.op
    sources = [node.inputs[i] for i in moved_inputs(node) or ()]
    first, size = sources[0], example.size(sources[0])
    if isinstance(op, CheckAndRaise):
        return [Step(first, picking(np.arange(size), size))]
    if is_sum(node):
        return [Step(first, summing(example.shape(first), op.axis))]
    if isinstance(op, extra_ops.CumOp):
        return [Step(first, accumulating(example.shape(first), op.axis))]
    if _is_update(node) and not op.set_instead_of_inc:
        return [Step(first, picking(np.arange(size), size)), _scattering(node, example)]
    starts = np.cumsum([0, *map(example.size, sources)])
    if isinstance(op, basic.MakeVector):
        found = starts[:-1]
    else:
        inputs, arrays = list(node.inputs), {}
        for i, source, start in zip(moved_inputs(node) or (), sources, starts, strict=False):
            inputs[i] = source.type.clone(dtype="float64")()
            arrays[i] = np.asarray(numbered(example.shape(source)) + start, np.float64)
        values = [arrays[i] if i in arrays else example.value(v) for i, v in enumerate(inputs)]
        found = run_node(op.make_node(*inputs), values)[output.index].astype(np.int64)
    return [
        Step(source, picking(found - start, example.size(source)))
        for source, start in zip(sources, starts, strict=False)
    ]


def accumulating(sizes: Sequence[int], axis: int | None) -> sparse.csr_array:
    """Return the matrix of a cumulative sum."""
    sizes, axis = ([int(np.prod(sizes))], 0) if axis is None else (sizes, axis % len(sizes))
    before, after = (sparse.eye_array(int(np.prod(n))) for n in (sizes[:axis], sizes[axis + 1 :]))
    triangle = sparse.csr_array(np.tri(sizes[axis], dtype=bool)).astype(np.float64)
    return sparse.kron(sparse.kron(before, triangle, "csr"), after, "csr")


def _scattering(node: Apply, example: Example) -> Step:
    """Return the step that adds the second input of an update to entries of the first."""
    target, added, *indices = node.inputs
    numbers = pt.constant(numbered(example.shape(target)))
    if isinstance(node.op, subtensor.IncSubtensor):
        picked = subtensor.Subtensor(node.op.idx_list)(numbers, *indices)
    elif isinstance(node.op, subtensor.AdvancedIncSubtensor):
        settings = [node.op.idx_list] if "idx_list" in node.op.__props__ else []
        picked = subtensor.AdvancedSubtensor(*settings)(numbers, *indices)
    else:
        picked = numbers[indices[0]]
    places = example.value(picked)
    spread = broadcasting(example.shape(added), places.shape)
    return Step(added, (picking(places, example.size(target)).T @ spread).tocsr())


def product_step(node: Apply, side: int, example: Example) -> Step:
    """Return a matrix product as a step from its input on this `side`."""
    source, other = node.inputs[side], node.inputs[1 - side]
    fixed, sizes = example.is_fixed(other), example.shape(other)
    array = example.value(other) if fixed else numbered(sizes) + 1
    own = example.shape(source)
    # A vector is a row on the left, and a column on the right.
    if len(own) == 1:
        own = (*own, 1) if side else (1, *own)
    if len(sizes) == 1:
        array = array[None] if side else array[:, None]
    batch = np.broadcast_shapes(own[:-2], sizes[:-2])
    arrays: Any = [array]
    if len(sizes) > 2:
        arrays = np.broadcast_to(array, (*batch, *sizes[-2:])).reshape(-1, *sizes[-2:])
    identity = sparse.eye_array(own[-1] if side else own[-2])
    blocks = [sparse.csr_array(one).astype(np.float64) for one in arrays]
    blocks = [
        sparse.kron(one, identity, "csr") if side else sparse.kron(identity, one.T, "csr")
        for one in blocks
    ]
    matrix = blocks[0]
    if batch:
        matrix = sparse.block_diag(blocks, "csr") @ broadcasting(own, (*batch, *own[-2:]))
    matrix = sparse.csr_array(matrix)
    if fixed:
        return Step(source, matrix)
    return Step(source, matrix, other, matrix.data.astype(np.int64) - 1)
