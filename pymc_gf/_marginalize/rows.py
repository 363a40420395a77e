"""A term of the log density as *rows*: summands that each read at most three predictors.

Which entries of the term read which entries of the predictors is followed through the graph.
Entries that share one belong to the same row, so replicates of a site are one row.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.elemwise import CAReduce, DimShuffle
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.special import LogSoftmax, Softmax
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._graph.tools.row_function import RowFunction
from .._graph.tools.substitution import substitute
from .._graph.tools.tensors import Tensor, as_float64, pack
from .._numerics.jit import Floats, Ints
from .affine import steps
from .affine.example import Example, scalar_op
from .affine.tracing import Nonlinear, Refusal, Tracer
from .degrees import is_discontinuous

MOST_PREDICTORS = 3


class TermRows(NamedTuple):
    """The rows of one term."""

    name: str
    function: RowFunction
    parameters: Tensor  #: Packed, as the function takes them.
    predictors: list[Tensor]
    #: Of shape (rows, p): which of all the predictors' entries each row reads, or -1 for none.
    layout: Ints
    y: Floats = np.empty(0)
    row_of_entry: Ints = np.empty(0, np.int64)  #: For each entry of the term.

    def is_discontinuous(self) -> bool:
        return is_discontinuous(self.function.logp, [self.function.eta])

    def widened(self, width: int) -> Ints:
        """Return the `layout`, with unused predictors up to this number."""
        return np.pad(self.layout, [(0, 0), (0, width - self.layout.shape[1])], constant_values=-1)


def summands(term: Tensor, tracer: Tracer) -> list[Tensor]:
    """Return tensors whose entries add up to those of `term`, with its final sums undone."""
    node = term.owner
    if node is None or not tracer.names(term):
        return [term]
    if steps.is_sum(node) or isinstance(node.op, steps.RESHAPES):
        return summands(node.inputs[0], tracer)
    scalar, single = scalar_op(node), tracer.example.size(term) == 1
    if isinstance(node.op, MakeVector) or (single and isinstance(scalar, ps.Add)):
        return [part for parent in node.inputs for part in summands(parent, tracer)]
    if not single:
        return [term]
    if steps.is_product(node):
        return [node.inputs[0].ravel() * node.inputs[1].ravel()]
    if isinstance(scalar, ps.Sub):
        first, second = (summands(parent, tracer) for parent in node.inputs)
        return [*first, *(-part for part in second)]
    if isinstance(node.op, CheckAndRaise):
        return [node.op(part, *node.inputs[1:]) for part in summands(node.inputs[0], tracer)]
    is_latent = [bool(tracer.names(parent)) for parent in node.inputs]
    scales = isinstance(scalar, ps.Neg | ps.Mul | ps.TrueDiv | ps.Cast | ps.Identity)
    if scales and steps.is_affine(node, is_latent, tracer.example):
        side, others = is_latent.index(True), [parent.reshape(()) for parent in node.inputs]
        parts = summands(node.inputs[side], tracer)
        return [node.op(*others[:side], part, *others[side + 1 :]) for part in parts]
    return [term]


class RowFinder:
    """Finds the rows of the `terms`, given their `predictors`."""

    def __init__(self, name: str, terms: list[Tensor], predictors: list[Tensor], tracer: Tracer):
        self._name, self._tracer, self._example = name, tracer, tracer.example
        self._terms, self._predictors = terms, predictors
        self._starts = np.cumsum([0, *map(self._example.size, predictors)])

    def _shared(self, predictors: Sequence[Tensor]) -> Refusal:
        smallest = min(predictors, key=self._tracer.weight)
        others = self._tracer.names(*(v for v in predictors if v is not smallest))
        return Nonlinear(
            self._tracer.names(smallest) - others or self._tracer.names(smallest),
            f"it does not reach `{self._name}` row by row, with at most {MOST_PREDICTORS} linear "
            "predictors for each row. Add, scale, index and average before any other function, "
            "as in `exp(a + f[index])` for `exp(a) * exp(f)[index]`, or use `pm.sample`",
        )

    def _steps(self, output: Tensor) -> list[steps.Step]:
        """Return matrices whose patterns say which entries of its inputs `output` reads."""
        node, shape = output.owner, self._example.shape
        first, is_latent = node.inputs[0], [bool(self._tracer.names(v)) for v in node.inputs]
        if scalar_op(node) is not None:
            return [steps.Step(v, steps.broadcasting(shape(v), shape(output))) for v in node.inputs]
        if isinstance(node.op, CAReduce):
            return [steps.Step(first, steps.summing(shape(first), node.op.axis))]
        if isinstance(node.op, Softmax | LogSoftmax | CumOp):
            total = steps.summing(shape(first), node.op.axis)
            if total.shape[1] > 100 * total.shape[0]:
                raise self._shared(self._behind(output))
            return [steps.Step(first, total.T @ total)]
        if steps.is_product(node):
            return [steps.product_step(node, i, self._example) for i in (0, 1) if is_latent[i]]
        if isinstance(node.op, CheckAndRaise) or steps.is_affine(node, is_latent, self._example):
            return steps.moving_steps(output, self._example)
        raise Nonlinear(
            self._tracer.names(output),
            f"it reaches `{self._name}` through `{node.op}`, which is neither linear nor row by "
            "row. Use sums, scaling, indexing and matrix products, and then a row-wise likelihood",
        )

    def _behind(self, tensor: Tensor) -> list[Tensor]:
        found = set(ancestors([tensor], self._predictors))
        return [predictor for predictor in self._predictors if predictor in found]

    def reads(self, most: float = MOST_PREDICTORS) -> sparse.coo_array:
        """Return the pattern of the predictors' entries that each entry of the terms reads."""
        total, spans = self._starts[-1], zip(self._predictors, pairwise(self._starts), strict=True)
        known = {predictor: steps.picking(np.arange(*span), total) for predictor, span in spans}

        def reads(tensor: Tensor) -> sparse.csr_array:
            if tensor not in known:
                found = sparse.csr_array((self._example.size(tensor), total))
                for source, matrix, *_ in self._steps(tensor):
                    if self._tracer.names(source):
                        inner = reads(source)
                        self._tracer.require_few(
                            tensor, np.diff(inner.indptr)[matrix.indices].sum()
                        )
                        found = found + abs(matrix) @ inner
                if np.diff(found.indptr).max(initial=0) > most:
                    raise self._shared(self._behind(tensor))
                found.data[:] = 1.0
                known[tensor] = found
            return known[tensor]

        return sparse.vstack([reads(term) for term in self._terms], "coo")

    def rows(self) -> TermRows:
        reads = self.reads()
        count, total = reads.shape
        links = sparse.coo_array((reads.data, (total + reads.row, reads.col)), (total + count,) * 2)
        # Labels follow the first member of each set, so those with a predictor come first.
        labels = connected_components(links, directed=False)[1]
        row, widths = labels[:total], np.bincount(labels[:total])
        owner = np.repeat(np.arange(len(self._predictors)), np.diff(self._starts))
        if widths.max() > MOST_PREDICTORS:
            crowded = np.unique(owner[widths[row] > MOST_PREDICTORS])
            raise self._shared([self._predictors[i] for i in crowded])
        # A few numbers beside another predictor, such as a log sd, are better sampled.
        few = [self._predictors[i] for i in np.unique(owner[widths[row] > 1])]
        if few := [v for v in few if self._example.size(v) <= MOST_PREDICTORS]:
            raise self._shared(few)
        layout, order = np.full((len(widths), widths.max()), -1), np.argsort(row, kind="stable")
        layout[np.arange(layout.shape[1]) < widths[:, None]] = order
        row_of_entry = np.where(labels[total:] < len(widths), labels[total:], 0)
        function, parameters = self._function(layout, row_of_entry)
        return TermRows(
            self._name, function, parameters, self._predictors, layout, row_of_entry=row_of_entry
        )

    def _function(self, layout: Ints, row_of_entry: Ints) -> tuple[RowFunction, Tensor]:
        count, example = len(layout), self._example
        eta = pt.tensor("eta", dtype="float64", shape=layout.shape)
        changes = predictors_in(eta, self._predictors, layout, example)
        parameters = self._parameters()
        inner = [pt.tensor(dtype=v.dtype, shape=example.shape(v)) for v in parameters]
        changes.update(zip(parameters, inner, strict=True))
        terms = substitute(self._terms, changes, _unrounded)
        ends, shares = np.cumsum([example.size(term) for term in self._terms]), []
        for term, rows in zip(terms, np.split(row_of_entry, ends[:-1]), strict=True):
            share = _reshaped(as_float64(term), (len(rows),))
            if not np.array_equal(rows, np.arange(count)):
                share = pt.zeros(count, "float64")[rows].inc(share)
            shares.append(share)
        vary = [v.dtype.startswith("float") for v in parameters]
        function = RowFunction(eta, pt.dvector("y"), inner, vary, sum(shares[1:], shares[0]))
        shapes = [np.array(example.shape(v)) for v in parameters if v.ndim > 1]
        return function, pack([*parameters, *shapes])

    def _parameters(self) -> list[Tensor]:
        """Return the parameters, taken before they meet the data: the model's graph stays small."""

        def is_inside(node: Apply) -> bool:
            output = node.outputs[0]
            if self._tracer.names(output) or not isinstance(output.type, pt.TensorType):
                return True
            entrywise = scalar_op(node) is not None or isinstance(node.op, DimShuffle)
            return entrywise and self._example.size(output) > 1

        nodes = toposort(self._terms, blockers=self._predictors)
        outside = [output for node in nodes if not is_inside(node) for output in node.outputs]
        outside = [v for v in outside if not self._example.is_fixed(v)]
        ends = {*outside, *self._predictors}
        return [
            v
            for v in ancestors(self._terms, ends)
            if (v.owner is None or v in ends)
            and not self._tracer.names(v)
            and not self._example.is_fixed(v)
        ]


