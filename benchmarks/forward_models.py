"""Models whose data see a field through a sum, a product or a solver, on a square of cells."""

import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
from pytensor.graph.op import Op
from scipy import linalg, sparse, special

import pymc_gf as gf


def cells(side):
    return (np.indices((side, side)).reshape(2, -1).T + 0.5) / side


def true_field(X, seed=1, ls=0.2):
    kernel = 0.5 * pm.gp.cov.Matern32(2, ls=ls)
    return gf.factorize(kernel, X, sigma=0.01).sample(1, random_seed=seed)[0]


def field_on(X, method=None):
    """`method` is one of ours, or a function that makes the field from its kernel and `X`."""
    ls, eta = pm.LogNormal("ls", -1.5, 0.5), pm.LogNormal("eta", -0.3, 0.5)
    kernel = eta**2 * pm.gp.cov.Matern32(2, ls=ls)
    if callable(method):
        return method(kernel, X)
    return gf.Latent(cov_func=kernel, method=method).prior("f", X)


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


class Flow:
    """A head that solves ``D.T @ (exp(B @ f) * (D @ head)) = recharge``, as `wells` read it."""

    def __init__(self, D, B, recharge, wells):
        self.D, self.B, self.recharge, self.wells = D, B, recharge, sparse.csr_array(wells)
        # The matrix is linear in the conductances. This map gives its lower bands.
        width = np.abs(np.subtract(*(D.T @ D).nonzero())).max()
        columns, size = D.T.tocsr(), D.shape[1]
        shifted = (sparse.eye_array(size, k=k) @ columns for k in range(width + 1))
        self._bands = sparse.vstack([columns * below for below in shifted], "coo")
        self.solves, self._last = 0, None

    def _solved(self, f):
        """The adjoint follows the forward solve, and shares its factor."""
        last = self._last
        if last is None or not np.array_equal(last[0], f):
            conductance = np.exp(np.clip(self.B @ f, -12, 18))
            bands = (self._bands @ conductance).reshape(-1, len(self.recharge))
            root = linalg.cholesky_banded(bands, lower=True, check_finite=False), True
            last = f.copy(), conductance, root, linalg.cho_solve_banded(root, self.recharge)
            self.solves, self._last = self.solves + 1, last
        return last[1:]

    def heads(self, f):
        return self.wells @ self._solved(f)[2]

    def adjoint(self, f, heads_bar):
        conductance, root, head = self._solved(f)
        dual = linalg.cho_solve_banded(root, heads_bar @ self.wells, check_finite=False)
        self.solves += 1
        return -(conductance * (self.D @ head) * (self.D @ dual)) @ self.B


def differences(count):
    """Return the steps between values in a row, and to a zero at each end."""
    return sparse.eye_array(count + 1, count) - sparse.eye_array(count + 1, count, k=-1)


def aquifer(side, wells):
    """Return steady flow with even recharge and a head of zero all round, by finite volumes."""
    steps, one = differences(side), sparse.eye_array(side)
    across = sparse.vstack([sparse.kron(steps, one), sparse.kron(one, steps)], "csr")
    across.eliminate_zeros()
    beside = sparse.diags_array(1 / abs(across).sum(axis=1)) @ abs(across)
    at_wells = sparse.eye_array(side**2, format="csr")[wells]
    return Flow(across, beside, np.full(side**2, 10.0 / side**2), at_wells)


def membrane():
    """Return Aristoff and Bangerth's problem: bilinear elements, and 8 x 8 coefficients."""
    steps, means = differences(31), abs(differences(31)) / 2
    # An element's energy is that of its two mean slopes and of its twist.
    terms = (steps, means), (means, steps), (steps, steps / np.sqrt(6))
    D = sparse.vstack([sparse.kron(*pair, "csr") for pair in terms], "csr")
    block = np.repeat(np.eye(8), 4, axis=0)
    hats = np.maximum(1 - np.abs(32 * np.arange(1, 14)[:, None] / 14 - np.arange(1, 32)), 0)
    wells = np.kron(hats, hats).reshape(13, 13, -1).swapaxes(0, 1).reshape(169, -1)
    B = sparse.csr_array(np.tile(np.kron(block, block), (3, 1)))
    return Flow(D, B, np.full(31**2, 10 / 32**2), wells)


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
    """Return the model, whose attribute `flow` counts the solves."""
    rng, X = np.random.default_rng(0), cells(side)
    places = (side * (0.1 + 0.8 * rng.random((wells, 2)))).astype(int)
    flow = aquifer(side, places @ [side, 1])
    # The truth is the same on every grid.
    truth = true_field(cells(64)).reshape(64, 64)[tuple((64 * X).astype(int).T)]
    y = rng.normal(flow.heads(truth), noise)
    with pm.Model() as model:
        heads = Function(flow.heads, adjoint=flow.adjoint)(field_on(X, method))
        pm.Normal("y", heads, noise, observed=y)
    model.flow = flow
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
