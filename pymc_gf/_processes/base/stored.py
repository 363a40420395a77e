"""The white noise of a non-centred prior, and the plan under which it gives the field.

Such a prior is ``f = mean + root @ noise``, and the root depends on the plan.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.spatial import KDTree

from ..._graph import inputs
from ..._graph.ops.base import HostOp, Input, Output
from ..._graph.tools.tensors import Tensor
from ..._numerics.jit import Floats
from .distributions import White

NOISE_SUFFIX = "_rotated_"


@dataclass(frozen=True)
class _Anchored(HostOp):
    """Return `anchor` while every point of `X` is within `reach` of it, and otherwise `X`."""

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
        return {"planned": X.copy()}


def _same_ties(X: Floats, anchor: Floats) -> bool:
    """Say whether values that are equal within a column of `anchor` are so in `X`.

    A plan merges rows that are equal in the columns that its kernel reads.
    """
    order = anchor.argsort(axis=0)
    old, new = (np.diff(np.take_along_axis(a, order, 0), axis=0) for a in (anchor, X))
    return not new[old == 0].any()


def anchored(X: Tensor, X_now: Floats) -> Tensor | None:
    """Return the points to plan at: `X_now`, until `X` moves by half their typical spacing."""
    if not inputs.can_change(X):
        return None
    extent = np.ptp(X_now, axis=0)
    sites = np.unique(X_now / np.where(extent > 0, extent, 1.0), axis=0)
    gaps = KDTree(sites).query(sites[:: len(sites) // 1000 + 1], k=2)[0][:, 1]
    spacing = np.median(gaps) if len(sites) > 1 else 0.0
    return _Anchored(tuple((extent * spacing / 2).tolist()))(X, X_now)


def white_noise(name: str, ok: Tensor, X: Tensor | None, **kwargs: Any) -> Tensor:
    """Add the noise of the field `name`. The model's density is ``-inf`` unless `ok` holds."""
    # PyMC 5 draws a variable from its prior again once any data among its parents have changed.
    if pm.__version__.startswith("5.") and inputs.can_change(ok, ignoring=[X]):
        pm.Potential(f"{name}_valid_", pt.switch(ok, 0.0, -np.inf))
        ok = pt.as_tensor(np.array(True))
    return White(name + NOISE_SUFFIX, ok, **kwargs)
