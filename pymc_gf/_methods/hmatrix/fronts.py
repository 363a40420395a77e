"""The matrices of one node, and how entries move between them, the parent's, and the plan's pairs.

With ``K[I, I] = R.T @ R`` on a front ``I``, the columns ``U = inv(R)[:, owned]`` belong to a factor
of the precision ``Q = U @ U.T``. Adding the noise precision ``W`` gives ``Q + W = V @ V.T``, where
``V`` has the same pattern. Both are stored as *panels*: for each node, its columns as rows.

``s``, ``o`` and ``m`` are the padded sizes of skeleton, owned sites and front. The routines take
pointers and allocate nothing, which also makes them several times quicker to compile.
"""

from typing import Any, NamedTuple

from ..._numerics import tiles
from ..._numerics.jit import Floats, Ints, helper, inline, pasted
from ..._numerics.simd import LANES, address, load, shift, splat, store
from ..._numerics.tiles import ONE, PAD, padded
from .skeletons import Tree


class Numbers(NamedTuple):
    """The inputs and outputs of a factorisation. Vectors end with an entry for the dummy site."""

    values: Floats
    nugget: Floats  #: Added to the diagonal of K.
    weight: Floats  #: The diagonal of W.
    prior: Floats  #: The panels of U; empty if they are not kept.
    posterior: Floats  #: The panels of V; empty if there is no W.
    roots: Floats  #: The upper triangle of each R, row after row; empty if they are not kept.
    precision: Floats  #: Receives Q at the pairs of `values`; empty if it is not wanted.
    logdet: Floats  #: Each node's share of ``logdet(Q + W) - logdet(Q)``; NaN on failure.


class Node(NamedTuple):
    """A node's sizes, its places in the plan, and pointers into its workspace, the `desk`."""

    number: int
    skeleton: int
    owned: int
    s: int
    o: int
    m: int
    is_leaf: bool
    sites: Any
    in_parent: Any
    value_start: int
    panel_start: int
    root_start: int
    front: Any  #: R on the way down. On the way up, the sum of what the children hand up.
    covariance: Any  #: K. A leaf has no later use for it, so there it is the `front`.
    posterior: Any  #: S, in a reverse pass.
    u: Any  #: The panel of U, unless all panels are kept.
    h: Any  #: A panel of a reverse pass.
    scratch: Any  #: Free until the children's desks take its place.


def desk_sizes(tree: Tree) -> tuple[Ints, Ints]:
    """Return the length of each node's desk up to its scratch, and that of the scratch."""
    o, m = padded(tree.owned), padded(tree.skeleton) + padded(tree.owned)
    return 3 * m * m + 2 * o * m, o * m + 2 * o * o + 5 * m


@helper
def node_at(tree: Tree, number: int, desk: Any) -> Node:
    """Return the node whose desk starts at this pointer."""
    s, o = padded(tree.skeleton[number]), padded(tree.owned[number])
    m, is_leaf, start = s + o, tree.end[number] == number + 1, tree.front_start[number]
    u = shift(desk, 3 * m * m)
    return Node(
        number,
        tree.skeleton[number],
        tree.owned[number],
        s,
        o,
        m,
        is_leaf,
        shift(address(tree.sites), start),
        shift(address(tree.in_parent), start),
        tree.value_start[number],
        tree.panel_start[number],
        tree.root_start[number],
        desk,
        shift(desk, 0 if is_leaf else m * m),
        shift(desk, 2 * m * m),
        u,
        shift(u, o * m),
        shift(u, 2 * o * m),
    )


@inline
def prior_panel(node: Node, prior: Floats) -> Any:
    """Return where the node's panel of U is."""
    return shift(address(prior), node.panel_start) if len(prior) else node.u


@inline
def clear(count: int, target: Any) -> None:
    """Write `count` zeros, a multiple of `PAD`."""
    for i in range(0, count, LANES):
        store(target, i, splat(0.0))


@inline
def copy(count: int, source: Any, target: Any) -> None:
    """Copy `count` entries, a multiple of `PAD`."""
    for i in range(0, count, LANES):
        store(target, i, load(source, i))


@helper
def clear_front(node: Node) -> None:
    """Zero the upper triangle of the `front`."""
    for a in range(node.m):
        left = a - a % PAD
        clear(node.m - left, shift(node.front, a * node.m + left))


