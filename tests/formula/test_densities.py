"""The log density of a formula's model, against the same one written by hand."""

import formula_data
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, interpolate, special, stats
from support import QUICK

import pymc_gf as gf

TABLE = formula_data.plots(60).assign(y=lambda table: np.sin(table.X / 20) + table.heat)
Y, XY, SD = TABLE.y.to_numpy(), TABLE[["X", "Y"]].to_numpy(), TABLE.y.std(ddof=0)
HEAT, DEPTH = TABLE.heat.to_numpy(), TABLE.depth.to_numpy()
MESH = gf.Mesh.from_points(XY, 7.0, 20.0)
DIAMETER = 2 * np.hypot(*(XY - XY.mean(axis=0)).T).max()


def somewhere(model, seed=0):
    """Return the free variables at a random point, and the log density of each variable there."""
    rng = np.random.default_rng(seed)
    start = {one.name: np.zeros(one.shape.eval(mode=QUICK)) for one in model.free_RVs}
    point = {
        model.rvs_to_values[model[name]].name: rng.normal(0, 0.3, zero.shape)
        for name, zero in start.items()
    }
    named = [*model.free_RVs, *model.deterministics]
    outputs = model.replace_rvs_by_values(named), model.logp(sum=False, jacobian=False)
    found = model.compile_fn([*outputs[0], *outputs[1]], inputs=model.value_vars, mode=QUICK)(point)
    logps = {
        rv.name: one.sum() for rv, one in zip(model.basic_RVs, found[len(named) :], strict=True)
    }
    return dict(zip((one.name for one in named), found, strict=False)), logps


def tweedie_logpdf(y, mu, phi, p):
    rate, scale, n = (
        mu ** (2 - p) / (phi * (2 - p)),
        phi * (p - 1) * mu ** (p - 1),
        np.arange(1, 300),
    )
    terms = stats.poisson.logpmf(n[:, None], rate) + stats.gamma.logpdf(
        np.where(y > 0, y, 1), n[:, None] * (2 - p) / (p - 1), scale=scale
    )
    return np.where(y > 0, special.logsumexp(terms, axis=0), -rate)


def vague(median):
    return stats.lognorm(2, scale=median)


INVERSES = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "logit": special.expit,
    "probit": stats.norm.cdf,
    "cloglog": lambda eta: 1 - np.exp(-np.exp(eta)),
}
DENSITIES = {
    "gaussian": lambda y, mu, sigma: stats.norm.logpdf(y, mu, sigma),
    "student_t": lambda y, mu, sigma, nu: stats.t.logpdf(y, nu, mu, sigma),
    "poisson": stats.poisson.logpmf,
    "negative_binomial": lambda y, mu, alpha: stats.nbinom.logpmf(y, alpha, alpha / (alpha + mu)),
    "bernoulli": stats.bernoulli.logpmf,
    "binomial": lambda y, mu: stats.binom.logpmf(y, 12, mu),
    "beta": lambda y, mu, kappa: stats.beta.logpdf(y, kappa * mu, kappa * (1 - mu)),
    "gamma": lambda y, mu, alpha: stats.gamma.logpdf(y, alpha, scale=mu / alpha),
    "lognormal": lambda y, mu, sigma: stats.lognorm.logpdf(
        y, sigma, 0, mu * np.exp(-(sigma**2) / 2)
    ),
    "tweedie": tweedie_logpdf,
}


def prior_of(name, family, y, at):
    if name == "phi":
        return vague(y.mean() ** (2 - at["p"]))
    return {
        "sigma": stats.expon(scale=2 if family == "lognormal" else 2 * y.std()),
        "nu": stats.gamma(2, scale=10),
        "alpha": vague(2),
        "kappa": vague(10),
        "p": stats.uniform(1, 1),
    }[name]


@pytest.mark.parametrize(
    ("family", "link"),
    [
        *[(one, "identity") for one in ("gaussian", "student_t")],
        *[
            (one, "log")
            for one in ("gaussian", "poisson", "negative_binomial", "gamma", "lognormal", "tweedie")
        ],
        *[(one, "logit") for one in ("bernoulli", "binomial", "beta")],
        *[(one, link) for one in ("binomial", "beta") for link in ("probit", "cloglog")],
    ],
)
def test_each_family(family, link):
    left, table, truth = formula_data.of_family(family, 60)
    at, logps = somewhere(gf.Model(f"{left} ~ heat", table, family=family, link=link).pymc)
    y, heat, own = table.y.to_numpy(), table.heat.to_numpy(), set(truth) - {"Intercept", "heat"}
    mu = INVERSES[link](at["Intercept"] + at["heat"] * heat)
    mean, spread = (
        y.mean() / (12 if family == "binomial" else 1),
        y.std() if link == "identity" else 1,
    )
    centre = {
        "identity": lambda m: m,
        "log": np.log,
        "logit": special.logit,
        "probit": stats.norm.ppf,
    }.get(link, lambda m: np.log(-np.log(1 - m)))(mean)
    expected = {
        "y": DENSITIES[family](y, mu, **{name: at[name] for name in own}).sum(),
        "heat": stats.norm.logpdf(at["heat"], 0, 2.5 * spread / heat.std()),
        "Intercept": stats.norm.logpdf(
            at["Intercept"] + at["heat"] * heat.mean(), centre, 5 * spread
        ),
    }
    expected |= {name: prior_of(name, family, y, at).logpdf(at[name]) for name in own}
    assert logps == pytest.approx(expected, abs=1e-8, rel=0)


