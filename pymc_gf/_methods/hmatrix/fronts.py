"""The dense work at one node, on the way down the tree and on the way back up.

With ``K[I, I] = R.T @ R`` on a front ``I``, the columns ``U = inv(R)[:, owned]`` belong to a factor
of the precision ``Q = U @ U.T``. Adding the noise precision ``W`` gives ``Q + W = V @ V.T``, where
``V`` has the same pattern. Both are stored as *panels*: for each node, its columns as rows.

``s``, ``o`` and ``m`` are the padded sizes of skeleton, owned sites and front. A matrix without
rows stands for one that is absent.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics import tiles
from ..._numerics.jit import Floats, compiled, inline
from ..._numerics.simd import address, keep, shift
from ..._numerics.tiles import ONE, add_scaled, blank, dot, matrix, padded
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
def sizes(tree: Tree, node: int) -> tuple[int, int, int]:
    """Return ``s``, ``o`` and ``m``."""
    s, o = padded(tree.skeleton[node]), padded(tree.owned[node])
    return s, o, s + o


@inline
def panel(tree: Tree, node: int, panels: Floats) -> Floats:
    """Return the node's part of a factor, of shape ``(o, m)``."""
    _, o, m = sizes(tree, node)
    return panels[tree.panel_start[node] : tree.panel_start[node + 1]].reshape(o, m)


@compiled
def _inherit(tree: Tree, node: int, above: Floats, slope: int) -> Floats:
    """Return a front with the skeleton's block of `above`; with `slope` 1, its upper triangle."""
    _, _, m = sizes(tree, node)
    front, count = blank(m, m), tree.skeleton[node]
    place = address(tree.in_parent[tree.front_start[node] :])
    for a in range(count):
        source, target = shift(address(above), place[a] * len(above)), shift(address(front), a * m)
        for b in range(a * slope, count):
            target[b] = source[place[b]]
        for b in range(count, m):
            target[b] = 0.0
    front[count:] = 0.0
    keep(above)
    return front


@compiled
def _hand_up(tree: Tree, node: int, front: Floats, above: Floats) -> None:
    """Add the upper triangle of the skeleton's block of `front` to `above`."""
    count = tree.skeleton[node]
    place = address(tree.in_parent[tree.front_start[node] :])
    for a in range(count):
        source = shift(address(front), a * len(front))
        target = shift(address(above), place[a] * len(above))
        for b in range(a, count):
            target[place[b]] += source[b]
    keep((front, above))


@compiled
def _transposed(a: Floats) -> Floats:
    m, n = a.shape
    b = blank(n, m)
    tiles.transpose(m, n, address(a), n, address(b), m)
    keep(a)
    return b


