"""Depth-first passes over the tree: small subtrees in one compiled call, large ones on threads.

Only the desks on the path to the present node are alive, so a pass needs little memory.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._numerics import threads
from ..._numerics.jit import Floats, Ints, compiled_bare, inline
from ..._numerics.recycling import Recycler
from ..._numerics.simd import address, shift
from . import forward, fronts, reverse
from .fronts import Node, Numbers
from .reverse import Seeds
from .skeletons import Tree

# In multiply-adds: a few milliseconds of work, below which another thread does not pay.
_LEAST_TASK = 8e6


class Walk(NamedTuple):
    """Some of the steps of a pass, all at or below the node `top`."""

    top: int
    steps: Ints  #: A node's number on the way down, and its complement on the way up.
    desk_start: Ints  #: Where each desk would start if those of all its ancestors lay before it.
    desks: Floats  #: Starts with that of `top`.
    above: Floats  #: The desk of its parent.


class Sweeper:
    """Runs the passes of one tree."""

    def __init__(self, tree: Tree, memory: Recycler) -> None:
        self._tree, self._memory, nodes = tree, memory, np.arange(len(tree.end))
        m = np.diff(tree.front_start).astype(np.float64)
        total = np.concatenate([[0.0], np.cumsum(m * m * (tree.owned + m / 16))])
        cost, is_leaf = total[tree.end] - total[:-1], tree.end == nodes + 1
        # The upper bound also returns control to Python often enough for Ctrl-C.
        self._whole = is_leaf | (cost <= np.clip(total[-1] / 128, _LEAST_TASK, 100 * _LEAST_TASK))

        own, scratch = fronts.desk_sizes(tree)
        self._desk_start, self._room = _sum_over_ancestors(tree, own), own + scratch
        ends = self._desk_start + self._room
        for node in np.flatnonzero(self._whole & ~is_leaf):
            self._room[node] = ends[node : tree.end[node]].max() - self._desk_start[node]

        self._down = 2 * nodes - _sum_over_ancestors(tree, np.ones_like(nodes))
        self._up = self._down + 2 * (tree.end - nodes) - 1
        self._steps = np.empty(2 * len(nodes), np.int64)
        self._steps[self._down], self._steps[self._up] = nodes, ~nodes

    def factor(self, numbers: Numbers) -> None:
        """Fill the outputs of `numbers`."""
        hands_up = len(numbers.posterior) + len(numbers.precision) > 0
        self._visit(partial(_factor, self._tree, numbers), hands_up, 0, np.empty(0))

    def reverse(self, numbers: Numbers, seeds: Seeds) -> None:
        """Fill the outputs of `seeds`."""
        hands_up = len(seeds.values_bar) > 0
        self._visit(partial(_reverse, self._tree, numbers, seeds), hands_up, 0, np.empty(0))

    def _visit(
        self, run: Callable[[Walk, bool], bool], hands_up: bool, node: int, above: Floats
    ) -> Floats | None:
        """Take all steps in the subtree of `node`. Return its desk, or None on failure."""
        tree, down, up = self._tree, self._down[node], self._up[node]
        # With only a few sizes, blocks serve again. Pages that are never touched cost nothing.
        desks = self._memory.empty(1 << int(self._room[node]).bit_length())

        def walk(first: int, last: int) -> bool:
            steps = self._steps[first : last + 1]
            return run(Walk(node, steps, self._desk_start, desks, above), hands_up)

        if self._whole[node]:
            return desks if walk(down, up) else None
        if not walk(down, down):
            return None
        children = [one for one in (node + 1, int(tree.end[node + 1])) if one < tree.end[node]]
        found = threads.each(lambda child: self._visit(run, hands_up, child, desks), children)
        for child in children:
            if (theirs := found.pop(0)) is None:
                return None
            if hands_up:
                hand_up(tree, child, theirs, desks)
        del theirs
        return desks if walk(up, up) else None


def _sum_over_ancestors(tree: Tree, amounts: Ints) -> Ints:
    changes = np.concatenate([[0], amounts])
    np.subtract.at(changes, tree.end, amounts)
    return np.cumsum(changes[:-1])


@compiled_bare
def hand_up(tree: Tree, node: int, desk: Floats, above: Floats) -> None:
    """Add what a node's `desk` has for its skeleton to the desk `above`."""
    parent = fronts.node_at(tree, tree.parent[node], address(above))
    fronts.hand_up(fronts.node_at(tree, node, address(desk)), parent)


@inline
def _with_parent(tree: Tree, walk: Walk, number: int) -> tuple[Node, Node]:
    desks: Any = shift(address(walk.desks), -walk.desk_start[walk.top])
    parent = tree.parent[number]
    above = address(walk.above) if number == walk.top else shift(desks, walk.desk_start[parent])
    node = fronts.node_at(tree, number, shift(desks, walk.desk_start[number]))
    return node, fronts.node_at(tree, parent, above)


@compiled_bare
def _factor(tree: Tree, numbers: Numbers, walk: Walk, hands_up: bool) -> bool:
    for step in walk.steps:
        node, parent = _with_parent(tree, walk, max(step, ~step))
        ok = True
        if step >= 0:
            ok = forward.down(node, parent, numbers)
        elif hands_up:
            if node.is_leaf:
                fronts.clear_front(node)
            ok = forward.up(node, numbers)
            if node.number != walk.top:
                fronts.hand_up(node, parent)
        if not ok:
            numbers.logdet[node.number] = np.nan
            return False
    return True


@compiled_bare
def _reverse(tree: Tree, numbers: Numbers, seeds: Seeds, walk: Walk, hands_up: bool) -> bool:
    for step in walk.steps:
        node, parent = _with_parent(tree, walk, max(step, ~step))
        if step >= 0:
            reverse.down(node, parent, numbers, seeds)
        elif hands_up:
            if node.is_leaf:
                fronts.clear_front(node)
            reverse.up(node, fronts.prior_panel(node, numbers.prior), address(seeds.values_bar))
            if node.number != walk.top:
                fronts.hand_up(node, parent)
    return True
