"""The shards of one method on a cluster, and the tasks of one evaluation."""

import threading
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from .._methods.sparse import SparseCholesky
from .._methods.sparse.vecchia import plan_bytes
from .._numerics.jit import Floats
from . import shard
from .shard import ShardInput, SumAdjoints
from .spread import Session, Spread

# Each thread gets this many shards, unless they would then have fewer or more rows than these.
_SHARDS_A_THREAD, _LEAST_ROWS, _MOST_ROWS = 4, 500, 400_000
# For each row: the bytes of the table on a worker that plans, and those of a shard but its plan.
_TABLE_BYTES, _ROW_BYTES = 120, 100
# The fewest bytes that an H-matrix takes for each row, over the square of `rho`.
_LEAST_TREE_BYTES = 300


def _room(dask_worker: Any) -> float:
    """Return the bytes that a worker holds before it spills them to disk, or pauses."""
    manager = dask_worker.memory_manager
    share = manager.memory_target_fraction or manager.memory_pause_fraction or 1.0
    return (manager.memory_limit or np.inf) * share


class _Last(NamedTuple):
    """The last evaluation."""

    parameters: Floats
    held: list[Any]  #: The futures of what each shard keeps of it.
    logdet: float
    gram: Floats


class Evaluation:
    """It keeps the last factorisation on the workers, for its gradient."""

    def __init__(self, spread: Spread, method: Any) -> None:
        self.spread, self.method, self._lock = spread, method, threading.RLock()
        self._session: Session | None = None
        self._last: _Last | None = None
        self.held = 0.0  #: The bytes of its shards and their factors.
        self.session()

    def session(self) -> Session:
        """Return the session, after planning the shards on it if that is still to be done."""
        with self._lock:
            if (session := self.spread.session()) is not self._session:
                self._plan(session)
                self._session, self._last = session, None
                session.residents.add(self)
            return session

    def _plan(self, session: Session) -> None:
        client, rows, method = session.client, self.spread.summary.size, self.method
        if not (threads := sum(client.nthreads().values())):
            raise RuntimeError("The cluster has no workers. Call `client.wait_for_workers` first.")
        is_vecchia = isinstance(method, SparseCholesky)
        each = plan_bytes(method.n_neighbors) if is_vecchia else _LEAST_TREE_BYTES * method.rho**2
        self._require(session, rows * (each + _ROW_BYTES), rows * _TABLE_BYTES)
        count = max(min(_SHARDS_A_THREAD * threads, rows // _LEAST_ROWS), -(-rows // _MOST_ROWS))
        division = session.submit(shard.Division, session.table, method, count)
        outline = session.submit(attrgetter("below", "weights"), division)
        self._below, self._weights = outline.result()
        self._homes: list[Any] = [None] * len(self._below)
        self.shards = [
            session.submit(shard.Shard, session.table, division, index, session.recipe, home=home)
            for index, home in enumerate(self._placed(client))
        ]
        placed = zip(self.shards, self._homes, strict=True)
        found = [session.submit(attrgetter("facts"), one, home=home) for one, home in placed]
        self.facts = client.gather(found)
        held = sum(facts.held for facts in self.facts)
        self._require(session, held, max(facts.passing for facts in self.facts))
        self.held = held

    def _require(self, session: Session, held: float, passing: float) -> None:
        """Refuse shards that would hold so many bytes, with so many more on each worker."""
        rooms = list(session.client.run(_room).values())
        others = sum(resident.held for resident in session.residents)
        if (each := (held + others) / len(rooms) + passing) > min(rooms):
            raise MemoryError(
                f"{self.method} on {self.spread.summary.size:,} rows needs about "
                f"{each / 1e9:.3g} GB on each of the {len(rooms)} workers, of which other settings "
                f"hold {others / len(rooms) / 1e9:.3g}. The smallest worker has "
                f"{min(rooms) / 1e9:.3g} GB before it spills to disk or pauses. Add workers or "
                "memory, or use a coarser setting."
            )

    def _placed(self, client: Any) -> list[Any]:
        """Return a worker for each shard. Each has a run of them, so that few fronts travel."""
        threads, weights = client.nthreads(), np.array(self._weights)
        # Workers keep their turn, so that a lost or a new one moves few shards.
        seats = [worker for worker in dict.fromkeys(self._homes) if worker in threads]
        seats += sorted(set(threads) - set(seats))
        seats = [worker for worker in seats for _ in range(threads[worker])] or [None]
        middles = (np.cumsum(weights) - weights / 2) / weights.sum()
        homes = [seats[min(int(middle * len(seats)), len(seats) - 1)] for middle in middles]
        # A node above the subtrees joins the first of its children.
        for index in reversed(range(len(homes))):
            if self._below[index]:
                homes[index] = homes[self._below[index][0]]
        self._homes = homes
        return homes

    def at(self, parameters: Floats) -> _Last:
        """Return the log-determinant and the Gram matrix. The former is infinite on failure."""
        with self._lock:
            session = self.session()
            if self._last is not None and np.array_equal(parameters, self._last.parameters):
                return self._last
            self._last = None
            request = ShardInput(parameters, self.spread.mixing)
            homes = self._placed(session.client)
            held: list[Any] = [None] * len(homes)
            sums: dict[int, Any] = {}
            for k in reversed(range(len(homes))):
                below = [sums.pop(child) for child in self._below[k]]
                arguments = self.shards[k], session.recipe, request, *below
                held[k] = session.submit(shard.forward, *arguments, home=homes[k])
                sums[k] = session.submit(attrgetter("sums"), held[k], home=homes[k])
            found = session.client.gather(list(sums.values()))
            logdet, gram = sum(one.logdet for one in found), np.sum([one.gram for one in found], 0)
            if not (np.isfinite(logdet) and np.isfinite(gram).all()):
                logdet, gram = np.inf, np.eye(len(request.mixing))
            self._last = _Last(parameters.copy(), held, logdet, gram)
            return self._last

    def gradient(self, parameters: Floats, weight: float, gram_bar: Floats) -> Floats:
        """Return the gradient of ``weight * logdet + sum(gram_bar * gram)``."""
        with self._lock:
            if not np.isfinite((last := self.at(parameters)).logdet):
                return np.zeros_like(parameters)
            session, held, bars = self.session(), last.held, []
            request = ShardInput(parameters, self.spread.mixing)
            seeds, above = SumAdjoints(weight, (gram_bar + gram_bar.T) / 2), dict[int, Any]()
            for k, home in enumerate(self._homes):
                arguments = self.shards[k], session.recipe, request, held[k], seeds
                pulled = session.submit(shard.backward, *arguments, above.pop(k, None), home=home)
                bars.append(session.submit(attrgetter("parameters_bar"), pulled, home=home))
                for place, child in enumerate(self._below[k]):
                    above[child] = session.submit(shard.handed_to, pulled, place, home=home)
            return np.sum(session.client.gather(bars), axis=0)
