"""Mesh files as other programs save them, and as failed copies leave them."""

import itertools
import struct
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
        contents += [plain.replace(b"\n", b"\r"), b"\n" + plain + b"\n\n", plain.rstrip()]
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
        if path.suffix == ".obj" and b"\n" in whole[size - 1 : size + 1]:
            continue
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match=r"cut short|no cells"):
            gf.Mesh.read(path)


@pytest.mark.parametrize("suffix", ["obj", "off"])
def test_a_last_index_that_lost_a_digit_is_told_from_a_short_one(tmp_path, suffix):
    for last in range(0, len(SPHERE.cells), 3):
        cells = np.roll(SPHERE.cells, -1 - last, axis=0)
        whole = next(text for s, text in every_format(SPHERE.vertices, cells) if s == suffix)[:-1]
        assert len(read(tmp_path, suffix, whole).boundary) == 0
        if whole[-2].isdigit():
            with pytest.raises(ValueError, match="cut short"):
                read(tmp_path, suffix, whole[:-1])


def read(tmp_path, suffix, content):
    path = tmp_path / f"mesh.{suffix}"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*source_rows")
        return gf.Mesh.read(path)


def as_lines(rows, prefix=""):
    return "".join(prefix + " ".join(map(str, row)) + "\n" for row in rows)


def packed(order, codes, *values):
    """Return numbers as a line of text, or as binary data in a byte `order`."""
    return struct.pack(order + codes, *values) if order else as_lines([values]).encode()


def ply(vertices, faces, order):
    """Return a PLY file with properties and an element that are no part of the mesh."""
    form = {"": "ascii", "<": "binary_little_endian", ">": "binary_big_endian"}[order]
    header = (
        f"ply\ncomment {'long ' * 30}end_header\nformat {form} 1.0\n"
        "element camera 1\nproperty uchar lens\n"
        f"element vertex {len(vertices)}\nproperty short id\nproperty double z\n"
        "property float64 x\nproperty double y\nproperty list uchar float weights\n"
        f"element face {len(faces)}\nproperty uchar flag\nproperty list ushort uint vertex_index\n"
        "property list uchar float texcoord\nelement material 0\nproperty int kind\nend_header\n"
    )
    rows = [packed(order, "B", ord("\n"))]
    for i, (x, y, z) in enumerate(vertices):
        rows.append(packed(order, f"h3dB{i % 2}f", i, z, x, y, i % 2, *[0.5] * (i % 2)))
    rows += [packed(order, f"BH{len(f)}IB2f", 7, len(f), *f, 2, 0.5, 0.5) for f in faces]
    return header.encode() + b"".join(rows)


def every_format(vertices, faces):
    """Yield the suffix and the content of files that all hold these polygons."""
    n, counted = len(vertices), [[len(face), *face] for face in faces]
    yield "obj", as_lines(vertices, "v ") + as_lines([np.add(f, 1) for f in faces], "f ")
    yield "off", f"OFF\n{n} {len(faces)} 0\n" + as_lines([*vertices, *counted])
    rows = [packed(">", "3i", n, len(faces), 0), *(packed(">", "3f", *v) for v in vertices)]
    rows += [packed(">", f"{len(f)}iif", *f, 1, 0.5) for f in counted]
    yield "off", b"OFF BINARY\n" + b"".join(rows)
    for order in ("", "<", ">"):
        yield "ply", ply(vertices, faces, order)


#: An outline, and its area.
POLYGONS = {
    "dart": ([(0, 0), (2, 1), (0, 2), (1, 1)], 1),
    "comb": (
        [
            (0, 0),
            (5, 0),
            (5, 3),
            (4, 3),
            (4, 1),
            (3, 1),
            (3, 3),
            (2, 3),
            (2, 1),
            (1, 1),
            (1, 3),
            (0, 3),
        ],
        11,
    ),
    "corners on edges": ([(0, 0), (1, 0), (2, 0), (2, 1), (2, 2), (1, 2), (0, 2), (0, 1)], 4),
    "keyhole": (
        [(0, 0), (3, 0), (3, 3), (0, 3), (0, 0), (1, 1), (1, 2), (2, 2), (2, 1), (1, 1)],
        8,
    ),
    "repeated corner": ([(0, 0), (2, 0), (2, 0), (0, 2)], 2),
}


@pytest.mark.parametrize("outline, area", POLYGONS.values(), ids=POLYGONS)
@pytest.mark.parametrize("step", [1, -1], ids=["anticlockwise", "clockwise"])
def test_polygons_split_alike_in_every_format(tmp_path, outline, area, step):
    # The plane is tilted, which makes areas 5 / 4 as large. A triangle follows the polygon.
    flat, n = [*outline[::step], (8, 0), (9, 0), (8, 2)], len(outline)
    vertices, faces = [(x, y, 0.75 * x) for x, y in flat], [range(n), range(n, n + 3)]
    first, *others = (read(tmp_path, *file) for file in every_format(vertices, faces))
    assert first.volume == pytest.approx(1.25 * (area + 1))
    assert len(first.vertices) == len(set(flat))
    assert first.repairs["polygons split"] == 1
    assert first.source_rows[first.cells[-1]].tolist() == list(faces[1])
    for mesh in others:
        np.testing.assert_array_equal(mesh.vertices[mesh.cells], first.vertices[first.cells])
        assert mesh.repairs == first.repairs


