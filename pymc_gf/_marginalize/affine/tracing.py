"""Following Gaussian variables through a graph, for as long as the steps are affine."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.extra_ops import CumOp
from scipy import sparse

from ..._graph.tools.substitution import substitute
from ..._graph.tools.tensors import Tensor
from . import steps
from .example import Example, scalar_op
from .maps import AffineMap, Terms

# The most coefficients that one tensor may have. Tracing takes about 100 bytes for each.
_MOST_ENTRIES = 6e7
#: So many numbers are sampled well, and are sampled if they stand in the way of the others.
FEW = 60


class Refusal(Exception):
    """The variables `names` cannot be integrated out. The `reason` says why, and what will work."""

    def __init__(self, names: Iterable[str], reason: str) -> None:
        super().__init__(reason)
        self.names, self.reason = sorted(names), reason


class Nonlinear(Refusal):
    """A refusal that a linearization would overcome."""

    term: str | None = None  #: The name of the data or the potential, if it is one of those.


def listed(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in sorted(names))


class Tracer:
    """Knows which tensors depend on the Gaussian `variables`, which are symbols by name."""

    def __init__(self, example: Example, variables: Mapping[str, Tensor]) -> None:
        self.example, self.terms = example, Terms()
        self.sizes = {name: example.size(symbol) for name, symbol in variables.items()}
        self._names = {symbol: frozenset([name]) for name, symbol in variables.items()}
        self._affine, self._seen = set(self._names), set(self._names)
        self._maps: dict[Tensor, AffineMap] = {}
        self._meanings: dict[Tensor, Tensor] = {}

    def names(self, *tensors: Tensor) -> frozenset[str]:
        """Return the Gaussian variables that any of `tensors` depends on."""
        for node in list(toposort(tensors, blockers=self._seen)):
            self._seen.update(node.outputs)
            is_latent = [parent in self._names for parent in node.inputs]
            if not (parents := [parent for parent in node.inputs if parent in self._names]):
                continue
            names = frozenset().union(*(self._names[parent] for parent in parents))
            self._names.update(dict.fromkeys(node.outputs, names))
            if self._affine.issuperset(parents) and steps.is_affine(node, is_latent, self.example):
                self._affine.update(node.outputs)
        return frozenset().union(*(self._names.get(tensor, ()) for tensor in tensors))

    def is_affine(self, tensor: Tensor) -> bool:
        """Say whether `tensor` depends on Gaussian variables, and through affine steps alone."""
        return bool(self.names(tensor)) and tensor in self._affine

    def weight(self, *tensors: Tensor) -> int:
        """Return how many Gaussian numbers the `tensors` depend on."""
        return sum(self.sizes[name] for name in self.names(*tensors))

    def plain(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Return `tensors` as `Example.plain` does, ready to be followed."""
        return self.example.plain(tensors, self._names)

    def stand_in(self, tensor: Tensor) -> Tensor:
        """Return a new symbol for an affine `tensor`, which hides how that was made."""
        symbol = self._symbol(tensor.type(), self.example.shape(tensor), self.names(tensor))
        self._meanings[symbol] = tensor
        return symbol

    def symbol_for(self, mapping: AffineMap, shape: Sequence[int], names: Iterable[str]) -> Tensor:
        """Return a symbol for the tensor with this affine map, which has no offset."""
        symbol = self._symbol(pt.tensor(dtype="float64", shape=tuple(shape)), shape, names)
        self._maps[symbol] = mapping
        return symbol

    def symbol_after(self, step: steps.Step, offset: Tensor, shape: Sequence[int]) -> Tensor:
        """Return a symbol for a `step` from an affine tensor, plus a vector of parameters."""
        names = self.names(step.source)
        mapping = self.terms.total([self._apply(step, step.source), self.affine_map(offset)])
        return self.symbol_for(mapping, shape, names)

    def _symbol(self, symbol: Tensor, shape: Sequence[int], names: Iterable[str]) -> Tensor:
        self._names[self.example.add(symbol, np.zeros(shape))] = frozenset(names)
        self._affine.add(symbol)
        return symbol

    def define(self, variable: Tensor, meaning: Tensor) -> None:
        """Say which affine tensor the symbol of a Gaussian variable stands for."""
        self._meanings[variable] = meaning

    def offset(self, tensor: Tensor) -> Tensor:
        """Return an affine `tensor` where the latent variables are zero."""
        symbols = [v for v in ancestors([tensor]) if v.owner is None and v in self._names]
        changes = {
            v: self.offset(self._meanings[v]).astype(v.dtype)
            if v in self._meanings
            else pt.zeros(self.example.shape(v), v.dtype)
            for v in symbols
        }
        return substitute([tensor], changes)[0]

    def require(self, owner: str, means: Sequence[Tensor], scales: Sequence[Tensor]) -> None:
        """Refuse all that the `scales` of a Gaussian depend on, and `means` that are not affine."""
        if names := self.names(*scales):
            raise Refusal(
                names,
                f"it sets the scale or the correlation of `{owner}`. A few such numbers are "
                "sampled well. For many, let them set a parameter of the likelihood instead, or "
                "use `pm.sample`",
            )
        self.check_products(means, strict=True)
        if names := self.names(*(mean for mean in means if not self.is_affine(mean))):
            raise Refusal(
                names,
                f"the mean of `{owner}` is not linear in it. Give `{owner}` a mean of zero, and "
                "add that mean in the likelihood",
            )

    def check_products(
        self, tensors: Sequence[Tensor], strict: bool, only_few: bool = False
    ) -> None:
        """Refuse the smaller side of a product of two affine tensors.

        If `strict`, refuse it also when only one side is affine, as in ``exp(log_scale) * z``. The
        joint mode of such a product says little about its posterior. With `only_few`, a side of
        many numbers passes.
        """
        self.names(*tensors)
        for node in toposort(tensors):
            if not (isinstance(scalar_op(node), ps.Mul | ps.TrueDiv) or steps.is_product(node)):
                continue
            sides = [parent for parent in node.inputs if parent in self._names]
            affine = [side for side in sides if side in self._affine]
            if len(sides) < 2 or len(affine) < 2 - strict:
                continue
            if len({self._names[side] for side in sides}) == 1 and not strict:
                continue
            larger, *_, smaller = sorted(sides, key=lambda v: (-self.weight(v), v not in affine))
            if only_few and self.weight(smaller) > FEW:
                continue
            raise Nonlinear(
                self._names[smaller] - self._names[larger] or self._names[smaller],
                f"it is in a product with {listed(self._names[larger])}, and only one factor of a "
                "product can be integrated out. Add the two on the scale of a link, as in "
                "`exp(f + g)`, or give each its own parameter of the likelihood",
            )

    def predictors(self, tensors: Sequence[Tensor], through_broadcasts: bool) -> list[Tensor]:
        """Return affine tensors through which alone `tensors` depend on the Gaussian variables.

        They are the last affine ones, less any final steps that act entry by entry on one tensor.
        So ``y - eta`` and ``-eta`` are both the one predictor ``eta``.
        """
        self.names(*tensors)
        sources: dict[Tensor, list[Tensor]] = {}
        found = []
        for node in toposort(tensors):
            affine = [parent for parent in node.inputs if parent in self._affine]
            each = [sources.get(parent, [parent]) for parent in affine]
            if node.outputs[0] not in self._affine:
                found += [source for own in each for source in own]
            elif isinstance(node.op, Join):
                sources[node.outputs[0]] = [source for own in each for source in own]
            elif all(own == each[0] for own in each) and self._is_entrywise(
                node, through_broadcasts
            ):
                sources[node.outputs[0]] = each[0]
        found += [s for v in tensors if v in self._affine for s in sources.get(v, [v])]
        return list(dict.fromkeys(found))

    def _is_entrywise(self, node: Apply, through_broadcasts: bool) -> bool:
        if isinstance(node.op, steps.RESHAPES):
            return True
        if scalar_op(node) is None and not isinstance(node.op, Alloc):
            return False
        sizes = {self.example.size(v) for v in (*node.inputs, *node.outputs) if v in self._affine}
        return through_broadcasts or len(sizes) == 1

    def affine_map(self, tensor: Tensor) -> AffineMap:
        """Return the affine map of a tensor that is affine, or depends on no Gaussian variable."""
        if tensor in self._meanings and tensor not in self._maps:
            self._maps[tensor] = self.affine_map(self._meanings[tensor])
        if not self.names(tensor):
            if self.example.is_fixed(tensor):
                return self.terms.constant(self.example.value(tensor))
            ones = self.terms.constant(np.ones(size := self.example.size(tensor)))
            return self.terms.scaled(ones, self.terms.factor(tensor, size))
        for node in list(toposort([tensor], blockers=self._maps)):
            is_latent = [parent in self._names for parent in node.inputs]
            if any(is_latent) and isinstance(node.op, CumOp):
                length = self.example.shape(node.outputs[0])[node.op.axis or 0]
                self.require_few(node.outputs[0], self.example.size(node.outputs[0]) * length / 2)
            for output in node.outputs if any(is_latent) else ():
                shares = steps.affine_steps(output, is_latent, self.example)
                self._maps[output] = self.terms.total([self._apply(s, output) for s in shares])
        return self._maps[tensor]

    def _apply(self, step: steps.Step, output: Tensor) -> AffineMap:
        mapping, matrix = self.affine_map(step.source), step.matrix
        self.require_few(output, np.diff(mapping.indptr)[matrix.indices].sum())
        if step.factor is None:
            return matrix @ mapping
        coefficients = self.terms.factor(step.factor, self.example.size(step.factor))
        scaled = self.terms.scaled(mapping[matrix.indices], coefficients[step.elements])
        adding = np.ones(matrix.nnz), np.arange(matrix.nnz), matrix.indptr
        return sparse.csr_array(adding, (matrix.shape[0], matrix.nnz)) @ scaled

    def require_few(self, tensor: Tensor, entries: float) -> None:
        """Refuse the largest variable behind a `tensor` whose matrix has too many `entries`."""
        if entries > _MOST_ENTRIES:
            raise Refusal(
                [max(self._names[tensor], key=self.sizes.__getitem__)],
                f"the rows read it through a dense matrix, of {entries:.1g} entries. Write a "
                "cumulative sum as `pm.GaussianRandomWalk`, centred effects as `pm.ZeroSumNormal`, "
                "and a large basis as `gf.Latent`",
            )
