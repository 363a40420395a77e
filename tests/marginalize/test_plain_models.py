"""Marginalising plain models, against Laplace's method on their own densities by dense algebra."""

import functools
import threading

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from scipy import sparse, stats
from support.laplace import built, check_marginal, mode_at

import pymc_gf as gf
from pymc_gf._marginalize import marginalize_model
from pymc_gf._marginalize.priors import gaussians

N, G = 36, 6
RNG = np.random.default_rng(0)
Z, GROUP, REAL = RNG.standard_normal((N, 2)), np.arange(N) % G, RNG.normal(0.5, 1, N)
COUNTS, SHARES = RNG.poisson(1.5, N), RNG.uniform(0.1, 0.9, N)
RING = np.roll(np.eye(G, dtype=int), 1, 0) + np.roll(np.eye(G, dtype=int), -1, 0)
RING[0, 3] = RING[3, 0] = 1


def scale(name="s"):
    return pm.HalfNormal(name, 1.5)


def effects(name="u", shape=G):
    return pm.Normal(name, 0.1, scale(f"sd_{name}"), shape=shape)


def counts(eta, name="y"):
    pm.Poisson(name, pt.exp(eta), observed=COUNTS)


def nested():
    top = pm.Normal("top", pm.StudentT("m", nu=4), 0.7)
    middle = pm.Normal("middle", top, scale(), shape=2)
    counts(pm.Normal("u", 0.5 * middle[np.arange(G) % 2] - 0.1, [0.3, 0.6] * 3)[GROUP])