def test_a_spiral_keeps_its_area_and_a_crossed_polygon_is_reported(tmp_path):
    angles = np.linspace(0, 15, 150)
    path = np.concatenate(
        [(1 + angles) * np.exp(1j * angles), ((3 + angles) * np.exp(1j * angles))[::-1]]
    )
    text = as_lines(zip(path.real, path.imag, 0 * path.real, strict=True), "v ")
    mesh = read(tmp_path, "obj", text + as_lines([range(1, 301)], "f "))
    assert mesh.volume == pytest.approx(abs(np.sum(path.conj() * np.roll(path, 1)).imag) / 2)
    assert len(mesh.boundary) == 300
    crossed = read(tmp_path, "obj", "v 0 0 0\nv 3 2 0\nv 3 0 0\nv 0 1 0\nf 1 2 3 4\n")
    assert crossed.repairs["polygons that cross themselves left folded"] == 1


CORNERS = [(0, 0, 0), (2, 0, 0), (2, 1, 0), (0, 1, 0)]
FACETS = [
    f"facet normal 0 0 1\nouter loop\n{as_lines(facet, ' vertex ')}endloop\nendfacet\n"
    for facet in (CORNERS[:3], [CORNERS[0], *CORNERS[2:]])
]
BINARY_STL = struct.pack("<I", 2) + b"".join(
    struct.pack("<12fH", 0, 0, 1, *np.ravel(CORNERS)[[0, 1, 2, *range(k, k + 6)]], 9)
    for k in (3, 6)
)
PLY_VERTICES = "ply\nformat ascii 1.0\nelement vertex 4\nproperty int x\nproperty int y\n"
#: Each holds a rectangle of area 2.
RECTANGLES = {
    "a path in a comment.obj": "# C:\\models\\\n" + as_lines(CORNERS, "v ") + "f 1 2 3 4 # one\\\n",
    "a code page.obj": ("o C\xf4te\x85\n" + as_lines(CORNERS, "v ") + "f 1 2 3 4").encode(
        "latin-1"
    ),
    "a path as a name.obj": "o C:\\models\\\n" + as_lines(CORNERS, "v ") + "f 1 2 3 4\n",
    "continued.obj": "v 0 \\\r\n0 0\r\n" + as_lines(CORNERS[1:], "v\t") + "f 1 2\\\n3 \\ \n4\n",
    "relative.obj": as_lines(CORNERS[:3], "v ") + "f -3 -2 -1\nv 0 1 0\nf -4//1 -2//1 -1//1\n",
    "coloured.obj": as_lines([(*v, 1, 1, 0) for v in CORNERS], "v ")
    + "vt 0 0\nvn 0 0 1\ng a\ns off\nf 1/1/1 2/1/1 3/1/1 4/1/1\nl 1 2 3\n",
    "joined counts.off": "OFF4 1 0\n" + as_lines(CORNERS) + "4 0 1 2 3\n",
    "no keyword.off": "# by hand\n4 1\n\n" + as_lines(CORNERS) + "4 0 1 2 3 # all\n",
    "coloured.off": "CNOFF\n4 1 4\n"
    + as_lines([(*v, 0, 0, 1, 9, 9, 9, 255) for v in CORNERS])
    + "4 0 1 2 3 0.5 0.5 0.5\n",
    "planar.off": "nOFF\n2\n4 1 0\n" + as_lines([v[:2] for v in CORNERS]) + "4 0 1 2 3\n",
    "homogeneous.off": "4OFF 4 1 0\n0 0 0 1\n4 0 0 2\n6 3 0 3\n0 1 0 1\n4 0 1 2 3\n",
    "one line.off": "OFF 4 1 0 0 0 0 2 0 0 2 1 0 0 1 0 4 0 1 2 3\n",
    "strips.ply": PLY_VERTICES
    + "element tristrips 1\nproperty list int int vertex_indices\nend_header\n"
    + "0 0\n2 0\n2 1\n0 1\n5 1 2 0 3 -1\n",
    "two solids.stl": "".join(f"solid vertex 1\n{facet}endsolid vertex 1\n" for facet in FACETS),
    "capitals.stl": f"solid\n{''.join(FACETS)}endsolid".upper(),
    "binary called solid.stl": b"solid part".ljust(80) + BINARY_STL,
    "padded.stl": b"\xff\xfe".ljust(80) + BINARY_STL + bytes(328),
}


@pytest.mark.parametrize("name", RECTANGLES)
def test_valid_variants_open(tmp_path, name):
    mesh = read(tmp_path, name[-3:], RECTANGLES[name])
    assert mesh.vertices.tolist() == [[0, 0], [2, 0], [2, 1], [0, 1]]
    assert mesh.volume == pytest.approx(2)
    assert len(mesh.boundary) == 4


