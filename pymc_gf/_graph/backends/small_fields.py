"""A rewrite that turns a small field's Ops into PyTensor's own dense algebra.

Each of our Ops costs a call of Python, which for a few hundred sites takes longer than the work. A
plan of one leaf is an exact Cholesky factor, so nothing changes but the time.
"""

from collections.abc import Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from ..._engine.layout import Layout
from ..._methods.dense import Dense
from ..._methods.hmatrix import HMatrix
from ..ops.base import PlannedOp
from ..ops.factor import Color, Density, Factorize
from ..ops.pairs import Gather, Interpolate, TableNodes
from ..ops.planner import BasePlanner, Planner
from ..tools.evaluate import present_value
from ..tools.substitution import substitute
from ..tools.tensors import Tensor, solve_lower

# With more sites, the calls of Python are a tenth of the time, and our own algebra is faster.
_MOST_SITES = 256
_NAN_ON_FAILURE = {"on_error": "nan"} if pytensor.__version__.startswith("2.") else {}


def _dense_layout(node: Apply) -> Layout | None:
    """Return the layout of a node whose places are fixed, few and distinct, and in one leaf."""
    planner, places = node.op.planner, node.inputs[0]
    if not isinstance(planner, Planner) or not isinstance(planner.method, HMatrix | Dense):
        return None
    if (source := planner.plan_cache().source) is not None and len(source) > _MOST_SITES:
        return None
    if any(isinstance(one, SharedVariable) for one in ancestors([places])):
        return None
    if (now := present_value(places)) is None or len(now) > _MOST_SITES or now[:, -1].any():
        return None
    layout, count = planner.layout(now), len(now)
    is_whole = planner.length(layout) == count * (count + 1) // 2
    return layout if is_whole and not layout.has_repeats else None


def _ends(layout: Layout) -> list[np.ndarray]:
    """Return the two rows of each pair."""
    return [layout.row_of_site[sites] for sites in layout.plan.pairs.ends()]


def _profile_at_pairs(layout: Layout, points: Tensor, table: Tensor) -> Tensor | None:
    """Return what the `table` stands for, if it is an entrywise function of its nodes."""
    nodes = [v for v in ancestors([table], [points]) if v.owner and v.owner.op == TableNodes()]
    behind = set(nodes)
    for node in toposort([table], blockers=nodes):
        if not behind.isdisjoint(node.inputs):
            if not isinstance(node.op, Elemwise | DimShuffle):
                return None
            behind.update(node.outputs)
    first, second = _ends(layout)
    u = pt.sqr(points.T[:, first] - points.T[:, second]).sum(axis=0)
    # A profile's slope may be infinite at zero, so that value is taken with none.
    u = pt.switch(pt.eq(u, 0), 1e-300, u)
    return substitute([table], dict.fromkeys(nodes, u))[0] if table in behind else None


class _Dense:
    """The rule that replaces each node. Those on one covariance share its factor."""

    def __init__(self, layouts: dict[BasePlanner, Layout]) -> None:
        self._layouts, self._roots = layouts, dict[tuple[object, ...], Tensor]()

    def _root(self, layout: Layout, node: Apply) -> Tensor:
        _, values, noise, *_ = node.inputs
        if (key := (values, noise, node.op.nugget)) not in self._roots:
            ends, size = layout.plan.pairs.ends(), len(layout.row_of_site)
            noise = pt.switch(noise >= 0, noise + (node.op.nugget or 0.0), np.nan)
            # The factorisation reads the lower triangle alone.
            lower = pt.zeros(size**2, "float64")[np.maximum(*ends) * size + np.minimum(*ends)]
            summed = lower.set(values)[:: size + 1].inc(noise[layout.row_of_site])
            matrix = summed.reshape((size, size))
            self._roots[key] = pt.linalg.cholesky(matrix, check_finite=False, **_NAN_ON_FAILURE)
        return self._roots[key]

    def __call__(self, node: Apply) -> Sequence[Tensor]:
        op = node.op
        if not isinstance(op, PlannedOp) or (layout := self._layouts.get(op.planner)) is None:
            return node.outputs
        given = op.name_inputs(node.inputs)
        if isinstance(op, Interpolate):
            found = _profile_at_pairs(layout, given["points"], given["table"])
            return node.outputs if found is None else [found]
        if isinstance(op, Gather):
            return [given["features"][:, _ends(layout)[op.partner]]]
        root = self._root(layout, node)
        logdet = 2 * pt.log(pt.diagonal(root)).sum()
        ok = abs(logdet) < np.inf
        if isinstance(op, Factorize):
            return [node.outputs[0], ok.astype("float64")]
        if isinstance(op, Color):
            # PyTensor would move an index of the product into the far larger root.
            colored = root @ given["Z"].T[layout.row_of_site]
            return [pt.zeros_like(colored)[layout.row_of_site].set(colored).T]
        quadratic = (solve_lower(root, given["B"][:, layout.row_of_site].T) ** 2).sum(axis=0)
        return [pt.switch(ok, logdet, np.inf), pt.switch(ok, quadratic, 0.0)]


def _is_replaceable(op: PlannedOp) -> bool:
    is_root = isinstance(op, Color) and op.noise_in_kernel
    return is_root or isinstance(op, Interpolate | Gather | Factorize | Density)


class SmallFields(GraphRewriter):
    """It acts on a plan only if it can replace all of its Ops, as it can before a gradient."""

    def apply(self, fgraph: FunctionGraph) -> None:
        nodes: dict[object, list[Apply]] = {}
        for node in fgraph.apply_nodes:
            if isinstance(core := getattr(node.op, "core", node.op), PlannedOp):
                nodes.setdefault(core.planner, []).append(node)
        layouts = {}
        for own in nodes.values():
            if all(_is_replaceable(node.op) for node in own):
                found = [_dense_layout(node) for node in own]
                if found[0] is not None and all(layout is found[0] for layout in found):
                    layouts[own[0].op.planner] = found[0]
        if layouts:
            new = substitute(fgraph.outputs, {}, _Dense(layouts))
            for old, output in dict(zip(fgraph.outputs, new, strict=True)).items():
                fgraph.replace(old, old.type.filter_variable(output), "small fields")
