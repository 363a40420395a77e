"""Models with no posterior: a direction in which neither the prior nor any row's density falls.

The flat directions of a prior are those of `pm.Flat` and `pm.HalfFlat`, and the level of each
connected component of a `pm.ICAR`. Only what is certain is refused: a variable that does not reach
the data linearly and row by row passes.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.multivariate import ICARRV
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from scipy import linalg, optimize, sparse
from scipy.sparse.csgraph import connected_components

from ..._engine.mode import RowDensity
from ..._graph.tools.evaluate import present_value
from ..._graph.tools.programs import program
from ..._graph.tools.substitution import substitute
from ..._graph.tools.tensors import Tensor, as_float64
from ..._numerics.jit import Floats, Ints
from ..affine.symbols import Symbols
from ..affine.tracing import Refusal, listed
from ..choice import predicted_variables
from ..marginalizer import Marginalizer
from ..priors.base import LatentPrior, independent
from ..priors.distribution import Distribution, Latents

# The distances at which a density is followed: closely while `exp` is finite, then in any units.
_DISTANCES = np.append(2.0 ** np.arange(10), 10.0 ** np.arange(4, 40, 4))
# In nats. A density that falls by less between the last two of those has levelled off.
_LEAST_FALL = 1e-3
# The largest dense matrix in which combinations of flat variables are searched.
_MOST_ENTRIES = 2e7
# Relative to columns of unit length, what counts as no effect on the predictors.
_ROUNDING = 1e-11


def _kind(rv: Tensor) -> str:
    return rv.owner.op.name if isinstance(rv.owner.op, RandomVariable) else ""


class _Flat(Distribution):
    """A variable with flat directions. It is taken as standard normal: only its rows count."""

    def __init__(self, rv: Tensor, components: Ints | None = None) -> None:
        super().__init__(rv)
        self.components = components

    def build(self, own: Latents) -> LatentPrior:
        own.define(own.x)
        return LatentPrior([independent(as_float64(1.0), own.shape, own.tracer)])


def _components(icar: Tensor) -> Ints:
    """Return the connected component of each area. PyMC requires a fixed `W`."""
    W = present_value(icar.owner.op.dist_params(icar.owner)[0])
    return connected_components(sparse.csr_array(W.reshape(W.shape[-2:])), directed=False)[1]


def _flat_variables(model: pm.Model) -> list[_Flat]:
    found = []
    for rv in model.free_RVs:
        if _kind(rv) == "half_flat" or (_kind(rv) == "flat" and not model.rvs_to_transforms[rv]):
            found.append(_Flat(rv))
        elif isinstance(rv.owner.op, ICARRV) and rv.ndim == 1:
            components = _components(rv)
            found += [_Flat(rv, components)] if components.any() else []
    return found


def _falls(density: RowDensity, offset: Floats, sign: int) -> np.ndarray:
    """Say for each row whether its density still falls as far out as it can be evaluated."""
    last, falls = density.value(offset), np.ones(len(offset), bool)
    for distance in _DISTANCES:
        value = density.value(offset + sign * distance)
        both = np.isfinite(value) & np.isfinite(last)
        falls[both] = (last - value)[both] > _LEAST_FALL
        last = np.where(both, value, np.nan)
    return falls


def _free_direction(A: Floats, up: np.ndarray, down: np.ndarray) -> Floats | None:
    """Return a direction that moves no row of `A` the way that it falls, `up` or `down`."""
    A = A / np.maximum(np.linalg.norm(A, axis=0), np.finfo(float).tiny)
    # Rows of zeros make the decompositions complete, however few the others are.
    padding = np.zeros((A.shape[1],) * 2)
    _, strengths, axes = linalg.svd(np.vstack([A[up & down], padding]), full_matrices=False)
    if not len(axes := axes[strengths < _ROUNDING]):
        return None
    allowed = np.vstack([A[down & ~up], -A[up & ~down], padding]) @ axes.T
    basis, strengths, turn = linalg.svd(allowed, full_matrices=False)
    if strengths[-1] < _ROUNDING:
        return turn[-1] @ axes
    # By Stiemke's lemma, either positive weights balance the rows, or the residual is a direction.
    basis = basis[np.linalg.norm(allowed, axis=1) > _ROUNDING]
    weights = 1 + optimize.nnls(basis.T, -basis.sum(axis=0))[0]
    residual = weights @ basis
    is_free = np.linalg.norm(residual) > 0.5 and (basis @ residual > -(_ROUNDING**0.5)).all()
    return (residual / strengths) @ turn @ axes if is_free else None


def _unbounded(A: sparse.csr_array, up: np.ndarray, down: np.ndarray, positive: bool) -> Ints:
    """Return the columns of `A` that can go to infinity alone."""
    rises, sinks = (A > 0).T.astype(float), (A < 0).T.astype(float)
    held_above, held_below = rises @ up + sinks @ down > 0, rises @ down + sinks @ up > 0
    return np.flatnonzero(~held_above | ~(held_below | positive))


def check_proper(model: pm.Model) -> None:
    """Refuse a model in which nothing bounds a flat direction of the prior."""
    flat = _flat_variables(model)
    symbols = Symbols(model) if flat else None
    while symbols is not None and flat:
        marginalizer = Marginalizer(symbols, flat, predicted_variables(model, flat), {})
        try:
            latent = marginalizer.run()
        except Refusal as refusal:
            rest = [one for one in flat if one.name not in refusal.names]
            flat = rest if len(rest) < len(flat) else []
            continue
        # At the start itself, a coefficient that is another variable may be exactly zero.
        point = marginalizer.near_start(0.01, np.random.default_rng(0))
        system, numbers, density, *_ = latent.at(point)
        with np.errstate(all="ignore"):
            up, down = (_falls(density, numbers.offset, sign) for sign in (1, -1))
        for rows, block in zip(marginalizer.rows, latent.problem.terms, strict=True):
            if block.width > 1 or rows.is_discontinuous():
                up[block.rows] = down[block.rows] = True
        A = sparse.csc_array(system.matrix(numbers.coefficients))
        if np.isfinite(A.data).all():
            # The field of a process whose mean has flat variables comes after those.
            columns = {one: A[:, own] for one, own in zip(flat, system.latents, strict=False)}
            _check_directions(columns, *np.repeat([up, down], numbers.offset.shape[1], axis=1))
        return


def _check_directions(
    columns: dict[_Flat, sparse.csc_array], up: np.ndarray, down: np.ndarray
) -> None:
    for one, A in columns.items():
        if (labels := one.components) is not None:
            levels = A @ sparse.csr_array((np.ones(len(labels)), (np.arange(len(labels)), labels)))
            if (free := _unbounded(levels, up, down, False)).size:
                areas = np.flatnonzero(labels == free[0])
                raise ValueError(
                    f"The `W` of `{one.name}` has {labels.max() + 1} connected components. "
                    "`pm.ICAR` gives none of them a prior for its level, and the data do not "
                    f"bound that of the {len(areas)} area(s) from index {areas[0]} on: it has no "
                    "cases, or no data. Give each island a neighbour in `W`, or leave the islands "
                    "out of `W` and give them a `pm.Normal` effect."
                )
        elif (free := _unbounded(A, up, down, _kind(one.rv) == "half_flat")).size:
            entry = f"entry {free[0]} of " if A.shape[1] > 1 else ""
            raise ValueError(_improper(f"{entry}`{one.name}`"))
    flat = {one: A for one, A in columns.items() if _kind(one.rv) == "flat"}
    count = sum(A.shape[1] for A in flat.values())
    if count > 1 and count * (len(up) + count) <= _MOST_ENTRIES:
        direction = _free_direction(sparse.hstack(list(flat.values())).toarray(), up, down)
        if direction is not None:
            owners = np.repeat([one.name for one in flat], [A.shape[1] for A in flat.values()])
            names = set(owners[np.abs(direction) > 1e-6 * np.abs(direction).max()])
            raise ValueError(_improper(f"a combination of {listed(names)}"))


def _improper(what: str) -> str:
    return (
        f"The posterior is improper: the prior is flat, and the data do not bound {what}. "
        "That happens to a group with no data or no cases, and to covariates that repeat each "
        "other or separate the outcomes. Give it a proper prior, such as `pm.Normal`."
    )


def _free_behind(tensor: Tensor, model: pm.Model) -> set[Tensor]:
    return set(ancestors([tensor], model.basic_RVs)).intersection(model.free_RVs)


def check_icar_scales(model: pm.Model) -> None:
    """Refuse a `pm.ICAR` whose `sigma` varies, unless a potential adds the factor it lacks."""
    for rv in (rv for rv in model.basic_RVs if isinstance(rv.owner.op, ICARRV)):
        sigma = rv.owner.op.dist_params(rv.owner)[1]
        behind = _free_behind(sigma, model)
        if behind and not _is_normalized(model, rv, sigma, behind):
            raise ValueError(
                f"The `sigma` of `{rv.name}` depends on {listed(v.name for v in behind)}. The "
                "density of `pm.ICAR` lacks the factor `sigma ** -(n - 1)`, so that would come "
                "out far too large. Leave `sigma=` out, and multiply: `sigma * pm.ICAR(W)`."
            )


def _is_normalized(model: pm.Model, icar: Tensor, sigma: Tensor, behind: set[Tensor]) -> bool:
    """Say whether the potentials in the variables `behind` it are ``-rank * log(sigma)``."""
    own = [term for term in model.potentials if _free_behind(term, model) <= behind]
    if not own:
        return False
    symbols, variables = Symbols(model), list(behind)
    outputs = [sum(pt.sum(term) for term in own), pt.log(sigma).mean()]
    function = program([symbols.of[v] for v in variables], substitute(outputs, symbols.changes()))
    start = [symbols.example.value(symbols.of[v]) for v in variables]
    rise, log_ratio = np.subtract(function(*(1.1 * x + 0.1 for x in start)), function(*start))
    components = _components(icar)
    size, count = len(components), components.max() + 1
    return bool(size - count - 0.5 < -rise / log_ratio < size + 0.5)
