"""The variogram of the data, beside those of data that the posterior would give."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.spatial import KDTree

from .._graph import inputs
from .._graph.gaussian.assembly import assemble
from .._graph.gaussian.part_kernel import part_kernels
from .._graph.kernels import adapter
from .._graph.ops.pairs import ListedPairs
from .._graph.tools.reference import Medians, Reference
from .._graph.tools.tensors import Tensor
from .._numerics import memory
from .._numerics.jit import Floats, Ints
from .._numerics.settings import check_number
from .._processes.base.distributions import ConditionalRV
from .._processes.base.posterior import Evaluator, points_of
from .._processes.base.records import Scope
from .._processes.base.traces import Trace
from .._processes.kernel_process import KernelProcess
from .._processes.kriging.conditional import PredictionBasis
from .._processes.kriging.conditioning import Predictand, joint_gaussian, white_at_new
from .._processes.marginal import Marginal
from .._processes.spde.kernel import MeshKernel
from .._processes.spde.prior import MeshPrior
from .._processes.spde.process import MeshProcess
from .._processes.spde.stored import MeshData
from . import pyplot

# Pairs of points are sampled. The limit on the bins leaves about a hundred for each.
_PAIRS, _MOST_BINS = 100_000, 1000
# The band's own error is negligible long before this many draws.
_MOST_DRAWS = 10_000


class _BinnedPairs(NamedTuple):
    first: Ints
    second: Ints
    distance: Floats
    bin: Ints

    def binned(self, values: Floats) -> Floats:
        return np.bincount(self.bin, values) / np.bincount(self.bin)

    def semivariance(self, values: Floats) -> Floats:
        rows = values.reshape(-1, values.shape[-1])
        squares = sum((row[self.first] - row[self.second]) ** 2 for row in rows)
        return self.binned(np.asarray(squares)) / (2 * len(rows))


def _pairs(X: Floats, reach: float, bins: int, rng: np.random.Generator) -> _BinnedPairs:
    # Partners are found near random offsets, so short distances get as many pairs as long ones.
    first = rng.integers(len(X), size=_PAIRS)
    offsets = rng.standard_normal((len(first), X.shape[1]))
    offsets *= rng.uniform(0, reach, (len(first), 1)) / np.linalg.norm(offsets, axis=1)[:, None]
    second = KDTree(X).query(X[first] + offsets)[1]
    distance = np.linalg.norm(X[first] - X[second], axis=1)
    if not (kept := (first != second) & (distance < reach)).any():
        raise ValueError(f"No two points are within {reach:g}. Raise `max_distance`.")
    which = np.unique((distance[kept] / reach * bins).astype(int), return_inverse=True)[1]
    return _BinnedPairs(first[kept], second[kept], distance[kept], which)


def _shown(gp: Any, basis: PredictionBasis, white: Tensor, reference: Reference) -> Tensor:
    """Return the residuals, or for pseudo-observations a draw of the field behind them."""
    if (evidence := basis.evidence).pseudo_noise is None:
        return evidence.residual
    (X, X_now), target = inputs.coordinates(evidence.X), Predictand(evidence.cov_func, False)
    noise = white_at_new(evidence, target, X, X_now)
    joint = joint_gaussian(gp.method, evidence, target, X, X_now, basis.jitter, noise, reference)
    return ConditionalRV.transform(joint, white[0], white[1], 0 * noise, evidence.residual)


class _Fields(NamedTuple):
    """What a variogram compares: the field that is `shown`, and a `new` one from the model."""

    X: Floats
    scope: Scope
    shown: Tensor  #: It may depend on white noise of shape ``(2, 2 * len(X))``.
    new: Tensor  #: It depends on white noise of shape ``(2, fields, width)``.
    width: int
    summands: Sequence[Any]  #: The kernels of `new`.


def _of_process(gp: KernelProcess, trace: Trace, white: Tensor, noise: Tensor) -> _Fields:
    basis = gp._basis(trace=trace)
    X, X_now = inputs.coordinates(basis.evidence.X)
    summands = [basis.evidence.cov_func, basis.evidence.noise]
    shown = _shown(gp, basis, white, Reference(Medians(trace.posterior)))
    new = assemble(gp.method, summands, X, X_now, basis.jitter).draw(noise[0], noise[1])
    return _Fields(X_now, basis.scope, shown, new, len(X_now), summands)


def _of_mesh_prior(prior: MeshPrior, noise: Tensor) -> _Fields:
    record = prior._all_fitted()[-1]
    data = record.data_as(MeshData)
    X, root, vertices, stacking = data.X, data.root, data.vertices, data.stacking
    fitted = vertices if stacking is None else stacking.unmix(vertices)
    shown, new = (
        prior._read(one, X, "X", None) for one in (fitted, root.color(noise[0], *root.parameters))
    )
    X_now = inputs.coordinates(X)[1]
    return _Fields(X_now, record.scope, shown, new, root.domain.n, [prior.kernel])


def _with_distances(gp: Any) -> KernelProcess | MeshPrior:
    """Return what made the last variable of `gp`, if its places have distances."""
    gp = gp._recorders()[-1] if isinstance(gp, MeshProcess) else gp
    if not isinstance(gp, KernelProcess | MeshPrior):
        raise TypeError(
            f"`gp` is of type {type(gp).__name__}. Give a `gf.Marginal`, `gf.Latent`, `gf.Laplace` "
            "or `gf.MeshField` that has been used in a model."
        )
    parts = [gp.kernel] if isinstance(gp, MeshPrior) else part_kernels(gp.cov_func)
    if any(isinstance(part, MeshKernel) and part.domain.mesh is None for part in parts):
        raise ValueError(
            "The nodes of a graph have no distances, and so no variogram. Check the model with "
            "`gf.cross_validate`."
        )
    return gp


def _expectation(fields: _Fields, pairs: _BinnedPairs) -> list[Tensor]:
    """Return the model's semivariance at each pair, or nothing if only draws can show it."""
    X, summands = inputs.coordinates(fields.X)[0], list(fields.summands)
    if any(map(part_kernels, summands)):
        return []
    variance = adapter.variance(pm.gp.cov.Add(summands), X) + adapter.total_white(summands, X)
    shared = adapter.pair_values(summands, X, ListedPairs(pairs.first, pairs.second))
    return [(variance[pairs.first] + variance[pairs.second]) / 2 - shared]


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
    gp : Marginal, Laplace, Latent or MeshField
        Unless it has Gaussian data, the dots are those of the field, averaged over its posterior.
        On a mesh, distances are straight lines, and the line is the mean of the new variograms.
    idata
        What the sampler returned.
    max_distance : float, optional
        By default a third of the diameter.
    bins : int, default 20
        At most 1,000.
    draws : int, default 100
        The new data sets, at one factorisation each. At most 10,000.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    After the example of `Marginal`:

    >>> ax = gf.plot.covariance(gp, idata, draws=20)
    """
    check_number("bins", bins, 1, whole=True, most=_MOST_BINS)
    check_number("draws", 1 if draws is None else draws, 1, whole=True, most=_MOST_DRAWS)
    gp, rng = _with_distances(gp), np.random.default_rng(0)
    trace = gp._trace(idata, draws, rng) if isinstance(gp, MeshPrior) else gp._trace(idata)
    posterior = trace.posterior
    draws = draws or min(posterior.sizes["chain"] * posterior.sizes["draw"], _MOST_DRAWS)
    memory.require(3 * draws * bins, "The variogram", "Give fewer `draws` or `bins`")
    known, white, noise = list(posterior.data_vars), pt.dmatrix(), pt.dtensor3()
    if isinstance(gp, MeshPrior):
        fields = _of_mesh_prior(gp, noise)
    else:
        fields = _of_process(gp, trace, white, noise)
    reach = np.linalg.norm(np.ptp(fields.X, axis=0)) / 3 if max_distance is None else max_distance
    check_number("max_distance", reach, 1e-300)
    pairs = _pairs(fields.X, float(reach), bins, rng)
    data = Evaluator([fields.shown, *_expectation(fields, pairs)], fields.scope, known, white)
    simulate = Evaluator([fields.new], fields.scope, known, noise)
    points = points_of(posterior, {*data.names, *simulate.names}, draws, 0)
    seen, replicated = [], []
    exact: list[Floats] = []
    for draw in range(draws):
        point = points[draw % len(points)]
        shown, *expected = data(point, rng.standard_normal((2, 2 * len(fields.X))))
        [new] = simulate(point, rng.standard_normal((2, shown[..., 0].size, fields.width)))
        seen.append(pairs.semivariance(shown))
        replicated.append(pairs.semivariance(new))
        exact += map(pairs.binned, expected)
    model = np.median(exact, axis=0) if exact else np.nanmean(replicated, axis=0)
    ax, lag = ax or pyplot().subplots(layout="constrained")[1], pairs.binned(pairs.distance)
    words = ("data", "new data") if isinstance(gp, Marginal) else ("fitted field", "new fields")
    band = np.nanquantile(replicated, [0.025, 0.975], axis=0)
    ax.fill_between(lag, *band, alpha=0.3, label=f"95% of {words[1]} from the model")
    ax.plot(lag, model, label="model")
    ax.plot(lag, np.mean(seen, axis=0), "k.", label=words[0])
    ax.set(xlabel="distance", ylabel="semivariance", xlim=(0, None), ylim=(0, None))
    ax.legend()
    return ax
