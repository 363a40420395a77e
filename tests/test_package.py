"""The layers of the package, and what it imports."""

import ast
import graphlib
import importlib.util
import re
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl

import pymc_gf as gf

ROOT = Path(gf.__file__).parent
LAYERS = ["_numerics", "_geometry", "_algebra", "_methods", "_engine", "_graph"]
TOP = {path.stem for path in ROOT.glob("[!.]*") if "__" not in path.name} - set(LAYERS)


def imports(path):
    """Yield the outside packages and the parts of ours that a file imports."""
    depth = len(path.relative_to(ROOT).parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level in (0, depth):
            yield from [node.module.split(".")[0]] if node.module else (a.name for a in node.names)


@pytest.mark.parametrize("level", range(len(LAYERS)), ids=LAYERS)
def test_imports_point_down(level):
    forbidden = {*LAYERS[level + 1 :], *TOP, "pymc_gf"}
    if LAYERS[level] != "_graph":
        forbidden |= {"pymc", "pytensor"}
    for path in (ROOT / LAYERS[level]).rglob("*.py"):
        assert not forbidden & set(imports(path)), path


def test_optional_packages_are_imported_only_when_used():
    optional = {"dask", "distributed", "matplotlib", "jax", "shapely", "geopandas", "pyproj"}
    for path in set(ROOT.rglob("*.py")) - {ROOT / "_graph" / "jax_dispatch.py"}:
        assert not optional & set(re.findall(r"^(?:import|from) (\w+)", path.read_text(), re.M)), (
            path
        )


def module_name(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


def full_imports(path):
    """Yield each module that a file imports, anywhere in it, and the name it takes or None."""
    package = module_name(path.with_name("__init__.py"))
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from ((alias.name, None) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from ((source, alias.name) for alias in node.names)


def test_there_is_no_circle_of_imports():
    paths = {module_name(path): path for path in ROOT.rglob("*.py")}
    graph = {
        module: {
            f"{source}.{name}" if f"{source}.{name}" in paths else source
            for source, name in full_imports(path)
            if source in paths
        }
        for module, path in paths.items()
    }
    assert "pymc_gf._geometry.elements" in graph["pymc_gf._meshes.mesh"]
    graphlib.TopologicalSorter(graph).prepare()  # Its error names the modules of a circle.


def test_every_direct_import_is_declared():
    def names(requirements):
        return {re.match(r"[\w-]+", line)[0].replace("-", "_") for line in requirements}

    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    declared = names(project["dependencies"]) | {"pymc_gf"} | sys.stdlib_module_names
    for extra in ("dask", "geo", "jax", "mesh", "plot"):
        declared |= names(project["optional-dependencies"][extra])
    declared |= {"distributed", "mpl_toolkits"}  # These come with dask and matplotlib.
    found = {
        source.split(".")[0] for path in ROOT.rglob("*.py") for source, _ in full_imports(path)
    }
    assert {"numpy", "pytensor"} <= found <= declared


def test_the_blas_of_numpy_can_be_limited():
    bundled = list((Path(np.__file__).parents[1] / "numpy.libs").glob("*openblas*"))
    if not bundled:
        pytest.skip("this NumPy brings no OpenBLAS of its own")
    seen = {Path(library["filepath"]).name for library in threadpoolctl.threadpool_info()}
    assert bundled[0].name in seen