@pytest.mark.parametrize(
    ("family", "link"),
    [
        ("gamma", "log"),
        ("lognormal", "log"),
        ("beta", "logit"),
        ("gamma", "poisson"),
        ("lognormal", "poisson"),
    ],
)
def test_each_delta_family(family, link):
    _, table, _ = formula_data.of_family(f"delta_{family}", 60)
    formula = "y ~ heat + offset(log(area)) + field(X, Y, mesh=MESH)"
    at, logps = somewhere(gf.Model(formula, table, family=f"delta_{family}", link=link).pymc)
    first, second = (
        at[f"{part}::Intercept"] + at[f"{part}::heat"] * HEAT + at[f"{part}::field(X, Y)"]
        for part in ("presence", "amount")
    )
    y, area = table.y.to_numpy(), table.area.to_numpy()
    if link == "poisson":
        chance = 1 - np.exp(-area * np.exp(first))
        mu = area * np.exp(first + second) / chance
    else:
        chance, mu = special.expit(first), INVERSES[link](second + np.log(area))
    [own] = formula_data.FAMILIES[family][1]
    amounts = DENSITIES[family](y[y > 0], mu[y > 0], at[f"amount::{own}"])
    expected = stats.bernoulli.logpmf(y > 0, chance).sum(), amounts.sum()
    assert (logps["presence::y"], logps["amount::y"]) == pytest.approx(expected, abs=1e-8, rel=0)
    assert {"presence::range", "amount::range"} <= set(logps)


def test_failures_may_stand_for_trials():
    _, table, _ = formula_data.of_family("binomial", 60)
    lefts = "prop(y, 12)", "cbind(y, trials - y)"
    one, other = (
        somewhere(gf.Model(f"{left} ~ heat", table, family="binomial").pymc) for left in lefts
    )
    assert one[1] == other[1]


def dummies(name, first=1):
    return pd.get_dummies(TABLE[name], dtype=float).to_numpy()[:, first:]


def level(at):
    return at["Intercept"]


MEANS = {
    "soil * heat": lambda at: (
        level(at)
        + dummies("soil") @ at["soil"]
        + HEAT * (at["heat"] + dummies("soil") @ at["soil:heat"])
    ),
    "soil / heat": lambda at: (
        level(at) + dummies("soil") @ at["soil"] + HEAT * (dummies("soil", 0) @ at["soil:heat"])
    ),
    "0 + C(year) + soil": lambda at: (
        dummies("year", 0) @ at["C(year)"] + dummies("soil") @ at["soil"]
    ),
    "C(soil, reference='sand')": lambda at: (
        level(at) + dummies("soil", 0)[:, :2] @ at["C(soil, reference='sand')"]
    ),
    "heat - 1 + offset(2 * area)": lambda at: at["heat"] * HEAT + 2 * TABLE.area,
    "np.log(depth) + I((heat + 1) / 2) + I(-heat**2) + I(soil == 'sand')": lambda at: (
        level(at)
        + at["np.log(depth)"] * np.log(DEPTH)
        + at["I((heat + 1) over 2)"] * (HEAT + 1) / 2
        - at["I(-heat ** 2)"] * HEAT**2
        + at["I(soil == 'sand')"] * (TABLE.soil == "sand")
    ),
    "scale(depth) + poly(heat, 2, raw=True)": lambda at: (
        level(at)
        + at["scale(depth)"] * stats.zscore(DEPTH)
        + HEAT[:, None] ** [1, 2] @ at["poly(heat, 2, raw=True)"]
    ),
    "(1 | soil) + (0 + heat | soil)": lambda at: (
        level(at)
        + dummies("soil", 0) @ at["1|soil"]
        + HEAT * (dummies("soil", 0) @ at["0 + heat|soil"])
    ),
    "(1 | soil / year)": lambda at: (
        level(at)
        + dummies("soil", 0) @ at["1|soil"]
        + at["1|soil:year"][TABLE.groupby(["soil", "year"]).ngroup()]
    ),
    "(heat | soil)": lambda at: (
        level(at)
        + np.sum(
            dummies("soil", 0) @ at["heat|soil"] * (HEAT - HEAT.mean())[:, None] ** [0, 1], axis=1
        )
    ),
}


