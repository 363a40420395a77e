"""Constraints, zero exposures, NaN, improper models, `pymc.dims` and units, as a model is read."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats
from scipy.special import expit
from support import posterior
from support.laplace import built, check_gradient, mode_at

import pymc_gf as gf
from pymc_gf._graph.tools.programs import program
from pymc_gf._marginalize import discontinuous_terms, marginalize_model, screened_model

N, G = 24, 4
RNG = np.random.default_rng(0)
GROUP, Z, REAL = np.arange(N) % G, RNG.standard_normal(N), RNG.normal(0.5, 1, N)
COUNTS, PLACES = 1 + RNG.poisson(1.5, N), RNG.random((N, 2))
QUIET = {"progressbar": False, "random_seed": 0}


def effects():
    return pm.Normal("u", 0.1, pm.HalfNormal("tau"), shape=G)[GROUP]


def logp_at(model, **point):
    inputs = model.value_vars
    return program(inputs, [model.logp()])(*(np.asarray(point[v.name], float) for v in inputs))[0]


# For a slope `b`: a further term, and whether that is Gaussian, smooth, or has a wall.
TERMS = {
    "lognormal": (lambda b: pm.LogNormal("z", b * Z, 0.4, observed=COUNTS * 1.0), "gaussian"),
    "squares": (lambda b: pm.Potential("z", -pt.sum(pt.sqr(b * Z - REAL)) / 3), "gaussian"),
    "far corner": (lambda b: pm.Potential("z", -(pt.minimum(b + 1e9, 0) ** 2)), "smooth"),
    "clip": (lambda b: pm.Normal("z", pt.clip(b * Z, -1e9, 1e9), observed=REAL), "smooth"),
    "truncated": (lambda b: pm.TruncatedNormal("z", b * Z, 1, lower=-4, observed=REAL), "smooth"),
    "gamma": (lambda b: pm.Gamma("z", mu=pt.exp(b * Z), sigma=1, observed=COUNTS), "smooth"),
    "binomial": (lambda b: pm.Binomial("z", 9, logit_p=b * Z, observed=COUNTS), "smooth"),
    "probit": (
        lambda b: pm.OrderedProbit("z", b * Z, [0, 1], observed=GROUP % 3, compute_p=False),
        "smooth",
    ),
    "hurdle": (lambda b: pm.HurdlePoisson("z", 0.9, pt.exp(b * Z), observed=COUNTS), "smooth"),
    "far wall": (lambda b: pm.Potential("z", pt.switch(b > -1e9, 0, -np.inf)), "wall"),
    "penalty": (lambda b: pm.Potential("z", -50.0 * (pt.exp(b) > 3)), "wall"),
    "support": (lambda b: pm.Uniform("z", b - 9, b + 9, observed=REAL), "wall"),
    "no link": (lambda b: pm.Poisson("z", 5 + b * Z, observed=COUNTS), "wall"),
}


@pytest.mark.parametrize("name", TERMS)
def test_the_graph_says_whether_a_term_is_gaussian_or_has_a_wall(name):
    term, kind = TERMS[name]
    with pm.Model() as model:
        pm.Normal("y", (b := pm.Normal("b")) * Z + effects(), 1, observed=REAL)
        term(b)
    latent = marginalize_model(model)
    assert latent.integrated == (["u"] if kind == "wall" else ["b", "u"])
    assert latent.is_exact == (kind != "smooth")
    assert discontinuous_terms(model) == ["z"] * (kind == "wall")


def test_linear_bounds_become_a_transform_with_the_right_density():
    with pm.Model() as model:
        b = pm.Normal("b", shape=4)
        pm.Potential("order", pt.switch(pt.any(b[:2] >= b[1:3]), -np.inf, 0))
        pm.Potential("range", pt.log(pt.switch((b[0] > 2) & (3 * b[0] < 15), 1, 0)))
    bounded = screened_model(model)
    [value] = bounded.value_vars
    natural = program([value], bounded.replace_rvs_by_values([bounded["b"]]))
    assert np.isfinite(logp_at(bounded, **bounded.initial_point()))
    for free in np.random.default_rng(1).normal(0, 2, (5, 4)):
        [x] = natural(free)
        assert 2 < x[0] < min(x[1], 5) and x[1] < x[2]
        slopes = [natural(free + h)[0] - natural(free - h)[0] for h in 1e-5 * np.eye(4)]
        expected = stats.norm.logpdf(x).sum() + np.linalg.slogdet(np.array(slopes) / 2e-5)[1]
        np.testing.assert_allclose(logp_at(bounded, **{value.name: free}), expected, atol=1e-6)
    assert model.value_vars[0].name == "b"
    with model, pytest.raises(ValueError, match="allow no value of `b`"):
        pm.Potential("more", pt.switch(b[0] < 1, 0, -np.inf))
        screened_model(model)


def test_a_support_bounds_the_variable_that_it_depends_on():
    with pm.Model() as model:
        b = pm.Normal("b", -20, 1)
        pm.Uniform("y", b - 4, b + 3, observed=REAL)
    bounded = screened_model(model)
    natural = program(bounded.value_vars, bounded.replace_rvs_by_values([bounded["b"]]))
    ends = [natural(np.array(free))[0] for free in (-40.0, 40.0)]
    np.testing.assert_allclose(sorted(ends), [REAL.max() - 3, REAL.min() + 4])
    assert np.isfinite(logp_at(bounded, **bounded.initial_point()))


@pytest.mark.slow
@pytest.mark.parametrize("lower", [0.0, 1.0], ids=["positive", "ordered"])
def test_a_slope_that_the_data_pull_far_beyond_its_bound_has_the_truncated_posterior(lower):
    y, design = REAL - 4 * Z, np.column_stack([np.ones(N), Z])
    with pm.Model():
        a, b, u = pm.Normal("a"), pm.Normal("b"), pm.Normal("u", 0, 0.5, shape=G)
        pm.Potential("bound", pt.switch(b > (a if lower else 0), 0, -np.inf))
        pm.Normal("y", a + b * Z + u[GROUP], 1, observed=y)
        found = gf.fit(500, cores=1, **QUIET).posterior
    pull = np.linalg.solve(np.eye(N) + 0.25 * (GROUP[:, None] == GROUP), design).T
    covariance, margin = np.linalg.inv(np.eye(2) + pull @ design), np.array([-lower, 1])
    mean, sd = margin @ covariance @ pull @ y, np.sqrt(margin @ covariance @ margin)
    exact = stats.truncnorm(-mean / sd, np.inf, mean, sd)
    draws = (found["b"] - lower * found["a"]).values
    assert mean < -5 * sd and draws.min() > 0
    np.testing.assert_allclose([draws.mean(), draws.std()], [exact.mean(), exact.std()], 0.2)


EXPOSED = {
    "poisson": lambda E, eta, y: pm.Poisson("y", E * pt.exp(eta), observed=y),
    "offset": lambda E, eta, y: pm.Poisson("y", pt.exp(pt.log(E) + eta + 0.2 * eta), observed=y),
    "negative binomial": lambda E, eta, y: pm.NegativeBinomial(
        "y", mu=E * pt.exp(eta), alpha=pm.HalfNormal("alpha"), observed=y
    ),
    "zero-inflated": lambda E, eta, y: pm.ZeroInflatedPoisson(
        "y", pm.Beta("psi", 2, 2), E * pt.exp(eta), observed=y
    ),
    "binomial": lambda E, eta, y: pm.Binomial("y", 9 * (E > 0), logit_p=eta, observed=y),
    "weights": lambda E, eta, y: pm.Potential("y", E * pm.logp(pm.Poisson.dist(pt.exp(eta)), y)),
    "tweedie": lambda E, eta, y: gf.Tweedie(
        "y", E * pt.exp(eta), pm.HalfNormal("phi"), 1.4, observed=1.0 * y
    ),
}
EXPOSURE = np.where(np.arange(N) % 7 == 2, 0.0, 1 + Z**2)


@pytest.mark.parametrize("family", EXPOSED)
def test_rows_without_exposure_say_nothing(family):
    if family == "negative binomial" and pm.__version__.startswith("5."):
        pytest.skip("PyMC 5's own density does not allow a mean of zero.")
    y, found = COUNTS * (EXPOSURE > 0), []
    for rows in (np.arange(N), np.flatnonzero(EXPOSURE)):
        latent = marginalize_model(
            built(lambda r=rows: EXPOSED[family](EXPOSURE[r], effects()[r], y[r]))
        )
        assert latent.integrated == ["u"]
        point = {value.name: np.array(0.3) for value in latent.sampled}
        found.append(mode_at(latent, point)[1])
        if len(rows) == N:
            check_gradient(latent, point)
    np.testing.assert_allclose(*found, rtol=1e-8)


@pytest.mark.parametrize(
    "likelihood",
    [
        gf.likelihoods.Poisson,
        lambda E: gf.likelihoods.NegativeBinomial(3.0, E),
        lambda E: gf.likelihoods.Custom(dist=lambda f, E: pm.Poisson.dist(E * pt.exp(f)), E=E),
    ],
    ids=["poisson", "negative binomial", "custom"],
)
def test_laplace_and_validation_take_rows_without_exposure(likelihood):
    y, found, kept = COUNTS * (EXPOSURE > 0), [], np.flatnonzero(EXPOSURE)
    for rows in (np.arange(N), kept):
        with pm.Model() as model:
            gp = gf.Laplace(cov_func=pm.gp.cov.Matern32(2, 0.3), method=gf.Dense())
            gp.marginal_likelihood("y", PLACES[rows], y[rows], likelihood(EXPOSURE[rows]))
            scores = gf.cross_validate(posterior(unused=[0.0]), GROUP[rows], **QUIET)
        found.append((logp_at(model), scores["folds"]["score"].values))
    np.testing.assert_allclose(found[0][0], found[1][0], rtol=1e-7)
    np.testing.assert_allclose(found[0][1], found[1][1], atol=0.01)


def spoilt(value, *rows):
    return np.where(np.isin(np.arange(N), rows), value, Z)


SPOILT = {
    r"shape \(24,\) has NaN in row 7, so": lambda b: b * spoilt(np.nan, 7),
    "`depth` has inf in row 3, and 1 more": lambda b: b * pm.Data("depth", spoilt(np.inf, 3, 5)),
    "NaN in row 9, column 1": lambda b: (np.c_[Z, spoilt(np.nan, 9)] * b).sum(axis=1),
    "-inf in row 2": lambda b: b + spoilt(-np.inf, 2),
    "NaN in row 11, so": lambda b: pt.switch(np.arange(N) > 4, b * spoilt(np.nan, 1, 11), 0),
}


@pytest.mark.parametrize("message", SPOILT)
def test_data_that_are_not_finite_are_named_with_their_row(message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        pm.Poisson("y", pt.exp(SPOILT[message](pm.StudentT("b", nu=3))), observed=COUNTS)
        gf.fit()


def test_masked_nan_and_infinite_bounds_are_allowed():
    def build(x):
        mu = pt.switch(np.arange(N) == 7, 0, pm.Normal("b") * x) + effects()
        pm.Normal("y", mu, observed=REAL)
        pm.Censored("z", pm.Normal.dist(mu), None, np.where(Z > 0, np.inf, 9), observed=REAL)

    models = (screened_model(built(build, x)) for x in (spoilt(np.nan, 7), Z))
    found = [mode_at(marginalize_model(model), {"tau_log__": 0.0})[1] for model in models]
    np.testing.assert_allclose(*found)


# A path of three areas, and an island.
W = np.array([[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]])


def areas(y, rows=slice(None), intercept=pm.Normal):
    eta = intercept("a") + pm.Normal("s") * pm.ICAR("phi", W=W)
    pm.Poisson("y", pt.exp(eta[GROUP[rows]]), observed=y[rows])


def outcomes(y, *covariates):
    eta = pm.Flat("a") + np.column_stack(covariates) @ pm.Flat("b", shape=len(covariates))
    pm.Bernoulli("y", logit_p=eta, observed=y)


def scaled_icar(power):
    sigma = pm.HalfNormal("sigma")
    pm.Normal("y", pm.ICAR("phi", W=W[:3, :3], sigma=sigma)[GROUP % 3], observed=REAL)
    if power:
        pm.Potential("factor", -power * pt.log(sigma))


def groups(y, prior=pm.Flat):
    pm.Poisson("y", pt.exp(prior("v", shape=G)[GROUP] + effects()), observed=y)


def laplace(y):
    gp = gf.Laplace(
        mean_func=pm.gp.mean.Constant(pm.Flat("m")), cov_func=pm.gp.cov.Matern32(2, 0.3)
    )
    gp.marginal_likelihood("y", PLACES, y, gf.likelihoods.Poisson())


def minibatch():
    z, y = pm.Minibatch(Z, REAL, batch_size=5)
    pm.Normal("y", pm.Normal("b") * z, observed=y, total_size=N)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((areas, COUNTS * (GROUP < 3)), "2 connected components.*from index 3"),
        ((areas, COUNTS, GROUP < 3), "2 connected components.*from index 3"),
        ((areas, COUNTS * (GROUP == 3)), r"3 area\(s\) from index 0"),
        ((areas, COUNTS * (GROUP > 1), slice(None), pm.Flat), None),
        ((groups, COUNTS * (GROUP != 2)), "improper.*entry 2 of `v`"),
        ((groups, COUNTS * (GROUP != 2), pm.HalfFlat), None),
        ((groups, COUNTS), None),
        ((outcomes, Z > 0.5, Z), "a combination of `a`, `b`"),
        ((outcomes, REAL > 0.5, Z, 2e6 * Z), "a combination of `b`"),
        ((outcomes, REAL > 0.5, 1e-6 * Z, 1e6 + Z**2), None),
        ((lambda: (pm.Flat("unused"), groups(COUNTS)),), "do not bound `unused`"),
        ((lambda: pm.Normal("y", pm.Flat("m"), pm.HalfFlat("s"), observed=1e6 * REAL),), None),
        ((laplace, COUNTS), None),
        ((laplace, 0 * COUNTS), "do not bound `m`"),
        ((scaled_icar, 0), r"sigma \* pm.ICAR\(W\)"),
        ((scaled_icar, 1), r"sigma \* pm.ICAR\(W\)"),
        ((scaled_icar, 2), None),
        ((minibatch,), "Minibatch"),
    ],
)
def test_only_models_without_a_posterior_are_refused(arguments, message):
    model = built(*arguments)
    if message is None:
        assert screened_model(model) is model
    else:
        with pytest.raises(ValueError, match=message):
            gf.fit(model=model)


def with_dims():
    import pymc.dims as pmd

    table = xr.DataArray(REAL.reshape(6, G), dims=("year", "group"))
    with pm.Model(coords={"group": list("abcd"), "year": range(6)}) as model:
        z = pmd.Data("z", Z.reshape(6, G), dims=("year", "group"))
        u = pmd.Normal("u", pmd.Normal("m"), pmd.HalfNormal("tau"), dims="group")
        v = pmd.ZeroSumNormal("v", 0.7, core_dims="year")
        b = pmd.Normal("b", 0.5 * u, 0.2, dims=("group", "year"))
        mu = pmd.Deterministic("mu", u + v + b * z, dims=("group", "year"))
        pmd.Normal("y", mu, 0.6, observed=table, dims=("year", "group"))
    group, year = np.eye(G)[GROUP], np.eye(6)[np.arange(N) // G]
    through = group * (1 + 0.5 * Z[:, None])
    covariance = through @ (1 + 0.25 * np.eye(G)) @ through.T + np.diag(0.04 * Z**2 + 0.36)
    return model, covariance + 0.49 * year @ (np.eye(6) - 1 / 6) @ year.T


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_a_model_with_named_dims_is_integrated_validated_and_predicted():
    model, covariance = with_dims()
    latent = marginalize_model(screened_model(model))
    assert latent.is_exact and latent.integrated == ["m", "u", "v", "b"]
    expected = stats.multivariate_normal(cov=covariance).logpdf(REAL)
    expected += stats.halfnorm.logpdf(0.5) + np.log(0.5)
    np.testing.assert_allclose(mode_at(latent, {"tau_log__": np.log(0.5)})[1], expected, 1e-7)
    found = gf.cross_validate(posterior(tau=[0.5]), model=model, **QUIET)["log_density"]["y"]
    precision = np.linalg.inv(covariance)
    sd = precision.diagonal() ** -0.5
    assert found.dims == ("year", "group")
    expected = stats.norm.logpdf(sd**2 * (precision @ REAL), 0, sd)
    np.testing.assert_allclose(found.values.ravel(), expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*experimental")
def test_a_fit_keeps_named_dims():
    model, _ = with_dims()
    idata = gf.fit(50, cores=1, model=model, **QUIET)
    mu = idata.posterior["mu"]
    assert mu.dims == ("chain", "draw", "group", "year")
    assert list(mu["group"].values) == list("abcd")
    found = gf.predict(idata, "mu", draws=None, model=model, **QUIET)["mean"]
    xr.testing.assert_allclose(found, mu.mean(("chain", "draw")))


# For each family: its distribution, its data, and SciPy's density of those given the predictor.
WIDE = {
    "poisson": (
        lambda f: pm.Poisson.dist(pt.exp(f)),
        COUNTS - 1,
        lambda y, f: stats.poisson.pmf(y, np.exp(f)),
    ),
    "negative binomial": (
        lambda f: pm.NegativeBinomial.dist(mu=pt.exp(f), alpha=4),
        COUNTS - 1,
        lambda y, f: stats.nbinom.pmf(y, 4, 4 / (4 + np.exp(f))),
    ),
    "gamma": (
        lambda f: pm.Gamma.dist(3, 3 * pt.exp(-f)),
        1.0 * COUNTS,
        lambda y, f: stats.gamma.pdf(y, 3, scale=np.exp(f) / 3),
    ),
    "beta": (
        lambda f: pm.Beta.dist(mu=pt.sigmoid(f), nu=9),
        COUNTS / 9,
        lambda y, f: np.nan_to_num(stats.beta.pdf(y, 9 * expit(f), 9 * expit(-f))),
    ),
    "bernoulli": (
        lambda f: pm.Bernoulli.dist(logit_p=f),
        1 * (np.arange(N) % 3 == 0),
        lambda y, f: stats.bernoulli.pmf(y, expit(f)),
    ),
}


@pytest.mark.parametrize("family", WIDE)
def test_validation_under_a_wide_prior(family):
    dist, y, density = WIDE[family]
    with pm.Model() as model:
        model.register_rv(dist(pm.Normal("level", 0, 100, shape=G)[GROUP]), "y", observed=y)
        found = gf.cross_validate(posterior(unused=[0.0]), GROUP, **QUIET)
    # Without its fold, an entry is predicted by the prior alone, half of which is far above it.
    grid = np.linspace(-500, 500, 5001)
    expected = np.log(density(y[:, None], grid) @ stats.norm.pdf(grid, 0, 100) * 0.2)
    np.testing.assert_allclose(found["log_density"]["y"], expected, atol=0.03)
    pit = found["pit"]["y"].values
    assert np.isfinite(pit).all()
    if family != "bernoulli":
        np.testing.assert_allclose(pit[y > 0], 0.5, atol=0.1)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("varying_sd", [False, True])
def test_the_marginal_does_not_depend_on_units(unit, varying_sd):
    def marginal(unit):
        with pm.Model() as model:
            mu = pm.Normal("u", 0, 3 * unit, shape=G)[GROUP] + pm.Normal("b", 0, unit**2) * Z / unit
            log_sd = pm.Normal("v", 0, 0.3, shape=G)[GROUP] if varying_sd else 0.0
            pm.StudentT("y", nu=9, mu=mu, sigma=unit * pt.exp(log_sd), observed=unit * (REAL + 4))
        latent = marginalize_model(model)
        assert not latent.sampled
        return mode_at(latent, {})[1] + N * np.log(unit)

    np.testing.assert_allclose(marginal(unit), marginal(1.0), rtol=1e-7)
