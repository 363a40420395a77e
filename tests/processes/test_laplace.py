"""`Laplace`, its likelihoods, and whitening by pseudo-observations."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import graph_replace
from reference import laplace, matern, points, simulate
from scipy import integrate, optimize, special, stats
from support import QUICK, check_draws, check_gradients, posterior, public_data, value_of

import pymc_gf as gf
from pymc_gf import likelihoods

N = 500
rng = np.random.default_rng(0)
X = points("square", N)
REPEATED = X[np.concatenate([np.arange(270), rng.integers(20, size=30)])]
FIELD = 0.4 + simulate(matern(X, X, 1.5, 0.15))
TREE = gf.HMatrix(3, leaf_size=24)
SIZE = rng.integers(1, 20, N)
#: From the size and alpha: our likelihood, and SciPy's distribution for a field.
FAMILIES = {
    "poisson": lambda n, a: (
        likelihoods.Poisson(n / 4),
        lambda f: stats.poisson(n / 4 * np.exp(f)),
    ),
    "binomial": lambda n, a: (likelihoods.Binomial(n), lambda f: stats.binom(n, special.expit(f))),
    "bernoulli": lambda n, a: (
        likelihoods.Bernoulli(),
        lambda f: stats.bernoulli(special.expit(f)),
    ),
    "negative binomial": lambda n, a: (
        likelihoods.NegativeBinomial(a, n),
        lambda f: stats.nbinom(a, a / (a + n * np.exp(f))),
    ),
    "gamma": lambda n, a: (likelihoods.Gamma(a), lambda f: stats.gamma(a, scale=np.exp(f) / a)),
}
each_family = pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)


def data(family, n):
    """Return data, and their log-likelihood as a function of the field."""
    distribution = family(SIZE[:n], 3.0)[1]
    y = distribution(FIELD[:n]).rvs(random_state=1)
    return y, lambda f: getattr(
        d := distribution(f), "logpmf" if hasattr(d.dist, "pmf") else "logpdf"
    )(y)


def build(X, y, likelihood, ls=0.15, eta=1.1, level=0.3, white=None, method=None):
    cov = eta**2 * pm.gp.cov.Matern32(2, ls=ls)
    cov = cov if white is None else cov + pm.gp.cov.WhiteNoise(white)
    with pm.Model() as model:
        gp = gf.Laplace(mean_func=pm.gp.mean.Constant(level), cov_func=cov, method=method)
        gp.marginal_likelihood("y", X, y, likelihood=likelihood)
    return gp, model


def prior(X, white=0.0):
    return 1.21 * matern(X, X, 1.5, 0.15) + (1.21e-6 + white**2) * np.eye(len(X))


@each_family
@pytest.mark.parametrize(("method", "atol"), [(None, 1e-2), (gf.Dense(), 1e-6)], ids=str)
def test_the_density_is_that_of_a_dense_approximation(family, method, atol):
    y, log_likelihood = data(family, N)
    _, model = build(X, y, family(SIZE, 3.0)[0], method=method)
    expected = laplace(prior(X), np.full(N, 0.3), log_likelihood)[0]
    np.testing.assert_allclose(value_of(model.logp()), expected, atol=atol, rtol=0)


@each_family
def test_gradients_with_repeats_and_white_effects(family):
    y, log_likelihood = data(family, 300)

    def logp(ls, eta, level, white, alpha):
        likelihood = family(SIZE[:300], alpha)[0]
        return build(REPEATED, y, likelihood, ls, eta, level, white, TREE)[1].logp() + alpha

    check_gradients(logp, 0.15, 1.1, 0.3, 0.4, 3.0)
    expected = laplace(prior(REPEATED, 0.4), np.full(300, 0.3), log_likelihood)[0]
    np.testing.assert_allclose(value_of(logp(0.15, 1.1, 0.3, 0.4, 3.0)) - 3, expected, atol=0.05)


@pytest.mark.parametrize("method", [gf.HMatrix(6, leaf_size=24), gf.SparseCholesky(80)], ids=str)
@pytest.mark.slow
def test_a_likelihood_that_is_not_concave(method):
    y = FIELD[:300] + 0.4 * np.random.default_rng(4).standard_t(3, 300)

    def logp(ls, eta, level, nu, sigma):
        return build(X[:300], y, likelihoods.StudentT(nu, sigma), ls, eta, level, None, method)

    log_likelihood = lambda f: stats.t(3, f, 0.4).logpdf(y)  # noqa: E731
    gp, model = logp(0.15, 1.1, 0.3, 3.0, 0.4)
    mode = gp.predict(X[:300], diag=True)[0]
    assert np.sum(np.abs(y - mode) > 0.4 * np.sqrt(3)) > 20, "some curvatures must be negative"
    value, expected, _ = laplace(prior(X[:300]), np.full(300, 0.3), log_likelihood, FIELD[:300])
    np.testing.assert_allclose(mode, expected, atol=0.01)
    np.testing.assert_allclose(value_of(model.logp()), value, atol=0.02)
    check_gradients(lambda *values: logp(*values)[1].logp(), 0.15, 1.1, 0.8, 3.0, 0.4)


def test_a_users_own_likelihood_is_a_distribution_or_a_log_density():
    y = data(FAMILIES["poisson"], 300)[0] * (np.arange(300) % 4 > 0)

    def log_likelihood(f):
        return np.log(0.25 * (y == 0) + 0.75 * stats.poisson.pmf(y, np.exp(f)))

    def by_dist(psi):
        return likelihoods.Custom(dist=lambda f: pm.ZeroInflatedPoisson.dist(psi, pt.exp(f)))

    def by_logp(y, f, psi):
        return pt.log((1 - psi) * pt.eq(y, 0) + psi * pt.exp(y * f - pt.exp(f) - pt.gammaln(y + 1)))

    def logp(likelihood):
        return build(X[:300], y, likelihood, method=FINE_TREE)[1].logp()

    expected = laplace(prior(X[:300]), np.full(300, 0.3), log_likelihood, FIELD[:300])[0]
    for likelihood in by_dist(0.75), likelihoods.Custom(logp=by_logp, psi=0.75):
        np.testing.assert_allclose(value_of(logp(likelihood)), expected, atol=0.02)
    check_gradients(lambda psi: logp(by_dist(psi)), 0.75)


@pytest.mark.parametrize(
    "logp, message",
    [
        (lambda y, f: -((y - f) ** 2).sum(), "do not sum"),
        (lambda y, f: -((y - f.cumsum()) ** 2), "depends on the field at others"),
        (lambda y, f: y * pt.log(f - 1), "through a link"),
    ],
)
def test_a_log_density_that_does_not_go_by_row_is_refused(logp, message):
    with pytest.raises(ValueError, match=message):
        build(X[:30], SIZE[:30], likelihoods.Custom(logp=logp))


def test_the_gradient_in_the_exposure():
    y = data(FAMILIES["poisson"], 300)[0]
    check_gradients(lambda e: build(X[:300], y, likelihoods.Poisson(e))[1].logp(), SIZE[:300] / 4)


@pytest.mark.parametrize("level", [-30.0, 20.0])
@pytest.mark.parametrize("counts", [0, 10**6])
def test_the_mode_is_found_from_far_away(level, counts):
    y = np.random.default_rng(0).poisson(counts, 60)
    model = build(X[:60], y, likelihoods.Poisson(), level=level)[1]
    expected = laplace(prior(X[:60]), np.full(60, level), lambda f: y * f - np.exp(f))[0]
    np.testing.assert_allclose(
        value_of(model.logp()), expected - special.gammaln(y + 1).sum(), atol=1e-3
    )


#: On 300 points this has several levels, and is fine enough to show a small mistake.
FINE_TREE = gf.HMatrix(6, leaf_size=24)


@pytest.mark.parametrize("level, counts", [(-30.0, 0), (-30.0, 10**4), (20.0, 0), (20.0, 10**4)])
def test_the_mode_is_found_from_far_away_on_a_tree(level, counts):
    y = np.random.default_rng(0).poisson(counts, 200)
    gp, model = build(X[:200], y, likelihoods.Poisson(), level=level, method=FINE_TREE)
    value, mode, _ = laplace(prior(X[:200]), np.full(200, level), lambda f: y * f - np.exp(f))
    np.testing.assert_allclose(gp.predict(X[:200], diag=True)[0], mode, atol=0.01)
    value -= special.gammaln(y + 1).sum()
    np.testing.assert_allclose(value_of(model.logp()), value, rtol=1e-4, atol=1e-3)


@each_family
def test_prediction_and_leave_one_out_on_a_tree(family):
    y, log_likelihood = data(family, 300)
    gp, _ = build(X[:300], y, family(SIZE[:300], 3.0)[0], method=FINE_TREE)
    old, new = prior(X[:300]), X[300:340]
    _, mode, spread = laplace(old, np.full(300, 0.3), log_likelihood)
    weights = np.linalg.solve(old, 1.21 * matern(X[:300], new, 1.5, 0.15)).T
    mean, covariance = gp.predict(new)
    np.testing.assert_allclose(mean, 0.3 + weights @ (mode - 0.3), atol=2e-3)
    np.testing.assert_allclose(
        covariance, prior(new) - weights @ (old - spread) @ weights.T, atol=1e-3
    )

    # Without a datum's own slope and curvature, the Gaussian at the mode predicts that datum.
    curvature = np.diag(np.linalg.inv(spread) - np.linalg.inv(old))
    variance = 1 / (1 / spread.diagonal() - curvature)
    centre = mode - variance * np.linalg.solve(old, mode - 0.3)
    z = np.linspace(-7, 7, 141)[:, None]
    densities = np.exp(log_likelihood(centre + np.sqrt(variance) * z)) * stats.norm.pdf(z)
    found = gp.log_likelihood(posterior(unused=[0.0]), progressbar=False).log_likelihood["y"]
    np.testing.assert_allclose(found[0, 0], np.log(0.1 * densities.sum(axis=0)), atol=5e-3)


@pytest.mark.parametrize(
    "bad", [(-1.0, 0.3, 3.0), (0.1, np.nan, 3.0), (0.1, 0.3, -1.0), (0.1, -1e300, 3.0)]
)
def test_impossible_parameters_have_no_density(bad):
    ls, level, alpha = pt.dscalars("l", "m", "a")
    model = build(X[:50], np.ones(50), likelihoods.Gamma(alpha), ls, level=level)[1]
    with np.errstate(all="ignore"):
        assert value_of(model.logp(), ls, level, alpha)(*bad) == -np.inf


def test_prediction_and_draws_come_from_the_gaussian_at_the_mode():
    y, log_likelihood = data(FAMILIES["poisson"], 100)
    gp, model = build(X[:100], y, likelihoods.Poisson(SIZE[:100] / 4))
    _, mode, spread = laplace(prior(X[:100]), np.full(100, 0.3), log_likelihood)
    weights = np.linalg.solve(prior(X[:100]), prior(X[:130])[:100, 100:]).T
    covariance = prior(X[100:130]) - weights @ (prior(X[:100]) - spread) @ weights.T
    mean, variance = gp.predict(X[100:130], diag=True)
    np.testing.assert_allclose(mean, 0.3 + weights @ (mode - 0.3), atol=1e-4)
    np.testing.assert_allclose(variance, covariance.diagonal(), atol=1e-4)
    with model:
        f = gp.conditional("f", X[:100], shape=(3000, 100))
    check_draws(pm.draw(f, random_seed=0, mode=QUICK), mode, spread)
    with pytest.raises(ValueError, match="Gaussian noise"):
        gp.predict(X[:3], pred_noise=True)


@each_family
def test_draws_of_the_data(family):
    # Far apart, the points are independent, and each set of five is a draw.
    far, y = np.arange(500.0).reshape(-1, 2) * 10, np.tile(data(family, 5)[0], 50)
    model = build(far, y, family(np.tile(SIZE[:5], 50), 3.0)[0], eta=0.5)[1]
    many = pm.distributions.shape_utils.change_dist_size(model["y"], 400)
    found, distribution = pm.draw(many, random_seed=0, mode=QUICK), family(SIZE[:5], 3.0)[1]
    expected = distribution(np.random.default_rng(1).normal(0.3, 0.5, (20000, 5))).rvs(
        random_state=2
    )
    assert stats.ks_2samp(found.reshape(-1, 5), expected).statistic.max() < 0.025


def test_the_next_term_and_leave_one_out_approach_quadrature():
    # Far apart, the points are independent, and each has an integral of its own.
    y = np.array([0, 1, 2, 5, 9] * 20)
    gp, model = build(np.arange(200.0).reshape(-1, 2) * 10, y, likelihoods.Poisson(), eta=0.6)

    def joint(f):
        return stats.poisson.pmf(y, np.exp(f)) * stats.norm.pdf(f, 0.3, 0.6)

    exact = np.log(integrate.quad_vec(joint, -6, 6)[0])
    error = exact.sum() - value_of(model.logp())
    assert abs(error) > 0.1
    np.testing.assert_allclose(value_of(gp._own_error(*gp._records)), error, atol=0.5 * abs(error))
    found = gp.log_likelihood(posterior(unused=[0.0]), progressbar=False).log_likelihood["y"]
    np.testing.assert_allclose(found[0, 0], exact, atol=1e-5)


def test_loaloa_is_within_the_published_standard_errors():
    table, logs = pd.read_csv(public_data("loaloa.csv.gz")), pt.dvector()
    cov = pt.exp(logs[1]) * pm.gp.cov.Matern12(2, ls=pt.exp(logs[2]))
    with pm.Model() as model:
        gf.Laplace(
            mean_func=pm.gp.mean.Constant(logs[0]),
            cov_func=cov + pm.gp.cov.WhiteNoise(pt.exp(logs[3] / 2)),
        ).marginal_likelihood(
            "y", table[["longitude", "latitude"]], table.npos, likelihoods.Binomial(table.ntot)
        )
    loss = -model.logp()
    found = optimize.minimize(
        value_of([loss, pt.grad(loss, logs)], logs), [-1, 0, 0, -1], jac=True
    ).x
    assert np.all(abs(found - [-2.306, 0.924, -0.287, -3.24]) < [0.52, 0.32, 0.38, 1.58])


@pytest.mark.parametrize(
    ("y", "likelihood", "message"),
    [
        ([1, 2.5, 0], likelihoods.Poisson(), "not a count at 1 point"),
        ([1, 2, 0], likelihoods.Poisson([1, 0, 1]), "positive with an `exposure` of zero"),
        ([1, 2, 0], likelihoods.Poisson([1, 1, -1]), "`exposure` is negative"),
        ([1, 2, 0], likelihoods.Poisson([1, 1]), "`exposure` has shape"),
        ([1, 2, 0], likelihoods.Bernoulli(), "among the trials"),
        ([1, 2, 0], likelihoods.Gamma(2), "`y` is not positive"),
        ([1, 2, 0], likelihoods.NegativeBinomial(-1), "`alpha` is not positive"),
        ([1, 2, 0], likelihoods.Poisson, "Give an instance"),
        (np.ones((2, 3)), likelihoods.Poisson(), "one field"),
    ],
)
def test_bad_data(y, likelihood, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(X[:3], y, likelihood)


def test_a_method_without_a_sparse_precision_is_refused():
    with pytest.raises(ValueError, match=r"gf\.HMatrix"):
        build(X[:3], [1, 2, 0], likelihoods.Poisson(), method=gf.SparseCholesky(rho=6))


def whitened(X, pseudo, white=None, ls=0.15, eta=1.1, level=0.3, method=TREE):
    cov = eta**2 * pm.gp.cov.Matern32(2, ls=ls)
    cov = cov if white is None else cov + pm.gp.cov.WhiteNoise(white)
    with pm.Model() as model:
        gp = gf.Latent(mean_func=pm.gp.mean.Constant(level), cov_func=cov, method=method)
        f = gp.prior("f", X, pseudo_observations=pseudo)
    return model["f_rotated_"], f


@pytest.mark.parametrize("method", [gf.HMatrix(2, leaf_size=3), gf.Dense()], ids=str)
@pytest.mark.parametrize("white", [None, 0.3])
def test_any_pseudo_observations_leave_the_prior_unchanged(white, method):
    n, noise, places = 20, np.random.default_rng(2), X[[*range(18), 3, 3]]
    pseudo = noise.normal(3, 2, n), np.append(np.inf, noise.uniform(0.3, 2, n - 1))
    u, f = whitened(places, pseudo, white, method=method)
    value = u.type()
    logp = pm.logp(u, value)
    function = value_of([logp, pt.grad(logp, value), graph_replace(f, {u: value})], value)
    # The density is Gaussian and the field linear in the noise, so unit vectors tell all.
    size = (1 + bool(white)) * n
    base, *moved = (function(unit.reshape(-1, n)) for unit in np.eye(size + 1, size, -1))
    precision = np.array([(base[1] - one[1]).ravel() for one in moved])
    linear = np.array([one[2] - base[2] for one in moved]).T
    centre, spread = np.linalg.solve(precision, base[1].ravel()), np.linalg.inv(precision)
    np.testing.assert_allclose(
        base[0], stats.multivariate_normal(centre, spread).logpdf(0 * centre)
    )
    np.testing.assert_allclose(base[2] + linear @ centre, 0.3, atol=1e-8)
    kernel = 1.21 * pm.gp.cov.Matern32(2, ls=0.15)
    expected = gf.factorize(kernel, places, method=method, sigma=1e-3).matvec(np.eye(n))
    expected += (white or 0.0) ** 2 * np.eye(n)
    np.testing.assert_allclose(linear @ spread @ linear.T, expected, atol=1e-5)
    rows = [*range(18), 3, 3]
    exact = prior(X[:18])[np.ix_(rows, rows)] + (white or 0.0) ** 2 * np.eye(n)
    atol = 1e-8 if method == gf.Dense() else 0.1
    np.testing.assert_allclose(linear @ spread @ linear.T, exact, atol=atol)
    draws = pm.draw(
        pm.distributions.shape_utils.change_dist_size(u, 4000), random_seed=0, mode=QUICK
    )
    check_draws(draws.reshape(4000, -1), centre, spread)


@pytest.mark.parametrize("method", [TREE, gf.Dense()], ids=str)
def test_a_pilot_makes_the_posterior_nearly_white_and_has_gradients(method):
    y = data(FAMILIES["poisson"], 300)[0]
    pseudo = build(REPEATED, y, likelihoods.Poisson(SIZE[:300] / 4))[0].pseudo_observations()

    def logp(ls, eta, level, white, value):
        u, f = whitened(REPEATED, pseudo, white, ls, eta, level, method)
        likelihood = pm.logp(pm.Poisson.dist(SIZE[:300] / 4 * pt.exp(f)), y).sum()
        return pm.logp(u, value) + graph_replace(likelihood, {u: value})

    noise, value = np.random.default_rng(3).normal(0, 0.25, (2, 300)), pt.dmatrix()
    check_gradients(logp, 0.15, 1.1, 0.3, 0.2, noise)
    total = logp(0.15, 1.1, 0.3, None, pt.specify_shape(value, (1, 300)))
    slope = value_of(pt.grad(total, value), value)(noise[:1])
    assert np.linalg.norm(slope * 0.25**2 + noise[:1]) < 0.2 * np.linalg.norm(noise[:1])


def test_the_density_and_the_field_share_their_passes():
    with pm.Model() as model:
        cov, beta = pm.gp.cov.Matern32(2, ls=pm.LogNormal("ls")), pm.Normal("beta", shape=3)
        gp = gf.Latent(mean_func=pm.gp.mean.Linear(beta[1:], beta[0]), cov_func=cov)
        f = gp.prior("f", X[:30], pseudo_observations=(FIELD[:30], SIZE[:30]))
        pm.Poisson("y", pt.exp(f), observed=SIZE[:30])
    graph = model.logp_dlogp_function(ravel_inputs=True, mode=QUICK)._pytensor_function.maker.fgraph
    names = [str(node.op) for node in graph.apply_nodes]
    assert all(names.count(op) == 1 for op in ("Factorize", "SolveColored", "_ColoredPullback"))
