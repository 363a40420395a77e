"""What stretches a mesh field or blocks it: the checks of `anisotropy` and `barrier`."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray

from ..._geometry import elements
from ..._graph import inputs
from ..._graph.tools.evaluate import present_shape, present_value
from ..._graph.tools.tensors import Tensor
from ..._mesh import outlines
from ..._mesh.mesh import Mesh

if TYPE_CHECKING:
    from shapely import Geometry

# A piece of land leaks if so many steps between cells of water cross it, and their lengths add up
# to this share of its perimeter. An islet, or the capes of a coast, are crossed by fewer.
_LEAKS, _LEAKING_SHARE = 6, 0.1


def stretch(v: Any) -> Tensor:
    r"""Return an `anisotropy` of the plane that keeps areas, from two unconstrained numbers.

    .. math:: A = \sqrt{1 + |v|^2}\, I + \begin{pmatrix} v_1 & v_2 \\ v_2 & -v_1 \end{pmatrix}

    The lengthscale is multiplied by :math:`\sqrt{1 + |v|^2} + |v|` at the angle
    :math:`\operatorname{atan2}(v_2, v_1) / 2` from the first axis, and divided by it across. Each
    ellipse has one `v`, zero is a circle, and a normal prior prefers no direction.

    Parameters
    ----------
    v : array_like or tensor, shape (2,), or (c, 2) for each cell

    Returns
    -------
    tensor, shape (2, 2) or (c, 2, 2)

    Examples
    --------
    >>> import pymc as pm, pymc_gf as gf
    >>> with pm.Model():
    ...     axes = gf.stretch(pm.Normal("stretch", shape=2))
    ...     mesh = gf.Mesh.rectangle([0, 0], [1, 1], 20)
    ...     f = gf.MeshField(mesh, gf.spectra.Matern(ls=0.3), anisotropy=axes).prior("f")
    """
    v = inputs.as_tensor(v, "v")
    if present_shape(v)[-1:] not in [(2,), (None,)]:
        raise ValueError(f"`v` has shape {present_shape(v)}. Give two numbers on its last axis.")
    a, b, level = v[..., 0], v[..., 1], pt.sqrt(1 + (v**2).sum(axis=-1))
    return pt.stack([pt.stack(row, axis=-1) for row in ([level + a, b], [b, level - a])], axis=-2)


def split_anisotropy(mesh: Any, anisotropy: Any) -> tuple[Any, Tensor | None]:
    """Return it as fixed numbers, or else as a tensor that is learned. The other is None."""
    if not isinstance(mesh, Mesh):
        return anisotropy, None
    if callable(anisotropy):
        anisotropy = anisotropy(mesh.centres)
    if not inputs.is_symbolic(anisotropy):
        return anisotropy, None
    axes, space = inputs.as_tensor(anisotropy, "anisotropy"), mesh.vertices.shape[1]
    if not inputs.can_change(axes) and (now := present_value(axes)) is not None:
        return now, None
    shapes, found = [(space, space), (len(mesh.cells), space, space)], present_shape(axes)
    for shape in shapes:
        if len(found) == len(shape) and all(
            a in (b, None) for a, b in zip(found, shape, strict=True)
        ):
            return None, pt.specify_shape(axes, shape)
    raise ValueError(
        f"`anisotropy` has shape {found}. Give a matrix of shape {shapes[0]}, such as "
        "`gf.stretch` returns, or one for each cell."
    )


def barrier_cells(mesh: Mesh, barrier: Any) -> NDArray[np.bool_]:
    """Say for each cell whether it belongs to the `barrier`."""
    if outlines.is_geometry(barrier):
        mesh._admit(barrier, "barrier")
        land = outlines.as_region(barrier, "barrier")
        barrier = outlines.contains(land, mesh.centres)
        _refuse_leaks(mesh, land, barrier)
    cells = np.asarray(barrier(mesh.centres) if callable(barrier) else barrier)
    if cells.dtype != bool or cells.shape != (len(mesh.cells),):
        raise ValueError(
            f"`barrier` has shape {cells.shape} and type {cells.dtype}. Give True or False for "
            f"each of the {len(mesh.cells)} cells, such as `mesh.outside`; or a function from "
            "their centres to that; or a Shapely geometry of the land."
        )
    if cells.all() or not cells.any():
        raise ValueError(
            f"`barrier` holds {'every' if cells.all() else 'no'} cell. It is the land, and the "
            "mesh must cover both that and the water: give `Mesh.from_polygon` a `buffer`, or "
            "`fill_holes=True`."
        )
    return cells


def _refuse_leaks(mesh: Mesh, land: "Geometry", covered: NDArray[np.bool_]) -> None:
    """Refuse `land` that is so thin that the cells whose centres are `covered` make no wall."""
    shapely, water = outlines.load_shapely(), np.flatnonzero(~covered)
    sides = elements.faces(mesh.cells, 2)[1][water].ravel()
    order = np.argsort(sides, kind="stable")
    shared = np.flatnonzero(np.diff(sides[order]) == 0)
    neighbours = water[np.column_stack([order[shared], order[shared + 1]]) // 3]
    steps, parts = shapely.linestrings(mesh.centres[neighbours]), shapely.get_parts(land)
    part, step = shapely.STRtree(steps).query(parts, "intersects")
    crossed = np.bincount(part, shapely.length(steps[step]), len(parts))
    leaks = (np.bincount(part, minlength=len(parts)) >= _LEAKS) & (
        crossed > _LEAKING_SHARE * shapely.length(parts)
    )
    if leaks.any():
        raise ValueError(
            f"`barrier` is thinner than the cells near "
            f"{parts[leaks][0].representative_point().coords[0]}, so correlation would cross "
            "it. Make a mesh that follows it, by `Mesh.from_polygon(outline, holes=barrier, "
            "fill_holes=True)`, and give `barrier=mesh.outside`."
        )
