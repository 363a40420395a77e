"""Guards that keep a stored field from being replaced by another without a word.

A non-centred prior is ``f = mean + root @ noise``. The root depends on the plan, so stored noise
stands for the stored field only under the plan that it was sampled with.
"""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.mode import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.graph.traversal import ancestors
from scipy.spatial import KDTree

from .._graph import inputs
from .._graph.evaluate import is_random
from .._graph.factor_ops import Color, SolveColored
from .._graph.op import HostOp, Input, Output
from .._graph.tensors import Tensor
from .._numerics.jit import Floats
from .distributions import White

NOISE_SUFFIX = "_rotated_"


@dataclass(frozen=True)
class _Anchored(HostOp):
    """Return `anchor` while every point of `X` is within `reach` of it, and otherwise `X`."""

    field: str
    reach: tuple[float, ...]  #: For each column.

    inputs = (Input("X", smooth=False), Input("anchor", smooth=False))
    outputs = (Output("planned", "X", smooth=False),)

    def compute(self, X: Floats, anchor: Floats) -> Mapping[str, Any]:  # type: ignore[override]
        if np.array_equal(X, anchor) or (
            X.shape == anchor.shape
            and np.all(np.abs(X - anchor) <= self.reach)
            and _same_ties(X, anchor)
        ):
            return {"planned": anchor.copy()}
        warnings.warn(
            f"The coordinates of {self.field!r} have changed, so it has a new plan, and values of "
            f"{self.field + NOISE_SUFFIX!r} from before now give an unrelated field. Sample again, "
            "or keep `X` and predict at the new points with `conditional`.",
            stacklevel=2,
        )
        return {"planned": X.copy()}


def _same_ties(X: Floats, anchor: Floats) -> bool:
    """Say whether values that are equal within a column of `anchor` are so in `X`.

    A plan merges rows that are equal in the columns that its kernel reads.
    """
    order = anchor.argsort(axis=0)
    old, new = (np.diff(np.take_along_axis(a, order, 0), axis=0) for a in (anchor, X))
    return not new[old == 0].any()


def anchored(name: str, X: Tensor, X_now: Floats) -> Tensor | None:
    """Return the points to plan at: `X_now`, until `X` moves by half their typical spacing."""
    if not inputs.can_change(X):
        return None
    extent = np.ptp(X_now, axis=0)
    sites = np.unique(X_now / np.where(extent > 0, extent, 1.0), axis=0)
    gaps = KDTree(sites).query(sites[:: len(sites) // 1000 + 1], k=2)[0][:, 1]
    spacing = np.median(gaps) if len(sites) > 1 else 0.0
    return _Anchored(name, tuple((extent * spacing / 2).tolist()))(X, X_now)


def white_noise(name: str, ok: Tensor, X: Tensor | None, **kwargs: Any) -> Tensor:
    """Add the noise of the field `name`. The model's density is ``-inf`` unless `ok` holds."""
    # PyMC 5 draws a variable from its prior again once any data among its parents have changed.
    if pm.__version__.startswith("5.") and inputs.can_change(ok, ignoring=[X]):
        pm.Potential(f"{name}_valid_", pt.switch(ok, 0.0, -np.inf))
        ok = pt.as_tensor(np.array(True))
    return White(name + NOISE_SUFFIX, ok, **kwargs)


def warn_if_recolored(nodes: Iterable[Apply], names: Iterable[str | None]) -> None:
    """Warn if some `nodes` apply a plan's root, and the stored values that they read are noise."""
    if not any(isinstance(node.op, Color | SolveColored) for node in nodes):
        return
    for name in names:
        if name and name.endswith(NOISE_SUFFIX):
            field = name.removesuffix(NOISE_SUFFIX)
            warnings.warn(
                f"{field!r} is computed again from {name!r}. That is the fitted field only with "
                "the data, settings and version of pymc_gf that it was sampled with. To use the "
                f"stored {field!r}, pass all that the sampler returned, leave its data unchanged, "
                "and list only new variables in `var_names`.",
                stacklevel=3,
            )


def warn_if_moved(X: Any, idata: Any, name: str) -> None:
    """Warn if the field `name` in `idata` was sampled at other coordinates than `X` has now."""
    stored = getattr(idata, "constant_data", {})
    for data in inputs.changeable([X]):
        if data.name in stored and not np.array_equal(stored[data.name], data.get_value()):
            warnings.warn(
                f"{data.name!r} has changed since {name!r} was sampled, so the stored field no "
                "longer belongs to these points. Set it back, and give new points as `Xnew`.",
                stacklevel=4,
            )


class _AnnounceRecoloring(GraphRewriter):
    """Changes nothing. Only a compiled graph shows which stored values PyMC chose to read."""

    def apply(self, fgraph: Any) -> None:
        # A log density colours noise too, but it draws nothing.
        draws = [out for node in fgraph.apply_nodes if is_random(node.op) for out in node.outputs]
        read = set(ancestors(draws))
        warn_if_recolored(fgraph.apply_nodes, (v.name for v in fgraph.inputs if v in read))


optdb.register(
    "pymc_gf_announce_recoloring", _AnnounceRecoloring(), "fast_run", "fast_compile", position=-1
)
