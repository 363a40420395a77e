"""Models whose data see a field through a sum, a product or a solver, on a square of cells."""

import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
from pytensor.graph.op import Op
from scipy import sparse, special
from scipy.sparse.linalg import splu

import pymc_gf as gf


def cells(side):
    return (np.indices((side, side)).reshape(2, -1).T + 0.5) / side


def true_field(X, seed=1, ls=0.2):
    kernel = 0.5 * pm.gp.cov.Matern32(2, ls=ls)
    return gf.factorize(kernel, X, sigma=0.01).sample(1, random_seed=seed)[0]


def field_on(X, method=None):
    ls, eta = pm.LogNormal("ls", -1.5, 0.5), pm.LogNormal("eta", -0.3, 0.5)
    return gf.Latent(cov_func=eta**2 * pm.gp.cov.Matern32(2, ls=ls), method=method).prior("f", X)


def times(matrix, tensor):
    constant = pytensor.sparse.as_sparse_variable(sparse.csr_matrix(matrix))
    return pytensor.sparse.structured_dot(constant, tensor[:, None])[:, 0]


def people_in(X, count, total, rng):
    """Return the people of `count` districts by cell. Each district is nearest to a centre."""
    centres = X[rng.choice(len(X), count, replace=False)]
    district = np.square(X[:, None] - centres).sum(axis=2).argmin(axis=1)
    people = rng.gamma(2, total * count / len(X) / 2, len(X))
    return sparse.csr_array((people, (district, np.arange(len(X)))), (count, len(X)))


def district_counts(side=24, count=60, method=None):
    rng = np.random.default_rng(0)
    A = people_in(X := cells(side), count, 40, rng)
    y = rng.poisson(A @ np.exp(true_field(X)))
    with pm.Model() as model:
        pm.Poisson("y", times(A, pm.math.exp(pm.Normal("level") + field_on(X, method))), observed=y)
    return model


def cell_counts(side):
    y = np.random.default_rng(0).poisson(2 * np.exp(true_field(X := cells(side))))
    with pm.Model() as model:
        pm.Poisson("y", 2 * pm.math.exp(pm.Normal("level") + field_on(X)), observed=y)
    return model


def district_prevalence(side=24, count=60, method=None):
    rng = np.random.default_rng(0)
    A = people_in(X := cells(side), count, 1, rng).toarray()
    A /= A.sum(axis=1, keepdims=True)
    y = rng.binomial(150, A @ special.expit(true_field(X) - 1))
    with pm.Model() as model:
        chance = pm.math.sigmoid(pm.Normal("level", -1, 1) + field_on(X, method))
        pm.Binomial("y", 150, A @ chance, observed=y)
    return model


def product(side=20, groups=80, method=None):
    """Each group of rows has a Gaussian slope on the field."""
    rng, X = np.random.default_rng(0), cells(side)
    group = rng.permutation(len(X)) % groups
    y = rng.normal(rng.normal(1, 0.25, groups)[group] * true_field(X), 0.3)
    with pm.Model() as model:
        slope = pm.Normal("slope", 1, 0.25, shape=groups)
        pm.Normal("y", slope[group] * field_on(X, method), 0.3, observed=y)
    return model


class Aquifer:
    """Steady flow with even recharge, and a head of zero all round, by finite volumes."""

    def __init__(self, side, wells):
        steps = sparse.eye_array(side + 1, side) - sparse.eye_array(side + 1, side, k=-1)
        one = sparse.eye_array(side)
        #: The difference across each face, and the mean of the cells beside it.
        self.across = sparse.vstack([sparse.kron(steps, one), sparse.kron(one, steps)], "csr")
        self.beside = sparse.diags_array(1 / abs(self.across).sum(axis=1)) @ abs(self.across)
        self.wells, self.recharge = wells, np.full(side**2, 10.0 / side**2)
        self.solves, self._last = 0, None

    def _solved(self, log_conductivity):
        """The adjoint follows the forward solve, and shares its factor."""
        last = self._last
        if last is None or not np.array_equal(last[0], log_conductivity):
            conductance = np.exp(np.clip(self.beside @ log_conductivity, -30, 30))
            factor = splu((self.across.T @ (conductance[:, None] * self.across)).tocsc())
            last = log_conductivity.copy(), conductance, factor, factor.solve(self.recharge)
            self.solves, self._last = self.solves + 1, last
        return last[1:]

    def heads(self, log_conductivity):
        return self._solved(log_conductivity)[2][self.wells]

    def adjoint(self, log_conductivity, heads_bar):
        conductance, factor, head = self._solved(log_conductivity)
        dual = factor.solve(np.bincount(self.wells, heads_bar, len(head)))
        self.solves += 1
        return -self.beside.T @ (conductance * (self.across @ head) * (self.across @ dual))

    def __getstate__(self):
        return vars(self) | {"_last": None}


class Function(Op):
    """A function of vectors. With its `adjoint`, it has a gradient."""

    def __init__(self, function, count=1, adjoint=None):
        self.itypes, self.otypes = [pt.dvector] * count, [pt.dvector]
        self._function, self._adjoint = function, adjoint

    def perform(self, node, inputs, outputs):
        outputs[0][0] = self._function(*inputs)

    def pullback(self, inputs, outputs, cotangents):
        if self._adjoint is None:
            raise NotImplementedError
        return [Function(self._adjoint, 2)(inputs[0], cotangents[0])]

    L_op = pullback


def groundwater(side=20, wells=36, method=None, noise=0.01):
    """Return the model, whose attribute `aquifer` counts the solves."""
    rng, X = np.random.default_rng(0), cells(side)
    places = (side * (0.1 + 0.8 * rng.random((wells, 2)))).astype(int)
    aquifer = Aquifer(side, places @ [side, 1])
    # The truth is the same on every grid.
    truth = true_field(cells(64)).reshape(64, 64)[tuple((64 * X).astype(int).T)]
    y = rng.normal(aquifer.heads(truth), noise)
    with pm.Model() as model:
        heads = Function(aquifer.heads, adjoint=aquifer.adjoint)(field_on(X, method))
        pm.Normal("y", heads, noise, observed=y)
    model.aquifer = aquifer
    return model


def rays(side=50, sources=25, method=None):
    """Return straight rays between two boreholes: the model, the rays' matrix and their times."""
    X, depth, along = cells(side), cells(sources)[:sources, 1], (np.arange(200) + 0.5) / 200
    G = np.zeros((sources**2, side**2))
    for row, (start, end) in enumerate((a, b) for a in depth for b in depth):
        crossed = (side * np.column_stack([along, start + (end - start) * along])).astype(int)
        np.add.at(G[row], crossed @ [side, 1], np.hypot(1, end - start) / 200)
    y = np.random.default_rng(0).normal(G @ true_field(X, ls=0.15), 0.02)
    with pm.Model() as model:
        sigma = pm.LogNormal("sigma", np.log(0.02), 0.5)
        pm.Normal("y", times(G, field_on(X, method)), sigma, observed=y)
    return model, G, y
