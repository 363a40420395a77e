"""Whether chains have mixed, and what else speaks against their draws."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..._numerics.statistics.importance import smoothed_weights
from ..samplers import proposals
from ..stages import Prepared

# So many effective draws give a mean to 0.07 sd. A short run needs a quarter of its draws.
_EFFECTIVE, _MOST_R_HAT = 200, 1.05
# Shorter chains say too little about their own mixing.
_LEAST_DRAWS = 100


class Mixing(NamedTuple):
    poor: list[str]  #: The variables with a high R-hat or too few effective draws.
    shortfall: float  #: How many times as many steps those may need.


def mixing_of(posterior: xr.Dataset, skipped: Collection[str] = ()) -> Mixing | None:
    """Judge up to 20 entries of each variable. Return None if the chains are too short."""
    import arviz

    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    if draws < _LEAST_DRAWS:
        return None
    chosen = {}
    for name in (name for name in posterior.data_vars if name not in skipped):
        entries = np.asarray(posterior[name]).reshape(chains, draws, -1)
        entries = entries[..., :: entries.shape[-1] // 20 + 1].astype(float)
        # R-hat needs two chains.
        entries = entries if chains > 1 else np.array(np.split(entries[0, draws % 2 :], 2))
        if (varies := np.ptp(entries, axis=(0, 1)) > 0).any():
            chosen[name] = ("chain", "draw", f"{name}_entry"), entries[..., varies]
    if not chosen:
        return None
    r_hat, effective = (measure(xr.Dataset(chosen)) for measure in (arviz.rhat, arviz.ess))
    wanted = min(_EFFECTIVE, chains * draws / 4)
    shortfalls = {name: wanted / float(effective[name].min()) for name in chosen}
    poor = [name for name in chosen if r_hat[name].max() > _MOST_R_HAT or shortfalls[name] > 1]
    return Mixing(poor, max([1.0, *(shortfalls[name] for name in poor)]))


def faults_of(stats: xr.Dataset, prepared: Prepared) -> list[str]:
    """Name a mode that was not found, a chain that never moved, and trouble in NUTS."""
    faults, target = list[str](), prepared.target
    if not len(target.start):
        return faults
    if prepared.route != "nuts" and not prepared.modes[0].converged:
        faults.append("the search found no clear mode")
    # All chains pick modes by the same shares, so R-hat cannot see an error in those.
    if not (effective := prepared.masses.effective) >= _EFFECTIVE:
        faults.append(f"the modes' shares are only as precise as {effective:.0f} draws make them")
    # A few steps say little about a rate.
    if (rate := float(stats["accepted"].mean("draw").min())) < 0.05 and stats.sizes["draw"] >= 20:
        faults.append(f"{rate:.0%} of a chain's steps were accepted")
    # Unless the rows are Gaussian the weights vary with the white noise, and say nothing of tails.
    weights = (weights := stats["log_weight"].values.ravel())[np.isfinite(weights)]
    # A heavy tail matters only if one draw has a tenth of the weight of all.
    heavy = len(weights) and np.ptp([weights.max(), np.median(weights)]) > np.log(
        max(len(weights), 100) / 10
    )
    if target.is_exact and heavy and (k := smoothed_weights(weights)[1]) > 0.7:
        faults.append(f"the proposals miss a tail (Pareto k {k:.1f})")
    if divergences := int(stats["diverging"].sum()):
        faults.append(f"{divergences} trajectories of NUTS diverged")
    if (share := float((stats["gradients"] > 2**proposals.MOST_DEPTH).mean())) > 0.05:
        faults.append(f"{share:.0%} of the trajectories of NUTS were cut short")
    return faults
