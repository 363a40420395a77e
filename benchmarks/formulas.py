"""Models from formulas: recovery, coverage, units, published slopes, and what a formula costs.

`--data` is a folder with dogfish, dogfish_grid and snowy_owls, as ``.csv.gz``. Times are CPU
seconds on one thread.
"""

import logging
import time
import warnings
from functools import partial

import arviz as az
import formula_data
import numpy as np
import pandas as pd
import pymc as pm
from latent_speed import coarse_mesh
from running import run_with_data, side_by_side
from tables import report
from threadpoolctl import threadpool_limits

import pymc_gf as gf

SEEDED = {"random_seed": 1, "progressbar": False}
DOGFISH = (
    "catch_weight ~ log(depth) + offset(log(area_swept)) + field(X, Y{0})"
    " + field(X, Y, time=year{0})"
)
#: The warnings that a mesh by sdmTMB's rule draws.
COARSE = "(?s).*(too coarse|NOT fine enough)"
OWLS = "count ~ nao + (1 | year) + field(X, Y) + field(X, Y, time=year) + field(X, Y, by=nao)"


def fitted(model, **settings):
    logging.getLogger("pymc").setLevel(logging.ERROR)
    return model.fit(cores=1, **SEEDED | settings)


def worst_error(idata, truth):
    """Return the greatest distance of a true value from its posterior mean, in sds."""
    draws = (idata.posterior[name].values for name in truth)
    pairs = zip(draws, truth.values(), strict=True)
    return max(np.max(np.abs(x.mean(axis=(0, 1)) - true) / x.std(axis=(0, 1))) for x, true in pairs)


def recover_family(family, size=1000, **settings):
    left, table, truth = formula_data.of_family(family, size)
    return worst_error(fitted(gf.Model(f"{left} ~ heat", table, family=family), **settings), truth)


def recover_terms(terms, size=1000, **settings):
    """Return the worst error of a parameter, and the rms error of the mean at the rows, in sds."""
    table, mean, truth = formula_data.of_terms(terms, size)
    idata = fitted(model := gf.Model(f"y ~ {terms}", table), **settings)
    found = model.predict(idata, **SEEDED)
    return worst_error(idata, truth), float(
        np.sqrt(np.mean(((found["mean"] - mean) / found["sd"]) ** 2))
    )


def recovery(size=1000, **_):
    families = list(side_by_side(partial(recover_family, size=size), formula_data.FAMILIES))
    terms = np.array(list(side_by_side(partial(recover_terms, size=size), formula_data.TERMS)))
    report(
        "formulas-recovery",
        "models | worst parameter, in sds | the mean at the rows, in sds",
        f"{len(families)} families | {max(families):.1f} | ",
        f"{len(terms)} kinds of term | {terms[:, 0].max():.1f} | "
        f"{terms[:, 1].min():.1f} to {terms[:, 1].max():.1f}",
    )


def _curve(rng):
    """Return a line, a wave, a bump or a step, of random size and place."""
    place, width, waves = rng.uniform([0.2, 0.05, 0.5], [0.8, 0.25, 3])
    shapes = {
        "lines": lambda x: x,
        "waves": lambda x: np.sin(2 * np.pi * waves * (x - place)),
        "bumps": lambda x: 2 * np.exp(-(((x - place) / width) ** 2) / 2),
        "steps": lambda x: np.tanh((x - place) / width),
    }
    return shapes[kind := rng.choice(list(shapes))], str(kind)


def covered(seed, **settings):
    """Return a curve's kind, its family, and the share of it that lies in its 95% band."""
    rng = np.random.default_rng(seed)
    (curve, kind), family = _curve(rng), ("gaussian", "poisson")[seed % 2]
    x, height = rng.beta(*rng.uniform(1, 2.5, 2), rng.integers(100, 500)), rng.uniform(0.3, 1.5)
    y = formula_data.FAMILIES[family][0](rng, 1 + height * curve(x))
    idata = fitted(model := gf.Model("y ~ s(x)", {"x": x, "y": y}, family=family), **settings)
    found = model.effect(idata, "x", scale="link", **SEEDED)
    (low, _, high), truth = found["quantiles"].values, 1 + height * curve(found["x"].values)
    return kind, family, np.mean((low < truth) & (truth < high))


def coverage(size=200, **_):
    found = pd.DataFrame(side_by_side(covered, range(size)), columns=["kind", "family", "share"])
    shares = {"all": found.share} | {
        k: own for by in ("kind", "family") for k, own in found.groupby(by).share
    }
    cells = (f"{own.mean():.1%} ± {own.sem():.1%}" for own in shares.values())
    report("formulas-coverage", " | ".join(shares), " | ".join(cells))


def in_other_units(tows, seed=0):
    """Return the table in metres and grams, shuffled, and with its years as text."""
    factors = {"X": 1e3, "Y": 1e3, "depth": 1e3, "area_swept": 1e6, "catch_weight": 1e3}
    changed = tows.assign(
        **{name: tows[name] * own for name, own in factors.items() if name in tows}
    )
    changed = changed.assign(year=tows.year.astype(str)) if "year" in tows else changed
    return changed.sample(frac=1, random_state=seed)


def _answers(given):
    """Return the draws that have no units, or that are brought back to km and kg."""
    formula, tows, grid, factor, seed = given
    start, model = time.process_time(), gf.Model(formula, tows, family="tweedie")
    idata = fitted(model, random_seed=seed)
    seconds, draws = time.process_time() - start, idata.posterior.to_dataset()
    draws = draws[[rv.name for rv in model.pymc.free_RVs if not rv.ndim and rv.name != "Intercept"]]
    draws["range"], draws["phi"] = (
        draws["range"] / factor,
        draws["phi"] / factor ** (2 - draws["p"]),
    )
    total = model.total(idata, grid, 4 * factor**2, **SEEDED)["quantiles"].values[1] / factor
    return draws, total, seconds


