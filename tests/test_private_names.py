"""The private names of PyMC, PyTensor and Numba are used in one module for each."""

import ast
import functools
import importlib.util
import re
import sys
import tomllib
from pathlib import Path

import pytest

import pymc_gf as gf

ROOT = Path(gf.__file__).parent
HOMES = {
    "pymc": ROOT / "_graph" / "pymc_internals.py",
    "pytensor": ROOT / "_graph" / "pytensor_internals.py",
    "numba": ROOT / "_numerics" / "numba_internals.py",
}
#: The parts of `numba.core` that Numba's manual offers to extensions.
DOCUMENTED = {"numba.core.cgutils", "numba.core.event"}
#: The public interface of a named tuple.
OF_TUPLES = {"_asdict", "_fields", "_make", "_replace"}


def is_private(name):
    return bool(re.fullmatch(r"_[a-zA-Z]\w*", name)) and name not in OF_TUPLES


@functools.cache
def words_of(library):
    """Return the private names in the source of a library."""
    folder = Path(importlib.util.find_spec(library).origin).parent
    texts = (path.read_text("utf-8") for path in folder.rglob("*.py") if "tests" not in path.parts)
    return {word for text in texts for word in re.findall(r"\b_[a-zA-Z]\w*", text)}


def own_names(tree):
    """Return the names that some code defines: functions, classes, and attributes of its own."""
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            found.add(node.name)
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            if isinstance(node, ast.Name):
                found.add(node.id)
            elif isinstance(node, ast.Attribute) and ast.unparse(node.value) in ("self", "cls"):
                found.add(node.attr)
    return found


def private_imports(tree, library):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom) and not getattr(node, "level", 0):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for name in (prefix + alias.name for alias in node.names):
                first, *rest = name.split(".")
                is_core = name.startswith("numba.core") and name not in DOCUMENTED
                if first == library and (is_core or any(map(is_private, rest))):
                    yield name


def private_uses(tree, library, ours):
    """Yield attributes, keywords and strings that are private names of `library` and not `ours`."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") != "sys":
            name = node.attr
            if library == "numba" and ast.unparse(node) == "numba.core":
                yield "numba.core"
        elif isinstance(node, ast.keyword):
            name = node.arg or ""
        elif isinstance(node, ast.Call) and re.fullmatch("...attr", getattr(node.func, "id", "")):
            name = ast.unparse(node.args[1]).strip("'")
        else:
            continue
        if name in words_of(library) and name not in ours and is_private(name):
            yield name


def private_overrides(kind, tree, library):
    """Return the private members of `library`'s classes that the class `kind` redefines."""
    theirs = [base for base in kind.__mro__ if base.__module__.split(".")[0] == library]
    if not theirs:
        return set()
    # Decorators and metaclasses add members too, so only what the source says counts.
    classes = (n for n in ast.walk(tree) if isinstance(n, ast.ClassDef) and n.name == kind.__name__)
    written = set().union(*map(own_names, classes))
    return {n for n in written if is_private(n) and any(hasattr(base, n) for base in theirs)}


@pytest.fixture(scope="module")
def trees():
    return {path: ast.parse(path.read_text()) for path in ROOT.rglob("*.py")}


@pytest.mark.parametrize("library", HOMES)
def test_private_names_are_used_in_one_module(library, trees):
    ours = set().union(*(own_names(t) for path, t in trees.items() if path not in HOMES.values()))
    for find in (private_imports, functools.partial(private_uses, ours=ours)):
        found = {path: set(find(tree, library)) for path, tree in trees.items()}
        assert found[HOMES[library]]
        # Two libraries may have a private name in common.
        assert not {path: found[path] for path in found.keys() - HOMES.values() if found[path]}


@pytest.mark.parametrize("library", HOMES)
def test_private_members_are_overridden_in_one_module(library, trees):
    modules = [module for name, module in sys.modules.items() if name.startswith("pymc_gf.")]
    found = {
        (Path(module.__file__), kind.__name__, name)
        for module in modules
        for kind in vars(module).values()
        if isinstance(kind, type) and kind.__module__ == module.__name__
        for name in private_overrides(kind, trees[Path(module.__file__)], library)
    }
    assert {path for path, *_ in found} == ({HOMES[library]} if library == "numba" else set()), (
        found
    )


@pytest.mark.parametrize("library", HOMES)
def test_the_version_is_bounded_from_above(library):
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    assert any(re.fullmatch(rf"{library}>=[\d.]+,<[\d.]+", one) for one in project["dependencies"])
