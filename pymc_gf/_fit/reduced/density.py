"""A PyMC model of the parameters alone, with the cheapest density that `gf.fit` has for them."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.graph.traversal import ancestors
from scipy import special

from ..._graph.ops.base import Bars, HostOp, Input, Named, Output, Results
from ..._graph.tools.substitution import substitute, with_inputs, with_present_data
from ..._graph.tools.tensors import Tensor, as_float64
from ..._numerics.jit import Floats
from ..._numerics.statistics.optimization import LogDensity
from ..stages import Prepared

# In posterior sds. Central differences then have about seven digits.
_STEP = 1e-4


class SurrogateDensity:
    """The corrected surrogates of all modes together. Its total is the marginal likelihood."""

    def __init__(self, prepared: Prepared, rng: np.random.Generator) -> None:
        each, masses = (one.surrogate for one in prepared.sampler.samplers), prepared.masses
        self._surrogates = [one.without_tails() for one in each if one is not None]
        self._shares, totals = masses.shares, [one.log_total(rng) for one in self._surrogates]
        self._offsets = np.log(masses.shares + 1e-300) + masses.log_total - totals
        sds = np.linalg.norm([mode.axes for mode in prepared.modes], axis=2).min(axis=0)
        self._steps = _STEP * sds

    def by_mode(self, thetas: Floats) -> Floats:
        """Return each mode's part of the log density, with a column for each row of `thetas`."""
        logs = [surrogate.logp(thetas) for surrogate in self._surrogates]
        return np.nan_to_num(logs + self._offsets[:, None], nan=-np.inf, neginf=-np.inf)

    def logp(self, thetas: Floats) -> Floats:
        return np.logaddexp.reduce(self.by_mode(thetas), axis=0)

    def __call__(self, theta: Floats) -> tuple[float, Floats]:
        if not np.isfinite(theta).all():
            return -np.inf, np.zeros(len(theta))
        steps = np.diag(self._steps)
        logs = self.logp(np.vstack([theta, theta + steps, theta - steps]))
        above, below = logs[1:].reshape(2, -1)
        return float(logs[0]), (above - below) / (2 * self._steps)

    def weighted_sample(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return many points, and weights that make them a sample."""
        points, logs = zip(*(one.weighted_sample(rng) for one in self._surrogates), strict=True)
        weights = self._shares[:, None] * special.softmax(logs, axis=1)
        return np.vstack(points), weights.ravel()


@dataclass(frozen=True)
class _Density(HostOp):
    density: LogDensity

    inputs = (Input("theta"),)
    outputs = Output("value", ()), Output("gradient", "theta")

    def compute(self, theta: Floats) -> Results:  # type: ignore[override]
        with np.errstate(all="ignore"):
            value, gradient = self.density(theta)
        return {"value": value, "gradient": gradient}

    def reverse(self, inputs: Named, outputs: Named, bars: Bars) -> dict[str, Tensor]:
        return {"theta": bars.value * outputs.gradient}


def reduced_model(model: pm.Model, names: list[str], density: LogDensity) -> pm.Model:
    """Return a model of the variables with these `names`, whose unconstrained `density` is given.

    They keep their transforms and their priors, and a potential makes up the rest. In a prior, any
    other variable is held at its initial value.
    """
    kept = [rv for rv in model.free_RVs if rv.name in names]
    changes: dict[Tensor, Tensor] = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    needed = set(ancestors(kept))
    dims = {dim for name in names for dim in model.named_vars_to_dims.get(name, ()) if dim}
    with pm.Model(model=None) as reduced:
        for dim in sorted(dims):
            reduced.add_coord(dim, model.coords[dim], length=int(model.dim_lengths[dim].eval()))
        for rv in (rv for rv in model.free_RVs if rv in needed):
            inputs = with_present_data(substitute(rv.owner.inputs, changes))
            if rv not in kept:
                changes[rv] = support_point(with_inputs(rv, inputs))
                continue
            changes[rv] = reduced.register_rv(
                with_inputs(rv, inputs),
                rv.name,
                dims=model.named_vars_to_dims.get(rv.name),
                default_transform=model.rvs_to_transforms[rv],
            )
        values = [reduced.rvs_to_values[reduced[name]] for name in names]
        theta = pt.concatenate([as_float64(value).ravel() for value in values])
        whole = _Density(density).apply(theta=theta).value
        pm.Potential("marginal_likelihood", whole - reduced.logp())
    return reduced
