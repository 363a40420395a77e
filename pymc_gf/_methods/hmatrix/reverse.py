"""The reverse pass at one node, on the way down the tree and on the way back up."""

from typing import Any, NamedTuple

import numpy as np

from ..._numerics import tiles
from ..._numerics.jit import Floats, helper, inline, pasted
from ..._numerics.simd import address, shift
from ..._numerics.tiles import ONE, add_scaled, dot
from . import fronts
from .fronts import Node, Numbers


class Seeds(NamedTuple):
    """What a reverse pass starts from, and what it fills in.

    The adjoint of ``V`` is ``2 * weight * diag(1 / V) - colored.T @ white_bar`` on its pattern, and
    ``S`` is the adjoint of ``Q + W`` that follows. Without the second term it is ``weight`` times
    the inverse of ``Q + W``. Where there is no ``W``, ``S`` may be given as `precision_bar`.

    The adjoint of ``U`` is ``2 * (S @ U - weight * diag(1 / U)) + left.T @ right``, on its pattern.
    If `project` is set, ``right @ U`` stands for `right`.
    """

    weight: float
    colored: Floats
    white_bar: Floats
    left: Floats
    right: Floats
    project: bool
    precision_bar: Floats  #: S at the pairs of the values; empty if it is not given.
    variance: Floats  #: Receives the diagonal of S; empty if S is not needed.
    values_bar: Floats  #: Receives the adjoint of the values; empty if only S is wanted.


@inline
def _row(batch: Floats, r: int) -> Any:
    return shift(address(batch), r * batch.shape[1])


@pasted
def _select_inverse(node: Node, weight: float, v: Any) -> None:
    """Extend S from the skeleton to the owned sites, and leave ``inv(T).T`` in the scratch.

    With V's panel as ``[Y, T]``, it is the last rows of the transpose of ``inv(T) @ [Y, I]``.
    """
    s, o, m, work, tall, S = node.s, node.o, node.m, node.h, node.scratch, node.posterior
    for k in range(o):
        fronts.copy(s, shift(v, k * m), shift(work, k * m))
        fronts.clear(o, shift(work, k * m + s))
        work[k * m + s + k] = 1.0
    tiles.solve(o, m, shift(v, s), m, work, m)
    owned_rows, owned_block, inverse = shift(S, s * m), shift(S, s * m + s), shift(tall, s * o)
    tiles.multiply(o, s, node.skeleton, -1.0, work, m, ONE, S, m, owned_rows, m)
    tiles.transpose(o, s, owned_rows, m, shift(S, s), m)
    tiles.transpose(o, m, work, m, tall, o)
    tiles.multiply_upper(o, node.skeleton, -1.0, tall, o, shift(S, s), m, owned_block, m)
    tiles.multiply_upper(o, o, weight, inverse, o, inverse, o, owned_block, m)


@pasted
def _add_colored(node: Node, colored: Floats, white_bar: Floats, v: Any) -> None:
    """Add what `colored` and `white_bar` give to S, after `_select_inverse`."""
    s, o, m, S = node.s, node.o, node.m, node.posterior
    inverse, inner = shift(node.scratch, s * o), shift(node.scratch, m * o)
    product, x = shift(inner, o * o), shift(inner, 2 * o * o)
    a, b, p, q = shift(x, m), shift(x, 2 * m), shift(x, 3 * m), shift(x, 4 * m)
    fronts.clear(2 * o * o, inner)
    for r in range(len(colored)):
        for j in range(m):
            x[j] = colored[r, node.sites[j]]
        fronts.clear(o, b)
        for k in range(o):
            a[k] = white_bar[r, node.sites[s + k]] / 2
            p[k], q[k] = dot(s, shift(v, k * m), x), dot(o, shift(v, k * m + s), shift(x, s))
            add_scaled(o, a[k], shift(inverse, k * o), b)
        for k in range(o):
            add_scaled(s, -b[k], x, shift(S, (s + k) * m))
            for l in range(k, o):
                inner[k * o + l] += p[k] * a[l] - a[k] * q[l]
                inner[l * o + k] = inner[k * o + l]
        for j in range(s):
            add_scaled(o, -x[j], b, shift(S, j * m + s))
    tiles.multiply(o, o, o, 1.0, inner, o, ONE, inverse, o, product, o)
    tiles.multiply_upper(o, o, 1.0, inverse, o, product, o, shift(S, s * m + s), m)


