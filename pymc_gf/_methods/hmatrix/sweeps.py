"""Depth-first passes over the tree: small subtrees in one compiled call, large ones on threads.

Only the fronts on the path to the present node are alive, so a pass needs little memory.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._numerics import threads
from ..._numerics.jit import Floats, compiled
from ..._numerics.tiles import matrix
from . import fronts
from .fronts import Numbers, Seeds
from .skeletons import Tree

# In multiply-adds: a few milliseconds of work, below which another thread does not pay.
_LEAST_TASK = 8e6
_ABSENT = np.empty((0, 0))


class Sweeper:
    """Runs the passes of one tree."""

    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        m = np.diff(tree.front_start).astype(np.float64)
        total = np.concatenate([[0.0], np.cumsum(m * m * (tree.owned + m / 16))])
        cost = total[tree.end] - total[:-1]
        is_leaf = tree.end == np.arange(len(m)) + 1
        # The upper bound also returns control to Python often enough for Ctrl-C.
        self._whole = is_leaf | (cost <= np.clip(total[-1] / 128, _LEAST_TASK, 100 * _LEAST_TASK))

    def _children(self, node: int, visit: Callable[[int], Floats]) -> tuple[Floats, Floats]:
        second = int(self._tree.end[node + 1])
        if second == self._tree.end[node]:
            return visit(node + 1), _ABSENT
        return threads.both(partial(visit, node + 1), partial(visit, second))

    def factor(self, numbers: Numbers, node: int = 0, above: Floats = _ABSENT) -> Floats:
        """Fill the outputs of `numbers` for the subtree of `node`, and return its message."""
        tree = self._tree
        if self._whole[node]:
            return _factor_subtree(tree, node, numbers, above)
        covariance, u = fronts.factor_down(tree, node, numbers, above)
        if np.isnan(numbers.logdet[node]):
            return _ABSENT
        messages = self._children(node, partial(self.factor, numbers, above=covariance))
        del covariance
        return _finish_factor(tree, node, numbers, u, *messages)

    def reverse(
        self,
        numbers: Numbers,
        seeds: Seeds,
        node: int = 0,
        above: tuple[Floats, Floats] = (_ABSENT, _ABSENT),
    ) -> Floats:
        """Fill the outputs of `seeds` for the subtree of `node`, and return its adjoint front."""
        tree = self._tree
        if self._whole[node]:
            return _reverse_subtree(tree, node, numbers, seeds, *above)
        covariance, posterior, u, h = fronts.reverse_down(tree, node, numbers, seeds, *above)
        messages = self._children(
            node, partial(self.reverse, numbers, seeds, above=(covariance, posterior))
        )
        del covariance, posterior
        return _finish_reverse(tree, node, seeds, u, h, *messages)


@compiled
def _finish_factor(
    tree: Tree, node: int, numbers: Numbers, u: Floats, first: Floats, second: Floats
) -> Floats:
    if len(numbers.posterior) == len(numbers.precision) == 0:
        return matrix(0, 0)
    front = fronts.gather_children(tree, node, first, second)
    if len(numbers.precision):
        fronts.precision_up(tree, node, numbers, u, front)
    else:
        fronts.factor_up(tree, node, numbers, u, front)
    return front


@compiled
def _finish_reverse(
    tree: Tree, node: int, seeds: Seeds, u: Floats, h: Floats, first: Floats, second: Floats
) -> Floats:
    if len(seeds.values_bar) == 0:
        return matrix(0, 0)
    front = fronts.gather_children(tree, node, first, second)
    fronts.reverse_up(tree, node, seeds, u, h, front)
    return front


@compiled
def _pop_messages(tree: Tree, node: int, messages: list[Floats]) -> tuple[Floats, Floats]:
    first = second = messages[0]
    if tree.end[node] > node + 1:
        if tree.end[node + 1] < tree.end[node]:
            second = messages.pop()
        first = messages.pop()
    return first, second


@compiled
def _factor_subtree(tree: Tree, top: int, numbers: Numbers, above: Floats) -> Floats:
    messages = [matrix(0, 0)]
    path = [(top - 1, above, above)]
    for node in range(top, tree.end[top]):
        covariance, u = fronts.factor_down(tree, node, numbers, path[-1][1])
        if np.isnan(numbers.logdet[node]):
            return messages[0]
        path.append((node, covariance, u))
        while len(path) > 1 and tree.end[path[-1][0]] == node + 1:
            done, _, u = path.pop()
            first, second = _pop_messages(tree, done, messages)
            messages.append(_finish_factor(tree, done, numbers, u, first, second))
    return messages[-1]


@compiled
def _reverse_subtree(
    tree: Tree, top: int, numbers: Numbers, seeds: Seeds, k_above: Floats, s_above: Floats
) -> Floats:
    messages = [matrix(0, 0)]
    path = [(top - 1, (k_above, s_above, k_above, k_above))]
    for node in range(top, tree.end[top]):
        above = path[-1][1]
        path.append((node, fronts.reverse_down(tree, node, numbers, seeds, above[0], above[1])))
        while len(path) > 1 and tree.end[path[-1][0]] == node + 1:
            done, (_, _, u, h) = path.pop()
            first, second = _pop_messages(tree, done, messages)
            messages.append(_finish_reverse(tree, done, seeds, u, h, first, second))
    return messages[-1]