@pytest.mark.parametrize("terms", MEANS)
def test_each_fixed_and_group_term(terms):
    at, logps = somewhere(gf.Model(f"y ~ {terms}", TABLE).pymc)
    expected = stats.norm.logpdf(Y, MEANS[terms](at), at["sigma"]).sum()
    assert logps["y"] == pytest.approx(expected, abs=1e-8, rel=1e-13)


def test_priors_widen_with_the_variance_inflation_factor():
    at, logps = somewhere(gf.Model("y ~ depth + I(depth ** 2)", TABLE).pymc)
    sd = 2.5 * SD / DEPTH.std() / np.sqrt(1 - np.corrcoef(DEPTH, DEPTH**2)[0, 1] ** 2)
    assert logps["depth"] == pytest.approx(stats.norm.logpdf(at["depth"], 0, sd), abs=1e-8)


def test_groups_have_an_exponential_sd_and_an_lkj_correlation():
    at, logps = somewhere((model := gf.Model("y ~ (1 | year) + (heat + area | soil)", TABLE)).pymc)
    name = "heat + area|soil"
    assert logps["1|year"] == pytest.approx(
        stats.norm.logpdf(at["1|year"], 0, at["1|year_sd"]).sum()
    )
    scales = 2 * SD / np.array([1, HEAT.std(), TABLE.area.std(ddof=0)])
    assert logps[f"{name}_sd"] == pytest.approx(
        stats.expon.logpdf(at[f"{name}_sd"], 0, scales).sum()
    )
    covariance = at[f"{name}_corr"] * np.outer(at[f"{name}_sd"], at[f"{name}_sd"])
    np.testing.assert_allclose(at[name], at[f"{name}_white"] @ np.linalg.cholesky(covariance).T)
    # Under LKJ(2) in three dimensions, each correlation is a Beta(2.5, 2.5) on (-1, 1).
    draws = pm.draw(model.pymc[f"{name}_corr"], 2000, random_seed=0, mode=QUICK)
    np.testing.assert_allclose(draws[:, range(3), range(3)], 1)
    for one in draws[:, [1, 2, 2], [0, 0, 1]].T:
        assert stats.kstest(one, stats.beta(2.5, 2.5, -1, 2).cdf).pvalue > 0.01


def marginal_covariance(model, name):
    """Return the covariance at the rows of the effects `name`, for an sd of one."""
    mean, effects = model.pymc["y"].owner.inputs[2], model.pymc[name]
    shape, others = effects.shape.eval(mode=QUICK), set(model.pymc.free_RVs) - {effects}
    zeros = {one: np.zeros(one.shape.eval(mode=QUICK)) for one in others}
    steps = np.eye(shape.prod()).reshape(-1, *shape)
    Z = np.array(
        [mean.eval(zeros | {effects: step}, mode=QUICK, on_unused_input="ignore") for step in steps]
    )
    return Z.T @ Z


def less_projection(K, base):
    rest = np.eye(len(K)) - base @ np.linalg.pinv(base)
    K = rest @ K @ rest
    return K / K.diagonal().mean()


def spline_covariance(size):
    """That of B-splines whose precision is the integral of products of second derivatives."""
    knots = np.quantile(DEPTH, np.linspace(0, 1, size - 2))
    basis = interpolate.BSpline(np.pad(knots, 3, "edge"), np.eye(size), 3)
    penalty = integrate.quad_vec(
        lambda x: np.outer(*[basis(x, 2)] * 2), *knots[[0, -1]], points=knots, epsrel=1e-13
    )[0]
    K = basis(DEPTH) @ np.linalg.pinv(penalty, 1e-10) @ basis(DEPTH).T
    return less_projection(K, DEPTH[:, None] ** [0, 1])


def cyclic_covariance():
    """That of a periodic smoothing spline is a Bernoulli polynomial. See Wahba (1990)."""
    lag = np.subtract.outer(DEPTH, DEPTH) / 100 % 1
    return less_projection(1 / 30 - (lag * (1 - lag)) ** 2, np.ones((60, 1)))


