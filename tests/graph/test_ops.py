"""What every Op gets from its base: derivatives that are right or refused, batches and plans."""

import gc
import itertools
import pickle
import weakref
from contextlib import suppress

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import vectorize_graph
from reference import matern, points
from scipy import sparse
from support import METHODS, value_of

import pymc_gf as gf
from pymc_gf._algebra.chebyshev import Tiles
from pymc_gf._algebra.chebyshev.extension import TABLE_NODES
from pymc_gf._graph.ops import mesh
from pymc_gf._graph.ops.base import HostOp, Input, Output

X = points("square", 80)
Y = np.sin(6 * X[:, 0])
TREE = gf.HMatrix(leaf_size=16)


class Powers(HostOp):
    """Its reverse pass forgets the output `cube` and the input `shift`."""

    inputs = Input("x"), Input("shift")
    outputs = Output("square", "x"), Output("cube", "x"), Output("sign", "x", smooth=False)

    def compute(self, x, shift):
        return {"square": x**2 + shift, "cube": x**3, "sign": np.sign(x)}

    def reverse(self, inputs, outputs, bars):
        return {"x": 2 * inputs.x * bars.square}


def test_what_a_reverse_pass_leaves_out_is_refused():
    x, shift = pt.dscalars("x", "shift")
    powers = Powers().apply(shift=shift, x=x)
    assert value_of(pt.grad(powers.square * powers.sign, x), x, shift)(-3, 1) == 6
    for cost, parameter in [(powers.square + powers.cube, x), (powers.square, shift)]:
        with pytest.raises(NullTypeGradError, match="first derivatives only"):
            pt.grad(cost, parameter)
        many = pt.dvector()
        with pytest.raises(NullTypeGradError, match="first derivatives only"):
            pt.grad(vectorize_graph(cost, {parameter: many}).sum(), many)


def kernel(ls):
    return pm.gp.cov.Matern32(2, ls=ls)


def marginal(method):
    def add(ls, a):
        cov = ls * kernel(0.3) if method._adapts else kernel(ls)
        gf.Marginal(cov_func=cov, method=method).marginal_likelihood("y", X, Y, sigma=a)

    return add


def with_mean(ls, a):
    gp = gf.Marginal(mean_func=pm.gp.mean.Constant(a), cov_func=kernel(ls), method=TREE)
    gp.marginal_likelihood("y", X, Y, sigma=0.3)


def laplace(ls, a):
    gp = gf.Laplace(cov_func=a * kernel(ls), method=TREE)
    gp.marginal_likelihood("y", X, np.arange(80) % 4, gf.likelihoods.Poisson())


def mesh_field(ls, nu):
    bounds = {ls: (0.4, 0.7)} | ({nu: (0.4, 0.7)} if isinstance(nu, pt.TensorVariable) else {})
    spectrum = gf.spectra.Matern(ls=ls, nu=nu)
    return gf.MeshField(gf.Mesh.rectangle([0, 0], [1, 1], 12), spectrum, bounds=bounds)


def scaled(field):
    """The second derivative in `a` and `ls` needs only first derivatives of the field."""
    return lambda ls, a: pm.Potential("p", a * pt.sin(field(ls)).sum())


ROUTES = {
    **{name: marginal(method) for name, method in METHODS.items()},
    "mean": with_mean,
    "laplace": laplace,
    "mesh data": lambda ls, a: mesh_field(ls, 1.0).marginal_likelihood("y", X, Y, sigma=a),
    "mesh nu": lambda ls, a: mesh_field(ls, a).marginal_likelihood("y", X, Y, sigma=0.3),
    "mesh prior": scaled(lambda ls: mesh_field(ls, 1.0).prior("f")),
    "latent": scaled(lambda ls: gf.Latent(cov_func=kernel(ls), method=TREE).prior("f", X)),
    "logdet": scaled(lambda ls: gf.ops.logdet(kernel(ls), X, method=TREE, sigma=0.3)),
    "solve": lambda ls, a: pm.Potential(
        "p", gf.ops.solve(kernel(ls) + pm.gp.cov.Linear(2, ls), X, a * Y, sigma=0.3) @ Y
    ),
    "color": scaled(lambda ls: gf.ops.color(kernel(ls), X, Y, method=TREE, sigma=0.01)),
    "matern": lambda ls, a: pm.Potential("p", gf.cov.Matern(2, ls=ls, nu=a)(X[:9]).sum()),
    "splines": scaled(lambda ls: gf.wavelets.PeriodicSplines(4).precision_prior("f", X[:, 0], ls)),
}


