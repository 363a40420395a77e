"""A mesh of segments, triangles or tetrahedra, and the ways to make one."""

import math
import warnings
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from .._geometry import elements, meshing
from .._geometry.locate import Shore, nearest
from .._geometry.repair import mend
from .._geometry.sites import distinct_rows
from .._graph import inputs
from .._numerics.jit import Floats
from .._numerics.settings import check_number
from . import outlines, systems
from .covering import cover
from .files import read_cells
from .limits import lattice_size, require_room
from .simplices import Simplices, checked


class Mesh(Simplices):
    r"""A curve, a region, a surface or a volume, with a hat function :math:`\psi_i` at each vertex.

    Parameters
    ----------
    vertices : array_like, shape (n, space)
    cells : array_like of int, shape (c, dim + 1)
        The vertices of each segment, triangle or tetrahedron, counted from zero.

    Attributes
    ----------
    vertices, cells : array
        Read-only.
    dim : int
        The dimension of the domain: 2 for a surface.
    vertex_map : array, shape (source vertices,)
        After `read`, `mended` or `subset`: for each vertex of the source, its number here, or -1.
    source_rows : array, shape (n,)
        For each vertex here, its row in the source. Data on the source is ``data[source_rows]``.
    outside : array of bool, shape (c,)
        After `from_polygon`: the cells beyond the region, in its buffer or its filled holes.
    repairs : dict
        What was mended, with counts.
    tolerance : float
        After `from_polygon`: the width below which gaps and strips were removed, or 0 if none were.
    crs : str or None
        The reference system, as well-known text, if the mesh was made from places that have one.
        Places and polygons in another are refused.

    Examples
    --------
    >>> import pymc_gf as gf
    >>> gf.Mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]]).refine().volume
    0.5
    """

    def __repr__(self) -> str:
        return f"Mesh({len(self.vertices)} vertices, {len(self.cells)} cells, dim={self.dim})"

    @classmethod
    def interval(cls, start: float, stop: float, cells: int) -> "Mesh":
        """Return an interval.

        Parameters
        ----------
        start, stop : float
        cells : int
            The number of equal segments.

        Returns
        -------
        Mesh
        """
        return cls.rectangle([start], [stop], cells)

    @classmethod
    def rectangle(cls, low: Any, high: Any, cells: Any) -> "Mesh":
        """Return a rectangle or a box.

        Parameters
        ----------
        low, high : array_like, shape (dim,)
            Opposite corners.
        cells : int or shape (dim,)
            The steps along each axis.

        Returns
        -------
        Mesh
        """
        low, high = inputs.numbers(low, "low"), inputs.numbers(high, "high")
        if low.shape != high.shape or low.shape not in [(1,), (2,), (3,)] or not np.all(low < high):
            raise ValueError(
                f"The corners are {low.tolist()} and {high.tolist()}. Give the least and then the "
                "greatest coordinates, in one to three dimensions."
            )
        for count in (counts := np.broadcast_to(cells, low.shape)):
            check_number("cells", count, 1, whole=True)
        require_room(lattice_size(counts, 1), len(counts), "lower `cells`")
        return cls(*meshing.grid(low, high, counts))

    @classmethod
    def sphere(cls, level: int, radius: float = 1.0) -> "Mesh":
        """Return an icosahedral sphere, for the points of `sphere_points`.

        Parameters
        ----------
        level : int
            There are ``10 * 4**level + 2`` vertices.
        radius : float, default 1

        Returns
        -------
        Mesh
        """
        check_number("level", level, 0, whole=True)
        check_number("radius", radius, 1e-300)
        vertices, cells = meshing.icosahedron()
        mesh = cls(radius * vertices, cells)
        mesh._radius = radius
        return mesh.refine(level)

    @classmethod
    def from_points(
        cls, X: Any, spacing: float | None = None, buffer: float | None = None
    ) -> "Mesh":
        """Return a mesh around the points `X`, of shape ``(n, d)``, in one to three dimensions.

        In a plane it covers their convex hull with equilateral triangles, which are twice as large
        in the buffer. Otherwise it is a box.

        Parameters
        ----------
        X : array_like, shape (n, d)
        spacing : float, optional
            The length of an edge: aim for ``ls / 3`` or less. By default the points' extent over
            200, 50 or 15, by dimension.
        buffer : float, optional
            The margin against boundary effects: aim for ``2 * ls``. By default 0.3 of the extent.

        Returns
        -------
        Mesh
        """
        crs, X = systems.with_places(None, X, "X"), inputs.coordinates(X)[1]
        extent, dim = np.ptp(X, axis=0).max(), X.shape[1]
        if dim > 3:
            raise ValueError(f"`X` has {dim} columns. Give one to three.")
        spacing = extent / (200, 50, 15)[dim - 1] if spacing is None else spacing
        buffer = 0.3 * extent if buffer is None else buffer
        check_number("spacing", spacing, 1e-300)
        check_number("buffer", buffer, 0)
        low, high = X.min(axis=0) - max(buffer, spacing), X.max(axis=0) + max(buffer, spacing)
        # The lattice of a plane is sheared, so a tall one is wide too.
        lengths = high - low + ([(high - low)[1] / math.sqrt(3), 0] if dim == 2 else 0)
        count = lattice_size(lengths, spacing)
        require_room(count, dim, "raise `spacing`, or lower `buffer`", delaunay=dim == 2)
        if dim == 2:
            mesh = cls(*meshing.around(X, spacing, buffer))
            mesh._in_buffer = np.linalg.norm(mesh._edges(), axis=2).max(axis=1) > 1.01 * spacing
        else:
            mesh = cls.rectangle(low, high, np.ceil((high - low) / spacing).astype(int))
        mesh.crs = crs
        return mesh

    @classmethod
    def from_polygon(
        cls,
        outline: Any,
        holes: Any = None,
        spacing: float | None = None,
        buffer: float = 0.0,
        *,
        near: Any = None,
        fill_holes: bool = False,
        simplify: float = 0.0,
        tolerance: float | None = None,
    ) -> "Mesh":
        """Return a mesh of a region of the plane, whose edges follow its shores. It needs Shapely.

        No angle is below 25 degrees, except beside a corner of the outline that is sharper than 60.
        So triangles are small where the outline has fine detail.

        Parameters
        ----------
        outline : array_like of shape (corners, 2), or Shapely or GeoPandas geometry
            A geometry may have several pieces, which may overlap, and holes of its own. Lines,
            points and empty rows beside its polygons are passed over.
        holes : sequence of such, optional
            Islands. They are cut out.
        spacing : float, optional
            The length of an edge: aim for ``ls / 3`` or less. By default a 50th of the extent.
        buffer : float, default 0
            A margin beyond the outline, of triangles that grow to four times the `spacing`.
        near : array_like, shape (m, 2), optional
            The places of the data. Triangles then have the `spacing` near them, and grow elsewhere.
        fill_holes : bool, default False
            Mesh the holes too. With the buffer they are `outside`, and can be a field's `barrier`.
        simplify : float, default 0
            How far the shores may move, to be rid of their fine detail.
        tolerance : float, optional
            Gaps and strips narrower than this are removed. With 0 all are kept. By default only an
            outline with cracks, slivers or doubled corners is mended, at a 50th of the `spacing` or
            less, and at up to a 20th if too many gaps are left. The mesh's `tolerance` says which.

        Returns
        -------
        Mesh

        Examples
        --------
        >>> import pymc_gf as gf
        >>> lake, island = [[0, 0], [4, 0], [4, 3], [0, 3]], [[1, 1], [2, 1], [2, 2], [1, 2]]
        >>> round(gf.Mesh.from_polygon(lake, [island], spacing=0.2).volume, 9)
        11.0
        """
        crs = systems.with_shapes(None, outline, "outline")
        crs = systems.with_places(systems.with_shapes(crs, holes, "holes"), near, "near")
        outline = outlines.as_region(outline, "outline")
        holes = outlines.as_holes(holes, outline)
        near = None if near is None else inputs.coordinates(near, "near", 2)[1]
        found = cover(outline, holes, spacing, buffer, near, fill_holes, simplify, tolerance)
        mesh = cls(found.vertices, found.cells)
        mesh.outside = mesh._in_buffer = found.outside
        mesh.crs, mesh.tolerance, mesh._shore = crs, found.tolerance, found.shore
        return mesh

    @classmethod
    def mended(cls, vertices: Any, cells: Any, tolerance: float = 1e-7) -> "Mesh":
        """Return a mesh after welding vertices, and dropping flat or repeated cells and strays.

        Parameters
        ----------
        vertices : array_like, shape (n, space)
        cells : array_like of int, shape (c, dim + 1)
        tolerance : float, default 1e-7
            Vertices are welded within this share of the diameter.

        Returns
        -------
        Mesh
            Its `repairs` and `vertex_map` say what was done.
        """
        check_number("tolerance", tolerance, 0)
        crs = systems.with_places(None, vertices, "vertices")
        vertices, cells = checked(vertices, cells)
        kept, cells, vertex_map, repairs = mend(vertices, cells, tolerance)
        if not len(cells):
            raise ValueError("No cell has any size. Check the vertices, or lower `tolerance`.")
        mesh = cls(vertices[kept], cells)
        mesh.source_rows, mesh.vertex_map, mesh.crs = kept, vertex_map, crs
        mesh.repairs = {what: count for what, count in repairs.items() if count}
        return mesh

    @classmethod
    def read(cls, path: str | PathLike[str], tolerance: float = 1e-7) -> "Mesh":
        """Read an OBJ, PLY, STL, OFF or Gmsh file as `mended`, and warn of what was mended.

        Polygons are split into triangles, and other solids into tetrahedra.

        Parameters
        ----------
        path : str or os.PathLike
        tolerance : float, default 1e-7
            Vertices are welded within this share of the diameter.

        Returns
        -------
        Mesh
        """
        vertices, cells, changes = read_cells(Path(path))
        mesh = cls.mended(vertices, cells, tolerance)
        mesh.repairs = {what: count for what, count in changes.items() if count} | mesh.repairs
        if mesh.repairs:
            listed = ", ".join(f"{count} {what}" for what, count in mesh.repairs.items())
            warnings.warn(
                f"{Path(path).name}: {listed}. Data on the file's vertices is aligned by "
                "`data[mesh.source_rows]`.",
                stacklevel=2,
            )
        return mesh

    def refine(self, times: int = 1) -> "Mesh":
        """Halve every edge, in a new mesh. Vertices keep their numbers; a sphere stays round.

        Parameters
        ----------
        times : int, default 1

        Returns
        -------
        Mesh
        """
        check_number("times", times, 0, whole=True)
        count = len(self.cells) / math.factorial(self.dim) * 2.0 ** min(self.dim * times, 99)
        require_room(count, self.dim, "lower `times`, or a sphere's `level`")
        vertices, cells = self.vertices, self.cells
        for _ in range(times):
            vertices, cells = elements.refine(vertices, cells)
            if self._radius:
                vertices *= self._radius / np.linalg.norm(vertices, axis=1, keepdims=True)
        mesh = type(self)(vertices, cells)
        mesh._inherit(self, np.arange(len(self.cells)).repeat(len(cells) // len(self.cells)))
        return mesh

    def subset(self, keep: Callable[[Floats], Any]) -> "Mesh":
        """Return some of the cells: to cut holes, say.

        Parameters
        ----------
        keep : callable
            From the cells' centres, shape ``(c, space)``, to a truth value for each.

        Returns
        -------
        Mesh
        """
        chosen = np.asarray(keep(self.centres))
        if chosen.dtype != bool or chosen.shape != (len(self.cells),) or not chosen.any():
            raise ValueError("`keep` must return True or False for each centre, and True for some.")
        mesh = self.mended(self.vertices, self.cells[chosen], 0.0)
        # Mending keeps the first of each set of repeated cells.
        distinct = np.sort(distinct_rows(np.sort(self.cells[chosen], axis=1))[0])
        mesh._inherit(self, np.flatnonzero(chosen)[distinct])
        if len(segments := self._shore.segments):
            beside = nearest(self.vertices[self.cells], segments.mean(axis=1))[0]
            mesh._shore = Shore(segments[chosen[beside]], self._shore.reach)
        return mesh
