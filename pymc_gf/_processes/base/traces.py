"""The one place where a trace is read: its draws are brought into the order of the model at hand.

A field's values belong to the places that it was sampled at. Its white noise gives that field only
under the same plan, which depends on the order of the rows, the method and the release.
"""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from ..._geometry.matching import is_identity, match_rows
from ..._graph import inputs
from ..._graph.gaussian.jitter import defaults_in, is_default
from ..._graph.inputs.systems import require_same_system
from ..._graph.tools.evaluate import present_value
from ..._graph.tools.tensors import Tensor, as_float64
from ..._numerics.jit import Floats, Ints
from . import provenance
from .data import FieldData
from .posterior import Seed, posterior_of
from .records import Record, records_in

# The default jitter of the traces in formats 1 and 2.
_OLD_JITTER = 1e-6


def _dataset(group: Any) -> xr.Dataset:
    return group.to_dataset() if isinstance(group, xr.DataTree) else group.copy()


def fields_of(record: Record) -> list[Tensor]:
    """Return the variables that hold a prior's field: at its rows, and at sites or vertices."""
    data = record.data
    return list(dict.fromkeys([data.f, record.stored])) if isinstance(data, FieldData) else []


class Trace:
    """What a sampler returned, as it holds for `model`. The original is left as it is.

    Fields that are not stored but can be recovered are so if the `wanted` tensors need them. That
    is costly, so the posterior is then thinned to so many `draws`.
    """

    def __init__(
        self,
        idata: Any,
        model: pm.Model | None,
        wanted: Sequence[Tensor] = (),
        draws: int | None = None,
        random_seed: Seed = None,
    ) -> None:
        posterior = posterior_of(idata)
        # In a DataTree, even a posterior that is passed alone knows the other groups.
        whole = getattr(posterior, "parent", None) if isinstance(idata, xr.DataTree) else idata
        self.posterior = _dataset(posterior)
        self.constant_data = _dataset(getattr(whole, "constant_data", xr.Dataset()))
        self.observed_data = _dataset(getattr(whole, "observed_data", xr.Dataset()))
        self.model: pm.Model = model
        self.wanted, self._draws, self._seed = wanted, draws, random_seed
        stamped = self.posterior.attrs.get(provenance.FORMAT_NAME, 0)
        written = int(np.max(self.constant_data.get(provenance.FORMAT_NAME, stamped)))
        if written > provenance.FORMAT:
            raise ValueError(
                f"This trace has format {written}, and this pymc_gf reads up to "
                f"{provenance.FORMAT}. Upgrade pymc_gf."
            )
        # `nutpie.sample` by itself writes no data of the model, in any format.
        by_pymc = self.posterior.attrs.get("inference_library") == "pymc"
        has_data = len(self.observed_data) or len(self.constant_data)
        #: Whether it is known to be in format 1 or 2.
        self.is_old = not written and bool(has_data or (by_pymc and hasattr(whole, "sample_stats")))
        #: Why some variables' draws are left out, or are lacking, by name.
        self.unusable: dict[str, str] = {}
        #: For each variable with known places, the stored row of each present one. None if the
        #: places are others.
        self.rows: dict[str, Ints | None] = {}
        records = [] if model is None else records_in(model)
        self._fields = {field.name for record in records for field in fields_of(record)}
        self._fields |= {r.white_noise.name for r in records if r.white_noise is not None}
        for record in records:
            self._match(record)
        for record in records:
            if (rows := self.rows.get(record.name)) is not None and not is_identity(rows):
                self.forget_order(record, len(rows))
                self._sort_data(rows)
        for record in records:
            if record.is_prior:
                record.process._restore(record, self)

    def stored(self, record: Record, key: str) -> Any:
        """Return the array that the trace carries for a `record` under this `key`, or None."""
        return provenance.stored_array(record, key, self.constant_data)

    def _match(self, record: Record) -> None:
        if (crs := self.stored(record, "crs")) is not None:
            require_same_system(crs.astype(np.uint8).tobytes().decode(), record.crs, "X")
        labels, stacking = self.stored(record, "labels"), record.stacking
        now = None if stacking is None else stacking.labels
        if self.stored(record, "places") is not None and not np.array_equal(labels, now):  # type: ignore[arg-type]
            raise ValueError(
                f"The stack {record.name!r} was sampled with the fields {labels}, and this model "
                f"has {now}. Give `prior` the `index` and `n_outputs` of the fit, and new ones "
                "to `conditional` or `predict_posterior`."
            )
        if (old := provenance.stored_rows(record, self.constant_data)) is None:
            if record.is_prior and not provenance.fits_stamp(record, self.posterior):
                raise ValueError(
                    f"{record.name!r} was sampled at other places or on another mesh, or in "
                    "another order. Pass all that the sampler returned, not its posterior alone."
                )
            return
        new = np.column_stack([present_value(one) for one in provenance.rows_of(record).values()])
        rows = match_rows(old, new)
        if rows is not None and (data := self._observations(len(new))):
            # Rows at one place may still differ in what was observed there.
            then, present = zip(*data, strict=True)
            finer = match_rows(np.column_stack([old, *then]), np.column_stack([new, *present]))
            rows = rows if finer is None else finer
        self.rows[record.name] = rows

    def _observations(self, count: int) -> list[tuple[Floats, Floats]]:
        """Return the stored and the present values of observed vectors of this length."""
        pairs = (
            (self.observed_data[rv.name].values, present_value(self.model.rvs_to_values[rv]))
            for rv in self.model.observed_RVs
            if rv.name in self.observed_data
        )
        return [pair for pair in pairs if all(np.shape(one) == (count,) for one in pair)]

    def require_places(self, record: Record) -> Ints | None:
        """Return the stored row of each present one, or None if the places are not known."""
        if record.name not in self.rows:
            return None
        if (rows := self.rows[record.name]) is None:
            raise self.other_places(record)
        return rows

    def other_places(self, record: Record) -> ValueError:
        """Return the error for a variable that the trace has at other places."""
        what = "`X`" if record.index is None else "`X` or `index`"
        return ValueError(
            f"{what} has changed since {record.name!r} was sampled: these are other places, and "
            "not the same in another order. Build the model on the fitted places, or set them "
            "back, and give new ones to `conditional` or `predict_posterior`."
        )

    def has(self, variable: Tensor | None) -> bool:
        return variable is not None and variable.name in self.posterior

    def width(self, variable: Tensor) -> int:
        """Return the length of the last axis of a stored `variable`."""
        return self.posterior[variable.name].transpose("chain", "draw", ...).shape[-1]

    def reorder(self, variable: Tensor, columns: Ints) -> None:
        """Take these `columns` of the last axis of a `variable`, if it is stored."""
        if self.has(variable) and not is_identity(columns):
            array = self.posterior[variable.name].variable.transpose("chain", "draw", ...)
            self.put(variable, array.values[..., columns])

    def put(self, variable: Tensor, draws: Floats) -> None:
        """Store `draws` of a `variable`, whose first axes are the chain and the draw."""
        dims = [f"{variable.name}_restored_{axis}" for axis in range(draws.ndim - 2)]
        self.posterior[variable.name] = ("chain", "draw", *dims), draws

    def drop(self, variable: Tensor, reason: str | None = None) -> None:
        """Leave a `variable` out. With a `reason`, what needs it is refused."""
        self.posterior = self.posterior.drop_vars(variable.name, errors="ignore")
        if reason is not None:
            self.unusable[variable.name] = reason

    def thin(self) -> np.random.Generator:
        """Keep only the draws that the caller will use. Return a generator for further draws."""
        rng, chains = np.random.default_rng(self._seed), self.posterior.sizes["chain"]
        if self._draws is not None:
            chosen = rng.permutation(self.posterior.sizes["draw"])[: -(-self._draws // chains)]
            self.posterior = self.posterior.isel(draw=np.sort(chosen))
        return rng

    def check_noise(self, record: Record, field: Tensor, same_order: bool) -> None:
        """Leave out a prior's white noise, unless it gives the `field` that was sampled."""
        noise = field if record.white_noise is None else record.white_noise
        plan = self.stored(record, "plan")
        remedy = f"Fit with {field.name!r} among `var_names`."
        if not self.has(noise):
            if self.stored(record, "places") is not None:
                self.unusable[noise.name] = f"The posterior lacks it. {remedy}"
        elif noise is field:
            return
        elif plan is None and not self.is_old:
            if not self.has(field):
                warnings.warn(
                    f"{field.name!r} is computed again from {noise.name!r}, and a posterior alone "
                    "does not say whether that gives the fitted field. Pass all that the sampler "
                    f"returned, or include {field.name!r}.",
                    stacklevel=5,
                )
        elif not (same_order and np.array_equal(plan, provenance.plan_of(record))):
            why = "was sampled with another order of rows, method, mesh or release of pymc_gf"
            if not any(map(self.has, fields_of(record))):
                raise ValueError(
                    f"The trace has {noise.name!r} but not {field.name!r}. That noise {why}, and "
                    f"would give an unrelated field here. {remedy}"
                )
            self.drop(noise, f"It {why}. Leave the data behind {field.name!r} as they were.")

    def forget_order(self, record: Record, count: int) -> None:
        """Deal with all else that has an axis of this length, whose order has changed."""
        for variable in (*self.model.free_RVs, *self.model.deterministics):
            if self.has(variable) and variable.name not in self._fields:
                sizes = self.posterior[variable.name].sizes
                if any(sizes[dim] == count for dim in sizes if dim not in ("chain", "draw")):
                    reason = (
                        f"It may have an entry for each place of {record.name!r}, and those are "
                        "now in another order. Build the model in the order of the fit."
                    )
                    self.drop(variable, reason if variable in self.model.free_RVs else None)

    def _sort_data(self, rows: Ints) -> None:
        """Data that have only been sorted along with the places have not changed."""
        now = {data.name: data for data in self.model.data_vars}
        now |= {rv.name: self.model.rvs_to_values[rv] for rv in self.model.observed_RVs}
        for group in (self.constant_data, self.observed_data):
            for name in [name for name in group if inputs.can_change(now.get(name))]:
                then, value = group[name].variable, present_value(now[name])
                axes = [axis for axis, size in enumerate(then.shape) if size == len(rows)]
                if any(np.array_equal(then.values.take(rows, axis), value) for axis in axes):
                    group[name] = then.copy(data=np.array(value))

    def require(self, outputs: Sequence[Tensor], given: Iterable[Tensor]) -> None:
        """Refuse `outputs` that need a variable with no usable draws, besides those `given`."""
        given = set(given)
        for variable in ancestors(outputs, given):
            if variable.name in self.unusable and variable not in given:
                raise ValueError(
                    f"This needs draws of {variable.name!r}. {self.unusable[variable.name]}"
                )

    def as_fitted(self, records: Sequence[Record]) -> list[Record]:
        """Return `records` with the jitter and the method that the trace was fitted with."""
        old = as_float64(_OLD_JITTER)
        records = [one.by(provenance.refined_method(one, self.posterior)) for one in records]
        return [
            replace(one, jitter=old) if self.is_old and is_default(one.jitter) else one
            for one in records
        ]

    def fitted_jitters(self, tensors: Sequence[Tensor]) -> dict[Tensor, Tensor]:
        """Return what the fit had in place of each jitter behind `tensors`, if that differs."""
        return dict.fromkeys(defaults_in(tensors) if self.is_old else (), as_float64(_OLD_JITTER))