@helper
def inherit(node: Node, above: Any, width: int, matrix: Any, slope: int) -> None:
    """Fill `matrix` with the skeleton's block of `above`; with `slope` 1, its upper triangle."""
    m, count, place = node.m, node.skeleton, node.in_parent
    whole = count - count % PAD
    for a in range(count):
        source, target = shift(above, place[a] * width), shift(matrix, a * m)
        clear(m - whole, shift(target, whole))
        for b in range(a * slope, count):
            target[b] = source[place[b]]
    clear((m - count) * m, shift(matrix, count * m))


@helper
def hand_up(node: Node, parent: Node) -> None:
    """Add the upper triangle of the skeleton's block of the `front` to the parent's."""
    if node.number == parent.number + 1:
        clear_front(parent)
    place = node.in_parent
    for a in range(node.skeleton):
        source, target = shift(node.front, a * node.m), shift(parent.front, place[a] * parent.m)
        for b in range(a, node.skeleton):
            target[place[b]] += source[b]


@helper
def fill_covariance(node: Node, parent: Node, values: Any, nugget: Any) -> None:
    """Fill the upper triangle of the `covariance`, from the parent's and the plan's `values`."""
    s, m, skeleton, owned, out = node.s, node.m, node.skeleton, node.owned, node.covariance
    inherit(node, parent.covariance, parent.m, out, ONE)
    values = shift(values, node.value_start)
    for k0 in range(0, owned, PAD):
        for a in range(skeleton):
            for k in range(k0, min(k0 + PAD, owned)):
                out[a * m + s + k] = values[k * skeleton + k * (k + 1) // 2 + a]
    for k in range(owned):
        run = shift(values, (k + 1) * skeleton + k * (k + 1) // 2)
        for a in range(k + 1):
            out[(s + a) * m + s + k] = run[a]
        out[(s + k) * (m + 1)] += nugget[node.sites[s + k]]
    for a in range(skeleton, m):
        if not s <= a < s + owned:
            out[a * (m + 1)] = 1.0


@helper
def write_owned(node: Node, diagonal: float, entries: Any) -> None:
    """Copy the owned pairs from the upper triangle of the `front`, times a factor if `diagonal`."""
    s, m, skeleton, owned, front = node.s, node.m, node.skeleton, node.owned, node.front
    out = shift(entries, node.value_start)
    for k0 in range(0, owned, PAD):
        for a in range(skeleton):
            for k in range(k0, min(k0 + PAD, owned)):
                out[k * skeleton + k * (k + 1) // 2 + a] = front[a * m + s + k]
    for k in range(owned):
        run = shift(out, (k + 1) * skeleton + k * (k + 1) // 2)
        for a in range(k + 1):
            run[a] = front[(s + a) * m + s + k]
        run[k] *= diagonal


@pasted
def find_root(node: Node) -> bool:
    """Put R in the `front`. Return False if the `covariance` is not positive definite."""
    m = node.m
    if not node.is_leaf:
        for a in range(m):
            at = a * m + a - a % PAD
            copy(m - a + a % PAD, shift(node.covariance, at), shift(node.front, at))
    return tiles.cholesky(m, node.front, m)


@helper
def move_root(node: Node, roots: Any, save: bool) -> None:
    """Copy the upper triangle of R to its place among the `roots`, or back."""
    m, packed = node.m, shift(roots, node.root_start)
    for a in range(m):
        row = shift(node.front, a * m + a)
        source, target = (row, packed) if save else (packed, row)
        for b in range(m - a):
            target[b] = source[b]
        packed = shift(packed, m - a)


@pasted
def find_columns(node: Node, u: Any) -> None:
    """Write the panel of U, from R."""
    s, o, m, columns = node.s, node.o, node.m, node.scratch
    clear(m * o, columns)
    for k in range(o):
        columns[(s + k) * o + k] = 1.0
    # U is upper triangular, so a block of its columns ends at the block's last row.
    for first in range(0, o, 240):
        last = min(first + 240, o)
        tiles.solve(s + last, last - first, node.front, m, shift(columns, first), o)
    tiles.transpose(m, o, columns, o, u, m)
