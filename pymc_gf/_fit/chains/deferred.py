"""The variables of a trace that are computed only if someone reads them.

PyMC's own functions need a field's white noise, and nothing else does. Finding it can take longer
than the fit. So the chains record the sampler's state in its place, and the trace gets a lazy array
of the kind that xarray reads from files.
"""

import math
import threading
from collections.abc import Collection
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from ..._numerics import recycling, threads
from ..._numerics.jit import Floats
from ..._numerics.sections import holding
from ..._processes.base.stored import NOISE_SUFFIX, SERIES_ERROR_SUFFIX
from ..samplers.draw import BLOCK_NUMBERS, Draw
from ..target import Target
from .outputs import Outputs
from .white_noise import interpolated_noise

#: The name under which the chains record the parameters and the latent variables, as one vector.
STATE = "pymc_gf_state_"


class Deferred:
    """Those among the `names` that are white noise, or the error of the series that colours it."""

    def __init__(self, model: pm.Model, target: Target, names: Collection[str]) -> None:
        noises = {} if target.latent is None else target.latent.noise_shapes
        errors = {name.removesuffix(NOISE_SUFFIX) + SERIES_ERROR_SUFFIX: () for name in noises}
        self.shapes = {name: shape for name, shape in (noises | errors).items() if name in names}
        self._model, self._target = model, target
        # It holds the values that `pm.Data` has now.
        self._outputs = Outputs(model, target, list(self.shapes))

    def compute(self, states: Floats) -> dict[str, Floats]:
        """Return each variable, with a first axis for the rows of `states`."""
        target, rng = self._target, np.random.default_rng(0)
        found = {
            name: np.empty((len(states), *shape), self._model[name].dtype)
            for name, shape in self.shapes.items()
        }
        blocks = np.array_split(np.arange(len(states)), math.ceil(states.size / BLOCK_NUMBERS))
        with threads.single_blas(), np.errstate(all="ignore"):
            for rows in blocks:
                thetas, X = np.hsplit(states[rows], [len(target.start)])
                noises = interpolated_noise(target, self.shapes, thetas, X)
                for k, row in enumerate(rows):
                    known = {name: noise[k] for name, noise in noises.items()}
                    for name, value in self._outputs(Draw(thetas[k], X[k]), rng, known).items():
                        found[name][row] = value
        assert target.latent is not None
        target.latent.problem.release()
        recycling.free_idle()
        return found

    def put_in(self, draws: xr.Dataset) -> xr.Dataset:
        """Return a chain's `draws` with lazy variables in place of the state."""
        state, variables, coords = draws[STATE], {}, {}
        source = _Source(self, state.values)
        for name, shape in self.shapes.items():
            given = self._model.named_vars_to_dims.get(name) or [None] * len(shape)
            dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(given)]
            for dim, size in zip(dims, shape, strict=True):
                coords[dim] = np.array(self._model.coords.get(dim) or range(size))
            array = _Array(source, name, (*state.shape[:2], *shape), self._model[name].dtype)
            variables[name] = (*state.dims[:2], *dims), indexing.LazilyIndexedArray(array)
        lazy = xr.open_dataset(xr.Dataset(variables), engine=_Opener)  # type: ignore[arg-type]
        rest = draws.drop_dims(state.dims[2])
        coords = {dim: labels for dim, labels in coords.items() if dim not in rest.coords}
        return rest.assign(lazy.variables).assign_coords(coords)


class _Source:
    """Computes all deferred variables at the first call, and then lets go of the model."""

    def __init__(self, deferred: Deferred, states: Floats) -> None:
        self._task: tuple[Deferred, Floats] | None = deferred, states
        self._found: dict[str, Floats] = {}
        self._lock = threading.Lock()

    def __call__(self, name: str) -> Floats:
        return holding(self._lock, self._computed)[name]

    def _computed(self) -> dict[str, Floats]:
        if self._task is not None:
            deferred, states = self._task
            self._found = deferred.compute(states.reshape(-1, states.shape[-1]))
            self._task = None
        return self._found


class _Array(BackendArray):
    def __init__(self, source: Any, name: str, shape: tuple[int, ...], dtype: Any) -> None:
        self._source, self._name, self.shape, self.dtype = source, name, shape, np.dtype(dtype)

    def __getitem__(self, key: Any) -> Any:
        values, basic = self._source(self._name).reshape(self.shape), indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, values.__getitem__)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the numbers, and so needs no model."""
        return indexing.as_indexable, (self._source(self._name).reshape(self.shape),)


class _Opener(BackendEntrypoint):
    """What xarray opens, it keeps once it is read, and copies when it is written to."""

    def open_dataset(self, filename_or_obj: Any, *, drop_variables: Any = None) -> xr.Dataset:
        return filename_or_obj
