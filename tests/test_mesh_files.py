"""Mesh files as other programs save them, and as failed copies leave them."""

import warnings

import meshio
import numpy as np
import pytest
import trimesh

import pymc_gf as gf

SPHERE = gf.Mesh.sphere(1)


@pytest.fixture(
    params=["obj", "off", "ply", "stl", "msh", "binary.ply", "binary.stl", "binary.msh"]
)
def saved(request, tmp_path):
    """Return the path of a small mesh, and whether it is text."""
    path, text = tmp_path / f"sphere.{request.param}", "binary" not in request.param
    if path.suffix == ".msh":
        mesh = meshio.Mesh(SPHERE.vertices, [("triangle", SPHERE.cells)])
        meshio.gmsh.write(path, mesh, binary=not text)
    else:
        kind = "stl_ascii" if request.param == "stl" else path.suffix[1:]
        options = {"encoding": "ascii"} if request.param == "ply" else {}
        content = trimesh.Trimesh(SPHERE.vertices, SPHERE.cells).export(file_type=kind, **options)
        content = content if isinstance(content, bytes) else content.encode()
        if request.param == "obj":
            content = content[content.index(b"v ") :]
        path.write_bytes(content.rstrip() + b"\n" if text else content)
    return path, text


@pytest.mark.filterwarnings("ignore:.*source_rows")
def test_encodings_line_ends_and_names(saved):
    path, text = saved
    contents = [plain := path.read_bytes()]
    if text:
        windows = plain.decode().replace("\n", "\r\n")
        contents += [windows.encode(code) for code in ("ascii", "utf-8-sig", "utf-16")]
        contents += [plain.replace(b"\n", b"\r"), b"\n" + plain + b"\n\n"]
    for content in contents:
        (other := path.with_name("Ærø côte" + path.suffix.upper())).write_bytes(content)
        mesh = gf.Mesh.read(str(other))
        np.testing.assert_allclose(
            mesh.vertices[mesh.cells], SPHERE.vertices[SPHERE.cells], atol=1e-6
        )


def test_a_truncated_file_is_never_taken_in_silence(saved):
    path, _ = saved
    whole = path.read_bytes()
    for size in {0, 3, *range(20, len(whole) - 20, len(whole) // 37), len(whole) - 15}:
        # An OBJ file announces nothing, so one that is cut between two faces is a valid one.
        if path.suffix == ".obj" and whole[size - 1 : size] == b"\n":
            continue
        path.write_bytes(whole[:size])
        with (
            warnings.catch_warnings(),
            pytest.raises((ValueError, UserWarning), match=r"cut short|no cells"),
        ):
            warnings.filterwarnings("error", ".*cut short")
            gf.Mesh.read(path)
