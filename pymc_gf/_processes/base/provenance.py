"""What a trace carries besides its draws: the places, mesh and labels that they belong to.

These are constants of the model, named ``<variable>_<key>_``. So every sampler copies them to the
trace's ``constant_data``, and they take no part in any computation.
"""

import hashlib
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors
from scipy import sparse

from ..._geometry.matching import SAME
from ..._graph import inputs
from ..._graph.tools.evaluate import present_value
from ..._graph.tools.substitution import substitute
from ..._graph.tools.tensors import Tensor
from ..._methods.dense import Dense
from ..._methods.hmatrix import HMatrix
from ..._methods.method import Method
from ..._numerics.jit import Floats
from .data import Observations
from .records import Record, records_in

#: Versions 1 and 2 carry nothing, not even this number.
FORMAT, FORMAT_NAME = 3, "pymc_gf_format_"
MESH_KEYS = "mesh_vertices", "mesh_cells"
_RELEASE = version("pymc_gf")


def rows_of(record: Record) -> dict[str, Tensor]:
    """Return what tells a variable's rows apart: their ``places``, and any stack's ``index``."""
    if record.spread_count:
        return {}
    found = {"places": record.X}
    y = record.data.y if isinstance(record.data, Observations) else None
    if isinstance(y, np.ndarray) and np.isnan(y).any():
        found["places"] = record.X[np.flatnonzero(~np.isnan(y.reshape(-1, record.count)[0]))]
    if record.index is not None:
        found["index"] = inputs.as_tensor(record.index, "index")
    return found


def plan_of(record: Record) -> Any:
    """Return a digest of the settings under which a prior's white noise gives its field."""
    text = f"{FORMAT} {_RELEASE} {record.process._plan(record)}"
    return np.frombuffer(hashlib.blake2b(text.encode(), digest_size=8).digest(), np.uint8)


def mesh_arrays(kernels: list[Any]) -> dict[str, Any]:
    """Return the vertices and cells of these kernels' meshes. A graph has nodes and edges."""
    found = {}
    for number, domain in enumerate(dict.fromkeys(kernel.domain for kernel in kernels)):
        if domain.mesh is None:
            edges = sparse.triu(domain.S).tocoo()
            cells = domain.order[np.column_stack([edges.row, edges.col])]
        else:
            cells = domain.mesh.cells
        for key, array in zip(MESH_KEYS, (domain.everywhere, cells), strict=True):
            found[f"{key}_{number + 1}" if number else key] = array
    return found


def _arrays(record: Record) -> dict[str, Any]:
    found = {key: present_value(tensor) for key, tensor in rows_of(record).items()}
    found |= mesh_arrays(record.process._mesh_kernels())
    if record.crs:
        found["crs"] = np.frombuffer(record.crs.encode(), np.uint8)
    if record.stacking is not None:
        found["labels"] = record.stacking.labels
    if record.white_noise is not None:
        found["plan"] = plan_of(record)
    return found


def add_constants(record: Record) -> None:
    """Add to the model what a trace must know of a new `record`."""
    model = record.scope.model
    arrays = {f"{record.name}_{key}_": array for key, array in _arrays(record).items()}
    if FORMAT_NAME not in model.named_vars:
        arrays[FORMAT_NAME] = np.array([FORMAT])
    for name, array in arrays.items():
        model.register_data_var(pt.constant(np.array(array), name))


def with_whole_fields(names: list[str], model: pm.Model) -> list[str]:
    """Return `names`, and behind each field among them whatever its rows alone cannot recover."""
    more = [
        record.stored.name
        for record in records_in(model)
        if record.name in names and record.is_prior and not record.process._rows_suffice(record)
    ]
    return list(dict.fromkeys([*names, *more]))


def stored_array(record: Record, key: str, constants: Mapping[Any, Any]) -> Any:
    """Return what a trace's `constants` hold of a `record` under this `key`, or None."""
    name = f"{record.name}_{key}_"
    return np.asarray(constants[name]) if name in constants else None


def stored_rows(record: Record, constants: Mapping[Any, Any]) -> Floats | None:
    """Return the columns of `rows_of` as they were in the fit, or None if that is unknown."""
    columns, data_vars = [], set(record.scope.model.data_vars)
    for key, tensor in rows_of(record).items():
        # `pm.set_data` may have changed these between building the model and fitting it.
        data = [one for one in ancestors([tensor]) if one in data_vars]
        if data and all(one.name in constants for one in data):
            then = {one: np.asarray(constants[one.name], one.dtype) for one in data}
            then = {one: a if one.ndim else a.reshape(()) for one, a in then.items()}
            changes = {one: pt.constant(array) for one, array in then.items()}
            columns.append(present_value(substitute([tensor], changes)[0]))
        elif (array := stored_array(record, key, constants)) is not None:
            columns.append(array)
        elif key == "places":
            return None
    return np.column_stack(columns) if columns else None


def _checksum(record: Record) -> tuple[Floats, Floats]:
    """Return sums that change with the order of a field's columns, and their tolerances."""
    columns = record.process._columns(record)
    # Any weights serve that are bounded and unrelated to the order of a table.
    weights = np.cos(np.arange(len(columns)) ** 2.0)
    scale = np.where((extent := np.ptp(columns, axis=0)) > 0, extent, np.abs(columns[0]))
    return weights @ columns, SAME * np.sqrt(len(columns)) * scale


def stamp(posterior: xr.Dataset, model: pm.Model) -> None:
    """Leave the format and checksums of the fields' places on a `posterior`, for use alone."""
    posterior.attrs[FORMAT_NAME] = FORMAT
    for record in records_in(model):
        if record.is_prior:
            posterior.attrs[f"{record.name}_checksum"] = _checksum(record)[0]


def method_attributes(methods: Mapping[str, Method]) -> dict[str, float]:
    """Return how a posterior notes the refined `methods`: by ``rho``, which is inf if dense."""
    return {f"{name}_rho": float(getattr(one, "rho", np.inf)) for name, one in methods.items()}


def refined_method(record: Record, posterior: xr.Dataset) -> Method | None:
    """Return the method that took the place of a record's default one in a fit, if any did."""
    if (rho := posterior.attrs.get(f"{record.name}_rho")) is None or not record.has_default_method:
        return None
    return HMatrix(float(rho)) if np.isfinite(rho) else Dense()


def fits_stamp(record: Record, posterior: xr.Dataset) -> bool:
    """Say whether a prior's places agree with the checksum on a `posterior`, if it has one."""
    if (then := posterior.attrs.get(f"{record.name}_checksum")) is None:
        return True
    now, tolerance = _checksum(record)
    return np.size(then) == now.size and bool(np.all(np.abs(then - now) <= tolerance))
