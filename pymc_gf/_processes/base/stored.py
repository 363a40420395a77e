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
from ..._graph.pymc_internals import without_gp_warning
from ..._graph.tools.tensors import Tensor
from ..._numerics.jit import Floats
from .distributions import White

NOISE_SUFFIX, SERIES_ERROR_SUFFIX = "_rotated_", "_series_error"


@dataclass(frozen=True)
class _PlannedPoints(HostOp):
    """Return the points that the model was `built` on while `X` is within `reach`, or else `X`."""

    reach: tuple[float, ...]  #: For each column.

    inputs = (Input("X", smooth=False), Input("built", smooth=False))
    outputs = (Output("planned", "X", smooth=False),)

    def compute(self, X: Floats, built: Floats) -> Mapping[str, Any]:  # type: ignore[override]
        if np.array_equal(X, built) or (
            X.shape == built.shape
            and np.all(np.abs(X - built) <= self.reach)
            and _same_ties(X, built)
        ):
            return {"planned": built.copy()}
        return {"planned": X.copy()}


def _same_ties(X: Floats, built: Floats) -> bool:
    """Say whether values that are equal within a column of `built` are so in `X`.

    A plan merges rows that are equal in the columns that its kernel reads.
    """
    order = built.argsort(axis=0)
    old, new = (np.diff(np.take_along_axis(a, order, 0), axis=0) for a in (built, X))
    return not new[old == 0].any()


def planned_points(X: Tensor, X_now: Floats) -> Tensor | None:
    """Return the points to plan at: `X_now`, until `X` moves by half their typical spacing."""
    if not inputs.can_change(X):
        return None
    extent = np.ptp(X_now, axis=0)
    sites = np.unique(X_now / np.where(extent > 0, extent, 1.0), axis=0)
    gaps = KDTree(sites).query(sites[:: len(sites) // 1000 + 1], k=2)[0][:, 1]
    spacing = np.median(gaps) if len(sites) > 1 else 0.0
    return _PlannedPoints(tuple((extent * spacing / 2).tolist()))(X, X_now)


def white_noise(name: str, ok: Tensor, X: Tensor | None, **kwargs: Any) -> Tensor:
    """Add the noise of the field `name`. The model's density is ``-inf`` unless `ok` holds."""
    # PyMC 5 draws a variable from its prior again once any data among its parents have changed.
    if pm.__version__.startswith("5.") and inputs.can_change(ok, ignoring=[X]):
        pm.Potential(f"{name}_valid_", pt.switch(ok, 0.0, -np.inf))
        ok = pt.as_tensor(np.array(True))
    return without_gp_warning(White(name + NOISE_SUFFIX, ok, **kwargs))
