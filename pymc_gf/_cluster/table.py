"""All rows, with their sites in the maximin order. Shards are planned from this, on the workers."""

import pickle
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from .._geometry.cluster_tree import cluster_tree
from .._geometry.maximin import maximin
from .._geometry.metric import measure_sites
from .._geometry.sites import distinct_rows
from .._graph import inputs
from .._numerics.jit import Floats, Ints
from .._numerics.pairs import running_total
from .._numerics.recycling import Recycler
from .recipe import Recipe, RowBlock

# The sample has this many rows that keep the data's own spacing, and this many that span them.
_PATCH, _SCATTERED = 1000, 3000
_BLOCK = 100_000


class Portable:
    """Dask may move it between workers. It arrives with arrays that are aligned and writeable."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _revived, (type(self), cloudpickle.dumps(vars(self), protocol=4))

    def __sizeof__(self) -> int:
        return _bytes_in(vars(self), set())


def _revived(kind: type, pickled: bytes) -> Any:
    revived: Any = object.__new__(kind)
    vars(revived).update(pickle.loads(pickled))
    return revived


def _bytes_in(value: Any, seen: set[int]) -> int:
    while isinstance(value, np.ndarray) and isinstance(value.base, np.ndarray):
        value = value.base
    if id(value) in seen:
        return 0
    seen.add(id(value))
    if isinstance(value, np.ndarray):
        return value.nbytes
    if isinstance(value, dict | list | tuple):
        items = value.values() if isinstance(value, dict) else value
        return sum(_bytes_in(item, seen) for item in items)
    if isinstance(value, Recycler):
        return 0
    is_ours = type(value).__module__.startswith("pymc_gf")
    return _bytes_in(vars(value), seen) if is_ours and hasattr(value, "__dict__") else 0


def observed_rows(X: Any, y: Any, sigma: Any) -> RowBlock:
    """Return the rows at which `y` is not missing."""
    X, y = inputs.numbers(X, "X"), inputs.numbers(y, "y").reshape(len(X))
    sigma = np.broadcast_to(inputs.numbers(sigma, "sigma").ravel(), len(y))
    rows = RowBlock(X.reshape(len(y), -1), y, sigma).take(~np.isnan(y))
    if not len(rows.y):
        raise ValueError("`y` is missing everywhere. Give at least one observation.")
    inputs.require_finite(rows.y, "y")
    if not np.all((rows.sigma >= 0) & (rows.sigma < np.inf)):
        raise ValueError("`sigma` is negative, NaN or infinite. Give a standard deviation.")
    return rows


class DataSummary(NamedTuple):
    size: int
    variance: float  #: Of `y`.
    sample: RowBlock


def summarise(rows: RowBlock) -> DataSummary:
    count = len(rows.y)
    some = np.random.default_rng(0).choice(count, min(count, _SCATTERED), replace=False)
    sd = rows.X[some].std(axis=0)
    gaps = (((rows.X - np.median(rows.X[some], axis=0)) / np.where(sd, sd, 1.0)) ** 2).sum(axis=1)
    patch = np.argpartition(gaps, min(_PATCH, count - 1))[:_PATCH]
    return DataSummary(count, float(rows.y.var()), rows.take(np.union1d(some, patch)))


def basis_root(rows: RowBlock, recipe: Recipe, parameters: Floats) -> Floats:
    """Return ``R``, where ``R.T @ R`` is the Gram matrix of the mean's basis."""
    blocks = (rows.take(slice(first, first + _BLOCK)) for first in range(0, len(rows.y), _BLOCK))
    return np.vstack([np.linalg.qr(recipe.terms(b, parameters).vectors[1:].T, "r") for b in blocks])


class SiteTable(Portable):
    """Sites are numbered as on one machine, so the plans that follow are the same."""

    def __init__(self, rows: RowBlock, metric: Any, columns: tuple[int, ...]) -> None:
        self.rows = rows = rows.copy()
        first, group = distinct_rows(rows.X[:, list(columns)] if columns else 0 * rows.X[:, :1])
        self.points = np.ascontiguousarray(measure_sites(rows.X, first, metric, columns))
        self._by_site = np.argsort(group, kind="stable")
        self._site_start = running_total(np.bincount(group))
        del first, group
        #: The sites from coarse to fine, and the scale of each site.
        self.order, self.scale = maximin(self.points)
        #: Of the points in that order.
        self.tree = cluster_tree(self.points[self.order])
        self.spacing = float(np.median(self.scale))

    def rows_at(self, sites: Ints) -> tuple[RowBlock, Ints]:
        """Return the rows of these sites, site after site, and how many each has."""
        counts = self._site_start[sites + 1] - self._site_start[sites]
        start = running_total(counts)
        listed = np.repeat(self._site_start[sites] - start[:-1], counts) + np.arange(start[-1])
        return self.rows.take(self._by_site[listed]), counts
