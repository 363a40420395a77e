"""Running sums of outer products in a compressed form, and what the estimators share."""

import copy
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any, Protocol, Self

import numpy as np

from .._graph import inputs
from .._numerics import threads
from .._numerics.jit import Floats
from .._processes.base import workers

# Values in a batch that is transformed at once.
_BATCH = 1 << 21


class Space(Protocol):
    """A linear space of symmetric matrices, each a vector of `size` entries."""

    size: int

    def add_outer(self, batch: Floats, entries: Floats) -> None:
        """Add the projection of ``batch.T @ batch`` to `entries`."""


class Moments:
    """The count, mean and scatter of samples. Joining them by Chan's rule loses no digits."""

    def __init__(self, space: Space, centre: bool) -> None:
        self._space, self._centre = space, centre
        self.count, self.mean, self._scatter = 0, np.zeros(1), np.empty(0)

    def _join(self, count: int, mean: Floats) -> list[Floats]:
        """Take in the count and mean of more samples. Return the row that their offset adds."""
        if not self.count:
            self._scatter = np.zeros(self._space.size)
        step, before = mean - self.mean, self.count
        self.count += count
        self.mean = self.mean + step * (count / self.count)
        weight = np.sqrt(before * count / self.count)
        return [weight * step[None]] if self._centre and before else []

    def add(self, batch: Floats) -> None:
        mean = batch.mean(axis=0)
        rows = [batch - mean if self._centre else batch, *self._join(len(batch), mean)]
        self._space.add_outer(np.concatenate(rows), self._scatter)

    @property
    def sums(self) -> tuple[int, Floats, Floats]:
        return self.count, self.mean, self._scatter

    def merge(self, count: int, mean: Floats, scatter: Floats) -> None:
        """Take in the `sums` of other samples."""
        if count:
            for row in self._join(count, mean):
                self._space.add_outer(row, self._scatter)
            self._scatter += scatter

    def blank(self) -> "Moments":
        return Moments(self._space, self._centre)

    def covariance(self, level: int) -> Floats:
        if self.count <= self._centre:
            hint = "; with a known mean of zero, `remove_mean=False` needs one" * self._centre
            raise ValueError(
                f"Level {level} has {self.count} sample(s). Add at least {1 + self._centre}{hint}."
            )
        return self._scatter / (self.count - self._centre)


def batches(samples: Any, width: int, name: str = "samples", like: int = 0) -> Iterator[Floats]:
    """Yield checked batches of bounded size, from an array or from a stream of arrays.

    They are cut as those of the width `like` would be, if that is given.
    """
    is_array = hasattr(samples, "shape") or not isinstance(samples, Iterable)
    if isinstance(samples, list | tuple) and samples and np.ndim(samples[0]) == 0:
        is_array = True
    for given in [samples] if is_array else samples:
        # Arrays on disk are read a part at a time.
        if getattr(given, "ndim", 0) != 2:
            given = np.atleast_2d(inputs.numbers(given, name))
        if given.ndim != 2 or given.shape[1] != width:
            raise ValueError(
                f"`{name}` has a batch of shape {given.shape}. Give one row a sample: shape "
                f"(samples, {width})."
            )
        rows = max(8, _BATCH // (like or width))
        for first in range(0, given.shape[0], rows):
            batch = inputs.numbers(given[first : first + rows], name)
            inputs.require_finite(batch, name, axis=1)
            yield batch


class Estimator(ABC):
    """Holds the `_moments` that `_take` fills."""

    _moments: list[Moments]

    def __init__(self, *settings: Any) -> None:
        digest = hashlib.blake2b(type(self).__name__.encode())
        for setting in settings:
            digest.update(np.ascontiguousarray(setting, np.float64).data)
        self._settings = digest.digest()

    @abstractmethod
    def _take(self, *work: Any) -> None:
        """Add one batch."""

    def _blank(self) -> Self:
        blank = copy.copy(self)
        blank._moments = [moments.blank() for moments in self._moments]
        return blank

    def _run(self, work: Iterable[tuple[Any, ...]], client: Any) -> Self:
        """Add all of `work`, or if any of it is refused, none."""
        fresh = self._blank()
        if client is None:
            with threads.single_blas():
                for item in work:
                    fresh._take(*item)
        else:
            for sums in workers.in_order(client, _sums_of, self._blank(), work):
                fresh._merge_sums(sums)
        return self.merge(fresh)

    def _merge_sums(self, sums: list[tuple[int, Floats, Floats]]) -> None:
        for mine, theirs in zip(self._moments, sums, strict=True):
            mine.merge(*theirs)

    def merge(self, other: Self) -> Self:
        """Take in the samples of another estimator.

        Parameters
        ----------
        other
            One of the same class and settings.

        Returns
        -------
        self
        """
        if other is self:
            raise ValueError("An estimator cannot be merged with itself: its samples are in it.")
        if getattr(other, "_settings", None) != self._settings:
            raise ValueError(
                "These estimators differ in their kind, points or settings. Make both alike."
            )
        # Ctrl-C must not leave half of the samples in, so the sums are joined in a copy.
        merged = self._blank()
        for part in (self, other):
            merged._merge_sums([moments.sums for moments in part._moments])
        self._moments = merged._moments
        return self


def _sums_of(blank: Estimator, *work: Any) -> list[tuple[int, Floats, Floats]]:
    partial = blank._blank()
    partial._take(*work)
    return [moments.sums for moments in partial._moments]