def gmsh(vertices, blocks, version, order):
    """Return a Gmsh file with scattered tags. `blocks` has pairs of an element type and cells."""
    tags, total = 1000 - 7 * np.arange(len(vertices)), sum(len(cells) for _, cells in blocks)
    if version == 2.2:
        nodes, elements = [b"%d\n" % len(tags)], [b"%d\n" % total]
        nodes += [packed(order, "i3d", tag, *v) for tag, v in zip(tags, vertices, strict=True)]
        for labels, (kind, cells) in enumerate(blocks):
            for cell in cells:
                start = (kind, 1, labels, 5) if order else (5, kind, labels)
                row = *start, *[3] * labels, *tags[list(cell)]
                elements.append(packed(order, f"{len(row)}i", *row))
    else:
        nodes = [packed(order, "4Q3iQ", 1, len(tags), tags.min(), 1000, 2, 1, 1, len(tags))]
        nodes += [packed(order, "Q", tag) for tag in tags]
        nodes += [packed(order, "5d", *v, 0.5, 0.5) for v in vertices]
        elements = [packed(order, "4Q", len(blocks), total, 1, total)]
        for kind, cells in blocks:
            elements.append(packed(order, "3iQ", 2, 1, kind, len(cells)))
            elements += [packed(order, f"{len(c) + 1}Q", 5, *tags[list(c)]) for c in cells]
    # Of the two entities, only the surface is in a physical group.
    entities = [
        packed(order, "4Qi6d2Q", 0, 1, 1, 0, 1, *[0] * 6, 0, 0),
        packed(order, "i6dQiQi", 1, *[0] * 6, 1, 7, 1, 1),
    ]
    sections = {
        "MeshFormat": [f"{version} {len(order)} 8\n".encode(), order and packed(order, "i", 1)],
        "Comments": [b"$Nodes\nfollow"],
        **({"Entities": entities} if version == 4.1 else {}),
        "Nodes": nodes,
        "Elements": elements,
    }
    return b"".join(
        f"${name}\n".encode() + b"".join(filter(None, rows)) + f"\n$End{name}\n".encode()
        for name, rows in sections.items()
    )


@pytest.mark.parametrize("order", ["", "<", ">"])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_gmsh_files_with_mixed_elements(tmp_path, version, order):
    dart = [(0, 0, 0), (2, 1, 0), (0, 2, 0), (1, 1, 0)]
    vertices = [*dart, (2, 0, 0), (1, 0, 0), (2, 0.5, 0), (1, 0.5, 0)]
    blocks = [(15, [[0]]), (1, [[0, 1], [1, 2]]), (3, [range(4)]), (9, [[0, 4, 1, 5, 6, 7]])]
    mesh = read(tmp_path, "msh", gmsh(vertices, blocks, version, order))
    assert mesh.volume == pytest.approx(2)
    np.testing.assert_array_equal(mesh.vertices, np.array(vertices)[:5, :2])
    assert mesh.repairs == {
        "polygons split": 1,
        "cells of higher order reduced to their corners": 1,
        "cells of lower dimension ignored": 3,
        "unused vertices dropped": 3,
    }


@pytest.mark.parametrize("seed", range(5))
def test_solids_split_into_tetrahedra_that_meet_face_to_face(tmp_path, seed):
    # A cube, with two prisms that make another beside it, and a pyramid on top.
    places = [*itertools.product(range(3), range(2), range(2)), (0.5, 0.5, 2.5)]
    number = np.random.default_rng(seed).permutation(13)
    cube, prisms = [[0, 4, 6, 2, 1, 5, 7, 3]], [[4, 8, 10, 5, 9, 11], [4, 10, 6, 5, 11, 7]]
    blocks = [(5, number[cube]), (6, number[prisms]), (7, number[[[1, 5, 7, 3, 12]]])]
    mesh = read(tmp_path, "msh", gmsh(np.array(places)[number.argsort()], blocks, 4.1, ""))
    assert mesh.volume == pytest.approx(2.5)
    assert len(mesh.boundary) == 22
    assert mesh.repairs == {"solids split": 4}


@pytest.mark.parametrize(
    "suffix, content, message",
    [
        ("obj", as_lines(CORNERS, "v ") + "f 0 1 2\n", "from zero"),
        ("obj", as_lines(CORNERS, "v ") + "f -5 1 2\n", "missing vertices"),
        ("obj", as_lines(CORNERS, "v ") + "f 1 2 3\nsurf 0 1 0 1 1 2 3 4\n", "free-form"),
        ("obj", "v 0 0 0\nv \N{MINUS SIGN}1 0 0\nv 0 1 0\nf 1 2 3\n", "cannot be read"),
        ("obj", "v 0 0 nan\nv 1 0 0\nv 0 1 0\nf 1 2 3\n", "not finite"),
        ("ply", PLY_VERTICES + "end_header\n0 0\n2 0\n2 1\n0 1\n", "no cells"),
        ("ply", PLY_VERTICES + "end_header\n" + as_lines(CORNERS), "more than it announces"),
        ("msh", gmsh(CORNERS, [(140, [range(4)])], 4.1, ""), "type 140"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_faulty_file_is_explained(tmp_path, suffix, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, suffix, content)
