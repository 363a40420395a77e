"""Which fields of a stack are sampled, which the rows read, and how the others follow from them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.raise_op import Assert

from ..._graph import inputs
from ..._graph.ops.banded import band_product, band_solve
from ..._graph.tools.evaluate import present_value
from ..._graph.tools.tensors import Tensor
from ..._numerics.jit import Ints
from .across import Across, as_across


class Selection(NamedTuple):
    """The fields that some points read."""

    added: Ints  #: The labels among them that were not sampled.
    #: For each point, or without an `index` for each label: its place after the sampled and added.
    places: Any
    index: Any  #: The label of each point, or None if they read all fields.

    def pick(self, fields: Tensor, columns: Any) -> Tensor:
        """Return what the points read of `fields`. `columns` has a first axis for the points."""
        if self.index is None:
            return fields[self.places][:, columns]
        places = self.places if columns.ndim == 1 else self.places[:, None]
        return fields.ravel()[places * fields.shape[1] + columns]

    def own_mean(self, mean: Tensor) -> Tensor:
        """Return the points' prior `mean`, which may be given for each field."""
        if self.index is None or mean.ndim == 1:
            return mean
        return mean[self.index, pt.arange(mean.shape[1])]


@dataclass(frozen=True, eq=False)
class Stacking:
    """Of a stack of `count` fields, those with these `labels` are sampled: all that a row reads."""

    across: Across
    count: int
    labels: Ints
    whitener: Tensor  #: The bands of the inverse of the Cholesky factor of their covariance.

    @classmethod
    def of(cls, count: int, across: Any, index: Any, rows: int) -> "Stacking":
        """Return the stacking for the arguments of a prior."""
        across, labels = as_across(across, count), np.arange(count)
        if index is None and count == 1:
            raise ValueError("`across` needs several fields. Give their number as `n_outputs`.")
        if index is not None:
            now = _labels_in(index, rows, count, f"`n_outputs` is {count}")
            labels = labels if inputs.can_change(index) else np.unique(now)
        return cls(across, count, labels, across._whitener(labels))

    @property
    def band(self) -> int:
        """As in the engine's `Stack`, or zero if the fields are independent."""
        return min(self.across._band, max(len(self.labels) - 1, 1))

    @property
    def ok(self) -> Tensor:
        return abs(self.whitener).sum() < np.inf

    def mix(self, independent: Tensor) -> Tensor:
        """Return the sampled fields, a row each, from as many independent ones."""
        return band_solve(self.whitener, independent) if self.band else independent

    def unmix(self, fields: Tensor) -> Tensor:
        return band_product(self.whitener, fields) if self.band else fields

    def choose(self, index: Any, rows: int) -> Selection:
        """Return the fields that so many points read by their `index`, or all for None."""
        wanted, count = np.arange(self.count), self.across._count
        if index is not None:
            wanted = _labels_in(index, rows, count, f"`across` covers {count} fields")
        if changes := inputs.can_change(index):
            wanted = np.arange(max(self.count, int(wanted.max()) + 1))
        added = np.setdiff1d(wanted, self.labels)
        every = np.append(self.labels, added)
        order = np.argsort(every)
        places = order[every[order].searchsorted(wanted)]
        if not changes:
            return Selection(added, places, None if index is None else wanted)
        valid = ((index >= 0) & (index < len(wanted)) & pt.eq(index % 1, 0)).all()
        index = Assert(f"`index` must stay among 0 to {len(wanted) - 1}.")(index, valid)
        return Selection(added, pt.constant(places)[index.astype("int64")], index.astype("int64"))

    def extend(self, fields: Tensor, added: Ints, fresh: Callable[[int], Tensor] | None) -> Tensor:
        """Return the sampled `fields` and then the `added` ones, or without `fresh` their means.

        `fresh` returns so many new, independent fields.
        """
        if not len(added):
            return fields
        new = None if fresh is None else fresh(len(added))
        return pt.concatenate([fields, self.across._others(self.labels, fields, added, new)])

    def variances(self, added: Ints) -> tuple[Tensor, Tensor]:
        """Return what the sampled fields explain of each one's variance, and what they leave."""
        explained, left = self.across._variance(self.labels), pt.zeros(len(self.labels), "float64")
        if not len(added):
            return explained, left
        rest = self.across._left(self.labels, added)
        others = self.across._variance(added) - rest
        return pt.concatenate([explained, others]), pt.concatenate([left, rest])


def _labels_in(index: Any, rows: int, count: int | None, limit: str) -> Ints:
    """Return the labels that `index` has now. If there is a `count`, they must lie below it."""
    now = present_value(inputs.as_tensor(index, "index"))
    if now is None:
        raise ValueError("`index` depends on random variables. Give an array or `pm.Data`.")
    if now.shape != (rows,):
        raise ValueError(
            f"`index` has shape {now.shape} but there are {rows} points. Give one field's number "
            "for each."
        )
    remedy = "Count the fields from zero, as `year - year.min()` does."
    if (bad := np.flatnonzero(~(np.isfinite(now) & (now >= 0) & (now == np.floor(now))))).size:
        raise ValueError(f"`index` is {now[bad[0]]:g} in row {bad[0]}. {remedy}")
    if count is not None and now.max() >= count:
        raise ValueError(f"`index` is {now.max():g} in row {now.argmax()}, but {limit}. {remedy}")
    return now.astype(np.int64)


def refuse_index(index: Any) -> None:
    """Refuse an `index` for a field that is no stack."""
    if index is not None:
        raise ValueError("`index` needs a stack. Give `across` or `index` to `prior` too.")


def require_diag(diag: bool) -> None:
    if not diag:
        raise ValueError("For a stack, pass `diag=True`. `conditional` gives joint draws.")
