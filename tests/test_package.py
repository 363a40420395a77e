"""The layers of the package, and the examples in its docstrings."""

import ast
import doctest
import importlib.util
import pkgutil
import re
from pathlib import Path

import pytest

import pymc_gf as gf

ROOT = Path(gf.__file__).parent
LAYERS = ["_numerics", "_geometry", "_algebra", "_methods", "_engine", "_graph"]
TOP = {path.stem for path in ROOT.glob("[!.]*") if "__" not in path.name} - set(LAYERS)
MODULES = [
    importlib.import_module(info.name)
    for info in pkgutil.walk_packages([str(ROOT)], "pymc_gf.")
    if ">>>" in Path(importlib.util.find_spec(info.name).origin).read_text()
]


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
    optional = {"dask", "distributed", "matplotlib", "meshio", "trimesh", "jax"}
    for path in set(ROOT.rglob("*.py")) - {ROOT / "_graph" / "jax_dispatch.py"}:
        assert not optional & set(re.findall(r"^(?:import|from) (\w+)", path.read_text(), re.M)), (
            path
        )


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_docstring_examples(module):
    assert doctest.testmod(module).failed == 0