@pytest.mark.parametrize(
    ("terms", "name", "expected", "tolerance"),
    [
        ("s(depth, k=8)", "s(depth)", lambda: spline_covariance(8), 1e-9),
        (
            "s(depth, k=5, by=heat)",
            "s(depth, by=heat)",
            lambda: spline_covariance(5) * np.outer(HEAT, HEAT),
            1e-9,
        ),
        (
            "s(depth, k=5, by=soil)",
            "s(depth, by=soil)",
            lambda: spline_covariance(5) * (dummies("soil", 0) @ dummies("soil", 0).T),
            1e-9,
        ),
        # The series stops after 30 harmonics, and the rest is 1 / (3 * 30 ** 3).
        ("s(depth, k=60, period=100)", "s(depth)", cyclic_covariance, 3e-5),
    ],
)
def test_a_smooth_has_the_covariance_of_a_smoothing_spline(terms, name, expected, tolerance):
    model = gf.Model(f"y ~ {terms}", TABLE)
    np.testing.assert_allclose(marginal_covariance(model, name), expected(), atol=tolerance)
    at, logps = somewhere(model.pymc)
    assert logps[name] == pytest.approx(stats.norm.logpdf(at[name], 0, at[f"{name}_sd"]).sum())


def on_mesh(ls, eta):
    return gf.MeshField(MESH, gf.spectra.Matern(ls, eta=eta))


def at_points(ls, eta):
    return gf.Latent(
        cov_func=eta**2 * gf.cov.Matern(2, ls, nu=1.0), method=gf.HMatrix(leaf_size=16)
    )


def by_year(across):
    return lambda name: {
        "n_outputs": 7,
        "index": TABLE.year.to_numpy() - 2010,
        "across": across(name),
    }


def by_label(column):
    index, labels = pd.factorize(TABLE[column], sort=True)
    return lambda _: {"n_outputs": len(labels), "index": index}


@pytest.mark.parametrize(
    ("keywords", "shown", "process", "stack", "weights"),
    [
        ("mesh=MESH", "", on_mesh, lambda _: {}, 1),
        ("method=gf.HMatrix(leaf_size=16)", "", at_points, lambda _: {}, 1),
        ("mesh=MESH, by=heat", ", by=heat", on_mesh, lambda _: {}, HEAT),
        ("mesh=MESH, by=soil", ", by=soil", on_mesh, by_label("soil"), 1),
        ("mesh=MESH, time=year", ", time=year", on_mesh, by_label("year"), 1),
        (
            "mesh=MESH, time=year, across='rw'",
            ", time=year",
            on_mesh,
            by_year(lambda _: gf.RandomWalk()),
            1,
        ),
        (
            "method=gf.HMatrix(leaf_size=16), time=year, across='ar1'",
            ", time=year",
            at_points,
            by_year(lambda name: gf.AR1(pm.Uniform(f"{name}_rho", -1, 1))),
            1,
        ),
    ],
)
def test_each_field(keywords, shown, process, stack, weights):
    name = f"field(X, Y{shown})"
    with pm.Model() as by_hand:
        intercept = pm.Normal("Intercept", Y.mean(), 5 * SD)
        ls = pm.LogNormal("range", np.log(DIAMETER / 4), 1) / 2
        eta = pm.Exponential(f"{name}_sd", np.sqrt(np.mean(weights**2)) / (2 * SD))
        f = process(ls, eta).prior(name, XY, **stack(name))
        pm.Normal("y", intercept + weights * f, pm.Exponential("sigma", 1 / (2 * SD)), observed=Y)
    model = gf.Model(f"y ~ field(X, Y, {keywords})", TABLE).pymc
    rng = np.random.default_rng(0)
    point = {
        key: own + rng.normal(0, 0.3, own.shape) for key, own in by_hand.initial_point().items()
    }
    found, expected = (one.compile_logp(mode=QUICK)(point) for one in (model, by_hand))
    assert found == pytest.approx(expected, abs=1e-8, rel=0)


def test_given_priors_replace_the_defaults_and_are_printed():
    shared = pm.HalfNormal.dist(3)
    priors = {
        "heat": pm.StudentT.dist(3, mu=1, sigma=2),
        "soil": pm.Normal.dist([0, 1], 2),
        "Intercept": 0.5,
        "sigma": shared,
        "1|year_sd": shared,
    }
    at, logps = somewhere(
        (model := gf.Model("y ~ heat + soil + (1 | year)", TABLE, priors=priors)).pymc
    )
    assert logps["heat"] == pytest.approx(stats.t.logpdf(at["heat"], 3, 1, 2))
    assert logps["soil"] == pytest.approx(stats.norm.logpdf(at["soil"], [0, 1], 2).sum())
    for name in ("sigma", "1|year_sd"):
        assert logps[name] == pytest.approx(stats.halfnorm.logpdf(at[name], 0, 3))
    mean = (
        0.5 + at["heat"] * HEAT + dummies("soil") @ at["soil"] + dummies("year", 0) @ at["1|year"]
    )
    assert logps["y"] == pytest.approx(stats.norm.logpdf(Y, mean, at["sigma"]).sum())
    assert all(words in repr(model) for words in ("~ your StudentT", "= 0.5", "60 rows"))
    assert f"Exponential(scale={2 * SD:.3g})" in repr(gf.Model("y ~ 1", TABLE))
