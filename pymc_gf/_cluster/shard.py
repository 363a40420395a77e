"""The tasks of the workers: to plan a *shard*, and to find its share of the density.

The density needs the log-determinant of ``Sigma``, and the Gram matrix ``B @ inv(Sigma) @ B.T`` of
a few vectors. Both are sums over the shards. A shard has its own rows, and as its *halo* those of
other shards that they are conditioned on.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from .._engine.layout import Layout, RowFactor
from .._geometry.neighbors import nearest_earlier_at
from .._methods.hmatrix import HMatrix, shards
from .._methods.hmatrix.shards import Exchanged, ShardFactor, ShardPlan
from .._methods.hmatrix.skeletons import Cutter
from .._methods.plan import Problem, Role
from .._methods.sparse import SparseCholesky
from .._methods.sparse.cliques import renumbered
from .._methods.sparse.streamed import StreamedPlan
from .._numerics.jit import Floats, Ints
from .._numerics.pairs import running_total
from .recipe import Recipe, Terms
from .table import Portable, SiteTable

# The sites that stand for a shard when the client looks for those near some new points.
_LANDMARKS = 200
# For each row of a Vecchia shard: the vectors of an evaluation, and the kernel on one stretch.
_PASSING_BYTES = 600.0


class Division(Portable):
    """How `method` divides the `table` into about `count` shards."""

    def __init__(self, table: SiteTable, method: Any, count: int) -> None:
        self.method, sites = method, len(table.order)
        if isinstance(method, HMatrix):
            self.shares: list[Any] = shards.divide(_cutter(table, method), 1.3 * sites / count)
            #: For each shard, those below it. Parents come first.
            self.below = [share.below for share in self.shares]
            #: A guess of the work on each.
            self.weights = [0 if one.below else len(one.cell.rows) for one in self.shares]
            return
        # The coarsest sites are a shard of their own, so that all others are local.
        coarse = table.tree.order < sites / min(count, sites)
        fine = np.array_split(np.flatnonzero(~coarse).astype(np.int32), max(count - 1, 1))
        self.shares = [np.flatnonzero(coarse), *(share for share in fine if share.size)]
        self.below, self.weights = [[] for _ in self.shares], list(map(len, self.shares))


def _cutter(table: SiteTable, method: HMatrix) -> Cutter:
    return Cutter(table.points, table.scale, float(method.rho), method._leaf_size(len(table.order)))


def _vecchia_plan(
    table: SiteTable, positions: Ints, method: SparseCholesky, program: Any
) -> tuple[StreamedPlan, Ints]:
    """Return the plan of the sites at these `positions` of the table's tree, and all its sites."""
    count, own = max(1, min(method.n_neighbors, len(table.order) - 1)), table.tree.order[positions]
    found = nearest_earlier_at(table.tree, positions.astype(np.int64), np.arange(len(own)), count)
    # The last entry is for the padding of `found`.
    in_halo = np.zeros(len(table.order) + 1, bool)
    in_halo[found] = True
    in_halo[own] = False
    halo = np.flatnonzero(in_halo[:-1])
    ranks, local = np.concatenate([halo, own]), np.full(len(in_halo), -1, np.int32)
    local[ranks] = np.arange(len(ranks))
    neighbors, order = renumbered(local[found], np.arange(len(ranks)), len(halo))
    del found
    roles = np.where(np.arange(len(ranks)) < len(halo), Role.NEW, Role.DATA).astype(np.int8)
    plan = StreamedPlan(roles, neighbors, np.arange(len(ranks)), program)
    return plan, table.order[ranks[order]]


class Facts(NamedTuple):
    """What the client knows of a shard."""

    held: float  #: The bytes of its plan and its factor.
    passing: float  #: The further bytes that an evaluation takes for a while.
    landmarks: Floats  #: Some rows of `X`. No site is farther from them than the `radius`.
    radius: float
    scale: float  #: The largest of its sites'.


