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
#: From the bottom up. Each may import only those before it.
ON_ARRAYS = ["_numerics", "_geometry", "_algebra", "_methods", "_engine"]
LAYERS = [
    *["_files", *ON_ARRAYS],
    *["_graph", "cov", "spectra", "likelihoods", "priors", "_mesh", "_factorize", "_cluster"],
    *["_processes", "_marginalize", "_fit", "_answers", "_formula"],
    *["ops", "wavelets", "estimate", "_plots", "plot"],
]
MOST_FILES = 16


def module_name(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


PATHS = {module_name(path): path for path in ROOT.rglob("*.py")}


def full_imports(path):
    """Yield each module that a file imports, anywhere in it."""
    package = module_name(path.with_name("__init__.py"))
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            inner = (f"{source}.{alias.name}" for alias in node.names)
            yield from (name if name in PATHS else source for name in inner)


IMPORTS = {module: set(full_imports(path)) for module, path in PATHS.items()}


def test_imports_point_down():
    assert {module.split(".")[1] for module in PATHS if "." in module} == set(LAYERS)
    for module in set(PATHS) - {"pymc_gf"}:
        layer = module.split(".")[1]
        below = {f"pymc_gf.{name}" for name in LAYERS[: LAYERS.index(layer) + 1]}
        ours = {".".join(name.split(".")[:2]) for name in IMPORTS[module] if name in PATHS}
        assert ours <= below, module
        if layer in ON_ARRAYS:
            assert not {"pymc", "pytensor"} & {name.split(".")[0] for name in IMPORTS[module]}


@pytest.mark.parametrize("depth", [3, 4], ids=["folders", "modules"])
def test_there_is_no_circle_of_imports(depth):
    def shortened(module):
        return ".".join(module.split(".")[:depth])

    graph = {shortened(module): set() for module in PATHS}
    for module, names in IMPORTS.items():
        graph[shortened(module)] |= set(map(shortened, names & set(PATHS))) - {shortened(module)}
    assert "pymc_gf._geometry.elements" in graph["pymc_gf._mesh.mesh"]
    graphlib.TopologicalSorter(graph).prepare()  # Its error names the modules of a circle.


def test_no_folder_is_crowded():
    for folder in {path.parent for path in PATHS.values()}:
        assert len(list(folder.glob("*.py"))) <= MOST_FILES, folder


def test_optional_packages_are_imported_only_when_used():
    optional = {"dask", "distributed", "matplotlib", "jax", "shapely", "geopandas", "pyproj"}
    for path in set(ROOT.rglob("*.py")) - {ROOT / "_graph" / "backends" / "jax_dispatch.py"}:
        assert not optional & set(re.findall(r"^(?:import|from) (\w+)", path.read_text(), re.M)), (
            path
        )


def test_every_direct_import_is_declared():
    def names(requirements):
        return {re.match(r"[\w-]+", line)[0].replace("-", "_") for line in requirements}

    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    declared = names(project["dependencies"]) | {"pymc_gf"} | sys.stdlib_module_names
    for extra in ("dask", "formula", "geo", "jax", "mesh", "plot"):
        declared |= names(project["optional-dependencies"][extra])
    declared |= {"distributed", "mpl_toolkits"}  # These come with dask and matplotlib.
    found = {name.split(".")[0] for names in IMPORTS.values() for name in names}
    assert {"numpy", "pytensor"} <= found <= declared


def test_the_blas_of_numpy_can_be_limited():
    bundled = list((Path(np.__file__).parents[1] / "numpy.libs").glob("*openblas*"))
    if not bundled:
        pytest.skip("this NumPy brings no OpenBLAS of its own")
    seen = {Path(library["filepath"]).name for library in threadpoolctl.threadpool_info()}
    assert bundled[0].name in seen
