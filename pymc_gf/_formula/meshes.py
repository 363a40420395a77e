"""The default of a field: a mesh or the points themselves, whichever costs less."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._mesh.mesh import Mesh
from .._numerics.jit import Floats
from .._processes.base.provenance import MESH_KEYS
from .priors import median
from .terms.fields import Field, diameter

#: By the name of each field. None stands for its points.
Meshes = dict[str, Mesh | None]

# A fit at points takes about as long as one on a mesh of so many vertices, and so many more a site.
_VERTICES_AT_LEAST, _VERTICES_A_SITE = 600, 1.5
# The first mesh has this many edges across the sites: at least what the default prior of the range
# needs, and more while all its fields have no more than so many vertices, which take a few seconds.
_COARSEST, _FINEST, _AFFORDABLE = 20, 50, 3000
# Edges must be under about a quarter of the range. The fitted one often falls as they shrink.
_EDGES_A_RANGE = 5.0
# The edge of an icosahedron in the unit sphere, times the most by which subdivision stretches it.
_SPHERE_EDGE = 1.33


def _in_plane(sites: Floats, spacing: float) -> Mesh:
    """The mesh is made in rounded units of its spacing, so that it is the same in any others."""
    origin = sites.mean(axis=0)
    mesh = Mesh.from_points(np.round((sites - origin) / spacing, 6), 1.0)
    return Mesh(origin + spacing * mesh.vertices, mesh.cells)


def _on_sphere(sites: Floats, spacing: float) -> Mesh:
    """Return a cap around the `sites` if a hemisphere holds them, and else the whole sphere."""
    radius, mean = np.linalg.norm(sites[0]), sites.mean(axis=0)
    if (sites @ mean).min() <= 0:
        return Mesh.sphere(max(int(np.ceil(np.log2(_SPHERE_EDGE * radius / spacing))), 0), radius)
    # The stereographic projection keeps the shapes of triangles, and the way back shrinks them.
    pole = mean / np.linalg.norm(mean)
    first = np.cross(np.eye(3)[np.abs(pole).argmin()], pole)
    axes = np.array([first, np.cross(pole, first)]) / np.linalg.norm(first)
    flat = _in_plane(2 * radius * sites @ axes.T / (radius + sites @ pole)[:, None], spacing)
    squares = np.sum(flat.vertices**2, axis=1, keepdims=True) / (2 * radius) ** 2
    return Mesh((flat.vertices @ axes + radius * (1 - squares) * pole) / (1 + squares), flat.cells)


class _Default:
    """Chooses one mesh for some `fields` at the same places. None stands for the points."""

    def __init__(self, fields: Sequence[Field]) -> None:
        self.fields, self._on_globe = fields, fields[0].coordinates.on_globe
        self.names = [one.name for one in fields]
        self._sites = np.unique(fields[0].all_places, axis=0)
        self._coarsest = diameter(self._sites) / _COARSEST

    @cached_property
    def _fewest_vertices(self) -> int:
        return len(self._covering(self._coarsest).vertices)

    def _covering(self, spacing: float) -> Mesh:
        if self._on_globe:
            return _on_sphere(self._sites, spacing)
        return _in_plane(self._sites, spacing)

    def with_spacing(self, spacing: float) -> Mesh | None:
        """Return a mesh with edges of this length, unless the points cost less."""
        if not spacing or not (self._on_globe or self._sites.shape[1] == 2):
            return None
        most = _VERTICES_AT_LEAST + _VERTICES_A_SITE * len(self._sites)
        # A fine mesh may be too large to make. A coarse one overstates its size at most threefold.
        if self._fewest_vertices * (self._coarsest / spacing) ** 2 > 3 * most:
            return None
        return mesh if len((mesh := self._covering(spacing)).vertices) <= most else None

    def first(self, prior_range: float) -> Mesh | None:
        """Return the mesh to start with, given the prior's median of the range."""
        if self.with_spacing(self._coarsest) is None:
            return None
        count = sum(one.count for one in self.fields)
        room = min(_AFFORDABLE / count, len(self._sites)) / self._fewest_vertices
        spacing = self._coarsest / np.clip(np.sqrt(room), 1, _FINEST / _COARSEST)
        return self.with_spacing(min(spacing, prior_range / _EDGES_A_RANGE))


def _defaults(fields: Sequence[Field]) -> list[_Default]:
    alike = defaultdict(list)
    for field in (one for one in fields if one.is_default):
        alike[field.coordinates.name].append(field)
    return [_Default(own) for own in alike.values()]


def first_meshes(fields: Sequence[Field], priors: Mapping[str, Any]) -> Meshes:
    meshes = {one.name: one.mesh for one in fields}
    for default in _defaults(fields):
        ranges = (priors.get(one.range_name, one.default_range) for one in default.fields)
        meshes |= dict.fromkeys(default.names, default.first(min(map(median, ranges))))
    return meshes


def finer_meshes(fields: Sequence[Field], spacings: Mapping[str, float | None]) -> Meshes:
    """Return meshes for the fields that need these `spacings`, and for those that share theirs."""
    meshes: Meshes = {}
    for default in _defaults(fields):
        if needed := [spacings[name] or 0.0 for name in default.names if name in spacings]:
            meshes |= dict.fromkeys(default.names, default.with_spacing(min(needed)))
    return meshes


def fitted_meshes(fields: Sequence[Field], idata: Any) -> Meshes:
    """Return the default meshes that `idata` carries, which a later fit may have replaced."""
    stored, meshes = getattr(idata, "constant_data", {}), dict[str, Mesh | None]()
    for name in (one.name for one in fields if one.is_default and f"{one.name}_places_" in stored):
        arrays = [stored[key].values for own in MESH_KEYS if (key := f"{name}_{own}_") in stored]
        meshes[name] = Mesh(*arrays) if arrays else None
    return meshes
