"""From the user's rows to a plan's sites and back.

Rows that repeat a site are reduced exactly. With noise variances ``d``, the site gets their
precision-weighted mean, whose noise variance is ``D = 1 / sum(1 / d)``; the differences within the
site are independent of the field.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np

from .._geometry.metric import measure_sites
from .._geometry.sites import distinct_rows
from .._methods.method import Method, PlanInput
from .._methods.plan import (
    Adjoints,
    ColorAdjoints,
    ExactNoiseFactor,
    JointAdjoints,
    KernelProgram,
    Plan,
    Problem,
    Role,
)
from .._numerics import memory
from .._numerics.jit import Floats, Ints
from .._numerics.pairs import running_total

# Stands in for zero noise, so that weights at a repeated site are equal and not undefined.
_LEAST_NOISE = 1e-150
# In more dimensions than this, no point has near neighbours that screen it from the others.
_MOST_DIMENSIONS = 5


def _warn_of_many_dimensions(method: Method, points: Floats) -> None:
    if method._geometric and len(points) > 500 and points.shape[1] > _MOST_DIMENSIONS:
        spread = np.linalg.eigvalsh(np.cov(points.T))
        if (dim := int((spread > 0.01 * spread[-1]).sum())) > _MOST_DIMENSIONS:
            warnings.warn(
                f"The points fill {dim} dimensions, where nearly all are equally far apart. "
                f"{method} will be as slow as dense algebra, or inaccurate. Use `gf.Dense()` or "
                "inducing points, or give a `metric` that shrinks the inputs that matter little.",
                stacklevel=2,
            )


class FoundSites(NamedTuple):
    """The distinct places among some rows, sorted by role."""

    first: Ints  #: A row of each.
    group: Ints  #: The one that each row is at.
    points: Floats  #: Their coordinates, measured in the metric.


def find_sites(
    method: Method, columns: tuple[int, ...], places: Floats, as_part: bool
) -> FoundSites:
    """Return the sites of a `Layout` with these arguments."""
    X = places[:, :-1]
    if not np.isfinite(X).all():
        row = np.flatnonzero(~np.isfinite(X).all(axis=1))[0]
        raise ValueError(
            f"The coordinates hold NaN or infinity (first: {X[row].tolist()}). "
            "Remove or fill in those rows."
        )
    first, group = distinct_rows(places[:, list(columns or [-1]) if as_part else [-1, *columns]])
    if as_part:
        by_role = np.argsort(places[first, -1], kind="stable")
        first, group = first[by_role], np.argsort(by_role)[group]
    points = np.ascontiguousarray(measure_sites(X, first, method.metric, columns))
    _warn_of_many_dimensions(method, points)
    return FoundSites(first, group, points)


def checked_plan(method: Method, sites: PlanInput) -> Plan:
    """Return the plan of some sites, if there is memory enough to use it."""
    plan = method._plan(sites)
    memory.require(
        plan.footprint(),
        f"{method} on {len(sites.points)} points",
        "Use a coarser setting, `gf.SparseCholesky()` or fewer points",
    )
    return plan


def plan_layout(
    method: Method,
    columns: tuple[int, ...],
    places: Floats,
    as_part: bool = False,
    program: KernelProgram | None = None,
) -> "Layout":
    """Plan for the rows of `places`, whose columns are the coordinates and then the role.

    In a plan that serves `as_part` of a sum, a new row at the place of a datum shares its site.
    """
    roles = places[:, -1].astype(np.int8)
    first, group, points = find_sites(method, columns, places, as_part)
    plan = checked_plan(method, PlanInput(points, roles[first], as_part, program))
    return Layout(plan, first, group, roles)


class Layout:
    """A `plan`, and rows that have these `roles`. `first` and `group` are as in `FoundSites`."""

    def __init__(self, plan: Plan, first: Ints, group: Ints, roles: Ints) -> None:
        self.plan, self.row_roles = plan, roles
        self.row_of_site = first[self.plan.order]
        site_of_group = np.empty(len(first), np.int64)
        site_of_group[self.plan.order] = np.arange(len(first))
        self.site_of_row = site_of_group[group]
        count = np.bincount(self.site_of_row)
        self.repeated, self.root_count = count[self.site_of_row] > 1, np.sqrt(count)
        self.has_repeats = len(first) < len(roles)
        if self.has_repeats:
            self._rows_by_site = np.argsort(self.site_of_row, kind="stable")
            self._site_start = running_total(count)[:-1]

    @property
    def white_length(self) -> int:
        """The length of the white noise that a square root takes."""
        return len(self.site_of_row)

    def to_sites(self, B: Floats) -> Floats:
        """Sum the last axis of `B` over the rows of each site."""
        if not self.has_repeats:
            return B.take(self.row_of_site, axis=-1)
        return np.add.reduceat(B.take(self._rows_by_site, axis=-1), self._site_start, axis=-1)

    def to_rows(self, B: Floats) -> Floats:
        """Give each row the value of its site."""
        return B.take(self.site_of_row, axis=-1)


def require_one_each(noise: Floats, rows: Ints) -> None:
    if noise.shape != rows.shape:
        raise ValueError(
            f"There are {len(rows)} points but {len(noise)} noise variances. After `pm.set_data`, "
            "`X`, `y` and `sigma` must still agree in length."
        )


class RowFactor:
    """A `Factor` for the rows of a layout: the same methods, with noise and vectors by row."""

    def __init__(self, layout: Layout, problem: Problem, state: Floats | None = None) -> None:
        state = state if state is not None and len(state) else None
        noise = problem.noise
        require_one_each(noise, layout.row_roles)
        self._layout, self._noise = layout, noise
        self._within = layout.repeated & (layout.row_roles <= problem.observed)
        #: Whether two observed rows are the same random variable, so that there is no density.
        self.singular = bool(layout.has_repeats and (noise[self._within] == 0).any())
        if layout.has_repeats:
            with np.errstate(all="ignore"):
                self._noise = np.where(noise == 0, _LEAST_NOISE, noise)
                self._site_noise = 1 / layout.to_sites(1 / self._noise)
                self._share = layout.to_rows(self._site_noise) / self._noise
        else:
            self._site_noise = layout.to_sites(noise)
        by_site = problem._replace(noise=self._site_noise, rows=layout.row_of_site)
        #: The factor of the distinct sites.
        self.sites = layout.plan.factor(by_site, state)
        self.state = self.sites.state
        self.ok = self.sites.ok and bool(np.all((noise >= 0) & (noise < np.inf)))

    def average(self, B: Floats) -> Floats:
        """Return the precision-weighted mean of each site's rows."""
        return self._layout.to_sites(B * self._share if self._layout.has_repeats else B)

    def _white(self, Z: Floats) -> Floats:
        """Return the part of the rows' white noise that drives each site; it is white too."""
        return self._layout.to_sites(Z * np.sqrt(self._share) if self._layout.has_repeats else Z)

    def _solved_rows(self, B: Floats, average: Floats, solved: Floats) -> Floats:
        rows = self._layout.to_rows(solved)
        if not self._layout.has_repeats:
            return rows
        return self._share * rows + self._within * (B - self._layout.to_rows(average)) / self._noise

    def _colored_rows(self, Z: Floats, white: Floats, colored: Floats) -> Floats:
        layout = self._layout
        if not layout.has_repeats:
            return layout.to_rows(colored)
        spread = np.sqrt(self._noise) * Z - layout.to_rows(np.sqrt(self._site_noise) * white)
        return layout.to_rows(colored) + layout.repeated * spread

    def logdet(self) -> float:
        total = self.sites.logdet()
        if self._layout.has_repeats:
            sites = self._within[self._layout.row_of_site]
            total += np.log(self._noise[self._within]).sum() - np.log(self._site_noise[sites]).sum()
        return float(total)

    def solve(self, B: Floats) -> Floats:
        average = self.average(B)
        return self._solved_rows(B, average, self.sites.solve(average))

    def inverse_diagonal(self) -> Floats:
        diagonal = self._layout.to_rows(self.sites.inverse_diagonal())
        if not self._layout.has_repeats:
            return diagonal
        return self._share**2 * diagonal + self._within * (1 - self._share) / self._noise

    def pullback(self, weight: float, left: Floats, right: Floats) -> Adjoints:
        sites = self.average(left), self.average(right)
        return self._row_adjoints(weight, left, right, sites, self.sites.pullback(weight, *sites))

    def _row_adjoints(
        self, weight: float, left: Floats, right: Floats, sites: Any, bar: Adjoints | JointAdjoints
    ) -> Adjoints:
        layout, (site_left, site_right) = self._layout, sites
        values_bar, site_bar, left_bar, right_bar = bar.values, bar.noise, bar.left, bar.right
        left_rows = self._solved_rows(right, site_right, left_bar)
        right_rows = self._solved_rows(left, site_left, right_bar)
        noise_bar = layout.to_rows(site_bar)
        if layout.has_repeats:
            within = weight * (1 - self._share) / self._noise - (left_rows * right_rows).sum(axis=0)
            within += self._share**2 * layout.to_rows((left_bar * right_bar).sum(axis=0))
            noise_bar = self._share**2 * noise_bar + self._within * within
        return Adjoints(values_bar, noise_bar, left_rows, right_rows)

    def color_posterior(self, Z: Floats) -> Floats:
        """As `ExactNoiseFactor.color_posterior`. The rows of a site drive it in equal shares."""
        assert isinstance(self.sites, ExactNoiseFactor)
        layout = self._layout
        return layout.to_rows(self.sites.color_posterior(layout.to_sites(Z) / layout.root_count))

    def pullback_colored(
        self, weight: float, left: Floats, right: Floats, Z: Floats, X: Floats, X_bar: Floats
    ) -> JointAdjoints:
        assert isinstance(self.sites, ExactNoiseFactor)
        layout, sites = self._layout, (self.average(left), self.average(right))
        colored = X[:, layout.row_of_site], layout.to_sites(X_bar)
        bar = self.sites.pullback_colored(weight, *sites, *colored)
        by_row = self._row_adjoints(weight, left, right, sites, bar)
        return JointAdjoints(*by_row, layout.to_rows(bar.Z / layout.root_count))

    def matvec(self, B: Floats) -> Floats:
        layout = self._layout
        total = layout.to_sites(B)
        product = self.sites.matvec(total)
        if not layout.has_repeats:
            return layout.to_rows(product)
        return layout.to_rows(product - self._site_noise * total) + self._noise * B

    def color(self, Z: Floats) -> Floats:
        white = self._white(Z)
        return self._colored_rows(Z, white, self.sites.color(white))

    def color_transposed(self, B: Floats) -> Floats:
        if self._layout.has_repeats:
            return self.color_pullback(np.zeros(B.shape), np.zeros(B.shape), B).Z
        return self._layout.to_rows(self.sites.color_transposed(self._layout.to_sites(B)))

    def whiten(self, X: Floats) -> Floats:
        if self._layout.has_repeats:
            return self.color_transposed(np.ascontiguousarray(self.solve(X)))
        return self._layout.to_rows(self.sites.whiten(self._layout.to_sites(X)))

    def color_pullback(self, Z: Floats, X: Floats, cotangent: Floats) -> ColorAdjoints:
        layout = self._layout
        white, total = self._white(Z), layout.to_sites(cotangent)
        values_bar, site_bar, white_bar = self.sites.color_pullback(white, self.average(X), total)
        if not layout.has_repeats:
            return ColorAdjoints(values_bar, layout.to_rows(site_bar), layout.to_rows(white_bar))
        repeated, root, weights = layout.repeated, np.sqrt(self._noise), np.sqrt(self._share)
        site_root, site_repeated = np.sqrt(self._site_noise), repeated[layout.row_of_site]
        white_bar = white_bar - site_repeated * site_root * total
        through_site = ((white_bar / site_root - total) * white).sum(axis=0) / (2 * site_root)
        white_rows = weights * layout.to_rows(white_bar)
        direct = ((cotangent - white_rows / root) * Z).sum(axis=0) / (2 * root)
        noise_bar = self._share**2 * layout.to_rows(site_bar + site_repeated * through_site)
        return ColorAdjoints(
            values_bar, noise_bar + repeated * direct, white_rows + repeated * root * cotangent
        )

    def draw(self, Z: Floats, spare: Floats) -> Floats:
        white = self._white(Z)
        return self._colored_rows(Z, white, self.sites.draw(white, self._white(spare)))

    @property
    def new_rows(self) -> Ints:
        return np.flatnonzero(self._layout.row_roles == Role.NEW)

    def _new_sites(self) -> Ints:
        return self._layout.site_of_row[self.new_rows]

    def predict(self, B: Floats) -> Floats:
        """Return the mean at the new rows, given `B` at the data rows."""
        return self.sites.predict(self.average(B))[:, self._new_sites()]

    def predict_variance(self) -> Floats:
        return self.sites.predict_variance()[self._new_sites()]

    def predict_covariance(self) -> Floats:
        sites, rows = np.unique(self._new_sites(), return_inverse=True)
        covariance = np.empty((len(sites), len(sites)))
        for first in range(0, len(sites), 128):
            chosen = sites[first : first + 128]
            units = np.zeros((len(chosen), len(self._site_noise)))
            units[np.arange(len(chosen)), chosen] = 1.0
            covariance[first : first + 128] = self.sites.times_conditional(units)[:, sites]
        return ((covariance + covariance.T) / 2)[np.ix_(rows, rows)]

    def draw_new(self, B: Floats, Z: Floats, spare: Floats) -> Floats:
        """Return draws at the new rows with their noise, given `B` at the data rows."""
        white = self._white(Z)
        deviation = self.sites.predict_deviation(white, self._white(spare))
        return self.predict(B) + self._colored_rows(Z, white, deviation)[:, self.new_rows]
