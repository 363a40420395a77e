"""The checks with which `fit` ends: of the chains, and of each field's approximation."""

import logging
import warnings
from typing import Any

import numpy as np
import xarray as xr

from .._models import checks
from .._models.posterior import points_of
from .._models.records import Record
from .._numerics.importance import smoothed_weights
from . import proposals
from .explore import Exploration, NaturalScale
from .mode import Peak

#: The draws of the quick check.
CHECK_DRAWS = 10
# The entries of each variable whose convergence is looked at.
_MOST_ENTRIES = 20
_LEAST_ACCEPTED, _MOST_CUT_SHORT = 0.3, 0.05

_log = logging.getLogger("pymc")


def quick_check(fields: list[Record], posterior: Any) -> dict[str, Any]:
    """Check these `fields`, and warn of failures. Return attributes that files can hold."""
    by_process: dict[Any, list[Record]] = {}
    for record in fields:
        by_process.setdefault(record.process, []).append(record)
    if not by_process or not posterior.sizes["draw"]:
        return {}
    points = points_of(posterior, list(posterior.data_vars), CHECK_DRAWS, random_seed=0)
    findings, passed = [], True
    for records in by_process.values():
        try:
            report = records[0].process._measure(records, points, checks.QUICK)
            ok, text = report.ok, repr(report)
        except (MemoryError, ValueError, TypeError) as error:
            # The draws took long, and must not be lost to a check that cannot run.
            ok, text = False, f"{records[0].name!r} could not be checked. {error}"
        if not ok:
            warnings.warn(
                f"The quick check of gf.fit failed. {text}\n`gp.check(idata)` measures more, and "
                "looks for a setting that passes.",
                stacklevel=3,
            )
        findings.append(text)
        passed &= ok
    return {"check_ok": int(passed), "check": "\n".join(findings)}


def warn_of_other_modes(exploration: Exploration, model: Any) -> None:
    """Warn of each mode that the chains will leave out, and say where it is."""
    for peak, share in exploration.missed:
        point = exploration.coordinates._replace(peak=peak).point(0 * peak.centre)
        values = [value for value in model.value_vars if value.name in point]
        where = ", ".join(
            f"{name}={np.array2string(np.asarray(value), precision=3, threshold=6)}"
            for name, value in NaturalScale(model, values)(point).items()
        )
        warnings.warn(
            f"The posterior has another mode, near {where}, with roughly {share:.0%} of its mass. "
            "The draws may leave it out. Choose one by `initvals`, or rule one out by the priors.",
            stacklevel=6,
        )


def faults_of_chain(stats: Any, tails: bool) -> list[str]:
    """Say if few proposals were accepted, or with `tails`, if their weights show a missed one."""
    rate, weights = float(stats["accepted"].mean("draw").min()), stats["log_weight"].values.ravel()
    weights = weights[np.isfinite(weights)]
    # A heavy tail only matters if its weights are large.
    heavy = len(weights) and weights.max() - np.median(weights) > np.log(
        max(len(weights), 100) / 10
    )
    k = smoothed_weights(weights)[1] if tails and heavy else 0.0
    # A few steps say little about a rate.
    stuck = rate < _LEAST_ACCEPTED and stats.sizes["draw"] >= 20
    faults = [f"{rate:.0%} of a chain's steps were accepted"] * stuck
    return faults + [f"the proposals miss a tail (Pareto k {k:.1f})"] * bool(k > 0.7)


def warn_of_failed_audit(faults: str, stacklevel: int) -> None:
    """Warn that the short cut is taken in spite of these `faults`."""
    warnings.warn(
        f"The audit of the short cut failed: {faults}. The draws may be off. Leave out "
        "`exact=False` to correct every draw.",
        stacklevel=stacklevel + 1,
    )


def warn_if_poor(faults: list[str], peak: Peak, stats: Any, exact: bool) -> None:
    """Warn of these `faults` of a chain, of a mode that was not found, and of trouble in NUTS."""
    faults = faults + ["the search found no clear mode"] * (not peak.found)
    if divergences := int(stats["diverging"].sum()):
        faults.append(f"{divergences} trajectories of NUTS diverged")
    if (share := float((stats["gradients"] > 2**proposals.MOST_DEPTH).mean())) > _MOST_CUT_SHORT:
        faults.append(f"{share:.0%} of the trajectories of NUTS were cut short")
    if faults:
        risk = "The chain is still exact, but may mix badly" if exact else "The draws may be off"
        warnings.warn(
            f"The posterior is too far from Gaussian for gf.fit: {'; '.join(faults)}. {risk}. Use "
            "`pm.sample`, or firmer priors.",
            stacklevel=5,
        )


def log_convergence(posterior: Any) -> None:
    """Report a high R-hat or few effective draws, as `pm.sample` does, from some of the entries."""
    import arviz

    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    if chains < 2 or draws < 100:
        return
    chosen = {}
    for name, values in posterior.data_vars.items():
        entries = np.asarray(values).reshape(chains, draws, -1)
        entries = entries[..., :: entries.shape[-1] // _MOST_ENTRIES + 1].astype(float)
        if (varies := np.ptp(entries, axis=(0, 1)) > 0).any():
            chosen[name] = ("chain", "draw", f"{name}_entry"), entries[..., varies]
    r_hat, effective = (measure(xr.Dataset(chosen)) for measure in (arviz.rhat, arviz.ess))
    if poor := [n for n in chosen if r_hat[n].max() > 1.05 or effective[n].min() < 50 * chains]:
        _log.warning(
            f"The chains have not mixed well in {', '.join(poor)}: R-hat is over 1.05, or there "
            "are fewer than 50 effective draws a chain. Take more draws."
        )