class Shard(Portable):
    """The halo's rows have the role of new points, and so do not count."""

    def __init__(self, table: SiteTable, division: Division, index: int, recipe: Recipe) -> None:
        method, share = division.method, division.shares[index]
        plan: ShardPlan | StreamedPlan
        if isinstance(method, HMatrix):
            plan = ShardPlan(_cutter(table, method), share, recipe.program)
            sites = plan.sites
        else:
            plan, sites = _vecchia_plan(table, share, method, recipe.program)
        self.rows, counts = table.rows_at(sites)
        group, first = np.repeat(np.arange(len(sites)), counts), running_total(counts)[:-1]
        self.layout = Layout(plan, first, group, plan.roles[group])
        #: For each row, its site's scale, or the data's spacing if that is larger.
        self.scale = np.maximum(table.scale[sites], table.spacing)[group].astype(np.float32)
        own = np.flatnonzero(plan.roles == Role.DATA)
        points, chosen = table.points[sites[own]], slice(None, None, len(own) // _LANDMARKS + 1)
        state = 8.0 * plan.state_size(Problem(np.empty(0), np.empty(0)))
        is_tree = isinstance(plan, ShardPlan)
        self.facts: Facts = Facts(
            held=self.__sizeof__() + state,
            passing=8 * plan.footprint() - state if is_tree else _PASSING_BYTES * len(group),
            landmarks=self.rows.X[first[own[chosen]]],
            radius=float(cKDTree(points[chosen]).query(points)[0].max(initial=0.0)),
            scale=float(self.scale[first[own]].max(initial=0.0)),
        )


class ShardInput(NamedTuple):
    """What the client sends for an evaluation."""

    parameters: Floats
    mixing: Floats  #: Turns the recipe's vectors into ``B``.


class ShardSums(NamedTuple):
    """The sums of a shard and all below it. The log-determinant is infinite on failure."""

    logdet: float
    gram: Floats
    handed: Exchanged | None = None


class Held(Portable):
    """What a worker keeps of an evaluation, for the gradient."""

    def __init__(self, sums: ShardSums, state: Any = None, white: Any = None) -> None:
        self.sums, self.state, self.white = sums, state, white


class SumAdjoints(NamedTuple):
    """The adjoints of the log-determinant and of the Gram matrix, which is symmetric."""

    weight: float
    gram: Floats


class Pulled(NamedTuple):
    parameters_bar: Floats
    handed: list[Exchanged]  #: For the shards below.


def _usable(array: Floats) -> Floats:
    """Return an array that may have crossed a network as compiled routines take it."""
    return np.require(array, np.float64, ["A", "C", "W"])


def forward(shard: Shard, recipe: Recipe, request: ShardInput, *below: ShardSums) -> Held:
    failure = Held(ShardSums(np.inf, np.eye(len(request.mixing))))
    handed = [sums.handed for sums in below if sums.handed is not None]
    if len(handed) < len(below):
        return failure
    terms, fronts = recipe.terms(shard.rows, request.parameters), [one.matrix for one in handed]
    problem = Problem(terms.numbers, terms.noise, fronts=tuple(map(_usable, fronts)))
    factor, B = RowFactor(shard.layout, problem), request.mixing @ terms.vectors
    if not factor.ok or factor.singular:
        return failure
    logdet = factor.logdet() + sum(sums.logdet for sums in below)
    gram = B @ factor.solve(B).T + sum(sums.gram for sums in below)
    if not isinstance(factor.sites, ShardFactor):
        return Held(ShardSums(logdet, gram), factor.state)
    white, upward = factor.sites.go_up(factor.average(B), [one.vectors for one in handed])
    return Held(ShardSums(logdet, gram - white @ white.T, upward), factor.state, white)


def backward(
    shard: Shard, recipe: Recipe, request: ShardInput, held: Held, seeds: SumAdjoints, above: Any
) -> Pulled:
    terms = recipe.terms(shard.rows, request.parameters)
    factor = RowFactor(shard.layout, Problem(terms.numbers, terms.noise), held.state)
    sites, B = factor.sites, request.mixing @ terms.vectors
    if isinstance(sites, ShardFactor):
        nothing = Exchanged(np.empty((0, 0)), np.empty((len(B), 0)))
        sites.come_down(held.white, seeds.gram, above or nothing)
    bar = factor.pullback(seeds.weight, seeds.gram @ B, B)
    bars = Terms(bar.values, bar.noise, 2 * request.mixing.T @ bar.right)
    handed = sites.handed_down() if isinstance(sites, ShardFactor) else []
    return Pulled(recipe.gradient(shard.rows, request.parameters, bars), handed)


def handed_to(pulled: Pulled, place: int) -> Exchanged:
    return pulled.handed[place]
