"""A mesh that is too large is refused before it is made."""

import tracemalloc

import numpy as np
import pytest
import shapely

from pymc_gf import Mesh

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
POINTS = np.random.default_rng(0).random((3000, 3))


@pytest.mark.parametrize(
    "make",
    [
        lambda: Mesh.interval(0, 1, 10**6),
        lambda: Mesh.rectangle([0] * 3, [1] * 3, 40),
        lambda: Mesh.sphere(7),
        lambda: Mesh.rectangle([0] * 3, [1] * 3, 2).refine(5),
        lambda: Mesh.from_points(SQUARE, 2e-3),
        lambda: Mesh.from_points(SQUARE, 0.1, buffer=30),
        lambda: Mesh.from_points([[0, 0], [0, 1]], 1e-3, 0),
        lambda: Mesh.from_polygon(SQUARE, spacing=2e-3),
        lambda: Mesh.from_polygon(SQUARE, buffer=5),
        lambda: Mesh.mended(POINTS, [[0, 1, 2]], tolerance=1.0),
    ],
)
def test_a_mesh_beyond_the_memory_is_refused_before_allocation(make, monkeypatch):
    monkeypatch.setenv("PYMC_GF_MAX_MEMORY_GB", "0.05")
    tracemalloc.start()
    try:
        with pytest.raises(MemoryError, match=r"(coarser|Lower).*PYMC_GF_MAX_MEMORY_GB"):
            make()
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "make",
    [
        lambda: Mesh.rectangle([0, 0], [1, 1], 10**18),
        lambda: Mesh.sphere(10**6),
        lambda: Mesh.from_points(POINTS, 1e-200),
        lambda: Mesh.from_polygon(SQUARE, spacing=1e-200),
    ],
)
def test_an_absurd_size_is_refused(make):
    with pytest.raises(ValueError, match=r"limit is 5e\+07. Make it coarser"):
        make()


@pytest.mark.parametrize(("dim", "cells"), [(1, 20_000), (2, 100), (3, 15)])
def test_the_estimate_is_within_a_factor_of_two_of_the_memory_taken(dim, cells, monkeypatch):
    def make():
        return Mesh.rectangle([0] * dim, [1] * dim, cells)

    tracemalloc.start()
    make()
    taken = tracemalloc.get_traced_memory()[1] / 1e9
    tracemalloc.stop()
    monkeypatch.setenv("PYMC_GF_MAX_MEMORY_GB", str(2 * taken))
    make()
    monkeypatch.setenv("PYMC_GF_MAX_MEMORY_GB", str(0.9 * taken))
    with pytest.raises(MemoryError):
        make()


def test_refinement_stops(monkeypatch):
    hole = shapely.Polygon([(1e-8, 0.2), (0.4, 0.5), (1e-8, 0.7)])
    with pytest.raises(ValueError, match=r"too narrow to mesh, near \[.*`tolerance`"):
        Mesh.from_polygon(SQUARE, [hole], 0.1, tolerance=0)
    monkeypatch.setenv("PYMC_GF_MAX_MEMORY_GB", "0.002")
    with pytest.raises(MemoryError, match="`tolerance`"):
        Mesh.from_polygon(SQUARE, [hole], 0.1, tolerance=0)
