"""The layers of the package, and the examples in its docstrings."""

import ast
import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import pytest

import pymc_gf as gf

ROOT = Path(gf.__file__).parent
LAYERS = ["_numerics", "_geometry", "_methods", "_graph", "_models"]
MODULES = [
    module
    for info in pkgutil.walk_packages([str(ROOT)], "pymc_gf.")
    if ">>>" in Path((module := importlib.import_module(info.name)).__file__).read_text()
]


@pytest.mark.parametrize("level", range(len(LAYERS) - 1), ids=LAYERS[:-1])
def test_imports_point_down(level):
    forbidden = {*LAYERS[level + 1 :], *(["pymc", "pytensor"] if level < 3 else [])}
    for path in (ROOT / LAYERS[level]).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not forbidden & set(re.findall(r"\w+", ast.unparse(node))), path


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_docstring_examples(module):
    assert doctest.testmod(module).failed == 0