def density_of(route):
    """Return the route's log density, and its two parameters. Any white noise is fixed."""
    with pm.Model() as model:
        ROUTES[route](*(pm.LogNormal(name, -0.6, 0.1) for name in ("ls", "a")))
    ls, a, *white = model.value_vars
    start = model.initial_point() if white else {}
    fixed = {z: pt.constant(np.cos(np.arange(start[z.name].size))) for z in white}
    return vectorize_graph(model.logp(), fixed), [ls, a]


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.slow
def test_second_derivatives_are_right_or_refused(route):
    logp, parameters = density_of(route)
    slopes, given = pt.grad(logp, parameters), {}
    for i, j in itertools.product(range(2), repeat=2):
        with suppress(NullTypeGradError):
            given[i, j] = pt.grad(slopes[i], parameters[j], disconnected_inputs="ignore")
    if route in ("mesh prior", "latent", "logdet", "color", "splines"):
        assert (1, 0) in given
    if given:
        evaluate = value_of([pt.stack(slopes), pt.stack(list(given.values()))], *parameters)
        at, steps = np.array([-0.6, -0.5]), 1e-5 * np.eye(2)
        columns = [(evaluate(*at + step)[0] - evaluate(*at - step)[0]) / 2e-5 for step in steps]
        expected = [columns[j][i] for i, j in given]
        np.testing.assert_allclose(evaluate(*at)[1], expected, rtol=1e-4)


@pytest.mark.parametrize("route", ["HMatrix", "AdaptiveHMatrix", "laplace", "mesh nu", "splines"])
def test_a_batch_of_parameters_gives_what_a_loop_does(route):
    logp, parameters = density_of(route)
    ls, a = np.array([-0.6, -0.5, -0.4]), np.array([[-0.7], [-0.5]])
    one = value_of([logp, *pt.grad(logp, parameters)], *parameters)
    expected = np.moveaxis([[one(column, row[0]) for column in ls] for row in a], -1, 0)
    many = [pt.dvector(), pt.dcol()]
    batch = vectorize_graph(logp, dict(zip(parameters, many, strict=True)))
    values, in_ls, in_a = value_of([batch, *pt.grad(batch.sum(), many)], *many)(ls, a)
    np.testing.assert_allclose(values, expected[0])
    np.testing.assert_allclose(in_ls, expected[1].sum(axis=0))
    np.testing.assert_allclose(in_a, expected[2].sum(axis=1, keepdims=True))


@pytest.mark.skipif(pm.__version__ < "6", reason="PyTensor 2 cannot vectorise `X[:, columns]`.")
def test_a_batch_of_coordinates_may_have_plans_of_different_sizes():
    ls, batch = pt.dscalar(), np.stack([X, X[np.arange(80) // 2]])
    with pm.Model():
        data = pm.Data("X", X)
    logdet = gf.ops.logdet(kernel(ls), data, method=gf.Dense(), sigma=0.3)
    logdets = vectorize_graph(logdet, {data: pt.constant(batch)})
    values, slope = value_of([logdets, pt.grad(logdets.sum(), ls)], ls)(0.3)

    def dense(ls):
        return np.linalg.slogdet([matern(x, x, 1.5, ls) + 0.09 * np.eye(80) for x in batch])[1]

    np.testing.assert_allclose(values, dense(0.3))
    np.testing.assert_allclose(slope, (dense(0.30001) - dense(0.29999)).sum() / 2e-5, rtol=1e-6)


def test_tiles_are_not_pickled_but_made_again_and_freed(monkeypatch):
    # Tiles are laid out for the width of one processor's vectors.
    matrix = sparse.diags_array([0.5, 0.3, 0.5], offsets=[-1, 0, 1], shape=(80, 80)).tocsr()
    tiled = mesh.TiledMatrix(matrix)
    total = tiled.series(pt.constant(np.pad([0.7, 2.0], (0, len(TABLE_NODES) + 1))), 1, Y[None])
    assert isinstance(tiled.tiles, Tiles)
    saved, plan_cache = pickle.dumps((tiled, total)), weakref.ref(tiled._plan_cache)
    del tiled, total
    gc.collect()
    assert plan_cache() is None
    made, tile = [], mesh.tile
    monkeypatch.setattr(mesh, "tile", lambda matrix: made.append(matrix) or tile(matrix))
    tiled, total = pickle.loads(saved)
    np.testing.assert_allclose(value_of(total)[0], 0.7 * Y + matrix @ Y)
    assert isinstance(tiled.tiles, Tiles)
    assert len(made) == 1
