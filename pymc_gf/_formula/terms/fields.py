"""``field(x, y)``: a Matern field with ``nu = 1``, or a stack of them over time."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from ... import cov, spectra
from ..._graph.inputs.labelled import Labelled
from ..._graph.inputs.systems import degrees_per_unit, require_same_system
from ..._graph.tools.tensors import Tensor
from ..._mesh.mesh import Mesh
from ..._methods.method import Method
from ..._numerics.jit import Floats, Ints
from ..._processes.latent import Latent
from ..._processes.spde.field import MeshField
from ..._processes.stacks.across import AR1, RandomWalk
from ...cov._sphere import sphere_points
from .. import tables
from ..expressions import Evaluator
from ..parsing import Expression
from ..priors import Priors, valid_name
from .base import Contribution, Scale
from .times import Labels, Steps

_EARTH_KM = 6371.0
_LONGITUDES, _LATITUDES = {"lon", "long", "lng", "longitude"}, {"lat", "latitude"}
# The prior's median of the range is this share of the sites' diameter, with an sd of 1 in its log.
_RANGE_SHARE = 0.25
# A mesh misses about 0.08 (edge / ls) ** 2 of a field's variance, which then passes for noise. With
# edges of this times ls * noise / sd, that is 5% of the noise's variance.
_NOISE_EDGE = 0.8
_KEYWORDS = "time", "across", "step", "by", "mesh", "method", "share_range"


def geometry_columns(name: str, places: Labelled) -> dict[str, Floats]:
    """Return the columns that stand for a geometry in a clean table."""
    return {f"{name}.{axis}": values for axis, values in zip("xyz", places.X.T, strict=False)}


def diameter(X: Floats) -> float:
    """Return twice the greatest distance of a site from their mean."""
    sites = np.unique(X, axis=0)
    return 2 * float(np.linalg.norm(sites - sites.mean(axis=0), axis=1).max())


def _require_covered(mesh: Mesh, X: Floats) -> None:
    try:
        mesh.interpolation(np.unique(X, axis=0))
    except ValueError:
        raise ValueError(
            "Some rows of `data` are off the mesh, far from all that were fitted. Check their "
            "units. To predict there, add them to the model's table with a missing response."
        ) from None


class Coordinates:
    """The arguments of `field`. Degrees go on a globe, whose radius is that of any `mesh`."""

    def __init__(
        self,
        call: Expression,
        mesh: Mesh | None,
        evaluator: Evaluator,
        table: pd.DataFrame,
        geometry: tuple[str, Labelled] | None,
    ) -> None:
        self.axes, self._evaluator, self._unit = list(call.arguments), evaluator, 1.0
        self.name = ", ".join(map(str, self.axes))
        in_space = mesh is None or mesh.vertices.shape[1] == 3
        if geometry is not None and [one.name for one in self.axes] == [geometry[0]]:
            self.axes = [Expression(name, name=name) for name in geometry_columns(*geometry)]
            self.on_globe, crs = geometry[1].in_degrees, geometry[1].crs
            self._unit = degrees_per_unit(crs) if self.on_globe else 1.0
            require_same_system(getattr(mesh, "crs", None), crs, "data")
            if self.on_globe and not in_space:
                raise ValueError(
                    f"`{call}` has degrees and a flat mesh. Project the table, by `to_crs`."
                )
        else:
            by_name = sorted(self.axes, key=lambda one: str(one).lower() in _LATITUDES)
            names = [str(one).lower() for one in by_name]
            self.on_globe = (
                in_space and len(names) == 2 and names[0] in _LONGITUDES and names[1] in _LATITUDES
            )
            # Projected coordinates sometimes keep those names.
            self.on_globe &= bool(np.median(np.abs(self._columns(table))) <= 360)
            self.axes = by_name if self.on_globe else self.axes
        self._radius = _EARTH_KM if mesh is None else float(np.linalg.norm(mesh.vertices[0]))

    def _columns(self, table: pd.DataFrame) -> Floats:
        return np.column_stack([self._evaluator.numbers(one, table) for one in self.axes])

    def __call__(self, table: pd.DataFrame) -> Floats:
        X = self._unit * self._columns(table)
        return sphere_points(X[:, 0], X[:, 1], self._radius) if self.on_globe else X


class Field:
    """A `field` term. `all_rows` include those with no response, and `fitted` do not."""

    def __init__(
        self,
        call: Expression,
        prefix: str,
        evaluator: Evaluator,
        all_rows: pd.DataFrame,
        fitted: pd.DataFrame,
        geometry: tuple[str, Labelled] | None,
    ) -> None:
        call.require(range(1, 4), *_KEYWORDS)
        given, self._evaluator, self._table = call.keywords, evaluator, fitted
        self.mesh, self.method, step = (
            evaluator.setting(given.get(key)) for key in ("mesh", "method", "step")
        )
        self._across = str(evaluator.setting(given.get("across"), "iid")).lower()
        self.time, self._by = given.get("time"), given.get("by")
        self._check(call, step)
        self.coordinates = Coordinates(call, self.mesh, evaluator, all_rows, geometry)
        self.all_places = self.coordinates(all_rows)
        shown = [
            self.coordinates.name,
            *(f"{key}={given[key]}" for key in ("time", "by") if key in given),
        ]
        self.name = valid_name(f"{prefix}field({', '.join(shown)})")
        self.shares_range = evaluator.setting(given.get("share_range"), True)
        self.range_name = f"{prefix}range" if self.shares_range else f"{self.name}_range"
        self.default_range = _RANGE_SHARE * diameter(self.coordinates(fitted))
        if not self.default_range:
            raise ValueError(f"All fitted rows of `{call}` are at one place. Leave the field out.")
        # What tells the fields of a stack apart: the time, or else a factor.
        self._stacked_by = self.time
        if self._by is not None and tables.is_text(evaluator.column(self._by, fitted)):
            if self.time is not None:
                raise ValueError(
                    f"`{call}` has both a time and a factor. Write a field for each level, with "
                    f"`by=I({self._by.text} == 'level')`."
                )
            self._stacked_by, self._by = self._by, None
        self.count = 1
        if self._stacked_by is not None:
            self._stack = (
                Labels(evaluator.labels(self._stacked_by, fitted))
                if self._across == "iid"
                else Steps(evaluator.column(self._stacked_by, all_rows), step)
            )
            self.count = len(np.unique(self._index(fitted)))
        self.columns = evaluator.columns_in(
            *self.coordinates.axes, *filter(None, (self._stacked_by, self._by))
        )

    def _check(self, call: Expression, step: Any) -> None:
        if not isinstance(self.mesh, Mesh | None) or not isinstance(self.method, Method | None):
            raise TypeError(
                f"In `{call}`, `mesh` must be a `gf.Mesh`, and `method` one like `gf.HMatrix()`."
            )
        if self.mesh is not None and self.method is not None:
            raise ValueError(f"`{call}` has a `mesh`, and a `method` for points. Keep one.")
        if self._across not in ("iid", "ar1", "rw"):
            raise ValueError(f"`across` is {self._across!r}. Give 'iid', 'ar1' or 'rw'.")
        is_series = self._across != "iid"
        if (is_series and self.time is None) or (step is not None and not is_series):
            raise ValueError(f"In `{call}`, `across` needs `time`, and `step` needs 'ar1' or 'rw'.")

    @property
    def is_default(self) -> bool:
        return self.mesh is None and self.method is None

    def in_words(self, mesh: Mesh | None) -> str:
        where = "at its points" if mesh is None else f"on a mesh of {len(mesh.vertices):,} vertices"
        stack = f"{self.count} fields, {self._across}, " * (self._stacked_by is not None)
        units = ", on the globe in km" * (self.coordinates.on_globe and self.mesh is None)
        return f"Matern, nu = 1, {stack}{where}" + units

    def _index(self, table: pd.DataFrame) -> Ints:
        assert self._stacked_by is not None
        return self._stack.index(self._evaluator.column(self._stacked_by, table))

    def _weighted(self, field: Any, table: pd.DataFrame) -> Any:
        return field if self._by is None else self._evaluator.numbers(self._by, table) * field

    def _stacking(self, priors: Priors) -> dict[str, Any]:
        if self._stacked_by is None:
            return {}
        index = self._index(self._table)
        across: AR1 | RandomWalk | None = RandomWalk() if self._across == "rw" else None
        if self._across == "ar1":
            # If all gaps are even, the data cannot tell the sign.
            lower = -1 if len(np.unique(index % 2)) > 1 else 0
            across = AR1(priors.add(f"{self.name}_rho", pm.Uniform, (-1, 1), lower=lower, upper=1))
        return {"n_outputs": int(index.max()) + 1, "index": index, "across": across}

    def write(
        self, priors: Priors, scale: Scale, mesh: Mesh | None, ranges: dict[str, Tensor]
    ) -> Contribution:
        """Add the field on a `mesh` or at points. `ranges` has those of the fields before it."""
        if self.range_name not in ranges:
            ranges[self.range_name] = priors.lognormal(self.range_name, self.default_range, 1.0)
        size = np.sqrt(np.mean(self._weighted(1.0, self._table) ** 2))
        if not size:
            raise ValueError(f"`{self._by}` is zero in every fitted row. Leave its field out.")
        X, ls = self.coordinates(self._table), ranges[self.range_name] / 2
        eta = priors.sd(f"{self.name}_sd", scale.spread / size)
        process: Latent | MeshField
        if mesh is None:
            process = Latent(
                cov_func=eta**2 * cov.Matern(X.shape[1], ls, nu=1.0), method=self.method
            )
        else:
            process = MeshField(mesh, spectra.Matern(ls, nu=1.0, eta=eta))
        f = process.prior(priors.new_name(self.name), X, **self._stacking(priors))

        def at(table: pd.DataFrame) -> Tensor:
            name, X = f"{self.name}_new", self.coordinates(table)
            if mesh is not None and self.is_default:
                _require_covered(mesh, X)
            if self._stacked_by is not None:
                return self._weighted(process.conditional(name, X, index=self._index(table)), table)
            sites, of_row = np.unique(X, axis=0, return_inverse=True)
            return self._weighted(process.conditional(name, sites)[of_row.ravel()], table)

        def bound_edges(noise: Tensor | None) -> None:
            if self.is_default and isinstance(process, MeshField):
                steps = 1 + self._index(self._table).mean() if self._across == "rw" else 1
                share = 1.0 if noise is None else noise / (eta * size * np.sqrt(steps))
                process._resolution.longest_edge = _NOISE_EDGE * ls * share

        fitted, average = self._weighted(f, self._table), partial(self._weighted, f.mean())
        return Contribution(self.name, "field", self.columns, fitted, at, average, bound_edges)
