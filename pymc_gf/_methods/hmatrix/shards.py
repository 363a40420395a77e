"""A tree in *shards*, which exchange nothing but fronts: whole subtrees, and single nodes above.

A shard's own tree starts with a virtual root that owns the skeleton of its top, and is never
eliminated. Each shard below it is a *stub*: a leaf that owns nothing, and has that skeleton.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._numerics import recycling
from ..._numerics.jit import Floats, Ints, compiled_bare
from ..._numerics.simd import address
from ..._numerics.tiles import aligned, padded
from ..plan import Adjoints, PrecisionFactor, Problem, Role
from . import fronts
from .factor import HMatrixFactor, HMatrixPlan, with_dummy
from .fronts import Numbers
from .reverse import Seeds
from .skeletons import Cell, Cutter, Tree, tree_of
from .substitution import solve_down, solve_up
from .sweeps import Sweeper, Walk, hand_up


class Share(NamedTuple):
    """A shard, before it is planned."""

    cell: Cell
    below: list[int]  #: The shards below it. With none, it has the cell's whole subtree.


def divide(cutter: Cutter, most: float) -> list[Share]:
    """Return shards that own at `most` so many sites, or are one node, in depth-first order."""
    shares: list[Share] = []

    def visit(cell: Cell) -> int:
        index = len(shares)
        shares.append(Share(cell._replace(rows=cell.rows.astype(np.int32)), []))
        if len(cell.rows) > most:
            shares[index].below.extend(map(visit, cutter.open(cell, 0)[1]))
        return index

    visit(cutter.root())
    return shares


class Exchanged(NamedTuple):
    """What passes between two shards: a symmetric matrix on a skeleton, and vectors there."""

    matrix: Floats
    vectors: Floats


class ShardPlan(HMatrixPlan):
    """A problem's values are the numbers of the `program`. `sites` are the cutter's rows."""

    def __init__(self, cutter: Cutter, share: Share, program: Any) -> None:
        if share.below:
            top, parts = cutter.open(share.cell, 1)
            places = [cutter.skeleton(part) for part in parts]
            nodes = [top, *(cutter.node(1, at, top.front[at], at[:0]) for at in places)]
        else:
            nodes = cutter.grow(share.cell, 1)
        self.given = given = len(nodes[0].in_parent)
        skeleton, nothing = nodes[0].front[:given], np.arange(0)
        nodes[0] = nodes[0]._replace(parent=0, in_parent=np.arange(given))
        nodes.insert(0, cutter.node(0, nothing, nothing, skeleton))
        tree, self.sites = tree_of(nodes, cutter.dummy)
        tree = tree._replace(panel_start=np.maximum(tree.panel_start - tree.panel_start[1], 0))
        order = np.arange(len(self.sites))
        super().__init__(tree, order, np.where(order < given, Role.NEW, Role.DATA).astype(np.int8))
        self.program, self.stubs = program, range(2, 2 + len(share.below))
        #: The tree for solves, which pass the virtual root by.
        self.inner = tree._replace(owned=np.append(0, tree.owned[1:]))

    @property
    def memory(self) -> recycling.Recycler:  # type: ignore[override]
        return recycling.shared

    def state_for(self, problem: Problem, size: int) -> Floats:
        return aligned(size)

    def state_size(self, problem: Problem) -> int:
        return int(padded(len(self.tree.end)) + self.tree.panel_start[-1])

    def footprint(self) -> float:
        fronts = 6.0 * np.diff(self.tree.front_start).max() ** 2
        return 2 * self.pairs.start[-1] + self.tree.panel_start[-1] + fronts

    def factor(self, problem: Problem, state: Floats | None = None) -> PrecisionFactor:
        return ShardFactor(self, problem, state)

    def skeleton_of(self, stub: int) -> Ints:
        return self.tree.sites[self.tree.front_start[stub] :][: self.tree.skeleton[stub]]


class _ShardSweeper(Sweeper):
    """One pass. It starts from `received` matrices, and leaves those that it makes in `made`."""

    def __init__(self, plan: ShardPlan, received: Sequence[Floats]) -> None:
        vars(self).update(vars(plan.sweeper))
        self._whole, self._memory = self._whole.copy(), plan.memory
        self._whole[:2] = False, self._whole[1] and not plan.stubs
        self._plan, self._received, self._size = plan, received, int(padded(plan.given))
        self._desk = np.zeros((3, self._size, self._size))
        self.made: list[Floats] = []
        self._for_stubs: dict[int, Floats] = {}
        self._is_reverse = False

    def factor(self, numbers: Numbers) -> None:
        """It receives the fronts of the stubs, and makes that of the virtual root."""
        _fill_stand_in(self._tree, numbers, self._desk)
        super().factor(numbers)
        self.made.append(np.triu(self._desk[0]))

    def reverse(self, numbers: Numbers, seeds: Seeds) -> None:
        """It receives ``S`` on the virtual root, and makes it on the stubs."""
        given, self._is_reverse = self._plan.given, True
        self._desk[2, :given, :given] = self._received[0]
        seeds.variance[:given] = 0.0
        _fill_stand_in(self._tree, numbers, self._desk)
        super().reverse(numbers, seeds)
        _write_stand_in(self._tree, self._desk, seeds.values_bar)

    def _visit(
        self, run: Callable[[Walk, bool], bool], hands_up: bool, node: int, above: Floats
    ) -> Floats | None:
        tree = self._tree
        if node == 0:
            if (top := self._visit(run, hands_up, 1, self._desk.ravel())) is not None:
                hand_up(tree, 1, top, self._desk.ravel())
            self.made = [made for _, made in sorted(self._for_stubs.items())]
            return top
        if node not in self._plan.stubs:
            return super()._visit(run, hands_up, node, above)
        if not self._is_reverse:
            return self._received[node - self._plan.stubs.start].ravel()
        size, first = np.diff(tree.front_start)[1], tree.front_start[node]
        places = tree.in_parent[first : first + tree.skeleton[node]]
        posterior = above[2 * size * size : 3 * size * size].reshape(size, size)
        self._for_stubs[node] = posterior[np.ix_(places, places)]
        return np.zeros(padded(len(places)) ** 2)


@compiled_bare
def _fill_stand_in(tree: Tree, numbers: Numbers, desk: Floats) -> None:
    node = fronts.node_at(tree, np.int64(0), address(desk))
    fronts.fill_covariance(node, node, address(numbers.values), address(numbers.nugget))


@compiled_bare
def _write_stand_in(tree: Tree, desk: Floats, values_bar: Floats) -> None:
    fronts.write_owned(fronts.node_at(tree, np.int64(0), address(desk)), 0.5, address(values_bar))


class ShardFactor(HMatrixFactor):
    """Its log-determinant and gradients are the shard's share of those of the whole tree."""

    _is_whole = False
    _plan: ShardPlan

    def __init__(self, plan: ShardPlan, problem: Problem, state: Floats | None) -> None:
        self._kernel = plan.program.at_sites(problem.values, problem.rows)
        self._pass, self._length = _ShardSweeper(plan, problem.fronts), len(problem.values)
        values = self._kernel.at(plan.pairs)
        super().__init__(plan, problem._replace(values=values, for_gradient=False), state)

    @property
    def _sweeper(self) -> Sweeper:
        return self._pass

    def solve(self, B: Floats) -> Floats:
        """Return ``B @ W``. What `go_up` returns takes the rest of ``inv(Sigma)`` from that."""
        return self._weight * B

    def go_up(self, B: Floats, below: Sequence[Floats]) -> tuple[Floats, Exchanged]:
        """Return ``B @ W @ inv(V).T`` at the shard's own sites, and what its parent needs."""
        plan, white = self._plan, with_dummy(self._weight * B)
        for stub, vectors in zip(plan.stubs, below, strict=True):
            white[:, plan.skeleton_of(stub)] += vectors
        solve_up(plan.inner, self._numbers.posterior, False, white)
        handed = Exchanged(self._pass.made[0], white[:, : plan.given].copy())
        return white[:, plan.given : -1], handed

    def come_down(self, white: Floats, mixing: Floats, above: Exchanged) -> None:
        """Prepare the `pullback` of ``mixing @ B`` and ``B``, for the `B` that went up."""
        means = with_dummy(np.hstack([above.vectors, white]))
        solve_down(self._plan.inner, self._numbers.posterior, False, means)
        self._means, self._mixing = means[:, :-1], mixing
        self._pass = _ShardSweeper(self._plan, [above.matrix])

    def predict(self, B: Floats) -> Floats:
        return np.vstack([self._mixing @ self._means, self._means])

    def pullback(self, weight: float, left: Floats, right: Floats) -> Adjoints:
        bar, numbers_bar = super().pullback(weight, left, right), np.zeros(self._length)
        self._kernel.add_adjoint(self._plan.pairs, bar.values, numbers_bar)
        return bar._replace(values=numbers_bar)

    def handed_down(self) -> list[Exchanged]:
        """Return what each shard below needs, after the `pullback`."""
        means = (self._means[:, self._plan.skeleton_of(stub)] for stub in self._plan.stubs)
        return [Exchanged(*pair) for pair in zip(self._pass.made, means, strict=True)]