@helper
def _read_given(node: Node, entries: Any) -> None:
    """Extend S from the skeleton by its `entries` at the pairs."""
    s, m, skeleton, S = node.s, node.m, node.skeleton, node.posterior
    run = shift(entries, node.value_start)
    for k in range(node.owned):
        row = shift(S, (s + k) * m)
        for a in range(skeleton):
            row[a] = run[a]
        for a in range(k + 1):
            row[s + a] = S[(s + a) * m + s + k] = run[skeleton + a]
        run = shift(run, skeleton + k + 1)
    tiles.transpose(node.o, s, shift(S, s * m), m, shift(S, s), m)


@helper
def _add_low_rank(node: Node, left: Any, right: Any, project: bool, u: Any) -> None:
    """Add one pair of vectors to the adjoint of U."""
    m, mine, other = node.m, node.scratch, shift(node.scratch, node.m)
    for a in range(m):
        mine[a], other[a] = left[node.sites[a]], right[node.sites[a]]
    for k in range(node.owned):
        scale = dot(m, shift(u, k * m), other) if project else other[node.s + k]
        add_scaled(m, scale, mine, shift(node.h, k * m))


@pasted
def _through_root(node: Node, weight: float) -> None:
    """Turn the adjoint of U into the panel `h`, with which that of K is ``-sym(h.T @ u)``."""
    s, o, m, g = node.s, node.o, node.m, node.scratch
    tiles.transpose(o, m, node.h, m, g, o)
    for first in range(0, o, 240):
        last, block = min(first + 240, o), shift(g, first)
        tiles.solve_transposed(s + last, last - first, node.front, m, block, o)
        # The derivative of a Cholesky factor sees the upper triangle, and half of the diagonal.
        for k in range(first, last):
            g[(s + k) * o + k] = g[(s + k) * o + k] / 2 - weight
            for a in range(s + k + 1, m):
                g[a * o + k] = 0.0
        tiles.solve(s + last, last - first, node.front, m, block, o)
    tiles.transpose(m, o, g, o, node.h, m)


@pasted
def down(node: Node, parent: Node, numbers: Numbers, seeds: Seeds) -> None:
    """Find both triangles of S and, if the values' adjoint is wanted, the panel `h`."""
    s, o, m, S = node.s, node.o, node.m, node.posterior
    has_posterior = len(seeds.variance) + len(seeds.precision_bar) > 0
    if has_posterior:
        fronts.inherit(node, parent.posterior, parent.m, S, ONE - ONE)
    if len(seeds.variance):
        v = shift(address(numbers.posterior), node.panel_start)
        _select_inverse(node, seeds.weight, v)
        if len(seeds.colored):
            _add_colored(node, seeds.colored, seeds.white_bar, v)
        for k in range(s, m):
            for l in range(s, k):
                S[k * m + l] = S[l * m + k]
        for k in range(s, s + node.owned):
            seeds.variance[node.sites[k]] = S[k * (m + 1)]
    elif has_posterior:
        _read_given(node, address(seeds.precision_bar))
    if len(seeds.values_bar) == 0:
        return
    if len(numbers.roots) == 0:
        fronts.fill_covariance(node, parent, address(numbers.values), address(numbers.nugget))
    if o == 0:
        return
    if len(numbers.roots):
        fronts.move_root(node, address(numbers.roots), np.bool_(False))
    else:
        fronts.find_root(node)
    u = fronts.prior_panel(node, numbers.prior)
    if len(numbers.prior) == 0:
        fronts.find_columns(node, u)
    fronts.clear(o * m, node.h)
    for first in range(0, o if has_posterior else 0, 120):
        last, rows, out = min(first + 120, o), shift(u, first * m), shift(node.h, first * m)
        tiles.multiply(last - first, s + last, s + last, 2.0, rows, m, ONE, S, m, out, m)
    for r in range(len(seeds.left)):
        _add_low_rank(node, _row(seeds.left, r), _row(seeds.right, r), seeds.project, u)
    _through_root(node, seeds.weight)


@pasted
def up(node: Node, u: Any, values_bar: Any) -> None:
    """Add this node's adjoint of K, doubled, to the `front`, and write out the owned pairs."""
    m = node.m
    for first in range(0, node.o, 256):
        last, mine, h = min(first + 256, node.o), shift(u, first * m), shift(node.h, first * m)
        depth = min(last, node.owned) - first
        tiles.multiply_upper(node.s + last, depth, -1.0, mine, m, h, m, node.front, m)
        tiles.multiply_upper(node.s + last, depth, -1.0, h, m, mine, m, node.front, m)
    fronts.write_owned(node, 0.5, values_bar)