@compiled
def _covariance_front(tree: Tree, node: int, numbers: Numbers, above: Floats) -> Floats:
    s, _, m = sizes(tree, node)
    front, skeleton, owned = _inherit(tree, node, above, ONE), tree.skeleton[node], tree.owned[node]
    sites = tree.sites[tree.front_start[node] + s :]
    values, out = shift(address(numbers.values), tree.value_start[node]), address(front)
    for k0 in range(0, owned, 8):
        for a in range(skeleton):
            for k in range(k0, min(k0 + 8, owned)):
                out[a * m + s + k] = values[k * skeleton + k * (k + 1) // 2 + a]
    for k in range(owned):
        run = shift(values, (k + 1) * skeleton + k * (k + 1) // 2)
        for a in range(k + 1):
            out[(s + a) * m + s + k] = run[a]
        front[s + k, s + k] += numbers.nugget[sites[k]]
    for a in range(skeleton, s):
        front[a, a] = 1.0
    for a in range(s + owned, m):
        front[a, a] = 1.0
    return front


@compiled
def _root(tree: Tree, node: int, covariance: Floats) -> Floats:
    """Return R, or an absent matrix on failure. Only a leaf's `covariance` is overwritten."""
    m = len(covariance)
    root = covariance
    if tree.end[node] > node + 1:
        root = blank(m, m)
        source, target = address(covariance), address(root)
        for a in range(m):
            for b in range(a * m + a, a * m + m):
                target[b] = source[b]
    ok = tiles.cholesky(m, address(root), m)
    keep(covariance)
    return root if ok else matrix(0, 0)


@compiled
def _move_root(tree: Tree, node: int, roots: Floats, root: Floats, save: bool) -> None:
    """Copy the upper triangle of `root` to its place among the `roots`, or back."""
    m, packed = len(root), shift(address(roots), tree.root_start[node])
    for a in range(m):
        row = shift(address(root), a * m + a)
        source, target = (row, packed) if save else (packed, row)
        for b in range(m - a):
            target[b] = source[b]
        packed = shift(packed, m - a)
    keep((roots, root))


@compiled
def _columns(root: Floats, o: int) -> Floats:
    """Return the panel of U."""
    m = len(root)
    columns = matrix(m, o)
    for k in range(o):
        columns[m - o + k, k] = 1.0
    # U is upper triangular, so a block of its columns ends at the block's last row.
    for first in range(0, o, 240):
        last = min(first + 240, o)
        tiles.solve(m - o + last, last - first, address(root), m, shift(address(columns), first), o)
    keep(root)
    return _transposed(columns)


@compiled
def factor_down(tree: Tree, node: int, numbers: Numbers, above: Floats) -> tuple[Floats, Floats]:
    """Return the front of K for the children, and the panel of U."""
    s, o, m = sizes(tree, node)
    covariance = _covariance_front(tree, node, numbers, above)
    numbers.logdet[node] = 0.0
    if o == 0:
        return covariance, matrix(0, m)
    root = _root(tree, node, covariance)
    if len(root) == 0:
        numbers.logdet[node] = np.nan
        return covariance, matrix(o, m)
    for k in range(s, m):
        numbers.logdet[node] += 2 * np.log(root[k, k])
    if len(numbers.roots):
        _move_root(tree, node, numbers.roots, root, np.bool_(True))
    u = _columns(root, o)
    if len(numbers.prior):
        _copy(u, panel(tree, node, numbers.prior))
    return covariance, u


@compiled
def _copy(source: Floats, target: Floats) -> None:
    a, b = address(source), address(target)
    for i in range(source.size):
        b[i] = a[i]
    keep((source, target))


@compiled
def gather_children(tree: Tree, node: int, first: Floats, second: Floats) -> Floats:
    """Return a front whose upper triangle is the sum of what the children hand up."""
    _, _, m = sizes(tree, node)
    front = blank(m, m)
    entries = address(front)
    for a in range(m):
        for b in range(a * m + a - a % tiles.PAD, a * m + m):
            entries[b] = 0.0
    if len(first):
        _hand_up(tree, node + 1, first, front)
    if len(second):
        _hand_up(tree, tree.end[node + 1], second, front)
    return front


@compiled
def factor_up(tree: Tree, node: int, numbers: Numbers, u: Floats, front: Floats) -> None:
    """Eliminate the owned sites from ``Q + W``, leaving the Schur complement in `front`."""
    s, o, m = sizes(tree, node)
    sites = tree.sites[tree.front_start[node] + s :]
    v = matrix(o, m)
    f, pu, pv = address(front), address(u), address(v)
    tiles.transpose(s, o, shift(f, s), m, pv, m)
    for k in range(o):
        for l in range(k, o):
            v[k, s + l] = front[s + k, s + l]
        v[k, s + k] += numbers.weight[sites[k]]
    # Rows of u above a block's first column are zero in the owned part.
    for first in range(0, o, 120):
        rows, known = min(120, o - first), shift(pu, first * m)
        mine, out = shift(known, s + first), shift(pv, first * m)
        tiles.multiply(rows, s, o - first, 1.0, mine, ONE, m, known, m, out, m)
        tiles.multiply(
            rows, o - first, o - first, 1.0, mine, ONE, m, mine, m, shift(out, s + first), m
        )
    if not tiles.cholesky(o, shift(pv, s), m):
        numbers.logdet[node] = np.nan
        return
    tiles.solve_transposed(o, s, shift(pv, s), m, pv, m)
    tiles.multiply_upper(s, o, 1.0, pu, m, pu, m, f, m)
    tiles.multiply_upper(s, o, -1.0, pv, m, pv, m, f, m)
    for k in range(o):
        numbers.logdet[node] += 2 * np.log(v[k, s + k])
        v[k, s : s + k] = 0.0
    _copy(v, panel(tree, node, numbers.posterior))
    keep((u, front))


@compiled
def _add_colored(
    tree: Tree, node: int, seeds: Seeds, v: Floats, inverse: Floats, front: Floats
) -> None:
    """Add what `colored` and `white_bar` give to the front of S. `inverse` is ``inv(T).T``."""
    s, o, m = sizes(tree, node)
    sites = tree.sites[tree.front_start[node] :]
    inner, product = matrix(o, o), matrix(o, o)
    x, a, p, q, b = np.empty(m), np.empty(o), np.empty(o), np.empty(o), np.empty(o)
    for r in range(len(seeds.colored)):
        for j in range(m):
            x[j] = seeds.colored[r, sites[j]]
        b[:] = 0.0
        for k in range(o):
            a[k] = seeds.white_bar[r, sites[s + k]] / 2
            p[k], q[k] = dot(v[k, :s], x[:s]), dot(v[k, s:], x[s:])
            add_scaled(a[k], inverse[k], b)
        for k in range(o):
            add_scaled(-b[k], x[:s], front[s + k, :s])
            for l in range(k, o):
                inner[k, l] += p[k] * a[l] - a[k] * q[l]
                inner[l, k] = inner[k, l]
        for j in range(s):
            add_scaled(-x[j], b, front[j, s:])
    t, half = address(inverse), address(product)
    tiles.multiply(o, o, o, 1.0, address(inner), o, ONE, t, o, half, o)
    tiles.multiply_upper(o, o, 1.0, t, o, half, o, shift(address(front), s * m + s), m)
    keep((inner, product, inverse, front))


@compiled
def _posterior_front(
    tree: Tree, node: int, numbers: Numbers, seeds: Seeds, above: Floats
) -> Floats:
    """Return the front of S, both triangles. For a log-determinant this is selected inversion."""
    s, o, m = sizes(tree, node)
    front = _inherit(tree, node, above, ONE - ONE)
    v = panel(tree, node, numbers.posterior)
    # With V's panel as [Y, T], this becomes [inv(T) @ Y, inv(T)].
    work = blank(o, m)
    _copy(v, work)
    for k in range(o):
        work[k, s:] = 0.0
        work[k, s + k] = 1.0
    f, w = address(front), address(work)
    tiles.solve(o, m, shift(address(v), s), m, w, m)
    owned_rows, owned_block = shift(f, s * m), shift(f, s * m + s)
    tiles.multiply(o, s, s, -1.0, w, m, ONE, f, m, owned_rows, m)
    tiles.transpose(o, s, owned_rows, m, shift(f, s), m)
    tall = _transposed(work)
    t = address(tall)
    tiles.multiply_upper(o, s, -1.0, t, o, shift(f, s), m, owned_block, m)
    tiles.multiply_upper(o, o, seeds.weight, shift(t, s * o), o, shift(t, s * o), o, owned_block, m)
    if len(seeds.colored):
        _add_colored(tree, node, seeds, v, tall[s:], front)
    for k in range(s, m):
        for l in range(s, k):
            front[k, l] = front[l, k]
    keep((work, tall))
    return front


@compiled
def _given_front(tree: Tree, node: int, entries: Floats, above: Floats) -> Floats:
    """Return both triangles of the front of a matrix with these `entries` at the pairs."""
    s, o, m = sizes(tree, node)
    front, skeleton = _inherit(tree, node, above, ONE - ONE), tree.skeleton[node]
    run, f = shift(address(entries), tree.value_start[node]), address(front)
    for k in range(tree.owned[node]):
        row = shift(f, (s + k) * m)
        for a in range(skeleton):
            row[a] = run[a]
        for a in range(k + 1):
            row[s + a] = f[(s + a) * m + s + k] = run[skeleton + a]
        run = shift(run, skeleton + k + 1)
    tiles.transpose(o, s, shift(f, s * m), m, shift(f, s), m)
    keep(entries)
    return front


@compiled
def _add_low_rank(tree: Tree, node: int, seeds: Seeds, u: Floats, u_bar: Floats) -> None:
    s, o, m = sizes(tree, node)
    sites = tree.sites[tree.front_start[node] :]
    left, right = np.empty(m), np.empty(m)
    for r in range(len(seeds.left)):
        for a in range(m):
            left[a], right[a] = seeds.left[r, sites[a]], seeds.right[r, sites[a]]
        for k in range(o):
            add_scaled(dot(u[k], right) if seeds.project else right[s + k], left, u_bar[k])
    keep((left, right))


@compiled
def reverse_down(
    tree: Tree, node: int, numbers: Numbers, seeds: Seeds, k_above: Floats, s_above: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the fronts of K and S, and panels u and h: K's adjoint is ``sym(h.T @ u)``."""
    s, o, m = sizes(tree, node)
    posterior = absent = matrix(0, m)
    if len(seeds.variance):
        posterior = _posterior_front(tree, node, numbers, seeds, s_above)
        for k in range(s, s + tree.owned[node]):
            seeds.variance[tree.sites[tree.front_start[node] + k]] = posterior[k, k]
    elif len(seeds.precision_bar):
        posterior = _given_front(tree, node, seeds.precision_bar, s_above)
    if len(seeds.values_bar) == 0:
        return absent, posterior, absent, absent
    kept = len(numbers.roots) > 0
    covariance = absent if kept else _covariance_front(tree, node, numbers, k_above)
    if o == 0:
        return covariance, posterior, absent, absent
    if kept:
        root = blank(m, m)
        _move_root(tree, node, numbers.roots, root, np.bool_(False))
    else:
        root = _root(tree, node, covariance)
    u = panel(tree, node, numbers.prior) if len(numbers.prior) else _columns(root, o)
    u_bar = matrix(o, m)
    if len(posterior):
        for first in range(0, o, 120):
            last = min(first + 120, o)
            tiles.multiply(
                last - first,
                s + last,
                s + last,
                2.0,
                shift(address(u), first * m),
                m,
                ONE,
                address(posterior),
                m,
                shift(address(u_bar), first * m),
                m,
            )
    _add_low_rank(tree, node, seeds, u, u_bar)
    g = _transposed(u_bar)
    for first in range(0, o, 240):
        last = min(first + 240, o)
        block = shift(address(g), first)
        tiles.solve_transposed(s + last, last - first, address(root), m, block, o)
        # The derivative of a Cholesky factor sees the upper triangle, and half of the diagonal.
        for k in range(first, last):
            g[s + k, k] = g[s + k, k] / 2 - seeds.weight
            g[s + k + 1 :, k] = 0.0
        tiles.solve(s + last, last - first, address(root), m, block, o)
    keep(root)
    return covariance, posterior, u, _transposed(g)


@compiled
def reverse_up(tree: Tree, node: int, seeds: Seeds, u: Floats, h: Floats, front: Floats) -> None:
    """Add this node's adjoint of K, doubled, to `front`, and write out the owned pairs."""
    s, o, m = sizes(tree, node)
    f = address(front)
    for first in range(0, o, 256):
        last = min(first + 256, o)
        pu, ph = shift(address(u), first * m), shift(address(h), first * m)
        tiles.multiply_upper(s + last, last - first, -1.0, pu, m, ph, m, f, m)
        tiles.multiply_upper(s + last, last - first, -1.0, ph, m, pu, m, f, m)
    _write_owned(tree, node, front, 0.5, seeds.values_bar)
    keep((u, h))


@compiled
def precision_up(tree: Tree, node: int, numbers: Numbers, u: Floats, front: Floats) -> None:
    """Add this node's share of Q to `front`, and write out the owned pairs."""
    s, o, m = sizes(tree, node)
    for first in range(0, o, 256):
        last, pu = min(first + 256, o), shift(address(u), first * m)
        tiles.multiply_upper(s + last, last - first, 1.0, pu, m, pu, m, address(front), m)
    _write_owned(tree, node, front, 1.0, numbers.precision)
    keep(u)


@compiled
def _write_owned(tree: Tree, node: int, front: Floats, diagonal: float, entries: Floats) -> None:
    """Copy the owned pairs from the upper triangle of `front`, with a factor on the `diagonal`."""
    s, _, m = sizes(tree, node)
    skeleton, owned = tree.skeleton[node], tree.owned[node]
    f, out = address(front), shift(address(entries), tree.value_start[node])
    for k0 in range(0, owned, 8):
        for a in range(skeleton):
            for k in range(k0, min(k0 + 8, owned)):
                out[k * skeleton + k * (k + 1) // 2 + a] = f[a * m + s + k]
    for k in range(owned):
        run = shift(out, (k + 1) * skeleton + k * (k + 1) // 2)
        for a in range(k + 1):
            run[a] = f[(s + a) * m + s + k]
        run[k] *= diagonal
    keep((front, entries))
