"""The lengthscales of a model's kernels, and the range in which each can explain the data."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.gp import cov
from scipy.spatial import KDTree

from ..._graph import inputs
from ..._graph.pymc_internals import factors_of
from ..._graph.tools.tensors import as_float64
from ..._numerics.jit import Floats
from ..._processes.accuracy.subset import graded_rows
from ..._processes.base.posterior import Evaluator
from ..._processes.base.records import Record, records_in
from ..._processes.kernel_process import KernelProcess
from ..._processes.spde.kernel import MeshKernel
from ...cov import Gneiting, GreatCircle, Rotated
from ..target import Target

# The spacing is measured among so many points, half of which lie in one patch.
_SAMPLE = 4000


class Lengthscale(NamedTuple):
    """One kernel's lengthscale, or its lengthscale for each axis. All are logs."""

    at: Callable[[Floats], Floats]  #: As a function of the parameters.
    low: Floats  #: The spacing of the points. Below that, a field is white noise.
    high: Floats  #: Their extent. Above that, a field is a trend.


def _in_kernel(kernel: Any, X: Floats) -> Iterator[tuple[Any, Floats]]:
    """Yield each lengthscale in `kernel`, with the coordinates that it divides."""
    if isinstance(kernel, MeshKernel):
        if kernel.domain.mesh is not None and hasattr(kernel.spectrum, "ls"):
            yield pt.exp(pt.log(kernel.spectrum.ls).mean()), kernel.domain.everywhere
    elif isinstance(kernel, cov.Add | cov.Prod):
        for factor in factors_of(kernel):
            yield from _in_kernel(factor, X)
    elif isinstance(kernel, cov.Kron):
        blocks = np.split(X, np.cumsum(kernel.input_dims)[:-1], axis=1)
        for factor, block in zip(factors_of(kernel), blocks, strict=True):
            yield from _in_kernel(factor, block)
    elif isinstance(kernel, cov.Exponentiated):
        yield from _in_kernel(kernel.kernel, X)
    elif isinstance(kernel, cov.ScaledCov | Rotated):
        yield from _in_kernel(kernel.cov_func, X[:, kernel.active_dims])
    elif isinstance(kernel, GreatCircle):
        yield kernel._shape.ls, X[:, kernel.active_dims]
    elif isinstance(kernel, Gneiting):
        yield kernel.ls_space, X[:, kernel.active_dims[:-1]]
        yield kernel.ls_time, X[:, kernel.active_dims[-1:]]
    elif isinstance(kernel, cov.Stationary) and not isinstance(kernel, cov.Periodic):
        yield kernel.ls, X[:, kernel.active_dims]


def _in_record(record: Record) -> Iterator[tuple[Any, Floats]]:
    if isinstance(record.process, KernelProcess):
        yield from _in_kernel(record.cov_func, inputs.coordinates(record.data.X)[1])
    else:
        for kernel in record.process._mesh_kernels():
            yield from _in_kernel(kernel, np.empty(0))


def _range(points: Floats, count: int) -> Floats | None:
    """Return the logs of the spacing and the extent, for `count` lengthscales, if there are any."""
    extent = np.ptp(points, axis=0)
    if count != len(extent):
        extent = np.full(1, np.linalg.norm(extent))
    if not extent.any():
        return None
    scaled = points / (extent := np.where(extent > 0, extent, extent.max()))
    sites = np.unique(scaled[graded_rows(scaled, _SAMPLE)], axis=0)
    spacing = min(np.quantile(KDTree(sites).query(sites, k=2)[0][:, 1], 0.25), 1.0)
    return np.log([spacing * extent, extent])


def _logs(evaluator: Evaluator, target: Target, theta: Floats) -> Floats:
    return np.log(evaluator(target.constrained(theta))[0]).ravel()


def lengthscales_in(model: pm.Model, target: Target) -> list[Lengthscale]:
    """Return those that depend on the parameters. One that kernels share comes once."""
    names, found = list(target.constrained(target.start)), {}
    moved = target.start + np.random.default_rng(0).uniform(0.05, 0.1, len(target.start))
    for record in records_in(model):
        for ls, points in _in_record(record):
            try:
                evaluator = Evaluator([as_float64(ls)], record.scope, names)
            except ValueError:
                continue  # It belongs to a field that is drawn forward, and that no data see.
            logs = (at := partial(_logs, evaluator, target))(moved)
            if evaluator.names and (ends := _range(points, len(logs))) is not None:
                found[logs.tobytes()] = Lengthscale(at, *ends)
    return list(found.values())