def zero_sums():
    table = pm.ZeroSumNormal("table", sigma=scale(), shape=(3, 4), n_zerosum_axes=2)
    rows = pm.ZeroSumNormal("rows", sigma=scale("t") * np.array([[1.0], [2.0]]), shape=(2, 3))
    counts(pm.Normal("a") + table.ravel()[np.arange(N) % 12] + rows[GROUP % 2, GROUP // 2])


def multivariate():
    root = scale() * np.array([[1.0, 0.0], [0.4, 0.7]])
    u = pm.MvNormal("u", pm.Normal("m", shape=2), chol=root, shape=(G, 2))
    counts((u[GROUP] * Z).sum(axis=1) + pm.MvNormal("v", [0.1, 0.2], tau=root @ root.T)[GROUP % 2])


def time_series():
    first, start = pm.Normal.dist(0, 2), pm.Normal.dist(0.4, 1)
    walk = pm.GaussianRandomWalk("walk", sigma=scale(), init_dist=first, shape=(2, 3))
    drifting = pm.GaussianRandomWalk("drifting", pm.Normal("m"), 0.3, init_dist=start, steps=5)
    rho = pm.Uniform("rho", 0, 0.6, shape=2)
    plain = pm.AR("plain", rho, sigma=scale("t"), init_dist=first, shape=G)
    raised = pm.AR("raised", rho, sigma=0.4, constant=True, init_dist=start, shape=G)
    counts((walk.ravel() + plain)[GROUP] + drifting[np.arange(N) // G] * Z[:, 0] - raised[GROUP])


def areas():
    # Without their constraints, the two intrinsic priors could trade any constant.
    space = pm.ICAR("space", W=RING, sigma=scale())
    time = pm.ICAR("time", W=RING, zero_sum_stdev=0.05)
    proper = pm.CAR("proper", np.full(G, 0.2), RING, pm.Beta("alpha", 2, 2), scale("tau"))
    counts(space[GROUP] + scale("t") * time[np.arange(N) // G] + proper[GROUP] * Z[:, 0])


def bases():
    cov = scale() * pm.gp.cov.Matern52(1, ls=pt.exp(pm.Normal("log_ls")))
    f = pm.gp.HSGP(m=[5], c=1.5, cov_func=cov).prior("f", Z[:, :1])
    hats = np.maximum(1 - np.abs(SHARES[:, None] * 4 - np.arange(5)), 0)
    counts(f + hats @ pm.Normal("w", shape=5))


def moves():
    u, s = effects(shape=(2, 3)), scale()
    flat = pt.concatenate([u.T.reshape((-1,))[1:], pt.stack([u.mean(), 0.3])]).cumsum()
    flat = pt.inc_subtensor(pt.set_subtensor(flat[:2], -u[0, 0] / s)[[1, 1, 4]], u[1])
    eta = pt.switch(Z[:, 0] > 0, flat[GROUP], pt.repeat(u.sum(axis=0), N // 3) / 3 - 0.2)
    counts(eta + pt.zeros_like(eta) + pt.tile(u[0], N // 3) / u.shape[1])


def products():
    u, v, mixing = effects(), pm.Normal("v", shape=(3, 2, 2)), scale() * Z[:2]
    averages = sparse.random(N, G, 0.3, "csr", random_state=0)
    eta = pytensor.sparse.dot(averages, u[:, None])[:, 0] + (u[:2] @ mixing) @ Z.T
    eta += pytensor.sparse.structured_dot(averages, u[::-1, None]).ravel()
    counts(eta + (mixing @ v).ravel()[np.arange(N) % 12] + pt.einsum("ij,j->i", Z, v[0, 0]) / 4)


def eta():
    return effects()[GROUP] + pm.Data("Z", Z) @ pm.Normal("b", shape=2)


def zero_inflated():
    psi = pm.math.sigmoid(effects("v")[GROUP])
    pm.ZeroInflatedNegativeBinomial("y", psi, mu=pt.exp(eta()), alpha=scale(), observed=COUNTS)


def shared():
    mu = eta()
    pm.HurdlePoisson("y", pm.Beta("psi", 2, 2), pt.exp(mu), observed=COUNTS)
    pm.Beta("share", mu=pm.math.sigmoid(scale() * mu - 0.2), nu=5, observed=SHARES)
    pm.StudentT("real", nu=5, mu=mu, sigma=pt.exp(effects("v")[GROUP]), observed=REAL)


def ordinal():
    cuts = pm.Normal("cuts", [-1, 1], transform=pm.distributions.transforms.ordered, initval=[0, 1])
    pm.OrderedLogistic("y", eta(), cuts, observed=np.minimum(COUNTS, 2), compute_p=False)


def categorical():
    logits = pt.concatenate([pt.zeros((N, 1)), Z @ effects(shape=(2, 3))], axis=1)
    pm.Categorical("y", logit_p=logits, observed=np.minimum(COUNTS, 3))


def censored():
    pm.Censored("y", pm.Normal.dist(eta(), scale()), lower=0, observed=np.maximum(REAL, 0))


def custom():
    def logp(y, mu, s):
        return -pt.log(pt.cosh((y - mu) / s) * s)

    def dist(mu, s, size):
        return pt.exp(pm.Normal.dist(mu, s, size=size))

    pm.CustomDist("y", mu := eta(), s := scale(), logp=logp, observed=REAL)
    pm.CustomDist("z", mu, s, dist=dist, observed=SHARES)
    gf.Tweedie("w", mu=pt.exp(mu), phi=s, p=1.4, observed=np.maximum(REAL, 0))


def potentials():
    mu, s = eta(), scale()
    pm.Potential("summed", s * (COUNTS @ mu - pt.exp(mu).sum()) - s**2)
    pm.Potential("by_row", pm.logp(pm.Normal.dist(mu, 2.0), REAL))


def arrays():
    u, v = effects(), effects("v")
    pm.Poisson("replicates", pt.exp(u), observed=COUNTS.reshape(-1, G))
    pm.Poisson("indexed", pt.exp(v)[GROUP] * SHARES, observed=COUNTS)
    pm.Normal("crossed", u, pt.exp(v[:, None] + 0 * Z[:G, :1].T), observed=REAL.reshape(G, G))
    pm.Poisson("grandchild", pm.Gamma("child", 3, pt.exp(v[:2])), observed=[1, 4])


MODELS = {
    nested: "top middle u",
    zero_sums: "table rows a",
    multivariate: "m u v",
    time_series: "walk m drifting plain raised",
    areas: "space time proper",
    bases: "f_hsgp_coeffs w",
    moves: "u",
    products: "u v",
    zero_inflated: "v u b",
    shared: "u b v",
    ordinal: "u b",
    categorical: "u",
    censored: "u b",
    custom: "u b",
    potentials: "u b",
    arrays: "u v",
}


@pytest.mark.parametrize("build", MODELS, ids=lambda build: build.__name__)
def test_the_marginal_is_laplaces_method_on_the_models_own_density(build):
    assert not check_marginal(built(build), MODELS[build]).is_exact


def gaussian_data():
    pm.Normal("y", eta(), pt.exp(pm.Normal("log_sd")), observed=REAL)


def test_gaussian_data_are_exact_and_a_log_sd_is_sampled():
    latent = marginalize_model(built(gaussian_data))
    assert latent.is_exact
    assert latent.summary == "Integrating out u (6), b (2); sampling sd_u, log_sd."
    covariance = Z @ Z.T + np.exp(-0.6) * (GROUP[:, None] == GROUP) + np.exp(0.4) * np.eye(N)
    expected = stats.multivariate_normal(np.full(N, 0.1), covariance).logpdf(REAL)
    expected += stats.halfnorm(scale=1.5).logpdf(np.exp(-0.3)) - 0.3 + stats.norm.logpdf(0.2)
    point = {"sd_u_log__": np.array(-0.3), "log_sd": np.array(0.2)}
    for copy in (latent, cloudpickle.loads(cloudpickle.dumps(latent))):
        np.testing.assert_allclose(mode_at(copy, point)[1], expected, rtol=1e-9)


def test_the_marginal_does_not_depend_on_earlier_calls_or_other_threads():
    latent = marginalize_model(built(lambda: counts(eta())))
    node, found = latent.laplace_logp, {}

    def run(order, evaluate):
        found[order] = {value: evaluate(value) for value in order}

    # PyTensor sets its global mode while it compiles. Two threads doing so would leave it changed.
    compiled = functools.partial(pytensor.function, latent.sampled, node, mode="FAST_COMPILE")
    orders = (-3.0, 0.0, 2.0), (2.0, -3.0, 0.0)
    threads = [threading.Thread(target=run, args=[order, compiled()]) for order in orders]
    for action in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            action(thread)
    assert len(found) == 2
    for value in (-3.0, 0.0, 2.0):
        expected = mode_at(latent, {"sd_u_log__": value})[1]
        # The search ends within about 1e-8 sds of the mode, which moves the log-determinant.
        np.testing.assert_allclose([own[value] for own in found.values()], expected, 0, 1e-7)


def test_posterior_draws_meet_a_sum_to_zero():
    def build():
        pm.Normal("y", pm.ZeroSumNormal("u", 0.7, shape=G)[GROUP] * Z[:, 0], 0.5, observed=REAL)

    latent = marginalize_model(built(build))
    mode, _ = mode_at(latent, {})
    root = latent.variables({}, mode.posterior.color(np.eye(G)))["u"]
    prior, A = 0.49 * (np.eye(G) - 1 / G), np.eye(G)[GROUP] * Z[:, :1]
    gain = prior @ A.T @ np.linalg.inv(A @ prior @ A.T + 0.25 * np.eye(N))
    np.testing.assert_allclose(root.T @ root, prior - gain @ A @ prior, atol=1e-9)
    np.testing.assert_allclose(root.sum(axis=1), 0, atol=1e-14)


@pytest.mark.filterwarnings("ignore:Data in")
@pytest.mark.parametrize(
    "family", [pm.Poisson, lambda *a, **k: pm.ZeroInflatedPoisson(a[0], 1 - 1e-12, a[1], **k)]
)
def test_missing_data_are_left_out_and_drawn(family):
    known = np.arange(N) % 5 > 0
    with pm.Model() as whole:
        family("y", pt.exp(effects()[GROUP]), observed=np.where(known, COUNTS, np.nan))
    with pm.Model() as part:
        pm.Poisson("y", pt.exp(effects()[GROUP[known]]), observed=COUNTS[known])
    latent, point = marginalize_model(whole), {"sd_u_log__": 0.3}
    assert latent.predicted == ["y_unobserved"]
    mode, found = mode_at(latent, point)
    np.testing.assert_allclose(found, mode_at(marginalize_model(part), point)[1], rtol=1e-9)
    draws = latent.variables(point, np.tile(mode.x, (300, 1)), rng=np.random.default_rng(0))
    rate = np.exp(draws["u"][0, GROUP[~known]])
    assert np.abs((draws["y_unobserved"].mean(axis=0) - rate) / np.sqrt(rate / 300)).max() < 4


def test_submodels_dims_and_named_variables():
    with pm.Model(coords={"group": range(G)}) as model:
        with pm.Model("part"):
            u = pm.Normal("u", 0, scale(), dims="group")
        counts(pm.Normal("a") + u[pm.Data("group_of_row", GROUP)])
    assert marginalize_model(model).integrated == ["part::u", "a"]
    assert [value.name for value in marginalize_model(model, [u]).sampled] == ["part::s_log__", "a"]
    assert marginalize_model(model, ()) is None
    with pytest.raises(ValueError, match=r"`v`, which is unknown.*`a`, `part::u`"):
        marginalize_model(model, ["v"])
    with pytest.raises(ValueError, match="not a free Gaussian"):
        marginalize_model(model, "part::s")


REFUSED = {
    "product with `u`": lambda v: counts(effects()[GROUP] * v[GROUP % 4]),
    "product with": lambda v: counts(effects()[GROUP] * pt.exp(v[GROUP % 4])),
    "sets the scale": lambda v: counts(pm.Normal("u", 0, pt.exp(v[0]), shape=G)[GROUP]),
    "not linear": lambda v: counts(pm.Normal("u", pt.tanh(v[0]), shape=G)[GROUP]),
    "row by row, with": lambda v: counts(pt.log(pt.exp(effects())[GROUP] + pt.exp(v).sum())),
    "neither linear nor": lambda v: counts(effects()[GROUP] + pt.sort(v)[GROUP % 4]),
    "corners": lambda v: (counts(effects()[GROUP]), pm.Laplace("z", v, 1, observed=REAL[:4])),
    "not finite": lambda v: (counts(effects()[GROUP]), pm.Poisson("z", v, observed=[1, 2, 1, 3])),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_a_variable_that_does_not_qualify_is_sampled_with_the_reason(reason):
    model = built(lambda: REFUSED[reason](pm.Normal("v", shape=4, initval=np.arange(1.0, 5.0))))
    latent = marginalize_model(model)
    assert latent.integrated == ["u"]
    assert reason in latent.refusals["v"]
    with pytest.raises(ValueError, match=f"cannot take `v`.*{reason}"):
        marginalize_model(model, ["u", "v"])


def test_a_wrong_marginalisation_is_an_error(monkeypatch):
    def sd_for_variance(variances, *others):
        return independent(pt.sqrt(variances), *others)

    independent = gaussians.independent
    monkeypatch.setattr(gaussians, "independent", sd_for_variance)
    with pytest.raises(RuntimeError, match="marginalised this model wrongly"):
        marginalize_model(built(gaussian_data))
