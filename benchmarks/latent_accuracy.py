"""`gf.fit` on models with latent fields, against long runs of NUTS.

It reports the largest gaps. Those of a field are root mean squares over its sites.
"""

import argparse
import logging
import pickle
from pathlib import Path

import arviz as az
import numpy as np
import xarray as xr
from tables import report
from unlike_models import MODELS

import pymc_gf as gf

FIELDS = "f", "g"
QUIET = {"progressbar": False, "check": False, "compute_convergence_checks": False}


def moments(posterior, model):
    """Return means and sds with their Monte Carlo errors, and those of the total of ``exp(f)``."""
    names = [v.name for v in model.unobserved_RVs if not v.name.endswith("_rotated_")]
    draws = {name: posterior[name].values for name in names}
    draws["total"] = np.log(np.exp(draws["f"]).sum(axis=-1))
    found = {}
    for name, values in draws.items():
        values = values.reshape(*values.shape[:2], -1)
        # Forty sites are enough for a root mean square.
        values = values[..., :: values.shape[-1] // 40 + 1]
        data = xr.Dataset({"v": (("chain", "draw", "entry"), values)})
        errors = [az.mcse(data, method=method)["v"].values for method in ("mean", "sd")]
        found[name] = np.array([values.mean(axis=(0, 1)), values.std(axis=(0, 1)), *errors])
    return found


def nuts_moments(name, size, draws, cache):
    """Return the moments of a run of NUTS, which is kept in the folder `cache`."""
    import nutpie

    path = Path(cache) / f"{name}-{size}-{draws}.pickle"
    if not path.exists():
        model = MODELS[name](size)
        compiled = nutpie.compile_pymc_model(model)
        idata = nutpie.sample(
            compiled, draws=draws // 2, tune=200, chains=2, progress_bar=False, seed=1
        )
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(moments(idata.posterior, model)))
    return pickle.loads(path.read_bytes())


def differences(ours, theirs):
    """Return the largest gaps: in sds, as a share of the sd, and in Monte Carlo errors."""
    gaps = []
    for name, (mean, sd, mean_error, sd_error) in theirs.items():
        a = ours[name]
        scores = (a[0] - mean) / np.hypot(a[2], mean_error), (a[1] - sd) / np.hypot(a[3], sd_error)
        reduce = np.mean if name in FIELDS else np.max
        gaps.append([reduce(np.square(gap)) for gap in ((a[0] - mean) / sd, a[1] / sd - 1, scores)])
    return np.sqrt(np.max(gaps, axis=0))


def against_nuts(name, size, draws, theirs):
    """Return a row: the default's gaps to NUTS, and ``exact=True``'s if that is another route."""

    def compare(exact):
        model = MODELS[name](size)
        idata = gf.fit(draws // 2, exact=exact, model=model, random_seed=1, **QUIET)
        gaps = differences(moments(idata.posterior, model), theirs)
        return idata.sample_stats.attrs["route"], *gaps

    route, mean, sd, errors = compare(None)
    corrected = "" if route == "exact" else f"{compare(True)[-1]:.1f}"
    return f"`{name}` | {route} | {mean:.2f} sd | {sd:.0%} | {errors:.1f} | {corrected}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--size", type=int, default=400, help="the points of each model")
    parser.add_argument("--draws", type=int, default=4000, help="of each route")
    parser.add_argument("--peer-draws", type=int, default=4000, help="of NUTS")
    parser.add_argument(
        "--cache", type=Path, default=Path("output/nuts"), help="for NUTS's results"
    )
    given = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.WARNING)
    rows = []
    for name in given.models:
        theirs = nuts_moments(name, given.size, given.peer_draws, given.cache)
        rows.append(against_nuts(name, given.size, given.draws, theirs))
    header = "model | default route | means | sds | Monte Carlo errors | those with `exact=True`"
    report("latent-accuracy", header, *rows)
