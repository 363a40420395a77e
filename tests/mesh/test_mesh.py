"""Meshes: their elements, location, mending and files."""

from contextlib import nullcontext

import numpy as np
import pymc as pm
import pytest
import trimesh
from reference import points
from scipy import linalg
from scipy.spatial import Delaunay
from support import public_data

import pymc_gf as gf
from pymc_gf import Mesh

BOXES = [
    Mesh.interval(0, 2, 9),
    Mesh.rectangle([0, 0], [2, 1], [5, 3]),
    Mesh.rectangle([0] * 3, [2, 1, 1], 2),
]


@pytest.mark.parametrize("coarse", BOXES, ids=repr)
def test_elements_integrate_and_interpolate_linear_functions_exactly(coarse):
    mesh, slope = coarse.refine(), np.arange(1.0, coarse.dim + 1)
    x = mesh.vertices[:, 0]
    np.testing.assert_array_equal(mesh.vertices[: len(coarse.vertices)], coarse.vertices)
    assert len(mesh.boundary) == 2 ** (mesh.dim - 1) * len(coarse.boundary)
    assert mesh.volume == pytest.approx(2) == mesh.mass().sum()
    assert x @ mesh.mass(lumped=False) @ x == pytest.approx(8 / 3)
    linear = mesh.vertices @ slope
    assert linear @ mesh.stiffness() @ linear == pytest.approx(2 * slope @ slope)
    X = np.vstack([np.random.default_rng(0).random((300, mesh.dim)), mesh.vertices])
    weights = mesh.interpolation(X)
    np.testing.assert_allclose(weights @ linear, X @ slope, atol=1e-12)
    assert weights.min() > -1e-9


def test_eigenvalues_of_a_sphere_and_of_a_circle():
    t = np.arange(200)
    loop = Mesh(gf.sphere_points(1.8 * t, 0), np.column_stack([t, np.roll(t, 1)]))
    for mesh, exact in [(Mesh.sphere(3, 2.0), [0, 0.5, 0.5, 0.5, 1.5]), (loop, [0, 1, 1, 4, 4])]:
        found = linalg.eigvalsh(mesh.stiffness().toarray(), mesh.mass(lumped=False).toarray())
        np.testing.assert_allclose(found[:5], exact, rtol=0.02, atol=1e-9)
        assert len(mesh.boundary) == 0


def test_points_on_a_sphere_go_to_the_nearest_point_of_the_mesh():
    mesh, X = Mesh.sphere(1), points("sphere", 100) * np.sqrt(4 * np.pi)
    triangles, repeated = np.tile(mesh.vertices[mesh.cells], (100, 1, 1)), X.repeat(80, axis=0)
    gaps = np.linalg.norm(trimesh.triangles.closest_point(triangles, repeated) - repeated, axis=1)
    found = np.linalg.norm(mesh.interpolation(X) @ mesh.vertices - X, axis=1)
    np.testing.assert_allclose(found, gaps.reshape(100, 80).min(axis=1), atol=1e-12)


@pytest.mark.parametrize("shape", ["square", "clusters", "straight", "map"])
def test_a_mesh_around_points_has_a_buffer_and_no_thin_triangles(shape):
    special = {"straight": points("line", 50) * [1, 0.5], "map": points("square", 50) + 5e6}
    X = special[shape] if shape in special else points(shape, 200)
    mesh = Mesh.from_points(X, spacing=0.04, buffer=0.3)
    assert mesh.interpolation(X + 0.19).shape == (len(X), len(mesh.vertices))
    corners = np.pad(mesh.vertices - X[0], [(0, 0), (0, 1)])[mesh.cells]
    assert np.degrees(trimesh.triangles.angles(corners)).min() > 15


@pytest.mark.parametrize("suffix", ["obj", "ply", "stl", "off"])
def test_files_keep_their_vertices_aligned(tmp_path, suffix):
    sphere, path = Mesh.sphere(1), tmp_path / f"ball.{suffix}"
    trimesh.Trimesh(sphere.vertices, sphere.cells, process=False).export(path)
    with pytest.warns(UserWarning, match="198 duplicate") if suffix == "stl" else nullcontext():
        mesh = Mesh.read(path)
    source = sphere.vertices[sphere.cells].reshape(-1, 3) if suffix == "stl" else sphere.vertices
    np.testing.assert_allclose(mesh.vertices[mesh.vertex_map], source, atol=1e-6)
    np.testing.assert_allclose(mesh.vertices, source[mesh.source_rows], atol=1e-6)
    assert mesh.volume == pytest.approx(sphere.volume)


