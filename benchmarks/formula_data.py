"""Simulated tables for `gf.Model`, with a known truth for each family and each kind of term."""

import numpy as np
import pandas as pd
from reference import matern
from scipy import special

INTERCEPT, SLOPE = 0.4, -0.7


def plots(size, seed=0):
    """Return places in a square of 100 km, covariates, labels and six years with a gap."""
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "X": 100 * rng.random(size),
            "Y": 100 * rng.random(size),
            "depth": rng.uniform(20, 300, size),
            "heat": rng.normal(0, 1, size),
            "area": rng.uniform(0.5, 2, size),
            "year": rng.choice([2010, 2011, 2012, 2014, 2015, 2016], size),
            "soil": rng.choice(["clay", "loam", "sand"], size),
            "vessel": rng.integers(0, 30, size),
        }
    )


def _tweedie(rng, eta, phi=1.5, p=1.4):
    mu = np.exp(eta)
    count = rng.poisson(mu ** (2 - p) / (phi * (2 - p)))
    return rng.gamma(count * (2 - p) / (p - 1), phi * (p - 1) * mu ** (p - 1))


def _delta(family):
    draw, truth = FAMILIES[family]
    truth = {f"amount::{name}": value for name, value in truth.items()}
    return lambda rng, eta: draw(rng, eta) * rng.binomial(1, special.expit(eta)), truth


#: A function of a generator and the linear predictor, and the family's own parameters.
FAMILIES = {
    "gaussian": (lambda rng, eta: rng.normal(eta, 0.6), {"sigma": 0.6}),
    "student_t": (
        lambda rng, eta: eta + 0.6 * rng.standard_t(4, len(eta)),
        {"sigma": 0.6, "nu": 4},
    ),
    "poisson": (lambda rng, eta: rng.poisson(np.exp(eta)), {}),
    "negative_binomial": (
        lambda rng, eta: rng.negative_binomial(3, 3 / (3 + np.exp(eta))),
        {"alpha": 3},
    ),
    "bernoulli": (lambda rng, eta: rng.binomial(1, special.expit(eta)), {}),
    "binomial": (lambda rng, eta: rng.binomial(12, special.expit(eta)), {}),
    "beta": (
        lambda rng, eta: rng.beta(20 * special.expit(eta), 20 * special.expit(-eta)),
        {"kappa": 20},
    ),
    "gamma": (lambda rng, eta: rng.gamma(4, np.exp(eta) / 4), {"alpha": 4}),
    "lognormal": (lambda rng, eta: rng.lognormal(eta - 0.32, 0.8), {"sigma": 0.8}),
    "tweedie": (_tweedie, {"phi": 1.5, "p": 1.4}),
}
FAMILIES |= {f"delta_{name}": _delta(name) for name in ("gamma", "lognormal", "beta")}


def of_family(family, size, seed=0):
    """Return the left side of a formula, a table, and the truth of a line in `heat`."""
    (draw, truth), table = FAMILIES[family], plots(size, seed)
    table["y"] = draw(np.random.default_rng([seed, 1]), INTERCEPT + SLOPE * table.heat.to_numpy())
    for part in ("presence::", "amount::") if family.startswith("delta") else ("",):
        truth = truth | {f"{part}Intercept": INTERCEPT, f"{part}heat": SLOPE}
    return "prop(y, trials)" if family == "binomial" else "y", table.assign(trials=12), truth


def field_draws(table, rng, count=1, reach=40.0):
    """Return independent fields of unit sd and this range, by dense algebra."""
    X = table[["X", "Y"]].to_numpy()
    root = np.linalg.cholesky(matern(X, X, 1.0, reach / 2) + 1e-9 * np.eye(len(X)))
    return rng.normal(size=(count, len(X))) @ root.T


def _yearly(rho, step):
    def simulate(table, rng):
        fields = 0.8 * field_draws(table, rng, 7)
        for t in range(1, 7):
            fields[t] = rho * fields[t - 1] + step * fields[t]
        return fields[table.year - 2010, np.arange(len(table))]

    return simulate


def _correlated(table, rng):
    u = rng.multivariate_normal([0, 0], [[0.64, 0.24], [0.24, 0.25]], 30)[table.vessel]
    return u[:, 0] + u[:, 1] * table.heat


_YEARLY = {"range": 40, "field(X, Y, time=year)_sd": 0.8}
#: By the right side of a formula: a function of a table and a generator, and the true parameters.
TERMS = {
    "log(depth) + I(log(depth) ** 2)": (
        lambda table, _: 12 * np.log(table.depth) - 1.3 * np.log(table.depth) ** 2 - 27,
        {"log(depth)": 12, "I(log(depth) ** 2)": -1.3, "Intercept": -27},
    ),
    "soil * heat + offset(area)": (
        lambda table, _: table.area + (table.soil == "sand") * (1 + 0.5 * table.heat),
        {"soil": [0, 1], "heat": 0, "soil:heat": [0, 0.5]},
    ),
    "0 + C(year)": (lambda table, _: table.year % 2, {"C(year)": [0, 1, 0, 0, 1, 0]}),
    "(1 | vessel)": (lambda table, rng: rng.normal(0, 0.8, 30)[table.vessel], {"1|vessel_sd": 0.8}),
    "(heat | vessel)": (
        _correlated,
        {"heat|vessel_sd": [0.8, 0.5], "heat|vessel_partial": [(1 + 0.6) / 2]},
    ),
    "s(depth)": (lambda table, _: np.sin(table.depth / 30), {}),
    "s(depth, period=100)": (lambda table, _: np.exp(np.sin(np.pi * table.depth / 50)), {}),
    "s(depth, by=soil)": (
        lambda table, _: np.sin(table.depth / 40 + 2 * (table.soil == "clay")),
        {},
    ),
    "s(depth, by=heat)": (lambda table, _: table.heat * np.cos(table.depth / 40), {}),
    "field(X, Y)": (
        lambda table, rng: 0.8 * field_draws(table, rng)[0],
        {"range": 40, "field(X, Y)_sd": 0.8},
    ),
    "heat + field(X, Y, by=heat)": (
        lambda table, rng: table.heat * (1 + 0.8 * field_draws(table, rng)[0]),
        {"range": 40, "heat": 1, "field(X, Y, by=heat)_sd": 0.8},
    ),
    "field(X, Y, time=year)": (_yearly(0, 1), _YEARLY),
    "field(X, Y, time=year, across='ar1')": (
        _yearly(0.6, 0.8),
        _YEARLY | {"field(X, Y, time=year)_rho": 0.6},
    ),
    "field(X, Y, time=year, across='rw')": (_yearly(1, 1), _YEARLY),
}


def of_terms(terms, size, seed=0):
    """Return a table with a Gaussian `y`, its mean, and the true parameters."""
    (simulate, truth), table, rng = (
        TERMS[terms],
        plots(size, seed),
        np.random.default_rng([seed, 1]),
    )
    mean = np.asarray(simulate(table, rng), float)
    return table.assign(y=rng.normal(mean, 0.4)), mean, truth | {"sigma": 0.4}
