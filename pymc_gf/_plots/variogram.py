"""The variogram of the data, beside those of data that the posterior would give."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.spatial import KDTree

from .._graph import inputs, kernels
from .._graph.assembly import assemble
from .._graph.pair_ops import ListedPairs
from .._graph.reference import Medians, Reference
from .._graph.tensors import Tensor
from .._models.conditional import Basis
from .._models.conditioning import Target, joint_gaussian, white_at_new
from .._models.distributions import ConditionalRV
from .._models.marginal import Marginal
from .._models.posterior import Evaluator, points_of, posterior_of
from .._numerics.jit import Floats, Ints
from .._numerics.settings import check_number
from . import pyplot


class _Pairs(NamedTuple):
    first: Ints
    second: Ints
    distance: Floats
    bin: Ints

    def binned(self, values: Floats) -> Floats:
        return np.bincount(self.bin, values) / np.bincount(self.bin)

    def semivariance(self, values: Floats) -> Floats:
        values = np.atleast_2d(values)
        return self.binned(((values[:, self.first] - values[:, self.second]) ** 2).mean(axis=0) / 2)


def _pairs(X: Floats, reach: float, bins: int, rng: np.random.Generator) -> _Pairs:
    # Partners are found near random offsets, so short distances get as many pairs as long ones.
    first = rng.integers(len(X), size=100_000)
    offsets = rng.standard_normal((len(first), X.shape[1]))
    offsets *= rng.uniform(0, reach, (len(first), 1)) / np.linalg.norm(offsets, axis=1)[:, None]
    second = KDTree(X).query(X[first] + offsets)[1]
    distance = np.linalg.norm(X[first] - X[second], axis=1)
    if not (kept := (first != second) & (distance < reach)).any():
        raise ValueError(f"No two points are within {reach:g}. Raise `max_distance`.")
    which = np.unique((distance[kept] / reach * bins).astype(int), return_inverse=True)[1]
    return _Pairs(first[kept], second[kept], distance[kept], which)


def _shown(gp: Any, basis: Basis, white: Tensor, reference: Reference) -> Tensor:
    """Return the residuals, or for pseudo-observations a draw of the field behind them."""
    if (evidence := basis.evidence).pseudo_noise is None:
        return evidence.residual
    (X, X_now), target = inputs.coordinates(evidence.X), Target(evidence.cov_func, False)
    noise = white_at_new(evidence, target, X, X_now)
    joint = joint_gaussian(gp.method, evidence, target, X, X_now, basis.jitter, noise, reference)
    return ConditionalRV.transform(joint, white[0], white[1], 0 * noise, evidence.residual)


def covariance(
    gp: Any,
    idata: Any,
    *,
    max_distance: float | None = None,
    bins: int = 20,
    draws: int = 100,
    ax: Any = None,
) -> Any:
    """Draw the data's variogram over the model's, and return the axes.

    The dots average :math:`(r_i - r_j)^2 / 2` over pairs of points in each bin of distance, for the
    residuals :math:`r` from the mean function. The line is its expectation over the same pairs, so
    the kernel need not be isotropic. The band holds, in each bin, 95% of the variograms of new data
    from the posterior. If the model is right, the dots lie mostly inside it.

    Parameters
    ----------
    gp : Marginal, Laplace or Latent
        For the last two, the dots are those of the field, averaged over its posterior.
    idata
        What the sampler returned.
    max_distance : float, optional
        By default a third of the diameter.
    bins : int, default 20
    draws : int, default 100
        The new data sets, at one factorisation each.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    After the example of `Marginal`:

    >>> ax = gf.plot.covariance(gp, idata, draws=20)
    """
    check_number("bins", bins, 1, whole=True)
    basis, posterior, rng = gp._basis(idata=idata), posterior_of(idata), np.random.default_rng(0)
    evidence, reference = basis.evidence, Reference(Medians(posterior))
    X, X_now = inputs.coordinates(evidence.X)
    reach = np.linalg.norm(np.ptp(X_now, axis=0)) / 3 if max_distance is None else max_distance
    check_number("max_distance", reach, 1e-300)
    pairs, summands = _pairs(X_now, float(reach), bins, rng), [evidence.cov_func, evidence.noise]
    variance = kernels.variance(pm.gp.cov.Add(summands), X) + kernels.total_white(summands, X)
    shared = kernels.pair_values(summands, X, ListedPairs(pairs.first, pairs.second))
    expectation = (variance[pairs.first] + variance[pairs.second]) / 2 - shared
    known, white = list(posterior.data_vars), pt.dmatrix()
    data = Evaluator([expectation, _shown(gp, basis, white, reference)], basis.scope, known, white)
    prior, noise = assemble(gp.method, summands, X, X_now, basis.jitter), pt.dtensor3()
    simulate = Evaluator([prior.draw(noise[0], noise[1])], basis.scope, known, noise)
    points, curves = points_of(posterior, {*data.names, *simulate.names}, draws, 0), []
    for draw in range(draws or len(points)):
        point = points[draw % len(points)]
        expected, shown = data(point, rng.standard_normal((2, 2 * len(X_now))))
        [new] = simulate(point, rng.standard_normal((2, *np.atleast_2d(shown).shape)))
        curves.append([pairs.binned(expected), pairs.semivariance(shown), pairs.semivariance(new)])
    model, seen, replicated = np.swapaxes(curves, 0, 1)
    ax, lag = ax or pyplot().subplots(layout="constrained")[1], pairs.binned(pairs.distance)
    words = ("data", "new data") if isinstance(gp, Marginal) else ("fitted field", "new fields")
    band = np.nanquantile(replicated, [0.025, 0.975], axis=0)
    ax.fill_between(lag, *band, alpha=0.3, label=f"95% of {words[1]} from the model")
    ax.plot(lag, np.median(model, axis=0), label="model")
    ax.plot(lag, seen.mean(axis=0), "k.", label=words[0])
    ax.set(xlabel="distance", ylabel="semivariance", xlim=(0, None), ylim=(0, None))
    ax.legend()
    return ax
