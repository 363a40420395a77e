"""The stored draws of a mesh prior, as draws at the vertices of the mesh at hand."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from ..._factorize.covariance import NOT_POSITIVE_DEFINITE
from ..._geometry.matching import is_identity, match_rows
from ..._graph import inputs
from ..._graph.tools.reference import Medians, Reference
from ..._graph.tools.tensors import Tensor, as_float64
from ..._methods.dense import Dense
from ..._numerics.jit import Floats, Ints
from ..base.data import StoredField
from ..base.distributions import ConditionalRV
from ..base.posterior import Evaluator, points_of
from ..base.provenance import MESH_KEYS, mesh_arrays
from ..base.records import Record
from ..base.traces import Trace
from ..kriging.conditioning import Evidence, Predictand, joint_gaussian
from .roots import Root, SeriesRoot

# The field at the rows is read as data with this share of its variance as noise, since there may
# be more rows than vertices.
_NOISE = 1e-8
# Old white noise gave its stored field to the series' tolerance. It must do so to this many sds.
_MOST_MISFIT = 0.1


@dataclass(frozen=True, eq=False)
class MeshData(StoredField):
    """The prior of a mesh field, which is stored at all vertices, less its mean."""

    root: Root
    vertices: Tensor  #: What is stored, in the domain's order.
    averages: bool  #: Whether the rows are weighted sums. `X` then holds the vertices.


def _other_mesh(record: Record, found: str) -> ValueError:
    return ValueError(
        f"{record.name!r} was sampled on another mesh: {found}. Build the field on that one. "
        f"A trace of format 3 has it in `constant_data`, as '{record.name}_mesh_vertices_' and "
        f"'{record.name}_mesh_cells_'. For an older one, try `Mesh.from_polygon(tolerance=0)`."
    )


def _sorted_cells(cells: Ints) -> Ints:
    cells = np.sort(cells, axis=1)
    return cells[np.lexsort(cells.T)]


def _match_vertices(record: Record, trace: Trace) -> Ints | None:
    """Return the stored vertex of each present one, or None if the trace carries no mesh."""
    now = mesh_arrays([record.process.kernel])
    old, cells = (trace.stored(record, key) for key in MESH_KEYS)
    vertices, count = now["mesh_vertices"], len(now["mesh_vertices"])
    for variable in (record.stored, record.white_noise):
        if trace.has(variable) and trace.width(variable) != count:
            raise _other_mesh(record, f"it had {trace.width(variable)} vertices, and this {count}")
    if old is None:
        return None
    if (order := match_rows(old, vertices)) is None:
        raise _other_mesh(record, f"its {len(old)} vertices are not these {count}")
    if not np.array_equal(_sorted_cells(cells), _sorted_cells(order[now["mesh_cells"]])):
        raise _other_mesh(record, "its vertices were joined otherwise")
    return order


def restore(record: Record, trace: Trace) -> None:
    """Make the `trace` hold a prior's draws at the present vertices and rows, where it can."""
    data = record.data_as(MeshData)
    f, vertices, noise = data.f, data.stored, record.white_noise
    if (order := _match_vertices(record, trace)) is not None:
        trace.reorder(vertices, order)
    if not (same_order := order is None or is_identity(order)):
        trace.forget_order(record, data.root.domain.n)
    lacks_vertices = trace.has(noise) and not trace.has(vertices)
    by_series = record.process.series is not None and data.stacking is None
    if order is None and lacks_vertices and (by_series or isinstance(data.root, SeriesRoot)):
        if vertices in ancestors(trace.wanted) and data.stacking is None:
            _color_old_noise(record, trace)
        trace.drop(noise)
    else:
        trace.check_noise(record, vertices, same_order)
    rows = None if data.averages else trace.rows.get(record.name)
    if trace.has(vertices) or trace.has(noise):
        if not is_identity(rows):
            trace.drop(f)
    elif trace.has(f):
        if not data.averages:
            trace.require_places(record)
            if trace.width(f) != record.count:
                raise trace.other_places(record)
        if rows is not None:
            trace.reorder(f, rows)
        if vertices in ancestors(trace.wanted, [f]):
            _condition(record, trace)


def _at_draws(
    fields: Tensor, record: Record, trace: Trace, *symbols: Tensor, values: Any = lambda: ()
) -> Floats:
    """Return `fields` by chain and draw. Any `symbols` get new `values` for each draw."""
    evaluator = Evaluator([fields], record.scope, list(trace.posterior.data_vars), *symbols)
    points, sizes = points_of(trace.posterior, evaluator.names), trace.posterior.sizes
    found = np.array([evaluator(point, *values())[0] for point in points])
    return found.reshape(sizes["chain"], sizes["draw"], *found.shape[1:])


def _color_old_noise(record: Record, trace: Trace) -> None:
    """Add the vertices, which a series did not store in formats 1 and 2."""
    data = record.data_as(MeshData)
    root, f = record.process.series(), data.f
    fields = root.color_at_fixed_degree(record.white_noise)[..., root.domain.position]
    trace.put(data.stored, _at_draws(fields, record, trace))
    if trace.has(f) and trace.rows.get(record.name, 0) is not None:
        # Such a trace carries no mesh, but its field at the rows shows whether this is the one.
        names = [name for name in trace.posterior.data_vars if name != f.name]
        [point] = points_of(trace.posterior, [*names, f.name], 1, 0)
        [now], then = Evaluator([f], record.scope, names)(point), point[f.name]
        if now.shape == then.shape and then.size > 1:
            misfit = np.sqrt(np.mean((np.sort(now) - np.sort(then)) ** 2))
            if misfit > _MOST_MISFIT * then.std():
                raise _other_mesh(
                    record, "its white noise does not give its values at these places"
                )


def _condition(record: Record, trace: Trace) -> None:
    """Add a draw of the vertices for each draw of the field at the rows."""
    data = record.data_as(MeshData)
    prior, stacking, vertices = record.process, data.stacking, data.stored
    (X, X_now), domain, kernel = inputs.coordinates(data.X), data.root.domain, prior.kernel
    plain = data.index is None and not data.averages
    if plain and np.array_equal(X_now, domain.everywhere):
        return trace.put(vertices, _at_draws(data.f - prior._mean(None, None), record, trace))
    if not prior._rows_suffice(record):
        raise ValueError(
            f"The trace has {record.name!r} only at its rows. That suffices for a Matern field at "
            f"points, with no `index`. For this one, fit with {vertices.name!r} among `var_names`."
        )
    rng, residual = trace.thin(), data.f - prior._mean(data.X, None)
    residual = residual if stacking is None else stacking.unmix(residual)
    evidence = Evidence(X, as_float64(residual), kernel, pm.gp.cov.WhiteNoise(0.0))
    (at, at_now), noise = inputs.coordinates(domain.everywhere), _NOISE * kernel.nominal_variance()
    reference, white = Reference(Medians(trace.posterior)), pt.dtensor3()
    joint = joint_gaussian(
        Dense(), evidence, Predictand(kernel, False), at, at_now, noise, noise, reference
    )
    rows = pt.atleast_2d(evidence.residual)
    fields = ConditionalRV.transform(joint, white[0], white[1], pt.zeros(domain.n), rows)
    fields = fields if stacking is None else stacking.mix(fields)
    fields = fields[0] if residual.ndim == 1 else fields
    shape = 2, record.n_outputs, len(X_now) + domain.n
    draws = _at_draws(fields, record, trace, white, values=lambda: [rng.standard_normal(shape)])
    if not np.isfinite(draws).all():
        raise np.linalg.LinAlgError(NOT_POSITIVE_DEFINITE)
    trace.put(vertices, draws)
