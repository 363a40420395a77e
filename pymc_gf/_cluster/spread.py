"""The data of one variable on a cluster, and the way back to a client after pickling."""

import os
import uuid
import warnings
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from scipy import linalg

from .._numerics.jit import Floats
from . import table
from .recipe import Recipe

_NO_CLIENT = (
    "This model's density is on a Dask cluster, and it has no client in this process. After "
    "unpickling, set `gp.client = client`, or use the model once inside `with client.as_current():`"
    ". With `pm.sample`, pass `cores=1`."
)
_by_key: "weakref.WeakValueDictionary[str, Spread]" = weakref.WeakValueDictionary()


def task_key(name: str) -> str:
    return f"pymc_gf{name}-{uuid.uuid4().hex}"


class Session:
    """The futures of some `arrays` on one `client`. Dask makes any of them again if it is lost."""

    def __init__(self, client: Any, arrays: tuple[Any, ...]) -> None:
        self.client, self.process = client, os.getpid()
        sources = (
            client.compute(array) if hasattr(array, "dask") else self.submit(np.asarray, array)
            for array in arrays
        )
        self.rows = self.submit(table.observed_rows, *sources)
        self.table: Any = None
        self.recipe: Any = None
        #: The evaluations whose shards the workers hold.
        self.residents: weakref.WeakSet[Any] = weakref.WeakSet()

    def submit(self, task: Callable[..., Any], *arguments: Any, home: str | None = None) -> Any:
        """Return the future of a task, which runs on the worker `home` while that lives."""
        where = {} if home is None else {"workers": [home], "allow_other_workers": True}
        name = getattr(task, "__name__", type(task).__name__)
        with warnings.catch_warnings():
            # Only what is part of a task, and not scattered, can be made again.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(task, *arguments, key=task_key(f"_{name}"), **where)


def _unpickled(pickled: bytes) -> Any:
    # A task of ours makes a worker import the package at once. Two threads doing so can deadlock.
    return cloudpickle.loads(pickled)


class Distance(NamedTuple):
    """How near and far are told: the arguments of `measure`."""

    metric: Any
    columns: tuple[int, ...]


class Spread:
    """The `arrays` are `X`, `y` and the noise's sd by row: NumPy or Dask arrays.

    An Op names it by its `key`, since PyTensor keeps Ops for ever. It lives as long as its graph.
    """

    def __init__(self, client: Any, arrays: tuple[Any, ...], distance: Distance) -> None:
        self.key, self.arrays, self.distance = uuid.uuid4().hex, arrays, distance
        self._session: Session | None = Session(client, arrays)
        summary = self._session.submit(table.summarise, self._session.rows).result()
        self.summary = summary._replace(sample=summary.sample.copy())
        _by_key[self.key] = self

    def adopt(self, recipe: Recipe, trial: Floats, coefficients: int) -> None:
        """Take the recipe, and choose an orthonormal basis for a mean with so many coefficients."""
        self._recipe, self.to_basis, self.mixing = recipe, np.empty((0, 0)), np.ones((1, 1))
        if coefficients:
            session = self.session()
            root = session.submit(table.basis_root, session.rows, session.recipe, trial).result()
            lengths = np.linalg.norm(root, axis=0)
            lengths[lengths == 0] = 1.0
            _, strengths, right = np.linalg.svd(root / lengths, full_matrices=False)
            kept = strengths > 1e-12
            #: Turns the coefficients into those of that basis.
            self.to_basis = strengths[kept, None] * right[kept] * lengths
            #: Turns the recipe's vectors into the residual and that basis.
            self.mixing = linalg.block_diag(1.0, right[kept] / strengths[kept, None] / lengths)

    def attach(self, client: Any) -> None:
        self._session = Session(client, self.arrays)

    def session(self) -> Session:
        """Return the futures on the present client."""
        if self._session is None:
            from distributed import Client

            try:
                self.attach(Client.current(allow_global=False))
            except ValueError:
                raise RuntimeError(_NO_CLIENT) from None
        if (session := self._session) is None or session.process != os.getpid():
            raise RuntimeError(_NO_CLIENT)
        if session.table is None:
            # The table comes last, since it marks the session as complete.
            session.recipe = session.submit(_unpickled, cloudpickle.dumps(self._recipe))
            session.table = session.submit(table.SiteTable, session.rows, *self.distance)
        return session

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_session": None, "_original": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # A copy in the same process shares the original's futures, and keeps that alive.
        self._original = _by_key.setdefault(self.key, self)


def find(key: str) -> Spread:
    if (found := _by_key.get(key)) is None:
        raise RuntimeError(_NO_CLIENT)
    return found