def unit_gaps(formula, tows, grid, each=side_by_side):
    """Return the worst gap of a mean in Monte Carlo errors, that of a total, and the times."""
    both = (formula, tows, grid, 1.0, 1), (formula, *map(in_other_units, (tows, grid)), 1e3, 2)
    (first, second), totals, seconds = zip(*each(_answers, both), strict=True)
    errors = np.hypot(az.mcse(first), az.mcse(second))
    gaps = [abs(float(first[n].mean() - second[n].mean())) / float(errors[n]) for n in first]
    return max(gaps), np.abs(totals[1] / totals[0] - 1).max(), seconds


def _dogfish(data):
    return (pd.read_csv(data / f"dogfish{name}.csv.gz") for name in ("", "_grid"))


def units(data, **_):
    gap, total, seconds = unit_gaps(DOGFISH.format(""), *_dogfish(data))
    header = "worst mean, in Monte Carlo errors | worst year's median total | times"
    report(
        "formulas-units",
        header,
        f"{gap:.1f} | {total:.1%} | {seconds[0]:.0f} s and {seconds[1]:.0f} s",
    )


def _published(given):
    name, formula, table, family, slope, published = given
    mesh = coarse_mesh(table[["X", "Y"]].to_numpy(), 10.0) if "mesh" in formula else None  # noqa: F841
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", COARSE)
        start, model = time.process_time(), gf.Model(formula, table, family=family)
        draws = fitted(model).posterior[slope].values
    seconds, vertices = time.process_time() - start, len(model.meshes["field(X, Y)"].vertices)
    slope = f"{draws.mean():.2f} ± {draws.std():.2f}"
    return f"{name} | {vertices:,} | {seconds:.0f} s | {slope} | {published}"


def published(data, **_):
    tows, owls = next(_dogfish(data)), pd.read_csv(data / "snowy_owls.csv.gz")
    dogfish = tows, "tweedie", "log(depth)", "-2.37 ± 0.29"
    fits = (
        ("snowy owls", OWLS, owls, "negative_binomial", "nao", "0.36 ± 0.22"),
        ("dogfish", DOGFISH.format(""), *dogfish),
        ("dogfish, on a mesh by sdmTMB's rule", DOGFISH.format(", mesh=mesh"), *dogfish),
    )
    report(
        "formulas-published",
        "data | vertices | time | slope | sdmTMB",
        *side_by_side(_published, fits),
    )


def by_hand(tows, mesh, yearly):
    """Return the model of `DOGFISH` with its default priors, or that less its yearly fields."""
    X, depth, y = tows[["X", "Y"]].to_numpy(), np.log(tows.depth.to_numpy()), tows.catch_weight
    sites = np.unique(X, axis=0)
    with pm.Model() as model:
        slope = pm.Normal("slope", 0, 2.5 / depth.std())
        level = pm.Normal("level", np.log(y.mean() / tows.area_swept.mean()), np.float64(5))
        ls = pm.LogNormal("range", np.log(np.hypot(*(sites - sites.mean(axis=0)).T).max() / 2)) / 2

        def field(name, **stack):
            spectrum = gf.spectra.Matern(ls, eta=pm.Exponential(f"{name}_sd", np.float64(0.5)))
            return gf.MeshField(mesh, spectrum).prior(name, X, **stack)

        total = level + slope * (depth - depth.mean()) + field("lasting")
        if yearly:
            years, index = np.unique(tows.year, return_inverse=True)
            total += field("yearly", n_outputs=len(years), index=index)
        p = pm.Uniform("p", 1, 2)
        phi = pm.LogNormal("phi", (2 - p) * np.log(y.mean()), np.float64(2))
        mu = tows.area_swept.to_numpy() * pm.math.exp(total)
        gf.Tweedie("catch", mu=mu, phi=phi, p=p, observed=y.to_numpy())
    return model


def _times(given, seeds=2):
    """Return a row of the table. Both ways are timed in turn, with the same seeds."""
    (tows, yearly, mesh), seconds = given, np.zeros((seeds + 1, 2))
    formula = DOGFISH if yearly else DOGFISH.rsplit(" + ", 1)[0]
    formula = formula.format(", mesh=mesh" if mesh else "")
    warnings.filterwarnings("ignore", COARSE)
    for seed in range(seeds + 1):
        start = time.process_time()
        fitted(model := gf.Model(formula, tows, family="tweedie"), random_seed=seed)
        middle, final = time.process_time(), model.meshes["field(X, Y)"]
        gf.fit(model=by_hand(tows, final, yearly), cores=1, **SEEDED | {"random_seed": seed})
        seconds[seed] = middle - start, time.process_time() - middle
    # The first round fills the caches.
    ours, theirs = seconds[1:].mean(axis=0)
    fields, how = "spatial" + " and yearly" * yearly, "given" if mesh else "default"
    return f"{fields} | {how} | {theirs:.1f} s | {ours / theirs:.2f}"


def times(data, **_):
    tows = next(_dogfish(data))
    mesh = coarse_mesh(tows[["X", "Y"]].to_numpy(), 10.0)
    with threadpool_limits(1):
        rows = [*map(_times, [(tows, False, mesh), (tows, True, mesh), (tows, True, None)])]
    report("formulas-times", "fields | mesh | by hand | the formula, over that", *rows)


if __name__ == "__main__":
    run_with_data(
        __doc__,
        {"recovery": recovery, "coverage": coverage},
        {"units": units, "published": published, "times": times},
    )