def test_a_messy_file_is_mended(tmp_path):
    # A dart, which only one diagonal splits; then a triangle across a seam, twice, and a flat one.
    places = ["9 9 9", "0 0 0", "2 1 0", "0 2 0", "1 1 0", "2 1 0", "2 0 0"]
    faces = ["2/1 3/2 4/1 5/2", "2 -1 -2", "2 7 3", "2 3 6"]
    lines = [*(f"v {p}" for p in places), "vt 0 0", "vt 1 1", *(f"f {f}" for f in faces)]
    (path := tmp_path / "mess.obj").write_text("\n".join(lines))
    with pytest.warns(UserWarning, match="1 polygons split"):
        mesh = Mesh.read(path)
    assert mesh.volume == pytest.approx(2)
    assert mesh.vertex_map.tolist() == [-1, 0, 1, 2, 3, 1, 4]
    assert list(mesh.repairs.values()) == [1] * 5


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "name, vertices, area, edges",
    [
        ("spot_low_resolution.obj", 829, 5.52801, 0),
        ("hand_lowres.obj", 810, 0.818808, 16),
        ("capsule.obj", 5002, None, 0),
        ("featuretype.STL", 1722, None, 0),
        ("quadknot.obj", 1440, None, 0),
        ("insulated.msh", 67, None, 21),
    ],
)
def test_public_meshes_read_and_sample(name, vertices, area, edges):
    mesh = Mesh.read(public_data(f"meshes/{name}"))
    assert (len(mesh.vertices), len(mesh.boundary)) == (vertices, edges)
    assert area is None or mesh.volume == pytest.approx(area, rel=1e-5)
    draws = gf.MeshField(mesh, gf.spectra.Matern(np.sqrt(mesh.volume) / 10)).simulate(
        8, random_seed=0
    )
    assert 0.7 < np.average((draws**2).mean(axis=0), weights=mesh.mass().diagonal()) < 1.8


def patchy_mesh():
    """Return a square of side 10, with most of its cells in a fine patch over the unit square."""
    coarse, fine = Mesh.rectangle([0, 0], [10, 10], 10), Mesh.rectangle([0.1, 0.1], [0.9, 0.9], 19)
    vertices = np.vstack([coarse.vertices, fine.vertices])
    return Mesh(vertices, Delaunay(vertices).simplices)


USES = {
    "simulate": lambda field, X: field.simulate(1, X),
    "prior": lambda field, X: field.prior("f", X),
    "marginal_likelihood": lambda field, X: field.marginal_likelihood(
        "y", X, np.zeros(len(field.mesh.vertices if X is None else X)), sigma=0.3
    ),
}


@pytest.mark.filterwarnings("error:The mesh is too coarse", "ignore:Thin or tiny")
@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_coarseness_goes_by_area_or_by_where_the_points_lie(use):
    field = gf.MeshField(patchy_mesh(), gf.spectra.Matern(0.2))
    inside = 0.1 + 0.8 * points("square", 50)
    with pm.Model():
        use(field, inside)
    with pm.Model(), pytest.warns(UserWarning, match="too coarse .* 20% of the rows of `X`"):
        use(field, np.vstack([inside[:40], inside[40:] + 5]))
    with pm.Model(), pytest.warns(UserWarning, match="too coarse .* 99% of its area"):
        use(field, None)


@pytest.mark.filterwarnings("error:The mesh is too coarse")
def test_coarseness_counts_long_edges_and_anisotropy_but_no_buffer():
    strips, spectrum = Mesh.rectangle([0, 0], [1, 1], [2, 30]), gf.spectra.Matern(0.2)
    with pytest.warns(UserWarning, match="too coarse"):
        gf.MeshField(strips, spectrum).matvec(np.ones(93))
    gf.MeshField(strips, spectrum, anisotropy=np.diag([15.0, 1.0])).simulate()
    around = Mesh.from_points(points("square", 50), spacing=0.2 / 3, buffer=0.4)
    gf.MeshField(around.subset(lambda centres: centres[:, 0] < 1), spectrum).simulate()
    gf.MeshField(around.refine(), gf.spectra.Matern(0.1)).simulate()


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: BOXES[1].interpolation([[1, 0.5], [2.01, 0.5]]), r"Row 1, \[2.01, 0.5\], is 0.01"),
        (lambda: BOXES[1].subset(lambda c: c[:, 0] < 1).interpolation([[1.9, 0.5]]), "Row 0"),
        (lambda: Mesh.sphere(2).interpolation([[0, 0, 1.3]]), "off the mesh"),
        (lambda: Mesh([[0, 0], [1, 1], [2, 2]], [[0, 1, 2]]), "Cell 0 has no size"),
        (lambda: Mesh([0, 1, 2], [[0, 1]]), "Vertex 2 is in no cell"),
        (lambda: Mesh([0, 1], [[1, 2]]), "from zero"),
        (lambda: Mesh([0, 1, 2], [[0, 1, 2]]), "2 to 2 vertices"),
        (lambda: Mesh.from_points([[0, 0], [1, 1]], spacing=1e-6), "coarser"),
        (lambda: Mesh.read("shape.vtk"), "Convert it"),
        (lambda: BOXES[1].stiffness(np.ones((2, 2))), "invertible"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()