def dependence(tensor: Tensor, inputs: list[Tensor], tracer: Tracer) -> sparse.csr_array:
    """Return the pattern of a Jacobian in some affine `inputs`: full, if the graph hides it."""
    try:
        pattern = RowFinder("", [tensor], inputs, tracer).reads(np.inf).tocsr()
    except Nonlinear:
        shape = tracer.example.size(tensor), sum(map(tracer.example.size, inputs))
        tracer.require_few(tensor, shape[0] * shape[1])
        return sparse.csr_array(np.ones(shape))
    pattern.sort_indices()
    return pattern


def predictors_in(
    eta: Tensor, predictors: Sequence[Tensor], layout: Ints, example: Example
) -> dict[Tensor, Tensor]:
    """Return each of the `predictors` as entries of `eta`, which is shaped as their `layout`."""
    (count, width), ends = layout.shape, np.cumsum([*map(example.size, predictors)])
    place, changes = np.argsort(layout, axis=None)[-ends[-1] :], {}
    for predictor, own in zip(predictors, np.split(place, ends[:-1]), strict=True):
        whole = np.array_equal(own, own[0] % width + width * np.arange(count))
        entries = eta[:, int(own[0])] if whole else eta.ravel()[own]
        changes[predictor] = _reshaped(entries, example.shape(predictor))
    return changes


def _unrounded(node: Apply) -> Sequence[Tensor]:
    """Undo a cast to single precision, under which the search for the mode could not settle."""
    rounds = isinstance(scalar_op(node), ps.Cast) and node.outputs[0].dtype == "float32"
    return node.inputs if rounds and node.inputs[0].dtype == "float64" else node.outputs


def _reshaped(tensor: Tensor, sizes: tuple[int, ...]) -> Tensor:
    return tensor if tensor.ndim == len(sizes) == 1 else tensor.reshape(sizes)


def find_rows(name: str, terms: list[Tensor], tracer: Tracer) -> TermRows:
    """Return the sum of all entries of `terms`, each of which reads a latent variable, as rows."""
    tracer.check_products(terms, strict=False)
    early, late = (tracer.predictors(terms, through) for through in (True, False))
    try:
        return RowFinder(name, terms, early, tracer).rows()
    except Refusal:
        if early == late:
            raise
    # Rows that share an entry of one predictor may each have their own copy of it.
    return RowFinder(name, terms, late, tracer).rows()
