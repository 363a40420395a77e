"""What `gf.fit` says of a search that missed something, or of chains that mixed badly."""

import logging
import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import special

from .._numerics.statistics.importance import smoothed_weights
from .._numerics.statistics.optimization import PosteriorMode
from .choice import Route, Thresholds
from .samplers import proposals
from .surrogate.density import Surrogate
from .target import Target

# Another mode is reported if it has this share of the posterior, which moves a 95% interval.
_LEAST_SHARE = 0.02

_log = logging.getLogger("pymc")


def warn_of_other_modes(
    modes: Sequence[PosteriorMode], surrogate: Surrogate, target: Target
) -> None:
    """Warn of each mode that the `surrogate` lacks, and say where it is."""
    shares = special.softmax([mode.log_mass for mode in modes])
    for mode, share in zip(modes[1:], shares[1:], strict=True):
        [claimed] = surrogate.without_tails().logp(mode.location[None])
        if share > _LEAST_SHARE and not claimed > mode.log_density - 2:
            where = ", ".join(
                f"{name}={np.array2string(np.asarray(value), precision=3, threshold=6)}"
                for name, value in target.constrained(mode.location).items()
            )
            warnings.warn(
                f"The posterior has another mode, near {where}, with roughly {share:.0%} of its "
                "mass. The draws may leave it out. Choose one by `initvals`, or rule one out by "
                "the priors.",
                stacklevel=5,
            )


def warn_if_poor(stats: xr.Dataset, route: Route, mode: PosteriorMode, target: Target) -> None:
    """Warn of a mode that was not found, of chains that stick, and of trouble in NUTS."""
    faults, rate = [], float(stats["accepted"].mean("draw").min())
    if route != "nuts" and not mode.converged:
        faults.append("the search found no clear mode")
    # A few steps say little about a rate.
    if rate < Thresholds.acceptance and stats.sizes["draw"] >= 20:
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
    if faults:
        exact = route != "short cut"
        risk = "The chain is still exact, but may mix badly" if exact else "The draws may be off"
        warnings.warn(
            f"The posterior is too far from Gaussian for gf.fit: {'; '.join(faults)}. {risk}. Use "
            "`pm.sample`, or firmer priors.",
            stacklevel=4,
        )


def log_convergence(posterior: xr.Dataset) -> None:
    """Report a high R-hat or few effective draws, from up to 20 entries of each variable."""
    import arviz

    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    if chains < 2 or draws < 100:
        return
    chosen = {}
    for name, values in posterior.data_vars.items():
        entries = np.asarray(values).reshape(chains, draws, -1)
        entries = entries[..., :: entries.shape[-1] // 20 + 1].astype(float)
        if (varies := np.ptp(entries, axis=(0, 1)) > 0).any():
            chosen[name] = ("chain", "draw", f"{name}_entry"), entries[..., varies]
    r_hat, effective = (measure(xr.Dataset(chosen)) for measure in (arviz.rhat, arviz.ess))
    if poor := [n for n in chosen if r_hat[n].max() > 1.05 or effective[n].min() < 50 * chains]:
        _log.warning(
            f"The chains have not mixed well in {', '.join(poor)}: R-hat is over 1.05, or there "
            "are fewer than 50 effective draws a chain. Take more draws."
        )
